"""Tensors as the arrays that the kernels read and write."""

import ctypes
import mmap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kla.ops.inputs import Inputs

_HUGE_PAGE = 1 << 21
_madvise = None
if hasattr(mmap, "MADV_HUGEPAGE"):
    _madvise = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)(
        ("madvise", ctypes.CDLL(None))
    )

# glibc hands freed memory back to the system, to fault it in again in the next step, until a process has freed one
# large block. This block is the largest that counts, and it is never touched.
np.empty(31 << 20, np.uint8)


class Arrays(NamedTuple):
    """`Inputs` in one dtype and layout, so that a kernel compiles once."""

    q: np.ndarray
    k: np.ndarray
    v: np.ndarray
    precision: np.ndarray
    log_decay: np.ndarray
    process_var: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    dt: np.ndarray  # [B, T, M], or empty
    mask: np.ndarray
    reset: np.ndarray


def as_array(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    """A C-ordered array, which shares the tensor's memory if it can."""
    if tensor.dtype != dtype:
        tensor = tensor.to(dtype)
    return tensor.contiguous().numpy(force=True)


def to_arrays(x: Inputs) -> Arrays:
    dtype, tokens = x.mean.dtype, x.v.shape[:2]
    floats = [as_array(tensor, dtype) for tensor in x[:8]]
    floats.append(np.empty((0, 0, 0), floats[0].dtype) if x.dt is None else as_array(x.dt.expand_as(x.v), dtype))
    mask = np.ones(tokens, bool) if x.mask is None else as_array(x.mask, torch.bool)
    reset = np.zeros(tokens, bool) if x.reset is None else as_array(x.reset, torch.bool)
    return Arrays._make([*floats, mask, reset])


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return in_huge_pages(torch.empty(shape, dtype=dtype, device="cpu"))


def in_huge_pages(tensor: Tensor) -> Tensor:
    """Advise Linux on a new tensor. Faulting it in by small pages can cost more than the kernel that fills it."""
    if _madvise is not None and tensor.nbytes >= 2 * _HUGE_PAGE:
        skip = -tensor.data_ptr() % _HUGE_PAGE
        _madvise(tensor.data_ptr() + skip, (tensor.nbytes - skip) // _HUGE_PAGE * _HUGE_PAGE, mmap.MADV_HUGEPAGE)
    return tensor
