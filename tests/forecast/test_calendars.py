"""Periods and days of the month as offices write them, and the choice of what to read."""

import numpy as np
import pandas as pd
import pytest

from kla import Forecaster
from kla.forecast.table.options import TableOptions
from kla.forecast.table.tidy import tidy

WEEKS = pd.date_range("2019-01-07", "2021-12-20", freq="7D")
MONTHS, QUARTERS = (pd.date_range("2019-04", periods=30, freq=freq) for freq in ("MS", "QS"))
DAYS = pd.date_range("2020-11-01", periods=90)
ISO = WEEKS.isocalendar().reset_index(drop=True).astype(int)


def table(columns):
    frame = pd.DataFrame(columns)
    return frame.assign(y=np.random.default_rng(0).normal(50, 5, len(frame)).round(1))


def times(frame, **options):
    tables = tidy(frame, TableOptions(**options))[0]
    assert list(tables) == ["y"]
    return list(tables["y"]["time"])


def spelled(dates, form):
    return [form.format(date, q=date.quarter) for date in dates]


@pytest.mark.parametrize(
    ("name", "dates", "form"),
    [
        *(("x", WEEKS, f"{{:{form}}}") for form in ("%G%V", "%G-%V", "%G-W%V", "%Gw%V", "%V/%G", "KW %V/%G", "%G_%V")),
        *(("week", WEEKS, f"{{:{form}}}") for form in ("%G.%V", "%G%-V", "%G-S%V", "CW%V/%G")),
        ("YearWeek", WEEKS[:10], "{:%G%V}"),
        ("x", WEEKS, "{:%G年第%V周}"),
        ("x", WEEKS, "{0:%F}/{0:%F}"),
        *(("x", QUARTERS, form) for form in ("{q}. Quartal {:%Y}", "{:%Y} {q}. Quartal", "{q}T{:%Y}", "{:%Y}:Q{q}")),
        ("period", WEEKS[49:55], "{:%G%V}"),
        *(("x", MONTHS, f"{{:{form}}}") for form in ("%Y%m", "%Ym%m", "%Y %b")),
        ("period", MONTHS, "{:%Y.%m}"),
        *(("quarter", QUARTERS, "{:%Y}" + form) for form in ("{q}", "0{q}", ".{q}", "-T{q}", "/{q}")),
        ("date", DAYS, "{:%Y%j}"),
    ],
)
def test_periods_in_one_column(read, name, dates, form):
    frame = table({name: spelled(dates, form)})
    assert list(read(frame.to_csv(index=False))["y"]["time"]) == list(dates)
    if frame[name].str.fullmatch(r"[\d.]+").all():
        assert times(frame.assign(**{name: pd.to_numeric(frame[name])})) == list(dates)


@pytest.mark.parametrize(
    ("columns", "dates"),
    [
        ({"YEAR": ISO.year, "WEEK": ISO.week}, WEEKS),
        ({"KW": ISO.week, "Jahr": ISO.year}, WEEKS),
        ({"iso_year": ISO.year, "month": WEEKS.month, "WeekNo": ISO.week.map("W{}".format)}, WEEKS),
        *(({y: MONTHS.year, m: MONTHS.month}, MONTHS) for y, m in [("Jahr", "Monat"), ("Año", "Mes"), ("年", "月")]),
        ({"mwaka": MONTHS.year, "mwezi": MONTHS.strftime("%B")}, MONTHS),
        ({"Year": MONTHS.year, "Period": MONTHS.strftime("M%m")}, MONTHS),
        ({"Année": QUARTERS.year, "Trimestre": spelled(QUARTERS, "T{q}")}, QUARTERS),
        ({"Jahr": QUARTERS.year, "Quartal": spelled(QUARTERS, "{q}. Quartal")}, QUARTERS),
        ({"Rok": QUARTERS.year, "Kwartał": np.array(["I", "II", "III", "IV"])[QUARTERS.quarter - 1]}, QUARTERS),
        ({"base year": 2015, "year": MONTHS.year, "month": MONTHS.month}, MONTHS),
        ({"Tag": DAYS.day, "Monat": DAYS.month, "Jahr": DAYS.year}, DAYS),
        ({"year": DAYS.year, "day_of_year": DAYS.day_of_year}, DAYS),
    ],
)
def test_periods_in_several_columns(columns, dates):
    assert times(table(columns), columns="y") == list(dates)
    assert times(table(columns).sample(frac=1, random_state=0), columns="y") == list(dates)


