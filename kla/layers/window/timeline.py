"""When tokens leave the window, for rows that differ in their padding and their documents.

Within a call, a token's *time* counts the real tokens of its row, from the start of the document that the state was in.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.layers.window.state import Layout


class Timeline(NamedTuple):
    """At most one eviction falls in a block of steps. Entry j of `J + 1` describes the cache before block j."""

    now: Tensor  # [B, J·block]: the time of each step's token. Padding has that of the real token before it
    start: Tensor  # [B, J·block]: the time at which its document started
    window_start: Tensor  # [B, J + 1]: the time of the oldest token in the window
    edge: Tensor  # [B, J + 1]: `window_start` as the latest eviction left it
    edge_start: Tensor  # [B, J + 1]: the start of the document of that eviction
    times: Tensor  # [B, L]: those of the old window, the new real tokens, and then some that no query reaches
    source: Tensor  # [B, L]: where the token of that time lies among the old window's slots and the new tokens


def count_tokens(length: Tensor, steps: int, mask: Tensor | None, reset: Tensor | None) -> tuple[Tensor, Tensor]:
    """`now` and `start`, [B, steps], after `length` [B] tokens."""
    seen = torch.arange(1, steps + 1, device=length.device) if mask is None else mask.cumsum(1)
    now = length[:, None] + seen - 1
    if reset is None:
        return now, torch.zeros_like(now)
    return now, (now * (reset if mask is None else reset & mask)).cummax(1).values


def make_timeline(layout: Layout, length: Tensor, steps: int, mask: Tensor | None, reset: Tensor | None) -> Timeline:
    now, start = count_tokens(length, steps, mask, reset)
    filling = -steps % layout.block
    now = torch.cat([length[:, None] - 1, now, now[:, -1:].expand(-1, filling)], 1)
    start = torch.cat([torch.zeros_like(start[:, :1]), start, start[:, -1:].expand(-1, filling)], 1)
    evicted = layout.window_start(now - start)
    window_start = start + evicted
    edge, edge_start = ((t * (evicted > 0)).cummax(1).values for t in (window_start, start))

    times = window_start[:, :1] + torch.arange(layout.capacity + steps + 1, device=length.device)
    new = (times - length[:, None]).clamp(0, steps - 1)
    if mask is not None:
        new = (~mask).byte().argsort(dim=1, stable=True).gather(1, new)
    source = torch.where(times < length[:, None], times - times[:, :1], layout.capacity + new)
    window_start, edge, edge_start = (t[:, :: layout.block] for t in (window_start, edge, edge_start))
    return Timeline(now[:, 1:], start[:, 1:], window_start, edge, edge_start, times, source)


def pick(pool: Tensor, index: Tensor) -> Tensor:
    """Rows of `pool` [B, H, N, width] by `index` [B, H or 1, ...]. It copies whole rows, unlike `gather`."""
    B, H, N, width = pool.shape
    first = torch.arange(0, B * H * N, N, device=pool.device).view(B, H, *[1] * (index.ndim - 2))
    return F.embedding(index + first, pool.reshape(-1, width))
