"""What is known of a series' future, its covariates and holidays, and the effects that these had on its past."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kla.forecast.effects import Effects, estimate
from kla.forecast.models.distribution import Observed
from kla.forecast.series import holidays
from kla.forecast.series.clock import SAME_STEP, Clock
from kla.forecast.series.panel import Series
from kla.forecast.table.options import quote

_RECENT = 30  # values, whose mean is the level at which a percentage counts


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
    def of(cls, covariates: list[str], country: str | None, series: dict[str, Series], clock: Clock) -> "Regressors":
        if country is None:
            return cls(covariates)
        holidays.check(country, clock)
        ends = [one.times[[0, -1]] for one in series.values()]
        return cls(covariates, country, holidays.names(country, ends[0].append(ends[1:]), clock))

    def unusual(self, series: Series, clock: Clock) -> np.ndarray:
        """The rows on which a regressor has one of its rarest values, and so may explain a peak."""
        if not self:
            return np.zeros(len(series.steps), bool)
        x = np.nan_to_num(self.at(series, series.times, clock))
        low, high = np.quantile(x, [0.05, 0.95], axis=0)
        return ((x < low) | (x > high)).any(1)

    def fit(self, series: dict[str, Series], clock: Clock, seasons: Sequence[float]) -> None:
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

    def without_effects(self, name: str, series: Series, clock: Clock) -> Observed:
        steps, values = series.observed
        if name not in self.effects:
            return steps, values
        return steps, self.effects[name].remove(values, self._of_values(series, clock))

    def at(self, series: Series, times: pd.Index, clock: Clock) -> np.ndarray:
        """[T, C], with NaN where the series has no row or no covariate."""
        steps = clock.steps(times)
        rows = np.searchsorted(series.steps, steps - SAME_STEP).clip(max=len(series.steps) - 1)
        known = np.where(np.abs(series.steps[rows] - steps)[:, None] < SAME_STEP, series.known[rows], np.nan)
        return np.c_[known, holidays.counts(self.country, self.holidays, times, clock)] if self.country else known

    def table(self, series: dict[str, Series], clock: Clock) -> pd.DataFrame:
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

    def _of_values(self, series: Series, clock: Clock) -> np.ndarray:
        return self.at(series, series.times[series.usable], clock)
