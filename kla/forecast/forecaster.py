"""Calibrated forecasts for tables: pandas in, pandas out."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kla.forecast import selection, storage
from kla.forecast.models.structural import LONGEST_SEASON
from kla.forecast.regressors import Regressors
from kla.forecast.series import outliers, panel, schedule
from kla.forecast.series.clock import StepClock
from kla.forecast.series.panel import MIN_VALUES, Panel
from kla.forecast.series.season import find_seasons, with_calendar
from kla.forecast.state import ForecastState
from kla.forecast.summary import describe
from kla.forecast.table.options import TableOptions, quote
from kla.forecast.table.tidy import Table, Tables, covariates_of, tidy
from kla.sizes import refusing_too_much

_log = logging.getLogger(__name__)
QUANTILES = (0.025, 0.1, 0.5, 0.9, 0.975)
_FITTED = "structural", "network"
SIZES = "the number of rows or series, or the horizon"
_MAX_REPLAYED, _MAX_LEVELS, _MAX_NUMBERS = 5_000_000, 10_000, 200_000_000  # rows, quantiles, and their product


class Forecaster:
    """Forecasts one or many series, with quantiles, and backtests that on a held-out tail.

    Args:
        horizon: the most steps ahead that it will forecast.
        model: "pretrained", "structural" or "network"; or "auto", which is "pretrained", fine-tuned if that helps.
        freq: the step, as a pandas frequency such as "15min" or "MS", or a number. Default: found from the times.
        season: its length in steps, or several with the main one first, or 1 for none. Default: found from the data.
        steps: of the network's training, or of the fine-tuning that "auto" then tries on a table of any size.
        skip_short: leave out series that are too short, instead of refusing the table.
        seed: of that training. The global random state is left as it was.
        progress: show bars on standard error.
    """

    def __init__(
        self,
        horizon: int,
        *,
        model: str = "auto",
        freq: str | float | None = None,
        season: float | Sequence[float] | None = None,
        steps: int | None = None,
        skip_short: bool = False,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        self.horizon = _whole("horizon", horizon, 1, panel.MAX_HORIZON)
        self.steps = None if steps is None else _whole("steps", steps, 1, 10**7)
        self.seed = _whole("seed", seed, 0, 2**63 - 1)
        if model not in ("auto", "pretrained", *_FITTED):
            raise ValueError(f"model must be 'auto', 'pretrained', 'network' or 'structural', got {model!r}")
        if model == "pretrained" and steps is not None:
            raise ValueError("the pretrained model is not trained, so it takes no steps; use model 'auto' to fine-tune")
        lengths = [] if season is None else [*islice(season if isinstance(season, Iterable) else [season], 5)]
        if len(lengths) > 4 or not all(isinstance(s, Real) and (s == 1 or 2 <= s <= 1e6) for s in lengths):
            raise ValueError(f"season must be 1 for none, or up to four lengths of 2 to 1,000,000 steps; got {season}")
        self.season = None if season is None else [float(length) for length in lengths]
        self.model, self.freq, self.skip_short, self.progress = model, freq, skip_short, progress
        self._fit: ForecastState | None = None
        self._files: dict[Path, str] = {}  # their checksums when this fit was last loaded or saved

    @refusing_too_much(SIZES)
    def fit(
        self,
        data: Table,
        *,
        covariates: str | Sequence[str] | None = None,
        holidays: str | None = None,
        floor: float | None = None,
        **options: Any,
    ) -> "Forecaster":
        """Learn from a DataFrame, a Series or a file, in wide or long form. Missing values and rows are fine.

        An array is [steps], or [steps, series].

        Args:
            covariates: columns that are known in advance, such as a price. The rows after a series' last value give
                their future.
            holidays: a country, or a country and a region, such as "DE" or "US-CA".
            floor: no forecast lies below it.
            options: locate what cannot be found from the data: `time`, `id`, `columns`, `date_order`, `period`,
                `timezone`, `decimal`, `duplicates`, `stray`, `outliers`, `header`, `sheet` and `encoding`, as the flags
                of `kla forecast` do.
        """
        is_number = isinstance(floor, Real) and not isinstance(floor, bool)
        if floor is not None and not (is_number and abs(floor) <= panel.MAX_VALUE):
            raise ValueError(f"floor must be a finite number, of at most {panel.MAX_VALUE:g}; got {floor!r}")
        tables, layout = tidy(data, TableOptions(**options, covariates=covariates))
        if self.model == "structural" and self.steps is not None:  # not earlier, as a saved one may have them
            raise ValueError("the structural model is fitted until it converges, so it takes no steps")
        if self.model == "structural" and max(self.season or [1]) > LONGEST_SEASON:
            raise ValueError(f"the structural model takes seasons of up to {LONGEST_SEASON:,} steps; use --model auto")
        series, clock = panel.build(
            tables, self.horizon, self.freq, self.skip_short, self.model in _FITTED, layout.stray
        )
        regressors = Regressors.of(covariates_of(next(iter(tables.values()))), holidays, series, clock)
        series = self._screened(series, {}, tables, clock, regressors, layout.outliers)
        chosen, seasons, index = self._select(series, regressors, clock)
        fitted = {name: one.past(bool(regressors.covariates)) for name, one in series.items()}
        layout, floor = replace(layout, header=None), None if floor is None else float(floor)
        self._fit = ForecastState(series, clock, layout, seasons, chosen, index, fitted, regressors, floor)
        self._files = {}
        return self

    @property
    def chosen(self) -> str:
        """The model in use: "pretrained", "fine-tuned", "network" or "structural", or "constant" if none varies."""
        return self._state.selection.name

    @property
    def backtest(self) -> pd.DataFrame:
        """The CRPS, MAE and interval coverage of each model on the held-out tail."""
        return self._state.selection.scores.copy()

    @property
    def seasons(self) -> list[float]:
        """The lengths in steps of the seasons that were given, or that the data show."""
        return list(self._state.seasons)

    def predict(self, horizon: int | None = None, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The steps after each series' last row, with the columns `series`, `time`, `mean` and `q0.025`, ..."""
        state = self._state
        horizon = self.horizon if horizon is None else _whole("horizon (as fitted)", horizon, 1, self.horizon)
        if waiting := [name for name in state.series if not state.is_ready(name)]:
            _log.warning(f"{len(waiting)} new series, like {quote(waiting[0])}, get a forecast at {MIN_VALUES} values")
        ready = filter(state.is_ready, state.series)
        origins = {name: state.series[name].times[: state.past(name)][-1:] for name in ready}
        levels = _levels(quantiles, len(origins) * horizon)
        forecast = state.ahead(origins, horizon, levels, strict=True).drop(columns="origin")
        below = forecast["series"][(forecast.iloc[:, 2:] < 0).any(axis=1)].unique() if state.floor is None else ()
        if name := next((name for name in below if state.series[name].observed[1].min() >= 0), None):
            _log.warning(f"{quote(name)} has never been below 0, but its forecast goes there; --floor 0 prevents that")
        return forecast

    @refusing_too_much(SIZES)
    def update(self, data: Table) -> pd.DataFrame:
        """Take in later rows, laid out as in `fit`, without refitting. If any is refused, none is taken.

        The pretrained model also takes series that it has not seen.

        Returns:
            For each row its `series`, `time` and `value`, the `mean` and `std` that were forecast just before it, and
            its `surprise`: −log of the chance of so large an error. An ordinary value exceeds 6.9 once in a thousand.
        """
        state, grown, new = self._state, {}, {}
        takes_new, nothing = state.selection.predictor.takes_new_series, next(iter(state.series.values()))[:0]
        tables, layout = tidy(data, state.layout if takes_new else replace(state.layout, unused=None))
        for name, table in tables.items():
            if name in state.series or takes_new:
                old = state.series.get(name, nothing)
                if (table := panel.own_rows(table, state.clock, old.times)).empty:
                    continue
                grown[name], new[name] = panel.extend(name, old, table, state.clock, layout, self.horizon)
                tables[name] = table.assign(time=new[name].times)
            elif not self.skip_short:
                raise ValueError(f"row {table.index[0]}: the series {quote(name)} is new; fit again to include it")
        if not grown:
            raise ValueError("these rows hold none of the series that were fitted")
        grown = self._screened(grown, state.series, tables, state.clock, state.regressors, layout.outliers)
        state.layout = replace(state.layout, columns=[*dict.fromkeys([*state.layout.columns, *layout.columns])])
        new = {name: one[np.searchsorted(one.steps, new[name].steps)] for name, one in grown.items()}
        return state.absorb(grown, new, self.horizon)

    def smooth(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """Estimate each past step from the values before and after it, to fill gaps and to find old anomalies.

        A gap also borrows from the series that move with its own.

        Returns:
            For each step its `series`, `time` and `value`, which is NaN in a gap; the `mean`, `std` and `q0.025`, ...
            of what would be seen there; and the `surprise` of the value, as in `update`.
        """
        return self._state.smooth(_levels(quantiles, sum(len(one.steps) for one in self._state.series.values())))

    def replay(self, every: int | None = None, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """What `predict` would have said after `fit`, and then `every` so many steps of updates (default: a horizon).

        Each forecast sees only the values up to its `origin`, a column before `time`.
        """
        state, origins, count = self._state, {}, 0
        every = self.horizon if every is None else _whole("every", every, 1, panel.MAX_SPAN)
        for name in filter(state.is_ready, state.series):
            one = state.series[name]
            fitted, past = (state.fitted.get(name) or np.flatnonzero(one.usable)[MIN_VALUES - 1] + 1, state.past(name))
            fitted = min(fitted, past)
            first = one.times[fitted - 1 : fitted]
            reach = max(math.ceil(one.steps[past - 1] - one.steps[fitted - 1]), 1)
            later = schedule.upcoming(first, reach, one, state.clock)
            origins[name] = first.append(later[later < one.times[past - 1]])[::every]
            if (count := count + len(origins[name]) * self.horizon) > _MAX_REPLAYED:
                raise ValueError(f"the replay is past the limit of {_MAX_REPLAYED:,} forecasts; raise `every`")
        return state.ahead(origins, self.horizon, _levels(quantiles, count), strict=False)

    def save(self, folder: str | Path) -> None:
        """Write `forecaster.safetensors` into the folder. It holds the series too, since forecasts go on from them.

        A file that another forecaster has replaced since this one loaded or saved it is refused, or an update is lost.
        """
        arguments = {n: getattr(self, n) for n in ("horizon", "model", "season", "steps", "skip_short", "seed")}
        arguments["freq"] = None if self.freq is None else str(self.freq)
        storage.write(folder, arguments, self._state, self._files)

    @classmethod
    def load(cls, folder: str | Path) -> "Forecaster":
        """Read what `save` or `kla forecast` wrote. No code runs from the file."""
        arguments, state, files = storage.read(folder)
        forecaster = cls(**arguments)
        forecaster._fit, forecaster._files = state, files
        return forecaster

    def __str__(self) -> str:
        """What was found in the data, and how the backtest went."""
        if (state := self._fit) is None:
            return f"Forecaster(horizon={self.horizon}), not fitted"
        return describe(state, self.horizon, self.model == "auto")

    def _select(
        self, series: Panel, regressors: Regressors, clock: StepClock
    ) -> tuple[selection.ChosenModel, list[float], dict[str, int]]:
        """Fit the `regressors` and a model. Also returns the seasons, and the index of each series that varies."""
        task = selection.FitTask(schedule.reach(self.horizon, series, clock), self.steps, self.seed, self.progress)
        learns = self.model in _FITTED
        heads = {name: one[: selection.rows_before_tail(one, task.horizon, learns)] for name, one in series.items()}
        early = replace(regressors, effects={})
        tested, final = self._view(series, heads, early, clock), self._view(series, series, regressors, clock)
        index = {name: i for i, name in enumerate(name for name, (_, y) in final.data.items() if np.ptp(y) > 0)}

        if not learns:
            return selection.pretrained(tested, final, clock.days, task, self.model == "auto"), final.seasons, index
        chosen = selection.fitted(self.model, tested, final, index, task)
        # An effect that first shows in the tail causes errors that the forecasts will not make, so must not widen them.
        late = [name for name, one in early.effects.items() if (one.unknown > regressors.effects[name].unknown).any()]
        if late:
            known = tested._replace(data=tested.data | {name: final.data[name] for name in late})
            chosen = selection.fitted(self.model, known, final, index, task)._replace(scores=chosen.scores)
        return chosen, final.seasons, index

    def _view(self, series: Panel, seen: Panel, regressors: Regressors, clock: StepClock) -> selection.View:
        """Fit the effects and find the seasons on the `seen` first rows of each series."""

        def seasons() -> tuple[list[float], list[float]]:
            if self.season is not None:
                given = [season for season in self.season if season > 1]
                return given, given
            parts = (regressors.without_effects(name, one, clock) for name, one in seen.items())
            found = find_seasons([part for part in parts if np.ptp(part[1]) > 0], clock.cycles)
            spans = [np.ptp(one.observed[0]) for one in series.values() if np.ptp(one.observed[1]) > 0]
            return found, with_calendar(found, clock.calendar, max(spans, default=0))

        if regressors:
            regressors.fit(seen, clock, seasons()[1])
        data = {name: regressors.without_effects(name, one, clock) for name, one in series.items()}
        return selection.View(data, *seasons())

    def _screened(
        self, series: Panel, old: Panel, tables: Tables, clock: StepClock, regressors: Regressors, choice: str | None
    ) -> Panel:
        """With their outliers marked. Of the `old` values only the latest is judged, now that others follow it."""
        cycles, result, places = [s for s in (*clock.cycles, *(self.season or ())) if s > 1], dict(series), []
        least = panel.MIN_BACKTESTED if self.model in _FITTED else MIN_VALUES
        for name, one in series.items() if choice != "keep" else ():
            judged = max(len(old[name].observed[0]) - 1, 0) if name in old else 0
            result[name] = outliers.screen(one, cycles, regressors.unusual(one, clock), least, judged)
            if (new := result[name].ignored & ~one.ignored).any():
                places += outliers.locate(name, result[name], new, tables[name], choice == "missing")
        outliers.report(places)
        return result

    @property
    def _state(self) -> ForecastState:
        if self._fit is None:
            raise ValueError("the forecaster has no data yet; call fit, or Forecaster.load")
        return self._fit


def _levels(quantiles: Sequence[float], rows: int) -> list[float]:
    most = min(_MAX_LEVELS, _MAX_NUMBERS // max(rows, 1))
    if len(given := [*islice(quantiles, most + 1)]) > most:
        raise ValueError(f"the quantiles are past the limit of {most:,} for {rows:,} rows; ask for fewer")
    levels = sorted({float(level) for level in given})
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"quantiles must lie strictly between 0 and 1, got {given}")
    return levels


def _whole(name: str, value: object, least: int, most: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to the limit of {most:,}, got {value!r}")
    return int(value)
