"""Scale each channel so that no wild value matters, and set aside the readings that are incredible.

A reading is judged by its innovation, as in Duran-Martin et al. (arXiv 2405.05646). It is taken from the nearer of
the channel's last two readings, whether those were believed or not. So a spike is dropped, a lasting change is
followed from its second reading, and all steps can be judged at once.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.special import ndtr, ndtri

CODES = -99999, -9999, -999.9, -999, 9999, 99999  # what loggers write for no reading
FENCE = 2  # a value is wild if it lies this many ranges outside the usual range
KNOTS = 33  # of the map from values to normal scores


class Scale(nn.Module):
    """Each channel's centre, spread and range. One that had no value has a centre of NaN, and so stays missing."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.center, self.spread = (nn.Buffer(torch.ones(channels, dtype=torch.float64)) for _ in range(2))
        self.low, self.high, self.margin = (nn.Buffer(torch.zeros(channels)) for _ in range(3))

    @property
    def varies(self) -> Tensor:
        return self.high > self.low

    def fit(self, values: Tensor) -> None:
        found = torch.tensor(np.array([_summary(column.double().numpy()) for column in values.T]))
        for buffer, column in zip(self.buffers(), found.T, strict=True):
            buffer.copy_(column)

    def forward(self, values: Tensor) -> Tensor:
        return ((values - self.center) / self.spread).clamp(-1e9, 1e9).float()

    def excess(self, z: Tensor) -> Tensor:
        """How far standardised values lie outside the range of training."""
        return (z - z.clamp(self.low, self.high)).abs()

    def is_wild(self, values: Tensor) -> Tensor:
        return ~(self.excess(self(values)) <= self.margin)  # so is a missing value


