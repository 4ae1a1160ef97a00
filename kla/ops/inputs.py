"""What every backend receives, and the one place that checks it."""

from typing import NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.belief import Belief
from kla.ops.runtime.modes import can_read, require

# One letter for each axis: batch, time, slots, channels, heads, values per head.
LAYOUTS = {
    "diagonal": {"q": "BTS", "v": "BTM", "precision": "BTM", "dynamics": "MS", "mean": "BMS", "cov": "BMS"},
    "full": {"q": "BTHS", "v": "BTHD", "precision": "BTH", "dynamics": "BTH", "mean": "BHSD", "cov": "BHSS"},
}
HALF_OR_SINGLE = (torch.float16, torch.bfloat16, torch.float32)
FLOATS = (*HALF_OR_SINGLE, torch.float64)

Outputs = tuple[Tensor, Tensor, Tensor, Tensor]
"""The read-out's mean and variance, in `v`'s dtype, then the last belief's mean and covariance."""


class Options(NamedTuple):
    """What a layer may ask of a scan, to save time."""

    with_var: bool = True  # if not, nobody reads the variance, and a backend may leave it out
    unit: bool = False  # scale q and k to length 1 first


DEFAULT = Options()


class Inputs(NamedTuple):
    """A scan's checked arguments. They may have any strides, and half precision may mix with float32."""

    q: Tensor
    k: Tensor
    v: Tensor
    precision: Tensor
    log_decay: Tensor
    process_var: Tensor
    mean: Tensor  # of the first belief: float32 or float64, the dtype to compute in
    cov: Tensor
    dt: Tensor | None  # [B, T, 1] or [B, T, M]; the full scan has none
    mask: Tensor | None  # [B, T] bool, true for a real token
    reset: Tensor | None  # [B, T] bool; it has no effect on a padded token

    def output_shapes(self, options: Options) -> list[tuple[int, ...]]:
        """The full scan has a read-out for each head of `q`, of which several may share a head of `k`."""
        heads = self.q.shape[:3] if self.q.ndim == 4 else self.v.shape
        return [(*heads, *self.v.shape[3:]), heads if options.with_var else (0, 0, 0), self.mean.shape, self.cov.shape]


class KernelBackend(Protocol):
    def checkpoint_size(self, x: Inputs) -> int:
        """How many numbers the forward pass keeps for the backward pass."""

    def forward(self, x: Inputs, checkpoints: Tensor | None, options: Options) -> Outputs:
        """Fills `checkpoints` unless it is None."""

    def backward(self, x: Inputs, checkpoints: Tensor, grads: Outputs, options: Options) -> list[Tensor]:
        """The gradient of each float input, in order."""


def is_single(tokens: Tensor) -> bool:
    """Whether [B, T, ...] holds one token. In a graph that is to serve any length, it does not."""
    return isinstance(tokens.shape[1], int) and tokens.shape[1] == 1


