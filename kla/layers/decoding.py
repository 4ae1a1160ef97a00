"""Decode a token by one fused kernel, where that gives what the layer's own modules would."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks

from kla.layers.conv import ShortConv
from kla.layers.filters import DiagonalFilter, Dynamics, Timing
from kla.ops.modes import is_traced, is_transformed

MAX_PRODUCTS = 1 << 20  # in one projection of the batch; above this, torch's threaded products win
_PLAIN = nn.Linear, ShortConv, DiagonalFilter, Dynamics
_NAMES = (  # of `cpu_decode.Weights`
    "in_proj.weight conv.weight conv.bias v_proj.weight qk_proj.weight precision_proj.weight precision_proj.bias "
    "dynamics.log_rate dynamics.log_stationary_var layer.skip gate_proj.weight gate_proj.bias out_proj.weight"
)
_PLACES = [name.partition(".")[::2] for name in _NAMES.split()]


def fused_step(layer: Any, x: Tensor, state: Any, timing: Timing, with_var: bool) -> list[Tensor] | None:
    """The output, its variance, the belief's two parts and the window; or None if the kernel cannot serve."""
    if torch.is_grad_enabled() or is_traced() or is_transformed() or torch.is_autocast_enabled("cpu"):
        return None
    if state is None or x.shape[1] != 1 or timing.observed is not None or timing.dt is not None:
        return None
    weights = _plain_weights(layer) if layer.backend in ("auto", "cpu") and x.is_cpu else None
    if weights is None or not 0 < len(x) * weights[0].numel() <= MAX_PRODUCTS:
        return None
    (belief, window), shape = state, (len(x), *weights[7].shape)
    tensors = x, window, *belief, *weights
    if is_traced(*tensors) or not all(t.is_cpu and t.dtype == torch.float32 for t in tensors):
        return None
    if [t.shape for t in belief] != [shape, shape]:
        return None  # the scan names the fault
    from kla.ops.block.cpu_decode import decode

    return decode(x, weights, (*belief, window), timing.mask, timing.reset, with_var)


def _plain_weights(layer: Any) -> list[Any] | None:
    """None if an adapter, a hook or a subclass may change what a module does. `_modules` is faster than attributes."""
    memory = layer._modules["memory"]
    if type(memory) is not DiagonalFilter or memory.pace_proj is not None:
        return None
    modules = layer._modules | memory._modules
    if hooks._global_forward_hooks or hooks._global_forward_pre_hooks:
        return None
    for module in modules.values():
        hooked = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
        if hooked or type(module) not in _PLAIN:
            return None
    modules["layer"] = layer
    found = {(owner, name): t for owner, m in modules.items() for name, t in m._parameters.items() if t is not None}
    weights = [found.pop(place, None) for place in _PLACES]
    return None if found or any(weight is None for weight in weights) else weights
