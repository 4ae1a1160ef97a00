"""What a swapped model adds to `forward` and `generate`: `output_variance`, and its refusals."""

from functools import partial
from typing import Any, NoReturn

from torch import Tensor, nn

from kla.convert.swap.families import attention_layers, output_projection
from kla.convert.swap.turns import check_system_prompt
from kla.layers.attention import projected_var
from kla.models.rollback import rolling_back
from kla.models.variance import generate_with_variances


class Collector:
    """It travels to the layers among the keyword arguments."""

    def __init__(self) -> None:
        self.found: dict[nn.Module, Tensor] = {}

    def add(self, layer: nn.Module, var: Tensor, channels: int) -> None:
        """From the variance [B, T, heads] that a head's channels share, to that of the layer's output."""
        var, projection = var.repeat_interleave(channels, 2), output_projection(layer)
        self.found[layer] = var if projection is None else projected_var(projection, var)


def extend_generation(model: nn.Module) -> None:
    """On this model alone, so that transformers' classes stay as they are."""
    if _start not in model._forward_pre_hooks.values():
        model.register_forward_pre_hook(_start, with_kwargs=True)
        model.register_forward_hook(_finish, with_kwargs=True)
        if hasattr(type(model), "generate"):
            vars(model).update(generate=partial(_generate, model), init_continuous_batching=_refuse_batching)


def _refuse_batching(*_: object, **__: object) -> NoReturn:
    raise ValueError("continuous batching pages keys and values, which a swapped model does not have; use generate")


def _start(model: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
    return (args, kwargs | {"output_variance": Collector()}) if kwargs.get("output_variance") is True else None


def _finish(model: nn.Module, args: Any, kwargs: dict[str, Any], output: Any) -> Any:
    if not isinstance(collector := kwargs.get("output_variance"), Collector) or not isinstance(output, dict):
        return None
    if not collector.found:
        raise ValueError(f"{type(model).__name__} does not pass output_variance on to its layers; leave it out")
    output["variances"] = tuple(map(collector.found.get, attention_layers(model).values()))
    return output


def _generate(model: Any, *args: Any, **kwargs: Any) -> Any:
    """transformers' `generate` refuses an argument that the family's `forward` does not name."""
    original = type(model).generate
    ids, mask = args[0] if args else kwargs.get("input_ids", kwargs.get("inputs")), kwargs.get("attention_mask")
    if ids is not None and "template" in getattr(model.config.get_text_config(), "kalman", {}):
        for index, row in enumerate(ids):
            check_system_prompt(model, (row if mask is None else row[mask[index, -len(row) :].bool()]).tolist())
    if "output_variance" not in kwargs:
        with rolling_back(model, args, kwargs):
            return original(model, *args, **kwargs)

    def run(*args: Any, output_variance: bool, **kwargs: Any) -> Any:
        def ask(module: nn.Module, inputs: Any, options: dict[str, Any]) -> Any:
            return inputs, options | {"output_variance": output_variance}

        with model.register_forward_pre_hook(ask, with_kwargs=True, prepend=True):
            return original(model, *args, **kwargs)

    return generate_with_variances(model, run, *args, **kwargs)
