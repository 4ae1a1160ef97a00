"""Softmax attention with what a family of models does around it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.layers.filters import upcast
from kla.ops.runtime.modes import without_autocast


class SoftmaxOptions(NamedTuple):
    scale: float
    softcap: float | None = None
    sliding_window: int | None = None  # the model's own
    sink_logit: Tensor | None = None  # [query heads]: a learned logit that takes weight, and has no value
    dropout: float = 0.0

    def sees_beyond(self, window: int) -> bool:
        return self.sliding_window is None or self.sliding_window > window


def attend(q: Tensor, k: Tensor, v: Tensor, attn_mask: Tensor, options: SoftmaxOptions) -> Tensor:
    """With an additive `attn_mask`. `options.sink_logit` must broadcast against a column of the logits."""
    if options.softcap is None and options.sink_logit is None:
        return F.scaled_dot_product_attention(q, k, v, attn_mask.to(q.dtype), options.dropout, scale=options.scale)
    return (F.dropout(softmax_weights(q, k, attn_mask, options), options.dropout) @ upcast(v)).to(v.dtype)


def softmax_weights(q: Tensor, k: Tensor, attn_mask: Tensor, options: SoftmaxOptions) -> Tensor:
    """In at least float32, since q·k can pass the range of float16."""
    with without_autocast(q.device):
        logits = (upcast(q) * options.scale) @ upcast(k).mT
    if options.softcap is not None:
        logits = options.softcap * (logits / options.softcap).tanh()
    logits = logits + attn_mask.clamp(min=torch.finfo(logits.dtype).min / 2)  # a query with no key stays finite
    if options.sink_logit is None:
        return logits.softmax(-1)
    sink = upcast(options.sink_logit).expand(*logits.shape[:-1], 1)
    return torch.cat([logits, sink], -1).softmax(-1)[..., :-1]


def causal_mask(length: int, sliding_window: int | None, device: torch.device) -> Tensor:
    hidden = torch.full((length, length), -torch.inf, device=device)
    return hidden.triu(1) if sliding_window is None else hidden.triu(1) + hidden.tril(-sliding_window)


def causal_attention(q: Tensor, k: Tensor, v: Tensor, options: SoftmaxOptions) -> Tensor:
    """Over all of [B, heads, T, width], as the model itself attends."""
    T = q.shape[2]
    if options.softcap is None and options.sink_logit is None and (options.sliding_window or T) >= T:
        return F.scaled_dot_product_attention(
            q, k, v, None, options.dropout, True, scale=options.scale, enable_gqa=True
        )
    k, v = (t.repeat_interleave(q.shape[1] // t.shape[1], 1) for t in (k, v))
    if options.sink_logit is not None:
        options = options._replace(sink_logit=options.sink_logit.view(-1, 1, 1))
    return attend(q, k, v, causal_mask(T, options.sliding_window, q.device), options)
