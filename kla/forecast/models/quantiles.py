"""Forecasts of any shape, held as their quantiles at fixed levels.

Between two levels, a quantile is linear in the normal score z. Past the last, its distance from the median grows in
proportion to z.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from kla.forecast.models.distribution import LEVELS, MEDIAN, normal_quantile

NORMAL = normal_quantile(LEVELS)
_EDGES = normal_quantile([0.9, 0.975])  # of the 80% and 95% bands
_FAR = 1e9  # a last knot, which continues the tails
_FLAT = 8  # equal values in a row


def _mixing(z: np.ndarray) -> np.ndarray:
    """[LEVELS, len(z)]: what each level's distance from the median adds to that at each z."""
    knots, units = np.r_[_FAR * NORMAL[0], NORMAL, _FAR * NORMAL[-1]], np.eye(len(LEVELS))
    return np.array([np.interp(z, knots, np.r_[_FAR * unit[0], unit, _FAR * unit[-1]]) for unit in units])


_NODES = np.linspace(-4.5, 4.5, 91)
_AT_NODES, _WEIGHTS = _mixing(_NODES), np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Quantiles(NamedTuple):
    """[K] forecasts. What `grid` [K, LEVELS] puts below `floor` [K] lies at the floor."""

    grid: np.ndarray
    floor: np.ndarray | float = -np.inf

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
        above = ((offsets < error[:, None]) | ((offsets == error[:, None]) & (offsets < 0))).sum(1)  # ties look inward
        low, high = np.where(above == len(LEVELS), MEDIAN, above - 1), np.minimum(above, len(LEVELS) - 1)
        low, rows = np.where(above == 0, MEDIAN, low), np.arange(len(values))
        with np.errstate(divide="ignore", invalid="ignore"):
            share = (error - offsets[rows, low]) / (offsets[rows, high] - offsets[rows, low])
        z = np.where(error == 0, 0, NORMAL[low] + share * (NORMAL[high] - NORMAL[low]))
        z = np.where(values <= self.floor, np.minimum(z, 0), z)
        return np.abs(np.log(2) + torch.special.log_ndtr(torch.tensor(-np.abs(z))).numpy())

    def scaled(self, factors: Sequence[float]) -> "Quantiles":
        """With the 80% and the 95% band each wider by its factor."""
        offsets = self._offsets * np.interp(np.abs(NORMAL), _EDGES, factors)
        return self._replace(grid=self.grid[:, MEDIAN, None] + np.sort(offsets))

    def blurred(self, std: np.ndarray) -> "Quantiles":
        """About what an independent normal error of deviation `std` [K] would make of them."""
        offsets = np.sign(NORMAL) * np.hypot(self._offsets, std[:, None] * NORMAL)
        return self._replace(grid=self.grid[:, MEDIAN, None] + offsets)

    def with_zeros(self, chance: np.ndarray) -> "Quantiles":
        """The mixture that follows these forecasts with this `chance` [K], and is 0 otherwise."""

        def at(levels: np.ndarray) -> np.ndarray:
            place = np.interp(normal_quantile(levels.clip(0, 1)), NORMAL, np.arange(len(LEVELS)))
            low = np.minimum(place.astype(int), len(LEVELS) - 2)
            below, above = (np.take_along_axis(self.grid, column, 1) for column in (low, low + 1))
            return below + (place - low) * (above - below)

        left, right = LEVELS / chance[:, None], 1 - (1 - LEVELS) / chance[:, None]
        return self._replace(grid=np.minimum(at(left), 0) * (left < 1) + np.maximum(at(right), 0) * (right > 0))

    def held(self, last: np.ndarray, sticky: np.ndarray) -> "Quantiles":
        """With the `last` value as the median, wherever that moves it by less than `sticky`."""
        median = np.maximum(self.grid[:, MEDIAN], self.floor)
        moved = (np.abs(last - median) < sticky) & (last != median)
        return self._replace(grid=np.where(moved[:, None], last[:, None] + self._offsets, self.grid))

    @property
    def _offsets(self) -> np.ndarray:
        return self.grid - self.grid[:, MEDIAN, None]

    def _values(self, mixing: np.ndarray) -> np.ndarray:
        return np.maximum(self.grid[:, MEDIAN, None] + self._offsets @ mixing, np.reshape(self.floor, (-1, 1)))


def stickiness(values: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """How far from its last value a forecast must lie to be believed, at each origin. It is 0 unless a series is flat.

    A flat run that is longer than any before it, as of a pegged rate, is expected to last. In any other, which may
    be a night or a winter, a forecast of less than half an ordinary move is taken as one of no move.
    """
    if (values[origin] != values[origin - 1]).all():
        return np.zeros(len(origin))
    moves, position = np.abs(np.diff(values, prepend=values[0])), np.arange(len(values))
    run = position + 1 - np.maximum.accumulate(position * (moves > 0))
    usual = moves.cumsum() / np.maximum((moves > 0).cumsum(), 1)
    record = run > np.maximum.accumulate(np.r_[0, run[:-1]] * (moves > 0))
    return np.select([run < _FLAT, record], [0, np.inf], usual / 2)[origin]


@lru_cache(32)
def _mixing_of(levels: tuple[float, ...]) -> np.ndarray:
    return _mixing(normal_quantile(levels))
