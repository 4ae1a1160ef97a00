"""`conditioning.py` fused for CPUs. A task is one head of one sequence, and a token is a row.

    forward    J = I + KᵀΛK        P = J⁻¹        X = P·KᵀΛV        mean = Q·X        var = diag(Q·P·Qᵀ)
    backward   dB = P·dX           dJ = −dB·Xᵀ − P·dP·P             dV = ΛK·dB        dK = Λ·(K·(dJ + dJᵀ) + V·dBᵀ)

A head runs in float32 first. If its J turns out to be ill-conditioned, it runs again in float64.
"""

import numpy as np
import torch
from torch import Tensor

from kla.ops.full.cpu import rows
from kla.ops.full.rounding import MAX_CONDITION
from kla.ops.runtime.cpu.arrays import as_array, empty
from kla.ops.runtime.cpu.compiler import helper, subroutine
from kla.ops.runtime.cpu.matrices import (
    add_product,
    entry,
    get,
    largest_diagonal,
    matrix,
    product,
    put,
    read_matrix,
    symmetrise,
    transposed,
    write_matrix,
)
from kla.ops.runtime.cpu.simd import LANES, full

ROWS = 32  # tokens at a time


def forward(with_var: bool, inputs: tuple[Tensor, ...]) -> tuple[list[Tensor], list[Tensor]]:
    """From q, k, v and the precision to the outputs. It keeps the belief in float64, and which heads needed that."""
    (B, L, H, S), D = inputs[0].shape, inputs[2].shape[-1]
    out = [empty((B, L, H, D), torch.float32), empty((B, L, H) if with_var else (0, 0, 0), torch.float32)]
    out += [empty((B, H, S, width), torch.float64) for width in (D, S)]
    precise = np.zeros(B * H, bool)
    rows.run(_forward, inputs, precise, tuple(t.numpy() for t in out))
    outputs = [*(t.to(inputs[2].dtype) for t in out[:2]), *(t.float() for t in out[2:])]
    return outputs, [*out[2:], torch.from_numpy(precise)]


def backward(inputs: tuple[Tensor, ...], kept: tuple[Tensor, ...], grads: tuple[Tensor | None, ...]) -> list[Tensor]:
    found, ranks = [empty(t.shape, torch.float32) for t in inputs], (4, 3, 4, 4)
    given = [
        np.empty((0,) * n, np.float32) if g is None else as_array(g, torch.float32)
        for g, n in zip(grads, ranks, strict=True)
    ]
    *saved, precise = (t.numpy() for t in kept)
    rows.run(_backward, inputs, precise, tuple(saved), tuple(given), tuple(t.numpy() for t in found))
    return found


@helper
def _blocks(like: np.ndarray, height: int, width: int) -> tuple[np.ndarray, ...]:
    return matrix(like, height, width), matrix(like, height, width), matrix(like, height, width)


@subroutine
def _read_numbers(out: np.ndarray, source: np.ndarray, t0: int, h: int) -> None:
    for i in range(ROWS):
        out[i] = source[t0 + i, h] if t0 + i < len(source) else 0


@subroutine
def _invert(a: np.ndarray, size: int, column: np.ndarray) -> None:
    """Gauss-Jordan elimination in place. A positive definite matrix needs no pivoting."""
    for p in range(size):
        for i in range(size):
            column[i], a[i, p] = entry(a, i, p), 0
        a[p, p] = 1
        for j in range(0, a.shape[1], LANES):
            pivot_row = get(a, p, j) * (1 / column[p])
            for i in range(size):
                put(a, i, j, get(a, i, j) - pivot_row * column[i])
            put(a, p, j, pivot_row)


