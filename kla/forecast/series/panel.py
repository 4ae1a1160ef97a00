"""Series on one clock, checked to be fit for forecasting."""

import logging
from dataclasses import dataclass
from datetime import timedelta, timezone
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kla.forecast.series.clock import Clock, find_clock
from kla.forecast.table.options import quote

MIN_VALUES, MAX_SPAN, MAX_HORIZON, MAX_FORECASTS, MAX_VALUE = 8, 10_000_000, 10_000, 2_000_000, 1e100
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Series:
    """The rows of one series, oldest first. A missing value is NaN, and a missing row is a gap in `steps`."""

    times: pd.Index
    steps: np.ndarray
    values: np.ndarray

    def __getitem__(self, rows: Any) -> "Series":
        return Series(self.times[rows], self.steps[rows], self.values[rows])

    @cached_property
    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps that have a value, and those values."""
        seen = ~np.isnan(self.values)
        return self.steps[seen], self.values[seen]


def build(
    tables: dict[str, pd.DataFrame], horizon: int, freq: str | float | None, skip_short: bool
) -> tuple[dict[str, Series], Clock]:
    """Put the result of `tidy` on a clock."""
    if len(tables) * horizon > MAX_FORECASTS:
        raise ValueError(
            f"{len(tables):,} series times {horizon:,} steps is past the limit of {MAX_FORECASTS:,} forecasts; "
            "lower --horizon, or pick some --columns"
        )
    clock = find_clock([pd.Index(table["time"]) for table in tables.values()], freq)
    panel, faults = {}, []
    for name, table in tables.items():
        series = _on_clock(name, table, clock)
        _check_gaps(name, series, table.index, clock)
        if fault := _too_short(name, series, table.index, horizon):
            faults.append(fault)
        else:
            panel[name] = series
    if faults and not (panel and skip_short):
        raise ValueError(faults[0] + (", or leave out such series with --skip-short" if panel else ""))
    if faults:
        _log.warning(f"{len(faults)} series are left out, as too short. The first: {faults[0]}")
    return panel, clock


def extend(name: str, old: Series, table: pd.DataFrame, clock: Clock, counted: bool) -> tuple[Series, Series]:
    """The series with new rows, and those rows alone. If `counted`, they have no times, and follow at once."""
    times = pd.Index(table["time"])
    if counted:
        times = times + old.times[-1] + 1
    elif isinstance(times, pd.DatetimeIndex) != isinstance(old.times, pd.DatetimeIndex):
        raise ValueError(f"row {table.index[0]}: {times[0]} is not a time like the earlier {old.times[-1]}")
    elif isinstance(times, pd.DatetimeIndex):
        if times.tz is None and old.times.tz is not None:
            raise ValueError(f"row {table.index[0]}: {times[0]} has no time zone, unlike the earlier times; add one")
        times = times.tz_localize(None) if old.times.tz is None else times.tz_convert(old.times.tz)
    new, latest = _on_clock(name, table.assign(time=times), clock), old[~np.isnan(old.values)][-1:]
    if new.steps[0] <= latest.steps[0]:
        raise ValueError(
            f"row {table.index[0]}: {quote(name)} at {times[0]} is not after its last value, at {latest.times[0]}; "
            "pass only new rows, or fit again"
        )
    kept = old[old.steps < new.steps[0]]
    both = Series(kept.times.append(new.times), np.r_[kept.steps, new.steps], np.r_[kept.values, new.values])
    _check_span(name, both, table.index[-1], clock)
    return both, new


def to_arrays(series: Series) -> tuple[np.ndarray, str | float | None]:
    """The times as numbers, and for `from_arrays` their zone: a name, an offset in seconds, "" or None if no dates."""
    times = series.times
    if not isinstance(times, pd.DatetimeIndex):
        return times.to_numpy(), None
    if times.tz is None:
        return times.asi8, ""
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    return times.asi8, name or times[-1].utcoffset().total_seconds()


def from_arrays(numbers: np.ndarray, zone: str | float | None, values: np.ndarray, clock: Clock) -> Series:
    times = pd.Index(numbers if zone is None else numbers.astype("datetime64[us]"))
    if zone not in (None, ""):
        times = times.tz_localize("UTC").tz_convert(
            zone if isinstance(zone, str) else timezone(timedelta(0, zone or 0))
        )
    return Series(times, clock.steps(times), values)


def _on_clock(name: str, table: pd.DataFrame, clock: Clock) -> Series:
    times, values = pd.Index(table["time"]).rename(None), table["value"].to_numpy(float)
    series = Series(times, clock.steps(times), values)
    if (huge := np.abs(values) > MAX_VALUE).any():
        raise ValueError(f"row {table.index[huge.argmax()]}: {quote(name)} is past the limit of {MAX_VALUE:g}")
    if (shared := np.diff(series.steps) <= 0).any():
        rows = " and ".join(map(str, table.index[shared.argmax() :][:2]))
        raise ValueError(f"rows {rows} of {quote(name)} fall in one step of {clock}; set a shorter --freq")
    return series


def _check_gaps(name: str, series: Series, rows: pd.Index, clock: Clock) -> None:
    """A few rows that lie further off than all the others last are nearly always mistyped."""
    if len(rows) < 2:
        return
    gaps = np.diff(series.steps)
    i = int(gaps.argmax())
    lone = i if i < len(gaps) / 2 else i + 1
    if min(i + 1, len(gaps) - i) <= 3 and gaps[i] > max(gaps.sum() - gaps[i], 100 * np.median(gaps)):
        raise ValueError(
            f"row {rows[lone]}: {series.times[lone]} lies {gaps[i]:,.0f} steps of {clock} from the rest of "
            f"{quote(name)}; correct that time, or remove the row"
        )
    _check_span(name, series, rows[lone], clock)


def _check_span(name: str, series: Series, row: object, clock: Clock) -> None:
    if not series.steps[-1] - series.steps[0] <= MAX_SPAN:
        raise ValueError(
            f"{quote(name)} runs from {series.times[0]} to {series.times[-1]}, past the limit of {MAX_SPAN:,} steps "
            f"of {clock}; check the time in row {row}, and --freq"
        )


def _too_short(name: str, series: Series, rows: pd.Index, horizon: int) -> str | None:
    steps = series.observed[0]
    has = f"{quote(name)} has {len(steps)} values, in rows {rows[0]} to {rows[-1]}"
    if len(steps) < MIN_VALUES:
        return f"{has}: too short for any --horizon, which takes {MIN_VALUES}; add rows"
    longest = int(steps[-1] - steps[0] + 1) // 2
    if horizon > longest:
        return f"{has}: too short to learn from and backtest {horizon} steps; use --horizon {longest} or less"
    return None
