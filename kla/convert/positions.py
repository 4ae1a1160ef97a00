"""Rotary positions: take them off for the filter, and hold the sinks within the distance that the model knows."""

import inspect
import sys
from functools import cache
from typing import Any

from torch import Tensor

from kla.layers.window import Tokens


class _Angles(tuple):
    """A model's (cos, sin), with those of positions that stop at the horizon."""

    horizon: int | None = None
    capped: tuple[Tensor, Tensor] | None = None


def watch_rotary(owner: Any) -> None:
    for module in owner.modules():
        fixed = not any(word in str(getattr(module, "rope_type", "")) for word in ("dynamic", "longrope"))
        if type(module).__name__.endswith("RotaryEmbedding") and fixed and _cap not in module._forward_hooks.values():
            module.register_forward_hook(_cap, with_kwargs=True)


def _cap(rotary: Any, args: tuple[Any, ...], kwargs: dict[str, Any], angles: Any) -> Any:
    limit = getattr(getattr(rotary, "config", None), "max_position_embeddings", None)
    positions = args[1] if len(args) > 1 else kwargs.get("position_ids")
    if not (limit and isinstance(angles, tuple) and isinstance(positions, Tensor) and positions.ndim == 2):
        return None
    angles, rest = _Angles(angles), {name: value for name, value in kwargs.items() if name != "position_ids"}
    angles.horizon, angles.capped = (
        limit - 1,
        rotary.forward(args[0], positions.clamp(max=limit - 1), *args[2:], **rest),
    )
    return angles


@cache
def _rotation(kind: Any) -> Any:
    """The family's own function, if it has the usual form. With the `kernels` package, it is wrapped in a module."""
    rotate = getattr(sys.modules[inspect.unwrap(kind.forward).__module__], "apply_rotary_pos_emb", None)
    names = [] if rotate is None else list(inspect.signature(getattr(rotate, "forward", rotate)).parameters)
    return rotate if names[:4] == ["q", "k", "cos", "sin"] else None


def with_positions(layer: Any, q: Tensor, k: Tensor, v: Tensor, angles: Any, length: int) -> tuple[Tokens, int | None]:
    """The tokens of a layer that has read `length` tokens with these, and its horizon if they may reach past it."""
    rotate = _rotation(layer.__class__)
    if rotate is None or not isinstance(angles, tuple) or not getattr(layer, "use_rope", True):
        return Tokens(q, k, v, q, k), None

    def turn(q: Tensor, k: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
        width = min(
            getattr(layer, "rotary_ndims", q.shape[3]), q.shape[3]
        )  # some families split the channels themselves
        if width == q.shape[3]:
            return rotate(q, k, cos, sin)
        turned = rotate(q[..., :width], k[..., :width], cos, sin)
        return q.slice_scatter(turned[0], 3, 0, width), k.slice_scatter(turned[1], 3, 0, width)

    bare_q, bare_k = turn(q, k, angles[0], -angles[1])
    if not isinstance(angles, _Angles) or angles.capped is None or length <= (angles.horizon or 0) + 1:
        return Tokens(q, k, v, bare_q, bare_k), None
    (cos, sin), size = angles.capped, angles[0].square() + angles[1].square()  # YaRN also scales, at every turn
    return Tokens(q, k, v, bare_q, bare_k, turn(bare_q, bare_k, cos / size, sin / size)[0]), angles.horizon
