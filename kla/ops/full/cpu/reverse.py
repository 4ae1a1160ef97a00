"""The backward pass of `chunk.py`, in its notation, with d for a gradient.

The factorisation is reversed in closed form. With B = −β·(EᵀdE + R ∘ UᵀdU) above the diagonal and −β²·dβ on it,
the gradient of A + Λ⁻¹ is T·B·Tᵀ. Every use of R[j, t] adds to the gradient of the log decays of tokens j + 1 to t.
"""

from typing import NamedTuple

import numpy as np

from kla.ops.full.cpu.chunk import BETA, GAMMA, LAST, NOISE, R_LAST, RESTART, SHRINK, Chunk, Scratch, W, weigh
from kla.ops.runtime.cpu.compiler import helper, inline, subroutine
from kla.ops.runtime.cpu.matrices import (
    add_product,
    combine,
    dots,
    entry,
    get,
    matrix,
    product,
    put,
    scaled,
    symmetrise,
    transposed,
)
from kla.ops.runtime.cpu.simd import LANES, Vec, full, lane_numbers, total, where

D_BETA, D_LOG_GAMMA, D_W, D_VAR, D_PRECISION, D_LOG_DECAY, D_NOISE = range(7)  # the rows of `Adjoint.each`


class Adjoint(NamedTuple):
    mean: np.ndarray  # of the belief: after the chunk at first, and before it at last
    cov: np.ndarray
    scratch_cov: np.ndarray
    out: np.ndarray  # of the read-out's mean, and later of V
    e: np.ndarray
    u: np.ndarray
    z: np.ndarray
    key: np.ndarray  # of Q, and later of K
    each: np.ndarray
    log_ratio: np.ndarray
    first: np.ndarray  # two more squares to work in
    second: np.ndarray


@helper
def new_adjoint(like: np.ndarray, S: int, D: int) -> Adjoint:
    keyed, squares = [matrix(like, S, LANES) for _ in range(3)], [matrix(like, LANES, LANES) for _ in range(4)]
    return Adjoint(
        matrix(like, S, D), matrix(like, S, S), matrix(like, S, S), matrix(like, D, LANES), matrix(like, D, LANES),
        keyed[0], keyed[1], keyed[2], squares[0], squares[1], squares[2], squares[3],
    )  # fmt: skip


@inline
def _add(array: np.ndarray, row: int, value: Vec) -> None:
    put(array, row, 0, get(array, row, 0) + value)


@subroutine
def _row_totals(square: np.ndarray, scratch: np.ndarray) -> Vec:
    transposed(scratch, square)
    sums = full(square, 0)
    for i in range(LANES):
        sums += get(scratch, i, 0)
    return sums


@inline
def _add_outer(out: np.ndarray, keep: Vec, a: np.ndarray, b: np.ndarray, scale: Vec, scratch: tuple) -> None:
    """out = keep·out + Σₜ scaleₜ·aₜ·bₜᵀ. `scratch` is a tile like `a`, and the transpose of one like `b`."""
    scaled(scratch[0], scale, a), transposed(scratch[1], b)
    add_product(out, keep, out, full(a, 1), scratch[0], scratch[1])


@inline
def reverse_normalise(gradient: np.ndarray, tile: np.ndarray, scale: Vec) -> None:
    combine(gradient, scale, gradient, 0 - scale * dots(gradient, tile), tile)


@subroutine
def reverse_pass_on(c: Chunk, s: Scratch, d: Adjoint) -> None:
    """Start every gradient with what comes back through the last belief."""
    one, at_end = full(c.k, 1), lane_numbers(c.k) == LAST
    r, beta, gamma = get(c.each, R_LAST, 0), get(c.each, BETA, 0), entry(c.each, GAMMA, LAST)
    product(d.e, d.mean.T, c.u, r * beta)
    product(d.u, d.mean, c.e, r), product(s.keyed, d.cov, c.u, r * r)
    by_mean, by_cov = dots(c.u, d.u), dots(c.u, s.keyed)
    combine(d.u, beta, d.u, -2 * beta, s.keyed)
    put(d.each, D_BETA, 0, by_mean - by_cov), put(d.first, 0, 0, beta * (by_mean - 2 * by_cov))
    for j in range(LANES):
        put(d.log_ratio, j, 0, where(at_end, entry(d.first, 0, j), 0 * one))
    trace = 0.0
    for i in range(len(d.cov)):
        trace += entry(d.cov, i, i)
    by_decay = gamma * total(dots(d.mean, c.mean) + dots(d.cov, c.cov) * (2 * gamma))
    put(d.each, D_LOG_GAMMA, 0, where(at_end, by_decay, 0 * one)), put(d.each, D_W, 0, where(at_end, trace, 0 * one))


