"""The note in a transformers configuration from which any class builds the swapped model again.

    config.kalman = {"format_version": 2, "owner": "LlamaModel", "layers": [0, 2], "window": [8, 8], "keep": [4, 4]}

`layers` counts the attention layers of the `owner`, the innermost transformers model that holds them. Format 1 had only
the layers, as it knew only GPT-2 and Llama, and no window.
"""

import copy
from typing import Any

from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel

from kla.convert import families, interface
from kla.convert.swap import from_multihead
from kla.convert.variance import offer_variance
from kla.layers.multihead import KalmanMultiheadAttention, is_swapped
from kla.models.config import check_format

FORMAT_VERSION = 2
_SIZES = "window", "keep"


def _layers_of(owner: Any) -> dict[str, nn.Module]:
    holders = families.owners(owner)
    return {name: layer for name, layer in families.attention_layers(owner).items() if holders[layer] is owner}


def _stock_name(owner: Any) -> str:
    """That of the class in transformers, if the owner extends one."""
    stock = (kind for kind in type(owner).__mro__ if kind.__module__.startswith("transformers.models."))
    return next(stock, type(owner)).__name__


def _is_recorded(layer: nn.Module, owner: Any) -> bool:
    """A user's own class builds its own drop-ins."""
    stock = type(owner).__module__.startswith("transformers.")
    return is_swapped(layer) and (stock or not isinstance(layer, KalmanMultiheadAttention))


def detach_configs(model: nn.Module) -> None:
    """Give the model copies of its configurations, which other models may share."""
    copies: dict[int, Any] = {}
    for module in model.modules():
        if isinstance(config := vars(module).get("config"), PreTrainedConfig):
            vars(module)["config"] = copy.deepcopy(config, copies)


def record(model: nn.Module) -> None:
    """Bring the notes up to date with the layers."""
    owners = [module for module in model.modules() if isinstance(module, PreTrainedModel)]
    noted: dict[int, str] = {}
    for owner in owners:
        layers = list(_layers_of(owner).values())
        if not (swapped := [index for index, layer in enumerate(layers) if _is_recorded(layer, owner)]):
            continue
        note = {"format_version": FORMAT_VERSION, "owner": _stock_name(owner), "layers": swapped}
        note |= {size: [getattr(layers[index].heads, size, 0) for index in swapped] for size in _SIZES}
        if noted.setdefault(id(owner.config), str(note)) != str(note):
            raise ValueError(f"two parts of this model share one configuration; swap one {note['owner']} alone")
        owner.config.kalman = note
        interface.prepare(owner, layers)
        for outer in owners:  # if a part was swapped by itself, it has a copy of what it shared
            if owner in outer.modules():
                _copy_note(outer.config, owner.config)
                offer_variance(outer)


def _copy_note(config: Any, source: Any) -> bool:
    if type(config) is type(source):
        config.kalman = source.kalman
        return True
    parts = (getattr(config, name) for name in config.sub_configs)
    return any(_copy_note(part, source) for part in parts if part is not None)


def restore(owner: Any) -> None:
    """Swap the layers that a new model's configuration lists."""
    note = owner.config.kalman
    check_format(note.get("format_version"), FORMAT_VERSION, "this swapped model")
    offer_variance(owner)
    layers = _layers_of(owner)
    if not layers or note.get("owner", _stock_name(owner)) != _stock_name(owner):
        return
    for index, (name, layer) in enumerate(layers.items()):
        if index in note["layers"] and not is_swapped(layer):
            window, keep = (note[size][note["layers"].index(index)] if size in note else 0 for size in _SIZES)
            if isinstance(layer, nn.MultiheadAttention):
                owner.set_submodule(name, from_multihead(layer, window, keep))
            else:
                interface.attach(layer, interface.make_filter(layer, window, keep))
    interface.prepare(owner, list(_layers_of(owner).values()))
