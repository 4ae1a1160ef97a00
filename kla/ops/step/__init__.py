"""Decoding on a CPU, where PyTorch's dispatch costs more than a token's arithmetic. Each op here is one kernel.

Tokens are [B, 1, width]. The ops have no gradients, and `kla.ops.modes.can_fuse` says when they may run.
"""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from kla.belief import Belief

Pair = tuple[Tensor, Tensor | None]
"""A module's contiguous parameters: its weight and bias, or the log_rate and log_stationary_var of the dynamics."""


def linear(x: Tensor, projection: Pair) -> Tensor:
    return torch.from_numpy(_kernels().project(_team(), _array(x), _addresses(projection)))


def gated_mlp(x: Tensor, mixed: Tensor, norm: Pair, eps: float, up_proj: Pair, down_proj: Pair) -> Tensor:
    """y + down(SiLU(gate)·value), where y = x + mixed, and gate and value are the halves of up(LayerNorm(y))."""
    weights = _addresses(norm), eps, _addresses(up_proj), _addresses(down_proj)
    return torch.from_numpy(_kernels().gated_mlp(_team(), _array(x), _array(mixed), *weights))


def kalman_layer(
    x: Tensor, belief: Belief, conv_state: Tensor, skip: Tensor, weights: Mapping[str, Pair], with_var: bool
) -> tuple[Tensor, Tensor, tuple[Belief, Tensor]]:
    """A token through a diagonal, full or rotating layer, whose parts `weights` holds under their own names.

    Return the output, its variance (which means nothing without `with_var`), and the next belief and conv state.
    """
    parts = dict(zip(weights, map(_addresses, weights.values()), strict=True))
    if "qk_proj" in parts:
        kernel, axes, memory = _kernels().diagonal_layer, "BMS", ["qk_proj", "precision_proj", "dynamics"]
    else:
        kernel, axes, memory = (
            _kernels().full_layer,
            "BHSD",
            ["q_proj", "k_proj", "noise_proj", "turn_proj", "dynamics"],
        )
    encoder = parts["in_proj"], parts["conv"], parts["v_proj"]
    decoder = _array(skip), parts["gate_proj"], parts["out_proj"]
    state = _belief(belief, axes), _array(conv_state)
    out, var, mean, cov, after = _launch().without_denormals(
        kernel, _team(), _array(x), *state, encoder, *map(parts.get, memory), decoder, with_var
    )
    belief = Belief(torch.from_numpy(mean), torch.from_numpy(cov))
    return torch.from_numpy(out), torch.from_numpy(var), (belief, torch.from_numpy(after))


def attention(
    query: Tensor, key: Tensor, value: Tensor, belief: Belief, weights: Mapping[str, Pair]
) -> tuple[Tensor, Tensor, Belief]:
    """A token through the drop-in. Return the output, its variance and the next belief."""
    parts = [_addresses(weights[name]) for name in ("q_proj", "k_proj", "v_proj", "noise_proj", "dynamics", "out_proj")]
    inputs = _array(query), _array(key), _array(value), _belief(belief, "BHSD")
    out, var, mean, cov = map(
        torch.from_numpy, _launch().without_denormals(_kernels().attention, _team(), *inputs, *parts)
    )
    return out, var, Belief(mean, cov)


@cache
def _kernels() -> ModuleType:
    return import_module("kla.ops.step.cpu")


@cache
def _launch() -> ModuleType:
    return import_module("kla.ops.cpu.launch")


def _team() -> tuple[int, int]:
    return _launch().current_team()


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy()


def _belief(belief: Belief, axes: str) -> tuple[np.ndarray, np.ndarray]:
    """The kernels check the sizes."""
    mean, cov = map(_array, belief)
    if not mean.ndim == cov.ndim == len(axes):
        raise ValueError(f"state.mean must have shape [{', '.join(axes)}], got {list(mean.shape)}")
    return mean, cov


def _addresses(pair: Pair) -> tuple[int, tuple[int, ...], int, tuple[int, ...]]:
    """To make an array of each weight would take as long as to read the smaller ones."""
    first, second = pair
    if second is None:
        return first.data_ptr(), tuple(first.shape), 0, (0,)
    return first.data_ptr(), tuple(first.shape), second.data_ptr(), tuple(second.shape)
