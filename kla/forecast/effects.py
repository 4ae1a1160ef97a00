"""The effects of covariates and holidays, by a regression whose errors are a structural time series.

A Kalman filter turns the series and each regressor into its innovations, on which least squares is exact (de Jong,
1991). So a trend or a season is not mistaken for an effect. The models then forecast the series without the effects.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kla.forecast.models.distribution import Observed
from kla.forecast.models.pretrained.model import CONTEXT
from kla.forecast.models.quantiles import MEDIAN, Quantiles
from kla.forecast.models.smoother import NOISES, Smoother

_LOG_MARGIN = 4.0  # nats by which effects in percent must be likelier than effects in the series' units
_RECENT = 30  # values that set the level from which a forecast starts
_SPREADS = 0.003, 0.03, 0.3, 3.0  # prior deviations to try for holidays, as shares of the series' own


class Effects(NamedTuple):
    """A Gaussian belief about what one unit of each regressor adds to a series, or to its logarithm."""

    mean: np.ndarray
    cov: np.ndarray
    usual: np.ndarray  # the regressors on an ordinary row, which the effects leave as it is
    recent: np.ndarray  # their mean over the latest rows
    log: np.ndarray  # a boolean

    @property
    def unknown(self) -> np.ndarray:
        """Whether each regressor never changed, and so was given an effect of 0."""
        return self.cov.diagonal() == 0

    def remove(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        shift = (x - self.usual) @ self.mean
        return values * np.exp(-shift.clip(-30, 30)) if self.log else values - shift

    def restore(self, forecast: Quantiles, x: np.ndarray) -> Quantiles:
        """An error in an effect matters as far as the regressors leave their recent values."""
        shift, away = (x - self.usual) @ self.mean, x - self.recent
        std, grid = np.sqrt(((away @ self.cov) * away).sum(1).clip(0)), forecast.grid
        grid = grid * np.exp(shift.clip(-30, 30))[:, None] if self.log else grid + shift[:, None]
        return forecast._replace(grid=grid).blurred(std * np.abs(grid[:, MEDIAN]) if self.log else std)


def estimate(series: Observed, x: np.ndarray, covariates: int, seasons: Sequence[float]) -> Effects:
    """x [T, C] holds so many `covariates`, and then a column for each holiday.

    The noises, the scale and how much holidays differ are those of the highest marginal likelihood. A covariate that
    never changes has an effect of 0.
    """
    steps, y, x = series[0][-CONTEXT:], series[1][-CONTEXT:], x[-CONTEXT:]
    usual, holidays = np.median(x, 0), x.shape[1] - covariates
    scales = [y, np.log(y)] if y.min() > 0 else [y]
    spreads = np.array([max(scale.std(), 1e-9 * np.abs(scale).max(), 1e-150) for scale in scales])
    sizes = np.r_[np.where(np.ptp(x, axis=0) > 0, x.std(0), np.inf)[:covariates], np.ones(holidays)]
    columns = np.c_[(x - usual) / sizes, (np.stack(scales, 1) - [scale[0] for scale in scales]) / spreads]
    jacobians = (len(y) - 1) * np.log(spreads) + [0, np.log(y[1:].clip(1e-300)).sum() + _LOG_MARGIN][: len(scales)]
    priors = []  # square roots of covariances: holidays share one effect, and each adds its own
    for shared, own in itertools.product(_SPREADS, _SPREADS) if holidays else [(0, 0)]:
        root = np.diag(np.r_[np.full(covariates, 2.0), np.full(holidays, own)])
        priors.append(np.c_[root, np.r_[np.zeros(covariates), np.full(holidays, shared)]])
    roots, best = np.array(priors), (np.inf, np.zeros(0), np.zeros(0), 0)
    smoother = Smoother(steps, seasons)
    for noises in NOISES:
        innovations, log_det = smoother.whiten(columns, noises)
        gram, n, width = innovations.T @ innovations, len(innovations), x.shape[1]
        xx = gram[:width, :width]
        values, vectors = np.linalg.eigh(roots.transpose(0, 2, 1) @ xx @ roots)
        values, bases = values.clip(0), roots @ vectors
        for log in range(len(scales)):
            xy, yy = gram[:width, width + log], gram[width + log, width + log]
            projected, noise = xy @ bases, np.full((len(roots), 1), max(yy / n, 1e-12))
            for _ in range(4):  # the noise's variance and the effects depend on each other
                weights = projected / (values + noise)
                residual = yy - (weights * (2 * projected - values * weights)).sum(1, keepdims=True)
                used = (values / (values + noise)).sum(1, keepdims=True)
                noise = np.maximum(residual / np.maximum(n - used, 1), 1e-12)
            misfit = (yy - (projected**2 / (values + noise)).sum(1)).clip(0) / noise[:, 0]
            cost = (n * np.log(noise[:, 0]) + log_det + np.log1p(values / noise).sum(1) + misfit) / 2 + jacobians[log]
            if cost.min() < best[0]:
                i = int(cost.argmin())
                scaled = bases[i] / (values[i] + noise[i])
                best = cost[i], scaled @ projected[i], noise[i] * scaled @ bases[i].T, log
    _, mean, cov, log = best
    units = spreads[log] / sizes
    return Effects(mean * units, cov * np.outer(units, units), usual, x[-_RECENT:].mean(0), np.array(bool(log)))
