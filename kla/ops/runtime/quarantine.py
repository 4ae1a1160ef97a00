"""Keep a NaN or an infinity inside its own document, and away from earlier tokens.

The parallel scans forget the past at a reset by a decay of 0, and 0·NaN is NaN. So they are given finite numbers only,
and the NaN is put back afterwards, in the outputs where a plain loop would have one.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.inputs import Inputs, Outputs, fill, is_single, previous
from kla.ops.runtime.modes import can_read


def surely_finite(*tensors: Tensor | None) -> bool:
    """False also where the values cannot be read."""
    given = [t.detach() for t in tensors if t is not None]
    return all(map(can_read, given)) and all(t.sum(dtype=torch.float32).isfinite() for t in given)


def strictly_causal(scan: Callable[[Inputs], Outputs], x: Inputs) -> Outputs:
    """Run a chunked scan with no resets, where a NaN would reach the earlier tokens of its chunk."""
    if x.v.ndim == 3 or x.reset is not None or is_single(x.v):
        return scan(x)
    if all(can_read(t) for t in x[:8]) and (found := scan(x))[2][..., :1, :].sum().isfinite():
        return found
    return quarantined(scan, x._replace(reset=x.v.new_zeros(x.v.shape[:2], dtype=torch.bool)))


def quarantined(scan: Callable[[Inputs], Outputs], x: Inputs) -> Outputs:
    """Run `scan`, so that no NaN passes a reset. Flags here are [B, T, G], for the G channels or heads."""
    if x.reset is None or surely_finite(*x[:9]):
        return scan(x)
    is_full = x.v.ndim == 4

    def total(t: Tensor) -> Tensor:
        """A sum is finite only if its terms are, and it takes one pass over them."""
        return t.sum(-1, keepdim=not is_full, dtype=x.mean.dtype)

    key, state = total(x.k), x.mean.flatten(2).sum(2) + x.cov.flatten(2).sum(2)
    token = key + x.precision + torch.where(x.precision == 0, 0, total(x.v) if is_full else x.v)
    token = token + x.log_decay.exp() + x.process_var if is_full else token if x.dt is None else token + x.dt
    # This takes two launches, and `isfinite` four.
    bad, bad_key, bad_query, bad_state = (t != t.nan_to_num() for t in (token, key, total(x.q), state))

    flags = {"q": bad_query, "k": bad_key, "mean": bad_state, "cov": bad_state}
    flags |= dict.fromkeys(("v", "precision", "log_decay", "process_var") if is_full else ("v", "precision", "dt"), bad)
    clean = {name: fill(getattr(x, name), flags[name], 0) for name in flags if getattr(x, name) is not None}
    out_mean, out_var, *belief = scan(x._replace(**clean))

    bad, reset = (bad, x.reset) if x.mask is None else (bad & x.mask[..., None], x.reset & x.mask)
    nonfinite = _since_reset(torch.cat([bad_state[:, None], bad], 1), reset)
    unread = nonfinite if x.q.shape[2] == x.k.shape[2] else nonfinite.repeat_interleave(x.q.shape[2] // x.k.shape[2], 2)
    unread = unread | bad_query if x.mask is None else (unread | bad_query) & x.mask[..., None]
    out_var = fill(out_var, unread, torch.nan) if out_var.numel() else out_var
    mean, cov = (fill(part, nonfinite[:, -1], torch.nan) for part in belief)
    return fill(out_mean, unread, torch.nan), out_var, mean, cov


def _since_reset(bad: Tensor, reset: Tensor) -> Tensor:
    """Whether a token, or an earlier one of its document, is bad. The first of the T + 1 is the state before them."""
    before = F.pad(bad.mT, (1, 0)).cumsum(2)  # time comes last: along another axis, a GPU sums in series
    start = previous(F.pad(reset, (0, 1)), bad)[:, None, 1:].expand(-1, bad.shape[2], -1)
    return (before[..., 2:] > before.gather(2, start)).mT
