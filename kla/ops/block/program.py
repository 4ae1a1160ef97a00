"""What the fused decode kernel is to do. A tensor is passed by its address, since a model has hundreds.

    NORM        weight, eps
    PROJECT     linear
    MLP         up, down
    DIAGONAL    in, convolution, window, v, qk, precision, dynamics, mean, cov, gate, skip, out, variance
    FULL        in, convolution, window, v, q, k, dynamics, noise, mean, cov, gate, skip, out, variance
    ROTATING    as FULL, with the turn's projection after the covariance
    ATTENTION   v, query, key, q, k, dynamics, noise, mean, cov, out, variance

A linear layer, a convolution and the dynamics are two matrices each.
"""

from typing import Any

import torch
from torch import Tensor, nn

NORM, PROJECT, MLP, DIAGONAL, FULL, ROTATING, ATTENTION = range(7)
EPS_UNIT = 2.0**-60
_PLAIN = Tensor, nn.Parameter


class UnfusableError(Exception):
    """The kernel might not give what the modules themselves would."""


def _address(tensor: Any) -> int:
    if type(tensor) in _PLAIN and tensor.dtype is torch.float32 and tensor.is_cpu and tensor.is_contiguous():
        return tensor.data_ptr()
    raise UnfusableError


class Program:
    def __init__(self, x: Tensor, out: Tensor, mask: Tensor | None = None, reset: Tensor | None = None) -> None:
        """x and `out` are [B, 1, width], and the flags [B, 1]."""
        self.rows, self.mask, self.reset = len(x), mask, reset
        self.numbers: list[int] = []
        self.steps = self.weights = self.widest = 0
        self.alive: list[Tensor] = []
        self.tokens(x), self.tokens(out)

    def step(self, code: int) -> None:
        self.numbers.append(code)
        self.steps += 1

    def tokens(self, x: Tensor) -> int:
        self.alive.append(x := x.contiguous())
        self.numbers += _address(x), self.rows, x.shape[2]
        self.widest = max(self.widest, x.shape[2])
        return x.shape[2]

    def matrix(self, tensor: Any, columns: int | None = None) -> int:
        """A vector counts as one row. Return the number of rows."""
        address, shape = _address(tensor), tensor.shape
        rows = shape[0] if len(shape) > 1 else 1
        if columns is not None and shape[-1] != columns:
            raise UnfusableError  # the plain path names the fault
        self.numbers += address, rows, shape[-1]
        return rows

    def linear(self, weight: Any, bias: Any, columns: int, rows: int | None = None) -> int:
        found = self.matrix(weight, columns)
        if rows is not None and found != rows:
            raise UnfusableError
        if bias is None:
            self.numbers += 0, 0, 0
        else:
            self.matrix(bias, found)
        self.weights += found * columns
        if found > self.widest:
            self.widest = found
        return found

    def state(self, old: Any, *shape: int) -> Tensor:
        """Return the tensor that will hold this part of the next state."""
        if not isinstance(old, Tensor) or old.shape != (self.rows, *shape):
            raise UnfusableError
        self.alive.append(old := old.contiguous())
        new = torch.empty_like(old)
        self.numbers += _address(old), new.data_ptr()
        return new

    def run(self) -> None:
        from kla.ops.block import cpu_decode

        cpu_decode.decode(self)
