"""Assisted decoding takes back the tokens of a draft that were wrong, and a state cannot unlearn a token.

So while such a `generate` runs, the cache keeps its layers as they were before each call. To crop it is to go back to
one of those, and to read the accepted tokens again.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from threading import get_ident
from typing import Any

import torch
from torch import Tensor, nn

from kla.belief import map_tensors
from kla.layers.window import WindowState
from kla.models.cache import StateLayer
from kla.models.compat import CACHE
from kla.models.variance import generation_option

_DRAFTING = "assistant_model", "prompt_lookup_num_tokens", "assistant_early_exit", "is_assistant"
_BY_TOKEN = "input_ids", "position_ids", "token_type_ids", "cache_position", "attention_mask"


class _History:
    """Takes the place of a cache's `crop`."""

    def __init__(self, model: nn.Module, cache: Any) -> None:
        self.model, self.cache = model, cache
        self.calls: list[tuple[int, list[Any], dict[str, Any]]] = []  # the length and the layers before each

    def note(self, arguments: dict[str, Any]) -> None:
        layers = [copy.copy(layer) for layer in self.cache.layers]
        for layer in layers:
            if isinstance(getattr(layer, "state", None), WindowState):  # the one kind that a cache changes in place
                layer.state = map_tensors(Tensor.clone, layer.state)
        self.calls.append((self.cache.get_seq_length(), layers, arguments))

    @torch.no_grad()
    def __call__(self, tokens: int) -> None:
        """Remove −`tokens`. Older versions of transformers give the length that is to stay."""
        now, calls, self.calls = self.cache.get_seq_length(), self.calls, []
        if (length := tokens if tokens > 0 else now + tokens) < now:
            start, self.cache.layers, arguments = next(call for call in reversed(calls) if call[0] <= length)
            if length > start:
                self.model.forward(**_first(arguments, length - start))
        for layer in self.cache.layers:
            if getattr(layer, "record_past", False):  # a sliding layer holds old keys until it is told
                layer.crop(0)


def _first(arguments: dict[str, Any], count: int) -> dict[str, Any]:
    """The call for its first tokens."""
    embeds = arguments.get("inputs_embeds")
    stop = count - (arguments["input_ids"] if embeds is None else embeds).shape[1]
    cut = {name: arguments[name][..., :stop] for name in _BY_TOKEN if arguments.get(name) is not None}
    return arguments | cut | ({} if embeds is None else {"inputs_embeds": embeds[:, :stop]})


@contextmanager
def rolling_back(model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Iterator[None]:
    """Around a call of `generate` with these arguments. An assistant's cache keeps its history for the next call."""
    if not any(generation_option(model, args, kwargs, name) for name in _DRAFTING):
        yield
        return
    thread, caches = get_ident(), []

    def before(module: nn.Module, inputs: Any, options: dict[str, Any]) -> None:
        if get_ident() == thread and (cache := options.get(CACHE)) is not None:
            if "crop" not in vars(cache):
                cache.crop = _History(model, cache)
                caches.append(cache)
            cache.crop.note(dict(options))

    def after(module: nn.Module, inputs: Any, output: Any) -> None:
        for layer in (layer for cache in caches for layer in cache.layers if isinstance(layer, StateLayer)):
            layer.is_croppable = True

    try:
        with model.register_forward_pre_hook(before, with_kwargs=True), model.register_forward_hook(after):
            yield
    finally:
        for cache in [] if generation_option(model, args, kwargs, "is_assistant") else caches:
            del cache.crop
            for layer in cache.layers:
                vars(layer).pop("is_croppable", None)
