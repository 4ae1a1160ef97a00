"""Run Numba kernels on torch's threads.

Numba's own thread pools either abort after a fork or compete with torch's, whose idle workers spin for a while after
every matrix product. So a kernel releases the GIL, and shares its tasks among torch's OpenMP team.
"""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import FunctionType

import torch
from numba.core.dispatcher import Dispatcher

from kla.ops.runtime.cpu.compiler import kernel as kernel
from kla.ops.runtime.cpu.team import Team, for_each

MIN_WORK, MIN_WORK_WITHOUT_OPENMP = 1 << 14, 1 << 17  # numbers to process before another thread pays
SHARES = 4  # for each thread, so that the others can make up for a slow one


def current_team() -> Team:
    return (0, 1) if _openmp is None else (_openmp, torch.get_num_threads())


def team_size(work: int) -> int:
    return max(1, min(torch.get_num_threads(), work // (MIN_WORK if _openmp else MIN_WORK_WITHOUT_OPENMP)))


def launch(part: Dispatcher, tasks: int, threads: int, *args: object) -> None:
    """Share `tasks` among `threads`, in calls of `part(first_task, last_task, *args)`."""
    run, threads = as_kernel(part), min(threads, tasks)
    if _openmp or threads <= 1 or not run.overloads:
        shares = min(tasks, SHARES * threads) if threads > 1 else 1
        failed = run(current_team(), (0, tasks, shares), args)
    else:
        spans = [(tasks * i // threads, tasks * (i + 1) // threads, 1) for i in range(threads)]
        with ThreadPoolExecutor(threads) as pool:
            failed = any(pool.map(lambda span: run(current_team(), span, args), spans))
    if failed:
        raise MemoryError(f"the CPU kernel {part.__module__}.{part.__name__} could not allocate its scratch space")


@cache
def as_kernel(part: Dispatcher) -> Dispatcher:
    """`_run` for this part, under the part's name and file, by which Numba keeps and renews its cache."""
    source = part.py_func.__code__
    code = _run.__code__.replace(co_filename=source.co_filename, co_firstlineno=source.co_firstlineno)
    run = FunctionType(code, {"__name__": part.__module__, "for_each": for_each, "_part": part})
    run.__qualname__ = f"run_{part.__name__}"
    return kernel(run)


def _run(team: Team, tasks: tuple[int, int, int], args: tuple) -> bool:
    return for_each(team, _part, tasks, args)  # type: ignore[name-defined]  # noqa: F821 (`as_kernel` provides it)


def _find_openmp() -> int | None:
    """The address of the function that starts a parallel region, in the OpenMP runtime that torch is linked to."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value
    except (AttributeError, OSError):
        return None


def _forget_openmp() -> None:
    """A forked child has none of the team's threads, and would wait for them for ever."""
    global _openmp
    _openmp = None


_openmp = _find_openmp()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_openmp)
