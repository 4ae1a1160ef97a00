"""A recurrent state as one layer of a transformers cache."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from transformers.cache_utils import Cache, CacheLayerMixin, DynamicCache, DynamicLayer, DynamicSlidingWindowLayer

from kla.belief import map_tensors
from kla.layers.cache import LayerCache
from kla.layers.inputs import TokenInfo
from kla.layers.softmax import KeyValues
from kla.ops.inputs import is_single
from kla.ops.runtime.modes import require


class StateLayer(LayerCache, CacheLayerMixin):
    """Holds a mixer's state: nested named tuples of tensors, each with the batch first."""

    supports_early_init = False

    def __init__(self, sliding_window: int | None = None) -> None:
        """transformers may size its other layers' masks by this one, so it keeps the `sliding_window` of its place."""
        CacheLayerMixin.__init__(self)
        self.sliding_window, self.is_sliding = sliding_window, sliding_window is not None
        self.reset()

    def reset(self) -> None:
        self.state, self.length = None, 0
        self.skipped: Tensor | None = None  # [B, 2]: the padding so far; and all but the last document's real tokens
        self.turn: Tensor | None = None  # [B, 3]: where a chat stands, in a converted model's first swapped layer

    def check_and_count(self, info: TokenInfo) -> None:
        """Call it before `advance`. What a state has taken in, no later mask can hide."""
        if info.shown is not None:
            hidden = self.length - info.shown[:, None]
            require(
                (hidden == (0 if self.skipped is None else self.skipped)).any(1) | (info.shown < 0),
                "attention_mask hides or shows other cached tokens than it did when they were read, and a filter's "
                "state cannot be changed afterwards; start again without the cache",
            )
        flags = info.reset if info.mask is None else info.mask
        if flags is None:
            return
        mask = torch.ones_like(flags) if info.mask is None else info.mask
        added = (~mask).sum(1, keepdim=True).expand(-1, 2)
        self.skipped = added if self.skipped is None else self.skipped + added
        if info.reset is not None:
            starts, (padding, before) = info.reset & mask, self.skipped.unbind(1)
            others: Tensor | int = self.length  # which is all for one token, and saves it six launches
            if not is_single(mask):
                last = (document := starts.cumsum(1))[:, -1:]
                starts, others = last > 0, self.length + mask.shape[1] - (mask & (document == last)).sum(1)
            self.skipped = torch.stack([padding, torch.where(starts[:, 0], others, before)], 1)

    def get_seq_length(self) -> int:
        return self.length

    def get_mask_sizes(self, query_length: int) -> tuple[int, int]:
        kept = self.length if self.sliding_window is None else min(self.length, self.sliding_window - 1)
        return kept + query_length, self.length - kept

    def get_max_length(self) -> int:
        return -1

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self._map(lambda t: t[beam_idx.to(t.device)])

    batch_select_indices = reorder_cache

    def batch_repeat_interleave(self, repeats: int) -> None:
        self._map(lambda t: t.repeat_interleave(repeats, 0))

    def _map(self, function: Callable[[Tensor], Tensor]) -> None:
        self.state, self.skipped, self.turn = map_tensors(function, (self.state, self.skipped, self.turn))

    def crop(self, tokens_to_remove: int) -> None:
        if tokens_to_remove:
            raise ValueError(
                "only generate can roll this cache back; keep a copy.deepcopy of it from before the tokens"
            )

    def update(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError("this cache holds a filter's state, not keys and values; it belongs to another model")

    lazy_initialization = update


class StateCache(DynamicCache):
    """The cache of our language model. As with a layer's state, both methods return a new one."""

    def detach(self) -> "StateCache":
        """Cut from the graph, as truncated backpropagation needs it."""
        return self._with(lambda state: state.detach())

    def to(self, *args: Any, **kwargs: Any) -> "StateCache":
        """With the arguments of `Tensor.to`."""
        return self._with(lambda state: state.to(*args, **kwargs))

    def _with(self, change: Callable[[Any], Any]) -> "StateCache":
        new: Any = copy.copy(self)
        new.layers = [copy.copy(layer) for layer in self.layers]
        for layer in new.layers:
            if getattr(layer, "state", None) is not None:
                layer.state = change(layer.state)
                if isinstance(layer.state, KeyValues):  # both caches would fill the room behind the same keys
                    layer.state = map_tensors(Tensor.clone, layer.state)
                layer.skipped = map_tensors(partial(Tensor.to, device=layer.state[-1].device), layer.skipped)
        return new


def state_layer(cache: Cache, index: int) -> StateLayer:
    """The state of layer `index`. It takes the place of the empty key-value layer that a new cache has there."""
    if not isinstance(cache, Cache) or not hasattr(cache, "layers") or cache.offloading:
        raise ValueError(f"a filter's state needs a DynamicCache that is not offloaded, got {type(cache).__name__}")
    while len(cache.layers) <= index:
        cache.layers.append(DynamicLayer())
    layer: Any = cache.layers[index]
    if not isinstance(layer, StateLayer):
        if type(layer) not in (DynamicLayer, DynamicSlidingWindowLayer):
            raise ValueError(
                f"layer {index} needs a plain DynamicCache, not a static, quantised or hybrid one; it has a "
                f"{type(layer).__name__}. Pass a DynamicCache, or use_cache=False"
            )
        if layer.get_seq_length():
            raise ValueError(
                f"layer {index} keeps a state, and cannot go on from keys and values of another model or of prefix "
                "tuning; pass a new DynamicCache or one from this model, and adapt with LoRA or prompt tuning"
            )
        layer = cache.layers[index] = StateLayer(getattr(layer, "sliding_window", None))
    return layer
