"""The exact filter over a chunk of 16 tokens, as matrix products. `kla/ops/full/torch.py` explains the algorithm.

The tokens lie in the lanes: a tile such as K is [S, 16], and a number for each token is one vector. A square is
[earlier token j, later token t]. With γ and w as there, and R[j, t] = γₜ/γⱼ:

    prior     Z = γ²·P·K + w·K                    A = R ∘ ZᵀK
    factor    A + Λ⁻¹ = L·β⁻¹·Lᵀ, L unit lower    T = L⁻ᵀ
    whiten    U = Z·(T ∘ R)                       E = (V − γ·XᵀK)·T
    read      M = R ∘ UᵀQ                         mean = γ·XᵀQ + E·βM        var = Qᵀ(γ²·P + w)·Q − Σⱼ β·M²
    pass on   X ← γ·X + U·rβ·Eᵀ                   P ← γ²·P + w·I − U·r²β·Uᵀ,  at the last token, where r = R[:, last]

U and E hold each token's u = P⁻·k and its innovation, exactly as the plain loop finds them. Where a function
takes a `count`, the tokens from there on are padding, and it leaves their rows of the squares unfinished.
"""

import math
from typing import NamedTuple

import numpy as np

from kla.ops.full.rounding import MAX_CANCELLATION
from kla.ops.runtime.cpu.arrays import Arrays
from kla.ops.runtime.cpu.compiler import helper, inline, subroutine
from kla.ops.runtime.cpu.matrices import (
    add_product,
    dots,
    entry,
    get,
    largest_diagonal,
    matrix,
    product,
    put,
    scaled,
    transposed,
)
from kla.ops.runtime.cpu.simd import LANES, Vec, exp, full, lane_numbers, load, prefetch, sqrt, store, where

LAST = LANES - 1
# The rows of `Chunk.each`. PRIOR is kᵀP⁻k, SHRINK is 1/(1 + λ·kᵀP⁻k), and RESTART is a² where a token resets.
REAL, PRECISION, LOG_DECAY, NOISE, RESTART, DECAY, GAMMA, W, R_LAST, PRIOR, SHRINK, BETA, KEY_SCALE = range(13)


class Chunk(NamedTuple):
    """What the forward pass finds, and the backward pass needs."""

    mean: np.ndarray  # before the chunk
    cov: np.ndarray
    k: np.ndarray
    z: np.ndarray
    u: np.ndarray
    e: np.ndarray
    each: np.ndarray
    ratio: np.ndarray  # R
    gram: np.ndarray  # A
    inverse: np.ndarray  # T
    pull: np.ndarray  # T = I − β·pull, which stays informative where β is 0
    faded: np.ndarray  # T ∘ R


class Scratch(NamedTuple):
    q: np.ndarray  # tiles of S rows
    keyed: np.ndarray
    valued: np.ndarray  # a tile of D rows
    key_rows: np.ndarray  # [16, S]
    value_rows: np.ndarray
    weights: np.ndarray  # squares
    square: np.ndarray


@helper
def new_chunk(like: np.ndarray, S: int, D: int) -> Chunk:
    keyed, squares = [matrix(like, S, LANES) for _ in range(3)], [matrix(like, LANES, LANES) for _ in range(6)]
    return Chunk(
        matrix(like, S, D), matrix(like, S, S), keyed[0], keyed[1], keyed[2], matrix(like, D, LANES),
        squares[0], squares[1], squares[2], squares[3], squares[4], squares[5],
    )  # fmt: skip


@helper
def new_scratch(like: np.ndarray, S: int, D: int) -> Scratch:
    return Scratch(
        matrix(like, S, LANES), matrix(like, S, LANES), matrix(like, D, LANES), matrix(like, LANES, S),
        matrix(like, LANES, D), matrix(like, LANES, LANES), matrix(like, LANES, LANES),
    )  # fmt: skip


