"""The dense filter as the parallel scan of `kla.kalman`, for any device."""

import torch
from torch import Tensor

from kla.belief import Belief
from kla.kalman import scan as prefix
from kla.kalman.linalg import eye
from kla.kalman.parallel import Span, apply_span, compose_spans
from kla.ops.dense.inputs import DenseInputs


def scan(x: DenseInputs) -> Belief:
    eta, information = x.eta.transpose(0, 1), x.information.transpose(0, 1)
    zeros, no_cov, reset = torch.zeros_like(eta), torch.zeros_like(information), x.reset.T[..., None, None, None]
    matrix, shift, noise = x.transitions()
    identity = eye(matrix).expand_as(matrix)
    predict = Span(torch.where(reset, 0, matrix), shift, torch.where(reset, identity, noise), zeros, no_cov)
    steps = compose_spans(predict, Span(identity, zeros, no_cov, eta, information))
    beliefs = prefix.scan(
        Belief(x.mean[None], x.cov[None]),
        steps,
        len(eta),
        lambda early, late: compose_spans(Span(*_remembered(early, late)), late),
        lambda belief, span: apply_span(Belief(*_remembered(belief, span)), span),
    )
    return Belief(*(t[1:].transpose(0, 1) for t in beliefs))


def _remembered(earlier: tuple[Tensor, ...], span: Span) -> list[Tensor]:
    """A span with a reset has A = 0. Multiplying by that would not clear a NaN."""
    forgets = (span.A == 0).all(-1).all(-1)
    return [torch.where(forgets[(..., *[None] * (t.ndim - 3))], 0, t) for t in earlier]
