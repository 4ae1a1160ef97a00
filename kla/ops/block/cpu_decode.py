"""One token through a whole layer or block in one kernel: here PyTorch's dispatch costs more than the sums.

A linear layer is (weight, bias) and a norm is (weight, eps). A part that is None is left out when the kernel compiles.
"""

from typing import Any, NamedTuple

import numpy as np

from kla.ops.block import cpu_phases as phase
from kla.ops.cpu.launch import helper, inline, kernel, launch, team_size
from kla.ops.cpu.team import counters


class Step(NamedTuple):
    """The arrays of a call. A state is (mean, cov, window)."""

    flags: Any  # [2, B]: whether a token is real, and whether it resets
    old: Any
    new: Any
    var: Any  # of the output; empty if nobody wants it


def decode(x: np.ndarray, out: np.ndarray, sizes: tuple[int, int], *parts: Any) -> None:
    """`sizes` are the number of weights, and of activations for each row. `parts` are those of `_block`."""
    threads = team_size(sizes[0] * len(x) // 2)
    launch(_block, threads, threads, counters(), np.empty(len(x) * sizes[1], np.float32), x, out, *parts)


def attend(inputs: tuple[np.ndarray, ...], out: np.ndarray, *parts: Any) -> None:
    (B, E), threads = out.shape, team_size(2 * out.size * out.shape[1])
    launch(_attention, threads, threads, counters(), np.empty(B * 8 * E, np.float32), inputs, out, *parts)


@helper
def _take(pool: tuple, width: int) -> np.ndarray:
    """The next activations [B, width] from memory that the threads share."""
    memory, rows, used = pool
    used[0] += rows * width
    return memory[used[0] - rows * width : used[0]].reshape(rows, width)


@inline
def _apply(team: tuple, out: np.ndarray, linear: tuple, x: np.ndarray, add: bool) -> None:
    phase.project(team, out, linear, x, add, len(x) < 0)  # no literal, which would compile the phase again


@helper
def _project(team: tuple, pool: tuple, linear: tuple, x: np.ndarray) -> np.ndarray:
    out = _take(pool, len(linear[0]))
    _apply(team, out, linear, x, len(x) < 0)
    return out


@helper
def _normalise(team: tuple, pool: tuple, norm: tuple, x: np.ndarray) -> np.ndarray:
    out = _take(pool, x.shape[1])
    phase.normalise(team, out, norm[0], norm[1], x)
    return out


@helper
def _channels(
    team: tuple, pool: tuple, weights: tuple, features: np.ndarray, v: np.ndarray, step: Step, read: tuple
) -> None:
    qk_proj, precision_proj, dynamics = weights
    qk, slots = _project(team, pool, qk_proj, features), dynamics[0].shape[1]
    precision = _project(team, pool, precision_proj, qk[:, 2 * slots :].copy())
    phase.prepare_channels(team, qk, slots, precision)
    phase.step_channels(team, (qk, v, precision), dynamics, step.flags, step.old[:2], step.new[:2], read)


@helper
def _heads(team: tuple, pool: tuple, weights: tuple, inputs: tuple, v: np.ndarray, step: Step, read: tuple) -> None:
    q_proj, k_proj, noise_proj, dynamics = weights
    q, k = _project(team, pool, q_proj, inputs[0]), _project(team, pool, k_proj, inputs[1])
    tokens, scratch = (q, k, v, _project(team, pool, noise_proj, inputs[1])), np.empty(step.old[0].shape[2])
    phase.step_heads(team, tokens, dynamics, step.flags, step.old[:2], step.new[:2], read, scratch)


@helper
def _project_out(team: tuple, out: np.ndarray, linear: tuple, read: tuple, var: np.ndarray, add: bool) -> None:
    _apply(team, out, linear, read[0], add)
    if var.size:
        phase.project(team, var, linear, read[1], var.size < 0, var.size > 0)


@kernel
def _block(
    start: int,
    stop: int,
    shared: np.ndarray,
    memory: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    norm: Any,
    layer: Any,
    diagonal: Any,
    full: Any,
    step: Any,
    mlp: Any,
) -> None:
    """Add the layer's output for x to `out`, and then the MLP's output for that sum."""
    team, pool, yes = (shared, np.zeros(1, np.int64)), (memory, len(x), np.zeros(1, np.int64)), len(x) > 0
    if norm is not None:
        x = _normalise(team, pool, norm, x)
    if layer is not None:
        in_proj, conv, v_proj, skip, gate_proj, out_proj = layer
        features = _project(team, pool, in_proj, x)
        phase.encode(team, features, conv, step.flags, step.old[2], step.new[2])
        v, read = _project(team, pool, v_proj, features), (_take(pool, len(skip)), _take(pool, len(skip)))
        if diagonal is not None:
            _channels(team, pool, diagonal, features, v, step, read)
        if full is not None:
            _heads(team, pool, full, (features, features), v, step, read)
        phase.gate(team, read, features, skip, _project(team, pool, gate_proj, x), step.flags)
        _project_out(team, out, out_proj, read, step.var, yes)
    if mlp is not None:
        mlp_norm, up_proj, down_proj = mlp
        both = _project(team, pool, up_proj, _normalise(team, pool, mlp_norm, out))
        hidden = _take(pool, both.shape[1] // 2)
        phase.swiglu(team, hidden, both)
        _apply(team, out, down_proj, hidden, yes)


@kernel
def _attention(
    start: int,
    stop: int,
    shared: np.ndarray,
    memory: np.ndarray,
    inputs: tuple,
    out: np.ndarray,
    heads: tuple,
    v_proj: tuple,
    out_proj: tuple,
    step: Step,
) -> None:
    """The drop-in, from its query, key and value."""
    team, pool, width = (shared, np.zeros(1, np.int64)), (memory, len(out), np.zeros(1, np.int64)), out.shape[1]
    v, read = _project(team, pool, v_proj, inputs[2]), (_take(pool, width), _take(pool, width))
    _heads(team, pool, heads, inputs[:2], v, step, read)
    _project_out(team, out, out_proj, read, step.var, len(out) < 0)
