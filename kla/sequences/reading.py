"""Arrays, tensors and tables as sequences laid end to end, and results back in the form that they came in."""

import re
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

Table: TypeAlias = pd.DataFrame | pd.Series
Data: TypeAlias = np.ndarray | Tensor | Table | list | tuple
MOST_CATEGORIES = 100
INDEX = "(index)"  # stands for a plain index among the columns' names


class Columns(NamedTuple):  # `fit` finds these out, and later calls follow them
    numbers: list[str]
    categories: dict[str, list[str]]
    id: list[str]
    time: str | None

    def channels(self, table: pd.DataFrame) -> np.ndarray:
        """The numbers first. Then each category has a channel, and so have those that training did not show."""
        self.check(table)
        channels = [as_numbers("x", table[self.numbers or ([] if self.categories else table.columns)])]
        for name, known in self.categories.items():
            hot = np.eye(len(known) + 1)[pd.Index(known).get_indexer(_as_text(table[name]))]
            channels.append(np.where(table[[name]].isna(), np.nan, hot))
        return np.concatenate(channels, 1)

    def check(self, names: Any) -> None:
        if lacking := [name for name in (*self.numbers, *self.categories) if name not in names]:
            raise ValueError(f"x lacks the columns {lacking}; give NaN if a sensor is gone")


class Sequences(NamedTuple):
    values: Tensor  # [all steps, ...]
    lengths: np.ndarray  # [B]
    times: np.ndarray  # [all steps]
    time_kind: str
    columns: Columns
    source: Any  # as the user gave it
    is_batch: bool  # whether that has an axis of sequences
    ids: pd.Index | None  # of a long table, in the order of their first rows
    rows: np.ndarray  # of the source, for each step

    @property
    def starts(self) -> np.ndarray:
        return self.lengths.cumsum() - self.lengths

    def gaps(self, last: Tensor | None = None) -> Tensor:
        """The time before each step, in seconds for timestamps. A first step has none, unless it follows the `last`."""
        gaps = np.diff(self.times, prepend=self.times[0]).astype(float)
        gaps[self.starts] = 0 if last is None else self.times[self.starts] - last.numpy(force=True)
        if self.time_kind == "no times":
            gaps[:], gaps[self.starts] = 1, last is not None
        for step in np.flatnonzero(gaps < 0)[:1]:
            index = self.starts.searchsorted(step, "right") - 1
            advice = "sort the rows by time, or pass id= if a table holds several sequences"
            raise ValueError(f"times go back at step {step - self.starts[index]} of sequence {index}; {advice}")
        return torch.from_numpy(gaps / 1e9 if self.time_kind == "timestamps" else gaps)

    def by_step(self, values: np.ndarray, names: Any = None) -> Any:
        """Values for all steps, in the form of the source."""
        if is_list(self.source):
            return [_like(*pair, names) for pair in zip(self.source, np.split(values, self.starts[1:]), strict=True)]
        shape = (len(self.lengths), -1, *values.shape[1:]) if self.is_batch else values.shape
        return _like(self.source, values[self.rows.argsort()].reshape(shape), names)

    def by_sequence(self, values: np.ndarray, names: Any = None) -> Any:
        """The values at each sequence's last step. Those of a long table are indexed by id."""
        source = pd.Series(0, self.ids) if self.ids is not None else self.source if self.is_batch else None
        return _like(source, values[self.lengths.cumsum() - 1], names)

    def aligned(self, name: str, data: Any) -> tuple[np.ndarray, bool]:
        """Targets or weights for all steps, and whether they were given for each sequence."""
        if not np.ndim(items(data)[0]):
            raise ValueError(f"{name} must be an array, a list or a table, got {type(data).__name__}")
        count, arrays = len(self.lengths), [to_numpy(part) for part in items(data)]
        for left, right in zip(items(self.source), items(data), strict=False):
            if isinstance(left, Table) and isinstance(right, Table) and not left.index.equals(right.index):
                if self.ids is not None and len(left) != len(right) and self.ids.isin(right.index).all():
                    return to_numpy(right.reindex(self.ids)).repeat(self.lengths, 0), True
                if is_list(self.source) == is_list(data):
                    raise ValueError(f"x and {name} have different indexes; index {name} like x's rows, or by its ids")
        arrays = list(arrays[0]) if self.is_batch and not is_list(data) and arrays[0].ndim > 1 else arrays
        found, wanted = [len(np.atleast_1d(a)) for a in arrays], self.lengths if self.is_batch else [len(self.values)]
        if count > 1 and found != list(wanted) and (found == [count] or found == found[:1] * count):
            if self.ids is not None and not self.ids.is_monotonic_increasing:
                raise ValueError(f"x's ids are not sorted, so {name} must be a Series with them as its index")
            return (arrays[0] if len(arrays) == 1 else np.stack(arrays)).repeat(self.lengths, 0), True
        _check_lengths(name, found, wanted)
        return np.concatenate(arrays)[self.rows], False

    def weights(self, given: Any) -> Tensor:
        """[all steps, 1], with a mean of 1."""
        found = np.ones(len(self.rows)) if given is None else self.aligned("sample_weight", given)[0].astype(float)
        if found.size != len(self.rows) or not (found >= 0).all() or not 0 < found.sum() < np.inf:
            raise ValueError("sample_weight must be one finite number ≥ 0 for each sequence or step, and not all 0")
        return torch.tensor(found / found.mean()).float().view(-1, 1)


