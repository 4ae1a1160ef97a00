"""Cut sequences into windows, hold some out, and hide readings as a failing sensor would."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from kla.sequences.reading import Sequences

CHUNK = 8192  # steps that a prediction works on at once
FEWEST_TARGETS = 10
FOLDS = 7  # at least; each network holds out another one
MOST_HELD_OUT = 20_000  # steps, or a twentieth as many whole sequences; more would only take time
ENOUGH_SEQUENCES = 20  # to hold out whole ones
# For each kind of target: the share of readings hidden, of windows with an outage, and of windows that lose their end.
HIDDEN = {"steps": (0, 0.1, 0), "sequences": (0.15, 0.1, 0), "readings": (0.15, 0.15, 0.25)}
Windows = tuple[Tensor, ...]  # x, dt, the mask, y, and weights like y that are 0 wherever it is not scored


def groups(lengths: np.ndarray, size: Callable[[int], int]) -> Iterator[np.ndarray]:
    """Rows of like length, `size(longest)` at a time, so that little is padding."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        rows, order = np.split(order, [max(1, size(int(lengths[order[0]])))])
        yield rows


def window_steps(starts: np.ndarray, stops: np.ndarray) -> tuple[Tensor, Tensor]:
    """The steps [B, T] of windows that are padded on the right, and which of them are real."""
    steps = starts[:, None] + np.arange((stops - starts).max())
    return torch.from_numpy(np.minimum(steps, stops[:, None] - 1)), torch.from_numpy(steps < stops[:, None])


