"""Rotary positions for the window attention of format 2, whose filter saw queries and keys without them."""

import inspect
import sys
from typing import Any

import torch
from torch import Tensor, nn


def fixed_rotary(owner: nn.Module) -> nn.Module | None:
    """The model's rotary embedding, unless its frequencies change with the length."""
    found = (module for module in owner.modules() if type(module).__name__.endswith("RotaryEmbedding"))
    changes = "dynamic", "longrope"
    return next((m for m in found if not any(word in str(getattr(m, "rope_type", "")) for word in changes)), None)


def unrotated(layer: Any, q: Tensor, k: Tensor, angles: object) -> tuple[Tensor, Tensor, int | None]:
    """The queries, the unrotated keys and the horizon that `Format2Window` takes."""
    rotate = getattr(sys.modules[inspect.unwrap(type(layer).forward).__module__], "apply_rotary_pos_emb", None)
    names = [] if rotate is None else list(inspect.signature(getattr(rotate, "forward", rotate)).parameters)
    turns = getattr(layer, "use_rope", True) and not hasattr(layer, "qk_rope_head_dim")
    if rotate is None or names[:4] != ["q", "k", "cos", "sin"] or not isinstance(angles, tuple) or not turns:
        return torch.stack([q] * 3, 3), k, None
    width = min(getattr(layer, "rotary_ndims", q.shape[3]), q.shape[3])

    def turn(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        return x.slice_scatter(rotate(x[..., :width], x[..., :width], cos, sin)[0], 3, 0, width)

    unrotated_q, unrotated_k = (turn(x, angles[0], -angles[1]) for x in (q, k))
    rotary, limit = vars(layer).get("format2_rotary"), getattr(layer.config, "max_position_embeddings", None)
    if rotary is None or not limit:
        return torch.stack([q, unrotated_q, q], 3), unrotated_k, None
    by_type = "layer_type" in inspect.signature(rotary.forward).parameters
    kind = [layer.config.layer_types[layer.layer_idx]] if by_type else []
    size = angles[0].square() + angles[1].square()  # YaRN also scales, at every turn
    cos, sin = (t.to(q.device) / size for t in rotary(q, torch.full((1, 1), limit - 1, device=q.device), *kind))
    return torch.stack([q, unrotated_q, turn(unrotated_q, cos, sin)], 3), unrotated_k, limit - 1
