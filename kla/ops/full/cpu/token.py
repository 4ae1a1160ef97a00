"""The exact filter over a single token. A chunk would leave 15 of its 16 lanes empty, and take three times as long."""

import math

import numpy as np

from kla.ops.cpu.compiler import subroutine
from kla.ops.cpu.simd import LANES, full, lane_numbers, load, store, total, where
from kla.ops.full.cpu_rounding import round_up


@subroutine
def update_belief(
    k: np.ndarray, v: np.ndarray, a: float, p: float, precision: float, old: tuple, new: tuple, work: np.ndarray
) -> None:
    """One token of the exact filter in one head. `v` becomes its innovation, and `new` may be `old`.

    The covariance is computed in float64, for which `work` [2, S] is scratch space.
    """
    u = work[0]
    (mean, cov), S, along, order = old, len(k), full(u, 0), lane_numbers(u)
    for j in range(0, S, LANES):
        sums, key = full(u, 0), full(u, load(k, (j,)))
        for i in range(S):
            sums += full(u, load(cov, (i, j))) * k[i]
        sums = sums * (a * a) + key * p
        store(u, (j,), sums)
        along += sums * key
    root = math.sqrt(precision / (1 + precision * max(total(along), 0)))
    for j in range(0, S, LANES):
        store(u, (j,), load(u, (j,)) * root)
    for i in range(S):
        needed = full(u, 0)
        for j in range(0, S, LANES):
            exact = full(u, load(cov, (i, j))) * (a * a) - load(u, (j,)) * u[i]
            exact = where(order == i - j, exact + p, exact)
            error = exact - full(k, exact)
            store(new[1], (i, j), exact)
            needed += where(order == i - j, exact, where(error < 0, 0 - error, error))
        work[1, i] = total(needed)
    round_up(new[1], work[1])
    for j in range(0, len(v), LANES):
        seen = full(k, 0)
        for i in range(S):
            seen += load(mean, (i, j)) * k[i]
        innovation = load(v, (j,)) - seen * a
        store(v, (j,), innovation)
        for i in range(S):
            store(new[0], (i, j), load(mean, (i, j)) * a + innovation * (root * u[i]))


@subroutine
def read_belief(out: np.ndarray, q: np.ndarray, mean: np.ndarray, cov: np.ndarray, u: np.ndarray) -> float:
    """Fill in the mean along `q`, and return the variance."""
    for j in range(0, len(out), LANES):
        sums = full(q, 0)
        for i in range(len(q)):
            sums += load(mean, (i, j)) * q[i]
        store(out, (j,), sums)
    var = full(u, 0)
    for j in range(0, len(q), LANES):
        row = full(u, 0)
        for i in range(len(q)):
            row += full(u, load(cov, (i, j))) * q[i]
        var += row * load(q, (j,))
    return max(total(var), 0)
