import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kla.forecast.table.options import TableOptions
from kla.forecast.table.tidy import tidy

DAYS = pd.date_range("2024-01-08", periods=10)
SALES = [1234.5, 1300.25, np.nan, -5.5, 7, 1000, 22.5, 1e6, 0.5, 3]
CLEAN = pd.DataFrame({"date": DAYS, "Café": SALES})


def text(date="%Y-%m-%d", number="{}".format, separator=",", missing="", order=1):
    cells = [(day.strftime(date), missing if np.isnan(x) else number(x)) for day, x in zip(DAYS, SALES, strict=True)]
    return "".join(separator.join(row) + "\n" for row in [("date", "Café"), *cells[::order]])


def german(x):
    return f"{x:,}".translate(str.maketrans(",.", ".,"))


def assert_clean(tables):
    assert list(tables) == ["Café"]
    assert list(tables["Café"]["time"]) == list(DAYS)
    np.testing.assert_array_equal(tables["Café"]["value"], SALES)


SAVED = {
    "tabs": text(separator="\t"),
    "decimal commas": text("%d.%m.%Y", german, ";"),
    "thousands": text(number='"{:,}"'.format),
    "thin spaces": text(number=lambda x: german(x).replace(".", "\u202f"), separator=";"),
    "accounts": text(number=lambda x: f"${x}" if x > 0 else f"(${-x})"),
    "mark": text().encode("utf-8-sig"),
    "utf-16": text(separator="\t").replace("\n", "\r\n").encode("utf-16"),
    "titles": "Sales, by day\nExported,2024-02-01\nRows,10\n\n" + text(),
    "dated title": "2024-02-01\n" + text(),
    "sep line": "sep=;\n" + text(separator=";"),
    "empty rows": text().replace("\n", "\n\n,\n"),
    "footer": text() + "Total,5\nSource: our till\n",
    "units": text().replace("\n", "\n(day),(EUR)\n", 1),
    "newest first": text(order=-1),
    **{missing: text(missing=missing) for missing in ("NA", "n/a", "-", "#N/A")},
    **{date: text(date) for date in ("%m/%d/%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d-%b-%y")},
    **{date: text(date) for date in ('"%A, %B %d, %Y"', "%d. Januar %Y", "%m/%d/%Y 12:00 AM", "%Y年%m月%d日")},
}


@pytest.mark.parametrize("name", SAVED)
def test_text_as_people_save_it(read, name):
    assert_clean(read(SAVED[name]))


def test_other_formats(read, tmp_path):
    assert_clean(read(gzip.compress(text().encode()), "a.CSV.gz"))
    assert_clean(read(CLEAN.set_index("date").to_parquet(), "a.parquet"))
    assert_clean(read(CLEAN.assign(tags=[[1, 2]] * 10, about=[{"a": 1}] * 10).to_parquet(), "a.parquet"))
    assert_clean(read(CLEAN.to_csv()))  # with a column that counts rows
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="cover", index=False)
        CLEAN.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Sales"
    assert_clean(tidy(tmp_path / "a.xlsx", TableOptions())[0])


@pytest.mark.parametrize(
    "content",
    [
        "Month,x\nJan-49,1\nFeb-49,2\nMar-49,3\n",
        "Month,x\n01/1949,1\n02/1949,2\n03/1949,3\n",
        "Year,Month,x\n1949,1,1\n1949,2,2\n1949,3,3\n",
        "date,x\n17899,1\n17930,2\n17958,3\n",
        "1949-01,1\n1949-02,2\n1949-03,3\n",
    ],
)
def test_months(read, content):
    (table,) = read(content).values()
    assert list(table["time"]) == list(pd.date_range("1949-01", periods=3, freq="MS"))
    assert list(table["value"]) == [1, 2, 3]


@pytest.mark.parametrize("content", ["x\n1,5\nNA\n3,25\n4\n", 'Title\n\nx\n1.5\n""\n3.25\n\n4\n', "1.5\n-\n3.25\n4\n"])
def test_no_time_column(read, content):
    (table,) = read(content).values()
    np.testing.assert_array_equal(table, [[0, 1.5], [1, np.nan], [2, 3.25], [3, 4]])


