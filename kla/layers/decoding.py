"""Decode a token by one fused kernel, where that gives what the modules themselves would.

Each `*_step` here returns None if the kernel cannot serve: a hook, an adapter or a subclass may change what a module
does. They read `_modules` and `_parameters`, since a module's attributes take longer than a small layer's arithmetic.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from kla.belief import Belief
from kla.layers.conv import ShortConv
from kla.layers.filters import RANK, DiagonalFilter, Dynamics, FullFilter, HeadFilter
from kla.layers.rotations import RotatingFilter, triples
from kla.ops.block import program as codes
from kla.ops.block.program import Program, UnfusableError
from kla.ops.modes import is_traced, is_transformed

MAX_ROWS = 8  # above this, torch's matrix products win
_CODES = {DiagonalFilter: codes.DIAGONAL, FullFilter: codes.FULL, RotatingFilter: codes.ROTATING}


def if_fusable(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def attempt(module: Any, x: Tensor, *args: Any) -> Any:
        if torch.is_grad_enabled() or is_traced() or x.ndim != 3 or x.shape[1] != 1 or not 0 < x.shape[0] <= MAX_ROWS:
            return None
        if hooks._global_forward_hooks or hooks._global_forward_pre_hooks:
            return None
        if not x.is_cpu or is_transformed() or torch.is_autocast_enabled("cpu"):
            return None
        try:
            return function(module, x, *args)
        except UnfusableError:
            return None

    return attempt


def plain(module: Any, kind: Any) -> Any:
    if type(module) is not kind or module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__:
        raise UnfusableError
    return module


def add_linear(program: Program, module: Any, columns: int, rows: int | None = None) -> int:
    weights = plain(module, nn.Linear if type(module) is nn.Linear else NonDynamicallyQuantizableLinear)._parameters
    return program.linear(weights.get("weight"), weights.get("bias", False), columns, rows)


def add_norm(program: Program, module: Any, width: int) -> None:
    weights = plain(module, nn.LayerNorm)._parameters
    if weights.get("bias") is not None or not module.eps < 1:
        raise UnfusableError
    program.step(codes.NORM)
    program.matrix(weights.get("weight"), width)
    program.numbers.append(round(module.eps / codes.EPS_UNIT))


def _add_dynamics(program: Program, owner: Any) -> Sequence[int]:
    weights = plain(owner._modules["dynamics"], Dynamics)._parameters
    program.matrix(weights.get("log_rate")), program.matrix(weights.get("log_stationary_var"))
    return weights["log_rate"].shape


def _add_heads(program: Program, heads: Any, belief: Any, width: int, keys: int, values: int) -> Belief:
    if program.reset is not None and program.reset.any():
        raise UnfusableError
    (count,) = _add_dynamics(program, plain(heads, HeadFilter))
    add_linear(program, heads._modules["noise_proj"], width, 3 * count)
    S, D = keys // count, values // count
    return Belief(program.state(belief[0], count, S, D), program.state(belief[1], count, S, S))


def add_layer(program: Program, layer: Any, state: Any, width: int, var: Tensor | None = None) -> tuple[Belief, Tensor]:
    """A `KalmanLinearAttention`. Return its next state."""
    if state is None or layer.backend not in ("auto", "cpu") or not layer.causal:
        raise UnfusableError
    (belief, window), parts = state, layer._modules
    memory, conv = parts["memory"], plain(parts["conv"], ShortConv)._parameters
    kind = type(memory) if type(memory) in _CODES else DiagonalFilter
    inner = plain(memory, kind)._modules
    program.step(_CODES[kind])
    M = add_linear(program, parts["in_proj"], width)
    taps, _ = program.matrix(conv.get("weight"), M), program.matrix(conv.get("bias"), M)
    window = program.state(window, taps - 1, M)
    add_linear(program, parts["v_proj"], M, M)
    if kind is not DiagonalFilter:
        keys = add_linear(program, inner["k_proj"], M, add_linear(program, inner["q_proj"], M))
        belief = _add_heads(program, inner["heads"], belief, M, keys, M)
        if kind is RotatingFilter:
            add_linear(program, inner["turn_proj"], width, 4 * belief.cov.shape[1] * triples(belief.cov.shape[2]))
    elif memory.pace_proj is None:
        (
            add_linear(program, inner["qk_proj"], M, sum(memory.sizes)),
            add_linear(program, inner["precision_proj"], RANK, M),
        )
        shape = _add_dynamics(program, memory)
        belief = Belief(program.state(belief[0], *shape), program.state(belief[1], *shape))
    else:
        raise UnfusableError
    add_linear(program, parts["gate_proj"], width, M)
    program.matrix(layer._parameters.get("skip"), M)
    add_linear(program, parts["out_proj"], M, width)
    program.numbers += (0, 0, 0) if var is None else (var.data_ptr(), program.rows, width)
    return belief, window


@if_fusable
def layer_step(layer: Any, x: Tensor, state: Any, mask: Any, reset: Any, with_var: bool) -> Any:
    """A `KalmanLinearAttention`'s output, its variance, its belief and its window."""
    out, var = x.new_zeros(x.shape), x.new_empty(x.shape) if with_var else None
    program = Program(x, out, mask, reset)
    belief, window = add_layer(program, layer, state, x.shape[2], var)
    program.run()
    return out, var, belief, window


@if_fusable
def linear_step(linear: Any, x: Tensor) -> Tensor:
    """torch reads the weights on one thread here."""
    out = x.new_zeros(len(x), 1, plain(linear, nn.Linear).out_features)
    program = Program(x, out)
    program.step(codes.PROJECT)
    add_linear(program, linear, x.shape[2], out.shape[2])
    program.run()
    return out


@if_fusable
def attention_step(attention: Any, query: Tensor, key: Tensor, value: Tensor, state: Any, projections: Any) -> Any:
    """The drop-in's output, its variance and its belief. `projections` are the weight and bias of q, k and v."""
    if attention.backend not in ("auto", "cpu") or key.shape[1] != 1 or not isinstance(state, Belief):
        raise UnfusableError
    out, var, width = query.new_zeros(query.shape), query.new_empty(query.shape), query.shape[2]
    program = Program(value, out)
    program.step(codes.ATTENTION)
    program.linear(projections[2][0], projections[2][1], value.shape[2], width)
    for (weight, bias), columns in zip(projections, [program.tokens(query), program.tokens(key)], strict=False):
        program.linear(weight, bias, columns, width)
    belief = _add_heads(program, attention._modules["heads"], state, key.shape[2], width, width)
    add_linear(program, attention._modules["out_proj"], width, width)
    program.tokens(var)
    program.run()
    return out, var, belief
