"""Launch Triton kernels. This module does not import Triton, so it is safe to load where there is none."""

import os
import shutil
import sysconfig
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from triton import JITFunction

LARGE_SHARED_MEMORY = 80, 87, 90, 100, 103  # the capabilities with 163 KB or more for a program, not 99 or 64


class TritonUnavailableError(RuntimeError):
    """Triton is absent, or could not build a sound kernel for this device."""


def interpreting() -> bool:
    """Whether TRITON_INTERPRET is set, by the words that Triton takes for true."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def launch(kernel: "JITFunction", programs: int, device: torch.device, *args: object, **options: object) -> None:
    """Run `programs` instances of a kernel, all on axis 0: the other axes end at 65,535.

    Each tensor, also inside a tuple, arrives as the view (pointer, *strides) that `tiles.load` and `tiles.store` take.
    """
    if device.type not in ("cuda", "meta") and not interpreting():
        raise ValueError(
            f"backend='triton' needs GPU tensors, got {device}; use backend='auto', "
            "or set TRITON_INTERPRET=1 before Python starts to interpret the kernels"
        )
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        for last_try in (False, True):
            try:
                kernel[(programs,)](*map(_view, args), enable_fp_fusion=True, **options)
                return
            except Exception as error:  # the compiler, the assembler and the driver share no error type
                cause = f"{kernel.__name__} on {device} ({type(error).__name__}: {error})"
                if not last_try:  # the driver needs memory to load a kernel, and torch may be holding all of it
                    torch.cuda.empty_cache()
                elif "out of memory" in str(error):  # no fault of Triton's, and the torch backend would need more
                    raise torch.OutOfMemoryError(f"out of memory: Triton could not start {cause}") from error
                else:
                    advice = "".join(f". {line}" for line in missing_tools())
                    raise TritonUnavailableError(f"Triton could not build or start {cause}{advice}") from error


def missing_tools() -> list[str]:
    """What Triton lacks to build the small C module that starts its kernels, each with its remedy."""
    found, compiler = [], os.environ.get("CC")
    if compiler is not None and not shutil.which(compiler):
        found.append(f"Triton needs a C compiler, and CC={compiler} is none; correct or unset CC")
    if compiler is None and not (shutil.which("gcc") or shutil.which("clang")):
        found.append("Triton needs a C compiler; install gcc or clang, or set CC")
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")  # as Triton does, for Debian
    if not (header := Path(sysconfig.get_path("include", scheme), "Python.h")).exists():
        package = f"python{sysconfig.get_python_version()}-dev"
        found.append(
            f"Triton needs Python's headers, and {header} is missing; install them, as with apt install {package}"
        )
    return found


def all_registers() -> dict[str, int]:
    """An option of `launch`. Left to choose, NVIDIA's assembler spills to get under some round number of registers."""
    return {} if torch.version.hip else {"maxnreg": 255}


@cache
def constants(sizes: Any) -> Any:
    """A named tuple that one Triton function can pass to another. Before 3.8, plain numbers would become variables."""
    return sizes._make(map(import_module("triton.language").constexpr, sizes))


def views(**tensors: Tensor | None) -> dict[str, Any]:
    """For the arguments that `launch` gets by name, which it passes on as they are."""
    return {name: _view(tensor) for name, tensor in tensors.items()}


def _view(value: object) -> object:
    if isinstance(value, Tensor):
        return value, *_strides(value)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_view, value))
    return value


def _strides(tensor: Tensor) -> Sequence[int | tuple[int]]:
    """Triton builds a kernel anew when a number in a tuple starts or stops being a multiple of 16.

    Knowing that widens the loads only if all rows are aligned. Other strides come and go with the number of tokens, so
    each is passed as (2·stride + 3,), an odd number above 1, which `tiles.address` undoes.
    """
    strides = tensor.stride()
    if tensor.dtype != torch.bool and sum(stride % 16 != 0 for stride in strides) <= 1:
        return strides
    # Triton 3.6 forgets the constants, such as a stride of 1, that follow a None in a tuple. Flags may follow one.
    shown = () if tensor.dtype == torch.bool else (1,)
    return [(2 * stride + 3,) if stride not in shown and stride < 2**29 else stride for stride in strides]


@cache
def multiprocessors(device: torch.device) -> int:
    """How many programs it takes to give every part of a device work."""
    return torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1


@cache
def capability(device: torch.device) -> int:
    """That of an NVIDIA GPU, such as 89 for sm_89. The interpreter stands in for an A100."""
    major, minor = torch.cuda.get_device_capability(device) if device.type == "cuda" else (8, 0)
    return 10 * major + minor


def ceil_div(a: int, b: int) -> int:
    return (a + b - 1) // b


def power_of_two(n: int) -> int:
    """The smallest one that is at least `n`."""
    return 1 << (n - 1).bit_length()
