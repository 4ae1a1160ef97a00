"""Choose a backend for a scan, and run it."""

from functools import partial

import torch

from kla.ops.inputs import Inputs, Options, Outputs, is_single
from kla.ops.runtime.custom_op import kernel_scan
from kla.ops.runtime.modes import is_onnx, is_transformed
from kla.ops.runtime.plain import plain_scan
from kla.ops.runtime.quarantine import quarantined, strictly_causal
from kla.ops.runtime.triton import fallback

BACKENDS = ("auto", "reference", "torch", "cpu", "triton")
_KERNELS = ("cpu", "triton", "auto")  # which also serve `Options` and grouped queries
MAX_SLOTS, MAX_VALUES = 128, 256  # a larger full belief outgrows a GPU's multiprocessor


def check_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}; got {backend!r}")


def auto_backend(device: torch.device, dtype: torch.dtype) -> str:
    """The fastest backend for tensors of this device and dtype. ROCm devices are "cuda" too."""
    if device.type == "cuda" and dtype != torch.float64:
        return "triton"
    return "cpu" if device.type == "cpu" else "torch"


def choose_backend(backend: str, like: torch.Tensor) -> str:
    """What runs a scan of such tensors. It stays "auto" for Triton with a way out."""
    if backend in ("cpu", "triton") and is_transformed():
        raise ValueError(
            f"backend={backend!r} cannot run under torch.func or forward-mode autograd; use backend='auto'"
        )
    if backend == "cpu" and not like.is_cpu:
        raise ValueError(f"backend='cpu' needs CPU tensors, got {like.device}; use backend='auto'")
    if backend != "auto":
        return backend
    backend = "torch" if is_transformed() else auto_backend(like.device, like.dtype)
    return "auto" if backend == "triton" else backend


def backend_in_use(covariance: str, backend: str, device: torch.device, dtype: torch.dtype) -> str:
    """What `backend` stands for by now: `auto` may have given up on Triton."""
    choice = auto_backend(device, dtype) if backend == "auto" else backend
    return "torch" if (backend, choice) == ("auto", "triton") and covariance in fallback.failed else choice


def _records_gradient(x: Inputs) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in x)


def _should_recompute(x: Inputs) -> bool:
    """Whether the torch backend is training. Transforms and exported graphs need its operations in the open."""
    return _records_gradient(x) and not (is_transformed() or torch.compiler.is_exporting() or torch.jit.is_tracing())


def run_scan(covariance: str, x: Inputs, backend: str, options: Options) -> Outputs:
    check_backend(backend)
    if backend == "triton" and x.v.dtype == torch.float64:
        raise TypeError("backend='triton' does not take float64; use float32, or backend='auto'")
    if is_onnx():  # the runtime that loads the file has its own kernels
        return plain_scan(covariance, x, "reference", options)
    backend = choose_backend(backend, x.v)
    is_full_triton = covariance == "full" and backend in ("triton", "auto")
    if is_full_triton and (x.k.shape[3] > MAX_SLOTS or x.v.shape[3] > MAX_VALUES):
        backend = "torch"
    if x.v.numel() == 0 or x.q.numel() == 0:
        # Sums of nothing rather than new zeros, so that a backward pass still reaches every input.
        zero = sum(t[:0].sum() for t in x if t is not None and t.is_floating_point())
        mean, var = (x.v.new_zeros(shape) + zero for shape in x.output_shapes(Options())[:2])
        return mean, var, x.mean + zero, x.cov + zero
    is_step = is_single(x.v) and backend != "cpu" and not _records_gradient(x)  # which drops the state at a reset
    if covariance == "diagonal" or backend == "reference" or is_step:
        return _run_backend(covariance, x, backend, options)
    return quarantined(lambda x: _run_backend(covariance, x, backend, options), x)


def _run_backend(covariance: str, x: Inputs, backend: str, options: Options) -> Outputs:
    if backend in _KERNELS or (backend == "torch" and _should_recompute(x)):
        return kernel_scan(covariance, x, backend, options)
    scan = partial(plain_scan, covariance, backend=backend, options=options)
    return strictly_causal(scan, x) if backend == "torch" else scan(x)
