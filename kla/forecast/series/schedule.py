"""The times at which a series has its values. Its forecast leaves out the others, such as a shop's Sundays."""

import numpy as np
import pandas as pd

from kla.forecast.series.clock import YEAR, StepClock, find_clock
from kla.forecast.series.panel import MAX_SPAN, Series

_RECENT = 50_000  # values
_REGULAR = 8, 36  # the fewest dates that show a series' own step, and the most that are looked at


def opening(steps: np.ndarray, clock: StepClock) -> np.ndarray:
    """For each step of a cycle, whether it occurs. It is closed only if chance gaps would hardly have left it empty."""
    steps, always = steps[-_RECENT:], np.ones(1, bool)
    whole = steps[steps % 1 == 0].astype(int)
    names = ("year",) if clock.unit == "month" else ("day", "week")
    cycles = [round(cycle) for name, cycle in clock.calendar.items() if name in names and cycle % 1 == 0]
    if not (cycles and clock.skips) or len(whole) < 0.98 * len(steps) or len(whole) > whole[-1] - whole[0]:
        return always
    if (found := _occurring(whole, cycles[-1])) is not None:
        return found
    if len(cycles) < 2:
        return always
    # Too few weeks to judge each of their hours: judge the hours of a day, and the days of a week.
    day, offset = cycles[-2], round(clock.origin % 86_400 / clock.step)
    hours, days = _occurring(whole, day), _occurring(np.unique((whole + offset) // day), 7)
    week = np.arange(7 * day)
    open_hours = always if hours is None else hours[week % day]
    return open_hours & (always if days is None else days[(week + offset) // day % 7])


def _occurring(steps: np.ndarray, cycle: int) -> np.ndarray | None:
    """None if the steps do not tell."""
    seen = np.bincount(steps % cycle, minlength=cycle) > 0
    phases = np.arange(cycle)
    chances = (steps[-1] - phases) // cycle - (steps[0] - 1 - phases) // cycle
    if seen.all():
        return seen
    # Each phase that was seen had to be seen once, so only its other chances tell how often rows are lost.
    lost = 1 - (len(steps) - seen.sum()) / (chances[seen].sum() - seen.sum() + 1)
    fewest = chances[~seen].min()
    return seen if fewest >= 2 and seen.sum() * lost**fewest < 0.05 else None


def reach(horizon: int, series: dict[str, Series], clock: StepClock) -> int:
    """The steps that a horizon spans, closed ones included."""
    longest = max(series.values(), key=lambda one: len(one.observed[0]))
    steps = round(horizon / opening(longest.observed[0], clock).mean())
    dated = isinstance(longest.times, pd.DatetimeIndex)
    if steps > MAX_SPAN or (dated and longest.times[-1].year + steps * (clock.days or 0) / YEAR > 9999):
        raise ValueError(
            f"--horizon spans {steps:,} steps of {clock}, past the year 9999 or {MAX_SPAN:,} steps; lower it"
        )
    return steps


def upcoming(origins: pd.Index, horizon: int, series: Series, clock: StepClock) -> pd.Index:
    """The first `horizon` open times of a series after each origin, one origin after another."""
    past = series.times[series.usable]
    if own := _own_clock(past[-_REGULAR[1] :], origins, clock):
        start = max(past.searchsorted(origins.min(), "right") - 1, 0)
        count = horizon + int(np.ptp(own.steps(origins.append(past[[start]])))) + 2
        times = own.after(past[[start] * count], np.arange(1, count + 1), past)
        return times[(times.searchsorted(origins, "right")[:, None] + np.arange(horizon)).ravel()]
    is_open = opening(series.observed[0], clock)
    reach = horizon if is_open.all() else (horizon // int(is_open.sum()) + 2) * len(is_open)
    times = clock.after(origins.repeat(reach), np.tile(np.arange(1, reach + 1), len(origins)), series.times)
    if is_open.all():
        return times
    kept = is_open[np.floor(clock.steps(times)).astype(int) % len(is_open)].reshape(-1, reach)
    return times[(kept & (kept.cumsum(1) <= horizon)).ravel()]


def _own_clock(times: pd.Index, origins: pd.Index, clock: StepClock) -> StepClock | None:
    """If these dates keep to another step than their table's, as those of a monthly series among weekly ones do."""
    if not clock.skips or clock.unit in ("number", "second") or len(times) < _REGULAR[0]:
        return None
    steps = clock.steps(times.append(origins))
    gaps, on_the_clock = np.diff(steps[: len(times)]), not ((steps - steps[0]) % 1).any()
    if (on_the_clock and gaps.min() == 1) or gaps.max() > 3 * gaps.min():
        return None
    own = find_clock([times])
    return own if (own.after(times[:-1], np.ones(len(gaps)), times) == times[1:]).mean() > 0.85 else None


def completed(series: Series, clock: StepClock) -> Series:
    """With a blank row at each open step that has none, unless its times are uneven or hardly any step has a row."""
    span = series.steps[-1] - series.steps[0]
    if ((series.steps - series.steps[0]).round(6) % 1 != 0).mean() > 0.02 or span > 100 * len(series.steps):
        return series
    times = upcoming(series.times[:1], int(span) + 1, series, clock)
    steps = clock.steps(times)
    absent = (steps < series.steps[-1]) & ~np.isin(steps.round(6), series.steps.round(6))
    blank = np.full((absent.sum(), 1 + series.known.shape[1]), np.nan)
    return series.joined(Series(times[absent], steps[absent], blank[:, 0], blank[:, 1:], np.zeros(len(blank), bool)))
