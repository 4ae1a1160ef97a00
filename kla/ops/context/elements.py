"""A shard of tokens as one element of the associative scan, found with any backend's ordinary scan.

Given the state x before the shard, the state after it is N(A·x + b, C), and the shard's observations have a
likelihood proportional to exp(ηᵀx − xᵀ·J·x/2). `kla.kalman.parallel` has the algebra of the full filter's elements,
and `kla.ops.diagonal.torch` that of the diagonal one's. Elements are in float64.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.belief import Belief
from kla.kalman.linalg import eye, mv, sandwich
from kla.kalman.parallel import Span, apply_span
from kla.ops.diagonal import torch as diagonal
from kla.ops.dispatch import run_scan
from kla.ops.inputs import Inputs, Options, cleaned
from kla.ops.pointwise import unit

Element = diagonal.Element | Span
DIFFUSE = 2.0**20  # a variance above any that a filter holds, so that an element never extrapolates its rounding


@torch.no_grad()  # a gradient would cancel terms of the size of DIFFUSE
def diagonal_element(x: Inputs, backend: str, options: Options) -> diagonal.Element:
    """A read-out sums over the slots, so only last beliefs tell them apart. Those from four first beliefs do."""

    def after(mean: float, var: float, v: Tensor) -> list[Tensor]:
        probe = x._replace(v=v, mean=torch.full_like(x.mean, mean), cov=torch.full_like(x.cov, var))
        return [t.double() for t in run_scan("diagonal", probe, backend, options._replace(with_var=False))[2:]]

    zeros = torch.zeros_like(x.v)
    b, C = after(0, 0, x.v)
    A = after(1, 0, zeros)[0]
    gain = after(1, DIFFUSE, zeros)[0]  # A / (1 + DIFFUSE·J)
    shift = after(0, DIFFUSE, x.v)[0] - b  # gain·DIFFUSE·η
    forgotten = gain < 1e-30
    A, gain = torch.where(forgotten, 0, A), torch.where(forgotten, 1, gain)
    return diagonal.Element(A, b, C, shift / (gain * DIFFUSE), (A / gain - 1).clamp(min=0) / DIFFUSE)


def full_element(x: Inputs, backend: str, options: Options) -> Span:
    """With gradients. A, C and J are [B, H, 1, S, S], and b and η are [B, H, D, S]: one filter for each channel.

    Filter from a state that is known exactly. S more value channels start from I and observe zeros, so they end as A.
    With the next key as its query, each token predicts the next observation, and the innovations add up to η and J.
    """
    x, S, D = cleaned(x), x.k.shape[3], x.v.shape[3]
    k = unit(x.k) if options.unit else x.k
    v = F.pad(x.v, (0, S))
    first = F.pad(eye(x.cov).expand_as(x.cov), (D, 0))
    probe = x._replace(q=k.roll(-1, 1), k=k, v=v, mean=first, cov=torch.zeros_like(x.cov), mask=None)
    ahead, ahead_var, mean, cov = run_scan("full", probe, backend, Options())

    decay = x.log_decay.exp()
    if x.reset is not None:  # from there on, the tokens say nothing about the first state
        decay = decay * ~x.reset[..., None]
    expected = decay[..., None] * torch.cat([F.pad(k[:, :1], (D, 0)), ahead[:, :-1]], 1)
    var = decay.square() * F.pad(ahead_var, (0, 0, 1, -1)) + x.process_var * k.square().sum(-1)
    weighted = expected[..., D:].double() * (x.precision / (1 + x.precision * var))[..., None]
    evidence = torch.einsum("bthd,bths->bhds", (v - expected).double(), weighted)

    (b, A), (eta, J) = mean.double().mT.split([D, S], 2), evidence.split([D, S], 2)
    return Span(A.mT[:, :, None], b, cov.double()[:, :, None], eta, -J[:, :, None])


def advance(belief: Belief, element: Element) -> Belief:
    """The belief after a shard, from the one before it. Both are in float64, and shaped as a scan's state."""
    if isinstance(element, diagonal.Element):
        return Belief(*diagonal.advance(*belief, element))
    # Work in a basis where J is below I. Rounding P·J would blur the variance along a precisely known key.
    root = torch.linalg.cholesky_ex(eye(element.J) + element.J.detach()).L
    inverse = torch.linalg.solve_triangular(root, eye(root), upper=False)
    scaled = element._replace(A=element.A @ inverse.mT, eta=mv(inverse, element.eta), J=sandwich(inverse, element.J))
    mean, cov = apply_span(Belief(mv(root.mT, belief.mean.mT), sandwich(root.mT, belief.cov[:, :, None])), scaled)
    return Belief(mean.mT, cov[:, :, 0])
