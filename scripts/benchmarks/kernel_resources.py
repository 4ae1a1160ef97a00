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
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

os.environ["TRITON_INTERPRET"] = "0"  # Triton reads it on import

import torch
import triton
from triton.backends.compiler import GPUTarget

from kla.ops.inputs import LAYOUTS, Inputs, Options, check_inputs
from kla.ops.runtime.triton import launch

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 89, 90, 100)}
TARGETS |= {"gfx942": GPUTarget("hip", "gfx942", 64)}
SIZES = {"diagonal": {"M": 256, "S": 16}, "full": {"H": 8, "S": 32, "D": 32}}  # the layer's, at a width of 256
# Of q and k, then of v, precision and dt. The diagonal layer passes "mixed" when it runs in bfloat16.
DTYPES = {name: [getattr(torch, name)] * 2 for name in ("float16", "bfloat16", "float32")}
DTYPES["mixed"] = [torch.float32, torch.bfloat16]
OPTIONS = "none", "layer", "packed", "dt", "flags", "all"
MULTIPROCESSORS = 108  # an A100's
INSTRUCTIONS = {  # in NVIDIA's assembly or AMD's
    "matrix": r"\b(?:[HD]G?MMA|UTC\w*MMA|v_mfma)",
    "float64": r"\b(?:D(?:ADD|MUL|FMA|SETP|MMA)\b|\w+(?:\.\w+)*\.F64|v_\w+_f64)",
    "barriers": r"\b(?:BAR\.SYNC|s_barrier)",
}


class Instruction(NamedTuple):
    text: str
    control: int  # the assembler's bits: stall, the scoreboards that it sets, and those that it waits for


def inputs(covariance: str, dtype: str, options: str, sizes: dict[str, int]) -> Inputs:
    """`options` is "none", "layer", "packed", "dt", "flags" for a state, a mask and resets, or "all" of the last two.

    "layer" leaves out the variance and scales keys and queries to length 1, and "packed" adds a mask and resets to
    that. "all" scales them too, and in the full scan it has two query heads for each belief.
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
    flags = tensor("BT", torch.bool) if flagged or options == "packed" else None
    return check_inputs(covariance, (*tokens, *dynamics), state, dt, flags, flags)  # type: ignore[arg-type]


class Launch(NamedTuple):
    kernel: str
    products: str  # the build of a full kernel
    is_idle: bool  # unless a head is flagged for that build, or has a NaN
    programs: int
    arguments: dict[str, Any]
    compile: Callable[[], Any]


@contextmanager
def _on(target: str) -> Iterator[None]:
    """Pretend to have this GPU, and a profiler: its compile hook makes Triton write each kernel's constants as JSON."""
    gpu = TARGETS[target]
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: target, get_current_stream=lambda _: 0, get_current_target=lambda: gpu
        )
    )
    with (
        mock.patch.object(torch.version, "hip", "any" if gpu.backend == "hip" else None),
        mock.patch.object(launch, "multiprocessors", lambda _: MULTIPROCESSORS),
        mock.patch.object(launch, "capability", lambda _: gpu.arch),
        triton.knobs.runtime.scope(),
    ):
        triton.knobs.runtime.jit_post_compile_hook = lambda **_: None
        yield


