"""The forward pass. A program filters one block of channels of one sequence, over one split of time.

With several splits, `summarize` reduces each to one element, and `carry` chains those into the belief before each.
"""

import triton
import triton.language as tl

from kla.ops.diagonal.triton import parts
from kla.ops.diagonal.triton.parts import CHUNK
from kla.ops.diagonal.triton.rows import last_row, row
from kla.ops.runtime.triton.tiles import Tile, View, flags, load, reciprocal, store


@triton.jit(do_not_specialize=["T", "per_split", "splits"])
def scan(
    x: View,
    starts: View,  # the belief before each split, [B, splits, M, S]
    checkpoints: View,  # the belief before each chunk, or None
    out: View,  # the read-out's mean, and its variance or None
    partial: View,  # their sums over the groups of slots so far
    last: View,  # [B, 1, M, S]
    T: Tile,
    per_split: Tile,  # tokens in a split: whole chunks
    splits: Tile, GROUPS: tl.constexpr, SIZES: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    split, block, b, _ = parts.program_indices(splits, 1, SIZES)
    for group in tl.range(GROUPS, disable_licm=True):
        at = parts.filters(b, block, group, SIZES)
        dynamics = parts.block_dynamics(x, at)
        mean, cov = parts.load_filters(starts[0], split, at), parts.load_filters(starts[1], split, at)
        for first in tl.range(split * per_split, tl.minimum(T, (split + 1) * per_split), TILE, disable_licm=True):
            if checkpoints is not None:  # noqa: SIM102 (the first test is the compiler's, the second the program's)
                if first // CHUNK * CHUNK == first:
                    parts.store_filters(checkpoints, first // CHUNK, at, (mean, cov))
            tokens, steps = parts.read_tile(x, at, dynamics, first + tl.arange(0, TILE), T)
            q, real = parts.by_slot(x.q, tokens, at), tokens[3][:, None]
            means, covs = parts.filter_tile(mean, cov, steps)[:2]
            read = tl.where(real, tl.sum(q * means, 1), 0.0)  # padding reads zeros, even from NaN
            parts.add_over_groups(out[0], partial[0], tokens, at, read, group, GROUPS)
            if out[1] is not None:
                read = tl.where(real, tl.sum(q * q * covs, 1), 0.0)
                parts.add_over_groups(out[1], partial[1], tokens, at, read, group, GROUPS)
            mean, cov = last_row(means), last_row(covs)
        if split == splits - 1:
            parts.store_filters(last, 0, at, (mean, cov))


@triton.jit
def _extend(run: tl.tuple, restart: Tile, a: Tile, p: Tile, phi: Tile, r: Tile) -> tl.tuple:
    """Add a token to an element (A, b, C, η, J) of `kla.ops.diagonal.torch`. After a reset, only b and C count."""
    b, C = parts.restarted(restart, run[1], run[2])
    A, prior_mean = a * run[0], a * b
    b, C, g = parts.update(prior_mean, a * a * C + p, phi, r)
    return g * A, b, C, run[3] + g * A * (r - phi * prior_mean), run[4] + g * A * A * phi


@triton.jit(do_not_specialize=["T", "per_split", "splits"])
def summarize(
    x: View,
    runs: View,  # the five parts of each split's element, and 1 if it holds a reset, [B, splits, M, S]
    T: Tile, per_split: Tile, splits: Tile, GROUPS: tl.constexpr, SIZES: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    split, block, b, group = parts.program_indices(splits, GROUPS, SIZES)
    at = parts.filters(b, block, group, SIZES)
    dynamics = parts.block_dynamics(x, at)
    zero = tl.zeros(dynamics[0].shape, tl.float32)
    run, cut = (zero + 1, zero, zero, zero, zero), tl.zeros((1, 1, 1), tl.int1)
    for first in range(split * per_split, tl.minimum(T, (split + 1) * per_split), TILE):
        steps = parts.read_tile(x, at, dynamics, first + tl.arange(0, TILE), T)[1]
        terms = parts.terms(steps)
        for i in tl.static_range(TILE):
            restart = row(steps[6], i) != 0
            run = _extend(run, restart, row(terms[0], i), row(terms[1], i), row(terms[2], i), row(terms[3], i))
            cut |= restart
    parts.store_filters(runs, split, at, (run[0], run[1], run[2], run[3], run[4], zero + cut))


@triton.jit(do_not_specialize=["splits"])
def carry(
    first: View,  # the belief before the first split, [B, 1, M, S]
    runs: View, starts: View, splits: Tile, GROUPS: tl.constexpr, SIZES: tl.constexpr,
) -> None:  # fmt: skip
    i, block, b, group = parts.program_indices(1, GROUPS, SIZES)
    at = parts.filters(b, block, group, SIZES)
    mean, cov = parts.load_filters(first[0], i, at), parts.load_filters(first[1], i, at)
    parts.store_filters(starts, i, at, (mean, cov))
    while i < splits - 1:
        A, offset, C, eta, J, cut = [parts.load_filters(part, i, at) for part in runs]
        gain = A * reciprocal(1 + cov * J)
        mean, cov = gain * (mean + cov * eta) + offset, gain * A * cov + C
        mean, cov = tl.where(cut != 0, offset, mean), tl.where(cut != 0, C, cov)
        i += 1
        parts.store_filters(starts, i, at, (mean, cov))


@triton.jit
def step(
    x: View, out: View,
    last: View,  # [B, M, S]
    SIZES: tl.constexpr,
    UNIT: tl.constexpr,  # scale q and k to length 1
) -> None:  # fmt: skip
    """One token. The belief is nearly all of its traffic, so here the slots lie across the lanes."""
    _, block, sequence, _ = parts.program_indices(1, 1, SIZES)
    b, m, s, has_m, has_s = parts.filters(sequence, block, 0, SIZES)
    t = tl.arange(0, 1)
    real, restart = flags(x, b, t, t == 0)
    mask, index = has_m[:, None] & has_s[None, :], (b, m[:, None], s[None, :])
    q, k = load(x.q, (b, t, s), real & has_s)[None, :], load(x.k, (b, t, s), real & has_s)[None, :]
    if UNIT:
        q, k = q * tl.rsqrt(tl.sum(q * q) + parts.TINY), k * tl.rsqrt(tl.sum(k * k) + parts.TINY)
    precision = load(x.precision, (b, t, m), real & has_m)[:, None]
    v = tl.where(precision == 0, 0.0, load(x.v, (b, t, m), has_m)[:, None])
    log_decay, p = load(x.log_decay, index[1:], real & mask), load(x.process_var, index[1:], real & mask)
    log_decay, a, p = parts.unit_step(x, log_decay, p)
    if x.dt is not None:
        a, p = parts.discretise(log_decay, p, load(x.dt, (b, t, m), real & has_m)[:, None])
    mean, cov = parts.restarted(restart, load(x.mean, index, mask), load(x.cov, index, mask))
    mean, cov = parts.update(a * mean, a * a * cov + p, k * k * precision, k * (precision * v))[:2]
    store(last[0], index, mean, mask)
    store(last[1], index, cov, mask)
    store(out[0], (b, t, m), tl.where(real, tl.sum(q * mean, 1), 0.0), has_m)
    if out[1] is not None:
        store(out[1], (b, t, m), tl.where(real, tl.sum(q * q * cov, 1), 0.0), has_m)
