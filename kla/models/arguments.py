"""transformers' standard arguments of `forward` that have no parameter of their own: each is honoured or refused."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedConfig

from kla.models.masks import PACKING
from kla.ops.runtime.modes import require

LOSS = "num_items_in_batch", "shift_labels", "ignore_index"
_ELSEWHERE = {
    *PACKING,
    *LOSS,
    "output_attentions",
    "is_causal",
    "output_router_logits",
    "tokenizer",
}  # generate passes it on


def refuse_attentions(config: PreTrainedConfig, given: dict[str, Any]) -> None:
    wanted = given.get("output_attentions")
    if config.output_attentions if wanted is None else wanted:
        raise ValueError("a filter has no attention matrix to return; leave out output_attentions")


def check_others(config: PreTrainedConfig, given: dict[str, Any], past: int, tokens: int) -> None:
    refuse_attentions(config, given)
    if given.get("is_causal", getattr(config, "is_causal", None)) is False:
        raise ValueError("this model is causal; leave out is_causal=False, or use KalmanLinearAttention(causal=False)")
    if given.get("output_router_logits"):
        raise ValueError("this model has no experts to route to; leave out output_router_logits")
    for name, value in given.items():
        if value is None or name in _ELSEWHERE:
            continue
        if name == "token_type_ids":
            require(value == 0, "this model has one type of token; leave out token_type_ids")
        elif name == "cache_position":
            expected = torch.arange(past, past + tokens, device=value.device)
            require(value == expected, "new tokens can only follow the cached ones; leave out cache_position")
        else:
            raise TypeError(f"this model's forward takes no argument {name!r}; leave it out")


def chosen_states(states: list[Tensor], wanted: bool | int | Sequence[int] | None) -> tuple[Tensor | None, ...] | None:
    """All hidden states, or those of some layers with None in place of the others."""
    if wanted is None or isinstance(wanted, bool):
        return tuple(states) if wanted else None
    layers = {wanted} if isinstance(wanted, int) else set(wanted)
    return tuple(state if {i, i - len(states)} & layers else None for i, state in enumerate(states))


def kept_tokens(hidden: Tensor, keep: int | Tensor) -> Tensor:
    """`logits_to_keep` of hidden states [..., B, T, D]: a count, positions, positions for each row, or a mask."""
    if not isinstance(keep, Tensor) or keep.ndim == 0:
        return hidden[..., -int(keep) :, :]
    if keep.ndim == 1 or keep.dtype == torch.bool:
        return hidden[..., keep, :]
    return hidden[..., torch.arange(len(keep), device=keep.device)[:, None], keep, :]
