"""The dense filter fused for CPUs, in float64. A task is 16 filters, one in each lane.

Φ = exp(A·dt) is a Taylor series in a halved gap, squared once for each halving. That needs no eigenvectors, so nothing
happens where eigenvalues meet. The backward pass reads the beliefs that the forward pass returned.
"""

import math

import numpy as np
import torch
from torch import Tensor

from kla.ops.dense.cpu_matrices import add, choose, eliminate, identity, inner, mm, read, transposed, write
from kla.ops.dense.inputs import DenseInputs
from kla.ops.runtime.cpu.compiler import helper
from kla.ops.runtime.cpu.launch import launch, team_size
from kla.ops.runtime.cpu.simd import LANES, Vec, add_to, full, load, sqrt, store, total, where

TERMS = 15  # of the series, which is then exact to 10⁻¹² for ‖A·dt‖ ≤ 1
MOST_HALVINGS = 100


def forward(x: DenseInputs) -> tuple[Tensor, Tensor]:
    means, covs = x.eta.new_empty(x.eta.shape), x.eta.new_empty(x.information.shape)
    launch(_forward, *_plan(x), _matrices(x), *_arrays(means[..., None], covs))
    return means, covs


def backward(x: DenseInputs, means: Tensor, covs: Tensor, d_means: Tensor, d_covs: Tensor) -> list[Tensor]:
    inputs = _matrices(x)
    found = tuple(np.empty_like(array) for array in inputs[:-1])
    launch(_backward, *_plan(x), inputs, _arrays(means[..., None], covs, d_means[..., None], d_covs), found)
    drift, dt, *rest = map(torch.from_numpy, found)
    return [drift.sum((0, 1)), dt.sum((2, 3, 4)), *(d.view(t.shape) for d, t in zip(rest, x[2:-1], strict=True))]


def _plan(x: DenseInputs) -> tuple[int, int]:
    """How many tasks and threads."""
    B, _, H, N = x.eta.shape
    return math.ceil(B * H / LANES), team_size(x.information.numel() * N)


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(t.contiguous().numpy(force=True) for t in tensors)


def _matrices(x: DenseInputs) -> tuple[np.ndarray, ...]:
    """Every input as [B, T or 1, H, rows, columns]."""
    B, T, H, N = x.eta.shape
    dt, reset = (t.double()[..., None, None, None].expand(B, T, H, 1, 1) for t in (x.dt, x.reset))
    steps = x.rest[..., None], x.eta[..., None], x.information
    return _arrays(x.drift.expand(B, 1, H, N, N), dt, *steps, x.mean[:, None, ..., None], x.cov[:, None], reset)


@helper
def _powers(drift: np.ndarray) -> np.ndarray:
    powers, power = np.empty((TERMS, len(drift), len(drift), LANES)), identity(len(drift))
    for k in range(TERMS):
        for i, j in np.ndindex(drift.shape[:2]):
            store(powers, (k, i, j), load(power, (i, j)))
        power = mm(power, drift)
    return powers


@helper
def _series(powers: np.ndarray, norm: Vec, gap: Vec) -> tuple[np.ndarray, np.ndarray, Vec]:
    """exp(A·gap / 2ⁿ), the weights of A's powers in it, and n."""
    halvings = full(gap, 0)
    for _ in range(MOST_HALVINGS):
        too_long = where(1 / norm < gap, 1, full(gap, 0))
        if total(too_long) == 0:
            break
        gap, halvings = gap / (1 + too_long), halvings + too_long
    weights, weight = np.empty((TERMS, LANES)), full(gap, 1)
    for k in range(TERMS):
        store(weights, (k,), weight)
        weight *= gap * (1 / (k + 1))
    root = np.empty(powers.shape[1:])
    for i, j in np.ndindex(root.shape[:2]):
        entry = full(gap, 0)
        for k in range(TERMS):
            entry += load(weights, (k,)) * load(powers, (k, i, j))
        store(root, (i, j), entry)
    return root, weights, halvings


@helper
def _squared(matrix: np.ndarray, times: Vec) -> np.ndarray:
    while total(where(times < 1, 0, times)) > 0:
        matrix, times = choose(times < 1, matrix, mm(matrix, matrix)), times - 1
    return matrix


@helper
def _reverse_squared(matrix: np.ndarray, times: Vec, grad: np.ndarray) -> np.ndarray:
    """Powers of one matrix commute, so the squarings can be undone in the order in which they were done."""
    matrix = transposed(matrix)
    while total(where(times < 1, 0, times)) > 0:
        grad = choose(times < 1, grad, add(mm(grad, matrix), mm(matrix, grad), 1.0))
        matrix, times = mm(matrix, matrix), times - 1
    return grad


