"""`SequenceClassifier`: calibrated probabilities for each sequence or each step."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClassifierMixin
from torch import Tensor

from kla.sequences.estimator import SequenceEstimator
from kla.sequences.heads import ClassHead
from kla.sequences.inference import StreamState, run
from kla.sequences.network import Architecture
from kla.sequences.reading import Data, Sequences
from kla.storage import Format


class Classification(NamedTuple):
    proba: Any  # with the classes on the last axis
    state: StreamState


class Probabilities(pd.DataFrame):
    """A table that also takes `[:, 1]`, which is how scikit-learn's scorers pick a class."""

    def __getitem__(self, key: Any) -> Any:
        return self.to_numpy()[key] if isinstance(key, tuple) else super().__getitem__(key)


@dataclass(eq=False, repr=False, kw_only=True)
class SequenceClassifier(SequenceEstimator, ClassifierMixin):
    """Predicts a label of any type from the readings x so far. `SequenceEstimator` describes the options."""

    width: int = 96
    max_steps: int = 2400
    lr: float = 4e-3

    FORMAT = Format("classifier", 1, "fit it again")
    BATCH_STEPS = 3072

    @property
    def classes_(self) -> np.ndarray:
        return pd.Index(self.schema.y_names).to_numpy()

    def predict_proba(self, x: Data, times: Any = None, *, id: Any = None) -> Any:
        """[sequences, classes], or [steps, classes] in the form of x, as y was given."""
        found = self.schema.answer(inputs := self.schema.read(x, times, id), run(self.module, inputs)[0][0])
        return Probabilities(found) if isinstance(found, pd.DataFrame) else found

    def predict(self, x: Data, times: Any = None, *, id: Any = None) -> Any:
        """The likeliest labels."""
        (proba,), _ = run(self.module, inputs := self.schema.read(x, times, id))
        return self.schema._replace(y_names=None).answer(inputs, self.classes_[proba.argmax(1)])

    def filter(self, x: Data, times: Any = None, state: StreamState | None = None, *, id: Any = None) -> Classification:
        """The probabilities at every step, in the form of x. With a `state`, x continues earlier readings."""
        (proba,), state = run(self.module, inputs := self.schema.read(x, times, id), state)
        return Classification(inputs.by_step(proba, self.schema.y_names), state)

    def step(self, x_t: Any, state: StreamState | None = None, time: Any = None) -> Classification:
        """`filter` for one step, in constant time: x_t is [C], a table's row, or [B, C] for B streams."""
        (proba,), state = self.schema.step(self.module, x_t, state, time)
        return Classification(proba, state)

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

    def _head(self, sizes: Architecture, targets: int) -> ClassHead:
        return ClassHead(sizes.width + sizes.context, targets)

    def _metric(self, y: np.ndarray, found: np.ndarray, weight: np.ndarray) -> float:
        known = ~pd.isna(y[:, 0])
        return float(np.average(self.classes_[found.argmax(1)[known]] == y[known, 0], weights=weight[known]))
