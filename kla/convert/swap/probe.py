"""Find out what a transformers model's attention does by running a few tokens through it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import product

import torch
from torch import Tensor, nn
from transformers import DynamicCache, PreTrainedModel

from kla.convert.swap import families, interface
from kla.convert.swap.stand_ins import StandIn, standing_in
from kla.layers.multihead import is_swapped
from kla.layers.window import Rotary, SoftmaxOptions
from kla.models.cache import state_layer
from kla.models.compat import CACHE

_TOKENS = 6
_TOLERANCE = 0.03  # of a layer's output, relative to its size. Half precision stays well within it
Calls = dict[nn.Module, list[tuple[Tensor, Tensor]]]  # each layer's input and output, for each time that it ran


def refusals(owner: PreTrainedModel, layers: list[nn.Module], window: int) -> dict[nn.Module, str]:
    """Those of the owner's `layers` that would not work as before once swapped, each with the reason.

    The model reads a few tokens, and then one more from its cache. It does so again with the layers swapped for a
    window that holds every token, which must change nothing.
    """
    with _undisturbed(owner):
        expected = []
        for implementation in dict.fromkeys([owner.config._attn_implementation, "eager"]):  # SDPA has no soft cap
            with suppress(Exception), _implemented_by(owner, implementation):
                expected.append(_run(owner, layers, None))
        if not expected:  # it needs inputs that we cannot make up, so its layers can only be checked as they run
            return {layer: interface.OWN_SOFTMAX for layer in layers if not families.names_the_interface(layer)}
        fault = partial(_fault, owner, expected, window)
        if fault(layers) is None:
            return {}
        found = {layer: reason for layer in layers if (reason := fault([layer]))}
        rest = [layer for layer in layers if layer not in found]
        reason = fault(rest) if rest else None
        return found | (dict.fromkeys(rest, reason) if reason else {})


def _fault(owner: PreTrainedModel, expected: list[Calls], window: int, layers: list[nn.Module]) -> str | None:
    is_causal = all(getattr(layer, "is_causal", True) for layer in layers)
    filters = {layer: interface.make_filter(layer, 4 * _TOKENS if is_causal else window, 0) for layer in layers}
    for reference in expected:
        try:
            with interface.attached(owner, filters):
                found = _run(owner, layers, reference)
        except interface.Unservable as error:
            return str(error)
        except Exception as error:  # a family's own code can fail in any way
            return f"the model fails once it is swapped ({type(error).__name__}: {str(error)[:200]})"
        if not is_causal or all(_agree(found[layer], reference[layer]) for layer in layers):
            return None
    return "it gives other outputs once it is swapped, so it does more than softmax over its own keys"


def _agree(found: list[tuple[Tensor, Tensor]], expected: list[tuple[Tensor, Tensor]]) -> bool:
    pairs = [(a.float(), b.float()) for (_, a), (_, b) in zip(found, expected, strict=True) if not a.is_meta]
    return all((a - b)[:, -3:].norm() <= _TOLERANCE * b[:, -3:].norm() + 1e-12 for a, b in pairs)  # after the padding


def _run(owner: PreTrainedModel, layers: list[nn.Module], reference: Calls | None) -> Calls:
    """With a `reference`, each layer gets the input that it had there, so that rounding does not add up."""
    calls: Calls = {layer: [] for layer in layers}

    def before(layer: nn.Module, args: tuple, kwargs: dict) -> tuple[tuple, dict] | None:
        if reference is None:
            return None
        hidden, name = reference[layer][len(calls[layer])][0], families.parameter_names(layer)[0]
        return ((hidden, *args[1:]), kwargs) if args else (args, kwargs | {name: hidden})

    def after(layer: nn.Module, args: tuple, kwargs: dict, output: Tensor | tuple) -> None:
        hidden = args[0] if args else kwargs[families.parameter_names(layer)[0]]
        calls[layer].append((hidden.clone(), (output if isinstance(output, Tensor) else output[0]).clone()))

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(before, with_kwargs=True, prepend=True))
            hooks.enter_context(layer.register_forward_hook(after, with_kwargs=True))
        if owner.main_input_name != "input_ids":
            owner(_made_up_input(owner), return_dict=True)
            return calls
        device = families.working_device(owner.get_input_embeddings())
        ids = torch.arange(2 * _TOKENS + 2, device=device).view(2, -1) % owner.config.get_text_config().vocab_size
        mask = torch.ones_like(ids)
        mask[1, 0] = 0
        decodes = {"use_cache": True} if all(getattr(layer, "is_causal", True) for layer in layers) else {}
        out = owner(ids[:, :-1], attention_mask=mask[:, :-1], return_dict=True, **decodes)
        if decodes and out.get(CACHE) is not None:
            owner(ids[:, -1:], attention_mask=mask, **decodes, **{CACHE: out[CACHE]})
    return calls


def _made_up_input(owner: PreTrainedModel) -> Tensor:
    config, name = owner.config, owner.main_input_name
    if name == "pixel_values":
        size = config.image_size
        shape = config.num_channels, *((size, size) if isinstance(size, int) else size)
    else:
        shape = (config.num_mel_bins, 2 * config.max_source_positions) if name == "input_features" else (4000,)
    return torch.randn(1, *shape).to(owner.device, owner.dtype)


@contextmanager
def _undisturbed(owner: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in owner.modules()}
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            owner.eval()
            yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def _implemented_by(owner: PreTrainedModel, implementation: str) -> Iterator[None]:
    before, owner.config._attn_implementation_internal = owner.config._attn_implementation, implementation
    try:
        yield
    finally:
        owner.config._attn_implementation_internal = before


class _Recorder(StandIn):
    seen: Tensor  # [heads, S]: the last token's queries and keys

    def attend(self, x: Tensor, q: Tensor, k: Tensor, v: Tensor, options: SoftmaxOptions) -> Tensor:
        self.seen = torch.cat([q[0, :, -1], k[0, :, -1]]).cpu()
        return super().attend(x, q, k, v, options)


def find_positions(owner: PreTrainedModel, layers: list[nn.Module]) -> list[Rotary] | None:
    """How each swapped layer's keys turn with their position; or None, unless that is all that any position does.

    A lone token attends only to itself. So at another position, its queries and keys show what the position does.
    """
    limit = getattr(owner.config, "max_position_embeddings", None)
    if not limit or len(layers) != getattr(owner.config, "num_hidden_layers", None) or not all(map(is_swapped, layers)):
        return None
    recorders = [_Recorder() for _ in layers]

    def seen_at(position: int) -> list[Tensor]:
        cache = DynamicCache()
        for index in range(len(layers)):
            state_layer(cache, index).advance(None, position)
        owner(torch.ones(1, 1, dtype=torch.long, device=device), use_cache=True, **{CACHE: cache})
        return [recorder.seen for recorder in recorders]

    with suppress(Exception), _undisturbed(owner), standing_in(layers, recorders):  # then nothing is known
        device = families.working_device(owner.get_input_embeddings())
        first = seen_at(0)
        guesses = [_guesses(owner, seen.shape[1], limit) for seen in first]
        try:
            for position in (min(3, limit - 1), limit - 1, 2 * limit):  # a table of positions fails before the last
                for index, later in enumerate(seen_at(position)):
                    guesses[index] = [g for g in guesses[index] if _explains(g, first[index], later, position)]
                if not all(guesses):
                    return None
        finally:
            seen_at(0)  # frequencies that follow the length go back to their first values
        return [found[0] for found in guesses]
    return None


def _guesses(owner: nn.Module, width: int, horizon: int) -> list[Rotary]:
    """No turning at all, and every usual arrangement of the frequencies that the model holds."""
    known = {
        tuple(t.float().tolist()) for name, t in owner.named_buffers() if name.endswith("inv_freq") and t.ndim == 1
    }
    return [Rotary((), 0, False, horizon)] + [
        Rotary(tuple(sign * f for f in frequencies), first * (width - 2 * len(frequencies)), interleaved, horizon)
        for frequencies, sign, first, interleaved in product(sorted(known), (1, -1), (0, 1), (False, True))
        if 2 * len(frequencies) <= width
    ]


def _explains(guess: Rotary, first: Tensor, later: Tensor, position: int) -> bool:
    rounding = 0.03 if first.dtype.itemsize < 4 else 1e-3
    first, later = first.float(), later.float()
    error = (guess.moved(first, position) - later).norm()
    return bool(error <= 0.02 * (later - first).norm() + rounding * first.norm())
