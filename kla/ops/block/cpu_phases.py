"""The phases of a fused decode step. Activations are [B, width], and `team` is as in `kla.ops.cpu.team`."""

import math

import numpy as np

from kla.ops.block.cpu import silu, softplus_of, to_unit
from kla.ops.cpu.launch import inline, subroutine
from kla.ops.cpu.matrices import get
from kla.ops.cpu.simd import LANES, exp, full, lane_numbers, load, prefetch, store, total, where
from kla.ops.cpu.team import next_task
from kla.ops.diagonal.cpu_step import exprel
from kla.ops.diagonal.dynamics import MIN_LOG_DECAY
from kla.ops.full.cpu_rounding import round_up

REAL, RESET = range(2)  # the rows of `flags`
_TASK = 1 << 16  # weights in one task of a product, at most
_AHEAD = 128  # weights, between those asked for and those in use
_SOFTPLUS_ONE = math.log(math.e - 1)


@inline
def _four_dots(weight: np.ndarray, rows: tuple, x: np.ndarray, b: int, squared: bool) -> tuple[float, ...]:
    """Memory delivers four streams faster than one."""
    c0 = c1 = c2 = c3 = full(x, 0)
    (i0, i1, i2, i3), whole = rows, 0 if squared else x.shape[1] // LANES * LANES
    for j in range(0, whole, LANES):
        prefetch(weight, (i0, j + _AHEAD)), prefetch(weight, (i1, j + _AHEAD))
        prefetch(weight, (i2, j + _AHEAD)), prefetch(weight, (i3, j + _AHEAD))
        part = get(x, b, j)
        c0, c1 = c0 + get(weight, i0, j) * part, c1 + get(weight, i1, j) * part
        c2, c3 = c2 + get(weight, i2, j) * part, c3 + get(weight, i3, j) * part
    for j in range(whole, x.shape[1], LANES):
        part = load(x, (b, j))
        w0, w1, w2, w3 = load(weight, (i0, j)), load(weight, (i1, j)), load(weight, (i2, j)), load(weight, (i3, j))
        if squared:
            w0, w1, w2, w3 = w0 * w0, w1 * w1, w2 * w2, w3 * w3
        c0, c1, c2, c3 = c0 + w0 * part, c1 + w1 * part, c2 + w2 * part, c3 + w3 * part
    return total(c0), total(c1), total(c2), total(c3)


@subroutine
def project(team: tuple, out: np.ndarray, linear: tuple, x: np.ndarray, add: bool, squared: bool) -> None:
    """A linear layer, whose bias may be empty; added to `out`, or not. With `squared`, it maps variances."""
    weight, bias = linear
    count = (weight.size + 2 * _TASK - 1) // (2 * _TASK) * 2
    task = next_task(team, count, -1)
    while task >= 0:
        first, stop = len(weight) * task // count, len(weight) * (task + 1) // count
        gap = (stop - first + 3) // 4
        for i in range(first, first + gap):
            rows = i, min(i + gap, stop - 1), min(i + 2 * gap, stop - 1), min(i + 3 * gap, stop - 1)
            for b in range(len(x)):
                sums = _four_dots(weight, rows, x, b, squared)
                for n, row in enumerate(range(i, stop, gap)):
                    offset = bias[0, row] if bias.size and not squared else np.float32(0)
                    out[b, row] = sums[n] + (out[b, row] + offset if add else offset)
        task = next_task(team, count, task)


@subroutine
def normalise(team: tuple, out: np.ndarray, weight: np.ndarray, eps: float, x: np.ndarray) -> None:
    """A layer norm with no bias."""
    b, width = next_task(team, len(x), -1), x.shape[1]
    while b >= 0:
        sums = squares = full(x, 0)
        for m in range(0, width, LANES):
            sums += load(x, (b, m))
        centre = total(sums) / width
        for m in range(0, width, LANES):
            centred = where(lane_numbers(x) < width - m, load(x, (b, m)) - centre, full(x, 0))
            squares += centred * centred
        scale = 1 / math.sqrt(total(squares) / width + eps)
        for m in range(0, width, LANES):
            store(out, (b, m), (load(x, (b, m)) - centre) * scale * load(weight, (m,)))
        b = next_task(team, len(x), b)


