"""The module: it scores new tokens, attends, and returns the next cache."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.layers.filters import upcast
from kla.layers.inputs import TokenInfo
from kla.layers.window.blocks import Candidates, GroupResult, attend_in_blocks
from kla.layers.window.eviction import MAX_SCORE, with_neighbours
from kla.layers.window.rotary import Rotary
from kla.layers.window.softmax import SoftmaxOptions, attend, causal_attention
from kla.layers.window.state import NEVER, REACH, SINKS, Layout, WindowState
from kla.layers.window.summary import Summary
from kla.layers.window.timeline import Timeline, count_tokens, make_timeline, pick
from kla.ops.inputs import check_shape
from kla.ops.runtime.modes import is_transformed, without_autocast

PIECE = 128, 32  # the tokens or the blocks at a time, whichever is more. That bounds the memory of a long call


class Tokens(NamedTuple):
    x: Tensor  # [B, T, width]: the layer's input
    q: Tensor  # [B, heads, T, width], like k and v
    k: Tensor
    v: Tensor
    bonus: Tensor | None = None  # [B, T]: added to every head's scores
    angles: object = None  # the model's position embeddings


class WindowOutput(NamedTuple):
    mean: Tensor  # [B, T, query heads, D]
    var: Tensor | None  # [B, T, query heads]: of the filter's share of the output
    state: WindowState


class WindowAttention(nn.Module):
    """Until `kla convert` has fitted the scores they are all equal, so a head keeps its most recent old tokens."""

    rotary: Rotary | None = None  # if the keys are known to turn in this way, a document may outgrow the horizon
    score_weight: Tensor
    score_bias: Tensor
    slope_gain: Tensor

    def __init__(self, layout: Layout, width: int, heads: int, key: int, value: int, like: Tensor) -> None:
        """`width` is that of the layer's input, and `heads` counts the query heads. `like` gives device and dtype."""
        super().__init__()
        self.layout, kv_heads = layout, len(layout.keep)
        group, covariances = heads // kv_heads, len(layout.covariance)
        self.logit_bias = nn.Parameter(like.new_zeros(kv_heads, group))
        self.key_gain = nn.Parameter(like.new_zeros(kv_heads, key))
        self.value_gain = nn.Parameter(like.new_zeros(kv_heads, value))
        self.value_bias = nn.Parameter(like.new_zeros(kv_heads, value))
        self.register_parameter("slope_gain", nn.Parameter(like.new_zeros(covariances, group)) if covariances else None)
        self.register_buffer("score_weight", like.new_zeros(kv_heads, width))
        self.register_buffer("score_bias", like.new_zeros(kv_heads))

    @property
    def summary(self) -> Summary:
        return Summary(self.logit_bias, self.key_gain, self.value_gain, self.value_bias, self.slope_gain)

    def reset_parameters(self) -> None:
        for tensor in (*self.parameters(), *self.buffers()):
            nn.init.zeros_(tensor)

    reset_own_parameters = reset_parameters

    def forward(
        self,
        tokens: Tokens,
        options: SoftmaxOptions,
        state: WindowState | None,
        info: TokenInfo,
        with_var: bool = False,
        inplace: bool = False,
    ) -> WindowOutput:
        """Padding is no key and takes no position, but its query reads as any other. `inplace` may reuse `state`."""
        (x, q, k, v, bonus, _), (mask, reset) = tokens, info[:2]
        B, _, T, _ = q.shape
        past = None if state is None else self._checked(state, k).length
        if state is None:
            state, inplace = self.layout.empty_state(B, k.shape[3], v.shape[3], v), True
        if not B * T:
            mean = q.transpose(1, 2)[..., :1] * v.sum((1, 2))[:, None, None]
            return WindowOutput(mean, mean[..., 0], state)
        if torch.is_autocast_enabled("cpu" if q.is_meta else q.device.type):
            with without_autocast(q.device):
                tokens = tokens._replace(q=q.to(v.dtype), k=k.to(v.dtype))
                return self.forward(tokens, options, None if past is None else state, info, with_var)

        scores = self._score(x, bonus).to(state.kept_scores.dtype)
        moves = self._moves(past, T, mask, reset)
        is_training = torch.is_grad_enabled() and self.logit_bias.requires_grad  # DDP needs every parameter in use
        if mask is None and reset is None and not moves and not is_training and _is_known(state.length):
            slots = [n - self.layout.window_start(n - 1) for n in state.length.tolist()]
            if max(slots) + T <= self.layout.capacity and (T == 1 or past is None):  # no token leaves a window
                state = self._append(k, v, scores, state, slots, inplace)
                if past is None:
                    mean = causal_attention(q, k, v, options).transpose(1, 2)
                    return WindowOutput(mean, torch.zeros_like(mean[..., 0]) if with_var else None, state)
                return self._attend_to_cache(q, state, options, with_var)

        if mask is not None:  # padding may hold NaN
            k, v = (torch.where(mask[:, None, :, None], t, 0) for t in (k, v))
        means: list[Tensor] = []
        variances: list[Tensor] = []
        for first, stop in pairwise(sorted({*range(0, T, max(PIECE[0], PIECE[1] * self.layout.block)), *moves, T})):
            if first in moves:
                state = self._move_old_keys(state, moves[first])
            piece = Tokens(x[:, first:stop], q[:, :, first:stop], k[:, :, first:stop], v[:, :, first:stop])
            flags = TokenInfo(
                None if mask is None else mask[:, first:stop], None if reset is None else reset[:, first:stop]
            )
            mean, var, state = self._attend_in_blocks(piece, scores[:, :, first:stop], options, state, flags, with_var)
            means.append(mean)
            variances += [] if var is None else [var]
        return WindowOutput(torch.cat(means, 1), torch.cat(variances, 1) if with_var else None, state)

    def _score(self, x: Tensor, bonus: Tensor | None) -> Tensor:
        """[B, H, T]: the logarithm of what each token is expected to be worth to later queries."""
        scores = F.linear(upcast(x.detach()), upcast(self.score_weight), upcast(self.score_bias)).mT
        scores = scores.nan_to_num(0).clamp(-MAX_SCORE, MAX_SCORE)
        return scores if bonus is None else scores + bonus[:, None]

    def _moves(self, past: Tensor | None, steps: int, mask: Tensor | None, reset: Tensor | None) -> dict[int, Tensor]:
        """The steps before which old keys must move forward, each with the rows [B] that it concerns."""
        if self.rotary is None or (past is not None and past.is_meta):
            return {}
        if steps + (0 if past is None else max(past.tolist())) <= self.rotary.horizon:
            return {}
        mask, reset = (None if t is None else t.cpu() for t in (mask, reset))
        now, start = count_tokens(torch.zeros(1, dtype=torch.long) if past is None else past.cpu(), steps, mask, reset)
        due = self.rotary.is_due(now - start) & (True if mask is None else mask)
        return {step: due[:, step] for step in due.any(0).nonzero()[:, 0].tolist()}

    def _move_old_keys(self, state: WindowState, rows: Tensor) -> WindowState:
        assert self.rotary is not None
        age = state.length.to(state.keys.device)[:, None] - state.positions
        is_old = (age > self.rotary.horizon - self.rotary.stride) & rows.to(age.device)[:, None]
        moved = self.rotary.moved(state.keys, self.rotary.stride)
        return state._replace(keys=torch.where(is_old[..., None], moved, state.keys))

    def _append(
        self, k: Tensor, v: Tensor, scores: Tensor, state: WindowState, slots: list[int], inplace: bool
    ) -> WindowState:
        """Write new tokens into each row's window, from that row's entry of `slots` on."""
        keys, values, window_scores, T = state.keys, state.values, state.window_scores, k.shape[2]
        if not inplace or torch.is_grad_enabled() or keys.requires_grad or keys.is_inference():
            keys, values, window_scores = keys.clone(), values.clone(), window_scores.clone()
        targets = self.layout.windows(keys), self.layout.windows(values), window_scores[:, :, REACH:]
        for target, new in zip(targets, (k, v, scores), strict=True):
            if len(set(slots)) == 1:
                target[:, :, slots[0] : slots[0] + T] = new
            else:
                target[range(len(slots)), :, slots] = new[:, :, 0].to(target.dtype)
        return state._replace(keys=keys, values=values, window_scores=window_scores, length=state.length + T)

    def _attend_to_cache(self, q: Tensor, state: WindowState, options: SoftmaxOptions, with_var: bool) -> WindowOutput:
        """One query for each head, in one call: the mask shows a head only its own slots."""
        layout, (B, heads, _, S), H = self.layout, q.shape, len(self.layout.keep)
        length = state.length.to(q.device, non_blocking=True)[:, None]
        hidden = state.positions >= length
        if options.sliding_window is not None:
            hidden |= state.positions < length - options.sliding_window
        attn_mask = _own_slots(layout, heads, q.device).to(state.sums.dtype).masked_fill(hidden[:, None], -torch.inf)
        summary = self.summary
        logit = summary.logit(state.sums[:, :, None, :1].detach(), slice(None), options.sees_beyond(layout.window))
        attn_mask[:, :, layout.summaries] += logit.view(B, heads, 1)
        if options.sink_logit is not None:
            options = options._replace(sink_logit=options.sink_logit[:, None])
        rows, keys, values = q.transpose(1, 2), state.keys[:, None].to(q.dtype), state.values[:, None].to(q.dtype)
        mean = attend(rows, keys, values, attn_mask[:, None], options)
        if not (with_var or layout.covariance):
            return WindowOutput(mean, None, state)

        is_summary = torch.zeros_like(values)
        is_summary[:, :, layout.summaries] = 1
        share = upcast(attend(rows, keys, is_summary, attn_mask[:, None], options._replace(dropout=0.0))[..., :1])
        q, shifts, variances = (upcast(q) * options.scale).view(B, H, 1, -1, 1, S), [], []
        for group in layout.groups():
            products = state.products[:, group.covariances, None]
            means = summary.means(state.sums[:, group.heads, None])
            shift, var = summary.read(
                q[:, group.heads], means, products if products.shape[1] else None, group.covariances
            )
            shifts.append(var.new_zeros(*var.shape[:-1], mean.shape[3]) if shift is None else shift)
            variances.append(var)
        shift, var = (torch.cat(parts, 1).view(B, 1, heads, -1) for parts in (shifts, variances))
        return WindowOutput((mean + share * shift).to(mean.dtype), (share.square() * var)[..., 0].to(mean.dtype), state)

    def _attend_in_blocks(
        self, new: Tokens, scores: Tensor, options: SoftmaxOptions, state: WindowState, info: TokenInfo, with_var: bool
    ) -> WindowOutput:
        (q, k, v), (mask, reset) = new[1:4], info[:2]
        layout, T, has_resets = self.layout, q.shape[2], reset is not None
        timeline = make_timeline(layout, state.length.to(q.device), T, mask, reset)
        source = timeline.source[:, None]
        k, v = (
            pick(torch.cat([layout.windows(old).to(new.dtype), new], 2), source)
            for old, new in ((state.keys, k), (state.values, v))
        )
        before, own = state.window_scores.tensor_split([REACH], 2)
        own = torch.cat([before, torch.cat([own, scores], 2).gather(2, source.expand(-1, k.shape[1], -1))], 2)
        scores = (with_neighbours(own) if layout.window >= REACH else own)[:, :, REACH:]
        starts = F.pad(timeline.start, (layout.capacity, 0)).gather(1, timeline.source)
        scores = torch.where((timeline.times - starts < SINKS)[:, None], torch.inf, scores)
        recent = Candidates(k, v, scores, timeline.times[:, None].expand_as(scores))

        q = F.pad(q, (0, 0, 0, -T % layout.block)).unflatten(1, (k.shape[1], -1))
        keys, values, times = (t[:, layout.summaries.stop :] for t in (state.keys, state.values, state.positions))
        most_kept = layout.window_start(max(state.length.tolist()) + T) if _is_known(state.length) else None
        results = []
        for group in layout.groups():
            kept = (t[:, group.kept].unflatten(1, (-1, group.size)) for t in (keys, values, state.kept_scores, times))
            pool = Candidates(
                *(torch.cat([a.to(b.dtype), b[:, group.heads]], 2) for a, b in zip(kept, recent, strict=True))
            )
            sums, products = state.sums[:, group.heads], state.products[:, group.covariances]
            if has_resets:  # a mask cannot hide NaN
                pool = pool._replace(keys=_finite(pool.keys), values=_finite(pool.values))
                sums, products = _finite(sums), _finite(products)
            arguments = timeline, layout, group, self.summary, options, has_resets, with_var, most_kept
            results.append(attend_in_blocks(q[:, group.heads], pool, sums, products, *arguments))

        def joined(parts: list[Tensor]) -> Tensor:
            out = torch.cat(parts, 1).flatten(1, 2)[:, :, :T].transpose(1, 2).to(v.dtype)
            return out if mask is None else torch.where(timeline.now[:, :T, None, None] >= 0, out, 0)

        var = joined([r.var for r in results if r.var is not None])[..., 0] if with_var else None
        length = state.length + T if mask is None and reset is None else (timeline.now - timeline.start)[:, -1] + 1
        state = state._replace(length=length if length.is_meta else length.cpu())
        state = self._next_state(state, timeline, k, v, own, results)
        return WindowOutput(joined([r.mean for r in results]), var, state)

    def _next_state(
        self, state: WindowState, timeline: Timeline, k: Tensor, v: Tensor, scores: Tensor, results: list[GroupResult]
    ) -> WindowState:
        """Keep the last window, and what belongs to the last document."""
        capacity, H, start, device = self.layout.capacity, k.shape[1], timeline.start[:, -1:], k.device
        first, last = timeline.window_start[:, -1:] - timeline.times[:, :1], k.shape[2] - 1
        window = (first + torch.arange(capacity, device=device)).clamp(max=last)[:, None]
        with_reach = (first + torch.arange(REACH + capacity, device=device)).clamp(max=last + REACH)[:, None]
        keys, values, kept_scores, times = (
            torch.cat([part.flatten(1, 2) for part in parts], 1)
            for parts in zip(*(r.kept for r in results), strict=True)
        )
        is_kept = (times >= start) & (times < timeline.window_start[:, -1:])
        is_current = (timeline.edge_start[:, -1:] == start)[..., None]
        positions = timeline.window_start[:, -1:] - start + torch.arange(capacity, device=device)
        now = (timeline.now[:, -1:] - start).expand(-1, H)  # the summary tokens' position
        return state._replace(
            keys=torch.cat([pick(k, window).flatten(1, 2), *(r.summary_key for r in results), keys], 1),
            values=torch.cat([pick(v, window).flatten(1, 2), *(r.summary_value for r in results), values], 1),
            positions=torch.cat([positions.repeat(1, H), now, torch.where(is_kept, times - start, NEVER)], 1).int(),
            window_scores=scores.gather(2, with_reach.expand(-1, H, -1)),
            kept_scores=kept_scores,
            sums=torch.where(is_current, torch.cat([r.sums for r in results], 1), 0),
            products=torch.where(is_current[..., None], torch.cat([r.products for r in results], 1), 0),
        )

    def _checked(self, state: WindowState, k: Tensor) -> WindowState:
        if not isinstance(state, WindowState):
            raise TypeError(f"state must be the .state of an earlier output with a window, got {type(state).__name__}")
        if state.keys.shape != (shape := (k.shape[0], self.layout.slots, k.shape[3])):
            check_shape("state.keys", state.keys, "BNS", dict(zip("BNS", shape, strict=True)))
        return state

    def extra_repr(self) -> str:
        return f"window={self.layout.window}, keep={self.layout.keep}, covariance={self.layout.covariance}"


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _own_slots(layout: Layout, heads: int, device: torch.device) -> Tensor:
    """[query heads, N]: 0 at the slots of a query head's key-value head, and −∞ elsewhere."""
    with torch.device("cpu"):
        is_own = layout.owners() == torch.arange(heads)[:, None] // (heads // len(layout.keep))
        return torch.where(is_own, 0.0, -torch.inf).to(device)


def _is_known(count: Tensor) -> bool:
    """Whether Python may branch on a count that the state keeps on the host, wherever the model runs."""
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed()
    return not is_traced and type(count) is Tensor and count.is_cpu


def _finite(tensor: Tensor) -> Tensor:
    return tensor.nan_to_num(0, 0, 0)
