"""The kernels of the decoding steps. Between the ends of a kernel, tokens are [B, width]."""

import math

import numpy as np

from kla.ops.block.cpu import conv_forward, gate_forward, silu, softplus_forward, to_unit
from kla.ops.block.cpu_quaternions import turn_beliefs
from kla.ops.cpu.compiler import helper, inline, kernel, subroutine
from kla.ops.cpu.launch import Team
from kla.ops.cpu.simd import LANES, exp, full, load, store, total, where
from kla.ops.cpu.team import for_each
from kla.ops.diagonal.cpu_step import exprel, update
from kla.ops.diagonal.dynamics import MIN_LOG_DECAY
from kla.ops.full.cpu.token import read_belief, update_belief
from kla.ops.step.cpu_linear import as_arrays, linear, projected_var

_SOFTPLUS_ONE = math.log(math.e - 1)
_OTHER_BELIEF = "state.mean must have shape [B, M, S] or [B, H, S, D] as this layer's; it is another layer's or batch's"


@helper
def _rows(x: np.ndarray) -> np.ndarray:
    return x.reshape(x.shape[0], x.shape[2])


@helper
def _tokens(x: np.ndarray) -> np.ndarray:
    return x.reshape(x.shape[0], 1, x.shape[1])


@kernel
def project(team: Team, x: np.ndarray, projection: tuple) -> np.ndarray:
    return _tokens(linear(team, _rows(x), projection))


