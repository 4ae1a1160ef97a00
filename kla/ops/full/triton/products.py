"""Matrix products at the precision of a build. `HOW` is "bf16", "bf16x3", "tf32x3", "float32" or "float64".

"x3" splits each factor into two halves and takes three products, which keeps 16 bits in bfloat16 and 22 in TF32.
"""

import triton
import triton.language as tl

from kla.ops.runtime.triton.tiles import INTERPRETED, Tile


@triton.jit
def wide(x: Tile, HOW: tl.constexpr) -> Tile:
    """x in the dtype of the sums. Not every target takes a half to float64 at once."""
    return x if x.dtype == tl.float64 else x.to(tl.float32).to(tl.float64 if HOW == "float64" else tl.float32)


@triton.jit
def columns(x: Tile, first: Tile, COUNT: tl.constexpr) -> Tile:
    """x[:, first : first + COUNT]."""
    if x.shape[1] > COUNT:
        chosen = tl.arange(0, x.shape[1] // COUNT)[None, :, None] * COUNT == first
        blocks = tl.reshape(x if x.dtype == tl.float64 else x.to(tl.float32), x.shape[0], x.shape[1] // COUNT, COUNT)
        x = tl.sum(tl.where(chosen, blocks, 0.0), 1).to(x.dtype)
    return x


@triton.jit
def _high(x: Tile, HOW: tl.constexpr) -> Tile:
    """The first half of x. Masking its bits is faster than a cast there and back."""
    bits = x.to(tl.float32).to(tl.int32, bitcast=True)
    bits = (bits + 0x1000) & -0x2000 if HOW == "tf32x3" else bits & -0x10000
    return x if x.dtype == tl.bfloat16 else bits.to(tl.float32, bitcast=True)


@triton.jit
def _product(a: Tile, b: Tile, HOW: tl.constexpr, total: Tile) -> Tile:
    if HOW != "tf32x3":
        a, b = a.to(tl.bfloat16), b.to(tl.bfloat16)
    if HOW == "tf32x3" or INTERPRETED:  # the interpreter can round to bfloat16, but not compute with it
        a, b = a.to(tl.float32), b.to(tl.float32)
    return tl.dot(a, b, total, input_precision="tf32" if HOW == "tf32x3" else "ieee")


@triton.jit
def dot(a: Tile, b: Tile, HOW: tl.constexpr, total: Tile = None) -> Tile:
    """total + a·b."""
    if HOW == "float32" or HOW == "float64":  # in a loop, or both factors would have to fit the registers whole
        a, b = wide(a, HOW), wide(b, HOW)
        total = tl.zeros((a.shape[0], b.shape[1]), a.dtype) if total is None else total
        for j in tl.range(0, a.shape[1], 16, num_stages=1):
            total = tl.dot(columns(a, j, 16), columns(b.T, j, 16).T, total, input_precision="ieee", out_dtype=a.dtype)
    elif HOW == "bf16":
        total = _product(a, b, HOW, total)
    else:
        a_high, b_high = _high(a, HOW), _high(b, HOW)
        if a.dtype != tl.bfloat16:  # which has no second half
            total = _product(a - a_high, b_high, HOW, total)
        if b.dtype != tl.bfloat16:
            total = _product(a_high, b - b_high, HOW, total)
        total = _product(a_high, b_high, HOW, total)
    return total
