"""Turn a wide or long table into rows of (series, time, value)."""

import logging
import os
from collections import Counter
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from kla.forecast.table import periods, roles
from kla.forecast.table.covariates import read_covariates
from kla.forecast.table.files import read_table
from kla.forecast.table.numbers import is_missing, read_both_ways, settle
from kla.forecast.table.options import MAX_SERIES, Layout, Options, check_size, quote
from kla.forecast.table.zones import localise

_INDEX = "(index)"  # the name under which an unnamed index becomes a column
_KNOWN = "known: "  # before a covariate's name, which may be "time" or "value" too
_log = logging.getLogger(__name__)

Table: TypeAlias = pd.DataFrame | pd.Series | str | os.PathLike


def tidy(data: Table, options: Options) -> tuple[dict[str, pd.DataFrame], Layout]:
    """Read a file, a DataFrame or a Series. Given the `Layout` of earlier rows, it takes any of their columns.

    Returns:
        For each series its `time`, `value` and covariates, oldest first, indexed by the source's rows. With no time
        column, time counts from 0. Then the layout that was found.
    """
    try:
        with np.errstate(invalid="ignore", over="ignore"):  # a cell such as 1e999 is refused by its row
            return _tidy(data, options)
    except MemoryError:
        raise ValueError("the table does not fit in memory; keep the recent rows, or split it by series") from None


def covariates_of(table: pd.DataFrame) -> list[str]:
    return [name.removeprefix(_KNOWN) for name in table.columns[2:]]


def _tidy(data: Table, options: Options) -> tuple[dict[str, pd.DataFrame], Layout]:
    from_file, earlier = isinstance(data, str | os.PathLike), options if isinstance(options, Layout) else None
    frame = _as_frame(read_table(os.fspath(data), options) if isinstance(data, str | os.PathLike) else data)
    if not from_file:
        _copy_index(frame, options)
    frame, options, across = _upright(frame, options)
    if isinstance(options, Layout):
        options = _narrowed(frame, options, isinstance(data, pd.Series))
    time = roles.find_time(frame) if options.time is None else roles.named(frame, "time", options.time)
    if options.time is None and not time and _INDEX in frame and frame[_INDEX].is_monotonic_increasing:
        time = [_INDEX] if frame[_INDEX].dtype.kind in "iufm" else []
    times, order = None, None
    if time:
        times, order = roles.read_time(frame, time, options)
        frame, times = _with_time(frame, times, time, options)

    covariates = [] if options.covariates is None else options.covariates
    covariates = list(covariates) if earlier else roles.named(frame, "covariates", covariates)
    taken = {*time, _INDEX, *covariates}
    others = [name for name, dtype in frame.dtypes.items() if name not in taken and dtype.kind not in "Mm"]
    wanted = None if options.columns is None else roles.named(frame, "columns", options.columns)
    _check_count(len(others if wanted is None else wanted) - 10)  # before the work; a few may be labels
    readings = {name: read_both_ways(frame[name]) for name in dict.fromkeys([*others, *(wanted or ())])}
    ids = roles.find_id(frame, times, readings) if options.id is None else roles.named(frame, "id", options.id)
    if both := [name for name in covariates if name in (*time, *ids, *(wanted or ()))]:
        raise ValueError(f"--covariates: {quote(both[0])} is also the time, an id or a value to forecast; name it once")
    leading = frame.columns[: frame.columns.get_loc(time[0])] if time and from_file else ()
    columns = wanted or _value_columns({name: readings[name] for name in others if name not in ids}, frame, leading)
    values = settle(frame, {name: readings[name] for name in columns}, options)
    known, levels = read_covariates(frame, covariates, options)

    codes, labels = pd.factorize(_labels(frame, ids))
    _check_count(len(labels) * len(columns))
    if times is None:
        times = pd.Series(codes).groupby(codes).cumcount().set_axis(frame.index)
    elif options.timezone and times.dtype.kind == "M":
        times = localise(times, codes, options.timezone)
    result, single = {}, len(earlier.columns if earlier else columns) == 1
    index = frame.index.to_flat_index().rename(None)
    by_time = times.array.argsort(kind="stable")
    groups = pd.Series(by_time).groupby(codes[by_time]).indices
    for code, rows in sorted(groups.items(), key=lambda item: labels[item[0]]):
        rows = by_time[rows]
        rest = {_KNOWN + name: column[rows] for name, column in known.items()}
        for column in columns:
            name = column if not ids else labels[code] if single else f"{labels[code]}/{column}"
            part = pd.DataFrame({"time": times.array[rows], "value": values[column][rows], **rest}, index[rows])
            result[name] = _without_repeats(part, name, options.duplicates)
    if not (earlier or covariates or across is not None):
        _report_blank_ends(result)
    unused = sorted(set(frame.columns) - set(columns)) if wanted is None and not ids else None
    options = replace(options, time=time, id=ids, columns=columns, covariates=covariates)
    found: dict[str, Any] = {"levels": levels, "unused": unused, "across": across}
    return result, Layout(**vars(replace(options, date_order=order or options.date_order)) | found)


