"""`output_variance` for `generate`, in any model whose outputs have `variances`."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import get_ident
from typing import Any

from torch import Tensor, nn
from transformers.generation.utils import GenerateBeamDecoderOnlyOutput, GenerateDecoderOnlyOutput

Variances = tuple[Tensor | None, ...]  # [B, T, width] for each layer, and None for softmax


@dataclass
class GenerateVarianceOutput(GenerateDecoderOnlyOutput):
    variances: tuple[Variances, ...] | None = None


@dataclass
class GenerateBeamVarianceOutput(GenerateBeamDecoderOnlyOutput):
    variances: tuple[Variances, ...] | None = None


def generation_option(model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], name: str) -> Any:
    """From the arguments of `generate`, or else from a generation config."""
    sources = *args[1:2], kwargs.get("generation_config"), model.generation_config
    return kwargs.get(name, next(filter(None, (getattr(source, name, None) for source in sources)), None))


def generate_with_variances(model: nn.Module, generate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call `generate`, which is transformers' method bound to `model`, and honour `output_variance=True` in `kwargs`.

    The result then has the `variances` of each step, laid out as its `hidden_states` are: the first step covers the
    prompt, and with beams there is a row for each beam. As with `output_scores`, only `return_dict_in_generate=True`
    returns them. `model` must take `output_variance`, and name it in the signature of its `forward`.
    """
    if not kwargs.get("output_variance"):
        return generate(*args, **kwargs)
    steps: list[Variances] = []
    thread = get_ident()

    def keep(module: nn.Module, inputs: Any, options: dict[str, Any], output: Any) -> None:
        # Another thread may be using the model, and guidance makes calls of its own.
        if get_ident() == thread and options.get("output_variance"):
            steps.append(output.variances)

    for name in ("prefill_chunk_size", "prompt_lookup_num_tokens", "assistant_model"):
        if generation_option(model, args, kwargs, name):
            raise ValueError(f"output_variance needs one call of the model for each new token; leave out {name}")
    with model.register_forward_hook(keep, with_kwargs=True):
        result = generate(*args, **kwargs)
    if isinstance(result, Tensor):
        return result
    kind = GenerateBeamVarianceOutput if isinstance(result, GenerateBeamDecoderOnlyOutput) else GenerateVarianceOutput
    return kind(**result, variances=tuple(steps))
