"""`rounding.round_up` for the CPU kernels."""

import numpy as np

from kla.ops.cpu.compiler import subroutine
from kla.ops.cpu.simd import LANES, full, load, total
from kla.ops.full.rounding import SLACK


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
