"""Keep a NaN or an infinity inside its own document.

The parallel scans forget the past at a reset by a decay of 0, and 0·NaN is NaN. So they are given finite numbers only,
and the NaN is put back afterwards, in the outputs that a plain loop would have spoilt.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.inputs import Inputs, Outputs
from kla.ops.modes import can_read


def surely_finite(*tensors: Tensor | None) -> bool:
    """False also where the values cannot be read."""
    given = [t.detach() for t in tensors if t is not None]
    return all(map(can_read, given)) and all(t.sum(dtype=torch.float32).isfinite() for t in given)


def quarantined(scan: Callable[[Inputs], Outputs], x: Inputs) -> Outputs:
    """Run `scan` on inputs that have a `reset`. Flags here are [B, T, G], for the G channels or heads."""
    assert x.reset is not None
    is_full = x.v.ndim == 4
    real = (torch.ones_like(x.reset) if x.mask is None else x.mask)[..., None]
    bad_value = (~x.v.isfinite().all(-1) if is_full else ~x.v.isfinite()) & (x.precision != 0)
    bad = ~x.precision.isfinite() | bad_value | ~x.k.isfinite().all(-1, keepdim=not is_full)
    if is_full:
        bad = bad | ~(x.log_decay < torch.inf) | ~x.process_var.isfinite()
    if x.dt is not None:
        bad = bad | ~x.dt.isfinite()
    bad_state = ~(x.mean.isfinite().flatten(2).all(-1) & x.cov.isfinite().flatten(2).all(-1))
    spoilt = _since_reset(torch.cat([bad_state[:, None], bad & real], 1), x.reset[..., None] & real)

    timed = {"q": x.q, "k": x.k, "v": x.v, "precision": x.precision, "dt": x.dt}
    clean = {name: _finite(t) for name, t in timed.items() if t is not None}
    if is_full:
        clean["log_decay"] = torch.where(x.log_decay < torch.inf, x.log_decay, 0)
        clean["process_var"] = _finite(x.process_var)
    clean["mean"], clean["cov"] = _fill(x.mean, bad_state, 0), _fill(x.cov, bad_state, 0)
    out_mean, out_var, *belief = scan(x._replace(**clean))

    unread = spoilt.repeat_interleave(x.q.shape[2] // x.k.shape[2], 2) if is_full else spoilt
    unread = (unread | ~x.q.isfinite().all(-1, keepdim=not is_full)) & real
    out_var = _fill(out_var, unread, torch.nan) if out_var.numel() else out_var
    mean, cov = (_fill(part, spoilt[:, -1], torch.nan) for part in belief)
    return _fill(out_mean, unread, torch.nan), out_var, mean, cov


def _since_reset(bad: Tensor, reset: Tensor) -> Tensor:
    """Whether a token, or an earlier one of its document, is bad. The first of the T + 1 is the state before them."""
    positions = torch.arange(1, bad.shape[1] + 1, dtype=torch.int32, device=bad.device)[:, None]
    last_bad = (positions * bad).cummax(1).values
    start = (positions * F.pad(reset, (0, 0, 1, 0), value=True)).cummax(1).values
    return (last_bad >= start)[:, 1:]


def _finite(x: Tensor) -> Tensor:
    return x.nan_to_num(0, 0, 0)


def _fill(x: Tensor, flags: Tensor, value: float) -> Tensor:
    """The flags cover the first axes of x."""
    return torch.where(flags[(...,) + (None,) * (x.ndim - flags.ndim)], value, x)
