"""The three estimators. `SequenceEstimator` describes their options, and fits, scores and saves them."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassifierMixin, OneToOneFeatureMixin, RegressorMixin, TransformerMixin
from sklearn.metrics import r2_score
from torch import Tensor

from kla.sequences.base import SequenceEstimator, StreamState, run, step
from kla.sequences.heads import ClassHead, GaussianHead, ReadingsHead
from kla.sequences.reading import Data, Sequences, as_numbers, is_list, items
from kla.sequences.screening import scaled_targets
from kla.storage import Format

PASSES = 7  # of the imputer, each of which leaves out another share of the readings, much as training does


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


class SequenceRegressor(RegressorMixin, SequenceEstimator):
    """Predicts y from the readings x so far, with error bars."""

    FORMAT, HEAD = Format("regressor", 2, "fit it again"), GaussianHead
    score = SequenceEstimator.score  # the mixin's knows no sequences

    def predict(self, x: Data, times: Any = None, state: StreamState | None = None, *, id: Any = None) -> Prediction:
        """For each step or each sequence, as y was given. With a `state`, x continues earlier readings."""
        outputs, state = run(self.module, inputs := self.schema_.read(x, times, id), state)
        mean, std = (self.schema_.answer(inputs, part.reshape(-1, *self.schema_.y_shape)) for part in outputs)
        return Prediction(mean, std, state)

    def step(self, x_t: Any, state: StreamState | None = None, time: Any = None) -> Prediction:
        """`predict` for one step, in constant time: x_t is [C], a table's row, or [B, C] for B streams."""
        return Prediction(*step(self.module, self.schema_, x_t, state, time))

    def _targets(self, x: Sequences, y: Any, weight: Tensor) -> tuple[Tensor, dict[str, Tensor], tuple]:
        (values, by_sequence), first = x.aligned("y", y), items(y)[0]
        if values.ndim > 2:
            raise ValueError(f"y must have one number or one vector for each step or sequence, got {values.shape[1:]}")
        is_named = isinstance(first, pd.DataFrame) or getattr(first, "name", None) is not None
        names = [*map(str, pd.DataFrame(first))] if is_named else None
        targets, counted = torch.tensor(as_numbers("y", values)).view(len(values), -1), x.starts if by_sequence else ...
        about_y = list(values.shape[1:]), names, "sequences" if by_sequence else "steps"
        return *scaled_targets(targets, targets[counted][weight[counted][:, 0] > 0]), about_y

    def _metric(self, y: np.ndarray, found: np.ndarray, weight: np.ndarray) -> float:
        columns = zip(as_numbers("y", y).T, found.T, ~pd.isna(y.T), strict=True)
        return float(np.mean([r2_score(a[known], b[known], sample_weight=weight[known]) for a, b, known in columns]))


class Probabilities(pd.DataFrame):
    """A table that also takes `[:, 1]`, which is how scikit-learn's scorers pick a class."""

    def __getitem__(self, key: Any) -> Any:
        return self.to_numpy()[key] if isinstance(key, tuple) else super().__getitem__(key)


@dataclass(eq=False, repr=False, kw_only=True)
class SequenceClassifier(ClassifierMixin, SequenceEstimator):
    """Predicts a label of any type from the readings x so far."""

    width: int = 96
    max_steps: int = 2400
    lr: float = 4e-3

    FORMAT, HEAD, BATCH_STEPS = Format("classifier", 1, "fit it again"), ClassHead, 3072
    score = SequenceEstimator.score

    @property
    def classes_(self) -> np.ndarray:
        return pd.Index(self.schema_.y_names).to_numpy()

    def predict_proba(self, x: Data, times: Any = None, *, id: Any = None) -> Any:
        """[sequences, classes], or [steps, classes] in the form of x, as y was given."""
        (proba,), _ = run(self.module, inputs := self.schema_.read(x, times, id))
        return Probabilities(found) if isinstance(found := self.schema_.answer(inputs, proba), pd.DataFrame) else found

    def predict(self, x: Data, times: Any = None, *, id: Any = None) -> Any:
        """The likeliest labels."""
        (proba,), _ = run(self.module, inputs := self.schema_.read(x, times, id))
        return self.schema_._replace(y_names=None).answer(inputs, self.classes_[proba.argmax(1)])

    def filter(self, x: Data, times: Any = None, state: StreamState | None = None, *, id: Any = None) -> tuple:
        """The probabilities at every step, and the next state. With a `state`, x continues earlier readings."""
        (proba,), state = run(self.module, inputs := self.schema_.read(x, times, id), state)
        return inputs.by_step(proba, self.schema_.y_names), state

    def step(self, x_t: Any, state: StreamState | None = None, time: Any = None) -> tuple:
        """`filter` for one step, in constant time: x_t is [C], a table's row, or [B, C] for B streams."""
        return step(self.module, self.schema_, x_t, state, time)

    def _targets(self, x: Sequences, y: Any, weight: Tensor) -> tuple[Tensor, dict[str, Tensor], tuple]:
        labels, by_sequence = x.aligned("y", y)
        codes, classes = pd.factorize(labels.ravel(), sort=True)
        is_continuous = len(classes) > 20 and labels.dtype.kind == "f" and (classes % 1).any()
        if labels.size != len(labels) or len(classes) < 2 or is_continuous:
            found = f"{labels.size // len(labels)} for each, with {len(classes)} different values"
            raise ValueError(f"y needs one label of a few classes for each step or sequence, but has {found}")
        prior = torch.tensor(np.bincount(codes + 1, weight.numpy()[:, 0])[1:] + 1).log()
        about_y = [len(classes)], pd.Index(classes).tolist(), "sequences" if by_sequence else "steps"
        return torch.tensor(np.where(codes < 0, np.nan, codes))[:, None], {"head.prior": prior}, about_y

    def _metric(self, y: np.ndarray, found: np.ndarray, weight: np.ndarray) -> float:
        known = ~pd.isna(y[:, 0])
        return float(np.average(self.classes_[found.argmax(1)[known]] == y[known, 0], weights=weight[known]))


