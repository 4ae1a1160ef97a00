"""Find the table among the rows of a sheet: titles and notes lie above it, totals and notes below."""

import logging
import re
from itertools import islice
from typing import Any

import pandas as pd

from kla.forecast.table.dates import looks_like_date
from kla.forecast.table.numbers import is_missing, looks_like_number
from kla.forecast.table.options import check_size, quote

Rows = dict[int, list[Any]]  # the rows that are not empty, by number; an empty cell is ""

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal|average|mean):?", re.IGNORECASE)
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_log = logging.getLogger(__name__)


def to_frame(rows: Rows, header: int | None) -> pd.DataFrame:
    """`header` is the number of the row of names, 0 if there is none, or None to find it."""
    if not rows:
        raise ValueError("the file is empty")
    if header and header not in rows:
        raise ValueError(f"--header: row {header} is empty or past the end")
    found, start = _find_header(dict(islice(rows.items(), 300)))
    if header is not None:
        found, start = header, header + 1
    names, body = rows.get(found, []), {number: row for number, row in rows.items() if number >= start}
    _drop_footer(body)
    if not body:
        raise ValueError("the file has no rows of numbers or dates; --header ROW tells where the names are")
    for number, row in body.items():
        if names and _width(row) > len(names):
            raise ValueError(
                f"row {number} has {_width(row)} cells, but the header in row {found} has {len(names)}; "
                "put quotation marks around cells that hold the separator, or name the header with --header ROW"
            )
    width = max(map(_width, body.values()))
    check_size(len(body), width)
    frame = pd.DataFrame([(row + [""] * width)[:width] for row in body.values()], index=list(body), dtype=object)
    return frame.set_axis([str(name) for name in (names + [""] * width)[:width]], axis=1)


def _width(row: list[Any]) -> int:
    return next((i for i in range(len(row), 0, -1) if row[i - 1] != ""), 0)


def _kind(cell: Any) -> str:
    text = str(cell)
    if is_missing(text):
        return "missing"
    return "date" if looks_like_date(text) else "number" if looks_like_number(text) else "text"


def _find_header(rows: Rows) -> tuple[int, int]:
    """The number of the row of names, or 0, and of the first row of data."""
    kinds = {number: [_kind(cell) for cell in row[:50]] for number, row in rows.items()}
    later = pd.DataFrame([dict(enumerate(row)) for row in list(kinds.values())[len(kinds) // 2 :]])
    dated = [i for i in later if (later[i] == "date").mean() > 0.5]
    valued = [i for i in later if (later[i] == "number").sum() > (later[i] == "text").sum()] + dated

    def holds(number: int, kind: str, columns: list[int]) -> bool:
        return any(kinds[number][i] == kind for i in columns if i < len(kinds[number]))

    def is_data(number: int) -> bool:
        if dated:
            return holds(number, "date", dated)
        counted = [str(cell) for cell in rows[number]] == ["", *map(str, range(len(rows[number]) - 1))]  # by pandas
        return not counted and not holds(number, "text", valued) and holds(number, "number", valued)

    def merit(number: int) -> tuple[int, bool, bool, int]:
        row = rows[number]
        filled = sum(cell != "" for cell in row[1 : later.shape[1]])  # an index has no name
        return filled, not holds(number, "number", valued), not any(_UNIT.fullmatch(str(c)) for c in row), number

    numbers = list(rows)
    # A date or a number among the titles is followed by more text.
    told = [n for n in numbers if set(kinds[n]) != {"missing"}]
    runs = (n for i, n in enumerate(told) if is_data(n) and (_width(rows[n]) > 1 or is_data(told[i:][:2][-1])))
    first = next(runs, numbers[-1] + 1)
    if dated:  # so is "Exported, 2024-01-31" above a table whose dates come second
        full = [n for n in numbers[:20] if n > first and not is_data(n) and not holds(n, "number", valued)]
        if full and merit(full[0])[0] == later.shape[1] - 1 and sum(is_data(n) for n in numbers if n < full[0]) < 3:
            first = next((n for n in numbers if n > full[0] and is_data(n)), first)
    above = [n for n in told if n < first]
    header = max(above, key=merit, default=0)
    if header and later.shape[1] > 1 and not merit(header)[0]:
        return 0, first
    units = [n for n in above if n > header and not holds(n, "number", valued)]
    if units:
        _log.warning(f"row {units[0]} is skipped as part of the header; --header ROW tells where the header ends")
    return header, max([header, *units]) + 1


def _drop_footer(body: Rows) -> None:
    while len(body) > 1:
        number = next(reversed(body))
        row = body[number]
        words = [str(cell) for cell in row if _kind(cell) == "text"]
        note = len(words) == 1 == _width(row) and _width(next(iter(body.values()))) > 1
        # In a long table, "Total" can name a series.
        total = any(_TOTAL.fullmatch(word) and sum(word in other for other in body.values()) == 1 for word in words)
        if not (note or total) or any(_kind(cell) == "date" for cell in row):
            return
        _log.warning(f"row {number}, {quote(words[0])}, is skipped as a {'note' if note else 'total'}")
        del body[number]
