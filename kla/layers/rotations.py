"""The exact filter with A = a·R, where the token chooses the rotation R.

The process noise is the same in every direction. So in the frame that turns with the state, this is the plain filter
on turned queries and keys, and the belief is turned back at the end of a call.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from typing_extensions import Unpack

from kla.belief import Belief
from kla.layers.filters import Factory, FullFilter, scan, upcast
from kla.layers.inputs import TokenInfo
from kla.ops import ScanOutput
from kla.ops.inputs import Options
from kla.ops.pointwise import unit
from kla.ops.rotations.dispatch import into_frames, turned

SLOTS_PER_TURN = 12  # so about a quarter of the slots turn, and the others recall by content alone
# A head whose slots all turn is there to track a state, and starts out neither forgetting nor measuring. Training
# would leave as much of both as its own lengths can bear, and longer inputs would lose the state.
TRACKING_STEPS, TRACKING_PRECISION_BIAS = (1e-5, 1e-5), -12.0


def triples(slots: int) -> int:
    """How many of a head's triples of slots turn."""
    return max(1, slots // SLOTS_PER_TURN)


class RotatingFilter(FullFilter):
    """Each head turns its first slots, in threes. It starts from a learned mean, since a zero looks the same turned."""

    def __init__(self, d_model: int, width: int, slots: int, heads: int, **factory: Unpack[Factory]) -> None:
        if slots < 3:
            raise ValueError(f"rotate=True turns three slots at a time, so d_state must be at least 3, got {slots}")
        super().__init__(width, slots, heads, **factory)
        self.turn_proj = nn.Linear(d_model, heads * triples(slots) * 4, bias=False, **factory)
        self.first_mean = nn.Parameter(torch.empty(heads, 3 * triples(slots), width // heads, **factory))
        if slots == 3:
            self.heads.dynamics.steps = TRACKING_STEPS
            self.heads.dynamics.reset_parameters()
        self.reset_own_parameters()

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if hasattr(self, "first_mean"):
            self.reset_own_parameters()

    def reset_own_parameters(self) -> None:
        """Where a head also recalls by content, a random first mean would only be noise in its read-out."""
        nn.init.zeros_(self.first_mean)
        if self.q_proj.out_features == 3 * len(self.first_mean):
            nn.init.normal_(self.first_mean)
            nn.init.constant_(self.heads.noise_proj.bias[: len(self.first_mean)], TRACKING_PRECISION_BIAS)

    def forward(  # type: ignore[override]
        self,
        features: Tensor,
        v: Tensor,
        state: Belief | None,
        info: TokenInfo,
        backend: str,
        with_var: bool,
        x: Tensor,
    ) -> ScanOutput:
        """The rotation comes from the layer's input x, because the features mix in older tokens."""
        q, k, v = (t.unflatten(-1, self.shape) for t in (self.q_proj(features), self.k_proj(features), v))
        q, k, noise = upcast(q), upcast(k), self.heads.noise(features, info)
        first = F.pad(upcast(self.first_mean), (0, 0, 0, q.shape[3] - self.first_mean.shape[1]))
        if state is None:
            eye = torch.eye(q.shape[3], dtype=q.dtype, device=q.device)
            state = Belief(first.expand(q.shape[0], -1, -1, -1), eye.expand(q.shape[0], q.shape[2], -1, -1))
        reset = info.reset if info.reset is None or info.mask is None else info.reset & info.mask
        info, options = info._replace(reset=reset, dt=None), Options(with_var, unit=True)
        if q.numel() == 0:
            mean, var, belief = scan("full", (q, k, v, *noise), state, info, backend, options)
            return ScanOutput(mean.flatten(2), var, belief)

        q, k, last = into_frames(self._turns(x, info), q, k, reset, backend)
        if reset is None:
            mean, var, belief = scan("full", (q, k, v, *noise), state, info, backend, options)
        else:  # the scan restarts from zero, so it filters the distance from what is left of the first mean
            left, at_end = _left_since_reset(noise[1], reset, info.mask, backend)
            in_q, in_k = (left * torch.einsum("bths,hsd->bthd", unit(t), first) for t in (q, k))
            mean, var, belief = scan("full", (q, k, v - in_k, *noise), state, info, backend, options)
            mean, var = (mean + in_q).to(v.dtype), var.to(v.dtype)
            belief = Belief(belief.mean + at_end[..., None] * first, belief.cov)
        return ScanOutput(mean.flatten(2), var, Belief(*turned(last, *belief, backend)))

    def _turns(self, x: Tensor, info: TokenInfo) -> Tensor:
        """Quaternions [B, T, H, N, 4] around 1. Padding and unobserved tokens turn nothing."""
        offset = upcast(self.turn_proj(x))
        for flags in (info.mask, info.observed):
            offset = offset if flags is None else torch.where(flags[..., None], offset, 0)
        return offset.unflatten(-1, (*self.shape, 4)) + torch.eye(1, 4, dtype=offset.dtype, device=offset.device)


def _left_since_reset(log_decay: Tensor, reset: Tensor, mask: Tensor | None, backend: str) -> tuple[Tensor, Tensor]:
    """The product of the decays since the last reset, or 0 if none came: at each token [B, T, H, 1], and at the end.

    That is the mean of a scalar filter which measures at resets only. With both variances at 1, its gain there is ½.
    """
    ones, rate = torch.ones_like(log_decay[..., :1]), torch.ones_like(log_decay[0, 0, :, None])
    precision = reset[..., None].to(ones.dtype).expand_as(log_decay)
    tensors = ones, ones, 2 * log_decay.exp(), precision, -rate, -math.expm1(-2) * rate
    out = scan("diagonal", tensors, None, TokenInfo(mask, reset, dt=-log_decay), backend, Options())
    return out.mean[..., None], out.state.mean
