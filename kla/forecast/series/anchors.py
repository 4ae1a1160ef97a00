"""Find the day of the month that a series keeps to: the 15th, the last weekday, or the third Friday."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

_RECENT = 36  # dates
_BACK: Literal["modifiedpreceding"] = "modifiedpreceding"


class Anchor(NamedTuple):
    """The `day`, or the last of a shorter month. From there it rolls, within the month, to one of the `weekdays`."""

    day: int
    weekdays: str = "1111111"
    roll: Literal["modifiedpreceding", "modifiedfollowing"] = "modifiedfollowing"
    later: int = 0  # weekdays after that, as for the third working day

    def dates(self, months: np.ndarray) -> np.ndarray:
        first, following = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]")
        return np.busday_offset(np.minimum(first + self.day, following) - 1, self.later, self.roll, self.weekdays)


def find_anchor(dates: np.ndarray) -> Anchor:
    """The simplest rule that gives the most of the latest dates. If none gives half of them, their median day."""
    dates = dates[-_RECENT:]
    months = dates.astype("datetime64[M]")
    days = (dates - months).astype(int) + 1
    best, most = Anchor(int(np.median(days))), len(dates) / 2
    for anchor in _candidates(np.unique(days).tolist(), dates[-1].item().strftime("%w")):
        if (hits := (anchor.dates(months) == dates).sum()) > most:
            best, most = anchor, hits
        if hits == len(dates):
            break
    return best


def _candidates(days: list[int], weekday: str) -> Iterator[Anchor]:
    yield from (Anchor(day) for day in (31, *days))
    for day in 31, 1, *days:
        yield Anchor(day, "1111100", _BACK)
        yield Anchor(day, "1111100")
    alone = "".join("1" if day == weekday else "0" for day in "1234560")
    yield Anchor(31, alone, _BACK)
    yield from (Anchor(day, alone) for day in (1, 8, 15, 22))
    yield from (Anchor(1, "1111100", later=later) for later in range(1, 15))
