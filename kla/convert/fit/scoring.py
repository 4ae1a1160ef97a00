"""The table that `kla convert` ends with: memory, recall and perplexity."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import monotonic

import torch
import torch.nn.functional as F
from torch.utils._pytree import tree_leaves
from transformers import PreTrainedModel

from kla.convert.fit.facts import Quiz, make_facts, make_quiz
from kla.convert.fit.texts import Texts, start_of_text
from kla.layers.filters import upcast
from kla.models.compat import CACHE
from kla.models.loading import position_limit
from kla.models.tokenizer import encode

QUIZZES, SHORTEST, LONGEST = 2, 256, 4096
FACT_SHARE = 0.25  # the most of a quiz that its facts and questions may take
ZONE = 0.01, 0.85  # the part of the prose that holds the facts


@dataclass
class Row:
    label: str
    cache: int  # bytes
    recalled: int = 0
    asked: int = 0
    nats: float = 0.0
    tokens: int = 0

    @property
    def perplexity(self) -> float:
        return math.exp(min(700, self.nats / max(1, self.tokens)))

    @torch.no_grad()
    def scored(self, model: PreTrainedModel, quizzes: list[Quiz]) -> "Row":
        for quiz in quizzes:
            self._add(model, quiz)
        return self

    def _add(self, model: PreTrainedModel, quiz: Quiz) -> None:
        """The perplexity is that of the prose in the second half, where a small cache has long been full."""
        count = len(quiz.ids) - quiz.prose // 2
        logits = model(quiz.ids[None].to(model.device), use_cache=False, logits_to_keep=count).logits[0, -count:]
        losses = F.cross_entropy(upcast(logits[:-1]), quiz.ids[1 - count :].to(logits.device), reduction="none").cpu()
        losses, marks = losses[quiz.is_prose[1 - count :]], quiz.marks(logits.argmax(1).cpu())
        self.nats, self.tokens = self.nats + losses.sum().item(), self.tokens + len(losses)
        self.recalled, self.asked = self.recalled + sum(marks), self.asked + len(marks)


@torch.no_grad()
def seconds_per_token(model: PreTrainedModel, ids: list[int]) -> float:
    sample = torch.tensor([ids[: min(256, position_limit(model) or 256)]], device=model.device)
    model(sample[:, :1], use_cache=False)  # the first call reads the weights from the disk
    started = monotonic()
    model(sample, use_cache=False).logits.sum().item()
    return (monotonic() - started) / sample.shape[1]


def make_quizzes(texts: Texts, longest: int, tokens: float) -> list[Quiz]:
    """Quizzes on the held-out text that take no longer than that many `tokens` of short texts do."""
    length = min(longest, len(texts.held_out))
    while (cost := length * (1 + length / LONGEST / 5)) > tokens and length > SHORTEST:
        length //= 2
    quizzes, encoded = [], partial(encode, texts.tokenizer)
    for index in range(max(1, min(QUIZZES, len(texts.held_out) // length, int(min(tokens / cost, QUIZZES))))):
        facts = make_facts(rng := random.Random(index))
        room = FACT_SHARE * length / (2 * max(len(encoded(f". {fact.cue} {fact.answer}.")) for fact in facts))
        prose = start_of_text(texts.tokenizer) + texts.held_out[index * length :]
        quizzes.append(make_quiz(prose, facts[: int(room)], encoded, length, ZONE, rng))
    return quizzes


def table(rows: list[Row], tokens: int, dtype: torch.dtype) -> str:
    lines = [(f"at {tokens:,} tokens", f"cache in {str(dtype).removeprefix('torch.')}", "facts recalled", "perplexity")]
    lines += [(r.label, f"{r.cache / 1e6:.3g} MB", f"{r.recalled} of {r.asked}", f"{r.perplexity:.2f}") for r in rows]
    return "\n".join(f"{label:<22}{cache:>18}{facts:>16}{perplexity:>12}" for label, cache, facts, perplexity in lines)


@torch.no_grad()
def cache_size(model: PreTrainedModel) -> Callable[[int], int]:
    """The bytes after any number of tokens, from the cache after one."""
    layers = model(torch.zeros(1, 1, dtype=torch.long, device=model.device), use_cache=True)[CACHE].layers
    fixed = sum(t.nbytes for layer in layers for t in tree_leaves(getattr(layer, "state", ())))
    growing = [
        (layer.keys.nbytes + layer.values.nbytes, getattr(layer, "sliding_window", None))
        for layer in layers
        if getattr(layer, "keys", None) is not None
    ]
    return lambda tokens: fixed + sum(size * min(tokens, most or tokens) for size, most in growing)