def scaled_targets(y: Tensor, counted: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """y without its wild values, and the buffers of a head's scale, which come from the `counted` rows."""
    (scale := Scale(y.shape[1])).fit(counted)
    return y.masked_fill(scale.is_wild(y), math.nan), scale.state_dict(prefix="head.scale.")


def _summary(values: np.ndarray) -> np.ndarray:
    values = np.sort(values[~np.isnan(values) & ~np.isin(values, np.array(CODES))])
    if not len(values):
        return np.array([math.nan, 1, 0, 0, 0])
    cut = min(3, len(values) // 10) + len(values) // 1000
    cut = cut if values[cut] < values[-1 - cut] else min(cut, 1)  # a channel that is seldom on is not constant
    low, high = values[cut], values[-1 - cut]
    if high - low <= 1e-14 * abs(high):
        return np.array([low, max(abs(low), 1), 0, 0, 1e-5])
    margin = FENCE * (high - low)
    values = values[(low - margin <= values) & (values <= high + margin)]
    center, spread = values.clip(low, high).mean(), values.clip(low, high).std()
    return np.array([center, spread, *np.array([values[0] - center, values[-1] - center, margin]) / spread])


class Screen(nn.Module):
    def __init__(self, channels: int, causal: bool) -> None:
        super().__init__()
        self.scale, self.causal = Scale(channels), causal
        self.knots, self.scores = (nn.Buffer(torch.zeros(channels, KNOTS)) for _ in range(2))
        self.interval, self.limit = nn.Buffer(torch.ones(channels)), nn.Buffer(torch.zeros(channels))
        self.static = nn.Buffer(torch.zeros(channels, dtype=torch.bool))

    def fit(self, x: Tensor, clock: Tensor, owners: np.ndarray) -> None:
        """From all steps x [N, ...], a clock that runs through them, and the sequence that each belongs to."""
        if x.shape[1:] != self.limit.shape:  # all that an encoder reads shares one scale
            return self.scale.fit(x.flatten()[torch.randint(x.numel(), (100_000, 1))])
        self.scale.fit(x)
        clean = self.scale(x).masked_fill_(self.scale.is_wild(x), math.nan)
        for channel in self.scale.varies.nonzero()[:, 0]:
            z, time, owner = (t[~clean[:, channel].isnan()] for t in (clean[:, channel], clock, torch.tensor(owners)))
            ordered, levels = np.sort(z.numpy()), ndtr(torch.linspace(-3, 3, KNOTS, dtype=torch.float64)).numpy()
            knots = np.quantile(ordered, levels, method="nearest")
            ranks = (ordered.searchsorted(knots, "left") + ordered.searchsorted(knots, "right")) / (2 * len(z))
            self.knots[channel], self.scores[channel] = torch.tensor(knots), ndtri(torch.tensor(ranks))
            follows, age = owner.diff() == 0, time.diff().float()
            self.static[channel] = not z.diff()[follows].any()
            self.interval[channel] = age[follows].median().nan_to_num(1).clamp(min=1)
            jumps = _innovation(z[2:], z[1:-1], z[:-2], age[1:] / self.interval[channel])[owner[2:] == owner[:-2]]
            moves = nn.functional.pad(jumps[jumps > 0].sort().values, (1, 0))
            usual = moves[-1 - min(2 + len(jumps) // 1000, (len(moves) - 1) // 10)]
            self.limit[channel] = 1.5 * usual if len(jumps) >= 30 else self.scale.margin[channel]

    def forward(self, x: Tensor, dt: Tensor, recent: Tensor | None) -> tuple[Tensor, ...]:
        """The credible readings, their ranks, the signs of the others, the time [B, T] since a reading, and a state."""
        z = self.scale(x)
        wild = (self.scale.excess(z) > self.scale.margin) & self.scale.varies
        z = z.masked_fill(wild & torch.isin(x, x.new_tensor(CODES)), math.nan) if wild.any() else z
        last, before, age, recent = _earlier(z, dt, recent)
        z = torch.where(self.static & z.isnan(), last, z)
        jump = _innovation(z, last, before, age / self.interval)
        repeated = (z == last) | (z == before)
        if not self.causal:
            after, later, wait = (t.flip(1) for t in _earlier(z.flip(1), dt.roll(-1, 1).flip(1), None)[:3])
            z = torch.where(self.static & z.isnan(), after, z)
            jump, age = jump.fmin(_innovation(z, after, later, wait / self.interval)), age.fmin(wait)
            repeated |= (z == after) | (z == later)
        # A sensor that is stuck far outside its range confirms nothing by repeating itself.
        incredible = (jump > self.limit) | (wild & (jump.isnan() | repeated)) & ~z.isnan()
        dropped, z = torch.where(incredible, z.sign(), 0), z.masked_fill(incredible, math.nan)
        silence = age.masked_fill(self.static | age.isnan(), math.inf).amin(2).nan_to_num(posinf=0)
        return z, self._rank(z), dropped, silence, recent

    def _rank(self, z: Tensor) -> Tensor:
        values = z.flatten(0, 1).T.nan_to_num().contiguous()
        right = torch.searchsorted(self.knots, values.detach()).clamp(1, KNOTS - 1)
        low, high = self.knots.gather(1, right - 1), self.knots.gather(1, right)
        share = ((values - low) / (high - low + 1e-12)).clamp(0, 1)
        return self.scores.gather(1, right - 1).lerp(self.scores.gather(1, right), share).T.reshape(z.shape)


def _innovation(z: Tensor, last: Tensor, before: Tensor, intervals: Tensor) -> Tensor:
    """Less counts after a long wait, and where the last two readings already disagree. NaN without any of them."""
    distance = (z - last).abs().fmin((z - before).abs()) - (last - before).abs().nan_to_num()
    return distance / intervals.clamp(1, 16).sqrt()


def _earlier(z: Tensor, dt: Tensor, recent: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each cell, its channel's last two readings and the age of the last. `recent` holds them between calls."""
    recent = z.new_full((len(z), 2, 2, z.shape[2]), math.nan) if recent is None else recent
    clock = dt.cumsum(1)[..., None]
    values, times = torch.cat([recent[:, 0], z], 1), torch.cat([recent[:, 1], clock.expand_as(z)], 1)
    rows = torch.arange(values.shape[1], device=z.device)[:, None]
    last = nn.functional.pad((rows * ~values.isnan()).cummax(1).values, (0, 0, 1, 0))  # before each row, and after all
    before = last.gather(1, last)
    final = torch.stack([before[:, -1], last[:, -1]], 1)
    recent = torch.stack([values.gather(1, final), times.gather(1, final) - clock[:, -1:]], 1)
    last, before = last[:, 2:-1], before[:, 2:-1]
    return values.gather(1, last), values.gather(1, before), clock - times.gather(1, last), recent
