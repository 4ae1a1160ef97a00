"""A structural time series (Harvey, 1989): y = level + transient + seasons + noise.

The level is a random walk with a slope, which wanders too and may fade. The transient is an Ornstein-Uhlenbeck process.
Each harmonic of a season is a pair of states that rotate. All move in continuous time, so any gap is one exact step.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from kla.kalman import LinearGaussianModel
from kla.kalman.covariance import Covariance

HARMONICS, LATER_HARMONICS = 12, 6  # of the main season, and of the others


class Components:
    """The matrices, for series of variance 1.

    `settings` [5 + seasons] hold the transient's log rate, then the variances of the observation noise and of one step
    of the level, the slope, the transient and each season. The slope fades at the rate `damping`.
    """

    def __init__(self, seasons: Sequence[float], damping: float = 0) -> None:
        self.damping = damping
        harmonics: dict[float, tuple[int, int]] = {}  # by frequency: a week's seventh harmonic is the day's first
        for i, season in enumerate(seasons):
            for k in range(1, min(int(season / 2), LATER_HARMONICS if i else HARMONICS) + 1):
                harmonics.setdefault(round(k / season, 12), (i, k))
        self.angles = 2 * math.pi * _tensor(list(harmonics))
        self.noise_of = torch.tensor([2, 3, 4, *(5 + i for i, _ in harmonics.values() for _ in "xy")])
        self.observation = _tensor([[1, 0, 1, *[1, 0] * len(harmonics)]])
        self.amplitudes = [1 / k**2 for _, k in harmonics.values() for _ in "xy"]
        self.first_settings = _tensor([-1, 0.03, 1e-3, 1e-7, 0.03, *[1e-5] * len(seasons)])

    def prior(self, span: float) -> Tensor:
        """Variances wide enough for any series whose variance over `span` steps is 1."""
        return _tensor([25, (5 / span) ** 2, 0.25, *self.amplitudes])

    def transition(self, log_rate: Tensor, dt: Tensor) -> Tensor:
        """[K, N, N] for dt [K]."""
        angle, x = dt[:, None] * self.angles, torch.arange(3, len(self.noise_of), 2)
        matrix = torch.eye(len(self.noise_of), dtype=dt.dtype).repeat(len(dt), 1, 1)
        matrix[:, 0, 1], matrix[:, 2, 2] = dt, (-_rate(log_rate) * dt).exp()
        if r := self.damping:
            matrix[:, 0, 1], matrix[:, 1, 1] = -(-r * dt).expm1() / r, (-r * dt).exp()
        matrix[:, x, x] = matrix[:, x + 1, x + 1] = angle.cos()
        matrix[:, x, x + 1], matrix[:, x + 1, x] = angle.sin(), -angle.sin()
        return matrix

    def process_cov(self, settings: Tensor, dt: Tensor) -> Tensor:
        """[K, N, N] for dt [K]."""
        cov, rate, slope = torch.diag_embed(dt[:, None] * settings[self.noise_of]), _rate(settings[0]), settings[3]
        once, twice, integral = dt, dt, dt**3 / 3
        if r := self.damping:
            once, twice = (-(-k * r * dt).expm1() / (k * r) for k in (1, 2))
            integral = (dt - 2 * once + twice) / r**2
        cov[:, 0, 0], cov[:, 1, 1] = settings[2] * dt + slope * integral, slope * twice
        cov[:, 0, 1] = cov[:, 1, 0] = slope * once**2 / 2
        cov[:, 2, 2] = settings[4] * (-2 * rate * dt).expm1() / (-2 * rate).expm1()
        return cov


class StructuralModel(LinearGaussianModel):
    """`Components` over steps of 1, with the settings as parameters."""

    def __init__(self, components: Components, settings: Tensor, span: float) -> None:
        matrix = components.transition(settings[0], _tensor([1]))[0]
        super().__init__(matrix, 0.0, components.observation, settings[1], None, components.prior(span))
        del self.learned_covs["transition_cov"]  # in its place, one variance for all the harmonics of a season
        self.components, self.noises = components, Covariance(settings[2:].clone(), len(settings) - 2)
        self.transient = _Transient(settings[0])
        parametrize.register_parametrization(self, "transition_matrix", self.transient)

    @property
    def settings(self) -> Tensor:
        return torch.cat([self.transient.log_rate[None], self.observation_cov[0], self.noises().diagonal()])

    @property
    def transition_cov(self) -> Tensor:
        return self.components.process_cov(self.settings, _tensor([1]))[0]


class _Transient(nn.Module):
    def __init__(self, log_rate: Tensor) -> None:
        super().__init__()
        self.log_rate = nn.Parameter(log_rate.clone())

    def forward(self, matrix: Tensor) -> Tensor:
        matrix = matrix.clone()
        matrix[2, 2] = (-_rate(self.log_rate)).exp()
        return matrix


def _rate(log_rate: Tensor) -> Tensor:
    return log_rate.clamp(-12, 3).exp()


def _tensor(values: Sequence[object]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