@dataclass(eq=False, repr=False, kw_only=True)
class SequenceImputer(OneToOneFeatureMixin, TransformerMixin, SequenceEstimator):
    """Fills gaps and forecasts. It ignores y, and reads categories without filling them."""

    width: int = 96
    causal: bool = False
    max_steps: int = 1800
    lr: float = 6e-3

    FORMAT, HEAD, BATCH_STEPS = Format("imputer", 1, "fit it again"), ReadingsHead, 2048

    def predict(self, x: Data, times: Any = None, *, id: Any = None) -> Prediction:
        """Each cell's mean and std, given all other readings. Rows of NaN after the last reading are forecasts."""
        inputs, mean, std = self._left_out(x, times, id)
        return Prediction(self._shaped(inputs, mean), self._shaped(inputs, std))

    def surprise(self, x: Data, times: Any = None, *, id: Any = None) -> Any:
        """By how many standard deviations each reading misses `predict`, or NaN without a reading."""
        inputs, mean, std = self._left_out(x, times, id)
        return self._shaped(inputs, np.abs(inputs.values.numpy() - mean) / std)

    def transform(self, x: Data, times: Any = None, *, id: Any = None) -> Any:
        """x with a mean in each gap. Its readings and its other columns stay as they are."""
        (mean, _), _ = run(self.module, inputs := self.schema_.read(x, times, id))
        filled = self._shaped(inputs, np.where(inputs.values.isnan(), mean, inputs.values))
        return list(map(_with_other_columns, x, filled)) if is_list(x) else _with_other_columns(x, filled)

    def fit_transform(self, x: Data, y: Any = None, times: Any = None, **options: Any) -> Any:
        return self.fit(x, y, times, **options).transform(x, times)

    def score(self, x: Data, y: Any = None, sample_weight: Any = None, times: Any = None, *, id: Any = None) -> float:
        """Minus the mean absolute error of `predict` at the readings, in each channel's deviations."""
        (inputs, mean, _), spread = self._left_out(x, times, id), self.module.get_buffer("0.head.scale.spread")
        errors = np.abs(inputs.values.numpy() - mean) / spread.numpy(force=True)
        errors[:, len(self.schema_.y_names or spread) :] = np.nan  # the categories
        return -float(np.average(np.nan_to_num(errors), weights=inputs.weights(sample_weight).numpy() * (errors >= 0)))

    def _targets(self, x: Sequences, y: Any, weight: Tensor) -> tuple[Tensor, dict[str, Tensor], tuple]:
        if self.encoder is not None:
            raise ValueError("an imputer predicts x's own channels, so it takes no encoder")
        values, buffers = scaled_targets(x.values, x.values[weight[:, 0] > 0])
        names = x.columns.numbers or range(values.shape[1])
        if empty := [name for name, column in zip(names, values.T, strict=False) if column.isnan().all()]:
            raise ValueError(f"x's channels {empty} have no reading to learn from; drop them")
        values[:, len(names) :] = np.nan
        return values, buffers, ([values.shape[1]], x.columns.numbers or None, "readings")

    def _left_out(self, data: Data, times: Any, id: Any) -> tuple:
        """The sequences, means and stds. No pass leaves out two readings in a row of one channel."""
        found, present = run(self.module, x := self.schema_.read(data, times, id))[0], ~x.values.isnan()
        count = present.cumsum(0) - (present.cumsum(0) - present.long())[x.starts.repeat(x.lengths)]
        turn = (count + 3 * torch.arange(count.shape[1])) % PASSES
        for hidden in ((turn == index) & present for index in range(PASSES)):
            outputs = run(self.module, x._replace(values=x.values.masked_fill(hidden, np.nan)))[0]
            found = [np.where(hidden, new, old) for new, old in zip(outputs, found, strict=True)]
        return x, *found

    def _shaped(self, x: Sequences, values: np.ndarray) -> Any:
        names, is_flat = self.schema_.y_names, np.ndim(items(x.source)[0]) == 1
        return x.by_step(values[:, 0] if is_flat else values[:, : len(names or values.T)], names)


def _with_other_columns(old: Any, new: Any) -> Any:
    if not isinstance(old, pd.DataFrame):
        return new
    filled, is_named = old.copy(), str(new.columns[0]) in old.columns.map(str)
    filled[[{str(name): name for name in old}[str(name)] for name in new] if is_named else old.columns] = new.to_numpy()
    return filled
