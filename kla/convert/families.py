"""Find the attention layers of any transformers model, and tell from their code whether a filter can serve."""

import ast
import inspect
import textwrap
from functools import cache
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from kla.layers.multihead import KalmanMultiheadAttention

CACHE_NAMES = "cache", "past_key_values", "layer_past"
# What a layer may hand to its attention function, and ask of its cache. GPT-2 uses the last four for cross-attention.
_OPTIONS = {
    "dropout",
    "scaling",
    "softcap",
    "sliding_window",
    "s_aux",
    "is_causal",
    "output_attentions",
    "position_ids",
}
_CACHE_USES = {"update", "get_seq_length", "layers", "is_updated", "self_attention_cache", "cross_attention_cache"}


def attention_layers(model: nn.Module) -> dict[str, nn.Module]:
    """Every softmax attention layer, swapped or not, and whether or not it can be."""
    inside = {module for owner in model.modules() if isinstance(owner, PreTrainedModel) for module in owner.modules()}

    def named_so(module: nn.Module) -> bool:
        kind = type(module)
        theirs = module in inside or kind.__module__.startswith("transformers.")
        linear = kind.__module__.startswith("kla.") or any(word in kind.__name__ for word in ("Linear", "Lightning"))
        return isinstance(module, (nn.MultiheadAttention, KalmanMultiheadAttention)) or (
            theirs and not linear and (kind.__name__.endswith("Attention") or _uses_interface(kind))
        )

    found = {name: module for name, module in model.named_modules() if named_so(module)}
    return {name: module for name, module in found.items() if sum(map(named_so, module.modules())) == 1}


def owners(model: nn.Module) -> dict[nn.Module, Any]:
    """For each module, the innermost transformers model that holds it."""
    return {
        module: owner for owner in model.modules() if isinstance(owner, PreTrainedModel) for module in owner.modules()
    }


def obstacle(name: str, layer: Any, owner: Any, window: int) -> str | None:
    """Why this layer cannot be swapped."""
    if isinstance(layer, nn.MultiheadAttention):
        return None
    if owner is None:
        return "it lies outside any transformers model; pass the whole model and choose with `layers`"
    config, place = owner.config, f"{type(owner).__name__}.{name}.{type(layer).__name__}".lower()
    decodes = "decoder" in place or getattr(layer, "is_decoder", False)
    if getattr(config, "add_cross_attention", False) or "cross" in place or (config.is_encoder_decoder and decodes):
        return "it is cross-attention, or shares a decoder's cache with it"
    if not _uses_interface(type(layer)) or not hasattr(layer, "config"):
        return "it computes softmax itself, not through transformers' AttentionInterface"
    if not getattr(layer, "is_causal", True) and getattr(layer, "sliding_window", None):
        return "it sees a window to both sides, and the unmasked filter sees every token"
    if window and not getattr(layer, "is_causal", True):
        return "it is not causal, and a window is for causal self-attention; leave out window and keep"
    return _obstacle_in_code(layer.__class__)


def _uses_interface(kind: type) -> bool:
    code = getattr(inspect.unwrap(kind.forward), "__code__", None)  # type: ignore[attr-defined]
    return code is not None and "ALL_ATTENTION_FUNCTIONS" in code.co_names


@cache
def _obstacle_in_code(kind: Any) -> str | None:
    if "attention_mask" not in parameter_names(kind):
        return "its forward takes no attention_mask"
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(kind.forward))))))
    except OSError:
        return "its source cannot be read, to see what it adds to its scores"
    calls = [n for n in nodes if isinstance(n, ast.Call) and "attention_interface" in ast.unparse(n.func)]
    if len(calls) != 1:
        return "it does not attend exactly once"
    if extras := [k.arg for k in calls[0].keywords if k.arg and k.arg not in {*_OPTIONS, "attention_mask"}]:
        return f"its scores depend on {extras[0]}, which a filter cannot express"
    passed = [*calls[0].args, *(keyword.value for keyword in calls[0].keywords)]
    masks = [n for n in nodes if isinstance(n, ast.Name) and n.id == "attention_mask" and isinstance(n.ctx, ast.Load)]
    eager = [a for n in nodes if isinstance(n, ast.Call) and "_upcast" in ast.unparse(n.func) for a in n.args]
    if not masks or any(mask not in passed + eager for mask in masks):
        return "it makes a mask or a bias of its own, which a filter cannot express"
    for node in nodes:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in CACHE_NAMES and node.attr not in _CACHE_USES:
            return f"it keeps more than keys and values in its cache ({node.attr})"
    return None


@cache
def parameter_names(kind: Any) -> list[str]:
    return list(inspect.signature(inspect.unwrap(kind.forward)).parameters)[1:]


def output_projection(layer: Any) -> Any:
    """None if the family keeps it outside the attention layer, as BERT does."""
    return next(
        (getattr(layer, name) for name in ("o_proj", "out_proj", "c_proj", "dense") if hasattr(layer, name)), None
    )


def sizes(layer: Any) -> dict[str, int]:
    """Families name them differently."""

    def first(*names: str) -> Any:
        found = (getattr(holder, name, None) for holder in (layer, layer.config) for name in names)
        return next((value for value in found if isinstance(value, int)), None)

    inputs = (getattr(child, "in_features", getattr(child, "nx", None)) for child in layer.children())
    width = next(filter(None, inputs), None) or first("embed_dim", "hidden_size")
    heads = first("num_heads", "num_attention_heads", "n_heads")
    key = first("qk_head_dim", "head_dim", "head_size", "attention_head_size") or width // heads
    groups = getattr(layer, "num_key_value_groups", 1)
    return {
        "width": width,
        "heads": heads,
        "kv_heads": heads // groups,
        "key": key,
        "value": first("v_head_dim") or key,
    }
