"""For the kernels in which a task is one head of one sequence, and a token is a row of a padded matrix."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kla.ops.runtime.cpu.arrays import as_array
from kla.ops.runtime.cpu.compiler import subroutine
from kla.ops.runtime.cpu.launch import launch, team_size
from kla.ops.runtime.cpu.matrices import get, put
from kla.ops.runtime.cpu.simd import LANES, full, load, prefetch, store, total


def run(part: Callable[..., None], inputs: tuple[Tensor, ...], precise: np.ndarray, *args: object) -> None:
    """Run the tasks in float32, and then in float64 those that are `precise` by now. `inputs` begin with q, k and v."""
    q, k, v = inputs[:3]
    arrays = tuple(as_array(t, torch.float32) for t in inputs)
    threads = team_size((q.numel() + v.numel()) * k.shape[-1])
    for in_float64 in (False, True):
        if (precise == in_float64).any():
            like = np.empty(0, np.float64 if in_float64 else np.float32)
            launch(part, len(precise), threads, like, arrays, precise, *args)


@subroutine
def read(rows: np.ndarray, source: np.ndarray, t0: int, h: int) -> None:
    """The tokens from `t0` on of `source` [T, H, ·], and zeros after its end."""
    for i in range(len(rows)):
        for j in range(0, rows.shape[1], LANES):
            prefetch(source, (t0 + i + len(rows), h, j))
            put(rows, i, j, load(source, (t0 + i, h, j)) if t0 + i < len(source) else full(source, 0))


@subroutine
def write(target: np.ndarray, t0: int, h: int, rows: np.ndarray) -> None:
    for i in range(min(len(rows), len(target) - t0)):
        for j in range(0, rows.shape[1], LANES):
            prefetch(target, (t0 + i + len(rows), h, j))
            store(target, (t0 + i, h, j), get(rows, i, j))


@subroutine
def dots(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(a)):
        sums = full(a, 0)
        for j in range(0, a.shape[1], LANES):
            sums += get(a, i, j) * get(b, i, j)
        out[i] = total(sums)


@subroutine
def weigh(out: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(rows)):
        for j in range(0, rows.shape[1], LANES):
            put(out, i, j, get(rows, i, j) * factors[i])


@subroutine
def read_units(rows: np.ndarray, scales: np.ndarray, source: np.ndarray, t0: int, h: int) -> None:
    """`read`, and scale each row to length 1."""
    read(rows, source, t0, h)
    dots(scales, rows, rows)
    for i in range(len(rows)):
        scales[i] = 1 / math.sqrt(scales[i] + 1e-12)
    weigh(rows, scales, rows)


@subroutine
def reverse_units(gradient: np.ndarray, rows: np.ndarray, scales: np.ndarray, along: np.ndarray) -> None:
    dots(along, gradient, rows)
    for i in range(len(rows)):
        for j in range(0, rows.shape[1], LANES):
            put(gradient, i, j, (get(gradient, i, j) - get(rows, i, j) * along[i]) * scales[i])
