"""What both scans promise about their launches. The last tests need a GPU."""

from importlib import import_module

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from kla import Belief
from kla.ops.dispatch import run_scan
from kla.ops.inputs import Options, check_inputs
from tests.ops.cases import SCANS, assert_same, cast, differentiate, scans

on_triton = scans("triton")


def gpus(count):
    return pytest.mark.skipif(torch.cuda.device_count() < count, reason=f"needs {count} GPU(s)")


def checked(scan, x, device):
    x = {name: t.to(device) for name, t in x.items()}
    return check_inputs(
        scan.covariance,
        tuple(x.values())[:6],
        Belief(x["mean"], x["cov"]),
        *map(x.get, ("dt", "attention_mask", "reset")),
    )


@on_triton
def test_a_step_only_launches_and_reads_nothing_back(scan, monkeypatch):
    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            work.extend([] if op.is_view or op is torch.ops.aten.new_empty.default else [op])
            return op(*args, **kwargs or {})

    backend, work = import_module(f"kla.ops.{scan.covariance}.triton"), []
    monkeypatch.setattr(backend, "launch", lambda *args, **options: work.append("launch"))
    x = checked(scan, scan.inputs("state", "dt", "mask", "reset", T=1, M=200, S=128, dtype=torch.bfloat16), "meta")
    with Record():
        backend.forward(x, None)
    assert work == ["launch"]


@pytest.mark.parametrize(("heads", "width"), [(12, 64), (1, 100)])
def test_prompts_of_any_length_share_the_builds_of_the_full_triton_kernels(heads, width, monkeypatch):
    """Five kernels, in float32 and in float64. Triton builds one for its constants and for what it sees in the rest."""
    triton = pytest.importorskip("triton")
    backend, builds = import_module("kla.ops.full.triton"), set()
    compiler = triton.compiler.make_backend(triton.backends.compiler.GPUTarget("cuda", 80, 32))

    def record(kernel, programs, device, **named):
        views = tuple(named[name] for name in kernel.arg_names if name not in ("T", "first_head", "N"))
        seen = triton.runtime.jit.native_specialize_impl(compiler, views, False, True, True)
        builds.add((kernel.__name__, named["N"], seen))

    monkeypatch.setattr(backend, "launch", record)
    with torch.device("meta"):
        for T in range(2, 35):
            keys, each = torch.empty(2, heads, T, width).transpose(1, 2), torch.empty(2, T, heads)
            mask = torch.empty(2, T, dtype=torch.bool)
            backend.forward(check_inputs("full", (*[keys] * 3, *[each] * 3), None, None, mask, mask), None)
    assert len(builds) == 10


@on_triton
@pytest.mark.parametrize("T", [1, 3])
def test_offsets_past_32_bits(scan, T):
    x = scan.inputs(B=3, T=T)
    mask = torch.tensor([[True], [False], [True]]).expand(3, T)
    far = torch.empty_strided((3, T), (2**30, 1), dtype=torch.bool, device=scan.device)  # pages that stay untouched
    assert_same(*(dict(enumerate(scan(x | {"attention_mask": m}))) for m in (far.copy_(mask), mask)), 0)


@scans("triton", "torch")
@pytest.mark.parametrize(("T", "dtype"), [(1, torch.float32), (5, torch.float32), (5, torch.bfloat16)], ids=str)
def test_what_layers_ask_for(scan, T, dtype):
    """No variance, unit keys and queries, and in the full scan two query heads for each belief."""

    def run(backend, device):
        def scanned(x):
            inputs = checked(scan, x, device)
            mean, _, *belief = run_scan(scan.covariance, inputs, backend, Options(with_var=False, unit=True))
            return [t.cpu() for t in (mean, *belief)]

        return scanned

    x = scan.inputs("state", "mask", B=1, T=T, H=2)
    x["attention_mask"][0, 0] = True
    x["q"], x["k"] = torch.randn(1, T, 4, 3) if scan.covariance == "full" else x["q"] * 2, x["k"] * 3
    x |= {name: x[name].to(dtype) for name in "qkv"}
    expected = differentiate(run("reference", "cpu"), cast(x, torch.float64))
    assert_same(differentiate(run(scan.backend, scan.device), x), expected, 1e-5 if dtype == torch.float32 else 1e-2)
    with torch.no_grad():
        assert_same({0: run(scan.backend, scan.device)(x)[0]}, {0: expected["output 0"]}, 1e-2)


@on_triton
def test_opcheck(scan):
    x = {name: t.requires_grad_() for name, t in scan.inputs("state", B=1, T=2, M=2, S=2).items()}
    inputs = [t if t is None else t.detach().requires_grad_() for t in checked(scan, x, scan.device)]
    checks = "test_schema", "test_autograd_registration", "test_faketensor"
    results = torch.library.opcheck(
        torch.ops.kla.scan.default, (scan.covariance, "triton", *inputs, True), test_utils=checks
    )
    assert set(results.values()) == {"SUCCESS"}


@on_triton
def test_refusals_name_the_fix(scan, monkeypatch):
    with pytest.raises(TypeError, match="use float32"):
        scan(scan.inputs(dtype=torch.float64))
    import_module(f"kla.ops.{scan.covariance}.triton")  # while the variable is still set
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match=r"needs GPU tensors.*TRITON_INTERPRET=1"):
        SCANS[scan.covariance](**scan.inputs(), backend="triton")


@gpus(1)
@on_triton
@pytest.mark.parametrize(("B", "T"), [(1, 1100), (70, 130)], ids=["long", "wide"])
def test_sizes_that_fill_a_gpu(scan, B, T):
    M, S = (256, 16) if scan.covariance == "diagonal" else (32, 32)
    scan.check(scan.inputs("state", "dt_channels", "mask", "missing", B=B, T=T, M=M, S=S, H=2))


@gpus(1)
@on_triton
def test_a_cuda_graph_captures_the_step(scan):
    x, graph = checked(scan, scan.inputs("state", T=1), "cuda"), torch.cuda.CUDAGraph()

    def step():
        return SCANS[scan.covariance](*x[:6], state=Belief(x.mean, x.cov), backend="triton")

    step()  # compiles
    with torch.cuda.graph(graph):
        captured = step()
    x.v.normal_()
    graph.replay()
    torch.testing.assert_close(captured, step(), atol=0, rtol=0)


@gpus(2)
@on_triton
def test_tensors_on_another_gpu(scan, monkeypatch):
    monkeypatch.setattr(type(scan), "device", "cuda:1")
    scan.check(scan.inputs("state"))
    assert torch.cuda.current_device() == 0
