import numpy as np
import pandas as pd
import pytest

from kla.forecast.series import panel, schedule
from kla.forecast.series.clock import find_clock
from kla.forecast.series.season import find_seasons


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("freq", ["100ms", "15min", "h", "D", "B", "W-TUE", "28D", "MS", "ME", "QS", "QE", "YS", "YE"])
def test_the_clock_goes_on_as_pandas_does(freq, zone):
    times = pd.date_range("1990-03-30", periods=60, freq=freq, tz=zone, unit="us")
    kept = np.delete(np.arange(40), [3, 4, 17, 30])
    for given in None, freq:
        clock = find_clock([times[kept]], given)
        skipped = times >= times[50] if (freq, zone) == ("h", "America/New_York") else 0  # its clocks went forward
        np.testing.assert_array_equal(clock.steps(times), np.arange(60) + skipped)
        assert list(clock.after(times[[39] * 20], np.arange(1, 21), times[kept])) == list(times[40:])


def test_uneven_times_keep_their_distances():
    seconds = np.random.default_rng(0).exponential(3600, 500).cumsum().round()
    times = pd.DatetimeIndex(pd.to_datetime(seconds, unit="s"))
    clock = find_clock([times])
    assert str(clock) == "1 hour"
    np.testing.assert_allclose(clock.steps(times), (seconds - seconds[0]) / 3600, atol=1e-4)


@pytest.mark.parametrize(("freq", "message"), [("fortnight", "must be like"), ("0h", "must be"), ("MS", "resample")])
def test_a_bad_frequency(freq, message):
    with pytest.raises(ValueError, match=message):
        find_clock([pd.date_range("2024", periods=99)], freq)


def test_seasons():
    rng, t = np.random.default_rng(0), np.arange(1500.0)
    walk, week, year = 0.2 * rng.normal(size=1500).cumsum(), 1.0 * (t % 7 > 4), 5 * np.sin(2 * np.pi * t / 365.25)
    seen = rng.random(1500) > 0.3
    for y, expected in (walk, []), (walk + week, [7]), (walk + week + 2 * year, [7, 365.25]):
        assert find_seasons([(t[seen], y[seen])], [7, 365.25]) == expected
    for period in 2, 12, 50:
        assert find_seasons([(t, walk + 2 * rng.normal(size=period)[t.astype(int) % period])], []) == [period]


def test_chance_is_rarely_taken_for_a_season():
    rng = np.random.default_rng(0)
    noises = [rng.normal(size=120) for _ in range(20)]
    assert sum(bool(find_seasons([(np.arange(120.0), y)], [12])) for e in noises for y in (e, e.cumsum())) <= 5


def table(times):
    return pd.DataFrame({"time": times, "value": 1.0}, index=np.arange(len(times)) + 2)


@pytest.mark.parametrize("freq", ["s", "D"])
@pytest.mark.parametrize(("year", "row"), [(2204, 51), (1024, 2)])
def test_a_mistyped_year_is_named(freq, year, row):
    times = pd.date_range("2024", periods=49, freq=freq, unit="us")
    times = times.append(times[:1] + pd.DateOffset(years=year - 2024)).sort_values()
    with pytest.raises(ValueError, match=f"row {row}: {year}"):
        panel.build({"x": table(times)}, 3, None, False, True, None)


def test_short_series():
    tables = {"old": table(np.arange(50)), "new": table(np.arange(10))}
    with pytest.raises(ValueError, match=r"'new'.*rows 2 to 11.*--horizon 5 or less.*--skip-short"):
        panel.build(tables, 6, None, False, True, None)
    assert list(panel.build(tables, 6, None, True, True, None)[0]) == ["old"]
    assert len(panel.build(tables, 5, None, False, True, None)[0]) == 2


@pytest.mark.parametrize("freq", ["15min", "h", "6h"])
@pytest.mark.parametrize("start", ["2024-03-20", "2024-10-16"])
def test_steps_keep_their_phase_on_the_local_clock(start, freq):
    times = pd.date_range(start, end=pd.Timestamp(start) + pd.Timedelta("20D"), freq=freq, unit="us")
    times = times.tz_localize("Europe/Berlin") if freq == "6h" else times.tz_localize("UTC").tz_convert("Europe/Berlin")
    clock = find_clock([times[:20]])
    steps, day = clock.steps(times), clock.calendar["day"]
    assert (np.diff(steps) > 0).all()
    assert len(set(steps[times.strftime("%H:%M") == "12:00"] % day)) == 1
    assert list(clock.after(times[[19] * (len(times) - 20)], np.arange(1, len(times) - 19), times)) == list(times[20:])


HOURS = pd.date_range("2024-01-01", periods=24 * 70, freq="h", unit="us")
DAYS, MONTHS = (pd.date_range("2024-01-01", periods=90, freq=freq, unit="us") for freq in ("D", "MS"))
OFFICE = (HOURS.hour >= 9) & (HOURS.hour < 17) & (HOURS.day_of_week < 5)
TIMETABLES = {
    "closed on Sundays": DAYS[DAYS.day_of_week < 6],
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "three days a week": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "weekends": DAYS[DAYS.day_of_week > 4],
    "office hours": HOURS[OFFICE],
    "short Saturdays": HOURS[OFFICE | ((HOURS.day_of_week == 5) & HOURS.hour.isin([9, 10, 11]))],
    "nine days of daylight": HOURS[(HOURS.hour > 6) & (HOURS.hour < 20)][: 13 * 13],
    "meals": HOURS[HOURS.hour.isin([8, 12, 18])],
    "summers": MONTHS[MONTHS.month.isin(range(4, 11))],
}


@pytest.mark.parametrize("name", TIMETABLES)
def test_times_that_never_occur_are_left_out(name):
    times = TIMETABLES[name]
    past, future = times[: 2 * len(times) // 3].delete(5), times[2 * len(times) // 3 :]
    clock = find_clock([past])
    (series,) = panel.build({"x": table(past)}, 1, None, False, False, None)[0].values()
    assert list(schedule.upcoming(past[-1:], len(future), series, clock)) == list(future)


def test_chance_gaps_and_a_given_frequency_close_nothing():
    rng, shop = np.random.default_rng(0), TIMETABLES["closed on Sundays"]
    assert schedule.opening(find_clock([shop], "D").steps(shop), find_clock([shop], "D")).all()
    for times in [DAYS[:28], HOURS[:400], HOURS] * 10:
        clock, kept = find_clock([times]), times[rng.random(len(times)) > 0.3]
        assert schedule.opening(clock.steps(kept), clock).all()
