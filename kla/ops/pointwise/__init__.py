"""The steps around a scan, in plain PyTorch. `cpu.py` has the same for the inside of a kernel."""

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.inputs import is_single
from kla.ops.runtime.loop import Tensors
from kla.ops.runtime.modes import can_fuse, is_onnx

TINY = 1e-12
_LARGE = 2**16  # numbers, from which on a CPU's own convolution is faster than a sum over the lags


def conv_silu(x: Tensor, conv_state: Tensor, weight: Tensor, bias: Tensor, sources: Tensor | None) -> Tensors:
    """SiLU of a depthwise causal convolution of x [B, T, M], with `weight` [1 + lags, M] and `conv_state` [B, lags, M].

    `sources` [B, T + 1, lags] gives the row of [zeros, conv_state, x] that each token, and the next to come, reads at
    each lag. Default: the rows just before. Returns the next conv state too.
    """
    length, lags = x.shape[1], conv_state.shape[1]
    past = torch.cat([conv_state if sources is None else F.pad(conv_state, (0, 0, 1, 0)), x], 1)
    if sources is None and can_fuse("cpu", past, weight, bias) and x.numel() >= _LARGE:
        image, taps = past[:, :, None].permute(0, 3, 1, 2), weight.flip(0).T[:, None, :, None]
        total = F.conv2d(image, taps, bias, groups=len(bias)).squeeze(3).mT
    else:
        first, *others = weight.unbind()  # whose gradient is one stack
        total = torch.addcmul(bias, x, first)
        for lag, tap in enumerate(others):
            lagged = past.narrow(1, lags - 1 - lag, length) if sources is None else pick(past, sources[:, :-1, lag])
            total = torch.addcmul(total, lagged, tap)
    after = past.narrow(1, length, lags) if sources is None else pick(past, sources[:, -1].flip(1))
    return F.silu(total).to(x.dtype), after if is_single(x) else after.clone()  # a view would keep all tokens alive


def pick(past: Tensor, index: Tensor) -> Tensor:
    """The rows `index` [B, N] of `past` [B, T, M]."""
    if not can_fuse("cpu", past):
        return past.gather(1, index[..., None].expand(-1, -1, past.shape[2]))
    flat = index + past.shape[1] * torch.arange(len(past), device="cpu")[:, None]  # whole rows copy faster
    return past.flatten(0, 1).index_select(0, flat.flatten()).unflatten(0, index.shape)


def off_zero(x: Tensor) -> Tensor:
    """Make x ≥ 0 safe to divide by. ONNX's optimiser would drop so small a summand."""
    return x.clamp(min=TINY) if is_onnx() else x + TINY


def unit(x: Tensor) -> Tensor:
    """Scale the last axis to length 1. Zeros stay zeros."""
    return x * inverse_length(x)


def inverse_length(x: Tensor) -> Tensor:
    return off_zero((x * x).sum(-1, keepdim=True)).rsqrt()
