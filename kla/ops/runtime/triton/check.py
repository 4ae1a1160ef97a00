"""Hold Triton kernels to the torch backend before they are trusted. Compilers have had faults on some cards."""

from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from kla.ops.inputs import LAYOUTS, Inputs, KernelBackend, Options
from kla.ops.runtime import samples
from kla.ops.runtime.modes import is_capturing
from kla.ops.runtime.recompute import Recomputed
from kla.ops.runtime.triton.launch import TritonUnavailableError

TOKENS = 70  # more than a chunk
MOST = {"M": 40, "H": 2}  # channels and heads; the others get zeros, so that a large model takes no longer
TOLERANCE = {torch.bfloat16: 0.05, torch.float16: 0.01, torch.float32: 0.001}  # of the norm, in each sequence
OUTPUTS = "mean", "var", "state.mean", "state.cov"

passed: set[tuple[object, ...]] = set()


def is_sound(covariance: str, kernels: KernelBackend, x: Inputs, options: Options, stage: str) -> bool:
    """Check, once, the builds that serve such a call, and raise if they are wrong. False if that has to wait.

    `stage` is "inference", or the "forward" or "backward" pass of training.
    """
    dtypes = (None if t is None else t.dtype for t in x)
    kind = covariance, stage, options, x.v.device, x.v.shape[1] == 1, x.q.shape[2:], x.v.shape[2:], *dtypes
    if kind not in passed and not is_capturing(x.v.device):
        # Another thread has none of the caller's modes: autocast, hooks on saved tensors, a graph's memory pool.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_compare, covariance, kernels, x, options, stage).result()
        passed.add(kind)
    return kind in passed


def _case(covariance: str, x: Inputs) -> tuple[Inputs, Inputs]:
    """A small case with the options and dtypes of x, and the same case with its sizes and on its device."""
    layout = LAYOUTS[covariance]
    sizes = dict(zip(layout["q"] + layout["v"], x.k.shape + x.v.shape, strict=True))
    sizes |= {"B": 3 if covariance == "full" else 1, "T": TOKENS if sizes["T"] > 1 else 1}
    few = sizes | {axis: min(sizes[axis], most) for axis, most in MOST.items() if axis in sizes}
    small = samples.sample(covariance, few | {"Q": few.get("H", 1) * x.q.shape[2] // x.k.shape[2]})
    small = samples.with_hard_heads(small) if covariance == "full" else small
    pairs: list[Any] = []
    for name, given, t in zip(x._fields, x, small, strict=True):
        if given is None or t is None:
            pairs.append((None, None))
            continue
        axes = 1 if name in ("mean", "cov") else 0 if given.ndim == 2 and given.is_floating_point() else 2  # B and T
        t = _corner(t, shape := t.shape[:axes] + given.shape[axes:]).to(given.dtype)
        pairs.append((t, _padded(t, given.new_zeros(shape))))
    return Inputs._make(pair[0] for pair in pairs), Inputs._make(pair[1] for pair in pairs)


def _corner(t: Tensor, shape: torch.Size) -> Tensor:
    return t[tuple(map(slice, shape))]


def _padded(t: Tensor, zeros: Tensor) -> Tensor:
    _corner(zeros, t.shape).copy_(t)
    return zeros


def _compare(covariance: str, kernels: KernelBackend, x: Inputs, options: Options, stage: str) -> None:
    """The torch backend runs on the CPU, in float64. So it shares no fault, and starts none of the GPU's libraries."""
    (small, case), plain = _case(covariance, x), Recomputed(covariance)
    small = samples.cast(small, torch.float64)
    kept = small.mean.new_empty(plain.checkpoint_size(small)), case.mean.new_empty(kernels.checkpoint_size(case))
    expected: list[Tensor] = [*plain.forward(small, kept[0], options)]
    found: list[Tensor] = [*kernels.forward(case, None if stage == "inference" else kept[1], options)]
    if stage == "backward":
        grads = samples.weights(expected)
        padded: Any = tuple(_padded(grad, torch.zeros_like(t)) for grad, t in zip(grads, found, strict=True))
        expected += plain.backward(small, kept[0], grads, options)
        found += kernels.backward(case, kept[1], padded, options)
    tolerance, rows = max(TOLERANCE.get(t.dtype, 0) for t in x if t is not None), len(small.v)
    for name, ours, theirs in zip([*OUTPUTS, *(f"gradient of {n}" for n in x._fields)], found, expected, strict=False):
        pair = _corner(ours, theirs.shape).cpu() - theirs, theirs
        off, size = (t.reshape(rows, t.numel() // rows).norm(dim=1) for t in pair)
        is_void = options.unit and x.k.shape[-1] == 1 and name[-2:] in (" q", " k")  # ±1 has no gradient, only rounding
        if not is_void and not (off <= tolerance * size + torch.finfo(ours.dtype).tiny).all():  # NaN too
            card = torch.cuda.get_device_name(x.v.device) if x.v.is_cuda else "the interpreter"
            raise TritonUnavailableError(
                f"On {card}, with torch {torch.__version__} and Triton {import_module('triton').__version__}, the "
                f"kernels' {name} is off by {(off / size).max():.1%}. Try another Triton, and run kla doctor"
            )
