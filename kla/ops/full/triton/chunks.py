"""Where the kernels find a chunk of C tokens: in the caller's tensors, and in the buffers between the passes.

A buffer is contiguous, with a matrix for each chunk n of each head, padded with zeros. `N` is a build's `Sizes`.
"""

import triton
import triton.language as tl

from kla.ops.full.triton.products import columns, dot, wide
from kla.ops.runtime.triton.tiles import Tile, View, address, is_set, store

STEP = tl.constexpr(16)  # tokens that the covariance pass conditions on at once
# Four buffers have rows with a number for each token. `decays`: log₂ γ, what its rounding lost, γ, r and v's scale.
LOG_GAMMA, LOG_REST, GAMMA, TO_END, VALUE_SCALE, ROWS = map(tl.constexpr, range(6))
W, FADED, FADE, KEY_NORM, NOISE = map(tl.constexpr, range(5))  # `noises`: wₜ, a²·wₜ₋₁, a², |k|² if scaled, and 1/λ
STEP_FADE, BY_BELIEF, BY_NOISE, SQUARE = map(tl.constexpr, range(4))  # `steps`: a step's γ², |k|²·γ², |k|²·w and |k|²
D_LOG_DECAY, D_W, ALONG = map(tl.constexpr, range(3))  # `shares`, which `mean_back` hands to `gain_back`

kernel = triton.jit(do_not_specialize=["first_head", "T"])


@triton.jit
def skips(tiers: Tile, head: Tile, N: View) -> Tile:
    """The first build serves all heads, and a more precise one only those that were flagged for it."""
    return False if N.TIER == 0 else tl.load(tiers + head) != N.TIER


@triton.jit
def place(n: Tile, first_head: Tile, mask: View, T: Tile, N: View) -> tl.tuple:
    """The sequence, tokens and head of chunk n, and which of the tokens are real."""
    head, t = first_head + n // tl.cdiv(T, N.C), n % tl.cdiv(T, N.C) * N.C + tl.arange(0, N.C)
    return head // N.H, t, head % N.H, is_set(mask, head // N.H, t, t < T, True)


@triton.jit
def channels(N: View) -> tl.tuple:
    """Where programs share out the blocks of channels: the number of this one's task, and its channels."""
    BLOCKS: tl.constexpr = N.VALUES // N.VALUE_BLOCK
    return tl.program_id(0) // BLOCKS, tl.program_id(0) % BLOCKS * N.VALUE_BLOCK + tl.arange(0, N.VALUE_BLOCK)


@triton.jit
def get(x: View, b: Tile, t: Tile, h: Tile, cols: Tile, wanted: Tile, WIDTH: tl.constexpr) -> Tile:
    """x[b, t, h, cols] in its own dtype, with zeros for the tokens that are not wanted."""
    return tl.load(address(x, (b, t[:, None], h, cols[None, :])), wanted[:, None] & (cols < WIDTH)[None, :], 0.0)


@triton.jit
def put(x: View, b: Tile, t: Tile, h: Tile, cols: Tile, wanted: Tile, WIDTH: tl.constexpr, value: Tile) -> None:
    store(x, (b, t[:, None], h, cols[None, :]), value, wanted[:, None] & (cols < WIDTH)[None, :])


@triton.jit
def block(buffer: Tile, n: Tile, rows: Tile, cols: Tile, HEIGHT: tl.constexpr, WIDTH: tl.constexpr) -> Tile:
    """The addresses of some rows and columns of matrix n."""
    return buffer + n.to(tl.int64) * (HEIGHT * WIDTH) + (rows[:, None] * WIDTH + cols[None, :])


@triton.jit
def across(buffer: Tile, n: Tile, rows: Tile, cols: Tile, HEIGHT: tl.constexpr, WIDTH: tl.constexpr) -> Tile:
    """Load a block transposed. As a right factor it then stays in shared memory, where `.T` would fill 64 registers."""
    return tl.load(buffer + n.to(tl.int64) * (HEIGHT * WIDTH) + (rows[None, :] * WIDTH + cols[:, None]))


@triton.jit
def tile(buffer: Tile, n: Tile, HEIGHT: tl.constexpr, WIDTH: tl.constexpr) -> Tile:
    return tl.load(block(buffer, n, tl.arange(0, HEIGHT), tl.arange(0, WIDTH), HEIGHT, WIDTH))


@triton.jit
def each(buffer: Tile, n: Tile, ROW: tl.constexpr, i: Tile, N: View) -> Tile:
    """A row's numbers for the tokens i of chunk n."""
    return tl.load(buffer + n.to(tl.int64) * (ROWS * N.C) + (i + ROW * N.C))


@triton.jit
def put_rows(buffer: Tile, n: Tile, rows: tl.tuple, N: View) -> None:
    for row in tl.static_range(len(rows)):
        tl.store(buffer + n.to(tl.int64) * (ROWS * N.C) + (tl.arange(0, N.C) + row * N.C), rows[row])


@triton.jit
def ratio(decays: Tile, n: Tile, N: View) -> Tile:
    """R. After a reset the logarithms are large, and their differences need the rest too."""
    later, earlier = tl.arange(0, N.C)[:, None], tl.arange(0, N.C)[None, :]
    between = each(decays, n, LOG_GAMMA, later, N) - each(decays, n, LOG_GAMMA, earlier, N)
    if N.HOW != "bf16":
        between += each(decays, n, LOG_REST, later, N) - each(decays, n, LOG_REST, earlier, N)
    return tl.exp2(tl.where(later >= earlier, between, float("-inf")))


@triton.jit
def query_scale(Q: Tile, N: View) -> Tile:
    Q = wide(Q, N.HOW)
    return tl.rsqrt(tl.sum(Q * Q, 1) + 1e-12) if N.UNIT else tl.full(Q.shape[:1], 1, Q.dtype)


@triton.jit
def times(a: Tile, x: Tile, n: Tile, N: View, TRANSPOSED: tl.constexpr = False) -> Tile:
    """a times the matrix n [S, S] of the buffer x, which comes in blocks that fit shared memory."""
    s, total = tl.arange(0, N.SLOTS), wide(tl.zeros(a.shape, tl.float32), N.HOW)
    for first in tl.range(0, N.SLOTS, N.SLOT_BLOCK, num_stages=1):
        i = tl.arange(0, N.SLOT_BLOCK) + first
        part = across(x, n, s, i, N.SLOTS, N.SLOTS) if TRANSPOSED else tl.load(block(x, n, i, s, N.SLOTS, N.SLOTS))
        total = dot(columns(a, first, N.SLOT_BLOCK), part, N.HOW, total)
    return total


@triton.jit
def innovations(V: Tile, K: Tile, F: Tile, X: Tile, scale: Tile, gamma: Tile, N: View) -> Tile:
    """E = F·(V − γ·KX), for some channels. V may be NaN where its scale is 0."""
    return dot(F, tl.where(scale == 0, 0.0, scale * wide(V, N.HOW)) - gamma * dot(K, X, N.HOW), N.HOW)
