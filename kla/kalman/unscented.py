"""The unscented Kalman filter, with van der Merwe's scaled sigma points.

Write the state as x = m + L·u, where L·Lᵀ = P and u ~ N(0, I). With c² = α²·(N + κ), the function is evaluated at
u = 0 and u = ±c·eᵢ, which gives a slope and a bend for each axis:

    Dᵢ = (fᵢ₊ − fᵢ₋)/(2c)      Bᵢ = (fᵢ₊ + fᵢ₋ − 2f₀)/(2c)      δ = Σ Bᵢ/c

The sigma points' weighted moments are those of the affine map f ≈ D·u + N(f₀ + δ, B·Bᵀ + (β − α²)·δ·δᵀ). So the linear
steps apply to u, and P is never inverted.
"""

import math

import torch
from torch import Tensor

from kla.belief import Belief
from kla.kalman.inputs import TensorLike
from kla.kalman.linalg import eye, root
from kla.kalman.nonlinear import StateFunction, read_nonlinear
from kla.kalman.sequential import sequential_filter
from kla.kalman.steps import Affine, UpdateResult, observe, propagate
from kla.kalman.system import FilterResult


def unscented_filter(
    transition_fn: StateFunction, transition_cov: TensorLike,
    observation_fn: StateFunction, observation_cov: TensorLike,
    initial_mean: TensorLike, initial_cov: TensorLike,
    y: TensorLike, mask: TensorLike = None,
    *,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
) -> FilterResult:  # fmt: skip
    """Filter a non-linear model with 2N + 1 sigma points. The arguments are those of `extended_filter`.

    The points lie `alpha`·√(N + `kappa`) standard deviations from the mean, and `beta` = 2 suits a Gaussian.
    """
    system, move, sense = read_nonlinear(
        (transition_fn, observation_fn), (transition_cov, observation_cov), (initial_mean, initial_cov), y, mask
    )
    size = system.prior.mean.shape[-1]
    if not (alpha > 0 and size + kappa > 0):
        raise ValueError(f"alpha must be positive and kappa above {-size}, got {alpha} and {kappa}")
    reach = alpha * math.sqrt(size + kappa)
    if reach**4 < torch.finfo(system.read.dtype).eps:  # δ divides the functions' rounding errors by c²
        raise ValueError(f"alpha of {alpha} is too small for {system.read.dtype}: raise it, or pass float64 arrays")
    unit = Belief(system.y.new_zeros(size), eye(system.prior.cov))

    def transform(function: StateFunction, t: int, mean: Tensor, factor: Tensor, cov: Tensor) -> Affine:
        offsets = reach * factor.movedim(-1, 0)
        values = function(torch.cat([mean[None], mean + offsets, mean - offsets]), t).movedim(0, -1)
        centre, plus, minus = values.split([1, size, size], -1)
        bend = (plus + minus - 2 * centre) / (2 * reach)
        shift = bend.sum(-1, keepdim=True) / reach
        cov = cov + bend @ bend.mT + (beta - alpha**2) * shift * shift.mT
        return Affine((plus - minus) / (2 * reach), (centre + shift)[..., 0], cov)

    def predict(t: int, belief: Belief, noise: Affine) -> Belief:
        return propagate(unit, transform(move, t, belief.mean, root(belief.cov), noise.cov))

    def update(t: int, belief: Belief, noise: Affine, y: Tensor, observed: Tensor | None) -> UpdateResult:
        factor = root(belief.cov)
        step = observe(unit, transform(sense, t, belief.mean, factor, noise.cov), y, observed)
        return step._replace(belief=propagate(step.belief, Affine(factor, belief.mean, torch.zeros_like(factor))))

    return system.finish(sequential_filter(system, True, predict, update))
