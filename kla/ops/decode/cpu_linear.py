"""A linear layer for a few rows, whose time goes into reading the weights. torch would read them on one thread."""

import numpy as np
from numba import carray, types
from numba.core.typing import Context
from numba.extending import intrinsic

from kla.ops.runtime.cpu.compiler import helper, inline, subroutine
from kla.ops.runtime.cpu.matrices import get
from kla.ops.runtime.cpu.simd import LANES, Typed, full, load, total
from kla.ops.runtime.cpu.team import Team, for_each

_SHARE = 1 << 17  # weights that a thread takes at a time, about


@intrinsic
def _pointer(typing: Context, address: types.Type) -> Typed:
    kind = types.CPointer(types.float32)
    return kind(types.int64), lambda context, builder, _, args: builder.inttoptr(args[0], context.get_value_type(kind))


@helper
def as_array(address: tuple) -> np.ndarray:
    """A tensor, from its address followed by its shape."""
    return carray(_pointer(address[0]), address[1:])


@helper
def as_arrays(pair: tuple) -> tuple[np.ndarray, np.ndarray]:
    """A module's two parameters. The second comes first in `pair`, as its address and size, and is flat."""
    return as_array(pair[2:]), as_array(pair[:2])


@helper
def linear(team: Team, x: np.ndarray, layer: tuple) -> np.ndarray:
    """x [B, ·] through `layer`: a weight, and a bias that may be empty."""
    weight, bias = as_arrays(layer)
    return _product(team, x, weight, bias, False)


@helper
def projected_var(team: Team, var: np.ndarray, layer: tuple) -> np.ndarray:
    """The variances of `linear`, for independent inputs."""
    weight, bias = as_arrays(layer)
    return _product(team, var, weight, bias[:0], True)


@helper
def _product(team: Team, x: np.ndarray, weight: np.ndarray, bias: np.ndarray, squared: bool) -> np.ndarray:
    if weight.shape[1] != x.shape[1] or (bias.size and bias.size != len(weight)):
        raise ValueError("a projection's shape does not fit its input")
    out = np.empty((len(x), len(weight)), np.float32)
    threads = team[1]
    shares = max(1, weight.size // (threads * _SHARE) * threads)
    for_each(team, _rows, (0, len(weight), shares), (out, x, weight, bias, squared))
    return out


@subroutine
def _rows(
    first: int, stop: int, out: np.ndarray, x: np.ndarray, weight: np.ndarray, bias: np.ndarray, squared: bool
) -> None:
    gap = (stop - first + 3) // 4
    for i in range(first, first + gap):
        rows = i, min(i + gap, stop - 1), min(i + 2 * gap, stop - 1), min(i + 3 * gap, stop - 1)
        for b in range(len(x)):
            sums = _four_dots(weight, rows, x, b, squared)
            for n, row in enumerate(range(i, stop, gap)):
                out[b, row] = sums[n] + bias[row] if bias.size else sums[n]


@inline
def _four_dots(weight: np.ndarray, rows: tuple, x: np.ndarray, b: int, squared: bool) -> tuple[float, ...]:
    """Memory delivers four streams faster than one."""
    c0 = c1 = c2 = c3 = full(x, 0)
    (i0, i1, i2, i3), whole = rows, 0 if squared else x.shape[1] // LANES * LANES
    for j in range(0, whole, LANES):
        part = get(x, b, j)
        c0, c1 = c0 + get(weight, i0, j) * part, c1 + get(weight, i1, j) * part
        c2, c3 = c2 + get(weight, i2, j) * part, c3 + get(weight, i3, j) * part
    for j in range(whole, x.shape[1], LANES):
        part = load(x, (b, j))
        w0, w1, w2, w3 = load(weight, (i0, j)), load(weight, (i1, j)), load(weight, (i2, j)), load(weight, (i3, j))
        if squared:
            w0, w1, w2, w3 = w0 * w0, w1 * w1, w2 * w2, w3 * w3
        c0, c1, c2, c3 = c0 + w0 * part, c1 + w1 * part, c2 + w2 * part, c3 + w3 * part
    return total(c0), total(c1), total(c2), total(c3)
