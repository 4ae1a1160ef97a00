"""Tell which columns hold the time, and which name the series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kla.forecast.table import years
from kla.forecast.table.dates import dates_from_numbers, looks_like_date, read_dates
from kla.forecast.table.numbers import Readings, is_missing, read_both_ways, with_mark
from kla.forecast.table.options import TableOptions, quote

_TIME = re.compile(
    r"(.*[ _])?(date|datetime|timestamp|datum)|(time|zeit|fecha|ds|t|step|year|jahr|month|week|day|hour|index"
    r"|(time[ _]?|ref[ _]?)?p[eé]riod[eo]?|epoch|unnamed: 0)([ _]?[(\[].*|_m?s)?",
    re.IGNORECASE,
)
_STAMP = re.compile(  # when a row was written or fetched
    r"update|modif|edited|export|import|extract|load|refresh|ingest|insert|sync|fetch|scrape|retriev"
    r"|^stand$|^as[ _]?of",
    re.IGNORECASE,
)
_DATE, _END = re.compile("date|datum|fecha|ds", re.IGNORECASE), re.compile(r"End|(?i:(\b|_)(end|bis|until|to\b))")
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


def candidates(frame: pd.DataFrame) -> list[list[str]]:
    """What could be the time: each column of dates, and a year with its parts or numbers named like a time."""

    def is_dated(cells: list[str]) -> bool:  # years may be listed among their quarters
        dates = [looks_like_date(cell) for cell in cells if not re.fullmatch(r"\d{4}", cell)]
        return _mostly(dates) and len(dates) > len(cells) / 5

    dated = [name for name in frame if is_dated(_sample(frame[name])) or isinstance(frame[name].dtype, pd.PeriodDtype)]
    counted = _counted(frame)
    return [[name] for name in dated if name not in counted] + [counted] * bool(counted)


def find_time(frame: pd.DataFrame, options: TableOptions) -> list[str]:
    """The only candidate, or the only one that is plainly named or that the others agree with; with its clock time."""
    found = candidates(frame)
    clocks = [name for name in frame if _mostly([re.match(r"\d\d?:\d\d", cell) for cell in _sample(frame[name])])]
    clocks += [name for name in frame if name.lower() in ("hour", "hr")]
    varied = [names for names in found if len(frame) <= 3 or frame[[*names, *clocks]].nunique().max() > 1]
    if found and not varied:
        raise ValueError(f"{quote(found[0][0])} is the same in every row; name the time with --time COLUMN, or none")
    varied = [names for names in varied if not only_counts(frame, names)] or varied
    real = [names for names in varied if not _STAMP.search(names[0])]
    plain = [names for names in real if _DATE.fullmatch(names[0])]
    whole = (one for one in plain + real if all(_covers(frame, one, other, options) for other in real))
    time = next(whole, plain[0] if len(plain) == 1 else [])
    if varied and not time:
        flags = " or ".join("--time " + " ".join(map(quote, names)) for names in (real or varied)[:5])
        doubt = "several columns could be the time" if real else "the only dates seem to say when the rows were saved"
        raise ValueError(f"{doubt}; pass {flags}, or count the rows in their order with --time none")
    cells = _sample(frame[time[0]]) if len(time) == 1 else []
    days = _mostly([looks_like_date(cell) and not re.search(r"[1-9]\d?:|:\d?[1-9]", cell) for cell in cells])
    return [*time, *clocks[:1]] if days and frame[time[0]].duplicated().any() else time


def _covers(frame: pd.DataFrame, time: list[str], other: list[str], options: TableOptions) -> bool:
    """Whether `other` adds nothing to `time`, as do the end of each period, or the year and the month of a date."""
    if time == other:
        return True
    try:
        ours, theirs = (read_time(frame, names, options)[0] for names in (time, other))
    except ValueError:  # as for fiscal years beside dates
        return frame[time[0]].nunique() > len(frame[other].drop_duplicates())
    if ours.dtype.kind != "M":
        return False
    if theirs.dtype.kind != "M":  # years, or a count such as the hour
        return not years.holds_years(theirs) or (ours.dt.year - theirs).abs().max() <= 1
    ours, theirs = ours.dt.tz_localize(None), theirs.dt.tz_localize(None)
    lag, step = ours - theirs, theirs.drop_duplicates().sort_values().diff().median()
    ends = len(other) == 1 and _END.search(time[0]) and ours.nunique() == theirs.nunique()
    return not ends and ours.nunique() >= theirs.nunique() and (lag.abs() <= 1.1 * step).mean() > 0.9


def _counted(frame: pd.DataFrame) -> list[str]:
    if len(calendar := years.find_columns(frame)) > 1:
        return calendar
    for i, name in enumerate(frame.columns if frame.shape[1] > 1 else ()):
        if name in calendar or (i < 5 and frame[name].dtype.kind != "M" and years.is_coded(frame[name])):
            return [name]
        if (_TIME.fullmatch(name) or years.unit_of(name)) and (reading := read_both_ways(frame[name])).numeric:
            values = pd.Series(np.fmax(reading.point, reading.comma)).dropna()
            # A "time" can also be what was measured, and a "month" can run from 1 to 12 again and again.
            rising = (values.diff().dropna() >= 0).mean()
            counts = (values % 1 == 0).all() and name.lower() != "time" and _TIME.fullmatch(name)
            if not 0.2 < rising < 0.8 or counts:
                return [name]
    return []


def check_unordered(frame: pd.DataFrame, readings: dict[str, Readings], ids: list[str]) -> None:
    """Counting rows would hide their order, gaps and totals, so no column may be left that could tell of them."""
    for i, (name, reading) in enumerate(readings.items()):
        if reading.numeric:  # as years, newest first
            timely = i == 0 and len(readings) > 1 and len(frame) > 3 and (np.diff(reading.point) == -1).all()
            timely |= i < 3 and len(readings) > 2 and years.repeats_years(frame[name])
        else:
            timely = name not in ids and reading.missing.mean() < 0.5 and frame[name].nunique() > 1
        if timely:
            raise ValueError(
                f"{quote(name)}, which holds {quote(frame[name][~reading.missing].iloc[0])}, may tell the time or the "
                "series; name the time's columns with --time, written like 2024-01-31, 2024-Q1 or 2024-W05, or count "
                "the rows in their order with --time none; and name what tells series apart with --id"
            )


def check_span(frame: pd.DataFrame, time: list[str], times: pd.Series) -> None:
    """Stamps of a single load are no time, where a column names more months or days than they have."""
    for name in frame.columns[:30] if times.dtype.kind == "M" else ():
        named = name not in time and years.unit_of(name) not in (None, "hour", "minute") and _sample(frame[name])
        if named and frame[name].nunique() > max(times.dt.normalize().nunique(), 3):
            raise ValueError(
                f"{quote(name)} and {quote(time[0])} tell of different times; name the right one with --time"
            )


def read_time(frame: pd.DataFrame, names: list[str], options: TableOptions) -> tuple[pd.Series, str | None, str | None]:
    """Timestamps or numbers, missing where unreadable; the order of day and month; and a `TableSchema`'s period."""
    first = frame[names[0]]
    if len(names) == 1 and first.dtype.kind == "m":
        return first.dt.total_seconds(), None, None
    if first.dtype.kind != "M" and not isinstance(first.dtype, pd.PeriodDtype):
        if read := years.read_columns(frame, names, options) if names[1:] else years.read_codes(first, options):
            return read[0], None, read[1]
        if len(names) == 1 and (reading := read_both_ways(first)).numeric:
            values = pd.Series(with_mark(frame, names[0], reading, reading.votes, options.decimal), frame.index)
            return dates_from_numbers(values.where(np.isfinite(values)), names[0]), None, None
    if len(names) == 1:
        return *read_dates(first, options), None
    parts = [frame[name].map(str).str.strip().str.removesuffix(".0") for name in names]
    if len(parts) == 2 and (hours := pd.to_numeric(parts[1], errors="coerce")).between(0, 24).all():
        days, order = read_dates(first, options)
        hours -= hours.max() == 24  # which ends a day
        return days + pd.to_timedelta(hours, unit="h").dt.as_unit("us"), order, None
    return *read_dates(parts[0].str.removesuffix(" 00:00:00").str.cat(parts[1:], sep=" "), options), None


