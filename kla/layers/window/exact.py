"""The softmax over the window and the kept tokens, a block of queries at a time, with no T × T mask.

Keys are found by their index in a pool: the state's kept tokens, the state's window, then the new tokens.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.layers.filters import upcast
from kla.layers.window.state import Scores, Tokens
from kla.ops.window import DOCUMENT_BIT, FOREVER, SINKS

BLOCK = 64


class Clock(NamedTuple):
    """Where each new token stands. All but `line` are [B, T]."""

    line: Tensor  # [B, window + T]: the old window and the real new tokens, as indices after the pool's kept tokens
    seen: Tensor  # the real new tokens up to this one. So token `seen − 1` of the line leaves the window now
    length: Tensor  # the same, of its document, earlier calls included
    document: Tensor  # 0 for the one that the state was in


def make_clock(real: Tensor, reset: Tensor | None, before: Tensor, window: int) -> Clock:
    seen = real.cumsum(1)
    old = torch.arange(window, device=real.device).expand(real.shape[0], -1)
    line = torch.cat([old, window + (~real).byte().argsort(dim=1, stable=True)], 1)
    if reset is None:
        return Clock(line, seen, before[:, None] + seen, torch.zeros_like(seen))
    start = (seen * (reset & real)).cummax(1).values
    return Clock(line, seen, torch.where(start > 0, seen - start + 1, before[:, None] + seen), (reset & real).cumsum(1))


def pick(pool: Tensor, index: Tensor) -> Tensor:
    """Rows of `pool` [B, H, N, width] by `index` [B, H or 1, ...]. It copies whole rows, unlike `gather`."""
    B, H, N, width = pool.shape
    first = torch.arange(0, B * H * N, N, device=pool.device).view(B, H, *[1] * (index.ndim - 2))
    return F.embedding(index + first, pool.reshape(-1, width))


def rank(priority: Tensor, slots: int) -> Tensor:
    """For each block, its candidates from the best down: those kept before it, and those that leave the window in it.

    `priority` [B, H, slots + T] is that of the state's kept tokens, and then of the token that leaves at each step.
    """
    ids = torch.arange(priority.shape[2], device=priority.device).expand_as(priority)
    size, ranked = min(BLOCK, priority.shape[2] - slots), [ids[..., :slots]]
    padding = -(priority.shape[2] - slots) % size
    ids, priority = F.pad(ids, (0, padding), value=priority.shape[2]), F.pad(priority, (0, 1), value=-2)
    for block in ids[..., slots:].split(size, 2):
        both = torch.cat([ranked[-1][..., :slots], block], 2)
        ranked.append(both.gather(2, priority.gather(2, both).argsort(dim=2, descending=True)))
    return torch.stack(ranked[1:], 2)


def _blocks(x: Tensor, size: int, axis: int) -> Tensor:
    """Split time into blocks, and fill the last with copies of the last token."""
    if padding := -x.shape[axis] % size:
        x = torch.cat([x, x.narrow(axis, -1, 1).repeat_interleave(padding, axis)], axis)
    return x.unflatten(axis, (-1, size))


def attend(
    x: Tokens, pools: tuple[Tensor, Tensor], clock: Clock, ranked: Tensor, kept: list[Tensor], scores: Scores
) -> tuple[Tensor, Tensor]:
    """The output [B, query heads, T, D] and the log-sum-exp.

    `ranked` indexes each of `kept`: the candidates' priorities, their places, and their indices in the pools.
    """
    (B, H, T, _), device = x.k.shape, x.k.device
    size, window = min(BLOCK, T), clock.line.shape[1] - T
    slots, reach = ranked.shape[3] - size, scores.span or FOREVER
    seen, count, document = (_blocks(t, size, 1)[:, None, :, :, None] for t in clock[1:])
    priority, place, source = (
        F.pad(t, (0, 1)).gather(2, ranked.flatten(2)).view_as(ranked)[:, :, :, None] for t in kept
    )

    # 1. A candidate is kept from the step at which it leaves the window, until `slots` better ones have left too.
    steps = torch.arange(ranked.shape[2] * size, device=device).view(-1, size, 1).clamp(max=T - 1)
    left, age, is_sink = ranked[:, :, :, None] - slots <= steps, count - 1, place < SINKS
    oldest = place + torch.where(is_sink, reach - 1, min(reach - 1, scores.horizon or reach))
    shown = (
        left & (left.cumsum(4, dtype=torch.int32) <= slots) & (priority >> DOCUMENT_BIT == document) & (age <= oldest)
    )

    # 2. The block's windows lie in one stretch of the line.
    stretch = F.pad(seen[:, :, :-1, -1:], (0, 0, 0, 0, 1, 0)) + torch.arange(window + size, device=device)
    distance = window + seen - 1 - stretch
    near = (distance >= 0) & (distance < count.clamp(max=min(window, reach)))
    recent = slots + clock.line.gather(1, stretch.flatten(1).clamp(max=window + T - 1)).view_as(stretch)

    # 3. One softmax covers both. A group's queries share the keys, so they are rows of one product.
    index = torch.cat([source, recent.expand(B, H, -1, -1, -1)], 4)[:, :, :, 0]
    keys, values = (pick(pool, index) for pool in pools)

    def product(q: Tensor, keys: Tensor) -> Tensor:
        rows = _blocks(q * scores.scale, size, 2).unflatten(1, (H, -1)).transpose(2, 3)
        return upcast(rows.flatten(3, 4) @ keys.mT).unflatten(3, (-1, size))

    logits = product(x.q, keys)
    if x.far_q is not None:
        beyond = F.pad(is_sink, (0, window + size)) & (age > (scores.horizon or 0))
        logits = torch.where(beyond[:, :, :, None], product(x.far_q, keys), logits)
    if scores.softcap:
        logits = scores.softcap * (logits / scores.softcap).tanh()
    hidden = ~torch.cat([shown, near.expand(B, H, -1, -1, -1)], 4)
    logits = logits.add_((hidden * logits.new_full((), torch.finfo(logits.dtype).min / 2))[:, :, :, None])
    if scores.spare is not None:
        logits = torch.cat([logits, upcast(scores.spare).view(H, 1, -1, 1, 1).expand(*logits.shape[:5], 1)], 5)
    weights = logits.softmax(5)
    lse = logits.amax(5, keepdim=True) - weights.amax(5, keepdim=True).log()  # with no second exponential
    weights = F.dropout(weights[..., : keys.shape[3]], scores.dropout).to(values.dtype)
    mixed = (weights.flatten(3, 4) @ values).unflatten(3, (-1, size))
    out, lse = (t.transpose(2, 3).flatten(3, 4).flatten(1, 2)[:, :, :T] for t in (mixed, lse))
    return out, lse[..., 0]
