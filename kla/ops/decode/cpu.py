"""The kernels of the decoding steps. Between the ends of a kernel, tokens are [B, width].

Each takes the addresses of its tensors and those of its weights, in the order in which `kla.ops.decode` lists them.
A filter also returns whether float32 will do; the full one works in the dtype of `like`.
"""

import math

import numpy as np

from kla.ops.decode.cpu_linear import as_array, as_arrays, linear, projected_var
from kla.ops.diagonal.cpu_step import exprel, update
from kla.ops.diagonal.dynamics import MIN_LOG_DECAY
from kla.ops.full.cpu import chunk
from kla.ops.full.cpu_rounding import write_cov
from kla.ops.full.rounding import MIN_NOISE
from kla.ops.pointwise.cpu import silu, softplus, to_unit
from kla.ops.rotations.cpu import turn_beliefs
from kla.ops.runtime.cpu import launch as launch
from kla.ops.runtime.cpu.compiler import helper, inline, kernel, subroutine
from kla.ops.runtime.cpu.matrices import largest_diagonal, read_matrix, write_matrix
from kla.ops.runtime.cpu.simd import LANES, exp, full, load, store, total, where
from kla.ops.runtime.cpu.team import Team, for_each

_SOFTPLUS_ONE = math.log(math.e - 1)
_OTHER_BELIEF = "state.mean must have shape [B, M, S] or [B, H, S, D] as this layer's; it is another layer's or batch's"


@helper
def _read(tokens: tuple) -> np.ndarray:
    address, rows, _, width = tokens
    return as_array((address, rows, width))


@helper
def _belief(addresses: tuple) -> tuple[np.ndarray, np.ndarray]:
    return as_array(addresses[0]), as_array(addresses[1])


@helper
def _tokens(x: np.ndarray) -> np.ndarray:
    return x.reshape(x.shape[0], 1, x.shape[1])


@kernel
def project(team: Team, tensors: tuple, weights: tuple) -> np.ndarray:
    return _tokens(linear(team, _read(tensors[0]), weights[0]))