def find_id(frame: pd.DataFrame, times: pd.Series | None, readings: dict[str, Readings]) -> list[str]:
    """Columns of labels that are named like an id, or that tell apart the rows which share a time."""
    numeric = [name for name, reading in readings.items() if reading.numeric]
    labels = [
        name
        for name, reading in readings.items()
        if (not reading.numeric or (len(numeric) > 1 and (is_id(name) or _GROUP.fullmatch(name))))
        and years.unit_of(name) not in ("half", "quarter", "month", "week")  # in a spelling that is not known
        and reading.missing.mean() < 0.5
        and frame[name].nunique() <= len(frame) / 2
    ]
    chosen = [name for name in labels if is_id(name)][:1]
    if times is None:
        return chosen or [name for name in labels if _GROUP.fullmatch(name) and name not in numeric][:1]

    def repeats(names: list[str]) -> int:
        keys = pd.MultiIndex.from_arrays([times, *(pd.factorize(frame[name])[0] for name in names)])
        return int(keys.duplicated().sum())

    dated = [name for name in labels if looks_like_date(str(frame[name].iloc[0]))]  # as of each series' last update
    while labels and (before := repeats(chosen)) > 0.1 * len(frame):
        best = min(labels, key=lambda name: (repeats([*chosen, name]), name in dated, frame[name].nunique()))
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
        dense = len(set(reading.point)) == len(reading.point) > np.ptp(reading.point) / 2
        return bool(dense or (np.abs(gaps) == 1).mean() > 0.7)
    return leads and bool((gaps == 1).all() or (gaps == -1).all())


def only_counts(frame: pd.DataFrame, time: list[str]) -> bool:
    """Whether there is no time, or only a row number such as pandas saves."""
    return all(
        _COUNTER.fullmatch(name.strip("()")) and read_both_ways(frame[name].iloc[:1]).point[0] < 1e7 for name in time
    )


def is_id(name: str) -> bool:
    return _ID.fullmatch(name) is not None


def _sample(column: pd.Series) -> list[str]:
    if column.dtype.kind in "biuf":
        return []
    cells = (str(cell).strip() for cell in column.iloc[:: len(column) // 30 + 1].tolist())
    return [cell for cell in cells if not is_missing(cell)]


def _mostly(flags: Sequence[object]) -> bool:
    return sum(map(bool, flags)) > len(flags) / 2
