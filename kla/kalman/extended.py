"""The extended Kalman filter: each step replaces f(x) by its tangent at the mean m, f(m) + f′(m)·(x − m)."""

import torch
from torch import Tensor

from kla.belief import Belief
from kla.kalman.inputs import TensorLike
from kla.kalman.linalg import mv
from kla.kalman.nonlinear import StateFunction, read_nonlinear
from kla.kalman.sequential import sequential_filter
from kla.kalman.steps import Affine, UpdateResult, observe, propagate
from kla.kalman.system import FilterResult


def extended_filter(
    transition_fn: StateFunction, transition_cov: TensorLike,
    observation_fn: StateFunction, observation_cov: TensorLike,
    initial_mean: TensorLike, initial_cov: TensorLike,
    y: TensorLike, mask: TensorLike = None,
) -> FilterResult:  # fmt: skip
    """Filter a non-linear model with additive Gaussian noise, using Jacobians from `torch.func`.

    `transition_fn(x, t)` maps states [..., N] to the means [..., N] of the next ones, and `observation_fn(x, t)` to the
    means [..., M] of yₜ. Each state must be mapped on its own. The other arguments are those of `kalman_filter`.
    """
    functions, covs = (transition_fn, observation_fn), (transition_cov, observation_cov)
    system, move, sense = read_nonlinear(functions, covs, (initial_mean, initial_cov), y, mask)

    def predict(t: int, belief: Belief, noise: Affine) -> Belief:
        return propagate(belief, _tangent("transition_fn", move, t, belief.mean, noise.cov))

    def update(t: int, belief: Belief, noise: Affine, y: Tensor, observed: Tensor | None) -> UpdateResult:
        return observe(belief, _tangent("observation_fn", sense, t, belief.mean, noise.cov), y, observed)

    return system.finish(sequential_filter(system, True, predict, update))


def _tangent(name: str, function: StateFunction, t: int, mean: Tensor, cov: Tensor) -> Affine:
    def summed(x: Tensor) -> tuple[Tensor, Tensor]:
        value = function(x, t)
        return value.reshape(-1, value.shape[-1]).sum(0), value  # series are independent, so one pass serves all

    jacobian, value = torch.func.jacrev(summed, has_aux=True)(mean)
    if not jacobian.isfinite().all():
        raise ValueError(f"{name} has no finite derivative at step {t}; move initial_mean, or use unscented_filter")
    jacobian = jacobian.movedim(0, -2)
    return Affine(jacobian, value - mv(jacobian, mean), cov)