@kernel
def gated_mlp(team: Team, tensors: tuple, weights: tuple, eps: float) -> np.ndarray:
    x, (norm, up_proj, down_proj) = _read(tensors[0]), weights
    both = linear(team, _layer_norm(x, norm, eps), up_proj)
    hidden = np.empty((len(x), both.shape[1] // 2), np.float32)
    for b in range(len(x)):
        for m in range(0, hidden.shape[1], LANES):
            store(hidden, (b, m), silu(load(both, (b, m))) * load(both, (b, hidden.shape[1] + m)))
    return _tokens(linear(team, hidden, down_proj))


@kernel
def diagonal_layer(team: Team, tensors: tuple, weights: tuple, with_var: bool, like: np.ndarray) -> tuple:
    x, skip, before, after = _read(tensors[0]), as_array(tensors[1]), _belief(tensors[2:4]), _belief(tensors[5:7])
    qk_proj, precision_proj, dynamics = weights[5:]
    features, v = _encode(team, x, as_array(tensors[4]), as_array(tensors[7]), weights[:3])
    qk, slots, rates = linear(team, features, qk_proj), before[0].shape[2], as_arrays(dynamics)
    if not before[0].shape == before[1].shape == (len(x), v.shape[1], rates[0].shape[1]):
        raise ValueError(_OTHER_BELIEF)
    precision = linear(team, qk[:, 2 * slots :].copy(), precision_proj)
    read, rates = (np.empty_like(v), np.empty_like(v)), (rates[0], rates[1].reshape(rates[0].shape))
    for_each(team, _step_channels, (0, len(x), len(x)), (qk, v, precision, rates, before, after, read))
    return _decode(team, x, features, read, skip, weights[3:5], with_var), True


@kernel
def full_layer(team: Team, tensors: tuple, weights: tuple, with_var: bool, like: np.ndarray) -> tuple:
    x, skip, before, after = _read(tensors[0]), as_array(tensors[1]), _belief(tensors[2:4]), _belief(tensors[5:7])
    q_proj, k_proj, noise_proj, dynamics = weights[5:9]
    features, v = _encode(team, x, as_array(tensors[4]), as_array(tensors[7]), weights[:3])
    q, k, noise = linear(team, features, q_proj), linear(team, features, k_proj), linear(team, features, noise_proj)
    _check_heads(k, v, dynamics, before)
    if len(weights) > 9:  # Numba settles this as it compiles
        before = _turned(linear(team, x, weights[9]), before)
    read, safe = _step_heads(team, (q, k, v, noise), dynamics, before, after, (with_var, like))
    return _decode(team, x, features, read, skip, weights[3:5], with_var), safe


@kernel
def attention(team: Team, tensors: tuple, weights: tuple, like: np.ndarray) -> tuple:
    query, key, value = _read(tensors[0]), _read(tensors[1]), _read(tensors[2])
    (q_proj, k_proj, v_proj, noise_proj, dynamics, out_proj), before = weights, _belief(tensors[3:5])
    q, k = linear(team, query, q_proj), linear(team, key, k_proj)
    v, noise = linear(team, value, v_proj), linear(team, key, noise_proj)
    _check_heads(k, v, dynamics, before)
    (mean, var), safe = _step_heads(team, (q, k, v, noise), dynamics, before, _belief(tensors[5:]), (True, like))
    return (_tokens(linear(team, mean, out_proj)), _tokens(projected_var(team, var, out_proj))), safe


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
def _encode(team: Team, x: np.ndarray, conv_state: np.ndarray, after: np.ndarray, encoder: tuple) -> tuple:
    """Return the features and the values, and leave the next conv state in `after`."""
    in_proj, conv, v_proj = encoder
    inputs, (weight, bias) = linear(team, x, in_proj), as_arrays(conv)
    features, lags = np.empty_like(inputs), len(weight) - 1
    if conv_state.shape != (len(x), lags, inputs.shape[1]):
        raise ValueError("state.window must have shape [B, conv_size - 1, M]; it is another layer's or batch's")
    for b in range(len(x)):
        for m in range(0, inputs.shape[1], LANES):
            newer = load(inputs, (b, m))
            sums = load(bias, (m,)) + load(weight, (0, m)) * newer
            for row in range(lags - 1, -1, -1):
                store(after, (b, row, m), newer)
                newer = load(conv_state, (b, row, m))
                sums += load(weight, (lags - row, m)) * newer
            store(features, (b, m), silu(sums))
    return features, linear(team, features, v_proj)


@helper
def _decode(
    team: Team, x: np.ndarray, features: np.ndarray, read: tuple, skip: np.ndarray, decoder: tuple, with_var: bool
) -> tuple:
    """Add the skip to the filter's read-out, gate it, and project it and its variance."""
    (mean, var), (gate_proj, out_proj) = read, decoder
    logits = linear(team, x, gate_proj)
    for b in range(len(x)):
        for m in range(0, mean.shape[1], LANES):
            gate = silu(load(logits, (b, m)))
            store(mean, (b, m), gate * (load(mean, (b, m)) + load(skip, (m,)) * load(features, (b, m))))
            store(var, (b, m), gate * gate * load(var, (b, m)))
    if with_var:
        var = projected_var(team, var, out_proj)
    return _tokens(linear(team, mean, out_proj)), _tokens(var)


@subroutine
def _step_channels(
    b: int, _: int, qk: np.ndarray, v: np.ndarray, precision: np.ndarray, dynamics: tuple,
    before: tuple, after: tuple, read: tuple,
) -> None:  # fmt: skip
    """The diagonal filter of one row, which is a share. Here the slots lie in the lanes, as they do in the state."""
    (log_rate, log_stationary_var), slots = dynamics, before[0].shape[2]
    q, k = qk[b, :slots], qk[b, slots : 2 * slots]
    to_unit(q, q), to_unit(k, k)
    for m in range(0, precision.shape[1], LANES):
        store(precision, (b, m), softplus(load(precision, (b, m))))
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
def _step_heads(team: Team, tokens: tuple, dynamics: tuple, before: tuple, after: tuple, options: tuple) -> tuple:
    """The exact filter. Return the read-out's mean and variance for each channel, and whether float32 will do."""
    (B, H, S, D), (q, k, v, noise) = before[0].shape, tokens
    mean, var, safe = np.empty_like(v), np.empty_like(v), np.empty((B, H), np.bool_)
    by_head = q.reshape(B, 1, H, S), k.reshape(B, 1, H, S), v.reshape(B, 1, H, D), noise.reshape(B, 3, H)
    read, tasks = (mean.reshape(B, 1, H, D), var.reshape(B, H, D), safe), (0, B * H, min(B * H, team[1]))
    if for_each(team, _filter_token, tasks, (by_head, as_arrays(dynamics), before, after, read, options)):
        raise MemoryError("a decoding step could not allocate its scratch space")
    return (mean, var), safe.all()


@inline
def _around_one(x: float) -> float:
    return max(x + _SOFTPLUS_ONE, 0) + math.log1p(math.exp(-abs(x + _SOFTPLUS_ONE)))


@helper
def _filter_token(
    start: int, stop: int, tokens: tuple, dynamics: tuple, before: tuple, after: tuple, read: tuple, options: tuple
) -> None:
    """The scan's own update, on a chunk of one token, in the dtype of `like`."""
    (q, k, v, noise), (log_rate, log_stationary_var), (_, H, S, D) = tokens, dynamics, before[0].shape
    (mean, var, safe), (with_var, like) = read, options
    c, s = chunk.new_chunk(like, S, D), chunk.new_scratch(like, S, D)
    for task in range(start, stop):
        b, h = divmod(task, H)
        at, log_decay = (0, h, 0), -math.exp(log_rate[h]) * _around_one(noise[b, 1, h])
        process_var = -math.expm1(2 * log_decay) * math.exp(log_stationary_var[h]) * _around_one(noise[b, 2, h])
        c.each[chunk.REAL, 0], c.each[chunk.PRECISION, 0] = 1, _around_one(noise[b, 0, h])
        c.each[chunk.LOG_DECAY, 0], c.each[chunk.NOISE, 0] = log_decay, process_var
        read_matrix(c.mean, before[0][b, h]), read_matrix(c.cov, before[1][b, h])
        for tile, rows, source in ((s.q, s.key_rows, q), (c.k, s.key_rows, k), (s.valued, s.value_rows, v)):
            chunk.gather(tile, rows, source[b], at, c.each[chunk.REAL])
        chunk.normalise(s.q), chunk.normalise(c.k), chunk.observe(c, s, 1)
        safe[b, h] = chunk.safe_tokens(c, S) > 0 and process_var >= MIN_NOISE * largest_diagonal(c.cov, S)
        var[b, h].fill(total(chunk.read(c, s, 1, with_var)))  # the other lanes have no query
        chunk.scatter(mean[b], at, 0, s.valued, s.value_rows), chunk.pass_on(c, s, 1, c.mean, c.cov)
        write_matrix(after[0][b, h], c.mean), write_cov(after[1][b, h], c.cov)
