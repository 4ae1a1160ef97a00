"""Element-wise functions for the inside of a CPU kernel."""

import math

import numpy as np

from kla.ops.runtime.cpu.compiler import inline
from kla.ops.runtime.cpu.simd import LANES, Vec, exp, full, load, store, total, where


@inline
def silu(x: Vec) -> Vec:
    return x / (1 + exp(0 - x))


@inline
def softplus(x: Vec) -> Vec:
    """max(x, 0) + log(1 + e) with e = exp(−|x|), where the logarithm is 2·artanh(e / (2 + e))."""
    e = exp(where(x < 0, x, 0 - x))
    s = e / (2 + e)
    z = s * s
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * (1 / 11 + z * (1 / 13))))))
    return where(x < 0, 0, x) + 2 * s * series


@inline
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    sums = full(x, 0)
    for m in range(0, len(x), LANES):
        sums += load(x, (m,)) * load(y, (m,))
    return total(sums)


@inline
def unit_scale(x: np.ndarray) -> float:
    return 1 / math.sqrt(_dot(x, x) + 1e-12)


@inline
def to_unit(x: np.ndarray, out: np.ndarray) -> None:
    scale = unit_scale(x)
    for m in range(0, len(x), LANES):
        store(out, (m,), scale * load(x, (m,)))


@inline
def reverse_unit(grad: np.ndarray, x: np.ndarray, d_x: np.ndarray) -> None:
    scale = unit_scale(x)
    along = _dot(grad, x) * scale * scale
    for m in range(0, len(x), LANES):
        store(d_x, (m,), scale * (load(grad, (m,)) - along * load(x, (m,))))
