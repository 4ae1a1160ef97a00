"""The exact filter fused for CPUs: in float32, and in float64 for the segments of tokens that need it.

The forward pass keeps the belief before every segment, and the backward pass recomputes one at a time. Each dtype has a
kernel of its own, so that most users never wait for the float64 one to compile.
"""

import math
from collections.abc import Callable
from itertools import cycle

import numpy as np
import torch
from torch import Tensor

from kla.ops.full.cpu import segments
from kla.ops.full.cpu.segments import SEGMENT, Plan
from kla.ops.inputs import Inputs, Options, Outputs
from kla.ops.runtime.cpu.arrays import Arrays, as_array, empty, in_huge_pages, to_arrays
from kla.ops.runtime.cpu.launch import launch, team_size
from kla.ops.runtime.cpu.matrices import padded
from kla.ops.runtime.quarantine import strictly_causal

_LIKE = np.empty(0, np.float32), np.empty(0, np.float64)


def _shapes(x: Inputs, keep_all: bool = True) -> list[tuple[int, ...]]:
    """Of the covariances, the means and the flags of a `Plan`."""
    (B, T, H, S), D = x.k.shape, x.v.shape[-1]
    count = (T + SEGMENT - 1) // SEGMENT
    beliefs = B * H, count if keep_all else 1, padded(S)
    return [(*beliefs, padded(S)), (*beliefs, padded(D)), (B * H, count)]


def checkpoint_size(x: Inputs, keep_all: bool = True) -> int:
    covs, means, flags = map(math.prod, _shapes(x, keep_all))
    return covs * (8 // x.mean.dtype.itemsize) + means + flags


def _plan(x: Inputs, buffer: Tensor, keep_all: bool = True) -> Plan:
    (covs, means, flags), flat = _shapes(x, keep_all), in_huge_pages(buffer).numpy()
    first, second = len(flat) - math.prod(flags) - math.prod(means), len(flat) - math.prod(flags)
    parts = flat[first:second].reshape(means), flat[:first].view(np.float64).reshape(covs), flat[second:].reshape(flags)
    return Plan(*parts, np.full(flags[0], -1), np.zeros(flags[0], np.int64))


def _run(kernel: Callable[..., None], x: Inputs, plan: Plan, end: int, *args: object) -> None:
    """Take turns between the dtypes until every task has reached the segment `end`."""
    threads, arrays, tasks = team_size((x.q.numel() + x.v.numel()) * x.q.shape[-1]), to_arrays(x), len(plan.next)
    for like in cycle(_LIKE[x.mean.dtype == torch.float64 :]):
        launch(kernel, tasks, threads, like, arrays, plan, *args)
        if (plan.next == end).all():
            return


def forward(x: Inputs, checkpoints: Tensor | None, options: Options) -> Outputs:
    return strictly_causal(lambda x: _forward(x, checkpoints, options), x)


def _forward(x: Inputs, checkpoints: Tensor | None, options: Options) -> Outputs:
    dtype, keep_all = x.mean.dtype, checkpoints is not None
    plan = _plan(x, empty([checkpoint_size(x, False)], dtype) if checkpoints is None else checkpoints, keep_all)
    plan.precise[:] = dtype == torch.float64
    out = [empty(shape, dtype) for shape in x.output_shapes(options)]
    _run(segments.forward, x, plan, plan.precise.shape[1], *options, tuple(t.numpy() for t in out))
    return out[0].to(x.v.dtype), out[1].to(x.v.dtype), out[2], out[3]


def backward(x: Inputs, checkpoints: Tensor, grads: Outputs, options: Options) -> list[Tensor]:
    dtype, plan = x.mean.dtype, _plan(x, checkpoints)
    plan.next[:] = plan.precise.shape[1] - 1
    found = [empty(t.shape, dtype) for t in x[:6]] + [empty(g.shape, dtype).copy_(g) for g in grads[2:]]
    d_var = as_array(grads[1], dtype)
    arrays = Arrays._make([*(t.numpy() for t in found), d_var, *[np.empty((0, 0), bool)] * 2])
    _run(segments.backward, x, plan, -1, (bool(d_var.any()), options.unit), (as_array(grads[0], dtype), d_var), arrays)
    return found
