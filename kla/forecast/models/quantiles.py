"""Forecasts of any shape, held as their quantiles at fixed levels.

Between two levels, a quantile is linear in the normal score z. Past the last, its distance from the median grows in
proportion to z.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kla.forecast.models.distribution import FAR, LEVELS, MEDIAN, normal_quantile, surprise_of

NORMAL = normal_quantile(LEVELS)
BANDS = 0.8, 0.95  # those that calibration looks at
_EDGES = normal_quantile([(1 + band) / 2 for band in BANDS])


def _mixing(z: np.ndarray) -> np.ndarray:
    """[LEVELS, len(z)]: what each level's distance from the median adds to that at each z."""
    knots, units = np.r_[FAR * NORMAL[0], NORMAL, FAR * NORMAL[-1]], np.eye(len(LEVELS))
    return np.array([np.interp(z, knots, np.r_[FAR * unit[0], unit, FAR * unit[-1]]) for unit in units])


_NODES = np.linspace(-4.5, 4.5, 91)
_AT_NODES, _WEIGHTS = _mixing(_NODES), np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Quantiles(NamedTuple):
    """[K] forecasts. What `grid` [K, LEVELS] puts below `floor` [K] lies at the floor."""

    grid: np.ndarray
    floor: np.ndarray

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        return self._values(_mixing_of(tuple(levels)))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of the whole distribution, so also of a skewed one."""
        values = self._values(_AT_NODES)
        median = values[:, len(_NODES) // 2]
        mean = median + (values - median[:, None]) @ _WEIGHTS
        return mean, np.sqrt(np.square(values - mean[:, None]) @ _WEIGHTS)

    def surprise(self, values: np.ndarray) -> np.ndarray:
        """−log of twice the chance of a value at least this far out on its side."""
        offsets, error = self._offsets, values - self.grid[:, MEDIAN]
        above = (offsets < error[:, None]).sum(1)
        low, high = np.where(above == len(LEVELS), MEDIAN, above - 1), np.minimum(above, len(LEVELS) - 1)
        low, rows = np.where(above == 0, MEDIAN, low), np.arange(len(values))
        with np.errstate(divide="ignore", invalid="ignore"):
            share = (error - offsets[rows, low]) / (offsets[rows, high] - offsets[rows, low])
        z = np.where(error == 0, 0, NORMAL[low] + share * (NORMAL[high] - NORMAL[low]))
        return surprise_of(np.where(values <= self.floor, np.minimum(z, 0), z))

    def stretched(self, factors: Sequence[float]) -> "Quantiles":
        """With each of the BANDS wider by its factor."""
        offsets = self._offsets * np.interp(np.abs(NORMAL), _EDGES, factors)
        return self._replace(grid=self.grid[:, MEDIAN, None] + np.sort(offsets))

    def blurred(self, std: np.ndarray) -> "Quantiles":
        """About what an independent normal error of deviation `std` [K] would make of them."""
        offsets = np.sign(NORMAL) * np.hypot(self._offsets, std[:, None] * NORMAL)
        return self._replace(grid=self.grid[:, MEDIAN, None] + offsets)

    def overshoot(self, values: np.ndarray) -> np.ndarray:
        """[K, BANDS]: the factor by which each band would just hold the value. NaN if a band meets the floor."""
        error, offsets = values - self.grid[:, MEDIAN], self._offsets
        low, high = (offsets @ _mixing_of(tuple((1 + sign * band) / 2 for band in BANDS)) for sign in (-1, 1))
        free = (self.grid[:, MEDIAN] + low[:, -1] > self.floor) & (low[:, 0] < 0) & (high[:, 0] > 0)
        return error[:, None] / np.where(free[:, None], np.where(error[:, None] < 0, low, high), np.nan)

    @property
    def _offsets(self) -> np.ndarray:
        return self.grid - self.grid[:, MEDIAN, None]

    def _values(self, mixing: np.ndarray) -> np.ndarray:
        return np.maximum(self.grid[:, MEDIAN, None] + self._offsets @ mixing, self.floor[:, None])


@lru_cache(32)
def _mixing_of(levels: tuple[float, ...]) -> np.ndarray:
    return _mixing(normal_quantile(levels))
