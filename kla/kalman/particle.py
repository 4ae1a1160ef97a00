"""The bootstrap particle filter: weigh each particle by p(yₜ | x), resample systematically, and move it with noise."""

import math

import torch
from torch import Tensor

from kla.belief import Belief
from kla.kalman.inputs import TensorLike, check_count
from kla.kalman.linalg import draw, symmetric
from kla.kalman.nonlinear import StateFunction, read_nonlinear
from kla.kalman.sequential import stack
from kla.kalman.steps import innovate
from kla.kalman.system import FilterResult


def particle_filter(
    transition_fn: StateFunction, transition_cov: TensorLike,
    observation_fn: StateFunction, observation_cov: TensorLike,
    initial_mean: TensorLike, initial_cov: TensorLike,
    y: TensorLike, mask: TensorLike = None,
    *,
    num_particles: int = 1000,
    generator: torch.Generator | None = None,
) -> FilterResult:  # fmt: skip
    """Filter a non-linear model by sampling. The arguments are those of `extended_filter`.

    The results are the particles' moments. They and their gradients have errors that fall as 1/√`num_particles`.
    """
    check_count("num_particles", num_particles, 1)
    initial = initial_mean, initial_cov
    system, move, sense = read_nonlinear(
        (transition_fn, observation_fn), (transition_cov, observation_cov), initial, y, mask
    )
    shape = (num_particles, *system.read.batch)
    particles = system.prior.mean + draw(system.prior.cov, shape, generator)
    log_weights = particles.new_full(shape, -math.log(num_particles))
    rows = []
    for t, (transition, observation, y, observed) in enumerate(system.steps()):
        readings = sense(particles, t)
        expected = _moments(readings, log_weights, observation.cov)
        log_weights = log_weights + innovate(Belief(readings, observation.cov), y, observed).log_likelihood
        log_likelihood = log_weights.logsumexp(0)
        log_weights = log_weights - log_likelihood
        moved = move(particles, t)
        filtered, predicted = _moments(particles, log_weights), _moments(moved, log_weights, transition.cov)
        rows.append((log_likelihood, *filtered, *predicted, *expected))

        parents = _resample(log_weights.detach().exp(), generator)
        particles = moved.take_along_dim(parents[..., None], 0) + draw(transition.cov, shape, generator)
        # The new weights are equal, but keep their parents' gradients (Ścibior and Wood, arXiv 2106.10314).
        log_weights = log_weights.gather(0, parents)
        log_weights = log_weights - log_weights.detach() - math.log(num_particles)
    return system.finish(FilterResult(*stack(rows)) if rows else system.empty())


def _moments(points: Tensor, log_weights: Tensor, noise: Tensor | float = 0.0) -> Belief:
    weights = log_weights.softmax(0)[..., None]
    mean = (weights * points).sum(0)
    centred = points - mean
    return Belief(mean, symmetric(torch.einsum("p...i,p...j->...ij", weights * centred, centred)) + noise)


def _resample(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    """Pick parents [P, ...] with evenly spaced points, shifted by one random number for each series."""
    edges = weights.movedim(0, -1).cumsum(-1).contiguous()
    count = len(weights)
    shift = torch.rand(*edges.shape[:-1], 1, dtype=edges.dtype, device=edges.device, generator=generator)
    points = (torch.arange(count, device=edges.device) + shift) / count
    return torch.searchsorted(edges, points).clamp(max=count - 1).movedim(-1, 0)
