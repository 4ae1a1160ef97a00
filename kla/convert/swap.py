"""Replace a model's softmax attention with Kalman attention."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from torch import nn

from kla.layers.multihead import KalmanMultiheadAttention, take_projections

Model = TypeVar("Model", bound=nn.Module)


def replace_attention(model: Model, layers: Iterable[int | str] | None = None) -> Model:
    """Swap attention layers in place, keeping their projections, device and dtype, and return the model.

    It serves every `nn.MultiheadAttention`, and transformers' GPT-2 and Llama models. A filter is not softmax, so train
    or distil the model afterwards, with a new optimiser: the filters bring parameters of their own.

    Args:
        layers: which to swap, by name as in `model.named_modules()` or by their count among the attention layers
            (from 0, swapped ones included). Default: all.
    """
    if isinstance(model, nn.MultiheadAttention):
        raise ValueError(
            "a lone nn.MultiheadAttention cannot be swapped in place; make a KalmanMultiheadAttention and call "
            "load_state_dict with this module's weights"
        )
    softmax: tuple[type, ...] = (nn.MultiheadAttention,)
    kalman: tuple[type, ...] = (KalmanMultiheadAttention,)
    if "transformers" in sys.modules:  # or else the model holds none of its layers
        from kla.convert import swapped

        softmax, kalman = (*softmax, *swapped.REPLACEMENTS), (*kalman, *swapped.REPLACEMENTS.values())
    found = {name: module for name, module in model.named_modules() if isinstance(module, softmax + kalman)}
    chosen = {name: found[name] for name in _choose(list(found), layers) if isinstance(found[name], softmax)}
    if not chosen:
        raise ValueError(
            f"{type(model).__name__} has no softmax attention to swap among the chosen layers. Supported: "
            "nn.MultiheadAttention, and transformers' GPT2Attention and LlamaAttention"
        )

    # Build every layer first, so that a refusal leaves the model as it was.
    new = {
        old: _from_multihead(old) if isinstance(old, nn.MultiheadAttention) else swapped.from_softmax(old, model)
        for old in chosen.values()
    }
    for name, module in list(model.named_modules(remove_duplicate=False)):  # a shared layer has several names
        if module in new:
            model.set_submodule(name, new[module].train(module.training))
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoder) and not set(module.modules()).isdisjoint(new.values()):
            module.use_nested_tensor = False
    if not all(isinstance(old, nn.MultiheadAttention) for old in new):
        swapped.record(model)
    return model


def _choose(names: list[str], layers: Iterable[int | str] | None) -> list[str]:
    if layers is None or not names:
        return names
    chosen = []
    for layer in [layers] if isinstance(layers, (int, str)) else layers:
        if layer not in names and layer not in range(-len(names), len(names)):
            raise ValueError(f"no attention layer {layer!r}; choose from 0 to {len(names) - 1}, or {', '.join(names)}")
        chosen.append(layer if isinstance(layer, str) else names[layer])
    return chosen


def _from_multihead(old: nn.MultiheadAttention) -> KalmanMultiheadAttention:
    if type(old).forward is not nn.MultiheadAttention.forward:
        raise ValueError(f"{type(old).__name__} has its own forward, which a swap would lose; leave it out of `layers`")
    like, extras = old.out_proj.weight, (old.in_proj_bias is not None, old.bias_k is not None, old.add_zero_attn)
    new = KalmanMultiheadAttention(
        old.embed_dim, old.num_heads, old.dropout, *extras, old.kdim, old.vdim, old.batch_first, like.device, like.dtype
    )
    take_projections(new, old)
    return new
