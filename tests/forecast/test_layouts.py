"""Tables of other shapes than one row for each time, and bytes that are no table."""

import io
import random

import numpy as np
import pandas as pd
import pytest

import kla
from kla import Forecaster
from kla.forecast.table.options import TableOptions
from kla.forecast.table.tidy import tidy

VALUES = np.arange(12.0).reshape(2, 6) ** 2 + 0.5
YEARS, MONTHS, QUARTERS = range(2018, 2024), *(pd.date_range("2023-07", periods=6, freq=f) for f in ("MS", "QS"))
NAMES = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def lines(*rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def assert_series(table, times, values):
    assert list(table["time"]) == list(times)
    np.testing.assert_array_equal(table["value"], values)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%F %T+00:00", "%FT%TZ", "%FT%T.000z", "%F %T+00", "%F %T +0000", "%F %T UTC", "%F %H:%M+00:00", "%FT%H+00"),
        *("%F %T.000000000+00:00", "%Y%m%dT%H%M%SZ", "%F %T +0000 UTC", "%FT%T+00:00[UTC]", "%F %T-00:00"),
        *('"%a, %d %b %Y %T GMT"', "%a %b %d %T +0000 %Y", "%d/%b/%Y:%T +0000", "%m/%d/%Y %I:%M:%S %p +00:00"),
        *("+1 %F %T+01:00", "+1 %F %T UTC+1", "+1 %FT%T+01:00[Europe/Berlin]", "+1 %F %T Europe/Berlin"),
        *("+1 %a %b %d %Y %T GMT+0100 (Central European Standard Time)", "+1 %d.%m.%Y %H:%M (UTC+01:00)"),
        *("-5 %F %T-05:00", "-5 %F %T−05", "-5 %F %I:%M %p EST", "+5.5 %F %T+05:30", "+5.5 %F %T+05:30:00"),
    ],
)
def test_every_spelling_of_an_offset(read, spelling):
    hours, _, spelling = spelling.partition(" ") if spelling[0] in "+-" else (0, "", spelling)
    times = pd.date_range("2024-01-20 10:00", periods=5, freq="h", tz="UTC")
    wall = times + pd.Timedelta(hours=float(hours))
    assert_series(
        read(lines(["ds", "y"], *zip(wall.strftime(spelling), VALUES[0], strict=False)))["y"], times, VALUES[0, :5]
    )


def test_offsets_that_change_give_the_zone_and_intervals_are_no_offsets(read):
    times = pd.date_range("2024-03-09", periods=60, freq="h", tz="America/Chicago")
    assert str(read(pd.Series(1.0, times, name="y").to_csv())["y"]["time"].dt.tz) == "America/Chicago"
    rows = [(f"2024-01-20 {hour:02}:00-{hour + 1:02}:00", 1) for hour in range(12)]
    assert_series(read(lines(["time", "y"], *rows))["y"], pd.date_range("2024-01-20", periods=12, freq="h"), 1)


@pytest.mark.parametrize("above", ["", "Data Source,Indicators\n\nLast Updated Date,2024-06-28\n\n"])
@pytest.mark.parametrize(
    ("labels", "times"),
    [
        *(([form.format(y) for y in YEARS], YEARS) for form in ("{}", "{}.0", "FY{}", "X{}", "{0} [YR{0}]", "pop_{}")),
        ([f"{year}/{year % 100 + 1}" for year in YEARS], YEARS),
        *((MONTHS.strftime(form), MONTHS) for form in ("%Y-%m", "%b-%y", "%B %Y", "%YM%m", "%F", "%Y %b")),
        ((MONTHS + pd.DateOffset(months=1)).strftime("%Y%m"), MONTHS + pd.DateOffset(months=1)),
        (MONTHS.strftime("X%Y.%m.%d"), MONTHS),
        *(
            ([form.format(t, t.quarter) for t in QUARTERS], QUARTERS)
            for form in ("{:%Y}-Q{}", "Q{1} {0:%Y}", "{1}Q{0:%y}")
        ),
        *(([form.format(i) for i in range(1, 7)], range(1, 7)) for form in ("d_{}", "Week {}")),
    ],
)
def test_periods_across_the_columns(read, labels, times, above):
    tables = read(above + lines(["Country", "Code", *labels], ["Aland", "AL", *VALUES[0]], ["Bland", "BL", *VALUES[1]]))
    assert list(tables) == ["Aland", "Bland"]
    assert_series(tables["Bland"], times, VALUES[1])


