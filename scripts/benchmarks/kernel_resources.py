"""Compile the Triton kernels for GPUs that are not here, and print what each needs.

The real launchers run on tensors without memory, so each kernel is built in the configuration that it would be given.
"""

import argparse
import itertools
import json
import os
import re
import subprocess
import sys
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

from kla.ops.inputs import LAYOUTS, Inputs, Options, check_inputs

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 89, 90, 100)}
TARGETS |= {"gfx942": GPUTarget("hip", "gfx942", 64)}
SIZES = {"diagonal": {"M": 256, "S": 16}, "full": {"H": 8, "S": 32, "D": 32}}  # the layer's, at a width of 256
# Of q and k, then of v, precision and dt. The diagonal layer passes "mixed" when it runs in bfloat16.
DTYPES = {name: [getattr(torch, name)] * 2 for name in ("float16", "bfloat16", "float32")}
DTYPES["mixed"] = [torch.float32, torch.bfloat16]
OPTIONS = "none", "layer", "dt", "flags", "all"
MULTIPROCESSORS = 108  # an A100's
INSTRUCTIONS = {  # in NVIDIA's assembly or AMD's
    "matrix": r"\b(?:[HD]G?MMA|UTC\w*MMA|v_mfma)",
    "float64": r"\b(?:D(?:ADD|MUL|FMA|SETP|MMA)\b|\w+(?:\.\w+)*\.F64|v_\w+_f64)",
    "barriers": r"\b(?:BAR\.SYNC|s_barrier)",
}


def inputs(covariance: str, dtype: str, options: str, sizes: dict[str, int]) -> Inputs:
    """`options` is "none", "layer", "dt", "flags" for a state, a mask and resets, or "all" of the last two.

    "layer" leaves out the variance, as layers do. In the full scan, it and "all" scale keys and queries to length 1,
    and "all" has two query heads for each belief.
    """

    def tensor(axes: str, dtype: torch.dtype) -> torch.Tensor:
        return torch.empty([sizes[axis] for axis in axes], dtype=dtype, device="meta")

    layout, (keys, values), flagged = LAYOUTS[covariance], DTYPES[dtype], options in ("flags", "all")
    tokens = [tensor(layout["q"], keys)] * 2 + [tensor(layout[name], values) for name in ("v", "precision")]
    if options == "all" and covariance == "full":
        tokens[0] = tokens[0].repeat(1, 1, 2, 1)
    dynamics = [tensor(layout["dynamics"], torch.float32)] * 2
    state: Any = tensor(layout["mean"], torch.float32), tensor(layout["cov"], torch.float32)
    state = state if flagged or sizes["T"] == 1 else None
    dt = tensor("BTM", values) if options in ("dt", "all") and covariance == "diagonal" else None
    flags = tensor("BT", torch.bool) if flagged else None
    return check_inputs(covariance, (*tokens, *dynamics), state, dt, flags, flags)  # type: ignore[arg-type]


def build(
    covariance: str, target: str, dtype: str, options: str, sizes: dict[str, int], names: list[str] | None = None
) -> dict[str, Any]:
    """The kernels of a training step on long sequences and of decoding a token, or those of them in `names`."""
    package, built, run = f"kla.ops.{covariance}.triton", {}, triton.JITFunction.run
    hip = mock.patch.object(torch.version, "hip", "any" if TARGETS[target].backend == "hip" else None)
    for module in [name for name in sys.modules if name.startswith(package)]:  # they look at the vendor on import
        del sys.modules[module]
    with hip:
        backend = import_module(package)
    asked = Options(with_var=options != "layer", unit=covariance == "full" and options in ("layer", "all"))

    def compile_only(kernel: Any, *args: Any, warmup: bool, **settings: Any) -> None:
        name = ("step" if x.v.shape[1] == 1 else kernel.__name__) + "_float64" * getattr(args[-1], "precise", False)
        if names is None or name in names:
            built[name] = run(kernel, *args, warmup=True, **settings)

    driver = SimpleNamespace(
        get_current_device=lambda: target, get_current_stream=lambda _: 0, get_current_target=lambda: TARGETS[target]
    )
    triton.runtime.driver.set_active(driver)
    with (
        mock.patch.object(triton.JITFunction, "run", compile_only),
        hip,
        mock.patch.object(backend, "multiprocessors", lambda _: MULTIPROCESSORS),
        mock.patch.object(backend, "generation", lambda _: TARGETS[target].arch // 10, create=True),
    ):
        x = inputs(covariance, dtype, options, {"T": 8192} | sizes)
        checkpoints = x.mean.new_empty(backend.checkpoint_size(x))
        mean, var, *last = backend.forward(x, checkpoints, asked)
        if x.mask is None:  # the gradients of a belief that nothing uses
            last = [t.new_zeros(()).expand(t.shape) for t in last]
        backend.backward(x, checkpoints, (mean, var, *last), asked)
        x = inputs(covariance, dtype, options, sizes | {"T": 1})
        backend.forward(x, None, asked)
    return built


def inspect(kernel: Any, tool: str, *flags: str) -> str:
    """What one of NVIDIA's tools, which come with Triton, says about a kernel."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [getattr(triton.knobs.nvidia, tool).path, *flags, file.name]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)


def resources(kernel: Any) -> dict[str, int]:
    """Registers and bytes of spills for each thread, bytes of shared memory, and instructions of some kinds."""
    if "cubin" in kernel.asm:
        text, patterns = inspect(kernel, "cuobjdump", "-res-usage", "-sass"), (r"REG:(\d+)", r"STACK:(\d+)")
    else:
        text, patterns = kernel.asm["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)")
    registers, spills = (int(re.findall(pattern, text)[0]) for pattern in patterns)
    found = {"warps": kernel.metadata.num_warps, "registers": registers, "spills": spills}
    return found | {"shared": kernel.metadata.shared} | {k: len(re.findall(p, text)) for k, p in INSTRUCTIONS.items()}


def table(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for *case, slots in itertools.product(args.scans, args.targets, args.dtypes, args.options, args.slots):
        sizes = SIZES[case[0]] | {"B": 2} | ({"S": slots, "D": slots} if slots else {})
        named = dict(zip(("scan", "target", "dtype", "options"), case, strict=True)) | {"slots": sizes["S"]}
        for name, kernel in build(*case, sizes, args.kernels).items():
            yield named | {"kernel": name} | resources(kernel)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=["bfloat16"])
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=["layer"], help=inputs.__doc__)
    parser.add_argument("--slots", nargs="+", type=int, default=[None], help="S, and the full scan's D")
    parser.add_argument("--kernels", nargs="+", help="such as scan, scan_adjoint, step or scan_float64 (default: all)")
    parser.add_argument("--json", action="store_true", help="print one object a line instead of a table")
    args = parser.parse_args()
    for i, found in enumerate(table(args)):
        if i == 0 and not args.json:
            print(f"| {' | '.join(found)} |\n{'|---' * len(found)}|")
        print(json.dumps(found) if args.json else f"| {' | '.join(map(str, found.values()))} |", flush=True)


if __name__ == "__main__":
    main()
