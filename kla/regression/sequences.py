"""Arrays, tensors and tables as sequences laid end to end, and results back in the form that they came in."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

Table: TypeAlias = pd.DataFrame | pd.Series
Array: TypeAlias = np.ndarray | Tensor | Table
Data: TypeAlias = Array | pd.Index | Sequence
Row: TypeAlias = Data | Mapping | float
Time: TypeAlias = float | str | datetime.date | np.datetime64 | Data
Clock: TypeAlias = Literal["no times", "numbers", "timestamps"]
Names: TypeAlias = list[str] | None


class Sequences(NamedTuple):
    values: Tensor  # [all steps, ...]
    lengths: np.ndarray  # [B]
    source: Data  # as the user gave it
    is_batch: bool

    @property
    def starts(self) -> np.ndarray:
        return self.lengths.cumsum() - self.lengths

    def shaped(self, values: Tensor, names: Names) -> Array | list[Array]:
        """Values for all steps, in the form of the source."""
        if is_list(self.source):
            parts = values.split(self.lengths.tolist())
            return [_like(item, part, names) for item, part in zip(self.source, parts, strict=True)]
        return _like(self.source, values.unflatten(0, (len(self.lengths), -1)) if self.is_batch else values, names)


def _like(source: Data, values: Tensor, names: Names) -> Array:
    if isinstance(source, Table):
        if values.ndim == 1:
            return pd.Series(values.numpy(), source.index, name=names[0] if names else None)
        return pd.DataFrame(values.numpy(), source.index, names)
    return values.to(source.device) if isinstance(source, Tensor) else values.numpy()


def is_list(data: object) -> bool:
    """Whether this holds one item for each sequence. Lists of numbers, however nested, are an array unless ragged."""
    if not isinstance(data, list | tuple) or not data or not np.ndim(data[0]):
        return False
    return not isinstance(data[0], list | tuple) or len({len(item) for item in data}) > 1


def items(data: Data) -> list[Data]:
    return list(data) if is_list(data) else [data]


def column_names(data: Data) -> Names:
    first = items(data)[0]
    if isinstance(first, pd.Series) and first.name is not None:
        return [str(first.name)]
    return [str(name) for name in first.columns] if isinstance(first, pd.DataFrame) else None


def _to_numpy(data: Time) -> np.ndarray:
    if isinstance(data, Tensor):
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy(force=True)
    return np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)


def _numbers(name: str, data: Data, columns: Names) -> np.ndarray:
    if isinstance(data, pd.DataFrame):
        data = data.rename(columns=str)
        if lacking := [column for column in columns or [] if column not in data]:
            raise ValueError(f"{name} lacks the columns {lacking}; fill a column with NaN if its sensor is gone")
        if not data.columns.is_unique:
            raise ValueError(f"{name} has two columns of one name; rename one")
        data = data[columns] if columns else data
        if others := [column for column, dtype in data.dtypes.items() if dtype.kind not in "biuf"]:
            raise ValueError(
                f"{name}'s columns {others} are not numbers; convert or drop them, and pass times as times="
            )
    try:
        array = data.to_numpy(float, na_value=np.nan) if isinstance(data, Table) else _to_numpy(data)
        array = array.astype(np.float32 if array.itemsize < 4 or array.dtype == np.float32 else float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, with NaN for what is missing: {error}") from None
    if np.isinf(array).any():
        raise ValueError(f"{name} holds an infinity; mark what is missing with NaN")
    return array


def read_sequences(name: str, data: Data, is_batch: bool, columns: Names = None) -> Sequences:
    arrays = [_numbers(name, item, columns) for item in items(data)]
    is_batch = is_batch and not is_list(data)
    if any(array.ndim < 1 + is_batch or array.size == 0 for array in arrays):
        raise ValueError(f"{name} is empty, or lacks an axis: it has shape {list(min(arrays, key=np.size).shape)}")
    arrays = list(arrays[0]) if is_batch else arrays
    if len(shapes := {array.shape[1:] for array in arrays}) > 1:
        raise ValueError(f"the sequences in {name} may differ only in length, but their steps have the shapes {shapes}")
    values = torch.from_numpy(np.concatenate(arrays))
    values = values[:, None] if values.ndim == 1 and name != "y" else values  # one channel
    return Sequences(values, np.array([len(array) for array in arrays]), data, is_batch)


def read_pair(x: Data, y: Data, has_encoder: bool) -> tuple[Sequences, Sequences]:
    """With an encoder a step may have any shape, so y tells a batch from one sequence."""
    x_shape, y_shape = (np.shape(items(data)[0]) for data in (x, y))
    is_batch = len(x_shape) > 2 and (not has_encoder or len(y_shape) > 2 or x_shape[:2] == y_shape)
    inputs = read_sequences("x", x, is_batch, column_names(x))
    targets = read_sequences("y", y, is_batch, column_names(y))
    if inputs.values.ndim > 2 and not has_encoder:
        raise ValueError(f"x must be [T, C], [B, T, C] or a list of [T, C], got {list(x_shape)}; images need encoder=")
    if targets.values.ndim > 2:
        raise ValueError(
            f"y must have one number or one vector for each step of x {list(x_shape)}, got {list(y_shape)}"
        )
    _check_lengths("y", targets.lengths, inputs.lengths)
    for left, right in zip(items(x), items(y), strict=False):
        if isinstance(left, Table) and isinstance(right, Table) and not left.index.equals(right.index):
            raise ValueError("x and y have different indexes; align them, or pass arrays to pair the rows in order")
    return inputs, targets


def _check_lengths(name: str, found: np.ndarray, wanted: np.ndarray) -> None:
    if len(found) != len(wanted):
        raise ValueError(f"the shapes disagree: x has {len(wanted)} sequences, and {name} has {len(found)}")
    for index in np.flatnonzero(found != wanted)[:1]:
        raise ValueError(
            f"the shapes disagree: sequence {index} has {wanted[index]} steps in x, {found[index]} in {name}"
        )


def index_times(x: Data) -> Data | None:
    """The index of each table, if it tells the time."""
    indexes = [getattr(item, "index", None) for item in items(x)]
    if not all(isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) for index in indexes):
        return None
    return indexes if is_list(x) else indexes[0]


def read_times(times: Time | None, lengths: np.ndarray) -> tuple[Tensor, Clock]:
    """The time of every step. Timestamps become nanoseconds, and integers stay exact."""
    if times is None:
        return torch.zeros(int(lengths.sum())), "no times"
    arrays, clocks = zip(*map(_clock_readings, items(times)), strict=True)  # type: ignore[arg-type]
    if len(set(clocks)) > 1:
        raise ValueError("times mixes numbers with timestamps; use one kind")
    if not is_list(times):
        shared = arrays[0].ndim < 2 or arrays[0].shape == (lengths[0], 1) != (len(lengths), lengths[0])
        arrays = (arrays[0],) * len(lengths) if shared else tuple(arrays[0])
    _check_lengths("times", np.array([array.size for array in arrays]), lengths)
    return torch.from_numpy(np.concatenate([array.ravel() for array in arrays])), clocks[0]


def _clock_readings(times: Time) -> tuple[np.ndarray, Clock]:
    is_zoned = isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype)
    array = pd.DatetimeIndex(times).tz_convert(None).to_numpy() if is_zoned else _to_numpy(times)
    if array.dtype.kind in "OU":
        try:
            parsed = pd.to_datetime(array.ravel().astype(str), utc=True, format="ISO8601")
        except ValueError:
            raise ValueError("times must be numbers or timestamps; parse other text with pandas.to_datetime") from None
        array = parsed.tz_convert(None).to_numpy().reshape(array.shape)
    if pd.isna(array).any() or np.isinf(array).any():
        raise ValueError("times holds a missing or infinite value; drop those steps")
    if array.dtype.kind in "mM":
        return array.astype(f"{array.dtype.kind}8[ns]").view(np.int64), "timestamps"
    if array.dtype.kind == "f" and array.itemsize < 8 and array.size > 1:
        gaps = np.abs(np.diff(array.ravel()))
        if (np.spacing(np.abs(array).max()) > np.median(gaps) / 4) and np.abs(array).max() > 2**24:
            raise ValueError(
                f"times this large have lost their gaps in {array.dtype}; pass them as float64 or integers"
            )
    return array.astype(float if array.dtype.kind == "f" else np.int64), "numbers"


def gaps_between(times: Tensor, clock: Clock, x: Sequences, last: Tensor | None = None) -> Tensor:
    """The time before each step, in seconds for timestamps. A first step has none, unless it follows the `last`."""
    before = times.roll(1).to(times.dtype if last is None else torch.promote_types(times.dtype, last.dtype))
    before[x.starts] = (times[x.starts] if last is None else last).to(before.dtype)
    if clock == "no times":
        return torch.ones_like(times).index_fill(0, torch.from_numpy(x.starts), last is not None)
    gaps = (times - before).double()
    for step in (gaps < 0).nonzero()[:1, 0].tolist():
        index = np.searchsorted(x.starts, step, "right") - 1
        raise ValueError(f"times go back at step {step - x.starts[index]} of sequence {index}; sort the rows by time")
    return gaps / 1e9 if clock == "timestamps" else gaps


def window_steps(starts: np.ndarray, stops: np.ndarray) -> tuple[Tensor, Tensor]:
    """The steps [B, T] of windows that are padded on the right, and which of them are real."""
    steps = starts[:, None] + np.arange((stops - starts).max())
    return torch.from_numpy(np.minimum(steps, stops[:, None] - 1)), torch.from_numpy(steps < stops[:, None])


def row_values(row: pd.Series | Mapping, columns: Names) -> list[float]:
    named = {str(name): np.nan if pd.isna(value) else value for name, value in row.items()}
    if lacking := [column for column in columns or [] if column not in named]:
        raise ValueError(f"x_t lacks the columns {lacking}; give NaN for a missing reading")
    return [named[column] for column in columns or named]


def with_axis(value: Time, axis: int = 0) -> Array:
    return value.unsqueeze(axis) if isinstance(value, Tensor) else np.expand_dims(_to_numpy(value), axis)
