"""Masks for swapped models: flags in place of transformers' T × T matrix, and the reading of any other form."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.masking_utils import bidirectional_mask_function, causal_mask_function

from kla.belief import map_tensors
from kla.layers.masks import refuse_learned, shown_and_hidden
from kla.models.masks import TokenMasks, read_mask, read_packing
from kla.ops.modes import can_read, is_traced, require

_OVERLAY = "this model lets some tokens see later ones, or hides some earlier ones, which a filter cannot express"


class LazyMask:
    """What a model hands its layers as their mask once all of them are filters.

    It is no tuple or dataclass, so that accelerate passes it on whole. Each layer moves what it needs to its device.
    """

    def __init__(self, padding: Tensor | None, reset: Tensor | None, causal: bool, sliding_window: int | None) -> None:
        self.padding, self.reset, self.causal, self.sliding_window = padding, reset, causal, sliding_window
        self.read: TokenMasks | None = None  # by the first layer, for all


def make_lazy_mask(
    batch_size: int,
    q_length: int,
    kv_length: int = 0,
    q_offset: int = 0,
    mask_function: Callable[..., Any] = causal_mask_function,
    attention_mask: Tensor | None = None,
    local_size: int | None = None,
    use_vmap: bool = False,
    device: torch.device | str | None = None,
    **_: object,
) -> LazyMask:
    """For `AttentionMaskInterface`. Whether a token sees its neighbours tells all that a filter needs to know."""
    if isinstance(q_offset, Tensor) or kv_length > q_offset + q_length:
        raise ValueError("a filter's state needs a DynamicCache, not a static one; its size is fixed anyway")
    if use_vmap:
        raise ValueError(_OVERLAY)
    causal, reset = mask_function is not bidirectional_mask_function, None
    if causal and mask_function is not causal_mask_function:
        rows, positions = torch.arange(batch_size, device=device)[:, None], torch.arange(q_length, device=device)[None]
        now = positions + q_offset
        before, head = (now - 1).clamp(min=0), rows.new_zeros(())
        require(~mask_function(rows, head, before, now) | (now == 0), _OVERLAY)
        reset = ~mask_function(rows, head, now, before).expand(batch_size, -1)
    return LazyMask(attention_mask, reset, causal, local_size)


def causal_masks(
    mask: object, like: Tensor, past: int, sliding_window: int | None, given: dict[str, Any], may_wait: bool = False
) -> TokenMasks:
    """For tokens `like` [B, T, ...], on their device. With `may_wait`, a GPU is asked whether a mask says anything."""
    masks, shape = mask.read if isinstance(mask, LazyMask) else None, like.shape[:2]
    if masks is None:
        if isinstance(mask, LazyMask):
            masks = read_mask(mask.padding, shape, past).or_reset(mask.reset)
        else:
            masks = read_mask(mask, shape, past, sliding_window)
        masks, positions = map_tensors(lambda t: t.to(like.device), masks), given.get("position_ids")
        positions = positions if positions is not None and positions.ndim == 2 else None  # more axes are for images
        masks = masks.or_reset(read_packing(shape, masks.real, past, positions, given))
        if can_read(like) or (may_wait and not like.is_meta and not is_traced()):  # the layers are faster without
            real = None if masks.real is None or masks.real.all() else masks.real
            reset = None if masks.reset is None or not masks.reset[:, 0 if past else 1 :].any() else masks.reset
            masks = masks._replace(real=real, reset=reset)
        if isinstance(mask, LazyMask):
            mask.read = masks
    return map_tensors(lambda t: t.to(like.device), masks)


def unordered_keys(mask: object, like: Tensor, given: dict[str, Any]) -> Tensor | None:
    """Which keys [B, T] are real, for attention with no order."""
    shape = like.shape[:2]
    reason = (
        "the unmasked filter gives every query the same belief, so its mask can only hide keys from all of them; "
        "pad the rows instead of packing them, or keep softmax attention in this layer"
    )
    if (reset := read_packing(shape, None, 0, None, given)) is not None:
        require(~reset[:, 1:], reason)
    mask = map_tensors(lambda t: t.to(like.device), mask.padding if isinstance(mask, LazyMask) else mask)
    if not isinstance(mask, Tensor) or mask.ndim != 4:
        return read_mask(mask, shape, 0).real
    refuse_learned("attention_mask", mask)
    shown, hidden = shown_and_hidden(mask) if mask.is_floating_point() else (mask != 0, mask == 0)
    real = shown.any(2, keepdim=True)[:, :1]
    require((real & shown) | (~real & hidden) | (hidden.all(3, keepdim=True) & ~real.mT), reason)
    return real[:, 0, 0].expand(shape)


def within_documents(mask: Tensor | None, reset: Tensor, like: Tensor, past: int) -> Tensor:
    """A softmax layer's causal mask, which also keeps apart the documents that start at `reset`."""
    keys = past + reset.shape[1] if mask is None else mask.shape[-1]
    document = torch.nn.functional.pad(reset.cumsum(1), (keys - reset.shape[1], 0))
    allowed = (document[:, None] == document[:, -reset.shape[1] :, None]).tril(keys - reset.shape[1])[:, None]
    if mask is not None and not mask.is_floating_point():
        return mask.bool() & allowed
    return torch.where(allowed, like.new_zeros(()) if mask is None else mask, torch.finfo(like.dtype).min)