def _check_lengths(name: str, found: list[int], wanted: Any) -> None:
    if len(found) != len(wanted):
        raise ValueError(f"the shapes disagree: x has {len(wanted)} sequences, and {name} has {len(found)}")
    for i in np.flatnonzero(np.array(found) != wanted)[:1]:
        raise ValueError(f"the shapes disagree: sequence {i} has {wanted[i]} steps in x, {found[i]} in {name}")


def _like(source: Any, values: np.ndarray, names: Any) -> Any:
    if isinstance(source, Table) and values.ndim == 1:
        return pd.Series(values, source.index, name=names[0] if names else None)
    if isinstance(source, Table):
        return pd.DataFrame(values, source.index, names)
    is_tensor = isinstance(source, Tensor) and values.dtype.kind in "biuf"
    return torch.from_numpy(values).to(source.device) if is_tensor else values


def is_list(data: object) -> bool:
    """Whether this holds one item for each sequence. Lists of numbers, however nested, are an array unless ragged."""
    if not isinstance(data, list | tuple) or not data or not np.ndim(data[0]):
        return False
    return not isinstance(data[0], list | tuple) or len({len(item) for item in data}) > 1


def items(data: Any) -> list[Any]:
    return list(data) if is_list(data) else [data]


def read(x: Any, times: Any, id: Any, is_batch: bool, columns: Columns | None = None) -> Sequences:
    """`id` names columns, and `times` may. They default to the fitted `columns`, or else to a table's index."""
    parts, is_batch, keys = list(x) if is_batch else items(x), is_batch or is_list(x), None
    if not parts or any(not np.ndim(part) or 0 in np.shape(part) for part in parts):
        raise ValueError("x is empty, or lacks an axis: it must be [T, C], [B, T, C] or a list of [T, C]")
    lengths, rows, ids = np.array([len(part) for part in parts]), np.arange(sum(map(len, parts))), None
    if all(isinstance(part, Table) for part in parts):
        name = columns.numbers[:1] if columns and len(columns.numbers) == 1 else []  # a Series may have any
        table = pd.concat(part.to_frame(*name) if part.ndim == 1 else part for part in parts)
        values, times, keys, columns = _read_table(table, times, id, columns)
    elif id is not None or len({np.shape(part)[1:] for part in parts}) > 1:
        raise ValueError("id= needs a table" if id is not None else "the sequences in x may differ only in length")
    else:
        values = np.concatenate([as_numbers("x", part) for part in parts])
    clock, kind = (0 * rows, "no times") if times is None else _all_times(times, lengths)
    if keys is not None and not (is_batch and keys.nunique() <= len(parts)):
        if is_batch or keys.to_frame().isna().any(axis=None):
            raise ValueError("x must be one long table in which every row has an id, or a list of single sequences")
        owner, ids = (keys if keys.nlevels > 1 else keys.get_level_values(0)).factorize()
        rows, lengths, ids = np.lexsort([clock, owner]), np.bincount(owner), ids.set_names(keys.names)
    values = torch.from_numpy((values[:, None] if values.ndim == 1 else values)[rows])
    return Sequences(values, lengths, clock[rows], kind, columns or Columns([], {}, [], None), x, is_batch, ids, rows)


