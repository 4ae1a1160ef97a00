"""Where Triton is absent or cannot build a kernel, `auto` warns once and uses torch, and `triton` raises."""

import sys
import warnings
from dataclasses import replace
from importlib import import_module
from itertools import count

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from kla.ops import custom_op, dispatch
from kla.ops.triton import fallback
from tests.ops.cases import assert_same, differentiate, scans

CAUSES = {"import": "could not be imported.*pip install", "forward": "no ptxas", "backward": "no ptxas"}


@pytest.fixture
def auto(scan, monkeypatch):
    """`scan` with backend="auto", in a process that prefers Triton and has not yet seen it fail."""
    monkeypatch.setattr(type(scan), "device", scan.device)
    monkeypatch.setattr(dispatch, "auto_backend", lambda device, dtype: "triton")
    monkeypatch.setattr(fallback, "failed", set())
    monkeypatch.setattr(custom_op, "_kernel", custom_op._kernel.__wrapped__)
    return replace(scan, backend="auto")


def break_triton(monkeypatch, covariance, stage, times=100, message="no ptxas"):
    def run(*args, **kwargs):
        if next(calls) < times:
            raise OSError(message)
        return sound(*args, **kwargs)

    kernels = import_module(f"kla.ops.{covariance}.triton")
    if stage == "import":
        monkeypatch.setitem(sys.modules, "triton", None)
    else:
        kernel = kernels.forward_kernels.scan if stage == "forward" else kernels.backward_kernels.scan_adjoint
        calls, sound = count(), kernel.run
        monkeypatch.setattr(kernel, "run", run)


@scans("triton")
@pytest.mark.filterwarnings("error:.*slower torch backend")
def test_auto_runs_the_kernels_while_they_work(scan, auto):
    x = scan.inputs("state", B=1, T=3)
    assert_same(differentiate(auto, x), differentiate(scan, x), 0)


@scans("triton")
@pytest.mark.parametrize("stage", CAUSES)
def test_auto_warns_once_and_is_still_right(scan, auto, monkeypatch, stage):
    break_triton(monkeypatch, scan.covariance, stage)
    x = scan.inputs("state", "dt", "mask", "missing", B=1, T=4)
    with pytest.warns(UserWarning, match=f"slower torch backend.*{CAUSES[stage]}") as caught:
        warnings.simplefilter("always")
        auto.check(x)
        auto.check(x)
    assert sum("slower" in str(warning.message) for warning in caught) == 1


@scans("triton")
@pytest.mark.parametrize("stage", CAUSES)
def test_activation_checkpointing_survives_the_switch(scan, auto, monkeypatch, stage):
    break_triton(monkeypatch, scan.covariance, stage)
    x, device = scan.inputs("state", B=1, T=4), torch.device("cuda")
    assert dispatch.backend_in_use(scan.covariance, "auto", device, torch.float32) == "triton"
    with pytest.warns(UserWarning, match="slower torch backend"):
        found = differentiate(lambda x: checkpoint(auto, x, use_reentrant=False), x)
    assert_same(found, differentiate(replace(scan, backend="reference"), x))
    assert dispatch.backend_in_use(scan.covariance, "auto", device, torch.float32) == "torch"


@scans("triton")
@pytest.mark.filterwarnings("error:.*slower torch backend")
def test_a_passing_error_does_not_switch(scan, auto, monkeypatch):
    x = scan.inputs(B=1, T=2)
    break_triton(monkeypatch, scan.covariance, "forward", 3, "Triton Error [CUDA]: out of memory")
    with pytest.raises(torch.OutOfMemoryError):
        auto(x)
    assert_same(dict(enumerate(auto(x))), dict(enumerate(scan(x))), 0)  # this call fails once, and tries again
    assert not fallback.failed


@scans("triton")
def test_a_compiled_graph_falls_back_too(scan, auto, monkeypatch):
    break_triton(monkeypatch, scan.covariance, "forward")
    x = scan.inputs(B=1, T=4)
    x["v"] = x["v"].bfloat16()
    compiled = torch.compile(lambda x: auto(x), fullgraph=True, backend="aot_eager")
    with pytest.warns(UserWarning, match="slower torch backend"):
        assert_same(differentiate(compiled, x), differentiate(replace(scan, backend="torch"), x), 1e-2)


@scans("triton")
@pytest.mark.parametrize("stage", CAUSES)
def test_the_named_backend_raises_with_the_cause(scan, auto, monkeypatch, stage):
    break_triton(monkeypatch, scan.covariance, stage)
    with pytest.raises(RuntimeError, match=CAUSES[stage]):
        differentiate(scan, scan.inputs(B=1, T=2))


@pytest.mark.parametrize(
    ("device", "dtype", "backend"),
    [
        ("cuda:1", torch.bfloat16, "triton"),
        ("cuda", torch.float32, "triton"),
        ("cuda", torch.float64, "torch"),
        ("mps", torch.float32, "torch"),
        ("cpu", torch.float64, "cpu"),
    ],
)
def test_what_auto_picks(device, dtype, backend):
    assert dispatch.auto_backend(torch.device(device), dtype) == backend
