"""A GRU in the estimators' recipe, in place of all their Kalman filters.

It reads each channel's last value, its rank, its age, whether it is new, its mean so far, and the gap. The screening,
the MLP, the heads, the hidden readings, the held-out data, the stopping rule, the ensemble and the calibration are the
estimators' own.
"""

from types import MethodType

import torch
from torch import Tensor, nn

from kla.belief import Belief
from kla.sequences import base
from kla.sequences.network import SequenceNetwork


class LastValues(nn.Module):
    """Fills the places of the filter bank's means and variances. It does not stream."""

    def __init__(self, window: int | None) -> None:
        super().__init__()
        self.window = window  # of the mean: over a whole log, it would be unlike any that training showed

    def forward(self, z: Tensor, rank: Tensor, dt: Tensor, state: Belief | None) -> tuple[Tensor, Tensor, Belief]:
        if state is not None:
            raise ValueError("this GRU reads each sequence in one piece")
        present, clock, z = ~z.isnan(), dt.cumsum(1)[..., None].expand_as(z), z.nan_to_num()
        sums, gap = torch.stack([z, present]).cumsum(2), (dt[..., None].expand_as(z) + 0.01).log() / 3
        if self.window:
            sums = sums - nn.functional.pad(sums, (0, 0, self.window, 0))[:, :, : dt.shape[1]]
        mean = sums[0] / sums[1].clamp(min=1)
        last = (torch.arange(dt.shape[1])[:, None] * present).cummax(1).values
        z, rank, ever = (t.gather(1, last) for t in (z, rank * present, present))
        age = (clock - clock.gather(1, last)).log1p() + 4 * ~ever
        means = torch.stack([z, mean, 0 * z, rank, present, gap], 2)
        return means, torch.stack([age, 3.0 * ever, 0 * age], 2), Belief(z[:, -1], z[:, -1])


def recur(self: SequenceNetwork, hidden: Tensor, z: Tensor, latest: Tensor, dt: Tensor, *_: object) -> tuple:
    out, lengths = self.gru(hidden)[0], dt.cumsum(1).argmax(1, keepdim=True) + 1  # padding takes no time
    if not self.causal:  # each row is reversed within its own length
        order = ((lengths - 1 - torch.arange(dt.shape[1])) % dt.shape[1])[..., None]
        back = self.back(hidden.take_along_dim(order, 1))[0].take_along_dim(order, 1)
        out = torch.cat([out, back], 2)
    return hidden + out, out, ()


def with_gru(estimator: type, layers: int = 1) -> type:
    base.CHUNK = max(base.CHUNK, 10_000)  # so that the air-quality log is one piece

    class Recurrent(estimator):
        def build(self, features: int, targets: int) -> SequenceNetwork:
            network, size = super().build(features, targets), self.width // (2 - self.causal)
            window = self.window if self.causal and not network.whole else None
            network.bank, network.readers, network.layers = LastValues(window), nn.ModuleList(), nn.ModuleList()
            network.gru = nn.GRU(self.width, size, layers, batch_first=True)
            network.back = None if self.causal else nn.GRU(self.width, size, layers, batch_first=True)
            network.couple = MethodType(recur, network)
            return network

    return Recurrent
