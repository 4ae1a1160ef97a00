"""Arrays, tensors and tables as sequences laid end to end, and results back in the form that they came in."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kla.sequences.tables import Columns, as_numbers, read_table
from kla.sequences.times import read_times, to_numpy

Table: TypeAlias = pd.DataFrame | pd.Series
Data: TypeAlias = np.ndarray | Tensor | Table | list | tuple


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
            return [like(*pair, names) for pair in zip(self.source, np.split(values, self.starts[1:]), strict=True)]
        shape = (len(self.lengths), -1, *values.shape[1:]) if self.is_batch else values.shape
        return like(self.source, values[self.rows.argsort()].reshape(shape), names)

    def by_sequence(self, values: np.ndarray, names: Any = None) -> Any:
        """The values at each sequence's last step. Those of a long table are indexed by id."""
        source = pd.Series(0, self.ids) if self.ids is not None else self.source if self.is_batch else None
        return like(source, values[self.lengths.cumsum() - 1], names)

    def aligned(self, name: str, data: Any) -> tuple[np.ndarray, bool]:
        """Targets or weights for all steps, and whether they were given for each sequence."""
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


def like(source: Any, values: np.ndarray, names: Any) -> Any:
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
        values, times, keys, columns = read_table(pd.concat(map(pd.DataFrame, parts)), times, id, columns)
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
    arrays, kinds = zip(*map(read_times, items(times)), strict=True)
    if len(set(kinds)) > 1:
        raise ValueError("times mixes numbers with timestamps; use one kind")
    if is_list(times) or arrays[0].size != lengths.sum():
        arrays = arrays if is_list(times) else arrays * len(lengths)  # the same times for all sequences
        _check_lengths("times", [array.size for array in arrays], lengths)
    return np.concatenate([array.ravel() for array in arrays]), kinds[0]
