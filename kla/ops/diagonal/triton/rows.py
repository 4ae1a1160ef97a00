"""Pick and replace the rows of a tile with three axes. Where one thread holds all rows, these compile to nothing."""

import triton
import triton.language as tl

from kla.ops.runtime.triton.tiles import Tile


@triton.jit
def row(tile: Tile, i: tl.constexpr) -> Tile:
    """`tile[i : i + 1]`."""
    # As integers, because the compiler may not drop the addition of a floating-point zero.
    chosen = tl.where(tl.arange(0, tile.shape[0])[:, None, None] == i, tile.to(tl.int32, bitcast=True), 0)
    return tl.sum(chosen, 0, keep_dims=True).to(tl.float32, bitcast=True)


@triton.jit
def last_row(tile: Tile) -> Tile:
    return row(tile, tile.shape[0] - 1)


@triton.jit
def with_row(tile: Tile, i: tl.constexpr, value: Tile) -> Tile:
    """A copy of `tile` whose row `i` is `value`."""
    return tl.where(tl.arange(0, tile.shape[0])[:, None, None] == i, value, tile)