@subroutine
def gather(tile: np.ndarray, rows: np.ndarray, source: np.ndarray, at: tuple, present: np.ndarray) -> None:
    """A tile from `source` [T, H, ·], with zeros for the tokens that are not `present`.

    `at` is the first token, the head, and how many tokens ahead a later call will read.
    """
    t0, h, ahead = at
    for i in range(LANES):
        for j in range(0, rows.shape[1], LANES):
            prefetch(source, (t0 + i + ahead, h, j))
            put(rows, i, j, load(source, (t0 + i, h, j)) if present[i] != 0 else full(source, 0))
    transposed(tile, rows)


@subroutine
def scatter(target: np.ndarray, at: tuple, first: int, tile: np.ndarray, rows: np.ndarray) -> None:
    """The reverse of `gather`, for the tokens from `first` on."""
    t0, h, ahead = at
    transposed(rows, tile)
    for t in range(max(t0, first), min(t0 + LANES, len(target))):
        for j in range(0, rows.shape[1], LANES):
            prefetch(target, (t + ahead, h, j))
            store(target, (t, h, j), get(rows, t - t0, j))


@inline
def normalise(tile: np.ndarray) -> Vec:
    """Scale each token to length 1, and return the factor."""
    scale = 1 / sqrt(dots(tile, tile) + 1e-12)
    scaled(tile, scale, tile)
    return scale


@subroutine
def read_tokens(c: Chunk, s: Scratch, x: Arrays, b: int, at: tuple, unit: bool) -> None:
    """Fill in K, V and the first rows of `each`.

    Padding is a step that changes nothing, and a reset is a decay of 0 with the prior as its noise.
    """
    each, (t0, h, _) = c.each, at
    for row in range(REAL, RESTART + 1):
        put(each, row, 0, 0)
    for i in range(min(LANES, x.k.shape[1] - t0)):
        if x.mask[b, t0 + i]:
            each[REAL, i], each[PRECISION, i] = 1, x.precision[b, t0 + i, h]
            each[LOG_DECAY, i], each[NOISE, i] = x.log_decay[b, t0 + i, h], x.process_var[b, t0 + i, h]
            if x.reset[b, t0 + i]:
                restart(each, i)
    gather(c.k, s.key_rows, x.k[b], at, each[REAL])
    gather(s.valued, s.value_rows, x.v[b], at, each[PRECISION])
    if unit:
        put(each, KEY_SCALE, 0, normalise(c.k))


@inline
def restart(each: np.ndarray, i: int) -> None:
    each[RESTART, i] = math.exp(2 * each[LOG_DECAY, i])
    each[LOG_DECAY, i], each[NOISE, i] = -np.inf, each[NOISE, i] + each[RESTART, i]


@subroutine
def _unroll(c: Chunk, count: int) -> None:
    """γ, w and R."""
    each, order = c.each, lane_numbers(c.each)
    put(each, DECAY, 0, exp(get(each, LOG_DECAY, 0)))
    log_gamma = w = full(each, 0)
    ratio = where(order < count, 0, full(each, 1))
    for j in range(count - 1, -1, -1):
        ratio = where(order == j, 1, ratio)
        put(c.ratio, j, 0, ratio)
        each[R_LAST, j] = entry(c.ratio, j, LAST)
        w += ratio * ratio * entry(each, NOISE, j)
        log_gamma += where(order < j, 0, full(each, entry(each, LOG_DECAY, j)))
        ratio *= entry(each, DECAY, j)
    put(each, GAMMA, 0, exp(log_gamma)), put(each, W, 0, w)


@subroutine
def _factor(c: Chunk, left: np.ndarray, count: int) -> None:
    """β and T from A. `left` is the covariance of the observations, given those already taken."""
    each, order = c.each, lane_numbers(c.each)
    for j in range(count):
        row = get(c.gram, j, 0) * get(c.ratio, j, 0)
        put(c.gram, j, 0, row), put(left, j, 0, row)
    for j in range(count):
        each[PRIOR, j] = prior = max(entry(left, j, j), 0)
        each[SHRINK, j] = 1 / (1 + entry(each, PRECISION, j) * prior)
        each[BETA, j] = entry(each, PRECISION, j) * entry(each, SHRINK, j)
        row = get(left, j, 0) * entry(each, BETA, j)
        for i in range(j + 1, count):
            put(left, i, 0, get(left, i, 0) - row * entry(left, j, i))
    for j in range(count - 1, -1, -1):
        pull = full(each, 0)
        for i in range(count - 1, j, -1):
            pull += get(c.inverse, i, 0) * entry(left, j, i)
        row = where(order == j, 1, 0 - pull * entry(each, BETA, j))
        put(c.pull, j, 0, pull), put(c.inverse, j, 0, row), put(c.faded, j, 0, row * get(c.ratio, j, 0))


