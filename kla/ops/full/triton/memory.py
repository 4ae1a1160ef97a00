"""Where a program keeps its matrices, and how it multiplies them.

A belief of 128 slots and its gradient would fill a multiprocessor's registers. So each program has some scratch memory,
which it reuses for every chunk so that it stays in the cache, and works on it a block at a time. One thread reads what
another wrote, so a barrier must lie between a store and any other access to that address.

A belief is one matrix: P, and below it Xᵀ. All else lies in numbered *buffers* of C rows, one for each token. A buffer
holds a tile [slots or values, C], a square [earlier token, later token], or vectors with a number for each token.
"""

from dataclasses import dataclass

import torch
import triton
import triton.language as tl

from kla.ops.triton.tiles import Tile, View, flags, load, store

# The buffers of a chunk's record, which the backward pass needs.
K, Z, U, E, RATIO, GRAM, INVERSE, EACH, RECORD = map(tl.constexpr, range(9))
# Those that every chunk reuses.
V, RESIDUAL, FACTOR, D_V, D_U, D_Z, D_K, SPREAD = map(tl.constexpr, range(8))
BY_E, BY_Z, D_GRAM, D_RATIO, EACH_SHARED, SHARED = map(tl.constexpr, range(8, 14))
# Those of a query head. In the backward pass, each head of a group has its own.
Q, D_OUT, D_Q, WEIGHTS, D_M, D_READ_RATIO, EACH_QUERY, QUERY = map(tl.constexpr, range(8))
# The vectors in EACH. RESTART is a² where a token resets, and SHRINK is 1/(1 + λ·kᵀP⁻k).
PRECISION, NOISE, RESTART, GAMMA, W, BETA, SHRINK, SCALE, SQUARE_NORM = map(tl.constexpr, range(9))
# Those in EACH_QUERY and EACH_SHARED, most of them shares of a gradient.
QUERY_SCALE, D_VAR, D_BETA, D_LOG_GAMMA, D_W, D_LAST_RATIO = map(tl.constexpr, range(6))

# A step that is compiled by itself. Inlined, all steps would keep their addresses in registers at once, and spill.
# On AMD it is the other way round: there are twice the registers, and a call saves some of them to memory.
phase = triton.jit(noinline=not torch.version.hip)


@dataclass(frozen=True)
class Sizes:
    """All that is fixed when a kernel is compiled. The kernels call it `n`."""

    H: int
    G: int  # query heads for each belief
    S: int
    D: int
    slots: int  # S and D, padded to whole blocks
    values: int
    block: int  # rows that are found at once
    C: int  # tokens in a chunk
    segment: int  # chunks between checkpoints
    pitch: int  # numbers in a row of a buffer
    buffer: int  # numbers in a buffer
    belief: int
    kept: int  # numbers kept for a segment: the belief before it, then the factor of each chunk
    with_var: bool
    unit: bool
    precise: bool  # whether this is the float64 kernel
    fine: str  # how `dot` multiplies: for the covariance and its gradient,
    coarse: str  # for what need only be as precise as the values,
    mean: str  # for the mean, which is coarse only where the backward pass replays it,
    reading: str  # and for the weights of the read-out, from which the variance is a difference


@triton.jit
def _leading(x: Tile, ROUND: tl.constexpr) -> Tile:
    """The 11 bits of `x` that TF32 holds."""
    bits = x.to(tl.int32, bitcast=True)
    return ((bits + 0x1000 if ROUND else bits) & -0x2000).to(tl.float32, bitcast=True)


@triton.jit
def dot(a: Tile, b: Tile, HOW: tl.constexpr, total: Tile = None) -> Tile:
    """total + a·b. "split" takes three TF32 products, for nearly the precision of float32.

    Triton's own "tf32x3" also guards against infinities, which takes more instructions and registers.
    """
    if HOW == "split":
        a_high, b_high = _leading(a, True), _leading(b, False)
        found = tl.dot(a_high, b - b_high, input_precision="tf32")
        found = tl.dot(a - a_high, b_high, found, input_precision="tf32")
        found = tl.dot(a_high, b_high, found, input_precision="tf32")
        if total is not None:  # outside the tensor cores, which round towards zero
            found += total
    else:
        found = tl.dot(a, b, total, input_precision=HOW, out_dtype=a.dtype)
    return found


@triton.jit
def zeros(base: Tile, SHAPE: tl.constexpr) -> Tile:
    return tl.zeros(SHAPE, base.dtype.element_ty)


