"""The filter's half of the fused window attention: `WindowFilter._filter` and `_mix`, for 16 tokens in the lanes."""

import math
from typing import Any, NamedTuple

import numpy as np

from kla.ops.block.cpu import silu, softplus_of
from kla.ops.cpu.launch import helper, inline, subroutine
from kla.ops.cpu.matrices import add_product, dots, get, matrix, product, put, read_matrix, scaled
from kla.ops.cpu.simd import LANES, Vec, exp, full, log, where
from kla.ops.diagonal.cpu_step import exprel
from kla.ops.full.cpu import chunk
from kla.ops.full.cpu.chunk import LOG_DECAY, NOISE, PRECISION, Chunk, Scratch
from kla.ops.window import HALF_FULL, MAX_LOG_PRECISION, MIN_NOISE, SINKS


class Weights(NamedTuple):
    """Those of a `WindowFilter`. A map is (weight, bias)."""

    q_map: Any
    k_map: Any
    judge_in: Any
    judge_out: Any
    gate_map: Any
    dynamics: Any
    gate: Any
    centres: Any  # of q, k and v
    lse_centre: Any


class Maps(NamedTuple):
    """One head's matrices, padded; and tiles to work in."""

    q: Any  # for each query head of the group, one below the other
    gate: Any
    k: Any
    judge_k: Any
    judge_v: Any
    judge_out: Any
    keyed: Any
    valued: Any
    hidden: Any
    few: Any


@helper
def new_maps(like: np.ndarray, groups: int, S: int, D: int, hidden: int) -> Maps:
    rows = groups * len(matrix(like, S, LANES))
    return Maps(
        matrix(like, rows, S), matrix(like, rows, LANES), matrix(like, S, S), matrix(like, S, hidden),
        matrix(like, D, hidden), matrix(like, hidden, LANES), matrix(like, S, LANES), matrix(like, D, LANES),
        matrix(like, hidden, LANES), matrix(like, LANES, LANES),
    )  # fmt: skip


@subroutine
def read_maps(m: Maps, w: Weights, h: int) -> None:
    rows, S = len(m.k), w.k_map[0].shape[1]
    groups = len(m.q) // rows
    for g in range(groups):
        read_matrix(m.q[g * rows : (g + 1) * rows], w.q_map[0][h * groups + g])
        read_matrix(m.gate[g * rows : (g + 1) * rows], w.gate_map[0][h * groups + g])
    read_matrix(m.k, w.k_map[0][h]), read_matrix(m.judge_out, w.judge_out[0][h])
    read_matrix(m.judge_k, w.judge_in[0][h, :S]), read_matrix(m.judge_v, w.judge_in[0][h, S:])


@subroutine
def _shift(tile: np.ndarray, offsets: np.ndarray, sign: float) -> None:
    for i in range(len(offsets)):
        put(tile, i, 0, get(tile, i, 0) + sign * offsets[i])


@inline
def _standardise(tile: np.ndarray, width: int) -> None:
    chunk.normalise(tile)
    scaled(tile, full(tile, math.sqrt(width)), tile)


@subroutine
def take_in(c: Chunk, s: Scratch, m: Maps, w: Weights, h: int, place: int, count: int, score: np.ndarray) -> None:
    """Filter and score `count` tokens from `place` on. Their keys are in `m.keyed`, and values in `s.valued`."""
    one, S, D = full(c.k, 1), w.centres[1].shape[1], w.centres[2].shape[1]
    _shift(m.keyed, w.centres[1][h], -1.0), _standardise(m.keyed, S)
    _shift(s.valued, w.centres[2][h], -1.0), scaled(m.valued, one, s.valued), _standardise(m.valued, D)
    product(m.hidden, m.judge_k.T, m.keyed, one), add_product(m.hidden, one, m.hidden, one, m.judge_v.T, m.valued)
    for i in range(len(m.hidden)):
        put(m.hidden, i, 0, silu(get(m.hidden, i, 0) + w.judge_in[1][h, i])[0])
    product(m.few[:4], m.judge_out.T, m.hidden, one), _shift(m.few, w.judge_out[1][h], 1.0)
    product(c.k, m.k.T, m.keyed, one), _shift(c.k, w.k_map[1][h], 1.0), chunk.normalise(c.k)

    log_precision = where(get(m.few, 0, 0) < MAX_LOG_PRECISION, get(m.few, 0, 0), MAX_LOG_PRECISION * one)
    log_decay = -math.exp(w.dynamics[0][h]) * softplus_of(get(m.few, 1, 0))
    renewed = -2 * log_decay * exprel(2 * log_decay, exp(2 * log_decay))[0]
    put(c.each, PRECISION, 0, exp(log_precision)), put(c.each, LOG_DECAY, 0, log_decay)
    put(c.each, NOISE, 0, renewed * math.exp(w.dynamics[1][h]) + MIN_NOISE)
    for i in range(LANES):
        if i >= count or place + i < SINKS:
            c.each[PRECISION, i] = c.each[LOG_DECAY, i] = c.each[NOISE, i] = 0
        elif place + i == SINKS:
            chunk.restart(c.each, i)
    chunk.observe(c, s)
    surprise = log(dots(c.e, c.e) + 1e-12) + log_precision / 2
    put(score, 0, 0, surprise), put(score, 1, 0, surprise + get(m.few, 2, 0))


@subroutine
def mix(c: Chunk, s: Scratch, m: Maps, w: Weights, at: tuple, filled: Vec, lse: Vec, out: np.ndarray) -> Vec:
    """Move `out` toward the read-out for the queries in `m.keyed`, and return the variance."""
    (h, head), one, rows, D = at, full(c.k, 1), len(m.k), w.centres[2].shape[1]
    first = head % (len(m.q) // rows) * rows
    _shift(m.keyed, w.centres[0][head], -1.0), _standardise(m.keyed, w.centres[0].shape[1])
    product(s.q, m.q[first : first + rows].T, m.keyed, one), _shift(s.q, w.q_map[1][head], 1.0), chunk.normalise(s.q)
    product(m.few[:4], m.gate[first : first + rows].T, m.keyed, one), _shift(m.few, w.gate_map[1][head], 1.0)
    var, fullness, weights = chunk.read(c, s, rows > 0), where(filled < 1, 1, filled), w.gate[head]
    logit = get(m.few, 0, 0) + weights[0] + weights[1] * log(fullness / (fullness + HALF_FULL))
    logit += weights[2] * (lse - w.lse_centre[head]) + weights[3] * log(var + 1e-4)
    logit += weights[4] * log(dots(s.valued, s.valued) / D + 1e-6)
    share, gain = where(filled < 1, 0, 1 / (1 + exp(0 - logit))), softplus_of(get(m.few, 1, 0))
    for i in range(D):
        near = get(out, i, 0)
        put(out, i, 0, near + share * (gain * get(s.valued, i, 0) + w.centres[2][h, i] - near))
    return share * share * gain * gain * var