@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes(read, order):
    times = pd.date_range("2024-10-26 22:00", periods=8, freq="h", tz="Europe/Berlin")

    def content(spelling):
        return "time,x\n" + "".join([f"{time:{spelling}},{i}\n" for i, time in enumerate(times)][::order])

    with pytest.raises(ValueError, match=r"rows \d and \d.*--timezone"):
        read(content("%F %T"))
    for spelling, zone in ("%FT%T%z", None), ("%F %H:%M %Z", None), ("%d.%m.%Y %H:%M", "Europe/Berlin"):
        table = read(content(spelling), timezone=zone)["x"]
        assert list(table["time"]) == list(times)
        assert list(table["value"]) == list(range(8))


def test_long_tables():
    wide = pd.DataFrame({"b": np.arange(10.0), "a": np.arange(10.0) ** 2}, DAYS)
    long = wide.reset_index(names="ds").melt("ds", var_name="shop").sample(frac=1, random_state=0).assign(note="ok")
    numbered = long.assign(shop=long["shop"].map({"a": 1, "b": 2}))
    for frame, names in (long, "ab"), (long.set_index(["shop", "ds"]), "ab"), (numbered, "12"):
        tables = tidy(frame, TableOptions())[0]
        assert list(tables) == list(names)
        assert list(tables[names[0]]["value"]) == list(wide["a"])


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("d,x\n01/02/2024,1\n01/03/2024,2\n", r"row 2.*--date-order dmy.*mdy", {"date_order": "mdy"}, 1),
        ("d,x\n13/01/24,1\n14/01/24,2\n", r"row 2.*--date-order dmy.*ymd", {"date_order": "dmy"}, 1),
        ("d,x\n2024-01-01,1\n2024-01-01,2\n", r"rows 2 and 3.*--duplicates", {"duplicates": "sum"}, 3),
        ("d,x\n2024-01-01,ca. 1\n2024-01-02,2\n2024-01-03,2\n", r"row 2.*--stray", {"stray": "missing"}, np.nan),
        ("d,x\n2024-01-01,1\n2024-01-02,inf\n2024-01-03,2\n", r"row 3.*--stray", {"stray": "missing"}, 1),
        ("d,x\n2024-01-01,1\n2024-13-02,2\n2024-01-03,2\n", r"row 3.*--stray", {"stray": "missing"}, 1),
        ("d;x\n2024-01-01;1.234\n2024-01-02;2\n", r"row 2.*--decimal", {"decimal": ","}, 1234),
    ],
)
def test_doubt_names_the_row_and_the_flag_that_settles_it(read, content, message, options, first):
    with pytest.raises(ValueError, match=message):
        read(content)
    np.testing.assert_equal(read(content, **options)["x"]["value"].iloc[0], first)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "empty"),
        ("date,x\n", "a.csv", "no rows"),
        ('"date","x"\n"1","2024-01-01",5\n"2","2024-01-02",6\n', "a.csv", "row names"),
        (text() + "2024-02-01,1,234.5\n", "a.csv", "row 12 has 3 cells"),
        (text().replace(",7", ',"7'), "a.csv", "row 6: a quotation mark"),
        ("PAR1 and so on", "a.parquet", "damaged"),
        ("not a workbook", "a.xlsx", "damaged"),
        pytest.param("x\n" + "1\n" * 2_000_001, "a.csv", "limit of 2,000,000 rows", id="rows"),
        pytest.param((",".join(["1"] * 60) + "\n") * 3, "a.csv", "limit of 40 series", id="series"),
    ],
)
def test_refusals(read, content, name, message, monkeypatch):
    monkeypatch.setattr("kla.forecast.table.tidy.MAX_SERIES", 40)
    with pytest.raises(ValueError, match=message):
        read(content, name)


@given(st.lists(st.integers(-(10**11), 10**11), min_size=2, max_size=8), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_survive_any_spelling(cents, marks):
    cells = [f"{cent / 100:,.2f}".translate(str.maketrans(",.", marks)) for cent in cents]
    assert list(tidy(pd.DataFrame({"x": cells}), TableOptions())[0]["x"]["value"]) == [cent / 100 for cent in cents]
