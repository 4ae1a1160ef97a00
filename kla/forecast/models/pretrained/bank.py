"""A bank of simple forecasters that follows one series, value by value, and keeps score of each.

Most are exact Kalman filters of y = level + transient + seasons + noise, each with its own fixed variances. A season is
a regression on sines and cosines of the time, so gaps, uneven times and lengths such as 365.25 need nothing special.
The others repeat what was seen at the same phase of earlier cycles.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from kla.forecast.models.distribution import MAX_LOG, Observed
from kla.ops.runtime.cpu.launch import kernel

# Variances for one step; a season's drift is for one cycle. Only their ratios matter.
NOISE, LEVEL, SLOPE, FIRST_SLOPE, FADE, TRANSIENT, PERSISTENCE, SEASON, DRIFT, LATER, LOG, ROBUST = range(12)
_FILTERS = np.array(
    [
        [1.0, 1e-4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        [1.0, 0.02, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        [1.0, 1e-4, 0, 0, 0, 1.0, 0.8, 20, 0.002, 1, 0, 0],
        [0.3, 2e-3, 0, 0, 0, 3.0, 0.95, 30, 0.3, 1, 0, 1],
        [1.0, 0.02, 0, 0, 0, 0, 0, 0.5, 0.001, 0, 0, 1],
        [1.0, 0.4, 1e-4, 1, 0, 0, 0, 0, 0, 0, 0, 1],
        [0.3, 0.5, 0.2, 3, 0.15, 0, 0, 0, 0, 0, 0, 0],
        [0.02, 1.0, 2e-3, 2, 0.02, 0, 0, 0, 0, 0, 1, 0],
        [1.0, 2e-3, 1e-6, 10, 0, 0.3, 0.6, 1000, 0.01, 0, 0, 0],
        [0.1, 1.0, 1e-5, 0.5, 0, 0, 0, 10, 0.005, 1, 0, 0],
        [1.0, 0.08, 1e-5, 0.05, 0.005, 0, 0, 8, 0.015, 1, 1, 1],
        [0.5, 0.7, 0.01, 0.5, 0.05, 0, 0, 60, 0.15, 0, 1, 0],
    ]
)
FILTERS, SLOPES = len(_FILTERS), 7  # the last filters have a slope
ON_LOGS = _FILTERS[:, LOG] > 0
_HARMONICS, _LATER_HARMONICS, _CYCLES, _RULES = 12, 8, 8, 6
LAST, LOWEST = FILTERS + 2 * _RULES, FILTERS + 2 * _RULES + 1
GUESSES = LOWEST + 1
# An answer holds the guesses, then what each slope adds, then for two seasons the spread, zeros and count of cycles.
ANSWER = GUESSES + SLOPES + 6
# The rows of the scores, which have a column for each guess. The last row holds facts about the series itself.
ERROR, BIAS, FAST, SLOW, VARIANCE, LOG_DET, TREND, FACTS = range(8)
COUNT, GAP, VALUE, LOW, HIGH, SIZE, ZEROS, RECENT_ZEROS, REPEATS, QUIET, POSITIVES, RISES = range(12)
# The weight of a new value in each running mean, once there are many. The network was trained with these.
_FAST_RATE, _SLOW_RATE, _BIAS_RATE, _SIZE_RATE, _LIKELIHOOD_RATE = 0.08, 0.006, 0.15, 0.04, 0.008
_ZEROS_RATE, _RECENT_ZEROS_RATE = 0.004, 0.06
# An error counts up to so many usual ones: in the scores, in a robust filter's mean, and (squared) in its variance.
_MAX_ERROR, _ROBUST, _MAX_SQUARE = 20, 3, 100
_SCORED, _FILTERED = 8, 6  # values, after which the scores and the filters know what is usual
_MAX_RATIO, _MAX_LOG_RISE = 10, 3.0  # of a guess on a log scale: to the highest value, and through its slope


compiled = partial(kernel, fastmath={"reassoc", "contract"})


class Design(NamedTuple):
    """What the seasons make of the filters. A state is the level, the slope, the transient, and pairs of harmonics."""

    filters: np.ndarray  # the settings of each
    periods: np.ndarray  # the two shortest seasons, or 0
    angles: np.ndarray
    sizes: np.ndarray  # of each filter's state
    prior: np.ndarray
    drift: np.ndarray


class _Beliefs(NamedTuple):
    mean: np.ndarray  # [FILTERS, N]
    cov: np.ndarray
    scores: np.ndarray
    row: np.ndarray  # [N] the observation matrix at the step that was last guessed
    gain: np.ndarray  # scratch space, like `expected`
    expected: np.ndarray


class _Queries(NamedTuple):
    origin: np.ndarray
    target: np.ndarray
    order: np.ndarray  # which sorts the origins
    answers: np.ndarray


@lru_cache(64)
def design(seasons: tuple[float, ...]) -> Design:
    harmonics: dict[float, tuple[int, float]] = {}  # by frequency: a week's seventh harmonic is the day's first
    for i, season in enumerate(seasons):
        orders = np.arange(1, min(int(season / 2), _LATER_HARMONICS if i else _HARMONICS) + 1)
        shares = orders ** (-1.0 if season <= 24 else -1.5)
        for order, share in zip(orders, shares / shares.sum(), strict=True):
            harmonics.setdefault(round(order / season, 12), (i, share))
    which, share = np.repeat(np.reshape(list(harmonics.values()), (-1, 2)), 2, 0).T
    counts = np.where(_FILTERS[:, LATER], len(which), (which == 0).sum()) * (_FILTERS[:, SEASON] > 0)
    first = np.c_[np.full(FILTERS, 1e5), _FILTERS[:, [FIRST_SLOPE, TRANSIENT]], _FILTERS[:, [SEASON]] * share]
    drift = np.ascontiguousarray(_FILTERS[:, [DRIFT]] * share / np.array(seasons, float)[which.astype(int)])
    periods, angles = np.array([*seasons, 0.0, 0.0][:2], float), 2 * math.pi * np.array(list(harmonics), float)
    return Design(_FILTERS, periods, angles, 3 + counts, first[:, :, None] * np.eye(first.shape[1]), drift)


class Bank:
    """It has read a series up to, but without, position `at`. It starts to read at `start`."""

    def __init__(self, seasons: Sequence[float], start: int = 0) -> None:
        self.design, self.at = design(tuple(sorted(seasons))), start
        mean, cov, scores = np.zeros(self.design.prior.shape[:2]), self.design.prior, np.zeros((FACTS + 1, GUESSES))
        self.state = _Beliefs(mean, cov.copy(), scores, mean[0].copy(), mean[0].copy(), np.zeros(ANSWER))

    def read(
        self, steps: np.ndarray, values: np.ndarray, stop: int, origin: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Read on to `stop`, and forecast the steps `target` from the positions `origin`, each ≥ `at` − 1.

        Returns the scores after each value [T, 8, GUESSES], and the answers [K, ANSWER].
        """
        history, answers = np.empty((stop - self.at, FACTS + 1, GUESSES)), np.empty((len(origin), ANSWER))
        # One type of array, so one compilation.
        steps, values, target = (np.require(array, float, ["C", "W"]) for array in (steps, values, target))
        queries = _Queries(np.require(origin, np.int64, ["C", "W"]), target, np.argsort(origin, kind="stable"), answers)
        _read(self.design, self.state, (steps, values), self.at, queries, history)
        self.at = stop
        return history, answers


