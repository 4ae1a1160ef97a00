"""Turn a table whose periods run across the columns into one whose periods run down the rows."""

import logging
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from kla.forecast.table.dates import looks_like_date, month_of
from kla.forecast.table.numbers import read_both_ways
from kla.forecast.table.options import quote

TIME = "period"  # the name of the new column
_MAX_LABELS = 40
_YEAR = re.compile(r"(\D*?)((?:1[7-9]|2[01])\d\d)(?:\.0)?(?:[-/–](\d\d|\d{4}))?( ?\[.*\]| ?\(.*\)| ?[^\W\d]|\*+|_\D+)?")
_COUNTED = re.compile(r"(?:d|day|w|wk|week|kw|t|period|m|month|q|quarter|y|year)[ _.]?(\d+)", re.IGNORECASE)
_DIGITS = re.compile(r"(19|20)\d\d([0-5]\d|[01]\d[0-3]\d)")  # a month, a week or a day, after its year
_QUARTER = re.compile(r"(?:q|qtr|quarter|t(?=r)\w*)[ .]?([1-4])|([1-4])\.? ?q\w*", re.IGNORECASE)
_HOUR = re.compile(r"(\d\d?):(\d\d)(?::00)?(?: ?- ?\d\d?:\d\d)?|(?:h|he|hr|hour)[ _]?(\d\d?)", re.IGNORECASE)
_SUMMARY = re.compile(r"tot|sum|gesamt|annual|year|jahr|mean|av(g|er)|change|%|^\d{4}$|^column \d", re.IGNORECASE)
_log = logging.getLogger(__name__)


def whole_periods(labels: Sequence[str], least: int = 3) -> dict[int, str | int]:
    """By position, the labels that name a date or a year, if there are at `least` so many."""
    plain = [
        re.sub(r"^(?:X|[^\W\d]+_)(?=\d)|(?<=^\d{4})/(?=\D)|(?<=\D)/(?=\d{4}$)", " ", text).strip() for text in labels
    ]
    years = {i: match for i, text in enumerate(labels) if (match := _YEAR.fullmatch(text)) and not month_of(match[1])}
    years = {i: m for i, m in years.items() if not m[3] or int(m[3]) % 100 == (int(m[2]) + 1) % 100}  # as in 2019/20
    dates = {i: text for i, text in enumerate(plain) if looks_like_date(text) or _DIGITS.fullmatch(text)}
    if len(dates) >= least and dates.keys() - years.keys() and len(dates) >= len(years):
        return {**dates}
    gaps = np.diff([int(match[2]) for match in years.values()])
    steady = ((gaps > 0).all() or (gaps < 0).all()) and (np.isin(np.abs(gaps), (1, 2, 5, 10)).sum() >= 0.7 * len(gaps))
    return {i: int(match[2]) for i, match in years.items()} if len(years) >= least and steady else {}


def months(labels: Sequence[str]) -> dict[int, int]:
    """By position, the month with which each label's month or quarter begins, if they make up most of a year."""
    quarters = map(_QUARTER.fullmatch, labels)
    found = {i: 3 * int(match[1] or match[2]) - 2 for i, match in enumerate(quarters) if match}
    found = found or {i: month for i, text in enumerate(labels) if (month := month_of(text))}
    numbered = {i: int(m[1]) for i, text in enumerate(labels) if (m := re.fullmatch(r"[Mm]?(\d\d?)月?", text))}
    found = numbered if list(numbered.values()) == list(range(1, 13)) else found
    return found if len(set(found.values())) == len(found) >= 4 else {}


def transposed(
    frame: pd.DataFrame, ids: list[str] | None, dated: bool, least: int
) -> tuple[pd.DataFrame, list[str]] | None:
    """A column for each row, if the names are periods; and the columns that named the rows, `ids` unless None.

    If another column is `dated`, names such as 2001 and 2002 are those of series.
    """
    names = list(frame.columns)
    periods = whole_periods(names, least)
    if dated and not any(isinstance(period, str) for period in periods.values()):
        return None
    if not periods and not read_both_ways(frame.iloc[:, 0]).numeric and _years(frame) is None:
        counted = {i: int(match[1]) for i, name in enumerate(names) if (match := _COUNTED.fullmatch(name))}
        counted = counted or {i: order + 1 for order, i in enumerate(months(names))}
        if len(counted) >= max(4, len(names) / 2) and (np.diff(list(counted.values())) == 1).all():
            periods = {**counted}
    if not periods or len(names) - len(periods) > _MAX_LABELS:  # as among series that are numbered into the thousands
        return None
    others = [name for i, name in enumerate(names) if i not in periods]
    ids = _naming(frame, others, names[: min(periods)]) if ids is None else ids
    _check_unused(frame, [name for name in others if name not in ids], periods)
    cells = frame[ids].astype(object).replace("", np.nan).ffill().fillna("").map(str)  # merged cells leave blanks
    unnamed = ["value"] if len(frame) == 1 else [f"row {row}" for row in frame.index]
    labels = ["/".join(row) for row in cells.to_numpy()] if ids else unnamed
    values = frame.iloc[:, list(periods)]
    filled = np.array([not read_both_ways(column).missing.all() for _, column in values.items()])
    result = pd.DataFrame(values.to_numpy().T, values.columns, labels).infer_objects()
    result.insert(0, TIME, list(periods.values()), allow_duplicates=True)
    result.attrs = frame.attrs | {"rows": dict(zip(labels, frame.index, strict=True))}
    return result[filled], ids