@triton.jit
def _tile(base: Tile, buffer: Tile, i: Tile, ROWS: tl.constexpr, n: tl.constexpr) -> Tile:
    return base + (buffer * n.buffer + i) + (tl.arange(0, ROWS)[:, None] + tl.arange(0, n.C)[None, :] * n.pitch)


@triton.jit
def get(base: Tile, buffer: Tile, i: Tile, n: tl.constexpr) -> Tile:
    """The block of a tile that starts at row `i`."""
    return tl.load(_tile(base, buffer, i, n.block, n))


@triton.jit
def square(base: Tile, buffer: Tile, n: tl.constexpr) -> Tile:
    return tl.load(_tile(base, buffer, 0, n.C, n))


@triton.jit
def put(base: Tile, buffer: Tile, i: Tile, value: Tile, n: tl.constexpr) -> None:
    """Store a block of a tile, or a square."""
    tl.store(_tile(base, buffer, i, value.shape[0], n), value)


@triton.jit
def vector(base: Tile, buffer: Tile, row: Tile, n: tl.constexpr) -> Tile:
    """The address of a vector."""
    return base + (buffer * n.buffer + row * n.pitch)


@triton.jit
def each(c: Tile, row: Tile, n: tl.constexpr, buffer: tl.constexpr = EACH) -> Tile:
    return tl.load(vector(c, buffer, row, n) + tl.arange(0, n.C))


@triton.jit
def put_each(c: Tile, row: Tile, value: Tile, n: tl.constexpr, buffer: tl.constexpr = EACH) -> None:
    tl.store(vector(c, buffer, row, n) + tl.arange(0, n.C), value)


@triton.jit
def at_end(c: Tile, n: tl.constexpr) -> tl.tuple:
    """γ and w of the last token, and the decay r from each token to it."""
    gamma, w = tl.load(vector(c, EACH, GAMMA, n) + (n.C - 1)), tl.load(vector(c, EACH, W, n) + (n.C - 1))
    return gamma, w, each(c, n.C - 1, n, RATIO)


@triton.jit
def block(belief: Tile, i: Tile, j: Tile, n: tl.constexpr) -> Tile:
    """The addresses of a block of a belief."""
    return belief + (i * n.slots + j) + (tl.arange(0, n.block)[:, None] * n.slots + tl.arange(0, n.block)[None, :])


@triton.jit
def symmetric(belief: Tile, i: Tile, j: Tile, n: tl.constexpr) -> Tile:
    """A block of (P + Pᵀ)/2."""
    return (tl.load(block(belief, i, j, n)) + tl.load(block(belief, j, i, n)).T) * 0.5


@triton.jit
def diagonal(belief: Tile, i: Tile, n: tl.constexpr) -> Tile:
    return tl.load(belief + (i + tl.arange(0, n.block)) * (n.slots + 1))


@triton.jit
def times(belief: Tile, i: Tile, base: Tile, buffer: Tile, HOW: tl.constexpr, n: tl.constexpr) -> Tile:
    """A block of P·tile, or of Xᵀ·tile if `i` lies below P."""
    total = zeros(base, (n.block, n.C))
    for j in range(0, n.slots, n.block):
        total = dot(tl.load(block(belief, i, j, n)), get(base, buffer, j, n), HOW, total)
    return total


@triton.jit
def mean_times(belief: Tile, i: Tile, base: Tile, buffer: Tile, n: tl.constexpr) -> Tile:
    """A block of X·tile."""
    total = zeros(base, (n.block, n.C))
    for j in range(0, n.values, n.block):
        total = dot(tl.load(block(belief, n.slots + j, i, n)).T, get(base, buffer, j, n), n.coarse, total)
    return total


@triton.jit
def inner(left: Tile, A: Tile, right: Tile, B: Tile, ROWS: tl.constexpr, HOW: tl.constexpr, n: tl.constexpr) -> Tile:
    """The square AᵀB of two tiles."""
    total = zeros(left, (n.C, n.C))
    for i in range(0, ROWS, n.block):
        total = dot(get(left, A, i, n).T, get(right, B, i, n), HOW, total)
    return total


@phase
def read_belief(belief: Tile, mean: View, cov: View, b: Tile, h: Tile, n: tl.constexpr) -> None:
    """Copy a head of tensors [B, H, S, ·] to `belief`."""
    own = tl.arange(0, n.block)
    for j in range(0, n.slots, n.block):
        s = (j + tl.arange(0, n.block))[None, :]
        for i in range(0, n.slots, n.block):
            r = (i + own)[:, None]
            inside = (r < n.S) & (s < n.S)
            both = load(cov, (b, h, r, s), inside, belief.dtype.element_ty) + load(cov, (b, h, s, r), inside)
            tl.store(block(belief, i, j, n), both * 0.5)
        for i in range(0, n.values, n.block):
            d = (i + own)[:, None]
            tl.store(block(belief, n.slots + i, j, n), load(mean, (b, h, s, d), (d < n.D) & (s < n.S)))
    tl.debug_barrier()


