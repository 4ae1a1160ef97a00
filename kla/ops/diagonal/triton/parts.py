"""What the diagonal kernels share: a program's indices, its tokens, and the scan over them.

A program is one warp, and a tile is [TILE tokens, slots, channels]. Each lane has a channel, with all the tile's tokens
and slots. So neither the scan over time nor the sum over slots needs an exchange between threads.
"""

import triton
import triton.language as tl

from kla.ops import pointwise
from kla.ops.diagonal import dynamics
from kla.ops.diagonal.triton.rows import row, with_row
from kla.ops.runtime.triton import tiles
from kla.ops.runtime.triton.tiles import Tile, View, address, flags, reciprocal

CHUNK = tl.constexpr(64)  # tokens between checkpoints
MIN_LOG_DECAY, TINY = tl.constexpr(dynamics.MIN_LOG_DECAY), tl.constexpr(pointwise.TINY)


@triton.jit
def program_indices(splits: Tile, GROUPS: tl.constexpr, SIZES: tl.constexpr) -> tl.tuple:
    """This program's split of time, block of channels, sequence, and which of `GROUPS` groups of slots it takes.

    `SIZES` is M and S, then the channels in a block and the slots in a group.
    """
    blocks = (SIZES[0] + SIZES[2] - 1) // SIZES[2]
    task, block = tl.program_id(0) // blocks // GROUPS, tl.program_id(0) % blocks
    return task % splits, block, task // splits, tl.program_id(0) // blocks % GROUPS


@triton.jit
def filters(b: Tile, block: Tile, group: Tile, SIZES: tl.constexpr) -> tl.tuple:
    """A sequence, channels and slots, and which of those exist."""
    m, s = block * SIZES[2] + tl.arange(0, SIZES[2]), group * SIZES[3] + tl.arange(0, SIZES[3])
    return b, m, s, m < SIZES[0], s < SIZES[1]


@triton.jit
def _apart(view: View, index: tl.tuple) -> Tile:
    """The addresses of a matrix. If the compiler saw that they are adjacent, it would give each lane several."""
    return tl.max_contiguous(address(view, index), (1, 1))


@triton.jit
def load(view: View, index: tl.tuple, mask: Tile) -> Tile:
    return tl.load(_apart(view, index), mask, 0).to(tl.float32)


@triton.jit
def store(view: View, index: tl.tuple, value: Tile, mask: Tile) -> None:
    tl.store(_apart(view, index), value, mask)


@triton.jit
def load_filters(view: View, i: Tile, at: tl.tuple) -> Tile:
    """[1, slots, channels] of a tensor [B, any, M, S]."""
    b, m, s, has_m, has_s = at
    return load(view, (b, i, m[None, :], s[:, None]), has_m[None, :] & has_s[:, None])[None]


@triton.jit
def store_filters(views: View, i: Tile, at: tl.tuple, values: tl.tuple) -> None:
    b, m, s, has_m, has_s = at
    for j in tl.static_range(len(values)):
        store(views[j], (b, i, m[None, :], s[:, None]), tl.sum(values[j], 0), has_m[None, :] & has_s[:, None])


@triton.jit
def by_slot(view: View, tokens: tl.tuple, at: tl.tuple) -> Tile:
    """A tile of a tensor [B, T, S], with zeros for padded tokens."""
    _, m, s, _, has_s = at
    b, t, _, real, _ = tokens
    values = tiles.load(view, (b, t[:, None], s[None, :]), real[:, None] & has_s[None, :])
    return values[:, :, None].broadcast_to(tokens[1].shape[0], s.shape[0], m.shape[0])


@triton.jit
def by_channel(view: View, tokens: tl.tuple, at: tl.tuple) -> Tile:
    """A tile of a tensor [B, T, M], with zeros for padded tokens."""
    _, m, s, has_m, _ = at
    return _load_tokens(view, tokens, m, has_m)[:, None, :].broadcast_to(tokens[1].shape[0], s.shape[0], m.shape[0])


@triton.jit
def _load_tokens(view: View, tokens: tl.tuple, columns: Tile, has_column: Tile) -> Tile:
    b, t, _, real, _ = tokens
    return load(view, (b, t[:, None], columns[None, :]), real[:, None] & has_column[None, :])


@triton.jit
def store_tokens(view: View, tokens: tl.tuple, columns: Tile, has_column: Tile, values: Tile) -> None:
    b, t, inside, _, _ = tokens
    store(view, (b, t[:, None], columns[None, :]), values, inside[:, None] & has_column[None, :])


