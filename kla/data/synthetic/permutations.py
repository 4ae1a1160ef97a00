"""Word problems of groups, which test state tracking (Merrill et al., arXiv 2404.08819)."""

from collections.abc import Iterable
from itertools import accumulate, combinations, permutations
from typing import Any

import numpy as np
from numpy.random import Generator

from kla.data.synthetic.task import Example, Task


class Composition(Task):
    """Token i is the i-th permutation of `group`. At each, give the product so far. The earlier one acts first."""

    def __init__(self, group: Iterable[tuple[int, ...]], seq_len: int, **options: Any) -> None:
        token = {p: index for index, p in enumerate(group)}
        super().__init__(len(token), seq_len, **options)
        self._products = [[token[tuple(later[i] for i in earlier)] for later in token] for earlier in token]

    def example(self, rng: Generator) -> Example:
        tokens = rng.integers(self.vocab_size, size=self.seq_len)
        return tokens, np.array(list(accumulate(tokens.tolist(), lambda so_far, token: self._products[so_far][token])))


class A5Composition(Composition):
    """Token i is the i-th even permutation of five things, in lexical order. At each, give the product so far."""

    def __init__(self, seq_len: int = 4, **options: Any) -> None:
        even = (p for p in permutations(range(5)) if sum(a > b for a, b in combinations(p, 2)) % 2 == 0)
        super().__init__(group=even, seq_len=seq_len, **options)


class S3Composition(Composition):
    """Token i is the i-th permutation of three things, in lexical order. At each, give the product so far."""

    def __init__(self, seq_len: int = 256, **options: Any) -> None:
        super().__init__(group=permutations(range(3)), seq_len=seq_len, **options)


class Parity(Composition):
    """The tokens are bits. At each, give the sum so far, modulo 2."""

    def __init__(self, seq_len: int = 256, **options: Any) -> None:
        super().__init__(group=permutations(range(2)), seq_len=seq_len, **options)
