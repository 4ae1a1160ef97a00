"""The element-wise steps fused for CPUs: one pass over memory each way, and nothing kept but the inputs."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kla.ops.cpu.arrays import as_array, empty
from kla.ops.cpu.compiler import helper, inline, subroutine
from kla.ops.cpu.launch import launch, team_size
from kla.ops.cpu.simd import LANES, Vec, add_to, exp, full, load, store, total, where

ROWS = 64  # in a task of the steps that take a row at a time


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(as_array(t, torch.float32) for t in tensors)


@inline
def silu(x: Vec) -> tuple[Vec, Vec]:
    """The value and the slope."""
    sigmoid = 1 / (1 + exp(0 - x))
    value = x * sigmoid
    return value, sigmoid + value * (1 - sigmoid)


def _launch_conv(function: Callable, inputs: tuple[Tensor, ...], sources: Tensor | None, *outputs: Tensor) -> None:
    """A task is one sequence and a group of channels."""
    batch, threads = len(inputs[0]), team_size(inputs[0].numel())
    groups = threads // math.gcd(batch, threads)
    index = np.empty((0, 0, 0), np.int64) if sources is None else as_array(sources, torch.int64)
    launch(function, batch * groups, threads, groups, _arrays(*inputs), index, _arrays(*outputs))


def conv_silu(x: Tensor, conv_state: Tensor, weight: Tensor, bias: Tensor, sources: Tensor | None) -> Tensor:
    out = empty(x.shape, x.dtype)
    _launch_conv(conv_forward, (x, conv_state, weight, bias), sources, out)
    return out


def conv_silu_backward(
    grad: Tensor, x: Tensor, conv_state: Tensor, weight: Tensor, bias: Tensor, sources: Tensor | None
) -> tuple[Tensor | None, ...]:
    d_x, d_conv_state, d_taps = (
        empty(x.shape, x.dtype),
        x.new_zeros(conv_state.shape),
        x.new_zeros(len(x), len(weight) + 1, len(bias)),
    )
    _launch_conv(_conv_backward, (x, conv_state, weight, bias), sources, grad, d_x, d_conv_state, d_taps)
    d_taps = d_taps.sum(0)
    return d_x, d_conv_state, d_taps[:-1], d_taps[-1], None


@inline
def _channels(task: int, groups: int, width: int) -> tuple[int, int, int]:
    """A task's sequence, and where its channels start and stop."""
    b, group = divmod(task, groups)
    blocks = (width + LANES - 1) // LANES
    return b, blocks * group // groups * LANES, blocks * (group + 1) // groups * LANES


@inline
def _source(sources: np.ndarray, b: int, t: int, lag: int, lags: int) -> int:
    """The token read at a lag. Those of the conv state are negative, and one below them is none."""
    return sources[b, t, lag] - 1 - lags if sources.size else t - 1 - lag


@inline
def _convolve(inputs: tuple, sources: np.ndarray, b: int, t: int, first: int, last: int, sums: np.ndarray) -> None:
    x, conv_state, weight, bias = inputs
    lags = conv_state.shape[1]
    for m in range(first, last, LANES):
        store(sums, (m,), load(bias, (m,)) + load(weight, (0, m)) * load(x, (b, t, m)))
    for lag in range(lags):
        source = _source(sources, b, t, lag, lags)
        if source >= -lags:
            row = x[b, source] if source >= 0 else conv_state[b, lags + source]
            for m in range(first, last, LANES):
                add_to(sums, (m,), load(weight, (1 + lag, m)) * load(row, (m,)))


@subroutine
def conv_forward(start: int, stop: int, groups: int, inputs: tuple, sources: np.ndarray, outputs: tuple) -> None:
    (out,) = outputs
    for task in range(start, stop):
        b, first, last = _channels(task, groups, out.shape[2])
        for t in range(out.shape[1]):
            _convolve(inputs, sources, b, t, first, last, out[b, t])
            for m in range(first, last, LANES):
                store(out, (b, t, m), silu(load(out, (b, t, m)))[0])


@helper
def _conv_backward(start: int, stop: int, groups: int, inputs: tuple, sources: np.ndarray, outputs: tuple) -> None:
    d_total = np.empty_like(inputs[3])
    for task in range(start, stop):
        _conv_backward_task(task, groups, inputs, sources, outputs, d_total)


@inline
def _conv_backward_task(
    task: int, groups: int, inputs: tuple, sources: np.ndarray, outputs: tuple, d_total: np.ndarray
) -> None:
    (x, conv_state, weight, _), (grad, d_x, d_conv_state, d_taps) = inputs, outputs
    (b, first, last), lags = _channels(task, groups, x.shape[2]), conv_state.shape[1]
    for t in range(x.shape[1]):
        _convolve(inputs, sources, b, t, first, last, d_total)
        for m in range(first, last, LANES):
            d = load(grad, (b, t, m)) * silu(load(d_total, (m,)))[1]
            store(d_total, (m,), d)
            store(d_x, (b, t, m), d * load(weight, (0, m)))
            add_to(d_taps, (b, 0, m), d * load(x, (b, t, m)))
            add_to(d_taps, (b, 1 + lags, m), d)
        for lag in range(lags):
            source = _source(sources, b, t, lag, lags)
            if source >= -lags:
                row = x[b, source] if source >= 0 else conv_state[b, lags + source]
                d_row = d_x[b, source] if source >= 0 else d_conv_state[b, lags + source]
                for m in range(first, last, LANES):
                    d = load(d_total, (m,))
                    add_to(d_row, (m,), d * load(weight, (1 + lag, m)))
                    add_to(d_taps, (b, 1 + lag, m), d * load(row, (m,)))