def test_periods_across_in_other_forms(read):
    wide = pd.DataFrame(VALUES, pd.Index(["a", "b"], name="shop"), MONTHS)
    book = io.BytesIO()
    wide.assign(Total=1).to_excel(book, startrow=2)
    stacked = lines(["", 2023, "", "", "", "", ""], ["shop", *NAMES[6:]], ["a", *VALUES[0]], ["b", *VALUES[1]])
    for tables in (
        tidy(wide, TableOptions())[0],
        read(book.getvalue(), "a.xlsx"),
        read(stacked),
        read(wide.iloc[:, ::-1].to_csv()),
    ):
        assert list(tables) == ["a", "b"]
        assert_series(tables["b"], MONTHS, VALUES[1])
    merged = lines(
        ["Region", "Item", *YEARS, 2024], *([r, i, *VALUES[0], ""] for r, i in zip("N S ", "xyxy", strict=True))
    )
    assert list(read(merged)) == ["N/x", "N/y", "S/x", "S/y"]
    assert_series(read(merged)["S/y"], YEARS, VALUES[0])
    with pytest.raises(ValueError, match="row 3, column '2020': 'oops'"):
        read(lines(["Land", *YEARS], ["a", *VALUES[0]], ["b", 1, 2, "oops", 4, 5, 6]))
    later = Forecaster(2).fit(wide.iloc[:, :5]).update(wide.iloc[:, 5:])
    assert list(later["value"]) == list(VALUES[:, 5])


def test_series_and_values_that_look_like_years_are_no_periods(read):
    assert list(read(lines(["date", 2001, 2002, 2003], *([day.date(), 1, 2, 4] for day in MONTHS)))) == [
        "2001",
        "2002",
        "2003",
    ]
    assert list(read(lines("abc", [2000, 2001, 2002], [2003, 2004, 2005], [2001, 2007, 2002]))) == ["a", "b", "c"]


@pytest.mark.parametrize("form", ["Market {}", "Output {}", "H{}", "t{}", "Q{}"])
def test_series_that_are_named_like_periods_are_none(read, form):
    names = [form.format(i) for i in range(1, 5)]
    assert list(read(lines(["date", *names], *([day.date(), 1, 2, 4, 3] for day in MONTHS)))) == names


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("labels", [NAMES, range(1, 13), [f"M{i:02}" for i in range(1, 13)], ["Q1", "Q2", "Q3", "Q4"]])
def test_years_by_months(read, labels, flipped):
    values = np.r_[np.arange(3 * len(labels) - 2) ** 2 + 0.5, np.nan, np.nan]
    table = pd.DataFrame(values.reshape(3, -1), pd.Index([2020, 2021, 2022], name="Year"), labels)
    (series,) = read(table.T.to_csv(index_label="Month") if flipped else table.assign(Annual=1).to_csv()).values()
    assert_series(series, pd.date_range("2020", periods=len(values) - 2, freq=f"{12 // len(labels)}MS"), values[:-2])


def test_months_in_any_order_and_fiscal_years(read):
    table = pd.DataFrame(np.arange(24).reshape(2, 12), pd.Index([2020, 2021], name="Year"), NAMES)
    for text in table[sorted(NAMES)].to_csv(), table.to_csv().replace("\n", "\n" + ",(mm)" * 12 + "\n", 1):
        assert_series(read(text)["value"], pd.date_range("2020", periods=24, freq="MS"), range(24))
    table = table.set_axis(NAMES[6:] + NAMES[:6], axis=1)
    with pytest.raises(ValueError, match="'2020' could be its first or its last"):
        read(table.to_csv())
    fiscal = read(table.set_axis(pd.Index(["2020-21", "2021-22"], name="Year")).to_csv())
    assert_series(fiscal["value"], pd.date_range("2020-07", periods=24, freq="MS"), range(24))


@pytest.mark.parametrize("other", ["é\xa0b", "e\u0301 b"])
def test_names_that_differ_in_their_spaces_or_their_encoding_are_one(read, other):
    rows = zip(MONTHS.date, [other, *["é b"] * 5], range(6), strict=True)
    assert list(read(lines(["date", "id", "y"], *rows))) == ["é b"]


@pytest.mark.parametrize(
    ("labels", "wrong"),
    [
        ([*YEARS[:5], "2023 est."], "2023 est."),
        ([2017, 2018, 2019, "2O20", 2021, 2022, 2023], "2O20"),
        ([NAMES[0], "Febuary", *NAMES[2:]], "Febuary"),
    ],
)
def test_a_misspelt_period_is_not_left_out(read, labels, wrong):
    keys = (2020, 2021) if "Jan" in labels else "ab"
    with pytest.raises(ValueError, match=f"'{wrong}' is no period"):
        read(lines(["key", *labels], *([key, *np.arange(len(labels)) ** 2 + 0.5] for key in keys)))


