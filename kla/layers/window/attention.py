"""The module: the filter's learned maps, the choice of kept tokens, and the gate between the filter and the softmax."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.belief import Belief
from kla.layers.filters import Dynamics, TokenInfo, scan, upcast
from kla.layers.window import exact
from kla.layers.window.fused import fused_window
from kla.layers.window.linear import HeadLinear
from kla.layers.window.state import Scores, Tokens, WindowState, priorities
from kla.ops.block import unit
from kla.ops.inputs import Options, check_shape
from kla.ops.window import DOCUMENT_BIT, FOREVER, HALF_FULL, LEAD, MAX_LOG_PRECISION, MIN_NOISE, PHRASE, SINKS

HIDDEN = 32  # of the small network that judges a token
PIECE = 1024  # tokens at a time, so that the logits stay in the cache
CLOSED = -6.0  # the gate's first logit


class WindowOutput(NamedTuple):
    mean: Tensor  # [B, T, query heads, D]
    var: Tensor  # [B, T, query heads]: of the filter's share
    state: WindowState
    score: Tensor | None = None  # [B, T, H]: of the token that the filter took in at each step; for fitting
    lse: Tensor | None = None


def check_window(window: int, keep: int) -> None:
    for name, size in (("window", window), ("keep", keep)):
        if not isinstance(size, int) or isinstance(size, bool) or size < 0:
            raise ValueError(f"{name} must be a whole number of tokens, 0 or more; got {size!r}")
    if keep and not window:
        raise ValueError(f"keep={keep} chooses among the tokens that leave a window; set window too, such as window=64")


class WindowFilter(nn.Module):
    """One belief serves each group of query heads. Until it is fitted, the gate lets almost nothing of it through."""

    def __init__(self, heads: int, kv_heads: int, key: int, value: int, window: int, keep: int, **factory: Any) -> None:
        super().__init__()
        self.window, self.keep = window, keep
        self.q_map = HeadLinear(heads, key, key, "identity", **factory)
        self.k_map = HeadLinear(kv_heads, key, key, "identity", **factory)
        self.judge_in = HeadLinear(kv_heads, key + value, HIDDEN, "random", **factory)
        self.judge_out = HeadLinear(kv_heads, HIDDEN, 3, "small", **factory)  # log precision, pace and worth
        self.gate_map = HeadLinear(heads, key, 2, "small", **factory)  # the gate's logit, and a gain
        self.dynamics = Dynamics(kv_heads, **factory)
        self.gate = nn.Parameter(torch.empty(heads, 5, **factory))  # the weights of the signs in `_mix`
        # The means of a model's queries, keys, values and log-sum-exps, which `kla convert` measures.
        shapes = {"q": (heads, key), "k": (kv_heads, key), "v": (kv_heads, value), "lse": (heads,)}
        for name, shape in shapes.items():
            self.register_buffer(f"{name}_centre", torch.empty(shape, **factory))
        self.reset_own_parameters()

    q_centre: Tensor
    k_centre: Tensor
    v_centre: Tensor
    lse_centre: Tensor

    @torch.no_grad()
    def reset_own_parameters(self) -> None:
        for tensor in (self.gate, *self.buffers(recurse=False)):
            tensor.zero_()
        self.gate[:, 0] = CLOSED

    reset_parameters = reset_own_parameters

    def forward(
        self,
        x: Tokens,
        state: WindowState | None,
        real: Tensor | None,
        reset: Tensor | None,
        scores: Scores,
        backend: str,
    ) -> WindowOutput:
        """A token that is not `real` [B, T] is no key and takes no place, but its query reads as any other."""
        fresh = state is None
        state = self._first_state(x) if state is None else self._checked(state, x)
        if backend in ("auto", "cpu") and (fused := fused_window(self, x, state, real, reset, scores)):
            return WindowOutput(*fused)
        if not x.k.numel():
            return WindowOutput(x.q.transpose(1, 2)[..., :1] * x.v.sum((1, 2))[:, None, None], x.q[..., 0].mT, state)
        if real is None:
            real = x.k.new_ones(x.k.shape[0], x.k.shape[2], dtype=torch.bool)
        else:  # padding may hold NaN
            x = x._replace(**{n: torch.where(real[:, None, :, None], getattr(x, n), 0) for n in ("k", "v", "bare_k")})
        pieces = []
        for first in range(0, real.shape[1], PIECE):
            part, idle = slice(first, first + PIECE), self.window + SINKS - first if fresh else 0
            tokens = Tokens._make(t if t is None else t[:, :, part] for t in x)
            flags = real[:, part], None if reset is None else reset[:, part]
            *outputs, state = self._piece(tokens, state, *flags, scores, backend, idle)
            pieces.append([t.transpose(1, 2) for t in outputs])
        mean, var, score, lse = (torch.cat(parts, 1) for parts in zip(*pieces, strict=True))
        return WindowOutput(mean.to(x.v.dtype), var.to(x.v.dtype), state, score, lse)

    def _piece(
        self, x: Tokens, state: WindowState, real: Tensor, reset: Tensor | None, scores: Scores, backend: str, idle: int
    ) -> tuple[Any, ...]:
        """The filter has nothing to do in the first `idle` steps."""
        (H, T), slots = x.k.shape[1:3], SINKS + self.keep
        clock = exact.make_clock(real, reset, state.length, self.window)
        keys, values, bare = (
            torch.cat([old.to(new.dtype), new], 2) for old, new in zip(state[1:4], (x.k, x.v, x.bare_k), strict=True)
        )

        # 1. At each step a token is about to leave the window, and goes into the filter.
        lead, place = min(LEAD, self.window), clock.length - 1 - self.window
        leaving, entering = (clock.line.gather(1, (clock.seen - 1 + n).clamp(min=0))[:, None] for n in (0, lead))
        busy = slice(idle := max(0, min(idle - lead, T - 1)), T)
        query = _centred(x.bare_q[:, :, busy], self.q_centre, backend)
        k, v = exact.pick(bare, entering[..., busy]), exact.pick(values, slots + entering[..., busy])
        far, var, score, belief = self._filter(query, k, v, real[:, busy], place[:, busy] + lead, state.belief, backend)
        score = F.pad(score, (idle, 0))

        # 2. Another leaves it, and competes for a slot with the tokens that are kept.
        whole, last_scores = _with_neighbours(score.detach(), state.scores, clock, place + lead - SINKS + 1)
        priority = priorities(whole, place[:, None]) + (clock.document[:, None] << DOCUMENT_BIT)
        old = state.priority, state.places, torch.arange(slots, device=real.device).expand_as(state.places)
        new = torch.where((real & (place >= 0))[:, None], priority, -1), place[:, None], slots + leaving
        kept = [torch.cat([a, b.expand(-1, H, -1)], 2) for a, b in zip(old, new, strict=True)]
        ranked = exact.rank(kept[0], slots)

        # 3. Mix the softmax over the exact tokens with the filter's read-out.
        out, lse = exact.attend(x, (keys, values), clock, ranked, kept, scores)
        out, lse = (torch.where(clock.length.view(-1, 1, T, *[1] * (t.ndim - 3)) > 0, t, 0) for t in (out, lse))
        filled = (place[:, None, busy] - SINKS + 1) * ((scores.span or FOREVER) > self.window)
        mixed, var = self._mix(query, out[:, :, busy], lse[:, :, busy], far, var, filled)

        # 4. Keep the last window, and the best of the last document.
        priority, places, source = (t.gather(2, ranked[:, :, -1, :slots]) for t in kept)
        priority = (priority - (clock.document[:, -1, None, None] << DOCUMENT_BIT)).clamp(min=-1)
        recent = clock.line.gather(1, clock.seen[:, -1:] + torch.arange(self.window, device=real.device))[:, None]
        index = torch.cat([source, slots + recent.expand(-1, H, -1)], 2)
        rows = exact.pick(keys, index), exact.pick(values, index), exact.pick(bare, recent)
        state = WindowState(belief, *rows, last_scores, priority, places, clock.length[:, -1].clone())
        return torch.cat([out[:, :, :idle], mixed], 2), F.pad(var, (idle, 0)), score[:, :, 1], lse, state

    def _filter(
        self, query: Tensor, k: Tensor, v: Tensor, real: Tensor, place: Tensor, belief: Belief, backend: str
    ) -> tuple[Tensor, Tensor, Tensor, Belief]:
        """The read-out's mean and variance for each query, each token's surprise and own score, and the last belief."""
        k, v, H = _centred(k, self.k_centre, backend), upcast(v) - self.v_centre[:, None], k.shape[1]
        judged = self.judge_out(F.silu(self.judge_in(torch.cat([k, _centred(v, None, backend)], 3))))
        log_precision, pace, worth = judged.to(v.dtype).unbind(3)
        log_precision, enters = log_precision.clamp(max=MAX_LOG_PRECISION), (real & (place >= SINKS))[:, None]
        precision, k = (log_precision.exp() * enters).mT, self.k_map(k).transpose(1, 2)
        log_decay, noise = self.dynamics((F.softplus(pace) * enters).mT)

        # A key also reads the belief, as one more query of its group. What it misses of its value tells its innovation.
        q = torch.cat([self.q_map(query).transpose(1, 2).unflatten(2, (H, -1)), k[:, :, :, None]], 3).flatten(2, 3)
        tensors, info = (
            (q, k, v.transpose(1, 2), precision, log_decay, noise + MIN_NOISE * enters.mT),
            TokenInfo(reset=real & (place == SINKS)),
        )
        mean, var, belief = scan("full", tensors, belief, info, backend, Options(unit=True))
        mean, var = mean.transpose(1, 2).unflatten(1, (H, -1)), var.mT.unflatten(1, (H, -1))
        with torch.no_grad():
            shrink = (1 - precision.mT * var[:, :, -1]).clamp(min=1e-6)
            surprise = ((v - mean[:, :, -1]).square().sum(3) / shrink.square() + 1e-12).log() + log_precision / 2
        return (
            mean[:, :, :-1].flatten(1, 2),
            var[:, :, :-1].flatten(1, 2),
            torch.stack([surprise, surprise + worth], 2),
            belief,
        )

    def _mix(
        self, query: Tensor, out: Tensor, lse: Tensor, far: Tensor, var: Tensor, filled: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gate weighs a learned estimate of the forgotten tokens' weight against the softmax's log-sum-exp."""
        logit, gain = self.gate_map(query).to(far.dtype).unbind(3)
        fullness = filled.clamp(min=1).to(far.dtype)
        fullness = (fullness / (fullness + HALF_FULL)).log()
        signs = fullness, lse - self.lse_centre[:, None], (var + 1e-4).log(), (far.square().mean(3) + 1e-6).log()
        first, *weights = self.gate[:, :, None].unbind(1)
        share = (logit + first + sum(w * sign for w, sign in zip(weights, signs, strict=True))).sigmoid() * (filled > 0)
        gain, centre = F.softplus(gain), self.v_centre.repeat_interleave(far.shape[1] // self.v_centre.shape[0], 0)
        far = torch.addcmul(centre[:, None], far, gain[..., None])
        return torch.lerp(out.to(far.dtype), far, share[..., None]), (share * gain).square() * var

    def _first_state(self, x: Tokens) -> WindowState:
        (B, H, _, S), D, slots, like = x.k.shape, x.v.shape[3], SINKS + self.keep, upcast(x.k[:0])
        belief = Belief(
            like.new_zeros(B, H, S, D), torch.eye(S, dtype=like.dtype, device=like.device).expand(B, H, S, S)
        )
        keys, values, bare_keys = [
            x.k.new_zeros(B, H, n, width)
            for n, width in ((slots + self.window, S), (slots + self.window, D), (self.window, S))
        ]
        empty = like.new_full((B, H, slots), -1, dtype=torch.long)
        scores = like.new_zeros(B, H, 2, 2 * LEAD)
        return WindowState(belief, keys, values, bare_keys, scores, empty, empty, empty.new_zeros(B))

    def _checked(self, state: Any, x: Tokens) -> WindowState:
        if not isinstance(state, WindowState):
            raise TypeError(f"state must be the .state of an earlier output with a window, got {type(state).__name__}")
        sizes = dict(zip("BHTS", x.k.shape, strict=True)) | {"N": SINKS + self.keep + self.window, "W": self.window}
        check_shape("state.keys", state.keys, "BHNS", sizes)
        check_shape("state.bare_keys", state.bare_keys, "BHWS", sizes)
        return state

    def extra_repr(self) -> str:
        return f"window={self.window}, keep={self.keep}"


def _with_neighbours(scores: Tensor, before: Tensor, clock: exact.Clock, taken: Tensor) -> tuple[Tensor, Tensor]:
    """At each step, the whole score of the token that leaves the window; and the last `scores` [B, H, 2, T].

    `taken` counts the tokens of the document that the filter has taken in.
    """
    (B, H, _, T), lags = scores.shape, torch.arange(2 * LEAD + 1, device=scores.device)
    window = clock.line.shape[1] - T
    line = torch.cat([before, scores.gather(3, (clock.line[:, None, None, window:] - window).expand_as(scores))], 3)
    index, used = (2 * LEAD + clock.seen[..., None] - 1 - lags).clamp(min=0), (lags < taken[..., None])[:, None]
    near = line.gather(3, index.view(B, 1, 1, -1).expand(B, H, 2, -1)).view(B, H, 2, T, -1)
    phrase = torch.where(used, near[:, :, 0], 0).sum(3) / used.sum(3).clamp(min=1)
    return near[:, :, 1, :, min(LEAD, window)] + PHRASE * phrase, near[:, :, :, -1, :-1].flip(3)


def _centred(x: Tensor, centre: Tensor | None, backend: str) -> Tensor:
    """With a root mean square of 1, whatever the model's own scale."""
    return unit(upcast(x) if centre is None else upcast(x) - centre[:, None], backend) * x.shape[-1] ** 0.5
