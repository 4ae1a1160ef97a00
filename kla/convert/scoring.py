"""The quality and the memory of a model, as `kla convert` prints them."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch.utils._pytree import tree_leaves
from tqdm import tqdm

from kla.data.indexed import IGNORE
from kla.data.text import TextDataModule
from kla.layers.filters import upcast
from kla.layers.window import SINKS
from kla.models.compat import CACHE

SCORED_TOKENS = 8192  # at most, spread evenly over the held-out text


class Result(NamedTuple):
    label: str
    perplexity: float
    cache: int  # bytes
    tokens: int

    def __str__(self) -> str:
        return (
            f"{self.label}: cache {self.cache / 1e6:.3g} MB at {self.tokens:,} tokens, perplexity {self.perplexity:.2f}"
        )


class PlainWindow(NamedTuple):
    window: int
    bytes: int


@torch.no_grad()
def perplexity(model: Any, text: TextDataModule) -> float:
    count = min(text.val_samples, max(1, SCORED_TOKENS // text.seq_len))
    nats, tokens = 0.0, 0
    for place in tqdm(range(count), desc="scoring", unit="sample", leave=False, disable=None):
        sample = place * text.val_samples // count
        batch = text.val_batch(range(sample, sample + 1))
        logits, labels = model(batch["input_ids"].to(model.device), use_cache=False).logits[0], batch["labels"][0]
        nats += F.cross_entropy(upcast(logits), labels.to(model.device), reduction="sum").item()
        tokens += int((labels != IGNORE).sum())
    return torch.tensor(nats / tokens).exp().item()


@torch.no_grad()
def _cache_layers(model: Any) -> list[Any]:
    return model(torch.zeros(1, 1, dtype=torch.long, device=model.device), use_cache=True)[CACHE].layers


def _bytes(layer: Any, tokens: int) -> int:
    """From a cache layer that has read one token."""
    if hasattr(layer, "state"):
        return sum(t.nbytes for t in tree_leaves(layer.state))
    parts = [getattr(layer, name, None) for name in ("keys", "values")]
    return sum(t.nbytes for t in parts if t is not None) * min(tokens, getattr(layer, "sliding_window", tokens))


def cache_bytes(model: Any, tokens: int) -> int:
    return sum(_bytes(layer, tokens) for layer in _cache_layers(model))


def plain_window(model: Any, swapped: list[Any], tokens: int) -> PlainWindow:
    """The window that, with the sinks, takes as much memory as the model's window filters."""
    cache = _cache_layers(model)
    layers = [cache[layer.layer_idx] for layer in swapped]
    ours = sum(_bytes(layer, tokens) for layer in layers)
    each = sum(layer.state.keys[:, :, 0].nbytes + layer.state.values[:, :, 0].nbytes for layer in layers)
    size = -(-ours // each)
    return PlainWindow(size - SINKS, sum(_bytes(layer, tokens) for layer in cache) - ours + min(size, tokens) * each)
