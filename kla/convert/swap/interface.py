"""Run a filter inside any family's own attention layer, through transformers' `AttentionInterface`.

The layer keeps its class, its projections and its rotary positions. It gains the filter as the child `heads`, and a
configuration of its own that names our attention function. A hook hands that function what the interface leaves out.
"""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle
from transformers import AttentionInterface, AttentionMaskInterface, Cache, PreTrainedModel

from kla.convert.swap.families import CACHE_NAMES, layers_of, parameter_names, sizes, working_device
from kla.convert.swap.masks import LazyMask, make_lazy_mask, read_causal, unordered_keys, within_documents
from kla.convert.swap.turns import TurnMarks, Turns
from kla.layers.filters import HeadFilter
from kla.layers.inputs import TokenInfo
from kla.layers.multihead import is_swapped
from kla.layers.window import Layout, SoftmaxOptions, Tokens, WindowAttention
from kla.models.arguments import refuse_attentions
from kla.models.cache import state_layer

NAME = "kla"
OWN_SOFTMAX = "it computes softmax itself, or makes a mask or a bias of its own, which a filter cannot express"
_TURNS = "kla_turns"  # a keyword that carries `Turns` from the model to its layers
_KNOWN_TENSORS = {"s_aux", "position_ids"}
Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class Unservable(ValueError):
    """The layer does something that a filter cannot."""


def empty_like_weights(layer: nn.Module) -> Tensor:
    """A tensor on the device that the layer works on, of the dtype that it computes in."""
    dtype = next((p.dtype for p in layer.parameters() if p.is_floating_point() and p.dtype.itemsize > 1), None)
    return torch.empty(0, device=working_device(layer), dtype=dtype)


def make_filter(layer: nn.Module, window: int, keep: int) -> nn.Module:
    size, like = sizes(layer), empty_like_weights(layer)
    if window:
        return make_window(layer, Layout(window, (keep,) * size.kv_heads))
    return HeadFilter(size.width, size.heads, device=like.device, dtype=like.dtype)


def make_window(layer: nn.Module, layout: Layout) -> WindowAttention:
    size = sizes(layer)
    if len(layout.keep) != size.kv_heads:
        raise ValueError(f"a layer with {size.kv_heads} key-value heads needs as many budgets, got {layout.keep}")
    return WindowAttention(layout, size.width, size.heads, size.key, size.value, empty_like_weights(layer))


def attach(layer: Any, heads: nn.Module) -> RemovableHandle:
    layer.heads = heads.train(layer.training)
    layer.config = copy.copy(layer.config)
    layer.config._attn_implementation_internal = NAME
    return layer.register_forward_pre_hook(_intercept, with_kwargs=True)


def prepare(owner: PreTrainedModel) -> None:
    """Ready a transformers model, some of whose attention layers are swapped."""
    if _before_model not in owner._forward_pre_hooks.values():
        owner.register_forward_pre_hook(_before_model, with_kwargs=True)
        for layer in layers_of(owner).values():
            if not is_swapped(layer) and getattr(layer, "is_causal", False):
                layer.register_forward_pre_hook(_separate_documents, with_kwargs=True)
    _skip_square_masks(owner)


def _skip_square_masks(owner: PreTrainedModel) -> None:
    if all(map(is_swapped, layers_of(owner).values())) and not owner.config.is_encoder_decoder:
        owner.config._attn_implementation_internal = NAME


@contextmanager
def attached(owner: PreTrainedModel, filters: dict[nn.Module, nn.Module]) -> Iterator[None]:
    """A swap that is undone afterwards."""
    with ExitStack() as undo:
        undo.callback(setattr, owner.config, "_attn_implementation_internal", owner.config._attn_implementation)
        for layer, heads in filters.items():
            undo.callback(setattr, layer, "config", layer.config)
            undo.enter_context(attach(layer, heads))
            undo.callback(delattr, layer, "heads")
        _skip_square_masks(owner)
        yield


class _Call:
    """Takes the place of the layer's mask, to reach `_attend`; and of its cache, which must store no keys."""

    def __init__(self, hidden: Tensor, cache: Cache | None, index: int, given: dict[str, Any]) -> None:
        self.hidden, self.cache, self.index, self.given = hidden, cache, index, given
        self.attn_mask, self.has_attended = given.get("attention_mask"), False

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *_: object, **__: object) -> tuple[Tensor, Tensor]:
        self.index = layer_idx  # a model that loops over its layers has a place in the cache for each turn
        return keys, values

    def get_seq_length(self, *_: object, **__: object) -> int:
        return 0 if self.cache is None else state_layer(self.cache, self.index).length

    def _refuse(self, *_: object) -> NoReturn:
        raise Unservable(OWN_SOFTMAX)

    __getitem__ = __add__ = __radd__ = _refuse
    shape = dtype = ndim = property(_refuse)


