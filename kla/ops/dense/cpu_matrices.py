"""Small matrices for Numba, sixteen at a time: an array [rows, columns, LANES] holds one matrix in each lane."""

import numpy as np

from kla.ops.runtime.cpu.compiler import helper
from kla.ops.runtime.cpu.simd import LANES, Vec, full, load, sqrt, store, where


@helper
def read(source: np.ndarray, t: int, task: int) -> np.ndarray:
    """Step t of a task's 16 filters, from [B, T, H, rows, columns]. Lanes past the last filter are zero."""
    B, _, H, rows, columns = source.shape
    out = np.zeros((rows, columns, LANES))
    flat = out.reshape(-1, LANES)
    for lane in range(min(LANES, B * H - task * LANES)):
        b, h = divmod(task * LANES + lane, H)
        matrix = source[b, t, h].flat
        for i in range(rows * columns):
            flat[i, lane] = matrix[i]
    return out


@helper
def write(target: np.ndarray, t: int, task: int, a: np.ndarray) -> None:
    B, _, H, rows, columns = target.shape
    flat = a.reshape(-1, LANES)
    for lane in range(min(LANES, B * H - task * LANES)):
        b, h = divmod(task * LANES + lane, H)
        matrix = target[b, t, h].flat
        for i in range(rows * columns):
            matrix[i] = flat[i, lane]


@helper
def identity(size: int) -> np.ndarray:
    out = np.zeros((size, size, LANES))
    for i in range(size):
        store(out, (i, i), 1.0)
    return out


@helper
def mm(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.empty((a.shape[0], b.shape[1], LANES))
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            total = full(a, 0)
            for k in range(a.shape[1]):
                total += load(a, (i, k)) * load(b, (k, j))
            store(out, (i, j), total)
    return out


@helper
def transposed(a: np.ndarray) -> np.ndarray:
    out = np.empty((a.shape[1], a.shape[0], LANES))
    for i, j in np.ndindex(a.shape[:2]):
        store(out, (j, i), load(a, (i, j)))
    return out


@helper
def add(a: np.ndarray, b: np.ndarray, weight: float) -> np.ndarray:
    """a + weight·b."""
    out = np.empty(a.shape)
    for index in np.ndindex(a.shape[:2]):
        store(out, index, load(a, index) + load(b, index) * weight)
    return out


@helper
def choose(condition: Vec, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    out = np.empty(no.shape)
    for index in np.ndindex(no.shape[:2]):
        store(out, index, where(condition, load(yes, index), load(no, index)))
    return out


@helper
def inner(a: np.ndarray, b: np.ndarray) -> Vec:
    total = full(a, 0)
    for index in np.ndindex(a.shape[:2]):
        total += load(a, index) * load(b, index)
    return total


@helper
def eliminate(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U and U⁻ᵀ·b, for the Cholesky factor with Uᵀ·U = a. A pivot that is not positive gives rows of zeros."""
    factor, solved = np.zeros(a.shape), np.empty(b.shape)
    for i in range(len(a)):
        scale = full(a, 0)
        for j in range(i, len(a)):
            entry = load(a, (i, j))
            for k in range(i):
                entry -= load(factor, (k, i)) * load(factor, (k, j))
            if j == i:
                scale = where(entry < 1e-30, 0, 1 / sqrt(entry))
            store(factor, (i, j), entry * scale)
        for j in range(b.shape[1]):
            entry = load(b, (i, j))
            for k in range(i):
                entry -= load(factor, (k, i)) * load(solved, (k, j))
            store(solved, (i, j), entry * scale)
    return factor, solved
