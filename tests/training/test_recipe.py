"""Muon, the schedules and --minutes."""

import math
import signal
from itertools import count, pairwise
from pathlib import Path

import pytest
import torch
import yaml
from torch import nn
from torch.testing import assert_close

from kla.training.monitor import read_metrics
from kla.training.optimizer import Muon, orthogonalise, parameter_groups
from kla.training.options import named_configs
from kla.training.run import Run
from kla.training.schedule import DECAY_FRACTION, Clock, Schedule
from tests.training.runs import command, during_step, saved_step, weights

PROMISES = Path(__file__).parents[1] / "promises"


def rates(out):
    return [100 * row["lr"] for row in read_metrics(out / "metrics.csv") if "lr" in row]


def test_steps_equal_torchs_muon_on_hidden_matrices_and_adamw_elsewhere(monkeypatch):
    monkeypatch.setattr("kla.training.optimizer.CPU_BATCH", 2 * 6 * 20)  # three matrices of a shape make two batches
    model = nn.Sequential(nn.Embedding(5, 6), nn.Linear(6, 20), nn.Linear(20, 8), nn.Linear(8, 5))
    model.extend([nn.Linear(6, 20, bias=False), nn.Linear(6, 20, bias=False)])
    first = {name: parameter.detach().clone() for name, parameter in model.named_parameters()}
    copies = {name: tensor.clone() for name, tensor in first.items()}
    optimizers = [
        Muon(parameter_groups(model, 0.5, muon_except=model[3]), lr=0.1),
        torch.optim.Muon([copies[f"{i}.weight"] for i in (1, 2, 4, 5)], 0.1, 0.5, 0.9, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW([copies["0.weight"], copies["3.weight"]], 0.1, weight_decay=0.5),
        torch.optim.AdamW([copies[f"{index}.bias"] for index in (1, 2, 3)], 0.1, weight_decay=0),
    ]
    for _ in range(3):
        for name, parameter in model.named_parameters():
            parameter.grad = copies[name].grad = torch.randn_like(parameter)
        for optimizer in optimizers:
            optimizer.step()
    for name, parameter in model.named_parameters():  # torch's Muon rounds to bfloat16
        assert (parameter - copies[name]).norm() < 0.03 * (parameter - first[name]).norm(), name


@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (6, 30), (30, 6)])
def test_orthogonalising_keeps_the_singular_vectors(shape):
    matrix = 1e-3 * torch.randn(shape)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalise(torch.stack([matrix, 1e3 * matrix.flip(0)]))[0] @ right.T
    assert_close(values, values.diag().diag(), atol=1e-4, rtol=0)
    assert 0.65 < values.diag().min() <= values.diag().max() < 1.25
    assert not orthogonalise(0 * matrix[None]).any()


def test_the_cosine():
    schedule = Schedule("cosine", 2.0, 0.1, 4, DECAY_FRACTION)
    expected = [0.5, 1, 1.5, 2, *(0.2 + 1.8 * math.cos(math.pi * step / 12) ** 2 for step in range(6))]
    assert [schedule.rate(step, 10, Clock(), 0.0) for step in range(10)] == pytest.approx(expected)


def test_an_extended_run_has_no_jump_in_its_rate(train, out):
    assert train("--trainer.log_every_n_steps=1") == train("--resume", "--trainer.max_steps=34") == 0
    assert max(after - before for before, after in pairwise(rates(out)[:14])) < 2 / 3 + 1e-4  # two steps a row
    assert rates(out)[11:14] == pytest.approx([1 / 6, 5 / 6, 1], rel=1e-4)


@pytest.fixture
def a_second_a_step(monkeypatch):
    monkeypatch.setattr("kla.training.schedule.monotonic", count().__next__)


