"""Let the threads of one launch work through several phases together, each of which needs the one before it.

Every thread runs the same code, and takes tasks as it comes to them. So a thread that starts late holds up nobody.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kla.ops.cpu.launch import inline

_TAKEN, _DONE = 0, 8  # a cache line apart


def counters(phases: int) -> np.ndarray:
    """What the threads share. Each adds a `phase` of its own, `np.zeros(1, np.int64)`, to make its `team`."""
    return np.zeros((phases, 2 * _DONE), np.int64)


def _counter(context: Any, builder: Any, kind: Any, args: Any) -> Any:
    return cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, args[0]), args[1:]
    )


@intrinsic
def _increment(typing: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _counter(context, builder, array, args), args[1].type(1), "acq_rel")

    return types.int64(array, types.int64, types.int64), emit


@intrinsic
def _look(typing: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, array, args), "acquire", 8, typ=args[1].type)

    return types.int64(array, types.int64, types.int64), emit


@inline
def next_task(team: tuple, count: int, finished: int) -> int:
    """A task of this phase, or -1 once all `count` are done. `finished` is the thread's last task, or -1 at first."""
    shared, phase = team
    if finished >= 0:
        _increment(shared, phase[0], _DONE)
    task = _increment(shared, phase[0], _TAKEN)
    if task < count:
        return task
    while _look(shared, phase[0], _DONE) < count:
        pass
    phase[0] += 1
    return -1
