"""The synthetic series on which the network is pretrained: all that it knows of the world is written here.

A series is a latent sum of noise, a wandering level, a trend that can break, cycles, shocks and seasons. A link turns
that into amounts, counts or lumpy demand, and a few records get outliers or flat runs. The slower the step, the
more of it is trend.
"""

import math
from typing import NamedTuple

import numpy as np

from kla.forecast.models.pretrained.bank import compiled


class Family(NamedTuple):
    share: float  # of all values
    days: float | None  # in a step
    seasons: list[tuple[float, ...]]  # to choose from
    lengths: tuple[int, int]
    horizon: int
    wander: float  # the level's usual move, in units of the noise
    drift: float  # the usual slope, in units of all that moves in a step
    counts: float  # the share of counts and of lumpy demand


FAMILIES = {
    "yearly": Family(0.12, 365.25, [()], (10, 60), 12, 2.0, 0.55, 0.04),
    "quarterly": Family(0.12, 91.3, [(4,)], (14, 100), 16, 1.2, 0.3, 0.04),
    "monthly": Family(0.22, 30.4, [(12,)], (20, 260), 30, 0.4, 0.08, 0.15),
    "weekly": Family(0.06, 7, [(365.25 / 7,), (365.25 / 7,), ()], (24, 400), 60, 0.25, 0.03, 0.25),
    "daily": Family(0.15, 1, [(7,), (7,), (7, 365.25), (7, 365.25), (365.25,)], (30, 1500), 100, 0.15, 0.015, 0.3),
    "working days": Family(0.03, 1, [(5,), (5,), (5, 260.9), ()], (30, 1000), 60, 0.6, 0.015, 0.15),
    "hourly": Family(0.1, 1 / 24, [(24,), (24, 168), (24, 168), (24, 168)], (80, 1600), 170, 0.1, 0.003, 0.15),
    "long hourly": Family(0.1, 1 / 24, [(24, 168)], (1600, 6000), 72, 0.1, 0.001, 0.08),
    "finer": Family(0.04, 0.01, [(48, 336), (96, 672), (144, 1008), (288,), ()], (300, 2500), 300, 0.1, 0.002, 0.1),
    "other": Family(0.06, None, [], (16, 600), 60, 0.3, 0.04, 0.12),
}  # fmt: skip


class Prior(NamedTuple):
    """The kinds of series that a run draws."""

    families: list[Family]
    reverting: bool  # some series return to their level
    faulty: bool  # some records have mistyped values, or get stuck
    kept: int  # the last values of a long series that the network sees. The bank alone reads the others
    rising: bool = False  # the slower a family's step, the more often its trends point up


BROAD = Prior(list(FAMILIES.values()), reverting=True, faulty=True, kept=1000)
_SHARES = {"yearly": 0.13, "quarterly": 0.13, "monthly": 0.25, "weekly": 0.07, "daily": 0.16, "working days": 0.03}
_SHARES |= {"hourly": 0.12, "finer": 0.04, "other": 0.07}
PLAIN = Prior([FAMILIES[name]._replace(share=share) for name, share in _SHARES.items()], False, False, kept=10**6)


class Group(NamedTuple):
    """Series [B, L] on the same `steps` [L]. Inputs are the `seen` values among the first `length`."""

    steps: np.ndarray
    values: np.ndarray
    seen: np.ndarray
    length: int
    seasons: tuple[float, ...]
    days: float | None


@compiled
def _recur(x: np.ndarray, keep: np.ndarray, lag: int) -> np.ndarray:
    for i in range(x.shape[0]):
        for t in range(lag, x.shape[1]):
            x[i, t] += keep[i, 0] * x[i, t - lag]
    return x