@kernel
def gated_mlp(
    team: Team, x: np.ndarray, mixed: np.ndarray, norm: tuple, eps: float, up_proj: tuple, down_proj: tuple
) -> np.ndarray:
    y = _sum(_rows(x), _rows(mixed))
    both = linear(team, _layer_norm(y, norm, eps), up_proj)
    hidden = np.empty((len(x), both.shape[1] // 2), np.float32)
    for b in range(len(x)):
        for m in range(0, hidden.shape[1], LANES):
            store(hidden, (b, m), silu(load(both, (b, m)))[0] * load(both, (b, hidden.shape[1] + m)))
    return _tokens(_sum(y, linear(team, hidden, down_proj)))


@kernel
def diagonal_layer(
    team: Team,
    x: np.ndarray,
    belief: tuple,
    conv_state: np.ndarray,
    encoder: tuple,
    qk_proj: tuple,
    precision_proj: tuple,
    dynamics: tuple,
    decoder: tuple,
    with_var: bool,
) -> tuple:
    features, v, conv_state = _encode(team, _rows(x), conv_state, encoder)
    qk, slots, rates = linear(team, features, qk_proj), belief[0].shape[2], as_arrays(dynamics)
    if not belief[0].shape == belief[1].shape == (len(x), v.shape[1], rates[0].shape[1]):
        raise ValueError(_OTHER_BELIEF)
    precision = linear(team, qk[:, 2 * slots :].copy(), precision_proj)
    softplus_forward(0, 1, precision, precision)
    after, read = (np.empty_like(belief[0]), np.empty_like(belief[1])), (np.empty_like(v), np.empty_like(v))
    for b in range(len(x)):
        _step_channels(b, qk[b, :slots], qk[b, slots : 2 * slots], v, precision, rates, belief, after, read)
    out, var = _decode(team, _rows(x), features, read, decoder, with_var)
    return out, var, after[0], after[1], conv_state


@kernel
def full_layer(
    team: Team,
    x: np.ndarray,
    belief: tuple,
    conv_state: np.ndarray,
    encoder: tuple,
    q_proj: tuple,
    k_proj: tuple,
    noise_proj: tuple,
    turn_proj: tuple | None,
    dynamics: tuple,
    decoder: tuple,
    with_var: bool,
) -> tuple:
    features, v, conv_state = _encode(team, _rows(x), conv_state, encoder)
    q, k, noise = linear(team, features, q_proj), linear(team, features, k_proj), linear(team, features, noise_proj)
    _check_heads(k, v, dynamics, belief)
    if turn_proj is not None:
        belief = _turned(linear(team, _rows(x), turn_proj), belief)
    read, after = _step_heads(team, q, k, v, noise, dynamics, belief)
    out, var = _decode(team, _rows(x), features, read, decoder, with_var)
    return out, var, after[0], after[1], conv_state


@kernel
def attention(
    team: Team,
    query: np.ndarray,
    key: np.ndarray,
    value: np.ndarray,
    belief: tuple,
    q_proj: tuple,
    k_proj: tuple,
    v_proj: tuple,
    noise_proj: tuple,
    dynamics: tuple,
    out_proj: tuple,
) -> tuple:
    q, k = linear(team, _rows(query), q_proj), linear(team, _rows(key), k_proj)
    v, noise = linear(team, _rows(value), v_proj), linear(team, _rows(key), noise_proj)
    _check_heads(k, v, dynamics, belief)
    (mean, var), after = _step_heads(team, q, k, v, noise, dynamics, belief)
    return _tokens(linear(team, mean, out_proj)), _tokens(projected_var(team, var, out_proj)), after[0], after[1]


@helper
def _sum(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    out = np.empty_like(x)
    for b in range(len(x)):
        for m in range(0, x.shape[1], LANES):
            store(out, (b, m), load(x, (b, m)) + load(y, (b, m)))
    return out


@helper
def _layer_norm(x: np.ndarray, norm: tuple, eps: float) -> np.ndarray:
    out, (weight, bias), width = np.empty_like(x), as_arrays(norm), x.shape[1]
    for b in range(len(x)):
        sums = squares = full(x, 0)
        for m in range(0, width, LANES):
            sums += load(x, (b, m))
        centre = total(sums) / width
        for m in range(0, width, LANES):
            store(out, (b, m), load(x, (b, m)) - centre)
            squares += load(out, (b, m)) * load(out, (b, m))
        scale = 1 / math.sqrt(total(squares) / width + eps)
        for m in range(0, width, LANES):
            store(out, (b, m), load(out, (b, m)) * scale * load(weight, (m,)) + load(bias, (m,)))
    return out


@helper
def _encode(team: Team, x: np.ndarray, conv_state: np.ndarray, encoder: tuple) -> tuple:
    """The features, the values and the next conv state."""
    in_proj, conv, v_proj = encoder
    inputs, (weight, bias) = _tokens(linear(team, x, in_proj)), as_arrays(conv)
    if conv_state.shape != (len(x), len(weight) - 1, inputs.shape[2]):
        raise ValueError("state.window must have shape [B, conv_size - 1, M]; it is another layer's or batch's")
    features, no_sources = np.empty_like(inputs), np.empty((0, 0, 0), np.int64)
    conv_forward(0, len(x), 1, (inputs, conv_state, weight, bias), no_sources, (features,))
    after, lags = np.empty_like(conv_state), conv_state.shape[1]
    for b in range(len(x)):
        for i in range(lags):
            newer = conv_state[b, i + 1] if i + 1 < lags else inputs[b, 0]
            for m in range(0, len(newer), LANES):
                store(after, (b, i, m), load(newer, (m,)))
    return _rows(features), linear(team, _rows(features), v_proj), after


@helper
def _decode(team: Team, x: np.ndarray, features: np.ndarray, read: tuple, decoder: tuple, with_var: bool) -> tuple:
    """Add the skip to the filter's read-out, gate it, and project it and its variance."""
    (mean, var), (skip, gate_proj, out_proj) = read, decoder
    logits = linear(team, x, gate_proj)
    gate_forward(0, 1, mean, features, skip.reshape(1, len(skip)), logits, mean)
    if with_var:
        for b in range(len(x)):
            for m in range(0, var.shape[1], LANES):
                opening = silu(load(logits, (b, m)))[0]
                store(var, (b, m), opening * opening * load(var, (b, m)))
        var = projected_var(team, var, out_proj)
    return _tokens(linear(team, mean, out_proj)), _tokens(var)


@subroutine
def _step_channels(
    b: int,
    q: np.ndarray,
    k: np.ndarray,
    v: np.ndarray,
    precision: np.ndarray,
    dynamics: tuple,
    before: tuple,
    after: tuple,
    read: tuple,
) -> None:
    """The diagonal filter of one row. Here the slots lie in the lanes, as they do in the state."""
    log_rate, log_stationary_var = dynamics
    to_unit(q, q), to_unit(k, k)
    for m in range(min(v.shape[1], precision.shape[1], len(log_rate))):
        out_mean = out_var = full(v, 0)
        for s in range(0, len(k), LANES):
            log_decay = 0 - exp(load(log_rate, (m, s)))
            log_decay = where(log_decay < MIN_LOG_DECAY, MIN_LOG_DECAY, log_decay)
            a, at, query, key = exp(log_decay), (b, m, s), load(q, (s,)), load(k, (s,))
            renewed = -2 * log_decay * exprel(2 * log_decay, a * a)[0]  # 1 − a², exact for slow decays too
            prior = (
                a * load(before[0], at),
                a * a * load(before[1], at) + renewed * exp(load(log_stationary_var, (m, s))),
            )
            mean, cov, _ = update(*prior, key * key * precision[b, m], key * (precision[b, m] * v[b, m]))
            store(after[0], at, mean), store(after[1], at, cov)
            out_mean, out_var = out_mean + query * mean, out_var + query * query * cov
        read[0][b, m], read[1][b, m] = total(out_mean), total(out_var)


@helper
def _check_heads(k: np.ndarray, v: np.ndarray, dynamics: tuple, belief: tuple) -> None:
    B, H = len(v), len(as_arrays(dynamics)[0])
    S, D = k.shape[1] // H, v.shape[1] // H
    if belief[0].shape != (B, H, S, D) or belief[1].shape != (B, H, S, S):
        raise ValueError(_OTHER_BELIEF)


@helper
def _turned(offsets: np.ndarray, belief: tuple) -> tuple:
    """The belief after the token's rotations, which are quaternions around 1."""
    mean, cov = belief[0].copy(), belief[1].copy()
    (B, H, S, D), turns = mean.shape, offsets.reshape(-1, 4)
    for i in range(len(turns)):
        turns[i, 0] += 1
    turn_beliefs(0, B * H, turns.reshape(B * H, -1, 4), mean.reshape(B * H, S, D), cov.reshape(B * H, S, S))
    return mean, cov


@helper
def _step_heads(
    team: Team, q: np.ndarray, k: np.ndarray, v: np.ndarray, noise: np.ndarray, dynamics: tuple, belief: tuple
) -> tuple:
    """The exact filter. Return the read-out's mean and variance for each channel, and the next belief."""
    (B, H, S, D), rates = belief[0].shape, as_arrays(dynamics)
    after, read = (np.empty_like(belief[0]), np.empty_like(belief[1])), (np.empty_like(v), np.empty_like(v))
    tokens = q.reshape(B, H, S), k.reshape(B, H, S), v.reshape(B, H, D), noise.reshape(B, 3, H)
    by_head = read[0].reshape(B, H, D), read[1].reshape(B, H, D)
    for_each(team, _step_head, B * H, (tokens, rates, belief, after, by_head, np.empty((B * H, 2, S))))
    return read, after


@inline
def _around_one(x: float) -> float:
    return max(x + _SOFTPLUS_ONE, 0) + math.log1p(math.exp(-abs(x + _SOFTPLUS_ONE)))


@subroutine
def _step_head(
    task: int, tokens: tuple, dynamics: tuple, before: tuple, after: tuple, read: tuple, work: np.ndarray
) -> None:
    (q, k, v, noise), (log_rate, log_stationary_var) = tokens, dynamics
    b, h = divmod(task, len(log_rate))
    to_unit(q[b, h], q[b, h]), to_unit(k[b, h], k[b, h])
    precision, log_decay = _around_one(noise[b, 0, h]), -math.exp(log_rate[h]) * _around_one(noise[b, 1, h])
    process_var = -math.expm1(2 * log_decay) * math.exp(log_stationary_var[h]) * _around_one(noise[b, 2, h])
    old, new = (before[0][b, h], before[1][b, h]), (after[0][b, h], after[1][b, h])
    update_belief(k[b, h], v[b, h], math.exp(log_decay), process_var, precision, old, new, work[task])
    var = read_belief(read[0][b, h], q[b, h], new[0], new[1], work[task, 0])
    for d in range(v.shape[2]):
        read[1][b, h, d] = var
