"""The diagonal filter fused for CPUs. A task is one sequence and a group of blocks of 16 channels.

The forward pass keeps the belief before every chunk of tokens. The backward pass recomputes one chunk at a time and
walks it in reverse.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from kla.ops.diagonal import cpu_step as one
from kla.ops.inputs import DEFAULT, Inputs, Options, Outputs
from kla.ops.pointwise.cpu import reverse_unit, unit_scale
from kla.ops.runtime.cpu.arrays import Arrays, as_array, empty, in_huge_pages, to_arrays
from kla.ops.runtime.cpu.compiler import helper, inline, subroutine
from kla.ops.runtime.cpu.launch import launch, team_size
from kla.ops.runtime.cpu.simd import LANES, Vec, full, load, prefetch, store, take_totals, transpose, vectors, where

CHUNK = 32


def checkpoint_size(x: Inputs) -> int:
    return math.prod(_checkpoint_shape(x))


def _checkpoint_shape(x: Inputs) -> tuple[int, ...]:
    (B, T, M), S = x.v.shape, x.q.shape[-1]
    return B, (T + CHUNK - 1) // CHUNK, (M + LANES - 1) // LANES, S, 2, LANES


def _plan(x: Inputs) -> tuple[int, int]:
    """How many threads to use, and into how many groups to cut the channels so that all have the same work."""
    B, _, blocks, S, *_ = _checkpoint_shape(x)
    threads = team_size(x.v.numel() * S)
    return threads, min(blocks, threads // math.gcd(B, threads))


def forward(x: Inputs, checkpoints: Tensor | None, options: Options = DEFAULT) -> Outputs:
    dtype, (threads, groups) = x.mean.dtype, _plan(x)
    out = [empty(shape, dtype) for shape in x.output_shapes(options)]
    saved = empty((0,) * 6, dtype) if checkpoints is None else in_huge_pages(checkpoints).view(_checkpoint_shape(x))
    arrays = to_arrays(x), saved.numpy(), tuple(t.numpy() for t in out)
    launch(_forward, len(x.v) * groups, threads, groups, options.unit, *arrays)
    return out[0].to(x.v.dtype), out[1].to(x.v.dtype), out[2], out[3]


class _Gradients(NamedTuple):
    q: np.ndarray  # [groups, B, T, S]
    k: np.ndarray
    v: np.ndarray
    precision: np.ndarray
    log_decay: np.ndarray  # [B, M, S]
    process_var: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    dt: np.ndarray  # [B, T, M], or empty


def backward(x: Inputs, checkpoints: Tensor, grads: Outputs, options: Options = DEFAULT) -> list[Tensor]:
    dtype, (threads, groups) = x.mean.dtype, _plan(x)
    shapes = [(groups, *x.q.shape)] * 2 + [x.v.shape] * 2 + [x.mean.shape] * 4
    d = [empty(shape, dtype) for shape in [*shapes, (0, 0, 0) if x.dt is None else x.v.shape]]
    given = tuple(as_array(g, dtype) for g in grads)
    saved = checkpoints.numpy().reshape(_checkpoint_shape(x))
    arrays = to_arrays(x), saved, given, _Gradients(*map(Tensor.numpy, d))
    launch(_backward, len(x.v) * groups, threads, groups, options.unit, *arrays)
    return [g if g.shape == t.shape else g.sum_to_size(t.shape) for g, t in zip(d, x[:9], strict=True) if t is not None]


@helper
def _start(task: int, groups: int, x: Arrays, mean: np.ndarray, cov: np.ndarray) -> tuple[int, int, np.ndarray]:
    """A task's sequence and first block, and its blocks, holding the dynamics and this belief."""
    b, group = divmod(task, groups)
    count = (x.v.shape[2] + LANES - 1) // LANES
    first = count * group // groups
    blocks = vectors(x.v, (count * (group + 1) // groups - first, x.q.shape[2], one.PARTS))
    square = vectors(x.v, (2, LANES))
    for part, source in (
        (one.MEAN, mean[b]),
        (one.COV, cov[b]),
        (one.LOG_DECAY, x.log_decay),
        (one.NOISE, x.process_var),
    ):
        _fill(blocks, first, part, source, square)
    for j in range(len(blocks)):
        one.set_dynamics(blocks[j], x.dt.size > 0)
    return b, first, blocks


@inline
def _fill(blocks: np.ndarray, first: int, part: int, source: np.ndarray, square: np.ndarray) -> None:
    """Copy [M, S] to one part of the blocks, 16 × 16 numbers at a time."""
    M, S = source.shape
    for j in range(len(blocks)):
        m = (first + j) * LANES
        for s in range(0, S, LANES):
            for i in range(LANES):
                store(square, (0, i), load(source, (m + i, s)) if m + i < M else full(source, 0))
            transpose(square)
            for i in range(min(LANES, S - s)):
                store(blocks, (j, s + i, part), load(square, (0, i)))


@helper
def _finish(blocks: np.ndarray, first: int, part: int, target: np.ndarray) -> None:
    """The reverse of `_fill`."""
    (M, S), square = target.shape, vectors(blocks, (2, LANES))
    for j in range(len(blocks)):
        m = (first + j) * LANES
        for s in range(0, S, LANES):
            for i in range(LANES):
                store(square, (0, i), load(blocks, (j, s + i, part)) if s + i < S else full(target, 0))
            transpose(square)
            for i in range(min(LANES, M - m)):
                store(target, (m + i, s), load(square, (0, i)))


@inline
def _read_tokens(x: Arrays, b: int, t0: int, unit: bool, tokens: np.ndarray) -> int:
    """Fill in a chunk's queries and keys, which all channels share, and return its length."""
    length = min(CHUNK, x.q.shape[1] - t0)
    for i in range(length):
        queries, keys = x.q[b, t0 + i], x.k[b, t0 + i]
        q_scale, k_scale = (unit_scale(queries), unit_scale(keys)) if unit else (1.0, 1.0)
        for s in range(len(keys)):
            q, k = queries[s] * q_scale, keys[s] * k_scale
            tokens[i, s, one.Q], tokens[i, s, one.Q2], tokens[i, s, one.K], tokens[i, s, one.K2] = q, q * q, k, k * k
    return length


@inline
def _observe(x: Arrays, at: tuple[int, int, int], block: np.ndarray) -> tuple[Vec, Vec]:
    """Set a token's dynamics, and return its v and λ."""
    if x.dt.size:
        one.discretise(block, load(x.dt, at))
    precision = load(x.precision, at)
    return where(precision == 0, 0, load(x.v, at)), precision


@inline
def _filter_chunk(
    x: Arrays, b: int, t0: int, m: int, block: np.ndarray, tokens: np.ndarray, out_mean: np.ndarray, out_var: np.ndarray
) -> None:
    for i in range(len(tokens)):
        t, ahead = t0 + i, (b, t0 + i + CHUNK, m)  # the hardware does not foresee these strides
        prefetch(x.v, ahead), prefetch(x.precision, ahead), prefetch(out_mean, ahead), prefetch(out_var, ahead)
        mean = var = full(x.v, 0)
        if x.mask[b, t]:
            if x.reset[b, t]:
                one.restart(block, 1)
            v, precision = _observe(x, (b, t, m), block)
            mean, var = one.step(block, tokens[i], v, precision, block, block, False)
        store(out_mean, (b, t, m), mean)
        if out_var.size:
            store(out_var, (b, t, m), var)


@helper
def _forward(start: int, stop: int, groups: int, unit: bool, x: Arrays, checkpoints: np.ndarray, out: tuple) -> None:
    _, T, S = x.q.shape
    out_mean, out_var, last_mean, last_cov = out
    tokens = np.empty((CHUNK, S, 4), x.q.dtype)
    for task in range(start, stop):
        b, first, blocks = _start(task, groups, x, x.mean, x.cov)
        for t0 in range(0, T, CHUNK):
            chunk = tokens[: _read_tokens(x, b, t0, unit, tokens)]
            for j in range(len(blocks)):
                if checkpoints.size:
                    one.copy_belief(blocks[j], checkpoints[b, t0 // CHUNK, first + j])
                _filter_chunk(x, b, t0, (first + j) * LANES, blocks[j], chunk, out_mean, out_var)
        _finish(blocks, first, one.MEAN, last_mean[b])
        _finish(blocks, first, one.COV, last_cov[b])


@inline
def _recompute_chunk(
    x: Arrays, b: int, t0: int, m: int, block: np.ndarray, tokens: np.ndarray, history: np.ndarray
) -> None:
    """From `history[0]`, fill in the belief after each token. `history[-1]` is N(0, 1)."""
    for i in range(len(tokens)):
        t, ahead = t0 + i, (b, t0 + i - CHUNK, m)
        prefetch(x.v, ahead), prefetch(x.precision, ahead)
        if x.mask[b, t]:
            v, precision = _observe(x, (b, t, m), block)
            one.step(block, tokens[i], v, precision, history[-1 if x.reset[b, t] else i], history[i + 1], True)
        else:
            one.copy_belief(history[i], history[i + 1])


@inline
def _reverse_chunk(
    x: Arrays, b: int, t0: int, m: int, block: np.ndarray, tokens: np.ndarray, history: np.ndarray,
    given: tuple, d: _Gradients, d_qk: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(tokens) - 1, -1, -1):
        t, at, ahead = t0 + i, (b, t0 + i, m), (b, t0 + i - CHUNK, m)
        prefetch(given[0], ahead), prefetch(given[1], ahead), prefetch(d.v, ahead), prefetch(d.precision, ahead)
        d_v = d_precision = d_dt = full(x.v, 0)
        if x.mask[b, t]:
            v, precision = _observe(x, at, block)
            old, new = history[-1 if x.reset[b, t] else i], history[i + 1]
            d_var = load(given[1], at) if given[1].size else full(v, 0)
            one.reverse_read(block, tokens[i], new, (load(given[0], at), d_var), d_qk[i, 0])
            d_v, d_precision = one.reverse_step(block, tokens[i], v, precision, old, new, d_qk[i, 1])
            if x.reset[b, t]:
                one.restart(block, 0)
            if x.dt.size:
                d_dt = one.reverse_discretise(block, load(x.dt, at))
        store(d.v, at, d_v)
        store(d.precision, at, d_precision)
        if x.dt.size:
            store(d.dt, at, d_dt)


@subroutine
def _take_gradient(out: np.ndarray, d_qk: np.ndarray, row: int, given: np.ndarray, scaled: bool) -> None:
    """That of a token's q or k, which was `given` and perhaps `scaled` to length 1."""
    for s in range(0, len(out), LANES):
        store(out, (s,), take_totals(d_qk, row, s))
    if scaled:
        reverse_unit(out, given, out)


@helper
def _backward(
    start: int, stop: int, groups: int, unit: bool, x: Arrays, checkpoints: np.ndarray, given: tuple, d: _Gradients
) -> None:
    _, T, S = x.q.shape
    tokens, history = np.empty((CHUNK, S, 4), x.q.dtype), vectors(x.v, (CHUNK + 2, S, 3))
    one.restart(history[-1], 1)
    d_qk = vectors(x.v, (CHUNK, 2, (S + LANES - 1) // LANES * LANES))  # summed over blocks, and at last over lanes
    for task in range(start, stop):
        b, first, blocks = _start(task, groups, x, given[2], given[3])
        for t0 in range((T - 1) // CHUNK * CHUNK, -1, -CHUNK):
            chunk = tokens[: _read_tokens(x, b, t0, unit, tokens)]
            for j in range(len(blocks)):
                m = (first + j) * LANES
                one.copy_belief(checkpoints[b, t0 // CHUNK, first + j], history[0])
                _recompute_chunk(x, b, t0, m, blocks[j], chunk, history)
                _reverse_chunk(x, b, t0, m, blocks[j], chunk, history, given, d, d_qk)
            for t in range(t0, t0 + len(chunk)):
                scaled = unit and x.mask[b, t]
                _take_gradient(d.q[task % groups, b, t], d_qk[t - t0], 0, x.q[b, t], scaled)
                _take_gradient(d.k[task % groups, b, t], d_qk[t - t0], 1, x.k[b, t], scaled)
        for j in range(len(blocks) if x.dt.size else 0):
            one.reverse_diffusion(blocks[j])
        _finish(blocks, first, one.D_LOG_A, d.log_decay[b])
        _finish(blocks, first, one.D_NOISE, d.process_var[b])
        _finish(blocks, first, one.MEAN, d.mean[b])
        _finish(blocks, first, one.COV, d.cov[b])
