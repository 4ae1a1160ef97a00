"""Run the dense filter on a backend, and smooth with it."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import FunctionCtx

from kla.belief import Belief
from kla.kalman.linalg import eye, mv, symmetric
from kla.ops.dense import reference
from kla.ops.dense import torch as parallel
from kla.ops.dense.inputs import DenseInputs
from kla.ops.dispatch import choose_backend
from kla.ops.runtime.modes import is_plain_backward, plain_backward

BACKENDS = ("auto", "reference", "torch", "cpu")


def dense_filter(x: DenseInputs, backend: str) -> Belief:
    """The belief after every step: means [B, T, H, N] and covariances [B, T, H, N, N]."""
    backend = choose_backend(backend, x.eta)
    if x.eta.numel() == 0:
        return Belief(x.eta, x.information)
    if backend == "cpu":
        return Belief(*torch.ops.kla.dense_scan(*x))
    return reference.scan(x) if backend == "reference" else parallel.scan(x)


def dense_smoother(x: DenseInputs, backend: str) -> Belief:
    """Each step's belief given all steps. The first belief must be N(0, I).

    Less its response to the known inputs, the state is stationary, and so in reverse it has the drift Aᵀ. The product
    of the two filters' beliefs counts the prior and the step's own reading twice, so those are divided out.
    """
    zeros = torch.zeros_like(x.eta)
    ahead = dense_filter(x, backend)
    response = dense_filter(x._replace(eta=zeros, information=torch.zeros_like(x.information)), backend).mean
    eta = x.eta - mv(x.information, response)
    dt, reset = (F.pad(t.flip(1), (1, 0))[:, :-1] for t in (x.dt, x.reset))
    back = dense_filter(DenseInputs(x.drift.mT, dt, zeros, eta.flip(1), x.information.flip(1), *x[5:7], reset), backend)
    early, late = (torch.linalg.inv_ex(cov).inverse for cov in (ahead.cov, back.cov.flip(1)))
    cov = symmetric(torch.linalg.inv_ex(early + late - eye(early) - x.information).inverse)
    evidence = mv(early, ahead.mean - response) + mv(late, back.mean.flip(1)) - eta
    return Belief(response + mv(cov, evidence), cov)


def _forward(*x: Tensor) -> tuple[Tensor, Tensor]:
    from kla.ops.dense import cpu  # only this backend needs Numba

    return cpu.forward(DenseInputs(*x))


def _backward(*tensors: Tensor) -> list[Tensor]:
    from kla.ops.dense import cpu

    return cpu.backward(DenseInputs(*tensors[:-4]), *tensors[-4:])


def _save(ctx: FunctionCtx, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs, *output)


def _gradients(ctx: FunctionCtx, *grads: Tensor) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors  # type: ignore[attr-defined]
    if is_plain_backward(grads):  # a second derivative, or a batch of gradients
        return tuple(plain_backward(lambda *x: parallel.scan(DenseInputs(*x)), saved[:-2], grads))
    return *torch.ops.kla.dense_scan_backward(*saved, *grads), None


_ARGUMENTS = ", ".join(f"Tensor {name}" for name in DenseInputs._fields)
_library = torch.library.Library("kla", "FRAGMENT")
_library.define(f"dense_scan({_ARGUMENTS}) -> (Tensor, Tensor)")
_library.define(
    f"dense_scan_backward({_ARGUMENTS}, Tensor means, Tensor covs, Tensor d_means, Tensor d_covs) -> Tensor[]"
)
_library.impl("dense_scan", _forward, "CPU")
_library.impl("dense_scan_backward", _backward, "CPU")
torch.library.register_fake("kla::dense_scan", lambda *x: tuple(t.new_empty(t.shape) for t in x[3:5]), lib=_library)
torch.library.register_fake("kla::dense_scan_backward", lambda *x: [t.new_empty(t.shape) for t in x[:7]], lib=_library)
torch.library.register_autograd("kla::dense_scan", _gradients, setup_context=_save, lib=_library)
