"""Key-value tasks, from MAD (Poli et al., arXiv 2403.17844) and Zoology (Arora et al., arXiv 2312.04927).

Keys are the lower half of the ordinary tokens and values the upper half. Any special tokens come last.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from kla.data.indexed import IGNORE
from kla.data.synthetic.task import Example, Task
from kla.sizes import check_sizes


def _every_next(text: Example) -> Example:
    """From tokens, and flags that mark the answers among them, to inputs and labels."""
    return text[0][:-1], text[0][1:]


def _only_answers(text: Example) -> Example:
    return text[0][:-1], np.where(text[1], text[0], IGNORE)[1:]


class InContextRecall(Task):
    """Pairs follow one another. At a key that has come before, give its value.

    Args:
        noise_fraction: the share of tokens that are noise, scattered between the pairs.
        noise_vocab_size: the part of vocab_size that is kept for noise.
        published: follow MAD. Noise replaces whole pairs at random, the last value is cut off, and training asks for
            every next token.
    """

    def __init__(
        self,
        vocab_size: int = 16,
        seq_len: int = 128,
        noise_fraction: float = 0.0,
        noise_vocab_size: int = 0,
        published: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(vocab_size, seq_len, **options)
        if not 0 <= noise_fraction < 1:
            raise ValueError(f"noise_fraction must be at least 0 and below 1, got {noise_fraction}")
        self.noise_fraction, self.noise_vocab_size = noise_fraction, noise_vocab_size
        self.published = self.accuracy_by_token = published
        self.require(f"for a noise_fraction of {noise_fraction}", noise_vocab_size=int(noise_fraction > 0))
        self.require("for keys, values and noise", vocab_size=noise_vocab_size + 4)
        length = min(seq_len, self.grow_from or seq_len)
        name = "seq_len" if length == seq_len else "grow_from"
        if length * (1 - noise_fraction) < 4:
            raise ValueError(f"{name} {length} leaves no room for two pairs; raise it, or lower noise_fraction")

    @property
    def pairs(self) -> int:
        return int(self.seq_len * (1 - self.noise_fraction) / 2)

    def example(self, rng: Generator) -> Example:
        return _every_next(self._as_published(rng)) if self.published else self._scattered(rng)

    def val_example(self, rng: Generator) -> Example:
        return _only_answers(self._as_published(rng)) if self.published else self._scattered(rng)

    def _as_published(self, rng: Generator) -> Example:
        ordinary, count = self.vocab_size - self.noise_vocab_size, self.seq_len // 2
        real = rng.random(count) >= self.noise_fraction
        real[rng.integers(count - 1)] = real[-1] = True
        keys = rng.integers(ordinary // 2, size=real.sum())
        keys[-1] = rng.choice(np.unique(keys[:-1]))
        pairs, known = np.zeros((count, 2), np.int64), np.zeros((count, 2), bool)
        pairs[real] = np.stack([keys, rng.integers(ordinary // 2, ordinary, ordinary // 2)[keys]], 1)
        pairs[~real] = rng.integers(ordinary, self.vocab_size, (count - len(keys), 2))
        known[np.delete(np.flatnonzero(real), np.unique(keys, return_index=True)[1]), 1] = True
        return pairs.flatten(), known.flatten()

    def _scattered(self, rng: Generator) -> Example:
        ordinary = self.vocab_size - self.noise_vocab_size
        keys = rng.integers(ordinary // 2, size=self.pairs)
        keys[-1] = keys[rng.integers(self.pairs - 1)]  # so that every example asks something
        values = rng.integers(ordinary // 2, ordinary, ordinary // 2)[keys]
        # Without noise, an odd length ends on one spare token.
        tokens, places = np.zeros(self.seq_len, np.int64), np.arange(self.pairs)
        if self.noise_vocab_size:
            tokens = rng.integers(ordinary, self.vocab_size, self.seq_len)
            places = np.sort(rng.choice(self.seq_len - self.pairs, self.pairs, replace=False))
        places = places + np.arange(self.pairs)  # a pair takes two places
        labels = np.full(self.seq_len, IGNORE)
        tokens[places], tokens[places + 1], labels[places] = keys, values, values
        labels[places[np.unique(keys, return_index=True)[1]]] = IGNORE
        return tokens, labels


class FuzzyRecall(Task):
    """In-context recall in which a key or a value is a run of tokens. Validation keys all have the greatest length.

    Args:
        span: the most tokens in a key, and in a value.
        published: follow MAD. Keys come from all runs of distinct tokens, so few come again. One pair is repeated at
            the end, the last token pads the start, and training asks for every next token.
    """

    def __init__(
        self, vocab_size: int = 16, seq_len: int = 128, span: int = 3, published: bool = False, **options: Any
    ) -> None:
        super().__init__(vocab_size, seq_len, **options)
        check_sizes(span=span)
        self.span, self.published, self.accuracy_by_token = span, published, published
        self.require("for keys and values", vocab_size=max(4, 2 * span + 1) if published else 4)
        self.require(f"for two pairs with a span of {span}", seq_len=4 * span)
        self.require("for two pairs", grow_from=4)

    @property
    def _span(self) -> int:
        """Short examples have shorter runs."""
        return min(self.span, self.seq_len // 4)

    def example(self, rng: Generator, shortest_key: int = 1) -> Example:
        if self.published:
            return _every_next(self._as_published(rng, shortest_key))
        size = self.seq_len // (2 * self._span) - 1  # fewer pairs than fit, so that one must come again
        keys = self._runs(rng, size, 0, self.vocab_size // 2, shortest_key)
        values = dict(zip(keys, self._runs(rng, size, self.vocab_size // 2, self.vocab_size, 1), strict=True))
        tokens: list[int] = []
        labels, seen = np.full(self.seq_len + 2 * self._span, IGNORE), set()
        while len(tokens) < self.seq_len:
            key = keys[rng.integers(size)]
            tokens += key + values[key]
            if key in seen:  # each token of the value is asked for one place before it comes
                labels[len(tokens) - len(values[key]) - 1 : len(tokens) - 1] = values[key]
            seen.add(key)
        return np.array(tokens[: self.seq_len]), labels[: self.seq_len]

    def val_example(self, rng: Generator) -> Example:
        return _only_answers(self._as_published(rng, self._span)) if self.published else self.example(rng, self._span)

    def _as_published(self, rng: Generator, shortest_key: int) -> Example:
        pad, values = self.vocab_size - 1, dict[tuple[int, ...], tuple[int, ...]]()

        def run(low: int, high: int, shortest: int) -> tuple[int, ...]:
            return tuple((low + rng.permutation(high - low))[: rng.integers(shortest, self._span + 1)].tolist())

        def new_key() -> tuple[int, ...]:
            values.setdefault(key := run(0, pad // 2, shortest_key), run(pad // 2, pad, 1))
            return key

        probe = new_key()
        keys, used = [], 2 * len(probe + values[probe])
        while used + 2 * self._span <= self.seq_len:
            keys.append(key := new_key())
            used += len(key + values[key])
        keys.insert(rng.integers(len(keys) + 1), probe)
        tokens, known = [pad] * (self.seq_len + 1 - used), [False] * (self.seq_len + 1 - used)
        for place, key in enumerate([*keys, probe]):
            tokens += key + values[key]
            known += [False] * len(key) + [key in keys[:place]] * len(values[key])
        return np.array(tokens), np.array(known)

    def _runs(self, rng: Generator, count: int, low: int, high: int, shortest: int) -> list[tuple[int, ...]]:
        runs, lengths = rng.integers(low, high, (count, self._span)), rng.integers(shortest, self._span + 1, count)
        return [tuple(run[:length]) for run, length in zip(runs.tolist(), lengths, strict=True)]


class MultiQueryRecall(Task):
    """Pairs with distinct keys come first. Then each key comes once more, among blanks: give its value.

    Args:
        pairs: in an example. While examples are too short for them, as many as fit.
        unlisted: keys that were never listed, which each validation example also asks for. They have no label.
        published: follow Zoology. Values are distinct, random tokens take the place of blanks, and a question is the
            likelier the sooner it comes, by a power law.
    """

    def __init__(
        self,
        vocab_size: int = 256,
        seq_len: int = 128,
        pairs: int = 32,
        unlisted: int = 0,
        published: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(vocab_size, seq_len, **options)
        check_sizes(pairs=pairs)
        self.pairs, self.unlisted, self.published = pairs, unlisted, published
        self.require(unlisted=0)
        if unlisted and published:
            raise ValueError("with published=True, the random tokens already hold unlisted keys; leave out unlisted")
        why, room = f"for {pairs} pairs" + f" and {unlisted} unlisted keys" * (unlisted > 0), 3 + published
        self.require(why, vocab_size=2 * (pairs + unlisted) + 1 + published, seq_len=room * pairs + unlisted)
        self.require("for one pair", grow_from=room)

    def example(self, rng: Generator, unlisted: int = 0) -> Example:
        pairs = min(self.pairs, self.seq_len // (3 + self.published))
        blank, half, listed = self.vocab_size - 1, self.vocab_size // 2, 2 * pairs
        if self.published:
            keys = 1 + rng.choice(half - 1, pairs, replace=False)
            values = half + rng.choice(self.vocab_size - half, pairs, replace=False)
            odds = np.arange(1, (self.seq_len - listed) // 2 + 1) ** -0.99
            places = listed + 2 * rng.choice(len(odds), pairs, replace=False, p=odds / odds.sum())
            tokens = rng.integers(self.vocab_size, size=self.seq_len)
        else:
            keys = rng.choice(blank // 2, pairs + unlisted, replace=False)
            values = rng.integers(blank // 2, blank, pairs)
            places = listed + rng.choice(self.seq_len - listed, pairs + unlisted, replace=False)
            tokens = np.full(self.seq_len, blank)
        labels = np.full(self.seq_len, IGNORE)
        tokens[0:listed:2], tokens[1:listed:2] = keys[:pairs], values
        tokens[places], labels[places[:pairs]] = keys, values
        return tokens, labels

    def val_example(self, rng: Generator) -> Example:
        return self.example(rng, self.unlisted)


class Memorization(Task):
    """Each key is followed by a prompt: give its value there. Values are never shown, and the seed fixes them."""

    def __init__(self, vocab_size: int = 256, seq_len: int = 32, **options: Any) -> None:
        super().__init__(vocab_size, seq_len, **options)
        self.require("for a key, a value and the prompt", vocab_size=3, seq_len=2, grow_from=2)

    def example(self, rng: Generator) -> Example:
        prompt = self.vocab_size - 1
        facts = prompt // 2 + np.random.default_rng(self.seed).permutation(prompt // 2)
        tokens, labels = np.full(self.seq_len, prompt), np.full(self.seq_len, IGNORE)
        tokens[:-1:2] = rng.integers(prompt // 2, size=self.seq_len // 2)
        labels[1::2] = facts[tokens[:-1:2]]
        return tokens, labels
