"""Count time in steps of the data's frequency, and turn steps back into times."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from kla.forecast.series.anchors import Anchor, find_anchor

HOUR, DAY, YEAR = 3600, 86_400, 365.25
SAME_STEP = 1e-6  # times that differ by fewer steps than this differ by rounding alone
_ROUND_SECONDS = np.array([1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, *(3600 * np.array([1, 2, 3, 4, 6, 12]))])
_CYCLES: dict[str, dict[str, float]] = {  # in units
    "second": {"hour": 3600, "day": DAY, "week": 7 * DAY, "year": YEAR * DAY},
    "day": {"week": 7, "year": YEAR},
    "weekday": {"week": 5, "year": YEAR * 5 / 7},
    "month": {"year": 12},
    "number": {},
}


@dataclass(frozen=True)
class StepClock:
    """A step is `step` units. Days, weekdays and months follow the local calendar, and seconds may.

    Months may be split, as for the 1st and the 15th, or begin at another day than the calendar's. Each time then
    belongs to the nearest step.
    """

    unit: str
    step: float
    origin: float = 0  # in units
    local: bool = False  # whether seconds are counted on the local clock, so that a daily pattern keeps its phase
    skips: bool = False  # whether a forecast leaves out the times at which a series never has a value

    def steps(self, times: pd.Index) -> np.ndarray:
        """The steps from the origin to each time, in float64."""
        if self.has_own_months:
            return ((_months(times) - self.origin) / self.step).round()
        steps = (_count(times, self.unit, self.local) - self.origin) / self.step
        return np.where(np.abs(steps - steps.round()) < 1e-4, steps.round(), steps)

    def after(self, times: pd.Index, steps: np.ndarray, past: pd.Index) -> pd.Index:
        """The times that lie whole `steps` after `times`, on the days of the month that a series' `past` keeps to."""
        units = steps * self.step
        if self.unit == "number":
            later = (times.to_numpy() + units).round(10)
            return pd.Index(later.astype(int) if (later % 1 == 0).all() else later)
        if self.unit == "second":
            passed = (units * 1e6).round().astype("timedelta64[us]")
            on_the_wall = self.local and self.step > HOUR
            return _localised(times.tz_localize(None) + passed, times) if on_the_wall else times + passed
        wall = times.tz_localize(None).to_numpy()
        days, units = wall.astype("datetime64[D]"), units.astype(int)
        if self.has_own_months:
            later = self._in_own_months(self.steps(times) + steps, past)
        elif self.unit == "month":
            anchor = find_anchor(_dates(past))
            later = anchor.dates(anchor.months(days) + units)
        else:
            later = np.busday_offset(days, units, roll="backward") if self.unit == "weekday" else days + units
        return _localised(pd.DatetimeIndex(later + (wall - days)), times)

    def suits(self, times: pd.Index, past: pd.Index) -> np.ndarray:
        """Whether each time lies near the day of the month that a series' `past` keeps to."""
        if self.unit != "month" or self.has_own_months or past.empty:
            return np.ones(len(times), bool)
        usual = find_anchor(_dates(past)).dates(_dates(times).astype("datetime64[M]"))
        return np.abs(_dates(times) - usual).astype(int) < 20

    def _in_own_months(self, steps: np.ndarray, past: pd.Index) -> np.ndarray:
        parts, dates = round(1 / self.step), np.empty(len(steps), "datetime64[D]")
        for part in range(parts):
            own, rows = _dates(past)[self.steps(past) % parts == part], steps % parts == part
            anchor = find_anchor(own) if len(own) else Anchor(round((self.origin + part * self.step) % 1 * 30) + 1)
            months = (self.origin + steps[rows] * self.step - (anchor.day - 1) / 31).round()
            dates[rows] = anchor.dates(months.astype(int).astype("datetime64[M]"))
        return dates

    @property
    def has_own_months(self) -> bool:
        return self.unit == "month" and (self.step < 1 or self.origin % 1 != 0)

    @property
    def calendar(self) -> dict[str, float]:
        """The lengths in steps of the hour, the day, the week and the year, where a step resolves them."""
        return {name: length / self.step for name, length in _CYCLES[self.unit].items() if length >= 2 * self.step}

    @property
    def cycles(self) -> list[float]:
        return list(self.calendar.values())

    @property
    def days(self) -> float | None:
        """In a step, if known. Whole numbers that start like a year are years."""
        if self.unit == "number":
            are_years = self.step % 1 == 0 and self.origin % 1 == 0 and 1700 <= self.origin < 2100
            return YEAR * self.step if are_years else None
        return self.step * {"second": 1 / DAY, "month": YEAR / 12}.get(self.unit, 1)

    def __str__(self) -> str:
        if self.unit == "month" and self.step < 1:
            return f"1/{1 / self.step:.0f} month"
        larger = {"second": {"day": DAY, "hour": 3600, "minute": 60}, "day": {"week": 7}, "month": {"year": 12}}
        fitting = ((name, self.step / n) for name, n in larger.get(self.unit, {}).items() if self.step % n == 0)
        name, count = next(fitting, (self.unit, self.step))
        return f"{count:g}" if name == "number" else f"{count:g} {name}{'s' * (count != 1)}"


