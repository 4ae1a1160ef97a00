"""The estimators' `nn.Module`. It screens the readings, filters each channel alone, and then all of them together."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.belief import Belief
from kla.layers import KalmanStateSpace
from kla.ops import diagonal_scan
from kla.sequences.heads import LEVELS, HeadInput, Outputs, mlp
from kla.sequences.screening import Screen

LEARNED_READINGS = 8  # that an MLP adds to the channels, for what is not linear
CLIP, LINEAR_CLIP = 6, 20  # deviations, for what the MLPs and the state-space layer read
DROPOUT = 0.15  # where a whole sequence has only one target


class FilterBank(nn.Module):
    """Six scalar Kalman filters for each channel, from its last value to its mean over the `span` of a window."""

    def __init__(self, channels: int, span: float) -> None:
        super().__init__()
        rates, precisions = torch.tensor([[0.25, 0.03, 1, 1, 0.1, 0.1], [1e5, 3, 5, 100, 2, 2]])[..., None]
        self.log_rate = nn.Parameter((rates / span).log().repeat(1, channels))
        self.log_precision = nn.Parameter(precisions.log().repeat(1, channels))
        self.threshold = nn.Parameter(torch.full((2, channels), 0.5))

    def forward(self, z: Tensor, rank: Tensor, dt: Tensor, state: Belief | None) -> tuple[Tensor, Tensor, Belief]:
        """The means [B, T, 6, C], the log variances of the first `LEVELS`, and the next state."""
        present, z, ones = ~z.isnan(), z.nan_to_num(), dt.new_ones(*dt.shape, 1)
        values = torch.cat([z, z, z, rank, F.relu(rank - self.threshold[0]), F.relu(-rank - self.threshold[1])], 2)
        precision = present[:, :, None] * self.log_precision.exp()  # so a variance says how stale its mean is
        rate = self.log_rate.exp().view(-1, 1)
        out = diagonal_scan(ones, ones, values, precision.flatten(2), -rate, -(-2 * rate).expm1(), dt=dt, state=state)
        mean, var = (t.unflatten(2, self.log_rate.shape) for t in out[:2])
        return mean, (var[:, :, :LEVELS] + 1e-3).log() + 3, out.state


class CoupledFilters(nn.Module):
    """The state-space layers. Without an encoder, the first one reads the channels themselves."""

    def __init__(self, encoder: nn.Module | None, features: int, sizes: Any) -> None:
        super().__init__()
        self.encoder, self.features, self.causal, width = encoder, features, sizes.causal, sizes.width
        self.readers, self.layers = nn.ModuleList(), nn.ModuleList()
        options: dict = dict(d_state=sizes.d_state, num_heads=sizes.num_heads, d_output=width, causal=sizes.causal)
        for direct in (features * (index == 0 and encoder is None) for index in range(sizes.num_layers)):
            self.readers.append(mlp(width, width, learned := LEARNED_READINGS if direct else width))
            self.layers.append(KalmanStateSpace(direct + learned, d_control=2 * direct, **options))

    def couple(self, hidden: Tensor, z: Tensor, latest: Tensor, dt: Tensor, observed: Tensor, states: Any) -> tuple:
        """The features, the last layer's log variances, and the states. `latest` starts one step before z."""
        log_var, after = hidden[..., :0], list[Any]()
        for index, (reader, layer) in enumerate(zip(self.readers, self.layers, strict=True)):
            readings, control = reader(hidden), None
            if layer.d_control:  # any channel may be a known input, which is logged before it acts or after
                readings, control = torch.cat([z, readings], 2), torch.cat([latest[:, :-1], latest[:, 1:]], 2)
            else:
                hidden = hidden + readings
                readings = F.layer_norm(hidden, hidden.shape[2:])
            out = layer.filter(readings, states and states[index], None, None, observed, dt, control)  # type: ignore[operator]
            hidden, log_var, after = hidden + out.mean, (out.var + 1e-8).log() / 4, [*after, out.state]
        return hidden, log_var, tuple(after)


