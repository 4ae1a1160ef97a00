"""The forecasting network's inputs: a bank of fixed Kalman filters on the series itself, and the calendar.

A random walk seen with unit noise and process variance 1/m² remembers about m observations, skips missing ones, and
listens harder after a gap. Filters of several memories follow the level, the size of recent errors, and the profile of
the season, with one filter for each phase. Only their differences are passed on, so adding a constant to a series
adds it to the forecast.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.belief import Belief
from kla.ops import diagonal_scan

LEVELS = (0.1, 1, 3, 10, 30, 100, 500)  # memories in steps; the first is the last value
ANOMALIES = (0.1, 1, 3, 10)  # of the distance from the profile
VOLATILITIES = (5, 30, 200)
PROFILES = (1, 3, 10, 30)  # memories in seasons
SPREADS = (3, 12)
MAX_SLOTS = 48  # a longer season is interpolated between this many phases
HARMONICS = 4
# The first beliefs (mean, variance), in units of the series' scale.
_ANY_LEVEL, _ANY_SWING, _ANY_ERROR = (0, 1e4), (0, 4), (0.7, 1)

NUM_SIGNED = len(LEVELS) + len(ANOMALIES) + len(PROFILES)
NUM_SIZES = 2 * len(VOLATILITIES) + len(LEVELS)


class Tracks(NamedTuple):
    """What the filters hold after each step."""

    base: Tensor  # [B, T] the level over about one season, in float64
    signed: Tensor  # [B, T, NUM_SIGNED] in the units of the series, relative to the base
    sizes: Tensor  # [B, T, NUM_SIZES] logs of recent errors and of the filters' variances
    profile: Tensor  # [B, T, slots, PROFILES]
    spread: Tensor  # [B, T, slots, SPREADS] the mean absolute error at each phase


def track(time: Tensor, value: Tensor, dt: Tensor | None, season: float) -> Tracks:
    """Filter `value` [B, T], which is NaN where missing, at `time` [B, T]. Both are float64."""
    seen = ~value.isnan()
    first = value.gather(1, seen.byte().argmax(1, keepdim=True)).nan_to_num()
    value = value - first
    levels, variances = _walk(value, seen[..., None], (max(season, 10), *LEVELS), dt, *_ANY_LEVEL)
    base = levels[..., 0]
    change, residual = (value - _before(levels[..., 1])).float(), (value - base).float()

    slots = num_slots(season)
    low, high, share = _phase(time, season)
    weights = F.one_hot(low, slots) * (1 - share)[..., None] + F.one_hot(high, slots) * share[..., None]
    # A slot is seen season/slots times a season, so m seasons of memory take this process variance.
    per_season = season / math.sqrt(slots)
    profile = _walk(residual, weights * seen[..., None], [m * per_season for m in PROFILES], dt, *_ANY_SWING)[0]
    profile = profile.unflatten(-1, (slots, -1))
    expected = (_before(profile) * weights[..., None]).sum(2)
    anomaly = residual - expected[..., 2]
    spread = _walk(anomaly.abs(), weights * seen[..., None], [m * per_season for m in SPREADS], dt, *_ANY_ERROR)[0]

    anomalies = _walk(anomaly, seen[..., None], ANOMALIES, dt, *_ANY_SWING)[0]
    errors = [_walk(error.abs(), seen[..., None], VOLATILITIES, dt, *_ANY_ERROR)[0] for error in (change, anomaly)]
    signed = torch.cat([(levels[..., 1:] - base[..., None]).float(), anomalies, expected], -1)
    memories = torch.tensor(LEVELS).clamp(min=1)  # in the long run a variance is about 1/memory
    sizes = torch.cat([*errors, (variances[..., 1:].float() * memories).sqrt()], -1)
    return Tracks(base + first, signed, log_size(sizes), profile, spread.unflatten(-1, (slots, -1)))


def at_phase(table: Tensor, origin: Tensor, time: Tensor, season: float) -> Tensor:
    """Read a table [B, T, slots, C] as it was at the steps `origin` [B, K], for the phases of `time` [B, K]."""
    low, high, share = _phase(time, season)
    rows = torch.arange(len(table))[:, None]
    return torch.lerp(table[rows, origin, low], table[rows, origin, high], share[..., None])


def calendar(time: Tensor, cycles: Sequence[float]) -> Tensor:
    """Sines and cosines [..., C] of the position in each cycle, such as the day, the week and the year."""
    turns = [k / cycle for cycle in cycles for k in range(1, min(HARMONICS, int(cycle / 2)) + 1)]
    angle = (2 * math.pi * (time[..., None] * time.new_tensor(turns)).frac()).float()
    return torch.cat([angle.sin(), angle.cos()], -1)


def log_size(size: Tensor) -> Tensor:
    return (size + 0.01).log()


def num_slots(season: float) -> int:
    return min(round(season), MAX_SLOTS)


def _phase(time: Tensor, season: float) -> tuple[Tensor, Tensor, Tensor]:
    """The slots on either side of each time, and the share of the later one."""
    slots = num_slots(season)
    position = time * (slots / season)
    low = position.floor()
    return low.long() % slots, (low.long() + 1) % slots, (position - low).float()


def _before(x: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(x[:, :1]), x[:, :-1]], 1)


def _walk(
    value: Tensor, weights: Tensor, memories: Sequence[float], dt: Tensor | None, mean: float, var: float
) -> tuple[Tensor, Tensor]:
    """Means and variances [B, T, W·memories] of random walks that start at N(mean, var), for `weights` [B, T, W]."""
    precision = weights.to(value.dtype).repeat_interleave(len(memories), -1)
    process_var = value.new_tensor(memories).pow(-2).repeat(weights.shape[-1])[:, None]
    one, shape = torch.ones_like(value)[..., None], (len(value), len(process_var), 1)
    prior = Belief(value.new_full(shape, mean), value.new_full(shape, var))
    v, dt = value[..., None].expand_as(precision), None if dt is None else dt.to(value.dtype)
    out = diagonal_scan(one, one, v, precision, torch.zeros_like(process_var), process_var, dt=dt, state=prior)
    return out.mean, out.var
