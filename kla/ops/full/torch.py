"""The exact filter as Gaussian conditioning on one chunk of tokens at a time, on any device.

From the chunk's first belief (X₀, P₀), let γₜ be the running product of a, and wₜ = aₜ²·wₜ₋₁ + pₜ. Then

    Cov(xₜ, xᵤ) = γₜ·γᵤ·P₀ + (γₜ/γᵤ)·wᵤ·I        for u ≤ t.

Scale each observation by √λ and factor their covariance as L·Lᵀ. L⁻¹ turns residuals into independent innovations,
and covariances with the observations into weights on those innovations, of which a token may use the causal half.
"""

import torch
from torch import Tensor

from kla.ops.full.rounding import in_highest_dtype, round_up
from kla.ops.inputs import Inputs, Outputs
from kla.ops.runtime.modes import without_autocast

CHUNK = 64


def decay_between(log_decay: Tensor) -> Tensor:
    """γₜ/γᵤ for u ≤ t and zero above, from [..., C, 1]. Each has its own sum: a difference of sums would cancel."""
    return log_decay.expand(*log_decay.shape[:-1], log_decay.shape[-2]).tril(-1).cumsum(-2).exp().tril()


def condition(mean: Tensor, cov: Tensor, *tokens: Tensor) -> Outputs:
    """Filter one chunk. Each of `tokens` is [B, H, C, ·]."""
    q, k, v, precision, log_decay, process_var = tokens

    # 1. Unroll the dynamics: how much of the first state, and how much process noise, reaches each token.
    gamma, ratio = log_decay.cumsum(-2).exp(), decay_between(log_decay)
    w = ratio.square() @ process_var
    noise = ratio * w.mT  # what process noise adds to Cov(xₜ, xᵤ)

    # 2. Give every observation a noise of variance 1.
    root = (precision + torch.finfo(v.dtype).tiny ** 0.5).sqrt()  # the offset keeps the gradient at 0 finite
    k, v = root * k, root * v

    # 3. Find the prior covariance of the observations: with each other, with the read-outs and with the last state.
    q0, k0 = gamma * q, gamma * k  # how read-outs and observations see the first state
    cov_k = k0 @ cov
    with_each_other = cov_k @ k0.mT + noise * (k @ k.mT)  # its lower triangle
    with_read_outs = cov_k @ q0.mT + noise.mT * (k @ q.mT)
    with_last_state = gamma[..., -1:, :] * cov_k + noise.mT[..., -1:] * k

    # 4. Whiten: the Cholesky factor turns residuals into innovations, and covariances into weights on them.
    symmetric = with_each_other.tril() + with_each_other.tril(-1).mT
    factor = torch.linalg.cholesky_ex(symmetric + _eye(symmetric)).L
    innovation, weight, gain = (
        torch.linalg.solve_triangular(factor, part, upper=False)
        for part in (v - k0 @ mean, with_read_outs, with_last_state)
    )

    # 5. Read out: each token corrects its prior by the innovations up to its own.
    weight = weight.triu().mT
    out_mean = q0 @ mean + weight @ innovation
    out_var = (q0 @ cov * q0 + w * q * q).sum(-1) - weight.square().sum(-1)

    # 6. Pass on the belief, corrected by all the innovations.
    mean = gamma[..., -1:, :] * mean + gain.mT @ innovation
    cov = gamma[..., -1:, :] ** 2 * cov + w[..., -1:, :] * _eye(cov) - gain.mT @ gain
    return out_mean, out_var.clamp(min=0), mean, (cov + cov.mT) / 2


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def scan(inputs: Inputs) -> Outputs:
    x = in_highest_dtype(inputs)
    log_decay, process_var = x.log_decay, x.process_var
    if x.reset is not None:  # forget the past, and predict from N(0, I)
        process_var = torch.where(x.reset[..., None], (2 * log_decay).exp() + process_var, process_var)
        log_decay = torch.where(x.reset[..., None], -torch.inf, log_decay)
    tokens = x.q, x.k, x.v, x.precision[..., None], log_decay[..., None], process_var[..., None]
    mean, cov = x.mean, x.cov
    means, variances = [], []
    with without_autocast(mean.device):
        for chunk in zip(*(part.transpose(1, 2).split(CHUNK, 2) for part in tokens), strict=True):
            out_mean, out_var, mean, cov = condition(mean, cov, *chunk)
            means.append(out_mean.transpose(1, 2).to(inputs.v.dtype))
            variances.append(out_var.transpose(1, 2).to(inputs.v.dtype))
    return torch.cat(means, 1), torch.cat(variances, 1), mean.to(inputs.mean.dtype), round_up(cov, inputs.cov.dtype)