@subroutine
def encode(team: tuple, x: np.ndarray, conv: tuple, flags: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """The convolution and SiLU, in place. The window moves on from `old` to `new`."""
    (weight, bias), lags, b = conv, old.shape[1], next_task(team, len(x), -1)
    while b >= 0:
        for m in range(0, x.shape[1], LANES):
            newer = load(x, (b, m))
            sums = load(bias, (0, m)) + load(weight, (0, m)) * newer
            for lag in range(1, lags + 1):
                older = full(x, 0) if flags[RESET, b] else load(old, (b, lags - lag, m))
                store(new, (b, lags - lag, m), newer if flags[REAL, b] else older)
                sums, newer = sums + load(weight, (lag, m)) * older, older
            store(x, (b, m), silu(sums)[0])
        b = next_task(team, len(x), b)


@subroutine
def step_channels(
    team: tuple, tokens: tuple, dynamics: tuple, flags: np.ndarray, means: tuple, covs: tuple, out: tuple
) -> None:
    """The diagonal filter. Here the slots lie in the lanes, as they do in the state, whose parts are (old, new)."""
    (qk, v, precision), (log_rate, log_stationary_var), (width, slots) = tokens, dynamics, dynamics[0].shape
    parts = (width + 4 * LANES - 1) // (4 * LANES)
    task = next_task(team, len(v) * parts, -1)
    while task >= 0:
        b, part = divmod(task, parts)
        for m in range(part * 4 * LANES, min((part + 1) * 4 * LANES, width)):
            out_mean = out_var = full(v, 0)
            for s in range(0, slots, LANES):
                at, query, key = (b, m, s), load(qk[b, :slots], (s,)), load(qk[b, slots : 2 * slots], (s,))
                mean, cov = (full(v, 0), full(v, 1)) if flags[RESET, b] else (load(means[0], at), load(covs[0], at))
                if flags[REAL, b]:
                    log_decay = 0 - exp(load(log_rate, (m, s)))
                    log_decay = where(log_decay < MIN_LOG_DECAY, MIN_LOG_DECAY, log_decay)
                    a = exp(log_decay)
                    renewed = -2 * log_decay * exprel(2 * log_decay, a * a)[0]  # 1 − a², exact for slow decays too
                    cov = a * a * cov + renewed * exp(load(log_stationary_var, (m, s)))
                    g = 1 / (1 + cov * key * key * precision[b, m])
                    mean, cov = g * (a * mean + cov * key * (precision[b, m] * v[b, m])), g * cov
                store(means[1], at, mean), store(covs[1], at, cov)
                out_mean, out_var = out_mean + query * mean, out_var + query * query * cov
            out[0][b, m], out[1][b, m] = total(out_mean), total(out_var)
        task = next_task(team, len(v) * parts, task)


@subroutine
def prepare_channels(team: tuple, qk: np.ndarray, slots: int, precision: np.ndarray) -> None:
    b = next_task(team, len(qk), -1)
    while b >= 0:
        to_unit(qk[b, :slots], qk[b, :slots]), to_unit(qk[b, slots : 2 * slots], qk[b, slots : 2 * slots])
        for m in range(0, precision.shape[1], LANES):
            store(precision, (b, m), softplus_of(load(precision, (b, m))))
        b = next_task(team, len(qk), b)


@inline
def _around_one(x: float) -> float:
    return max(x + _SOFTPLUS_ONE, 0) + math.log1p(math.exp(-abs(x + _SOFTPLUS_ONE)))


@subroutine
def update_belief(
    k: np.ndarray, v: np.ndarray, a: float, p: float, precision: float, old: tuple, new: tuple, work: np.ndarray
) -> None:
    """One token of the exact filter in one head. `v` becomes its innovation, and `new` may be `old`.

    The covariance is computed in float64, for which `work` [2, S] is scratch space.
    """
    u = work[0]
    (mean, cov), S, along, order = old, len(k), full(u, 0), lane_numbers(u)
    for j in range(0, S, LANES):
        sums, key = full(u, 0), full(u, load(k, (j,)))
        for i in range(S):
            sums += full(u, load(cov, (i, j))) * k[i]
        sums = sums * (a * a) + key * p
        store(u, (j,), sums)
        along += sums * key
    root = math.sqrt(precision / (1 + precision * max(total(along), 0)))
    for j in range(0, S, LANES):
        store(u, (j,), load(u, (j,)) * root)
    for i in range(S):
        needed = full(u, 0)
        for j in range(0, S, LANES):
            exact = full(u, load(cov, (i, j))) * (a * a) - load(u, (j,)) * u[i]
            exact = where(order == i - j, exact + p, exact)
            error = exact - full(k, exact)
            store(new[1], (i, j), exact)
            needed += where(order == i - j, exact, where(error < 0, 0 - error, error))
        work[1, i] = total(needed)
    round_up(new[1], work[1])
    for j in range(0, len(v), LANES):
        seen = full(k, 0)
        for i in range(S):
            seen += load(mean, (i, j)) * k[i]
        innovation = load(v, (j,)) - seen * a
        store(v, (j,), innovation)
        for i in range(S):
            store(new[0], (i, j), load(mean, (i, j)) * a + innovation * (root * u[i]))


@subroutine
def read_belief(out: np.ndarray, q: np.ndarray, mean: np.ndarray, cov: np.ndarray, u: np.ndarray) -> float:
    """Fill in the mean along `q`, and return the variance."""
    for j in range(0, len(out), LANES):
        sums = full(q, 0)
        for i in range(len(q)):
            sums += load(mean, (i, j)) * q[i]
        store(out, (j,), sums)
    var = full(u, 0)
    for j in range(0, len(q), LANES):
        wide = full(u, 0)
        for i in range(len(q)):
            wide += full(u, load(cov, (i, j))) * q[i]
        var += wide * load(q, (j,))
    return max(total(var), 0)


@subroutine
def step_heads(
    team: tuple,
    tokens: tuple,
    dynamics: tuple,
    flags: np.ndarray,
    means: tuple,
    covs: tuple,
    out: tuple,
    work: np.ndarray,
) -> None:
    """`HeadFilter`. It takes no resets."""
    (q, k, v, noise), (log_rate, log_stationary_var), (B, H, S, D) = tokens, dynamics, means[0].shape
    task = next_task(team, B * H, -1)
    while task >= 0:
        b, h = divmod(task, H)
        query, key, values = q[b, h * S : (h + 1) * S], k[b, h * S : (h + 1) * S], slice(h * D, (h + 1) * D)
        to_unit(query, query), to_unit(key, key)
        log_decay = -math.exp(log_rate[0, h]) * _around_one(noise[b, H + h])
        p = -math.expm1(2 * log_decay) * math.exp(log_stationary_var[0, h]) * _around_one(noise[b, 2 * H + h])
        after = means[1][b, h], covs[1][b, h]
        a, p, precision = (math.exp(log_decay), p, _around_one(noise[b, h])) if flags[REAL, b] else (1.0, 0.0, 0.0)
        update_belief(key, v[b, values], a, p, precision, (means[0][b, h], covs[0][b, h]), after, work)
        var = read_belief(out[0][b, values], query, after[0], after[1], work[0])
        for m in range(h * D, (h + 1) * D):
            out[1][b, m] = var
        task = next_task(team, B * H, task)


@subroutine
def gate(
    team: tuple, read: tuple, features: np.ndarray, skip: np.ndarray, logits: np.ndarray, flags: np.ndarray
) -> None:
    """Add the skip to the read-out's mean, and gate it and the variance, in place."""
    (mean, var), b = read, next_task(team, len(logits), -1)
    while b >= 0:
        for m in range(0, logits.shape[1], LANES):
            opening = silu(load(logits, (b, m)))[0] if flags[REAL, b] else full(logits, 0)
            store(mean, (b, m), opening * (load(mean, (b, m)) + load(skip, (m,)) * load(features, (b, m))))
            store(var, (b, m), opening * opening * load(var, (b, m)))
        b = next_task(team, len(logits), b)


@subroutine
def swiglu(team: tuple, out: np.ndarray, both: np.ndarray) -> None:
    b, width = next_task(team, len(out), -1), out.shape[1]
    while b >= 0:
        for m in range(0, width, LANES):
            store(out, (b, m), silu(load(both, (b, m)))[0] * load(both, (b, width + m)))
        b = next_task(team, len(out), b)
