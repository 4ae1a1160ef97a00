"""Compile the Triton kernels for GPUs that are not here, and print what each needs.

The real launchers run on tensors without memory, so each kernel is built in the configuration that it would be given.
"""

import argparse
import itertools
import json
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from importlib import import_module
from types import SimpleNamespace
from typing import Any
from unittest import mock

os.environ["TRITON_INTERPRET"] = "0"  # Triton reads it on import

import torch
import triton
from triton.backends.compiler import GPUTarget

from kla.ops.inputs import LAYOUTS, Inputs, check_inputs

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 90, 100)} | {"gfx942": GPUTarget("hip", "gfx942", 64)}
SIZES = {"diagonal": {"M": 256, "S": 16}, "full": {"H": 8, "S": 32, "D": 32}}  # the layer's, at a width of 256
# Of q and k, then of v, precision and dt. The layers pass "mixed" when they run in bfloat16.
DTYPES = {name: [getattr(torch, name)] * 2 for name in ("float16", "bfloat16", "float32")}
DTYPES["mixed"] = [torch.float32, torch.bfloat16]
OPTIONS = "none", "dt", "flags", "all"
MULTIPROCESSORS = 108  # an A100's: time is then split for a batch of 1, and not for a batch of 8


def inputs(covariance: str, dtype: str, options: str, sizes: dict[str, int]) -> Inputs:
    """`options` is "none", "dt", "flags" for a state, a mask and resets, or "all" of those."""

    def tensor(axes: str, dtype: torch.dtype) -> torch.Tensor:
        return torch.empty([sizes[axis] for axis in axes], dtype=dtype, device="meta")

    layout, (keys, values), flagged = LAYOUTS[covariance], DTYPES[dtype], options in ("flags", "all")
    tokens = [tensor(layout["q"], keys)] * 2 + [tensor(layout[name], values) for name in ("v", "precision")]
    dynamics = [tensor(layout["dynamics"], torch.float32)] * 2
    state: Any = tensor(layout["mean"], torch.float32), tensor(layout["cov"], torch.float32)
    state = state if flagged or sizes["T"] == 1 else None
    dt = tensor("BTM", values) if options in ("dt", "all") and covariance == "diagonal" else None
    flags = tensor("BT", torch.bool) if flagged else None
    return check_inputs(covariance, (*tokens, *dynamics), state, dt, flags, flags)  # type: ignore[arg-type]


def build(covariance: str, target: str, dtype: str, options: str, sizes: dict[str, int]) -> dict[str, Any]:
    """The kernels of a training step on long sequences, and of decoding a token."""
    backend, built, run = import_module(f"kla.ops.{covariance}.triton"), {}, triton.JITFunction.run

    def compile_only(kernel: Any, *args: Any, warmup: bool, **settings: Any) -> None:
        built[kernel.__name__] = run(kernel, *args, warmup=True, **settings)

    driver = SimpleNamespace(
        get_current_device=lambda: target, get_current_stream=lambda _: 0, get_current_target=lambda: TARGETS[target]
    )
    triton.runtime.driver.set_active(driver)
    with (
        mock.patch.object(triton.JITFunction, "run", compile_only),
        mock.patch.object(torch.version, "hip", "any" if TARGETS[target].backend == "hip" else None),
        mock.patch.object(backend, "multiprocessors", lambda _: MULTIPROCESSORS, create=True),
    ):
        x = inputs(covariance, dtype, options, sizes | {"T": 4096})
        checkpoints = x.mean.new_empty(backend.checkpoint_size(x))
        mean, var, *last = backend.forward(x, checkpoints)
        if x.mask is None:  # the gradients of a belief that nothing uses
            last = [t.new_zeros(()).expand(t.shape) for t in last]
        backend.backward(x, checkpoints, (mean, var, *last))
        training = dict(built)
        backend.forward(inputs(covariance, dtype, options, sizes | {"T": 1}), None)
    return training | {"step": built.get("step", built["scan"])}  # the full scan's step is its `scan` without traces


def resources(kernel: Any) -> dict[str, int]:
    """Registers and bytes of spills for each thread, and bytes of shared memory for each program."""
    if "cubin" in kernel.asm:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(kernel.asm["cubin"])
            file.flush()
            text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        patterns = r"REG:(\d+)", r"STACK:(\d+)"
    else:
        text, patterns = kernel.asm["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)")
    registers, spills = (int(re.findall(pattern, text)[0]) for pattern in patterns)
    return {
        "warps": kernel.metadata.num_warps,
        "registers": registers,
        "spills": spills,
        "shared": kernel.metadata.shared,
    }


def table(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for case in itertools.product(args.scans, args.targets, args.dtypes, args.options, args.batches):
        sizes = SIZES[case[0]] | {"B": case[-1]} | ({"S": args.slots, "D": args.slots} if args.slots else {})
        named = dict(zip(("scan", "target", "dtype", "options", "batch"), case, strict=True))
        for name, kernel in build(*case[:-1], sizes).items():
            yield named | {"kernel": name} | resources(kernel)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=["mixed"])
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=["none"], help=inputs.__doc__)
    parser.add_argument("--batches", nargs="+", type=int, default=[1], help="1 splits time (default), 8 does not")
    parser.add_argument("--slots", type=int, help="S, and the full scan's D, instead of the layer's defaults")
    parser.add_argument("--json", action="store_true", help="print one object a line instead of a table")
    args = parser.parse_args()
    for i, found in enumerate(table(args)):
        if i == 0 and not args.json:
            print(f"| {' | '.join(found)} |\n{'|---' * len(found)}|")
        print(json.dumps(found) if args.json else f"| {' | '.join(map(str, found.values()))} |", flush=True)


if __name__ == "__main__":
    main()
