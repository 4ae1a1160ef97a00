"""`SequenceRegressor`: fit, predict, stream, save and load."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from kla.belief import map_tensors, portable
from kla.regression import sequences
from kla.regression.network import SCALES, Ensemble, Network, NetworkState
from kla.regression.sequences import Array, Clock, Data, Names, Row, Sequences, Time
from kla.regression.training import Recipe, Windows, train
from kla.sizes import check_sizes, refusing_too_much
from kla.storage import Format

FORMAT = Format("regressor", 1, "fit it again")
FILE = "regressor.safetensors"
CHUNK = 8192  # steps that `predict` works on at once
FEWEST_TARGETS = 10


@portable
class RegressorState(NamedTuple):
    networks: tuple[NetworkState, ...]
    time: Tensor  # [B] of the last step


class Prediction(NamedTuple):
    """A Gaussian for each target at each step, and the state to go on from."""

    mean: Array | list[Array]
    std: Array | list[Array]
    state: RegressorState

    def quantile(self, level: float) -> Array | list[Array]:
        """The value that the target stays below with this probability, shaped like `mean`."""
        if not 0 < level < 1:
            raise ValueError(f"a quantile's level lies between 0 and 1, got {level}")
        z = float(torch.special.ndtri(torch.tensor(level, dtype=torch.float64)))
        if isinstance(self.mean, list):
            return [mean + z * std for mean, std in zip(self.mean, self.std, strict=True)]
        return self.mean + z * self.std  # type: ignore[operator]


class Schema(NamedTuple):
    """What `fit` saw."""

    x_shape: list[int]  # of one step
    y_shape: list[int]
    x_names: Names
    y_names: Names
    clock: Clock
    features: int


class SequenceRegressor:
    """Predicts y from the readings x so far, with error bars.

    Args:
        encoder: a module from a batch of steps [N, ...] to features [N, F], as for images. It is trained in place.
        width: of the MLPs around the filters.
        num_layers: how many `KalmanStateSpace` layers.
        num_heads: of each layer.
        d_state: the coupled states of each head.
        causal: if false, later readings count too. Such a model cannot stream.
        max_steps: of training. A network stops once its held-out loss no longer falls, and the steps that it leaves
            train further ones for an ensemble, unless there is an encoder. With 0, `fit` only builds.
        lr: AdamW's peak learning rate.
        batch_size: windows in a batch. Default: as many as hold 1,024 steps.
        window: the steps in a training window. A longer sequence is cut into these.
        seed: of the weights, the held-out sequences and the batches.
        device: to train and predict on.
    """

    def __init__(
        self,
        encoder: nn.Module | None = None,
        *,
        width: int = 32,
        num_layers: int = 1,
        num_heads: int = 2,
        d_state: int = 6,
        causal: bool = True,
        max_steps: int = 1500,
        lr: float = 1e-2,
        batch_size: int | None = None,
        window: int = 128,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        sizes = dict(width=width, num_layers=num_layers, num_heads=num_heads, d_state=d_state)
        check_sizes(**sizes, batch_size=batch_size, window=window, max_steps=max_steps or None)
        if not 0 < lr < math.inf:
            raise ValueError(f"lr must be positive, got {lr}")
        if encoder is not None and not isinstance(encoder, nn.Module):
            raise TypeError(f"encoder must be an nn.Module, got {type(encoder).__name__}")
        self.encoder, self.seed, self.architecture = encoder, seed, sizes | {"causal": causal}
        self.recipe = Recipe(max_steps, lr, batch_size, window, str(device))
        self.history: list[dict[str, float]] = []
        self._fitted: tuple[Ensemble, Schema] | None = None

    @property
    def module(self) -> Ensemble:
        """The `nn.Module`: `mean, std = module(x, dt)`, in the data's own units."""
        return self._parts()[0]

    def fit(self, x: Data, y: Data, times: Data | None = None) -> "SequenceRegressor":
        """x is [T, C], [B, T, C] or a list of sequences, and y and times have its leading axes. NaN is missing.

        Times are numbers in any unit, or timestamps. Default: a table's index of timestamps, or else even steps.
        """
        inputs, targets = sequences.read_pair(x, y, self.encoder is not None)
        values, clock = sequences.read_times(sequences.index_times(x) if times is None else times, inputs.lengths)
        dt, known = sequences.gaps_between(values, clock, inputs), targets.values.view(len(values), -1)
        _check_any_reading(inputs)
        if (fewest := int((~known.isnan()).sum(0).min())) < FEWEST_TARGETS:
            raise ValueError(f"each target in y needs at least {FEWEST_TARGETS} finite values, and one has {fewest}")
        with torch.random.fork_rng(devices=[]), refusing_too_much("width, d_state, num_heads, batch_size or window"):
            torch.default_generator.manual_seed(self.seed)
            shapes = list(inputs.values.shape[1:]), list(targets.values.shape[1:])
            names = sequences.column_names(x), sequences.column_names(y)
            schema = Schema(*shapes, *names, clock, self._count_features(inputs.values))
            scales = {"time_unit": dt[dt > 0].median().float() if dt.any() else torch.ones(())}
            scales["x_mean"], scales["x_std"] = _moments(inputs.values.flatten() if self.encoder else inputs.values)
            scales["y_mean"], scales["y_std"] = _moments(known)
            build = partial(self._scaled, schema, scales | {"calibration": torch.ones_like(scales["y_std"])})
            if self.recipe.max_steps:
                windows = Windows(inputs, known, dt, self.recipe, np.random.default_rng(self.seed))
                ensemble, self.history = train(build, windows, self.recipe)
            else:
                ensemble = Ensemble([build()])
        self._fitted = ensemble.to(self.recipe.device).eval(), schema
        return self

    def build(self, features: int, targets: int) -> Network:
        """A new network. A subclass may return another kind."""
        return Network(self.encoder, features, targets, **self.architecture)  # type: ignore[arg-type]

    def predict(self, x: Data, times: Data | None = None, state: RegressorState | None = None) -> Prediction:
        """`mean` and `std` come in the form of x, with y's columns. With a `state`, x continues earlier readings."""
        schema = self._parts()[1]
        is_batch = np.ndim(sequences.items(x)[0]) == len(schema.x_shape) + 2
        inputs = sequences.read_sequences("x", x, is_batch, schema.x_names)
        if state is None:
            _check_any_reading(inputs)
        if times is None and schema.clock == "timestamps":
            times = sequences.index_times(x)
        return self._run(inputs, times, state)

    def step(self, x_t: Row, state: RegressorState | None = None, time: Time | None = None) -> Prediction:
        """`predict` for one step, in constant time: x_t is [C], a table's row, or [B, C] for B streams."""
        schema = self._parts()[1]
        if not self.architecture["causal"]:
            raise ValueError("a regressor with causal=False cannot stream; call predict on the whole sequence")
        if isinstance(x_t, pd.Series | Mapping):
            time = getattr(x_t, "name", None) if time is None and schema.clock == "timestamps" else time
            x_t = sequences.row_values(x_t, schema.x_names)
        is_batch = np.ndim(x_t) > len(schema.x_shape)
        rows = sequences.read_sequences("x_t", x_t if is_batch else sequences.with_axis(x_t), False, schema.x_names)
        streams = rows._replace(lengths=np.ones(len(rows.values), int))
        mean, std, state = self._run(streams, None if time is None else sequences.with_axis(time, -1), state)
        return Prediction(mean, std, state) if is_batch else Prediction(mean[0], std[0], state)

    def save(self, folder: str | Path) -> None:
        """Write one safetensors file into the folder."""
        ensemble, schema = self._parts()
        options = self.architecture | self.recipe._asdict() | {"seed": self.seed, "device": "cpu"}
        description = {"options": options, "schema": schema._asdict(), "history": self.history}
        FORMAT.write(Path(folder) / FILE, description | {"members": len(ensemble)}, ensemble.state_dict())

    @classmethod
    def load(cls, folder: str | Path, encoder: nn.Module | None = None, device: str = "cpu") -> "SequenceRegressor":
        """A file holds no code. So if the model had an encoder, pass a new one of its kind, to be given the weights."""
        path = Path(folder).expanduser() / FILE
        saved, weights = FORMAT.read(path)
        model, schema = cls(encoder, **saved["options"] | {"device": device}), Schema(**saved["schema"])
        scales = {name: weights[f"0.{name}"] for name in SCALES}  # they take their shapes from the data
        with torch.random.fork_rng(devices=[]):
            ensemble = Ensemble(model._scaled(schema, scales) for _ in range(saved["members"]))
        try:
            ensemble.load_state_dict(weights)
        except RuntimeError as error:
            raise ValueError(f"{path} needs the encoder of its fit, as load(folder, encoder=...): {error}") from None
        model.history, model._fitted = saved["history"], (ensemble.to(device).eval(), schema)
        return model

    def _scaled(self, schema: Schema, scales: dict[str, Tensor]) -> Network:
        network = self.build(schema.features, math.prod(schema.y_shape))
        for name, scale in scales.items():
            setattr(network, name, scale.clone())
        return network

    def _parts(self) -> tuple[Ensemble, Schema]:
        if self._fitted is None:
            raise ValueError("this regressor is not fitted; call fit, or SequenceRegressor.load")
        return self._fitted

    @torch.no_grad()
    def _count_features(self, x: Tensor) -> int:
        if self.encoder is None:
            return x.shape[1]
        features = self.encoder.cpu().eval()(torch.zeros(2, *x.shape[1:]))
        if not isinstance(features, Tensor) or features.ndim < 2 or len(features) != 2:
            raise ValueError("the encoder must map a batch of steps [N, ...] to one tensor of features [N, F]")
        return features[0].numel()

    @torch.no_grad()
    def _run(self, x: Sequences, times: Time | None, state: RegressorState | None) -> Prediction:
        """The mean and the std of all steps, a chunk at a time. A sequence that has ended takes no more part."""
        ensemble, schema = self._parts()
        network = cast(Network, ensemble[0])
        device, count = network.y_mean.device, len(x.lengths)
        if list(x.values.shape[1:]) != schema.x_shape:
            raise ValueError(f"a step of x had shape {schema.x_shape} in fit, and has {list(x.values.shape[1:])} here")
        values, clock = sequences.read_times(times, x.lengths)
        if clock != schema.clock:
            raise ValueError(f"fit was given {schema.clock} as its times, so this call needs the same, but got {clock}")
        if state is not None and not (isinstance(state, RegressorState) and len(state.time) == count):
            raise ValueError(f"state must be the .state of an earlier prediction for {count} sequences")
        dt = sequences.gaps_between(values, clock, x, None if state is None else state.time.cpu())
        found = network.y_mean.new_empty(2, len(dt), len(network.y_mean), device="cpu")
        carried = None if state is None else map_tensors(lambda t: t.to(device, copy=True), state.networks)
        done, starts = 0, x.starts
        ensemble.eval()
        while len(rows := np.flatnonzero(x.lengths > done)):
            ends = np.minimum(x.lengths[rows], done + math.ceil(CHUNK / len(rows)) if network.causal else len(dt))
            steps, mask = sequences.window_steps(starts[rows] + done, starts[rows] + ends)
            before = map_tensors(lambda t: t[rows], carried)
            gaps, real = dt[steps].to(device), mask.to(device)
            mean, std, after = ensemble.filter(x.values[steps].to(device), gaps, real, before)
            found[:, steps[mask]] = torch.stack([mean, std]).to(found)[:, mask]
            carried, done = after if carried is None else _put(carried, rows, after), int(ends.max())
        assert carried is not None
        mean, std = found.view(2, -1, *schema.y_shape)
        last = RegressorState(carried, values[starts + x.lengths - 1])
        return Prediction(x.shaped(mean, schema.y_names), x.shaped(std, schema.y_names), last)


def _put(state: tuple[NetworkState, ...], rows: np.ndarray, part: tuple[NetworkState, ...]) -> tuple[NetworkState, ...]:
    tensors: list[Tensor] = []
    map_tensors(lambda t: tensors.append(t) or t, part)  # type: ignore[func-returns-value]
    return map_tensors(lambda t: t.index_copy(0, torch.from_numpy(rows).to(t.device), tensors.pop(0)), state)


def _check_any_reading(x: Sequences) -> None:
    if x.values.isnan().all():
        raise ValueError("x has no finite value, so there is nothing to predict from")


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """Over the first axis. A channel with no value gets a mean of NaN, and so counts as missing from then on."""
    mean = values.nanmean(0)
    std = (values - mean).square_().nanmean(0).sqrt()
    return mean, torch.where(std > 4 * torch.finfo(std.dtype).eps * mean.abs(), std, mean.abs().clamp(min=1))
