"""What `nn.MultiheadAttention`'s masks mean to a filter."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from kla.ops.runtime.modes import can_read, is_transformed, require

_BLOCKED = -1e4  # an additive mask at or below this leaves softmax no weight
_ROWS = 128


def key_weights(key_padding_mask: Tensor, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """The factor on each key's precision. A float mask adds to softmax's logits, so here it adds to log precision."""
    if key_padding_mask.shape != shape:
        raise ValueError(f"key_padding_mask must have shape {list(shape)}, got {list(key_padding_mask.shape)}")
    _check_dtype("key_padding_mask", key_padding_mask)
    return key_padding_mask.to(dtype).exp() if key_padding_mask.is_floating_point() else (~key_padding_mask).to(dtype)


def causal_or_empty(attn_mask: Tensor, heads: int, queries: int, keys: int) -> Tensor:
    """A flag that is true for a causal mask and false for an empty one. No other can be expressed."""
    sizes = zip(reversed(attn_mask.shape[-3:]), (keys, queries, heads)[: attn_mask.ndim], strict=True)
    if attn_mask.ndim not in (2, 3) or any(found != wanted for found, wanted in sizes):
        shapes = f"[{queries}, {keys}] or [{heads}, {queries}, {keys}]"
        raise ValueError(f"attn_mask must have shape {shapes}, got {list(attn_mask.shape)}")
    _check_dtype("attn_mask", attn_mask)
    refuse_learned("attn_mask", attn_mask)
    if queries == keys > _ROWS and can_read(attn_mask) and _is_causal(attn_mask):
        return torch.tensor(True, device="cpu")
    later = torch.ones(queries, keys, dtype=torch.bool, device=attn_mask.device).triu(1)
    shown, hidden = shown_and_hidden(attn_mask) if attn_mask.is_floating_point() else (~attn_mask, attn_mask)
    causal = ((later & hidden) | (~later & shown)).all() & (queries == keys)
    require(
        causal | shown.all(),
        "attn_mask must be causal or empty: a filter sums up the past in one state, so it cannot hide or reweigh "
        "a key for some queries only. Use key_padding_mask to hide a key from all",
    )
    return causal


def _is_causal(mask: Tensor) -> bool:
    """With one reading of a large mask and no copy, or the check would take longer than the filter."""
    additive = mask.is_floating_point()
    mask = mask if additive else mask.view(torch.uint8)
    for first in range(0, mask.shape[-1], _ROWS):
        rows = mask[..., first : first + _ROWS, :]
        earlier, square, later = rows.tensor_split([first, first + _ROWS], -1)
        if first and not earlier.amin() == 0 == earlier.amax():
            return False
        if later.numel() and not (later.amax() <= _BLOCKED if additive else later.amin()):
            return False
        if not causal_or_empty(square if additive else square.bool(), len(mask), *square.shape[-2:]):
            return False
    return True


def shown_and_hidden(additive: Tensor) -> tuple[Tensor, Tensor]:
    """An entry that is neither is a bias."""
    return additive == 0, additive <= _BLOCKED


def refuse_learned(name: str, mask: Tensor) -> None:
    if mask.requires_grad or (is_transformed() and forward_ad.unpack_dual(mask).tangent is not None):
        raise ValueError(
            f"{name} is trainable, but a filter has no logits to add a bias to, so it would never learn. "
            "Pass a fixed mask, or keep softmax attention in this layer"
        )


def _check_dtype(name: str, mask: Tensor) -> None:
    if mask.dtype != torch.bool and not mask.is_floating_point():
        raise TypeError(f"{name} must be boolean (true hides a key) or float (added to logits), got {mask.dtype}")
