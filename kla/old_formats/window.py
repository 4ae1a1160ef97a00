"""Window attention as format 2 stored it. Such models keep their outputs, through a plain loop over the tokens.

A filter takes in each token shortly before it leaves the window, and a head keeps those that surprised the filter most.
A learned gate mixes the filter's read-out with the softmax. Only the loading of such a model creates this module.
"""

import inspect
import sys
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.belief import map_tensors, portable
from kla.layers.filters import Dynamics, upcast
from kla.layers.inputs import TokenInfo
from kla.layers.window.attention import Tokens, WindowOutput
from kla.layers.window.softmax import SoftmaxOptions
from kla.layers.window.state import NEVER, SINKS

# These numbers are part of the format.
_HIDDEN, _LEAD, _PHRASE, _HALF_FULL = 32, 3, 4, 512
_MAX_SCORE, _LEVELS, _FADE, _TIES = 200, 8192, 2, 1024


@portable
class Format2State(NamedTuple):
    """Each field is [B, H, ...]. Within the loop, the batch axis is absent."""

    mean: Tensor  # [S, D]
    cov: Tensor  # [S, S]
    window: Tensor  # [window, S + D + S]: keys, values and unrotated keys, oldest first
    kept: Tensor  # [SINKS + keep, S + D + S]
    priority: Tensor  # [SINKS + keep]
    positions: Tensor  # [SINKS + keep]
    scores: Tensor  # [2·LEAD + 1, 2]: the surprise and the own score of the last tokens that the filter took in
    length: Tensor  # []


# `torch.save` has recorded the class under the name that its module had then.
_OLD_MODULE = "kla.layers.window.format2"
sys.modules[_OLD_MODULE] = sys.modules[__name__]
torch.serialization.add_safe_globals([(Format2State, f"{_OLD_MODULE}.Format2State")])