class SequenceNetwork(CoupledFilters):
    """Works in the data's own units. `sizes` has the estimator's options and the fields of its `Schema`."""

    def __init__(self, encoder: nn.Module | None, features: int, head: Any, sizes: Any) -> None:
        super().__init__(encoder, features, sizes)
        self.whole, self.span, self.time_unit, width = sizes.whole, sizes.span, sizes.time_unit, sizes.width
        self.screen = Screen(features if encoder is None else 1, sizes.causal)
        self.bank, self.head, self.pool = FilterBank(features, sizes.span), head, head.pool
        self.embed = nn.Linear((2 - sizes.causal) * 8 * features + 1, width)  # six means, two variances, the time
        self.spikes = nn.Parameter(torch.zeros(features, width))  # zero, unless training shows that they matter
        self.mixer = nn.Sequential(nn.LayerNorm(width), *mlp(width, width, width))
        self.mixer.insert(3, nn.Dropout(DROPOUT * self.whole))

    def forward(self, x: Tensor, dt: Tensor, mask: Tensor, state: Any = None) -> tuple[Outputs, tuple]:
        summary, state = self.summarise(x, dt, mask, state)
        return self.head(summary), state

    def summarise(self, x: Tensor, dt: Tensor, mask: Tensor, state: Any = None) -> tuple[HeadInput, tuple]:
        recent, belief, layers, so_far = state or [None] * 4
        x, dt = masked(x, mask), torch.where(mask, dt / self.time_unit, 0).clamp(max=1e3 * self.span).float()
        if self.encoder is None:
            z, rank, dropped, silence, recent = self.screen(x, dt, recent)
        else:  # its features stand for the readings, and are not screened
            z = encoded(self.encoder, self.screen.scale(x).clamp(-LINEAR_CLIP, LINEAR_CLIP), self.features)
            rank, dropped, silence, recent = z.nan_to_num(), torch.zeros_like(z), 0 * dt, dt[:, :0]
        means, log_vars, after = self.bank(z, rank, dt, belief)
        first = 0 * means[:, :1, 0] if belief is None else belief.mean[:, None, : self.features, 0]
        varies, latest = self.screen.scale.varies, torch.cat([first, means[:, :, 0]], 1).detach()
        if not self.causal:  # each filter is followed by its twin, which runs backwards
            back = [t.flip(1) for t in self.bank(z.flip(1), rank.flip(1), dt.roll(-1, 1).flip(1), None)[:2]]
            means, log_vars = (torch.stack(pair, 3).flatten(2, 3) for pair in zip((means, log_vars), back, strict=True))
        # Nothing was learned about the values of a channel that never changed.
        parts = means.clamp(-CLIP, CLIP) * varies, log_vars[:, :, : 4 - 2 * self.causal] / 3
        time = (dt.cumsum(1)[..., None] + (so_far[0] if so_far else 0)) * self.whole
        hidden = self.embed(torch.cat([*(part.flatten(2) for part in parts), (time / self.span).clamp(max=2)], 2))
        hidden = hidden + dropped @ self.spikes
        readings, inputs = (t.clamp(-LINEAR_CLIP, LINEAR_CLIP) * varies for t in (z, latest))
        observed = ~(z.isnan() | self.screen.static).all(2)
        hidden, context, layers = self.couple(hidden + self.mixer(hidden), readings, inputs, dt, observed, layers)
        if self.whole:
            pooled, so_far = _so_far(hidden, mask[..., None], so_far)
            context, so_far = torch.cat([context, *pooled], 2), (time[:, -1:], *so_far)

        excess = self.screen.scale.excess(latest[:, 1:]) * (self.encoder is None)
        unfamiliar = torch.where(varies, excess / 2, excess > 1e-4).amax(2, keepdim=True)
        doubtful = dropped.abs().amax(2).maximum(1 - self.span / 2 / silence)[..., None]
        summary = HeadInput(hidden, context, means[:, :, : log_vars.shape[2]], log_vars, unfamiliar, doubtful)
        return summary, (recent, after, layers, so_far or ())


def masked(x: Tensor, mask: Tensor) -> Tensor:
    return torch.where(mask[(..., *[None] * (x.ndim - 2))], x, math.nan)


def encoded(encoder: nn.Module, z: Tensor, features: int) -> Tensor:
    """Features [B, T, F], with NaN for the steps that hold nothing."""
    present, found = ~z.isnan().flatten(2).all(2), z.new_full((*z.shape[:2], features), math.nan)
    if present.any():
        found[present] = encoder(z[present].nan_to_num()).flatten(1).to(z.dtype)
    return found


def _so_far(hidden: Tensor, mask: Tensor, state: tuple[Tensor, ...] | None) -> tuple[Outputs, tuple[Tensor, ...]]:
    """Each feature's running mean and maximum, and the state of those."""
    count, total, most = mask.cumsum(1), (hidden * mask).cumsum(1), hidden.masked_fill(~mask, -1e4).cummax(1).values
    if state:
        count, total, most = count + state[1], total + state[2], most.maximum(state[3])
    return (total / count.clamp(min=1), most), tuple(t[:, -1:].clone() for t in (count, total, most))


class Ensemble(nn.ModuleList):
    """Networks that were trained apart, and whose predictions are pooled."""

    def forward(self, x: Tensor, dt: Tensor | None = None, attention_mask: Tensor | None = None) -> Outputs:
        """The head's outputs [B, T, K], from x [B, T, ...] and the gaps [B, T] before its steps."""
        dt = torch.ones(x.shape[:2], device=x.device) * self[0].time_unit if dt is None else dt  # type: ignore[operator]
        return self.filter(x, dt, torch.ones_like(dt).bool() if attention_mask is None else attention_mask.bool())[0]

    def filter(self, x: Tensor, dt: Tensor, mask: Tensor, state: tuple | None = None) -> tuple[Outputs, tuple]:
        found = [member(x, dt, mask, before) for member, before in zip(self, state or [None] * len(self), strict=True)]
        outputs, states = zip(*found, strict=True)
        return self[0].pool(outputs), states  # type: ignore[operator]
