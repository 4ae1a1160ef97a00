"""A Kalman filter and smoother for y = level + transient + seasons + noise, as in the bank but with any variances."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kla.forecast.models.pretrained import bank
from kla.forecast.models.pretrained.bank import advance, compiled, correct, dot, observe


class Noises(NamedTuple):
    """Variances, where that of an observation is 1."""

    level: float
    slope: float = 0
    transient: float = 0
    persistence: float = 0  # the share of the transient that outlasts a step
    size: float = 5  # of the seasons, and how fast they `drift`, as multiples of the bank's
    drift: float = 1


NOISES = [Noises(level, 0, *transient) for level in (1e-5, 3e-3, 0.1) for transient in ((0, 0), (1, 0.6), (5, 0.9))]
NOISES += [Noises(1), Noises(20), Noises(0.01, 1e-4), Noises(1, 0.1)]
_UNKNOWN = 5e5  # the variance of a level about which nothing is known
_BASE = 2  # the filter of the bank whose seasons are used


class _System(NamedTuple):
    gaps: np.ndarray  # [T] the dt before each step
    shocks: np.ndarray  # [T] the variance that the level gains there
    rows: np.ndarray  # [T, N] the observation matrices
    cov: np.ndarray  # the prior's, which a kernel overwrites
    settings: np.ndarray  # as for a filter of the bank
    drift: np.ndarray


class Smoother:
    """The level starts anew at each step that `breaks` [T] marks."""

    def __init__(self, steps: np.ndarray, seasons: Sequence[float], breaks: np.ndarray | None = None) -> None:
        self.design, self.gaps = bank.design(tuple(sorted(seasons))), np.diff(steps, prepend=steps[0])
        self.shocks = np.zeros(len(steps)) if breaks is None else _UNKNOWN * breaks
        turns = steps[:, None] * self.design.angles
        waves = np.stack([np.cos(turns), np.sin(turns)], 2).reshape(len(steps), -1)
        self.rows = np.ascontiguousarray(np.c_[np.tile([1.0, 0, 1], (len(steps), 1)), waves])

    def whiten(self, columns: np.ndarray, noises: Noises) -> tuple[np.ndarray, float]:
        """The standardised innovations of columns [T, C] after the first row, and the sum of their log variances."""
        innovations, variances, size = np.array(columns, order="C"), np.empty(len(columns)), self.rows.shape[1]
        _whiten(self._system(noises), innovations, variances, np.zeros((columns.shape[1], size)), np.empty(size))
        return innovations[1:] / np.sqrt(variances[1:, None]), float(np.log(variances[1:]).sum())

    def smooth(self, y: np.ndarray, extra: np.ndarray, noises: Noises) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each y [T] given all the others. NaN is missing, and `extra` [T] adds noise."""
        mean, var, _ = self._backward(y, extra, noises)
        return mean, np.maximum(var, 1)

    def residuals(self, y: np.ndarray, noises: Noises) -> tuple[np.ndarray, np.ndarray]:
        """In deviations, how far each value alone is off, and how far the level jumps just before it."""
        mean, var, jumps = self._backward(y, np.zeros(len(y)), noises)
        return np.abs(y - mean) / np.sqrt(np.maximum(var, 1)), jumps

    def _backward(self, y: np.ndarray, extra: np.ndarray, noises: Noises) -> np.ndarray:
        size, found = self.rows.shape[1], np.empty((3, len(y)))
        work = np.zeros((3, size)), np.zeros((size, size)), np.empty_like(self.rows)
        _smooth(self._system(noises), np.array(y), 1 + extra, work, found)
        return found

    def _system(self, noises: Noises) -> _System:
        settings, cov = np.zeros(bank.ROBUST + 1), noises.size * self.design.prior[_BASE]
        settings[[bank.LEVEL, bank.SLOPE, bank.TRANSIENT, bank.PERSISTENCE]] = noises[:4]
        cov[0, 0], cov[1, 1], cov[2, 2] = _UNKNOWN, 1 + noises.level, noises.transient
        return _System(self.gaps, self.shocks, self.rows, cov, settings, noises.drift * self.design.drift[_BASE])


@compiled
def _whiten(system: _System, columns: np.ndarray, variances: np.ndarray, means: np.ndarray, gain: np.ndarray) -> None:
    """Replace the columns by their innovations."""
    (gaps, shocks, rows, cov, settings, drift), size = system, len(gain)
    for t in range(len(gaps)):
        reach, persistence = advance(gaps[t], means[0], cov, settings, drift, size)
        cov[0, 0] += shocks[t]
        variances[t] = observe(cov, rows[t], gain, size, 1.0)
        for c in range(len(means)):
            if c:
                means[c, 0], means[c, 2] = means[c, 0] + reach * means[c, 1], persistence * means[c, 2]
            columns[t, c] = correct(columns[t, c], means[c], rows[t], gain, size, variances[t], math.inf)


@compiled
def _smooth(system: _System, y: np.ndarray, noise: np.ndarray, work: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    """De Jong's smoother (1988), which inverts nothing. Its r and N are the `score` and the `curvature`."""
    (gaps, shocks, rows, cov, settings, drift), (vectors, curvature, gains), size = system, work, len(system.cov)
    state, score, bent, mean, var, jumps = vectors[0], vectors[1], vectors[2], out[0], out[1], out[2]
    for t in range(len(y)):  # leaves the forecast of each value in `mean` and `var`
        advance(gaps[t], state, cov, settings, drift, size)
        cov[0, 0] += shocks[t]
        total = observe(cov, rows[t], gains[t], size, math.inf if math.isnan(y[t]) else noise[t])
        mean[t], var[t] = dot(state, rows[t]), dot(gains[t], rows[t]) + noise[t]
        if not math.isnan(y[t]):
            correct(y[t], state, rows[t], gains[t], size, total, math.inf)
    for t in range(len(y) - 1, -1, -1):
        row, gain, total = rows[t], gains[t], var[t]
        for i in range(size):
            bent[i] = dot(curvature[i], gain)
        pull, gained = dot(gain, score), dot(gain, bent)
        if math.isnan(y[t]):
            mean[t], var[t] = mean[t] + pull, total - gained
        else:
            weighted, precision = (y[t] - mean[t] - pull) / total, (total + gained) / total**2
            mean[t], var[t] = y[t] - weighted / precision, 1 / precision
            for i in range(size):
                score[i] += row[i] * weighted
                for j in range(size):
                    curvature[i, j] += row[i] * row[j] * precision - (row[i] * bent[j] + bent[i] * row[j]) / total
        jumps[t] = abs(score[0]) / math.sqrt(max(curvature[0, 0], 1 / _UNKNOWN))  # Harvey and Koopman (1992)
        dt, kept = gaps[t], settings[bank.PERSISTENCE] ** gaps[t] if settings[bank.TRANSIENT] > 0 else 0.0
        score[1], score[2] = score[1] + dt * score[0], kept * score[2]
        for i in range(size):
            curvature[1, i], curvature[2, i] = curvature[1, i] + dt * curvature[0, i], kept * curvature[2, i]
        for i in range(size):
            curvature[i, 1], curvature[i, 2] = curvature[i, 1] + dt * curvature[i, 0], kept * curvature[i, 2]
