"""All that a fitted forecaster knows, and the forecasts that follow from it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from kla.forecast import predictors
from kla.forecast.effects import Effects
from kla.forecast.models.distribution import LEVELS, floor_of
from kla.forecast.models.pretrained.model import MIN_VALUES
from kla.forecast.models.quantiles import Quantiles
from kla.forecast.regressors import Regressors
from kla.forecast.selection import Selection
from kla.forecast.series import panel, schedule
from kla.forecast.series.clock import SAME_STEP, Clock
from kla.forecast.table.options import Layout, quote


@dataclass
class State:
    series: dict[str, panel.Series]
    clock: Clock
    layout: Layout
    seasons: list[float]
    selection: Selection
    index: dict[str, int]  # of each series that varied at the fit
    fitted: dict[str, int]  # the rows that the fit saw
    regressors: Regressors
    floor: float | None

    def is_ready(self, name: str) -> bool:
        """A series that appeared after the fit may still have too few values."""
        return len(self.series[name].observed[0]) >= MIN_VALUES

    def present(self, name: str, rows: int | None = None) -> panel.Series:
        """The row from which a forecast starts, given the first `rows` rows."""
        series = self.series[name][:rows]
        return series[: series.past(bool(self.regressors.covariates))][-1:]

    def ahead(
        self, name: str, origins: pd.Index, horizon: int, quantiles: Sequence[float], strict: bool = True
    ) -> pd.DataFrame:
        """Forecast from the times `origins`. Unless `strict`, steps with unknown covariates are left out."""
        levels = sorted({float(level) for level in quantiles})
        if not all(0 < level < 1 for level in levels):
            raise ValueError(f"quantiles must lie strictly between 0 and 1, got {list(quantiles)}")
        series, steps = self.series[name], self.series[name].observed[0]
        times = schedule.upcoming(origins, horizon, schedule.opening(steps, self.clock), self.clock)
        origins = origins.repeat(horizon)
        if self.regressors.covariates:
            unknown = np.isnan(self.regressors.at(series, times, self.clock)).any(1)
            if strict and unknown.any():
                i, needed = int(unknown.argmax()), ", ".join(map(quote, self.layout.covariates or ()))
                raise ValueError(
                    f"{quote(name)} has no row for {times[i]}, step {i + 1} of the forecast; add one with {needed} "
                    "filled in and the value blank" + f", or use --horizon {i}" * (i > 0)
                )
            origins, times = origins[~unknown], times[~unknown]
        origin = np.searchsorted(steps, self.clock.steps(origins) + SAME_STEP) - 1
        forecast = self._forecast(name, origin, self.clock.steps(times), times)
        columns, values = {"series": name, "origin": origins, "time": times}, forecast.quantiles(levels)
        seen = series.observed[1]
        if self.selection.predictor.rounds_counts and seen.min() == 0 and not (seen % 1).any():
            values = np.maximum(values.round(), forecast.floor[:, None])  # counts
        columns["mean"] = forecast.moments()[0]
        return pd.DataFrame(columns | {f"q{level}": values[:, i] for i, level in enumerate(levels)})

    def absorb(self, name: str, grown: panel.Series, new: panel.Series, horizon: int) -> pd.DataFrame:
        """Score the `new` rows with which a series has `grown`, or with which it begins."""
        self.series[name], predictor = grown, self.selection.predictor
        predictor.observe(name, self.regressors.without_effects(name, grown, self.clock), len(new.observed[0]), horizon)
        previous = np.searchsorted(grown.observed[0], new.steps) - 1
        scores, able = np.full((3, len(previous)), np.nan), previous >= MIN_VALUES - 1
        forecast = self._forecast(name, previous[able], new.steps[able], new.times[able])
        scores[:, able] = *forecast.moments(), forecast.surprise(new.values[able])
        if self.regressors and name not in self.fitted and self.is_ready(name):
            self.regressors.fit({name: grown}, self.clock, predictor.seasons)  # it had no fit, so its effects follow it
            predictor.forget(name)
        columns = {"series": name, "time": new.times, "value": new.values}
        return pd.DataFrame(columns | dict(zip(("mean", "std", "surprise"), scores, strict=True)))

    def pack(self) -> predictors.Packed:
        (plain, arrays), zones = self.selection.predictor.pack(list(self.series)), {}
        for i, (name, one) in enumerate(self.series.items()):
            arrays[f"times.{i}"], zones[name] = panel.to_arrays(one)
            arrays[f"values.{i}"] = one.values
            if self.regressors.covariates:
                arrays[f"known.{i}"] = one.known
            if effects := self.regressors.effects.get(name):
                arrays |= {f"effects.{i}.{key}": array for key, array in effects._asdict().items()}
        plain |= {name: getattr(self, name) for name in ("seasons", "index", "fitted", "floor")}
        plain["regressors"] = {key: getattr(self.regressors, key) for key in ("covariates", "country", "holidays")}
        plain |= {"clock": asdict(self.clock), "layout": asdict(self.layout), "zones": zones}
        return plain | {"chosen": self.selection.name, "backtest": self.selection.scores.to_dict("tight")}, arrays

    @classmethod
    def unpack(cls, plain: dict[str, Any], arrays: dict[str, np.ndarray]) -> "State":
        clock, regressors, series = Clock(**plain["clock"]), Regressors(**plain.get("regressors", {})), {}
        for i, (name, zone) in enumerate(plain["zones"].items()):
            times, values = panel.from_arrays(arrays[f"times.{i}"], zone), arrays[f"values.{i}"]
            known = arrays.get(f"known.{i}", np.empty((len(values), 0)))
            series[name] = panel.Series(times, clock.steps(times), values, known)
            if f"effects.{i}.mean" in arrays:
                regressors.effects[name] = Effects(*(arrays[f"effects.{i}.{key}"] for key in Effects._fields))
        scores = pd.DataFrame.from_dict(plain["backtest"], "tight")
        selection = Selection(plain["chosen"], predictors.unpack(plain, arrays, list(series)), scores)
        rest = plain["index"], plain["fitted"], regressors, plain.get("floor")
        return cls(series, clock, Layout(**plain["layout"]), plain["seasons"], selection, *rest)

    def _forecast(self, name: str, origin: np.ndarray, target: np.ndarray, times: pd.Index) -> predictors.Forecast:
        series = self.series[name]
        floor = floor_of(series.observed[1], origin).clip(-np.inf if self.floor is None else self.floor)
        if not len(origin):
            return Quantiles(np.empty((0, len(LEVELS))), floor)
        observed = self.regressors.without_effects(name, series, self.clock)
        forecast = self.selection.predictor.predict(name, observed, origin, target)
        if effects := self.regressors.effects.get(name):
            return effects.restore(Quantiles(forecast.grid, floor), self.regressors.at(series, times, self.clock))
        return forecast._replace(floor=floor)
