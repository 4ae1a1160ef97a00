"""The interpreter accepts code that the compiler rejects, so build every kernel for real GPUs too.

Each target gets other dtypes and options; `scripts/benchmarks/kernel_resources.py` builds any other combination.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
T4_SHARED_MEMORY = 64 * 1024
WHOLE = {
    *(("diagonal", kernel) for kernel in ("scan", "scan_adjoint", "step")),
    *(("full", kernel) for kernel in ("scan", "scan_adjoint", "replay", "step")),
}
SPLIT = WHOLE | {("diagonal", kernel) for kernel in ("summarize", "carry", "summarize_adjoint", "carry_adjoint")}


@pytest.mark.parametrize(
    ("target", "dtype", "options", "batch"),
    [
        ("sm_75", "float16", "flags", 8),
        ("sm_80", "bfloat16", "all", 1),
        ("sm_90", "mixed", "none", 1),
        ("sm_100", "float32", "dt", 1),
        ("gfx942", "mixed", "all", 1),
    ],
)
def test_kernels_build_and_fit(target, dtype, options, batch):
    # In another process, because this one may have imported Triton as an interpreter.
    arguments = f"--json --targets {target} --dtypes {dtype} --options {options} --batches {batch}".split()
    command = [sys.executable, ROOT / "scripts" / "benchmarks" / "kernel_resources.py", *arguments]
    path = os.pathsep.join([str(ROOT), *sys.path])
    lines = subprocess.check_output(command, text=True, env=os.environ | {"PYTHONPATH": path}).splitlines()
    kernels = [json.loads(line) for line in lines]
    assert {(kernel["scan"], kernel["kernel"]) for kernel in kernels} == (SPLIT if batch == 1 else WHOLE)
    for kernel in kernels:
        assert kernel["registers"] > 0, kernel
        assert kernel["shared"] <= T4_SHARED_MEMORY, kernel
        assert kernel["spills"] == 0 or target == "gfx942", kernel
