"""`SequenceRegressor`: a Gaussian for each target."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from torch import Tensor

from kla.sequences.estimator import SequenceEstimator
from kla.sequences.heads import GaussianHead
from kla.sequences.inference import StreamState, run
from kla.sequences.network import Architecture
from kla.sequences.reading import Data, Sequences, Table, items
from kla.sequences.screening import scaled_targets
from kla.sequences.tables import as_numbers
from kla.storage import Format


class Prediction(NamedTuple):
    """Gaussians, and the state to go on from. To NumPy and to scikit-learn's metrics it is the mean."""

    mean: Any
    std: Any
    state: StreamState | None = None

    def quantile(self, level: float) -> Any:
        """The value that the target stays below with this probability, shaped like `mean`."""
        if not 0 < level < 1:
            raise ValueError(f"a quantile's level lies between 0 and 1, got {level}")
        if isinstance(self.mean, list):
            return [Prediction(*pair).quantile(level) for pair in zip(self.mean, self.std, strict=True)]
        return self.mean + NormalDist().inv_cdf(level) * self.std

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.mean)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.mean, dtype)


class SequenceRegressor(SequenceEstimator, RegressorMixin):
    """Predicts y from the readings x so far, with error bars. `SequenceEstimator` describes the options."""

    FORMAT = Format("regressor", 2, "fit it again")

    def predict(self, x: Data, times: Any = None, state: StreamState | None = None, *, id: Any = None) -> Prediction:
        """For each step or each sequence, as y was given. With a `state`, x continues earlier readings."""
        outputs, state = run(self.module, inputs := self.schema.read(x, times, id), state)
        mean, std = (self.schema.answer(inputs, part.reshape(-1, *self.schema.y_shape)) for part in outputs)
        return Prediction(mean, std, state)

    def step(self, x_t: Any, state: StreamState | None = None, time: Any = None) -> Prediction:
        """`predict` for one step, in constant time: x_t is [C], a table's row, or [B, C] for B streams."""
        (mean, std), state = self.schema.step(self.module, x_t, state, time)
        return Prediction(mean, std, state)

    def _targets(self, x: Sequences, y: Any, weight: Tensor) -> tuple[Tensor, dict[str, Tensor], tuple]:
        (values, by_sequence), first = x.aligned("y", y), items(y)[0]
        if values.ndim > 2:
            raise ValueError(f"y must have one number or one vector for each step or sequence, got {values.shape[1:]}")
        names = (
            [*map(str, pd.DataFrame(first))]
            if isinstance(first, Table) and getattr(first, "name", 0) is not None
            else None
        )
        targets, counted = torch.tensor(as_numbers("y", values)).view(len(values), -1), x.starts if by_sequence else ...
        about_y = list(values.shape[1:]), names, "sequences" if by_sequence else "steps"
        return *scaled_targets(targets, targets[counted][weight[counted][:, 0] > 0]), about_y

    def _head(self, sizes: Architecture, targets: int) -> GaussianHead:
        return GaussianHead(sizes.width, sizes.context, targets)

    def _metric(self, y: np.ndarray, found: np.ndarray, weight: np.ndarray) -> float:
        columns = zip(as_numbers("y", y).T, found.T, ~pd.isna(y.T), strict=True)
        return float(np.mean([r2_score(a[known], b[known], sample_weight=weight[known]) for a, b, known in columns]))
