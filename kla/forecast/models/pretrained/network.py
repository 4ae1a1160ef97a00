"""KLA layers read how each guess has fared. For each question, a head then weighs the guesses and sets quantiles."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.forecast.models.pretrained.bank import GUESSES, LOWEST, SLOPES
from kla.forecast.models.pretrained.features import QUESTION, SKILL, TOKEN
from kla.forecast.models.quantiles import LEVELS, MEDIAN, NORMAL
from kla.layers import KalmanLinearAttention, LayerState

WIDTH, HEAD, LAYERS = 64, 160, 2


class ForecastNet(nn.Module):
    spacing: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(TOKEN, WIDTH)
        self.norms = nn.ModuleList(nn.LayerNorm(WIDTH) for _ in range(LAYERS + 1))
        self.mixers = nn.ModuleList(KalmanLinearAttention(WIDTH, d_state=4) for _ in range(LAYERS))
        self.mlps = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 2 * WIDTH), nn.SiLU(), nn.Linear(2 * WIDTH, WIDTH))
            for _ in range(LAYERS)
        )
        self.summarise, self.ask = nn.Linear(WIDTH + TOKEN, HEAD), nn.Linear(QUESTION, HEAD, bias=False)
        self.think = nn.Linear(HEAD, HEAD)
        self.sizes = [GUESSES, SLOPES + 1, 1, 1, len(LEVELS) - 1]
        self.answer = nn.Linear(HEAD, sum(self.sizes))
        self.register_buffer("spacing", torch.tensor(np.diff(NORMAL), dtype=torch.float32), persistent=False)

    def read(
        self, tokens: Tensor, states: list[LayerState], **timing: Tensor | None
    ) -> tuple[Tensor, list[LayerState]]:
        """From tokens [B, T, TOKEN], all that the head needs of each [B, T, HEAD + GUESSES], and the last states."""
        x, after = self.embed(tokens), list[LayerState]()
        for i, (mixer, mlp) in enumerate(zip(self.mixers, self.mlps, strict=True)):
            if self.training:  # which needs neither the variance nor the state
                x = x + mixer(self.norms[i](x), **timing)
            else:
                out = mixer.filter(self.norms[i](x), states[i] if states else None, **timing)  # type: ignore[operator]
                x, after = x + out.mean, [*after, out.state]
            x = x + mlp(x)
        summary = self.summarise(torch.cat([self.norms[-1](x), tokens], -1))
        return torch.cat([summary, tokens[..., SKILL]], -1), after

    def forward(self, summary: Tensor, moves: Tensor, question: Tensor) -> Tensor:
        """The quantiles [..., LEVELS], which cannot cross, in units from the last value."""
        summary, skill = summary.split([HEAD, GUESSES], -1)
        x = F.silu(summary + self.ask(question))
        guess, slope, shift, spread, gaps = self.answer(x + F.silu(self.think(x))).split(self.sizes, -1)
        weights = torch.cat([(guess - 3 * skill).softmax(-1), slope.softmax(-1)[..., :-1]], -1)
        rises = F.pad((gaps.clamp(-12, 6).exp() * self.spacing).cumsum(-1), (1, 0))
        shape = rises - rises[..., MEDIAN, None] + 0.3 * shift
        return (weights * moves).sum(-1, keepdim=True) + spread.clamp(-10, 10).exp() * 2 * shape


def pinball(quantiles: Tensor, truth: Tensor) -> Tensor:
    """Each level has about the same say, however far out it lies."""
    levels, error = quantiles.new_tensor(LEVELS), truth[..., None] - quantiles
    return (error * (levels - (error < 0).float())) @ quantiles.new_tensor(np.exp(NORMAL**2 / 3) / len(LEVELS))


def loss(quantiles: Tensor, moves: Tensor, truth: Tensor, floor: Tensor) -> Tensor:
    """A `truth` of NaN does not count. Quantiles are nearly free to lie below the `floor`, which gives it a mass."""
    # No question may swamp a batch. The weight depends on the past alone, so true quantiles still have the least loss.
    inner, outer = quantiles[..., -4] - quantiles[..., 3], quantiles[..., -1] - quantiles[..., 0]
    weight = ~truth.isnan() / (2 + 0.7 * inner + 0.15 * outer + 0.25 * moves[..., :LOWEST].std(-1)).detach()
    truth, floored = truth.nan_to_num(), quantiles.maximum(floor[..., None])
    return 10 * ((0.9 * pinball(floored, truth) + 0.1 * pinball(quantiles, truth)) * weight).mean()
