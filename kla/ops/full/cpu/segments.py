"""The kernels of the exact filter. A task is one head of one sequence, which is filtered a segment of chunks at a time.

A kernel works in the dtype of `like`. It takes each task through the segments that are meant for that dtype, and stops
at one that is not. The float32 kernel finds out as it goes: it gives up where a token cancels too many digits.
"""

from typing import NamedTuple

import numpy as np

from kla.ops.full.cpu import chunk, reverse
from kla.ops.full.cpu.chunk import GAMMA, LAST, REAL, Chunk, Scratch, W, gather, scatter
from kla.ops.full.cpu.reverse import D_LOG_DECAY, D_NOISE, D_PRECISION, D_VAR, Adjoint
from kla.ops.full.cpu_rounding import write_cov
from kla.ops.full.rounding import MAX_CANCELLATION, MIN_NOISE
from kla.ops.runtime.cpu.arrays import Arrays
from kla.ops.runtime.cpu.compiler import helper, subroutine
from kla.ops.runtime.cpu.matrices import (
    entry,
    get,
    largest_diagonal,
    matrix,
    put,
    read_matrix,
    scaled,
    symmetrise,
    write_matrix,
)
from kla.ops.runtime.cpu.simd import LANES, full

CHUNKS = 4
SEGMENT = CHUNKS * LANES


class Plan(NamedTuple):
    """Each is indexed by the task. Without a backward pass, one belief stands for those before every segment."""

    means: np.ndarray
    covs: np.ndarray  # float64
    precise: np.ndarray  # for each segment, whether it needs float64
    next: np.ndarray  # the segment to go on with
    finished: np.ndarray  # the tokens whose float32 outputs stand, so that no later token changes an earlier one


@helper
def _begin(x: Arrays, plan: Plan, task: int, b: int, h: int, scratch: np.ndarray) -> None:
    read_matrix(plan.means[task, 0], x.mean[b, h])
    read_matrix(plan.covs[task, 0], x.cov[b, h])
    symmetrise(plan.covs[task, 0], scratch)
    for t in range(x.k.shape[1]):
        if x.mask[b, t] and x.precision[b, t, h] > 0:
            if x.process_var[b, t, h] < MIN_NOISE * largest_diagonal(plan.covs[task, 0], x.k.shape[3]):
                plan.precise[task, 0] = 1
            return


@subroutine
def _read_out(c: Chunk, s: Scratch, x: Arrays, at: tuple, first: int, with_var: bool, unit: bool, out: tuple) -> None:
    (b, t0, h), groups = at, x.q.shape[2] // x.k.shape[2]
    for head in range(h * groups, (h + 1) * groups):
        gather(s.q, s.key_rows, x.q[b], (t0, head, LANES), c.each[REAL])
        if unit:
            chunk.normalise(s.q)
        put(c.each, LAST, 0, chunk.read(c, s, LANES, with_var))
        scatter(out[0][b], (t0, head, LANES), first, s.valued, s.value_rows)
        for t in range(max(t0, first), min(t0 + LANES, x.k.shape[1]) if with_var else 0):
            out[1][b, t, head] = entry(c.each, LAST, t - t0)


@helper
def forward(
    start: int, stop: int, like: np.ndarray, x: Arrays, plan: Plan, with_var: bool, unit: bool, out: tuple
) -> None:
    (_, T, H, S), D, segments, slots = x.k.shape, x.v.shape[3], plan.precise.shape[1], plan.means.shape[1]
    c, s, scratch = chunk.new_chunk(like, S, D), chunk.new_scratch(like, S, D), matrix(plan.covs, S, S)
    precise, one = like.itemsize == 8, full(like, 1)
    for task in range(start, stop):
        b, h = divmod(task, H)
        if plan.next[task] < 0:
            _begin(x, plan, task, b, h, scratch)
            plan.next[task] = 0
        while plan.next[task] < segments and plan.precise[task, plan.next[task]] == precise:
            segment = plan.next[task]
            scaled(c.mean, one, plan.means[task, segment % slots]), scaled(c.cov, one, plan.covs[task, segment % slots])
            unsafe, noise = T, 0.0
            for t0 in range(segment * SEGMENT, min((segment + 1) * SEGMENT, T), LANES):
                chunk.read_tokens(c, s, x, b, (t0, h, LANES), unit), chunk.observe(c, s, LANES)
                _read_out(c, s, x, (b, t0, h), plan.finished[task], with_var, unit, out)
                safe = chunk.safe_tokens(c, S)
                if safe < LANES:
                    unsafe = t0 + safe
                    if not precise:
                        break
                chunk.pass_on(c, s, LANES, c.mean, c.cov)
                noise = noise * c.each[GAMMA, LAST] ** 2 + c.each[W, LAST]
            if unsafe < T and not precise:
                plan.precise[task, segment], plan.finished[task] = 1, unsafe
                break
            plan.next[task] += 1
            if segment + 1 < segments:
                scaled(plan.means[task, (segment + 1) % slots], one, c.mean)
                scaled(plan.covs[task, (segment + 1) % slots], one, c.cov)
                if precise and (unsafe < T or noise * MAX_CANCELLATION < largest_diagonal(c.cov, S)):
                    plan.precise[task, segment + 1] = 1
            else:
                write_matrix(out[2][b, h], c.mean), write_cov(out[3][b, h], c.cov)