@helper
def _forward(start: int, stop: int, x: tuple, means: np.ndarray, covs: np.ndarray) -> None:
    drifts, dt, rests, etas, informations, first_mean, first_cov, resets = x
    size, first = means.shape[3], np.int64(0)  # a literal 0 would compile its own `read`
    eye, origin = identity(size), np.zeros((size, 1, LANES))
    for task in range(start, stop):
        drift, mean, cov = read(drifts, first, task), read(first_mean, first, task), read(first_cov, first, task)
        powers, norm = _powers(drift), sqrt(inner(drift, drift))
        for t in range(means.shape[1]):
            root, _, halvings = _series(powers, norm, load(read(dt, t, task), (0, 0)))
            phi, rest = _squared(root, halvings), read(rests, t, task)
            reset = load(read(resets, t, task), (0, 0)) == 1
            mean = add(rest, mm(phi, add(choose(reset, origin, mean), rest, -1.0)), 1.0)
            cov = add(eye, mm(mm(phi, add(choose(reset, eye, cov), eye, -1.0)), transposed(phi)), 1.0)

            # With P⁻ = Uᵀ·U, P = Uᵀ·(I + U·J·Uᵀ)⁻¹·U, which stays symmetric and semidefinite.
            information, factor = read(informations, t, task), eliminate(cov, origin)[0]
            factor = eliminate(add(eye, mm(mm(factor, information), transposed(factor)), 1.0), factor)[1]
            cov = mm(transposed(factor), factor)
            mean = add(mean, mm(cov, add(read(etas, t, task), mm(information, mean), -1.0)), 1.0)
            write(means, t, task, mean)
            write(covs, t, task, cov)


@helper
def _backward(start: int, stop: int, x: tuple, outputs: tuple, found: tuple) -> None:
    drifts, dt, rests, etas, informations, first_mean, first_cov, resets = x
    means, covs, d_means, d_covs = outputs
    d_drifts, d_dt, d_rests, d_etas, d_informations, d_first_mean, d_first_cov = found
    size, first = means.shape[3], np.int64(0)
    eye, origin, zero = identity(size), np.zeros((size, 1, LANES)), np.zeros((size, size, LANES))
    for task in range(start, stop):
        drift = read(drifts, first, task)
        powers, norm = _powers(drift), sqrt(inner(drift, drift))
        d_powers, d_gap = np.zeros(powers.shape), np.empty((1, 1, LANES))
        d_mean, d_cov, cov = origin, zero, read(covs, means.shape[1] - 1, task)
        for t in range(means.shape[1] - 1, -1, -1):
            root, weights, halvings = _series(powers, norm, load(read(dt, t, task), (0, 0)))
            phi, rest, information = _squared(root, halvings), read(rests, t, task), read(informations, t, task)
            reset = load(read(resets, t, task), (0, 0)) == 1
            old_mean = read(means, t - 1, task) if t else read(first_mean, first, task)
            old_cov = read(covs, t - 1, task) if t else read(first_cov, first, task)
            offset = add(choose(reset, origin, old_mean), rest, -1.0)
            predicted = add(rest, mm(phi, offset), 1.0)
            surprise = add(read(etas, t, task), mm(information, predicted), -1.0)

            # The update, in which dP = D·dP⁻·Dᵀ − P·dJ·P with D = I − P·J.
            d_mean = add(d_mean, read(d_means, t, task), 1.0)
            d_cov = add(add(d_cov, read(d_covs, t, task), 1.0), mm(d_mean, transposed(surprise)), 1.0)
            d_eta, damping = mm(cov, d_mean), add(eye, mm(cov, information), -1.0)
            d_information = add(mm(mm(cov, d_cov), cov), mm(d_eta, transposed(predicted)), 1.0)
            write(d_etas, t, task, d_eta)
            write(d_informations, t, task, add(zero, d_information, -1.0))
            d_mean = add(d_mean, mm(information, d_eta), -1.0)
            d_cov = mm(transposed(damping), mm(d_cov, damping))

            # The prediction.
            pulled = mm(add(zero, add(d_cov, transposed(d_cov), 1.0), 0.5), phi)
            excess = add(choose(reset, eye, old_cov), eye, -1.0)
            d_phi = add(mm(d_mean, transposed(offset)), mm(pulled, excess), 2.0)
            back = transposed(phi)
            d_offset = mm(back, d_mean)
            write(d_rests, t, task, add(d_mean, d_offset, -1.0))
            d_mean, d_cov, cov = choose(reset, origin, d_offset), choose(reset, zero, mm(back, pulled)), old_cov

            # The exponential.
            store(d_gap, (0, 0), inner(d_phi, mm(drift, phi)))
            write(d_dt, t, task, d_gap)
            d_root = _reverse_squared(root, halvings, d_phi)
            for k, i, j in np.ndindex(TERMS, size, size):
                add_to(d_powers, (k, i, j), load(weights, (k,)) * load(d_root, (i, j)))

        d_drift, d_power = zero, zero
        for k in range(TERMS - 1, 0, -1):
            d_power = add(d_powers[k], mm(d_power, transposed(drift)), 1.0)
            d_drift = add(d_drift, mm(transposed(powers[k - 1]), d_power), 1.0)
        write(d_drifts, first, task, d_drift)
        write(d_first_mean, first, task, d_mean)
        write(d_first_cov, first, task, d_cov)
