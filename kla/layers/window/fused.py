"""Run window attention as one kernel, where that gives what the module's own steps would."""

from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks

from kla.belief import Belief
from kla.layers.filters import Dynamics
from kla.layers.window.linear import HeadLinear
from kla.layers.window.state import Scores, Tokens, WindowState
from kla.ops.modes import is_traced, is_transformed
from kla.ops.window import FOREVER

_MAPS = "q_map", "k_map", "judge_in", "judge_out", "gate_map"


_arrays: WeakKeyDictionary[nn.Module, tuple[list[Any], Any]] = WeakKeyDictionary()


class UnfusableError(Exception):
    """The kernel might not give what the modules themselves would."""


def plain(module: Any, kind: Any) -> Any:
    if type(module) is not kind or module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__:
        raise UnfusableError
    return module


def _array(tensor: Any, dtype: torch.dtype = torch.float32) -> Any:
    if type(tensor) not in (Tensor, nn.Parameter) or tensor.dtype is not dtype or not tensor.is_cpu:
        raise UnfusableError
    return tensor.contiguous().numpy()


def _weights(module: Any) -> Any:
    """The arrays share the weights' memory, so they stay true for as long as the weights stay where they are."""
    from kla.ops.window.cpu import Weights

    maps = [plain(module._modules[name], HeadLinear)._parameters for name in _MAPS]
    dynamics, centres = plain(module._modules["dynamics"], Dynamics)._parameters, module._buffers
    groups = [[part.get("weight"), part.get("bias")] for part in maps]
    groups += [dynamics.get("log_rate"), dynamics.get("log_stationary_var")], [module._parameters.get("gate")]
    groups += [centres["q_centre"], centres["k_centre"], centres["v_centre"]], [centres["lse_centre"]]
    places = [type(t) in (Tensor, nn.Parameter) and t.is_contiguous() and t.data_ptr() for part in groups for t in part]
    if not all(places):
        raise UnfusableError
    if (known := _arrays.get(module)) is None or known[0] != places:
        arrays = (tuple(map(_array, part)) if len(part) > 1 else _array(part[0]) for part in groups)
        known = _arrays[module] = places, Weights._make(arrays)
    return known[1]


def fused_window(module: Any, x: Tokens, state: WindowState, real: Any, reset: Any, scores: Scores) -> Any:
    """The output, its variance and the next state; or None."""
    if torch.is_grad_enabled() or is_traced() or is_transformed() or not x.q.is_cpu or not x.k.numel():
        return None
    if hooks._global_forward_hooks or hooks._global_forward_pre_hooks or torch.is_autocast_enabled("cpu"):
        return None
    if scores.dropout or (real is not None and not real.all()) or (reset is not None and reset.any()):
        return None
    try:
        weights, tokens = _weights(module), [_array(t.transpose(1, 2)) for t in x if t is not None]
        old = *map(_array, (*state.belief, *state[1:5])), *(_array(t, torch.int64) for t in state[5:])
        spare = weights.lse_centre[:0] if scores.spare is None else _array(scores.spare)
    except UnfusableError:
        return None
    import numpy as np

    from kla.ops.window import cpu

    tokens += tokens[:1] * (x.far_q is None)
    new = *map(np.empty_like, old[:5]), *(part.copy() for part in old[5:8]), old[8] + x.k.shape[2]
    out = np.empty((*tokens[0].shape[:3], x.v.shape[3]), np.float32), np.empty(tokens[0].shape[:3], np.float32)
    limits = scores.span or FOREVER, spare, scores.horizon or FOREVER // 2, module.window
    rules = cpu.Rules(float(scores.scale), float(scores.softcap or 0), *limits)
    cpu.attend(tuple(tokens), weights, rules, old, new, out)
    mean, cov, *rest = map(torch.from_numpy, new)
    return *map(torch.from_numpy, out), WindowState(Belief(mean, cov), *rest)