def read_training(x: Data, y: Any, times: Any, id: Any, has_encoder: bool) -> Sequences:
    """With an encoder a step may have any shape, so y tells a batch from one sequence."""
    x_shape, y_shape = np.shape(items(x)[0]), np.shape(items(y)[0])
    found = read(x, times, id, len(x_shape) > 2 and (not has_encoder or len(y_shape) > 2 or x_shape[:2] == y_shape))
    if found.values.ndim > 2 and not has_encoder:
        raise ValueError(f"x must be [T, C], [B, T, C] or a list of [T, C], got {list(x_shape)}; images need encoder=")
    if found.values.isnan().all():
        raise ValueError("x has no finite value, so there is nothing to learn from")
    return found


def _all_times(times: Any, lengths: np.ndarray) -> tuple[np.ndarray, str]:
    arrays, kinds = zip(*map(_read_times, items(times)), strict=True)
    if len(set(kinds)) > 1:
        raise ValueError("times mixes numbers with timestamps; use one kind")
    if is_list(times) or arrays[0].size != lengths.sum():
        arrays = arrays if is_list(times) else arrays * len(lengths)  # the same times for all sequences
        _check_lengths("times", [array.size for array in arrays], lengths)
    return np.concatenate([array.ravel() for array in arrays]), kinds[0]


def _read_table(table: pd.DataFrame, times: Any, id: Any, fitted: Columns | None) -> tuple[Any, Any, Any, Columns]:
    """The channels, the times and the ids. A level of the index counts as a column."""
    table, index = table.rename(columns=str), table.index
    if not table.columns.is_unique:
        raise ValueError("x has two columns of one name; rename one")
    levels = {str(name or f"level_{i}"): index.get_level_values(i) for i, name in enumerate(index.names)}
    named = levels | {name: table[name] for name in table} | {INDEX: index}
    ids, time = [] if id is None else [id] if isinstance(id, str) else id, times if isinstance(times, str) else None
    if fitted and not ids and all(name in named for name in fitted.id):
        ids = fitted.id
    if fitted and times is None and fitted.time in named.keys() - {INDEX}:
        time = fitted.time
    if lacking := [name for name in [*ids, time or INDEX] if not isinstance(name, str) or name not in named]:
        raise ValueError(f"id= and times= must name one of x's columns {list(table)}, which {lacking[0]!r} does not")
    free = [name for name in levels if name not in ids]
    if index.nlevels > 1 and free:  # the time is the last level, unless another one says that it is
        timed = [name for name in free if levels[name].dtype.kind in "mM" or re.search("(?i)time|date|step", name)]
        clock = time if time in free else (timed or free)[-1]
        ids, time = ids or [name for name in free if name != clock], time or (clock if times is None else None)
    elif free and times is None and time is None and _tells_time(index):
        if index.dtype.kind in "iu" and not ids and np.sum(np.diff(index) == 0) > 0.7 * len(index):
            raise ValueError(f"x's index {index.name!r} repeats itself; pass its name as id= or as times=")
        time = INDEX
    readings = table.drop(columns=[*ids, time], errors="ignore")
    if fitted is None:
        categories = {name: found for name, column in readings.items() if (found := _categories(name, column))}
        fitted = Columns([name for name in readings if name not in categories], categories, list(ids), time)
    keys = pd.MultiIndex.from_arrays([named[name] for name in ids], names=ids) if ids else None
    return fitted.channels(readings), named[time] if time else times, keys, fitted