def find_clock(series: Sequence[pd.Index], freq: str | float | None = None) -> StepClock:
    """The clock for these sorted times. `freq` is a pandas frequency, or a number if times are numbers."""
    times = series[0].append(list(series[1:]))
    within = np.diff(np.repeat(np.arange(len(series)), [len(part) for part in series])) == 0

    def gaps(unit: str) -> np.ndarray:
        return np.diff(_count(times, unit))[within]

    dated, parts = isinstance(times, pd.DatetimeIndex), None
    if not within.any():
        clock = StepClock("day" if dated else "number", 1)
    elif not dated:
        clock = StepClock("number", _usual(gaps("number")))
    else:
        days, months = gaps("day"), gaps("month")
        same_day = times.day.nunique() == 1 or times.is_month_end.all()
        uneven = days.min() >= 3 and (days % _usual(days) != 0).mean() > 0.1
        if days.min() >= 25 and months.min() >= 1 and (same_day or uneven):
            clock = StepClock("month", round(_usual(months)))
        elif uneven and (parts := _parts_of_a_month(times, within)):
            clock = StepClock("month", 1 / parts)
        elif (days % 1 != 0).mean() > 0.5:
            clock = StepClock("second", _usual(gaps("second"), seconds=True))
        elif _usual(days) == 1 and (days == 3).sum() >= 2 and (times.day_of_week < 5).all():
            clock = StepClock("weekday", 1)
        else:
            clock = StepClock("day", max(round(_usual(days)), 1))
        clock = _finer(clock, times)
    if freq is not None:
        found, clock = clock, _named(freq, dated)
        if within.any() and (gaps(clock.unit) < clock.step / 2).mean() > 0.6:
            raise ValueError(f"--freq {freq} is longer than the rows' spacing of {found}; resample the table first")
    local = clock.unit == "second" and times.tz is not None
    if local and clock.step > HOUR:  # rows that come every six hours may do so by either clock
        on_wall, passed = (np.diff(_count(times, "second", wall))[within] % clock.step == 0 for wall in (True, False))
        local = on_wall.sum() >= passed.sum()
    origin = float(_count(times, clock.unit, local).min())
    if clock.unit == "month" and (clock.step < 1 or (clock.step == parts == 1)):
        origin += _phase(_months(times), 1 / clock.step)
    return replace(clock, step=float(clock.step), origin=origin, local=bool(local), skips=freq is None)


def _parts_of_a_month(times: pd.Index, within: np.ndarray) -> int | None:
    """How often a month the rows come, if always at about the same days. A few that keep to a weekday are weeks."""
    months = _months(times)
    for parts in 1, 2, 3, 4:
        steps = (months - _phase(months, parts)) * parts
        gaps, close = np.diff(steps.round())[within], np.abs(steps - steps.round()) < 0.25
        enough = len(gaps) >= (2 if times.day_of_week.nunique() > 2 else 6) * parts
        if enough and gaps.min() == np.median(gaps) == 1 and close.mean() > 0.9:
            return parts
    return None


