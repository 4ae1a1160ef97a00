"""What the three estimators share: their options, the fit, and their files."""

import math
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn
from typing_extensions import Self

from kla.old_formats.regressor import Format1Network, upgraded_schema
from kla.sequences.batches import CHUNK, Examples
from kla.sequences.inference import Schema, run
from kla.sequences.network import Ensemble, SequenceNetwork
from kla.sequences.reading import Columns, Data, Sequences, items, read_training, to_numpy
from kla.sequences.training import train
from kla.sizes import check_sizes, refusing_too_much
from kla.storage import Format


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

    @property
    def schema(self) -> Schema:
        return self.module and self.schema_

    def fit(self, x: Data, y: Any = None, times: Any = None, *, id: Any = None, sample_weight: Any = None) -> Self:
        """x is [T, C], [B, T, C], a list of sequences, or a long table whose column `id` tells them apart.

        y and the weights are given for each step or for each sequence, and NaN is missing. Times are numbers in any
        unit, timestamps, or a column's name. Default: a table's index if it tells the time, or else even steps.
        """
        options, inputs = self._options(), read_training(x, y, times, id, self.encoder is not None)
        targets, buffers, about_y = self._targets(inputs, y, weight := inputs.weights(sample_weight))
        data = Examples(inputs, targets, weight, about_y[2], self.window, self._batch_size)
        vars(self).pop("ensemble_", None)
        with torch.random.fork_rng(devices=[]), refusing_too_much("width, d_state, num_heads, batch_size or window"):
            torch.default_generator.manual_seed(options["seed"])
            about_x = list(inputs.values.shape[1:]), inputs.columns, inputs.time_kind, self._features(inputs.values)
            self.schema_ = Schema(*about_x, *about_y, data.whole, data.span, data.time_unit)
            (screen := self._network().screen).fit(inputs.values, (data.dt / data.time_unit).cumsum(0), data.owner)
            data.carry(screen.static)
            buffers |= screen.state_dict(prefix="screen.")
            ensemble, self.history_ = train(lambda: self._network(buffers), data, self.max_steps, self.lr)
        self.ensemble_, self.n_features_in_ = ensemble.eval(), np.shape(items(x)[0][:1])[-1]
        vars(self).update({"feature_names_in_": x.columns.map(str).to_numpy()} if isinstance(x, pd.DataFrame) else {})
        return self

    def score(self, x: Data, y: Any, sample_weight: Any = None, times: Any = None, *, id: Any = None) -> float:
        """Over the known targets: R² as a mean over y's columns, or the accuracy."""
        inputs = self.schema.read(x, times, id)
        (y, by_sequence), found = inputs.aligned("y", y), run(self.module, inputs)[0][0]
        rows = inputs.lengths.cumsum() - 1 if by_sequence else slice(None)
        return self._metric(y.reshape(len(y), -1)[rows], found[rows], inputs.weights(sample_weight).numpy()[rows, 0])

    def build(self, features: int, targets: int) -> SequenceNetwork:
        """A new network. A subclass may return another kind."""
        context = self.width * (bool(self.num_layers) + 2 * self.schema_.whole)  # as in `Summary`
        sizes = SimpleNamespace(**self._options(), **self.schema_._asdict(), context=int(context))
        return SequenceNetwork(self.encoder, features, self.HEAD(sizes, targets), sizes)

    def save(self, folder: str | Path) -> None:
        """Write one safetensors file into the folder."""
        if not all(isinstance(name, str | int | float) for name in self.schema.y_names or []):
            raise ValueError("a file holds only classes that are text or numbers; convert y to those, and fit again")
        about = {"options": self._options(), "schema": self.schema._asdict(), "history": self.history_}
        path = Path(folder) / f"{self.FORMAT.kind}.safetensors"
        self.FORMAT.write(path, about | {"members": len(self.module)}, self.module.state_dict())

    @classmethod
    def load(cls, folder: str | Path, encoder: nn.Module | None = None, device: str = "cpu") -> Self:
        """A file holds no code. So if the model had an encoder, pass a new one of its kind, to be given the weights."""
        saved, weights = cls.FORMAT.read(path := Path(folder).expanduser() / f"{cls.FORMAT.kind}.safetensors")
        model, schema = cls(encoder, **saved["options"] | {"device": device}), upgraded_schema(saved["schema"])
        model.schema_, is_old = Schema(**schema | {"columns": Columns(*schema["columns"])}), "0.x_mean" in weights
        with torch.random.fork_rng(devices=[]):
            members = range(saved["members"])
            ensemble = Ensemble(Format1Network(model, weights) if is_old else model._network() for _ in members)
        try:
            ensemble.load_state_dict(weights)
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