@compiled
def _read(design: Design, state: _Beliefs, series: Observed, start: int, queries: _Queries, out: np.ndarray) -> None:
    (steps, values), scores, answered = series, state.scores, 0
    for t in range(start - 1, start + len(out)):
        if t >= start:
            before = t if scores[FACTS, COUNT] == 0 else t - 1
            dt = steps[t] - steps[before]
            _guess(design, state, series, before, steps[t], state.expected)
            _keep_score(values[t], dt, state.expected, scores)
            for k in range(FILTERS):
                advance(dt, state.mean[k], state.cov[k], design.filters[k], design.drift[k], design.sizes[k])
                _update(state, k, values[t], design.filters[k], design.sizes[k])
            for i in range(FACTS + 1):
                for j in range(GUESSES):
                    out[t - start, i, j] = scores[i, j]
        while answered < len(queries.order) and queries.origin[queries.order[answered]] == t:
            k = queries.order[answered]
            _guess(design, state, series, t, queries.target[k], queries.answers[k])
            answered += 1


@compiled
def _guess(design: Design, state: _Beliefs, series: Observed, t: int, when: float, out: np.ndarray) -> None:
    """The answer for the step `when`, from the values up to `t`."""
    (steps, values), (filters, periods, angles, sizes, _, _), (mean, _, scores, row, _, _) = series, design, state
    lead, last = when - steps[t], values[t]
    observation(angles, when, row)
    for k in range(FILTERS):
        flat, fade = mean[k, 0], filters[k, FADE]
        if filters[k, TRANSIENT] > 0:
            flat += mean[k, 2] * filters[k, PERSISTENCE] ** lead
        for i in range(3, sizes[k]):
            flat += mean[k, i] * row[i]
        rise = mean[k, 1] * (-math.expm1(-fade * lead) / fade if fade > 0 else lead)
        if filters[k, LOG]:
            flat = min(math.exp(flat), _MAX_RATIO * scores[FACTS, HIGH]) if scores[FACTS, POSITIVES] > 0 else last
            rise = flat * math.expm1(min(rise, _MAX_LOG_RISE))
        out[k] = flat
        if k >= FILTERS - SLOPES:
            out[GUESSES + k - FILTERS + SLOPES] = rise
    for s in range(2):
        at, period, found = FILTERS + s * _RULES, periods[s], 0
        newest, few, total, spread, zeros = 0.0, 0.0, 0.0, 0.0, 0.0
        for cycle in range(_CYCLES if period > 0 else 0):
            wanted = when - period * (math.ceil(lead / period - 1e-9) + cycle)
            if wanted < steps[0] - 0.5:
                break
            i = _nearest(steps, t, wanted)
            if abs(steps[i] - wanted) <= 0.5:
                newest = newest if found else values[i]
                spread += abs(values[i] - total / found) if found else 0.0
                few += values[i] if found < 3 else 0.0
                total, zeros, found = total + values[i], zeros + (values[i] == 0), found + 1
        if found:
            out[at], out[at + 1], out[at + 2] = newest, few / min(found, 3), total / found
            out[at + 3] = newest + scores[ERROR, at]
            out[at + 4] = out[at + 1] + scores[ERROR, at + 1]
            out[at + 5] = out[at + 2] + scores[BIAS, at + 2]
        else:
            for i in range(at, at + _RULES):
                out[i] = out[i - _RULES] if s else last
        at = GUESSES + SLOPES + 3 * s
        out[at], out[at + 1], out[at + 2] = spread / max(found - 1, 1), zeros / max(found, 1), found
    out[LAST], out[LOWEST] = last, scores[FACTS, LOW]


