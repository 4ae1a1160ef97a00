"""The passes that find the gains."""

import triton
import triton.language as tl

from kla.ops.full import rounding
from kla.ops.full.triton import chunks as c
from kla.ops.full.triton.chunks import STEP, block, each, get
from kla.ops.full.triton.products import dot, wide
from kla.ops.runtime.triton.tiles import Tile, View, is_set, load, store

MIN_PRECISION = tl.constexpr(2.0**-50)  # stands in for 0, where the precision's gradient would be 0/0
MAX_CANCELLATION, MIN_NOISE, SLACK = map(tl.constexpr, (rounding.MAX_CANCELLATION, rounding.MIN_NOISE, rounding.SLACK))
MAX_BF16_CANCELLATION = tl.constexpr(8)  # up to here, gradients in bfloat16 are good to a few percent


@triton.jit
def chain(fade: Tile, w: Tile, faded: Tile, next_fade: Tile, next_w: Tile, next_faded: Tile) -> tl.tuple:
    """Scans wₜ = aₜ²·wₜ₋₁ + pₜ, and its first term."""
    return fade * next_fade, w * next_fade + next_w, w * next_fade + next_faded


@c.kernel
def unroll(
    k: View, precision: View, log_decay: View, process_var: View, mask: View, reset: View,
    decays: Tile, noises: Tile, steps: Tile, ratios: Tile,  # out; the last is R within each step, [C, 16]
    tiers: Tile, first_head: Tile, T: Tile, N: View,
) -> None:  # fmt: skip
    """Unroll a chunk's dynamics, and turn every option into numbers for each token.

    Padding is a step that changes nothing. A reset is a decay of 0, with the prediction from N(0, I) as its noise.
    A key keeps its bits: to scale it to length 1 is to scale its value and that value's noise the other way.
    """
    n, i, token = tl.program_id(0), tl.arange(0, N.C), tl.arange(0, STEP)
    b, t, h, real = c.place(n, first_head, mask, T, N)
    if c.skips(tiers, b * N.H + h, N):
        return
    FORGET: tl.constexpr = -1100.0 if N.HOW == "float64" else -160.0  # 2 to this power is 0
    log_a, restart = wide(load(log_decay, (b, t, h), real), N.HOW), real & is_set(reset, b, t, t < T, False)
    prior, log_a = tl.where(restart, tl.exp(2 * log_a), 0.0), log_a * 1.4426950408889634  # to base 2
    log_a, p = tl.where(restart | (log_a < FORGET), FORGET, log_a), load(process_var, (b, t, h), real) + prior
    coarse, fade = tl.ceil(log_a * 256) * (1 / 256), tl.exp2(2 * log_a)
    large, small = tl.cumsum(coarse, 0), tl.cumsum(log_a - coarse, 0)  # the first is exact, and the second stays small
    log_gamma, gamma = large + small, tl.exp2(large + small)
    to_end = tl.exp2((tl.sum(coarse) - large) + (tl.sum(tl.where(i == N.C - 1, small, 0.0)) - small))
    _, w, faded = tl.associative_scan((fade, p, tl.zeros_like(p)), 0, chain)

    K, weight = wide(get(k, b, t, h, tl.arange(0, N.SLOTS), real, N.S), N.HOW), load(precision, (b, t, h), real)
    norm = tl.where(real & N.UNIT, tl.sum(K * K, 1) + 1e-12, 1.0)
    square, value_scale = tl.where(weight == 0, 0.0, tl.sum(K * K, 1)), tl.where(weight == 0, 0.0, tl.sqrt(norm))
    noise = norm / tl.where(weight < MIN_PRECISION, MIN_PRECISION, weight)
    c.put_rows(decays, n, (log_gamma, (large - log_gamma) + small, gamma, to_end, value_scale), N)
    c.put_rows(noises, n, (w, faded + prior, fade, norm, noise), N)

    by_step, later, earlier = tl.reshape(log_a, N.C // STEP, STEP), token[:, None], token[None, :]
    R = tl.where(later >= earlier, tl.exp2(tl.cumsum(tl.where(later > earlier, by_step[:, :, None], 0.0), 1)), 0.0)
    tl.store(block(ratios, n, i, token, N.C, STEP), tl.reshape(R, N.C, STEP))
    step_fade = tl.exp2(2 * tl.reshape(tl.cumsum(by_step, 1), N.C))
    c.put_rows(steps, n, (step_fade, gamma * gamma * square, w * square, square), N)


@triton.jit
def _columns(x: Tile) -> tl.tuple:
    """The columns of a matrix that is shaped [16, 2, 2, 2, 2], in order."""
    found = (x,)
    for _ in tl.static_range(4):
        evens, odds = (), ()
        for j in tl.static_range(len(found)):
            even, odd = tl.split(found[j])
            evens, odds = evens + (even,), odds + (odd,)  # noqa: RUF005 (Triton has no star)
        found = evens + odds
    return found


@triton.jit
def _matrix(columns: tl.tuple) -> Tile:
    return columns[0] if len(columns) == 1 else tl.join(_matrix(columns[0::2]), _matrix(columns[1::2]))


@triton.jit
def _entry(column: Tile, j: tl.constexpr) -> Tile:
    return tl.gather(column, tl.full((STEP,), j, tl.int32), 0)


@triton.jit
def _eliminate(A: Tile, noise: Tile) -> tl.tuple:
    """From A's lower triangle: each token's prior variance given the earlier ones, and F with F·(A + noise)·Fᵀ = I.

    A column is one register across a warp's lanes, so a token costs a few shuffles. That holds only while Triton keeps
    one layout throughout, which small rewrites have broken. So a compile test bounds the size of the loop.
    """
    lane, priors, done = tl.arange(0, STEP), noise, ()
    columns, rows = _columns(tl.reshape(A, STEP, 2, 2, 2, 2)), ()  # those of A and of F that are still to be done
    for j in tl.static_range(STEP):
        rows += ((lane == j).to(A.dtype),)
    prior = _entry(columns[0], 0)
    for j in tl.static_range(STEP):
        root = tl.rsqrt(tl.maximum(prior, 0.0) + _entry(noise, j))
        priors, column, row = tl.where(lane == j, prior, priors), root * root * columns[0], root * root * rows[0]
        done, later_columns, later_rows = done + (root * rows[0],), (), ()  # noqa: RUF005
        for i in tl.static_range(1, STEP - j):
            pull = _entry(columns[0], j + i)
            if i == 1:  # the next pivot need not wait for its column
                prior = _entry(columns[1], j + 1) - (pull * root) * (pull * root)
            later_columns += (columns[i] - pull * column,)
            later_rows += (rows[i] - pull * row,)
        columns, rows = later_columns, later_rows
    return tl.maximum(priors, 0.0), tl.reshape(_matrix(done), STEP, STEP).T


@triton.jit
def _last(x: Tile) -> Tile:
    return tl.sum(tl.where(tl.arange(0, STEP) == STEP - 1, x, 0.0), len(x.shape) - 1)


@triton.jit
def round_up(P: Tile, eye: Tile, N: View) -> Tile:
    """`rounding.round_up`, for a symmetric P in float64."""
    nearest, trace = P.to(tl.float32), tl.sum(tl.where(eye, P, 0.0))
    needed = tl.sum(tl.where(eye, P, tl.abs(P - nearest)), 1)
    enough, slack = needed.to(tl.float32), tl.full(needed.shape, (N.S - SLACK) * tl.sum(P * P) - trace * trace, P.dtype)
    enough = tl.where(enough < needed, enough + tl.abs(enough) * 2.0**-23, enough)
    return tl.where(eye & (slack >= 0)[:, None], enough[:, None], nearest)


@c.kernel
def covariance(
    k: View, mask: View, cov: View, noises: Tile, steps: Tile, ratios: Tile,
    gains: Tile, blocks: Tile, covs: Tile, last_cov: View,  # out; `blocks` are those on F's diagonal, [C, 16]
    finished: Tile, tiers: Tile, first_head: Tile, T: Tile, N: View,
) -> None:  # fmt: skip
    """Condition a head's P on 16 tokens a step, in series. Here the tokens are columns, and γ starts with the step.

        prior     Z = γ²·P·K + w·K  [S, 16]       A = R ∘ KᵀZ
        whiten    F·(A + noise)·Fᵀ = I            G = Z·(F ∘ R)ᵀ
        pass on   P ← γ²·P − (rG)·(rG)ᵀ           and the chunk's w·I joins P at its end

    Rounding matters where the variance along a key is far below `size`, a bound from P's diagonal. So the first build
    writes each head's tier, and how many of its tokens need no float64: T + 1 if the last belief needs none either.
    """
    HOW: tl.constexpr = "bf16x3" if N.HOW == "bf16" else N.HOW
    head, chunks = first_head + tl.program_id(0), tl.cdiv(T, N.C)
    if c.skips(tiers, head, N):
        return
    b, h, s, token = head // N.H, head % N.H, tl.arange(0, N.SLOTS), tl.arange(0, STEP)
    index, inside = (b, h, s[None, :], s[:, None]), (s < N.S)[:, None] & (s < N.S)[None, :]
    P, eye = wide(load(cov, index, inside), HOW), inside & (s[:, None] == s[None, :])
    P, K = (P + P.T) * 0.5, get(k, b, token, h, s, is_set(mask, b, token, token < T, True), N.S)
    extent, added, w = tl.zeros((), P.dtype), tl.zeros((), P.dtype), tl.zeros((STEP,), P.dtype)
    first_hard, worst = tl.full((STEP,), T + 1, tl.int32), tl.zeros((STEP,), tl.int32)
    for start in tl.range(0, chunks * N.C, STEP, num_stages=2):
        start = tl.cast(start, tl.int32)
        n, i, t = tl.program_id(0) * chunks + start // N.C, start % N.C + token, start + token
        if start % N.C == 0:
            P, added = P + tl.where(eye, _last(w), 0.0), added + _last(w)
            extent = tl.max(tl.max(tl.where(eye, P, 0.0), 1))
            if covs is not None:
                tl.store(block(covs, n, s, s, N.SLOTS, N.SLOTS), P)
        next_real, R = is_set(mask, b, t + STEP, t + STEP < T, True), tl.load(block(ratios, n, i, token, N.C, STEP))
        fades, w, noise = each(steps, n, c.STEP_FADE, i, N), each(noises, n, c.W, i, N), each(noises, n, c.NOISE, i, N)
        size = extent * each(steps, n, c.BY_BELIEF, i, N) + each(steps, n, c.BY_NOISE, i, N)
        if HOW != "float64":  # a token with less noise is flagged below, and this keeps its garbage finite
            noise = tl.maximum(noise, size * (1 / (MAX_CANCELLATION + 1)))

        ones = (token[:, None] == token[None, :]).to(tl.float32).to(tl.bfloat16)  # a product gives K the layout of PK
        Z = fades[None, :] * dot(P, K.T, HOW) + w[None, :] * dot(K.T, ones, HOW)
        A = R * dot(K, Z, HOW)
        K, zero = get(k, b, t + STEP, h, s, next_real, N.S), tl.zeros(A.shape, tl.float32).to(tl.bfloat16)
        prior, F = _eliminate(A, noise)  # meanwhile the next keys arrive
        F = dot(zero, zero, HOW, F)  # brings F into the products' layout once, and not for each of its uses
        tl.store(block(blocks, n, i, token, N.C, STEP), F)
        G = dot(Z, (F * R).T, HOW)
        tl.store(block(gains, n, i, s, N.C, N.SLOTS), G.T)
        G, fade = G * tl.sum(tl.where(token[:, None] == STEP - 1, R, 0.0), 0)[None, :], _last(fades)
        P, added = fade * P - dot(G, G.T, HOW), fade * added

        is_hard = prior * (noise / (prior + noise)) * MAX_CANCELLATION < size
        is_coarse = (prior + tl.minimum(prior, noise)) * MAX_BF16_CANCELLATION < size
        first_hard = tl.where(is_hard, tl.minimum(first_hard, t), first_hard)
        worst = tl.maximum(worst, tl.where(is_coarse, 2, (size > 0).to(tl.int32)))  # 1 for any reading

    P = (P + P.T) * 0.5 + tl.where(eye, _last(w), 0.0)
    if last_cov is not None:
        store(last_cov, index, round_up(P, eye, N) if HOW == "float64" else P, inside)
    if N.TIER == 0:
        lacks_noise = tl.where(worst > 0, MIN_NOISE * tl.max(tl.where(eye, P, 0.0)), 0.0) > added + _last(w)
        count = tl.min(tl.where(lacks_noise, tl.minimum(first_hard, T), first_hard))
        tl.store(finished + head, count)
        tl.store(tiers + head, tl.where(count <= T, 2, tl.max(worst) // 2))
