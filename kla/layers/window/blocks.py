"""Attention for many new tokens at once, with evictions among them, for one group of heads.

Queries go in tiles of a few blocks. A tile's keys are the summary tokens of its blocks, the tokens that were kept
before it, and its part of the window. Each key is visible from one time until another, which gives the mask.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.layers.filters import upcast
from kla.layers.window.eviction import Selection, select
from kla.layers.window.softmax import SoftmaxOptions, attend
from kla.layers.window.state import NEVER, HeadGroup, Layout
from kla.layers.window.summary import HALF_LIFE, Means, Summary, evidence
from kla.layers.window.timeline import Timeline, pick

TILES = 2, 8  # blocks in a tile, for a small budget and a large one
_STEEP = 1e30  # a key that is one token out of sight gets this much less logit


class Candidates(NamedTuple):
    """A group's kept tokens, and then the tokens of `Timeline.times`."""

    keys: Tensor  # [B, H, n, S]
    values: Tensor  # [B, H, n, D]
    scores: Tensor  # [B, H, n]
    times: Tensor  # [B, H, n]


class GroupResult(NamedTuple):
    mean: Tensor  # [B, H, G, T, D]
    var: Tensor | None  # [B, H, G, T, 1]
    kept: Candidates  # this and the rest are what the next state holds
    summary_key: Tensor  # [B, H, S]
    summary_value: Tensor  # [B, H, D]
    sums: Tensor
    products: Tensor


