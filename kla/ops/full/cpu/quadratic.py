"""`kla/ops/full/quadratic.py` on CPUs. A square is [earlier token j, later token t], and d is a gradient.

With w the prior variance of each slot, and R[j, t] the decay from j to t:

    prior      A = w·R ∘ KKᵀ        G = w·R ∘ KQᵀ            A + Λ⁻¹ = L·β⁻¹·Lᵀ, L unit lower
    forward    W = solve(G)         mean = WᵀV               solve(G) = L⁻ᵀ·β·upper(L⁻¹·G)
    backward   dG = solve(V·dmeanᵀ)                          d(A + Λ⁻¹) = −dG·Wᵀ

`solve` gives column t the inverse of A + Λ⁻¹ over the tokens up to t. A head runs in float32 first, and again in
float64 from the first token that cancels too many digits.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kla.ops.full.cpu import rows
from kla.ops.full.rounding import MAX_CONDITION
from kla.ops.runtime.cpu.arrays import as_array, empty
from kla.ops.runtime.cpu.compiler import helper, subroutine
from kla.ops.runtime.cpu.matrices import add_product, entry, get, matrix, product, put, symmetrise, transposed
from kla.ops.runtime.cpu.simd import LANES, full, lane_numbers, total, where

# The rows of `Workspace.each`. SPANNING sums the gradient of log R over the earlier tokens so far.
DECAY, W, BETA, KEY_SCALE, QUERY_SCALE, ALONG, D_W, D_LOG_RATIO, SPANNING = range(9)


def forward(inputs: tuple[Tensor, ...]) -> tuple[list[Tensor], list[Tensor]]:
    """The read-out's mean, and which heads needed float64."""
    B, _, H, _ = inputs[0].shape
    out, precise = empty(inputs[2].shape, torch.float32), np.zeros(B * H, bool)
    rows.run(_forward, inputs, precise, np.zeros(B * H, np.int64), out.numpy())
    return [out.to(inputs[2].dtype)], [torch.from_numpy(precise)]


def backward(inputs: tuple[Tensor, ...], kept: tuple[Tensor], grads: tuple[Tensor]) -> tuple[Tensor, ...]:
    found = tuple(empty(t.shape, torch.float32) for t in inputs)
    rows.run(_backward, inputs, kept[0].numpy(), as_array(grads[0], torch.float32), tuple(t.numpy() for t in found))
    return found


class Workspace(NamedTuple):
    q: np.ndarray
    k: np.ndarray
    turned: np.ndarray  # [S, T], to work in
    each: np.ndarray
    ratio: np.ndarray  # R
    keys: np.ndarray  # KKᵀ
    queries: np.ndarray  # KQᵀ
    inverse: np.ndarray  # L⁻¹
    weights: np.ndarray  # W
    square: np.ndarray  # to work in


@helper
def _new_head(like: np.ndarray, T: int, S: int) -> Workspace:
    return Workspace(
        matrix(like, T, S), matrix(like, T, S), matrix(like, S, T), matrix(like, LANES, T), matrix(like, T, T),
        matrix(like, T, T), matrix(like, T, T), matrix(like, T, T), matrix(like, T, T), matrix(like, T, T),
    )  # fmt: skip


@subroutine
def _unroll(c: Workspace, log_decay: np.ndarray, process_var: np.ndarray, h: int) -> None:
    """w and R."""
    T, w = len(log_decay), 1.0
    for t in range(T):
        c.each[DECAY, t] = a = math.exp(np.float64(log_decay[t, h]))
        c.each[W, t] = w = a * a * w + process_var[t, h]
    for t in range(0, T, LANES):
        ratio, later = full(c.k, 0), lane_numbers(c.k) + t
        for j in range(T - 1, -1, -1):
            ratio = where(later == j, 1, ratio)
            put(c.ratio, j, t, ratio)
            ratio *= entry(c.each, DECAY, j)


@subroutine
def _factor(c: Workspace, precision: np.ndarray, h: int) -> int:
    """β and L⁻¹ from A in `c.square`. In float32, stop at the first token that needs float64. Return where it ended."""
    left, T = c.square, len(precision)
    for j in range(T):
        prior = max(entry(left, j, j), 0)
        shrink = 1 / (1 + precision[j, h] * prior)
        c.each[BETA, j] = precision[j, h] * shrink
        cancels = entry(c.each, W, j) * entry(c.keys, j, j) > MAX_CONDITION * prior * shrink
        if cancels and precision[j, h] > 0 and left.itemsize == 4:
            return j
        for i in range(j + 1, T):
            gain = entry(left, j, i) * entry(c.each, BETA, j)
            for t in range(i - i % LANES, T, LANES):
                put(left, i, t, get(left, i, t) - get(left, j, t) * gain)
            for t in range(0, j + 1, LANES):
                put(c.inverse, i, t, get(c.inverse, i, t) - get(c.inverse, j, t) * gain)
    return T


@subroutine
def _solve(c: Workspace, square: np.ndarray) -> None:
    """In place."""
    one, order = full(c.k, 1), lane_numbers(c.k)
    product(c.square, c.inverse, square, one)
    for j in range(len(square)):
        for t in range(0, len(square), LANES):
            put(c.square, j, t, where(order + t < j, 0, get(c.square, j, t) * entry(c.each, BETA, j)))
    product(square, c.inverse.T, c.square, one)