@compiled
def _nearest(steps: np.ndarray, t: int, wanted: float) -> int:
    """The position up to `t` whose step is closest to `wanted`."""
    low, high = 0, t
    even = t - int(steps[t] - wanted + 0.5)
    if 0 <= even <= t and abs(steps[even] - wanted) < 1e-9:
        return even
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if steps[middle] <= wanted else (low, middle)
    return low if wanted - steps[low] <= steps[high] - wanted else high


@compiled
def _keep_score(y: float, gap: float, expected: np.ndarray, scores: np.ndarray) -> None:
    facts = scores[FACTS]
    n = facts[COUNT]
    if n == 0:
        facts[LOW], facts[HIGH] = y, y
    else:
        # One outlier must not set the scale for long. Early errors weigh less, since every guess starts blind.
        most = _MAX_ERROR * scores[SLOW, LAST] if n > _SCORED and scores[SLOW, LAST] > 0 else math.inf
        fast, slow = max(2 / (n + 1), _FAST_RATE), max(1.5 / (n + 0.5), _SLOW_RATE)
        for j in range(GUESSES):
            error = y - expected[j] - (expected[GUESSES + j - FILTERS + SLOPES] if 0 < FILTERS - j <= SLOPES else 0.0)
            size = min(abs(error), most)
            scores[ERROR, j] = error
            scores[BIAS, j] += max(1 / n, _BIAS_RATE) * (math.copysign(size, error) - scores[BIAS, j])
            scores[FAST, j] += fast * (size - scores[FAST, j])
            scores[SLOW, j] += slow * (size - scores[SLOW, j])
        facts[REPEATS] += slow * ((y == facts[VALUE]) - facts[REPEATS])
        facts[RISES] += slow * ((y > facts[VALUE]) - facts[RISES])
    facts[ZEROS] += max(1 / (n + 1), _ZEROS_RATE) * ((y == 0) - facts[ZEROS])
    facts[RECENT_ZEROS] += max(1 / (n + 1), _RECENT_ZEROS_RATE) * ((y == 0) - facts[RECENT_ZEROS])
    facts[QUIET] = facts[QUIET] + 1 if y == facts[VALUE] else 0.0
    facts[POSITIVES] += y > 0
    if y != 0:
        facts[SIZE] += max(1 / max(facts[POSITIVES], 1.0), _SIZE_RATE) * (abs(y) - facts[SIZE])
    facts[COUNT], facts[GAP], facts[VALUE] = n + 1, gap if n else 1.0, y
    facts[LOW], facts[HIGH] = min(facts[LOW], y), max(facts[HIGH], y)


