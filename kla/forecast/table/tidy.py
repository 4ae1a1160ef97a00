"""Turn a wide or long table into rows of (series, time, value)."""

import logging
import os
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kla.forecast.table import roles
from kla.forecast.table.dates import localise
from kla.forecast.table.files import read_table
from kla.forecast.table.numbers import is_missing, read_both_ways, settle
from kla.forecast.table.options import MAX_SERIES, Options, check_size, quote

_INDEX = "(index)"  # the name under which an unnamed index becomes a column
_log = logging.getLogger(__name__)


def tidy(data: Any, options: Options, partial: bool = False) -> tuple[dict[str, pd.DataFrame], Options]:
    """Read a file, a DataFrame or a Series. If `partial`, some of the options' `columns` may be absent.

    Returns:
        For each series its `time` and `value`, oldest first, indexed by the source's rows. With no time column, time
        counts from 0. Then the options with what was found filled in, to read later rows in the same way.
    """
    from_file = isinstance(data, str | os.PathLike)
    frame = _as_frame(read_table(data, options) if from_file else data)
    if not from_file:
        _copy_index(frame, options)
    layout = options
    if partial and options.columns:
        options = _narrowed(frame, options, isinstance(data, pd.Series))
    time = roles.find_time(frame) if options.time is None else roles.named(frame, "time", options.time)
    if options.time is None and not time and _INDEX in frame and frame[_INDEX].is_monotonic_increasing:
        time = [_INDEX] if frame[_INDEX].dtype.kind in "iufm" else []
    times, order = None, None
    if time:
        times, order = roles.read_time(frame, time, options)
        frame, times = _with_time(frame, times, time, options)

    others = [name for name in frame if name not in (*time, _INDEX) and frame[name].dtype.kind not in "Mm"]
    wanted = None if options.columns is None else roles.named(frame, "columns", options.columns)
    _check_count(len(others if wanted is None else wanted) - 10)  # before the work; a few may be labels
    readings = {name: read_both_ways(frame[name]) for name in dict.fromkeys([*others, *(wanted or ())])}
    ids = roles.find_id(frame, times, readings) if options.id is None else roles.named(frame, "id", options.id)
    columns = wanted or _value_columns({name: readings[name] for name in others if name not in ids}, frame)
    values = settle(frame, {name: readings[name] for name in columns}, options)

    codes, labels = pd.factorize(_labels(frame, ids))
    _check_count(len(labels) * len(columns))
    if times is None:
        times = pd.Series(codes).groupby(codes).cumcount().set_axis(frame.index)
    elif options.timezone and times.dtype.kind == "M":
        times = localise(times, codes, options.timezone)
    result, single = {}, len(layout.columns or () if partial else columns) == 1
    for code, rows in sorted(pd.Series(codes).groupby(codes).indices.items(), key=lambda item: labels[item[0]]):
        for column in columns:
            name = column if not ids else labels[code] if single else f"{labels[code]}/{column}"
            part = times.iloc[rows].to_frame("time").assign(value=values[column][rows])
            result[name] = _without_repeats(part.sort_values("time", kind="stable"), name, options.duplicates)
    return result, replace(options, time=time, id=ids, columns=columns, date_order=order or options.date_order)


def _as_frame(data: Any) -> pd.DataFrame:
    """A copy, with distinct names as text."""
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas DataFrame or Series, or a file's path; got {type(data).__name__}")
    if data.empty:
        raise ValueError("the table has no rows, or no columns")
    check_size(*data.shape)
    frame, counts, names = data.copy(deep=False), Counter[str](), []
    for i, column in enumerate(data.columns):
        name = ("/".join(map(str, column)) if isinstance(column, tuple) else str(column)).strip()
        name = name or (
            "index" if i == 0 and data.shape[1] > 1 and _counts_rows(data.iloc[:, 0]) else f"column {i + 1}"
        )
        counts[name] += 1
        names.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    frame.columns = pd.Index(names, dtype=object)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        if not all(map(pd.api.types.is_hashable, frame[name].dropna().head(1))):  # lists and records, as Parquet allows
            frame[name] = frame[name].map(str)
    return frame


def _copy_index(frame: pd.DataFrame, options: Options) -> None:
    """An index that does more than count rows may hold the time or the id."""
    index = frame.index
    counts_rows = index.names == [None] and index.equals(pd.RangeIndex(len(index)))
    if not counts_rows or _INDEX in np.atleast_1d(options.time or []):
        for level, label in enumerate(index.names):
            name = str(label) if label is not None else _INDEX if index.nlevels == 1 else f"level {level}"
            if name not in frame:
                frame[name] = index.get_level_values(level)


