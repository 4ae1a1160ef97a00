"""A structural time series (Harvey, 1989): y = level + transient + seasons + noise, fitted by maximum likelihood.

The level is a random walk with a slope, which wanders too and may fade. The transient is an Ornstein-Uhlenbeck process.
A season is a regression on sines and cosines whose weights wander. All move in continuous time, so any gap is one exact
step. Each series gets its own variances, and a log scale where that is likelier.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kla.forecast.models.distribution import Gaussians, Observed
from kla.forecast.models.pretrained import bank
from kla.forecast.models.pretrained.bank import advance, compiled, correct, dot, observation, observe

CONTEXT, LONGEST_SEASON = 4096, 2048  # the latest values, which a fit reads; and steps
_HARMONICS, _LATER_HARMONICS = 12, 6  # of the main season, and of the others
# Whether on logarithms, whether the slope fades, and the nats by which that form must win. Errors grow faster on a log
# scale, where a slope is exponential growth, which rarely lasts.
_FORMS, _DAMPING = ((False, False, 0), (True, True, 3), (True, False, 6)), 0.02
_MIN_NOISE = 1e-10  # keeps the filter defined on a series with none
_STEPS, _MIN_GAIN = 30, 0.01  # of the search for the settings, which ends once a step gains fewer nats
_RECENT = 128  # values before its first origin from which the next call may still start


class _Process(NamedTuple):
    settings: np.ndarray  # as for a filter of the bank
    drift: np.ndarray
    angles: np.ndarray


class Structural:
    """`weights` are all that is fitted, with a row for each series.

    Its `settings` are the transient's log rate, then the variances of the noise and of one step of the level, the
    slope, the transient and each season. `scaling` has the centre, the scale and the span of the values from `start`.
    """

    def __init__(self, seasons: Sequence[float], weights: dict[str, np.ndarray] | None = None) -> None:
        self.seasons, self.weights = [season for season in seasons if season <= LONGEST_SEASON], weights or {}
        harmonics: dict[float, tuple[int, int]] = {}  # by frequency: a week's seventh harmonic is the day's first
        for i, season in enumerate(self.seasons):
            for k in range(1, min(int(season / 2), _LATER_HARMONICS if i else _HARMONICS) + 1):
                harmonics.setdefault(round(k / season, 12), (i, k))
        self._angles = 2 * math.pi * np.array(list(harmonics), float)
        self._season_of, self._order = np.array(list(harmonics.values()), int).reshape(-1, 2).repeat(2, 0).T
        self._beliefs: dict[int, tuple[int, np.ndarray, np.ndarray]] = {}  # so that a new value costs few steps

    def fit(self, data: Sequence[Observed], positive: Sequence[bool], done: Callable[[], object]) -> "Structural":
        """Only a series that stays `positive` may have a log scale. `done` is called after each series."""
        rows = []
        for (steps, values), allowed in zip(data, positive, strict=True):
            recent = steps[-CONTEXT:], values[-CONTEXT:]
            fits = [self._fit_form(recent, *form) for form in _FORMS if allowed or not form[0]]
            rows.append(min(fits, key=lambda fit: fit["cost"]) | {"start": max(len(steps) - CONTEXT, 0)})
            done()
        self.weights = {key: np.array([row[key] for row in rows]) for key in rows[0] if key != "cost"}
        return self

    def predict(self, index: int, series: Observed, origin: np.ndarray, target: np.ndarray) -> Gaussians:
        """Origins may not lie before the values that were fitted, and a series may only grow."""
        own = {key: column[index] for key, column in self.weights.items()}
        (centre, scale, span), (steps, values), order = own["scaling"], series, np.argsort(origin)
        y = ((np.log(np.where(values > 0, values, np.nan)) if own["log"] else values) - centre) / scale
        at, mean, cov = self._beliefs.pop(index, (len(y), None, None))  # just before the value at that position
        if mean is None or cov is None or at > origin.min():
            at, (mean, cov) = int(own["start"]), self._prior(span)
        model, kept = self._process(own["settings"], own["damped"]), max(int(origin.min()) - _RECENT, at)
        _run(model, (mean, cov), (steps[at : kept + 1], np.r_[y[at:kept], np.nan]))
        self._beliefs[index], read = (kept, mean.copy(), cov.copy()), slice(kept, origin.max() + 1)
        found = _run(model, (mean, cov), (steps[read], y[read]), origin[order] - kept, target[order])
        mean, var = found[:, read.stop - kept + np.argsort(order)]
        return Gaussians(centre + scale * mean, scale * np.sqrt(var), target - steps[origin], bool(own["log"]))

    def _fit_form(self, series: Observed, log: bool, damped: bool, margin: float) -> dict:
        steps, values = series[0], np.log(series[1]) if log else series[1]
        centre, span = values.mean(), np.ptp(steps) + 1
        scale = values.std() if np.ptp(values) else abs(centre) or 1.0
        y, counted = (values - centre) / scale, slice(min(3 + len(self._order), len(steps) // 2), None)

        def forecasts(x: np.ndarray) -> np.ndarray:  # the first values only pin down the state, so they do not count
            return _run(self._process(np.r_[x[0], np.exp(x[1:])], damped), self._prior(span), (steps, y))[:, counted]

        first = np.r_[-1, np.log([0.03, 1e-3, 1e-7, 0.03, *[1e-5] * len(self.seasons)])]
        least, x = _likeliest(forecasts, y[counted], first)
        least += np.sum(np.log(scale) + log * values[counted]) + margin  # in the series' own units
        settings = np.r_[x[0], np.exp(x[1:])]
        return {"cost": least, "settings": settings, "scaling": (centre, scale, span), "log": log, "damped": damped}

    def _prior(self, span: float) -> tuple[np.ndarray, np.ndarray]:
        """Wide enough for any series whose variance over `span` steps is 1."""
        return np.zeros(3 + len(self._order)), np.diag(np.r_[25, (5 / span) ** 2, 0.25, self._order**-2.0])

    def _process(self, settings: np.ndarray, damped: bool) -> _Process:
        (log_rate, noise, level, slope, transient), own = settings[:5], np.zeros(bank.ROBUST + 1)
        rate = math.exp(min(max(log_rate, -12), 3))
        own[[bank.NOISE, bank.LEVEL, bank.SLOPE, bank.FADE]] = noise + _MIN_NOISE, level, slope, _DAMPING * damped
        own[[bank.TRANSIENT, bank.PERSISTENCE]] = max(transient / -math.expm1(-2 * rate), 1e-300), math.exp(-rate)
        return _Process(own, settings[5:][self._season_of], self._angles)


def _likeliest(forecasts: Callable[[np.ndarray], np.ndarray], y: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Fisher scoring from x, for y ~ N(*forecasts(x)). Returns minus the log-likelihood, and the best x."""

    def cost(mean: np.ndarray, var: np.ndarray) -> float:
        return float(np.sum((y - mean) ** 2 / var + np.log(var)) / 2)

    for _ in range(_STEPS):
        mean, var = here = forecasts(x)
        unit = np.r_[var**0.5, 2**0.5 * var]  # the deviations of the errors, and of their squares
        slopes = np.array([(forecasts(x + 1e-3 * move) - here).ravel() / (1e-3 * unit) for move in np.eye(len(x))])
        score, information = slopes @ (np.r_[y - mean, (y - mean) ** 2 - var] / unit), slopes @ slopes.T
        steps = (np.linalg.solve(information + ridge * np.eye(len(x)), score) for ridge in (0.01, 1, 100, 1e4))
        tried = [x, *(x + step.clip(-1, 1) for step in steps)]
        costs = [cost(mean, var), *(cost(*forecasts(one)) for one in tried[1:])]
        x = tried[np.nanargmin(costs)]
        if np.nanmin(costs) > costs[0] - _MIN_GAIN:
            break
    return float(np.nanmin(costs)), x


