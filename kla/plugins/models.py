"""Building, saving, training and generating with any transformers model that holds our layers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from kla.layers.filters import undecayed
from kla.layers.multihead import is_swapped
from kla.plugins import around


def extend_models(module: Any) -> None:
    around(module.PreTrainedModel, "post_init", _build)
    around(module.PreTrainedModel, "_initialize_weights", _initialise)
    around(module.PreTrainedModel, "save_pretrained", _save)


def _build(original: Callable[..., None], model: Any) -> None:
    """Whichever class builds a model from a swapped model's configuration gets its filters."""
    if isinstance(getattr(model.config, "kalman", None), dict):
        from kla.convert.record import restore

        restore(model)
    original(model)


def _initialise(original: Callable[..., None], model: Any, module: nn.Module, *args: Any, **kwargs: Any) -> None:
    """transformers knows torch's layers only, and would leave any other parameter that it did not load unset."""
    ours = hasattr(module, "reset_own_parameters") and not getattr(module, "_is_hf_initialized", False)
    if ours:
        with torch.no_grad():
            tensors = (*module.named_parameters(), *module.named_buffers())
            near = (p for name, p in tensors if "." not in name or name.endswith("bias"))
            loaded = [(p, p.clone()) for p in near if getattr(p, "_is_hf_initialized", False)]
            module.reset_own_parameters()  # type: ignore[operator]
            for parameter, value in loaded:
                parameter.copy_(value)
    original(model, module, *args, **kwargs)


def _save(original: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    """A part of this model may have been swapped by itself, which its configuration has not heard of."""
    if any(map(is_swapped, model.modules())):
        from kla.convert.record import record

        record(model)
    return original(model, *args, **kwargs)


def extend_generation(module: Any) -> None:
    around(module.GenerationMixin, "generate", _generate)


def _generate(original: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    if "output_variance" not in kwargs:
        return original(model, *args, **kwargs)
    from kla.convert.variance import generate

    return generate(original, model, *args, **kwargs)


def extend_trainer(module: Any) -> None:
    around(module.Trainer, "get_decay_parameter_names", _decayed_names)


def _decayed_names(original: Callable[..., list[str]], trainer: Any, model: nn.Module) -> list[str]:
    spared = undecayed(model)
    names = {name for name, parameter in model.named_parameters(remove_duplicate=False) if id(parameter) in spared}
    return [name for name in original(trainer, model) if name not in names]
