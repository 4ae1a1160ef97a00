"""The Rauch-Tung-Striebel smoother.

Given y≤ₜ, the state xₜ is a noisy affine map of xₜ₊₁. With the filtered (m, P) and the predicted (m⁻, P⁻):

    G = P·Aᵀ·(P⁻)⁻¹      xₜ = G·xₜ₊₁ + N(m − G·m⁻, (I − G·A)·P·(I − G·A)ᵀ + G·Q·Gᵀ)

Run over a whole series, these maps amplify rounding errors without bound when P⁻ tends to a singular matrix, as in an
ARMA model. The adjoint (Bryson-Frazier) form of the same recursion inverts no P⁻. With e the innovation of step t + 1:

    F = (I − K·C)·A      λₜ = Fᵀ·λₜ₊₁ + (C·A)ᵀ·S⁻¹·e      Λₜ = Fᵀ·Λₜ₊₁·F + (C·A)ᵀ·S⁻¹·C·A
    xₜ ~ N(m + P·λₜ, P − P·Λₜ·P)

But its subtraction cancels while P is still vague. So each step takes the adjoint form where that keeps its digits, and
the map G elsewhere. Both recursions are predictions backwards in time, by a loop or by a scan.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kla.belief import Belief
from kla.kalman.filter import run_filter
from kla.kalman.inputs import TensorLike
from kla.kalman.linalg import eye, mm, mv, padded_cholesky, sandwich, symmetric, variances
from kla.kalman.parallel import pull_back
from kla.kalman.scan import join, scan_affine, take
from kla.kalman.sequential import stack
from kla.kalman.steps import Affine, innovate, propagate
from kla.kalman.system import FilterResult, System, read_system


class SmootherResult(NamedTuple):
    """Every field starts with the axes [T, *batch]."""

    log_likelihoods: Tensor  # log p(yₜ | y<ₜ), as from the filter
    smoothed_means: Tensor  # [..., N] of xₜ given all of y
    smoothed_covs: Tensor  # [..., N, N]


def kalman_smoother(
    transition_matrix: TensorLike, transition_mean: TensorLike, transition_cov: TensorLike,
    observation_matrix: TensorLike, observation_mean: TensorLike, observation_cov: TensorLike,
    initial_mean: TensorLike, initial_cov: TensorLike,
    y: TensorLike, mask: TensorLike = None,
    *,
    method: str = "auto",
) -> SmootherResult:  # fmt: skip
    """Estimate each state from all observations, earlier and later. The arguments are those of `kalman_filter`."""
    system = read_system(
        (transition_matrix, transition_mean, transition_cov),
        (observation_matrix, observation_mean, observation_cov),
        (initial_mean, initial_cov),
        y,
        mask,
    )
    result, parallel = run_filter(system, method)
    smoothed, steps = Belief(result.filtered_means, result.filtered_covs), len(system.y)
    if steps > 1:
        smoothed, inexact = _adjoint_form(system, result, parallel)
        if inexact.any():
            smoothed = _gain_form(system, result, parallel, smoothed, inexact)
    return SmootherResult(system.read.result(result.log_likelihoods, 0, steps), *system.read.results(smoothed, steps))


def _adjoint_form(system: System, result: FilterResult, parallel: bool) -> tuple[Belief, Tensor]:
    """Return the smoothed beliefs, and where cancellation has cost them more than four digits."""
    mean, cov = result.filtered_means, result.filtered_covs
    observation, y, observed = system.observations(slice(1, None))
    innovation = innovate(Belief(result.observation_means[1:], result.observation_covs[1:]), y, observed)
    transition = take(system.transition, slice(len(y)))
    maps = pull_back(transition.matrix, result.predicted_covs[:-1], observation.matrix, innovation)
    adjoint = _backwards(Belief(torch.zeros_like(mean[:1]), torch.zeros_like(cov[:1])), maps, parallel)
    smoothed = Belief(mean + mv(cov, adjoint.mean), symmetric(cov - sandwich(cov, adjoint.cov)))
    with torch.no_grad():
        subtracted = (mm(cov.abs(), adjoint.cov.abs()) * cov.abs()).sum(-1)
        negligible = torch.finfo(cov.dtype).eps * variances(cov).abs().amax(-1, keepdim=True)
        return smoothed, (subtracted > 1e4 * (variances(smoothed.cov).abs() + negligible)).any(-1)


def _gain_form(system: System, result: FilterResult, parallel: bool, smoothed: Belief, inexact: Tensor) -> Belief:
    """Replace the inexact steps, each by mapping the step after it."""
    end = int(inexact.nonzero()[-1, 0]) + 1
    mean, cov, next_mean, next_cov = (t[:end] for t in result[1:5])
    transition = take(system.transition, slice(end))
    factor, varies = padded_cholesky(next_cov)
    gain = torch.cholesky_solve(mm(cov, transition.matrix.mT).mT * varies[..., None], factor).mT
    noise = sandwich(eye(cov) - mm(gain, transition.matrix), cov) + sandwich(gain, transition.cov)
    redo = inexact[:end, ..., None]
    maps = Affine(
        gain * redo[..., None],
        torch.where(redo, mean - mv(gain, next_mean), smoothed.mean[:end]),
        torch.where(redo[..., None], noise, smoothed.cov[:end]),
    )
    early = _backwards(take(smoothed, slice(end, end + 1)), maps, parallel)
    return Belief(*(join(new[:end], old[end:]) for new, old in zip(early, smoothed, strict=True)))


def _backwards(last: Belief, maps: Affine, parallel: bool) -> Belief:
    """Send `last` through the maps from the latest to the earliest. Return every belief, in the order of time."""
    maps = Affine(*(t.flip(0) for t in maps))
    if parallel:
        return Belief(*(t.flip(0) for t in scan_affine(last, maps, len(maps.mean))))
    beliefs = [Belief(last.mean[0], last.cov[0])]
    for step in map(Affine, *maps):
        beliefs.append(propagate(beliefs[-1], step))
    return Belief(*stack(beliefs[::-1]))
