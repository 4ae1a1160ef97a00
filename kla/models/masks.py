"""All the ways in which transformers marks padding and packed documents, read as the two flags that a filter takes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.layers.masks import refuse_learned, shown_and_hidden
from kla.ops.inputs import previous
from kla.ops.modes import can_read, require

PACKING = "seq_idx", "cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k"


class TokenMasks(NamedTuple):
    """For the new tokens of a call."""

    real: Tensor | None = None  # [B, T]; None if all are
    reset: Tensor | None = None  # [B, T]; None if no document starts
    shown: Tensor | None = None  # [B]: how many earlier tokens the mask shows, if it says

    def or_reset(self, reset: Tensor | None) -> "TokenMasks":
        return self if reset is None else self._replace(reset=reset if self.reset is None else self.reset | reset)


def read_mask(mask: Any, shape: torch.Size, past: int, sliding_window: int | None = None) -> TokenMasks:
    """A causal `attention_mask` for [B, T] tokens after `past` cached ones. `sliding_window` is the model's own."""
    if mask is None:
        return TokenMasks()
    B, T = shape
    if not isinstance(mask, Tensor) or mask.ndim not in (2, 4):
        kind = f"{mask.ndim} axes" if isinstance(mask, Tensor) else type(mask).__name__
        raise ValueError(f"a filter reads an attention_mask of [batch, tokens] or of 4 axes, got {kind}")
    if mask.shape[0] not in (1, B) or (mask.shape[-1] not in (T, past + T) and not sliding_window):
        raise ValueError(
            f"attention_mask must cover the {past} cached and {T} new tokens of {B} rows, got {list(mask.shape)}"
        )
    refuse_learned("attention_mask", mask)
    if mask.ndim == 4:
        return _read_square(mask, shape, sliding_window)
    if mask.is_floating_point():
        require((mask == 0) | (mask == 1), "attention_mask must hold 1 for a real token and 0 for padding")
    real, earlier = mask.expand(B, -1) != 0, mask.shape[1] - T
    return TokenMasks(real[:, earlier:], None, real[:, :earlier].sum(1) if earlier else None)


def _read_square(mask: Tensor, shape: torch.Size, sliding_window: int | None) -> TokenMasks:
    """Guess the flags from next to the diagonal, then check that they give this very mask."""
    (B, T), keys = shape, mask.shape[-1]
    shown, hidden = shown_and_hidden(mask) if mask.is_floating_point() else (mask != 0, mask == 0)
    earlier, positions = keys - T, torch.arange(keys, device=mask.device)
    first = shown[:, 0].expand(B, T, keys)
    real = first[..., earlier:].diagonal(0, 1, 2)
    known = torch.cat([(first[..., :earlier] & real[..., None]).any(1), real], 1)
    distance = positions[earlier:, None] - positions
    near = (distance >= 0) & (distance < (sliding_window or keys))
    before = near & (distance > 0) & known[:, None]
    reset = real & ~(first & before).any(-1) & (before.any(-1) | (earlier > 0 and not sliding_window))
    document = F.pad(reset.cumsum(1), (earlier, 0))
    expected = (near & known[:, None] & (document[:, None] == document[:, earlier:, None]))[:, None]
    require(
        (expected & shown) | (~expected & hidden) | ~real[:, None, :, None],
        "a filter sums up the past in one state, so a 4D attention_mask must be causal, apart from padding and from "
        "documents that follow each other; pass a mask of [batch, tokens], or keep softmax attention in this layer",
    )
    count = known[:, :earlier].sum(1)
    return TokenMasks(real, reset, torch.where(count > 0, count, -1) if earlier and not sliding_window else None)


def read_packing(
    shape: torch.Size, real: Tensor | None, past: int, position_ids: Tensor | None, given: Mapping[str, Any]
) -> Tensor | None:
    """Where documents start [B, T], by `position_ids` and by the arguments named in `PACKING`."""
    found = TokenMasks()
    if position_ids is not None:
        positions = _by_token("position_ids", position_ids, shape)
        starts = positions == 0
        if shape[1] > 1:  # as in transformers, a jump forwards is a boundary only with no mask and no cache
            step = _step(positions, real)
            starts = starts | (step != 1 if real is None and not past else step < 1)
        found = found.or_reset(starts)
    if given.get("seq_idx") is not None:
        found = found.or_reset(_step(_by_token("seq_idx", given["seq_idx"], shape), real, first=0) != 0)
    ends = [given[name] for name in ("cu_seq_lens_q", "cu_seq_lens_k") if given.get(name) is not None]
    if ends:
        if past or ends[0].ndim != 1 or ends[0].shape != ends[-1].shape:
            raise ValueError("cu_seq_lens_q and cu_seq_lens_k must be the same list of offsets, with no cached tokens")
        require(ends[0] == ends[-1], "cu_seq_lens_q and cu_seq_lens_k must be equal")
        counted = torch.ones(shape, dtype=torch.bool, device=ends[0].device) if real is None else real
        found = found.or_reset(torch.isin(counted.flatten().cumsum(0) - 1, ends[0]).view(shape))
    if found.reset is not None and can_read(found.reset) and not found.reset[:, 0 if past else 1 :].any():
        return None  # the mixers are faster without
    return found.reset


def _by_token(name: str, tensor: Tensor, shape: torch.Size) -> Tensor:
    if tensor.ndim != 2 or tensor.shape[0] not in (1, shape[0]) or tensor.shape[1] != shape[1]:
        raise ValueError(f"{name} must have shape {list(shape)}, one for each new token; got {list(tensor.shape)}")
    return tensor.expand(shape)


def _step(values: Tensor, real: Tensor | None, first: int = 1) -> Tensor:
    """How far each value lies above that of the real token before it."""
    before = previous(real, values)
    return torch.where(before > 0, values - F.pad(values, (1, 0)).gather(1, before), first)
