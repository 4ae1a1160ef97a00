"""Find values that cannot be meant: codes for a missing value, such as −9999, and a few that lie far from all others.

The rules are strict, since a real peak that is set aside is lost to the forecast. The models bear milder outliers.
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
_LEAST, _WINDOW = 8, 2000  # values that say how far a series moves; and the latest that judge a new one
_NEAR = 5  # values whose median is a value's neighbourhood
_NINES = re.compile(r"(-99|999)9*(\.9+)?")
_NAMED = 5
_log = logging.getLogger(__name__)


def screen(series: Series, cycles: Sequence[float], excused: np.ndarray, least: int, judged: int | None) -> Series:
    """With its outliers marked. Peaks that come a cycle apart, or on rows that are `excused`, are real.

    At `least` so many values stay. If the first were `judged` before, each later one is judged only by its past.
    """
    rows, wild = np.flatnonzero(~np.isnan(series.values)), series.wild.copy()
    steps, values, excused = series.steps[rows], series.values[rows], excused[rows]
    if judged is None:
        wild[rows] = _outliers(steps, values, cycles, excused)
    else:
        for i in _suspects(values, max(judged, least)):
            past = slice(max(i - _WINDOW, 0), i + 1)
            wild[rows[i]] = _outliers(steps[past], values[past], cycles, excused[past])[-1]
    for column in series.known.T:
        wild[rows] |= codes(np.nan_to_num(column[rows])) & (np.arange(len(rows)) >= (judged or 0))
    return replace(series, wild=wild) if 0 < wild.sum() <= len(rows) - least else series


def report(found: dict[str, tuple[Series, pd.Index]]) -> None:
    """`found` has each series with the source's rows."""
    places = [
        f"row {rows[i]} of {quote(name)} holds {series.values[i]:.10g}"
        + "".join(f" with {covariate:.10g}" for covariate in series.known[i] if abs(covariate) >= 99)
        for name, (series, rows) in found.items()
        for i in np.flatnonzero(series.wild)
    ]
    if places:
        more = f", and {len(places) - _NAMED:,} more" * (len(places) > _NAMED)
        _log.warning(
            f"{'; '.join(places[:_NAMED])}{more}: so far from the other values, that counts as missing; "
            "if it is real, pass --outliers keep"
        )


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
    wild = codes(values)
    kept = np.flatnonzero(~wild)
    if len(kept) < _NEAR:
        return wild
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
            apart = np.diff(np.sort(steps[order[:count]]))
            if not any((np.abs(apart - cycle) <= 0.03 * cycle).any() for cycle in cycles):
                wild[kept[order[:count]]] = True
                break
    return wild


def _suspects(values: np.ndarray, start: int) -> np.ndarray:
    """Positions from `start` on that are worth a test. The second value at a new level is none, so a shift is taken."""
    moves = pd.Series(values).diff().abs()
    jumps = moves > (_FAR - 1) * moves.shift().rolling(5, min_periods=1).median()
    extreme = (values == np.minimum.accumulate(values)) | (values == np.maximum.accumulate(values))
    return start + np.flatnonzero((jumps.to_numpy() | (extreme & (moves == 0)))[start:])
