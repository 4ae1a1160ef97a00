"""The interpreter accepts code that the compiler rejects, so build the kernels for real GPUs too.

A build takes seconds, so each target gets a few kernels, in other dtypes and with other options.
`scripts/benchmarks/kernel_resources.py` builds any other combination.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
T4_SHARED_MEMORY = 64 * 1024


@pytest.mark.parametrize(
    ("scan", "target", "arguments", "names"),
    [
        (
            "diagonal",
            "sm_80",
            "--dtypes mixed --options all",
            "summarize carry scan summarize_adjoint carry_adjoint scan_adjoint step",
        ),
        ("diagonal", "gfx942", "--dtypes float16", "scan"),
        ("full", "sm_80", "--slots 128", "scan scan_adjoint scan_float64"),
        ("full", "sm_100", "--slots 64 --dtypes float32 --options all", "step"),
        ("full", "gfx942", "--slots 32", "summarize scan"),
    ],
)
def test_kernels_build_and_fit(scan, target, arguments, names):
    # In another process, because this one may have imported Triton as an interpreter.
    arguments = f"--json --scans {scan} --targets {target} {arguments} --kernels {names}".split()
    command = [sys.executable, ROOT / "scripts" / "benchmarks" / "kernel_resources.py", *arguments]
    path = os.pathsep.join([str(ROOT), *sys.path])
    lines = subprocess.check_output(command, text=True, env=os.environ | {"PYTHONPATH": path}).splitlines()
    kernels = [json.loads(line) for line in lines]
    assert {kernel["kernel"] for kernel in kernels} == set(names.split())
    for kernel in kernels:
        assert kernel["registers"] > 0, kernel
        assert kernel["shared"] <= T4_SHARED_MEMORY, kernel
        assert (kernel["float64"] > 0) == kernel["kernel"].endswith("float64"), kernel
        if not kernel["float64"]:
            assert kernel["spills"] == 0, kernel
            assert (kernel["matrix"] > 0) == (scan == "full"), kernel
        if scan == "diagonal" and kernel["kernel"] in ("scan", "summarize"):
            assert kernel["barriers"] == 0, kernel
