"""Series on one clock, checked to be fit for forecasting."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from kla.forecast.series.clock import HOUR, StepClock, find_clock
from kla.forecast.series.season import strength
from kla.forecast.table.options import TableSchema, check_stray, quote
from kla.forecast.table.tidy import Tables, covariates_of

MAX_SPAN, MAX_HORIZON, MAX_FORECASTS, MAX_VALUE = 10_000_000, 10_000, 2_000_000, 1e100
MIN_VALUES, MIN_BACKTESTED = 4, 8  # values that a series needs for a forecast, and for a backtest
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Series:
    """The rows of one series, oldest first. A missing value is NaN, and a missing row is a gap in `steps`."""

    times: pd.Index
    steps: np.ndarray
    values: np.ndarray
    known: np.ndarray  # the covariates, [T, C]
    ignored: np.ndarray  # whether the models take a value as missing: it is an outlier, or lacks a covariate

    def __getitem__(self, rows: slice | np.ndarray) -> "Series":
        return Series(self.times[rows], self.steps[rows], self.values[rows], self.known[rows], self.ignored[rows])

    def joined(self, other: "Series") -> "Series":
        fields = "steps", "values", "known", "ignored"
        arrays = (np.concatenate([getattr(self, key), getattr(other, key)]) for key in fields)
        both = Series(self.times.append(other.times), *arrays)
        return both[np.argsort(both.steps, kind="stable")]

    def past(self, planned: bool) -> int:
        """How many rows lie in the past. If `planned`, the blank rows after the last value are the future."""
        return int(np.flatnonzero(~np.isnan(self.values))[-1]) + 1 if planned else len(self.values)

    @cached_property
    def usable(self) -> np.ndarray:
        return ~np.isnan(self.values) & ~self.ignored

    @cached_property
    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps that have a value, and those values."""
        return self.steps[self.usable], self.values[self.usable]


Panel = dict[str, Series]  # by name


def build(
    tables: Tables, horizon: int, freq: str | float | None, skip: bool, learn: bool, stray: str | None
) -> tuple[Panel, StepClock]:
    """Put the result of `tidy` on a clock. Refuse or `skip` series that are too short, or too short to `learn` from."""
    if len(tables) * horizon > MAX_FORECASTS:
        raise ValueError(
            f"{len(tables):,} series times {horizon:,} steps is past the limit of {MAX_FORECASTS:,} forecasts; "
            "lower --horizon, or pick some --columns"
        )
    times = [pd.Index(table["time"].array) for table in tables.values()]
    clock = find_clock(times, freq)
    if clock.unit == "day" and not times[0].day.isin(range(5, 26)).any():  # perhaps month starts beside month ends
        filled = [part[table["value"].notna()] for part, table in zip(times, tables.values(), strict=True)]
        if (own := find_clock(filled, freq)).unit == "month":
            tables = {name: own_rows(tables[name], own, past) for name, past in zip(tables, filled, strict=True)}
            times, clock = [pd.Index(table["time"].array) for table in tables.values()], own
    if clock.local and clock.step <= HOUR and _follows_the_sun(tables, clock):
        clock = replace(clock, local=False, origin=min(part[0] for part in times).timestamp())
    panel, faults = {}, []
    steps = np.split(clock.steps(times[0].append(times[1:])), np.cumsum([len(part) for part in times[:-1]], dtype=int))
    for (name, table), part, counted in zip(tables.items(), times, steps, strict=True):
        series = _with_covariates(name, _on_clock(name, table, part, counted, clock), table, horizon, stray)
        _check_gaps(name, series, table.index, clock)
        if fault := _too_short(name, series, table.index, horizon * learn, MIN_BACKTESTED if learn else MIN_VALUES):
            faults.append(fault)
        else:
            panel[name] = series
    if faults and not (panel and skip):
        few = 2 * sum(len(one.steps) for one in panel.values()) > sum(map(len, times))
        raise ValueError(faults[0] + f", or leave out such series ({len(faults):,}) with --skip-short" * few)
    if faults:
        _log.warning(f"{len(faults)} series are left out, as too short. The first: {faults[0]}")
    return panel, clock


def own_rows(table: pd.DataFrame, clock: StepClock, past: pd.Index) -> pd.DataFrame:
    """In a wide table of month starts and month ends, each series is blank on the other's days."""
    blank = table["value"].isna() & (table["time"].dtype.kind == "M")
    return table[~blank | clock.suits(pd.Index(table["time"]), past)] if blank.any() else table