@pytest.mark.parametrize("form", ["{:02}:00", "H{}"])
def test_days_by_hours(read, form):
    labels = [form.format(hour + (form[0] == "H")) for hour in range(24)]
    (series,) = read(pd.DataFrame(np.arange(48).reshape(2, 24), ["2024-01-01", "2024-01-02"], labels).to_csv()).values()
    assert_series(series, pd.date_range("2024", periods=48, freq="h"), np.arange(48))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Price,Close,High\nTicker,XYZ,XYZ\nDate,,\n", ["Close", "High"]),
        ("Ticker,XYZ,XYZ\nPrice,Close,High\nDate,,\n", ["Close", "High"]),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n", ["A", "B"]),
        ("Price,Close,Close,High,High\nTicker,A,B,A,B\nDate,,,,\n", ["Close/A", "Close/B", "High/A", "High/B"]),
        ("Report\n,North,,South,\nDate,in,out,in,out\n", ["North/in", "North/out", "South/in", "South/out"]),
        ("Date,Sales,Weight\n,EUR,kg\n", ["Sales", "Weight"]),
    ],
)
def test_stacked_headers(read, header, names):
    tables = read(
        header + lines(*([day.date(), *[value] * len(names)] for day, value in zip(MONTHS, VALUES[0], strict=True)))
    )
    assert list(tables) == names
    assert_series(tables[names[-1]], MONTHS, VALUES[0])


@pytest.mark.parametrize(
    ("name", "numbers", "counts"),
    [
        *((name, range(1, 7), True) for name in ("No", "#", "S.No.", "Lfd. Nr.", "", "Zeile")),
        ("row", [1, 2, 4, 5, 7, 8], True),
        ("Pos", range(106, 100, -1), True),
        ("number", [3, 9, 3, 12, 40, 7], False),
        ("total", [1, 2, 4, 5, 7, 8], False),
    ],
)
def test_row_counters(read, name, numbers, counts):
    tables = read(lines([name, "date", "y"], *zip(numbers, MONTHS.date, range(6), strict=True)))
    assert list(tables) == [name] * (not counts) + ["y"]


@pytest.mark.parametrize("name", ["time", "value", "series", "period", "origin", "known: x"])
def test_no_name_clashes_with_ours(name):
    series = pd.Series(VALUES[0], MONTHS.rename(name))
    for data in series, series.rename(name), series.rename_axis(None).to_frame(name):
        assert list(Forecaster(1, model="pretrained").fit(data).predict()["time"]) == [pd.Timestamp("2024-01-01")]
    table = pd.DataFrame({"y": VALUES[0], name: VALUES[1]}, MONTHS)
    np.testing.assert_array_equal(tidy(table, TableOptions(covariates=name))[0]["y"].iloc[:, 1:], VALUES.T)


SEEDS = [
    lines(["date", "shop", "y"], *([day.date(), shop, "1.5"] for day in MONTHS for shop in "ab")),
    lines(["Title"], ["Land", *YEARS], ["a", *VALUES[0]], ["b", *VALUES[1]], ["Total", *VALUES[1]], separator=";"),
    lines(["Year", *NAMES], *([year, *VALUES.ravel()] for year in YEARS[:2])),
    "Price,Close,High\nTicker,X,X\nDate,,\n"
    + lines(*([f"2024-03-31 0{i}:00:00+0{1 + i // 3}:00", i, 2] for i in range(6))),
    lines(["No", "year", "month", "y"], *([i, 2020, i, '"1,234.5"'] for i in range(1, 7))),
    lines(
        ["day", "00:00", "06:00", "12:00", "18:00"],
        *([f"{i}.02.2024", 1, 2, 3, i] for i in range(11, 15)),
        separator="\t",
    ),
]
PIECES = [
    *',;\t"\n\r -+:/.0179eQTZ%',
    "\0",
    "é",
    "٣",
    "1e999",
    "9" * 25,
    "NA",
    "Total",
    "2024",
    "Jan",
    "sep=",
    "+99:99",
    "24:00",
]


def damaged(seed):
    rng = random.Random(seed)
    if seed % 10 == 0:
        file, frame = io.BytesIO(), pd.DataFrame({"date": MONTHS, "y": VALUES[0]})
        frame.to_parquet(file) if seed % 20 else frame.to_excel(file, engine="openpyxl")
        data, pieces = file.getvalue(), [bytes([byte]) for byte in range(256)]
    else:
        data, pieces = rng.choice(SEEDS).encode(), [piece.encode() for piece in PIECES] + [b"\xff", b""]
    for _ in range(rng.choice([1, 2, 4, 12])):
        at, size = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 3, 30])
        if rng.random() < 0.3:
            data = data.replace(data[at : at + 1 + size] or b",", rng.choice(pieces))
        else:
            data = data[:at] + rng.choice([*pieces, data[:size]]) + data[at + size :]
    return data


def test_any_bytes_give_a_table_or_an_error_of_one_line(read):
    for seed in range(250):
        try:
            assert read(damaged(seed))
        except ValueError as error:
            assert "\n" not in str(error), seed
            assert pytest.ExceptionInfo.from_current().traceback[-1].path.is_relative_to(kla.__path__[0]), seed  # ours
