"""One token of the diagonal filter on a CPU, forwards and backwards, with 16 channels in the lanes of a vector.

With r = k·λ·v, and d for a gradient:

    read      dμ += q·dmean       dP += q²·dvar
    update    dr = P·dμ           dφ = −μ·dr − P²·dP
              dμ⁻ = g·dμ          dP⁻ = g²·dP + (r − φ·μ)·dμ⁻
    predict   dμ₀ = a·dμ⁻         dP₀ = a²·dP⁻         dlog a = μ₀·dμ₀ + 2·P₀·dP₀        dp = dP⁻

`block` is [S, PARTS, LANES]: all that one block of channels keeps for each slot. `token` is [S, 4] scalars.
"""

import numpy as np

from kla.ops.diagonal.dynamics import MIN_LOG_DECAY
from kla.ops.runtime.cpu.compiler import inline
from kla.ops.runtime.cpu.simd import Vec, add_to, exp, full, load, store, where

# A belief or its gradient; this step's a, a² and p; what they come from given dt; and their gradients.
MEAN, COV, DECAY, DECAY2, NOISE, D_LOG_A, D_NOISE, LOG_DECAY, DIFFUSION, D_LOG_DECAY, D_DIFFUSION, PARTS = range(12)
SHRINK = 2  # g, which a history keeps beside MEAN and COV
Q, Q2, K, K2 = range(4)


@inline
def exprel(z: Vec, exp_z: Vec) -> tuple[Vec, Vec]:
    """E(z) = expm1(z)/z and its derivative, for z ≤ 0."""
    tail = 1 / 120 + z * (1 / 720 + z * (1 / 5040 + z * (1 / 40320 + z * (1 / 362880))))
    series = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * tail))  # (E − 1)/z
    far = z < -0.25
    inverse = 1 / z
    value = where(far, (exp_z - 1) * inverse, 1 + z * series)
    return value, where(far, (exp_z - value) * inverse, value - series)


@inline
def set_dynamics(block: np.ndarray, has_dt: bool) -> None:
    """From LOG_DECAY and NOISE, set a step of one unit of time, or prepare for `discretise`."""
    for s in range(len(block)):
        log_decay = load(block, (s, LOG_DECAY))
        log_decay = where(log_decay < MIN_LOG_DECAY, MIN_LOG_DECAY, log_decay)
        a = exp(log_decay)
        store(block, (s, LOG_DECAY), log_decay)
        store(block, (s, DECAY), a)
        store(block, (s, DECAY2), a * a)
        if has_dt:
            store(block, (s, DIFFUSION), load(block, (s, NOISE)) / exprel(2 * log_decay, a * a)[0])


@inline
def discretise(block: np.ndarray, dt: Vec) -> None:
    """Set a step of `dt`."""
    for s in range(len(block)):
        log_a = dt * load(block, (s, LOG_DECAY))
        a = exp(log_a)
        store(block, (s, DECAY), a)
        store(block, (s, DECAY2), a * a)
        store(block, (s, NOISE), load(block, (s, DIFFUSION)) * dt * exprel(2 * log_a, a * a)[0])


@inline
def restart(belief: np.ndarray, variance: float) -> None:
    for s in range(len(belief)):
        store(belief, (s, MEAN), 0)
        store(belief, (s, COV), variance)


@inline
def copy_belief(source: np.ndarray, target: np.ndarray) -> None:
    for s in range(len(source)):
        store(target, (s, MEAN), load(source, (s, MEAN)))
        store(target, (s, COV), load(source, (s, COV)))


@inline
def update(mean: Vec, cov: Vec, phi: Vec, r: Vec) -> tuple[Vec, Vec, Vec]:
    """From a predicted belief, φ = k²·λ and r: the belief after the reading, and g."""
    g = 1 / (1 + cov * phi)
    return g * (mean + cov * r), g * cov, g


@inline
def step(
    block: np.ndarray, token: np.ndarray, v: Vec, precision: Vec, old: np.ndarray, new: np.ndarray, keep: bool
) -> tuple:
    """Take the belief `old` to the belief `new`, and return the read-out. With `keep`, `new` also gets g."""
    out_mean = out_var = full(v, 0)
    weighted = precision * v
    for s in range(len(block)):
        cov = load(block, (s, DECAY2)) * load(old, (s, COV)) + load(block, (s, NOISE))
        mean = load(block, (s, DECAY)) * load(old, (s, MEAN))
        mean, cov, g = update(mean, cov, token[s, K2] * precision, token[s, K] * weighted)
        store(new, (s, MEAN), mean)
        store(new, (s, COV), cov)
        if keep:
            store(new, (s, SHRINK), g)
        out_mean += token[s, Q] * mean
        out_var += token[s, Q2] * cov
    return out_mean, out_var


