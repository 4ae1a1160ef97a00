"""What the three estimators share: their options, the fit, running the networks on new data, and their files."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn
from torch.utils._pytree import tree_map
from typing_extensions import Self

from kla.belief import map_tensors, portable
from kla.old_formats.regressor import Format1Network, upgraded_schema
from kla.sequences.batches import CHUNK, Examples, groups, window_steps
from kla.sequences.network import Ensemble, SequenceNetwork
from kla.sequences.reading import INDEX, Columns, Data, Sequences, items, read, read_training, to_numpy
from kla.sequences.training import train
from kla.sizes import check_sizes, refusing_too_much
from kla.storage import Format


@portable
class StreamState(NamedTuple):
    networks: tuple
    time: Tensor  # [B] of the last step
    ids: tuple[str, ...]  # of a long table's sequences


class Schema(NamedTuple):  # what `fit` saw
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
        return self.checked(read(x, times, id, np.ndim(items(x)[0]) == len(self.x_shape) + 2, self.columns), times)

    def answer(self, x: Sequences, values: np.ndarray) -> Any:
        """For each sequence or for each step, as y was given."""
        return (x.by_sequence if self.target == "sequences" else x.by_step)(values, self.y_names)

    def checked(self, x: Sequences, times: Any) -> Sequences:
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
            values, gaps = x.values[steps].to(device), dt[steps].to(device)
            outputs, carried = ensemble.filter(values, gaps, mask.to(device), carried)
            found = found or [t.new_empty(len(dt), t.shape[2], device="cpu") for t in outputs]
            for whole, part in zip(found, outputs, strict=True):
                whole[steps[mask]] = part.cpu()[mask]
        states.append(carried)
    last = tree_map(lambda *tensors: torch.cat(tensors)[np.concatenate(parts).argsort()], *states)
    return [t.numpy() for t in found], StreamState(last, torch.tensor(x.times[stops - 1]), ids)


def step(ensemble: Ensemble, schema: Schema, x_t: Any, state: StreamState | None, time: Any) -> tuple:
    """The outputs of one step, which have an axis of streams only if x_t has one, and then the state."""
    if not ensemble[0].causal:
        raise ValueError("a model with causal=False cannot stream; call predict on the whole sequence")
    has_streams, columns = np.ndim(x_t) > len(schema.x_shape), schema.columns
    if isinstance(x_t, pd.Series | Mapping):
        columns.check(row := {str(name): value for name, value in x_t.items()})
        if time is None and (columns.time or schema.time_kind == "timestamps"):
            label = getattr(x_t, "name", None)
            time = row.get(columns.time or INDEX, label[-1] if isinstance(label, tuple) else label)
        values = [*map(row.get, columns.numbers or row)]
        x_t = columns.channels(pd.DataFrame([row]))[0] if columns.categories else values
    x_t = x_t if has_streams else x_t[None] if isinstance(x_t, Tensor) else to_numpy(x_t)[None]
    time = None if time is None else np.broadcast_to(to_numpy(time), len(x_t))
    rows = read(x_t, time, None, False, columns)
    outputs, state = run(ensemble, schema.checked(rows._replace(lengths=np.ones(len(x_t), int)), time), state)
    found = [rows.by_step(part.reshape(-1, *schema.y_shape), schema.y_names) for part in outputs]
    return *(part if has_streams else part[0] for part in found), state


@dataclass(eq=False, repr=False)
class SequenceEstimator(BaseEstimator):
    encoder: nn.Module | None = None  # from a batch of steps [N, ...] to features [N, F]; it is trained in place
    _: KW_ONLY
    width: int = 32  # of the MLPs around the filters
    num_layers: int = 1  # of `KalmanStateSpace`, after the filters of single channels; it may be 0
    num_heads: int = 2  # of each layer
    d_state: int = 6  # the coupled states of each head
    causal: bool = True  # if false, later readings count too, and the model cannot stream
    max_steps: int = 1500  # of training, for all networks together; with 0, `fit` only builds
    lr: float = 1e-2  # AdamW's peak learning rate
    batch_size: int | None = None  # windows in a batch; by default as many as hold `BATCH_STEPS` steps
    window: int = 128  # steps of a training window; a sequence with one target for all its steps is never cut
    seed: int = 0  # of the weights, the held-out data and the batches
    device: str = "cpu"

    FORMAT: ClassVar[Format]
    HEAD: ClassVar[type]
    BATCH_STEPS: ClassVar[int] = 1024

    @property
    def module(self) -> Ensemble:
        """The `nn.Module`, which takes a batch and its gaps in the data's own units."""
        check_is_fitted(self, "ensemble_", msg="this %(name)s is not fitted; call fit, or its class's load")
        return self.ensemble_

    def fit(self, x: Data, y: Any = None, times: Any = None, *, id: Any = None, sample_weight: Any = None) -> Self:
        """x is [T, C], [B, T, C], a list of sequences, or a long table whose column `id` tells them apart.

        y and the weights are given for each step or for each sequence, and NaN is missing. Times are numbers in any
        unit, timestamps, or a column's name. Default: a table's index if it tells the time, or else even steps.
        """
        options, inputs = self._options(), read_training(x, y, times, id, self.encoder is not None)
        targets, buffers, about_y = self._targets(inputs, y, weight := inputs.weights(sample_weight))
        data = Examples(inputs, targets, weight, about_y[2], self.window, self._batch_size)
        self.__dict__.pop("ensemble_", None)
        with torch.random.fork_rng(devices=[]), refusing_too_much("width, d_state, num_heads, batch_size or window"):
            torch.default_generator.manual_seed(options["seed"])
            about_x = list(inputs.values.shape[1:]), inputs.columns, inputs.time_kind, self._features(inputs.values)
            self.schema_ = Schema(*about_x, *about_y, data.whole, data.span, data.time_unit)
            (screen := self._network().screen).fit(inputs.values, (data.dt / data.time_unit).cumsum(0), data.owner)
            data.carry(screen.static)
            buffers |= screen.state_dict(prefix="screen.")
            ensemble, self.history_ = train(lambda: self._network(buffers), data, self.max_steps, self.lr)
        self.ensemble_, self.n_features_in_ = ensemble.eval(), np.shape(items(x)[0][:1])[-1]
        if isinstance(x, pd.DataFrame):
            self.feature_names_in_ = x.columns.map(str).to_numpy()
        return self

    def score(self, x: Data, y: Any, sample_weight: Any = None, times: Any = None, *, id: Any = None) -> float:
        """Over the known targets: R² as a mean over y's columns, or the accuracy."""
        (found, *_), _ = run(self.module, inputs := self.schema_.read(x, times, id))
        y, by_sequence = inputs.aligned("y", y)
        rows = inputs.lengths.cumsum() - 1 if by_sequence else slice(None)
        return self._metric(y.reshape(len(y), -1)[rows], found[rows], inputs.weights(sample_weight).numpy()[rows, 0])

    def build(self, features: int, targets: int) -> SequenceNetwork:
        """A new network. A subclass may return another kind."""
        context = self.width * (bool(self.num_layers) + 2 * self.schema_.whole)  # as in `HeadInput`
        sizes = SimpleNamespace(**self._options(), **self.schema_._asdict(), context=int(context))
        return SequenceNetwork(self.encoder, features, self.HEAD(sizes, targets), sizes)

    def save(self, folder: str | Path) -> None:
        """Write one safetensors file into the folder."""
        weights, path = self.module.state_dict(), Path(folder) / f"{self.FORMAT.kind}.safetensors"
        if not all(isinstance(name, str | int | float) for name in self.schema_.y_names or []):
            raise ValueError("a file holds only classes that are text or numbers; convert y to those, and fit again")
        about = {"options": self._options(), "schema": self.schema_._asdict(), "history": self.history_}
        self.FORMAT.write(path, about | {"members": len(self.module)}, weights)

    @classmethod
    def load(cls, folder: str | Path, encoder: nn.Module | None = None, device: str = "cpu") -> Self:
        """A file holds no code. So if the model had an encoder, pass a new one of its kind, to be given the weights."""
        saved, weights = cls.FORMAT.read(path := Path(folder).expanduser() / f"{cls.FORMAT.kind}.safetensors")
        model, schema = cls(encoder, **saved["options"] | {"device": device}), upgraded_schema(saved["schema"])
        model.schema_, is_old = Schema(**schema)._replace(columns=Columns(*schema["columns"])), "0.x_mean" in weights
        with torch.random.fork_rng(devices=[]):
            members = [Format1Network(model, weights) if is_old else model._network() for _ in range(saved["members"])]
        try:
            (ensemble := Ensemble(members)).load_state_dict(weights)
        except RuntimeError as error:
            raise ValueError(f"{path} needs the encoder of its fit, as load(folder, encoder=...): {error}") from None
        model.history_, model.ensemble_ = saved["history"], ensemble.to(device).eval()
        return model

    def _targets(self, x: Sequences, y: Any, weight: Tensor) -> tuple[Tensor, dict[str, Tensor], tuple[Any, Any, Any]]:
        """y as [all steps, K], the head's buffers, and the schema's y_shape, y_names and target."""
        raise NotImplementedError

    def _metric(self, y: Any, found: Any, weight: Any) -> float:
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        """Checked, and as Python's own numbers."""
        found = {k: to_numpy(v).item() for k, v in self.get_params(False).items() if k not in ("encoder", "device")}
        check_sizes(**{name: found[name] for name in ("width", "num_heads", "d_state", "batch_size", "window")})
        check_sizes(max_steps=found["max_steps"] or None, num_layers=found["num_layers"] or None)
        if not 0 < self.lr < math.inf:
            raise ValueError(f"lr must be positive, got {self.lr}")
        if self.encoder is not None and not isinstance(self.encoder, nn.Module):
            raise TypeError(f"encoder must be an nn.Module, got {type(self.encoder).__name__}")
        return found

    def _batch_size(self, length: int) -> int:
        return self.batch_size or max(self.BATCH_STEPS // length, min(8, 2 * CHUNK // length))

    def _network(self, buffers: dict[str, Tensor] | None = None) -> SequenceNetwork:
        network = self.build(self.schema_.features, math.prod(self.schema_.y_shape))
        network.load_state_dict(buffers or {}, strict=False)
        return network.to(self.device)

    def _features(self, x: Tensor) -> int:
        found = x[:1].expand(2, -1) if self.encoder is None else self.encoder.cpu().eval()(torch.zeros(2, *x.shape[1:]))
        if not isinstance(found, Tensor) or found.ndim < 2 or len(found) != 2:
            raise ValueError("the encoder must map a batch of steps [N, ...] to one tensor of features [N, F]")
        return found[0].numel()