def _categories(name: str, column: pd.Series) -> list[str]:
    if re.search("^integer|float|decimal|boolean|empty", pd.api.types.infer_dtype(column.dropna())):
        return []
    found = sorted(set(_as_text(column.dropna().drop_duplicates())))
    if column.dtype.kind in "mM" or len(found) > min(MOST_CATEGORIES, 2 + len(column) // 2):
        advice = "pass it as times= or id=, convert it with pandas.to_numeric, or drop it"
        raise ValueError(f"x's column {name!r} holds neither numbers nor a few categories; {advice}")
    return found


def _as_text(column: pd.Series) -> pd.Series:
    return column.astype(str).str.removesuffix(".0")  # a missing value turns integer codes into floats


def as_numbers(name: str, data: Any) -> np.ndarray:
    try:
        array = np.where(pd.isna(array), np.nan, array) if (array := to_numpy(data)).dtype == object else array
        array = array.astype(np.float32 if array.itemsize < 4 or array.dtype == np.float32 else float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, with NaN for what is missing: {error}") from None
    if np.isinf(array).any():
        raise ValueError(f"{name} holds an infinity; mark what is missing with NaN")
    return array


def to_numpy(data: Any) -> np.ndarray:
    if isinstance(data, Tensor):
        return (data.float() if data.is_floating_point() and data.itemsize < 4 else data).numpy(force=True)
    if isinstance(data, list | tuple) and any(isinstance(item, str) for item in data):
        return np.array(data, object)  # NumPy would turn a NaN among these into text
    return np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)


def _tells_time(index: pd.Index) -> bool:
    """Whether an index is more than the rows' numbers or names."""
    if index.dtype.kind in "iu":
        is_spaced = len(index) > 1 and np.median(gaps := np.diff(index)) > 1 and np.mean(gaps > 0) > 0.9
        return index.name is not None or (is_spaced and not isinstance(index, pd.RangeIndex))
    return index.dtype.kind in "fmM" or bool(re.search(r"\d[-/:.]\d|\b\d{4}", str(index[0])))


def _read_times(times: Any) -> tuple[np.ndarray, str]:
    """The times, and their kind. Timestamps become nanoseconds, and integers stay exact."""
    is_zoned = isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype)
    array = pd.DatetimeIndex(times).tz_convert(None).to_numpy() if is_zoned else to_numpy(times)
    if array.dtype.kind in "OU":
        index = pd.Index(array.ravel().tolist())
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        try:
            if index.dtype.kind not in "iufm":
                index = pd.to_datetime(index.astype(str), utc=True, format="ISO8601").tz_convert(None)
        except ValueError:
            advice = "parse them with pandas.to_datetime, or drop an index that tells no time"
            raise ValueError(f"times must be numbers or timestamps, not text like {index[0]!r}; {advice}") from None
        array = index.to_numpy().reshape(array.shape)
    if pd.isna(array).any() or np.isinf(array).any():
        raise ValueError("times holds a missing or infinite value; drop those steps")
    if array.dtype.kind in "mM":
        return array.astype(f"{array.dtype.kind}8[ns]").view(np.int64), "timestamps"
    is_coarse = array.dtype == np.float32 and array.size > 1 and np.abs(array).max() > 2**24
    if is_coarse and np.spacing(np.abs(array).max()) > np.median(np.abs(np.diff(array.ravel()))) / 4:
        raise ValueError("times this large have lost their gaps in float32; pass them as float64 or integers")
    return array.astype(float if array.dtype.kind == "f" else np.int64), "numbers"
