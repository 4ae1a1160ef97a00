"""What a network predicts. Each head has its loss, its calibration, and its way of pooling several networks."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kla.sequences.screening import Scale

FAMILIAR = 0.95  # the share of training steps whose bands are not widened
OUTLIER = 4  # deviations, beyond which an error costs only its logarithm
LEVELS = 3  # of a channel's filters follow its value, and the others its rank
Outputs = tuple[Tensor, ...]


class HeadInput(NamedTuple):
    hidden: Tensor  # [B, T, W]
    context: Tensor  # [B, T, ·] the layers' variances, and for a whole sequence the maxima and means so far
    levels: Tensor  # [B, T, L, C] each channel's last value and running means, standardised
    log_vars: Tensor  # [B, T, L, C] of the levels
    unfamiliar: Tensor  # [B, T, 1] how far the readings lie from all that training showed, in deviations
    doubtful: Tensor  # [B, T, 1] up to 1 after an incredible reading or an unusually long silence


def mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 2 * width), nn.GELU(), nn.Linear(2 * width, outputs))


class GaussianHead(nn.Module):
    """A mean and a standard deviation [B, T, K], in the data's own units."""

    def __init__(self, sizes: Any, targets: int, parts: int = 2) -> None:
        super().__init__()
        self.scale, self.linear, width = Scale(targets), nn.Linear(sizes.width, targets), sizes.width
        self.mlp, self.calibration = mlp(width + sizes.context, width, parts * targets), nn.Buffer(torch.ones(targets))
        self.center, self.whitener = nn.Buffer(torch.zeros(width)), nn.Buffer(torch.zeros(width, width))
        self.floors = nn.Buffer(torch.full((2, targets), -10.0))  # training's lowest log std, and its median

    def standardised(self, summary: HeadInput) -> tuple[Tensor, Tensor]:
        """The mean and the log std."""
        shift, log_std = self.mlp(torch.cat([summary.hidden, summary.context], 2)).chunk(2, 2)
        return self.linear(summary.hidden) + shift, log_std

    def forward(self, summary: HeadInput) -> Outputs:
        mean, log_std = self.standardised(summary)
        std = log_std.clamp(-10, 10).exp() * self.calibration
        if not self.training:
            # A network that extrapolates is as sure as ever, or surer. So its band grows with the features' Mahalanobis
            # distance from training, as in a linear regression, and from no less than the typical width.
            novelty = ((summary.hidden.detach() - self.center) @ self.whitener).norm(dim=2, keepdim=True).clamp(min=1)
            floor = self.floors[0].lerp(self.floors[1], (novelty - 1).clamp(max=1)).exp() * self.calibration
            std = (novelty * std.maximum(floor)).maximum(summary.unfamiliar.maximum(summary.doubtful))
        return self.scale.center + self.scale.spread * mean, self.scale.spread * std

    def remember(self, summary: HeadInput) -> None:
        """Note what the steps of training look like."""
        hidden, log_std = summary.hidden[0], self.standardised(summary)[1][0]
        variances, axes = torch.linalg.eigh(hidden.T.cpu().double().cov(correction=0).view_as(self.whitener))
        whitener = (axes * (variances + 1e-2 * variances.mean() + 1e-12).rsqrt()).to(hidden)
        radius = ((hidden - hidden.mean(0)) @ whitener).norm(dim=1).quantile(FAMILIAR)
        self.center[:], self.whitener[:] = hidden.mean(0), whitener / radius.clamp(min=1)
        self.floors[:] = torch.stack([log_std.amin(0), log_std.median(0).values])

    def loss(self, outputs: Outputs, y: Tensor, weight: Tensor) -> Tensor:
        """β-NLL with β = ½ (Seitzer et al., arXiv 2203.09168), so that a wide band is no excuse for a poor mean."""
        std = outputs[1] / self.scale.spread
        beta = std.detach() * weight.sum() / (weight * std.detach()).sum()
        return (weight * beta * (std.log() + _penalty((y.nan_to_num() - outputs[0]) * (weight > 0) / outputs[1]))).sum()

    def calibrate(self, outputs: Outputs, y: Tensor, weight: Tensor) -> float:
        """Stretch each target's band so that its 90% band covers 90% of these steps. Return the log-loss."""
        (mean, std), known = outputs, weight > 0
        errors = ((y - mean) / std).abs()
        pooled = _stretch(errors[known], weight[known])
        own = [_stretch(e[w > 0], w[w > 0]) if w.any() else pooled for e, w in zip(errors.T, weight.T, strict=True)]
        stretch = pooled.lerp(torch.stack(own), (known.sum(0) / (known.sum(0) + 20)).to(pooled))
        self.calibration.mul_(stretch)
        losses = (std * stretch).log() + _penalty(errors / stretch) + math.log(2 * math.pi) / 2
        return float((weight * losses)[known].sum() / weight.sum())

    @staticmethod
    def pool(members: list[Outputs]) -> Outputs:
        """Where the networks disagree, the band is wider (a deep ensemble, arXiv 1612.01474)."""
        means, stds = map(torch.stack, zip(*members, strict=True))
        mean, unit = means.mean(0), stds[0].detach()  # the unit keeps the squares in range
        return mean, unit * ((stds / unit).square() + ((means - mean) / unit).square()).mean(0).sqrt()


