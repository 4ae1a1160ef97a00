"""The exact filter as a T × T attention matrix, for a short sequence that starts from the prior and leaves no state.

No S × S covariance is formed, which pays where a head has more slots than the sequence has tokens.
"""

import torch
from torch import Tensor

from kla.belief import Belief
from kla.ops.dispatch import run_scan
from kla.ops.inputs import HALF_OR_SINGLE, Options, check_inputs
from kla.ops.runtime.modes import AutogradContext, can_fuse, is_plain_backward, plain_backward
from kla.ops.scans import ScanOutput


def is_short(tensors: tuple[Tensor, ...], backend: str) -> bool:
    """Whether `attend_at_once` serves these arguments of `full_scan`, and is the faster way."""
    q, k = tensors[:2]
    if not can_fuse(backend, *tensors, dtypes=HALF_OR_SINGLE):
        return False
    return q.shape == k.shape and q.numel() > 0 and k.shape[1] <= k.shape[3]


def attend_at_once(tensors: tuple[Tensor, ...]) -> ScanOutput:
    """q and k are scaled to length 1 first. Only the output's `mean` means anything."""
    mean = _Quadratic.apply(*tensors)
    nothing = mean.new_empty(0)
    return ScanOutput(mean, nothing, Belief(nothing, nothing))


class _Quadratic(torch.autograd.Function):
    @staticmethod
    def forward(ctx: AutogradContext, *inputs: Tensor) -> Tensor:
        from kla.ops.full.cpu import quadratic

        mean, ctx.precise = quadratic.forward(inputs)
        ctx.save_for_backward(*inputs)
        return mean.to(inputs[2].dtype)

    @staticmethod
    def backward(ctx: AutogradContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        from kla.ops.full.cpu import quadratic

        if is_plain_backward([grad]):
            return tuple(plain_backward(_plain, ctx.saved_tensors, [grad]))
        return quadratic.backward(ctx.saved_tensors, ctx.precise, grad)


def _plain(*inputs: Tensor) -> tuple[Tensor, ...]:
    x = check_inputs("full", inputs, None, None, None, None)
    return run_scan("full", x, "reference", Options(with_var=False, unit=True))[:1]
