"""Find the attention layers of any transformers model, and their sizes."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import nn
from transformers import PreTrainedModel

from kla.layers.multihead import KalmanMultiheadAttention

CACHE_NAMES = "cache", "past_key_values", "layer_past"


class LayerSizes(NamedTuple):
    width: int  # of the layer's input
    heads: int
    kv_heads: int
    key: int
    value: int


def attention_layers(model: nn.Module) -> dict[str, nn.Module]:
    """Every softmax attention layer, swapped or not, and whether or not it can be."""
    inside = {module for owner in model.modules() if isinstance(owner, PreTrainedModel) for module in owner.modules()}

    def named_so(module: nn.Module) -> bool:
        kind = type(module)
        theirs = module in inside or kind.__module__.startswith("transformers.")
        linear = kind.__module__.startswith("kla.") or any(word in kind.__name__ for word in ("Linear", "Lightning"))
        return isinstance(module, (nn.MultiheadAttention, KalmanMultiheadAttention)) or (
            theirs
            and not linear
            and (kind.__name__.endswith("Attention") or {"config", "is_causal"} <= vars(module).keys())
        )

    found = {name: module for name, module in model.named_modules() if named_so(module)}
    return {name: module for name, module in found.items() if sum(map(named_so, module.modules())) == 1}


def owners(model: nn.Module) -> dict[nn.Module, PreTrainedModel]:
    """For each module, the innermost transformers model that holds it."""
    return {
        module: owner for owner in model.modules() if isinstance(owner, PreTrainedModel) for module in owner.modules()
    }


def layers_of(owner: PreTrainedModel) -> dict[str, nn.Module]:
    holders = owners(owner)
    return {name: layer for name, layer in attention_layers(owner).items() if holders[layer] is owner}


def obstacle(name: str, layer: nn.Module, owner: PreTrainedModel | None, window: int) -> str | None:
    """Why this layer cannot be swapped, as far as that is known without running it."""
    if isinstance(layer, nn.MultiheadAttention):
        return None
    if owner is None:
        return "it lies outside any transformers model; pass the whole model and choose with `layers`"
    config, place = owner.config, f"{type(owner).__name__}.{name}.{type(layer).__name__}".lower()
    decodes = "decoder" in place or getattr(layer, "is_decoder", False)
    if getattr(config, "add_cross_attention", False) or "cross" in place or (config.is_encoder_decoder and decodes):
        return "it is cross-attention, or shares a decoder's cache with it"
    if not hasattr(layer, "config") or "attention_mask" not in parameter_names(layer):
        return "it computes softmax itself, not through transformers' AttentionInterface"
    if not getattr(layer, "is_causal", True) and getattr(layer, "sliding_window", None):
        return "it sees a window to both sides, and the unmasked filter sees every token"
    if window and not getattr(layer, "is_causal", True):
        return "it is not causal, and a window is for causal self-attention; leave out window and keep"
    return None


def names_the_interface(layer: nn.Module) -> bool:
    return "ALL_ATTENTION_FUNCTIONS" in inspect.unwrap(type(layer).forward).__code__.co_names


def working_device(module: nn.Module) -> torch.device:
    """The weights of a module that accelerate has offloaded are elsewhere."""
    devices = (getattr(getattr(part, "_hf_hook", None), "execution_device", None) for part in module.modules())
    found = next((device for device in devices if device is not None), None)
    return next(module.parameters()).device if found is None else torch.device(found)


def parameter_names(module: nn.Module) -> list[str]:
    return _parameter_names(type(module).forward)


@cache
def _parameter_names(forward: Callable[..., object]) -> list[str]:
    return list(inspect.signature(inspect.unwrap(forward)).parameters)[1:]


def output_projection(layer: nn.Module) -> nn.Module | None:
    """None if the family keeps it outside the attention layer, as BERT does."""
    return next(
        (getattr(layer, name) for name in ("o_proj", "out_proj", "c_proj", "dense") if hasattr(layer, name)), None
    )


def sizes(layer: nn.Module) -> LayerSizes:
    """Families name them differently."""

    def first(*names: str) -> Any:
        found = (getattr(holder, name, None) for holder in (layer, layer.config) for name in names)
        return next((value for value in found if isinstance(value, int)), None)

    inputs = (getattr(child, "in_features", getattr(child, "nx", None)) for child in layer.children())
    width = next(filter(None, inputs), None) or first("embed_dim", "hidden_size")
    heads = first("num_heads", "num_attention_heads", "n_heads")
    key = first("qk_head_dim", "head_dim", "head_size", "attention_head_size") or width // heads
    groups = getattr(layer, "num_key_value_groups", 1)
    return LayerSizes(width, heads, heads // groups, key, first("v_head_dim") or key)