def _row_tasks(x: Tensor) -> tuple[int, int]:
    return -(-x.numel() // (x.shape[-1] * ROWS)), team_size(x.numel())


def _flat(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(array.reshape(-1, array.shape[-1]) for array in _arrays(*tensors))


def _by_rows(function: Callable, *inputs: Tensor) -> Tensor:
    out = empty(inputs[0].shape, inputs[0].dtype)
    launch(function, *_row_tasks(out), *_flat(*inputs, out))
    return out


def gate(mean: Tensor, features: Tensor, skip: Tensor, logits: Tensor) -> Tensor:
    return _by_rows(gate_forward, mean, features, skip, logits)


def gate_backward(grad: Tensor, mean: Tensor, features: Tensor, skip: Tensor, logits: Tensor) -> tuple[Tensor, ...]:
    tasks, threads = _row_tasks(mean)
    d_mean, d_features, d_logits = (empty(mean.shape, mean.dtype) for _ in range(3))
    d_skip = skip.new_zeros(tasks, len(skip))
    launch(
        _gate_backward, tasks, threads, _flat(grad, mean, features, skip, logits, d_mean, d_features, d_skip, d_logits)
    )
    return d_mean, d_features, d_skip.sum(0), d_logits


@subroutine
def gate_forward(
    start: int, stop: int, mean: np.ndarray, features: np.ndarray, skip: np.ndarray, logits: np.ndarray, out: np.ndarray
) -> None:
    for i in range(start * ROWS, min(stop * ROWS, len(out))):
        for m in range(0, out.shape[1], LANES):
            mixed = load(mean, (i, m)) + load(skip, (0, m)) * load(features, (i, m))
            store(out, (i, m), mixed * silu(load(logits, (i, m)))[0])


@subroutine
def _gate_backward(start: int, stop: int, arrays: tuple) -> None:
    grad, mean, features, skip, logits, d_mean, d_features, d_skip, d_logits = arrays
    for i in range(start * ROWS, min(stop * ROWS, len(grad))):
        for m in range(0, grad.shape[1], LANES):
            value, slope = silu(load(logits, (i, m)))
            d_out, feature, weight = load(grad, (i, m)), load(features, (i, m)), load(skip, (0, m))
            store(d_logits, (i, m), d_out * slope * (load(mean, (i, m)) + weight * feature))
            store(d_mean, (i, m), d_out * value)
            store(d_features, (i, m), d_out * value * weight)
            add_to(d_skip, (i // ROWS, m), d_out * value * feature)


def softplus(x: Tensor) -> Tensor:
    return _by_rows(softplus_forward, x)


def softplus_backward(grad: Tensor, x: Tensor) -> tuple[Tensor]:
    return (_by_rows(_softplus_backward, grad, x),)


@inline
def softplus_of(x: Vec) -> Vec:
    """max(x, 0) + log(1 + e) with e = exp(−|x|), where the logarithm is 2·artanh(e / (2 + e))."""
    e = exp(where(x < 0, x, 0 - x))
    s = e / (2 + e)
    z = s * s
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * (1 / 11 + z * (1 / 13))))))
    return where(x < 0, 0, x) + 2 * s * series


@subroutine
def softplus_forward(start: int, stop: int, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(start * ROWS, min(stop * ROWS, len(x))):
        for m in range(0, x.shape[1], LANES):
            store(out, (i, m), softplus_of(load(x, (i, m))))


@subroutine
def _softplus_backward(start: int, stop: int, grad: np.ndarray, x: np.ndarray, d_x: np.ndarray) -> None:
    for i in range(start * ROWS, min(stop * ROWS, len(x))):
        for m in range(0, x.shape[1], LANES):
            store(d_x, (i, m), load(grad, (i, m)) / (1 + exp(0 - load(x, (i, m)))))


def unit(x: Tensor) -> Tensor:
    return _by_rows(_unit_forward, x)


def unit_backward(grad: Tensor, x: Tensor) -> tuple[Tensor]:
    return (_by_rows(_unit_backward, grad, x),)


@inline
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    sums = full(x, 0)
    for m in range(0, len(x), LANES):
        sums += load(x, (m,)) * load(y, (m,))
    return total(sums)


@inline
def unit_scale(x: np.ndarray) -> float:
    return 1 / math.sqrt(_dot(x, x) + 1e-12)


@inline
def to_unit(x: np.ndarray, out: np.ndarray) -> None:
    scale = unit_scale(x)
    for m in range(0, len(x), LANES):
        store(out, (m,), scale * load(x, (m,)))


@inline
def reverse_unit(grad: np.ndarray, x: np.ndarray, d_x: np.ndarray) -> None:
    scale = unit_scale(x)
    along = _dot(grad, x) * scale * scale
    for m in range(0, len(x), LANES):
        store(d_x, (m,), scale * (load(grad, (m,)) - along * load(x, (m,))))


@subroutine
def _unit_forward(start: int, stop: int, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(start * ROWS, min(stop * ROWS, len(x))):
        to_unit(x[i], out[i])


@subroutine
def _unit_backward(start: int, stop: int, grad: np.ndarray, x: np.ndarray, d_x: np.ndarray) -> None:
    for i in range(start * ROWS, min(stop * ROWS, len(x))):
        reverse_unit(grad[i], x[i], d_x[i])
