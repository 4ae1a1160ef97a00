"""Masks for swapped models: flags in place of transformers' T × T matrix, and the reading of any other form."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.masking_utils import bidirectional_mask_function, causal_mask_function

from kla.layers.masks import refuse_learned, shown_and_hidden
from kla.models.marks import TokenMasks, read_mask, read_packing
from kla.ops.modes import require

_OVERLAY = "this model lets some tokens see later ones, or hides some earlier ones, which a filter cannot express"


class Flags:
    """What a model hands its layers as their mask once all of them are filters."""

    def __init__(self, padding: Tensor | None, reset: Tensor | None, causal: bool, span: int | None) -> None:
        self.padding, self.reset, self.causal, self.span = padding, reset, causal, span
        self.marks: TokenMasks | None = None  # read by the first layer, for all


def make_flags(
    batch_size: int,
    q_length: int,
    q_offset: int = 0,
    mask_function: Callable[..., Any] = causal_mask_function,
    attention_mask: Tensor | None = None,
    local_size: int | None = None,
    use_vmap: bool = False,
    device: Any = None,
    **_: Any,
) -> Flags:
    """For `AttentionMaskInterface`. Whether a token sees its neighbours tells all that a filter needs to know."""
    if use_vmap:
        raise ValueError(_OVERLAY)
    causal, reset = mask_function is not bidirectional_mask_function, None
    if causal and mask_function is not causal_mask_function:
        rows, places = torch.arange(batch_size, device=device)[:, None], torch.arange(q_length, device=device)[None]
        now = places + q_offset
        before, head = (now - 1).clamp(min=0), rows.new_zeros(())
        require(~mask_function(rows, head, before, now) | (now == 0), _OVERLAY)
        reset = ~mask_function(rows, head, now, before).expand(batch_size, -1)
    return Flags(attention_mask, reset, causal, local_size)


def causal_marks(mask: Any, shape: torch.Size, past: int, span: int | None, given: dict[str, Any]) -> TokenMasks:
    if isinstance(mask, Flags) and mask.marks is not None:
        return mask.marks
    if isinstance(mask, Flags):
        marks = read_mask(mask.padding, shape, past).or_reset(mask.reset)
    else:
        marks = read_mask(mask, shape, past, span)
    positions = given.get("position_ids")
    positions = positions if positions is not None and positions.ndim == 2 else None  # more axes place image patches
    marks = marks.or_reset(read_packing(shape, marks.real, past, positions, given))
    if isinstance(mask, Flags):
        mask.marks = marks
    return marks


def unordered_keys(mask: Any, shape: torch.Size, given: dict[str, Any]) -> Tensor | None:
    """Which keys [B, T] are real, for attention with no order."""
    reason = (
        "the unmasked filter gives every query the same belief, so its mask can only hide keys from all of them; "
        "pad the rows instead of packing them, or keep softmax attention in this layer"
    )
    if (reset := read_packing(shape, None, 0, None, given)) is not None:
        require(~reset[:, 1:], reason)
    mask = mask.padding if isinstance(mask, Flags) else mask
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
