"""One token through a layer, or through a whole model, in one kernel: here PyTorch's dispatch costs more than the sums.

The kernel reads a program, a list of whole numbers: each step's code from `program.py`, followed by its operands.
"""

from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from kla.ops.block import cpu_phases as phase
from kla.ops.block.cpu_quaternions import turn_heads
from kla.ops.block.program import ATTENTION, DIAGONAL, EPS_UNIT, MLP, NORM, PROJECT, ROTATING, Program
from kla.ops.cpu.launch import helper, kernel, launch, team_size
from kla.ops.cpu.team import counters

_PHASES = 14  # in one step, at most


def decode(program: Program) -> None:
    rows, threads = program.rows, team_size(program.weights * program.rows // 2)
    flags = np.zeros((2, rows), bool)
    flags[phase.REAL] = True if program.mask is None else program.mask.numpy()[:, 0]
    if program.reset is not None:
        flags[phase.RESET] = program.reset.numpy()[:, 0] & flags[phase.REAL]
    memory, numbers = np.empty((9, rows * program.widest), np.float32), np.array(program.numbers, np.int64)
    launch(_run, threads, threads, numbers, flags, counters(_PHASES * program.steps), memory)


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    kind = types.CPointer(types.float32)
    return kind(types.int64), lambda context, builder, _, args: builder.inttoptr(args[0], context.get_value_type(kind))


@helper
def _number(code: tuple) -> int:
    numbers, place = code
    place[0] += 1
    return numbers[place[0] - 1]


@helper
def _matrix(code: tuple) -> np.ndarray:
    return carray(_pointer(_number(code)), (_number(code), _number(code)))


@helper
def _linear(code: tuple) -> tuple[np.ndarray, np.ndarray]:
    return _matrix(code), _matrix(code)


@helper
def _state(code: tuple, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    """A part of the old state, and of the new one."""
    return carray(_pointer(_number(code)), shape), carray(_pointer(_number(code)), shape)


@helper
def _slot(memory: np.ndarray, index: int, rows: int, width: int) -> np.ndarray:
    """Activations, in memory that the threads share."""
    return memory[index, : rows * width].reshape(rows, width)


@kernel
def _run(start: int, stop: int, numbers: np.ndarray, flags: np.ndarray, shared: np.ndarray, memory: np.ndarray) -> None:
    """Each step reads `x`, and adds to `out`. A norm makes the next `x` from `out`."""
    team, code, B = (shared, np.zeros(1, np.int64)), (numbers, np.zeros(1, np.int64)), flags.shape[1]
    slot, yes, no = np.arange(len(memory)), B > 0, B < 0  # with literals, each phase would compile several times
    x, out = _matrix(code), _matrix(code)
    while code[1][0] < len(numbers):
        step = _number(code)
        if step == NORM:
            x = _slot(memory, slot[0], B, out.shape[1])
            phase.normalise(team, x, _matrix(code)[0], _number(code) * EPS_UNIT, out)
            continue
        first = _linear(code)
        if step == PROJECT:
            phase.project(team, out, first, x, yes, no)
            continue
        features = _slot(memory, slot[1], B, len(first[0]))
        phase.project(team, features, first, x, no, no)
        if step == MLP:
            hidden = _slot(memory, slot[2], B, len(first[0]) // 2)
            phase.swiglu(team, hidden, features)
            phase.project(team, out, _linear(code), hidden, yes, no)
            continue

        M = features.shape[1]
        v, mean, var = _slot(memory, slot[2], B, M), _slot(memory, slot[3], B, M), _slot(memory, slot[4], B, M)
        if step == ATTENTION:  # its first projection made the values
            v, query, key = features, _matrix(code), _matrix(code)
        else:
            conv, query, key = _linear(code), features, features
            old_window, new_window = _state(code, B, len(conv[0]) - 1, M)
            phase.encode(team, features, conv, flags, old_window, new_window)
            phase.project(team, v, _linear(code), features, no, no)
        second, third, dynamics = _linear(code), _linear(code), _linear(code)
        q, k = _slot(memory, slot[5], B, len(second[0])), _slot(memory, slot[6], B, len(third[0]))
        phase.project(team, q, second, query, no, no)
        if step == DIAGONAL:  # q holds the query, the key and the summary, and k becomes the precision
            S = dynamics[0].shape[1]
            phase.project(team, k, third, q[:, 2 * S :].copy(), no, no)
            phase.prepare_channels(team, q, S, k)
            phase.step_channels(
                team, (q, v, k), dynamics, flags, _state(code, B, M, S), _state(code, B, M, S), (mean, var)
            )
        else:
            H = dynamics[0].shape[1]
            S, noise = k.shape[1] // H, _slot(memory, slot[7], B, 3 * H)
            phase.project(team, k, third, key, no, no), phase.project(team, noise, _linear(code), key, no, no)
            means, covs = _state(code, B, H, S, M // H), _state(code, B, H, S, S)
            if step == ROTATING:
                turn = _linear(code)
                turns = _slot(memory, slot[8], B, len(turn[0]))
                phase.project(team, turns, turn, x, no, no)
                N = turns.shape[1] // (4 * H)
                turn_heads(team, turns.reshape(B, H, N, 4), flags[phase.REAL], means, covs, np.empty((3 * N + 1, S)))
                means, covs = (means[1], means[1]), (covs[1], covs[1])
            phase.step_heads(team, (q, k, v, noise), dynamics, flags, means, covs, (mean, var), np.empty((2, S)))
        if step != ATTENTION:
            logits = _slot(memory, slot[8], B, M)
            phase.project(team, logits, _linear(code), x, no, no)
            phase.gate(team, (mean, var), features, _matrix(code)[0], logits, flags)
        last, out_var = _linear(code), _matrix(code)
        phase.project(team, out, last, mean, yes, no)
        if out_var.size:
            phase.project(team, out_var, last, var, no, yes)
