"""Replace a model's softmax attention with Kalman attention."""

import sys
import warnings
from collections.abc import Iterable
from typing import TypeVar

from torch import nn

from kla.layers.multihead import KalmanMultiheadAttention, from_multihead, is_swapped
from kla.layers.window import check_window

Model = TypeVar("Model", bound=nn.Module)


def replace_attention(
    model: Model, layers: Iterable[int | str] | None = None, *, window: int = 0, keep: int = 0
) -> Model:
    """Swap attention layers in place, keeping their projections, device and dtype, and return the model.

    It serves every `nn.MultiheadAttention`, and the self-attention of transformers' models. A filter is not softmax, so
    train or distil the model afterwards, with a new optimiser: the filters bring parameters of their own.

    Args:
        layers: which to swap, by name as in `model.named_modules()` or by their count among the attention layers
            (from 0, swapped ones included). Default: all that can be, with a warning that names the others.
        window: the recent tokens that causal self-attention still sees by softmax. With 0, the filter does everything.
        keep: the older tokens that stay exact too. `kla convert` learns which; until then they are the most recent.
    """
    check_window(window, keep)
    if isinstance(model, nn.MultiheadAttention):
        raise ValueError(
            "a lone nn.MultiheadAttention cannot be swapped in place; make a KalmanMultiheadAttention and call "
            "load_state_dict with this module's weights"
        )
    kinds = nn.MultiheadAttention, KalmanMultiheadAttention
    found: dict[str, nn.Module] = {name: module for name, module in model.named_modules() if isinstance(module, kinds)}
    if uses_transformers := "transformers.modeling_utils" in sys.modules:  # or else the model holds none of its layers
        from kla.convert.swap import families, interface, probe, record

        found = families.attention_layers(model)
    chosen = {name: found[name] for name in _choose(list(found), layers) if not is_swapped(found[name])}
    if uses_transformers:
        chosen = _servable(model, chosen, window, insist=layers is not None)
    if not chosen:
        raise ValueError(
            f"{type(model).__name__} has no softmax attention to swap among the chosen layers. Supported: "
            "nn.MultiheadAttention, and transformers' layers that use its AttentionInterface, such as GPT2Attention "
            "and LlamaAttention"
        )

    # Build every filter first, so that a refusal leaves the model as it was.
    drop_ins = {
        old: from_multihead(old, window, keep) for old in chosen.values() if isinstance(old, nn.MultiheadAttention)
    }
    filters = {old: interface.make_filter(old, window, keep) for old in chosen.values() if old not in drop_ins}
    for name, module in list(model.named_modules(remove_duplicate=False)):  # a shared layer has several names
        if module in drop_ins:
            model.set_submodule(name, drop_ins[module])
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoder) and not set(module.modules()).isdisjoint(drop_ins.values()):
            module.use_nested_tensor = False
    if uses_transformers:
        record.detach_configs(model)
        for old, heads in filters.items():
            interface.attach(old, heads)
        for owner in set(map(families.owners(model).__getitem__, filters)):
            interface.prepare(owner)
            if positions := probe.find_positions(owner, list(families.layers_of(owner).values())):
                record.note_positions(owner, positions)
        record.record(model)
    return model


def _servable(model: nn.Module, chosen: dict[str, nn.Module], window: int, insist: bool) -> dict[str, nn.Module]:
    from kla.convert.swap import families, probe

    owners = families.owners(model)
    reasons = {layer: families.obstacle(name, layer, owners.get(layer), window) for name, layer in chosen.items()}
    untried = [layer for layer, why in reasons.items() if not why and not isinstance(layer, nn.MultiheadAttention)]
    for owner in dict.fromkeys(owners[layer] for layer in untried):
        reasons |= probe.refusals(owner, [layer for layer in untried if owners[layer] is owner], window)
    refused = {
        name: f"{name} ({type(layer).__name__}) cannot be swapped: {reasons[layer]}"
        for name, layer in chosen.items()
        if reasons[layer]
    }
    if refused:
        first = next(iter(refused.values()))
        if insist or len(refused) == len(chosen):
            raise ValueError(first)
        warnings.warn(f"{len(refused)} of {len(chosen)} attention layers stay softmax. {first}", stacklevel=3)
    return {name: layer for name, layer in chosen.items() if name not in refused}


def _choose(names: list[str], layers: Iterable[int | str] | None) -> list[str]:
    if layers is None or not names:
        return names
    chosen = []
    for layer in [layers] if isinstance(layers, (int, str)) else layers:
        if layer not in names and layer not in range(-len(names), len(names)):
            raise ValueError(f"no attention layer {layer!r}; choose from 0 to {len(names) - 1}, or {', '.join(names)}")
        chosen.append(layer if isinstance(layer, str) else names[layer])
    return chosen
