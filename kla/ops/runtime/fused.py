"""A CPU kernel in the place of a few PyTorch operations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from kla.ops.runtime.modes import AutogradContext, is_plain_backward, plain_backward


class Fused(torch.autograd.Function):
    """`forward(inputs)` returns the outputs and a tensor or two to keep, for `backward(inputs, kept, grads)`.

    `plain(*inputs)` defines the outputs. It serves a second derivative, and every gradient if `backward` is None.
    """

    @staticmethod
    def forward(ctx: AutogradContext, plain: Callable, forward: Callable, backward: Any, *inputs: Any) -> Any:
        outputs, kept = forward(inputs)
        ctx.plain, ctx.kernel, ctx.count = plain, backward, len(inputs)
        ctx.save_for_backward(*inputs, *kept)
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: AutogradContext, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, kept = (saved := ctx.saved_tensors)[: ctx.count], saved[ctx.count :]
        if ctx.kernel is None or is_plain_backward(grads):
            return None, None, None, *plain_backward(ctx.plain, inputs, grads)
        return None, None, None, *ctx.kernel(inputs, kept, grads)
