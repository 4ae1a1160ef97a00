"""Which old tokens a head keeps."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.layers.window.state import NEVER, REACH
from kla.layers.window.timeline import Timeline

FADE = 1 / 8192  # what a score loses for each token of age, so that new tokens can always win a place
MAX_SCORE, PINNED = 100.0, 1000.0  # a pinned token has PINNED added to its score, and does not fade


def with_neighbours(scores: Tensor) -> Tensor:
    """A fact is a phrase, so a token gets the mean of its own score and its neighbourhood's. Scores are [B, H, T]."""
    bonus = PINNED * (scores > PINNED / 2)
    own = scores - bonus
    return bonus + (own + F.avg_pool1d(own, 2 * REACH + 1, 1, REACH, count_include_pad=False)) / 2


class Selection(NamedTuple):
    kept: Tensor  # [B, H, J + 1, size]: the candidates that are kept before each block. An empty slot names the last
    evicted: Tensor  # [B, H, J, block]: those that are evicted in it
    is_evicted: Tensor  # [B, H, J, block]: false where there are fewer
    expiry: Tensor  # [B, H, candidates]: the time of the first query that does not see each


def select(scores: Tensor, times: Tensor, timeline: Timeline, size: int, block: int, evicted_at: Tensor) -> Selection:
    """Among the candidates [B, H, n] that have left the window, keep the best `size`.

    All scores fade alike, so their order never changes, and one sort serves every block.
    """
    age = timeline.now[:, None, -1:] - times
    order = (scores - FADE * age * (scores < PINNED / 2)).argsort(dim=2, descending=True, stable=True)
    ranked_times = times.gather(2, order)[:, :, None]
    has_left = (ranked_times >= timeline.edge_start[:, None, :, None]) & (
        ranked_times < timeline.edge[:, None, :, None]
    )
    rank = has_left.cumsum(3, dtype=torch.int32)
    is_out = has_left & (rank > size)
    is_new = is_out[:, :, 1:] & ~is_out[:, :, :-1]
    last = times.shape[2] - 1

    def first(counts: Tensor, many: int) -> Tensor:
        wanted = torch.arange(1, many + 1, dtype=counts.dtype, device=counts.device).expand(*counts.shape[:3], -1)
        found = torch.searchsorted(counts, wanted.contiguous())
        return F.pad(order, (0, 1), value=last).gather(2, found.flatten(2)).view_as(found)

    evicted = first(is_new.cumsum(3, dtype=torch.int32), block)
    when = torch.where(evicted < last, evicted_at[:, None, 1:, None], NEVER)
    expiry = torch.full_like(times, NEVER).scatter(2, evicted.flatten(2), when.flatten(2))
    return Selection(first(rank, size), evicted, evicted < last, expiry)
