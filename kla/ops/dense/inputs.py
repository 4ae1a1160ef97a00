"""What every backend of the dense filter receives."""

from typing import NamedTuple

import torch
from torch import Tensor

from kla.kalman.linalg import eye, mm, mv
from kla.kalman.steps import Affine


class DenseInputs(NamedTuple):
    """H filters of N states for each of B sequences. All floats have one dtype."""

    drift: Tensor  # [H, N, N] A, with A + Aᵀ ≤ 0
    dt: Tensor  # [B, T] the gap before each step, finite and ≥ 0
    rest: Tensor  # [B, T, H, N] where the known inputs pull the state during that gap
    eta: Tensor  # [B, T, H, N] Cᵀ·Λ·y
    information: Tensor  # [B, T, H, N, N] J = Cᵀ·Λ·C
    mean: Tensor  # [B, H, N] of the belief before the first step
    cov: Tensor  # [B, H, N, N]
    reset: Tensor  # [B, T] true where the belief restarts from N(0, I) before the step

    def transitions(self) -> Affine:
        """What each gap does to the state, with time as the first axis."""
        matrix = torch.linalg.matrix_exp((self.drift * self.dt.T[..., None, None, None]).contiguous())
        rest = self.rest.transpose(0, 1)
        return Affine(matrix, rest - mv(matrix, rest), eye(matrix) - mm(matrix, matrix.mT))
