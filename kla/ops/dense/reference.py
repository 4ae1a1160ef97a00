"""The dense filter as a plain loop."""

import torch

from kla.belief import Belief
from kla.kalman.linalg import eye, mv, symmetric
from kla.kalman.steps import Affine, propagate
from kla.ops.dense.inputs import DenseInputs


def scan(x: DenseInputs) -> Belief:
    belief, beliefs = Belief(x.mean, x.cov), []
    steps = map(Affine, *x.transitions()), x.eta.unbind(1), x.information.unbind(1), x.reset.unbind(1)
    for transition, eta, information, reset in zip(*steps, strict=True):
        mean = torch.where(reset[:, None, None], 0, belief.mean)
        cov = torch.where(reset[:, None, None, None], eye(x.cov), belief.cov)
        mean, cov = propagate(Belief(mean, cov), transition)
        cov = symmetric(torch.linalg.solve_ex(eye(cov) + cov @ information, cov).result)
        belief = Belief(mean + mv(cov, eta - mv(information, mean)), cov)
        beliefs.append(belief)
    return Belief(*(torch.stack(parts, 1) for parts in zip(*beliefs, strict=True)))
