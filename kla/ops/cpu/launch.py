"""Run Numba kernels on torch's threads.

Numba's own thread pools either abort after a fork or compete with torch's, whose idle workers spin for a while after
every matrix product. So the kernels here are serial and release the GIL, and torch's OpenMP team calls them.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from kla.ops.cpu.compiler import kernel as kernel

MIN_WORK = 1 << 17  # numbers to process before a second thread pays for waking it
Team = tuple[int, int]  # for `team.for_each`: the address of GOMP_parallel, and the number of threads
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def current_team() -> Team:
    return (0, 1) if _openmp is None else (_openmp_address, torch.get_num_threads())


def without_denormals(function: Callable[..., Any], *args: object) -> Any:
    """Denormals are a hundred times slower, and a decaying belief passes through them. The mode is per thread."""
    was_flushing = sys.float_info.min / 2 == 0
    try:
        torch.set_flush_denormal(True)
        return function(*args)
    finally:
        torch.set_flush_denormal(was_flushing)


def team_size(work: int) -> int:
    return max(1, min(torch.get_num_threads(), work // MIN_WORK))


def launch(function: Callable[..., None], tasks: int, threads: int, *args: object) -> None:
    """Share `tasks` evenly among `threads` calls of a kernel `function(first_task, last_task, *args)`."""
    threads = min(threads, tasks)
    shares = [(tasks * i // threads, tasks * (i + 1) // threads) for i in range(threads)]
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            while share := _take(shares):  # OpenMP may grant fewer threads than asked for
                without_denormals(function, *share, *args)
        except BaseException as error:  # it cannot travel through the C callback
            errors.append(error)

    if threads == 1 or not function.signatures:  # type: ignore[attr-defined]
        work()
    elif _openmp is not None:
        _openmp(_Callback(work), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
    if errors:
        raise errors[0]


def _take(shares: list[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return shares.pop()
    except IndexError:
        return None


def _find_openmp() -> Callable[..., None] | None:
    """The function that starts a parallel region in the OpenMP runtime that torch is linked to."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    start.argtypes, start.restype = (_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


def _forget_openmp() -> None:
    """A forked child has none of the team's threads, and would wait for them for ever."""
    global _openmp
    _openmp = None


_openmp = _find_openmp()
_openmp_address = ctypes.cast(_openmp, ctypes.c_void_p).value or 0  # type: ignore[arg-type]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_openmp)
