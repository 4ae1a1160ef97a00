"""The backward pass: recompute each chunk from its checkpoint, and scan the adjoint through it in reverse.

With d for a gradient, (μ₀, P₀) for the belief before a token, and ρ = g·(v − k·μ⁻) for the residual after it:

    read      dμ += q·dmean       dP += q²·dvar
    update    dμ⁻ = g·dμ          dP⁻ = g²·dP + k·λ·ρ·dμ⁻
    predict   dμ₀ = a·dμ⁻         dP₀ = a²·dP⁻         dlog a = μ₀·dμ₀ + 2·P₀·dP₀        dp = dP⁻

So a token, and any run of tokens, is an affine map (α, γ, u, w):  dμ₀ = α·dμ + u,  dP₀ = α²·dP + γ·dμ + w.
With several splits of time, `summarize_adjoint` finds the map of each, and `carry_adjoint` chains those.
"""

import triton
import triton.language as tl

from kla.ops.diagonal.triton import parts
from kla.ops.diagonal.triton.parts import CHUNK, MIN_LOG_DECAY
from kla.ops.diagonal.triton.rows import last_row, row, with_row
from kla.ops.runtime.triton.tiles import Tile, View


@triton.jit
def _compose(
    alpha1: Tile, gamma1: Tile, u1: Tile, w1: Tile, alpha2: Tile, gamma2: Tile, u2: Tile, w2: Tile
) -> tl.tuple:
    """The map of later tokens (1), followed by that of earlier ones (2)."""
    square = alpha2 * alpha2
    return alpha1 * alpha2, square * gamma1 + gamma2 * alpha1, alpha2 * u1 + u2, square * w1 + gamma2 * u1 + w2


@triton.jit
def _linearise(steps: tl.tuple, old_mean: Tile, g: Tile) -> tl.tuple:
    """Each token's ρ, α and γ, as if it were no reset."""
    a, _, k, precision, v, real, _ = steps
    residual, alpha = g * (v - k * (a * old_mean)), tl.where(real, a * g, 1.0)
    return residual, alpha, a * alpha * (k * precision * residual)


@triton.jit
def _read_out(x: View, d_out: View, at: tl.tuple, tokens: tl.tuple) -> tl.tuple:
    """q, dmean and dvar."""
    q, d_mean = parts.by_slot(x.q, tokens, at), parts.by_channel(d_out[0], tokens, at)
    return q, d_mean, tl.zeros_like(q) if d_out[1] is None else parts.by_channel(d_out[1], tokens, at)


