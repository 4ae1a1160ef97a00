"""Find the table among the rows of a sheet: titles and notes lie above it, totals and notes below."""

import logging
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from kla.forecast.table import periods
from kla.forecast.table.dates import looks_like_date, month_of
from kla.forecast.table.numbers import is_missing, looks_like_number
from kla.forecast.table.options import check_size, quote

Rows = dict[int, list[object]]  # the rows that are not empty, by number; an empty cell is ""

HEAD = 300  # rows among which the header is sought
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal|average|mean):?", re.IGNORECASE)
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_log = logging.getLogger(__name__)


def to_frame(grid: pd.DataFrame, header: int | None) -> pd.DataFrame:
    """The cells have their row numbers as the index. `header` is the row of names, 0 for none, or None to find it."""
    attrs, grid.attrs, widths = grid.attrs, {}, np.zeros(len(grid), int)
    for i, (_, column) in enumerate(grid.items(), 1):
        widths[(column != "").to_numpy(bool)] = i
    grid, widths = grid[widths > 0], widths[widths > 0]
    if grid.empty:
        raise ValueError("the file is empty")
    if header and header not in grid.index:
        raise ValueError(f"--header: row {header} is empty or past the end")
    if header is None:
        rows = _rows(grid[:HEAD])
        found, start = _find_periods(rows) or _find_header(rows)
        first = next((row for number, row in rows.items() if number >= start), [])
        names = _stacked({number: row for number, row in rows.items() if number < start}, found, first)
    else:
        found, start, names = header, header + 1, list(map(str, grid.loc[header])) if header else []
    body, widths = grid[grid.index >= start], widths[grid.index >= start]
    body = body[: len(body) - _footer(body)]
    if body.empty:
        raise ValueError("the file has no rows of numbers or dates; --header ROW tells where the names are")
    length, widths = max(attrs.get("lengths", {}).get(found, grid.shape[1]), _width(names)), widths[: len(body)]
    if len(body) > 1 and widths.max() == length + 1 and body.iloc[:, 0].is_unique and (widths > length).mean() > 0.5:
        raise ValueError(
            f"the header in row {found} has one cell fewer than the rows; if they begin with row names, as R writes "
            "them, put a separator before the header; else put quotation marks around cells that hold the separator"
        )
    if (long := widths > length).any():
        raise ValueError(
            f"row {body.index[long.argmax()]} has {widths[long.argmax()]} cells, but the header in row {found} has "
            f"{length}; put quotation marks around cells that hold the separator, or name the header with --header ROW"
        )
    check_size(len(body), width := int(widths.max()))
    frame = body.iloc[:, :width].set_axis((names + [""] * width)[:width], axis=1)
    frame.attrs = {"separator": attrs.get("separator")}
    return frame


def _rows(grid: pd.DataFrame) -> Rows:
    return {number: row[: _width(row)] for number, row in zip(grid.index, grid.to_numpy().tolist(), strict=True)}


def _find_periods(rows: Rows) -> tuple[int, int] | None:
    """As `_find_header`, for names that are periods, and so look like data. The row below them must not."""
    numbers, widest = list(rows)[:50], max(map(len, list(rows.values())[-5:]))
    for number, below in pairwise(numbers):
        here, there = ([str(cell) for cell in rows[n]] for n in (number, below))
        if periods.months(there) or (_parts(there) >= 4 and _parts(here) < 4):  # perhaps under their years
            continue
        start = below + 1 if all(is_missing(cell) or _UNIT.fullmatch(cell) for cell in there) else below
        if found := periods.whole_periods(here):
            dates = any(isinstance(period, str) for period in found.values())
            alike = [i for i in found if i < len(there) and periods.whole_periods([there[i]], 1)]
            steady = periods.whole_periods(there) if not dates else len(alike) > len(found) / 2
            return None if steady or len(found) < len(here) / 4 else (number, start)
        if _parts(here) >= 4:
            return number, start
        if len(here) >= widest > 3 and all(here[1:]):  # a header of another kind
            break
    return None


def _parts(row: list[str]) -> int:
    """How many cells name a month or a quarter."""
    return sum(bool(month_of(cell) or re.fullmatch("Q[1-4]", cell)) for cell in row)


def _stacked(above: Rows, header: int, first: list[object]) -> list[str]:
    """The names in row `header`. Where those repeat or lack, the rows next to it help, with merged cells filled in.

    `first` is the first row of data.
    """

    def level(number: int, merged: bool) -> list[str]:
        cells = [str(cell) for cell in above[number]] + [""] * (width - len(above[number]))
        for i in range(2, width) if merged else ():
            cells[i] = cells[i] or cells[i - 1]
        return cells

    def distinct(numbers: list[int]) -> int:
        return len({tuple(levels[number][i] for number in numbers) for i in range(width) if i != key})

    if not header:
        return []
    width = max(len(first), len(above[header]))
    key = next((i for i, cell in enumerate(first[:50]) if _kind(cell) == "date"), 0)
    near = [n for n in sorted(above, key=lambda n: abs(n - header)) if abs(n - header) <= 3 and len(above[n]) <= width]
    levels, chosen = {number: level(number, number < header) for number in near}, [header]
    for number in near:
        if distinct([*chosen, number]) > distinct(chosen) and not any(map(_UNIT.fullmatch, levels[number])):
            chosen.append(number)
    if len(chosen) > 1:
        levels[min(chosen)] = level(min(chosen), True)
        chosen = sorted(number for number in chosen if distinct([number]) > 1)
    elif header - 1 in near and _parts(levels[header]) >= 4 and periods.whole_periods(levels[header - 1][-1:], 1):
        chosen.insert(0, header - 1)  # the months of a single year
    names = ["/".join(filter(None, cells)) for cells in zip(*(levels[number] for number in chosen), strict=True)]
    # In the time's column, pandas writes the names of the levels, and then that of the index on a row of its own.
    alone = [levels[n][key] for n in near if n > header and sum(map(bool, levels[n])) == 1]
    names[key] = next(filter(None, alone), levels[header][key])
    return names


def _width(row: Sequence[object]) -> int:
    return next((i for i in range(len(row), 0, -1) if row[i - 1] != ""), 0)


def _kind(cell: object) -> str:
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

    def merit(number: int) -> tuple[int, bool, bool, bool, int]:
        row = rows[number]
        filled = sum(cell != "" for cell in row[1 : later.shape[1]])  # an index has no name
        plain = not any(_UNIT.fullmatch(str(cell)) for cell in row)
        return filled, not holds(number, "number", valued), plain, row[0] != "" or len(row) < 3, number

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
    return header, max([header, *units]) + 1


def _footer(body: pd.DataFrame) -> int:
    """How many of the last rows are notes or totals."""
    first = next(iter(_rows(body[:1]).values()), [])
    last = list(_rows(body[1:][-HEAD // 3 :]).items())[::-1]
    for count, (number, row) in enumerate(last):
        words = {i: str(cell) for i, cell in enumerate(row[:50]) if _kind(cell) == "text"}
        note = len(words) == 1 == len(row) and len(first) > 1
        # In a long table, "Total" can name a series.
        total = any(_TOTAL.fullmatch(word) and (body.iloc[:, i] == word).sum() == 1 for i, word in words.items())
        if not (note or total) or any(_kind(cell) == "date" for cell in row):
            return count
        _log.warning(f"row {number}, {quote(words[min(words)])}, is skipped as a {'note' if note else 'total'}")
    return len(last)
