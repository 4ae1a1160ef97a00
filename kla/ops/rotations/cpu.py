"""Rotations on CPUs: `into_frames` and `turned` of `torch.py`, fused.

A task is one head of one sequence, and it computes in float64.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kla.ops.full.cpu_rounding import round_up
from kla.ops.rotations.torch import TINY
from kla.ops.runtime.cpu.arrays import as_array, empty
from kla.ops.runtime.cpu.compiler import helper, inline, subroutine
from kla.ops.runtime.cpu.launch import launch, team_size

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]


def forward(inputs: tuple) -> tuple[tuple[Tensor, ...], list[Tensor]]:
    """It keeps the frames of all tokens."""
    (turns, *keys, reset), frames = inputs, empty(inputs[0].shape, inputs[0].dtype)
    q, k = (t.clone(memory_format=torch.contiguous_format) for t in keys)
    _launch(_forward, reset, turns, frames, q, k)
    return (q, k, frames[:, -1].clone()), [frames]


def backward(inputs: tuple, kept: tuple[Tensor], grads: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    (turns, q, k, reset), d_turns = inputs, empty(inputs[0].shape, inputs[0].dtype)
    pairs = zip((q, k, turns[:, -1]), grads, strict=True)
    d_q, d_k, d_last = (t.new_zeros(t.shape) if g is None else t.new_empty(t.shape).copy_(g) for t, g in pairs)
    _launch(_backward, reset, turns, kept[0], q, k, d_last, d_turns, d_q, d_k)
    return d_turns, d_q, d_k, None


def turned(inputs: tuple[Tensor, ...]) -> tuple[tuple[Tensor, Tensor], list[Tensor]]:
    frames, (mean, cov) = inputs[0], (t.clone(memory_format=torch.contiguous_format) for t in inputs[1:])
    arrays = (as_array(t.flatten(0, 1), t.dtype) for t in (frames, mean, cov))
    launch(turn_beliefs, cov.shape[0] * cov.shape[1], team_size(cov.numel()), *arrays)
    return (mean, cov), []


def _launch(function: Callable[..., None], reset: Tensor | None, *tensors: Tensor) -> None:
    B, T, H = tensors[0].shape[:3]
    restarts = np.zeros((B, T), bool) if reset is None else as_array(reset, torch.bool)
    launch(function, B * H, team_size(16 * tensors[0].numel()), restarts, *(as_array(t, t.dtype) for t in tensors))


@inline
def _quaternion(x: np.ndarray, at: tuple) -> Quaternion:
    return np.float64(x[(*at, 0)]), np.float64(x[(*at, 1)]), np.float64(x[(*at, 2)]), np.float64(x[(*at, 3)])


@inline
def _vector(x: np.ndarray, b: int, t: int, h: int, n: int) -> Vector:
    return np.float64(x[b, t, h, 3 * n]), np.float64(x[b, t, h, 3 * n + 1]), np.float64(x[b, t, h, 3 * n + 2])


@inline
def _store(x: np.ndarray, b: int, t: int, h: int, n: int, value: tuple) -> None:
    x[b, t, h, 3 * n], x[b, t, h, 3 * n + 1], x[b, t, h, 3 * n + 2] = value


@inline
def _square(a: Quaternion) -> float:
    return a[0] * a[0] + a[1] * a[1] + a[2] * a[2] + a[3] * a[3]


@inline
def _scaled(a: Quaternion, scale: float) -> Quaternion:
    return a[0] * scale, a[1] * scale, a[2] * scale, a[3] * scale


@inline
def _conjugate(a: Quaternion) -> Quaternion:
    return a[0], -a[1], -a[2], -a[3]


@inline
def _product(a: Quaternion, b: Quaternion) -> Quaternion:
    (w, x, y, z), (s, i, j, k) = a, b
    real = w * s - x * i - y * j - z * k
    return real, w * i + x * s + y * k - z * j, w * j + y * s + z * i - x * k, w * k + z * s + x * j - y * i


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _add(a: Vector, b: Vector, scale: float) -> Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@inline
def _rotated(u: Quaternion, v: Vector) -> Vector:
    across = _cross(u[1:], v)
    return _add(_add(v, across, 2 * u[0]), _cross(u[1:], across), 2.0)


@subroutine
def _forward(
    start: int, stop: int, reset: np.ndarray, turns: np.ndarray, frames: np.ndarray, q: np.ndarray, k: np.ndarray
) -> None:
    _, T, H, N, _ = turns.shape
    for task in range(start, stop):
        b, h = divmod(task, H)
        for n in range(N):
            u = 1.0, 0.0, 0.0, 0.0
            for t in range(T):
                turn = _quaternion(turns, (b, t, h, n))
                if reset[b, t]:
                    u = 1.0, 0.0, 0.0, 0.0
                if not _square(turn) < TINY:
                    u = _product(_scaled(turn, 1 / math.sqrt(_square(turn))), u)
                frames[b, t, h, n, 0], frames[b, t, h, n, 1], frames[b, t, h, n, 2], frames[b, t, h, n, 3] = u
                _store(q, b, t, h, n, _rotated(_conjugate(u), _vector(q, b, t, h, n)))
                _store(k, b, t, h, n, _rotated(_conjugate(u), _vector(k, b, t, h, n)))


@subroutine
def _backward(
    start: int, stop: int, reset: np.ndarray, turns: np.ndarray, frames: np.ndarray, q: np.ndarray,
    k: np.ndarray, d_last: np.ndarray, d_turns: np.ndarray, d_q: np.ndarray, d_k: np.ndarray,
) -> None:  # fmt: skip
    """A nudge to one R turns all later frames alike. So its gradient is the sum of their torques, seen from its own."""
    _, T, H, N, _ = turns.shape
    for task in range(start, stop):
        b, h = divmod(task, H)
        for n in range(N):
            last = _conjugate(_quaternion(frames, (b, T - 1, h, n)))
            torque = _scaled(_product(last, _quaternion(d_last, (b, h, n))), 0.5)[1:]
            for t in range(T - 1, -1, -1):
                u, turn = _quaternion(frames, (b, t, h, n)), _quaternion(turns, (b, t, h, n))
                from_q, from_k = _rotated(u, _vector(d_q, b, t, h, n)), _rotated(u, _vector(d_k, b, t, h, n))
                _store(d_q, b, t, h, n, from_q)
                _store(d_k, b, t, h, n, from_k)
                own = _add(_cross(from_q, _vector(q, b, t, h, n)), _cross(from_k, _vector(k, b, t, h, n)), 1.0)
                torque = _add(torque, _rotated(_conjugate(u), own), 1.0)
                x, y, z = _rotated(u, torque)
                d = _scaled(_product((0.0, x, y, z), turn), 0.0 if _square(turn) < TINY else 2 / _square(turn))
                d_turns[b, t, h, n, 0], d_turns[b, t, h, n, 1], d_turns[b, t, h, n, 2], d_turns[b, t, h, n, 3] = d
                if reset[b, t]:
                    torque = 0.0, 0.0, 0.0


@helper
def turn_beliefs(start: int, stop: int, frames: np.ndarray, means: np.ndarray, covs: np.ndarray) -> None:
    work = np.empty((3 * frames.shape[1] + 1, covs.shape[1]))
    for task in range(start, stop):
        _turn_belief(frames[task], means[task], covs[task], work)


@subroutine
def _turn_belief(turns: np.ndarray, mean: np.ndarray, cov: np.ndarray, work: np.ndarray) -> None:
    """In place. Only the first 3·N rows and columns change, and `work` [3·N + 1, S] holds those rows in float64."""
    rows, needed = work[:-1], work[-1]
    _turn_rows(mean, mean, turns), _turn_rows(rows, cov, turns), _turn_rows(rows.T, rows.T, turns)
    for i in range(len(cov)):
        needed[i] = rows[i, i] if i < len(rows) else cov[i, i]
    for i in range(len(rows)):
        cov[i, i] = rows[i, i]
        for j in range(i + 1, len(cov)):
            cov[i, j] = cov[j, i] = rows[i, j]
            error = abs(rows[i, j] - cov[i, j])
            needed[i], needed[j] = needed[i] + error, needed[j] + error
    round_up(cov, needed)


@inline
def _turn_rows(out: np.ndarray, x: np.ndarray, turns: np.ndarray) -> None:
    for n in range(len(turns)):
        u, i = _quaternion(turns, (n,)), 3 * n
        u = (1.0, 0.0, 0.0, 0.0) if _square(u) < TINY else _scaled(u, 1 / math.sqrt(_square(u)))
        for j in range(x.shape[1]):
            column = np.float64(x[i, j]), np.float64(x[i + 1, j]), np.float64(x[i + 2, j])
            out[i, j], out[i + 1, j], out[i + 2, j] = _rotated(u, column)
