"""Fit the window filters of a swapped model. The model's own weights stay as they are.

First each filter learns its layer's output, by `Lesson`. Then all learn together, on the divergence of the logits from
the original's. That second stage is undone if it does not lower the divergence on a few windows that it did not see.
"""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.modeling_layers import GradientCheckpointingLayer

from kla.convert.distillation import Timed
from kla.convert.lessons import Lesson, Softmax
from kla.data.indexed import Batch
from kla.layers.filters import upcast

LAYERS_UNTIL = 0.7  # the share of the run that goes to the first stage
TOGETHER_RATE = 0.1  # of the second stage, relative to the first's
CHECKS = 2  # batches
RECOMPUTE_ABOVE = 10**9  # parameters: a larger model keeps only each block's input for the backward pass


@contextmanager
def standing_in(layers: list[Any], stand_ins: Iterable[nn.Module]) -> Iterator[None]:
    filters = [layer.heads for layer in layers]
    try:
        for layer, stand_in in zip(layers, stand_ins, strict=True):
            layer.heads = stand_in
        yield
    finally:
        for layer, heads in zip(layers, filters, strict=True):
            layer.heads = heads


@contextmanager
def _recomputing(model: Any) -> Iterator[None]:
    """transformers' own switch works only in training mode, which would also turn dropout on."""
    is_large = model.num_parameters() > RECOMPUTE_ABOVE
    blocks = [module for module in model.modules() if is_large and isinstance(module, GradientCheckpointingLayer)]
    try:
        for block in blocks:
            vars(block)["forward"] = partial(checkpoint, block.forward, use_reentrant=False)
        yield
    finally:
        for block in blocks:
            del block.forward


class Fitting(Timed):
    def __init__(self, model: Any, layers: list[Any], lr: float, seconds: float) -> None:
        super().__init__(model.requires_grad_(False), lr, seconds)
        self.automatic_optimization = False  # the lessons run their own backward passes
        self.layers, self.lessons = layers, [Lesson(layer) for layer in layers]
        self.filters = nn.ModuleList(layer.heads for layer in layers).float().requires_grad_(True)
        self.checks: list[Tensor] = []
        self.before: tuple[float, dict[str, Tensor]] | None = None  # the divergence and the weights of the first stage

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """A matrix moves less than a bias, as many of its entries add up in each output."""
        groups = [{"params": [p], "peak": self.lr * (0.6 if p.ndim == 3 else 4)} for p in self.filters.parameters()]
        return torch.optim.Adam(groups, betas=(0.9, 0.95), fused=True)

    def training_step(self, batch: Batch) -> None:
        optimizer, ids, progress = self.optimizers(), batch["input_ids"], self.progress()
        assert isinstance(optimizer, torch.optim.Optimizer)
        if progress < LAYERS_UNTIL or not self.global_step:
            with torch.no_grad(), standing_in(self.layers, self.lessons):
                self.model.base_model(ids, use_cache=False)
            self.report("relative error", torch.stack([lesson.error for lesson in self.lessons]).mean())
            share = min(1.0, (self.global_step + 1) / 4) * max(0.0, 1 - progress / LAYERS_UNTIL)
        elif len(self.checks) < CHECKS:
            self.checks.append(ids)
            share = 0
        else:
            if self.before is None:
                self.before = self._checked_divergence(), copy.deepcopy(self.filters.state_dict())
                optimizer.state.clear()  # the gradients are of another size from here on
            divergence = self._divergence(ids)
            self.report("divergence", divergence)
            self.manual_backward(divergence)
            share = TOGETHER_RATE * (1 - progress) / (1 - LAYERS_UNTIL)
        self.pace(optimizer, share)
        optimizer.step()
        optimizer.zero_grad()

    def on_train_end(self) -> None:
        if self.before is not None:
            after = self._checked_divergence()
            verdict = "kept" if after < self.before[0] else "undone"
            self.say(
                f"fitting the layers together took the divergence from {self.before[0]:.4f} to {after:.4f}: {verdict}"
            )
            if verdict == "undone":
                self.filters.load_state_dict(self.before[1])

    def _divergence(self, ids: Tensor) -> Tensor:
        with torch.no_grad(), standing_in(self.layers, [Softmax()] * len(self.layers)):
            expected = upcast(self.model(ids, use_cache=False).logits).softmax(-1).flatten(0, 1)
        with _recomputing(self.model):
            found = upcast(self.model(ids, use_cache=False).logits).log_softmax(-1).flatten(0, 1)
        return F.kl_div(found, expected, reduction="batchmean")

    @torch.no_grad()
    def _checked_divergence(self) -> float:
        return sum(self._divergence(ids).item() for ids in self.checks) / len(self.checks)