@phase
def write_belief(mean: View, cov: View, b: Tile, h: Tile, belief: Tile, UP: tl.constexpr, n: tl.constexpr) -> None:
    """The reverse. With `UP`, round as `kla.ops.full.rounding.round_up` does a nearly singular covariance."""
    own = tl.arange(0, n.block)
    for j in range(0, n.slots, n.block):
        s, needed = j + tl.arange(0, n.block), zeros(belief, (n.block,))
        for i in range(0, n.slots, n.block):
            r, part = (i + own)[:, None], symmetric(belief, i, j, n)
            inside = (r < n.S) & (s[None, :] < n.S)
            if UP:
                needed += tl.sum(tl.where(r == s[None, :], part, tl.abs(part - part.to(tl.float32))), 0)
                inside &= r != s[None, :]
            store(cov, (b, h, r, s[None, :]), part, inside)
        if UP:
            nearest = needed.to(tl.float32)
            above = (nearest.to(tl.int32, bitcast=True) + tl.where(needed < 0, -1, 1)).to(tl.float32, bitcast=True)
            store(cov, (b, h, s, s), tl.where(nearest < needed, above, nearest), s < n.S)
        for i in range(0, n.values, n.block):
            d, part = (i + own)[:, None], tl.load(block(belief, n.slots + i, j, n))
            store(mean, (b, h, s[None, :], d), part, (d < n.D) & (s[None, :] < n.S))
    tl.debug_barrier()


@triton.jit
def split_of(part: Tile, tasks: Tile, length: Tile, T: Tile) -> tl.tuple:
    """A *part* is one split of a task's tokens, all of the first split coming first. Its task, start and end."""
    start = part // tasks * length
    return part % tasks, start, tl.minimum(T, start + length)


@triton.jit
def tokens(x: View, chunk: tl.tuple, n: tl.constexpr) -> tl.tuple:
    """Of the chunk (b, first token, h, T): the index (b, tokens, h), and which tokens exist, are real, and reset."""
    b, first, h, T = chunk
    t = first + tl.arange(0, n.C)
    real, restart = flags(x, b, t, t < T)
    return (b, t, h), t < T, real, restart


@triton.jit
def _block_of(source: View, at: tl.tuple, i: Tile, present: Tile, WIDTH: tl.constexpr, n: tl.constexpr) -> Tile:
    b, t, h = at
    rows = (i + tl.arange(0, n.block))[:, None]
    return load(source, (b, t[None, :], h, rows), (rows < WIDTH) & present[None, :])


@triton.jit
def gather_values(base: Tile, buffer: Tile, source: View, at: tl.tuple, present: Tile, n: tl.constexpr) -> None:
    """Fill a tile from `source` [B, T, H, D], with zeros for the tokens that are not `present`."""
    for i in range(0, n.values, n.block):
        put(base, buffer, i, _block_of(source, at, i, present, n.D, n), n)


@triton.jit
def gather_keys(base: Tile, buffer: Tile, source: View, at: tl.tuple, present: Tile, n: tl.constexpr) -> tl.tuple:
    """The same for keys or queries. Return the factor that scaled each, and its square norm after that."""
    norm = zeros(base, (n.C,))
    for i in range(0, n.slots, n.block):
        part = _block_of(source, at, i, present, n.S, n).to(norm.dtype)
        norm += tl.sum(part * part, 0)
    scale = 1 / tl.sqrt(norm + 1e-12) if n.unit else tl.full((n.C,), 1, norm.dtype)
    for i in range(0, n.slots, n.block):
        put(base, buffer, i, _block_of(source, at, i, present, n.S, n) * scale[None, :], n)
    return scale, norm * scale * scale


@triton.jit
def scatter(target: View, at: tl.tuple, i: Tile, part: Tile, wanted: Tile, WIDTH: tl.constexpr) -> None:
    """Store a block of a tile in `target` [B, T, H, WIDTH]."""
    b, t, h = at
    rows = (i + tl.arange(0, part.shape[0]))[:, None]
    store(target, (b, t[None, :], h, rows), part, (rows < WIDTH) & wanted[None, :])