@pytest.mark.parametrize(("dates", "parts"), [(MONTHS, MONTHS.month), (QUARTERS, QUARTERS.quarter)])
@pytest.mark.parametrize("year", ["year", "mwaka"])
def test_a_part_of_the_year_with_an_unknown_name_is_a_question(dates, parts, year):
    frame = table({year: dates.year, "p": parts})
    with pytest.raises(ValueError, match=r"--time.*--id"):
        times(frame)
    period = "quarter" if parts.max() == 4 else None  # 1 to 4 could also be the first months of each year
    assert times(frame, time=[year, "p"], period=period) == times(frame, time=["p", year], period=period) == list(dates)
    assert len(tidy(frame, TableOptions(time=year, id="p"))[0]) == parts.max()


@pytest.mark.parametrize(
    "form", ["{0}-{2:02}", "{0}/{2:02}", "{0}-{1}", "{0}{2:02}", "{0}-{2}", "FY{0}", "SY {0}–{2:02} [p]"]
)
def test_fiscal_years(form):
    frame = table({"x": [form.format(year, year + 1, (year + 1) % 100) for year in range(2001, 2012)]})
    assert times(frame) == list(range(2001, 2012))
    forecaster = Forecaster(2).fit(frame[:-1])
    forecaster.update(frame[-1:])
    assert list(forecaster.predict()["time"]) == [2012, 2013]


def test_a_year_that_is_written_once_holds_for_its_months():
    assert times(
        table({"year": np.where(MONTHS.year.duplicated(), np.nan, MONTHS.year), "month": MONTHS.month})
    ) == list(MONTHS)


def test_later_weeks_stay_weeks_and_the_cdc_has_its_own(tmp_path):
    frame = table({"t": (100 * ISO.year + ISO.week)})
    Forecaster(1).fit(frame[:106]).save(tmp_path)
    assert list(Forecaster.load(tmp_path).update(frame[106:108])["time"]) == list(WEEKS[106:108])
    cdc = table({"year": [2014] * 3 + [2015] * 2, "week": [51, 52, 53, 1, 2]})
    assert times(cdc) == list(pd.date_range("2014-12-14", periods=5, freq="7D"))


def test_fractions_of_a_year_and_counters_stay_numbers():
    for numbers in (
        2000 + np.arange(20) / 4,
        2000 + np.arange(40) / 10,
        200_000 + np.arange(300),
        20_000 + np.arange(50),
    ):
        assert times(table({"t": numbers})) == list(numbers)


YEARS = [str(year) for year in range(2019, 2022)]
REFUSED = [
    ({"t": [*YEARS, *spelled(QUARTERS, "{:%Y} Q{q}"), *MONTHS.strftime("%Y %b")]}, "mixes .*months.*years"),
    ({"t": [*spelled(QUARTERS, "{:%Y}-Q{q}"), *MONTHS.strftime("%Y-%m")]}, "mixes (quarters|months)"),
    ({"t": [*map(str, range(1990, 2020)), *spelled(QUARTERS[:10], "{:%Y}Q{q}")]}, "mixes years .* and quarters"),
    ({"year": np.repeat([2020, 2021], 53), "week": np.tile(np.arange(53), 2)}, "2020 has no week 0"),
    ({"period": [100 * year + k for year in (2020, 2021) for k in range(1, 14)]}, "2020 has no month 13"),
    ({"year": (MONTHS - pd.DateOffset(months=3)).year, "month": MONTHS.month}, "fiscal"),
    ({"year": [f"{y}-{y - 1999}" for y in QUARTERS.year], "quarter": QUARTERS.quarter}, "fiscal"),
    ({"year": WEEKS.year, "week": ISO.week}, "ISO years"),
    ({"Rok": np.repeat([2020, 2021], 4), "Kwartał": [*"abcd"] * 2}, "repeat a time.*--time.*--id"),
    ({"period": spelled(QUARTERS, "Q{q} FY{:%y}")}, "'period', which .* may tell the time.*--time none"),
    ({"x": spelled(MONTHS, "{:%Y} cycle {q}")}, "'x', which .* may tell the time.*--time none"),
    ({"month": MONTHS.strftime("%m%Y").astype(int)}, "'month' holds 42019; write the year first"),
    ({"week": WEEKS.strftime("%g%V").astype(int)}, "'week' holds 1902; write the year first and in full"),
    ({"month": MONTHS.strftime("%y%m").astype(int)}, "'month' holds 1904; write the year first and in full"),
    ({"month": pd.date_range("1900", "1990", freq="MS").strftime("%b-%y")}, "century is in doubt"),
    ({"t": [f"{year}{part}" for year in YEARS for part in ("MM01", "MM02", "MM03", "JJ00")]}, "mixes months .* years"),
    ({"exported": ["2024-01-31"] * 9}, "same in every row.*--time"),
]


