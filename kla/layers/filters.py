"""From encoded tokens to a filter's read-out: the learned A, C, Σproc and Σobs, and the scan.

Both filters follow an Ornstein-Uhlenbeck process with rate r and stationary variance σ², each learned as a logarithm:
over one unit of time the decay is exp(−r) and the process noise is σ²·(1 − exp(−2r)).
"""

import math
from typing import Any, TypedDict

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from typing_extensions import Unpack

from kla.belief import Belief
from kla.layers.inputs import TokenInfo
from kla.ops import ScanOutput
from kla.ops.dispatch import run_scan
from kla.ops.full.conditioning import condition_on_all
from kla.ops.full.quadratic import attend_at_once, is_short
from kla.ops.inputs import Options, belief_dtype, check_inputs
from kla.ops.runtime.quarantine import surely_finite

RANK = 16  # of the projections to a precision, and a time step, for every channel
STEPS = (0.001, 0.1)  # the range of the slowest rates at first
_SOFTPLUS_ONE = math.log(math.e - 1)


def upcast(x: Tensor) -> Tensor:
    """At least float32: half precision would round a slow decay to 1."""
    return x if x.dtype == torch.float32 else x.to(belief_dtype(x.dtype))


class Factory(TypedDict, total=False):
    """Where a module's parameters are made."""

    device: torch.device | str | None
    dtype: torch.dtype | None


class _Undecayed(dict):
    """Marks each parameter as it is put in, since copying, loading and sharding all make new ones."""

    def __setitem__(self, name: str, parameter: Tensor) -> None:
        parameter._no_weight_decay = True  # type: ignore[attr-defined]
        super().__setitem__(name, parameter)