def belief_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def check_shape(name: str, tensor: object, axes: str, sizes: dict[str, int]) -> Tensor:
    """Hold `tensor` to the axes already in `sizes`, and record the new ones."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a tensor of shape [{', '.join(axes)}], got {type(tensor).__name__}")
    shape = tensor.shape
    if len(shape) != len(axes) or tuple(map(sizes.get, axes, shape)) != shape:
        expected = ", ".join(f"{a}={sizes[a]}" if a in sizes else a for a in axes)
        raise ValueError(f"{name} must have shape [{expected}], got {list(shape)}")
    sizes.update(zip(axes, shape))  # noqa: B905 (checked above)
    return tensor


def check_flags(name: str, flags: Tensor | None, sizes: dict[str, int], device: torch.device) -> Tensor | None:
    """Return a [B, T] tensor of booleans, or of zeros and ones, as booleans."""
    if flags is None:
        return None
    check_shape(name, flags, "BT", sizes)
    check_device(name, flags, device)
    if flags.is_floating_point():  # an additive mask, where 0 marks a real token, would be read backwards
        raise TypeError(f"{name} must be boolean or integer, got {flags.dtype}; convert ones and zeros with .bool()")
    return flags.bool()


def previous(flags: Tensor | None, like: Tensor) -> Tensor:
    """For the tokens of `like` [B, T, ...]: the position, from 1, of the last before each whose flag is true; or 0."""
    positions = torch.arange(like.shape[1], device=like.device).expand(like.shape[:2])
    if flags is None:  # all are true
        return positions
    flags = F.pad(flags, (1, -1))
    count = flags.cumsum(1)  # each true flag has a count of its own, under which it leaves its position
    return torch.zeros_like(count).scatter_add(1, count, positions * flags).gather(1, count)


def check_dt(dt: Tensor) -> Tensor:
    """Refuse a negative time step. An exported graph may drop the check, so there it gives NaN."""
    if not can_read(dt):
        require(~(negative := dt < 0), "dt is the time since the last token and cannot be negative")
        return dt.masked_fill(negative, torch.nan) if torch.compiler.is_exporting() or torch.jit.is_tracing() else dt
    if (negative := dt < 0).any():
        raise ValueError(
            f"dt is the time since the last token and cannot be negative, got {dt.detach()[negative].min():g}; "
            "sort the tokens by time, and give the first token of each sequence a dt of 0 or more"
        )
    return dt


def check_device(name: str, tensor: Tensor, device: torch.device) -> None:
    if tensor.device != device:
        raise ValueError(f"{name} is on {tensor.device} but the other inputs are on {device}; move it with .to()")


def check_inputs(
    covariance: str,
    tensors: tuple[Tensor, ...],
    state: Belief | None,
    dt: Tensor | None,
    attention_mask: Tensor | None,
    reset: Tensor | None,
) -> Inputs:
    """Check shapes, dtypes and devices. Values are not read: that would make a GPU wait."""
    layout = LAYOUTS[covariance]
    q, k, v, precision, log_decay, process_var = tensors
    floats = [
        ("q", q, layout["q"].replace("H", "Q")),
        ("k", k, layout["q"]),
        ("v", v, layout["v"]),
        ("precision", precision, layout["precision"]),
        ("log_decay", log_decay, layout["dynamics"]),
        ("process_var", process_var, layout["dynamics"]),
    ]
    if state is not None:
        if not isinstance(state, tuple) or len(state) != 2:
            raise TypeError(f"state must be a Belief(mean, cov), got {type(state).__name__}")
        floats += [("state.mean", state[0], layout["mean"]), ("state.cov", state[1], layout["cov"])]
    if dt is not None:
        floats.append(("dt", dt, "BTM" if getattr(dt, "ndim", 0) > 2 else "BT"))

    sizes: dict[str, int] = {}
    for name, tensor, axes in floats:
        check_shape(name, tensor, axes, sizes)
        check_device(name, tensor, q.device)
        if tensor.dtype not in FLOATS:
            raise TypeError(f"{name} must be float16, bfloat16, float32 or float64, got {tensor.dtype}")
        if (tensor.dtype == torch.float64) != (q.dtype == torch.float64):
            raise TypeError(f"{name} is {tensor.dtype} but q is {q.dtype}; use float64 for all inputs or for none")

    if (
        covariance == "full"
        and sizes["Q"] != sizes["H"]
        and (not sizes["H"] or sizes["Q"] % sizes["H"] or not sizes["Q"])
    ):
        raise ValueError(f"q must have the {sizes['H']} heads of k, or a multiple of them; got {sizes['Q']}")

    dtype = belief_dtype(q.dtype)
    if state is None:
        mean = q.new_zeros([sizes[a] for a in layout["mean"]], dtype=dtype)
        unit = torch.eye(sizes["S"], dtype=dtype, device=q.device) if covariance == "full" else mean.new_ones(())
        cov = unit.expand([sizes[a] for a in layout["cov"]])
    else:
        mean, cov = state[0].to(dtype), state[1].to(dtype)
    dt = dt.unsqueeze(-1) if dt is not None and dt.ndim == 2 else dt
    mask = check_flags("attention_mask", attention_mask, sizes, q.device)
    reset = check_flags("reset", reset, sizes, q.device)
    return Inputs(q, k, v, precision, log_decay, process_var, mean, cov, dt, mask, reset)


def cleaned(x: Inputs) -> Inputs:
    """For the plain backends: cast to the belief's dtype, and make padded and missing tokens harmless.

    A padded token gets zeros in everything indexed by time, which is a step that changes nothing and reads zero.
    """

    def clean(tensor: Tensor) -> Tensor:
        tensor = tensor.to(x.mean.dtype)
        if x.mask is None or tensor.ndim == 2:  # the diagonal scan's dynamics have no time axis
            return tensor
        return torch.where(x.mask[(...,) + (None,) * (tensor.ndim - 2)], tensor, 0)

    q, k, v, precision, log_decay, process_var = (clean(t) for t in x[:6])
    v = torch.where((precision if v.ndim == 3 else precision[..., None]) == 0, 0, v)
    dt = None if x.dt is None else clean(x.dt)
    reset = x.reset if x.reset is None or x.mask is None else x.reset & x.mask
    mean, cov = (t if reset is None else fill(t, reset[:, 0], 0) for t in (x.mean, x.cov))  # they may be NaN
    return Inputs(q, k, v, precision, log_decay, process_var, mean, cov, dt, x.mask, reset)


def fill(x: Tensor, flags: Tensor, value: float) -> Tensor:
    """The flags cover the first axes of x."""
    return torch.where(flags[(...,) + (None,) * (x.ndim - flags.ndim)], value, x)