def _run(model: _Process, belief: tuple[np.ndarray, np.ndarray], series: Observed, *asked: np.ndarray) -> np.ndarray:
    """Move a belief through a series. Returns [2, T + K]: the mean and variance of each value, and then of each answer.

    What is `asked` are the sorted positions of K origins, and the steps to forecast from them.
    """
    arrays = [np.require(array, float, ["C", "W"]) for array in (*series, *(asked or ([], [])))]  # one compilation
    _filter(model, belief, tuple(arrays), out := np.empty((2, len(arrays[0]) + len(arrays[2]))))
    return out


@compiled
def _filter(model: _Process, belief: tuple[np.ndarray, ...], arrays: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    (mean, cov), (steps, y, origin, target), k = belief, arrays, 0
    for t in range(len(y)):
        out[0, t], out[1, t] = _step(model, mean, cov, steps[max(t - 1, 0)], steps[t], y[t])
        while k < len(origin) and origin[k] == t:
            out[0, len(y) + k], out[1, len(y) + k] = _step(model, mean.copy(), cov.copy(), steps[t], target[k], np.nan)
            k += 1


@compiled
def _step(model: _Process, mean: np.ndarray, cov: np.ndarray, then: float, now: float, y: float) -> tuple[float, float]:
    """Move a belief on to `now`, and take in y unless it is NaN. Returns the mean and variance that y was given."""
    (settings, drift, angles), dt, size = model, now - then, len(mean)
    once, _ = advance(dt, mean, cov, settings, drift, size)
    # The bank adds the slope's noise at the end of a step. Here it comes all along, and so reaches the level too.
    fade, slope = settings[bank.FADE], settings[bank.SLOPE]
    twice = once * (1 - fade * once / 2)
    cov[0, 0] += slope * ((dt - 2 * once + twice) / fade**2 if fade else dt**3 / 3)
    cov[0, 1] = cov[1, 0] = cov[0, 1] + slope * once**2 / 2
    cov[1, 1] += slope * (twice - once)
    row, gain, noise = observation(angles, now, np.empty(size)), np.empty(size), settings[bank.NOISE]
    observe(cov, row, gain, size, math.inf if math.isnan(y) else noise)
    expected, var = dot(mean, row), max(dot(gain, row), 0) + noise
    if not math.isnan(y):
        correct(y, mean, row, gain, size, var, math.inf)
    return expected, var