@pytest.mark.parametrize(("columns", "message"), REFUSED)
def test_what_cannot_be_placed_is_refused_by_name(columns, message):
    with pytest.raises(ValueError, match=message) as refusal:
        times(table(columns))
    assert "--stray" not in str(refusal.value)


@pytest.mark.parametrize(
    "freqs",
    [
        ["MS", "ME", "BMS", "BME", "WOM-3FRI", pd.offsets.LastWeekOfMonth(weekday=3)],
        ["SMS", "SME"],
        ["SMS-20"],
        ["QS", "QE", "BQE"],
        ["BYE", "YS"],
        ["WOM-1MON"],
        ["14D"],
        ["MS", "SMS"],
        ["MS", "W-MON"],
        ["SMS", "BME"],
    ],
)
def test_each_series_keeps_its_own_days(freqs):
    dates = {str(freq): pd.date_range("1980-01-01", periods=50, freq=freq) for freq in freqs}
    frame = pd.concat(table({"id": freq, "date": days[:36].delete(7)}) for freq, days in dates.items())
    for freq, rows in Forecaster(14).fit(frame).predict().groupby("series"):
        assert list(rows["time"]) == list(dates[freq][36:]), freq


@pytest.mark.parametrize("model", ["pretrained", "structural"])
def test_a_wide_table_of_weeks_and_months(model):
    days = {freq: pd.date_range("2019-01-01", "2023-01-01", freq=freq) for freq in ("W-MON", "ME")}
    wide = pd.DataFrame({freq: table({"date": dates}).set_index("date")["y"] for freq, dates in days.items()})
    forecaster = Forecaster(4, model=model).fit(wide[:"2021-06-30"])
    forecaster.update(wide["2021-07-01":"2021-08-31"])
    for freq, rows in forecaster.predict().groupby("series"):
        assert list(rows["time"]) == list(days[freq][days[freq] > "2021-08-31"][:4])
    assert all(rows["time"].isin(days[freq]).all() for freq, rows in forecaster.replay().groupby("series"))


def test_month_starts_beside_month_ends_and_working_days():
    days = {"a": MONTHS, "b": MONTHS + pd.offsets.MonthEnd(), "c": MONTHS - pd.offsets.Day() + pd.offsets.BDay(3)}
    wide = pd.DataFrame({name: table({"date": dates}).set_index("date")["y"] for name, dates in days.items()})
    for names in ["a", "b"], ["c"]:
        rows = wide[names].dropna(how="all")
        forecaster = Forecaster(6).fit(rows[:"2021-01"])
        for _, row in rows["2021-02":"2021-03"].groupby(level=0):
            forecaster.update(row)
        assert list(forecaster.predict()["time"]) == [day for name in names for day in days[name][24:]]


@pytest.mark.parametrize(
    ("days", "roll"),
    [
        *((days, None) for days in ([10, 25], [1, 11, 21])),
        *((days, "backward") for days in ([15, 31], [25], [1], [1, 15])),
        ([31], "forward"),
    ],
)
def test_paydays(days, roll):
    dates = pd.DatetimeIndex([month + pd.DateOffset(day=day) for month in MONTHS for day in days])
    dates = pd.DatetimeIndex(np.busday_offset(dates.to_numpy("datetime64[D]"), 0, roll)) if roll else dates
    assert list(Forecaster(8).fit(table({"date": dates[:-8]})).predict()["time"]) == list(dates[-8:])


@pytest.mark.parametrize(("end", "earlier"), [("ME", pd.offsets.Day(1)), ("BME", pd.offsets.BDay(2))])
def test_days_that_count_from_the_months_end(end, earlier):
    dates = pd.date_range("2019-04", periods=30, freq=end) - earlier
    assert list(Forecaster(8).fit(table({"date": dates[:-8]})).predict()["time"]) == list(dates[-8:])


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_a_date_beside_a_clock_time_in_a_file_and_in_any_type(read, backend):
    hours = pd.date_range("2024-01-30", periods=60, freq="h")
    frame = table({"date": hours.strftime("%F"), "time": hours.strftime("%H:%M")})
    assert list(read(frame.to_csv(index=False))["y"]["time"]) == list(hours)
    assert times(frame.convert_dtypes(dtype_backend=backend)) == list(hours)
    assert times(frame.convert_dtypes(dtype_backend=backend).set_index(["date", "time"])) == list(hours)


def test_of_two_dates_for_each_row_the_plainer_name_is_the_time():
    assert times(table({"released": MONTHS + pd.Timedelta(days=45), "date": MONTHS})) == list(MONTHS)


