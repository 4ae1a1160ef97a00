"""The filter one token at a time: to decode, and to find where a NaN begins."""

import triton
import triton.language as tl

from kla.ops.full.triton.chunks import kernel
from kla.ops.full.triton.covariance_kernels import round_up
from kla.ops.runtime.triton.tiles import Tile, View, is_set, load, store


@triton.jit
def _vector(x: View, b: Tile, t: Tile, h: Tile, real: Tile, N: View) -> Tile:
    found = load(x, (b, t, h, tl.arange(0, N.SLOTS)), real & (tl.arange(0, N.SLOTS) < N.S)).to(tl.float64)
    return found * tl.rsqrt(tl.sum(found * found) + 1e-12) if N.UNIT else found


@triton.jit
def step(
    q: View, k: View, v: View, precision: View, log_decay: View, process_var: View, mean: View, cov: View,
    mask: View, reset: View, out_mean: View, out_var: View, last_mean: View, last_cov: View, token: Tile, N: View,
) -> None:  # fmt: skip
    """One token of a head, by the equations of `kla.ops.full`. Moving the belief takes the time, so P is in float64."""
    b, h, s, t = tl.program_id(0) // N.H, tl.program_id(0) % N.H, tl.arange(0, N.SLOTS), token + tl.arange(0, 1)
    real = is_set(mask, b, t, t == token, True)
    restart, index = real & is_set(reset, b, t, t == token, False), (b, h, s[None, :], s[:, None])
    a, weight = tl.exp(load(log_decay, (b, t, h), real).to(tl.float64)), load(precision, (b, t, h), real)
    key, inside = _vector(k, b, t, h, real, N), (s < N.S)[:, None] & (s < N.S)[None, :]
    eye = inside & (s[:, None] == s[None, :])
    P = tl.where(restart, eye.to(tl.float32), load(cov, index, inside))
    P = a * a * 0.5 * (P.to(tl.float64) + P.T) + tl.where(eye, load(process_var, (b, t, h), real), 0.0)
    u = tl.sum(P * key[None, :], 1)
    beta = weight / (1 + weight * tl.sum(key * u))
    P -= beta * (u[:, None] * u[None, :])
    tl.debug_barrier()  # the belief may be updated in place
    store(last_cov, index, round_up(P, eye, N), inside)
    if out_var is not None:
        for member in tl.range(N.GROUP):
            Q = _vector(q, b, t, h * N.GROUP + member, real, N)
            var = tl.sum(Q * tl.sum(P * Q[None, :], 1))
            store(out_var, (b, t, h * N.GROUP + member), tl.maximum(var, 0.0, tl.PropagateNan.ALL), t == token)
    gain, key, a = (beta * u).to(tl.float32), key.to(tl.float32), a.to(tl.float32)
    for first in tl.range(0, N.D, N.VALUE_BLOCK):
        d = tl.arange(0, N.VALUE_BLOCK) + first
        at, exists = (b, h, s[None, :], d[:, None]), (d < N.D)[:, None] & (s < N.S)[None, :]
        X = a * tl.where(restart, 0.0, load(mean, at, exists))
        X += (load(v, (b, t, h, d), (d < N.D) & (weight != 0)) - tl.sum(X * key[None, :], 1))[:, None] * gain[None, :]
        tl.debug_barrier()
        store(last_mean, at, X, exists)
        for member in tl.range(N.GROUP):
            Q = _vector(q, b, t, h * N.GROUP + member, real, N).to(tl.float32)
            store(out_mean, (b, t, h * N.GROUP + member, d), tl.sum(X * Q[None, :], 1), d < N.D)


@kernel
def replay(
    q: View, k: View, v: View, precision: View, log_decay: View, process_var: View, mean: View, cov: View,
    mask: View, reset: View, out_mean: View, out_var: View, last_mean: View, last_cov: View, T: Tile, N: View,
) -> None:  # fmt: skip
    """A NaN reaches the earlier tokens of its chunk too. So a head whose last mean has one is filtered again."""
    d = tl.arange(0, N.VALUES)
    if tl.abs(tl.sum(load(last_mean, (tl.program_id(0) // N.H, tl.program_id(0) % N.H, 0, d), d < N.D))) < float("inf"):
        return
    step(
        q, k, v, precision, log_decay, process_var, mean, cov, mask, reset, out_mean, out_var, last_mean, last_cov, 0, N
    )
    for t in tl.range(1, T, num_stages=1):
        tl.debug_barrier()
        step(
            q, k, v, precision, log_decay, process_var, last_mean, last_cov, mask, reset,
            out_mean, out_var, last_mean, last_cov, t, N,
        )  # fmt: skip
