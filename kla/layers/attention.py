"""The Kalman attention layer: project in, encode, filter, add a skip, gate, project out."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.belief import Belief, portable
from kla.layers.cache import LayerCache
from kla.layers.conv import ShortConv
from kla.layers.decoding import is_one_token, step_weights
from kla.layers.filters import DiagonalFilter, Factory, FullFilter, upcast
from kla.layers.inputs import Flag, Time, TokenInfo, check_step, check_tokens
from kla.layers.rotations import RotatingFilter
from kla.layers.steady import SteadyFilter
from kla.ops import decode
from kla.ops.decode import Pair
from kla.ops.dispatch import check_backend
from kla.ops.innovations import Innovations, innovations
from kla.ops.inputs import Inputs
from kla.ops.pointwise import off_zero
from kla.sizes import check_groups, check_sizes

if TYPE_CHECKING:
    from kla.ops.context.ranks import Ranks

WHY_FULL = "a rotation correlates the slots, and a diagonal covariance cannot hold that"


@portable
class LayerState(NamedTuple):
    """All that a layer remembers."""

    belief: Belief  # [B, M, S] twice if diagonal; or a mean [B, H, S, D] and a covariance [B, H, S, S]
    window: Tensor  # the conv state: the convolution's last inputs, [B, conv_size − 1, M]


@portable
class LayerOutput(NamedTuple):
    """The output, its variance (of the same shape), and the state to go on from."""

    mean: Tensor
    var: Tensor
    state: LayerState


class KalmanLinearAttention(nn.Module):
    """An attention layer that treats each token as a noisy measurement of a latent state (arXiv 2602.10743).

    Args:
        d_model: the width of inputs and outputs.
        covariance: "diagonal" for independent slots, or "full" for the exact filter, which recalls more.
        d_state: the slots S. Default: 16 for "diagonal", the width of a head for "full", and 2 if it is steady.
        expand: the inner width M is `expand * d_model`.
        num_heads: for "full"; it divides M. Default: heads of width 32 (4 if steady), or the next that fits.
        num_key_value_heads: for "full" with no rotation: the beliefs, which groups of heads share. Default: one each.
        conv_size: the tokens that the encoder sees, the current one included.
        causal: if false, a second filter runs backwards, and the two read-outs are fused by their precisions.
        selective: let each token scale the diagonal filter's time step. The full filter always does.
        rotate: let each token choose a rotation as part of A, so that the layer can track a state. With "steady", each
            head turns at a fixed frequency instead, and the layer stores tokens by their position. Both need "full".
        backend: as in `kla.ops.diagonal_scan`.
    """

    ranks: "Ranks | None" = None  # set by context parallelism, where `forward` gets one shard of the sequence

    def __init__(
        self,
        d_model: int,
        *,
        covariance: str = "diagonal",
        d_state: int | None = None,
        expand: int = 1,
        num_heads: int | None = None,
        num_key_value_heads: int | None = None,
        conv_size: int = 4,
        causal: bool = True,
        selective: bool = False,
        rotate: bool | Literal["steady"] = False,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_sizes(d_model=d_model, d_state=d_state, expand=expand, num_heads=num_heads, conv_size=conv_size)
        check_backend(backend)
        if covariance not in ("diagonal", "full"):
            raise ValueError(f"covariance must be 'diagonal' or 'full', got {covariance!r}")
        if rotate not in (False, True, "steady"):
            raise ValueError(f"rotate must be True, False or 'steady', got {rotate!r}")
        if rotate and covariance != "full":
            raise ValueError(f"rotate={rotate!r} needs covariance='full': {WHY_FULL}")
        self.d_model, self.covariance, self.causal, self.backend = d_model, covariance, causal, backend
        width, factory = expand * d_model, Factory(device=device, dtype=dtype)

        most = max(1, width // (4 if rotate == "steady" else 32))
        heads = num_heads or next(n for n in range(most, 0, -1) if width % n == 0)
        if covariance == "full" and width % heads:
            raise ValueError(f"num_heads must divide expand * d_model = {width}, got {heads}")
        if num_key_value_heads is not None and (covariance != "full" or (rotate and num_key_value_heads != heads)):
            raise ValueError("only a full filter with no rotation shares beliefs; leave out num_key_value_heads")
        self.group = heads // check_groups(heads, num_key_value_heads)

        self.in_proj = nn.Linear(d_model, width, bias=False, **factory)
        self.conv = ShortConv(width, conv_size, **factory)
        self.v_proj = nn.Linear(width, width // self.group, bias=False, **factory)
        self.memory: nn.Module  # the filter, under the name that checkpoints give it
        if covariance == "diagonal":
            self.memory = DiagonalFilter(width, d_state or 16, selective, **factory)
        elif rotate == "steady":
            self.memory = SteadyFilter(width, d_state or 2, heads, **factory)
        elif rotate:
            self.memory = RotatingFilter(d_model, width, d_state or width // heads, heads, **factory)
        else:
            self.memory = FullFilter(width, d_state or width // heads, heads // self.group, self.group, **factory)
        self.skip = nn.Parameter(torch.empty(width, **factory))
        self.gate_proj = nn.Linear(d_model, width, **factory)
        self.out_proj = nn.Linear(width, d_model, bias=False, **factory)
        self.reset_own_parameters()

    @property
    def rotate(self) -> bool | Literal["steady"]:
        return "steady" if isinstance(self.memory, SteadyFilter) else isinstance(self.memory, RotatingFilter)

    def reset_parameters(self) -> None:
        reset_children(self)
        self.reset_own_parameters()

    def reset_own_parameters(self) -> None:
        """A gate that starts near zero scrambles the read-out's sign, and recall takes far longer to appear."""
        nn.init.ones_(self.skip)
        nn.init.ones_(self.gate_proj.bias)

    def forward(
        self,
        x: Tensor,
        attention_mask: Flag = None,
        reset: Flag = None,
        observed: Flag = None,
        dt: Time = None,
        *,
        cache: LayerCache | None = None,
        readout: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Map x [B, T, d_model] to the same shape. The other arguments are [B, T], or one number for all tokens.

        Args:
            attention_mask: true for a real token. Padding, wherever it lies, is skipped and outputs zeros.
            reset: true where a new sequence starts.
            observed: false where time passes with no measurement. Such a token reads the belief (NaN in it counts as
                zero), and no other token sees it.
            dt: the time since the last token, ≥ 0. Default: 1.
            cache: holds the state to go on from, and gets the next one.
            readout: makes the result from the output's mean and variance. Default: the mean.
        """
        x, info = check_tokens(x, self.d_model, attention_mask, reset, observed, dt)
        if self.ranks is not None:
            info = info._replace(ranks=self.ranks)
        mean, var, state = self._run(x, None if cache is None else cache.state, info, with_var=readout is not None)
        if cache is not None:
            cache.advance(state, x.shape[1])
        return mean if readout is None else readout(mean, var)

    def filter(
        self,
        x: Tensor,
        state: LayerState | None = None,
        attention_mask: Flag = None,
        reset: Flag = None,
        observed: Flag = None,
        dt: Time = None,
    ) -> LayerOutput:
        """As `forward`, but go on from a `state`, and return the variance and the next state too."""
        x, info = check_tokens(x, self.d_model, attention_mask, reset, observed, dt)
        return self._run(x, state, info, with_var=True)

    def step(
        self,
        x_t: Tensor,
        state: LayerState | None = None,
        attention_mask: Flag = None,
        reset: Flag = None,
        observed: Flag = None,
        dt: Time = None,
    ) -> LayerOutput:
        """`filter` for one token, in constant time: x_t is [B, d_model], and the others are [B] or numbers."""
        if not self.causal:
            raise ValueError("a layer with causal=False needs the whole sequence; call forward or filter")
        x, info = check_step(x_t, self.d_model, attention_mask, reset, observed, dt)
        mean, var, state = self._run(x, state, info, with_var=True)
        return LayerOutput(mean[:, 0], var[:, 0], state)

    @torch.no_grad()
    def innovations(
        self, x: Tensor, attention_mask: Flag = None, reset: Flag = None, observed: Flag = None, dt: Time = None
    ) -> Innovations:
        """How far each token surprises the forward filter, and how much of that the filter takes in."""
        x, info = check_tokens(x, self.d_model, attention_mask, reset, observed, dt)
        scans: list[Inputs] = []
        self._run(x, None, info._replace(scans=scans), with_var=False)
        return innovations(scans[0])

    def _run(self, x: Tensor, state: LayerState | None, info: TokenInfo, with_var: bool) -> LayerOutput:
        """Without `with_var`, the output's `var` means nothing."""
        if state is not None and not self.causal:
            raise ValueError("a layer with causal=False cannot go on from a state; pass the whole sequence")
        if state is not None and not (isinstance(state, tuple) and len(state) == 2 and isinstance(state[0], tuple)):
            raise TypeError(f"state must be the .state of an earlier output, got {type(state).__name__}")
        if state is not None and (weights := self._fused_weights(x, state, info)):  # one kernel does all that follows
            out, var, after = decode.kalman_layer(x, *state, self.skip, weights, with_var)
            return LayerOutput(out, var, LayerState(*after))

        belief, conv_state = state or (None, None)
        features, conv_state = self.conv(self.in_proj(x), conv_state, info)
        v = self.v_proj(features)
        is_read = with_var or not self.causal or bool(self.memory._forward_hooks)
        inputs = [x] if self.rotate is True else []
        mean, var, belief = self.memory(features, v, belief, info, self.backend, is_read, *inputs)
        if not self.causal:
            inputs = [t.flip(1) for t in inputs]
            back = self.memory(features.flip(1), v.flip(1), None, info.reversed(x), self.backend, True, *inputs)
            mean, var = _fuse(mean, var, back.mean.flip(1), back.var.flip(1))
        gate = F.silu(self.gate_proj(x))
        if info.mask is not None:  # shut it on padding
            gate = gate * info.mask[..., None]
        out = self.out_proj((gate * torch.addcmul(mean, features, self.skip)).to(mean.dtype))
        if with_var:  # given the tokens, the channels are independent, and the gate and projection are linear
            var = projected_var(self.out_proj, _by_channel(var, mean) * gate.square())
        return LayerOutput(out, var, LayerState(belief, conv_state))

    def _fused_weights(self, x: Tensor, state: LayerState, info: TokenInfo) -> dict[str, Pair] | None:
        """What the fused step needs, if it serves this call: a real, observed token after one unit of time.

        A layer that is selective, steady or grouped takes the scan, as does one with a hook or an adapter on a module.
        """
        if not is_one_token(x) or info.observed is not None or info.dt is not None or self.group > 1:
            return None
        weights = step_weights(self._modules.items(), self.backend, x, *state[0], state[1], self.skip)
        if weights is None or "pace_proj" in weights:
            return None
        is_ordinary = (info.mask is None or info.mask.all()) and (info.reset is None or not info.reset.any())
        return weights if is_ordinary else None

    def extra_repr(self) -> str:
        rotate = f", rotate={self.rotate!r}" if self.rotate else ""
        options = f"covariance={self.covariance!r}, causal={self.causal}{rotate}"
        return f"{self.d_model}, {options}, backend={self.backend!r}"


def reset_children(module: nn.Module) -> None:
    for child in reversed(list(module.modules())):  # a parent may adjust what its children drew
        if child is not module and hasattr(child, "reset_parameters"):
            child.reset_parameters()  # type: ignore[operator]


def projected_var(projection: nn.Module, var: Tensor) -> Tensor:
    """The variances after a linear map of independent channels."""
    if getattr(projection.forward, "__func__", None) is nn.Linear.forward:
        return F.linear(var, projection.weight.square())  # type: ignore[operator]
    probe = torch.eye(var.shape[-1] + 1, var.shape[-1], dtype=var.dtype, device=var.device)
    columns = projection(probe)  # an adapter's weight is not all of its map; the last row finds the bias
    return var @ (columns[:-1] - columns[-1]).square()


def _by_channel(per_group: Tensor, like: Tensor) -> Tensor:
    """Repeat what the channels of a head share."""
    channels = like.shape[-1] // per_group.shape[-1]
    return per_group if channels == 1 else per_group.repeat_interleave(channels, -1)


def _fuse(mean: Tensor, var: Tensor, other_mean: Tensor, other_var: Tensor) -> tuple[Tensor, Tensor]:
    """Weigh two estimates by their precisions."""
    first, second = off_zero(upcast(var)), off_zero(upcast(other_var))
    weight = (first / (first + second)).to(var.dtype)
    return torch.lerp(mean, other_mean, _by_channel(weight, mean)), weight * other_var