@subroutine
def _find_weights(c: Workspace, inputs: tuple, b: int, h: int) -> int:
    """Fill in `c`, and return what `_factor` does."""
    (q, k, _, precision, log_decay, process_var), one = inputs, full(c.k, 1)
    rows.read_units(c.q, c.each[QUERY_SCALE], q[b], 0, h), rows.read_units(c.k, c.each[KEY_SCALE], k[b], 0, h)
    transposed(c.turned, c.k), product(c.keys, c.k, c.turned, one)
    transposed(c.turned, c.q), product(c.queries, c.k, c.turned, one)
    _unroll(c, log_decay[b], process_var[b], h)
    for j in range(len(c.k)):
        for t in range(0, len(c.k), LANES):
            cov = get(c.ratio, j, t) * entry(c.each, W, j)
            put(c.square, j, t, cov * get(c.keys, j, t)), put(c.weights, j, t, cov * get(c.queries, j, t))
            put(c.inverse, j, t, where(lane_numbers(c.k) + t == j, 1, 0 * one))
    safe = _factor(c, precision[b], h)
    _solve(c, c.weights)
    return safe


@helper
def _forward(
    start: int, stop: int, like: np.ndarray, inputs: tuple, precise: np.ndarray, finished: np.ndarray, out: np.ndarray
) -> None:
    """The `finished` outputs of float32 stay, so that no later token changes an earlier one."""
    (_, T, H, S), D, in_float64 = inputs[1].shape, out.shape[3], like.itemsize == 8
    c, values, mean = _new_head(like, T, S), matrix(like, T, D), matrix(like, T, D)
    for task in range(start, stop):
        if precise[task] == in_float64:
            b, h = divmod(task, H)
            safe = _find_weights(c, inputs, b, h)
            rows.read(values, inputs[2][b], 0, h), product(mean, c.weights.T, values, full(like, 1))
            rows.write(out[b], finished[task], h, mean[finished[task] :])
            precise[task], finished[task] = in_float64 or safe < T, safe


@subroutine
def _reverse_prior(c: Workspace, d_keys: np.ndarray, d_queries: np.ndarray, d: tuple, b: int, h: int) -> None:
    """From the symmetric dA and from dG to the gradients of KKᵀ and KQᵀ, in place, and to those of the dynamics."""
    d_log_decay, d_process_var, T, order = d[4][b], d[5][b], d[4].shape[1], lane_numbers(c.k)
    for t in range(0, T, LANES):
        put(c.each, SPANNING, t, 0)
    for j in range(T):
        d_w = spanning = full(c.k, 0)
        for t in range(0, T, LANES):
            ratio, w, earlier = get(c.ratio, j, t), entry(c.each, W, j), get(c.each, SPANNING, t)
            by_keys = get(d_keys, j, t) * where(order + t == j, 1, 2 * ratio)  # the upper half stands for both
            by_queries = get(d_queries, j, t) * ratio
            put(d_keys, j, t, by_keys * w), put(d_queries, j, t, by_queries * w)
            by_cov = by_keys * get(c.keys, j, t) + by_queries * get(c.queries, j, t)
            d_w, spanning = d_w + by_cov, spanning + where(order + t < j, 0, earlier)
            put(c.each, SPANNING, t, earlier + by_cov * w)
        c.each[D_W, j], c.each[D_LOG_RATIO, j] = total(d_w), total(spanning)
    carried = 0.0
    for t in range(T - 1, -1, -1):
        d_process_var[t, h] = carried = carried + entry(c.each, D_W, t)
        carried *= entry(c.each, DECAY, t) * entry(c.each, DECAY, t)
        d_log_decay[t, h] = entry(c.each, D_LOG_RATIO, t) + 2 * carried * (entry(c.each, W, t - 1) if t else 1)


@helper
def _backward(
    start: int, stop: int, like: np.ndarray, inputs: tuple, precise: np.ndarray, grad: np.ndarray, d: tuple
) -> None:
    (_, T, H, S), D, one, precision = inputs[1].shape, grad.shape[3], full(like, 1), inputs[3]
    c, d_keys, d_queries, d_rows = _new_head(like, T, S), matrix(like, T, T), matrix(like, T, T), matrix(like, T, S)
    values, d_mean, turned = matrix(like, T, D), matrix(like, T, D), matrix(like, D, T)
    for task in range(start, stop):
        if precise[task] != (like.itemsize == 8):
            continue
        b, h = divmod(task, H)
        _find_weights(c, inputs, b, h)
        rows.read(values, inputs[2][b], 0, h), rows.read(d_mean, grad[b], 0, h)
        transposed(turned, d_mean), product(d_queries, values, turned, one), _solve(c, d_queries)
        product(values, c.weights, d_mean, one), rows.write(d[2][b], 0, h, values)

        transposed(c.square, c.weights), product(d_keys, d_queries, c.square, 0 - one)
        for t in range(T):
            d[3][b, t, h] = -d_keys[t, t] / precision[b, t, h] / precision[b, t, h] if precision[b, t, h] else 0
        symmetrise(d_keys, c.square), _reverse_prior(c, d_keys, d_queries, d, b, h)

        product(d_rows, d_queries.T, c.k, one)
        rows.reverse_units(d_rows, c.q, c.each[QUERY_SCALE], c.each[ALONG]), rows.write(d[0][b], 0, h, d_rows)
        symmetrise(d_keys, c.square), product(d_rows, d_queries, c.q, one)
        add_product(d_rows, one, d_rows, 2 * one, d_keys, c.k)
        rows.reverse_units(d_rows, c.k, c.each[KEY_SCALE], c.each[ALONG]), rows.write(d[1][b], 0, h, d_rows)
