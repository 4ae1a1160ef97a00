"""The diagonal kernels at sizes that reach every branch of their launcher."""

import pytest
import torch

from kla.ops.diagonal import triton as backend
from kla.ops.dispatch import run_scan
from kla.ops.inputs import Options, check_inputs
from tests.ops.cases import Scan, assert_same, cast, differentiate
from tests.ops.test_quarantine import assert_nan_stays_inside

SCAN, REFERENCE = Scan("diagonal", "triton"), Scan("diagonal", "reference")
EVERYTHING = ("state", "dt_channels", "mask", "reset", "missing")


@pytest.fixture
def launched(monkeypatch):
    """The names of the kernels that have run."""
    names, launch = [], backend.launch
    monkeypatch.setattr(backend, "launch", lambda k, *args, **kw: (names.append(k.__name__), launch(k, *args, **kw)))
    return names


def slow_to_forget(x):
    """With the usual inputs, little of a belief or its adjoint would survive a chunk."""
    return x | {name: x[name] / 50 for name in ("precision", "log_decay", "process_var")}


def test_several_chunks(monkeypatch, launched):
    monkeypatch.setattr(backend, "multiprocessors", lambda device: 0)
    SCAN.check(slow_to_forget(SCAN.inputs("state", "mask", "missing", B=1, T=backend.CHUNK + 11)))
    assert launched == ["scan", "scan_adjoint"]


@pytest.mark.parametrize(("B", "chunks", "extras"), [(2, 1, ("state",)), (1, 2, EVERYTHING)], ids=["two", "three"])
def test_time_is_split_on_an_idle_device(monkeypatch, launched, B, chunks, extras):
    monkeypatch.setattr(backend, "multiprocessors", lambda device: 100)
    x = slow_to_forget(SCAN.inputs(*extras, B=B, T=chunks * backend.CHUNK + 3))
    if "reset" in x:
        x["reset"][:] = False
        x["reset"][0, 100] = x["attention_mask"][0, 100] = True
    SCAN.check(x)
    assert launched == ["summarize", "carry", "scan", "summarize_adjoint", "carry_adjoint", "scan_adjoint"]


def test_a_nan_crosses_splits_of_time_but_no_reset(monkeypatch, launched):
    monkeypatch.setattr(backend, "multiprocessors", lambda device: 100)
    starts = backend.CHUNK + 2, 2 * backend.CHUNK + 5  # the first and the last split hold neither reset
    assert_nan_stays_inside(SCAN, torch.nan, starts, 2 * backend.CHUNK - 3, 3 * backend.CHUNK + 2, ["k"])
    assert {"carry", "carry_adjoint"} < set(launched)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_queries_and_keys_are_scaled_to_length_one(launched, dtype):
    def scaled(x):
        tensors = [t.to(SCAN.device) for t in x.values()]
        outputs = run_scan("diagonal", check_inputs("diagonal", tensors, *[None] * 4), "triton", Options(unit=True))
        return [t.cpu() for t in outputs]

    def by_hand(x):
        return REFERENCE(x | {name: torch.nn.functional.normalize(x[name], dim=-1) for name in "qk"})

    x, tolerance = SCAN.inputs(T=5, S=5, dtype=dtype), 2e-4 if dtype == torch.float32 else 1e-2
    x["q"], x["k"] = 3 * x["q"], x["k"] * (0.1 + torch.rand(2, 5, 1)).to(dtype)
    assert_same(differentiate(scaled, x), differentiate(by_hand, cast(x, torch.float64)), tolerance)
    x = SCAN.tokens(x, slice(1))
    x["k"][0] = 0
    assert_same(dict(enumerate(scaled(x))), dict(enumerate(by_hand(cast(x, torch.float64)))), tolerance)
    assert launched == ["scan", "scan_adjoint", "step"]


@pytest.mark.parametrize(("M", "S", "extras"), [(35, 5, EVERYTHING), (2, 19, ("state",))])
def test_several_blocks_of_channels_and_slots(M, S, extras):
    SCAN.check(SCAN.inputs(*extras, B=1, T=7, M=M, S=S))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(("M", "S", "extras"), [(40, 16, ("state",)), (5, 130, EVERYTHING), (3, 1, ("state", "dt"))])
def test_a_step_is_one_launch(launched, M, S, extras, dtype):
    x = SCAN.inputs(*extras, B=3, T=1, M=M, S=S, dtype=dtype)
    if "reset" in x:
        x["attention_mask"], x["reset"] = torch.tensor([[[False], [True], [True]], [[True], [True], [False]]])
        for name in ("q", "k", "v", "precision", "dt"):
            x[name][0] = torch.nan
    expected = REFERENCE(cast(x, torch.float64))
    assert_same(dict(enumerate(SCAN(x))), dict(enumerate(expected)), 1e-5 if dtype == torch.float32 else 1e-2)
    assert launched == ["step"]


def test_half_precision_sums_its_slots_in_float32():
    x = SCAN.inputs(B=1, T=2, M=2, S=48, dtype=torch.bfloat16)
    x["k"][:], x["q"][:], x["log_decay"][:], x["process_var"][:] = 1, 1, 0, 0
    x["q"][..., :16], x["q"][..., 16:32] = 1024, -1024  # these groups cancel, unless the first sum is rounded
    SCAN.check(x, 1e-2)


@pytest.mark.parametrize(("B", "M"), [(4, 512), (4, 1024), (1, 256)], ids=["45m", "180m", "small"])
def test_training_fills_an_a100_in_one_wave(monkeypatch, B, M):
    programs, registers = {}, {}

    def launch(kernel, count, *args, maxnreg=255, **options):
        programs[kernel.__name__], registers[kernel.__name__] = count, maxnreg

    monkeypatch.setattr(backend, "multiprocessors", lambda device: 108)
    monkeypatch.setattr(backend, "launch", launch)
    shapes = [(B, 2048, 16)] * 2 + [(B, 2048, M)] * 2 + [(M, 16)] * 2
    x = check_inputs("diagonal", [torch.empty(shape, device="meta") for shape in shapes], None, None, None, None)
    kept = x.mean.new_empty(backend.checkpoint_size(x))
    backend.backward(x, kept, backend.forward(x, kept))
    for name in ("scan", "scan_adjoint"):  # a multiprocessor has four files of 16,384 registers, given out in 256s
        warps = 4 * (16384 // (256 * -(-32 * registers[name] // 256)))
        assert 2 * 108 <= programs[name] <= warps * 108


def test_in_the_stock_interpreter():
    SCAN.check(SCAN.inputs("state", "mask", B=1, T=3, M=2, S=2))
