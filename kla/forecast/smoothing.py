"""Estimate each past value of a series from all its others, and its gaps also from the series that move with it.

Each series is a structural model with the likeliest of a few noises, whose level starts anew where it jumps. In a gap
it is also a regression on other series, whose errors are such a model. The bands are calibrated on values that were
left out, and a straight line takes over where those prove it better.

No Gaussian fits an intermittent series, such as lumpy demand. As in Croston's method (1972), the chance of a value
other than 0 and the size of such a value are smoothed apart.
"""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from kla.forecast.models.distribution import LEVELS, Calibration, Gaussians
from kla.forecast.models.quantiles import Quantiles
from kla.forecast.models.smoother import NOISES, Noises, Smoother
from kla.forecast.table.options import MAX_CELLS

_FITTED = 3000  # the latest values, which choose the noises
_SEASONS = (0, 0), (5, 30), (200, 1), (200, 1000)  # other sizes and drifts to try
_LOG_MARGIN = 4.0  # nats by which a log scale must be likelier
_ANOMALY = 4.0  # deviations, from which a value is kept out of its neighbours' estimates
_JUMP, _GAP_JUMP = 5.0, 3.0  # deviations from which the level starts anew, between two values and across a gap
_ROUNDS = 4  # of looking for jumps and anomalies
_STRAIGHT, _STRAIGHT_MARGIN = Noises(1000), 0.95  # all but interpolation, and the share of the error that it must beat
_LOCAL, _USUAL = 201, 25  # steps whose errors set the spread, and how many the series' usual error is worth
_PARTNERS, _EVIDENCE = 8, 10  # the most series that one borrows from, and the squared t-value that each must have
_INTERMITTENT, _RAREST = 0.25, 0.002  # the share of zeros in such a series, and the least chance of either outcome
_COST = attrgetter("cost")


class _Fit(NamedTuple):
    """(y − `centre` − x·`weights`) / `scale` follows this model; on the logarithms of y and x if `log`."""

    cost: float
    log: bool
    noises: Noises
    seasons: Sequence[float]
    breaks: np.ndarray  # whether the level has jumped just before each step
    weights: np.ndarray
    centre: float
    scale: float


class _Univariate(NamedTuple):
    """What a series says of itself at each of its steps."""

    steps: np.ndarray
    values: np.ndarray
    trusted: np.ndarray  # the values, with NaN for anomalies too
    fit: _Fit
    estimate: Quantiles


class _Sides(NamedTuple):
    """A jump may lie anywhere in its gap. The estimates if it has come by each step, and if not; and that chance."""

    early: Gaussians
    late: Gaussians
    chance: np.ndarray

    def calibrate(self, values: np.ndarray, rows: np.ndarray, count: float) -> list[Calibration]:
        """On the errors at these `rows`: the bands' lower and upper half, each widened if its own errors are larger."""
        errors = np.minimum(self.early.standardise(values), self.late.standardise(values))
        below = values < (np.exp(self.late.mean) if self.late.log else self.late.mean)
        low, high = np.array_split(np.sort(np.where(below, -errors, errors)[rows]), 2)
        both, *halves = (Calibration.fit(e.clip(0), np.ones(len(e)), count) for e in (errors[rows], -low, high))
        return [Calibration(np.maximum(both.knots, half.knots).tolist()) for half in halves]

    def grid(self, halves: list[Calibration]) -> np.ndarray:
        def of(side: Gaussians) -> np.ndarray:
            return np.where(LEVELS < 0.5, halves[0].grid(side), halves[1].grid(side))

        if self.early is self.late:
            return of(self.late)
        both = np.sort([of(self.early), of(self.late)], 0)
        lower = np.where(self.early.mean < self.late.mean, self.chance, 1 - self.chance)
        return np.where(lower[:, None] > LEVELS, both[0], both[1])


def smooth(data: dict[str, tuple[np.ndarray, np.ndarray]], seasons: Sequence[float]) -> Iterator[tuple[str, Quantiles]]:
    """`data` has the steps of each series, and its values with NaN for the gaps. They are yielded in any order."""
    own = {}
    for name, (steps, values) in data.items():
        if np.nanmin(values) < np.nanmax(values):
            own[name] = _univariate(steps, values, seasons)
        else:
            yield name, Quantiles(np.full((len(steps), len(LEVELS)), np.nanmin(values)))
    others = _Partners(own) if any(np.isnan(one.values).any() for one in own.values()) else None
    for name, one in own.items():
        gaps, grid = np.isnan(one.values), one.estimate.grid
        if others and gaps.any():
            found = [_from_itself(one), *_regressed(one, *others.near(name), seasons)]
            narrowest = np.argmin([np.ptp(grid, axis=1) for grid in found], 0)
            grid = np.where(gaps[:, None], np.stack(found)[narrowest, np.arange(len(gaps))], grid)
        yield name, one.estimate._replace(grid=grid)


