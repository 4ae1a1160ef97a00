"""Keep a covariance positive semidefinite.

After many precise readings of one key, the variance along it is far below float32's resolution of P. Rounding can make
it negative, and the next readings would blow it up. So such a call works on P in float64, and rounds it upwards at
the end. Over many calls that bias adds up, so a covariance that is far from singular is rounded to the nearest.
"""

import torch
from torch import Tensor

from kla.ops.inputs import Inputs, cleaned

WITHOUT_FLOAT64 = ("mps",)  # Apple's GPUs
# The fused kernels work in float32 within these limits.
MAX_CANCELLATION = 512  # of the covariance's size over the variance left along a key: float32 then keeps about 1e-4
MAX_CONDITION = 128  # with no order: the largest diagonal entry of the covariance times that of its inverse
MIN_NOISE = 1e-6  # relative to the covariance: with less, nothing washes out float32's rounding
# If trace² > (S − SLACK)·‖P‖², every eigenvalue is above 5% of their mean. A singular P has trace² ≤ (S − 1)·‖P‖².
SLACK = 0.9


def highest_dtype(device: torch.device, dtype: torch.dtype) -> torch.dtype:
    """float64 where the device has it, or else `dtype`."""
    return dtype if device.type in WITHOUT_FLOAT64 else torch.float64


def in_highest_dtype(inputs: Inputs) -> Inputs:
    """`cleaned`, in float64 where the device has it, with a symmetric covariance."""
    dtype = highest_dtype(inputs.mean.device, inputs.mean.dtype)
    cov = inputs.cov.to(dtype)
    return cleaned(inputs._replace(mean=inputs.mean.to(dtype), cov=(cov + cov.mT) / 2))


def round_up(cov: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast so that P stays positive semidefinite: if it may be near singular, the diagonal takes its row's error."""
    if cov.dtype == dtype:
        return cov
    rounded, exact = cov.to(dtype), cov.detach()
    eye = torch.eye(cov.shape[-1], dtype=torch.bool, device=cov.device)
    needed = torch.where(eye, exact, (exact - rounded.detach()).abs()).sum(-1, keepdim=True)
    enough = needed.to(dtype)
    enough = torch.where(enough < needed, enough + enough.abs() * torch.finfo(dtype).eps, enough)
    trace, square = (exact * eye).sum((-2, -1), keepdim=True), exact.square().sum((-2, -1), keepdim=True)
    at_risk = trace.square() <= (cov.shape[-1] - SLACK) * square
    return rounded + torch.where(eye & at_risk, enough - rounded.detach(), 0)
