"""Read numbers as people write them: 1,234.5 and 1.234,5 and 1 234,5, with currencies, and (5) or 5- for −5."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kla.forecast.table.options import TableOptions, check_stray, quote

_MISSING = {"", "-", "--", "–", "—", ".", "..", "...", "?", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "<na>"}
_MISSING |= {"null", "none", ":"}
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in ".,"}
_GROUPED = {  # groups of three, or of two as in India
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:([{other} '’])(?:\d{{2,3}}\1)*\d{{3}})([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


class Readings(NamedTuple):
    """A column under either decimal mark, with NaN where it is no number."""

    point: np.ndarray
    comma: np.ndarray
    missing: np.ndarray

    @property
    def numeric(self) -> bool:
        return bool(2 * (np.isfinite(self.point) | np.isfinite(self.comma)).sum() >= max((~self.missing).sum(), 1))

    @property
    def votes(self) -> int:
        """Positive if more cells need a decimal point than a decimal comma."""
        return int(np.isfinite(self.point).sum() - np.isfinite(self.comma).sum())


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def looks_like_number(text: str) -> bool:
    return not np.isnan(_read(text)[:2]).all()


def read_both_ways(column: pd.Series) -> Readings:
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
        return Readings(values, values, np.isnan(values))
    point, comma = np.full((2, len(column)), np.nan)
    if isinstance(column.dtype, pd.StringDtype):  # Arrow reads the plain numbers, which are nearly all
        cells = pa.array(column, pa.large_string())
        for mark, values in (".", point), (",", comma):
            plain = pc.match_substring_regex(cells, rf"^-?[0-9]+([{mark}][0-9]+)?([eE][-+]?[0-9]+)?$")
            rows = np.array(plain.fill_null(False))  # pyarrow 22's `if_else` garbles a slice of strings
            values[rows] = pc.cast(pc.replace_substring(cells.filter(rows), ",", "."), pa.float64())
        grouped = np.array(pc.match_substring_regex(cells, r"^-?[1-9][0-9]{0,2}[.,][0-9]{3}$").fill_null(False))
        for values, other in (point, comma), (comma, point):
            rows = grouped & np.isnan(values)
            values[rows] = (1000 * other[rows]).round()
    rest, missing = np.isnan(point) & np.isnan(comma), np.zeros(len(column), bool)
    if rest.any():
        codes, distinct = pd.factorize(column[rest], use_na_sentinel=False)
        read = np.array([_read_cell(cell) for cell in distinct.tolist()], float)
        point[rest], comma[rest], missing[rest] = read[codes].T
    return Readings(point, comma, missing)


def to_numbers(frame: pd.DataFrame, readings: dict[str, Readings], options: TableOptions) -> dict[str, np.ndarray]:
    """Choose each column's decimal mark, from its own cells or else the table's, and refuse what is left unread."""
    table_votes, result = sum(reading.votes for reading in readings.values()), {}
    for name, reading in readings.items():
        values = with_mark(frame, name, reading, reading.votes or table_votes, options.decimal)
        stray = ~np.isfinite(values) & ~reading.missing
        if stray.any():
            losses = int(frame[name][stray].map(str).str.contains(r"\d").sum())
            fault, total = f"{place(frame, name, int(stray.argmax()))} is not a number", int((~reading.missing).sum())
            check_stray(fault, "correct such cells", int(stray.sum()), losses, total, options.stray)
        result[name] = np.where(stray, np.nan, values)
    return result


def with_mark(frame: pd.DataFrame, name: str, reading: Readings, votes: int, mark: str | None) -> np.ndarray:
    """A column under the decimal `mark`, or else under the one that has the `votes`."""
    votes, separator = {".": 1, ",": -1, None: votes}[mark], frame.attrs.get("separator")
    doubtful = np.flatnonzero(np.abs(reading.point - reading.comma) > 0)
    if not votes and len(doubtful) and separator != ",":
        i = doubtful[0]
        if separator == ";" or "," in str(frame[name].iloc[i]):
            raise ValueError(
                f"{place(frame, name, i)} could be {reading.point[i]:g} or {reading.comma[i]:g}; "
                "name the decimal mark with --decimal . or --decimal ,"
            )
    return reading.comma if votes < 0 else reading.point


def place(frame: pd.DataFrame, name: str, i: int) -> str:
    rows = frame.attrs.get("rows", {})  # of a table that was transposed
    row, column = (rows[name], frame.index[i]) if name in rows else (frame.index[i], name)
    return f"row {row}, column {quote(column)}: {quote(frame[name].iloc[i])}"


def _read_cell(cell: object) -> tuple[float, float, bool]:
    if isinstance(cell, str):
        return _read(cell)
    try:
        number = float(cell)  # type: ignore[arg-type]
        return number, number, number != number
    except (TypeError, ValueError, OverflowError):
        return np.nan, np.nan, is_missing(str(cell))


@lru_cache(4096)
def _read(text: str) -> tuple[float, float, bool]:
    text = unicodedata.normalize("NFKC", text).strip()
    if is_missing(text):
        return np.nan, np.nan, True
    unit = 0.01 if text.endswith("%") else 1
    text = re.sub(r"\s*[$€£¥₹]\s*|\s*%$", "", text).replace("−", "-").replace("–", "-")
    if negative := re.fullmatch(r"\((.*)\)|(.*)-", text):
        text = "-" + (negative[1] or negative[2] or "")
    return unit * _parse(text, "."), unit * _parse(text, ","), False


def _parse(text: str, mark: str) -> float:
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", ".")) if _PLAIN[mark].fullmatch(text) else np.nan
