"""The element-wise steps in plain PyTorch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.inputs import is_single
from kla.ops.modes import is_onnx

TINY = 1e-12


def conv_silu(x: Tensor, conv_state: Tensor, weight: Tensor, bias: Tensor, sources: Tensor | None) -> Tensor:
    """SiLU of a depthwise causal convolution of x [B, T, M], with `weight` [1 + lags, M] and `conv_state` [B, lags, M].

    `sources` [B, ≥ T, lags] gives the row of [zeros, conv_state, x] to read at each lag. Default: the rows just before.
    """
    length, lags = x.shape[1], conv_state.shape[1]
    past = rows(x, conv_state) if sources is not None else conv_state if is_single(x) else torch.cat([conv_state, x], 1)
    first, *taps = weight.unbind()  # whose gradient is one stack
    total = torch.addcmul(bias, x, first)
    for lag, tap in enumerate(taps):
        lagged = past.narrow(1, lags - 1 - lag, length) if sources is None else pick(past, sources[:, :length, lag])
        total = torch.addcmul(total, lagged, tap)
    return F.silu(total).to(x.dtype)


def rows(x: Tensor, conv_state: Tensor) -> Tensor:
    return torch.cat([F.pad(conv_state, (0, 0, 1, 0)), x], 1)


def pick(past: Tensor, index: Tensor) -> Tensor:
    return past.gather(1, index[..., None].expand(-1, -1, past.shape[2]))


def gate(mean: Tensor, features: Tensor, skip: Tensor, logits: Tensor) -> Tensor:
    """(mean + skip·features)·SiLU(logits), with `skip` [M] and the rest [B, T, M]."""
    return (torch.addcmul(mean, features, skip) * F.silu(logits)).to(mean.dtype)


softplus = F.softplus


def off_zero(x: Tensor) -> Tensor:
    """Make x ≥ 0 safe to divide by. ONNX's optimiser would drop so small a summand."""
    return x.clamp(min=TINY) if is_onnx() else x + TINY


def unit(x: Tensor) -> Tensor:
    """Scale the last axis to length 1. Zeros stay zeros."""
    return x * inverse_length(x)


def inverse_length(x: Tensor) -> Tensor:
    return off_zero((x * x).sum(-1, keepdim=True)).rsqrt()