def _phase(months: np.ndarray, parts: float) -> float:
    """How far the times lie, on average, after even parts of a month."""
    return float(np.angle(np.exp(2j * np.pi * parts * months).sum()) / (2 * np.pi * parts))


def _months(times: pd.Index) -> np.ndarray:
    return _count(times, "month") + np.asarray((times.day - 1) / times.days_in_month)


def _dates(times: pd.Index) -> np.ndarray:
    return times.tz_localize(None).to_numpy().astype("datetime64[D]")


def _finer(clock: StepClock, times: pd.Index) -> StepClock:
    """Rows that keep to a timetable, such as Monday, Wednesday and Friday, get a step that meets them all."""
    cycle = {"day": 7, "second": DAY}.get(clock.unit, 0)
    if not 1 < clock.step < cycle:
        return clock
    positions = np.unique(_count(times.unique().tz_localize(None), clock.unit))
    (phases, counts), cycles = np.unique(positions % cycle, return_counts=True), (positions[-1] - positions[0]) / cycle
    phases, covered = phases[counts > 0.7 * cycles], counts[counts > 0.7 * cycles].sum() / len(positions)
    if cycles < 2 or (phases % 1).any() or len(phases) < 2 or covered < 0.9:
        return clock
    step = int(np.gcd.reduce(np.r_[np.diff(phases), cycle].astype(int)))
    return replace(clock, step=step) if clock.step / 12 <= step < clock.step else clock


def _localised(wall: pd.Index, like: pd.Index) -> pd.Index:
    return wall.tz_localize(like.tz, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def _on_the_wall(times: pd.Index) -> np.ndarray:
    """Seconds on the local clock. Where it goes back, both passes of the hour share that hour, so time still rises."""
    wall = times.tz_localize(None)
    first, second = (
        _count(wall.tz_localize(times.tz, ambiguous=np.full(len(wall), summer), nonexistent="shift_forward"), "second")
        for summer in (True, False)
    )
    seconds, repeated = _count(wall, "second"), np.abs(second - first)
    into = seconds % np.where(repeated > 0, repeated, 1) * (repeated > 0)
    return seconds + (_count(times, "second") - np.minimum(first, second) - into) / 2


def _count(times: pd.Index, unit: str, local: bool = False) -> np.ndarray:
    if local:
        return _on_the_wall(times)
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


def _named(freq: str | float, dated: bool) -> StepClock:
    older = {"H": "h", "T": "min", "S": "s", "M": "MS", "Q": "QS", "Y": "YS", "A": "YS", "d": "D", "w": "W"}
    months = {"SM": 0.5, "M": 1, "BM": 1, "Q": 3, "BQ": 3, "Y": 12, "BY": 12}
    calendar: dict[str, tuple[str, float]] = {"D": ("day", 1), "W": ("day", 7), "B": ("weekday", 1)}
    calendar |= {name + end: ("month", count) for name, count in months.items() for end in "SE"}
    try:
        if dated:
            text = str(freq)
            name = text.lstrip("0123456789")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about spellings that pandas is dropping
                offset = to_offset(text.removesuffix(name) + older.get(name, name))
            unit, size = calendar.get(offset.rule_code.split("-")[0], ("second", 0))
            clock = StepClock(unit, offset.n * size or offset.nanos / 1e9)
        else:
            clock = StepClock("number", float(freq))
        if 0 < clock.step < np.inf and (clock.unit != "month" or clock.step < 1 or clock.step % 1 == 0):
            return clock
    except (ValueError, OverflowError):
        pass
    expected = "like 15min, h, D, B, W, MS, QS or YS" if dated else "a positive number, as the times are numbers"
    raise ValueError(f"--freq must be {expected}; got {freq!r}")
