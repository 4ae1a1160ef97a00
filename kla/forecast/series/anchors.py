"""Find the day of the month that a series keeps to: the 15th, the last weekday, or the third Friday."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

_RECENT = 36  # dates
_WORKDAYS = "1111100"
_BACK: Literal["modifiedpreceding"] = "modifiedpreceding"


class Anchor(NamedTuple):
    """The `day`, or the last of a shorter month. From there it rolls to one of the `weekdays`, as in numpy."""

    day: int
    weekdays: str = "1111111"
    roll: Literal["modifiedpreceding", "modifiedfollowing", "preceding", "following"] = "modifiedfollowing"
    later: int = 0  # weekdays after that, as for the third working day

    def dates(self, months: np.ndarray) -> np.ndarray:
        first, following = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]")
        return np.busday_offset(np.minimum(first + self.day, following) - 1, self.later, self.roll, self.weekdays)

    def months(self, dates: np.ndarray) -> np.ndarray:
        """The month that each date stands for. A payday on the 1st may have rolled into the month before."""
        own = dates.astype("datetime64[M]")
        if self.roll.startswith("modified"):
            return own
        return np.select([self.dates(own + 1) == dates, self.dates(own - 1) == dates], [own + 1, own - 1], own)


def find_anchor(dates: np.ndarray) -> Anchor:
    """The simplest rule that gives the most of the latest dates. If none gives half of them, their median day."""
    dates = dates[-_RECENT:]
    days = (dates - dates.astype("datetime64[M]")).astype(int) + 1
    best, most = Anchor(int(np.median(days))), 0.5
    for anchor in _candidates(np.unique(days).tolist(), dates[-1].item().strftime("%w")):
        if (share := (anchor.dates(anchor.months(dates)) == dates).mean()) > most:
            best, most = anchor, share
        if share == 1:
            break
    return best


def _candidates(days: list[int], weekday: str) -> Iterator[Anchor]:
    yield from (Anchor(day) for day in (31, *days))
    for day in 31, 1, *days:
        yield Anchor(day, _WORKDAYS, _BACK)
        yield Anchor(day, _WORKDAYS)
    alone = "".join("1" if day == weekday else "0" for day in "1234560")
    yield Anchor(31, alone, _BACK)
    yield from (Anchor(day, alone) for day in (1, 8, 15, 22))
    yield from (Anchor(1, _WORKDAYS, later=later) for later in range(1, 15))
    yield from (Anchor(31, week, _BACK, -earlier) for earlier in range(1, 6) for week in ("1111111", _WORKDAYS))
    yield from (Anchor(day, _WORKDAYS, "preceding") for day in (1, 2))
    yield from (Anchor(day, _WORKDAYS, "following") for day in (31, 30, 29, 28))
