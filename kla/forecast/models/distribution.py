"""From a model's Gaussians to calibrated forecasts.

A model gives a mean m and a deviation s, on the data's scale or its logarithm. The forecast is m + s·lead^b·h(z) for a
standard normal z. The odd, increasing, piecewise linear h maps normal quantiles to those of held-out errors, as in
split conformal prediction. Because h increases, quantiles cannot cross.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

Observed = tuple[np.ndarray, np.ndarray]  # the steps of a series that have a value, and those values
Questions = tuple[Observed, np.ndarray, np.ndarray]  # a series, the position of each origin, and each step to forecast

_LOWER = np.array([0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4])
LEVELS, MEDIAN = np.r_[_LOWER, 0.5, 1 - _LOWER[::-1]], len(_LOWER)  # of a grid of quantiles
_COVERAGES = np.array([0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 0.999])
_BAND, _MISSES = 3, 0.2  # the 80% band: its index in _COVERAGES, and the share of values that it should miss
_MEDIAN_ERROR = 0.674  # of a standard normal value
_MAX_TYPICAL, _MAX_ERROR = 100, 12  # the typical error is at most so many deviations, and any other so many times that
_PRIOR_COUNT = 10  # errors that weigh as much as the Gaussian guess
_ERROR_OFFSET = 0.1  # keeps the logarithm of an exact hit finite
_MIN_LEAD_SPREAD = 0.1  # of the leads' logarithms, below which no growth is fitted
_MAX_GROWTH = 0.5  # of b: that of a random walk
_MIN_RISE = 0.02  # of h between two knots, as a share of the Gaussian's
_TRACKING_RATE, _TRACKING_PER_HORIZON, _WIDENING_LIMITS = 0.004, 0.1, (-1, 5)  # all in logarithms of the spread
MAX_LOG = 300  # a larger logarithm would overflow once its value is squared


def normal_quantile(levels: Sequence[float] | np.ndarray) -> np.ndarray:
    return torch.special.ndtri(torch.tensor(levels, dtype=torch.float64)).numpy()


_NORMAL = normal_quantile((1 + _COVERAGES) / 2)


class Gaussians(NamedTuple):
    """[K] forecasts of one series, `lead` steps ahead; of its logarithm if `log`."""

    mean: np.ndarray
    std: np.ndarray
    lead: np.ndarray
    log: bool = False

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """The size of each error in deviations: 0 for a hit even with no spread, and inf for the impossible."""
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.abs((np.log(np.maximum(values, 0)) if self.log else values) - self.mean)
            return np.where(error == 0, 0, error / self.std)


class Calibration(NamedTuple):
    """h at the normal quantiles of a few coverages, and b. The default changes nothing."""

    knots: Sequence[float] = tuple(_NORMAL.tolist())
    growth: float = 0.0

    @classmethod
    def fit(cls, errors: np.ndarray, lead: np.ndarray, count: float) -> "Calibration":
        """From standardised errors that are worth `count` independent ones. Few of them stay near the Gaussian."""
        if not len(errors):
            return cls()
        typical = np.clip(np.median(errors) / _MEDIAN_ERROR, 1, _MAX_TYPICAL)  # 1 if the model's deviations are right
        errors, trust = np.minimum(errors, _MAX_ERROR * typical), count / (count + _PRIOR_COUNT)
        far = np.log(np.maximum(lead, 1))
        slope = np.polyfit(far, np.log(errors + _ERROR_OFFSET), 1)[0] if far.std() > _MIN_LEAD_SPREAD else 0
        growth = trust * float(np.clip(slope, 0, _MAX_GROWTH))  # never below 0: the bands must not narrow
        seen = np.quantile(errors / np.exp(growth * far), _COVERAGES)
        gaussian = _NORMAL * (trust * seen[_BAND] / _NORMAL[_BAND] + (1 - trust) / np.exp(growth * far.mean()))
        beyond = count * np.minimum(_COVERAGES, 1 - _COVERAGES)
        weights = beyond / (beyond + _PRIOR_COUNT)
        knots = gaussian + (seen - gaussian) * weights
        for i in range(_BAND + 1, len(knots)):  # a tail that has proved heavy stays so where errors are too few to tell
            knots[i] += (1 - weights[i]) * max(knots[i - 1] * _NORMAL[i] / _NORMAL[i - 1] - gaussian[i], 0)
        rises = np.maximum(np.diff(knots, prepend=0), _MIN_RISE * np.diff(gaussian, prepend=0))
        return cls(rises.cumsum().tolist(), growth)

    def grid(self, forecast: Gaussians) -> np.ndarray:
        """The quantiles [K, LEVELS]."""
        z = normal_quantile(LEVELS)
        h = np.sign(z) * np.interp(np.abs(z), np.r_[0, _NORMAL], np.r_[0, self.knots])
        values = forecast.mean[:, None] + (forecast.std * self._growth(forecast))[:, None] * h
        return np.exp(np.minimum(values, MAX_LOG)) if forecast.log else values

    def track(self, forecast: Gaussians, values: np.ndarray, widening: float, horizon: int) -> list[float]:
        """The log of a factor on the spread after each value, as in adaptive conformal inference (arXiv 2106.00170).

        A miss of the 80% band adds four times what a hit takes away, so in the long run the band holds 80% even if
        the series changes. Far forecasts are tested late, so their steps must be small.
        """
        rate, result = min(_TRACKING_RATE, _TRACKING_PER_HORIZON / horizon), []
        for error in (forecast.standardise(values) / self._growth(forecast) / self.knots[_BAND]).tolist():
            widening += rate * ((error > math.exp(widening)) - _MISSES)
            widening = min(max(widening, _WIDENING_LIMITS[0]), _WIDENING_LIMITS[1])
            result.append(widening)
        return result

    def _growth(self, forecast: Gaussians) -> np.ndarray:
        return np.maximum(forecast.lead, 1) ** self.growth


def floor_of(values: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """A series that by each origin has touched 0, and never gone below it, is a count or an amount."""
    return np.where(np.minimum.accumulate(values)[origin] == 0, 0, -np.inf)
