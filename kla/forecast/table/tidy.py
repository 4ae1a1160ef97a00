"""Turn a wide or long table into rows of (series, time, value)."""

import logging
import math
import os
import unicodedata
from collections import Counter
from collections.abc import Collection, Sized
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from kla.forecast.table import periods, roles
from kla.forecast.table.covariates import read_covariates, unify_spelling
from kla.forecast.table.files import read_table
from kla.forecast.table.numbers import Readings, is_missing, read_both_ways, to_numbers
from kla.forecast.table.options import MAX_SERIES, TableOptions, TableSchema, check_size, check_stray, quote
from kla.forecast.table.zones import localise

_INDEX = "(index)"  # the name under which an unnamed index becomes a column
_KNOWN = "known: "  # before a covariate's name, which may be "time" or "value" too
_log = logging.getLogger(__name__)

Table: TypeAlias = pd.DataFrame | pd.Series | str | os.PathLike | ArrayLike
Tables: TypeAlias = dict[str, pd.DataFrame]  # the rows of each series
Columns: TypeAlias = dict[str, np.ndarray]


class _Time(NamedTuple):
    columns: list[str]
    values: pd.Series | None = None  # None if rows are counted
    date_order: str | None = None
    period: str | None = None


@np.errstate(invalid="ignore", over="ignore")  # a cell such as 1e999 is refused by its row
def tidy(data: Table, options: TableOptions) -> tuple[Tables, TableSchema]:
    """Read a file, a pandas object or an array. Given the `TableSchema` of earlier rows, it takes any of their columns.

    Returns:
        For each series its `time`, `value` and covariates, oldest first, indexed by the source's rows. With no time
        column, time counts from 0. Then the layout that was found.
    """
    earlier = options if isinstance(options, TableSchema) else None
    frame, options, across = _periods_down(*_load(data, options))
    if isinstance(options, TableSchema):
        options = _for_later_rows(frame, options, isinstance(data, pd.Series))
    frame, time = _read_time(frame, options)
    ids, covariates, readings = _assign_roles(frame, time, options, isinstance(data, str | os.PathLike))
    values = to_numbers(frame, readings, options)
    known, levels = read_covariates(frame, covariates, options)
    tables = _split(_labels(frame, ids), time.values, values, known, options, earlier.columns if earlier else values)
    if not (earlier or covariates or across is not None) and any(np.isnan(y).any() for y in values.values()):
        _report_blank_ends(tables)
    unused = sorted(set(frame.columns) - set(values)) if options.columns is None and not ids else None
    found = replace(TableSchema(**vars(options)), time=time.columns, id=ids, columns=[*values], covariates=covariates)
    order, period = time.date_order or options.date_order, time.period or options.period
    return tables, replace(found, date_order=order, period=period, levels=levels, unused=unused, across=across)


def covariates_of(table: pd.DataFrame) -> list[str]:
    return [name.removeprefix(_KNOWN) for name in table.columns[2:]]


def _load(data: Table, options: TableOptions) -> tuple[pd.DataFrame, TableOptions]:
    if isinstance(data, str | os.PathLike):
        return _as_frame(read_table(os.fspath(data), options)), options
    if not isinstance(data, pd.DataFrame | pd.Series):
        data = _from_array(data, options if isinstance(options, TableSchema) else None)
        options = replace(options, time=options.time or [], id=options.id or [])
    return _as_frame(data, options), options


def _read_time(frame: pd.DataFrame, options: TableOptions) -> tuple[pd.DataFrame, _Time]:
    """The rows that have a time. Others are dropped if they hold nothing, or if the user allows it."""
    names = _find_time(frame, options) if options.time is None else roles.named(frame, "time", options.time)
    if not names:
        return frame, _Time(names)
    times, order, period = roles.read_time(frame, names, options)
    if options.time is None:
        roles.check_span(frame, names, times)
    if (lost := times.isna().to_numpy()).any():
        blank = frame[lost].drop(columns=_INDEX, errors="ignore").map(lambda cell: is_missing(str(cell))).all(axis=1)
        if len(rows := np.flatnonzero(lost)[~blank.to_numpy() | lost.all()]):
            cell = " ".join(map(str, frame[names].iloc[rows[0]]))
            fault = f"row {frame.index[rows[0]]}, column {quote(names[0])}: {quote(cell)} is not a time like the others"
            fix = "check --time and --date-order, correct such rows"
            check_stray(fault, fix, len(rows), len(rows), len(rows) + int((~lost).sum()), options.stray)
        frame, times = frame[~lost], times[~lost]
    return frame, _Time(names, times, order, period)