class Dynamics(nn.Module):
    """The learned r and σ², for each of [M, S] slots or of [H] heads.

    They carry the mark `_no_weight_decay`, as Mamba's do: decay would pull them to a time scale of one token.
    """

    def __init__(self, *shape: int, **factory: Unpack[Factory]) -> None:
        super().__init__()
        self.steps, self._parameters = STEPS, _Undecayed()
        self.log_rate = nn.Parameter(torch.empty(shape, **factory))
        self.log_stationary_var = nn.Parameter(torch.empty(shape, **factory))
        self.reset_parameters()

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        super()._apply(*args, **kwargs)
        for name, parameter in self._parameters.items():  # moving a sharded parameter swaps its attributes away
            self._parameters[name] = parameter
        return self

    def initial_log_rate(self) -> Tensor:
        """Time scales of many lengths: rates 1..S times a step for each channel, or one step for each head."""
        shape, device, (low, high) = self.log_rate.shape, self.log_rate.device, map(math.log, self.steps)
        if len(shape) == 1:
            return torch.linspace(low, high, shape[0], device=device)
        steps = torch.empty(shape[0], 1, device=device).uniform_(low, high)
        return steps + torch.arange(1, shape[1] + 1, device=device).log()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """With σ² at the prior's variance, the filter keeps listening and its variance does not count position."""
        self.log_rate.copy_(self.initial_log_rate())
        self.log_stationary_var.zero_()

    reset_own_parameters = reset_parameters

    def forward(self, dt: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """log_decay and process_var over one unit of time, or over `dt`."""
        log_decay = -upcast(self.log_rate).exp()
        if dt is not None:
            log_decay = log_decay * dt
        return log_decay, -(2 * log_decay).expm1() * upcast(self.log_stationary_var).exp()


def _around_one(x: Tensor) -> Tensor:
    """Positive, and 1 at 0."""
    return F.softplus(x + _SOFTPLUS_ONE)


def _if_observed(x: Tensor, info: TokenInfo) -> Tensor:
    """An unobserved token has no precision, and no say in the dynamics."""
    return x if info.observed is None else x * info.observed[..., None]


def scan(
    covariance: str, tensors: tuple[Tensor, ...], state: Belief | None, info: TokenInfo, backend: str, options: Options
) -> ScanOutput:
    """The public scans, with `options`. Without `with_var`, the output's `var` means nothing."""
    x = check_inputs(covariance, tensors, state, info.dt, info.mask, info.reset)
    if info.scans is not None:
        info.scans.append(x)
    mean, var, *belief = (run_scan if info.ranks is None else info.ranks.run_scan)(covariance, x, backend, options)
    return ScanOutput(mean, var, Belief(*belief))


class DiagonalFilter(nn.Module):
    """S scalar filters for each channel of v [B, T, M]."""

    def __init__(self, width: int, slots: int, selective: bool, **factory: Unpack[Factory]) -> None:
        super().__init__()
        self.sizes = [2 * slots, RANK]
        self.qk_proj = nn.Linear(width, sum(self.sizes), bias=False, **factory)
        self.precision_proj = nn.Linear(RANK, width, **factory)
        self.pace_proj = nn.Linear(RANK, width, bias=False, **factory) if selective else None  # scales dt
        self.dynamics = Dynamics(width, slots, **factory)

    def forward(
        self, features: Tensor, v: Tensor, state: Belief | None, info: TokenInfo, backend: str, with_var: bool = True
    ) -> ScanOutput:
        slots = self.sizes[0] // 2
        q, k, summary = self.qk_proj(features).split_with_sizes([slots, slots, RANK], -1)
        precision, dt = _if_observed(F.softplus(self.precision_proj(summary)), info), info.dt
        if self.pace_proj is not None:
            dt_scale = _around_one(_if_observed(self.pace_proj(summary), info))
            dt = dt_scale if dt is None else dt_scale * dt[..., None]
        tensors = q, k, v, precision, *self.dynamics()
        return scan("diagonal", tensors, state, info._replace(dt=dt), backend, Options(with_var, unit=True))


class HeadFilter(nn.Module):
    """The exact filter in each head, given q, k and v [B, T, H, ·]. The token sets A, Σproc and Σobs."""

    def __init__(self, width: int, heads: int, **factory: Unpack[Factory]) -> None:
        super().__init__()
        self.noise_proj = nn.Linear(width, 3 * heads, **factory)
        self.dynamics = Dynamics(heads, **factory)

    def forward(
        self,
        features: Tensor,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        state: Belief | None,
        info: TokenInfo,
        backend: str,
        causal: bool = True,
        with_var: bool = True,
        with_state: bool = True,
    ) -> ScanOutput:
        """q and k are scaled to length 1 here. If not `causal`, read the belief given all keys, with no dynamics.

        Without `with_var` or `with_state`, that part of the output means nothing.
        """
        with_var = with_var or bool(self._forward_hooks)
        if not causal:
            precision = _around_one(upcast(self.noise_proj(features))).chunk(3, -1)[0]
            return condition_on_all(q, k, v, _if_observed(precision, info), backend, with_var)
        tensors = q, k, v, *self.noise(features, info)
        if not (with_var or with_state) and state is info.mask is info.reset is None and is_short(tensors, backend):
            out = attend_at_once(tensors)
            if surely_finite(out.mean[:, -1]):  # or a NaN may have reached earlier tokens
                return out
        return scan("full", tensors, state, info._replace(dt=None), backend, Options(with_var, unit=True))

    def noise(self, features: Tensor, info: TokenInfo) -> tuple[Tensor, Tensor, Tensor]:
        """The precision, log_decay and process_var of each token and head."""
        precision, dt_scale, noise_scale = _around_one(upcast(self.noise_proj(features))).chunk(3, -1)
        if info.observed is not None:
            dt_scale, noise_scale = (torch.where(info.observed[..., None] > 0, t, 1) for t in (dt_scale, noise_scale))
        log_decay, process_var = self.dynamics(dt_scale if info.dt is None else dt_scale * info.dt[..., None])
        return _if_observed(precision, info), log_decay, process_var * noise_scale


class FullFilter(nn.Module):
    """`HeadFilter` with the call of `DiagonalFilter`. Each of its `heads` filters has a `group` of queries."""

    def __init__(self, width: int, slots: int, heads: int, group: int = 1, **factory: Unpack[Factory]) -> None:
        super().__init__()
        self.shape, self.group = (heads, -1), group
        self.q_proj = nn.Linear(width, heads * group * slots, bias=False, **factory)
        self.k_proj = nn.Linear(width, heads * slots, bias=False, **factory)
        self.heads = HeadFilter(width, heads, **factory)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Keys start equal to queries, so that a token finds its like from the first step."""
        self.k_proj.weight.copy_(self.q_proj.weight.unflatten(0, (self.shape[0], self.group, -1))[:, 0].flatten(0, 1))

    def forward(
        self, features: Tensor, v: Tensor, state: Belief | None, info: TokenInfo, backend: str, with_var: bool = True
    ) -> ScanOutput:
        k, v = (t.unflatten(-1, self.shape) for t in (self.k_proj(features), v))
        q = self.q_proj(features).unflatten(-1, (-1, k.shape[3]))
        mean, var, belief = self.heads(features, q, k, v, state, info, backend, with_var=with_var)
        return ScanOutput(mean.flatten(2), var, belief)
