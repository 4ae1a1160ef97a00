"""Masks for swapped models: flags in place of transformers' T × T matrix, and the reading of any other form."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.masking_utils import bidirectional_mask_function, causal_mask_function

from kla.belief import map_tensors
from kla.layers.inputs import TokenInfo
from kla.layers.masks import refuse_learned, shown_and_hidden
from kla.models.masks import read_mask, read_packing
from kla.ops.runtime.modes import can_read, is_traced, require

_OVERLAY = "this model lets some tokens see later ones, or hides some earlier ones, which a filter cannot express"


class LazyMask:
    """What a model hands its layers as their mask once all of them are filters.

    It is no tuple or dataclass, so that accelerate passes it on whole. Each layer moves what it needs to its device.
    """

    def __init__(self, padding: Tensor | None, reset: Tensor | None, causal: bool, sliding_window: int | None) -> None:
        self.padding, self.reset, self.causal, self.sliding_window = padding, reset, causal, sliding_window
        self.read: TokenInfo | None = None  # by the first layer, for all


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


def read_causal(
    attn_mask: object,
    like: Tensor,
    past: int,
    sliding_window: int | None,
    given: dict[str, Any],
    may_wait: bool = False,
) -> TokenInfo:
    """For tokens `like` [B, T, ...], on their device. With `may_wait`, a GPU is asked whether a mask says anything."""
    info, shape = attn_mask.read if isinstance(attn_mask, LazyMask) else None, like.shape[:2]
    if info is None:
        if isinstance(attn_mask, LazyMask):
            info = read_mask(attn_mask.padding, shape, past).or_reset(attn_mask.reset)
        else:
            info = read_mask(attn_mask, shape, past, sliding_window)
        info, positions = map_tensors(lambda t: t.to(like.device), info), given.get("position_ids")
        positions = positions if positions is not None and positions.ndim == 2 else None  # more axes are for images
        info = info.or_reset(read_packing(shape, info.mask, past, positions, given))
        if can_read(like) or (may_wait and not like.is_meta and not is_traced()):  # the layers are faster without
            mask = None if info.mask is None or info.mask.all() else info.mask
            reset = None if info.reset is None or not info.reset[:, 0 if past else 1 :].any() else info.reset
            info = info._replace(mask=mask, reset=reset)
        if isinstance(attn_mask, LazyMask):
            attn_mask.read = info
    return map_tensors(lambda t: t.to(like.device), info)


def unordered_keys(attn_mask: object, like: Tensor, given: dict[str, Any]) -> Tensor | None:
    """Which keys [B, T] are real, for attention with no order."""
    shape = like.shape[:2]
    reason = (
        "the unmasked filter gives every query the same belief, so its mask can only hide keys from all of them; "
        "pad the rows instead of packing them, or keep softmax attention in this layer"
    )
    if (reset := read_packing(shape, None, 0, None, given)) is not None:
        require(~reset[:, 1:], reason)
    attn_mask = map_tensors(
        lambda t: t.to(like.device), attn_mask.padding if isinstance(attn_mask, LazyMask) else attn_mask
    )
    if not isinstance(attn_mask, Tensor) or attn_mask.ndim != 4:
        return read_mask(attn_mask, shape, 0).mask
    refuse_learned("attention_mask", attn_mask)
    shown, hidden = shown_and_hidden(attn_mask) if attn_mask.is_floating_point() else (attn_mask != 0, attn_mask == 0)
    mask = shown.any(2, keepdim=True)[:, :1]
    require((mask & shown) | (~mask & hidden) | (hidden.all(3, keepdim=True) & ~mask.mT), reason)
    return mask[:, 0, 0].expand(shape)


def within_documents(attn_mask: Tensor | None, reset: Tensor, like: Tensor, past: int) -> Tensor:
    """A softmax layer's causal mask, which also keeps apart the documents that start at `reset`."""
    keys = past + reset.shape[1] if attn_mask is None else attn_mask.shape[-1]
    document = torch.nn.functional.pad(reset.cumsum(1), (keys - reset.shape[1], 0))
    allowed = (document[:, None] == document[:, -reset.shape[1] :, None]).tril(keys - reset.shape[1])[:, None]
    if attn_mask is not None and not attn_mask.is_floating_point():
        return attn_mask.bool() & allowed
    return torch.where(allowed, like.new_zeros(()) if attn_mask is None else attn_mask, torch.finfo(like.dtype).min)
