"""Join the splits of time, in float64 and without waiting for the GPU. Beliefs are [splits·B, H, S, ·]."""

import torch
from torch import Tensor

from kla.belief import Belief
from kla.kalman.linalg import eye, symmetric
from kla.kalman.parallel import Span, apply_span, compose_spans
from kla.kalman.scan import scan
from kla.ops.inputs import Inputs

TOLERANCE = 1e-4  # between a split's last belief and the next one's first, relative to their largest entry


def first_beliefs(x: Inputs, elements: Span, jacobians: Tensor | None) -> list[Tensor]:
    """From the elements of all splits but the last. Fill `jacobians` with their [Fᵀ, ρ], for `carry_back`.

    If a split's first belief moves by (dX, dP), its last one moves by (F·dX + F·dP·ρ, F·dP·Fᵀ).
    """
    first = Belief(x.mean.double().mT[None], symmetric(x.cov.double())[None, :, :, None])
    mean, cov = scan(first, elements, len(elements.b), compose_spans, apply_span)
    mean, cov = mean.mT, cov.squeeze(3)
    if jacobians is not None:
        A, J = elements.A.squeeze(3), elements.J.squeeze(3)
        sides = torch.cat([A.mT, elements.eta.mT - J @ mean[:-1]], -1)
        jacobians.copy_(torch.linalg.solve_ex(eye(J) + J @ cov[:-1], sides).result)
    return [part.flatten(0, 1).float().contiguous() for part in (mean, cov)]


def settled(counts: Tensor, starts: list[Tensor], ends: list[Tensor], length: int, T: int) -> Tensor:
    """Each task's number of settled tokens, from those of its splits [splits, tasks].

    An element can lose digits that the filter keeps. So a split counts only if it starts where the one before ended.
    """
    stops = (length * torch.arange(1, len(counts) + 1, device=counts.device)).clamp(max=T)[:, None]
    is_good = counts > stops
    for start, end in zip(starts, ends, strict=True):
        start, end = start.view(*counts.shape, -1)[1:], end.view(*counts.shape, -1)[:-1]
        is_good[:-1] &= (start - end).abs().amax(-1) <= TOLERANCE * end.abs().amax(-1) + 1e-30
    return torch.where(is_good, T + 1, counts.minimum(stops)).amin(0)


def carry_back(d_ends: list[Tensor], d_starts: list[Tensor], jacobians: Tensor) -> None:
    """Fill in the gradients of the splits' last beliefs, given what their own outputs add to those of their first."""
    count, S = len(jacobians), jacobians.shape[-2]
    back, rho = jacobians.double().tensor_split([S], -1)
    d_mean, d_cov = (d.double().unflatten(0, (count + 1, -1))[1:] for d in d_starts)
    for i in reversed(range(count - 1)):
        shift = back[i + 1] @ d_mean[i + 1]
        d_mean[i] += shift
        d_cov[i] += back[i + 1] @ d_cov[i + 1] @ back[i + 1].mT + shift @ rho[i + 1].mT
    for d_end, d in zip(d_ends, (d_mean, d_cov), strict=True):
        d_end.unflatten(0, (count + 1, -1))[:-1] = d
