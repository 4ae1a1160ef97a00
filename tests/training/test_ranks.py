import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from torch.testing import assert_close

from kla import KLAConfig, KLAForCausalLM
from kla.training.monitor import read_metrics
from kla.training.strategies import share_sequences
from tests.training.runs import STEPS, during_step, only_error, saved_step, weights

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def launch(script, *arguments):
    here = Path(__file__)
    environment = {"PYTHONPATH": str(here.parents[2]), "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    environment["CUDA_VISIBLE_DEVICES"] = ""  # autograd's threads for a GPU would not survive a fork
    command = [sys.executable, here.with_name(script), *arguments]
    subprocess.run(command, env=os.environ | environment, check=True, timeout=600)


def assert_like(run, alone):
    assert_close(weights(run), weights(alone), atol=1e-4, rtol=0)
    for row, expected in zip(*(read_metrics(folder / "metrics.csv") for folder in (run, alone)), strict=True):
        for column in expected.keys() - {"tokens_per_second", "data_share"}:
            assert row[column] == pytest.approx(expected[column], rel=1e-3), (run.name, column)


@on_linux
def test_two_ranks_match_one_process_and_resume_each_other(train, config, unbroken, tmp_path, monkeypatch):
    """One test, so that the launch happens once however the tests are spread over workers."""
    with monkeypatch.context() as patch:
        during_step(patch, 6, lambda _: signal.raise_signal(signal.SIGTERM))
        assert train() == 143
    launch("two_ranks.py", config)
    assert_like(tmp_path / "run", unbroken)
    assert train("--init-from=run", "--trainer.max_steps=2", "--out=tuned-alone") == 0
    assert_like(tmp_path / "tuned", tmp_path / "tuned-alone")
    assert saved_step(tmp_path / "timed") == 4
    for strategy in ("ddp", "fsdp"):
        first, second = (json.loads(Path(f"{strategy}-{rank}.json").read_text())[: 2 * STEPS] for rank in (0, 1))
        assert sorted(first + second) == list(range(4 * STEPS))
        assert_like(tmp_path / strategy, unbroken)
        assert_close(weights(tmp_path / f"{strategy}-resumed"), weights(tmp_path / strategy), atol=0, rtol=0)
        assert saved_step(tmp_path / f"{strategy}-stopped") == 6
        alone = "--trainer.strategy=auto", "--trainer.devices=1"
        assert train("--resume", "--out", f"{strategy}-stopped", *alone) == 0
        assert_like(tmp_path / f"{strategy}-stopped", unbroken)


@on_linux
def test_ranks_that_share_sequences_match_one_process_and_killed_ranks_resume(train, config, tmp_path):
    options = "--model.mixers=[diagonal,full]", "--trainer.max_steps=4", "--model.label_smoothing=0.1"
    assert train(*options) == 0
    launch("forked_ranks.py", "--config", config, *options)
    for strategy in ("all", "ddp", "fsdp"):
        assert_like(tmp_path / strategy, tmp_path / "run")
    assert_close(weights(tmp_path / "killed"), weights(tmp_path / "spared"), atol=0, rtol=0)
    exact, *mixed = (read_metrics(tmp_path / run / "metrics.csv") for run in ("spared", "mixed-ddp", "mixed-fsdp"))
    for rows in mixed:
        assert 0 < abs(rows[-1]["val_loss"] - exact[-1]["val_loss"]) < 0.05


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"mixers": "softmax"}, "softmax"),
        ({"mixers": "steady"}, "steady"),
        ({"mixers": "full", "rotate": True}, "rotating"),
    ],
)
def test_context_parallelism_refuses_a_mixer_by_name(options, name):
    model = KLAForCausalLM(KLAConfig(hidden_size=16, num_hidden_layers=1, **options))
    with pytest.raises(ValueError, match=f"cannot serve the {name} .*layer 0"):
        share_sequences(model, None)


@pytest.mark.parametrize("option", ["--context-parallel=2", "--context-parallel=0", "--trainer.strategy=ddp_spawn"])
def test_context_parallelism_needs_devices_to_share(train, capsys, option):
    assert train("--config=context", "--trainer.devices=1", option) != 0
    assert "--context-parallel" in only_error(capsys)
