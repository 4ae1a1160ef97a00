"""A layer that is a linear state-space model in continuous time, with A, C and both noises learned.

    d state = A·state·dt + B·control·dt + noise          x = C·state + noise          output = W·state

Each head has A = S·(K − Kᵀ − L·Lᵀ)·S with a positive diagonal S, and the process noise −(A + Aᵀ). So it is stable, and
its stationary covariance is I. Every stable linear system has this form in some basis. A Kalman filter on learned
features is from Becker et al. (arXiv 1905.07357), and in continuous time from Schirmer et al. (2111.11344).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kla.belief import Belief
from kla.kalman.linalg import eye, symmetric
from kla.layers.attention import LayerOutput, LayerState, reset_children
from kla.layers.inputs import TokenInfo, check_step, check_tokens
from kla.ops.dense.dispatch import BACKENDS, dense_filter, dense_smoother
from kla.ops.dense.inputs import DenseInputs
from kla.ops.full.rounding import WITHOUT_FLOAT64
from kla.ops.inputs import belief_dtype, check_device, check_shape
from kla.sizes import check_sizes

RATES = 0.3, 0.03  # at first, of the fastest head and the slowest, in one unit of dt
LEAST_DECAY = 1e-6  # so that rounding cannot make a state grow
LONGEST_GAP = 1e9  # by then even the least decay has left nothing
MOST_LOG_PRECISION = 14


class StateSpace(NamedTuple):
    """What a layer has learned, for each of its H heads of N states."""

    drift: Tensor  # [H, N, N] A
    control_matrix: Tensor  # [H, N, d_control] B
    observation_matrix: Tensor  # [H, d_model, N] C
    output_matrix: Tensor  # [H, d_output, N] W
    process_cov: Tensor  # [H, N, N] in one unit of time
    observation_var: Tensor  # [..., H, d_model]


class KalmanStateSpace(nn.Module):
    """A Kalman filter for coupled states. Each channel of the input is a noisy reading, and NaN is a missing one.

    Args:
        d_model: the input's channels.
        d_state: the states N of one head.
        num_heads: independent filters, which all see every channel. The output is the sum of their read-outs.
        d_output: the output's channels. Default: `d_model`.
        d_control: the known inputs that drive the state.
        causal: if false, each output is conditioned on the whole sequence.
        backend: "auto", "reference", "torch" or "cpu".
    """

    def __init__(
        self,
        d_model: int,
        *,
        d_state: int = 6,
        num_heads: int = 2,
        d_output: int | None = None,
        d_control: int = 0,
        causal: bool = True,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_sizes(d_model=d_model, d_state=d_state, num_heads=num_heads, d_output=d_output)
        check_sizes(d_control=d_control or None)
        if backend not in BACKENDS:
            raise ValueError(f"this layer's backend must be one of {', '.join(BACKENDS)}; got {backend!r}")
        self.d_model, self.d_state, self.num_heads, self.d_control = d_model, d_state, num_heads, d_control
        self.causal, self.backend = causal, backend

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(num_heads, *shape, device=device, dtype=dtype))

        self.log_rate = parameter(d_state)
        self.coupling = parameter(d_state, d_state)
        self.damping = parameter(d_state, d_state)
        self.observation = parameter(d_model, d_state)
        self.control_gain = parameter(d_state, d_control) if d_control else None  # −A⁻¹·B
        self.precision_proj = nn.Linear(d_model, num_heads * d_model, device=device, dtype=dtype)
        self.out_proj = nn.Linear(num_heads * d_state, d_output or d_model, bias=False, device=device, dtype=dtype)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        reset_children(self)
        self.log_rate.copy_(torch.linspace(math.log(RATES[0]), math.log(RATES[1]), self.num_heads)[:, None])
        self.coupling.normal_(std=0.75 / math.sqrt(self.d_state))
        self.damping.normal_(std=0.5 / math.sqrt(self.d_state))
        self.observation.normal_(std=1 / math.sqrt(self.d_state))
        self.precision_proj.weight.zero_()
        self.precision_proj.bias.zero_()
        if self.control_gain is not None:
            self.control_gain.zero_()

    def forward(
        self,
        x: Tensor,
        attention_mask: Tensor | bool | None = None,
        reset: Tensor | bool | None = None,
        observed: Tensor | bool | None = None,
        dt: Tensor | float | None = None,
        control: Tensor | None = None,
    ) -> Tensor:
        """Map x [B, T, d_model] to [B, T, d_output]. The keywords are those of `KalmanLinearAttention`, and `control`.

        That is [B, T, d_control]: the known inputs that held during the gap before each step. NaN in it counts as 0.
        """
        return self.filter(x, None, attention_mask, reset, observed, dt, control).mean

    def filter(
        self,
        x: Tensor,
        state: LayerState | None = None,
        attention_mask: Tensor | bool | None = None,
        reset: Tensor | bool | None = None,
        observed: Tensor | bool | None = None,
        dt: Tensor | float | None = None,
        control: Tensor | None = None,
    ) -> LayerOutput:
        """As `forward`, but go on from a `state`, and return the variance and the next state too."""
        x, info = check_tokens(x, self.d_model, attention_mask, reset, observed, dt)
        inputs = self._scan_inputs(x, state, info, control)
        means, covs = (dense_filter if self.causal else dense_smoother)(inputs, self.backend)
        weights = self._output_matrix().to(covs.dtype)
        mean = self.out_proj(means.flatten(2).to(x.dtype))
        var = (covs.flatten(2) @ torch.einsum("hdi,hdj->hijd", weights, weights).flatten(0, 2)).clamp(min=0).to(x.dtype)
        last = (means[:, -1], covs[:, -1]) if x.shape[1] else (inputs.mean, inputs.cov)
        belief = Belief(*(t.to(belief_dtype(x.dtype), copy=True) for t in last))
        no_window = x.new_zeros(x.shape[0], 0, self.d_model)
        return LayerOutput(_unpadded(mean, info), _unpadded(var, info), LayerState(belief, no_window))

    def step(
        self,
        x_t: Tensor,
        state: LayerState | None = None,
        attention_mask: Tensor | bool | None = None,
        reset: Tensor | bool | None = None,
        observed: Tensor | bool | None = None,
        dt: Tensor | float | None = None,
        control: Tensor | None = None,
    ) -> LayerOutput:
        """`filter` for one step, in constant time. No argument has a time axis, and plain numbers serve all rows."""
        if not self.causal:
            raise ValueError("a layer with causal=False needs the whole sequence; call forward or filter")
        x, info = check_step(x_t, self.d_model, attention_mask, reset, observed, dt)
        if control is not None:
            control = check_shape("control", control, "BU", {"B": len(x)})[:, None]
        mean, var, state = self.filter(x, state, *info[:4], control)
        return LayerOutput(mean[:, 0], var[:, 0], state)

    def system(self, x: Tensor | None = None) -> StateSpace:
        """The learned matrices. The observation noise is that of x [..., d_model], or of an input of zeros."""
        dtype = belief_dtype(self.observation.dtype)
        drift, x = self._drift(dtype), self.observation.new_zeros(self.d_model) if x is None else x
        control = drift[..., :0] if self.control_gain is None else -drift @ self.control_gain.to(dtype)
        noise = 1 / self._precision(x, dtype)
        return StateSpace(drift, control, self.observation.to(dtype), self._output_matrix(), -drift - drift.mT, noise)

    def _drift(self, dtype: torch.dtype) -> Tensor:
        coupling, damping, scale = self.coupling.to(dtype), self.damping.to(dtype), (self.log_rate.to(dtype) / 2).exp()
        drift = scale[..., None] * (coupling - coupling.mT - damping @ damping.mT) * scale[:, None]
        return drift - LEAST_DECAY * eye(drift)

    def _precision(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        missing = x.isnan()
        logs = 2 * self.precision_proj(x.masked_fill(missing, 0)).unflatten(-1, (self.num_heads, self.d_model))
        precision = logs.to(belief_dtype(x.dtype)).clamp(-40, MOST_LOG_PRECISION).exp()
        return precision.masked_fill(missing[..., None, :], 0).to(dtype)

    def _output_matrix(self) -> Tensor:
        """By calling the projection, because an adapter's weight is not all of its map."""
        probe = torch.eye(self.num_heads * self.d_state, dtype=self.observation.dtype, device=self.observation.device)
        return self.out_proj(probe).unflatten(0, (self.num_heads, self.d_state)).mT

    def _scan_inputs(self, x: Tensor, state: LayerState | None, info: TokenInfo, control: Tensor | None) -> DenseInputs:
        """Padding is a step that takes no time and reads nothing."""
        dtype = torch.float32 if x.device.type in WITHOUT_FLOAT64 else torch.float64  # a sharp reading needs the digits
        for flags in (info.mask, info.observed):
            x = x if flags is None else torch.where(flags[..., None], x, math.nan)
        precision, sensors = self._precision(x, dtype), self.observation.to(dtype)
        eta = torch.einsum("bthd,hdi->bthi", precision * x.masked_fill(x.isnan(), 0)[:, :, None], sensors)
        information = torch.einsum("bthd,hdij->bthij", precision, sensors[..., None] * sensors[:, :, None])

        dt = eta.new_ones(x.shape[:2]) if info.dt is None else info.dt.to(dtype).clamp(max=LONGEST_GAP)
        reset = dt.new_zeros(dt.shape, dtype=torch.bool) if info.reset is None else info.reset
        if info.mask is not None:
            dt, reset = dt * info.mask, reset & info.mask
        first = self._first_belief(state, eta)
        return DenseInputs(self._drift(dtype), dt, self._rest(control, eta, info), eta, information, *first, reset)

    def _rest(self, control: Tensor | None, like: Tensor, info: TokenInfo) -> Tensor:
        """Where the state would settle if the control stayed as it is."""
        if self.control_gain is None and control is None:
            return torch.zeros_like(like)
        if self.control_gain is None or control is None:
            raise ValueError(f"a layer takes control exactly if it has known inputs, and d_control is {self.d_control}")
        check_shape("control", control, "BTU", {"B": like.shape[0], "T": like.shape[1], "U": self.d_control})
        control = _unpadded(control.masked_fill(control.isnan(), 0), info)
        return torch.einsum("btu,hiu->bthi", control.to(like.dtype), self.control_gain.to(like.dtype))

    def _first_belief(self, state: LayerState | None, like: Tensor) -> Belief:
        sizes = {"B": like.shape[0], "H": self.num_heads, "N": self.d_state}
        if state is None:
            return Belief(like.new_zeros(*sizes.values()), eye(like).expand(*sizes.values(), -1))
        if not self.causal:
            raise ValueError("a layer with causal=False cannot go on from a state; pass the whole sequence")
        if not (isinstance(state, tuple) and len(state) == 2 and isinstance(state[0], tuple)):
            raise TypeError(f"state must be the .state of an earlier output, got {type(state).__name__}")
        mean = check_shape("state.belief.mean", state[0][0], "BHN", sizes)
        cov = check_shape("state.belief.cov", state[0][1], "BHNN", sizes)
        check_device("state", mean, like.device)
        return Belief(mean.to(like.dtype), symmetric(cov.to(like.dtype)))

    def extra_repr(self) -> str:
        sizes = f"d_state={self.d_state}, num_heads={self.num_heads}, d_control={self.d_control}"
        return f"{self.d_model}, {sizes}, causal={self.causal}, backend={self.backend!r}"


def _unpadded(values: Tensor, info: TokenInfo) -> Tensor:
    return values if info.mask is None else torch.where(info.mask[..., None], values, 0)
