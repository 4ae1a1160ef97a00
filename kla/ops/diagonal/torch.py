"""The diagonal filter as an associative scan (Särkkä and García-Fernández, arXiv 1905.13002), on any device.

An element (A, b, C, η, J) sums up a run of tokens. Given the state x before the run, the state after it is
N(A·x + b, C), and the run's observations have a likelihood proportional to exp(η·x − J·x²/2).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kla.ops.diagonal.dynamics import transition
from kla.ops.inputs import Inputs, Outputs, cleaned, is_single
from kla.ops.runtime.quarantine import quarantined

CHUNK = 256  # tokens scanned at once; it bounds the temporaries


class Element(NamedTuple):
    """Each part is [B, T, M, S]."""

    A: Tensor
    b: Tensor
    C: Tensor
    eta: Tensor
    J: Tensor

    def at(self, tokens: slice) -> "Element":
        return Element(*(part[:, tokens] for part in self))


def advance(mean: Tensor, cov: Tensor, run: Element) -> tuple[Tensor, Tensor]:
    """The belief after a run of tokens, from the belief before it."""
    gain = run.A / (1 + cov * run.J)
    return gain * (mean + cov * run.eta) + run.b, gain * run.A * cov + run.C


def combine(first: Element, second: Element) -> Element:
    gain = first.A / (1 + first.C * second.J)
    eta = gain * (second.eta - second.J * first.b) + first.eta
    return Element(gain * second.A, *advance(first.b, first.C, second), eta, gain * first.A * second.J + first.J)


def priors(mean: Tensor, cov: Tensor, runs: Element) -> tuple[Tensor, Tensor]:
    """The belief before each run. Pairing neighbours halves the problem: linear work, logarithmic depth."""
    count = runs.A.shape[1]
    if count == 1:
        return mean, cov
    if count % 2:  # the last run comes before nothing, so any partner will do
        runs = Element(*(torch.cat([part, part[:, -1:]], 1) for part in runs))
    first, second = runs.at(slice(0, None, 2)), runs.at(slice(1, None, 2))
    even = priors(mean, cov, combine(first, second))
    mean, cov = (
        torch.stack(pair, 2).flatten(1, 2)[:, :count] for pair in zip(even, advance(*even, first), strict=True)
    )
    return mean, cov


def elements(x: Inputs, tokens: slice) -> Element:
    a, p = transition(x.log_decay, x.process_var, *(t if t is None else t[:, tokens] for t in (x.dt, x.mask)))
    if x.reset is not None:  # forget the past, and predict from N(0, 1)
        restart = x.reset[:, tokens, None, None]
        a, p = torch.where(restart, 0, a), torch.where(restart, a * a + p, p)
    k, v, precision = x.k[:, tokens, None, :], x.v[:, tokens, :, None], x.precision[:, tokens, :, None]
    phi, r = k * k * precision, k * (precision * v)
    g = 1 / (1 + p * phi)
    return Element(a * g, p * g * r, p * g, a * g * r, a * a * g * phi)


def scan(inputs: Inputs) -> Outputs:
    """The quarantine is here, because the kernels need none but may hand their work over to this."""
    return _scan(inputs) if is_single(inputs.v) else quarantined(_scan, inputs)


def _scan(inputs: Inputs) -> Outputs:
    x = cleaned(inputs)
    mean, cov = x.mean[:, None], x.cov[:, None]
    means, variances = [], []
    for start in range(0, x.v.shape[1], CHUNK):
        tokens = slice(start, start + CHUNK)
        runs, q = elements(x, tokens), x.q[:, tokens, None, :]
        mean, cov = advance(*priors(mean[:, -1:], cov[:, -1:], runs), runs)
        means.append((q * mean).sum(-1))
        variances.append((q * q * cov).sum(-1))
    dtype = inputs.v.dtype
    return torch.cat(means, 1).to(dtype), torch.cat(variances, 1).to(dtype), mean[:, -1].clone(), cov[:, -1].clone()
