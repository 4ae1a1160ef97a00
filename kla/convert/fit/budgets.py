"""Share a cache's bytes among the window and the heads."""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from kla.convert.swap.families import LayerSizes
from kla.layers.window import Layout
from kla.layers.window.eviction import with_neighbours
from kla.layers.window.state import MAX_TOKENS

WINDOW, KEEP = 128, 128  # the defaults
WINDOW_SHARE = 0.43  # of the tokens that --memory pays for
CONTEXT = 4096  # budgets are shared out for a text of at least this length
# In a chat model, a head's least budget as a share of the mean. Answering a question takes more heads than going on
# with a text does, and a chat's turns tell them which few tokens to hold.
EVEN_IN_CHATS = 0.44
EARLY_LAYERS = 1 / 8  # these fetch no facts, and a few old tokens only mislead them


class Prices(NamedTuple):
    """What the caches of some layers take, for one sequence."""

    sizes: list[LayerSizes]
    dtype: torch.dtype

    def bytes(self, layouts: list[Layout]) -> int:
        like = torch.empty(0, dtype=self.dtype, device="meta")
        states = (layout.empty_state(1, s.key, s.value, like) for layout, s in zip(layouts, self.sizes, strict=True))
        return sum(tensor.nbytes for state in states for tensor in state)

    def even(self, window: int, keep: int) -> list[Layout]:
        return [Layout(window, (keep,) * size.kv_heads) for size in self.sizes]

    @property
    def token(self) -> int:
        """The bytes of one token's keys and values, in every head."""
        return sum(size.kv_heads * (size.key + size.value) for size in self.sizes) * self.dtype.itemsize


def choose_sizes(prices: Prices, memory: int | None, window: int | None, keep: int | None) -> tuple[int, int]:
    """The window, and the heads' mean budget. Whichever is not given fills what is left of `memory`."""
    if memory is None:
        return WINDOW if window is None else window, KEEP if keep is None else keep
    if (least := prices.bytes(prices.even(window or 1, keep or 0))) > memory:
        raise ValueError(f"--memory is too small: this cache needs at least {least / 1e6:.3g}MB in {prices.dtype}")
    if memory > prices.token * MAX_TOKENS:
        raise ValueError(f"--memory is too large: it would hold more than {MAX_TOKENS:,} tokens")
    if keep is not None:
        return largest(lambda size: prices.bytes(prices.even(size, keep)) <= memory, 1), keep
    if window is None:
        most = largest(lambda size: prices.bytes(prices.even(size, 0)) <= memory, 1)
        window = max(1, min(most, round(WINDOW_SHARE * memory / prices.token)))
    return window, largest(lambda size: prices.bytes(prices.even(window, size)) <= memory, 0)


def largest(fits: Callable[[int], bool], least: int) -> int:
    """The largest size that `fits`, or one below `least` if none does."""
    return bisect_left(range(MAX_TOKENS + 1), True, least, key=lambda size: not fits(size)) - 1


def context_for(keep: int, limit: int | None) -> int:
    return min(max(CONTEXT, 8 * keep), limit or MAX_TOKENS, MAX_TOKENS)


def share_budgets(scores: list[Tensor], keep: int, context: int, even: float = 0.0) -> list[tuple[int, ...]]:
    """Budgets with the mean `keep`, from each layer's scores [H, T].

    One threshold serves all heads. A head's budget is the number of tokens that would pass it in `context` tokens.
    After the early layers, it also gets `even` times the mean.
    """
    by_head = with_neighbours(torch.cat(scores)[None])[0]
    ranked = by_head.flatten().sort(descending=True).values
    threshold = ranked[min(len(ranked) - 1, len(ranked) * keep // context)]
    passed = (by_head >= threshold).sum(1).double()
    depth = torch.cat([torch.full((len(layer),), (i + 0.5) / len(scores)) for i, layer in enumerate(scores)])
    floor = round(even * keep) * (depth > EARLY_LAYERS).to(passed.device)
    edges = (passed.cumsum(0) / passed.sum() * (keep - floor).sum()).round().long()  # so that the total is exact
    budgets = floor + edges.diff(prepend=edges.new_zeros(1))
    return [tuple(part.tolist()) for part in budgets.split([len(layer) for layer in scores])]