def folded(frame: pd.DataFrame, time: list[str]) -> pd.DataFrame | None:
    """One column of values, if each row is a year of months or quarters, or a day of hours. `time` is as found."""
    names = list(frame.columns)
    if (parts := months(names)) and (year := _years(frame)) is not None:
        gaps = np.diff(list(parts.values()))
        wraps = np.r_[0, (gaps < 0).cumsum() * (np.ptp(gaps % 12) == 0 and gaps[0] % 12 <= 3)]  # in a fiscal year
        if wraps[-1] and not frame[year].map(str).str.contains("[-/–]").all():
            raise ValueError(
                f"each row runs from {quote(names[min(parts)])} into another year, so {quote(frame[year].iloc[0])} "
                "could be its first or its last; write both, like 2020-21"
            )
        first = read_both_ways(frame[year].map(str).str[:4]).point
        starts = [
            f"{y + wrap:.0f}-{month:02}" for y in first for wrap, month in zip(wraps, parts.values(), strict=True)
        ]
        key = year
    else:
        hours = {i: match for i, name in enumerate(names) if (match := _HOUR.fullmatch(name))}
        if len(hours) < (4 if all(match[1] for match in hours.values()) else 23) or len(time) != 1:
            return None
        parts, key = {i: 60 * int(m[1] or m[3]) + int(m[2] or 0) for i, m in hours.items()}, time[0]
        minutes = np.array(list(parts.values()))
        minutes -= minutes[0] * (minutes[-1] == 24 * 60)  # named by their ends
        days = frame[key].map(str).str.removesuffix(" 00:00:00")
        starts = [f"{day} {minute // 60:02}:{minute % 60:02}" for day in days for minute in minutes]
    others = [name for i, name in enumerate(names) if i not in parts and name != key]
    labels = [name for name in others if names.index(name) < min(parts) and frame[key].duplicated().any()]
    _check_unused(frame, [name for name in others if name not in labels], parts)
    result = frame[labels].iloc[np.arange(len(frame)).repeat(len(parts))]
    result.insert(0, TIME, starts, allow_duplicates=True)
    result.insert(1, "value", frame.iloc[:, list(parts)].to_numpy().ravel(), allow_duplicates=True)
    result.attrs = {"separator": frame.attrs.get("separator")}
    return result[~read_both_ways(result.iloc[:, 1]).missing]  # the rest of this year is still to come


def _years(frame: pd.DataFrame) -> str | None:
    years = r"(1[7-9]|2[01])\d\d(\.0|[-/–]\d\d)?\*?"
    names = [
        name for name in frame.columns[:20] if not month_of(name) and re.fullmatch(years, str(frame[name].iloc[0]))
    ]
    return next((name for name in names if frame[name].map(str).str.fullmatch(years).all()), None)


def _naming(frame: pd.DataFrame, others: list[str], before: list[str]) -> list[str]:
    """As few columns as tell the rows apart. Text is preferred to numbers."""
    readings = {name: read_both_ways(frame[name]) for name in others}
    texts = [name for name in others if not readings[name].numeric and not readings[name].missing.all()]
    for candidates in texts, [name for name in others if name in texts or name in before]:
        cells = frame[candidates].astype(object).replace("", np.nan).ffill()
        if alone := [name for name in candidates if cells[name].is_unique]:
            return alone[:1]
        chosen: list[str] = []
        for name in candidates:
            if cells.duplicated([*chosen, name]).sum() < (cells.duplicated(chosen).sum() if chosen else len(cells) - 1):
                chosen.append(name)
        if chosen and not cells.duplicated(chosen).any():
            break
    return chosen


def _check_unused(frame: pd.DataFrame, names: list[str], periods: Collection[int]) -> None:
    """Totals and other numbers are left out. A column among the periods, or named with a digit, may be one misspelt."""
    numeric = [name for name in names if name not in ("index", "(index)") and read_both_ways(frame[name]).numeric]
    for name in numeric:
        i = frame.columns.get_loc(name)
        if i > min(periods) and (i < max(periods) or re.search(r"\d", name)) and not _SUMMARY.search(name):
            raise ValueError(f"the column {quote(name)} is no period like the others; name it like them, or remove it")
    if numeric:
        _log.warning(f"left out, as they name no period: {', '.join(map(quote, numeric[:10]))}")