@subroutine
def _reverse_chunk(
    c: Chunk, s: Scratch, d: Adjoint, x: Arrays, at: tuple, with_var: bool, unit: bool, given: tuple, found: Arrays
) -> None:
    (b, t0, h), groups, real = at, x.q.shape[2] // x.k.shape[2], c.each[REAL]
    count = min(LANES, x.k.shape[1] - t0)
    reverse.reverse_pass_on(c, s, d)
    for head in range(h * groups, (h + 1) * groups):
        gather(s.q, s.key_rows, x.q[b], (t0, head, -LANES), real)
        scale = chunk.normalise(s.q) if unit else full(s.q, 1)
        gather(d.out, s.value_rows, given[0][b], (t0, head, -LANES), real)
        for i in range(LANES):
            d.each[D_VAR, i] = given[1][b, t0 + i, head] if with_var and real[i] != 0 else 0
        reverse.reverse_read(c, s, d, head == h * groups, with_var)
        if unit:
            reverse.reverse_normalise(d.key, s.q, scale)
        scatter(found.q[b], (t0, head, -LANES), t0, d.key, s.key_rows)
    reverse.reverse_observe(c, s, d, with_var)
    if unit:
        reverse.reverse_normalise(d.key, c.k, get(c.each, chunk.KEY_SCALE, 0))
    scatter(found.k[b], (t0, h, -LANES), t0, d.key, s.key_rows)
    scatter(found.v[b], (t0, h, -LANES), t0, d.out, s.value_rows)
    reverse.reverse_unroll(c, d)
    for i in range(count):
        found.precision[b, t0 + i, h] = d.each[D_PRECISION, i] * real[i]
        found.log_decay[b, t0 + i, h] = d.each[D_LOG_DECAY, i] * real[i]
        found.process_var[b, t0 + i, h] = d.each[D_NOISE, i] * real[i]


@helper
def backward(
    start: int, stop: int, like: np.ndarray, x: Arrays, plan: Plan, options: tuple, given: tuple, found: Arrays
) -> None:
    """`found.mean` and `found.cov` begin as the gradients of the last belief, and hold a task's while it waits."""
    (_, T, H, S), D, (with_var, unit) = x.k.shape, x.v.shape[3], options
    chunks, s = [chunk.new_chunk(like, S, D) for _ in range(CHUNKS)], chunk.new_scratch(like, S, D)
    d, precise, one = reverse.new_adjoint(like, S, D), like.itemsize == 8, full(like, 1)
    for task in range(start, stop):
        b, h = divmod(task, H)
        if plan.next[task] < 0 or plan.precise[task, plan.next[task]] != precise:
            continue
        read_matrix(d.mean, found.mean[b, h]), read_matrix(d.cov, found.cov[b, h])
        symmetrise(d.cov, d.scratch_cov)
        while plan.next[task] >= 0 and plan.precise[task, plan.next[task]] == precise:
            segment = plan.next[task]
            scaled(chunks[0].mean, one, plan.means[task, segment]), scaled(chunks[0].cov, one, plan.covs[task, segment])
            count = min(CHUNKS, (T - segment * SEGMENT + LAST) // LANES)
            for i in range(count):
                chunk.read_tokens(chunks[i], s, x, b, (segment * SEGMENT + i * LANES, h, -SEGMENT), unit)
                chunk.observe(chunks[i], s, LANES)
                if i + 1 < count:
                    chunk.pass_on(chunks[i], s, LANES, chunks[i + 1].mean, chunks[i + 1].cov)
            for i in range(count - 1, -1, -1):
                _reverse_chunk(chunks[i], s, d, x, (b, segment * SEGMENT + i * LANES, h), with_var, unit, given, found)
            plan.next[task] -= 1
        write_matrix(found.mean[b, h], d.mean), write_matrix(found.cov[b, h], d.cov)
