"""transformers' GPT-2 and Llama with some attention layers swapped for the exact filter.

A swapped model has a model type of its own, so that a saved one can never load as softmax with its filters dropped.
"""

import copy
from typing import Any

import transformers
from torch import nn
from transformers import AutoConfig, PreTrainedModel

from kla.convert.swapped_attention import REPLACEMENTS, SwappedAttention
from kla.models.config import check_format

FORMAT_VERSION = 1


def from_softmax(old: Any, model: nn.Module) -> nn.Module:
    if getattr(old.config, "add_cross_attention", False):
        raise ValueError("GPT-2 with cross-attention cannot be swapped; use a model with add_cross_attention=False")
    if not any(isinstance(m, PreTrainedModel) and m.config is old.config for m in model.modules()):
        raise ValueError("pass the whole transformers model and choose with `layers`, so that it saves as swapped")
    return next(new for kind, new in REPLACEMENTS.items() if isinstance(old, kind))(old)


class _SwappedConfig:
    """`kalman` is {"format_version": …, "layers": […]}."""

    def __post_init__(self, **kwargs: Any) -> None:
        self.kalman = kwargs.pop("kalman", {"format_version": FORMAT_VERSION, "layers": []})
        check_format(self.kalman.get("format_version"), FORMAT_VERSION, "this swapped model")
        super().__post_init__(**kwargs)  # type: ignore[misc]


class KalmanGPT2Config(_SwappedConfig, transformers.GPT2Config):
    model_type = "kla_gpt2"


class KalmanLlamaConfig(_SwappedConfig, transformers.LlamaConfig):
    model_type = "kla_llama"


def record(model: nn.Module) -> None:
    """Note the swapped layers in the configuration, and give the model the class that will load them."""
    owners = [m for m in model.modules() if isinstance(m, PreTrainedModel) and _swapped_layers(m)]
    for owner in owners:
        family = next((c for c in _CONFIGS if isinstance(owner.config, c.__bases__[-1])), None)
        if family is not None and not isinstance(owner.config, _SwappedConfig):
            old, config = owner.config, _as(family, owner.config)  # a copy: other models may share the old one
            for module in model.modules():
                if getattr(module, "__dict__", {}).get("config") is old:
                    module.config = config
            if owner.base_model is not owner:  # transformers looks up a base model's hidden states by its class
                owner.__class__ = _MODELS.get(type(owner), type(owner))
        if family is not None:
            owner.config.kalman = {"format_version": FORMAT_VERSION, "layers": _swapped_layers(owner)}


def _as(family: type, config: Any) -> Any:
    copied = copy.deepcopy(config)
    copied.__class__ = family
    copied.__dict__.pop("model_type", None)
    return copied


def _swapped_layers(model: nn.Module) -> list[int]:
    return [m.layer_idx for m in model.modules() if isinstance(m, SwappedAttention)]


def _loader(base: Any, config_class: type, auto: Any) -> type:
    """A subclass of a transformers model that builds the swapped layers that its configuration lists."""

    def initialise(self: Any, config: Any, *args: Any, **kwargs: Any) -> None:
        base.__init__(self, config, *args, **kwargs)
        for name, module in list(self.named_modules()):
            if type(module) in REPLACEMENTS and module.layer_idx in config.kalman["layers"]:
                self.set_submodule(name, REPLACEMENTS[type(module)](module))

    members: dict[str, Any] = {"__init__": initialise, "config_class": config_class, "__module__": __name__}
    subclass = globals()[f"Kalman{base.__name__}"] = type(f"Kalman{base.__name__}", (base,), members)  # for pickle
    auto.register(config_class, subclass, exist_ok=True)
    return subclass


_CONFIGS = KalmanGPT2Config, KalmanLlamaConfig
_AUTO = transformers.AutoModel, transformers.AutoModelForCausalLM, transformers.AutoModelForSequenceClassification
_MODELS: dict[type, type] = {}
for _config in _CONFIGS:
    AutoConfig.register(_config.model_type, _config, exist_ok=True)
    for _auto in _AUTO:
        _base: Any = _auto._model_mapping[_config.__bases__[-1]]
        _MODELS[_base] = _loader(_base, _config, _auto)
