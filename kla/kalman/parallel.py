"""The filter as an associative scan (Särkkä and García-Fernández, arXiv 1905.13002).

A span of steps is summed up by what it does to the state x before it: the state after it is N(A·x + b, C), and its
observations have the likelihood exp(ηᵀx − xᵀ·J·x/2). With D = (I + C₁·J₂)⁻¹, an earlier span 1 and a later span 2 give

    A = A₂·D·A₁      b = A₂·D·(b₁ + C₁·η₂) + b₂      C = A₂·D·C₁·A₂ᵀ + C₂
    η = A₁ᵀ·Dᵀ·(η₂ − J₂·b₁) + η₁                     J = A₁ᵀ·Dᵀ·J₂·A₁ + J₁

A belief (m, P) is a span with A = 0, b = m and C = P, so it needs only b and C. No process noise is ever inverted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kla.belief import Belief
from kla.kalman.linalg import NumericalError, eye, mm, mv, symmetric, variances
from kla.kalman.scan import join, scan, take
from kla.kalman.steps import Affine, Innovation, correct, innovate, observe, propagate
from kla.kalman.system import FilterResult, System, filtered_only


class Span(NamedTuple):
    A: Tensor
    b: Tensor
    C: Tensor
    eta: Tensor
    J: Tensor


def parallel_filter(system: System, return_all: bool = True) -> FilterResult:
    """Needs at least two steps."""
    first = observe(Belief(*(t[None] for t in system.prior)), *system.observations(slice(1))).belief
    try:
        filtered = scan(first, _single_steps(system), len(system.y) - 1, compose_spans, apply_span)
        _verify(system, filtered)
    except NumericalError:
        raise NumericalError(
            'method="parallel" cannot filter this model accurately; use "sequential" or "auto". It happens when '
            "observation_cov is nearly singular, or when transition_cov adds no noise to a state that grows"
        ) from None
    if not return_all:
        return filtered_only(filtered)
    predicted = propagate(filtered, system.transition)
    before = Belief(*(join(start[None], rest[:-1]) for start, rest in zip(system.prior, predicted, strict=True)))
    expected = propagate(before, system.observation)
    return FilterResult(innovate(expected, system.y, system.observed).log_likelihood, *filtered, *predicted, *expected)


def _single_steps(system: System) -> Span:
    """The spans from xₜ₋₁ to xₜ, for t ≥ 1: each is an update of the process noise."""
    transition = take(system.transition, slice(len(system.y) - 1))
    observation, y, observed = system.observations(slice(1, None))
    noise = Belief(transition.mean, transition.cov)
    innovation = innovate(propagate(noise, observation), y, observed)
    back = pull_back(transition.matrix, noise.cov, observation.matrix, innovation)
    return Span(back.matrix.mT, *correct(noise, observation, innovation), back.mean, back.cov)


def pull_back(transition: Tensor, predicted_cov: Tensor, sensor: Tensor, innovation: Innovation) -> Affine:
    """What a step says about the state before it: the transpose of (I − K·C)·A, then η and J."""
    sensor = mm(innovation.whitener, sensor)
    seen = mm(sensor, transition)
    matrix = transition.mT - mm(seen.mT, mm(sensor, predicted_cov))
    return Affine(matrix, mv(seen.mT, innovation.residual), mm(seen.mT, seen))


def _damp(cov: Tensor, information: Tensor, *right: Tensor) -> tuple[Tensor, ...]:
    """D·P, and D times each of `right`, for D = (I + P·J)⁻¹. `_verify` catches a failure."""
    factors = torch.linalg.lu_factor_ex(eye(cov) + mm(cov, information))[:2]
    return tuple(torch.linalg.lu_solve(*factors, side) for side in (cov, *right))


def _advance(mean: Tensor, damped_cov: Tensor, span: Span) -> Belief:
    mean = mean + mv(damped_cov, span.eta - mv(span.J, mean))
    return propagate(Belief(mean, damped_cov), Affine(span.A, span.b, span.C))


def apply_span(belief: Belief, span: Span) -> Belief:
    return _advance(belief.mean, _damp(belief.cov, span.J)[0], span)


def compose_spans(early: Span, late: Span) -> Span:
    cov, matrix = _damp(early.C, late.J, early.A)
    return Span(
        mm(late.A, matrix),
        *_advance(early.b, cov, late),
        mv(matrix.mT, late.eta - mv(late.J, early.b)) + early.eta,
        symmetric(mm(matrix.mT, mm(late.J, early.A))) + early.J,
    )


@torch.no_grad()
def _verify(system: System, filtered: Belief) -> None:
    """Hold the scan to one plain step at t = 1, 2, 4, ..., where spans of each length end, and at the last step."""
    last = len(system.y) - 1
    t = torch.tensor([*(2**level for level in range(last.bit_length())), last], device=system.y.device)
    before = propagate(take(filtered, t - 1), take(system.transition, t - 1))
    want, got = observe(before, *system.observations(t)).belief, take(filtered, t)
    info = torch.finfo(got.mean.dtype)
    tolerance = info.eps ** (1 / 3)
    std = (variances(want.cov).abs() + tolerance * variances(before.cov).abs() + info.tiny**0.5).sqrt()
    means_agree = (got.mean - want.mean).abs() <= tolerance * (std + tolerance * want.mean.abs())
    covs_agree = (got.cov - want.cov).abs() <= tolerance * std[..., None] * std[..., None, :]
    if not (means_agree.all() and covs_agree.all()):
        raise NumericalError
