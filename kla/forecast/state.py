"""All that a fitted forecaster knows, and the forecasts that follow from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from kla.forecast import predictors, smoothing
from kla.forecast.models.distribution import floor_of
from kla.forecast.models.quantiles import Quantiles
from kla.forecast.regressors import Regressors
from kla.forecast.selection import ChosenModel
from kla.forecast.series import panel, schedule
from kla.forecast.series.clock import SAME_STEP, StepClock
from kla.forecast.table.options import TableSchema, quote


class _Targets(NamedTuple):
    """Times to forecast in one series, with their steps, each from the value at position `origin`."""

    times: pd.Index
    steps: np.ndarray
    origin: np.ndarray


@dataclass
class ForecastState:
    series: panel.Panel
    clock: StepClock
    layout: TableSchema
    seasons: list[float]
    selection: ChosenModel
    index: dict[str, int]  # of each series that varied at the fit
    fitted: dict[str, int]  # the rows that the fit saw
    regressors: Regressors
    floor: float | None

    def is_ready(self, name: str) -> bool:
        """A series that appeared after the fit may still have too few values."""
        return len(self.series[name].observed[0]) >= panel.MIN_VALUES

    def past(self, name: str) -> int:
        """How many rows of a series lie in the past. A forecast starts from the last of them."""
        return self.series[name].past(bool(self.regressors.covariates))

    def ahead(self, origins: dict[str, pd.Index], horizon: int, levels: list[float], strict: bool) -> pd.DataFrame:
        """Forecast each series from its `origins`. Unless `strict`, steps with unknown covariates are left out."""
        targets, starts, timetables = {}, [], {}
        for name, start in origins.items():
            series = self.series[name]
            key = series.times.view(np.int64).tobytes(), series.usable.tobytes(), start.view(np.int64).tobytes()
            if key not in timetables:  # which most series of a large table share
                times = schedule.upcoming(start, horizon, series, self.clock)
                origin = np.searchsorted(series.observed[0], self.clock.steps(start) + SAME_STEP) - 1
                timetables[key] = start.repeat(horizon), times, self.clock.steps(times), origin.repeat(horizon)
            columns = timetables[key]
            if self.regressors.covariates:
                known = self._known(name, columns[1], strict)
                columns = tuple(column[known] for column in columns)
            starts.append(columns[0])
            targets[name] = _Targets(*columns[1:])
        rows = {name: self._summary(name, forecast, levels) for name, forecast in self._forecasts(targets)}
        table = _table({name: part.times for name, part in targets.items()}, rows, ["mean", "std", *_names(levels)])
        table.insert(1, "origin", starts[0].append(starts[1:]))
        return table.drop(columns="std")

    def absorb(self, grown: panel.Panel, new: panel.Panel, horizon: int) -> pd.DataFrame:
        """Score the `new` rows with which series have `grown`, or with which they begin."""
        predictor, targets, able = self.selection.predictor, {}, {}
        for name in grown.keys() & self.series.keys():
            if not np.isin(self.series[name].observed[0][-1:], grown[name].observed[0]).all():  # it proved an outlier
                predictor.forget(name)
        self.series |= grown
        for name, rows in new.items():
            observed = self.regressors.without_effects(name, grown[name], self.clock)
            if isinstance(predictor, predictors.FittedPredictor) and len(rows.observed[0]):
                predictor.adapt(name, observed, len(rows.observed[0]), horizon)
            previous = np.searchsorted(observed[0], rows.steps) - 1
            able[name] = previous >= panel.MIN_VALUES - 1
            targets[name] = _Targets(*(column[able[name]] for column in (rows.times, rows.steps, previous)))
        scores = {name: np.c_[rows.values, np.full((len(rows.steps), 3), np.nan)] for name, rows in new.items()}
        for name, forecast in self._forecasts(targets):
            scores[name][able[name], 1:] = np.c_[(*forecast.moments(), forecast.surprise(new[name].values[able[name]]))]
        for name in grown if self.regressors else ():
            if name not in self.fitted and self.is_ready(name):  # it had no fit, so its effects follow it
                self.regressors.fit({name: grown[name]}, self.clock, predictor.seasons)
                predictor.forget(name)
        return _table({name: rows.times for name, rows in new.items()}, scores, ["value", "mean", "std", "surprise"])

    def smooth(self, levels: list[float]) -> pd.DataFrame:
        names, data, chances, rows = filter(self.is_ready, self.series), {}, {}, {}
        past = {name: schedule.completed(self.series[name][: self.past(name)], self.clock) for name in names}
        seasons = self.selection.predictor.seasons or self.seasons
        for name, series in past.items():
            values = np.where(series.usable, series.values, np.nan)
            if smoothing.is_intermittent(series.observed[1]):
                chances[name] = smoothing.chance_of_any(series.steps, values, seasons)
            values[series.usable] = self.regressors.without_effects(name, series, self.clock)[1]
            data[name] = series.steps, np.where((series.values == 0) & (name in chances), np.nan, values)
        for name, estimate in smoothing.smooth(data, seasons):
            series = past[name]
            found = self._finished(name, estimate, series.times, np.full(len(series.steps), -1))
            if name in chances:  # a few sizes on a log scale would have a tail that swamps the mean
                most = 2 * np.abs(series.observed[1]).max()
                found = found._replace(grid=found.grid.clip(-most, most)).with_zeros(chances[name])
            rows[name] = np.c_[series.values, self._summary(name, found, levels), found.surprise(series.values)]
        columns = ["value", "mean", "std", *_names(levels), "surprise"]
        return _table({name: series.times for name, series in past.items()}, rows, columns)

    def _known(self, name: str, times: pd.Index, strict: bool) -> np.ndarray:
        x = self.regressors.at(self.series[name], times, self.clock)
        unknown = np.isnan(x).any(1)
        if strict and unknown.any():
            i, needed = int(unknown.argmax()), ", ".join(map(quote, self.layout.covariates or ()))
            raise ValueError(
                f"{quote(name)} has no row for {times[i]}, step {i + 1} of the forecast; add one with {needed} "
                "filled in and the value blank" + f", or use --horizon {i}" * (i > 0)
            )
        if strict:
            self.regressors.check_known(name, x)
        return ~unknown

    def _forecasts(self, targets: dict[str, _Targets]) -> Iterator[tuple[str, Quantiles]]:
        """In any order, and only for series that have targets."""
        questions = {
            name: (self.regressors.without_effects(name, self.series[name], self.clock), origin, steps)
            for name, (_, steps, origin) in targets.items()
            if len(steps)
        }
        for name, forecast in self.selection.predictor.predict(questions):
            yield name, self._finished(name, forecast, targets[name].times, targets[name].origin)

    def _finished(self, name: str, forecast: Quantiles, times: pd.Index, origin: np.ndarray) -> Quantiles:
        """With the series' floor and effects."""
        series = self.series[name]
        floor = np.maximum(floor_of(series.observed[1], origin), -np.inf if self.floor is None else self.floor)
        if effects := self.regressors.effects.get(name):
            x = self.regressors.at(series, times, self.clock)
            return effects.restore(forecast._replace(floor=floor), np.where(np.isnan(x), effects.usual, x))
        return forecast._replace(floor=floor)

    def _summary(self, name: str, forecast: Quantiles, levels: list[float]) -> np.ndarray:
        """[K, 2 + levels]: the mean, the deviation and the quantiles."""
        quantiles, seen = forecast.quantiles(levels), self.series[name].observed[1]
        if self.selection.predictor.rounds_counts and seen.min() == 0 and not (seen % 1).any():
            if np.median(seen) == 0 < seen.max():  # in lumpy demand, a fraction is the blurred edge of the mass at 0
                quantiles[quantiles < min(seen[seen > 0].mean() / 5, 1)] = 0
            quantiles = np.maximum(quantiles.round(), self.floor or 0)  # counts
        return np.column_stack([*forecast.moments(), quantiles])


def _names(levels: Sequence[float]) -> list[str]:
    return [f"q{level}" for level in levels]


def _table(times: dict[str, pd.Index], rows: dict[str, np.ndarray], columns: list[str]) -> pd.DataFrame:
    """The series in the order of `times`."""
    numbers = [rows.get(name, np.empty((0, len(columns)))) for name in times]
    table, (first, *others) = pd.DataFrame(np.concatenate(numbers), columns=columns), times.values()
    table.insert(0, "series", pd.Index(list(times)).repeat([len(part) for part in numbers]))
    table.insert(1, "time", first.append(others))
    return table
