"""The Kalman filter over a head's evicted tokens.

Its model is that a value is a linear function of its key, plus noise: v = v̄ + (k − k̄)·X + ε. It runs in information
form, so an update adds to sums, and old evidence fades. A head with no covariance estimates the means alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

HALF_LIFE = 256  # of the evidence, in tokens
PRIOR = 0.1  # the precision of X's prior, relative to the evidence along a typical direction
_TINY = 1e-12


class Means(NamedTuple):
    tokens: Tensor  # [..., 1]: the evicted tokens, faded
    key: Tensor  # [..., S]
    value: Tensor  # [..., D]
    noise: Tensor  # [..., 1]: the variance of a value's channel


def evidence(k: Tensor, v: Tensor, weight: Tensor, with_products: bool) -> tuple[Tensor, Tensor | None]:
    """What tokens [..., n, width] with the weights [..., n] add to a state's `sums` and `products`."""
    terms = torch.cat([torch.ones_like(k[..., :1]), k, v, v.square().mean(-1, keepdim=True)], -1) * weight[..., None]
    return terms.sum(-2), k.mT @ terms[..., 1:-1] if with_products else None


class Summary(NamedTuple):
    """Corrections that `kla convert` fits. At zero, the summary token takes no more weight than the evicted tokens
    would, since the exponential of a mean logit is at most the mean of the exponentials."""

    logit_bias: Tensor  # [H, query heads in a group]
    key_gain: Tensor  # [H, S]
    value_gain: Tensor  # [H, D]
    value_bias: Tensor  # [H, D], in deviations of the values
    slope_gain: Tensor  # [heads with a covariance, query heads in a group]

    def means(self, sums: Tensor) -> Means:
        sizes = [1, self.key_gain.shape[1], self.value_gain.shape[1], 1]
        count = sums[..., :1].detach()
        _, key, value, square = (sums / count.clamp(min=_TINY)).split(sizes, -1)
        return Means(count, key, value, (square - value.square().mean(-1, keepdim=True)).clamp(min=_TINY))

    def token(self, means: Means, heads: slice) -> tuple[Tensor, Tensor]:
        """The key and the value that stand for the evicted tokens, from means [B, heads, n, width]."""
        value = means.value * (1 + self.value_gain[heads, None]) + means.noise.sqrt() * self.value_bias[heads, None]
        return means.key * (1 + self.key_gain[heads, None]), value

    def logit(self, count: Tensor, heads: slice, is_seen: bool) -> Tensor:
        """[B, heads, n, group]: what is added to that token's logit. It is −∞ while nothing has been evicted."""
        return (count if is_seen else torch.zeros_like(count)).log() + self.logit_bias[heads, None]

    def read(
        self, q: Tensor, means: Means, products: Tensor | None, covariances: slice
    ) -> tuple[Tensor | None, Tensor]:
        """For scaled queries [B, heads, n, group, T, S]: how far the filter's prediction lies from the mean value, if
        it has a covariance, and the variance [B, heads, n, group, T, 1] of that prediction."""
        count = means.tokens.clamp(min=_TINY)[..., None]
        var = (means.noise[..., None] / count)[..., None]
        if products is None:
            return None, var.expand(*q.shape[:-1], 1)
        S, rows = q.shape[-1], q.flatten(3, 4)
        second = products / count
        cov = second - means.key[..., None] * torch.cat([means.key, means.value], -1)[..., None, :]
        # The softmax would favour keys along Σ·q. Among finitely many, it gets about one deviation from their mean.
        key = rows @ cov[..., :S]
        key = key / (1 + (key * rows).sum(-1, keepdim=True).clamp(min=0)).sqrt()
        rounding = 1e-5 * second.diagonal(0, -2, -1).mean(-1)
        prior = (PRIOR * cov.diagonal(0, -2, -1).mean(-1).abs() + rounding + _TINY)[..., None, None]
        precision = cov[..., :S] + prior * torch.eye(S, dtype=q.dtype, device=q.device)
        weights = torch.linalg.solve_ex(precision, key.mT).result.mT
        gain = 1 + self.slope_gain[covariances, None, :, None, None]
        leverage = (weights * key).sum(-1, keepdim=True).unflatten(3, q.shape[3:5])
        return gain * (weights @ cov[..., S:]).unflatten(3, q.shape[3:5]), var * (1 + gain.square() * leverage)
