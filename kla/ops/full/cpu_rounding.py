"""`rounding.round_up` for the CPU kernels."""

import numpy as np

from kla.ops.full.rounding import SLACK
from kla.ops.runtime.cpu.compiler import helper, subroutine
from kla.ops.runtime.cpu.matrices import get, write_matrix
from kla.ops.runtime.cpu.simd import LANES, full, load, total, where


@subroutine
def round_up(cov: np.ndarray, needed: np.ndarray) -> None:
    """`cov` holds the nearest numbers. `needed` is its exact diagonal plus the rest of each row's error, in float64."""
    trace, squares = 0.0, full(needed, 0)
    for i in range(len(cov)):
        trace += cov[i, i]
        for j in range(0, len(cov), LANES):
            part = full(needed, load(cov, (i, j)))
            squares += part * part
    if trace * trace <= (len(cov) - SLACK) * total(squares):
        for i in range(len(cov)):
            cov[i, i] = needed[i]
            if cov[i, i] < needed[i]:
                cov[i, i] = np.nextafter(cov[i, i], cov.dtype.type(np.inf))


@helper
def write_cov(target: np.ndarray, cov: np.ndarray) -> None:
    """`write_matrix`, which rounds a covariance up if it loses digits."""
    write_matrix(target, cov)
    if target.itemsize == cov.itemsize:
        return
    needed = np.empty(len(target))
    for i in range(len(target)):
        errors = full(cov, 0)
        for j in range(0, len(target), LANES):
            error = get(cov, i, j) - load(target, (i, j))
            errors += where(error < 0, 0 - error, error)
        needed[i] = cov[i, i] + (total(errors) - abs(cov[i, i] - target[i, i]))
    round_up(target, needed)
