"""`output_variance` for swapped models. A collector travels to the layers among the keyword arguments."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from kla.convert.families import attention_layers, output_projection
from kla.layers.attention import projected_var
from kla.layers.multihead import is_swapped
from kla.models.variance import generate_with_variances


class Collector:
    def __init__(self) -> None:
        self.found: dict[nn.Module, Tensor] = {}

    def add(self, layer: nn.Module, var: Tensor, channels: int) -> None:
        """From the variance [B, T, heads] that a head's channels share, to that of the layer's output."""
        var, projection = var.repeat_interleave(channels, 2), output_projection(layer)
        self.found[layer] = var if projection is None else projected_var(projection, var)


def offer_variance(model: nn.Module) -> None:
    if _start not in model._forward_pre_hooks.values():
        model.register_forward_pre_hook(_start, with_kwargs=True)
        model.register_forward_hook(_finish, with_kwargs=True)


def _start(model: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
    return (args, kwargs | {"output_variance": Collector()}) if kwargs.get("output_variance") is True else None


def _finish(model: nn.Module, args: Any, kwargs: dict[str, Any], output: Any) -> Any:
    if not isinstance(collector := kwargs.get("output_variance"), Collector) or not isinstance(output, dict):
        return None
    if not collector.found:
        raise ValueError(f"{type(model).__name__} does not pass output_variance on to its layers; leave it out")
    output["variances"] = tuple(map(collector.found.get, attention_layers(model).values()))
    return output


def generate(original: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    """transformers' `generate` refuses an argument that the family's `forward` does not name."""
    if not any(hasattr(module, "config") and is_swapped(module) for module in model.modules()):
        return original(model, *args, **kwargs)

    def run(*args: Any, output_variance: bool, **kwargs: Any) -> Any:
        def ask(module: nn.Module, inputs: Any, options: dict[str, Any]) -> Any:
            return inputs, options | {"output_variance": output_variance}

        with model.register_forward_pre_hook(ask, with_kwargs=True, prepend=True):
            return original(model, *args, **kwargs)

    return generate_with_variances(model, run, *args, **kwargs)