def _narrowed(frame: pd.DataFrame, options: Options, is_series: bool) -> Options:
    """Later rows may bring only some series, or come with their times as the index, or as a Series with no name."""
    columns, time = list(options.columns or ()), list(options.time or ())
    if is_series and len(columns) == 1 and frame.columns[0] == "value":
        frame.columns = pd.Index([columns[0], *frame.columns[1:]], dtype=object)
    if len(time) == 1 and time[0] not in frame and roles.find_time(frame):
        time = roles.find_time(frame)
    return replace(options, time=time, columns=[name for name in columns if name in frame] or columns)


def _counts_rows(column: pd.Series) -> bool:
    return bool((np.diff(read_both_ways(column).point) == 1).all())


def _with_time(
    frame: pd.DataFrame, times: pd.Series, names: list[str], options: Options
) -> tuple[pd.DataFrame, pd.Series]:
    """Drop the rows that have no time, if they hold nothing or the user allows it."""
    lost = times.isna().to_numpy()
    for i in np.flatnonzero(lost) if options.stray is None or lost.all() else ():
        if lost.all() or not all(is_missing(str(cell)) for cell in frame.iloc[i].drop(_INDEX, errors="ignore")):
            cell = " ".join(map(str, frame[names].iloc[i]))
            raise ValueError(
                f"row {frame.index[i]}, column {quote(names[0])}: {quote(cell)} is not a time like the others; correct "
                "it, skip such rows with --stray missing, or check --time and --date-order"
            )
    return frame[~lost], times[~lost]


def _value_columns(readings: dict[str, Any], frame: pd.DataFrame) -> list[str]:
    numeric = [name for name, reading in readings.items() if reading.numeric]
    counters = [name for name in numeric if name.lower() in ("index", "unnamed: 0") and _counts_rows(frame[name])]
    columns = [name for name in numeric if not roles.is_id(name) and name not in counters] or numeric
    if not columns:
        name = next((name for name in reversed(readings) if not readings[name].missing.all()), None)
        i = 0 if name is None else int((np.isnan(readings[name].point) & ~readings[name].missing).argmax())
        sample = "" if name is None else f" (row {frame.index[i]} of {quote(name)} holds {quote(frame[name].iloc[i])})"
        raise ValueError(f"no column holds mostly numbers{sample}; name one with --columns, and add --stray missing")
    if unused := [name for name in readings if name not in columns and not name.startswith("column ")]:
        _log.warning(
            f"not forecast, as text, ids or empty: {', '.join(map(quote, unused[:10]))}; "
            "--columns names the values, and --id the series"
        )
    return columns


def _labels(frame: pd.DataFrame, ids: list[str]) -> pd.Series:
    if not ids:
        return pd.Series("", frame.index)
    parts = [frame[name].astype(object).where(frame[name].notna(), "").map(str).str.strip() for name in ids]
    for name, part in zip(ids, parts, strict=True):
        if (part == "").any():
            raise ValueError(f"row {part.index[(part == '').argmax()]} names no series in {quote(name)}; fill it in")
    return parts[0].str.cat([part.to_numpy() for part in parts[1:]], sep="/") if parts[1:] else parts[0]


def _check_count(series: int) -> None:
    if series > MAX_SERIES:
        raise ValueError(f"the table is past the limit of {MAX_SERIES:,} series; check --id, or pick some --columns")


def _without_repeats(part: pd.DataFrame, name: str, how: str | None) -> pd.DataFrame:
    repeated = part["time"].duplicated().to_numpy()
    if not repeated.any():
        return part
    if how is None:
        i = int(repeated.argmax())
        time = part["time"].iloc[i]
        clocks = isinstance(time, pd.Timestamp) and time.tz is None and time != time.normalize()
        raise ValueError(
            f"rows {part.index[i - 1]} and {part.index[i]} both give {quote(name)} at {time}; merge them with "
            "--duplicates mean (or sum, first, last), or name the column that tells series apart with --id"
            + (", or if clocks went back then, pass --timezone" if clocks else "")
        )
    groups = part.groupby("time")["value"]
    return part[~repeated].assign(value=groups.agg(how).where(groups.count() > 0).to_numpy())
