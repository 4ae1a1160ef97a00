"""What window attention remembers, and where in the cache each head's tokens lie."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from kla.belief import portable

SINKS = 4
BLOCK = 32  # tokens that leave the window together, if it holds at least twice as many
REACH = 3  # neighbours on each side that have a say in a token's score
NEVER = 2**31 - 1  # the position of an empty slot
MAX_TOKENS = 2**20  # in a window or a budget

Count = TypeVar("Count", int, Tensor)


def check_window(window: int, keep: int) -> None:
    for name, size in (("window", window), ("keep", keep)):
        if not isinstance(size, int) or isinstance(size, bool) or not 0 <= size <= MAX_TOKENS:
            raise ValueError(f"{name} must be a whole number of tokens, 0 or more and at most 2**20; got {size!r}")
    if keep and not window:
        raise ValueError(f"keep={keep} chooses among the tokens that leave a window; set window too, such as window=64")


@portable
class WindowState(NamedTuple):
    """The N slots of a row are each head's window, then each head's summary token, then each head's kept tokens."""

    keys: Tensor  # [B, N, S]
    values: Tensor  # [B, N, D]
    positions: Tensor  # [B, N]: in the document. A query sees the slots whose position it has reached
    window_scores: Tensor  # [B, H, REACH + capacity]: as each token scored by itself
    kept_scores: Tensor  # [B, kept slots]
    sums: Tensor  # [B, H, 1 + S + D + 1]: of 1, k, v and mean(v²) over the evicted tokens, the older ones faded
    products: Tensor  # [B, heads with a covariance, S, S + D]: the same sums, of k ⊗ (k, v)
    length: Tensor  # [B]: the tokens of the document so far. It is on the CPU, so that a step waits for no GPU


class HeadGroup(NamedTuple):
    """Neighbouring heads that are alike, and so run as one batch."""

    heads: slice
    size: int  # the kept slots of each, sinks included
    kept: slice  # among the layer's kept slots
    covariances: slice  # among the layer's covariances; empty if these heads have none


@dataclass(frozen=True)
class Layout:
    """The sizes of one layer's cache."""

    window: int  # a query sees at least this many recent tokens, its own included
    keep: tuple[int, ...]  # each key-value head's budget of older tokens, besides the sinks
    covariance: tuple[int, ...] = ()  # the heads whose filter has one, in order
    block: int = field(init=False, repr=False)
    capacity: int = field(init=False, repr=False)  # the window grows to this size before a block leaves it
    summaries: slice = field(init=False, repr=False, compare=False)  # the summary tokens' slots
    slots: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for keep in self.keep:
            check_window(self.window, keep)
        if not self.window or list(self.covariance) != [h for h in range(len(self.keep)) if h in self.covariance]:
            raise ValueError(f"a cache needs a window, and its covariances must name its heads in order; got {self}")
        # Worked out once, since every decoded token asks for them.
        block, heads = max(1, min(BLOCK, self.window // 2)), len(self.keep)
        capacity = self.window + block - 1
        summaries = slice(heads * capacity, heads * (capacity + 1))
        slots = summaries.stop + SINKS * heads + sum(self.keep)
        vars(self).update(block=block, capacity=capacity, summaries=summaries, slots=slots)

    def window_start(self, position: Count) -> Count:
        """The position of the oldest token in the window of the query at `position`."""
        start = (position + 1 - self.window) // self.block * self.block
        return start * (start > 0)

    def groups(self) -> Iterator[HeadGroup]:
        head = slot = covariance = 0
        kinds = [(keep, h in self.covariance) for h, keep in enumerate(self.keep)]  # torch 2.10 traces only a list
        for (keep, has_covariance), run in groupby(kinds):
            count, size = len(list(run)), SINKS + keep
            stops = head + count, slot + count * size, covariance + count * has_covariance
            yield HeadGroup(slice(head, stops[0]), size, slice(slot, stops[1]), slice(covariance, stops[2]))
            head, slot, covariance = stops

    def owners(self) -> Tensor:
        """[N]: the head that each slot belongs to."""
        heads, kept = torch.arange(len(self.keep)), SINKS + torch.tensor(self.keep)
        return torch.cat([heads.repeat_interleave(self.capacity), heads, heads.repeat_interleave(kept)])

    def windows(self, slots: Tensor) -> Tensor:
        """A view [B, H, capacity, ...] of the windows in [B, N, ...]."""
        return slots[:, : self.summaries.start].unflatten(1, (len(self.keep), self.capacity))

    def empty_state(self, batch: int, key: int, value: int, like: Tensor) -> WindowState:
        heads, kept = len(self.keep), self.slots - self.summaries.stop
        exact = torch.promote_types(like.dtype, torch.float32)
        positions = like.new_full((batch, self.slots), NEVER, dtype=torch.int32)
        self.windows(positions)[:] = torch.arange(self.capacity, device=like.device)
        return WindowState(
            like.new_zeros(batch, self.slots, key),
            like.new_zeros(batch, self.slots, value),
            positions,
            like.new_zeros(batch, heads, REACH + self.capacity, dtype=exact),
            like.new_zeros(batch, kept, dtype=exact),
            like.new_zeros(batch, heads, key + value + 2, dtype=exact),
            like.new_zeros(batch, len(self.covariance), key, key + value, dtype=exact),
            torch.zeros(batch, dtype=torch.long, device="cpu"),
        )