class HeadLinear(nn.Module):
    def __init__(self, heads: int, inputs: int, outputs: int, like: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(like.new_zeros(heads, inputs, outputs))
        self.bias = nn.Parameter(like.new_zeros(heads, outputs))

    def forward(self, x: Tensor) -> Tensor:
        return (x[:, None] @ self.weight.to(x.dtype))[:, 0] + self.bias


class Format2Window(nn.Module):
    host: tuple[nn.Module | None, nn.Module | None] = None, None  # the layer, and its model's rotary embedding
    q_centre: Tensor
    k_centre: Tensor
    v_centre: Tensor
    lse_centre: Tensor

    def __init__(self, window: int, keep: int, heads: int, kv_heads: int, key: int, value: int, like: Tensor) -> None:
        super().__init__()
        self.window, self.keep = window, keep
        self.q_map, self.k_map = HeadLinear(heads, key, key, like), HeadLinear(kv_heads, key, key, like)
        self.judge_in = HeadLinear(kv_heads, key + value, _HIDDEN, like)
        self.judge_out, self.gate_map = HeadLinear(kv_heads, _HIDDEN, 3, like), HeadLinear(heads, key, 2, like)
        self.dynamics = Dynamics(kv_heads, device=like.device, dtype=like.dtype)
        self.gate = nn.Parameter(like.new_zeros(heads, 5))
        for name, shape in {"q": (heads, key), "k": (kv_heads, key), "v": (kv_heads, value), "lse": (heads,)}.items():
            self.register_buffer(f"{name}_centre", like.new_zeros(shape))

    def forward(
        self, tokens: Tokens, options: SoftmaxOptions, state: Format2State | None, info: TokenInfo, *_: bool
    ) -> WindowOutput:
        queries, unrotated_k, horizon = _unrotated(*self.host, tokens.q, tokens.k, tokens.angles)
        return self.attend(queries, tokens.k, unrotated_k, tokens.v, options, horizon, state, info.mask, info.reset)

    def attend(
        self,
        queries: Tensor,
        k: Tensor,
        unrotated_k: Tensor,
        v: Tensor,
        options: SoftmaxOptions,
        horizon: int | None,
        state: Format2State | None,
        mask: Tensor | None,
        reset: Tensor | None,
    ) -> WindowOutput:
        """`queries` [B, heads, T, 3, S] are as given, without rotary positions, and at the horizon's position."""
        tokens, rows = upcast(torch.cat([k, v, unrotated_k], 3)), []
        mean = tokens.new_zeros(len(k), k.shape[2], queries.shape[1], v.shape[3])
        var, empty = mean.new_zeros(mean.shape[:3]), self._empty(tokens)
        for b in range(len(k)):
            row = empty if state is None else Format2State(*(t[b] for t in state))
            for t in range(k.shape[2]):
                if mask is None or mask[b, t]:
                    row = self._take(empty if reset is not None and reset[b, t] else row, tokens[b, :, t])
                if row.length[0]:
                    mean[b, t], var[b, t] = self._read(row, upcast(queries[b, :, t]), options, horizon or NEVER)
            rows.append(row)
        last = Format2State(*map(torch.stack, zip(*rows, strict=True))) if rows else map_tensors(lambda t: t[:0], empty)
        return WindowOutput(mean.to(v.dtype), var.to(v.dtype), last)  # type: ignore[arg-type]

    def extra_repr(self) -> str:
        return f"window={self.window}, keep={self.keep}"

    def _empty(self, like: Tensor) -> Format2State:
        (H, S), D, slots = self.k_centre.shape, self.v_centre.shape[1], SINKS + self.keep
        cov = torch.eye(S, dtype=like.dtype, device=like.device).expand(H, S, S)
        window, kept = (like.new_zeros(H, count, 2 * S + D) for count in (self.window, slots))
        none, scores = like.new_full((H, slots), -1, dtype=torch.long), like.new_zeros(H, 2 * _LEAD + 1, 2)
        return Format2State(like.new_zeros(H, S, D), cov, window, kept, none, none, scores, none.new_zeros(H))

    def _take(self, row: Format2State, token: Tensor) -> Format2State:
        line, lead = torch.cat([row.window, token[:, None]], 1), min(_LEAD, self.window)
        leaving = int(row.length[0]) - self.window
        row = row._replace(window=line[:, 1:], length=row.length + 1)
        if leaving + lead >= SINKS:
            row = self._update(row, line[:, lead])
        if leaving < 0:
            return row
        level = torch.full_like(row.length, 2**33)
        if leaving >= SINKS:
            score = row.scores[:, -1 - lead, 1] + _PHRASE * row.scores[:, SINKS - 1 - leaving - lead :, 0].mean(1)
            level = (
                (score.nan_to_num(0).clamp(-_MAX_SCORE, _MAX_SCORE) + _MAX_SCORE) * _LEVELS
            ).long() + _FADE * leaving
        priority, best = torch.cat([row.priority, (level * _TIES + leaving % _TIES)[:, None]], 1).topk(
            SINKS + self.keep
        )
        kept = torch.cat([row.kept, line[:, :1]], 1).take_along_dim(best[..., None], 1)
        positions = F.pad(row.positions, (0, 1), value=leaving).gather(1, best)
        return row._replace(kept=kept, priority=priority, positions=positions)

    def _update(self, row: Format2State, token: Tensor) -> Format2State:
        S = self.k_centre.shape[1]
        k, v = _rms(token[:, -S:] - self.k_centre), token[:, S:-S] - self.v_centre
        log_precision, dt, worth = self.judge_out(F.silu(self.judge_in(torch.cat([k, _rms(v)], 1)))).unbind(1)
        log_precision, k = log_precision.clamp(max=4), F.normalize(self.k_map(k), dim=1)[:, None]
        log_decay, noise = (t[:, None, None] for t in self.dynamics(F.softplus(dt)))
        mean = log_decay.exp() * row.mean
        cov = (2 * log_decay).exp() * row.cov + (noise + 1e-4) * torch.eye(S, dtype=k.dtype, device=k.device)
        gain, innovation = cov @ k.mT / (k @ cov @ k.mT + (-log_precision).exp()[:, None, None]), v[:, None] - k @ mean
        surprise = (innovation.square().sum((1, 2)) + 1e-12).log() + log_precision / 2
        scores = torch.cat([row.scores[:, 1:], torch.stack([surprise, surprise + worth], 1).detach()[:, None]], 1)
        return row._replace(mean=mean + gain @ innovation, cov=cov - gain @ (k @ cov), scores=scores)

    def _read(self, row: Format2State, queries: Tensor, options: SoftmaxOptions, horizon: int) -> tuple[Tensor, Tensor]:
        (H, S), now, reach = self.k_centre.shape, int(row.length[0]) - 1, options.sliding_window or NEVER
        recent = torch.arange(now + 1 - self.window, now + 1, device=queries.device).expand(H, -1)
        positions, tokens = torch.cat([row.positions, recent], 1), torch.cat([row.kept, row.window], 1)
        is_kept = positions <= now - self.window
        is_far = (is_kept & (now - positions.where(positions >= SINKS, 0) > horizon))[..., None]
        is_shown = (positions >= 0) & (now - positions < reach) & (~is_far[..., 0] | (positions < SINKS))
        q, unrotated_q, far_q = queries.unflatten(0, (H, -1)).unbind(2)
        logits = options.scale * torch.where(is_far.mT, far_q @ tokens[..., :S].mT, q @ tokens[..., :S].mT)
        if options.softcap:
            logits = options.softcap * (logits / options.softcap).tanh()
        logits = logits.masked_fill(~is_shown[:, None], -torch.inf)
        if options.sink_logit is not None:
            logits = torch.cat([logits, upcast(options.sink_logit).view(H, -1, 1)], 2)
        weights = F.dropout(logits.softmax(2)[..., : tokens.shape[1]], options.dropout)
        out, filled = (weights @ tokens[..., S:-S]).flatten(0, 1), now + 1 - self.window - SINKS
        if filled <= 0 or reach <= self.window:
            return out, torch.zeros_like(out[:, 0])

        query = _rms(unrotated_q.flatten(0, 1) - self.q_centre)
        q, (logit, gain) = F.normalize(self.q_map(query), dim=1).unflatten(0, (H, -1)), self.gate_map(query).unbind(1)
        far, var = (q @ row.mean).flatten(0, 1), (q @ row.cov * q).sum(2).flatten()
        signs = [torch.ones_like(var), torch.full_like(var, filled / (filled + _HALF_FULL)).log()]
        signs += [
            logits.logsumexp(2).flatten() - self.lse_centre,
            (var + 1e-4).log(),
            (far.square().mean(1) + 1e-6).log(),
        ]
        share, gain = (logit + (self.gate * torch.stack(signs, 1)).sum(1)).sigmoid(), F.softplus(gain)
        far = self.v_centre.repeat_interleave(len(far) // H, 0) + gain[:, None] * far
        return torch.lerp(out, far, share[:, None]), (share * gain).square() * var


def _rms(x: Tensor) -> Tensor:
    return x * (x.shape[-1] / (x.square().sum(-1, keepdim=True) + 1e-12)).sqrt()


def fixed_rotary(owner: nn.Module) -> nn.Module | None:
    """The model's rotary embedding, unless its frequencies change with the length."""
    found = (module for module in owner.modules() if type(module).__name__.endswith("RotaryEmbedding"))
    changes = "dynamic", "longrope"
    return next((m for m in found if not any(word in str(getattr(m, "rope_type", "")) for word in changes)), None)


def _unrotated(layer: Any, rotary: Any, q: Tensor, k: Tensor, angles: object) -> tuple[Tensor, Tensor, int | None]:
    """The queries, the unrotated keys and the horizon. The filter saw queries and keys without positions."""
    if not isinstance(angles, tuple):
        return torch.stack([q] * 3, 3), k, None
    rotate = getattr(sys.modules[inspect.unwrap(type(layer).forward).__module__], "apply_rotary_pos_emb", None)
    names = [] if rotate is None else list(inspect.signature(getattr(rotate, "forward", rotate)).parameters)
    turns = getattr(layer, "use_rope", True) and not hasattr(layer, "qk_rope_head_dim")
    if rotate is None or names[:4] != ["q", "k", "cos", "sin"] or not turns:
        return torch.stack([q] * 3, 3), k, None
    width = min(getattr(layer, "rotary_ndims", q.shape[3]), q.shape[3])

    def turn(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        return x.slice_scatter(rotate(x[..., :width], x[..., :width], cos, sin)[0], 3, 0, width)

    unrotated_q, unrotated_k = (turn(x, angles[0], -angles[1]) for x in (q, k))
    limit = getattr(layer.config, "max_position_embeddings", None)
    if rotary is None or not limit:
        return torch.stack([q, unrotated_q, q], 3), unrotated_k, None
    by_type = "layer_type" in inspect.signature(rotary.forward).parameters
    kind = [layer.config.layer_types[layer.layer_idx]] if by_type else []
    size = angles[0].square() + angles[1].square()  # YaRN also scales, at every turn
    cos, sin = (t.to(q.device) / size for t in rotary(q, torch.full((1, 1), limit - 1, device=q.device), *kind))
    return torch.stack([q, unrotated_q, turn(unrotated_q, cos, sin)], 3), unrotated_k, limit - 1


def had_fixed_positions(owner: Any, swapped: int) -> bool:
    """Models of the older formats were not probed, so only those with the plainest rotary positions count."""
    config = owner.config
    is_plain = "rope_type" in (getattr(config, "rope_parameters", None) or {}) and fixed_rotary(owner)
    return bool(is_plain) and swapped == config.num_hidden_layers and not hasattr(config, "no_rope_layers")