def _assign_roles(
    frame: pd.DataFrame, time: _Time, options: TableOptions, from_file: bool
) -> tuple[list[str], list[str], dict[str, Readings]]:
    """The ids, the covariates, and the numbers in each column to forecast."""
    given = [] if options.covariates is None else options.covariates
    covariates = list(given) if isinstance(options, TableSchema) else roles.named(frame, "covariates", given)
    taken = {*time.columns, _INDEX, *covariates}
    others = [name for name, dtype in frame.dtypes.items() if name not in taken and dtype.kind not in "Mm"]
    wanted = [] if options.columns is None else roles.named(frame, "columns", options.columns)
    _check_count(len(wanted or others) - 10)  # before the work; a few may be labels
    readings = {name: read_both_ways(frame[name]) for name in dict.fromkeys([*others, *wanted])}
    ids = roles.find_id(frame, time.values, readings) if options.id is None else roles.named(frame, "id", options.id)
    if options.time is None and roles.only_counts(frame, time.columns):
        roles.check_unordered(frame, readings, ids)
    if both := [name for name in covariates if name in (*time.columns, *ids, *wanted)]:
        raise ValueError(f"--covariates: {quote(both[0])} is also the time, an id or a value to forecast; name it once")
    leading = frame.columns[: frame.columns.get_loc(time.columns[0])] if time.columns and from_file else ()
    columns = wanted or _value_columns({name: readings[name] for name in others if name not in ids}, frame, leading)
    return ids, covariates, {name: readings[name] for name in columns}


def _split(
    labels: pd.Series, times: pd.Series | None, values: Columns, known: Columns, options: TableOptions, ever: Sized
) -> Tables:
    """A table for each label and column of `values`. Its name holds the column's if there were `ever` several."""
    codes, names = pd.factorize(labels, sort=True)
    _check_count(len(names) * len(values))
    if times is None:
        times = labels.groupby(codes).cumcount()
    elif options.timezone and times.dtype.kind == "M":
        times = localise(times, codes, options.timezone)
    by_time = times.array.argsort(kind="stable")
    rows = by_time[np.argsort(codes[by_time], kind="stable")]  # one label after another
    index, time = labels.index.to_flat_index().rename(None)[rows], times.array[rows]
    rest = {_KNOWN + name: column[rows] for name, column in known.items()}
    wholes = {name: pd.DataFrame({"time": time, "value": y[rows], **rest}, index) for name, y in values.items()}
    repeated, tables = np.r_[False, np.asarray(time[1:] == time[:-1]) & (np.diff(codes[rows]) == 0)], {}
    for label, (start, end) in zip(names, pairwise([0, *np.bincount(codes).cumsum()]), strict=True):
        for column, whole in wholes.items():
            name = column if not label else label if len(ever) == 1 else f"{label}/{column}"
            tables[name] = _without_repeats(whole.iloc[start:end], repeated[start:end], name, options.duplicates)
    return tables


def _find_time(frame: pd.DataFrame, options: TableOptions) -> list[str]:
    if options.id is not None and frame.shape[1] > len(ids := roles.named(frame, "id", options.id)) + 1:
        frame = frame.drop(columns=ids)
    time = roles.find_time(frame, options)
    if not time and _INDEX in frame and frame[_INDEX].is_monotonic_increasing and frame[_INDEX].dtype.kind in "iufm":
        return [_INDEX]
    return time


