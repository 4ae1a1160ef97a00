"""The network as a predictor: it scales each series, and lays its values out as tokens."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from kla.forecast.models.distribution import Gaussians, Observed
from kla.forecast.models.network import ForecastNetwork
from kla.forecast.models.task import Task

_LONGEST_GAP = 256  # in unobserved tokens; the rest of a longer one passes as dt
_REFIT_SHORTER, _REFIT_RATE = 4, 0.3  # a refit takes a quarter of the steps, at this share of the learning rate
_LOCAL_SEASONS, _LOCAL_VALUES = 4, 50  # the local mean covers the longer of these
_MIN_SCALE = 1e-3  # as a share of the whole deviation
_OFF_GRID, _MAX_MEAN_GAP = 1e-3, 10  # in steps: within these, times lie on an even grid


class Neural(nn.Module):
    """`seasons` are in steps, and the first is the main one."""

    centre: Tensor
    scale: Tensor
    even: Tensor
    log_scaled = 0

    def __init__(self, num_series: int, seasons: Sequence[float]) -> None:
        super().__init__()
        self.network = ForecastNetwork(num_series, seasons[0] if seasons else 1, seasons)
        self.register_buffer("centre", torch.zeros(num_series, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(num_series, dtype=torch.float64))
        self.register_buffer("even", torch.ones(num_series, dtype=torch.bool))

    def learn(self, part: Sequence[Observed], whole: Sequence[Observed], task: Task, again: bool) -> None:
        """From a `part` of each series, whose `whole` gives the scale only if the part is constant."""
        from kla.forecast.models import training  # Lightning takes seconds to import

        steps = task.steps or training.default_steps(sum(len(values) for _, values in whole))
        steps, rate = (steps // _REFIT_SHORTER + 1, _REFIT_RATE) if again else (steps, 1.0)
        self.measure([(t, y if np.ptp(y) else all_y) for (_, y), (t, all_y) in zip(part, whole, strict=True)])
        tokens = [self.tokens(index, series) for index, series in enumerate(part)]
        with task.bar(f"{'refitting' if again else 'fitting'} the network", steps) as shown:
            training.train(self.network, tokens, task.horizon, steps, shown, rate)

    def measure(self, data: Sequence[Observed]) -> None:
        """Scale by the swings around a local mean: a trend would make the whole deviation far too large."""
        for index, (steps, values) in enumerate(data):
            centred = values - values.mean()
            sums, position = np.r_[0, centred.cumsum()], np.arange(1, len(values) + 1)
            start = np.maximum(position - max(_LOCAL_SEASONS * round(self.network.season), _LOCAL_VALUES), 0)
            swings = centred - (sums[position] - sums[start]) / (position - start)
            self.centre[index], self.scale[index] = values.mean(), max(swings.std(), _MIN_SCALE * centred.std())
            gaps = np.diff(steps)
            self.even[index] = bool((np.abs(gaps - gaps.round()) < _OFF_GRID).all() and gaps.mean() < _MAX_MEAN_GAP)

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