@pytest.mark.usefixtures("a_second_a_step")
def test_minutes_fit_the_schedule_and_count_over_launches(train, out, monkeypatch):
    options = "--minutes=0.5", "--trainer.max_steps=-1", "--model.warmup_steps=1000", "--trainer.log_every_n_steps=1"
    during_step(monkeypatch, 20, lambda _: signal.raise_signal(signal.SIGTERM))
    assert train(*options, "--trainer.val_check_interval=100") == 143
    assert command("train", "--resume", "--out", out) == 0
    assert saved_step(out) == 32  # the first step of each launch is free
    assert rates(out)[4:17] == [1] * 13
    assert rates(out)[-4:-1] == pytest.approx([4 / 15, 3 / 15, 2 / 15], rel=1e-4)

    finished = weights(out)
    assert command("train", "--resume", "--out", out) == 0
    assert_close(weights(out), finished, atol=0, rtol=0)
    assert (command("train", "--resume", "--out", out, "--trainer.max_steps=34"), saved_step(out)) == (0, 34)
    assert (command("train", "--resume", "--out", out, "--minutes=0.6"), saved_step(out)) == (0, 40)


@pytest.mark.usefixtures("a_second_a_step")
def test_the_nearer_limit_ends_a_run(train, out, unbroken):
    assert train("--minutes=10") == 0
    assert_close(weights(out), weights(unbroken), atol=0, rtol=0)


def printed_config(capsys, *arguments):
    with pytest.raises(SystemExit):
        Run([*map(str, arguments), "--print-config"])
    return yaml.safe_load(capsys.readouterr().out)


@pytest.mark.usefixtures("train")
def test_minutes_lift_the_default_limit_on_steps(capsys):
    assert printed_config(capsys, "--minutes=1")["trainer"]["max_steps"] == -1


@pytest.mark.usefixtures("train")
def test_only_older_configs_and_the_tasks_keep_the_older_recipe(capsys, config):
    def recipe(name):
        model = printed_config(capsys, "--config", name)["model"]
        return model["optimizer"], model["schedule"]

    for version in (1, 2):
        assert recipe(PROMISES / f"format{version}/run/config.yaml") == ("adamw", "cosine")
    assert recipe(config) == ("muon", "wsd")
    for path in (path for name, path in named_configs().items() if name.startswith("tasks/")):
        assert yaml.safe_load(path.read_text())["model"].keys() > {
            "optimizer",
            "schedule",
            "lr",
            "final_lr_ratio",
            "betas",
        }


def pretend_gpus(monkeypatch, *generations):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(generations))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: (generations[index], 0))


@pytest.mark.usefixtures("train")
@pytest.mark.parametrize(
    ("generations", "arguments", "expected"),
    [
        ([8], "", "bf16-mixed"),
        ([9, 9], "--config fsdp --trainer.accelerator gpu", "bf16-mixed"),
        ([9], "--trainer.accelerator CUDAAccelerator", "bf16-mixed"),
        ([], "", "32-true"),
        ([7], "", "32-true"),
        ([9, 7], "", "32-true"),
        ([9], "--trainer.accelerator cpu", "32-true"),
        ([9], "--trainer.precision 16-mixed", "16-mixed"),
        ([9], "--trainer.precision null", None),
        ([9], "--trainer.plugins DoublePrecision", None),
        ([9], "--config given.yaml", 32),
        *(
            ([9], f"--config {PROMISES}/format{version}/run/config.yaml --trainer.accelerator auto", None)
            for version in (1, 3)
        ),
    ],
)
def test_a_new_run_on_a_gpu_with_bfloat16_uses_it(capsys, monkeypatch, tmp_path, generations, arguments, expected):
    pretend_gpus(monkeypatch, *generations)
    monkeypatch.chdir(tmp_path)
    Path("given.yaml").write_text("trainer: {precision: 32}")
    assert printed_config(capsys, *arguments.split())["trainer"]["precision"] == expected


@pytest.mark.parametrize("saved", ["32-true", "null"])  # earlier releases saved the second
def test_a_resumed_run_keeps_its_precision(train, out, capsys, monkeypatch, saved):
    assert train("--trainer.max_steps=1") == 0
    text = (out / "config.yaml").read_text()
    assert "precision: 32-true" in text
    (out / "config.yaml").write_text(text.replace("precision: 32-true", f"precision: {saved}"))
    pretend_gpus(monkeypatch, 9)
    capsys.readouterr()
    resumed = printed_config(capsys, "--resume", "--out", out, "--trainer.accelerator=auto")
    assert resumed["trainer"]["precision"] == yaml.safe_load(saved)