def _from_array(data: ArrayLike, earlier: TableSchema | None) -> pd.DataFrame:
    """An array is [steps] or [steps, series]. In later rows, its columns are the series so far."""
    shape = getattr(data, "shape", [len(data)] if isinstance(data, list | range) else [])
    check_size(math.prod(shape[:1]), math.prod(shape[1:]))  # before a copy is made
    try:
        data = data.detach().cpu().double() if hasattr(data, "detach") else data
        if (kind := np.asarray(data).dtype).kind in "cmM":
            raise TypeError(f"it holds {kind}")
        array: np.ndarray = np.ma.asarray(data, float).filled(np.nan)
    except (TypeError, ValueError) as error:
        kinds = "a pandas DataFrame or Series, an array of numbers, or a file's path"
        raise TypeError(f"data must be {kinds}; got {type(data).__name__} ({error})") from None
    if array.ndim not in (1, 2):
        raise TypeError(f"an array must be [steps] or [steps, series]; got the shape {list(array.shape)}")
    frame = pd.DataFrame(array, columns=["value"] if array.ndim == 1 else None)
    if earlier is None or earlier.covariates or earlier.unused is None:  # then its columns were named
        return frame
    if earlier.time or frame.shape[1] != len(earlier.columns):
        needed = "times, so pass a table" if earlier.time else f"{len(earlier.columns)} columns, not {frame.shape[1]}"
        raise ValueError(f"the earlier rows had {needed}")
    return frame.set_axis(earlier.columns, axis=1)


def _periods_down(frame: pd.DataFrame, options: TableOptions) -> tuple[pd.DataFrame, TableOptions, list[str] | None]:
    """The table with its periods down the rows, and the columns that named its rows if it had to be transposed."""
    if options.time is not None and (list(np.atleast_1d(options.time)) != [periods.TIME] or periods.TIME in frame):
        return frame, options, None
    across = options.across if isinstance(options, TableSchema) else None
    ids = across if across is not None or options.id is None else roles.named(frame, "id", options.id)
    found = roles.candidates(frame.iloc[:, [*range(min(frame.shape[1] - 1, 10)), -1]])
    time = max(found, key=lambda names: frame[names[0]].nunique(), default=[])
    dated = any(
        frame[name].dtype.kind == "M" or not roles.is_counter(name, read_both_ways(frame[name]), False) for name in time
    )
    if dated:  # months may name the rows, and one date may stamp them all
        cells = frame[time[0]].iloc[:100].map(str)
        dated = not periods.months(list(cells)) and (len(frame) == 1 or frame[time[0]].nunique() > 1)
    if turned := periods.transposed(frame, ids, dated, least=3 if across is None else 1):
        frame, across, time = _as_frame(turned[0]), turned[1], []
        options = replace(options, time=[periods.TIME], id=[])
    if (long := periods.folded(frame, time)) is not None:
        frame, options = _as_frame(long), replace(options, time=[periods.TIME])
    return frame, options, across


def _report_blank_ends(tables: Tables) -> None:
    for name, table in tables.items():
        values = table["value"].to_numpy()
        if (blank := int(np.isnan(values[::-1]).argmin())) > 1:
            _log.warning(
                f"{quote(name)} is blank in its last {blank} rows, and is forecast from after them; to forecast those "
                "rows, name the columns that are known in advance with --covariates, or remove the rows"
            )
            return


def _as_frame(data: pd.DataFrame | pd.Series, options: TableOptions | None = None) -> pd.DataFrame:
    """A copy, with distinct names as text. Given the `options`, its index is the user's, and may be the time or id."""
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    if data.empty:
        raise ValueError("the table has no rows, or no columns")
    check_size(*data.shape)
    frame, counts, names = data.copy(deep=False), Counter[str](), []
    for i, column in enumerate(data.columns):
        if not (name := ("/".join(map(str, column)) if isinstance(column, tuple) else str(column)).strip()):
            numbered = i == 0 and data.shape[1] > 1 and (np.diff(read_both_ways(data.iloc[:, 0]).point) == 1).all()
            name = "index" if numbered else f"column {i + 1}"
        counts[name] += 1 + (name == _INDEX and not counts[name])
        names.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    frame.columns = pd.Index(names, dtype=object)
    if options is not None:
        _copy_index(frame, options)
    for name, dtype in frame.dtypes.items():
        if getattr(dtype, "na_value", None) is pd.NA:  # a comparison with it is not false, and `all` skips it
            frame[name] = pa.array(frame[name]).to_pandas().set_axis(frame.index)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        if not all(map(pd.api.types.is_hashable, frame[name].dropna().head(1))):  # lists and records, as Parquet allows
            frame[name] = frame[name].map(str)
    return frame


