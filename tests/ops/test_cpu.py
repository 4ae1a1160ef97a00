"""The CPU kernels as custom ops, among threads and processes, and on machines that lack things."""

import multiprocessing
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from kla.ops.inputs import check_inputs
from kla.ops.runtime.cpu import launch
from kla.ops.runtime.cpu.compiler import subroutine
from tests.ops.cases import assert_same, differentiate, scans

on_cpu = scans("cpu")


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def large(scan, B=1):
    """Enough work to be shared among threads."""
    return scan.inputs("state", "mask", B=B, T=400, M=70, S=16, H=3)


@on_cpu
def test_opcheck(scan):
    x = scan.inputs("dt", "mask", T=5)
    floats = tuple(t.requires_grad_() for t in list(x.values())[:6])
    inputs = check_inputs(scan.covariance, floats, None, x.get("dt"), x["attention_mask"], None)
    results = torch.library.opcheck(torch.ops.kla.scan.default, (scan.covariance, "cpu", *inputs, True))
    assert set(results.values()) == {"SUCCESS"}


@on_cpu
def test_second_derivatives_with_inputs_that_depend_on_each_other(scan):
    x = scan.inputs("mask", T=4, M=2, S=2, dtype=torch.float64)
    assert torch.autograd.gradgradcheck(lambda k: tuple(scan(x | {"k": k, "q": k.sin()})), x["k"].requires_grad_())


@on_cpu
def test_a_named_kernel_refuses_torch_func_with_the_fix(scan):
    x = scan.inputs(T=3)
    with pytest.raises(ValueError, match="backend='auto'"):
        torch.func.grad(lambda k: scan(x | {"k": k})[0].sum())(x["k"])


@on_cpu
@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("B", [1, 2])
def test_threads_share_the_work_and_leave_torch_as_it_was(scan, B, openmp, three_threads, monkeypatch):
    if not openmp:
        monkeypatch.setattr(launch, "_openmp", None)
    scan.check(large(scan, B))
    assert torch.get_num_threads() == 3
    assert (torch.full((200_000,), 1e-38) / 4).min() > 0  # denormals work again on every thread


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="denormals are slow only on x86")
def test_a_kernel_flushes_denormals_and_the_threads_that_it_starts_do_not(three_threads):
    small = torch.full((200_000,), 1e-38)

    @subroutine
    def quarter(start, stop, x):
        for i in range(start, stop):
            x[i] /= 4

    def with_a_new_team():
        launch.launch(quarter, len(small), 3, (x := small.clone()).numpy())
        return x.max(), (small / 4).min()

    with ThreadPoolExecutor(1) as pool:
        inside, after = pool.submit(with_a_new_team).result()
    assert inside == 0 < after


@on_cpu
def test_calls_from_several_python_threads(scan, three_threads):
    x = large(scan)
    expected = differentiate(scan, x)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: differentiate(scan, x), range(8)):
            assert_same(found, expected, 1e-5)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
@on_cpu
def test_a_forked_worker_after_a_call_in_the_parent(scan, three_threads):
    x = large(scan)
    expected = scan(x)[0].numpy()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(int((scan(x)[0].numpy() != expected).any()))
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_kernels_run_with_no_triton_no_compiler_and_nowhere_to_cache():
    program = """
import sys
sys.modules["triton"] = None
from numba.core import caching
def refuse(self):
    raise PermissionError("read-only")
caching._CacheLocator.ensure_cache_path = refuse  # permissions would not stop a test run as root
import torch, kla
layer, x = kla.KalmanLinearAttention(8), torch.randn(1, 5, 8)
fused, layer.backend = layer(x), "reference"
torch.testing.assert_close(fused, layer(x))
assert isinstance(kla.ops.runtime.cpu.launch.as_kernel(kla.ops.diagonal.cpu._forward)._cache, caching.NullCache)
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"PATH": ""})
