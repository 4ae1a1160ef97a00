"""The interpreter accepts code that the compiler rejects, so build the kernels for real GPUs too.

A build takes seconds, so each target gets some of the kernels. `scripts/benchmarks/kernel_resources.py` builds any
other combination. It always sets a compile hook, as a profiler does. `.ci/run` repeats this file under Triton 3.6.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import triton

ROOT = Path(__file__).parents[3]
SHARED_MEMORY = {"sm_75": 64, "sm_80": 163, "sm_89": 99, "sm_90": 227, "sm_100": 227, "gfx942": 64}  # KB
DIAGONAL = "summarize carry scan summarize_adjoint carry_adjoint scan_adjoint step"
FULL = "unroll covariance transition carry read read_back carry_back mean_back carry_back_cov gain_back"
RECURRENT = "step", "replay"


def build(scan, target, arguments, names):
    # In another process, because this one may have imported Triton as an interpreter.
    arguments = f"--json --scans {scan} --targets {target} {arguments} --kernels {names}".split()
    command = [sys.executable, ROOT / "scripts" / "benchmarks" / "kernel_resources.py", *arguments]
    path = os.pathsep.join([str(ROOT), *sys.path])
    lines = subprocess.check_output(command, text=True, env=os.environ | {"PYTHONPATH": path}).splitlines()
    kernels = [json.loads(line) for line in lines]
    assert {kernel["kernel"] for kernel in kernels} == set(names.split())
    for kernel in kernels:
        assert kernel["registers"] > 0, kernel
        assert kernel["shared"] <= 1024 * SHARED_MEMORY[target], kernel
    return kernels


@pytest.mark.parametrize(
    ("target", "arguments", "names"),
    [
        ("sm_80", "--dtypes mixed --options all", DIAGONAL),
        ("sm_90", "--dtypes mixed --options packed", "scan scan_adjoint step"),
        ("gfx942", "--dtypes float16", "scan"),
    ],
)
def test_the_diagonal_kernels_build_and_fit(target, arguments, names):
    for kernel in build("diagonal", target, arguments, names):
        assert kernel["float64"] == kernel["matrix"] == 0, kernel
        assert kernel["spills"] <= (256 if kernel["kernel"] == "scan_adjoint" else 0), kernel
        if kernel["kernel"] in ("scan", "summarize") and not triton.__version__.startswith(
            "3.6"
        ):  # it converts layouts
            assert kernel["barriers"] == 0, kernel


@pytest.mark.parametrize(
    ("target", "arguments", "names"),
    [
        ("sm_80", "--options all --products bf16 --slots 20 --values 70", "mean_back gain_back step"),
        ("sm_80", "--options all --products float64 --slots 16", FULL),
        ("sm_89", "--options packed --products bf16 bf16x3 --slots 128", "transition read gain_back"),
        ("sm_90", "--options packed --products bf16 --slots 64", f"{FULL} step"),
        ("sm_90", "--options all --dtypes float32 --products tf32x3 --slots 16", "covariance read mean_back"),
        ("sm_75", "--options layer --dtypes float16 --products float32 --slots 16", "covariance read step replay"),
        ("sm_100", "--options layer --products bf16 --slots 64", "covariance read carry_back_cov replay"),
        ("gfx942", "--options layer --products bf16 --slots 64", "covariance read gain_back replay"),
    ],
)
def test_the_full_kernels_build_and_fit(target, arguments, names):
    for kernel in build("full", target, arguments, names):
        assert (kernel["float64"] > 0) == (kernel["products"] == "float64" or kernel["kernel"] in RECURRENT), kernel
        assert (kernel["matrix"] > 0) == (target != "sm_75" and kernel["kernel"] not in ("unroll", *RECURRENT)), kernel
        assert kernel["spills"] <= 3072, kernel


@pytest.mark.parametrize("target", ["sm_80", "sm_90"])
def test_the_elimination_keeps_its_layout(target):
    """The loop has about 1,500 instructions, and several times as many if each token converts a layout."""
    (kernel,) = build("full", target, "--options packed --products bf16 --slots 64", "covariance")
    assert 500 < kernel["loop"] < 2500
    assert kernel["barriers"] < 64 and kernel["spills"] == 0