def _copy_index(frame: pd.DataFrame, options: TableOptions) -> None:
    index = frame.index
    counts_rows = index.names == [None] and index.equals(pd.RangeIndex(len(index)))
    if counts_rows and _INDEX not in np.atleast_1d(options.time or []):
        return
    for level, label in enumerate(index.names):
        name = str(label) if label is not None else _INDEX if index.nlevels == 1 else f"level {level}"
        values = index.get_level_values(level)
        name += " (index)" * (name in frame and not pd.Index(frame[name]).equals(values))
        if name not in frame:
            frame[name] = values


def _for_later_rows(frame: pd.DataFrame, options: TableSchema, is_series: bool) -> TableSchema:
    """Later rows may bring some series or new ones, have their times as the index, or be a Series with no name."""
    columns, time = list(options.columns or ()), list(options.time or ())
    if is_series and len(columns) == 1 and frame.columns[0] == "value":
        frame.columns = pd.Index([columns[0], *frame.columns[1:]], dtype=object)
    if len(time) == 1 and time[0] not in frame:
        time = roles.find_time(frame, options) or time
    if options.unused is not None:
        old = {*columns, *time, *options.unused, _INDEX}
        for name in [name for name in frame if name not in old and frame[name].dtype.kind != "M"]:
            if (reading := read_both_ways(frame[name])).numeric and not roles.is_counter(name, reading, False):
                columns.append(name)
    return replace(options, time=time, columns=[name for name in columns if name in frame] or columns)


def _value_columns(readings: dict[str, Readings], frame: pd.DataFrame, leading: Collection[str]) -> list[str]:
    numeric = [name for name, reading in readings.items() if reading.numeric]
    counters = [name for name in numeric if roles.is_counter(name, readings[name], name in leading)]
    columns = [name for name in numeric if not roles.is_id(name) and name not in counters] or numeric
    if not columns:
        name = next((name for name in reversed(readings) if not readings[name].missing.all()), None)
        i = 0 if name is None else int((np.isnan(readings[name].point) & ~readings[name].missing).argmax())
        sample = "" if name is None else f" (row {frame.index[i]} of {quote(name)} holds {quote(frame[name].iloc[i])})"
        raise ValueError(f"no column holds mostly numbers{sample}; remove what is no number, or check --header")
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
    parts = []
    for name in ids:
        codes, cells = pd.factorize(frame[name])
        parts.append(pd.Series(np.array([*(str(cell).strip() for cell in cells), ""], object)[codes], frame.index))
    for name, part in zip(ids, parts, strict=True):
        if (part == "").any():
            raise ValueError(f"row {part.index[(part == '').argmax()]} names no series in {quote(name)}; fill it in")
    labels = parts[0].str.cat([part.to_numpy() for part in parts[1:]], sep="/") if parts[1:] else parts[0]
    return unify_spelling(labels, lambda label: " ".join(unicodedata.normalize("NFC", label).split()))


def _check_count(series: int) -> None:
    if series > MAX_SERIES:
        raise ValueError(f"the table is past the limit of {MAX_SERIES:,} series; check --id, or pick some --columns")


def _without_repeats(part: pd.DataFrame, repeated: np.ndarray, name: str, how: str | None) -> pd.DataFrame:
    if not repeated.any():
        return part
    if how is None:
        i = int(repeated.argmax())
        time = part["time"].iloc[i]
        clocks = isinstance(time, pd.Timestamp) and time.tz is None and time != time.normalize()
        merges = "sum or mean" if repeated.mean() > 0.1 else "mean, sum, first or last"  # the last two drop rows
        raise ValueError(
            f"rows {part.index[i - 1]} and {part.index[i]} both give {quote(name)} at {time} ({repeated.sum():,} of "
            f"{len(part):,} rows repeat a time); name all columns of the time with --time (or none), or what tells "
            f"series apart with --id; or if such rows belong together, merge them with --duplicates {merges}"
            + (", or if clocks went back then, pass --timezone" if clocks else "")
        )
    groups = part.groupby("time")["value"]
    known = part.drop(columns="value").groupby("time").agg("mean" if how == "sum" else how) if part.shape[1] > 2 else {}
    merged = {"value": groups.agg(how).where(groups.count() > 0), **known}
    return part[~repeated].assign(**{name: column.to_numpy() for name, column in merged.items()})
