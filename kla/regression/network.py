"""The regressor's `nn.Module`: one or more networks, which scale, encode, filter, and predict a Gaussian."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.belief import portable
from kla.layers import KalmanStateSpace, LayerState

SCALES = "x_mean", "x_std", "y_mean", "y_std", "time_unit", "calibration"
FAMILIAR = 0.95  # the share of training steps whose bands are not widened
LEARNED_READINGS = 8  # that an MLP adds to the channels, for what is not linear


@portable
class NetworkState(NamedTuple):
    """The batch is the first axis of every tensor."""

    layers: tuple[LayerState, ...]
    latest: Tensor  # [B, F] the last value that each channel had


class Novelty(nn.Module):
    """A factor on the standard deviation: 1 for features like those of training, and their distance beyond that.

    A network that extrapolates is as sure as ever, and drifting sensors make it extrapolate. The distance is
    Mahalanobis's, as in a linear regression's predictive variance.
    """

    center: Tensor
    whitener: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(width))
        self.register_buffer("whitener", torch.zeros(width, width))

    def fit(self, features: Tensor) -> None:
        center, cov = features.mean(0), features.T.cpu().double().cov(correction=0).view_as(self.whitener)
        variances, axes = torch.linalg.eigh(cov)
        whitener = (axes * (variances + 1e-2 * variances.mean() + 1e-12).rsqrt()).to(features)
        radius = ((features - center) @ whitener).norm(dim=1).quantile(FAMILIAR)
        self.center, self.whitener = center, whitener / radius.clamp(min=1)

    def forward(self, features: Tensor) -> Tensor:
        return ((features.detach() - self.center) @ self.whitener).norm(dim=-1, keepdim=True).clamp(min=1)


class Network(nn.Module):
    """Works in the data's own units. Without an encoder, each of x's channels is one of the `features`."""

    x_mean: Tensor
    x_std: Tensor
    y_mean: Tensor
    y_std: Tensor
    time_unit: Tensor
    calibration: Tensor

    def __init__(
        self,
        encoder: nn.Module | None,
        features: int,
        targets: int,
        width: int,
        num_layers: int,
        num_heads: int,
        d_state: int,
        causal: bool,
    ) -> None:
        super().__init__()
        self.encoder, self.features, self.causal = encoder, features, causal
        for name in SCALES:
            self.register_buffer(name, torch.ones(()))
        self.embed = nn.Linear(2 * features, width)
        self.readers, self.layers = nn.ModuleList(), nn.ModuleList()
        for index in range(num_layers):
            direct = features if index == 0 and encoder is None else 0
            self.readers.append(mlp(width, width, LEARNED_READINGS if direct else width))
            sizes = dict(d_state=d_state, num_heads=num_heads, d_output=width, d_control=2 * direct)
            readings = direct + LEARNED_READINGS if direct else width
            self.layers.append(KalmanStateSpace(readings, **sizes, causal=causal))  # type: ignore[arg-type]
        self.linear_head = nn.Linear(width, targets)
        self.head = mlp(2 * width, width, 2 * targets)
        self.novelty = Novelty(width)

    def forward(
        self, x: Tensor, dt: Tensor | None, mask: Tensor | None, state: NetworkState | None = None
    ) -> tuple[Tensor, Tensor, NetworkState]:
        x = self.encode(x, mask)
        dt = None if dt is None else (dt / self.time_unit).to(x.dtype)
        latest = carried_forward(x, x.new_zeros(len(x), self.features) if state is None else state.latest)
        missing = x.isnan()
        hidden, states = self.embed(torch.cat([latest[:, 1:], missing], 2)), []
        for index, (reader, layer) in enumerate(zip(self.readers, self.layers, strict=True)):
            readings, control = reader(hidden), None
            if layer.d_control:  # any channel may be a known input, which is logged before it acts or after
                readings, control = torch.cat([x, readings], 2), torch.cat([latest[:, :-1], latest[:, 1:]], 2)
            else:
                hidden = hidden + readings
                readings = F.layer_norm(hidden, hidden.shape[2:])
            before = None if state is None else state.layers[index]
            out = layer.filter(readings, before, mask, None, ~missing.all(2), dt, control)  # type: ignore[operator]
            hidden = hidden + out.mean
            states.append(out.state)
        mean, std = self.gaussian(hidden, (out.var + 1e-8).log() / 4)
        return mean, std, NetworkState(tuple(states), latest[:, -1].clone())

    def encode(self, x: Tensor, mask: Tensor | None) -> Tensor:
        """Features [B, T, F], with NaN where they are missing."""
        x = ((x - self.x_mean) / self.x_std).to(self.embed.weight.dtype)
        if mask is not None:
            x = torch.where(mask[(..., *[None] * (x.ndim - 2))], x, math.nan)
        if self.encoder is None:
            return x
        present = ~x.isnan().flatten(2).all(2)
        features = x.new_full((*present.shape, self.features), math.nan)
        if present.any():
            features[present] = self.encoder(x[present].nan_to_num()).flatten(1).to(x.dtype)
        return features

    def gaussian(self, hidden: Tensor, *more: Tensor) -> tuple[Tensor, Tensor]:
        shift, log_std = self.head(torch.cat([hidden, *more], 2)).chunk(2, 2)
        std = self.calibration * self.novelty(hidden) * log_std.clamp(-10, 10).exp()
        return self.y_mean + self.y_std * (self.linear_head(hidden) + shift), self.y_std * std


class Ensemble(nn.ModuleList):
    """Networks that were trained apart. Where they disagree, the band is wider (a deep ensemble, arXiv 1612.01474)."""

    def forward(
        self, x: Tensor, dt: Tensor | None = None, attention_mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation [B, T, K], from x [B, T, ...] and the gaps [B, T] before its steps."""
        return self.filter(x, dt, attention_mask)[:2]

    def filter(
        self, x: Tensor, dt: Tensor | None, mask: Tensor | None, state: tuple[NetworkState, ...] | None = None
    ) -> tuple[Tensor, Tensor, tuple[NetworkState, ...]]:
        found = (member(x, dt, mask, before) for member, before in zip(self, state or [None] * len(self), strict=True))
        means, stds, states = zip(*found, strict=True)
        mean = torch.stack(means).mean(0)
        unit = stds[0].detach()  # so that the squares stay in range
        spread = torch.stack([*stds, *(own - mean for own in means)]) / unit
        return mean, unit * (spread.square().sum(0) / len(self)).sqrt(), states


def mlp(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 2 * width), nn.GELU(), nn.Linear(2 * width, outputs))


def carried_forward(x: Tensor, first: Tensor) -> Tensor:
    """`first` [B, F] and then x [B, T, F], with each NaN replaced by the last value before it."""
    x = torch.cat([first[:, None], x], 1)
    steps = torch.arange(x.shape[1], device=x.device)[:, None]
    return x.gather(1, torch.where(x.isnan(), 0, steps).cummax(1).values)
