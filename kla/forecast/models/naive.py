"""The baseline: each value repeats the latest one seen at the same phase of the season."""

import numpy as np

from kla.forecast.models.distribution import Gaussians, Observed

_SEASONS = 10  # how far back it looks for a value at the same phase


class SeasonalNaive:
    """The spread is that of the baseline's own past errors, and grows like a random walk's with each season."""

    def __init__(self, season: float) -> None:
        self.lag = round(season)

    def predict(self, index: int, series: Observed, origin: np.ndarray, target: np.ndarray) -> Gaussians:
        steps, values = series
        before = np.arange(len(steps) - 1)
        errors = values[1:] - values[self._source(steps, before, steps[1:])]
        spread = np.sqrt(np.r_[0, np.square(errors).cumsum() / (before + 1)])
        source = self._source(steps, origin, target)
        seasons = np.ceil((target - steps[source]) / self.lag)
        return Gaussians(values[source], spread[origin] * np.sqrt(seasons), target - steps[origin])

    def _source(self, steps: np.ndarray, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The position to copy: at the same phase within `_SEASONS`, or else the last before that phase."""
        same_phase = target - self.lag * np.ceil((target - steps[origin]) / self.lag)
        wanted = same_phase - self.lag * np.arange(1 if (np.diff(steps) == 1).all() else _SEASONS)[:, None]
        found = np.minimum(np.searchsorted(steps, wanted + 0.5) - 1, origin).clip(0)
        return found[(np.abs(steps[found] - wanted) <= 0.5).argmax(0), np.arange(len(target))]
