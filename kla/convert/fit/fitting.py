"""Fit the filters of a swapped model, by the divergence of its predictions from the original's. Its weights stay."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers import PreTrainedModel
from transformers.modeling_layers import GradientCheckpointingLayer

from kla.convert.fit.progress import Stage
from kla.convert.swap.interface import make_window
from kla.convert.swap.stand_ins import StandIn, standing_in
from kla.layers.filters import upcast
from kla.layers.window import Layout, WindowAttention

RATES = {"logit_bias": 15.0, "key_gain": 0.5, "value_gain": 1.0, "value_bias": 0.5}  # times --lr
RECOMPUTE_ABOVE = 10**9  # parameters: a larger model keeps only each block's input for the backward pass
NOISE = 1.05  # a held-out divergence may rise by this factor by chance


def windows(layers: list[nn.Module]) -> list[WindowAttention]:
    return [cast(WindowAttention, layer.heads) for layer in layers]


def resize(layers: list[nn.Module], layouts: list[Layout]) -> None:
    """Give each layer a cache of other sizes, with what it has learned."""
    for layer, old, layout in zip(layers, windows(layers), layouts, strict=True):
        new = make_window(layer, layout).float()
        new.load_state_dict(old.state_dict(), strict=False)
        new.rotary = old.rotary
        layer.heads = new.train(old.training)


class Fitting:
    def __init__(self, model: PreTrainedModel, layers: list[nn.Module], batches: Iterator[Tensor], lr: float) -> None:
        self.model, self.layers, self.batches, self.lr = model.requires_grad_(False), layers, batches, lr
        self.held_out: tuple[Tensor, Tensor] | None = None  # ids, with the original's predictions

    def descend(self, stage: Stage, steps: int | None) -> None:
        """Adam's steps, which are undone if they clearly raise the divergence on a held-out sample."""
        filters = nn.ModuleList(windows(self.layers)).requires_grad_(True)
        named = ((name.split(".")[1], parameter) for name, parameter in filters.named_parameters())
        groups = [{"params": [parameter], "peak": self.lr * RATES[name]} for name, parameter in named]
        optimizer, first = torch.optim.Adam(groups, betas=(0.8, 0.95), eps=1e-12), copy.deepcopy(filters.state_dict())
        before = self.held_out_divergence()
        for _ in stage.steps(steps):
            divergence = self._divergence(*self._next_sample())
            if not divergence.isfinite():
                break
            divergence.backward()
            for group in optimizer.param_groups:
                group["lr"] = group["peak"] * (1 - stage.progress)
            optimizer.step()
            optimizer.zero_grad()
            stage.note = f"divergence {divergence.item():.4f}"
        if not self.held_out_divergence() < NOISE * before:
            filters.load_state_dict(first)

    @torch.no_grad()
    def held_out_divergence(self) -> float:
        self.held_out = self.held_out or self._next_sample()
        return self._divergence(*self.held_out).item()

    @torch.no_grad()
    def _next_sample(self) -> tuple[Tensor, Tensor]:
        ids = next(self.batches).to(self.model.device)
        with standing_in(self.layers, [StandIn()] * len(self.layers)):
            return ids, self._predict(ids)

    def _predict(self, ids: Tensor) -> Tensor:
        """Nothing is evicted at first, so the first quarter does not count."""
        logits = self.model(ids, use_cache=False, logits_to_keep=ids.shape[1] * 3 // 4).logits
        return upcast(logits).log_softmax(-1).flatten(0, 1)

    def _divergence(self, ids: Tensor, expected: Tensor) -> Tensor:
        with _recomputing(self.model):
            return F.kl_div(self._predict(ids), expected, reduction="batchmean", log_target=True)


@contextmanager
def _recomputing(model: PreTrainedModel) -> Iterator[None]:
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
