"""Decode a token by one fused kernel, where that gives what the modules themselves would.

Each function here returns None if the kernel cannot serve. It reads `_modules` and `_parameters`, since attributes of a
module take longer to look up than a small layer takes to run.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks

from kla.belief import Belief
from kla.layers.conv import ShortConv
from kla.layers.filters import DiagonalFilter, Dynamics, FullFilter, HeadFilter
from kla.ops.modes import is_traced, is_transformed

MAX_ROWS = 8  # above this, torch's matrix products win
_TENSORS = Tensor, nn.Parameter
_NONE = torch.empty(0, dtype=torch.float32, device="cpu")


class _Changed(Exception):
    """A hook, an adapter, a subclass or another dtype may change what a module does."""


def _or_none(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def attempt(module: nn.Module, x: Tensor, *args: Any) -> Any:
        if torch.is_grad_enabled() or is_traced() or x.ndim != 3 or x.shape[1] != 1 or not 0 < x.shape[0] <= MAX_ROWS:
            return None
        if hooks._global_forward_hooks or hooks._global_forward_pre_hooks:
            return None
        if not x.is_cpu or is_transformed() or torch.is_autocast_enabled("cpu"):
            return None
        try:
            return function(module, x, *args)
        except _Changed:
            return None

    return attempt


def plain(module: Any, kind: type) -> Any:
    if type(module) is not kind or module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__:
        raise _Changed
    return module


def array(tensor: Any) -> Any:
    if type(tensor) not in _TENSORS or tensor.dtype is not torch.float32 or not tensor.is_cpu:
        raise _Changed
    return tensor.contiguous().numpy()  # without gradients, a parameter needs no detach


def _pair(module: Any, kind: type, first: str, second: str) -> tuple[Any, Any]:
    parameters = plain(module, kind)._parameters
    return array(parameters.get(first)), array(parameters.get(second))


def _linear(module: Any) -> tuple[Any, Any]:
    kind = nn.modules.linear.NonDynamicallyQuantizableLinear if type(module) is not nn.Linear else nn.Linear
    parameters = plain(module, kind)._parameters
    bias = parameters.get("bias", False)
    return array(parameters.get("weight")), _NONE.numpy() if bias is None else array(bias)


def _norm(module: Any) -> tuple[Any, float]:
    parameters = plain(module, nn.LayerNorm)._parameters
    if parameters.get("bias") is not None:
        raise _Changed
    return array(parameters.get("weight")), float(module.eps)


def _dynamics(owner: Any) -> tuple[Any, Any]:
    return _pair(owner._modules["dynamics"], Dynamics, "log_rate", "log_stationary_var")


def _heads(heads: Any) -> tuple[Any, Any]:
    return _linear(plain(heads, HeadFilter)._modules["noise_proj"]), _dynamics(heads)


def _step(state: Any, shapes: list[tuple[int, ...]], mask: Any, reset: Any, var_width: int) -> tuple[Any, list[Tensor]]:
    """The kernel's `Step`, and the tensors that it fills: the variance, and the next state."""
    import numpy as np

    from kla.ops.block.cpu_decode import Step

    if [getattr(t, "shape", None) for t in state] != shapes:
        raise _Changed  # the plain path names the fault
    old, rows = tuple(map(array, state)), shapes[0][0]
    flags = np.zeros((2, rows), bool)
    flags[0] = True if mask is None else mask.numpy()[:, 0]
    if reset is not None:
        flags[1] = reset.numpy()[:, 0] & flags[0]
        if old[0].ndim == 4 and flags[1].any():
            raise _Changed
    new, var = tuple(map(np.empty_like, old)), np.empty((rows, var_width), np.float32)
    return Step(flags, old, new, var), [torch.from_numpy(part) for part in (var[:, None], *new)]