class _Draw:
    """Random settings [B, 1] and paths [B, L]."""

    def __init__(self, rng: np.random.Generator, rows: int, length: int) -> None:
        self.rng, self.one, self.all, self.time = rng, (rows, 1), (rows, length), np.arange(length)

    def on(self, chance: float) -> np.ndarray:
        return self.rng.random(self.one) < chance

    def between(self, low: float, high: float) -> np.ndarray:
        return self.rng.uniform(low, high, self.one)

    def size(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.between(math.log(low), math.log(high)))

    def normal(self) -> np.ndarray:
        return self.rng.standard_normal(self.all)

    def heavy(self) -> np.ndarray:
        return self.normal() * np.exp(self.on(0.7) * self.between(0, 0.55) * self.normal())

    def events(self, rate: np.ndarray) -> np.ndarray:
        return self.rng.random(self.all) < rate

    def fading(self, x: np.ndarray, keep: np.ndarray, lag: int = 1) -> np.ndarray:
        return _recur(x.astype(float), keep, lag)

    def smooth(self, rate: np.ndarray) -> np.ndarray:
        """Of variance 1, with a time scale of 1 / `rate` steps."""
        x = self.normal()
        x[:, 1:] *= np.sqrt(1 - (1 - rate) ** 2)
        return self.fading(x, 1 - rate)

    def held(self, x: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """Each value lasts until the next event."""
        return np.take_along_axis(x, np.maximum.accumulate(self.events(rate) * self.time, 1), 1)


def draw(rng: np.random.Generator, prior: Prior, family: Family, values: int) -> Group:
    """A group of series that hold about so many `values`."""
    length = round(math.exp(rng.uniform(*np.log(family.lengths))))
    horizon = family.horizon * (4 if rng.random() < 0.05 else 1)
    if family.seasons:
        seasons = family.seasons[rng.integers(len(family.seasons))]
    else:
        season = math.exp(rng.uniform(math.log(2), math.log(120)))
        seasons = [(), (), (round(season),), (round(season),), (season,), (round(season), season * 5.3)][
            rng.integers(6)
        ]
    if len(seasons) > 1 or max(seasons, default=0) > 100:
        length = max(length, round(max(seasons) * rng.uniform(0.8, 3)))
    fine = 3 if rng.random() < 0.04 else 1  # uneven times are a few points of a finer grid
    d = _Draw(rng, max(round(values / length), 1), fine * (length + horizon))
    y = _link(d, family, *_latent(d, prior, family, [season * fine for season in seasons]))
    y = _with_zeros(d, _with_faults(d, y) if prior.faulty else y)
    lost = d.on(0.1) * d.events(d.between(0, 0.5))
    lost |= d.on(0.1) * (d.held(rng.random(d.all), d.size(0.02, 0.5)) < d.between(0, 0.4))
    for season in seasons if family.drift < 0.02 and fine == 1 else ():  # shut at night, or at the weekend
        shut = d.between(0.3, 0.65) if season == seasons[0] > 7 else np.where(d.on(0.5), 1 / 7, 2 / 7)
        lost |= d.on(0.08 * (season % 1 == 0)) & (
            (d.time + d.rng.integers(0, int(season), d.one)) % season < shut * season
        )
    seen = ~lost & d.events(np.array(1 / fine))
    seen[:, 0] = True
    return Group(d.time / fine, y, seen, fine * length, seasons, family.days if rng.random() < 0.9 else None)


def _latent(d: _Draw, prior: Prior, family: Family, seasons: list[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What moves slowly, the seasons, and the noise, in units of what moves in a step."""
    fast = family.drift < 0.02
    break_rate = d.size(0.3, 3) * min(max(family.drift / 5, 0.002), 0.06)  # at which things break
    unrest = d.on(0.6) * d.between(0, 0.55) * d.smooth(d.size(0.01, 0.2))
    unrest = np.exp(unrest + d.on(0.4) * 0.55 * d.held(d.normal(), break_rate))
    persistence = np.where(d.on(0.6 if fast else 0.15), 1 - d.size(0.02, 0.5), d.on(0.5) * d.between(-0.3, 0.8))
    noise = d.fading(d.heavy() * unrest, persistence) + d.on(0.4) * (persistence > 0.5) * d.size(0.2, 2) * d.normal()
    noise = d.fading(noise, d.on(0.3 * fast) * d.between(0, 0.8))
    wander = d.on(0.92) * family.wander * d.size(0.15, 6) * np.where(d.on(0.08), 20, 1)
    moves = d.fading(d.heavy() * unrest, d.on(0.4) * d.between(0, 0.6))
    level = wander * d.fading(moves, 1 - d.on(0.6 if fast else 0.3) * d.size(0.003, 0.2))
    step = np.hypot(1, wander)

    slope = d.on(0.75) * (0.7 + prior.rising * family.drift + d.rng.standard_normal(d.one))
    slope = slope * np.where(d.on(0.4), np.exp(-np.cumsum(d.events(break_rate), 1) * d.between(0.3, 2)), 1)
    slope = slope + d.on(0.5) * d.size(0.4, 2) * d.held(d.normal(), 1.5 * break_rate)
    slope = slope + d.on(0.5) * d.size(0.3, 2) * d.smooth(np.minimum(d.size(1, 8) * break_rate, 0.6))
    trend = np.cumsum(slope, 1) * family.drift * d.size(0.3, 3) * np.where(d.on(0.12), d.size(2, 12), 1)

    phase = np.cumsum((1 + 0.5 * d.smooth(d.size(0.02, 0.3))) / d.size(6, 200), 1) + d.between(0, 1)
    cycle = d.on(0.15) * d.size(0.5, 5) * np.sin(2 * np.pi * phase)
    shifts = d.on(0.3) * np.cumsum(d.events(break_rate / 2) * d.normal(), 1) * d.size(2, 14)
    shocks = d.on(0.25) * d.fading(d.events(break_rate / 2) * d.normal() * d.size(3, 18), d.between(0.3, 0.95))
    spikes = d.events(d.size(0.003, 0.06)) * (d.normal() + d.between(-1.5, 2.5)) * d.size(2, 10)
    slide = d.on(0.5) * d.between(0.3, 0.85)  # a crisis may take a few steps to unfold
    slow = level / step + trend + cycle + d.fading((shifts + shocks) * (1 - slide), slide)
    if prior.reverting:  # as weather and loads do. Without such series, far bands are too wide on them
        slow = np.where(d.on(0.3 if fast else 0.04), d.size(0.1, 3) * d.smooth(d.size(0.01, 0.3)), slow)
    seasonal = _seasons(d, seasons, fast)
    noise = (
        noise * np.exp(d.on(0.5 if fast else 0.3) * d.between(-0.5, 0.9) * _standard(seasonal).clip(-2, 2)) / step
        + d.on(0.25) * spikes
    )
    clean = np.where(d.on(0.04), d.size(1e-4, 0.2), 1)  # a line or a wave, nearly exact
    line = d.on(0.8) * d.between(-2, 3) * d.size(0.01, 1) * d.time
    return np.where(clean < 1, line + clean * slow, slow), np.where(clean < 1, d.on(0.6), 1) * seasonal, clean * noise


def _seasons(d: _Draw, seasons: list[float], fast: bool) -> np.ndarray:
    total = np.zeros(d.all)
    for i, season in enumerate(seasons):
        size = d.on(0.85 if fast and not i else 0.7) * d.size(0.25, 10) * (2 if fast and season >= 24 and not i else 1)
        shape = _profile(d, season)
        if i and season == seasons[0] * round(season / seasons[0]):  # a week of days, some of them quiet
            day = (d.time + d.rng.integers(0, int(season), d.one)) % season // seasons[0]
            quiet = d.on(0.75) * (day < np.where(d.on(0.75), 2, 1))
            other = d.between(0, 0.6) * _profile(d, seasons[0]) - d.between(0, 1.2)
            total += quiet * (other * total.std(1, keepdims=True) - d.between(0, 0.9) * total)
            size = size * 0.15
        change = d.smooth(np.minimum(d.size(0.02, 0.5) / season, 0.5)) * _profile(d, season)
        swell = np.exp(d.on(0.5) * d.size(0.04, 0.4) * d.smooth(np.minimum(d.size(0.05, 1) / season, 0.5)))
        total += size * (shape + d.on(0.6) * d.size(0.08, 0.8) * change) * swell
        # Weather: a peak or a dip that is there in one cycle, and not in the next.
        bump = np.maximum(np.where(d.on(0.5), shape, -shape) - d.between(-0.5, 0.5), 0) * (not i)
        weather = d.smooth(np.minimum(d.size(0.7, 5) / season, 1)) * d.size(0.2, 1.2)
        total += d.on(0.4 if fast and 20 < season < 300 else 0.08) * size * bump * weather
        echo = d.fading(d.fading(d.normal(), d.between(0, 0.8)), d.between(0.4, 1), round(season))
        total += d.on(0.25) * (size > 0) * d.size(0.1, 0.7) * echo
    return total


def _profile(d: _Draw, season: float) -> np.ndarray:
    """A shape of variance 1 that repeats: smooth or rough, with peaks, plateaus, or a few outstanding phases."""
    bins = round(season) if season % 1 == 0 or season > 30 else 8 * round(season)
    order = np.arange(bins // 2 + 1)
    decay = d.between(0, 2) + (0.7 if bins > 20 else 0)
    spectrum = d.rng.standard_normal((d.one[0], len(order), 2)).view(complex)[..., 0] * np.maximum(order, 1) ** -decay
    table = _standard(np.fft.irfft(spectrum * (order > 0), bins))
    table = np.where(d.on(0.25), np.exp(table * d.between(0.3, 1.2)), np.where(d.on(0.2), np.tanh(2 * table), table))
    special = d.rng.random(table.shape) < min(1.5 / bins, 0.25)
    table = _standard(table) + d.on(0.3) * special * d.rng.normal(d.between(-2, 4), 2, table.shape)
    return _standard(table)[:, (d.time * bins / season + 0.5).astype(int) % bins]


def _link(d: _Draw, family: Family, slow: np.ndarray, seasonal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    z = slow - slow[:, :1] + seasonal + noise
    spread = z.std(1, keepdims=True) + 1e-9
    # Amounts grow by a power of the latent sum, from 1 (linear) to infinite (exponential), and their noise with them.
    rate, power = np.minimum(d.size(0.01, 0.35), d.between(0.4, 1.1) / spread), d.size(1, 8)
    grown = np.logaddexp(0, 6 * (1 + rate * (slow - slow[:, :1]) / power)) ** power / 6**power
    y = grown * np.exp(np.clip(rate * (seasonal + noise), -6, 4))
    y = np.where(d.on(0.3), z + spread * np.where(d.on(0.5), d.between(-2, 4), d.size(3, 100)), y)
    y = np.where(d.on(0.03), z - z.min(1, keepdims=True), y)
    clipped = np.maximum(z - z.mean(1, keepdims=True) + spread * d.between(-0.7, 1.5), 0)
    y = np.where(d.on(family.counts / 4), clipped, y)
    y = np.where(d.on(0.015), np.minimum(y, np.quantile(y, 0.7, axis=1, keepdims=True)), y)
    y = np.where(d.on(0.02), d.held(y, d.size(0.02, 0.5)), y)

    intensity = np.exp(np.clip(d.on(0.75) * d.size(0.1, 1.2) * _standard(z - 0.7 * noise), -5, 3))
    shape = d.size(0.7, 50)
    counts = d.rng.poisson(intensity * d.size(0.05, 60) * d.rng.gamma(shape, 1 / shape, d.all))
    sizes = np.ceil(d.size(1, 60) * np.exp(d.between(0.1, 1) * d.normal()) * intensity ** d.between(0, 0.5))
    lumpy = d.events(intensity * d.size(0.015, 0.8)) * sizes
    return np.where(d.on(family.counts), np.where(d.on(0.55), counts, lumpy), y)


def _with_faults(d: _Draw, y: np.ndarray) -> np.ndarray:
    """What befalls a record: mistyped values, a stuck sensor, a rate that is pegged."""
    change = np.abs(np.diff(y)).mean(1, keepdims=True)
    mistyped = d.on(0.06) * d.events(np.minimum(d.size(0.5, 4) / len(d.time), 0.03))
    wrong = y + change * d.size(4, 60) * d.normal()
    y = np.where(mistyped, np.where(y.min(1, keepdims=True) < 0, wrong, np.abs(wrong)), y)
    stuck = d.on(0.04) & (d.held(d.rng.random(d.all), d.size(0.01, 0.2)) < d.between(0.03, 0.4))
    pegged = d.on(0.02) & (d.time > d.between(0.05, 0.9) * len(d.time))
    return np.take_along_axis(y, np.maximum.accumulate(~(stuck | pegged) * d.time, 1), 1)


def _with_zeros(d: _Draw, y: np.ndarray) -> np.ndarray:
    """Before a late launch, and on days that are lost."""
    launched = d.time >= d.on(0.03) * d.between(0, 0.4) * len(d.time)
    return y * launched * ~(d.on(0.03) * d.events(d.size(0.003, 0.05)))


def _standard(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(1, keepdims=True)) / (x.std(1, keepdims=True) + 1e-9)