def attend_in_blocks(
    q: Tensor, pool: Candidates, sums: Tensor, products: Tensor, timeline: Timeline, layout: Layout,
    group: HeadGroup, summary: Summary, options: SoftmaxOptions, has_resets: bool, with_var: bool,
    most_kept: int | None,
) -> GroupResult:  # fmt: skip
    """q is [B, H, G, J·block, S], and `sums` and `products` are these heads' part of the state.

    Early in a text a large budget is mostly empty, so `most_kept` bounds the slots that are worth reading.
    """
    B, H, G, T, _ = q.shape
    blocks, has_covariance = T // layout.block, products.shape[1] > 0
    evicted_at = timeline.edge + layout.window - 1
    chosen = select(pool.scores, pool.times, timeline, group.size, layout.block, evicted_at)
    all_sums, all_products = _run_filter(pool, chosen, sums, products if has_covariance else None, timeline)
    means = summary.means(all_sums)
    summary_keys, summary_values = (t.to(pool.keys.dtype) for t in summary.token(means, group.heads))

    # 1. Gather each tile's keys. A longer tile copies the kept tokens less often, but has more keys out of sight.
    tile = math.gcd(blocks, TILES[0] if group.size < 256 else TILES[1])
    width = layout.capacity + tile * layout.block
    recent = (timeline.window_start[:, :-1:tile] - timeline.times[:, :1])[:, None, :, None]
    recent = (group.size + recent + torch.arange(width, device=q.device)).clamp(max=pool.times.shape[2] - 1)
    index = torch.cat([chosen.kept[:, :, :-1:tile, :most_kept], recent.expand(-1, H, -1, -1)], 3)
    since, until = (t.gather(2, index.flatten(2)).view_as(index) for t in (pool.times, chosen.expiry))
    keys, values = (pick(t, F.pad(index, (tile + 1, 0))) for t in (pool.keys, pool.values))
    keys[:, :, :, : tile + 1] = summary_keys.unfold(2, tile + 1, tile).mT
    values[:, :, :, : tile + 1] = summary_values.unfold(2, tile + 1, tile).mT
    made = evicted_at.unfold(1, tile + 1, tile)[:, None].expand(-1, H, -1, -1)
    since, until = torch.cat([made, since], 3), torch.cat([F.pad(made[..., 1:], (0, 1), value=NEVER), until], 3)

    # 2. One softmax covers them. The query heads of a group share the keys, so they are rows of one product.
    logit = summary.logit(means.tokens, group.heads, options.sees_beyond(layout.window)).unfold(2, tile + 1, tile)
    attn_mask = _mask(since, until, F.pad(logit, (0, index.shape[3])), timeline, options.sliding_window, has_resets)
    rows = q.unflatten(3, (blocks // tile, -1)).transpose(2, 3).flatten(3, 4)
    if options.sink_logit is not None:
        sink = options.sink_logit.view(-1, 1, G, 1)[group.heads].repeat_interleave(tile * layout.block, 2)
        options = options._replace(sink_logit=sink.repeat(B, 1, 1, 1))

    def weighted(values: Tensor, options: SoftmaxOptions) -> Tensor:
        out = attend(rows.flatten(0, 1), keys.flatten(0, 1), values.flatten(0, 1), attn_mask.flatten(0, 1), options)
        return out.unflatten(0, (B, H)).unflatten(3, (G, -1)).transpose(2, 3).flatten(3, 4)

    mean, var = weighted(values, options), None

    # 3. The filter refines the summary's share of the output, and tells its variance.
    if has_covariance or with_var:
        is_summary = torch.zeros_like(values)
        is_summary[:, :, :, : tile + 1] = 1
        share = upcast(weighted(is_summary, options._replace(dropout=0.0))[..., :1])
        is_late = timeline.now.view(B, 1, blocks, 1, -1, 1) >= evicted_at[:, None, 1:, None, None, None]
        shift, var = _read_filter(summary, upcast(q) * options.scale, means, all_products, group, is_late)
        mean, var = mean if shift is None else (mean + share * shift).to(mean.dtype), share.square() * var

    last = chosen.kept[:, :, -1]
    kept = Candidates(pick(pool.keys, last), pick(pool.values, last), *(t.gather(2, last) for t in pool[2:]))
    products = products if all_products is None else all_products[:, :, -1]
    return GroupResult(mean, var, kept, summary_keys[:, :, -1], summary_values[:, :, -1], all_sums[:, :, -1], products)


def _run_filter(
    pool: Candidates, chosen: Selection, sums: Tensor, products: Tensor | None, timeline: Timeline
) -> tuple[Tensor, Tensor | None]:
    """The sums and the products before each block, and after the last: [B, H, J + 1, ...]."""
    k, v = (upcast(pick(t, chosen.evicted)) for t in (pool.keys, pool.values))
    elapsed = (timeline.edge[:, :, None] - timeline.edge[:, None]).clamp(min=0).to(sums.dtype)
    same_document = timeline.edge_start[:, :, None] == timeline.edge_start[:, None]
    fading = (0.5 ** (elapsed / HALF_LIFE) * same_document).tril()[:, None]

    def accumulate(first: Tensor, added: Tensor) -> Tensor:
        terms = torch.cat([first[:, :, None], added], 2)
        return (fading @ terms.flatten(3)).view_as(terms)

    new_sums, new_products = evidence(k, v, chosen.is_evicted, products is not None)
    return accumulate(sums, new_sums), None if products is None or new_products is None else accumulate(
        products, new_products
    )


def _mask(
    since: Tensor, until: Tensor, bias: Tensor, timeline: Timeline, sliding_window: int | None, has_resets: bool
) -> Tensor:
    """[B, H, tiles, G·queries, keys], from the keys' times [B, H, tiles, keys] and `bias` [B, H, tiles, G, keys].

    It is made by arithmetic, which CPUs run several times as fast as comparisons.
    """
    origin, shape = timeline.now[:, :1], (len(since), 1, since.shape[2], -1, 1)
    if sliding_window is not None:
        until = until.minimum(since + sliding_window)
    now, start = ((t - origin).float().view(shape) for t in (timeline.now, timeline.start))
    since, last = ((t - origin[..., None, None]).float()[:, :, :, None] for t in (since, until - 1))
    margin = torch.minimum(now - since, last - now)
    if has_resets:
        margin = margin.minimum(since - start)
    return torch.add(bias[:, :, :, :, None], margin.clamp_(max=0)[:, :, :, None], alpha=_STEEP).flatten(3, 4)


def _read_filter(
    summary: Summary, q: Tensor, means: Means, products: Tensor | None, group: HeadGroup, is_late: Tensor
) -> tuple[Tensor | None, Tensor]:
    """Each query reads the filter as it was before its block's eviction, or after it if the query `is_late`."""
    q = q.unflatten(3, (is_late.shape[2], -1)).transpose(2, 3)
    before, after = (
        summary.read(
            q,
            Means(*(t[:, :, part] for t in means)),
            None if products is None else products[:, :, part],
            group.covariances,
        )
        for part in (slice(None, -1), slice(1, None))
    )

    def either(early: Tensor, late: Tensor) -> Tensor:
        return torch.where(is_late, late, early).transpose(2, 3).flatten(3, 4)

    return None if before[0] is None or after[0] is None else either(before[0], after[0]), either(before[1], after[1])
