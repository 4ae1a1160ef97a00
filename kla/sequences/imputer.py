"""`SequenceImputer`: any sensor at any time, from the other readings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import TransformerMixin
from torch import Tensor

from kla.sequences.estimator import SequenceEstimator
from kla.sequences.heads import ReadingsHead
from kla.sequences.inference import run
from kla.sequences.network import LEVELS, Architecture
from kla.sequences.reading import Data, Sequences, is_list, items
from kla.sequences.regressor import Prediction
from kla.sequences.screening import scaled_targets
from kla.storage import Format

PASSES = 7  # each of which leaves out another share of the readings, much as training does


@dataclass(eq=False, repr=False, kw_only=True)
class SequenceImputer(SequenceEstimator, TransformerMixin):
    """Fills gaps and forecasts. It ignores y, and reads categories without filling them."""

    width: int = 96
    causal: bool = False
    max_steps: int = 1800
    lr: float = 6e-3

    FORMAT = Format("imputer", 1, "fit it again")
    BATCH_STEPS = 2048

    def predict(self, x: Data, times: Any = None, *, id: Any = None) -> Prediction:
        """Each cell's mean and std, given all other readings. Rows of NaN after the last reading are forecasts."""
        mean, std = self._left_out(inputs := self.schema.read(x, times, id))
        return Prediction(self._shaped(inputs, mean), self._shaped(inputs, std))

    def surprise(self, x: Data, times: Any = None, *, id: Any = None) -> Any:
        """By how many standard deviations each reading misses `predict`, or NaN without a reading."""
        mean, std = self._left_out(inputs := self.schema.read(x, times, id))
        return self._shaped(inputs, np.abs(inputs.values.numpy() - mean) / std)

    def transform(self, x: Data, times: Any = None, *, id: Any = None) -> Any:
        """x with a mean in each gap. Its readings and its other columns stay as they are."""
        (mean, _), _ = run(self.module, inputs := self.schema.read(x, times, id))
        filled = self._shaped(inputs, np.where(inputs.values.isnan(), mean, inputs.values))
        return list(map(_with_other_columns, x, filled)) if is_list(x) else _with_other_columns(x, filled)

    def fit_transform(self, x: Data, y: Any = None, times: Any = None, **options: Any) -> Any:
        return self.fit(x, y, times, **options).transform(x, times)

    def score(self, x: Data, y: Any = None, sample_weight: Any = None, times: Any = None, *, id: Any = None) -> float:
        """Minus the mean absolute error of `predict` at the readings, in each channel's deviations."""
        inputs, spread = self.schema.read(x, times, id), self.module.get_buffer("0.head.scale.spread").numpy(force=True)
        errors = (np.abs(inputs.values.numpy() - self._left_out(inputs)[0]) / spread)[
            :, : len(self.schema.y_names or spread)
        ]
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

    def _head(self, sizes: Architecture, targets: int) -> ReadingsHead:
        return ReadingsHead(sizes.width, sizes.context, targets, LEVELS * (2 - sizes.causal))

    def _left_out(self, x: Sequences) -> list[np.ndarray]:
        """No pass leaves out two readings in a row of one channel."""
        found, present = run(self.module, x)[0], ~x.values.isnan()
        count = present.cumsum(0) - (present.cumsum(0) - present.long())[x.starts.repeat(x.lengths)]
        turn = (count + 3 * torch.arange(count.shape[1])) % PASSES
        for hidden in ((turn == index) & present for index in range(PASSES)):
            outputs = run(self.module, x._replace(values=x.values.masked_fill(hidden, np.nan)))[0]
            found = [np.where(hidden, new, old) for new, old in zip(outputs, found, strict=True)]
        return found

    def _shaped(self, x: Sequences, values: np.ndarray) -> Any:
        names, is_flat = self.schema.y_names, np.ndim(items(x.source)[0]) == 1
        return x.by_step(values[:, 0] if is_flat else values[:, : len(names or values.T)], names)


def _with_other_columns(old: Any, new: Any) -> Any:
    if not isinstance(old, pd.DataFrame):
        return new
    filled, is_named = old.copy(), str(new.columns[0]) in old.columns.map(str)
    filled[[{str(name): name for name in old}[str(name)] for name in new] if is_named else old.columns] = new.to_numpy()
    return filled
