"""Building, saving, training and generating with any transformers model that holds our layers."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from kla.layers.filters import Dynamics
from kla.layers.initialisation import reset_unloaded
from kla.layers.multihead import is_swapped
from kla.plugins import adapters
from kla.plugins.wrapping import around


def extend_models(module: ModuleType) -> None:
    models = module.PreTrainedModel
    around(models, "post_init", _build, "give a loaded model its filters")
    around(models, "initialize_weights", _initialise, "initialise filters that a checkpoint lacks")
    around(models, "save_pretrained", _save, "record a part that was swapped by itself")
    around(models, "load_adapter", adapters.load_adapter, adapters.LOADING, "add_adapter")


def _build(original: Callable[..., None], model: Any) -> None:
    """Whichever class builds a model from a swapped model's configuration gets its filters."""
    if isinstance(getattr(model.config, "kalman", None), dict):
        from kla.convert.swap.record import restore

        restore(model)
    original(model)


def _initialise(original: Callable[..., None], model: Any) -> None:
    """transformers knows torch's layers only, and would leave ours unset in another family's model."""
    fresh = [module for module in model.modules() if not getattr(module, "_is_hf_initialized", False)]
    original(model)
    if model.config.model_type != "kla":
        for module in reversed(fresh):
            reset_unloaded(module)


def _save(original: Callable[..., Any], model: Any, save_directory: str, *args: Any, **kwargs: Any) -> Any:
    """A part of this model may have been swapped by itself, which its configuration has not heard of."""
    if any(map(is_swapped, model.modules())):
        from kla.convert.swap.record import record

        record(model)
    result = original(model, save_directory, *args, **kwargs)
    if getattr(model, "peft_config", None) and kwargs.get("is_main_process", True):
        adapters.save_filters(model, Path(save_directory))
    return result


def extend_trainer(module: ModuleType) -> None:
    around(module.Trainer, "get_decay_parameter_names", _decayed_names, "spare the dynamics from weight decay")


def _decayed_names(original: Callable[..., list[str]], trainer: object, model: nn.Module) -> list[str]:
    ours = (p for module in model.modules() if isinstance(module, Dynamics) for p in module.parameters())
    spared = {id(parameter) for parameter in ours}  # another library's marks are for it to honour
    names = {name for name, parameter in model.named_parameters(remove_duplicate=False) if id(parameter) in spared}
    return [name for name in original(trainer, model) if name not in names]