def _layer(layer: Any, rows: int, state: Any, mask: Any, reset: Any, with_var: bool) -> tuple[Any, ...]:
    """The kernel's arguments for a `KalmanLinearAttention`, the activations that it needs, and what it will fill."""
    if state is None or layer.backend not in ("auto", "cpu") or not layer.causal:
        raise _Changed
    parts, skip = layer._modules, array(layer._parameters.get("skip"))
    in_proj, v_proj, gate_proj, out_proj = (_linear(parts[n]) for n in ("in_proj", "v_proj", "gate_proj", "out_proj"))
    conv, memory, width = _pair(parts["conv"], ShortConv, "weight", "bias"), parts["memory"], len(skip)
    diagonal = full = None
    if type(memory) is FullFilter:
        inner = plain(memory, FullFilter)._modules
        full = _linear(inner["q_proj"]), _linear(inner["k_proj"]), *_heads(inner["heads"])
        keys, heads = len(full[0][0]), len(full[3][0])
        shapes, room = [(rows, heads, keys // heads, n // heads) for n in (width, keys)], 2 * keys + 3 * heads
    elif plain(memory, DiagonalFilter).pace_proj is None:
        diagonal = _linear(memory._modules["qk_proj"]), _linear(memory._modules["precision_proj"]), _dynamics(memory)
        shapes, room = [(rows, *diagonal[2][0].shape)] * 2, len(diagonal[0][0]) + width
    else:
        raise _Changed
    shapes.append((rows, len(conv[0]) - 1, width))
    step, filled = _step((*state[0], state[1]), shapes, mask, reset, len(out_proj[0]) * with_var)
    return ((in_proj, conv, v_proj, skip, gate_proj, out_proj), diagonal, full, step), 5 * width + room, filled


@_or_none
def layer_step(layer: Any, x: Tensor, state: Any, mask: Any, reset: Any, with_var: bool) -> Any:
    """A `KalmanLinearAttention`'s output, its variance, the belief's two parts and the window."""
    parts, room, filled = _layer(layer, len(x), state, mask, reset, with_var)
    from kla.ops.block import cpu_decode

    out = x.new_zeros(len(x), 1, len(parts[0][-1][0]))
    cpu_decode.decode(array(x)[:, 0], out.numpy()[:, 0], (room * x.shape[2], room), None, *parts, None)
    return out, *filled


@_or_none
def block_step(block: Any, x: Tensor, kind: type | None, state: Any, mask: Any, reset: Any) -> Any:
    """A language model's block: its output and the mixer's state. With no `kind` of mixer, only its MLP half."""
    modules = block._modules
    mlp = _norm(modules["mlp_norm"]), _linear(modules["up_proj"]), _linear(modules["down_proj"])
    norm, parts, room, filled = None, (None,) * 4, 0, []
    if kind is not None:
        norm = _norm(modules["mixer_norm"])
        parts, room, filled = _layer(plain(modules["mixer"], kind), len(x), state, mask, reset, False)
    from kla.ops.block import cpu_decode

    given, room = array(x), room + 2 * x.shape[2] + 2 * len(mlp[1][0])
    out = given.copy()
    cpu_decode.decode(given[:, 0], out[:, 0], (room * x.shape[2], room), norm, *parts, mlp)
    return torch.from_numpy(out), *filled[1:]


@_or_none
def attention_step(attention: Any, query: Tensor, key: Tensor, value: Tensor, state: Any, projections: Any) -> Any:
    """The drop-in's output, its variance and its belief. `projections` are the weight and bias of q, k and v."""
    if attention.backend not in ("auto", "cpu") or key.shape[1] != 1 or not isinstance(state, tuple):
        raise _Changed
    q_proj, k_proj, v_proj = ((array(weight), array(_NONE if bias is None else bias)) for weight, bias in projections)
    heads, out_proj = _heads(attention._modules["heads"]), _linear(attention._modules["out_proj"])
    shape, width = (len(query), attention.num_heads, attention.head_dim, attention.head_dim), len(out_proj[0])
    step, (var, *belief) = _step(state, [shape, shape], None, None, width)
    from kla.ops.block import cpu_decode

    out, inputs = query.new_empty(len(query), 1, width), tuple(array(t)[:, 0] for t in (query, key, value))
    cpu_decode.attend(inputs, out.numpy()[:, 0], (q_proj, k_proj, *heads), v_proj, out_proj, step)
    return out, var, Belief(*belief)
