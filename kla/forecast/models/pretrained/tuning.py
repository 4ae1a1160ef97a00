"""Fine-tune the network's head on a table's own past. The layers stay as they are, so nothing is read twice."""

import copy

import numpy as np
import torch

from kla.forecast.models.distribution import Observed
from kla.forecast.models.pretrained.model import HeadInputs
from kla.forecast.models.pretrained.network import ForecastNet, loss
from kla.forecast.series.panel import MIN_VALUES

STEPS, EXAMPLES = 300, 80_000
_BATCH, _RATE, _WARMUP = 512, 1e-3, 30
_BETAS = 0.9, 0.98


def draw(series: Observed, horizon: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The positions of about `count` origins, and of a target up to a horizon after each."""
    steps = series[0]
    origin = rng.integers(MIN_VALUES - 1, len(steps) - 1, count)
    target = np.searchsorted(steps, steps[origin] + horizon * rng.random(count), "right")
    return origin[target < len(steps)], target[target < len(steps)]


def fine_tune(
    network: ForecastNet, asked: HeadInputs, truth: np.ndarray, steps: int, rng: np.random.Generator
) -> ForecastNet:
    """A copy, whose head has learned from these questions and their true answers."""
    with torch.inference_mode(False), torch.enable_grad():
        tuned, usable = copy.deepcopy(network), np.flatnonzero(asked.unit > 0)
        head = [p for layer in (tuned.ask, tuned.think, tuned.answer) for p in layer.parameters()]
        means, squares = ([torch.zeros_like(p) for p in head] for _ in range(2))
        for step in range(steps if len(usable) else 0):
            rows = rng.choice(usable, _BATCH)
            summary, moves, question, last, unit, floor, _ = asked.part(rows)
            wanted, lowest = (torch.tensor(((x - last) / unit).clip(-1e5, 1e5)).float() for x in (truth[rows], floor))
            grads = torch.autograd.grad(loss(tuned(summary, moves, question), moves, wanted, lowest), head)
            rate = _RATE * min((step + 1) / _WARMUP, 1 - step / steps)
            # Adam by hand: torch.optim would import the compiler, which takes longer than all these steps.
            for parameter, grad, mean, square in zip(head, grads, means, squares, strict=True):
                scale = (square.lerp_(grad.square(), 1 - _BETAS[1]) / (1 - _BETAS[1] ** (step + 1))).sqrt_().add_(1e-8)
                parameter.data.addcdiv_(mean.lerp_(grad, 1 - _BETAS[0]), scale, value=-rate)
    return tuned