@inline
def reverse_read(block: np.ndarray, token: np.ndarray, new: np.ndarray, d_out: tuple, d_q: np.ndarray) -> None:
    """Add the read-out's gradient to the belief's in `block`, and to `d_q`."""
    d_mean, d_var, twice_d_var = d_out[0], d_out[1], 2 * d_out[1]
    for s in range(len(block)):
        add_to(block, (s, MEAN), token[s, Q] * d_mean)
        add_to(block, (s, COV), token[s, Q2] * d_var)
        through_mean = load(d_q, (s,)) + load(new, (s, MEAN)) * d_mean
        store(d_q, (s,), through_mean + load(new, (s, COV)) * (token[s, Q] * twice_d_var))


@inline
def reverse_step(
    block: np.ndarray, token: np.ndarray, v: Vec, precision: Vec, old: np.ndarray, new: np.ndarray, d_k: np.ndarray
) -> tuple[Vec, Vec]:
    """Take the belief's gradient in `block` back through the step, add to `d_k`, and return dv and dλ."""
    weighted = precision * v
    d_weighted = d_precision = full(v, 0)
    for s in range(len(block)):
        k, k2 = token[s, K], token[s, K2]
        mean, cov = load(new, (s, MEAN)), load(new, (s, COV))
        d_mean, d_cov = load(block, (s, MEAN)), load(block, (s, COV))
        d_r = cov * d_mean
        minus_d_phi = mean * d_r + cov * cov * d_cov
        d_weighted += k * d_r
        d_precision -= k2 * minus_d_phi
        store(d_k, (s,), load(d_k, (s,)) + weighted * d_r - (k + k) * precision * minus_d_phi)
    for s in range(len(block)):  # a loop of its own, or AVX2 runs out of registers
        g = load(new, (s, SHRINK))
        d_mean = g * load(block, (s, MEAN))
        surprise = token[s, K] * weighted - token[s, K2] * precision * load(new, (s, MEAN))
        d_cov = g * g * load(block, (s, COV)) + surprise * d_mean
        add_to(block, (s, D_NOISE), d_cov)
        d_mean, d_cov = load(block, (s, DECAY)) * d_mean, load(block, (s, DECAY2)) * d_cov
        store(block, (s, MEAN), d_mean)
        store(block, (s, COV), d_cov)
        through_mean = load(block, (s, D_LOG_A)) + load(old, (s, MEAN)) * d_mean
        store(block, (s, D_LOG_A), through_mean + load(old, (s, COV)) * (d_cov + d_cov))
    return precision * d_weighted, d_precision + v * d_weighted


@inline
def reverse_discretise(block: np.ndarray, dt: Vec) -> Vec:
    """Move one token's gradients of log a and p on to log_decay and the diffusion, and return that of `dt`."""
    d_dt = full(dt, 0)
    for s in range(len(block)):
        a2, log_decay, diffusion = load(block, (s, DECAY2)), load(block, (s, LOG_DECAY)), load(block, (s, DIFFUSION))
        d_log_a, d_p = load(block, (s, D_LOG_A)), load(block, (s, D_NOISE))
        value, slope = exprel(2 * dt * log_decay, a2)
        d_dt += log_decay * d_log_a + diffusion * a2 * d_p
        add_to(block, (s, D_LOG_DECAY), dt * (d_log_a + 2 * diffusion * dt * slope * d_p))
        add_to(block, (s, D_DIFFUSION), dt * value * d_p)
        store(block, (s, D_LOG_A), 0)
        store(block, (s, D_NOISE), 0)
    return d_dt


@inline
def reverse_diffusion(block: np.ndarray) -> None:
    """After the last `reverse_discretise`: go back through diffusion = process_var / E(2·log_decay)."""
    for s in range(len(block)):
        z = 2 * load(block, (s, LOG_DECAY))
        value, slope = exprel(z, exp(z))
        d_process_var = load(block, (s, D_DIFFUSION)) / value
        through_diffusion = 2 * load(block, (s, DIFFUSION)) * slope * d_process_var
        store(block, (s, D_LOG_A), load(block, (s, D_LOG_DECAY)) - through_diffusion)
        store(block, (s, D_NOISE), d_process_var)