def _named(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """All arguments by name, and the name of the cache if there is one."""
    given = dict(zip(parameter_names(layer), args, strict=False)) | kwargs
    return given, next((name for name in CACHE_NAMES if given.get(name) is not None), None)


def _unnamed(given: dict[str, Any], count: int) -> Arguments:
    items = [item for item in given.items() if item[0] != _TURNS]
    return tuple(value for _, value in items[:count]), dict(items[count:])


def _intercept(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
    given, cache = _named(layer, args, kwargs)
    hidden, index = given[parameter_names(layer)[0]], getattr(layer, "layer_idx", 0)
    call = _Call(hidden, None if cache is None else given[cache], index, given)
    return _unnamed(given | {"attention_mask": call} | ({} if cache is None else {cache: call}), len(args))


def _separate_documents(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments | None:
    """transformers' softmax overlooks some marks of packed documents, and would mix what the filters keep apart."""
    given, cache = _named(layer, args, kwargs)
    hidden, attn_mask = given[parameter_names(layer)[0]], given.get("attention_mask")
    if hidden.shape[1] == 1 or is_swapped(layer) or layer.config._attn_implementation not in ("sdpa", "eager"):
        return None
    past = 0 if cache is None else given[cache].get_seq_length(layer.layer_idx)
    mask = None if attn_mask is None else attn_mask[:, 0, :, -hidden.shape[1] :].diagonal(0, 1, 2)
    mask = None if mask is None else mask == 0 if mask.is_floating_point() else mask
    reset = read_causal(mask, hidden, past, None, given).reset
    if reset is None:
        return None
    reset = reset if mask is None else reset & mask
    return _unnamed(given | {"attention_mask": within_documents(attn_mask, reset, hidden, past)}, len(args))


def _before_model(owner: PreTrainedModel, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
    refuse_attentions(owner.config, kwargs)
    if (template := getattr(owner.config, "kalman", {}).get("template")) and "kwargs" in parameter_names(owner):
        kwargs = kwargs | {_TURNS: Turns(TurnMarks(**template), args[0] if args else kwargs.get("input_ids"))}
    return args, kwargs


def _attend(
    layer: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: object, dropout: float = 0.0, **options: Any
) -> tuple[Tensor, None]:
    """From [B, H, T, D] to [B, T, H, D], as `AttentionInterface` has it."""
    call, heads = _checked_call(layer, attention_mask, query, key, options), layer.heads
    cache = None if call.cache is None else state_layer(call.cache, call.index)
    past, state = (0, None) if cache is None else (cache.length, cache.state)
    causal, sliding_window = options.get("is_causal"), options.get("sliding_window")
    if isinstance(call.attn_mask, LazyMask):
        causal, sliding_window = call.attn_mask.causal, call.attn_mask.sliding_window
    elif causal is None:
        causal = getattr(layer, "is_causal", True)
    if causal:
        info = read_causal(call.attn_mask, query[:, 0], past, sliding_window, call.given, may_wait=cache is not None)
        if cache is not None:
            cache.check_and_count(info)
    elif past or not isinstance(heads, HeadFilter):
        raise Unservable("attention that is not causal can have no window and no cache; leave out is_causal=False")
    else:
        info = TokenInfo(observed=unordered_keys(call.attn_mask, query[:, 0], call.given))

    collector, scale = call.given.get("output_variance"), options.get("scaling") or query.shape[3] ** -0.5
    softmax = SoftmaxOptions(scale, options.get("softcap"), sliding_window, options.get("s_aux"), dropout)
    if isinstance(heads, HeadFilter):  # each query head has a filter of its own
        q, k, v = (t.repeat_interleave(query.shape[1] // t.shape[1], 1).transpose(1, 2) for t in (query, key, value))
        if dropout:
            v = v * F.dropout(v.new_ones(*v.shape[:3], 1), dropout)
        mean, var, state = heads(call.hidden, q, k, v, state, info, "auto", causal, with_var=bool(collector))
    else:
        bonus = call.given[_TURNS].bonus(info, cache, call.hidden) if _TURNS in call.given else None
        tokens = Tokens(call.hidden, query, key, value, bonus, call.given.get("position_embeddings"))
        mean, var, state = heads(tokens, softmax, state, info, bool(collector), True)  # a cache owns its state
    if cache is not None:
        cache.advance(state, query.shape[2])
    if collector:
        collector.add(layer, var, value.shape[3])
    return mean.contiguous(), None


def _checked_call(layer: nn.Module, call: object, query: Tensor, key: Tensor, options: dict[str, Any]) -> _Call:
    if not isinstance(call, _Call):
        raise Unservable(
            f"{type(layer).__name__} makes a mask of its own, has no filter, or had its forward called directly; "
            "swap it with kla.replace_attention, and call the module itself"
        )
    if key.shape[2] != query.shape[2] or call.has_attended:
        raise Unservable("it attends twice, or to other tokens than its own, as layers that share their keys do")
    for name, option in options.items():
        if isinstance(option, Tensor) and name not in _KNOWN_TENSORS and option is not call.given.get(name):
            raise Unservable(f"its scores depend on {name}, which a filter cannot express")
    call.has_attended = True
    return call


AttentionInterface.register(NAME, _attend)
AttentionMaskInterface.register(NAME, make_lazy_mask)
