"""Each token's Kalman gain and innovation, from one scan that reads every belief along the token's own key.

With the gain g = kᵀK = λ·kᵀPk, the residual after the update is v − kᵀX = (1 − g)·e, for the innovation e.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kla.belief import map_tensors
from kla.ops.dispatch import run_scan
from kla.ops.full.rounding import highest_dtype
from kla.ops.inputs import Inputs, Options, cleaned
from kla.ops.pointwise import unit


class Innovations(NamedTuple):
    """Both are 0 at padding and where nothing is observed."""

    gain: Tensor  # from 0 to 1, the share of the innovation that the belief takes in: [B, T, M, S], or [B, T, H]
    innovation: Tensor  # the value less the belief's prediction of it: [B, T, M, S], or [B, T, H, D]


def innovations(given: Inputs) -> Innovations:
    """For the inputs of a layer's scan. It runs in float64, since 1 − g cancels for a precise reading."""
    exact = highest_dtype(given.v.device, given.mean.dtype)
    x = cleaned(map_tensors(lambda t: t.to(exact) if t.is_floating_point() else t, given))
    k = unit(x.k)
    if x.v.ndim == 4:
        fitted, var, _, _ = run_scan("full", x._replace(q=k, k=k), "auto", Options())
        gain = x.precision * var
        innovation = (x.v - fitted) / (1 - gain[..., None]) * (x.precision[..., None] > 0)
    else:  # a read-out sums the slots, so each becomes a channel of its own, which observes v / k
        k, v, precision, slots = k[:, :, None], x.v[..., None], x.precision[..., None], k.shape[2]
        ones, weight = torch.ones_like(x.v[..., :1]), precision * k * k
        dt = x.dt if x.dt is None or x.dt.shape[2] == 1 else x.dt.repeat_interleave(slots, 2)
        rest = (t.flatten(-2)[..., None] for t in (x.log_decay, x.process_var, x.mean, x.cov))
        flat = Inputs._make([ones, ones, (v / k).flatten(2), weight.flatten(2), *rest, dt, x.mask, x.reset])
        mean, var = (t.view_as(weight) for t in run_scan("diagonal", flat, "auto", Options())[:2])
        gain = weight * var
        innovation = (v - k * mean) / (1 - gain) * (precision > 0)
    return Innovations(gain.to(given.mean.dtype), innovation.to(given.mean.dtype))