class Examples:
    """All steps with their targets y [N, K] and weights [N, 1]. The `target` is one of `HIDDEN`'s."""

    def __init__(self, x: Sequences, y: Tensor, weight: Tensor, target: str, window: int, batch_size: Callable) -> None:
        self.x, self.y, self.dt, self.owner = x, y, x.gaps(), np.repeat(np.arange(len(x.lengths)), x.lengths)
        is_constant = len(x.lengths) >= FEWEST_TARGETS and y.allclose(y[x.starts[self.owner]], 0, 0, equal_nan=True)
        self.target = "sequences" if target == "steps" and is_constant else target
        self.whole, self.carried, self.batch_size = self.target == "sequences", x.values, batch_size
        self.weight = weight * (~y.isnan().all(1, keepdim=True) if target == "readings" else ~y.isnan())
        if (fewest := int(self.weight[x.starts if self.whole else ...].count_nonzero(0).min())) < FEWEST_TARGETS:
            raise ValueError(f"each target needs at least {FEWEST_TARGETS} finite values, and one has {fewest}")
        self.window = int(x.lengths.max() if self.whole else window)
        gaps = self.dt[self.dt > 0] if self.dt.any() else torch.ones(1)
        length = np.median(x.lengths if self.whole else x.lengths[self.owner].clip(max=window))
        self.time_unit = float(gaps.median())
        self.span = float(length * (gaps / self.time_unit).clamp(max=20).mean())
        if self.whole:  # Later steps count more. That depends only on the past, or early predictions would be biased.
            clock = self.dt.cumsum(0)[:, None] / self.time_unit / self.span
            progress = (clock - clock[x.starts[self.owner]]).float()
            self.weight *= 3 / length * (0.05 + progress.square()).minimum(1 / progress)

    def carry(self, static: Tensor) -> None:
        """A static channel may be given only once, so each window starts with its value."""
        if static.any():
            self.carried, columns = self.x.values.clone(), pd.DataFrame(self.x.values[:, static].numpy())
            self.carried[:, static] = torch.tensor(columns.groupby(self.owner).ffill().to_numpy())

    def held_out(self, fold: int, order: np.ndarray) -> Tensor:
        """Every so many sequences in this `order`, or blocks from all along the log. Each target has its own share."""
        is_log, held = len(order) < ENOUGH_SEQUENCES and not self.whole, np.zeros(self.weight.shape, bool)
        if self.whole:  # by target, so that each class has its share
            order = np.lexsort([order, self.y[self.x.starts, 0].numpy()]).argsort()
        for column, known, y in zip(held.T, self.weight.T.numpy() > 0, self.y.T, strict=False):
            own = self.owner[known]
            folds = max(FOLDS, (20 * len(order) if self.whole else len(own)) // MOST_HELD_OUT) * (1 + is_log)
            block = math.ceil(len(own) / (1 if self.whole else folds * (4 if is_log else 0.9)))
            place = np.arange(len(own)) - own.searchsorted(own)
            units = np.unique(order[own] * len(own) + place // block, return_inverse=True)[1]
            column[known] = (units - 2 * fold - 3) % min(folds, units.max() + 1) == 0
            if is_log and len(np.unique(y)) > 50:  # only the end shows drift, but a class may occur nowhere else
                column[known] |= place >= (1 - 1.4 / folds) * np.bincount(own)[own]
        return torch.from_numpy(held)

    def training(self, weight: Tensor, rng: np.random.Generator) -> Iterator[Windows]:
        """Passes without end, each of which cuts the windows at other places."""
        while True:
            shifts = rng.integers(self.window, size=len(self.x.lengths)) * (self.x.lengths > self.window)
            starts, stops, _ = self._windows(weight, shifts)
            parts = list(groups((stops - starts) * rng.uniform(1, 1.15, len(starts)), self.batch_size))
            for rows in (parts[index] for index in rng.permutation(len(parts))):
                yield self._batch(starts[rows], stops[rows], starts[rows], weight, hides=True)

    def fixed(self, weight: Tensor) -> Iterator[Windows]:
        """Each weighted step once. The windows start early, so that the filters have settled."""
        starts, stops, scored = self._windows(weight, 0)
        starts = np.maximum(starts - self.window, self.x.starts[self.owner[starts]])
        draws = min(50, 1 + 1000 // int(weight.sum() + 1)) if self.target == "readings" else 1  # each hides other ones
        for rows in list(groups(stops - starts, lambda length: CHUNK // length)) * draws:
            yield self._batch(starts[rows], stops[rows], scored[rows], weight, hides=self.target == "readings")

    def _windows(self, weight: Tensor, shifts: np.ndarray | int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start and the stop of each window with a target, and its cut, before which it may overlap another."""
        steps, firsts = np.flatnonzero(weight.any(1)), self.x.starts
        cuts = steps - (steps - (firsts - shifts)[self.owner[steps]]) % self.window
        cuts = np.unique(np.maximum(cuts, firsts[self.owner[steps]]))
        stops = np.minimum(cuts + self.window, self.x.lengths.cumsum()[self.owner[cuts]])
        return np.maximum(stops - self.window, firsts[self.owner[cuts]]), stops, cuts

    def _batch(self, starts: np.ndarray, stops: np.ndarray, scored: np.ndarray, weight: Tensor, hides: bool) -> Windows:
        steps, mask = window_steps(starts, stops)
        x, dt, y = self.x.values[steps], self.dt[steps], self.y[steps]
        weight = weight[steps] * (mask & (steps >= torch.from_numpy(scored)[:, None]))[..., None] * ~y.isnan()
        x[:, 0], dt[:, 0] = self.carried[starts], 0
        hidden = _hidden(mask, x.shape[2] if x.ndim == 3 else 1, *HIDDEN[self.target]) & hides
        hidden[:, 0] &= self.target == "readings"  # which may hold the only values of static channels
        x = x.flatten(2).masked_fill(hidden, math.nan).view_as(x)
        return x, dt, mask, y, weight * hidden if self.target == "readings" else weight


def _hidden(mask: Tensor, channels: int, cells: float, outages: float, ends: float) -> Tensor:
    """Which cells [B, T, C] to hide. An outage hits some sensors or all, and is as often short as long."""
    rate, kind, middle, size, some = torch.rand(5, len(mask), 1, 1)
    length, step = mask.sum(1)[:, None, None], torch.arange(mask.shape[1])[:, None]
    during = (step - middle * length).abs() <= (2 * length) ** size / 2
    failing = (some < 0.5) | (torch.rand(len(mask), 1, channels) < 0.5)
    hidden = ((kind < outages) & during & failing) | ((kind > 1 - ends) & (step > middle * length))
    return hidden | (torch.rand(*mask.shape, channels) < (0.5 + rate) * cells)
