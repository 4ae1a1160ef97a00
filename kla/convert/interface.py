"""Run a filter inside any family's own attention layer, through transformers' `AttentionInterface`.

The layer keeps its class, its projections and its rotary positions. It gains the filter as the child `heads`, and a
configuration of its own that names our attention function. A hook hands that function what the interface leaves out.
"""

import copy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface

from kla.convert.families import CACHE_NAMES, parameter_names, sizes
from kla.convert.masks import Flags, causal_marks, make_flags, unordered_keys, within_documents
from kla.convert.positions import watch_rotary, with_positions
from kla.layers.filters import HeadFilter, TokenInfo
from kla.layers.multihead import is_swapped
from kla.layers.window import Scores, WindowFilter
from kla.models.arguments import refuse_attentions
from kla.models.cache import state_layer

NAME = "kla"


def make_filter(layer: Any, window: int, keep: int) -> nn.Module:
    size, like = sizes(layer), next(layer.parameters())
    factory: dict[str, Any] = {"device": like.device, "dtype": like.dtype if like.is_floating_point() else None}
    if window:
        return WindowFilter(size["heads"], size["kv_heads"], size["key"], size["value"], window, keep, **factory)
    return HeadFilter(size["width"], size["heads"], **factory)


def attach(layer: Any, heads: nn.Module) -> None:
    layer.heads = heads.train(layer.training)
    layer.config = copy.copy(layer.config)
    layer.config._attn_implementation_internal = NAME
    layer.register_forward_pre_hook(_intercept, with_kwargs=True)


def prepare(owner: Any, layers: list[Any]) -> None:
    """Ready a transformers model, some of whose attention `layers` are swapped."""
    if _check_options not in owner._forward_pre_hooks.values():
        owner.register_forward_pre_hook(_check_options, with_kwargs=True)
        for layer in layers:
            if not is_swapped(layer) and getattr(layer, "is_causal", False):
                layer.register_forward_pre_hook(_separate_documents, with_kwargs=True)
    if any(isinstance(getattr(layer, "heads", None), WindowFilter) for layer in layers):
        watch_rotary(owner)
    if all(map(is_swapped, layers)) and not owner.config.is_encoder_decoder:
        owner.config._attn_implementation_internal = NAME  # so that it builds no T × T mask


class _Call:
    """Takes the place of the layer's mask, to reach `_attend`; and of its cache, which must store no keys."""

    def __init__(self, hidden: Tensor, mask: Any, cache: Any, index: int, given: dict[str, Any]) -> None:
        self.hidden, self.mask, self.cache, self.index, self.given = hidden, mask, cache, index, given

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        self.index = layer_idx  # a model that loops over its layers has a place in the cache for each turn
        return keys, values

    def get_seq_length(self, *_: Any, **__: Any) -> int:
        return 0 if self.cache is None else state_layer(self.cache, self.index).length


def _named(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """All arguments by name, and the name of the cache if there is one."""
    given = dict(zip(parameter_names(layer.__class__), args, strict=False)) | kwargs
    return given, next((name for name in CACHE_NAMES if given.get(name) is not None), None)


def _unnamed(given: dict[str, Any], count: int) -> tuple[tuple[Any, ...], dict[str, Any]]:
    items = list(given.items())
    return tuple(value for _, value in items[:count]), dict(items[count:])


def _intercept(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    given, cache = _named(layer, args, kwargs)
    hidden, index = given[parameter_names(layer.__class__)[0]], getattr(layer, "layer_idx", 0)
    call = _Call(hidden, given.get("attention_mask"), None if cache is None else given[cache], index, given)
    return _unnamed(given | {"attention_mask": call} | ({} if cache is None else {cache: call}), len(args))


def _separate_documents(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """transformers' softmax overlooks some marks of packed documents, and would mix what the filters keep apart."""
    given, cache = _named(layer, args, kwargs)
    hidden, mask = given[parameter_names(layer.__class__)[0]], given.get("attention_mask")
    if hidden.shape[1] == 1 or layer.config._attn_implementation not in ("sdpa", "eager"):
        return None
    past = 0 if cache is None else given[cache].get_seq_length(layer.layer_idx)
    real = None if mask is None else mask[:, 0, :, -hidden.shape[1] :].diagonal(0, 1, 2)
    real = None if real is None else real == 0 if real.is_floating_point() else real
    reset = causal_marks(real, hidden.shape[:2], past, None, given).reset
    if reset is None:
        return None
    reset = reset if real is None else reset & real
    return _unnamed(given | {"attention_mask": within_documents(mask, reset, hidden, past)}, len(args))


def _check_options(owner: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    refuse_attentions(owner.config, kwargs)


def _attend(
    layer: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: Any, dropout: float = 0.0, **options: Any
) -> tuple[Tensor, None]:
    """From [B, H, T, D] to [B, T, H, D], as `AttentionInterface` has it."""
    call = attention_mask
    if not isinstance(call, _Call):
        raise ValueError(
            f"{type(layer).__name__} has no filter, or its forward was called directly; swap it with "
            "kla.replace_attention, and call the module itself"
        )
    shape = torch.Size((query.shape[0], query.shape[2]))
    if key.shape[2] != shape[1]:
        raise ValueError(f"{type(layer).__name__} attends to other tokens than its own; leave it out of `layers`")
    memory = None if call.cache is None else state_layer(call.cache, call.index)
    flags, past = call.mask if isinstance(call.mask, Flags) else None, 0 if memory is None else memory.length
    causal, state = options.get("is_causal"), None if memory is None else memory.state
    causal = flags.causal if flags else getattr(layer, "is_causal", True) if causal is None else causal
    span = flags.span if flags else options.get("sliding_window")
    if causal:
        marks = causal_marks(call.mask, shape, past, span, call.given)
        info = TokenInfo(marks.real, marks.reset)
        if memory is not None:
            memory.check_and_count(marks)
    elif past or not isinstance(layer.heads, HeadFilter):
        raise ValueError("attention that is not causal can have no window and no cache; leave out is_causal=False")
    else:
        info = TokenInfo(observed=unordered_keys(call.mask, shape, call.given))

    collector = call.given.get("output_variance")
    if isinstance(layer.heads, HeadFilter):  # each query head has a filter of its own
        q, k, v = (t.repeat_interleave(query.shape[1] // t.shape[1], 1).transpose(1, 2) for t in (query, key, value))
        if dropout:
            v = v * F.dropout(v.new_ones(*v.shape[:3], 1), dropout)
        out = layer.heads(call.hidden, q, k, v, state, info, "auto", causal, with_var=bool(collector))
    else:
        angles = call.given.get("position_embeddings")
        tokens, horizon = with_positions(layer, query, key, value, angles, past + shape[1])
        scale = options.get("scaling") or query.shape[3] ** -0.5
        scores = Scores(scale, options.get("softcap"), span, options.get("s_aux"), horizon, dropout)
        out = layer.heads(tokens, state, info.mask, info.reset, scores, "auto")
    if memory is not None:
        memory.advance(out.state, shape[1])
    if collector:
        collector.add(layer, out.var, value.shape[3])
    return out.mean.contiguous(), None


AttentionInterface.register(NAME, _attend)
AttentionMaskInterface.register(NAME, make_flags)
