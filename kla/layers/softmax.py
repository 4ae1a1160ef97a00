"""Causal softmax attention with rotary positions (Su et al., arXiv 2104.09864), over all tokens or a sliding window."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from kla.belief import portable
from kla.layers.cache import LayerCache
from kla.layers.decoding import project
from kla.layers.documents import attend_in_band, attend_to_last, attend_within, padding_first, reordered
from kla.layers.filters import upcast
from kla.ops.full.rounding import highest_dtype
from kla.ops.runtime.modes import is_onnx, is_traced, is_transformed
from kla.ops.runtime.quarantine import surely_finite
from kla.sizes import check_groups


@portable
class KeyValues(NamedTuple):
    """Every token so far, or those of the window."""

    keys: Tensor  # [B, H, T, D], already rotated
    values: Tensor
    visible: Tensor | None  # [B, T]: the real tokens of the last document; None if all are
    position: Tensor  # [B, 1]: of the last token


class SoftmaxAttention(nn.Module):
    """The options are those of `KLAConfig`. A window counts the real tokens, the query's own included."""

    def __init__(
        self,
        d_model: int,
        num_heads: int,
        backend: str = "auto",
        num_key_value_heads: int | None = None,
        rope_theta: float | None = 10_000.0,
        sliding_window: int | None = None,
    ) -> None:
        super().__init__()
        if d_model % (num_heads if rope_theta is None else 2 * num_heads):
            raise ValueError(
                f"heads need a whole width, and an even one if rotary: {d_model} does not suit {num_heads} heads"
            )
        self.heads = [num_heads, *[check_groups(num_heads, num_key_value_heads)] * 2]  # of q, k and v
        self.backend, self.rope_theta, self.window = backend, rope_theta, sliding_window
        self.qkv_proj = nn.Linear(d_model, d_model // num_heads * sum(self.heads), bias=False)
        self.out_proj = nn.Linear(d_model, d_model, bias=False)

    def forward(
        self,
        x: Tensor,
        mask: Tensor | None = None,
        reset: Tensor | None = None,
        *,
        positions: Tensor | None = None,
        eager: bool = False,
        cache: LayerCache | None = None,
    ) -> Tensor:
        """`mask` and `reset` are [B, T] booleans that mean what they do in `KalmanLinearAttention`.

        `positions` default to counting the real tokens. `eager` avoids the fused kernel, which has one derivative.
        """
        past = None if cache is None else cache.state
        is_padded, mask = mask is not None, x.new_ones(x.shape[:2], dtype=torch.bool) if mask is None else mask
        if positions is None:
            positions = mask.cumsum(1) + (-1 if past is None else past.position)
        qkv = project(self.qkv_proj, x, self.backend).unflatten(-1, (sum(self.heads), -1)).transpose(1, 2)
        qk, v = qkv.split_with_sizes([sum(self.heads[:2]), self.heads[2]], 1)
        q, k = self._rotate(positions, qk).split_with_sizes(self.heads[:2], 1)
        if past is not None and self.window:
            k, v = torch.cat([past.keys, k], 2), torch.cat([past.values, v], 2)
        elif past is not None:
            k, v = _append(past.keys, k), _append(past.values, v)

        document = None  # of each key, counted from the cached one; -1 for a key that nothing sees
        if is_padded or reset is not None or (past is not None and past.visible is not None):
            document = torch.where(mask, (torch.zeros_like(mask) if reset is None else reset & mask).cumsum(1), -1)
            if past is not None:
                seen = mask.new_ones(x.shape[0], past.keys.shape[2]) if past.visible is None else past.visible
                document = torch.cat([seen.long() - 1, document], 1)
        if cache is not None and x.shape[1] != 0:
            last = positions[:, -1:].expand(x.shape[0], -1)
            cache.advance(KeyValues(*self._kept(k, v, document), last), x.shape[1])

        with sdpa_kernel(SDPBackend.MATH) if eager or is_transformed() else nullcontext():
            mixed = self._attend(q, k, v, document, past is not None).transpose(1, 2).flatten(2)
        return project(self.out_proj, torch.where(mask[..., None], mixed, 0) if is_padded else mixed, self.backend)

    def _attend(self, q: Tensor, k: Tensor, v: Tensor, document: Tensor | None, has_past: bool) -> Tensor:
        """The queries are those of the last keys."""
        T, nonfinite = q.shape[2], None
        if document is not None and not is_onnx() and not surely_finite(k, v):  # a weight of 0 does not hide a NaN
            bad = ~(k.isfinite() & v.isfinite()).all(3).all(1)
            nonfinite = (torch.where(bad, document, -1).cummax(1).values == document)[:, None, k.shape[2] - T :, None]
            k, v = k.nan_to_num(0, 0, 0), v.nan_to_num(0, 0, 0)
        if self.window and isinstance(T, int) and 2 * self.window < T:
            mixed = attend_in_band(q, k, v, document, self.window)
        elif has_past or self.window:
            mixed = attend_to_last(q, k, v, document, self.window)
        else:
            mixed = attend_within(q, k, v, document)
        return mixed if nonfinite is None else torch.where(nonfinite, torch.nan, mixed)

    def _kept(self, k: Tensor, v: Tensor, document: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """The keys, the values and the flags that the cache holds on to."""
        visible = None if document is None else document == document.amax(1, keepdim=True).clamp(min=0)
        if not self.window:
            return k, v, visible
        if visible is None:
            first = max(0, k.shape[2] + 1 - self.window)
            return k[:, :, first:].clone(), v[:, :, first:].clone(), None
        k, v = (F.pad(t, (0, 0, self.window, 0)) for t in (k, v))
        visible = F.pad(visible, (self.window, 0))
        order = padding_first(visible)[:, -self.window :]
        return reordered(k, order), reordered(v, order), visible.gather(1, order)

    def _rotate(self, positions: Tensor, heads: Tensor) -> Tensor:
        if self.rope_theta is None:
            return heads
        dtype, half = upcast(heads[:0]).dtype, heads.shape[-1] // 2
        exact = highest_dtype(heads.device, dtype) if self.window else dtype  # a window reads on without end
        angles = positions[:, None, :, None] * self.rope_theta ** (
            -torch.arange(half, device=heads.device, dtype=exact) / half
        )
        angles = (angles % (2 * math.pi)).to(dtype) if self.window else angles
        cos, sin, (a, b) = angles.cos().to(heads.dtype), angles.sin().to(heads.dtype), heads.chunk(2, -1)
        return torch.cat([a * cos - b * sin, a * sin + b * cos], -1)


def _append(past: Tensor, new: Tensor) -> Tensor:
    """Join along time. Without gradients the result has room to spare behind it, which the next call fills in place."""
    if past.requires_grad or new.requires_grad or is_traced(past, new) or is_transformed():
        return torch.cat([past, new], 2)
    (B, H, used, D), length = past.shape, past.shape[2] + new.shape[2]
    room = past.stride(1) // D if past.stride(2) == D and past.stride(0) == H * past.stride(1) else 0
    ours = past.untyped_storage().nbytes() == B * H * room * D * past.itemsize
    if room < length or not ours or torch.is_grad_enabled() or past.is_inference() != torch.is_inference_mode_enabled():
        past = past.new_empty(B, H, length + length // 2, D)[:, :, :used].copy_(past)
    grown = past.as_strided((B, H, length, D), past.stride())
    grown[:, :, used:] = new
    return grown
