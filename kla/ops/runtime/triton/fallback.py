"""`backend="auto"` on a GPU: the Triton kernels until one is wrong or cannot be built, and then the torch backend.

A kernel is built at its first launch, which may be in a backward pass or inside a compiled graph. So the switch is made
inside the custom op, by a kernel backend that wraps the Triton one. What the op saves keeps its size, since activation
checkpointing runs it again and expects the same.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from kla.ops.inputs import Inputs, KernelBackend, Options, Outputs
from kla.ops.runtime.recompute import Recomputed
from kla.ops.runtime.triton.check import is_sound
from kla.ops.runtime.triton.launch import TritonUnavailableError

failed: set[str] = set()  # the covariances whose kernels `auto` has given up on


def import_kernels(covariance: str) -> KernelBackend:
    try:
        import triton  # noqa: F401
    except Exception as error:  # a broken installation raises more than ImportError
        raise TritonUnavailableError(
            f"Triton could not be imported ({error}); install it with pip install 'kalman-linear-attention[triton]'"
        ) from error
    from kla.ops.diagonal import triton as diagonal
    from kla.ops.full import triton as full

    return full if covariance == "full" else diagonal


class Fallback:
    """A kernel backend, as `kla.ops.runtime.custom_op` describes them."""

    def __init__(self, covariance: str) -> None:
        self.covariance, self.plain = covariance, Recomputed(covariance)
        self.kernels: KernelBackend | None = None
        with self._or_give_up():
            self.kernels = import_kernels(covariance)

    @contextmanager
    def _or_give_up(self) -> Iterator[None]:
        try:
            yield
        except TritonUnavailableError as error:
            if self.covariance not in failed:
                failed.add(self.covariance)
                warnings.warn(f"{self.covariance}_scan uses the slower torch backend. {error}", stacklevel=1)

    def checkpoint_size(self, x: Inputs) -> int:
        return (self.kernels or self.plain).checkpoint_size(x)

    def forward(self, x: Inputs, checkpoints: Tensor | None, options: Options) -> Outputs:
        if self.kernels and self.covariance not in failed:
            with self._or_give_up():
                out = self.kernels.forward(x, checkpoints, options)
                stage = "inference" if checkpoints is None else "forward"
                if is_sound(self.covariance, self.kernels, x, options, stage):
                    return out
        return self.plain.forward(x, None if self.kernels else checkpoints, options)

    def backward(self, x: Inputs, checkpoints: Tensor, grads: Outputs, options: Options) -> list[Tensor]:
        if self.kernels and self.covariance not in failed:
            with self._or_give_up():
                if is_sound(self.covariance, self.kernels, x, options, "backward"):
                    return self.kernels.backward(x, checkpoints, grads, options)
        if self.kernels:  # the checkpoints are laid out for Triton, and may be unfilled
            checkpoints = x.mean.new_empty(self.plain.checkpoint_size(x))
            self.plain.forward(x, checkpoints, options)
        return self.plain.backward(x, checkpoints, grads, options)