@subroutine
def observe(c: Chunk, s: Scratch, count: int) -> None:
    """From the belief before the chunk, K, and V in `s.valued`, to U, E and β."""
    _unroll(c, count)
    one, gamma, w = full(c.k, 1), get(c.each, GAMMA, 0), get(c.each, W, 0)
    add_product(c.z, w, c.k, gamma * gamma, c.cov, c.k)
    product(c.gram[:count], c.z.T, c.k, one)
    _factor(c, s.square, count)
    product(c.u, c.z, c.faded[:count], one)
    add_product(s.valued, one, s.valued, 0 - gamma, c.mean.T, c.k)
    product(c.e, s.valued, c.inverse[:count], one)


@subroutine
def safe_tokens(c: Chunk, size: int) -> int:
    """How many tokens come before the first that float32 cannot serve."""
    gamma = get(c.each, GAMMA, 0)
    extent = (gamma * gamma * largest_diagonal(c.cov, size) + get(c.each, W, 0)) * dots(c.k, c.k)
    put(c.each, LAST, 0, extent - MAX_CANCELLATION * get(c.each, PRIOR, 0) * get(c.each, SHRINK, 0))
    for i in range(LANES):
        if entry(c.each, LAST, i) > 0 and entry(c.each, PRECISION, i) > 0:
            return i
    return LANES


@subroutine
def weigh(c: Chunk, s: Scratch, count: int) -> Vec:
    """For the queries in `s.q`, leave M in `s.square` and βM in `s.weights`. Return the variance that they explain."""
    explained = full(c.k, 0)
    product(s.square[:count], c.u.T, s.q, full(c.k, 1))
    for j in range(count):
        row = get(s.square, j, 0) * get(c.ratio, j, 0)
        weight = row * entry(c.each, BETA, j)
        put(s.square, j, 0, row), put(s.weights, j, 0, weight)
        explained += row * weight
    return explained


@subroutine
def read(c: Chunk, s: Scratch, count: int, with_var: bool) -> Vec:
    """Leave the mean for the queries `s.q` in `s.valued`, and return the variance."""
    one, gamma, explained = full(c.k, 1), get(c.each, GAMMA, 0), weigh(c, s, count)
    product(s.valued, c.mean.T, s.q, gamma)
    add_product(s.valued, one, s.valued, one, c.e, s.weights[:count])
    if not with_var:
        return one
    add_product(s.keyed, get(c.each, W, 0), s.q, gamma * gamma, c.cov, s.q)
    var = dots(s.q, s.keyed) - explained
    return where(var < 0, 0, var)


@subroutine
def pass_on(c: Chunk, s: Scratch, count: int, mean: np.ndarray, cov: np.ndarray) -> None:
    """The belief after the chunk. With √β on both sides, the covariance stays symmetric to the last bit."""
    one, gamma, root = full(c.k, 1), full(c.k, entry(c.each, GAMMA, LAST)), sqrt(get(c.each, BETA, 0))
    scaled(s.keyed, get(c.each, R_LAST, 0) * root, c.u), transposed(s.key_rows, s.keyed)
    scaled(s.valued, root, c.e), transposed(s.value_rows, s.valued)
    add_product(mean, gamma, c.mean, one, s.keyed, s.value_rows[:count])
    add_product(cov, gamma * gamma, c.cov, 0 - one, s.keyed, s.key_rows[:count])
    for i in range(len(cov)):
        cov[i, i] += entry(c.each, W, LAST)
