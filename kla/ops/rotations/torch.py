"""Rotations of three slots as quaternions (w, x, y, z), and their running product, in plain PyTorch."""

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.full.rounding import highest_dtype, round_up
from kla.ops.runtime.loop import Tensors, over_time
from kla.ops.runtime.modes import AutogradContext, is_onnx, is_traced, is_transformed

TINY = 1e-12  # a quaternion whose squared length is below this has no direction, and turns nothing


def product(a: Tensor, b: Tensor) -> Tensor:
    """The rotation b, and then a."""
    (w, x, y, z), (s, i, j, k) = a.unbind(-1), b.unbind(-1)
    real = w * s - x * i - y * j - z * k
    return torch.stack(
        [real, w * i + x * s + y * k - z * j, w * j + y * s + z * i - x * k, w * k + z * s + x * j - y * i], -1
    )


def conjugate(a: Tensor) -> Tensor:
    return torch.cat([a[..., :1], -a[..., 1:]], -1)


def normalised(a: Tensor) -> Tensor:
    a = torch.where((a * a).sum(-1, keepdim=True) < TINY, F.pad(torch.ones_like(a[..., :1]), (0, 3)), a)
    return a * (a * a).sum(-1, keepdim=True).rsqrt()


def matrix(a: Tensor) -> Tensor:
    """[..., 3, 3]. It is orthogonal whatever the length of a."""
    w, x, y, z = a.unbind(-1)
    halves = [
        *(-y * y - z * z, x * y - w * z, x * z + w * y),
        *(x * y + w * z, -x * x - z * z, y * z - w * x),
        *(x * z - w * y, y * z + w * x, -x * x - y * y),
    ]
    offset = torch.stack(halves, -1) * (2 / (a * a).sum(-1, keepdim=True))
    return offset.unflatten(-1, (3, 3)) + torch.eye(3, dtype=a.dtype, device=a.device)


def into_frames(turns: Tensor, q: Tensor, k: Tensor, reset: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Uₜᵀq and Uₜᵀk for Uₜ = Rₜ⋯R₁, and the last U as quaternions [B, H, N, 4].

    `turns` [B, T ≥ 1, H, N, 4] holds the R, at any length. They act on the first 3·N slots of q and k [B, T, H, S].
    The product starts anew where `reset` [B, T] is true.
    """
    if reset is not None:  # a NaN would outlive the reset here, so the key takes it to the scan, which contains it
        finite = turns.isfinite().all(-1, keepdim=True)
        turns, k = torch.where(finite, turns, 0), torch.where(finite.all(3), k, torch.nan)
    turns, slots = normalised(turns), 3 * turns.shape[3]
    starts = (torch.arange(turns.shape[1], device=turns.device) == 0)[None]
    starts = (starts if reset is None else starts | reset)[..., None, None, None]
    frames = _recurrence(torch.where(starts, 0, turns), torch.where(starts, turns, 0))
    matrices = matrix(frames)
    q, k = (
        torch.cat([(matrices * t[..., :slots].unflatten(-1, (-1, 3, 1))).sum(-2).flatten(3), t[..., slots:]], -1)
        for t in (q, k)
    )
    return q, k, frames[:, -1]


def turned(frames: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """U·X and U·P·Uᵀ, for `frames` [B, H, N, 4]. In float32, U would be off orthogonal, and decoding compounds that."""
    blocks = matrix(frames.to(highest_dtype(frames.device, mean.dtype)))

    def rows(x: Tensor) -> Tensor:
        x, slots = x.to(blocks.dtype), 3 * blocks.shape[2]
        return torch.cat([(blocks @ x[:, :, :slots].unflatten(2, (-1, 3))).flatten(2, 3), x[:, :, slots:]], 2)

    cov = rows(rows(cov).mT)
    return rows(mean).to(mean.dtype), round_up((cov + cov.mT) / 2, mean.dtype)


def _recurrence(a: Tensor, b: Tensor) -> Tensor:
    """hₜ = aₜ·hₜ₋₁ + bₜ along axis 1, from zero. In this form, its gradient is the same scan backwards."""
    if is_onnx():
        return over_time(_step, (torch.zeros_like(b[:, 0]),), {"a": a, "b": b})[1][0]
    if is_transformed() or not is_traced(a, b):
        return _by_doubling(a, b)
    return torch.ops.kla.quaternion_scan.default(a, b)  # a graph would fix the number of rounds, and so the length


def _step(state: Tensors, token: dict[str, Tensor]) -> tuple[Tensors, Tensors]:
    after = (product(token["a"], state[0]) + token["b"],)
    return after, after


def _by_doubling(a: Tensor, b: Tensor) -> Tensor:
    """An associative scan, in log₂ T rounds that are each parallel over time."""
    reach = 1
    while reach < a.shape[1]:
        earlier = torch.stack([a[:, :-reach], b[:, :-reach]])
        joined, carried = product(a[:, reach:], earlier)
        a, b = torch.cat([a[:, :reach], joined], 1), torch.cat([b[:, :reach], b[:, reach:] + carried], 1)
        reach *= 2
    return b.clone(memory_format=torch.contiguous_format)


def _keep(ctx: AutogradContext, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0], output)


def _gradients(ctx: AutogradContext, grad: Tensor) -> tuple[Tensor, Tensor]:
    a, h = ctx.saved_tensors
    d_b = _recurrence(_delayed(conjugate(a).flip(1)), grad.flip(1)).flip(1)
    return product(d_b, conjugate(_delayed(h))), d_b


def _delayed(x: Tensor) -> Tensor:
    return F.pad(x, (0, 0) * (x.ndim - 2) + (1, -1))


_library = torch.library.Library("kla", "FRAGMENT")
_library.define("quaternion_scan(Tensor a, Tensor b) -> Tensor")
_library.impl("quaternion_scan", _by_doubling, "CompositeExplicitAutograd")
torch.library.register_fake("kla::quaternion_scan", lambda a, b: b.new_empty(b.shape), lib=_library)
torch.library.register_autograd("kla::quaternion_scan", _gradients, setup_context=_keep, lib=_library)
