"""The weights that a fused decoding step reads, in place of calling the modules that hold them."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from kla.layers.conv import ShortConv
from kla.layers.filters import DiagonalFilter, Dynamics, FullFilter, HeadFilter
from kla.layers.rotations import RotatingFilter
from kla.ops import decode
from kla.ops.decode import Pair
from kla.ops.runtime.modes import can_fuse, is_traced

# The modules that the kernels know, with the names of their parameters. A subclass or an adapter may do anything.
_LEAVES: dict[type, tuple[str, str]] = {
    nn.Linear: ("weight", "bias"),
    NonDynamicallyQuantizableLinear: ("weight", "bias"),
    nn.LayerNorm: ("weight", "bias"),
    ShortConv: ("weight", "bias"),
    Dynamics: ("log_rate", "log_stationary_var"),
}
_CONTAINERS = DiagonalFilter, FullFilter, RotatingFilter, HeadFilter
MAX_ROWS = 8  # above this, torch's matrix products win


def is_one_token(x: Tensor) -> bool:
    """Whether x is [B, 1, width], with few enough rows. A graph must not come to depend on that."""
    if torch.is_grad_enabled() or is_traced():
        return False
    shape = x.shape
    return len(shape) == 3 and shape[1] == 1 and 0 < shape[0] <= MAX_ROWS


def step_weights(
    parts: Iterable[tuple[str, nn.Module | None]], backend: str, *tensors: Tensor
) -> dict[str, Pair] | None:
    """The parameters of these named modules and of those inside them; or None if a step cannot serve them.

    This reads torch's own tables, because a module's attributes take longer than a small layer's arithmetic.
    """
    weights: dict[str, Pair] = {}
    parameters: list[Tensor] = []
    parts, modules = list(parts), []
    for name, part in parts:
        if part is None:
            continue
        if names := _LEAVES.get(type(part)):
            own = part._parameters
            if (first := own.get(names[0])) is None or names[1] not in own:  # a hook computes it, as in pruning
                return None
            second = own[names[1]]
            weights[name] = first, second
            parameters += (first,) if second is None else (first, second)
        elif type(part) in _CONTAINERS:
            parts += part._modules.items()
        else:
            return None
        modules.append(part)
    if can_fuse(backend, *tensors, *parameters, bypassing=modules) and all(map(Tensor.is_contiguous, parameters)):
        return weights
    return None


def project(linear: nn.Module, x: Tensor, backend: str) -> Tensor:
    """`linear(x)`, which for one token on a CPU reads the weights on all threads."""
    if type(linear) is nn.Linear and is_one_token(x) and (weights := step_weights([("linear", linear)], backend, x)):
        return decode.linear(x, weights["linear"])
    return linear(x)