@compiled
def advance(
    dt: float, mean: np.ndarray, cov: np.ndarray, settings: np.ndarray, drift: np.ndarray, size: int
) -> tuple[float, float]:
    """Move a belief on by `dt`. Returns how far its slope reached, and how much of its transient is left."""
    fade, noise = settings[FADE], settings[SLOPE]
    reach = -math.expm1(-fade * dt) / fade if fade > 0 else dt
    kept, persistence = 1 - fade * reach, settings[PERSISTENCE] ** dt if settings[TRANSIENT] > 0 else 0.0
    mean[0], mean[1], mean[2] = mean[0] + reach * mean[1], kept * mean[1], persistence * mean[2]
    for i in range(size):
        cov[0, i], cov[1, i], cov[2, i] = cov[0, i] + reach * cov[1, i], kept * cov[1, i], persistence * cov[2, i]
    for i in range(size):
        cov[i, 0], cov[i, 1], cov[i, 2] = cov[i, 0] + reach * cov[i, 1], kept * cov[i, 1], persistence * cov[i, 2]
    cov[0, 0] += settings[LEVEL] * dt
    cov[1, 1] += noise * reach
    cov[2, 2] += settings[TRANSIENT] * (1 - persistence**2)
    for i in range(3, size):
        cov[i, i] += drift[i - 3] * dt
    return reach, persistence


@compiled
def observation(angles: np.ndarray, when: float, row: np.ndarray) -> np.ndarray:
    """Fill in the `row` that turns a state into the value at the step `when`."""
    row[0], row[1], row[2] = 1.0, 0.0, 1.0
    for i in range(len(angles)):
        row[3 + 2 * i], row[4 + 2 * i] = math.cos(angles[i] * when), math.sin(angles[i] * when)
    return row


@compiled
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def observe(cov: np.ndarray, row: np.ndarray, gain: np.ndarray, size: int, noise: float) -> float:
    """Update the covariance. Returns the innovation's variance, and leaves that times the Kalman gain in `gain`."""
    total = noise
    for i in range(size):
        product = 0.0
        for j in range(size):
            product += cov[i, j] * row[j]
        gain[i], total = product, total + product * row[i]
    for i in range(size):
        share = gain[i] / total
        for j in range(size):
            cov[i, j] -= share * gain[j]
    return total


@compiled
def correct(
    y: float, mean: np.ndarray, row: np.ndarray, gain: np.ndarray, size: int, total: float, most: float
) -> float:
    """Update the mean by an innovation of at `most` this size. Returns the whole innovation."""
    for i in range(size):
        y -= mean[i] * row[i]
    step = math.copysign(min(abs(y), most), y) / total
    for i in range(size):
        mean[i] += gain[i] * step
    return y


@compiled
def _update(state: _Beliefs, k: int, y: float, settings: np.ndarray, size: int) -> None:
    mean, cov, scores, row, gain = state.mean[k], state.cov[k], state.scores, state.row, state.gain
    n, jacobian = scores[FACTS, COUNT] - 1, 0.0
    if settings[LOG]:
        if y <= 0:
            return
        y = jacobian = math.log(y)
        n = scores[FACTS, POSITIVES] - 1
    if n == 0:
        mean[0] = y
    usual = scores[VARIANCE, k] if n > _FILTERED and scores[VARIANCE, k] > 0 else math.inf
    total = observe(cov, row, gain, size, settings[NOISE])
    most = _ROBUST * math.sqrt(usual * total) if settings[ROBUST] else math.inf
    error = correct(y, mean, row, gain, size, total, most)
    if n > 0:  # with the best scale, the log-likelihood of a value is −(log VARIANCE + LOG_DET) / 2
        rate = max(1 / n, _LIKELIHOOD_RATE)
        scores[VARIANCE, k] += rate * (min(error**2 / total, _MAX_SQUARE * usual) - scores[VARIANCE, k])
        scores[LOG_DET, k] += rate * (math.log(total) + 2 * jacobian - scores[LOG_DET, k])
    scores[TREND, k] = mean[1] * (math.exp(min(mean[0], MAX_LOG)) if settings[LOG] else 1.0)