def _upright(frame: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, Options, list[str] | None]:
    """The table with its periods down the rows, and the columns that named its rows if it had to be transposed."""
    if options.time is not None and (list(np.atleast_1d(options.time)) != [periods.TIME] or periods.TIME in frame):
        return frame, options, None
    across = options.across if isinstance(options, Layout) else None
    ids = across if across is not None or options.id is None else roles.named(frame, "id", options.id)
    time = roles.find_time(frame.iloc[:, [*range(min(frame.shape[1] - 1, 10)), -1]])
    dated = any(
        frame[name].dtype.kind == "M" or not roles.is_counter(name, read_both_ways(frame[name]), False) for name in time
    )
    dated = dated and not periods.months(list(frame[time[0]].map(str)))
    if turned := periods.transposed(frame, ids, dated, least=3 if across is None else 1):
        frame, across, time = _as_frame(turned[0]), turned[1], []
        options = replace(options, time=[periods.TIME], id=[])
    if (long := periods.folded(frame, time)) is not None:
        frame, options = _as_frame(long), replace(options, time=[periods.TIME])
    return frame, options, across


def _report_blank_ends(tables: dict[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        values = table["value"].to_numpy()
        if (blank := int(np.isnan(values[::-1]).argmin())) > 1:
            _log.warning(
                f"{quote(name)} is blank in its last {blank} rows, and is forecast from after them; to forecast those "
                "rows, name the columns that are known in advance with --covariates, or remove the rows"
            )
            return


def _as_frame(data: Table) -> pd.DataFrame:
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
        counts[name] += 1 + (name == _INDEX and not counts[name])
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
            values = index.get_level_values(level)
            if name in frame and not pd.Index(frame[name]).equals(values):
                name += " (index)"
            if name not in frame:
                frame[name] = values


def _narrowed(frame: pd.DataFrame, options: Layout, is_series: bool) -> Layout:
    """Later rows may bring some series or new ones, have their times as the index, or be a Series with no name."""
    columns, time = list(options.columns or ()), list(options.time or ())
    if is_series and len(columns) == 1 and frame.columns[0] == "value":
        frame.columns = pd.Index([columns[0], *frame.columns[1:]], dtype=object)
    if len(time) == 1 and time[0] not in frame and roles.find_time(frame):
        time = roles.find_time(frame)
    if options.unused is not None:
        old = {*columns, *time, *options.unused, _INDEX}
        fresh = {
            name: read_both_ways(frame[name]) for name in frame if name not in old and frame[name].dtype.kind != "M"
        }
        columns += [
            name for name, reading in fresh.items() if reading.numeric and not roles.is_counter(name, reading, False)
        ]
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


def _value_columns(readings: dict[str, Any], frame: pd.DataFrame, leading: Any) -> list[str]:
    numeric = [name for name, reading in readings.items() if reading.numeric]
    counters = [name for name in numeric if roles.is_counter(name, readings[name], name in leading)]
    columns = [name for name in numeric if not roles.is_id(name) and name not in counters] or numeric
    if not columns:
        name = next((name for name in reversed(readings) if not readings[name].missing.all()), None)
        i = 0 if name is None else int((np.isnan(readings[name].point) & ~readings[name].missing).argmax())
        sample = "" if name is None else f" (row {frame.index[i]} of {quote(name)} holds {quote(frame[name].iloc[i])})"
        raise ValueError(f"no column holds mostly numbers{sample}; name one with --columns, and add --stray missing")
    kept = set(columns)
    if unused := [name for name in readings if name not in kept and not name.startswith("column ")]:
        _log.warning(
            f"not forecast, as text, ids, row numbers or empty: {', '.join(map(quote, unused[:10]))}; "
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
    labels = parts[0].str.cat([part.to_numpy() for part in parts[1:]], sep="/") if parts[1:] else parts[0]
    # Names that differ only in their spaces are one, in its commonest spelling.
    spellings = labels.value_counts().index.tolist()
    usual = {" ".join(label.split()): label for label in reversed(spellings)}
    return labels.map({label: usual[" ".join(label.split())] for label in spellings})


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
    known = part.drop(columns="value").groupby("time").agg("mean" if how == "sum" else how) if part.shape[1] > 2 else {}
    merged = {"value": groups.agg(how).where(groups.count() > 0), **known}
    return part[~repeated].assign(**{name: column.to_numpy() for name, column in merged.items()})
