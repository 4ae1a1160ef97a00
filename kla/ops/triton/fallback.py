"""`backend="auto"` on a GPU: the Triton kernels until one cannot be built, and the torch backend from then on.

A kernel is built at its first launch, which may be in a backward pass or inside a compiled graph. So the switch is made
inside the custom op, by a kernel backend that wraps the Triton one.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from kla.ops.inputs import DEFAULT, Inputs, Options, Outputs
from kla.ops.triton.launch import TritonUnavailableError

failed: set[str] = set()  # the covariances whose kernels `auto` has given up on


def import_kernels(covariance: str) -> ModuleType:
    try:
        import_module("triton")
    except Exception as error:  # a broken installation raises more than ImportError
        raise TritonUnavailableError(
            f"Triton could not be imported ({error}); install it with pip install 'kalman-linear-attention[triton]'"
        ) from error
    return import_module(f"kla.ops.{covariance}.triton")


class Fallback:
    """A kernel backend, as `kla.ops.custom_op` describes them."""

    def __init__(self, covariance: str) -> None:
        self.covariance = covariance
        self.scan = import_module(f"kla.ops.{covariance}.torch").scan

    @contextmanager
    def _or_give_up(self) -> Iterator[None]:
        try:
            yield
        except TritonUnavailableError as error:
            if self.covariance not in failed:
                failed.add(self.covariance)
                warnings.warn(f"{self.covariance}_scan uses the slower torch backend. {error}", stacklevel=1)

    def checkpoint_size(self, x: Inputs) -> int:
        with self._or_give_up():
            return import_kernels(self.covariance).checkpoint_size(x)
        return 0

    def forward(self, x: Inputs, checkpoints: Tensor | None, options: Options = DEFAULT) -> tuple[Tensor, ...]:
        if self.covariance not in failed:
            with self._or_give_up():
                return import_kernels(self.covariance).forward(x, checkpoints)
        with torch.no_grad():
            return tuple(t.contiguous() for t in self.scan(x))

    def backward(self, x: Inputs, checkpoints: Tensor, grads: Outputs, options: Options = DEFAULT) -> list[Tensor]:
        if self.covariance not in failed:  # or else the forward pass may have left `checkpoints` unfilled
            with self._or_give_up():
                return import_kernels(self.covariance).backward(x, checkpoints, grads)
        floats = {name: t.detach() for name, t in x._asdict().items() if t is not None and t.is_floating_point()}
        # Autograd is switched off inside an op, but `torch.func` has its own.
        pull_back = torch.func.vjp(lambda floats: self.scan(x._replace(**floats)), floats)[1]
        return list(pull_back(grads)[0].values())
