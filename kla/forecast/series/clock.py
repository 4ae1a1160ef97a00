"""Count time in steps of the data's frequency, and turn steps back into times."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

DAY, YEAR = 86_400, 365.25
_ROUND_SECONDS = np.array([1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, *(3600 * np.array([1, 2, 3, 4, 6, 12]))])
_CYCLES: dict[str, dict[str, float]] = {  # in units
    "second": {"hour": 3600, "day": DAY, "week": 7 * DAY, "year": YEAR * DAY},
    "day": {"week": 7, "year": YEAR},
    "weekday": {"week": 5, "year": YEAR * 5 / 7},
    "month": {"year": 12},
    "number": {},
}


@dataclass(frozen=True)
class Clock:
    """A step is `step` units. Seconds pass evenly; days, weekdays and months follow the local calendar."""

    unit: str
    step: float
    origin: float = 0  # in units
    day: int = 1  # of the month; 31 is its last

    def steps(self, times: pd.Index) -> np.ndarray:
        """The steps from the origin to each time, in float64."""
        steps = (_count(times, self.unit) - self.origin) / self.step
        return np.where(np.abs(steps - steps.round()) < 1e-4, steps.round(), steps)

    def after(self, times: pd.Index, steps: np.ndarray) -> pd.Index:
        """The times that lie whole `steps` after `times`."""
        units = steps * self.step
        if self.unit == "number":
            later = (times.to_numpy() + units).round(10)
            return pd.Index(later.astype(int) if (later % 1 == 0).all() else later)
        if self.unit == "second":
            return times + (units * 1e6).round().astype("timedelta64[us]")
        wall = times.tz_localize(None).to_numpy()
        days, units = wall.astype("datetime64[D]"), units.astype(int)
        if self.unit == "month":
            months = days.astype("datetime64[M]") + units
            later = np.minimum(months.astype(days.dtype) + self.day - 1, (months + 1).astype(days.dtype) - 1)
        else:
            later = np.busday_offset(days, units, roll="backward") if self.unit == "weekday" else days + units
        result = pd.DatetimeIndex(later + (wall - days))
        return result.tz_localize(times.tz, ambiguous=np.ones(len(result), bool), nonexistent="shift_forward")

    @property
    def cycles(self) -> list[float]:
        """The lengths in steps of the calendar's hour, day, week and year, where a step resolves them."""
        return [length / self.step for length in _CYCLES[self.unit].values() if length >= 2 * self.step]

    def __str__(self) -> str:
        larger = {"second": {"day": DAY, "hour": 3600, "minute": 60}, "day": {"week": 7}, "month": {"year": 12}}
        fitting = ((name, self.step / n) for name, n in larger.get(self.unit, {}).items() if self.step % n == 0)
        name, count = next(fitting, (self.unit, self.step))
        return f"{count:g}" if name == "number" else f"{count:g} {name}{'s' * (count != 1)}"


def find_clock(series: Sequence[pd.Index], freq: str | float | None = None) -> Clock:
    """The clock for these sorted times. `freq` is a pandas frequency, or a number if times are numbers."""
    times = series[0].append(list(series[1:]))
    within = np.diff(np.repeat(np.arange(len(series)), [len(part) for part in series])) == 0

    def gaps(unit: str) -> np.ndarray:
        return np.diff(_count(times, unit))[within]

    dated = isinstance(times, pd.DatetimeIndex)
    if not within.any():
        clock = Clock("day" if dated else "number", 1)
    elif not dated:
        clock = Clock("number", _usual(gaps("number")))
    else:
        days, months = gaps("day"), gaps("month")
        same_day = times.day.nunique() == 1 or times.is_month_end.all()
        if days.min() >= 25 and months.min() >= 1 and (same_day or (days != _usual(days)).mean() > 0.3):
            clock = Clock("month", round(_usual(months)))
        elif (days % 1 != 0).mean() > 0.5:
            clock = Clock("second", _usual(gaps("second"), seconds=True))
        elif _usual(days) == 1 and (days == 3).sum() >= 2 and (times.day_of_week < 5).all():
            clock = Clock("weekday", 1)
        else:
            clock = Clock("day", max(round(_usual(days)), 1))
    if freq is not None:
        found, clock = clock, _named(freq, dated)
        if within.any() and (gaps(clock.unit) < clock.step / 2).mean() > 0.6:
            raise ValueError(f"--freq {freq} is longer than the rows' spacing of {found}; resample the table first")
    day = 31 if dated and times.is_month_end.mean() > 0.5 else int(np.median(times.day)) if dated else 1
    return replace(clock, step=float(clock.step), origin=float(_count(times, clock.unit).min()), day=day)


def _count(times: pd.Index, unit: str) -> np.ndarray:
    if unit == "number":
        return times.to_numpy(float)
    if unit == "second":
        return times.as_unit("us").asi8 / 1e6
    wall = times.tz_localize(None).to_numpy()
    if unit == "month":
        return wall.astype("datetime64[M]").astype(float)
    days = (wall - np.datetime64("1970-01-05")) / np.timedelta64(1, "D")  # from a Monday
    if unit == "weekday":  # a weekend, should one come, shares Friday's step
        return days // 7 * 5 + np.interp(days % 7, [0, 4, 7], [0, 4, 5])
    return days.round(9)


def _usual(gaps: np.ndarray, seconds: bool = False) -> float:
    """The most common gap. If times are uneven, a round number near the mean of the ordinary gaps."""
    values, counts = np.unique(gaps.round(6) if gaps.min() > 1e-3 else gaps, return_counts=True)
    common = float(values[counts.argmax()])
    if counts.max() >= max(0.25 * len(gaps), min(2, len(gaps))):
        exact = float(gaps[np.abs(gaps - common) <= 1e-6].mean())  # rounding would add up over many steps
        return common if abs(exact - common) < 1e-8 else exact
    typical = float(gaps[gaps <= 10 * np.median(gaps)].mean())
    if not seconds or typical < 1:
        return float(f"{typical:.{1 if typical < 1 else 2}g}")
    if typical > 0.7 * DAY:
        return DAY * max(round(typical / DAY), 1)
    return float(_ROUND_SECONDS[np.abs(np.log(_ROUND_SECONDS / typical)).argmin()])


def _named(freq: str | float, dated: bool) -> Clock:
    older = {"H": "h", "T": "min", "S": "s", "M": "MS", "Q": "QS", "Y": "YS", "A": "YS", "d": "D", "w": "W"}
    calendar = {"D": ("day", 1), "W": ("day", 7), "B": ("weekday", 1)}
    calendar |= {name + end: ("month", n) for name, n in (("M", 1), ("Q", 3), ("Y", 12)) for end in "SE"}
    try:
        if dated:
            text = str(freq)
            name = text.lstrip("0123456789")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about spellings that pandas is dropping
                offset = to_offset(text.removesuffix(name) + older.get(name, name))
            unit, size = calendar.get(offset.rule_code.split("-")[0], ("second", 0))
            clock = Clock(unit, offset.n * size or offset.nanos / 1e9)
        else:
            clock = Clock("number", float(freq))
        if 0 < clock.step < np.inf:
            return clock
    except (ValueError, OverflowError):
        pass
    expected = "like 15min, h, D, B, W, MS, QS or YS" if dated else "a positive number, as the times are numbers"
    raise ValueError(f"--freq must be {expected}; got {freq!r}")
