"""Train the forecasting network by the CRPS, a proper scoring rule. For a Gaussian, with z = (y − mean)/std,

CRPS = std·(z·(2Φ(z) − 1) + 2φ(z) − 1/√π)
"""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import lightning as L
import torch
import torch.nn.functional as F
from einops import rearrange
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from tqdm import tqdm

from kla.forecast.models.network import CONTEXT, ForecastNetwork, History, Questions

BATCH, WINDOW = 16, 128
ROUND = 2**16  # tokens prepared at a time
EPOCHS, MIN_STEPS, MAX_STEPS = 25, 150, 2000
LEARNING_RATE, WEIGHT_DECAY, WARMUP = 5e-3, 0.1, 20
LONGEST_HIDDEN = 32  # the mean length of the runs that `_gaps` hides, at most

Batch = tuple[History, Questions, Tensor]  # the last holds the answers, NaN where there is none


def gaussian_crps(mean: Tensor, std: Tensor, y: Tensor) -> Tensor:
    z = (y - mean) / std
    density = (-z.square().clamp(max=100) / 2).exp() / math.sqrt(2 * math.pi)
    return std * (z * (z / math.sqrt(2)).erf() + 2 * density - 1 / math.sqrt(math.pi))


def default_steps(values: int) -> int:
    return min(max(EPOCHS * values // (BATCH * WINDOW), MIN_STEPS), MAX_STEPS)


def train(
    network: ForecastNetwork, tokens: Sequence[tuple[Tensor, Tensor]], horizon: int, steps: int, bar: tqdm, rate: float
) -> None:
    """Go on from the current weights at `rate` times the learning rate, drawing from torch's global generator."""
    network.train()
    with _quiet(), torch.inference_mode(False), torch.enable_grad():
        trainer = L.Trainer(
            accelerator="cpu",  # the network is too small to repay a GPU
            devices=1,
            max_steps=steps,
            gradient_clip_val=1.0,
            barebones=True,
            plugins=[LightningEnvironment()],  # one process, also inside a cluster's job
        )
        try:
            trainer.fit(_Task(network, steps, rate * LEARNING_RATE, bar), _Batches(network, tokens, horizon))
        except SystemExit:  # Lightning's answer to Ctrl-C, which would end a notebook's kernel
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
    network.eval()


class _Task(L.LightningModule):
    def __init__(self, network: ForecastNetwork, steps: int, rate: float, bar: tqdm) -> None:
        super().__init__()
        self.network, self.steps, self.rate, self.bar = network, steps, rate, bar

    def training_step(self, batch: Batch) -> Tensor:
        history, questions, answers = batch
        mean, var = self.network(history, questions)
        known = ~answers.isnan()
        self.bar.update()
        return (gaussian_crps(mean, var.sqrt(), answers.nan_to_num()) * known).sum() / known.sum().clamp(min=1)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        matrices = [m.weight for m in self.network.modules() if isinstance(m, torch.nn.Linear)]
        others = [p for p in self.network.parameters() if not any(p is matrix for matrix in matrices)]
        groups = [{"params": matrices, "weight_decay": WEIGHT_DECAY}, {"params": others, "weight_decay": 0}]
        optimizer = torch.optim.AdamW(groups, self.rate, betas=(0.9, 0.98), fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda s: min((s + 1) / WARMUP, 1 - s / self.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class _Batches:
    """Endless batches. The trackers run over long stretches, which are then cut into short windows for the layers."""

    def __init__(self, network: ForecastNetwork, data: Sequence[tuple[Tensor, Tensor]], horizon: int) -> None:
        self.network, self.data, self.horizon = network, data, horizon
        self.weights = torch.tensor([float((~value.isnan()).sum()) for _, value in data])
        longest = max(len(time) for time, _ in data)
        self.window = min(WINDOW, longest)
        self.length = self.window * math.ceil(min(CONTEXT, longest) / self.window)

    def __iter__(self) -> Iterator[Batch]:
        while True:
            history, questions, answers = self._round()
            order = torch.randperm(len(answers))
            useful = order[~answers[order].isnan().all(1)]
            for rows in (useful if len(useful) else order).split(BATCH):
                yield History(*(t[rows] for t in history)), Questions(*(t[rows] for t in questions)), answers[rows]

    def _round(self) -> Batch:
        series = torch.multinomial(self.weights, min(ROUND // self.length, 16 * BATCH), replacement=True)
        time, value = (torch.stack(parts) for parts in zip(*map(self._stretch, series.tolist()), strict=True))
        seen = value[:, : self.length].masked_fill(self._gaps(len(series)), math.nan)
        # Every token asks about one later token, up to a horizon away.
        origin = torch.arange(self.length).expand_as(seen)
        reach = time[:, : self.length] + self.horizon * torch.rand_like(seen)
        target = torch.searchsorted(time, reach, right=True).clamp(max=time.shape[1] - 1)
        history, questions, base = self.network.prepare(
            series, time[:, : self.length], seen, origin, time.gather(1, target)
        )
        start = origin - origin % self.window
        usable = (questions.origin >= start) & history.observed.gather(1, questions.origin)
        answers = (value.gather(1, target) - base).float().masked_fill(~usable, math.nan)
        questions = questions._replace(origin=(questions.origin - start).clamp(min=0))

        def cut(t: Tensor) -> Tensor:
            return rearrange(t, "b (n w) ... -> (b n) w ...", w=self.window)

        series = series.repeat_interleave(self.length // self.window)
        return History(series, *map(cut, history[1:])), Questions(*map(cut, questions)), cut(answers)

    def _stretch(self, index: int) -> tuple[Tensor, Tensor]:
        """A random run of `length` tokens and the horizon after it, padded with missing values."""
        time, value = self.data[index]
        # Starts past either end are clamped, so that the ends are seen as often as the middle.
        slack, latest = self.length // 2, max(len(time) - self.length, 0)
        start = min(max(int(torch.randint(-slack, latest + slack + 1, ())), 0), latest)
        start += int(torch.randint(min(self.window, len(time)) // 4 + 1, ()))  # moves the windows' edges
        time, value = (t[start : start + self.length + self.horizon] for t in (time, value))
        padding = self.length + self.horizon - len(time)
        return torch.cat([time, time[-1] + 1 + torch.arange(padding)]), F.pad(value, (0, padding), value=math.nan)

    def _gaps(self, rows: int) -> Tensor:
        """Hide up to half of the inputs in half of the rows, singly or in runs, so that gaps are never new."""
        share = (torch.rand(rows, 1) - 0.5).clamp(min=0)
        run = (torch.rand(rows, 1) * math.log(LONGEST_HIDDEN)).exp()
        runs = (torch.rand(rows, self.length) < 1 / run).cumsum(1)
        return torch.rand(rows, self.length + 1).gather(1, runs) < share


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice is about a Trainer that the user never sees."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