def extend(
    name: str, old: Series, table: pd.DataFrame, clock: StepClock, layout: TableSchema, horizon: int
) -> tuple[Series, Series]:
    """The series with new rows, and those rows alone. Rows that have no times follow at once.

    For a series that is new, `old` has no rows. Rows that hold only covariates stay, unless new ones replace them.
    """
    latest, planned = old[~np.isnan(old.values)][-1:], old.known.shape[1] > 0
    times = pd.Index(table["time"])
    if not layout.time:
        times = times + max((latest if planned else old).times[-1:], default=-1) + 1
    elif isinstance(times, pd.DatetimeIndex) != isinstance(old.times, pd.DatetimeIndex):
        raise ValueError(f"row {table.index[0]}: {times[0]} is not a time like the earlier ones")
    elif isinstance(times, pd.DatetimeIndex):
        if times.tz is None and old.times.tz is not None:
            raise ValueError(f"row {table.index[0]}: {times[0]} has no time zone, unlike the earlier times; add one")
        times = times.tz_localize(None) if old.times.tz is None else times.tz_convert(old.times.tz)
    new = _on_clock(name, table, times.rename(None), clock.steps(times), clock)
    if (new.steps[0] <= latest.steps).any():
        raise ValueError(
            f"row {table.index[0]}: {quote(name)} at {times[0]} is not after its last value, at {latest.times[0]}; "
            "pass only new rows, or fit again"
        )
    _, here, there = np.intersect1d(new.steps, old.steps, return_indices=True)
    new.known[here] = np.where(np.isnan(new.known[here]), old.known[there], new.known[here])
    new = _with_covariates(name, new, table, horizon, layout.stray)
    kept = old[~np.isin(old.steps, new.steps) if planned else old.steps < new.steps[0]]
    both = kept.joined(new)
    _check_span(name, both, table.index[-1], clock)
    return both, new


def _follows_the_sun(tables: Tables, clock: StepClock) -> bool:
    """Whether the daily pattern has clearly ignored the changes of the local clock so far, as the weather does."""
    sample = [table.dropna(subset="value") for table in list(tables.values())[:: len(tables) // 10 + 1]]

    def daily(on: StepClock) -> float:
        series = [(on.steps(pd.Index(table["time"])), table["value"].to_numpy(float)) for table in sample]
        return strength(series, clock.calendar["day"])

    local, passed = daily(clock), daily(replace(clock, local=False))
    return passed > 0.1 and 1 - passed < 0.99 * (1 - local)


def _on_clock(name: str, table: pd.DataFrame, times: pd.Index, steps: np.ndarray, clock: StepClock) -> Series:
    values = table["value"].to_numpy(float)
    known = np.array(table.iloc[:, 2:], float) if table.shape[1] > 2 else np.empty((len(table), 0))
    series = Series(times, steps, values, known, np.zeros(len(values), bool))
    if (huge := (np.abs(values) > MAX_VALUE) | (np.abs(known) > MAX_VALUE).any(1)).any():
        raise ValueError(f"row {table.index[huge.argmax()]}: {quote(name)} is past the limit of {MAX_VALUE:g}")
    if (shared := np.diff(series.steps) <= 0).any():
        rows = " and ".join(map(str, table.index[shared.argmax() :][:2]))
        raise ValueError(f"rows {rows} of {quote(name)} fall in one step of {clock}; set a shorter --freq")
    return series


def _with_covariates(name: str, series: Series, table: pd.DataFrame, horizon: int, stray: str | None) -> Series:
    """Each value, and each step of the forecast, needs every covariate: a blank may mean none, the same or unknown."""
    blank, seen = np.isnan(series.known), ~np.isnan(series.values)
    if not blank.any():
        return series

    def place(rows: np.ndarray) -> str:
        i = int(rows.argmax())
        return f"row {table.index[i]} has no {quote(covariates_of(table)[blank[i].argmax()])} for {quote(name)}"

    ahead = np.arange(len(seen)) - max(np.flatnonzero(seen)[-1:], default=-1)
    if (future := blank.any(1) & (ahead > 0) & (ahead <= horizon)).any():
        raise ValueError(f"{place(future)}; a covariate must be known for each step of the forecast, so fill it in")
    if (past := blank.any(1) & seen).any():
        fix = "fill such cells in, with 0 if a blank means none"
        check_stray(place(past), fix, int(past.sum()), 0, int(seen.sum()), stray)
    return replace(series, ignored=past)


def _check_gaps(name: str, series: Series, rows: pd.Index, clock: StepClock) -> None:
    """A few rows that lie further off than all the others last are nearly always mistyped."""
    if len(rows) < 2:
        return
    gaps = np.diff(series.steps)
    i = int(gaps.argmax())
    lone = i if i < len(gaps) / 2 else i + 1
    if min(i + 1, len(gaps) - i) <= 3 and gaps[i] > gaps.sum() / 2 and gaps[i] > 100 * np.median(gaps):
        raise ValueError(
            f"row {rows[lone]}: {series.times[lone]} lies {gaps[i]:,.0f} steps of {clock} from the rest of "
            f"{quote(name)}; correct that time, or remove the row"
        )
    _check_span(name, series, rows[lone], clock)


def _check_span(name: str, series: Series, row: object, clock: StepClock) -> None:
    if not series.steps[-1] - series.steps[0] <= MAX_SPAN:
        raise ValueError(
            f"{quote(name)} runs from {series.times[0]} to {series.times[-1]}, past the limit of {MAX_SPAN:,} steps "
            f"of {clock}; check the time in row {row}, and --freq"
        )


def _too_short(name: str, series: Series, rows: pd.Index, horizon: int, least: int) -> str | None:
    steps = series.observed[0]
    has = f"{quote(name)} has {len(steps)} values, in rows {rows[0]} to {rows[-1]}"
    if len(steps) < least:
        return f"{has}: too short for any --horizon, which takes {least}; add rows"
    longest = int(steps[-1] - steps[0] + 1) // 2
    if horizon > longest:
        fix = f"use --horizon {longest} or less, or --model pretrained"
        return f"{has}: too short to learn from and backtest {horizon} steps; {fix}"
    return None
