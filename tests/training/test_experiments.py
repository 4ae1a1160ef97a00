"""The scripts that compare mixers on the tasks."""

import importlib
import json
from pathlib import Path

import pytest
import torch


@pytest.fixture
def script(train, monkeypatch):  # `train` is here for the folder and the environment that it sets up
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "experiments")
    for setting in ("set_num_threads", "set_flush_denormal"):  # they would outlast the test
        monkeypatch.setattr(torch, setting, lambda _: None)
    return importlib.import_module


def test_each_run_is_recorded_once_and_reported(script, monkeypatch, capsys):
    options = "--trainer.max_steps=2 --task.seq_len=8 --task.val_samples=4 --model.hidden_size=16"
    for models in ("config", "config gru"):
        script("tasks").main(f"--tasks a5 --models {models} {options}".split())
    runs = [json.loads(line) for line in Path("runs/tasks.jsonl").read_text().splitlines()]
    assert [run["model"] for run in runs] == ["config", "gru"]
    assert runs[0]["parameters"] != runs[1]["parameters"]

    monkeypatch.setattr("sys.argv", ["tasks_report.py"])
    script("tasks_report").main()
    assert " | ".join(f"{run['accuracy_at_4x']:.1%}" for run in runs) in capsys.readouterr().out
    assert Path("runs/a5.png").is_file()


def test_auroc_is_the_share_of_pairs_in_order(script):
    doubt, flagged = torch.randint(5, (60,)).float(), torch.rand(60) < 0.4
    expected = ((doubt[flagged][:, None] - doubt[~flagged]).sign().mean() + 1) / 2
    assert script("uncertainty_text").auroc(doubt, flagged) == pytest.approx(expected.item())


@pytest.mark.parametrize("model", ["softmax", "deltanet"])
def test_a_peer_trains_on_text_and_resumes(script, config, model):
    arguments = str(config), model, 0, ["--trainer.max_steps=2", "--model.num_hidden_layers=1"]
    first, again = (script("peers").train(*arguments, out=Path("kept"))[1] for _ in range(2))
    assert first["val_loss"] == again["val_loss"] < 7
