"""The public scans."""

from typing import NamedTuple

import torch
from torch import Tensor

from kla.belief import Belief, portable
from kla.ops.dispatch import run_scan
from kla.ops.inputs import Options, check_dt, check_inputs


@portable
class ScanOutput(NamedTuple):
    """The read-out of every token, and the belief after the last one."""

    mean: Tensor
    var: Tensor
    state: Belief


def diagonal_scan(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    precision: Tensor,
    log_decay: Tensor,
    process_var: Tensor,
    *,
    dt: Tensor | None = None,
    state: Belief | None = None,
    attention_mask: Tensor | None = None,
    reset: Tensor | None = None,
    backend: str = "auto",
) -> ScanOutput:
    """Run one scalar Kalman filter for each of M channels and S slots, and read them through `q`.

    Args:
        q: [B, T, S] read-out weights.
        k: [B, T, S] observation weights.
        v: [B, T, M] observations.
        precision: [B, T, M] inverse observation noise, ≥ 0. Zero marks a missing observation, where `v` may be NaN.
        log_decay: [M, S] log of the transition over one unit of time, ≤ 0.
        process_var: [M, S] process noise over one unit of time, ≥ 0.
        dt: [B, T] or [B, T, M] time since the last token, ≥ 0. Default: 1.
        state: the belief before the first token, with mean and variances [B, M, S]. Default: N(0, I).
        attention_mask: [B, T], true for a real token. A padded token leaves the belief untouched and outputs zeros.
        reset: [B, T], true where the belief restarts from N(0, I) before a real token.
        backend: "auto", "reference", "torch", "cpu" or "triton". A named backend runs or raises.

    Returns:
        `mean` and `var` [B, T, M] in `v`'s dtype, and the last belief in float32 (float64 for float64 inputs).
    """
    x = check_inputs("diagonal", (q, k, v, precision, log_decay, process_var), state, dt, attention_mask, reset)
    if x.dt is not None:
        x = x._replace(dt=check_dt(x.dt if x.mask is None else torch.where(x.mask[..., None], x.dt, 0)))
    mean, var, *belief = run_scan("diagonal", x, backend, Options())
    return ScanOutput(mean, var, Belief(*belief))


def full_scan(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    precision: Tensor,
    log_decay: Tensor,
    process_var: Tensor,
    *,
    state: Belief | None = None,
    attention_mask: Tensor | None = None,
    reset: Tensor | None = None,
    backend: str = "auto",
) -> ScanOutput:
    """Run the exact Kalman filter in each of H heads, whose D value channels share an S×S covariance.

    `q` and `k` are [B, T, H, S]. `v` and the output's `mean` are [B, T, H, D]. `precision`, `log_decay`, `process_var`
    and the output's `var` are [B, T, H]. `state` has a mean [B, H, S, D] and a covariance [B, H, S, S].
    `q` may have G·H heads: then each run of G shares one belief, and the outputs have G·H heads too.
    The arguments mean what they do in `diagonal_scan`.
    """
    x = check_inputs("full", (q, k, v, precision, log_decay, process_var), state, None, attention_mask, reset)
    mean, var, *belief = run_scan("full", x, backend, Options())
    return ScanOutput(mean, var, Belief(*belief))
