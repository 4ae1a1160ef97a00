"""Whether each filter still listens: its Kalman gain and its variance, at the last token of each sequence.

The belief's mean is linear in the values. So with values of 0, and of 1 at the last token, the filter ends with its
gain K = P·k·λ as the mean. "gain" is the length of K over the slots (k has length 1), and "variance" is the diagonal of
P, each averaged over sequences and channels. A gain near 0 means that new tokens no longer move the belief.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import nn

from kla.layers import KalmanLinearAttention
from kla.layers.rotations import RotatingFilter
from kla.models.block import Block


def filters(model: nn.Module) -> dict[int, KalmanLinearAttention]:
    mixers = (block.mixer for block in model.modules() if isinstance(block, Block))
    return {index: mixer for index, mixer in enumerate(mixers) if isinstance(mixer, KalmanLinearAttention)}


@contextmanager
def watch_filters(model: nn.Module) -> Iterator[dict[str, float]]:
    """A forward pass inside this context fills the dictionary with gain/LAYER and variance/LAYER."""
    health: dict[str, float] = {}

    @torch.no_grad()
    def measure(index: int, diagonal: bool, memory: nn.Module, arguments: tuple) -> None:
        features, v, *rest = arguments
        impulse = torch.zeros_like(v)
        ranks = rest[1].ranks  # if they share the sequence, its last token is the last rank's
        impulse[:, -1] = ranks is None or ranks.index == ranks.count - 1
        gain, cov = memory.forward(features, impulse, *rest).state
        if isinstance(memory, RotatingFilter):  # which starts from a mean that is not zero
            gain = gain - memory.forward(features, torch.zeros_like(v), *rest).state.mean
        health[f"gain/{index}"] = gain.norm(dim=-1 if diagonal else -2).mean().item()
        health[f"variance/{index}"] = (cov if diagonal else cov.diagonal(0, -2, -1)).mean().item()

    hooks = [
        layer.memory.register_forward_pre_hook(partial(measure, index, layer.covariance == "diagonal"))
        for index, layer in filters(model).items()
    ]
    try:
        yield health
    finally:
        for hook in hooks:
            hook.remove()
