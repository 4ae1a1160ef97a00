"""Read the forecasters of earlier releases, and run the network that those could train on a table from scratch."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from kla.belief import Belief
from kla.layers import KalmanLinearAttention
from kla.ops import diagonal_scan

_WIDTH, _LATENTS, _CONTEXT, _LONGEST_GAP = 32, 16, 4096, 256
_LEVELS = 0.1, 1, 3, 10, 30, 100, 500  # steps over which the level is averaged


def upgrade(saved: dict[str, Any]) -> dict[str, Any]:
    """A file's description, with the keys of today's."""
    saved["state"]["clock"].pop("day", None)  # of the month, which was kept for the whole table
    if saved["arguments"]["model"] == "network":
        saved["arguments"]["model"] = "auto"  # for any later fit
    return saved | {"state": {"regressors": {}, "floor": None, "own_stretch": {}} | saved["state"]}


class ScratchNetwork:
    """Fixed filters follow a series, a KLA layer reads them, and a last filter's belief is carried to the target."""

    def __init__(self, seasons: Sequence[float], weights: dict[str, np.ndarray]) -> None:
        self.seasons, self.weights = seasons, weights
        self._tensors = {key.removeprefix("network."): torch.tensor(array) for key, array in weights.items()}
        with torch.random.fork_rng(devices=[]):
            self._mixer = KalmanLinearAttention(_WIDTH, d_state=8).eval()
        self._mixer.load_state_dict({key: self._tensors[f"blocks.0.mixer.{key}"] for key in self._mixer.state_dict()})

    @torch.no_grad()
    def predict(
        self, index: int, series: tuple[np.ndarray, np.ndarray], origin: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the deviation and the lead at the steps `target`, each from the values up to position `origin`."""
        centre, scale = self._tensors["centre"][index], self._tensors["scale"][index]
        time, value = torch.tensor(series[0]), ((torch.tensor(series[1]) - centre) / scale).clamp(-1e9, 1e9)
        if self._tensors["even"][index]:  # then a missing step is a token too
            counts = time.diff(append=time[-1:] + 1).round().clamp(1, _LONGEST_GAP).long()
            offset = torch.arange(int(counts.sum())) - (counts.cumsum(0) - counts).repeat_interleave(counts)
            time = time.repeat_interleave(counts) + offset
            value = value.repeat_interleave(counts).masked_fill(offset > 0, math.nan)
        token, when = (~value.isnan()).nonzero()[origin, 0], torch.tensor(target)
        mean, var = torch.empty_like(when), torch.empty_like(when)
        for block in (token // _CONTEXT).unique().tolist():  # fixed blocks: an answer never depends on the others
            asked, start = token // _CONTEXT == block, max(block - 1, 0) * _CONTEXT
            read = slice(start, int(token[asked].max()) + 1)
            mean[asked], var[asked] = self._forward(index, time[read], value[read], token[asked] - start, when[asked])
        return (centre + scale * mean).numpy(), (scale * var.sqrt()).numpy(), target - series[0][origin]

    def _forward(self, index: int, time: Tensor, value: Tensor, at: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        seen, gaps = ~value.isnan(), time.diff(prepend=time[:1] - 1).float()
        dt, season = gaps[None] if ((gaps - 1).abs() > 1e-3).any() else None, [*self.seasons, 1][0]
        base, signed, sizes, by_phase = _track(value, dt, _phases(time, season), season)
        identity = self._tensors["identity.weight"][index].expand(len(time), -1)
        x = self._linear("embed", torch.cat([signed.asinh(), sizes, self._calendar(time), identity], -1))[None]
        x = x + self._mixer(self._norm("blocks.0.mixer_norm", x), observed=seen[None], dt=dt)
        x = x + self._mlp("blocks.0.mlp", self._norm("blocks.0.mlp_norm", x))

        v, precision = self._linear("measure", x).chunk(2, -1)
        precision, one = F.softplus(precision + 3) * seen[:, None], torch.ones_like(v[..., :1])
        rate = self._tensors["log_rate"].exp()
        belief = diagonal_scan(one, one, v, precision, -rate[:, None], -(-2 * rate[:, None]).expm1(), dt=dt)
        decay = (-rate * (target - time[at]).float()[:, None]).clamp(min=-20).exp()
        mean, var = decay * belief.mean[0, at], 1 - decay.square() * (1 - belief.var[0, at])

        profile, spread = (by_phase[at] * _phases(target, season)[..., None]).sum(1).split([4, 2], -1)
        known = torch.cat([x[0, at], self._calendar(target), (spread + 0.01).log()], -1)
        q, noise, log_gain = self._mlp("spread_head", known).split([_LATENTS, 1, 1], -1)
        gain = (5 * (log_gain / 5).tanh()).exp()
        q, noise = gain * (q + _LATENTS**-0.5), gain * F.softplus(noise - 1) + 1e-3
        gates = self._mlp("mean_head", torch.cat([known, profile.asinh(), decay], -1))
        move = (gates * torch.cat([signed[at], profile, one[0, at]], -1)).sum(-1) + (q * mean).sum(-1)
        return base[at] + move, ((q.square() * var).sum(-1) + noise[:, 0].square()).double()

    def _calendar(self, time: Tensor) -> Tensor:
        turns = [k / season for season in self.seasons for k in range(1, min(4, int(season / 2)) + 1)]
        angle = (2 * math.pi * (time[:, None] * time.new_tensor(turns)).frac()).float()
        return torch.cat([angle.sin(), angle.cos()], -1)

    def _linear(self, name: str, x: Tensor) -> Tensor:
        return F.linear(x, self._tensors[f"{name}.weight"], self._tensors[f"{name}.bias"])

    def _mlp(self, name: str, x: Tensor) -> Tensor:
        return self._linear(f"{name}.2", F.silu(self._linear(f"{name}.0", x)))

    def _norm(self, name: str, x: Tensor) -> Tensor:
        return F.layer_norm(x, [_WIDTH], self._tensors[f"{name}.weight"], self._tensors[f"{name}.bias"])


def _track(value: Tensor, dt: Tensor | None, phases: Tensor, season: float) -> tuple[Tensor, ...]:
    """After each step: the base level, other levels from it, log errors, and each phase's profiles and spreads."""
    seen, slots = ~value.isnan()[:, None], phases.shape[1]
    first, per_season = value[seen[:, 0]][0], season / math.sqrt(slots)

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
    low, share = (time * (slots / season)).floor().long(), (time * (slots / season) % 1).float()[:, None]
    return F.one_hot(low % slots, slots) * (1 - share) + F.one_hot((low + 1) % slots, slots) * share
