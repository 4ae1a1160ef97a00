"""Compression, from MAD (Poli et al., arXiv 2403.17844)."""

from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from kla.data.indexed import IGNORE
from kla.data.synthetic.task import Example, Task


class Compression(Task):
    """Random tokens end in a prompt. An MLP must give them all back from the model's output at that prompt.

    Args:
        published: follow MAD. The prompt is asked for too, and the MLP has norms and fixed sinusoidal places.
    """

    def __init__(self, vocab_size: int = 16, seq_len: int = 32, published: bool = False, **options: Any) -> None:
        super().__init__(vocab_size, seq_len, **options)
        self.published = self.accuracy_by_token = published
        self.require("for two tokens and the prompt", vocab_size=3)
        self.require("for a token and the prompt", seq_len=2, grow_from=2)

    def example(self, rng: Generator) -> Example:
        content = rng.integers(self.vocab_size - 1, size=self.seq_len - 1)
        tokens = np.append(content, self.vocab_size - 1)
        return tokens, tokens if self.published else np.append(content, IGNORE)

    def decoder(self, width: int) -> nn.Module:
        """Training puts this between the model's blocks and its head."""
        return _Unpack(self.seq_len, width, self.published)


class _Unpack(nn.Module):
    """Each position gets the last position's vector and a code for its own place, and nothing else."""

    def __init__(self, length: int, width: int, published: bool) -> None:
        super().__init__()
        self.places: Tensor
        if published:
            angles = torch.arange(length)[:, None] * torch.logspace(0, -4, (width + 1) // 2)
            self.register_buffer("places", torch.cat([angles.sin(), angles.cos()], 1)[:, :width].contiguous())
        else:
            self.places = nn.Parameter(torch.randn(length, width))
        layers: list[nn.Module] = []
        for _ in range(2):
            layers += [*([nn.RMSNorm(width)] if published else []), nn.Linear(width, width), nn.GELU()]
        self.mlp = nn.Sequential(*layers, nn.RMSNorm(width) if published else nn.LayerNorm(width))

    def forward(self, hidden: Tensor) -> Tensor:
        # Short examples take the last places, so that a place keeps its distance from the prompt as they grow.
        return self.mlp(hidden[:, -1:] + self.places[-hidden.shape[1] :])