@triton.jit
def add_over_groups(
    view: View, partial: View, tokens: tl.tuple, at: tl.tuple, total: Tile, group: Tile, GROUPS: tl.constexpr
) -> None:
    """Add a group's `total`. The groups before the last add to `partial`, in float32; the last stores in `view`."""
    _, m, _, has_m, _ = at
    if GROUPS > 1:
        total += _load_tokens(partial, tokens, m, has_m & (group > 0))
        store_tokens(partial, tokens, m, has_m & (group < GROUPS - 1), total)
    store_tokens(view, tokens, m, has_m & (group == GROUPS - 1), total)


@triton.jit
def exprel(z: Tile, exp_z: Tile) -> tl.tuple:
    """E(z) = expm1(z)/z and its derivative, for z ≤ 0. Near zero the quotients cancel, so a series takes over."""
    far = z < -0.25
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040)))))  # (E − 1)/z
    inverse = reciprocal(tl.minimum(z, -0.25))
    value = tl.where(far, (exp_z - 1) * inverse, 1 + z * series)
    return value, tl.where(far, (exp_z - value) * inverse, value - series)


@triton.jit
def unit_step(x: View, log_decay: Tile, noise: Tile) -> tl.tuple:
    """The log-decay, the decay and the process noise of a unit step. Given `dt`, the last is the diffusion."""
    log_decay = tl.where(log_decay < MIN_LOG_DECAY, MIN_LOG_DECAY, log_decay)
    a = tl.exp(log_decay)
    if x.dt is not None:
        noise /= exprel(2 * log_decay, a * a)[0]
    return log_decay, a, noise


@triton.jit
def block_dynamics(x: View, at: tl.tuple) -> tl.tuple:
    _, m, s, has_m, has_s = at
    index, mask = (m[None, :], s[:, None]), has_m[None, :] & has_s[:, None]
    log_decay, a, noise = unit_step(x, load(x.log_decay, index, mask), load(x.process_var, index, mask))
    return log_decay[None], a[None], noise[None]


@triton.jit
def discretise(log_decay: Tile, diffusion: Tile, dt: Tile) -> tl.tuple:
    """The decay and the process noise of a step of `dt`."""
    a = tl.exp(dt * log_decay)
    return a, diffusion * dt * exprel(2 * (dt * log_decay), a * a)[0]


@triton.jit
def read_tile(x: View, at: tl.tuple, dynamics: tl.tuple, t: Tile, T: Tile) -> tl.tuple:
    """The tokens `t`, and their (a, p, k, λ, v, real, restart). The last is 0 or 1, as `row` takes floats."""
    b = at[0]
    real, restart = flags(x, b, t, t < T)
    tokens = b, t, t < T, real, restart
    k, precision = by_slot(x.k, tokens, at), by_channel(x.precision, tokens, at)
    v = tl.where(precision == 0, 0.0, by_channel(x.v, tokens, at))
    log_decay, a, p = dynamics
    if x.dt is not None:
        a, p = discretise(log_decay, p, by_channel(x.dt, tokens, at))
    return tokens, (a, p, k, precision, v, real[:, None, None], restart[:, None, None].to(tl.float32))


@triton.jit
def terms(steps: tl.tuple) -> tl.tuple:
    """a, p, k²·λ and k·λ·v. Padding changes nothing."""
    a, p, k, precision, v, real, _ = steps
    return tl.where(real, a, 1.0), tl.where(real, p, 0.0), k * k * precision, k * (precision * v)


@triton.jit
def restarted(restart: Tile, mean: Tile, cov: Tile) -> tl.tuple:
    """The belief that a token predicts from: N(0, 1) at a reset. A factor of zero would let a NaN through."""
    return tl.where(restart, 0.0, mean), tl.where(restart, 1.0, cov)


@triton.jit
def update(mean: Tile, cov: Tile, phi: Tile, r: Tile) -> tl.tuple:
    """From a predicted belief, φ = k²·λ and r = k·λ·v: the belief after the reading, and g."""
    g = reciprocal(1 + cov * phi)
    return g * (mean + cov * r), g * cov, g


@triton.jit
def filter_tile(mean: Tile, cov: Tile, steps: tl.tuple) -> tl.tuple:
    """From the belief before a tile: the mean and variance after each token, its g, and what it predicted from."""
    a, p, phi, r = terms(steps)
    means, covs, gains, old_means, old_covs = phi, phi, phi, phi, phi
    for i in tl.static_range(phi.shape[0]):
        mean, cov = restarted(row(steps[6], i) != 0, mean, cov)
        old_means, old_covs, decay = with_row(old_means, i, mean), with_row(old_covs, i, cov), row(a, i)
        mean, cov, g = update(decay * mean, decay * decay * cov + row(p, i), row(phi, i), row(r, i))
        means, covs, gains = with_row(means, i, mean), with_row(covs, i, cov), with_row(gains, i, g)
    return means, covs, gains, old_means, old_covs
