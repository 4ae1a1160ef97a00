"""Choose between the kernels and plain PyTorch, which has so many steps that the kernels pay at any size."""

import torch
from torch import Tensor

from kla.ops.rotations import torch as plain
from kla.ops.runtime.modes import AutogradContext, can_fuse, is_plain_backward, plain_backward


def into_frames(
    turns: Tensor, q: Tensor, k: Tensor, reset: Tensor | None, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    is_fused = can_fuse(backend, turns, q, k) and turns.numel()
    return (_Frames.apply if is_fused else plain.into_frames)(turns, q, k, reset)


def turned(frames: Tensor, mean: Tensor, cov: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    is_fused = can_fuse(backend, frames, mean, cov) and frames.numel()
    return (_Turned.apply if is_fused else plain.turned)(frames, mean, cov)


class _Frames(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: AutogradContext, turns: Tensor, q: Tensor, k: Tensor, reset: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        from kla.ops.rotations import cpu

        inputs = turns, q, k, reset
        q, k, frames = cpu.forward(*inputs)
        ctx.backward_kernel = cpu.backward
        ctx.save_for_backward(*inputs, frames)
        return q, k, frames[:, -1].clone()

    @staticmethod
    def backward(ctx: AutogradContext, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if is_plain_backward(grads):
            return tuple(plain_backward(plain.into_frames, ctx.saved_tensors[:-1], grads))
        return *ctx.backward_kernel(grads, *ctx.saved_tensors), None


class _Turned(torch.autograd.Function):
    """Few losses depend on the state after a call, so only the forward pass has a kernel."""

    @staticmethod
    def forward(ctx: AutogradContext, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        from kla.ops.rotations import cpu

        ctx.save_for_backward(*inputs)
        return cpu.turned(*inputs)

    @staticmethod
    def backward(ctx: AutogradContext, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return tuple(plain_backward(plain.turned, ctx.saved_tensors, grads))
