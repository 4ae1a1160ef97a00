"""The exact filter of a seasonal model: each pair of slots turns at a frequency of its own, and C is constant.

A pair then holds one Fourier coefficient of the values, so the layer stores tokens by their position, not by a key. As
in `rotations.py`, the scan runs in the frame that turns with the state.
"""

import math

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from kla.belief import Belief
from kla.layers.filters import Factory, HeadFilter
from kla.layers.inputs import TokenInfo
from kla.ops import ScanOutput
from kla.ops.full.rounding import highest_dtype, round_up
from kla.ops.inputs import belief_dtype

STEADY_STEPS = (0.003, 0.003)  # heads that forgot at different rates would no longer add up to one transform


class SteadyFilter(nn.Module):
    """Of the layer's N pairs, pair n turns by π·(n + ½) / N in a unit of time, as in a cosine transform of N tokens.

    C sums the first slot of each of a head's pairs. An odd slot is a level: C reads it, and it stands still.
    """

    def __init__(self, width: int, slots: int, heads: int, **factory: Unpack[Factory]) -> None:
        super().__init__()
        self.shape, self.pairs = (heads, slots), max(1, heads * (slots // 2))
        self.heads = HeadFilter(width, heads, **factory)
        self.heads.dynamics.steps = STEADY_STEPS
        self.heads.dynamics.reset_parameters()

    def forward(
        self, features: Tensor, v: Tensor, state: Belief | None, info: TokenInfo, backend: str, with_var: bool = True
    ) -> ScanOutput:
        (H, S), dtype = self.shape, belief_dtype(v.dtype)
        exact = highest_dtype(v.device, dtype)
        head, slot = (torch.arange(size, dtype=exact, device=v.device) for size in (H, S))
        first, paired = slot % 2 == 0, slot < S // 2 * 2
        speeds = (head[:, None] + H * (slot // 2) + 0.5) * paired * (math.pi / self.pairs)
        steps = torch.ones_like(v[..., 0], dtype=exact)
        if info.dt is not None:  # less whole periods, or one long gap would swallow the later steps in the sum
            steps = info.dt.to(exact).nan_to_num(posinf=0) % (4 * self.pairs)
        steps = (steps if info.mask is None else steps * info.mask)[..., None, None]

        angles = steps.cumsum(1) * speeds
        k = torch.where(first, angles.cos(), -angles.sin()).to(dtype)
        v = v.unflatten(-1, (H, -1))
        mean, var, belief = self.heads(features, k, k, v, state, info, backend, with_var=with_var)

        angles, eye = (steps.sum(1) * speeds)[..., None], slot[:, None] == slot
        below = ((slot[:, None] == slot + 1) & first).to(exact)
        turn = angles.cos() * eye + angles.sin() * (below - below.T)
        cov = turn @ belief.cov.to(exact) @ turn.mT
        belief = Belief((turn @ belief.mean.to(exact)).to(dtype), round_up((cov + cov.mT) / 2, dtype))
        return ScanOutput(mean.flatten(2), var, belief)
