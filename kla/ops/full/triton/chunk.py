"""The exact filter over one chunk, as matrix products. `kla/ops/full/cpu/chunk.py` gives the equations and the names.

`c` is the address of the chunk's record, and `work` that of the buffers which all chunks share.
"""

import triton
import triton.language as tl

from kla.ops.full import rounding
from kla.ops.full.triton import memory as m
from kla.ops.full.triton.memory import dot, each, get, put, put_each, square
from kla.ops.triton.tiles import Tile, View, load

MAX_CANCELLATION = tl.constexpr(rounding.MAX_CANCELLATION)
FORGET = tl.constexpr(-1024.0)  # a log decay whose exponential is 0, even in float64


@triton.jit
def _unroll(c: Tile, x: View, at: tl.tuple, real: Tile, restart: Tile, n: tl.constexpr) -> None:
    """γ, w and R. Padding is a step that changes nothing, and a reset is a decay of 0 with the prior as its noise."""
    log_decay, noise = load(x.log_decay, at, real, c.dtype.element_ty), load(x.process_var, at, real)
    prior = tl.where(restart, tl.exp(2 * log_decay), 0.0)
    log_decay, noise = tl.where(restart | (log_decay < FORGET), FORGET, log_decay), noise + prior
    # R needs differences of running sums. Those of multiples of 1/256 are exact, and the rest is too small to cancel.
    steps = tl.ceil(log_decay * 256) * (1 / 256)
    large, small, order = tl.cumsum(steps, 0), tl.cumsum(log_decay - steps, 0), tl.arange(0, n.C)
    between = (large[None, :] - large[:, None]) + (small[None, :] - small[:, None])
    ratio = tl.exp(tl.where(order[:, None] <= order[None, :], between, FORGET))
    put(c, m.RATIO, 0, ratio, n)
    put_each(c, m.GAMMA, tl.exp(large + small), n)
    put_each(c, m.W, tl.sum(ratio * ratio * noise[:, None], 0), n)
    put_each(c, m.NOISE, noise, n)
    put_each(c, m.RESTART, prior, n)


@m.phase
def fetch(c: Tile, work: Tile, x: View, chunk: tl.tuple, n: tl.constexpr) -> None:
    """Copy a chunk's keys, values and dynamics from the inputs."""
    at, _, real, restart = m.tokens(x, chunk, n)
    precision = load(x.precision, at, real)
    scale, norm = m.gather_keys(c, m.K, x.k, at, real, n)
    m.gather_values(work, m.V, x.v, at, precision != 0, n)
    _unroll(c, x, at, real, restart, n)
    put_each(c, m.PRECISION, precision, n)
    put_each(c, m.SCALE, scale, n)
    put_each(c, m.SQUARE_NORM, norm, n)
    tl.debug_barrier()


@m.phase
def _prior(c: Tile, belief: Tile, n: tl.constexpr) -> None:
    gamma, w = each(c, m.GAMMA, n)[None, :], each(c, m.W, n)[None, :]
    for i in range(0, n.slots, n.block):
        by_noise = w * get(c, m.K, i, n)
        put(c, m.Z, i, gamma * gamma * m.times(belief, i, c, m.K, n.fine, n) + by_noise, n)
    tl.debug_barrier()


@m.phase
def _residual(c: Tile, work: Tile, belief: Tile, n: tl.constexpr) -> None:
    gamma = each(c, m.GAMMA, n)[None, :]
    for i in range(0, n.values, n.block):
        put(work, m.RESIDUAL, i, get(work, m.V, i, n) - gamma * m.times(belief, n.slots + i, c, m.K, n.mean, n), n)
    tl.debug_barrier()


@m.phase
def _gram(c: Tile, n: tl.constexpr) -> None:
    put(c, m.GRAM, 0, square(c, m.RATIO, n) * m.inner(c, m.Z, c, m.K, n.slots, n.fine, n), n)
    tl.debug_barrier()


@triton.jit
def observe(c: Tile, work: Tile, belief: Tile, n: tl.constexpr) -> None:
    """From the belief before the chunk to Z, the residuals V − γ·XᵀK, and A."""
    _prior(c, belief, n)
    _residual(c, work, belief, n)
    _gram(c, n)


@triton.jit
def largest_variance(belief: Tile, n: tl.constexpr) -> Tile:
    found = m.zeros(belief, (n.block,))
    for i in range(0, n.slots, n.block):
        found = tl.maximum(found, m.diagonal(belief, i, n))
    return tl.max(found)


