"""The forecasting network: KLA layers, then a last filter whose belief is carried forward to the time asked about.

The last filter has M Ornstein-Uhlenbeck states of stationary variance 1. If (μ, P) is its belief at the latest
observation, then a time τ later, with a = exp(−rate·τ),

    μ(τ) = a·μ                 mean = base + Σ gate·tracker + Σ q·μ(τ)
    P(τ) = 1 − a²·(1 − P)      var = Σ q²·P(τ) + noise²

The query q and the noise depend on the history and on the target's place in the calendar, but not on τ. All the growth
of the spread with distance is therefore the filter's own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.forecast.models import trackers
from kla.layers import KalmanLinearAttention
from kla.ops import diagonal_scan

WIDTH, DEPTH, SLOTS, LATENTS, IDENTITY = 32, 1, 8, 16, 8
CONTEXT = 4096  # steps of history that a forecast reads
_PRECISION_BIAS = 3  # so that the last filter starts out trusting its readings
_MAX_LOG_GAIN, _MIN_NOISE = 5, 1e-3  # of the spread, in units of the series' scale
_LONGEST_MEMORY = 300  # in steps, of the last filter's states at first


class History(NamedTuple):
    """The tokens, [B, T, ...]."""

    series: Tensor  # [B]
    features: Tensor
    observed: Tensor
    dt: Tensor  # all 1 unless time is uneven


class Questions(NamedTuple):
    """What is asked, [B, K, ...]: the value `lead` steps after the observed token `origin`."""

    origin: Tensor
    lead: Tensor
    signed: Tensor  # the trackers at the origin, and the profiles at the target's phase
    context: Tensor  # the target's calendar, and the errors so far at its phase


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mixer_norm, self.mlp_norm = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)
        self.mixer = KalmanLinearAttention(WIDTH, d_state=SLOTS)
        self.mlp = _mlp(WIDTH, WIDTH)

    def forward(self, x: Tensor, observed: Tensor, dt: Tensor | None) -> Tensor:
        x = x + self.mixer(self.mixer_norm(x), observed=observed, dt=dt)
        return x + self.mlp(self.mlp_norm(x))


class ForecastNetwork(nn.Module):
    """One network for all the series of a table, which come scaled.

    Args:
        num_series: each gets an embedding.
        season: its length in steps, or 1 for none.
        cycles: the lengths in steps of the calendar's cycles.
    """

    def __init__(self, num_series: int, season: float, cycles: Sequence[float]) -> None:
        super().__init__()
        self.season, self.cycles = season, tuple(cycles)
        dates = trackers.calendar(torch.zeros(()), cycles).numel()
        signed, context = trackers.NUM_SIGNED + len(trackers.PROFILES), dates + len(trackers.SPREADS)
        self.identity = nn.Embedding(num_series, IDENTITY)
        nn.init.normal_(self.identity.weight, std=0.1)
        self.embed = nn.Linear(trackers.NUM_SIGNED + trackers.NUM_SIZES + dates + IDENTITY, WIDTH)
        self.blocks = nn.ModuleList(Block() for _ in range(DEPTH))
        self.measure = nn.Linear(WIDTH, 2 * LATENTS)
        self.log_rate = nn.Parameter(torch.linspace(0, -math.log(_LONGEST_MEMORY), LATENTS))
        self.spread_head = _mlp(WIDTH + context, LATENTS + 2)
        self.mean_head = _mlp(WIDTH + context + len(trackers.PROFILES) + LATENTS, signed + 1)
        with torch.no_grad():  # start from the base, with a spread near 1
            for head in (self.spread_head, self.mean_head):
                head[-1].weight.mul_(0.1)  # type: ignore[operator]
                head[-1].bias.zero_()  # type: ignore[operator]

    def prepare(
        self, series: Tensor, time: Tensor, value: Tensor, origin: Tensor, target: Tensor
    ) -> tuple[History, Questions, Tensor]:
        """Compute all that has no weights. Return also the base [B, K] to which `forward`'s mean is relative.

        Args:
            series: [B] the index of each series.
            time, value: [B, T] in float64, with NaN for a missing value.
            origin: [B, K] the last token that each question may see.
            target: [B, K] the time that it asks about.
        """
        observed, dt = ~value.isnan(), time.diff(prepend=time[:, :1] - 1).float()
        tracks = trackers.track(time, value, _if_uneven(dt), self.season)
        features = torch.cat([tracks.signed.asinh(), tracks.sizes, trackers.calendar(time, self.cycles)], -1)
        # A forecast from within a gap is a longer forecast from its start.
        origin = (torch.arange(time.shape[1]) * observed).cummax(1).values.gather(1, origin)
        profile, spread = (trackers.at_phase(t, origin, target, self.season) for t in (tracks.profile, tracks.spread))
        questions = Questions(
            origin,
            (target - time.gather(1, origin)).float(),
            torch.cat([_at(tracks.signed, origin), profile], -1),
            torch.cat([trackers.calendar(target, self.cycles), trackers.log_size(spread)], -1),
        )
        return History(series, features, observed, dt), questions, tracks.base.gather(1, origin)

    def forward(self, history: History, questions: Questions) -> tuple[Tensor, Tensor]:
        """The mean and the variance [B, K] of each answer."""
        dt = _if_uneven(history.dt)
        identity = self.identity(history.series)[:, None].expand(-1, history.features.shape[1], -1)
        x = self.embed(torch.cat([history.features, identity], -1))
        for block in self.blocks:
            x = block(x, history.observed, dt)

        v, precision = self.measure(x).chunk(2, -1)
        precision = F.softplus(precision + _PRECISION_BIAS) * history.observed[..., None]
        rate, one = self.log_rate.exp(), torch.ones_like(v[..., :1])
        belief = diagonal_scan(one, one, v, precision, -rate[:, None], -(-2 * rate[:, None]).expm1(), dt=dt)
        at_origin = _at(torch.cat([x, belief.mean, belief.var], -1), questions.origin)
        x, mean, var = at_origin.split([WIDTH, LATENTS, LATENTS], -1)
        decay = (-rate * questions.lead[..., None]).clamp(min=-20).exp()
        mean, var = decay * mean, 1 - decay.square() * (1 - var)

        known = torch.cat([x, questions.context], -1)
        q, noise, log_gain = self.spread_head(known).split([LATENTS, 1, 1], -1)
        gain = (_MAX_LOG_GAIN * (log_gain / _MAX_LOG_GAIN).tanh()).exp()
        q, noise = gain * (q + LATENTS**-0.5), gain * F.softplus(noise - 1) + _MIN_NOISE
        profiles = questions.signed[..., trackers.NUM_SIGNED :].asinh()
        gates = self.mean_head(torch.cat([known, profiles, decay], -1))
        answer = (gates * F.pad(questions.signed, (0, 1), value=1)).sum(-1) + (q * mean).sum(-1)
        return answer, (q.square() * var).sum(-1) + noise[..., 0].square()

    @torch.no_grad()
    def predict(self, index: int, time: Tensor, value: Tensor, origin: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """`prepare` and `forward` for one series [T] of any length, and questions [K]. The results are float64."""
        mean, var = torch.empty_like(target), torch.empty_like(target)
        latest = (torch.arange(len(time)) * ~value.isnan()).cummax(0).values[origin]
        for block in (latest // CONTEXT).unique().tolist():  # fixed blocks: an answer never depends on the others
            asked, start = latest // CONTEXT == block, max(block - 1, 0) * CONTEXT
            steps = slice(start, int(latest[asked].max()) + 1)
            rows = (t[None] for t in (time[steps], value[steps], latest[asked] - start, target[asked]))
            history, questions, base = self.prepare(torch.tensor([index]), *rows)
            answer = self(history, questions)
            mean[asked], var[asked] = base[0] + answer[0][0], answer[1][0].double()
        return mean, var


def _mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 2 * WIDTH), nn.SiLU(), nn.Linear(2 * WIDTH, outputs))


def _if_uneven(dt: Tensor) -> Tensor | None:
    """Steps of 1 take a faster kernel."""
    return dt if ((dt - 1).abs() > 1e-3).any() else None


def _at(x: Tensor, steps: Tensor) -> Tensor:
    return x.gather(1, steps[..., None].expand(-1, -1, x.shape[-1]))