@pytest.mark.parametrize("stamps", [["25/11/24 11:00:00"] * 2, ["2024-01-02", "2024-03-04"]])
@pytest.mark.parametrize("periods", [range(2000, 2006), [f"2020-0{month}" for month in range(1, 7)]])
def test_a_date_that_stamps_the_table_is_not_its_time(stamps, periods):
    parts = [table({"LAST UPDATE": s, "geo": g, "TIME_PERIOD": periods}) for s, g in zip(stamps, "ab", strict=True)]
    tables, layout = tidy(pd.concat(parts), TableOptions())
    assert (layout.time, list(tables)) == (["TIME_PERIOD"], ["a", "b"])


def test_a_date_that_belongs_to_a_series_is_not_its_time():
    parts = [table({"shop": f"s{i}", "opened": day, "date": MONTHS[:8]}) for i, day in enumerate(WEEKS[:20])]
    assert tidy(pd.concat(parts), TableOptions())[1].time == ["date"]


def test_the_sheet_of_data_is_read_or_asked_for(tmp_path):
    data, path = table({"year": range(2000, 2024)}), tmp_path / "a.xlsx"
    cover = pd.DataFrame({"what": ["base", "version", "unit"], "is": [100, 1.5, "tonnes"]})

    def read(sheets, **options):
        with pd.ExcelWriter(path) as book:
            for name, sheet in sheets.items():
                sheet.to_excel(book, sheet_name=name, index=False)
        return list(tidy(path, TableOptions(**options))[0]["y"]["value"])

    assert read({"Cover": cover, "Data": data}) == read({"Data": data, "Cover": cover}) == list(data["y"])
    contents = pd.DataFrame({"table": np.arange(1, 9) / 10, "title": [*"abcdefgh"], "from": range(1990, 2014, 3)})
    changes = pd.DataFrame({"date": MONTHS[:12], "version": np.arange(12) / 10})
    for front in data[-4:], contents, changes:
        with pytest.raises(ValueError, match=r"'Front' and 'Data'.*--sheet"):
            read({"Front": front, "Data": data})
        assert read({"Front": front, "Data": data}, sheet="Data") == list(data["y"])


STAMPS = pd.date_range("2024-03-05 02:00", periods=30, freq="s")


@pytest.mark.parametrize("stamps", [STAMPS, STAMPS.astype(str)])
@pytest.mark.parametrize("time", [{"year": MONTHS.year, "month": MONTHS.month}, {"period": MONTHS.strftime("%Y-%m")}])
def test_a_stamp_on_each_row_is_never_taken_for_the_time(stamps, time):
    for name in "updated_at", "Loaded":
        assert times(table({name: stamps, **time})) == list(MONTHS)
        with pytest.raises(ValueError, match=f"when the rows were saved; pass --time '{name}'"):
            times(table({name: stamps, "Month": MONTHS.strftime("%B")}))
    for name in "timestamp", "_dw":
        with pytest.raises(ValueError, match=r"different times.*--time"):
            times(table({name: stamps, "Month": MONTHS.strftime("%B")}))
        with pytest.raises(ValueError, match=f"several columns.*--time '{name}' or --time '{next(iter(time))}'"):
            times(table({name: stamps, **time}))


@pytest.mark.parametrize(
    "columns",
    [
        {"sold": DAYS, "year": DAYS.year, "month": DAYS.month},
        {"year": DAYS.year, "sold": DAYS},
        {"month": DAYS.strftime("%Y-%m"), "week": DAYS.to_period("W").start_time, "sold": DAYS},
        {"end": DAYS + pd.Timedelta("1D"), "start": DAYS},
        {"date": DAYS.to_period("M").start_time, "datetime": DAYS},
    ],
)
def test_columns_that_only_repeat_the_time_are_no_rivals(columns):
    assert times(table(columns), columns="y") == list(DAYS)


@pytest.mark.parametrize("name", ["Month", "x"])
@pytest.mark.parametrize(
    "cells",
    [
        *(MONTHS.strftime(form) for form in ("%y-%b", "%B", "M%m '%y")),
        *(DAYS.strftime(form) for form in ("%A", "%d.%m.", "%b-%d", "%b %d", "%d %b")),
        MONTHS.strftime("%y-%b").repeat(3),
    ],
)
def test_rows_are_not_counted_beside_what_may_be_their_time(name, cells):
    frame = table({name: cells})[::-1]
    for rows in frame, frame.reset_index(drop=True).reset_index(), frame.reset_index(drop=True)[1:]:
        with pytest.raises(ValueError, match=f"'{name}'.*--time none"):
            times(rows)
    assert times(frame, time="none", id="none") == list(range(len(frame)))


