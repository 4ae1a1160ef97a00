"""The learned maps of window attention."""

from typing import Any

import torch
from torch import Tensor, nn


class HeadLinear(nn.Module):
    """A linear layer for each head of x [B, H, T, width]."""

    def __init__(self, heads: int, inputs: int, outputs: int, start: str, **factory: Any) -> None:
        super().__init__()
        self.start = start
        self.weight = nn.Parameter(torch.empty(heads, inputs, outputs, **factory))
        self.bias = nn.Parameter(torch.empty(heads, outputs, **factory))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.bias.zero_()
        self.weight.normal_(0, {"random": 1, "small": 0.01, "identity": 0}[self.start] / self.weight.shape[1] ** 0.5)
        if self.start == "identity":
            self.weight.diagonal(0, 1, 2).fill_(1)

    reset_own_parameters = reset_parameters

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight.to(x.dtype) + self.bias[:, None]
