"""Choose between the kernels and plain PyTorch, which has so many steps that the kernels pay at any size."""

from torch import Tensor

from kla.ops.rotations import torch as plain
from kla.ops.runtime.fused import Fused
from kla.ops.runtime.modes import can_fuse


def into_frames(turns: Tensor, q: Tensor, k: Tensor, reset: Tensor | None, backend: str) -> tuple[Tensor, ...]:
    if not (can_fuse(backend, turns, q, k) and turns.numel()):
        return plain.into_frames(turns, q, k, reset)
    from kla.ops.rotations import cpu

    return Fused.apply(plain.into_frames, cpu.forward, cpu.backward, turns, q, k, reset)


def turned(frames: Tensor, mean: Tensor, cov: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """Few losses depend on the state after a call, so only the forward pass has a kernel."""
    if not (can_fuse(backend, frames, mean, cov) and frames.numel()):
        return plain.turned(frames, mean, cov)
    from kla.ops.rotations import cpu

    return Fused.apply(plain.turned, cpu.turned, None, frames, mean, cov)
