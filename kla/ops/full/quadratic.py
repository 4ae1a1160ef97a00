"""The exact filter as a T × T attention matrix, for a short sequence that starts from the prior and leaves no state.

No S × S covariance is formed, which pays where a head has more slots than the sequence has tokens.
"""

from torch import Tensor

from kla.belief import Belief
from kla.ops.dispatch import run_scan
from kla.ops.inputs import HALF_OR_SINGLE, Options, check_inputs
from kla.ops.runtime.fused import Fused
from kla.ops.runtime.modes import can_fuse
from kla.ops.scans import ScanOutput


def is_short(tensors: tuple[Tensor, ...], backend: str) -> bool:
    """Whether `attend_at_once` serves these arguments of `full_scan`, and is the faster way."""
    q, k = tensors[:2]
    if not can_fuse(backend, *tensors, dtypes=HALF_OR_SINGLE):
        return False
    return q.shape == k.shape and q.numel() > 0 and k.shape[1] <= k.shape[3]


def attend_at_once(tensors: tuple[Tensor, ...]) -> ScanOutput:
    """q and k are scaled to length 1 first. Only the output's `mean` means anything."""
    from kla.ops.full.cpu import quadratic

    (mean,) = Fused.apply(_plain, quadratic.forward, quadratic.backward, *tensors)
    return ScanOutput(mean, nothing := mean.new_empty(0), Belief(nothing, nothing))


def _plain(*inputs: Tensor) -> tuple[Tensor, ...]:
    x = check_inputs("full", inputs, None, None, None, None)
    return run_scan("full", x, "reference", Options(with_var=False, unit=True))[:1]
