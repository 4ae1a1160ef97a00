"""Causal softmax attention with rotary positions (Su et al., arXiv 2104.09864): the baseline, and half of a hybrid."""

from contextlib import nullcontext
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from kla.belief import portable
from kla.layers.cache import LayerCache
from kla.layers.decoding import project
from kla.layers.documents import attend_within
from kla.layers.filters import upcast
from kla.ops.runtime.modes import is_onnx, is_traced, is_transformed
from kla.ops.runtime.quarantine import surely_finite

_QUERIES = 512  # that read a cache at once, which bounds their mask


@portable
class KeyValues(NamedTuple):
    """Every token so far."""

    keys: Tensor  # [B, H, T, D], already rotated
    values: Tensor
    visible: Tensor | None  # [B, T]: the real tokens of the last document; None if all are
    position: Tensor  # [B, 1]: of the last token


class SoftmaxAttention(nn.Module):
    def __init__(self, d_model: int, num_heads: int, backend: str = "auto") -> None:
        super().__init__()
        if d_model % (2 * num_heads):
            raise ValueError(f"rotary heads need an even width: {d_model} is no multiple of 2 × {num_heads} heads")
        self.num_heads, self.backend = num_heads, backend
        self.qkv_proj = nn.Linear(d_model, 3 * d_model, bias=False)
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
        qkv = project(self.qkv_proj, x, self.backend).unflatten(-1, (3, self.num_heads, -1)).permute(2, 0, 3, 1, 4)
        (q, k), v = _rotate(positions, qkv[:2]), qkv[2]
        if past is not None:
            k, v = _append(past.keys, k), _append(past.values, v)

        document = None  # of each key, counted from the cached one; -1 for a key that nothing sees
        if is_padded or reset is not None or (past is not None and past.visible is not None):
            document = torch.where(mask, (torch.zeros_like(mask) if reset is None else reset & mask).cumsum(1), -1)
            if past is not None:
                seen = mask.new_ones(x.shape[0], past.keys.shape[2]) if past.visible is None else past.visible
                document = torch.cat([seen.long() - 1, document], 1)

        keys, values, nonfinite = k, v, None
        if document is not None and not is_onnx() and not surely_finite(k, v):  # a weight of 0 does not hide a NaN
            bad = ~(k.isfinite() & v.isfinite()).all(3).all(1)
            nonfinite = (torch.where(bad, document, -1).cummax(1).values == document)[
                :, k.shape[2] - x.shape[1] :
            ] & mask
            k, v = k.nan_to_num(0, 0, 0), v.nan_to_num(0, 0, 0)

        with sdpa_kernel(SDPBackend.MATH) if eager or is_transformed() else nullcontext():
            if past is not None:
                mixed = _attend_to_cache(q, k, v, document)
            elif document is not None:
                mixed = attend_within(q, k, v, document, mask)
            else:
                mixed = F.scaled_dot_product_attention(q, k, v, is_causal=True)
        if cache is not None:
            visible = None if document is None else document == document.amax(1, keepdim=True).clamp(min=0)
            cache.advance(KeyValues(keys, values, visible, positions[:, -1:].expand(x.shape[0], -1)), x.shape[1])
        mixed = mixed.transpose(1, 2).flatten(2)
        if nonfinite is not None:
            mixed = torch.where(nonfinite[..., None], torch.nan, mixed)
        return project(self.out_proj, torch.where(mask[..., None], mixed, 0) if is_padded else mixed, self.backend)


def _rotate(positions: Tensor, heads: Tensor) -> Tensor:
    dtype, half = upcast(heads[:0]).dtype, heads.shape[-1] // 2
    angles = positions[:, None, :, None] * 10_000 ** (-torch.arange(half, device=heads.device, dtype=dtype) / half)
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


def _attend_to_cache(q: Tensor, k: Tensor, v: Tensor, document: Tensor | None) -> Tensor:
    count, total = q.shape[2], k.shape[2]
    if document is None and count == 1:
        return F.scaled_dot_product_attention(q, k, v)
    indices, outputs = torch.arange(total, device=q.device), []
    for part in [slice(None)] if is_traced(q) else [slice(i, i + _QUERIES) for i in range(0, count or 1, _QUERIES)]:
        allowed = indices <= indices[total - count :][part, None]
        if document is not None:
            allowed = allowed & (document[:, None, None] == document[:, None, total - count :][:, :, part, None])
        outputs.append(F.scaled_dot_product_attention(q[:, :, part], k, v, allowed))
    return torch.cat(outputs, 2)
