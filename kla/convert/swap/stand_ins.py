"""Modules that take the place of a swapped layer's attention for a while, to compare with it or to watch it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from kla.layers.window import SINKS, SoftmaxOptions, Tokens
from kla.layers.window.softmax import attend, causal_attention

_QUERIES = 256  # at a time, which bounds a mask


@contextmanager
def standing_in(layers: list[nn.Module], stand_ins: Iterable[nn.Module]) -> Iterator[None]:
    before = [layer.heads for layer in layers]
    try:
        for layer, stand_in in zip(layers, stand_ins, strict=True):
            layer.heads = stand_in
        yield
    finally:
        for layer, heads in zip(layers, before, strict=True):
            layer.heads = heads


class StandIn(nn.Module):
    """The original attention, for whole rows with no padding. A subclass overrides `attend`."""

    def forward(self, tokens: Tokens, options: SoftmaxOptions, *_: object) -> tuple[Tensor, None, None]:
        return self.attend(tokens.x, tokens.q, tokens.k, tokens.v, options).transpose(1, 2), None, None

    def attend(self, x: Tensor, q: Tensor, k: Tensor, v: Tensor, options: SoftmaxOptions) -> Tensor:
        return causal_attention(q, k, v, options)


class PlainWindow(StandIn):
    """The first tokens and a sliding window, as in StreamingLLM (arXiv 2309.17453)."""

    def __init__(self, window: int) -> None:
        super().__init__()
        self.window = window

    def attend(self, x: Tensor, q: Tensor, k: Tensor, v: Tensor, options: SoftmaxOptions) -> Tensor:
        k, v = (t.repeat_interleave(q.shape[1] // t.shape[1], 1) for t in (k, v))
        positions, outputs = torch.arange(q.shape[2], device=q.device), []
        if options.sink_logit is not None:
            options = options._replace(sink_logit=options.sink_logit.view(-1, 1, 1))
        for first in range(0, q.shape[2], _QUERIES):
            queries = slice(first, first + _QUERIES)
            keys = torch.cat([positions[:SINKS], positions[max(SINKS, first - self.window) : queries.stop]])
            age = positions[queries, None] - keys
            shown = (
                (age >= 0) & ((age < self.window) | (keys < SINKS)) & (age < (options.sliding_window or len(positions)))
            )
            outputs.append(attend(q[:, :, queries], k[:, :, keys], v[:, :, keys], shown.float().log(), options))
        return torch.cat(outputs, 2)
