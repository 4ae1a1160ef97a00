"""The network as a predictor: it scales each series, and lays its values out as tokens."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from kla.forecast.models.distribution import Gaussians, Observed
from kla.forecast.models.network import ForecastNetwork

_LONGEST_GAP = 256  # in unobserved tokens; the rest of a longer one passes as dt


class Neural(nn.Module):
    """`seasons` are in steps, and the first is the main one."""

    centre: Tensor
    scale: Tensor
    even: Tensor

    def __init__(self, num_series: int, seasons: Sequence[float]) -> None:
        super().__init__()
        self.network = ForecastNetwork(num_series, seasons[0] if seasons else 1, seasons)
        self.register_buffer("centre", torch.zeros(num_series, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(num_series, dtype=torch.float64))
        self.register_buffer("even", torch.ones(num_series, dtype=torch.bool))

    def measure(self, data: Sequence[Observed]) -> None:
        """Scale by the swings around a local mean: a trend would make the whole deviation far too large."""
        for index, (steps, values) in enumerate(data):
            centred = values - values.mean()
            sums, place = np.r_[0, centred.cumsum()], np.arange(1, len(values) + 1)
            start = np.maximum(place - max(4 * round(self.network.season), 50), 0)
            swings = centred - (sums[place] - sums[start]) / (place - start)
            self.centre[index], self.scale[index] = values.mean(), max(swings.std(), 1e-3 * centred.std())
            gaps = np.diff(steps)
            self.even[index] = bool((np.abs(gaps - gaps.round()) < 1e-3).all() and gaps.mean() < 10)

    def tokens(self, index: int, series: Observed) -> tuple[Tensor, Tensor]:
        """The time and the scaled value of each token. On an even grid, a missing step is a token with value NaN."""
        time, value = (torch.tensor(array) for array in series)
        value = ((value - self.centre[index]) / self.scale[index]).clamp(-1e9, 1e9)
        if not self.even[index]:
            return time, value
        counts = time.diff(append=time[-1:] + 1).round().clamp(1, _LONGEST_GAP).long()
        offset = torch.arange(int(counts.sum())) - (counts.cumsum(0) - counts).repeat_interleave(counts)
        value = value.repeat_interleave(counts).masked_fill(offset > 0, torch.nan)
        return time.repeat_interleave(counts) + offset, value

    def predict(self, index: int, series: Observed, origin: np.ndarray, target: np.ndarray) -> Gaussians:
        time, value = self.tokens(index, series)
        token = (~value.isnan()).nonzero()[torch.tensor(origin), 0]
        mean, var = self.network.predict(index, time, value, token, torch.tensor(target))
        mean, std = self.centre[index] + self.scale[index] * mean, self.scale[index] * var.sqrt()
        return Gaussians(mean.numpy(), std.numpy(), target - series[0][origin])