def is_intermittent(values: np.ndarray) -> bool:
    return _INTERMITTENT <= np.mean(values == 0) < 1


def chance_of_any(steps: np.ndarray, values: np.ndarray, seasons: Sequence[float]) -> np.ndarray:
    """That each value is not 0, given all the others. NaN is missing."""
    occurs, none = np.abs(np.sign(values)), np.empty((len(steps), 0))
    fit = _likeliest(steps, occurs, none, np.zeros(len(steps), bool), seasons, False)
    return _estimate(fit, steps, occurs, none, none).mean.clip(_RAREST, 1 - _RAREST)


def _univariate(steps: np.ndarray, values: np.ndarray, seasons: Sequence[float]) -> _Univariate:
    none = np.empty((len(steps), 0))
    fit, trusted = _robust(steps, values, none, seasons, np.nanmin(values) > 0)
    sides, seen = _sides(fit, steps, trusted, none, none), ~np.isnan(values)
    return _Univariate(steps, values, trusted, fit, Quantiles(sides.grid(sides.calibrate(values, seen, seen.sum()))))


def _robust(
    steps: np.ndarray, y: np.ndarray, x: np.ndarray, seasons: Sequence[float], positive: bool
) -> tuple[_Fit, np.ndarray]:
    """The likeliest fit once the jumps and the anomalies are found, and y without the latter."""
    rows, trusted, (breaks, ends) = np.flatnonzero(~np.isnan(y)), y.copy(), np.zeros((2, len(y)), bool)
    # At first the longest gaps say nothing, or a jump in one would pass for the noise of a restless level.
    longest = np.argsort(-np.diff(rows), kind="stable")[: len(rows) // 20]
    ends[rows[longest + 1]] = np.diff(rows)[longest] > 2
    fit = _likeliest(steps, y, x, ends, seasons, positive)
    for turn in range(_ROUNDS):
        anomalies, jumps = _departures(fit._replace(breaks=breaks), steps, trusted, x)
        left = trusted[~anomalies & ~np.isnan(trusted)]
        anomalies &= len(left) >= x.shape[1] + 3 and np.ptp(left) > 0
        trusted[anomalies], breaks = np.nan, breaks | jumps
        if (fit.breaks != breaks).any() or (turn == 0 and anomalies.any()):
            fit = _likeliest(steps, trusted, x, breaks, seasons, positive)
        elif not anomalies.any():
            break
    return fit, trusted


def _departures(fit: _Fit, steps: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Anomalies, and further jumps. Each makes its neighbours look like one too, so only the worst of them counts."""
    rows, (anomalies, jumps) = np.flatnonzero(~np.isnan(y)), np.zeros((2, len(y)), bool)
    y, x = (np.log(y), np.log(x)) if fit.log else (y, x)
    rest = (y - fit.centre - x @ fit.weights)[rows] / fit.scale
    alone, shift = Smoother(steps[rows], fit.seasons, _among(fit.breaks, rows)).residuals(rest, fit.noises)
    worst = pd.Series(np.maximum(alone, shift)).rolling(7, 1, center=True).max().to_numpy()
    # Frequent jumps would hide behind a mean square.
    usual = pd.Series(alone).rolling(_LOCAL, 1, center=True).quantile(0.75).clip(0.4).to_numpy() / 1.15
    bridges = np.diff(rows, prepend=rows[0]) > 1  # a gap's band needs less proof, and a tie counts as a jump there
    rival = np.maximum(alone, np.roll(alone, 1)) * np.where(bridges, 0.95, 1.05)
    jumps[rows] = (shift > 0.999 * worst) & (shift > rival) & (shift > usual * np.where(bridges, _GAP_JUMP, _JUMP))
    explained = jumps[rows] | np.roll(jumps[rows], -1)
    anomalies[rows] = (1.05 * alone >= worst) & (alone > _ANOMALY * np.sqrt(_local(alone**2))) & ~explained
    return anomalies, jumps


def _among(breaks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether a break lies between each of these rows and the one before it."""
    return np.diff(breaks.cumsum()[rows], prepend=breaks[: rows[0] + 1].sum()) > 0


def _local(squares: np.ndarray) -> np.ndarray:
    """The variance of standardised errors around each step."""
    near = pd.Series(np.minimum(squares, _ANOMALY**2)).rolling(_LOCAL, 0, center=True)
    return ((near.sum() + _USUAL) / (near.count() + _USUAL)).to_numpy()


class _Partners:
    """All series on the same steps, with their gaps filled by their own estimates."""

    def __init__(self, own: dict[str, _Univariate]) -> None:
        self.own, self.steps = own, np.unique(np.concatenate([one.steps for one in own.values()]))
        self.names = list(own) if len(own) * len(self.steps) <= MAX_CELLS else []
        self.moves = np.zeros((len(self.names), len(self.steps)), np.float32)
        for row, name in zip(self.moves, self.names, strict=True):
            steps, values = own[name][:2]
            moves = np.nan_to_num(np.diff(values, prepend=np.nan))
            row[np.searchsorted(self.steps, steps)] = moves / (np.linalg.norm(moves) or 1)
        self.places = {name: i for i, name in enumerate(self.names)}

    def near(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """At this series' steps: the values [T, C] of those that move most like it, and their variances.

        Each also gives its estimates, which hold what it shares with the series but not its own noise.
        """
        steps, columns, variances = self.own[name].steps, [], []
        likeness = np.abs(self.moves @ self.moves[self.places[name]]) if self.names else np.empty(0)
        for i in [i for i in np.argsort(-likeness)[: _PARTNERS + 1] if self.names[i] != name]:
            other = self.own[self.names[i]]
            (mean, std), seen = other.estimate.moments(), ~np.isnan(other.values)
            unknown = np.where(np.isin(steps, other.steps), 0, np.nanvar(other.values))
            x_var = np.interp(steps, other.steps, np.where(seen, 0, std**2)) + unknown
            columns += [np.interp(steps, other.steps, x) for x in (np.where(seen, other.values, mean), mean)]
            variances += [x_var, x_var]
        return np.reshape(columns, (-1, len(steps))).T, np.reshape(variances, (-1, len(steps))).T


def _from_itself(one: _Univariate) -> np.ndarray:
    """Quantiles from the series' own model, unless a straight line fills made-up gaps clearly better."""
    none = np.empty((len(one.steps), 0))
    line = _likeliest(one.steps, one.values, none, one.fit.breaks, (), False, [_STRAIGHT])
    grid, error = _in_gaps(one, one.fit, none, none)
    straight, its_error = _in_gaps(one._replace(trusted=one.values), line, none, none)
    return straight if its_error < _STRAIGHT_MARGIN * error else grid


def _regressed(one: _Univariate, x: np.ndarray, x_var: np.ndarray, seasons: Sequence[float]) -> Iterator[np.ndarray]:
    """Quantiles from a regression on those columns of x that help, if any does."""
    rows = np.flatnonzero(~np.isnan(one.trusted))[-_FITTED:]
    columns = np.c_[x, one.trusted][rows]
    columns = (columns - columns[0]) / (columns.std(0) + 1e-150)
    innovations = Smoother(one.steps[rows], seasons).whiten(columns, one.fit.noises)[0]
    gram, useful = innovations.T @ innovations, list[int]()
    rounding = 1e-9 * gram.diagonal() + 1e-150
    while len(useful) < min(x.shape[1], len(rows) // 8):  # forward selection
        explained = gram[-1, :-1] ** 2 / (gram.diagonal() + rounding)[:-1]
        best = int(explained.argmax())
        if len(rows) * explained[best] < _EVIDENCE * (gram[-1, -1] - explained[best] + rounding[-1]):
            break
        gram = gram - np.outer(gram[best], gram[best]) / gram[best, best]
        useful.append(best)
    if useful:
        x, x_var = x[:, useful], x_var[:, useful]
        complete = np.where(x_var.any(1), np.nan, one.trusted)
        enough = np.isfinite(complete).sum() > max(len(rows) / 3, 4 * len(useful)) and np.nanstd(complete) > 0
        fit, _ = _robust(one.steps, complete if enough else one.trusted, x, seasons, np.nanmin(one.values) > 0)
        yield _in_gaps(one, fit, x, x_var)[0]


def _in_gaps(one: _Univariate, fit: _Fit, x: np.ndarray, x_var: np.ndarray) -> tuple[np.ndarray, float]:
    """Quantiles, calibrated on made-up gaps that are as long as the real ones; and the absolute error in those."""
    rng, count = np.random.default_rng(0), len(one.steps)
    edges = np.flatnonzero(np.diff(np.isnan(one.values), prepend=False, append=False))
    lengths = rng.choice(edges[1::2] - edges[::2], count // 3 + 1).clip(max=count // 10 + 1)
    runs = np.stack([rng.integers(2 * lengths, 8 * lengths + 1), lengths], 1).ravel()
    number = np.searchsorted(runs.cumsum(), np.arange(count), "right")
    hidden = (number % 2 == 1) & ~np.isnan(one.values)
    hidden &= (~hidden & ~np.isnan(one.trusted)).any()
    tried = _sides(fit, one.steps, np.where(hidden, np.nan, one.trusted), x, x_var)
    independent = np.sqrt(hidden.sum() * len(np.unique(number[hidden])))  # the errors in one gap are alike
    calibration = tried.calibrate(one.values, hidden, independent)
    error = np.abs(Quantiles(tried.grid(calibration)[hidden]).moments()[0] - one.values[hidden]).sum()
    return _sides(fit, one.steps, one.trusted, x, x_var).grid(calibration), float(error)


def _sides(fit: _Fit, steps: np.ndarray, y: np.ndarray, x: np.ndarray, x_var: np.ndarray) -> _Sides:
    rows, (early, late) = np.flatnonzero(~np.isnan(y)), np.zeros((2, len(y)), bool)
    after = np.flatnonzero(_among(fit.breaks, rows))
    early[rows[after - 1] + 1], late[rows[after]] = True, True
    last = _estimate(fit._replace(breaks=late), steps, y, x, x_var)
    first = _estimate(fit._replace(breaks=early), steps, y, x, x_var) if (early != late).any() else last
    return _Sides(first, last, np.interp(steps, steps[rows], np.arange(len(rows))) % 1)


def _likeliest(
    steps: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    breaks: np.ndarray,
    seasons: Sequence[float],
    positive: bool,
    choices: Sequence[Noises] = NOISES,
) -> _Fit:
    rows = np.flatnonzero(~np.isnan(y))
    rows = rows[-_FITTED:] if np.ptp(y[rows[-_FITTED:]]) > 0 else rows
    smoother, plain = Smoother(steps[rows], seasons, _among(breaks, rows)), np.c_[x, y][rows]

    def fit(noises: Noises, log: bool) -> _Fit:
        columns = np.log(plain) if log else plain
        spreads = columns.std(0) + 1e-150
        innovations, log_det = smoother.whiten((columns - columns[0]) / spreads, noises)
        weights = np.linalg.lstsq(innovations[:, :-1], innovations[:, -1])[0] if x.size else np.empty(0)
        residuals = innovations[:, -1] - innovations[:, :-1] @ weights
        scale = spreads[-1] * np.sqrt(residuals @ residuals / (len(residuals) - len(weights)) + 1e-18)
        cost = len(residuals) * np.log(scale) + log_det / 2 + log * (columns[1:, -1].sum() + _LOG_MARGIN)
        weights = weights * spreads[-1] / spreads[:-1]
        return _Fit(cost, log, noises, seasons, breaks, weights, columns[0, -1] - columns[0, :-1] @ weights, scale)

    logs = (False, True) if positive and (x > 0).all() else (False,)
    best = min((fit(noises, log) for noises in choices for log in logs), key=_COST)
    if not seasons:
        return best
    varied = [best.noises._replace(size=size, drift=drift) for size, drift in _SEASONS]
    *_, size, drift = min(best, *(fit(noises, best.log) for noises in varied), key=_COST).noises
    return min((fit(noises._replace(size=size, drift=drift), best.log) for noises in NOISES), key=_COST)


def _estimate(fit: _Fit, steps: np.ndarray, y: np.ndarray, x: np.ndarray, x_var: np.ndarray) -> Gaussians:
    """Each y from all the others, with a spread that follows the errors around it. `x_var` is the variance of x."""
    if fit.log:
        y, x, x_var = np.log(y), np.log(x), x_var / x**2
    offset = fit.centre + x @ fit.weights
    rest, extra = (y - offset) / fit.scale, x_var @ (fit.weights / fit.scale) ** 2
    mean, var = Smoother(steps, fit.seasons, fit.breaks).smooth(rest, extra, fit.noises)
    var = var * _local((rest - mean) ** 2 / var)
    return Gaussians(offset + fit.scale * mean, fit.scale * np.sqrt(var), np.ones(len(y)), fit.log)