@m.phase
def factorise(factor: Tile, c: Tile, belief: Tile, count: Tile, n: tl.constexpr) -> None:
    """Eliminate one token after another from A, and store the factor: kᵀP⁻k on its diagonal, and `pull` above.

    Before step j, the rows from j on hold the covariance of the observations given the earlier ones, and the rows above
    hold `pull` so far. One update of rank 1 serves both. A token that float32 cannot serve gets an infinite variance,
    so that it is skipped and nothing overflows.
    """
    i, t = tl.arange(0, n.C)[:, None], tl.arange(0, n.C)[None, :]
    left = tl.load(m.vector(c, m.GRAM, 0, n) + tl.maximum(i, t) * n.pitch + tl.minimum(i, t))
    precision, gamma = each(c, m.PRECISION, n)[None, :], each(c, m.GAMMA, n)[None, :]
    extent = gamma * gamma * largest_variance(belief, n) + each(c, m.W, n)[None, :]
    least = tl.where(precision > 0, extent * each(c, m.SQUARE_NORM, n)[None, :] * (1 / MAX_CANCELLATION), 0.0)
    priors = m.zeros(c, (1, n.C))
    for j in range(count):
        row = tl.sum(tl.where(i == j, left, 0.0), 0, keep_dims=True)
        prior = tl.where(row < 0, 0.0, row)  # only entry j counts
        if not n.precise:
            prior = tl.where(prior < least * (1 + precision * prior), float("inf"), prior)
        priors = tl.where(t == j, prior, priors)
        column = tl.gather(left * (precision / (1 + precision * prior)), tl.full((n.C, n.C), j, tl.int32), 1)
        left -= tl.where(i == j, 0.0, column) * tl.where(t > j, row, 0.0)
    # Without the hint, the loop would be laid out for wide stores, and each step would change that twice.
    tl.store(tl.max_contiguous(factor + i * n.C + t, (1, 1)), tl.where(i == t, priors, left), i <= t)
    tl.debug_barrier()


@triton.jit
def priors(factor: Tile, n: tl.constexpr) -> Tile:
    return tl.load(factor + tl.arange(0, n.C) * (n.C + 1))


@triton.jit
def pull(factor: Tile, n: tl.constexpr) -> Tile:
    """T = I − β·pull. Unlike T, it stays informative where β is 0."""
    j, t = tl.arange(0, n.C)[:, None], tl.arange(0, n.C)[None, :]
    return tl.load(factor + j * n.C + t, j < t, 0.0)


@m.phase
def whiten(c: Tile, work: Tile, factor: Tile, n: tl.constexpr) -> None:
    """β, T, U and E."""
    precision, order = each(c, m.PRECISION, n), tl.arange(0, n.C)
    shrink = 1 / (1 + precision * priors(factor, n))
    beta = precision * shrink
    inverse = tl.where(order[:, None] == order[None, :], 1.0, -beta[:, None] * pull(factor, n))
    faded = inverse * square(c, m.RATIO, n)
    for i in range(0, n.slots, n.block):
        put(c, m.U, i, dot(get(c, m.Z, i, n), faded, n.fine), n)
    for i in range(0, n.values, n.block):
        put(c, m.E, i, dot(get(work, m.RESIDUAL, i, n), inverse, n.mean), n)
    put(c, m.INVERSE, 0, inverse, n)
    put_each(c, m.SHRINK, shrink, n)
    put_each(c, m.BETA, beta, n)
    tl.debug_barrier()


@triton.jit
def weigh(c: Tile, query: Tile, n: tl.constexpr) -> Tile:
    """M = R ∘ UᵀQ."""
    return square(c, m.RATIO, n) * m.inner(c, m.U, query, m.Q, n.slots, n.reading, n)


@m.phase
def _next_covariance(after: Tile, before: Tile, c: Tile, n: tl.constexpr) -> None:
    gamma, w, r = m.at_end(c, n)
    weight = (r * r * each(c, m.BETA, n))[None, :]
    for i in range(0, n.slots, n.block):
        for j in range(0, n.slots, n.block):
            old, s = tl.load(m.block(before, i, j, n)), j + tl.arange(0, n.block)[None, :]
            learned = dot(get(c, m.U, i, n) * weight, get(c, m.U, j, n).T, n.fine)
            noise = tl.where((i + tl.arange(0, n.block)[:, None] == s) & (s < n.S), w, 0.0)
            tl.store(m.block(after, i, j, n), gamma * gamma * old + noise - learned)
    tl.debug_barrier()


@m.phase
def _next_mean(after: Tile, before: Tile, c: Tile, n: tl.constexpr) -> None:
    gamma, _, r = m.at_end(c, n)
    weight = (r * each(c, m.BETA, n))[None, :]
    for i in range(0, n.values, n.block):
        for j in range(0, n.slots, n.block):
            old = tl.load(m.block(before, n.slots + i, j, n))
            learned = dot(get(c, m.E, i, n) * weight, get(c, m.U, j, n).T, n.mean)
            tl.store(m.block(after, n.slots + i, j, n), gamma * old + learned)
    tl.debug_barrier()


@triton.jit
def pass_on(after: Tile, before: Tile, c: Tile, n: tl.constexpr) -> None:
    """The belief after the chunk."""
    _next_covariance(after, before, c, n)
    _next_mean(after, before, c, n)
