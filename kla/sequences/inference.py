"""Read new data as the fit read its own, and run the networks on it in bounded memory."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from kla.belief import map_tensors, portable
from kla.sequences.batches import CHUNK, groups, window_steps
from kla.sequences.network import Ensemble
from kla.sequences.reading import INDEX, Columns, Data, Sequences, items, read, to_numpy


@portable
class StreamState(NamedTuple):
    networks: tuple
    time: Tensor  # [B] of the last step
    ids: tuple[str, ...]  # of a long table's sequences


class Schema(NamedTuple):
    """What `fit` saw."""

    x_shape: list[int]  # of one step
    columns: Columns
    time_kind: str
    features: int
    y_shape: list[int]
    y_names: list | None  # the targets' names, or the classes
    target: str = "steps"  # what y was given for: "steps", "sequences" or "readings"
    whole: bool = False  # whether y never changed within a sequence
    span: float = 1  # of a training window, in typical gaps
    time_unit: float = 1  # the typical gap

    def read(self, x: Data, times: Any, id: Any) -> Sequences:
        return self._checked(read(x, times, id, np.ndim(items(x)[0]) == len(self.x_shape) + 2, self.columns), times)

    def answer(self, x: Sequences, values: np.ndarray) -> Any:
        """For each sequence or for each step, as y was given."""
        return (x.by_sequence if self.target == "sequences" else x.by_step)(values, self.y_names)

    def step(self, ensemble: Ensemble, x_t: Any, state: StreamState | None, time: Any) -> tuple:
        """The outputs of one step, which have an axis of streams only if x_t has one, and then the state."""
        if not ensemble[0].causal:
            raise ValueError("a model with causal=False cannot stream; call predict on the whole sequence")
        has_streams, columns = np.ndim(x_t) > len(self.x_shape), self.columns
        if isinstance(x_t, pd.Series | Mapping):
            columns.check(row := {str(name): value for name, value in x_t.items()})
            if time is None and (columns.time or self.time_kind == "timestamps"):
                label = getattr(x_t, "name", None)
                time = row.get(columns.time or INDEX, label[-1] if isinstance(label, tuple) else label)
            values = [*map(row.get, columns.numbers or row)]
            x_t = columns.channels(pd.DataFrame([row]))[0] if columns.categories else values
        x_t = x_t if has_streams else x_t[None] if isinstance(x_t, Tensor) else to_numpy(x_t)[None]
        time = None if time is None else np.broadcast_to(to_numpy(time), len(x_t))
        rows = read(x_t, time, None, False, columns)
        outputs, state = run(ensemble, self._checked(rows._replace(lengths=np.ones(len(x_t), int)), time), state)
        found = [rows.by_step(part.reshape(-1, *self.y_shape), self.y_names) for part in outputs]
        return *(part if has_streams else part[0] for part in found), state

    def _checked(self, x: Sequences, times: Any) -> Sequences:
        if list(x.values.shape[1:]) != self.x_shape:
            raise ValueError(f"a step of x had shape {self.x_shape} in fit, and has {list(x.values.shape[1:])} here")
        if x.time_kind != self.time_kind == "no times" and times is None and len(x.gaps().unique()) <= 2:
            return x._replace(time_kind="no times")  # an even index adds nothing
        if x.time_kind != self.time_kind:
            raise ValueError(f"fit was given {self.time_kind} as times, so this needs the same, but got {x.time_kind}")
        return x


@torch.no_grad()
def run(ensemble: Ensemble, x: Sequences, state: StreamState | None = None) -> tuple[list[np.ndarray], StreamState]:
    """The outputs of all steps. Sequences of like length run together, and a long one a chunk at a time."""
    ids, network = getattr(state, "ids", ()) if x.ids is None else tuple(map(str, x.ids)), ensemble.eval()[0]
    if state is not None and not (isinstance(state, StreamState) and len(state.time) == len(x.lengths)):
        raise ValueError(f"state must be the .state of an earlier prediction for {len(x.lengths)} sequences")
    if state and state.ids not in ((), ids):
        raise ValueError("state belongs to other ids, or to another order of them; sort x's rows like the earlier ones")
    dt, device = x.gaps(state.time if state else None), next(network.parameters()).device
    parts, starts, stops = list(groups(x.lengths, lambda length: CHUNK // length)), x.starts, x.lengths.cumsum()
    size, found, states = CHUNK if network.causal else len(dt), list[Tensor](), []
    for rows in parts:
        carried = map_tensors(lambda t: t[rows].to(device), state.networks) if state else None  # noqa: B023
        for done in range(0, x.lengths[rows[0]], size):
            steps, mask = window_steps(starts[rows] + done, np.minimum(starts[rows] + done + size, stops[rows]))
            outputs, carried = ensemble.filter(*(t.to(device) for t in (x.values[steps], dt[steps], mask)), carried)  # type: ignore[call-arg]
            found = found or [t.new_empty(len(dt), t.shape[2], device="cpu") for t in outputs]
            for whole, part in zip(found, outputs, strict=True):
                whole[steps[mask]] = part.cpu()[mask]
        states.append(carried)
    last = tree_map(lambda *tensors: torch.cat(tensors)[np.concatenate(parts).argsort()], *states)
    return [t.numpy() for t in found], StreamState(last, torch.tensor(x.times[stops - 1]), ids)
