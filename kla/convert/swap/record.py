"""The note in a transformers configuration from which any class builds the swapped model again.

    config.kalman = {"format_version": 3, "owner": "LlamaModel", "layers": [0, 2], "window": [8, 8],
                     "keep": [[4, 0], [1, 11]], "covariance": [[], [1]], "positions": ..., "template": ...}

`layers` counts the attention layers of the `owner`, the innermost transformers model that holds them. `positions` is
there only if the model can read on without end, and `template` only for a chat model: see `turns.TurnMarks`.

Format 1 had only the layers, and no window. In format 2, `keep` was one number for each layer, and such a number still
stands for the window attention of that format.
"""

import copy
import json

from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel

from kla.convert.swap import interface
from kla.convert.swap.families import layers_of, sizes
from kla.convert.swap.generation import extend_generation
from kla.layers.multihead import KalmanMultiheadAttention, from_multihead, is_swapped
from kla.layers.window import Layout, Rotary, WindowAttention, check_window
from kla.old_formats.window import Format2Window, fixed_rotary, had_fixed_positions
from kla.storage import check_format

FORMAT_VERSION = 3


def _stock_name(owner: PreTrainedModel) -> str:
    """That of the class in transformers, if the owner extends one."""
    stock = (kind for kind in type(owner).__mro__ if kind.__module__.startswith("transformers.models."))
    return next(stock, type(owner)).__name__


def _is_recorded(layer: nn.Module, owner: PreTrainedModel) -> bool:
    """A user's own class builds its own drop-ins."""
    stock = type(owner).__module__.startswith("transformers.")
    return is_swapped(layer) and (stock or not isinstance(layer, KalmanMultiheadAttention))


def detach_configs(model: nn.Module) -> None:
    """Give the model copies of its configurations, which other models may share."""
    copies: dict[int, object] = {}
    for module in model.modules():
        if isinstance(config := vars(module).get("config"), PreTrainedConfig):
            vars(module)["config"] = copy.deepcopy(config, copies)


def record(model: nn.Module) -> None:
    """Bring the notes up to date with the layers."""
    owners = [module for module in model.modules() if isinstance(module, PreTrainedModel)]
    noted: dict[int, str] = {}
    for owner in owners:
        layers = list(layers_of(owner).values())
        if not (swapped := [index for index, layer in enumerate(layers) if _is_recorded(layer, owner)]):
            continue
        window, keep, covariance = map(list, zip(*(_sizes(layers[index].heads) for index in swapped), strict=True))
        note = {"format_version": FORMAT_VERSION, "owner": _stock_name(owner), "layers": swapped}
        note |= {"window": window, "keep": keep, "covariance": covariance}
        if noted.setdefault(id(owner.config), str(note)) != str(note):
            raise ValueError(f"two parts of this model share one configuration; swap one {note['owner']} alone")
        owner.config.kalman = getattr(owner.config, "kalman", {}) | note
        _ready(owner)
        for outer in owners:  # if a part was swapped by itself, it has a copy of what it shared
            if owner in outer.modules():
                _copy_note(outer.config, owner.config)
                extend_generation(outer)


def _sizes(heads: object) -> tuple[int, int | list[int], list[int]]:
    if isinstance(heads, WindowAttention):
        return heads.layout.window, list(heads.layout.keep), list(heads.layout.covariance)
    return (heads.window, heads.keep, []) if isinstance(heads, Format2Window) else (0, 0, [])


def note_positions(owner: PreTrainedModel, found: list[Rotary]) -> None:
    """Each kind of rotary positions once, and then the kind of each layer."""
    kinds = list(dict.fromkeys(found))
    positions = {"kinds": json.loads(json.dumps([k._asdict() for k in kinds])), "layers": list(map(kinds.index, found))}
    owner.config.kalman = getattr(owner.config, "kalman", {}) | {"positions": positions}


def _copy_note(config: PreTrainedConfig, source: PreTrainedConfig) -> bool:
    if type(config) is type(source):
        config.kalman = source.kalman
        return True
    parts = (getattr(config, name) for name in config.sub_configs)
    return any(_copy_note(part, source) for part in parts if part is not None)


def restore(owner: PreTrainedModel) -> None:
    """Swap the layers that a new model's configuration lists."""
    note = owner.config.kalman
    check_format(note.get("format_version"), FORMAT_VERSION, "this swapped model")
    extend_generation(owner)
    layers = list(layers_of(owner).items())
    if not layers or note.get("owner", _stock_name(owner)) != _stock_name(owner):
        return
    try:
        count = len(note["layers"])
        defaults = {"window": 0, "keep": 0, "covariance": []}
        columns = (note.get(name, [default] * count) for name, default in defaults.items())
        for index, *size in zip(note["layers"], *columns, strict=True):
            if index not in range(len(layers)):
                raise ValueError(f"the model has no attention layer {index!r}")
            if not is_swapped(layers[index][1]):
                _restore_layer(owner, *layers[index], *size)
        if note["format_version"] < 3 and had_fixed_positions(owner, count):
            note["positions"] = {"kinds": [], "layers": []}
        _ready(owner)
    except (ValueError, TypeError, LookupError) as error:
        raise ValueError(f"the entry 'kalman' in this model's config.json is damaged: {error}") from error


def _restore_layer(
    owner: PreTrainedModel, name: str, layer: nn.Module, window: int, keep: int | list[int], covariance: list[int]
) -> None:
    check_window(window, keep if isinstance(keep, int) else 0)
    if isinstance(layer, nn.MultiheadAttention):
        is_old = isinstance(keep, int) and window > 0
        owner.set_submodule(name, from_multihead(layer, window, keep if isinstance(keep, int) else keep[0], is_old))
    elif not isinstance(keep, int):
        interface.attach(layer, interface.make_window(layer, Layout(window, tuple(keep), tuple(covariance))))
    elif window:
        heads = Format2Window(window, keep, *sizes(layer)[1:], interface.empty_like_weights(layer))
        heads.host = layer, fixed_rotary(owner)
        interface.attach(layer, heads)
    else:
        interface.attach(layer, interface.make_filter(layer, 0, 0))


def _ready(owner: PreTrainedModel) -> None:
    """Hand the layers what the note says of the whole model."""
    note, layers = owner.config.kalman, list(layers_of(owner).values())
    positions = note.get("positions", {"kinds": [], "layers": []})
    kinds = [Rotary(**kind | {"frequencies": tuple(kind["frequencies"])}) for kind in positions["kinds"]]
    for index, layer in enumerate(layers):
        if isinstance(heads := getattr(layer, "heads", None), WindowAttention):
            rotary = kinds[positions["layers"][index]] if kinds else None
            heads.rotary = rotary if rotary and rotary.frequencies else None
    interface.prepare(owner)
