"""Rotary positions, as far as a cache needs them: to keep old keys within the distance that the model knows."""

from typing import NamedTuple

import torch
from torch import Tensor


class Rotary(NamedTuple):
    frequencies: tuple[float, ...]  # in radians for each token, one for each pair of channels
    first: int  # the first channel that turns
    interleaved: bool  # whether a pair is two neighbours, and not two channels half the turning width apart
    horizon: int  # the positions that the model was trained for

    @property
    def stride(self) -> int:
        """Past the horizon, the oldest keys move forward by this many positions, once in as many tokens."""
        return max(1, self.horizon // 4)

    def is_due(self, position: Tensor) -> Tensor:
        return (position >= self.horizon) & ((position - self.horizon) % self.stride == 0)

    def moved(self, x: Tensor, distance: int) -> Tensor:
        """Queries or keys [..., S], as they would be `distance` positions later."""
        angles = torch.tensor(self.frequencies, dtype=torch.float64, device="cpu") * distance
        cos, sin = (
            t.to(torch.promote_types(x.dtype, torch.float32)).to(x.device) for t in (angles.cos(), angles.sin())
        )
        before, turning, after = x.tensor_split([self.first, self.first + 2 * len(angles)], -1)
        shape, axis = ((-1, 2), -1) if self.interleaved else ((2, -1), -2)
        a, b = turning.unflatten(-1, shape).unbind(axis)
        turned = torch.stack([a * cos - b * sin, a * sin + b * cos], axis).flatten(-2)
        return torch.cat([before, turned.to(x.dtype), after], -1)
