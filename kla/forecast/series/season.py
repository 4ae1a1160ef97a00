"""Find the cycles that series really have.

A cycle's strength is the share of the variance around a moving average that each phase's mean explains. Those means
come from the other cycles, so noise alone has a strength below 0.
"""

from collections.abc import Sequence

import numpy as np

Observed = tuple[np.ndarray, np.ndarray]  # steps and values, none missing

_MAX_PHASES, _MAX_SERIES, _MAX_VALUES = 48, 30, 30_000
_LONGEST = 3000  # steps. A longer season is left to the level


def find_seasons(series: Sequence[Observed], calendar: Sequence[float]) -> list[float]:
    """Those of the `calendar`'s periods that show in the data, shortest first. Failing that, any one clear period."""
    sample = _sample(series)
    seasons: list[float] = []
    rest = sample
    for period in calendar:
        explained, without = _strength(rest, period)
        if explained > 0.03:
            seasons, rest = [*seasons, period], without
    if seasons or not sample:
        return seasons
    time, value = max(sample, key=lambda pair: len(pair[0]))
    span = time[-1] - time[0] + 1
    # Searching finds chance patterns, the more so the fewer cycles there are.
    margins = {p: _strength(sample, p)[0] - 0.1 - 2.5 * p / span for p in _peaks(time, value) if 2 <= p <= span / 3.5}
    best = max(margins.values(), default=0)
    good = [period for period, margin in margins.items() if margin > 0.9 * best]
    whole = [period for period in good if period % 1 == 0 and period < 1.5 * min(good)]
    return [float(max(whole, key=margins.__getitem__, default=min(good)))] if best > 0 else []


def strength(series: Sequence[Observed], period: float) -> float:
    return _strength(_sample(series), period)[0]


def with_calendar(found: Sequence[float], cycles: dict[str, float], span: float) -> list[float]:
    """The seasons to offer a model that judges them for each series itself: those `found`, and the likely `cycles`."""
    likely = [length for name, length in cycles.items() if name != "hour" and length <= _LONGEST][:2]
    offered = sorted({*found, *likely[:1], *(length for length in likely[1:] if span > 1.5 * length)})
    return [length for length in offered if length <= _LONGEST] or offered[:1]


def _sample(series: Sequence[Observed]) -> list[Observed]:
    sample = [(t[-_MAX_VALUES:], y[-_MAX_VALUES:]) for t, y in series[:: len(series) // _MAX_SERIES + 1]]
    return [(t, _tamed(y / np.abs(y).max())) for t, y in sample if len(y) and np.ptp(y) > 0]


def _tamed(values: np.ndarray) -> np.ndarray:
    """A few extreme values would hold all the variance, and so hide a cycle."""
    low, high = np.quantile(values, [0.05, 0.95])
    return values.clip(2 * low - high, 2 * high - low) if high > low else values


def _strength(series: Sequence[Observed], period: float) -> tuple[float, list[Observed]]:
    """The mean strength, and the series without this cycle."""
    strengths, rest, phases = [], [], min(round(period), _MAX_PHASES)
    for time, value in series:
        if time[-1] - time[0] + 1 < 1.9 * period:
            rest.append((time, value))
            continue
        start = np.clip(time - period / 2, time[0], max(time[-1] + 1 - period, time[0]))
        low, high = np.searchsorted(time, start), np.searchsorted(time, start + period)
        level = value - np.polyval(np.polyfit(time - time[0], value, 1), time - time[0])
        sums = np.r_[0, level.cumsum()]
        residual = level - (sums[high] - sums[low]) / np.maximum(high - low, 1)
        position = ((time - time[0]) * phases / period + 0.5).astype(int)
        phase, visit = position % phases, np.unique(position, return_inverse=True)[1]
        total, count = (np.bincount(phase, w)[phase] - np.bincount(visit, w)[visit] for w in (residual, None))
        profile = total / np.maximum(count, 1)
        if residual.var() > 1e-20:
            strengths.append(max(1 - np.square(residual - profile).mean() / np.square(residual).mean(), 0))
        rest.append((time, value - (np.bincount(phase, residual) / np.maximum(np.bincount(phase), 1))[phase]))
    return float(np.mean(strengths)) if strengths else 0.0, rest


def _peaks(time: np.ndarray, value: np.ndarray) -> set[float]:
    """Periods at which the spectrum of the values or of their changes peaks, their multiples, and the best lag."""
    recent = time > time[-1] - _MAX_VALUES
    steps, value = (time[recent] - time[recent][0]).round().astype(int), value[recent]
    if steps[-1] < 8 or len(steps) < 8:
        return set()
    grid = np.full(steps[-1] + 1, np.nan)
    grid[steps] = value - np.polyval(np.polyfit(steps, value, 1), steps)
    size, periods = 16 * len(grid), set()
    for signal in grid, np.diff(grid):
        power = np.abs(np.fft.rfft(np.nan_to_num(signal), size)) ** 2
        period = size / (56 + int(power[56:].argmax()))  # 3.5 cycles or more
        periods |= {round(period, 2), *(round(k * period) for k in (1, 2, 3))}
    return periods | {2 + int(np.fft.irfft(power)[2 : len(grid) // 3 + 1].argmax())}
