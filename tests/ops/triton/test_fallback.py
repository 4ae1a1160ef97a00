"""Where Triton is absent, or a kernel is wrong or cannot be built, `auto` warns once and uses torch."""

import re
import sys
import warnings
from dataclasses import replace
from importlib import import_module
from itertools import count

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from kla.ops import dispatch
from kla.ops.inputs import Options, check_inputs
from kla.ops.runtime import custom_op
from kla.ops.runtime.triton import check, fallback
from tests.ops.cases import Scan, assert_same, differentiate, scans

CAUSES = {"import": "could not be imported.*pip install", "forward": "no ptxas", "backward": "no ptxas"}
KERNELS = {("diagonal", "forward"): "scan", ("diagonal", "backward"): "scan_adjoint"}
KERNELS |= {("full", "forward"): "read", ("full", "backward"): "gain_back"}
WRITTEN = {  # a view that each of those writes, from its arguments
    ("diagonal", "forward"): lambda named: named["out"][0],
    ("diagonal", "backward"): lambda named: named["d"].precision,
    ("full", "forward"): lambda named: named["out_mean"],
    ("full", "backward"): lambda named: named["d_precision"],
}


@pytest.fixture
def auto(scan, monkeypatch):
    """`scan` with backend="auto", in a process that prefers Triton and has not yet seen it fail."""
    monkeypatch.setattr(type(scan), "device", scan.device)
    monkeypatch.setattr(dispatch, "auto_backend", lambda device, dtype: "triton")
    monkeypatch.setattr(fallback, "failed", set())
    monkeypatch.setattr(check, "passed", set())
    monkeypatch.setattr(check, "TOKENS", 6)  # the interpreter is slow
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
        kernel = getattr(getattr(kernels, f"{stage}_kernels"), KERNELS[covariance, stage])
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


def spoil(monkeypatch, covariance, stage, factor=1.01):
    """Make a kernel wrong: it scales one of the tensors that it has written."""
    kernel = getattr(
        getattr(import_module(f"kla.ops.{covariance}.triton"), f"{stage}_kernels"), KERNELS[covariance, stage]
    )
    sound = kernel.run

    def run(*args, **kwargs):
        sound(*args, **kwargs)
        WRITTEN[covariance, stage](dict(zip(kernel.arg_names, args, strict=False)) | kwargs)[0].data.mul_(factor)

    monkeypatch.setattr(kernel, "run", run)


@scans("triton")
@pytest.mark.parametrize(
    ("stage", "factor", "name"),
    [
        ("forward", 1.01, "mean is off by [12].0%"),
        ("backward", 1.01, "gradient of precision"),
        ("backward", torch.nan, "nan"),
    ],
)
def test_a_wrong_kernel_is_never_used(scan, auto, monkeypatch, stage, factor, name):
    spoil(monkeypatch, scan.covariance, stage, factor)
    x, triton = scan.inputs("state", "dt", "mask", "reset", B=1, T=4), import_module("triton")
    with pytest.raises(AssertionError, match="is off by"):
        scan.check(x)
    card = torch.cuda.get_device_name() if torch.cuda.is_available() else "the interpreter"
    versions = re.escape(f"On {card}, with torch {torch.__version__} and Triton {triton.__version__}")
    with pytest.warns(UserWarning, match=f"slower torch backend. {versions}.*{name}") as caught:
        warnings.simplefilter("always")
        auto.check(x)
        auto.check(x)
    assert sum("slower" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("scan", [Scan("full", "triton")], ids=["full-triton"])
@pytest.mark.parametrize("tier", [0, 1, 2])
def test_the_check_reaches_each_build(scan, auto, monkeypatch, tier):
    kernel = import_module("kla.ops.full.triton").backward_kernels.gain_back
    sound = kernel.run

    def run(*args, **named):
        sound(*args, **named)
        if tier == named["N"].TIER and len(named["tiers"]) == 3:
            named["d_k"][0][named["tiers"] == tier] *= 1.2

    monkeypatch.setattr(kernel, "run", run)
    monkeypatch.setattr(check, "TOKENS", 30)
    x = scan.inputs(B=1, T=2, S=16)
    with pytest.warns(UserWarning, match="gradient of k is off by 2"):
        differentiate(auto, x | {name: x[name].bfloat16() for name in "qkv"})


@pytest.fixture
def checks(monkeypatch):
    """The stage of each check that has run."""
    found, compare = [], check._compare
    monkeypatch.setattr(check, "_compare", lambda *args: (found.append(args[-1]), compare(*args)))
    return found


@scans("triton")
@pytest.mark.filterwarnings("error:.*slower torch backend")
def test_each_kind_of_call_is_checked_once_and_nothing_notices(scan, auto, checks):
    def observed(x):
        saved = []
        with (
            torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.shape) or t, lambda t: t),
            torch.autocast(scan.device, torch.bfloat16),
            FlopCounterMode(display=False) as flops,
        ):
            differentiate(auto, x)
        return saved, flops.get_total_flops(), torch.get_rng_state().tolist()

    x, longer = scan.inputs(B=1, T=2), scan.inputs(B=2, T=3)
    assert observed(x) == observed(x)
    differentiate(auto, longer)
    assert checks == ["forward", "backward"]
    with torch.inference_mode():
        for T in (3, 2, 1, 1):
            auto(scan.inputs(T=T))
    assert checks[2:] == ["inference"] * 2


@scans("triton")
@pytest.mark.filterwarnings("error:.*slower torch backend")
@pytest.mark.parametrize(("S", "dtype"), [(1, torch.float32), (3, torch.float16)], ids=str)
def test_sound_kernels_pass_with_gradients_near_zero(scan, auto, checks, S, dtype):
    x = [t.to(scan.device).requires_grad_() for t in scan.inputs(B=1, T=2, H=3, S=S, dtype=dtype).values()]
    inputs = check_inputs(scan.covariance, x, None, None, None, None)
    dispatch.run_scan(scan.covariance, inputs, "auto", Options(with_var=False, unit=True))[0].sum().backward()
    assert checks == ["forward", "backward"]


@scans("triton")
def test_a_compiled_graph_is_checked_without_a_break(scan, auto, checks):
    x, compiled = scan.inputs(B=1, T=3), torch.compile(lambda x: auto(x), fullgraph=True, backend="aot_eager")
    assert_same(differentiate(compiled, x), differentiate(scan, x), 0)
    assert checks == ["forward", "backward"]


@scans("triton")
@pytest.mark.filterwarnings("error:.*slower torch backend")
def test_a_capture_is_not_interrupted_and_gets_no_unchecked_result(scan, auto, checks, monkeypatch):
    x = scan.inputs("state", B=1, T=3)
    with monkeypatch.context() as patch:
        patch.setattr(check, "is_capturing", lambda device: True)
        spoil(patch, scan.covariance, "forward")
        auto.check(x)
    assert checks == []
    assert_same(differentiate(auto, x), differentiate(scan, x), 0)
    assert checks == ["forward", "backward"]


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