def _penalty(errors: Tensor) -> Tensor:
    return errors.clamp(-OUTLIER, OUTLIER).square() / 2 + OUTLIER**2 * (errors.abs() / OUTLIER).clamp(min=1).log()


def _stretch(errors: Tensor, weight: Tensor) -> Tensor:
    errors, order = errors.sort()
    return errors[(weight[order].cumsum(0) < 0.9 * weight.sum()).sum()].clamp(min=1e-3) / 1.6449


class ReadingsHead(GaussianHead):
    """The channels themselves: a mix of each one's own levels, in which fresh ones count more, and a shift."""

    def __init__(self, sizes: Any, channels: int) -> None:
        super().__init__(sizes, channels, 2 + (levels := LEVELS * (2 - sizes.causal)))
        self.staleness = nn.Parameter(torch.ones(2, levels, channels) * torch.tensor([-1, 0.1])[:, None, None])
        nn.init.zeros_(self.linear.weight)

    def standardised(self, summary: HeadInput) -> tuple[Tensor, Tensor]:
        out = self.mlp(torch.cat([summary.hidden, summary.context], 2)).unflatten(2, (-1, len(self.calibration)))
        shift, log_std, shares = out.split([1, 1, out.shape[2] - 2], 2)
        shares = (shares + self.staleness[0] * summary.log_vars).softmax(2)
        mean = (shares * summary.levels).sum(2) + (self.linear(summary.hidden) + shift[:, :, 0]) * self.scale.varies
        return mean, log_std[:, :, 0] + (self.staleness[1] * summary.log_vars).sum(2)

    def loss(self, outputs: Outputs, y: Tensor, weight: Tensor) -> Tensor:
        """Readings have heavy tails, so the mean learns from the absolute error, and the band from Laplace's law."""
        cells = weight.nonzero(as_tuple=True)
        spread = self.scale.spread[cells[2]]
        error, std = (y[cells] - outputs[0][cells]).abs() / spread, outputs[1][cells] / spread
        return (weight[cells] * (error + 0.1 * (std.log() + (error.detach() + 1e-3) / std))).sum()


class ClassHead(nn.Module):
    """The probabilities [B, T, K] of the classes. Away from what training showed, they return to the prior."""

    def __init__(self, sizes: Any, classes: int) -> None:
        super().__init__()
        self.linear = nn.Sequential(nn.LayerNorm(width := sizes.width + sizes.context), nn.Linear(width, classes))
        self.prior, self.sharpness = nn.Buffer(torch.zeros(classes)), nn.Buffer(torch.ones(()))

    def forward(self, summary: HeadInput) -> Outputs:
        evidence = self.sharpness * self.linear(torch.cat([summary.hidden, summary.context], 2))
        return ((self.prior + evidence / (1 + summary.unfamiliar.square())).double().softmax(2),)

    def loss(self, outputs: Outputs, y: Tensor, weight: Tensor) -> Tensor:
        return -(weight * outputs[0].gather(-1, y.nan_to_num().long()).log()).sum()

    def calibrate(self, outputs: Outputs, y: Tensor, weight: Tensor) -> float:
        """Temperature scaling (Guo et al., arXiv 1706.04599). Return the log-loss."""
        factors, evidence = torch.logspace(-2, 2, 41, base=2, device=y.device), outputs[0].log() - self.prior
        losses = torch.stack([self.loss(((self.prior + f * evidence).softmax(1),), y, weight) for f in factors])
        best = (losses + 2 * factors.log().square()).argmin()  # a few labels that are all right prove no certainty
        self.sharpness.mul_(factors[best])
        return float(losses[best] / weight.sum())

    @staticmethod
    def pool(members: list[Outputs]) -> Outputs:
        return (torch.stack([proba.log() for (proba,) in members]).mean(0).softmax(2),)
