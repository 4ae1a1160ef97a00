"""A small network that is trained on one table, from scratch.

Fixed filters follow each series, and a KLA layer reads them. A last filter's belief (μ, P) is carried to the target,
a time τ later. With a = exp(−rate·τ), it adds Σ q·a·μ to the mean, and Σ q²·(1 − a²·(1 − P)) to the variance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from kla.belief import Belief
from kla.forecast.models.distribution import Gaussians, Observed
from kla.layers import KalmanLinearAttention
from kla.ops import diagonal_scan

_WIDTH, _LATENTS, _CONTEXT, _LONGEST_GAP, _BATCH, _LENGTH = 32, 16, 4096, 256, 16, 128
_LEVELS = 0.1, 1, 3, 10, 30, 100, 500  # steps over which the level is averaged
_SIGNED, _SIZES = len(_LEVELS) + 8, len(_LEVELS) + 6  # the widths of two results of `_track`
Tracks = tuple[Tensor, ...]  # the times and their gaps, which values are seen, and the results of `_track`


def default_steps(values: int) -> int:
    return min(max(25 * values // (_BATCH * _LENGTH), 150), 2000)


class ScratchNetwork(nn.Module):
    """`seasons` are in steps, and the first is the main one."""

    centre: Tensor
    scale: Tensor
    even: Tensor  # whether a series lies on a grid, where a missing step is a token too

    def __init__(self, seasons: Sequence[float], weights: dict[str, np.ndarray] | None = None, count: int = 0) -> None:
        super().__init__()
        self.seasons, self.season, count = seasons, [*seasons, 1][0], count if weights is None else len(weights["even"])
        dates = self._calendar(torch.zeros(())).numel()
        block = {"mixer_norm": nn.LayerNorm(_WIDTH), "mixer": KalmanLinearAttention(_WIDTH, d_state=8)}
        net = self.network = nn.ModuleDict()
        net.identity = nn.Embedding(count, 8, _weight=0.1 * torch.randn(count, 8))
        net.embed, net.measure = nn.Linear(_SIGNED + _SIZES + dates + 8, _WIDTH), nn.Linear(_WIDTH, 2 * _LATENTS)
        net.blocks = nn.ModuleList(
            [nn.ModuleDict(block | {"mlp_norm": nn.LayerNorm(_WIDTH), "mlp": _mlp(_WIDTH, _WIDTH, 1)})]
        )
        net.log_rate = nn.Parameter(torch.linspace(0, -math.log(300), _LATENTS))
        net.spread_head = _mlp(_WIDTH + dates + 2, _LATENTS + 2, 0.1)
        net.mean_head = _mlp(_WIDTH + dates + 6 + _LATENTS, _SIGNED + 5, 0.1)
        for name, dtype in {"centre": torch.float64, "scale": torch.float64, "even": torch.bool}.items():
            self.register_buffer(name, torch.ones(count, dtype=dtype))
        if weights is not None:
            self.load_state_dict({key: torch.tensor(array) for key, array in weights.items()})

    @property
    def weights(self) -> dict[str, np.ndarray]:
        return {key: tensor.numpy() for key, tensor in self.state_dict().items()}

    @torch.enable_grad()
    def fit(self, data: Sequence[Observed], horizon: int, steps: int, lr: float, tick: Callable[[], object]) -> None:
        """By the CRPS of a Gaussian, std·(z·(2Φ(z) − 1) + 2φ(z) − 1/√π). It draws from torch's global generator."""
        for index, (time, values) in enumerate(data):  # scale by the swings around a local mean, which ignore a trend
            local = pd.Series(values - values.mean()).rolling(max(4 * round(self.season), 50), min_periods=1).mean()
            self.centre[index], gaps = values.mean(), np.diff(time)
            self.scale[index] = max((values - values.mean() - local).std(ddof=0), 1e-3 * values.std()) or 1.0
            self.even[index] = bool((np.abs(gaps - gaps.round()) < 1e-3).all() and gaps.mean() < 10)
        matrices = {module.weight for module in self.modules() if isinstance(module, nn.Linear)}
        groups = [{"params": [p], "weight_decay": 0.1 * (p in matrices)} for p in self.parameters()]
        optimizer = torch.optim.AdamW(groups, lr, betas=(0.9, 0.98), fused=True)
        for step, (series, target, truth, *tracks) in enumerate(islice(self._batches(data, horizon), steps)):
            for group in optimizer.param_groups:
                group["lr"] = lr * min((step + 1) / 20, 1 - step / steps)
            mean, var = self(series, tuple(tracks), torch.arange(target.shape[1]).expand_as(target), target)
            z, known = (truth.nan_to_num() - mean) / var.sqrt(), truth.isfinite()
            crps = var.sqrt() * (z * (z / 2**0.5).erf() + (2**0.5 * (-z.square() / 2).exp() - 1) / math.pi**0.5)
            ((crps * known).sum() / known.sum().clamp(min=1)).backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimizer.step(), optimizer.zero_grad(), tick()

    def _batches(self, data: Sequence[Observed], horizon: int) -> Iterator[list[Tensor]]:
        """The fixed filters follow long runs, which are cut into short rows. Each token asks about a later one."""
        tokens = [self._tokens(index, series) for index, series in enumerate(data)]
        sizes = torch.tensor([float(len(time)) for time, _ in tokens])
        length = min(_LENGTH, int(sizes.max()))
        while True:
            rows: list[list[Tensor]] = []
            while sum(len(row[0]) for row in rows) < 16 * _BATCH:
                time, value = tokens[index := int(torch.multinomial(sizes, 1))]
                start = min(max(int(torch.randint(-_CONTEXT // 2, len(time), ())), 0), max(len(time) - _CONTEXT, 0))
                start += int(torch.randint(min(length, len(time)) // 4 + 1, ()))  # which moves the rows' edges
                time, value, count = (
                    time[start:],
                    value[start:],
                    -(-min(_CONTEXT, len(time) - start) // length) * length,
                )
                time, value = (
                    torch.cat([time, time[-1] + 1 + torch.arange(length)]),
                    F.pad(value, (0, length), value=math.nan),
                )
                # Half of the runs have values hidden, singly or many in a row, so that gaps are never new.
                gaps = (torch.rand(count) < 32 ** -torch.rand(())).cumsum(0)
                seen = value[:count].masked_fill(torch.rand(count + 1)[gaps] < torch.rand(()) - 0.5, math.nan)
                later = torch.searchsorted(time, time[:count] + horizon * torch.rand(count), right=True).clamp(
                    max=len(time) - 1
                )
                parts = time[later], value[later].masked_fill(seen.isnan(), math.nan), *self._tracks(time[:count], seen)
                rows.append([torch.full((count // length,), index), *(t.unflatten(0, (-1, length)) for t in parts)])
            columns = [torch.cat(column) for column in zip(*rows, strict=True)]
            yield from (
                [column[batch] for column in columns] for batch in torch.randperm(len(columns[0])).split(_BATCH)
            )

    @torch.no_grad()
    def predict(self, index: int, series: Observed, origin: np.ndarray, target: np.ndarray) -> Gaussians:
        """At the steps `target`, each from the values up to position `origin`."""
        time, value = self._tokens(index, series)
        token, when = (~value.isnan()).nonzero()[origin, 0], torch.tensor(target)
        mean, var = torch.empty_like(when), torch.empty_like(when)
        for block in (token // _CONTEXT).unique().tolist():  # fixed blocks: an answer never depends on the others
            asked, start = token // _CONTEXT == block, max(block - 1, 0) * _CONTEXT
            read = slice(start, int(token[asked].max()) + 1)
            tracks = tuple(t[None] for t in self._tracks(time[read], value[read]))
            mean[asked], var[asked] = self(torch.tensor([index]), tracks, token[None, asked] - start, when[None, asked])
        mean, std = self.centre[index] + self.scale[index] * mean, self.scale[index] * var.sqrt()
        return Gaussians(mean.numpy(), std.numpy(), target - series[0][origin])

    def forward(self, index: Tensor, tracks: Tracks, origin: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance [B, K] at the times `target`, each from the tokens up to `origin`."""
        net: Any = self.network
        (time, gaps, seen, base, signed, sizes, by_phase), at = tracks, (torch.arange(len(index))[:, None], origin)
        block, dt, identity = net.blocks[0], _if_uneven(gaps), net.identity(index)[:, None].expand(*time.shape, -1)
        x = net.embed(torch.cat([signed.asinh(), sizes, self._calendar(time), identity], -1))
        x = x + block.mixer(block.mixer_norm(x), observed=seen, dt=dt)
        x = x + block.mlp(block.mlp_norm(x))

        (v, precision), rate, one = net.measure(x).chunk(2, -1), net.log_rate.exp(), torch.ones_like(x[..., :1])
        dynamics = -rate[:, None], -(-2 * rate[:, None]).expm1()
        belief = diagonal_scan(one, one, v, F.softplus(precision + 3) * seen[..., None], *dynamics, dt=dt)
        decay = (-rate * (target - time[at]).float()[..., None]).clamp(min=-20).exp()
        mean, var = decay * belief.mean[at], 1 - decay.square() * (1 - belief.var[at])

        profile, spread = (_phases(target, self.season)[..., None, :] @ by_phase[at])[..., 0, :].split([4, 2], -1)
        known = torch.cat([x[at], self._calendar(target), (spread + 0.01).log()], -1)
        q, noise, log_gain = net.spread_head(known).split([_LATENTS, 1, 1], -1)
        gain = (5 * (log_gain / 5).tanh()).exp()
        q, noise = gain * (q + _LATENTS**-0.5), gain * F.softplus(noise - 1) + 1e-3
        gates = net.mean_head(torch.cat([known, profile.asinh(), decay], -1))
        move = (gates * torch.cat([signed[at], profile, one[at]], -1)).sum(-1) + (q * mean).sum(-1)
        return base[at] + move, ((q.square() * var).sum(-1) + noise[..., 0].square()).double()

    def _tokens(self, index: int, series: Observed) -> tuple[Tensor, Tensor]:
        time, value = map(torch.tensor, series)
        value = ((value - self.centre[index]) / self.scale[index]).clamp(-1e9, 1e9)
        counts = time.diff(append=time[-1:] + 1).round().clamp(1, _LONGEST_GAP if self.even[index] else 1).long()
        offset = torch.arange(int(counts.sum())) - (counts.cumsum(0) - counts).repeat_interleave(counts)
        return time.repeat_interleave(counts) + offset, value.repeat_interleave(counts).masked_fill(
            offset > 0, math.nan
        )

    def _tracks(self, time: Tensor, value: Tensor) -> Tracks:
        gaps = time.diff(prepend=time[:1] - 1).float()
        return (
            time,
            gaps,
            ~value.isnan(),
            *_track(value, _if_uneven(gaps[None]), _phases(time, self.season), self.season),
        )

    def _calendar(self, time: Tensor) -> Tensor:
        turns = [k / season for season in self.seasons for k in range(1, min(4, int(season / 2)) + 1)]
        angle = (2 * math.pi * (time[..., None] * time.new_tensor(turns)).frac()).float()
        return torch.cat([angle.sin(), angle.cos()], -1)


def _mlp(inputs: int, outputs: int, last_scale: float) -> nn.Sequential:
    last = nn.Linear(2 * _WIDTH, outputs)
    last.weight.data *= last_scale
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, 2 * _WIDTH), nn.SiLU(), last)


def _if_uneven(dt: Tensor) -> Tensor | None:
    """Steps of 1 take a faster kernel."""
    return dt if ((dt - 1).abs() > 1e-3).any() else None


def _track(value: Tensor, dt: Tensor | None, phases: Tensor, season: float) -> tuple[Tensor, ...]:
    """After each step: the base level, other levels from it, log errors, and each phase's profiles and spreads."""
    seen, slots = ~value.isnan()[:, None], phases.shape[1]
    first, per_season = value.nan_to_num()[seen.byte().argmax()], season / math.sqrt(slots)

    def walk(y: Tensor, weights: Tensor, spans: Sequence[float], mean: float, var: float) -> tuple[Tensor, Tensor]:
        """Filter random walks from N(mean, var): one for each column of `weights` and each of the `spans` in steps."""
        precision, one = weights.to(y).repeat_interleave(len(spans), -1)[None], torch.ones_like(y)[None, :, None]
        process_var = y.new_tensor(spans).pow(-2).repeat(weights.shape[1])[:, None]
        prior = Belief(*(torch.full_like(process_var, number)[None] for number in (mean, var)))
        v, gaps = y[None, :, None].expand_as(precision), None if dt is None else dt.to(y)
        out = diagonal_scan(one, one, v, precision, 0 * process_var, process_var, dt=gaps, state=prior)
        return out.mean[0], out.var[0]

    def seasonal(y: Tensor, cycles: Sequence[float], mean: float, var: float) -> Tensor:
        return walk(y, phases * seen, [n * per_season for n in cycles], mean, var)[0].unflatten(-1, (slots, -1))

    levels, variances = walk(value := value - first, seen, (max(season, 10), *_LEVELS), 0, 1e4)
    change, residual = (value - F.pad(levels[:, 1], (1, -1))).float(), (value - levels[:, 0]).float()
    profile = seasonal(residual, (1, 3, 10, 30), 0, 4)
    expected = (F.pad(profile, (0, 0, 0, 0, 1, -1)) * phases[..., None]).sum(1)
    anomaly = residual - expected[:, 2]
    signed = [(levels[:, 1:] - levels[:, :1]).float(), walk(anomaly, seen, _LEVELS[:4], 0, 4)[0], expected]
    sizes = [walk(error.abs(), seen, (5, 30, 200), 0.7, 1)[0] for error in (change, anomaly)]
    sizes.append((variances[:, 1:].float() * torch.tensor(_LEVELS).clamp(min=1)).sqrt())
    by_phase = torch.cat([profile, seasonal(anomaly.abs(), (3, 12), 0.7, 1)], -1)
    return levels[:, 0] + first, torch.cat(signed, -1), (torch.cat(sizes, -1) + 0.01).log(), by_phase


def _phases(time: Tensor, season: float) -> Tensor:
    """[T, slots]: each time's share in the two nearest of up to 48 phases."""
    slots = min(round(season), 48)
    low, share = (time * (slots / season)).floor().long(), (time * (slots / season) % 1).float()[..., None]
    return F.one_hot(low % slots, slots) * (1 - share) + F.one_hot((low + 1) % slots, slots) * share
