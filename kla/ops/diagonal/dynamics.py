"""The Ornstein-Uhlenbeck step over a time `dt`.

    a = exp(dt·log_decay)        p = process_var·dt·E(2·dt·log_decay) / E(2·log_decay)

with E(z) = expm1(z)/z, which is smooth through log_decay = 0.
"""

import torch
from torch import Tensor

MIN_LOG_DECAY = -1e6  # stands in for -inf, whose product with dt = 0 is NaN


def exprel(z: Tensor) -> Tensor:
    """expm1(z)/z. Near zero the quotient's gradient cancels, so a series takes over."""
    near = z.abs() < 0.05
    small, large = torch.where(near, z, 0), torch.where(near, 1, z)
    series = 1 + small / 8
    for n in range(7, 1, -1):
        series = 1 + series * small / n
    return torch.where(near, series, large.expm1() / large)


def transition(log_decay: Tensor, process_var: Tensor, dt: Tensor | None, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The decay a and the process noise p, broadcastable to [..., M, S], for dt [..., M or 1] and mask [...]."""
    if dt is None:
        a, p = log_decay.exp(), process_var
    else:
        dt, log_decay = dt[..., None], log_decay.clamp(min=MIN_LOG_DECAY)
        a, p = (dt * log_decay).exp(), process_var / exprel(2 * log_decay) * dt * exprel(2 * dt * log_decay)
    if mask is not None:
        a, p = torch.where(mask[..., None, None], a, 1), torch.where(mask[..., None, None], p, 0)
    return a, p