@triton.jit
def _backward_tile(
    x: View, d_out: View, d: View, partial: View, at: tl.tuple, own: tl.tuple, dynamics: tl.tuple, tile: tl.tuple,
    belief: tl.tuple, adjoint: tl.tuple, GROUPS: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Store the gradients of a tile's tokens. Return the adjoint before it, and its share of the dynamics'."""
    _, _, s, _, has_s = at
    block, group = own
    tokens, steps = tile
    a, _, k, precision, _, real, restart = steps
    q, d_out_mean, d_out_var = _read_out(x, d_out, at, tokens)
    mean, cov, g, old_mean, old_cov = parts.filter_tile(belief[0], belief[1], steps)
    residual, alpha, gamma = _linearise(steps, old_mean, g)
    columns = block * (GROUPS * s.shape[0]) + s  # each channel block has its own columns of dq and dk
    parts.store_tokens(d.q, tokens, columns, has_s, tl.sum(mean * d_out_mean + 2 * cov * (q * d_out_var), 2))

    d_mean, d_cov, u, w = q * d_out_mean, q * (q * d_out_var), adjoint[0], adjoint[1]
    for i in tl.static_range(k.shape[0] - 1, -1, -1):
        u, w, shrink = u + row(d_mean, i), w + row(d_cov, i), row(alpha, i)
        d_mean, d_cov = with_row(d_mean, i, u), with_row(d_cov, i, w)
        cut = row(restart, i) != 0
        u, w = tl.where(cut, 0.0, shrink * u), tl.where(cut, 0.0, shrink * shrink * w + row(gamma, i) * u)

    d_p = tl.where(real, g * (g * d_cov + k * precision * residual * d_mean), 0.0)
    d_log_a = tl.where(real, a * old_mean * g * d_mean + old_cov * (2 * a * a * d_p), 0.0)
    if x.dt is not None:
        log_decay, _, diffusion = dynamics
        dt = parts.by_channel(x.dt, tokens, at)
        d_dt = log_decay * d_log_a + diffusion * a * a * d_p
        parts.add_over_groups(d.dt, partial[2], tokens, at, tl.sum(d_dt, 1), group, GROUPS)
        value, slope = parts.exprel(2 * (dt * log_decay), a * a)
        d_log_a, d_p = dt * (d_log_a + 2 * diffusion * dt * slope * d_p), dt * value * d_p
    results = (u, w), tl.sum(d_log_a, 0)[None], tl.sum(d_p, 0)[None]

    pull, spread = cov * d_mean, k * cov * cov * d_cov
    parts.store_tokens(d.k, tokens, columns, has_s, tl.sum(precision * (pull * (residual - k * mean) - 2 * spread), 2))
    parts.add_over_groups(d.v, partial[0], tokens, at, tl.sum(precision * k * pull, 1), group, GROUPS)
    parts.add_over_groups(d.precision, partial[1], tokens, at, tl.sum(k * (pull * residual - spread), 1), group, GROUPS)
    return results


@triton.jit(do_not_specialize=["T", "per_split", "splits"])
def scan_adjoint(
    x: View, checkpoints: View, d_out: View,
    ends: View,  # the adjoint after each split, [B, splits, M, S]
    starts: View,  # scratch for the belief before each tile of one chunk, [B, splits·tiles, M, a group]
    d: View,  # the gradients; those of the dynamics are [B, splits, M, S], those of the first belief [B, 1, M, S]
    partial: View,  # dv, dλ and ddt, summed over the groups of slots so far
    T: Tile, per_split: Tile, splits: Tile, GROUPS: tl.constexpr, SIZES: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    split, block, b, _ = parts.program_indices(splits, 1, SIZES)
    for group in tl.range(GROUPS, disable_licm=True):
        at, scratch_at = parts.filters(b, block, group, SIZES), parts.filters(b, block, 0, SIZES)
        dynamics = parts.block_dynamics(x, at)
        adjoint = parts.load_filters(ends[0], split, at), parts.load_filters(ends[1], split, at)
        d_log_decay = tl.zeros(dynamics[0].shape, tl.float32)
        d_noise = d_log_decay
        stop = tl.cdiv(tl.minimum(T, (split + 1) * per_split), CHUNK)
        for chunk in tl.range(stop - 1, split * per_split // CHUNK - 1, -1, disable_licm=True):
            tiles = tl.cdiv(tl.minimum(T - chunk * CHUNK, CHUNK), TILE)
            belief = parts.load_filters(checkpoints[0], chunk, at), parts.load_filters(checkpoints[1], chunk, at)
            slot = split * (CHUNK // TILE)
            parts.store_filters(starts, slot, scratch_at, belief)
            for i in tl.range(1, tiles, disable_licm=True):
                steps = parts.read_tile(x, at, dynamics, tl.arange(0, TILE) + (chunk * CHUNK + (i - 1) * TILE), T)[1]
                means, covs = parts.filter_tile(belief[0], belief[1], steps)[:2]
                belief = last_row(means), last_row(covs)
                parts.store_filters(starts, slot + i, scratch_at, belief)
            tl.debug_barrier()
            for i in tl.range(tiles - 1, -1, -1, disable_licm=True):
                tile = parts.read_tile(x, at, dynamics, tl.arange(0, TILE) + (chunk * CHUNK + i * TILE), T)
                belief = (
                    parts.load_filters(starts[0], slot + i, scratch_at),
                    parts.load_filters(starts[1], slot + i, scratch_at),
                )
                adjoint, d_log_a, d_p = _backward_tile(
                    x, d_out, d, partial, at, (block, group), dynamics, tile, belief, adjoint, GROUPS
                )
                d_log_decay, d_noise = d_log_decay + d_log_a, d_noise + d_p
            tl.debug_barrier()

        if x.dt is not None:  # from the diffusion back to the process noise
            _, m, s, has_m, has_s = at
            given = parts.load(x.log_decay, (m[None, :], s[:, None]), has_m[None, :] & has_s[:, None])[None]
            log_decay, a, diffusion = dynamics
            value, slope = parts.exprel(2 * log_decay, a * a)
            d_noise /= value
            d_log_decay -= 2 * diffusion * slope * d_noise
            d_log_decay = tl.where(given < MIN_LOG_DECAY, 0.0, d_log_decay)
        parts.store_filters((d.log_decay, d.process_var), split, at, (d_log_decay, d_noise))
        if split == 0:
            parts.store_filters((d.mean, d.cov), split, at, adjoint)


@triton.jit(do_not_specialize=["T", "per_split", "splits"])
def summarize_adjoint(
    x: View, checkpoints: View, d_out: View,
    maps: View,  # the four parts of the map of each split but the first, and 1 if it holds a reset, [B, splits, M, S]
    T: Tile, per_split: Tile, splits: Tile, GROUPS: tl.constexpr, SIZES: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    i, block, b, group = parts.program_indices(splits, GROUPS, SIZES)
    at = parts.filters(b, block, group, SIZES)
    start = (i + 1) * per_split
    dynamics = parts.block_dynamics(x, at)
    mean = parts.load_filters(checkpoints[0], start // CHUNK, at)
    cov = parts.load_filters(checkpoints[1], start // CHUNK, at)
    zero = tl.zeros(dynamics[0].shape, tl.float32)
    run, cut = (zero + 1, zero, zero, zero), tl.zeros((1, 1, 1), tl.int1)
    for first in range(start, tl.minimum(T, start + per_split), TILE):
        tokens, steps = parts.read_tile(x, at, dynamics, first + tl.arange(0, TILE), T)
        q, d_out_mean, d_out_var = _read_out(x, d_out, at, tokens)
        means, covs, g, old_mean = parts.filter_tile(mean, cov, steps)[:4]
        alpha, gamma = _linearise(steps, old_mean, g)[1:]
        u, w = alpha * q * d_out_mean, alpha * alpha * q * q * d_out_var + gamma * q * d_out_mean
        for j in tl.static_range(TILE):
            cut |= row(steps[6], j) != 0  # from there on, u and w stay, and α and γ mean nothing
            longer = _compose(row(alpha, j), row(gamma, j), row(u, j), row(w, j), run[0], run[1], run[2], run[3])
            run = longer[0], longer[1], tl.where(cut, run[2], longer[2]), tl.where(cut, run[3], longer[3])
        mean, cov = last_row(means), last_row(covs)
    parts.store_filters(maps, i, at, (run[0], run[1], run[2], run[3], zero + cut))


@triton.jit(do_not_specialize=["splits"])
def carry_adjoint(
    last: View,  # the adjoint after the last split, [B, 1, M, S]
    maps: View, ends: View, splits: Tile, GROUPS: tl.constexpr, SIZES: tl.constexpr,
) -> None:  # fmt: skip
    zero, block, b, group = parts.program_indices(1, GROUPS, SIZES)
    at = parts.filters(b, block, group, SIZES)
    d_mean, d_cov = parts.load_filters(last[0], zero, at), parts.load_filters(last[1], zero, at)
    i = splits - 1
    parts.store_filters(ends, i, at, (d_mean, d_cov))
    while i > 0:
        i -= 1
        alpha, gamma, u, w, cut = [parts.load_filters(part, i, at) for part in maps]
        d_mean, d_cov = _compose(0.0, 0.0, d_mean, d_cov, alpha, gamma, u, w)[2:]
        d_mean, d_cov = tl.where(cut != 0, u, d_mean), tl.where(cut != 0, w, d_cov)
        parts.store_filters(ends, i, at, (d_mean, d_cov))
