"""Find values that cannot be meant: codes for a missing value, such as −9999, and a few that lie far from all others.

The rules are strict, since a real peak that is set aside is lost to the forecast. The models bear milder outliers.
Only the values after it show that a value is a slip, so the latest, or one that lasts, is kept or asked about.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from kla.forecast.series.panel import Series
from kla.forecast.table.options import quote

_FEW, _FAR = 3, 5  # so many values, each so many times further from its neighbours than the others ever move
_SHARE, _VERY_FAR = 0.02, 50  # or this share of the values, and so many times
_ABSURD = 500  # times, from which even two values in a row are suspect
_LEAST, _HISTORY = 8, 2000  # values that say how far a series moves; and the latest that judge a new one
_NEAR = 5  # values whose median is a value's neighbourhood
_NINES = re.compile(r"(-99|999)9*(\.9+)?")
_SURE = -999, -999.9, -9999, -9999.9, -99999, -999999  # nothing but codes, even in a run
_NAMED = 5
_log = logging.getLogger(__name__)


def screen(series: Series, cycles: Sequence[float], excused: np.ndarray, least: int, judged: int = 0) -> Series:
    """With its suspects marked, for `locate`. Peaks that come a cycle apart, or on rows that are `excused`, are real.

    At `least` so many values stay. The first `judged` usable ones stay as they are, and so does any that equals one.
    """
    rows, ignored, start = np.flatnonzero(series.usable), series.ignored.copy(), max(judged - _HISTORY, 0)
    old, rows = rows[start:judged], rows[start:]
    found = _outliers(series.steps[rows], series.values[rows], cycles, excused[rows])
    ignored[rows] = found & ~np.isin(series.values[rows], series.values[old])
    for column in series.known.T:
        ignored |= codes(np.nan_to_num(column)) & ~np.isin(column, column[old])
    return replace(series, ignored=ignored) if (series.usable & ~ignored).sum() >= least else series


def locate(name: str, series: Series, new: np.ndarray, table: pd.DataFrame, sure: bool) -> list[str]:
    """Say where the `new` suspects are, by the rows of the source's `table`. Unless `sure`, refuse the doubtful."""

    def place(i: int) -> str:
        cells = [series.values[i], *(cell for cell in series.known[i] if abs(cell) >= 99)]
        held = " with ".join(f"{cell:.10g}" for cell in cells if not np.isnan(cell))
        row = next(iter(table.index[table["time"] == series.times[i]]), series.times[i])  # or it came earlier
        return f"row {row} of {quote(name)} holds {held}"

    seen = np.flatnonzero(~np.isnan(series.values))
    if (future := new & (np.arange(len(new)) > seen[-1])).any():
        raise ValueError(f"{place(future.argmax())}, like a code for a blank; fill it in, or pass --outliers keep")
    ignored, values = new[seen], series.values[seen]
    lasts = np.r_[False, ignored[:-1]] | (ignored.sum() > _FEW + _SHARE * len(seen))
    lasts &= ~np.isin(values, _SURE) | (values[~series.ignored[seen]].min() <= -99)
    if not sure and len(doubtful := seen[ignored & (lasts | (seen == seen[-1]))]):
        raise ValueError(
            f"{place(doubtful[0])}, like a code for a blank, but it lasts, recurs or is the latest; "
            "pass --outliers keep if it is real, or else --outliers missing"
        )
    return [place(i) if count < _NAMED else "" for count, i in enumerate(seen[ignored])]


def report(places: list[str]) -> None:
    if places:
        more = f", and {len(places) - _NAMED:,} more" * (len(places) > _NAMED)
        _log.warning(f"{'; '.join(places[:_NAMED])}{more}: that counts as missing, unless you pass --outliers keep")


def codes(values: np.ndarray) -> np.ndarray:
    """Nines, or a large negative number that comes in runs, if no other value is half as far out on that side."""
    for code in values.min(initial=0), values.max(initial=0):
        found = values == code
        rest, in_runs = values[~found], code <= -99 and (found[1:] & found[:-1]).any()
        suspect = _NINES.fullmatch(f"{code:.10g}") or (in_runs and len(np.unique(rest)) > _LEAST)
        if suspect and len(rest) > found.sum() * (code > 0) and (rest / code).max() < 0.5:
            found[~found] = codes(rest)
            return found
    return np.zeros(len(values), bool)


def _outliers(steps: np.ndarray, values: np.ndarray, cycles: Sequence[float], excused: np.ndarray) -> np.ndarray:
    ignored = codes(values)
    kept = np.flatnonzero(~ignored)
    if len(kept) < _NEAR:
        return ignored
    steps, values = steps[kept], values[kept]
    mirrored = np.concatenate([values[2:0:-1], values, values[-2:-4:-1]])
    distance = np.abs(values - np.sort(sliding_window_view(mirrored, _NEAR))[:, 2]) * ~excused[kept]
    order = np.argsort(-distance)
    largest = distance[order[: int(_SHARE * len(values)) + 2]]
    many = 1 + int((largest[:-1] / (largest[1:] + 1e-9 * largest[0] + 1e-300)).argmax())  # before the steepest fall
    few = range(1, min(_FEW, len(values) - _LEAST) + 1)
    for count in sorted({many, *few}, reverse=True):
        rest = values[np.sort(order[count:])]
        move = np.abs(np.diff(rest)).max() or abs(rest[0])
        if 0 < move * (_FAR if count in few else _VERY_FAR) < distance[order[count - 1]]:
            far = np.sort(order[:count])
            if not any((np.abs(np.diff(steps[far]) - cycle) <= 0.03 * cycle).any() for cycle in cycles):
                lasts = (np.isin(far + 1, far) | np.isin(far - 1, far)) & (distance[far] < _ABSURD * move)
                ignored[kept[far[~lasts & (far < len(kept) - 1)]]] = True
                break
    return ignored
