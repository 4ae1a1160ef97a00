"""Decoding on a CPU, where PyTorch's dispatch costs more than a token's arithmetic. Each op here is one kernel.

Tokens are [B, 1, width]. The ops have no gradients, and `can_fuse` says when they may run. A kernel
gets each tensor as its address and shape, since making an array of it would take as long as reading a small one.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from kla.belief import Belief

Pair = tuple[Tensor, Tensor | None]
"""A module's contiguous parameters: its weight and bias, or the log_rate and log_stationary_var of the dynamics."""

# The parts that each kernel takes, in its order.
MLP = "mlp_norm", "up_proj", "down_proj"
_LAYER = "in_proj", "conv", "v_proj", "gate_proj", "out_proj"
_DIAGONAL: tuple[str, ...] = (*_LAYER, "qk_proj", "precision_proj", "dynamics")
_FULL = *_LAYER, "q_proj", "k_proj", "noise_proj", "dynamics"
_ROTATING = *_FULL, "turn_proj"
_ATTENTION = "q_proj", "k_proj", "v_proj", "noise_proj", "dynamics", "out_proj"
_PRECISIONS = np.empty(0, np.float32), np.empty(0, np.float64)


def linear(x: Tensor, projection: Pair) -> Tensor:
    return torch.from_numpy(_run(_cpu().project, [x], [projection]))


def gated_mlp(x: Tensor, weights: Mapping[str, Pair], eps: float) -> Tensor:
    """down(SiLU(gate)·value), where gate and value are the halves of up(LayerNorm(x))."""
    return torch.from_numpy(_run(_cpu().gated_mlp, [x], [weights[name] for name in MLP], eps))


def kalman_layer(
    x: Tensor, belief: Belief, conv_state: Tensor, skip: Tensor, weights: Mapping[str, Pair], with_var: bool
) -> tuple[Tensor, Tensor, tuple[Belief, Tensor]]:
    """A token through a diagonal, full or rotating layer, whose parts `weights` holds under their own names.

    Return the output, its variance (which means nothing without `with_var`), and the next belief and conv state.
    """
    if "qk_proj" in weights:
        kernel, axes, names = _cpu().diagonal_layer, "BMS", _DIAGONAL
    else:
        kernel, axes, names = _cpu().full_layer, "BHSD", _ROTATING if "turn_proj" in weights else _FULL
    if conv_state.ndim != 3:
        raise ValueError(f"state.window must have shape [B, K, M], got {list(conv_state.shape)}")
    after, next_conv_state = _next_belief(belief, axes), _empty_like(conv_state)
    tensors = x, skip, *belief, conv_state, *after, next_conv_state
    out, var = _filter(kernel, tensors, [weights[name] for name in names], with_var)
    mean = torch.from_numpy(out)
    return mean, torch.from_numpy(var) if with_var else mean, (after, next_conv_state)


def attention(
    query: Tensor, key: Tensor, value: Tensor, belief: Belief, weights: Mapping[str, Pair]
) -> tuple[Tensor, Tensor, Belief]:
    """A token through the drop-in. Return the output, its variance and the next belief."""
    after = _next_belief(belief, "BHSD")
    tensors = query, key, value, *belief, *after
    out, var = _filter(_cpu().attention, tensors, [weights[name] for name in _ATTENTION])
    return torch.from_numpy(out), torch.from_numpy(var), after


def _next_belief(belief: Belief, axes: str) -> Belief:
    """Still to be filled in. The kernels check the sizes."""
    mean, cov = belief
    if not mean.ndim == cov.ndim == len(axes):
        raise ValueError(f"state.mean must have shape [{', '.join(axes)}], got {list(mean.shape)}")
    return Belief(_empty_like(mean), _empty_like(cov))


def _empty_like(tensor: Tensor) -> Tensor:
    return torch.empty_like(tensor.contiguous())


def _filter(
    kernel: Callable, tensors: Sequence[Tensor], weights: Sequence[Pair], *options: object
) -> tuple[np.ndarray, np.ndarray]:
    """As in the scan, float64 has a kernel of its own, which runs only where float32 cannot hold a covariance."""
    for like in _PRECISIONS:
        found, safe = _run(kernel, tensors, weights, *options, like)
        if safe:
            break
    return found


def _run(kernel: Callable, tensors: Sequence[Tensor], weights: Sequence[Pair], *options: object) -> np.ndarray:
    tensors = [t.contiguous() for t in tensors]  # this list keeps the copies alive
    addresses = [(t.data_ptr(), *t.shape) for t in tensors]
    pairs = [
        (0, 0, first.data_ptr(), *first.shape)
        if second is None
        else (second.data_ptr(), second.numel(), first.data_ptr(), *first.shape)
        for first, second in weights
    ]
    return kernel(_cpu().launch.current_team(), tuple(addresses), tuple(pairs), *options)


@cache
def _cpu() -> ModuleType:
    """Importing Numba takes a while, so it waits for the first token."""
    from kla.ops.decode import cpu

    return cpu
