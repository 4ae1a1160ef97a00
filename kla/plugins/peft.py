"""PEFT's default targets for our language model, and LoRA on the drop-in."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from torch import nn

from kla.layers.multihead import KalmanMultiheadAttention, take_projections
from kla.plugins.wrapping import around

# Our names for the modules that PEFT targets in a Llama.
_NAMES = {
    "q_proj": ["q_proj", "qk_proj", "qkv_proj"],
    "k_proj": ["k_proj", "qk_proj", "qkv_proj"],
    "v_proj": ["v_proj", "qkv_proj"],
    "o_proj": ["out_proj"],
    "input_layernorm": ["mixer_norm"],
    "post_attention_layernorm": ["mlp_norm"],
}


def add_default_targets(constants: ModuleType) -> None:
    for name, targets in vars(constants).items():
        if name.startswith("TRANSFORMERS_MODELS_TO_") and isinstance(targets.get("llama"), list):
            targets["kla"] = sorted({ours for theirs in targets["llama"] for ours in _NAMES.get(theirs, [theirs])})


def extend_lora(module: ModuleType) -> None:
    around(module.LoraModel, "_create_new_module", _adapt, "put LoRA on a KalmanMultiheadAttention")


def _adapt(original: Callable[..., Any], config: Any, name: str, target: nn.Module, **kwargs: Any) -> Any:
    """PEFT's wrapper of softmax attention only adds to the projections and calls the module, so it serves ours too."""
    if not isinstance(target, KalmanMultiheadAttention):
        return original(config, name, target, **kwargs)
    shell = nn.MultiheadAttention(target.embed_dim, target.num_heads, kdim=target.kdim, vdim=target.vdim, device="meta")
    take_projections(shell, target)
    wrapper = original(config, name, shell, **kwargs)
    take_projections(target, shell)
    wrapper.base_layer, wrapper.filter = target, partial(_filter, wrapper)
    return wrapper


def _filter(wrapper: Any, *args: Any, **kwargs: Any) -> Any:
    """`KalmanMultiheadAttention.filter`, with the adapters in use."""
    if wrapper.disable_adapters and wrapper.merged:
        wrapper.unmerge()
    if wrapper.disable_adapters or wrapper.merged:
        return wrapper.base_layer.filter(*args, **kwargs)
    wrapper.merge(adapter_names=[name for name in wrapper.active_adapters if name in wrapper.lora_A])
    try:
        return wrapper.base_layer.filter(*args, **kwargs)
    finally:
        wrapper.unmerge()
