"""Hold data out, train with Lightning, go back to the best step, and calibrate there."""

import copy
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor
from tqdm import tqdm

from kla.regression.network import Ensemble, Network
from kla.regression.sequences import Sequences, window_steps

HELD_OUT = 0.15  # of the steps that have a target
MOST_HELD_OUT = 20_000  # more would only take time
ENOUGH_SEQUENCES = 20  # to hold out whole ones
WARMUP = 50
AVERAGED = 100  # steps, at most, over which the weights are averaged
PATIENCE = 200  # steps without a new best, or as many as it took to get there
MOST_MEMBERS = 4
WEIGHT_DECAY = 0.05
DYNAMICS_PACE = 3  # times the learning rate: rates and gains have further to go than weights


class Recipe(NamedTuple):
    max_steps: int
    lr: float
    batch_size: int | None
    window: int
    device: str


class Batch(NamedTuple):
    x: Tensor
    dt: Tensor
    mask: Tensor
    y: Tensor  # NaN on padding, and where a step belongs to the other side of the split


class Windows:
    """Training draws windows at random. The held-out ones are fixed, and start early so that the filter has settled."""

    def __init__(self, x: Sequences, y: Tensor, dt: Tensor, recipe: Recipe, rng: np.random.Generator) -> None:
        self.x, self.y, self.dt, self.rng = x, y, dt, rng
        self.length = min(recipe.window, int(x.lengths.max()))
        self.batch_size = recipe.batch_size or max(8, 1024 // self.length)
        self.sequence_of = np.repeat(np.arange(len(x.lengths)), x.lengths)
        self.known = ~y.isnan().numpy()
        self.held_out = self._split()
        self.trained = np.flatnonzero((self.known & ~self.held_out).any(1))

    def _split(self) -> np.ndarray:
        """Whole sequences if there are many, or else the end of each. Every target has its own share."""
        count, which = len(self.x.lengths), self.sequence_of
        to_go = 1 - (np.arange(len(which)) - self.x.starts[which] + 0.5) / self.x.lengths[which]
        order = np.argsort(to_go + self.rng.permutation(count)[which] * (count >= ENOUGH_SEQUENCES))
        known = self.known[order]
        wanted = np.ceil(HELD_OUT * known.sum(0)).clip(max=MOST_HELD_OUT)
        held_out = np.empty_like(known)
        held_out[order] = known & (known.cumsum(0) <= wanted)
        return held_out

    def _batch(self, starts: np.ndarray, stops: np.ndarray, scored_from: np.ndarray, held_out: bool) -> Batch:
        steps, mask = window_steps(starts, stops)
        scored = mask & (steps >= torch.from_numpy(scored_from)[:, None])
        scored = scored[..., None] & torch.from_numpy(self.held_out[steps.numpy()] == held_out)
        dt = self.dt[steps]
        dt[:, 0] = 0
        return Batch(self.x.values[steps], dt, mask, self.y[steps].masked_fill(~scored, math.nan))

    def training(self) -> Iterator[Batch]:
        while True:
            steps = self.rng.choice(self.trained, self.batch_size)
            first, length = (t[self.sequence_of[steps]] for t in (self.x.starts, self.x.lengths))
            starts = np.minimum(steps - self.rng.integers(self.length, size=len(steps)), first + length - self.length)
            starts = np.maximum(starts, first)
            yield self._batch(starts, np.minimum(starts + self.length, first + length), starts, held_out=False)

    def validation(self) -> list[Batch]:
        steps, span = np.flatnonzero(self.held_out.any(1)), 2 * self.length
        first, length = (t[self.sequence_of[steps]] for t in (self.x.starts, self.x.lengths))
        stops, index = np.unique(first + length - (first + length - 1 - steps) // span * span, return_index=True)
        scored_from = np.maximum(stops - span, first[index])
        starts = np.maximum(scored_from - self.length, first[index])
        size = 2 * self.batch_size
        parts = (slice(i, i + size) for i in range(0, len(stops), size))
        return [self._batch(starts[part], stops[part], scored_from[part], held_out=True) for part in parts]


class Fit(LightningModule):
    """What is validated, and kept, is a running average of the weights."""

    def __init__(self, network: Network, recipe: Recipe, validation: list[Batch]) -> None:
        super().__init__()
        self.network, self.recipe, self.validation = network, recipe, validation
        self.average = copy.deepcopy(network).eval().requires_grad_(False)
        held_out = sum(batch.mask.numel() for batch in validation)
        self.interval = max(10, 4 * len(validation), held_out // 480)  # so that checks take a small part of the time
        self.history: list[dict[str, float]] = []
        self.best_loss, self.best_step, self.best = math.inf, 0, copy.deepcopy(network.state_dict())
        self.bar = tqdm(total=recipe.max_steps, unit="step", leave=False, disable=None)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        dynamics = dict.fromkeys(p for layer in self.network.layers for p in layer.parameters(recurse=False))
        others = [p for p in self.network.parameters() if p not in dynamics]
        groups = [
            {"params": list(dynamics), "weight_decay": 0, "pace": DYNAMICS_PACE},
            {"params": others, "weight_decay": WEIGHT_DECAY, "pace": 1},
        ]
        return torch.optim.AdamW(groups, self.recipe.lr, (0.9, 0.99), fused=True)

    def training_step(self, batch: Batch) -> Tensor:
        """β-NLL with β = ½ (Seitzer et al., arXiv 2203.09168), so that a wide band is no excuse for a poor mean."""
        errors, std, known = _errors(self.network, batch)
        weights = std.detach() * known
        return (weights * (std.log() + errors.square() / 2)).sum() / weights.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        step = self.global_step
        share = min(1, (step + 1) / WARMUP) * (1 + math.cos(math.pi * step / self.recipe.max_steps)) / 2
        for group in optimizer.param_groups:
            group["lr"] = self.recipe.lr * share * group["pace"]

    @torch.no_grad()
    def on_train_batch_end(self, *_: object) -> None:  # type: ignore[override]
        step = self.global_step
        for average, new in zip(self.average.parameters(), self.network.parameters(), strict=True):
            average.lerp_(new, max(1 / AVERAGED, 10 / (step + 9)))
        self.bar.update()
        if step % self.interval == 0 or step == self.trainer.max_steps:
            self._validate(step)
            self.trainer.should_stop = step - self.best_step >= max(PATIENCE, self.best_step)

    def _validate(self, step: int) -> None:
        for average, new in zip(self.average.buffers(), self.network.buffers(), strict=True):
            average.copy_(new)
        loss = _calibrated(self.average, self.validation)[0]
        self.history.append({"step": step, "val_loss": loss})
        self.bar.set_postfix_str(f"held-out log-loss {loss:.3f}", refresh=False)
        if loss < self.best_loss:
            self.best_loss, self.best_step, self.best = loss, step, copy.deepcopy(self.average.state_dict())


def _calibrated(network: Network, batches: list[Batch]) -> tuple[float, Tensor]:
    """The log-loss once each target's bands are stretched to fit these errors, and the factors that do that."""
    sums = []
    for batch in batches:
        errors, std, known = _errors(network, batch)
        sums.append(torch.stack([errors.square(), std.log() * known, known]).sum((1, 2)))
    squares, logs, count = torch.stack(sums).sum(0)
    stretch = ((squares + 1e-6) / count).sqrt()
    losses = logs / count + (stretch * network.y_std).log() + (1 + math.log(2 * math.pi)) / 2
    return float((losses * count).sum() / count.sum()), stretch


@torch.no_grad()
def _calibrate(network: Network, windows: Windows, validation: list[Batch]) -> None:
    features, familiar = list[Tensor](), []
    with network.novelty.register_forward_pre_hook(lambda _, inputs: features.append(inputs[0])):
        for batch in islice(windows.training(), 32):
            known = _errors(network, batch)[2].any(2)
            familiar.append(features.pop()[known])
    network.novelty.fit(torch.cat(familiar))
    network.calibration = _calibrated(network, validation)[1]


def _errors(network: Network, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """The errors in standard deviations, those in units of y's own, and where y is known."""
    batch = Batch(*(t.to(network.y_std.device) for t in batch))
    mean, std, _ = network(batch.x, batch.dt, batch.mask)
    known = ~batch.y.isnan()
    return (batch.y.nan_to_num() - mean) * known / std, std / network.y_std, known


def train(build: Callable[[], Network], windows: Windows, recipe: Recipe) -> tuple[Ensemble, list[dict[str, float]]]:
    """Also return the held-out log-loss at each check.

    A network that stops early has overfitted, and much of its error is chance. So the steps left go to further ones.
    """
    ensemble, history = Ensemble(), list[dict[str, float]]()
    done = needed = 0
    while recipe.max_steps - done > needed and len(ensemble) < MOST_MEMBERS:
        fit = _train_one(build(), windows, recipe, recipe.max_steps - done)
        history += [row | {"step": done + row["step"], "member": len(ensemble)} for row in fit.history]
        ensemble.append(fit.network)
        done, needed = int(history[-1]["step"]), max(needed, fit.best_step)
        if fit.network.encoder is not None:  # there is only the user's one
            break
    return ensemble, history


def _train_one(network: Network, windows: Windows, recipe: Recipe, steps: int) -> Fit:
    """Leave the best weights in `network`."""
    fit, device = Fit(network.train(), recipe, windows.validation()), torch.device(recipe.device)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings(), fit.bar, torch.enable_grad():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index else 1,
            plugins=[LightningEnvironment()],  # one process, also inside a cluster's job
            max_steps=steps,
            gradient_clip_val=1.0,
            barebones=True,
        )
        try:
            trainer.fit(fit, windows.training())
        except SystemExit:  # Lightning's answer to Ctrl-C would close a notebook
            raise KeyboardInterrupt from None
    if not math.isfinite(fit.best_loss):
        raise ValueError("training gave no finite loss; try a lower lr, and check what the encoder returns")
    network.load_state_dict(fit.best)
    _calibrate(network.to(device).eval(), windows, fit.validation)
    return fit