@subroutine
def reverse_read(c: Chunk, s: Scratch, d: Adjoint, first: bool, with_var: bool) -> None:
    """From `s.q`, `d.out` and D_VAR to dQ in `d.key`. The `first` group of queries also decays dX and dP."""
    one, gamma, d_var = full(c.k, 1), get(c.each, GAMMA, 0), get(d.each, D_VAR, 0)
    keep = full(c.k, entry(c.each, GAMMA, LAST)) if first else one
    weigh(c, s, LANES)
    transposed(d.first, s.weights)
    add_product(d.e, one, d.e, one, d.out, d.first)
    product(d.first, c.e.T, d.out, one)
    for j in range(LANES):
        m, along = get(s.square, j, 0), get(d.first, j, 0)
        d_m = (along - 2 * d_var * m) * entry(c.each, BETA, j)
        _add(d.log_ratio, j, d_m * m)
        put(s.square, j, 0, m * (along - d_var * m)), put(d.first, j, 0, d_m * get(c.ratio, j, 0))
    _add(d.each, D_BETA, _row_totals(s.square, d.second))
    transposed(d.second, d.first)
    add_product(d.u, one, d.u, one, s.q, d.second)

    product(d.key, c.mean, d.out, gamma)
    _add_outer(d.mean, keep, s.q, d.out, gamma, (s.keyed, s.value_rows))
    if with_var:
        add_product(d.key, one, d.key, 2 * d_var * gamma * gamma, c.cov, s.q)
        _add_outer(d.cov, keep * keep, s.q, s.q, d_var * gamma * gamma, (s.keyed, s.key_rows))
    _add(d.each, D_LOG_GAMMA, dots(s.q, d.key))
    if with_var:
        _add(d.each, D_W, d_var * dots(s.q, s.q))
        combine(d.key, one, d.key, 2 * d_var * get(c.each, W, 0), s.q)
    add_product(d.key, one, d.key, one, c.u, d.first)


@subroutine
def _reverse_factor(c: Chunk, s: Scratch, d: Adjoint, inverse: np.ndarray) -> None:
    """Find dλ, and leave the gradient of ZᵀK in `d.first`. `inverse` is Tᵀ."""
    one, order, d_beta = full(c.k, 1), lane_numbers(c.k), get(d.each, D_BETA, 0)
    beta, shrink = get(c.each, BETA, 0), get(c.each, SHRINK, 0)
    product(s.square, c.e.T, d.e, one), product(d.first, c.u.T, d.u, one)
    for j in range(LANES):
        row = where(j < order, 0 - get(s.square, j, 0) - get(d.first, j, 0) * get(c.ratio, j, 0), 0 * one)
        put(s.square, j, 0, row)
        put(d.first, j, 0, where(order == j, 0 - beta * beta * d_beta, row * entry(c.each, BETA, j)))
    product(d.second, c.pull, d.first, one)
    for j in range(LANES):
        pulled = get(d.second, j, 0)
        put(s.square, j, 0, get(c.pull, j, 0) * (get(s.square, j, 0) - pulled))
        _add(d.first, j, 0 - pulled * entry(c.each, BETA, j))
    put(d.each, D_PRECISION, 0, shrink * shrink * (d_beta + _row_totals(s.square, d.second)))
    product(s.square, d.first, inverse, one), transposed(d.second, s.square)
    for j in range(LANES):
        row = get(s.square, j, 0) + where(j < order, get(d.second, j, 0), 0 * one)
        _add(d.log_ratio, j, row * get(c.gram, j, 0))
        put(d.first, j, 0, row * get(c.ratio, j, 0))


@subroutine
def reverse_observe(c: Chunk, s: Scratch, d: Adjoint, cov_has_decayed: bool) -> None:
    """From dU, dE and dβ to dK in `d.key`, dV in `d.out`, and the gradients of the first belief."""
    one, gamma = full(c.k, 1), get(c.each, GAMMA, 0)
    keep = one if cov_has_decayed else full(c.k, entry(c.each, GAMMA, LAST))
    product(s.square, c.z.T, d.u, one)
    for j in range(LANES):
        _add(d.log_ratio, j, get(s.square, j, 0) * get(c.faded, j, 0))
    transposed(s.weights, c.faded), product(d.z, d.u, s.weights, one)
    transposed(s.weights, c.inverse), product(d.out, d.e, s.weights, one)
    _reverse_factor(c, s, d, s.weights)
    transposed(d.second, d.first)
    add_product(d.z, one, d.z, one, c.k, d.second)

    product(s.keyed, c.cov, d.z, gamma * gamma)
    add_product(d.key, one, s.keyed, 0 - gamma, c.mean, d.out)
    _add(d.each, D_LOG_GAMMA, dots(c.k, s.keyed) + dots(c.k, d.key)), _add(d.each, D_W, dots(c.k, d.z))
    combine(d.key, one, d.key, get(c.each, W, 0), d.z)
    add_product(d.key, one, d.key, one, c.z, d.first)
    _add_outer(d.mean, one, c.k, d.out, 0 - gamma, (s.keyed, s.value_rows))
    _add_outer(d.cov, keep * keep, c.k, d.z, gamma * gamma, (s.keyed, s.key_rows))
    symmetrise(d.cov, d.scratch_cov)


@subroutine
def reverse_unroll(c: Chunk, d: Adjoint) -> None:
    """Sum only over the pairs that span a token, so that not even rounding errors cross a reset."""
    order, d_w, spanning = lane_numbers(c.k), get(d.each, D_W, 0), get(d.each, D_LOG_GAMMA, 0)
    for j in range(LANES):
        by_noise = d_w * get(c.ratio, j, 0) * get(c.ratio, j, 0)
        put(d.first, j, 0, by_noise), put(d.second, j, 0, where(order < j, 0, spanning))
        spanning += get(d.log_ratio, j, 0) + 2 * by_noise * entry(c.each, NOISE, j)
    d_noise = _row_totals(d.first, d.log_ratio)
    put(d.each, D_NOISE, 0, d_noise)
    put(d.each, D_LOG_DECAY, 0, _row_totals(d.second, d.log_ratio) + 2 * d_noise * get(c.each, RESTART, 0))
