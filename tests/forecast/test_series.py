import numpy as np
import pandas as pd
import pytest

from kla.forecast.series import panel
from kla.forecast.series.clock import find_clock
from kla.forecast.series.season import find_seasons


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("freq", ["100ms", "15min", "h", "D", "B", "W-TUE", "28D", "MS", "ME", "QS", "QE", "YS", "YE"])
def test_the_clock_goes_on_as_pandas_does(freq, zone):
    times = pd.date_range("1990-03-30", periods=60, freq=freq, tz=zone, unit="us")
    kept = np.delete(np.arange(40), [3, 4, 17, 30])
    for given in None, freq:
        clock = find_clock([times[kept]], given)
        np.testing.assert_array_equal(clock.steps(times), np.arange(60))
        assert list(clock.after(times[[39] * 20], np.arange(1, 21))) == list(times[40:])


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
        panel.build({"x": table(times)}, 3, None, False)


def test_short_series():
    tables = {"old": table(np.arange(50)), "new": table(np.arange(10))}
    with pytest.raises(ValueError, match=r"'new'.*rows 2 to 11.*--horizon 5 or less.*--skip-short"):
        panel.build(tables, 6, None, False)
    assert list(panel.build(tables, 6, None, True)[0]) == ["old"]
    assert len(panel.build(tables, 5, None, False)[0]) == 2
