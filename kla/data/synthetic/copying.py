"""Selective copying, from MAD (Poli et al., arXiv 2403.17844)."""

from typing import Any

import numpy as np
from numpy.random import Generator

from kla.data.indexed import IGNORE
from kla.data.synthetic.task import Example, Task
from kla.sizes import check_sizes


class SelectiveCopying(Task):
    """A few tokens lie among blanks. At the prompts that end the example, give them in their order.

    Args:
        copies: the tokens to copy. While examples are too short for them, as many as fit.
        published: follow MAD. Each blank goes before one of the tokens, one prompt follows the last token, and the
            answers are read at blanks.
    """

    def __init__(
        self, vocab_size: int = 16, seq_len: int = 256, copies: int = 16, published: bool = False, **options: Any
    ) -> None:
        super().__init__(vocab_size, seq_len, **options)
        check_sizes(copies=copies)
        self.copies, self.published, self.accuracy_by_token = copies, published, published
        self.require("for two tokens, the blank and the prompt", vocab_size=4)
        self.require(f"for {copies} copies", seq_len=2 * copies + published)
        self.require("for one copy", grow_from=2 + published)

    def example(self, rng: Generator) -> Example:
        copies = min(self.copies, (self.seq_len - self.published) // 2)
        blank, prompt, end = self.vocab_size - 2, self.vocab_size - 1, self.seq_len - copies
        tokens, labels = np.full(self.seq_len, blank), np.full(self.seq_len, IGNORE)
        labels[end:] = rng.integers(blank, size=copies)
        if self.published:
            blanks_before = rng.multinomial(end - copies - 1, np.full(copies, 1 / copies))
            tokens[end - 1], places = prompt, (blanks_before + 1).cumsum() - 1
        else:
            tokens[end:], places = prompt, np.sort(rng.choice(end, copies, replace=False))
        tokens[places] = labels[end:]
        return tokens, labels
