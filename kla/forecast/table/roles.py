"""Tell which columns hold the time, and which name the series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kla.forecast.table.dates import dates_from_numbers, looks_like_date, read_dates
from kla.forecast.table.numbers import Readings, is_missing, read_both_ways, settle
from kla.forecast.table.options import Options, quote

_PARTS = ("year", "month", "day", "hour", "minute")
_TIME = re.compile(
    r"(.*[ _])?(date|datetime|timestamp|datum)|(time|zeit|fecha|ds|t|step|year|jahr|month|week|day|hour|period|index"
    r"|epoch|unnamed: 0)([ _]?[(\[].*|_m?s)?",
    re.IGNORECASE,
)
_ID = re.compile(r"(.*[ _])?id|series|variable", re.IGNORECASE)
_COUNTER = re.compile(
    r"(s\.? ?|sr\.? ?|sl\.? ?|lfd\.? ?|row[ _]?|line[ _]?)?(no|nr|num|number|n°|nº|№|#)\.?|row|rownames|line|index|idx"
    r"|obs|seq|serial|record|unnamed: \d+",
    re.IGNORECASE,
)
_GROUP = re.compile(r"store|shop|item|sku|product|sensor|station|site|region|group|dept|key|code", re.IGNORECASE)


def named(frame: pd.DataFrame, option: str, names: str | Sequence[str]) -> list[str]:
    """The columns that an option names, in any letter case."""
    if names == "none" or list(np.atleast_1d(names)) == ["none"]:
        return []
    known = {name.lower(): name for name in frame.columns} | {name: name for name in frame.columns}
    wanted = [str(name).strip() for name in np.atleast_1d(names)]
    for name in wanted:
        if name not in known and name.lower() not in known:
            there = ", ".join(map(quote, frame.columns[:20]))
            raise ValueError(f"--{option}: there is no column {quote(name)}; the table has {there}")
    return list(dict.fromkeys(known.get(name) or known[name.lower()] for name in wanted))


def find_time(frame: pd.DataFrame) -> list[str]:
    """A column of dates, perhaps with one of clock times; or year, month and so on; or numbers named like a time."""
    samples = {name: _sample(frame[name]) for name in frame}
    dated = [name for name in frame if _mostly([looks_like_date(cell) for cell in samples[name]])]
    dated += [name for name in frame if isinstance(frame[name].dtype, pd.PeriodDtype) and name not in dated]
    if dated:
        day = max(dated, key=lambda name: frame[name].nunique())
        clocks = [name for name in frame if _mostly([re.match(r"\d\d?:\d\d", cell) for cell in samples[name]])]
        midnight = not any(re.search(r"[1-9]\d?:|:\d?[1-9]", cell) for cell in samples[day])
        clocks += [name for name in frame if name.lower() in ("hour", "hr")]
        return [day, *clocks[:1]] if midnight and frame[day].duplicated().any() else [day]
    lower = {name.lower(): name for name in frame}
    parts = next((_PARTS[:n] for n in range(len(_PARTS), 1, -1) if set(_PARTS[:n]) <= set(lower)), ())
    if parts or {"year", "quarter"} <= set(lower):
        return [lower[part] for part in parts or ("year", "quarter")]
    for name in frame.columns if frame.shape[1] > 1 else ():
        if _TIME.fullmatch(name) and (reading := read_both_ways(frame[name])).numeric:
            values = pd.Series(np.fmax(reading.point, reading.comma)).dropna()
            # A "time" can also be what was measured, and a "month" can run from 1 to 12 again and again.
            rising = (values.diff().dropna() >= 0).mean()
            if not 0.2 < rising < 0.8 or ((values % 1 == 0).all() and name.lower() != "time"):
                return [name]
    return []


def read_time(frame: pd.DataFrame, names: list[str], options: Options) -> tuple[pd.Series, str | None]:
    """Timestamps or numbers, missing where unreadable, and the order of day and month."""
    first = frame[names[0]]
    if len(names) == 1:
        if first.dtype.kind == "m":
            return first.dt.total_seconds(), None
        if first.dtype.kind != "M" and (reading := read_both_ways(first)).numeric:
            lenient = Options(decimal=options.decimal, stray="missing")
            values = pd.Series(settle(frame, {names[0]: reading}, lenient)[names[0]], frame.index)
            return dates_from_numbers(values, names[0]), None
        return read_dates(first, options)
    parts = [frame[name].map(str).str.strip().str.removesuffix(".0") for name in names]
    if names[0].lower() != "year":
        if len(parts) == 2 and (hours := pd.to_numeric(parts[1], errors="coerce")).between(0, 24).all():
            days, order = read_dates(first, options)
            return days + pd.to_timedelta(hours - (hours.max() == 24), unit="h").dt.as_unit(
                "us"
            ), order  # 24 ends a day
        text = parts[0].str.removesuffix(" 00:00:00").str.cat(parts[1:], sep=" ")
    elif names[1].lower() == "quarter":
        text = parts[0] + "Q" + parts[1].str.lstrip("Qq")
    else:
        text = parts[0].str.cat([part.str.zfill(2) for part in parts[1:3]], sep="-")
        if len(parts) > 3:
            text += " " + parts[3].str.zfill(2) + ":" + (parts[4].str.zfill(2) if len(parts) > 4 else "00")
    return read_dates(text, options)


def find_id(frame: pd.DataFrame, times: pd.Series | None, readings: dict[str, Readings]) -> list[str]:
    """Columns of labels that are named like an id, or that tell apart the rows which share a time."""
    numeric = [name for name, reading in readings.items() if reading.numeric]
    labels = [
        name
        for name, reading in readings.items()
        if (not reading.numeric or (len(numeric) > 1 and (is_id(name) or _GROUP.fullmatch(name))))
        and reading.missing.mean() < 0.5
        and frame[name].nunique() <= len(frame) / 2
    ]
    chosen = [name for name in labels if is_id(name)][:1]
    if times is None:  # then a series' rows must lie together
        blocks = [n for n in labels if 1 < frame[n].nunique() == (frame[n] != frame[n].shift()).sum()]
        return chosen or [name for name in blocks if name not in numeric][:1]

    def repeats(names: list[str]) -> int:
        return int(pd.MultiIndex.from_arrays([times, *(frame[name].map(str) for name in names)]).duplicated().sum())

    while labels and (before := repeats(chosen)) > 0.1 * len(frame):
        best = min(labels, key=lambda name: (repeats([*chosen, name]), frame[name].nunique()))
        if repeats([*chosen, best]) == before:
            break
        chosen.append(best)
    return [name for name in frame if name in chosen]


def is_counter(name: str, reading: Readings, leads: bool) -> bool:
    """Whether a column numbers the rows. One that `leads`, before the time, need not be named like it."""
    gaps = np.diff(reading.point[~reading.missing])
    if not len(gaps) or (reading.point[~reading.missing] % 1 != 0).any():
        return False
    if _COUNTER.fullmatch(name):  # rows may have been removed or sorted, or each series may count anew
        return bool(
            len(set(reading.point)) == len(reading.point) > np.ptp(reading.point) / 2
            or (np.abs(gaps) == 1).mean() > 0.7
        )
    return leads and bool((gaps == 1).all() or (gaps == -1).all())


def is_id(name: str) -> bool:
    return _ID.fullmatch(name) is not None


def _sample(column: pd.Series) -> list[str]:
    if column.dtype.kind in "biuf":
        return []
    cells = (str(cell).strip() for cell in column.iloc[:: len(column) // 30 + 1].tolist())
    return [cell for cell in cells if not is_missing(cell)]


def _mostly(flags: Sequence[object]) -> bool:
    return sum(map(bool, flags)) > len(flags) / 2
