"""Stream a model's continuation of a prompt, one token at a time from its state."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field

import torch
from torch import Tensor
from tqdm import tqdm
from transformers import Cache, PreTrainedModel, PreTrainedTokenizerBase, TopKLogitsWarper, TopPLogitsWarper

from kla.models.compat import CACHE
from kla.models.loading import frequency_switch, position_limit
from kla.models.tokenizer import document_marks, encode

DEFAULT_LENGTH = 300  # tokens
_PIECE = 1024  # a long prompt is read in pieces
_COLDEST = 1e-300  # a logit divided by less would overflow


@dataclass
class SamplerState:
    """All that a sampler remembers of its text."""

    cache: Cache | None = None
    unread: list[int] = field(default_factory=list)  # the ids that follow those in the cache
    early: list[int] = field(default_factory=list)  # those in the cache, while a switch of frequencies lies ahead

    @property
    def cached(self) -> int:
        return 0 if self.cache is None else self.cache.get_seq_length()


@dataclass
class Sampling:
    """A temperature of 0 is greedy. The default length is 300 tokens, or as many as the model has positions left."""

    max_new_tokens: int | None = None
    temperature: float = 0.8
    top_k: int = 0
    top_p: float = 1.0
    seed: int | None = None

    def __post_init__(self) -> None:
        length, temperature, top_k, top_p, seed = vars(self).values()
        if (length is not None and length < 1) or top_k < 0:
            raise ValueError(f"max_new_tokens must be at least 1 and top_k at least 0, got {length} and {top_k}")
        if not (0 <= temperature < math.inf and 0 < top_p <= 1):
            raise ValueError(f"temperature must be at least 0 and top_p in (0, 1], got {temperature} and {top_p}")
        if 0 < temperature < _COLDEST:
            raise ValueError(f"a temperature of {temperature} is too small to divide by; use 0, which is greedy")
        if seed is not None and not -(2**63) <= seed < 2**64:
            raise ValueError(f"the seed must fit in 64 bits, got {seed}")


class Sampler:
    """Continues a text, and keeps the model's state so that more text can follow."""

    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, options: Sampling) -> None:
        self.model, self.tokenizer, self.options = model, tokenizer, options
        self.warpers: list[Callable[..., Tensor]] = [TopKLogitsWarper(options.top_k)] if options.top_k else []
        self.warpers += [TopPLogitsWarper(options.top_p)] if options.top_p < 1 else []
        self.generator = torch.Generator()
        self.generator.manual_seed(self.generator.seed() if options.seed is None else options.seed)
        ends = getattr(model.generation_config, "eos_token_id", None)
        self.stops = {*document_marks(tokenizer), *(ends if isinstance(ends, list) else [ends])}
        self.context = SamplerState()

    def write(self, ids: list[int]) -> Iterator[str]:
        """Pieces of new text after `ids`, up to a token that ends the document or the turn."""
        room, count = self._room(ids, self.options.max_new_tokens or 1), self.options.max_new_tokens
        self.context.unread += ids
        return _decode(self.tokenizer, self.context.unread[-4:], self._tokens(count or int(min(DEFAULT_LENGTH, room))))

    def read(self, ids: list[int], progress: bool = False) -> Tensor:
        """Take `ids` into the cache, after all that was unread. Return the logits of the next token."""
        context, switch, first = self.context, frequency_switch(self.model), _PIECE
        self._room(ids, 0)
        ids = context.unread + ids
        if switch is not None and context.cached <= switch < context.cached + len(ids):
            # Every key depends on the length here, so the model has to read all again, and see that length at once.
            ids, context.cache, first = context.early + ids, None, max(_PIECE, switch + 1)
        pieces = torch.tensor([ids], device=self.model.device).tensor_split(list(range(first, len(ids), _PIECE)), 1)
        with (
            torch.no_grad(),
            tqdm(desc="reading", total=len(ids), unit=" tokens") if progress else nullcontext() as bar,
        ):
            for piece in pieces:
                out = self.model(piece, use_cache=True, logits_to_keep=1, **{CACHE: context.cache})
                context.cache = out[CACHE]
                if bar is not None:
                    bar.update(piece.shape[1])
        context.unread, context.early = [], context.early + ids if context.cached <= (switch or 0) else []
        return out.logits[:, -1, : len(self.tokenizer)]

    def _room(self, ids: list[int], needed: int) -> float:
        """The positions that are left after `ids`."""
        limit, taken = position_limit(self.model), self.context.cached + len(self.context.unread) + len(ids)
        if limit is not None and taken + needed > limit:
            advice = f", or set --max-new-tokens to at most {limit - taken}" if limit > taken else ""
            raise ValueError(
                f"this model has {limit} positions, and the prompt takes {taken}; shorten the prompt{advice}"
            )
        return math.inf if limit is None else limit - taken

    def _tokens(self, count: int) -> Iterator[int]:
        for _ in range(count):
            scores = self.read([]).cpu().double()
            if scores.isnan().any():
                raise ValueError("the model predicts NaN: its weights are damaged")
            token = self._draw(scores)
            if token in self.stops:
                return
            self.context.unread = [token]
            yield token

    def _draw(self, scores: Tensor) -> int:
        if not self.options.temperature:
            return int(scores.argmax())
        scores = scores / self.options.temperature
        for warper in self.warpers:
            scores = warper(None, scores)
        return int(torch.multinomial(scores.softmax(-1), 1, generator=self.generator))


def stream_text(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, prompt: str, how: Sampling
) -> Iterator[str]:
    """The continuation of one prompt."""
    (start, end), ids = document_marks(tokenizer), encode(tokenizer, prompt, as_text=True)
    return Sampler(model, tokenizer, how).write([start, *ids] if not ids or start != end else ids)


def _decode(tokenizer: PreTrainedTokenizerBase, shown: list[int], tokens: Iterable[int]) -> Iterator[str]:
    """A token's text can depend on those before it, and a character can take several tokens."""

    def news() -> str:
        before, after = (tokenizer.decode(ids, clean_up_tokenization_spaces=False) for ids in (shown, shown + held))
        return str(after[len(before) :])

    held: list[int] = []
    for token in tokens:
        held.append(token)
        text = news()
        if text and (not text.endswith("\ufffd") or len(held) > 16):
            yield text
            shown, held = held, []
    if held:
        yield news()
