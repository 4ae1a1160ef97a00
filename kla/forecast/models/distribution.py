"""From a model's Gaussians to calibrated forecasts.

A model gives a mean m and a deviation s, on the data's scale or its logarithm. The forecast is m + s·lead^b·h(z) for a
standard normal z. The odd, increasing, piecewise linear h maps normal quantiles to those of held-out errors, as in
split conformal prediction. Because h increases, quantiles cannot cross.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch

Observed = tuple[np.ndarray, np.ndarray]  # the steps of a series that have a value, and those values

_COVERAGES = np.array([0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 0.999])
_FAR = 1e9  # a last knot, which continues h in proportion


def normal_quantile(levels: Sequence[float] | np.ndarray) -> np.ndarray:
    return torch.special.ndtri(torch.tensor(levels, dtype=torch.float64)).numpy()


def surprise_of(z: np.ndarray) -> np.ndarray:
    """−log of the chance that a standard normal value lies at least as far from 0."""
    return np.abs(np.log(2) + torch.special.log_ndtr(torch.tensor(-np.abs(z))).numpy())


_NORMAL = normal_quantile((1 + _COVERAGES) / 2)


class Gaussians(NamedTuple):
    """[K] forecasts of one series, `lead` steps ahead; of its logarithm if `log`."""

    mean: np.ndarray
    std: np.ndarray
    lead: np.ndarray
    log: bool = False

    def part(self, rows: slice) -> "Gaussians":
        return Gaussians(self.mean[rows], self.std[rows], self.lead[rows], self.log)

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """The size of each error in deviations: 0 for a hit even with no spread, and inf for the impossible."""
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.abs((np.log(np.maximum(values, 0)) if self.log else values) - self.mean)
            return np.where(error == 0, 0, error / self.std)


class Predictor(Protocol):
    def predict(self, index: int, series: Observed, origin: np.ndarray, target: np.ndarray) -> Gaussians:
        """Forecast series `index` at the steps `target` [K], each from its values up to position `origin` [K]."""


class Calibration(NamedTuple):
    """h at the normal quantiles of a few coverages, and b. The default changes nothing."""

    knots: Sequence[float] = tuple(_NORMAL.tolist())
    growth: float = 0.0

    @classmethod
    def fit(cls, errors: np.ndarray, lead: np.ndarray, count: float) -> "Calibration":
        """From standardised errors that are worth `count` independent ones. Few of them stay near the Gaussian."""
        if not len(errors):
            return cls()
        typical = np.clip(np.median(errors) / 0.674, 1, 100)  # 1 if the model's deviations are right
        errors, trust = np.minimum(errors, 12 * typical), count / (count + 10)
        far = np.log(np.maximum(lead, 1))
        slope = np.polyfit(far, np.log(errors + 0.1), 1)[0] if far.std() > 0.1 else 0
        growth = trust * float(np.clip(slope, 0, 0.5))  # never below 0: the bands must not narrow
        seen = np.quantile(errors / np.exp(growth * far), _COVERAGES)
        gaussian = _NORMAL * (trust * seen[3] / _NORMAL[3] + (1 - trust) / np.exp(growth * far.mean()))
        beyond = count * np.minimum(_COVERAGES, 1 - _COVERAGES)
        knots = gaussian + (seen - gaussian) * beyond / (beyond + 10)
        rises = np.maximum(np.diff(knots, prepend=0), 0.02 * np.diff(gaussian, prepend=0))
        return cls(rises.cumsum().tolist(), growth)

    def quantiles(self, forecast: Gaussians, levels: Sequence[float], floor: np.ndarray) -> np.ndarray:
        """[K, levels], none below `floor` [K]."""
        return self._values(forecast, normal_quantile(levels), floor)

    def moments(self, forecast: Gaussians, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation, by Gauss-Hermite quadrature."""
        z, weights = np.polynomial.hermite_e.hermegauss(21)
        values, weights = self._values(forecast, z, floor), weights / weights.sum()
        median = values[:, 10]
        mean = median + (values - median[:, None]) @ weights
        return mean, np.sqrt(np.square(values - mean[:, None]) @ weights)

    def surprise(self, forecast: Gaussians, values: np.ndarray) -> np.ndarray:
        """−log of the chance of an error at least this large."""
        normal, knots = self._curve()
        return surprise_of(
            np.interp(forecast.standardise(values) / self._stretch(forecast), knots, normal, right=np.inf)
        )

    def track(self, forecast: Gaussians, values: np.ndarray, widening: float, horizon: int) -> list[float]:
        """The log of a factor on the spread after each value, as in adaptive conformal inference (arXiv 2106.00170).

        A miss of the 80% band adds four times what a hit takes away, so in the long run the band holds 80% even if
        the series changes. Far forecasts are tested late, so their steps must be small.
        """
        rate, result = min(0.004, 0.1 / horizon), []
        for error in (forecast.standardise(values) / self._stretch(forecast) / self.knots[3]).tolist():
            widening = min(max(widening + rate * ((error > math.exp(widening)) - 0.2), -1), 5)
            result.append(widening)
        return result

    def _values(self, forecast: Gaussians, z: np.ndarray, floor: np.ndarray) -> np.ndarray:
        h = np.sign(z) * np.interp(np.abs(z), *self._curve())
        values = forecast.mean[:, None] + (forecast.std * self._stretch(forecast))[:, None] * h
        return np.maximum(np.exp(np.minimum(values, 300)) if forecast.log else values, floor[:, None])

    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        return np.r_[0, _NORMAL, _FAR * _NORMAL[-1]], np.r_[0, self.knots, _FAR * self.knots[-1]]

    def _stretch(self, forecast: Gaussians) -> np.ndarray:
        return np.maximum(forecast.lead, 1) ** self.growth


class Calibrated(NamedTuple):
    """[K] forecasts with all that they need, and the methods of `Quantiles`."""

    gaussians: Gaussians
    calibration: Calibration
    floor: np.ndarray

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        return self.calibration.quantiles(self.gaussians, list(levels), self.floor)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.calibration.moments(self.gaussians, self.floor)

    def surprise(self, values: np.ndarray) -> np.ndarray:
        return self.calibration.surprise(self.gaussians, values)


def floor_of(values: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """A series that by each origin has touched 0, and never gone below it, is a count or an amount."""
    return np.where(np.minimum.accumulate(values)[origin] == 0, 0, -np.inf)
