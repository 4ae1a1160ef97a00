"""Run the fused kernels where they pay, and plain PyTorch elsewhere. A compiler fuses the plain form by itself."""

import torch
from torch import Tensor

from kla.ops.block import quaternions
from kla.ops.block import torch as plain
from kla.ops.modes import Context, can_fuse, is_plain_backward, plain_backward

_SMALL = 4096  # numbers, below which a launch takes longer than the plain form


def conv_silu(
    x: Tensor, conv_state: Tensor, weight: Tensor, bias: Tensor, sources: Tensor | None, backend: str
) -> tuple[Tensor, Tensor]:
    """See `torch.conv_silu`. Also returns the next conv state, whose `sources` come after the last token's."""
    if _pays(backend, x, conv_state, weight, bias):
        features = _Fused.apply("conv_silu", x, conv_state, weight, bias, sources)
    else:
        features = plain.conv_silu(x, conv_state, weight, bias, sources)
    lags = conv_state.shape[1]
    if sources is not None:
        return features, plain.pick(plain.rows(x, conv_state), sources[:, -1].flip(1))
    return features, _last(torch.cat([conv_state, _last(x, lags)], 1), lags)


def _last(x: Tensor, count: int) -> Tensor:
    return x[:, -count:] if count else x[:, :0]


def gate(mean: Tensor, features: Tensor, skip: Tensor, logits: Tensor, backend: str) -> Tensor:
    return _run("gate", backend, mean, features, skip, logits)


def softplus(x: Tensor, backend: str) -> Tensor:
    return _run("softplus", backend, x)


def unit(x: Tensor, backend: str) -> Tensor:
    return _run("unit", backend, x)


def into_frames(
    turns: Tensor, q: Tensor, k: Tensor, reset: Tensor | None, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    """See `quaternions.into_frames`. Its plain form has so many steps that the kernel pays at any size."""
    return (_Frames.apply if _pays(backend, turns, q, k, least=1) else quaternions.into_frames)(turns, q, k, reset)


def turned(frames: Tensor, mean: Tensor, cov: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """See `quaternions.turned`."""
    return (_Turned.apply if _pays(backend, frames, mean, cov, least=1) else quaternions.turned)(frames, mean, cov)


def _run(name: str, backend: str, *inputs: Tensor) -> Tensor:
    return _Fused.apply(name, *inputs) if _pays(backend, *inputs) else getattr(plain, name)(*inputs)


def _pays(backend: str, *tensors: Tensor, least: int = _SMALL) -> bool:
    return can_fuse(backend, *tensors) and tensors[0].numel() >= least


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, name: str, *inputs: Tensor | None) -> Tensor:
        from kla.ops.block import cpu

        ctx.backward_kernel, ctx.plain = getattr(cpu, f"{name}_backward"), getattr(plain, name)
        ctx.save_for_backward(*inputs)
        return getattr(cpu, name)(*inputs)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        if is_plain_backward([grad]):
            return None, *plain_backward(lambda *inputs: [ctx.plain(*inputs)], ctx.saved_tensors, [grad])
        return None, *ctx.backward_kernel(grad, *ctx.saved_tensors)


class _Frames(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context, turns: Tensor, q: Tensor, k: Tensor, reset: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        from kla.ops.block import cpu_quaternions

        inputs = turns, q, k, reset
        q, k, frames = cpu_quaternions.forward(*inputs)
        ctx.backward_kernel = cpu_quaternions.backward
        ctx.save_for_backward(*inputs, frames)
        return q, k, frames[:, -1].clone()

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if is_plain_backward(grads):
            return tuple(plain_backward(quaternions.into_frames, ctx.saved_tensors[:-1], grads))
        return *ctx.backward_kernel(grads, *ctx.saved_tensors), None


class _Turned(torch.autograd.Function):
    """Few losses depend on the state after a call, so only the forward pass has a kernel."""

    @staticmethod
    def forward(ctx: Context, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        from kla.ops.block import cpu_quaternions

        ctx.save_for_backward(*inputs)
        return cpu_quaternions.turned(*inputs)

    @staticmethod
    def backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return tuple(plain_backward(quaternions.turned, ctx.saved_tensors, grads))
