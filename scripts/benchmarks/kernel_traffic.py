"""Count the bytes that the Triton kernels move for each bfloat16 token, by watching them in the interpreter.

Every program does the same work, so this runs one and scales it to 256 channels or 8 heads. A token's cost is the
difference between two lengths. "Moved" counts each address that a program reads once, and each that it writes once: it
takes a cache to hold what a program reuses. "Requested" counts every access. Both include the sums left to torch.
"Minimum" is what it takes to read each input once and write each result once.
"""

import os
from collections.abc import Callable
from importlib import import_module
from typing import Any
from unittest import mock

os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it on import

import numpy as np
import torch
from triton.runtime import interpreter

from kla.ops.diagonal.triton import CHANNELS, CHUNK
from kla.ops.full import triton as full
from kla.ops.inputs import LAYOUTS, Inputs, check_inputs

PROGRAMS = 8  # for each sequence: 256 channels, or 8 heads
# The covariance, its slots, the dtype, and whether time is split.
CASES = [
    ("diagonal", 16, torch.bfloat16, False),
    ("diagonal", 16, torch.bfloat16, True),
    *(("full", slots, torch.bfloat16, False) for slots in (32, 64, 128)),
]
CALL, PATCHED = interpreter.InterpretedFunction.__call__, set()


def inputs(covariance: str, slots: int, dtype: torch.dtype, T: int) -> Inputs:
    layout, sizes = LAYOUTS[covariance], {"B": 1, "T": T, "M": CHANNELS, "H": 1, "S": slots, "D": slots}
    axes = [layout[name] for name in ("q", "q", "v", "precision", "dynamics", "dynamics")]
    tensors: Any = [torch.zeros([sizes[a] for a in shape], dtype=dtype) for shape in axes]
    return check_inputs(covariance, tensors, None, None, None, None)


def call_quickly(function: Any, *args: Any, **kwargs: Any) -> Any:
    if function in PATCHED:
        return function.rewrite()(*args, **kwargs)
    PATCHED.add(function)
    return CALL(function, *args, **kwargs)


def count(backend: Any, work: Callable[[], Any]) -> np.ndarray:
    """The bytes that the launches of `work` move and request."""
    builder, launch, total = interpreter.interpreter_builder, backend.launch, np.zeros(2)
    seen: list[tuple[str, int, np.ndarray]] = []

    def watch(name: str, mask_position: int) -> Any:
        def access(*args: Any) -> Any:
            size = args[0].get_element_ty().primitive_bitwidth // 8
            seen.append((name, size, np.unique(args[0].data[args[mask_position].data])))
            return original(*args)

        original = getattr(builder, name)
        return mock.patch.object(builder, name, access)

    def counted_launch(*args: Any, **options: Any) -> None:
        PATCHED.clear()
        launch(*args, **options)
        for kind in {access[:2] for access in seen}:
            addresses = np.concatenate([access[2] for access in seen if access[:2] == kind])
            total[:] += kind[1] * len(np.unique(addresses)), kind[1] * len(addresses)
        seen.clear()

    with (
        watch("create_masked_load", 1),
        watch("create_masked_store", 2),
        mock.patch.object(backend, "launch", counted_launch),
        # The interpreter patches `triton.language` anew at every call of a helper, which is most of its time.
        mock.patch.object(interpreter.InterpretedFunction, "__call__", call_quickly),
    ):
        work()
    return total


def traffic(covariance: str, x: Inputs, split: bool) -> np.ndarray:
    """[forward, backward] × [minimum, moved, requested] for a whole layer."""
    backend = import_module(f"kla.ops.{covariance}.triton")
    checkpoints = x.mean.new_zeros(backend.checkpoint_size(x))
    grads = tuple(torch.zeros_like(t) for t in (x.v, x.precision, x.mean, x.cov))
    with mock.patch.object(backend, "multiprocessors", lambda _: 108 * split if covariance == "diagonal" else 1):
        forward = PROGRAMS * count(backend, lambda: backend.forward(x, checkpoints))
        backward = PROGRAMS * count(backend, lambda: backend.backward(x, checkpoints, grads))
    given = PROGRAMS * sum(t.nbytes for t in x[:6])
    if covariance == "diagonal":  # programs share q and k; torch adds up their float32 shares of dq and dk, and casts
        given -= (PROGRAMS - 1) * 2 * x.q.nbytes
        backward += 2 * ((PROGRAMS + 1) * 4 * x.q.numel() + (x.q.itemsize < 4) * (4 * x.q.numel() + x.q.nbytes))
    read_out = PROGRAMS * (x.v.nbytes + x.precision.nbytes)
    return np.array([[given + read_out, *forward], [2 * given + read_out, *backward]])


def main() -> None:
    print("| case | pass | minimum | moved | requested |\n|---|---|---|---|---|")
    for covariance, slots, dtype, split in CASES:
        T = (
            CHUNK if covariance == "diagonal" else full.CHUNK * full.SEGMENT * max(1, slots // 64)
        )  # between checkpoints
        short, long = (
            traffic(covariance, inputs(covariance, slots, dtype, n * T), split) for n in (1 + split, 2 + split)
        )
        case = ", ".join([covariance, f"{slots} slots", *["split time"] * split])
        for name, (least, *found) in zip(("forward", "backward"), (long - short) / T, strict=True):
            ratios = " | ".join(f"{n:,.0f} ({n / least:.2f}×)" for n in found)
            print(f"| {case} | {name} | {least:,.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