def launches(covariance: str, target: str, dtype: str, options: str, sizes: dict[str, int]) -> list[Launch]:
    """Those of a training step, and then those of decoding a token."""
    package, found, run = f"kla.ops.{covariance}.triton", [], triton.JITFunction.run
    for module in [name for name in sys.modules if name.startswith(package)]:  # they look at the GPU on import
        del sys.modules[module]
    asked = Options(with_var=options not in ("layer", "packed"), unit=options in ("layer", "packed", "all"))

    def note(kernel: Any, *args: Any, grid: tuple[int], warmup: bool, **settings: Any) -> None:
        def compile() -> Any:
            with _on(target):
                return run(kernel, *args, grid=grid, warmup=True, **settings)

        named = dict(zip(kernel.arg_names, args, strict=False)) | settings
        name = kernel.__name__ + "_back" * named.get("BACK", False) + "_cov" * named.get("TWO_SIDED", False)
        products, tier = (named["N"].HOW.value, named["N"].TIER.value) if "N" in named else ("", 0)
        found.append(Launch(name, products, tier > 0 or name == "replay", grid[0], named, compile))

    with _on(target), mock.patch.object(triton.JITFunction, "run", note):
        backend, x = import_module(package), inputs(covariance, dtype, options, {"T": 8192} | sizes)
        checkpoints = x.mean.new_empty(backend.checkpoint_size(x))
        mean, var, *last = backend.forward(x, checkpoints, asked)
        if options not in ("flags", "all"):  # the gradients of a belief that nothing uses
            last = [t.new_zeros(()).expand(t.shape) for t in last]
        backend.backward(x, checkpoints, (mean, var, *last), asked)
        backend.forward(inputs(covariance, dtype, options, sizes | {"T": 1}), None, asked)
    return found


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


def disassemble(kernel: Any) -> tuple[list[Instruction], list[tuple[int, int]]]:
    """An NVIDIA kernel's instructions, and for each jump the positions after it and of its goal."""
    pattern = r"^(\S+):$|/\*\w+\*/\s+(@!?U?P\w\s+)?([^;]+);\s+/\* \w+ \*/\s+/\* (\w+) \*/"
    code, labels, jumps = list[Instruction](), {}, []
    for label, guard, text, word in re.findall(pattern, inspect(kernel, "nvdisasm", "-c", "-hex"), re.MULTILINE):
        if label:
            labels[label] = len(code)
            continue
        code.append(Instruction(text, int(word, 16) >> 41))
        jumps += [(len(code), goal) for goal in re.findall(r"^BRA.*\((.*)\)", text)]
        if text.startswith("EXIT") and not guard:  # what follows is seldom called
            break
    return code, [(after, labels[goal]) for after, goal in jumps if goal in labels]


def longest_loop(kernel: Any) -> int:
    """In instructions."""
    return max([0, *(after - goal for after, goal in disassemble(kernel)[1])]) if "cubin" in kernel.asm else 0


def table(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for *case, slots in itertools.product(args.scans, args.targets, args.dtypes, args.options, args.slots):
        sizes = SIZES[case[0]] | {"B": 2} | ({"S": slots, "D": args.values or slots} if slots else {})
        named = dict(zip(("scan", "target", "dtype", "options"), case, strict=True)) | {"slots": sizes["S"]}
        for (name, products), one in {(one.kernel, one.products): one for one in launches(*case, sizes)}.items():
            if name in (args.kernels or [name]) and products in (args.products or [products]):
                start, kernel = time.monotonic(), one.compile()
                more = {"loop": longest_loop(kernel), "seconds": round(time.monotonic() - start)}
                yield named | {"kernel": name, "products": products} | resources(kernel) | more


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=["bfloat16"])
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=["layer"], help=inputs.__doc__)
    parser.add_argument("--slots", nargs="+", type=int, default=[None], help="S, and the full scan's D")
    parser.add_argument("--values", type=int, help="another D")
    parser.add_argument("--products", nargs="+", help="the full scan's builds, such as bf16 or float64 (default: all)")
    parser.add_argument("--kernels", nargs="+", help="such as scan, covariance or step (default: all)")
    parser.add_argument("--json", action="store_true", help="print one object a line instead of a table")
    args = parser.parse_args()
    for i, found in enumerate(table(args)):
        if i == 0 and not args.json:
            print(f"| {' | '.join(found)} |\n{'|---' * len(found)}|")
        print(json.dumps(found) if args.json else f"| {' | '.join(map(str, found.values()))} |", flush=True)


if __name__ == "__main__":
    main()
