"""What is known of a series' future, its covariates and holidays, and the effects that these had on its past.

The effects come from a regression whose errors are a structural time series. A Kalman filter turns the series and each
regressor into its innovations, on which least squares is exact (de Jong, 1991). So a trend or a season is not mistaken
for an effect. The models then forecast the series without the effects.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from kla.forecast.models.distribution import Observed
from kla.forecast.models.pretrained.model import CONTEXT
from kla.forecast.models.quantiles import MEDIAN, Quantiles
from kla.forecast.models.smoother import NOISES, Smoother
from kla.forecast.series import holidays
from kla.forecast.series.clock import SAME_STEP, StepClock
from kla.forecast.series.panel import Panel, Series
from kla.forecast.table.options import quote

_LOG_MARGIN = 4.0  # nats by which effects in percent must be likelier than effects in the series' units
_RECENT = 30  # values that set the level from which a forecast starts, and at which a percentage counts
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


@dataclass
class Regressors:
    """With no covariates and no country, it changes nothing."""

    covariates: list[str] = field(default_factory=list)
    country: str | None = None
    holidays: list[str] = field(default_factory=list)
    effects: dict[str, Effects] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.covariates or self.country)

    @classmethod
    def of(cls, covariates: list[str], country: str | None, series: Panel, clock: StepClock) -> "Regressors":
        if country is None:
            return cls(covariates)
        holidays.check(country, clock)
        ends = [one.times[[0, -1]] for one in series.values()]
        return cls(covariates, country, holidays.names(country, ends[0].append(ends[1:]), clock))

    def unusual(self, series: Series, clock: StepClock) -> np.ndarray:
        """The rows on which a regressor has one of its rarest values, and so may explain a peak."""
        if not self:
            return np.zeros(len(series.steps), bool)
        x = np.nan_to_num(self.at(series, series.times, clock))
        low, high = np.quantile(x, [0.05, 0.95], axis=0)
        return ((x < low) | (x > high)).any(1)

    def fit(self, series: Panel, clock: StepClock, seasons: Sequence[float]) -> None:
        """Estimate the effects on each of these series."""
        for name, one in series.items():
            self.effects[name] = estimate(one.observed, self._of_values(one, clock), len(self.covariates), seasons)

    def check_known(self, name: str, x: np.ndarray) -> None:
        """Refuse a future x [T, C] in which a covariate changes for the first time, since its effect is unknown."""
        effects = self.effects[name]
        for i, label in enumerate(self.covariates):
            if effects.unknown[i] and (x[:, i] != effects.usual[i]).any():
                raise ValueError(
                    f"{quote(label)} never changes in the fitted past of {quote(name)}, so the effect of its change is "
                    "unknown; leave it out of --covariates, or forecast that series apart"
                )

    def without_effects(self, name: str, series: Series, clock: StepClock) -> Observed:
        steps, values = series.observed
        if name not in self.effects:
            return steps, values
        return steps, self.effects[name].remove(values, self._of_values(series, clock))

    def at(self, series: Series, times: pd.Index, clock: StepClock) -> np.ndarray:
        """[T, C], with NaN where the series has no row or no covariate."""
        steps = clock.steps(times)
        rows = np.searchsorted(series.steps, steps - SAME_STEP).clip(max=len(series.steps) - 1)
        known = np.where(np.abs(series.steps[rows] - steps)[:, None] < SAME_STEP, series.known[rows], np.nan)
        return np.c_[known, holidays.counts(self.country, self.holidays, times, clock)] if self.country else known

    def table(self, series: Panel, clock: StepClock) -> pd.DataFrame:
        """Each effect and its deviation in the series' units. An effect in percent counts at the recent level."""
        rows, labels = [], [*self.covariates, *self.holidays[:-1]]
        for name, effects in self.effects.items():
            level = self.without_effects(name, series[name], clock)[1][-_RECENT:].mean() if effects.log else 1
            for label, mean, var in zip(labels, effects.mean, effects.cov.diagonal(), strict=False):
                std = np.sqrt(var) if var > 0 else np.nan
                if effects.log:  # a switch has a whole step's effect, and a quantity that of a small change
                    slope = np.exp(mean) if self._is_switch(series[name], label) else None
                    mean, std = (mean, std) if slope is None else (slope - 1, slope * std)
                rows.append((name, label, level * mean, level * std, 100 * mean if effects.log else np.nan))
        return pd.DataFrame(rows, columns=["series", "regressor", "effect", "std", "percent"])

    def _is_switch(self, series: Series, label: str) -> bool:
        if label not in self.covariates:
            return True
        column = series.known[:, self.covariates.index(label)]
        return bool(np.isin(column[~np.isnan(column)], (0, 1)).all())

    def _of_values(self, series: Series, clock: StepClock) -> np.ndarray:
        return self.at(series, series.times[series.usable], clock)


def estimate(series: Observed, x: np.ndarray, covariates: int, seasons: Sequence[float]) -> Effects:
    """x [T, C] holds so many `covariates`, and then a column for each holiday.

    The noises, the scale and how much holidays differ are those of the highest marginal likelihood. A covariate that
    never changes has an effect of 0.
    """
    steps, y, x = series[0][-CONTEXT:], series[1][-CONTEXT:], x[-CONTEXT:]
    usual, days = np.median(x, 0), x.shape[1] - covariates
    scales = [y, np.log(y)] if y.min() > 0 else [y]
    spreads = np.array([max(scale.std(), 1e-9 * np.abs(scale).max(), 1e-150) for scale in scales])
    sizes = np.r_[np.where(np.ptp(x, axis=0) > 0, x.std(0), np.inf)[:covariates], np.ones(days)]
    columns = np.c_[(x - usual) / sizes, (np.stack(scales, 1) - [scale[0] for scale in scales]) / spreads]
    jacobians = (len(y) - 1) * np.log(spreads) + [0, np.log(y[1:].clip(1e-300)).sum() + _LOG_MARGIN][: len(scales)]
    priors = []  # square roots of covariances: holidays share one effect, and each adds its own
    for shared, own in itertools.product(_SPREADS, _SPREADS) if days else [(0, 0)]:
        root = np.diag(np.r_[np.full(covariates, 2.0), np.full(days, own)])
        priors.append(np.c_[root, np.r_[np.zeros(covariates), np.full(days, shared)]])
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
