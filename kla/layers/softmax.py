"""Causal softmax attention with rotary positions (Su et al., arXiv 2104.09864): the baseline, and half of a hybrid."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from kla.layers.carry import Carry
from kla.layers.filters import wide


class KeyValues(NamedTuple):
    """Every token so far."""

    keys: Tensor  # [B, H, T, D], already rotated
    values: Tensor
    real: Tensor  # [B, T]
    document: Tensor  # [B, T]: the resets up to each token


class SoftmaxAttention(nn.Module):
    def __init__(self, d_model: int, num_heads: int) -> None:
        super().__init__()
        if d_model % (2 * num_heads):
            raise ValueError(f"rotary heads need an even width: {d_model} is no multiple of 2 × {num_heads} heads")
        self.num_heads = num_heads
        self.qkv_proj = nn.Linear(d_model, 3 * d_model, bias=False)
        self.out_proj = nn.Linear(d_model, d_model, bias=False)

    def forward(
        self, x: Tensor, mask: Tensor | None = None, reset: Tensor | None = None, *, _carry: Carry | None = None
    ) -> Tensor:
        """`mask` and `reset` are [B, T] booleans that mean what they do in `KalmanLinearAttention`."""
        past = None if _carry is None else _carry.state
        real = x.new_ones(x.shape[:2], dtype=torch.bool) if mask is None else mask
        document = (torch.zeros_like(real) if reset is None else reset & real).cumsum(1)
        if past is not None:
            real, document = (
                torch.cat([past.real, real], 1),
                torch.cat([past.document, past.document[:, -1:] + document], 1),
            )
        start = real.shape[1] - x.shape[1]

        q, k, v = rearrange(self.qkv_proj(x), "b t (three h d) -> three b h t d", three=3, h=self.num_heads)
        q, k = _rotate(real.cumsum(1)[:, start:], q, k)
        if past is not None:
            k, v = torch.cat([past.keys, k], 2), torch.cat([past.values, v], 2)

        allowed = None
        if past is not None or mask is not None or reset is not None:
            places = torch.arange(real.shape[1], device=x.device)
            earlier = (places < places[start:, None]) & real[:, None] & (document[:, None] == document[:, start:, None])
            allowed = (earlier | (places == places[start:, None]))[:, None]
        mixed = F.scaled_dot_product_attention(q, k, v, allowed, is_causal=allowed is None)
        if _carry is not None:
            _carry.state = KeyValues(k, v, real, document)
        return self.out_proj(rearrange(mixed, "b h t d -> b t (h d)"))


def _rotate(positions: Tensor, *heads: Tensor) -> list[Tensor]:
    like = wide(heads[0][:0])
    half = like.shape[-1] // 2
    angles = positions[:, None, :, None] * 10_000 ** (-torch.arange(half, device=like.device, dtype=like.dtype) / half)
    cos, sin = angles.cos().to(heads[0].dtype), angles.sin().to(heads[0].dtype)
    return [torch.cat([a * cos - b * sin, a * sin + b * cos], -1) for a, b in (x.chunk(2, -1) for x in heads)]