@helper
def _forward(start: int, stop: int, like: np.ndarray, inputs: tuple, precise: np.ndarray, out: tuple) -> None:
    q, k, v, precision = inputs
    (_, T, H, S), D, one, in_float64 = k.shape, v.shape[3], full(like, 1), like.itemsize == 8
    (keys, weighted, _), values = _blocks(like, ROWS, S), matrix(like, ROWS, D)
    (cov, scratch, _), (mean, sums, _), numbers = _blocks(like, S, S), _blocks(like, S, D), matrix(like, 2, ROWS)
    for task in range(start, stop):
        if precise[task] != in_float64:
            continue
        b, h = divmod(task, H)
        cov.fill(0), sums.fill(0)
        for t0 in range(0, T, ROWS):
            rows.read_units(keys, numbers[0], k[b], t0, h), rows.read(values, v[b], t0, h)
            _read_numbers(numbers[0], precision[b], t0, h), rows.weigh(weighted, numbers[0], keys)
            add_product(cov, one, cov, one, weighted.T, keys), add_product(sums, one, sums, one, weighted.T, values)
        for i in range(S):
            cov[i, i] += 1
        largest = largest_diagonal(cov, S)
        _invert(cov, S, scratch[0])
        if not in_float64 and not 0 < largest * largest_diagonal(cov, S) <= MAX_CONDITION:
            precise[task] = True
            continue
        symmetrise(cov, scratch), product(mean, cov, sums, one)
        write_matrix(out[2][b, h], mean), write_matrix(out[3][b, h], cov)
        for t0 in range(0, q.shape[1], ROWS):
            rows.read_units(keys, numbers[0], q[b], t0, h)
            product(values, keys, mean, one), rows.write(out[0][b], t0, h, values)
            if out[1].size:
                product(weighted, keys, cov, one), rows.dots(numbers[0], keys, weighted)
                for i in range(min(ROWS, q.shape[1] - t0)):
                    out[1][b, t0 + i, h] = max(numbers[0, i], 0)


@helper
def _backward(
    start: int, stop: int, like: np.ndarray, inputs: tuple, precise: np.ndarray, belief: tuple, given: tuple, d: tuple
) -> None:
    """An empty array in `given` stands for zeros."""
    q, k, v, precision = inputs
    (_, T, H, S), D, one, in_float64 = k.shape, v.shape[3], full(like, 1), like.itemsize == 8
    (keys, d_keys, weighted), (values, d_values, _) = _blocks(like, ROWS, S), _blocks(like, ROWS, D)
    (cov, d_cov, scratch), (mean, d_mean, d_sums), turned = _blocks(like, S, S), _blocks(like, S, D), matrix(like, D, S)
    numbers, through_cov = matrix(like, 4, ROWS), given[1].size + given[3].size > 0
    scales, factors, first, second = numbers[0], numbers[1], numbers[2], numbers[3]
    for task in range(start, stop):
        if precise[task] != in_float64:
            continue
        b, h = divmod(task, H)
        read_matrix(mean, belief[0][b, h]), read_matrix(cov, belief[1][b, h]), transposed(turned, mean)
        d_mean.fill(0), d_cov.fill(0), values.fill(0)
        if given[2].size:
            read_matrix(d_mean, given[2][b, h])
        if given[3].size:
            read_matrix(d_cov, given[3][b, h])
        for t0 in range(0, q.shape[1], ROWS):
            rows.read_units(keys, scales, q[b], t0, h)
            if given[0].size:
                rows.read(values, given[0][b], t0, h)
            add_product(d_mean, one, d_mean, one, keys.T, values), product(d_keys, values, turned, one)
            if given[1].size:
                _read_numbers(factors, given[1][b], t0, h), rows.weigh(weighted, factors, keys)
                add_product(d_cov, one, d_cov, one, weighted.T, keys)
                add_product(d_keys, one, d_keys, 2 * one, weighted, cov)
            rows.reverse_units(d_keys, keys, scales, first), rows.write(d[0][b], t0, h, d_keys)

        product(d_sums, cov, d_mean, one)
        if through_cov:
            product(scratch, cov, d_cov, one), product(d_cov, scratch, cov, one)
        add_product(d_cov, -2 * one, d_cov, -2 * one, d_sums, turned)
        symmetrise(d_cov, scratch), transposed(turned, d_sums)  # now dJ + dJᵀ, and dBᵀ
        for t0 in range(0, T, ROWS):
            rows.read_units(keys, scales, k[b], t0, h), rows.read(values, v[b], t0, h)
            product(d_values, keys, d_sums, one), product(d_keys, keys, d_cov, one)
            add_product(d_keys, one, d_keys, one, values, turned)
            rows.dots(first, keys, d_keys), rows.dots(second, values, d_values)
            for i in range(min(ROWS, T - t0)):
                d[3][b, t0 + i, h] = (first[i] + second[i]) / 2
            _read_numbers(factors, precision[b], t0, h)
            rows.weigh(d_values, factors, d_values), rows.weigh(d_keys, factors, d_keys)
            rows.reverse_units(d_keys, keys, scales, first)
            rows.write(d[1][b], t0, h, d_keys), rows.write(d[2][b], t0, h, d_values)
