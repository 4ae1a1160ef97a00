"""The fused kernels as `torch.library` ops, so that autograd, `torch.compile` and `torch.export` can use them.

A backend's kernels follow `kla.ops.inputs.KernelBackend`. Numba and Triton load slowly, so they wait for a call.
"""

from functools import cache
from typing import cast

import torch
from torch import Tensor

from kla.ops.inputs import Inputs, KernelBackend, Options, Outputs
from kla.ops.runtime.modes import AutogradContext, is_plain_backward, is_traced, plain_backward
from kla.ops.runtime.plain import plain_scan
from kla.ops.runtime.recompute import Recomputed
from kla.ops.runtime.triton.fallback import Fallback, import_kernels

_ARGUMENTS = (
    "str covariance, str backend, Tensor q, Tensor k, Tensor v, Tensor precision, Tensor log_decay, "
    "Tensor process_var, Tensor mean, Tensor cov, Tensor? dt, Tensor? mask, Tensor? reset"
)
# `torch.library.custom_op` would be shorter, but its first call spends seconds importing the compiler.
_library = torch.library.Library("kla", "FRAGMENT")
_OPTIONS = "bool with_var=True, bool unit=False"
_library.define(f"scan({_ARGUMENTS}, bool save, {_OPTIONS}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)")
_library.define(f"scan_backward({_ARGUMENTS}, Tensor checkpoints, Tensor[] grads, {_OPTIONS}) -> Tensor[]")
_COUNT = len(Inputs._fields)
Argument = Tensor | list[Tensor] | bool | None


def kernel_scan(covariance: str, x: Inputs, backend: str, options: Options) -> Outputs:
    # torch.jit.trace checks its graph by tracing again without gradients.
    save = torch.is_grad_enabled() and not torch.jit.is_tracing() and any(t.requires_grad for t in _floats(x))
    scan = torch.ops.kla.scan.default if is_traced(*x) else _Eager.apply if save else _forward
    out_mean, out_var, mean, cov, _ = scan(covariance, backend, *x, save, *options)
    return out_mean, out_var, mean, cov


class _Eager(torch.autograd.Function):
    """The op without the dispatcher, whose two trips through Python cost as much as a short scan."""

    @staticmethod
    def forward(ctx: AutogradContext, covariance: str, backend: str, *args: Argument) -> tuple[Tensor, ...]:
        output = _forward(covariance, backend, *args)
        _setup_context(ctx, (covariance, backend, *args), output)
        return output

    @staticmethod
    def backward(ctx: AutogradContext, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return _gradients(ctx, *grads)


@cache
def _kernel(covariance: str, backend: str) -> KernelBackend:
    if backend == "auto":
        return Fallback(covariance)
    if backend == "torch":
        return Recomputed(covariance)
    if backend == "triton":
        return import_kernels(covariance)
    from kla.ops.diagonal import cpu as diagonal
    from kla.ops.full import cpu as full

    return full if covariance == "full" else diagonal


def _floats(x: Inputs) -> list[Tensor]:
    return [t for t in x if t is not None and t.is_floating_point()]


def _forward(covariance: str, backend: str, *args: Argument) -> tuple[Tensor, ...]:
    kernel, x, (save, *options) = _kernel(covariance, backend), Inputs._make(args[:_COUNT]), args[_COUNT:]
    checkpoints = x.mean.new_empty(kernel.checkpoint_size(x) if save else 0)
    found = kernel.forward(x, checkpoints if save else None, Options(*map(bool, options)))
    return *(t.contiguous() for t in found), checkpoints


def _fake_forward(covariance: str, backend: str, *args: Argument) -> tuple[Tensor, ...]:
    x, (save, *options) = Inputs._make(args[:_COUNT]), args[_COUNT:]
    checkpoints = x.mean.new_empty(_kernel(covariance, backend).checkpoint_size(x) if save else 0)
    pairs = zip((x.v, x.v, x.mean, x.cov), x.output_shapes(Options(*map(bool, options))), strict=True)
    return *(like.new_empty(shape) for like, shape in pairs), checkpoints


def _backward(covariance: str, backend: str, *args: Argument) -> list[Tensor]:
    kernel, x, options = _kernel(covariance, backend), Inputs._make(args[:_COUNT]), args[_COUNT + 2 :]
    checkpoints, grads = cast(tuple[Tensor, Outputs], args[_COUNT : _COUNT + 2])
    if checkpoints.numel() == 0:  # a graph traced without gradients, now run with them
        checkpoints = _forward(covariance, backend, *x, True, *options)[-1]
    pairs = zip(kernel.backward(x, checkpoints, (*grads,), Options(*map(bool, options))), _floats(x), strict=True)
    return [(g if g.dtype == t.dtype else g.to(t.dtype)).contiguous() for g, t in pairs]


def _fake_backward(covariance: str, backend: str, *args: Argument) -> list[Tensor]:
    return [t.new_empty(t.shape) for t in _floats(Inputs._make(args[:_COUNT]))]


def _setup_context(ctx: AutogradContext, inputs: tuple[str | Argument, ...], output: tuple[Tensor, ...]) -> None:
    ctx.names, ctx.options = inputs[:2], Options(*map(bool, inputs[3 + _COUNT :]))
    ctx.save_for_backward(*inputs[2 : 2 + _COUNT], output[-1])
    ctx.mark_non_differentiable(output[-1])
    ctx.set_materialize_grads(False)  # or autograd would fill a tensor of the checkpoints' size with zeros


def _gradients(ctx: AutogradContext, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    *tensors, checkpoints = ctx.saved_tensors
    x = Inputs(*tensors)
    if is_plain_backward(grads):  # a second derivative, or a batch of gradients
        found = plain_backward(lambda *x: plain_scan(ctx.names[0], Inputs(*x), "torch", ctx.options), x, grads[:4])
    else:
        options = ctx.options._replace(with_var=False) if grads[1] is None else ctx.options
        triples = zip(grads[:4], (x.v, x.v, x.mean, x.cov), x.output_shapes(options), strict=True)
        filled = [like.new_zeros(()).expand(shape) if g is None else g for g, like, shape in triples]
        backward = torch.ops.kla.scan_backward.default if is_traced(*x, *grads) else _backward
        found = [*backward(*ctx.names, *x, checkpoints, filled, *options)]
    return None, None, *found, *[None] * (len(ctx.needs_input_grad) - 2 - len(found))


_library.impl("scan", _forward, "CompositeExplicitAutograd")
_library.impl("scan_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake("kla::scan", _fake_forward, lib=_library)
torch.library.register_fake("kla::scan_backward", _fake_backward, lib=_library)
torch.library.register_autograd("kla::scan", _gradients, setup_context=_setup_context, lib=_library)
