"""Estimate each past value of a series from all its others, and its gaps also from the series that move with it.

Each series is a structural model with the likeliest of a few noises. In a gap it is also a regression on other series,
whose errors are such a model. The bands are calibrated on values that were left out.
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
_LOCAL, _USUAL = 201, 25  # steps whose errors set the spread, and how many the series' usual error is worth
_PARTNERS, _EVIDENCE = 8, 10  # the most series that one borrows from, and the squared t-value that each must have
_COST = attrgetter("cost")


class _Fit(NamedTuple):
    """(y − `centre` − x·`weights`) / `scale` has these `noises`; on the logarithms of y and x if `log`."""

    cost: float
    log: bool
    noises: Noises
    weights: np.ndarray
    centre: float
    scale: float


class _Own(NamedTuple):
    """What a series says of itself at each of its steps."""

    steps: np.ndarray
    values: np.ndarray
    trusted: np.ndarray  # the values, with NaN for anomalies too
    fit: _Fit
    estimate: Quantiles


def smooth(data: dict[str, tuple[np.ndarray, np.ndarray]], seasons: Sequence[float]) -> Iterator[tuple[str, Quantiles]]:
    """`data` has the steps of each series, and its values with NaN for the gaps. They are yielded in any order."""
    own = {}
    for name, (steps, values) in data.items():
        if np.nanmin(values) < np.nanmax(values):
            own[name] = _alone(steps, values, seasons)
        else:
            yield name, Quantiles(np.full((len(steps), len(LEVELS)), np.nanmin(values)))
    others = _Others(own) if any(np.isnan(one.values).any() for one in own.values()) else None
    for name, one in own.items():
        gaps, grid = np.isnan(one.values), one.estimate.grid
        if others and gaps.any():
            alone = np.empty((len(gaps), 0))
            found = [_in_gaps(one, one.fit, alone, alone, seasons), *_borrowed(one, *others.near(name), seasons)]
            narrowest = np.argmin([np.ptp(grid, axis=1) for grid in found], 0)
            grid = np.where(gaps[:, None], np.stack(found)[narrowest, np.arange(len(gaps))], grid)
        yield name, one.estimate._replace(grid=grid)


def _alone(steps: np.ndarray, values: np.ndarray, seasons: Sequence[float]) -> _Own:
    none, trusted = np.empty((len(steps), 0)), values
    fit = _likeliest(steps, values, none, seasons, np.nanmin(values) > 0)
    estimate = _estimate(fit, steps, trusted, none, none, seasons)
    for _ in range(3):  # an anomaly makes its neighbours look like anomalies too, so only the worst of them goes
        errors = pd.Series(estimate.standardise(trusted))
        worst = (errors > _ANOMALY) & (errors == errors.rolling(7, min_periods=1, center=True).max())
        if not worst.any() or np.ptp(trusted[errors.notna() & ~worst]) == 0:
            break
        if trusted is values:
            fit = _likeliest(steps, np.where(worst, np.nan, values), none, seasons, np.nanmin(values) > 0)
        trusted = np.where(worst, np.nan, trusted)
        estimate = _estimate(fit, steps, trusted, none, none, seasons)
    errors = estimate.standardise(values)[~np.isnan(values)]
    calibration = Calibration.fit(errors, np.ones(len(errors)), len(errors))
    return _Own(steps, values, trusted, fit, Quantiles(calibration.grid(estimate)))


class _Others:
    """All series on the same steps, with their gaps filled by their own estimates."""

    def __init__(self, own: dict[str, _Own]) -> None:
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
            doubt = np.interp(steps, other.steps, np.where(seen, 0, std**2)) + unknown
            columns += [np.interp(steps, other.steps, x) for x in (np.where(seen, other.values, mean), mean)]
            variances += [doubt, doubt]
        return np.reshape(columns, (-1, len(steps))).T, np.reshape(variances, (-1, len(steps))).T


def _borrowed(one: _Own, x: np.ndarray, doubt: np.ndarray, seasons: Sequence[float]) -> Iterator[np.ndarray]:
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
        x, doubt = x[:, useful], doubt[:, useful]
        complete = np.where(doubt.any(1), np.nan, one.trusted)
        enough = np.isfinite(complete).sum() > max(len(rows) / 3, 4 * len(useful)) and np.nanstd(complete) > 0
        fit = _likeliest(one.steps, complete if enough else one.trusted, x, seasons, np.nanmin(one.values) > 0)
        yield _in_gaps(one, fit, x, doubt, seasons)


def _in_gaps(one: _Own, fit: _Fit, x: np.ndarray, doubt: np.ndarray, seasons: Sequence[float]) -> np.ndarray:
    """Quantiles, calibrated on made-up gaps that are as long as the real ones and hide a sixth of the series."""
    rng, count = np.random.default_rng(0), len(one.steps)
    edges = np.flatnonzero(np.diff(np.isnan(one.values), prepend=False, append=False))
    lengths = rng.choice(edges[1::2] - edges[::2], count // 3 + 1).clip(max=count // 10 + 1)
    stretches = np.stack([rng.integers(2 * lengths, 8 * lengths + 1), lengths], 1).ravel()
    number = np.searchsorted(stretches.cumsum(), np.arange(count), "right")
    hidden = (number % 2 == 1) & ~np.isnan(one.values)
    errors = _estimate(fit, one.steps, np.where(hidden, np.nan, one.trusted), x, doubt, seasons).standardise(one.values)
    independent = np.sqrt(hidden.sum() * len(np.unique(number[hidden])))  # the errors in one gap are alike
    calibration = Calibration.fit(errors[hidden], np.ones(hidden.sum()), independent)
    return calibration.grid(_estimate(fit, one.steps, one.trusted, x, doubt, seasons))


def _likeliest(steps: np.ndarray, y: np.ndarray, x: np.ndarray, seasons: Sequence[float], positive: bool) -> _Fit:
    rows = np.flatnonzero(~np.isnan(y))
    rows = rows[-_FITTED:] if np.ptp(y[rows[-_FITTED:]]) > 0 else rows
    smoother, plain = Smoother(steps[rows], seasons), np.c_[x, y][rows]

    def fit(noises: Noises, log: bool) -> _Fit:
        columns = np.log(plain) if log else plain
        spreads = columns.std(0) + 1e-150
        innovations, volume = smoother.whiten((columns - columns[0]) / spreads, noises)
        weights = np.linalg.lstsq(innovations[:, :-1], innovations[:, -1])[0] if x.size else np.empty(0)
        residuals = innovations[:, -1] - innovations[:, :-1] @ weights
        scale = spreads[-1] * np.sqrt(residuals @ residuals / (len(residuals) - len(weights)) + 1e-18)
        cost = len(residuals) * np.log(scale) + volume / 2 + log * (columns[1:, -1].sum() + _LOG_MARGIN)
        weights = weights * spreads[-1] / spreads[:-1]
        return _Fit(cost, log, noises, weights, columns[0, -1] - columns[0, :-1] @ weights, scale)

    logs = (False, True) if positive and (x > 0).all() else (False,)
    best = min((fit(noises, log) for noises in NOISES for log in logs), key=_COST)
    if not seasons:
        return best
    varied = [best.noises._replace(size=size, drift=drift) for size, drift in _SEASONS]
    *_, size, drift = min(best, *(fit(noises, best.log) for noises in varied), key=_COST).noises
    return min((fit(noises._replace(size=size, drift=drift), best.log) for noises in NOISES), key=_COST)


def _estimate(
    fit: _Fit, steps: np.ndarray, y: np.ndarray, x: np.ndarray, doubt: np.ndarray, seasons: Sequence[float]
) -> Gaussians:
    """Each y from all the others, with a spread that follows the errors around it. `doubt` is the variance of x."""
    if fit.log:
        y, x, doubt = np.log(y), np.log(x), doubt / x**2
    offset = fit.centre + x @ fit.weights
    rest, extra = (y - offset) / fit.scale, doubt @ (fit.weights / fit.scale) ** 2
    mean, var = Smoother(steps, seasons).smooth(rest, extra, fit.noises)
    near = pd.Series(np.minimum((rest - mean) ** 2 / var, _ANOMALY**2)).rolling(_LOCAL, 0, center=True)
    var = var * ((near.sum() + _USUAL) / (near.count() + _USUAL)).to_numpy()
    return Gaussians(offset + fit.scale * mean, fit.scale * np.sqrt(var), np.ones(len(y)), fit.log)