def test_with_no_time_only_its_name_shows_a_column_of_series():
    frame = table({"x": np.repeat(["Oslo", "Rome"], 9)})  # or "Spring" and "Summer"
    with pytest.raises(ValueError, match=r"'x'.*--id"):
        times(frame)
    for rows, options in (frame, TableOptions(id="x")), (frame.rename(columns={"x": "shop"}), TableOptions()):
        assert list(tidy(rows, options)[0]) == ["Oslo", "Rome"]


@pytest.mark.parametrize(
    ("columns", "period", "dates"),
    [
        ({"t": range(201902, 201910)}, "week", WEEKS[:8]),
        ({"t": range(201904, 201913)}, "month", MONTHS[:9]),
        ({"t": 100 * QUARTERS.year + QUARTERS.quarter}, "quarter", QUARTERS),
        ({"t": spelled(QUARTERS, "{:%Y}KW0{q}")}, "quarter", QUARTERS),
        ({"t": [202001, 202101, 202201]}, "month", pd.date_range("2020", periods=3, freq="YS")),
        ({"year": 2019, "p": range(2, 10)}, "week", WEEKS[:8]),
        ({"year": QUARTERS.year, "p": QUARTERS.quarter}, "quarter", QUARTERS),
    ],
)
def test_numbers_that_could_count_several_periods_are_a_question(columns, period, dates):
    with pytest.raises(ValueError, match="--period"):
        times(table(columns), time=list(columns))
    assert times(table(columns), time=list(columns), period=period) == list(dates)


@pytest.mark.parametrize("period", ["year", "half", "quarter"])
def test_a_period_that_the_numbers_do_not_fit_is_refused(period):
    with pytest.raises(ValueError, match=f"2021 has no {period}"):
        times(table({"t": range(202101, 202109)}), period=period)


@pytest.mark.parametrize(("name", "zone"), [("BST", "Asia/Dhaka"), ("PST", "Asia/Manila"), ("CDT", "America/Havana")])
def test_a_name_that_zones_share_gives_no_offset(name, zone):
    hours = pd.date_range("2024-07-01", periods=9, freq="h")
    frame = table({"time": hours.strftime(f"%F %T {name}")})
    assert times(frame) == list(hours)
    assert times(frame, timezone=zone) == list(hours.tz_localize(zone))


def test_a_shared_name_has_an_offset_beside_its_partner_and_after_it():
    hours = pd.date_range("2024-03-09", periods=60, freq="h", tz="America/Chicago")
    frame = table({"time": hours.strftime("%F %T %Z")})
    assert list(Forecaster(1).fit(frame[:50]).update(frame[50:])["time"]) == list(hours[50:])


def test_numbers_that_count_down_may_be_the_time():
    frame = table({"Saison": range(2020, 2000, -1)})
    with pytest.raises(ValueError, match=r"'Saison'.*--time"):
        times(frame)
    assert times(frame, time="Saison") == list(range(2001, 2021))


def test_the_order_of_day_and_month_is_never_guessed():
    for form, order in ("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy"):
        frame = table({"date": MONTHS.strftime(form)})
        with pytest.raises(ValueError, match=r"--date-order dmy.*--date-order mdy"):
            times(frame)
        assert times(frame, date_order=order) == list(MONTHS)
    assert times(table({"date": DAYS.strftime("%d.%m.%y")})) == list(DAYS)


def test_offsets_that_fit_zones_with_different_futures_are_a_question():
    hours = pd.date_range("2022-03-12", periods=60, freq="h", tz="America/Denver")  # Ojinaga left it that autumn
    frame = table({"time": hours.astype(str)})
    with pytest.raises(ValueError, match=r"America/Denver and .*--timezone"):
        times(frame)
    assert times(frame, timezone="America/Denver") == list(hours)


@pytest.mark.parametrize(("column", "cell"), [("date", "Jan the 32nd"), ("y", "12.5 p")])
def test_skipping_is_advised_only_for_a_few_and_refused_for_most(column, cell, caplog):
    def damaged(count):
        frame = table({"date": DAYS.strftime("%F")}).astype(str)
        frame.loc[: count - 1, column] = cell
        return frame

    for count, advised in (2, True), (20, False):
        with pytest.raises(ValueError, match=f"{count} of 90") as refusal:
            times(damaged(count))
        assert ("--stray" in str(refusal.value)) == advised
    times(damaged(20), stray="missing")
    assert "20 of 90 are skipped" in caplog.text
    with pytest.raises(ValueError, match="70 of 90"):
        times(damaged(70), stray="missing", time="date", columns="y")
