"""All the ways in which transformers marks padding and packed documents, read as the two flags that a filter takes."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.layers.inputs import TokenInfo
from kla.layers.masks import refuse_learned, shown_and_hidden
from kla.ops.inputs import check_shape, previous
from kla.ops.runtime.modes import can_read, require

PACKING = "seq_idx", "cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k"


def read_tokens(
    shape: torch.Size,
    past: int,
    attention_mask: Tensor | None,
    position_ids: Tensor | None,
    reset: Tensor | None,
    given: Mapping[str, Any],
) -> TokenInfo:
    """From the arguments of our own model's `forward`, for [B, T] tokens after `past` cached ones."""
    info = read_mask(attention_mask, shape, past)
    info = info.or_reset(read_packing(shape, info.mask, past, position_ids, given))
    sizes = dict(zip("BT", shape, strict=True))
    return info if reset is None else info.or_reset(check_shape("reset", reset, "BT", sizes).bool())


def read_mask(attn_mask: Any, shape: torch.Size, past: int, sliding_window: int | None = None) -> TokenInfo:
    """A causal `attention_mask` for [B, T] tokens after `past` cached ones. `sliding_window` is the model's own."""
    if attn_mask is None:
        return TokenInfo()
    B, T = shape
    if not isinstance(attn_mask, Tensor) or attn_mask.ndim not in (2, 4):
        kind = f"{attn_mask.ndim} axes" if isinstance(attn_mask, Tensor) else type(attn_mask).__name__
        raise ValueError(f"a filter reads an attention_mask of [batch, tokens] or of 4 axes, got {kind}")
    if attn_mask.shape[0] not in (1, B) or (attn_mask.shape[-1] not in (T, past + T) and not sliding_window):
        raise ValueError(
            f"attention_mask must cover the {past} cached and {T} new tokens of {B} rows, got {list(attn_mask.shape)}"
        )
    refuse_learned("attention_mask", attn_mask)
    if attn_mask.ndim == 4:
        return _read_square(attn_mask, shape, sliding_window)
    if attn_mask.is_floating_point():
        require((attn_mask == 0) | (attn_mask == 1), "attention_mask must hold 1 for a real token and 0 for padding")
    mask, earlier = attn_mask.expand(B, -1) != 0, attn_mask.shape[1] - T
    return TokenInfo(mask[:, earlier:], shown=mask[:, :earlier].sum(1) if earlier else None)


def _read_square(attn_mask: Tensor, shape: torch.Size, sliding_window: int | None) -> TokenInfo:
    """Guess the flags from next to the diagonal, then check that they give this very mask."""
    (B, T), keys = shape, attn_mask.shape[-1]
    shown, hidden = shown_and_hidden(attn_mask) if attn_mask.is_floating_point() else (attn_mask != 0, attn_mask == 0)
    earlier, positions = keys - T, torch.arange(keys, device=attn_mask.device)
    first = shown[:, 0].expand(B, T, keys)
    mask = first[..., earlier:].diagonal(0, 1, 2)
    known = torch.cat([(first[..., :earlier] & mask[..., None]).any(1), mask], 1)
    distance = positions[earlier:, None] - positions
    near = (distance >= 0) & (distance < (sliding_window or keys))
    before = near & (distance > 0) & known[:, None]
    reset = mask & ~(first & before).any(-1) & (before.any(-1) | (earlier > 0 and not sliding_window))
    document = F.pad(reset.cumsum(1), (earlier, 0))
    expected = (near & known[:, None] & (document[:, None] == document[:, earlier:, None]))[:, None]
    require(
        (expected & shown) | (~expected & hidden) | ~mask[:, None, :, None],
        "a filter sums up the past in one state, so a 4D attention_mask must be causal, apart from padding and from "
        "documents that follow each other; pass a mask of [batch, tokens], or keep softmax attention in this layer",
    )
    count = known[:, :earlier].sum(1)
    return TokenInfo(mask, reset, shown=torch.where(count > 0, count, -1) if earlier and not sliding_window else None)


def read_packing(
    shape: torch.Size, mask: Tensor | None, past: int, position_ids: Tensor | None, given: Mapping[str, Any]
) -> Tensor | None:
    """Where documents start [B, T], by `position_ids` and by the arguments named in `PACKING`."""
    found = TokenInfo()
    if position_ids is not None:
        positions = _by_token("position_ids", position_ids, shape)
        starts = positions == 0
        if shape[1] > 1:  # as in transformers, a jump forwards is a boundary only with no mask and no cache
            step = _step(positions, mask)
            starts = starts | (step != 1 if mask is None and not past else step < 1)
        found = found.or_reset(starts)
    if given.get("seq_idx") is not None:
        found = found.or_reset(_step(_by_token("seq_idx", given["seq_idx"], shape), mask, first=0) != 0)
    ends = [given[name] for name in ("cu_seq_lens_q", "cu_seq_lens_k") if given.get(name) is not None]
    if ends:
        if past or ends[0].ndim != 1 or ends[0].shape != ends[-1].shape:
            raise ValueError("cu_seq_lens_q and cu_seq_lens_k must be the same list of offsets, with no cached tokens")
        require(ends[0] == ends[-1], "cu_seq_lens_q and cu_seq_lens_k must be equal")
        counted = torch.ones(shape, dtype=torch.bool, device=ends[0].device) if mask is None else mask
        found = found.or_reset(torch.isin(counted.flatten().cumsum(0) - 1, ends[0]).view(shape))
    if found.reset is not None and can_read(found.reset) and not found.reset[:, 0 if past else 1 :].any():
        return None  # the mixers are faster without
    return found.reset


def _by_token(name: str, tensor: Tensor, shape: torch.Size) -> Tensor:
    if tensor.ndim != 2 or tensor.shape[0] not in (1, shape[0]) or tensor.shape[1] != shape[1]:
        raise ValueError(f"{name} must have shape {list(shape)}, one for each new token; got {list(tensor.shape)}")
    return tensor.expand(shape)


def _step(values: Tensor, mask: Tensor | None, first: int = 1) -> Tensor:
    """How far each value lies above that of the real token before it."""
    before = previous(mask, values)
    return torch.where(before > 0, values - F.pad(values, (1, 0)).gather(1, before), first)
