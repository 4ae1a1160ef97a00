"""`scripts/gpu.sh` at its toy sizes, and what it does when a step goes wrong."""

import os
import re
import signal
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch

SCRIPTS = Path(__file__).parent.parent / "scripts"
SLOW_TO_START = "diagonal", "full", "converted", "regressor"
pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs bash and signals")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS / "benchmarks")
    return import_module


def results(report):
    table = report.read_text(encoding="utf-8").split("\n## ")[0]
    return dict(re.findall(r"^\| (.+) \| (.+) \| \d+ \|$", table, re.MULTILINE))


@pytest.mark.parametrize("check", SLOW_TO_START)
def test_the_checks_pass(script, tmp_path, capsys, check):
    script("gpu_checks").CHECKS[check]("cpu", tmp_path)
    assert capsys.readouterr().out.count("off by") >= 2


def test_the_other_steps_run_at_toy_sizes_even_after_failures(tmp_path):
    """The slowest steps are made to fail. They run above, and `kla doctor` has tests of its own."""
    failing = {"doctor", *SLOW_TO_START}
    (tmp_path / "sitecustomize.py").write_text(f"import os, sys\nif {failing} & set(sys.orig_argv): os._exit(3)")
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}
    command = [SCRIPTS / "gpu.sh", "--out", "report.md", "--minutes", "30"]
    assert subprocess.run(command, cwd=tmp_path, env=environment).returncode == 1
    found, text = results(tmp_path / "report.md"), (tmp_path / "report.md").read_text(encoding="utf-8")
    failed = "FAILED with exit code 3"
    assert list(found.values()) == [failed] * 3 + ["passed"] * 6 + [failed] * 2, text
    assert "**Did not pass:** `kla doctor`;" in text and "Torch finds no GPU" in text
    assert len(re.findall(r"^\| kla (full|diagonal) \| [\d.]+ / [\d.]+ \|", text, re.MULTILINE)) == 4


def test_a_step_that_hangs_is_killed_and_the_report_is_written_meanwhile(script, tmp_path, monkeypatch):
    runner, report = script("gpu_report"), tmp_path / "report.md"
    monkeypatch.setattr(runner, "GRACE", 0.2)
    hangs = "import os, signal, time; signal.signal(2, signal.SIG_IGN); print('process', os.getpid()); time.sleep(600)"
    reads = f"import time\nwhile 'hangs | OUT OF TIME' not in open({str(report)!r}).read(): time.sleep(0.1)"
    stages = [
        runner.Stage(0.03, [runner.Step("hangs", ["-c", hangs])]),
        runner.Stage(1, [runner.Step("reads", ["-c", reads]), runner.Step("skipped", [])]),
    ]
    assert not runner.Report(report, "", stages).run(100, tmp_path)
    assert results(report) == {"hangs": "OUT OF TIME", "reads": "passed", "skipped": "skipped"}
    with pytest.raises(ProcessLookupError):
        os.kill(int(re.search(r"process (\d+)", report.read_text())[1]), 0)


def test_a_signal_ends_the_run_with_a_report(script, tmp_path):
    runner, report = script("gpu_report"), tmp_path / "report.md"
    stops = f"import os, time; os.kill({os.getpid()}, {signal.SIGTERM:d}); time.sleep(600)"
    stages = [runner.Stage(1, [runner.Step(title, ["-c", stops])]) for title in ("first", "second")]
    assert not runner.Report(report, "", stages).run(100, tmp_path)
    assert results(report) == {"first": "stopped", "second": "not run"}


def test_a_peers_failure_and_a_missing_test_package_are_not_fatal(script, tmp_path):
    runner, report = script("gpu_report"), tmp_path / "report.md"
    (tmp_path / "test_peer.py").write_text("import torch\nfrom no_such_package.part import name")
    steps = [runner.Step("peer", ["-c", "1 / 0"], counts=False), runner.kernel_tests([tmp_path / "test_peer.py"], 1)]
    assert runner.Report(report, "", [runner.Stage(1, steps)]).run(100, tmp_path)
    assert "ZeroDivisionError" in report.read_text()
    assert "`test_peer.py` was left out: it needs no_such_package." in report.read_text()


@pytest.mark.parametrize(
    ("error", "said", "is_fine"),
    [
        (torch.OutOfMemoryError(), "out of memory", True),
        (ModuleNotFoundError(name="fla.layers"), "not installed", True),
        (ModuleNotFoundError(name="triton"), "failed", False),
        (RuntimeError("no backward pass"), "failed", False),
    ],
)
def test_a_table_keeps_the_figures_around_an_error(script, capsys, error, said, is_fine):
    def cut_short():
        yield "1"
        raise error

    tables = script("gpu")
    assert tables.show(tables.Table("", ["a", "b"], {"row": [cut_short, lambda: iter("23")]})) == is_fine
    assert f"| row | 1 / {said} | 2 / 3 |\n" in capsys.readouterr().out


def test_training_notices_a_kernel_with_wrong_gradients(script, tmp_path, monkeypatch):
    kernels = import_module("kla.ops.diagonal.cpu")
    backward = kernels.backward
    monkeypatch.setattr(kernels, "backward", lambda *given: [2 * gradient for gradient in backward(*given)])
    with pytest.raises(AssertionError, match="worst weight"):
        script("gpu_checks").train("diagonal", "cpu", tmp_path)
