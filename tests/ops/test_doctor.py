"""`kla doctor` passes sound backends, and catches each way in which one can be wrong."""

import re
import sys

import pytest
import torch

import kla
from kla.cli import main
from kla.ops.diagonal import cpu
from kla.ops.runtime import diagnosis
from kla.ops.runtime.triton import launch
from kla.ops.runtime.triton.fallback import import_kernels


@pytest.fixture
def doctor(monkeypatch, capsys):
    """Run the command at small sizes; return its exit code and what it says of each backend of the diagonal scan."""
    monkeypatch.setattr(diagnosis, "SIZES", dict.fromkeys(diagnosis.SIZES, diagnosis.INTERPRETED_SIZES))
    monkeypatch.setattr(diagnosis, "TIMING_SECONDS", 0)

    def run(*backends):
        if backends:
            monkeypatch.setattr(diagnosis, "backends", lambda device: backends)
        code, out = main(["doctor", "--device", "cpu"]), capsys.readouterr().out
        assert f"kla {kla.__version__}, python" in out
        diagonal, _ = out.split("full_scan")
        return code, dict(re.findall(r"^    (\w+) +(.*)", diagonal, re.MULTILINE))

    return run


def test_a_sound_machine(doctor, monkeypatch):
    monkeypatch.setattr(diagnosis, "interpreting", lambda: False)
    code, said = doctor()
    assert (code, list(said), said["auto"]) == (0, ["torch", "cpu", "auto"], "picks cpu")
    assert re.fullmatch(r"ok: error \de-0\d, [\d.]+ us a token forward and backward", said["cpu"])


@pytest.mark.skipif(not diagnosis.interpreting(), reason="needs TRITON_INTERPRET=1")
def test_interpreted_triton_is_checked_but_not_timed(doctor):
    pytest.importorskip("triton")
    code, said = doctor()
    assert code == 0
    assert re.fullmatch(r"ok: error \de-0\d, interpreted", said["triton"])


@pytest.mark.skipif(not diagnosis.interpreting(), reason="the builds are those of an A100")
def test_the_cases_reach_every_build_of_the_full_triton_kernels(monkeypatch):
    pytest.importorskip("triton")
    kernels, reached = import_kernels("full"), set()

    def watch(kernel, *args, **named):
        launch.launch(kernel, *args, **named)
        if "tiers" not in named or not named["N"].TIER or (named["tiers"] == named["N"].TIER.value).any():
            reached.add((kernel.__name__, named["N"].HOW.value, named["N"].TIER.value))

    monkeypatch.setattr(kernels, "launch", watch)
    for x, options in diagnosis.cases("full", diagnosis.INTERPRETED_SIZES, "triton").values():
        diagnosis.run("full", "triton", x, options, torch.device("cpu"))
    names = {name for name, _, _ in reached}
    assert len(names) == 10
    for build in (("bf16", 0), ("bf16x3", 0), ("tf32x3", 0), ("bf16x3", 1), ("float64", 2)):
        assert {name for name, *rest in reached if tuple(rest) == build} >= names - {"step", "replay", "read"}


@pytest.mark.parametrize(
    ("function", "index", "factor", "when", "verdict"),
    [
        ("forward", 1, 1.001, lambda x: True, r"var is off by 1.0e-03 \(plain call\)"),
        ("forward", 2, torch.nan, lambda x: True, "state.mean is off by nan"),
        ("forward", 0, 1.001, lambda x: x.v.shape[1] == 1, r"mean .* \(one token\)"),
        ("forward", 0, 1.1, lambda x: x.v.dtype == torch.bfloat16, r"mean .* \(bfloat16\)"),
        ("backward", 4, 1.001, lambda x: True, "the gradient of log_decay"),
        ("backward", -1, 1.001, lambda x: x.dt is not None, r"the gradient of dt .* \(every option\)"),
        ("forward", 0, None, lambda x: True, "TypeError"),
    ],
    ids=["value", "nan", "step", "half", "gradient", "option", "crash"],
)
def test_a_fault_is_named_and_fails_the_command(doctor, monkeypatch, function, index, factor, when, verdict):
    sound = getattr(cpu, function)

    def faulty(x, *args):
        results = list(sound(x, *args))
        results[index] = results[index] * (factor if when(x) else 1)
        return results

    monkeypatch.setattr(cpu, function, faulty)
    code, said = doctor("cpu", "torch")
    assert code == 1
    assert re.match(f"FAILED: {verdict}", said["cpu"])
    assert said["torch"].startswith("ok")


@pytest.mark.parametrize("lack", ["triton", "compiler", "CC", "headers"])
def test_a_gpu_whose_kernels_do_not_run_fails_and_names_what_is_missing(monkeypatch, capsys, tmp_path, lack):
    def examine(covariance, backend, device):
        import_kernels(covariance) if lack == "triton" else launch.launch(broken, 1, torch.device("meta"))

    def broken():
        """Not a kernel, so it cannot be launched."""

    monkeypatch.delenv("CC", raising=False)
    remedy = {
        "triton": lambda: monkeypatch.setitem(sys.modules, "triton", None) or "pip install",
        "compiler": lambda: monkeypatch.setenv("PATH", str(tmp_path)) or "install gcc or clang",
        "CC": lambda: monkeypatch.setenv("CC", "no-such-cc") or "CC=no-such-cc is none",
        "headers": lambda: (
            monkeypatch.setattr(launch.sysconfig, "get_path", lambda *_: tmp_path) or "Python.h is missing"
        ),
    }[lack]()
    monkeypatch.setattr(diagnosis, "versions", dict)
    monkeypatch.setattr(diagnosis, "devices", lambda name: [torch.device("cuda:0")])
    monkeypatch.setattr(diagnosis, "describe", lambda device: "a GPU")
    monkeypatch.setattr(diagnosis, "backends", lambda device: ["triton"])
    monkeypatch.setattr(diagnosis, "_examine", examine)
    assert main(["doctor"]) == 1
    out, err = capsys.readouterr()
    assert re.search(f"triton +unavailable: .*{remedy}.*\n    auto    picks torch", out)
    assert "the GPU kernels do not run" in err


@pytest.mark.parametrize("device", ["cuda:99", "gpu", ""])
def test_an_absent_device_is_refused_with_the_choices(device, capsys):
    assert main(["doctor", "--device", device]) == 1
    assert "choose from cpu" in capsys.readouterr().err
