"""The synthetic tasks through `kla train`, by the names of their configs."""

import signal

import pytest
import torch
import yaml

from kla import KLAForCausalLM
from kla.data.synthetic import SelectiveCopying
from kla.training.language import LanguageModule
from kla.training.monitor import read_metrics
from kla.training.options import named_configs
from tests.training.runs import command, during_step, only_error, weights

SMALL = ["--model.hidden_size=16", "--model.mixers=diagonal", "--trainer.accelerator=cpu"]


@pytest.fixture
def train_task(train):  # `train` is here for the folder and the environment that it sets up
    return lambda name, *options: command("train", "--config", name, "--out", "run", *SMALL, *options)


@pytest.mark.parametrize("name", [name for name in named_configs() if name.startswith("tasks/")])
def test_every_task_trains_by_name(train_task, name, capsys):
    assert train_task(name, "--trainer.max_steps=2", "--task.val_samples=2") == 0
    assert "validation accuracy" in capsys.readouterr().out


def test_facts_learned_in_training_are_those_of_validation(train_task, capsys):
    assert train_task("tasks/memorization", "--task.vocab_size=9", "--trainer.max_steps=60") == 0
    assert "accuracy: 100.00%" in capsys.readouterr().out


def test_the_decoder_of_compression_is_trained_and_resumed(train_task, out):
    def places():
        return torch.load(out / "checkpoints" / "last.ckpt", weights_only=True)["state_dict"]["decoder.places"]

    assert train_task("tasks/compression", "--trainer.max_steps=2", "--task.val_samples=2", "--model.lr=1e-3") == 0
    before = places()
    assert command("train", "--resume", "--out", out, "--trainer.max_steps=3") == 0
    assert 0 < (places() - before).abs().max() < 1e-3


def test_growing_lengths_and_rotations_resume_exactly(train_task, out, tmp_path, monkeypatch, capsys):
    options = "--model.mixers=full", "--task.seq_len=16", "--task.grow_steps=[0,4]", "--task.val_samples=0"
    options += "--trainer.max_steps=5", "--trainer.accumulate_grad_batches=2", "--trainer.log_every_n_steps=1"
    lengths, forward = [], LanguageModule.lazy_logits
    monkeypatch.setattr(
        LanguageModule, "lazy_logits", lambda m, b: lengths.append(b["labels"].shape[1]) or forward(m, b)
    )
    assert train_task("tasks/s3", *options, "--out", "whole") == 0
    assert lengths == [3, 3, 3, 3, 7, 7, 7, 7, 16, 16]  # the odd steps revisit
    during_step(monkeypatch, 2, lambda _: signal.raise_signal(signal.SIGTERM))
    assert train_task("tasks/s3", *options, "--task.num_workers=1") == 143
    assert command("train", "--resume", "--out", out, "--model.rotate=false") == 1
    assert "model.rotate is True" in capsys.readouterr().err
    assert command("train", "--resume", "--task.num_workers", 0, "--out", out, "--task.val_samples=0") == 0
    assert yaml.safe_load((out / "config.yaml").read_text())["task"]["init_args"]["num_workers"] == 0
    torch.testing.assert_close(weights(out), weights(tmp_path / "whole"), atol=0, rtol=0)
    assert yaml.safe_load((out / "config.yaml").read_text())["format_version"] == 3
    assert torch.load(out / "checkpoints" / "last.ckpt")["kla"]["format_version"] == 3


def test_a_config_with_growing_lengths_takes_a_length_below_its_first(train_task, monkeypatch):
    lengths, forward = set(), LanguageModule.lazy_logits
    monkeypatch.setattr(LanguageModule, "lazy_logits", lambda m, b: lengths.add(b["labels"].shape[1]) or forward(m, b))
    options = "--task.seq_len=8", "--task.copies=2", "--task.val_samples=2", "--trainer.max_steps=2"
    assert train_task("tasks/selective-copying", *options) == 0
    assert lengths == {8}


def test_labels_are_smoothed_in_training_alone_and_after_resuming(train_task, out, monkeypatch):
    seen, forward = {}, LanguageModule.lazy_logits

    def record(module, batch):
        logits, asked = forward(module, batch), batch["labels"] != -100
        surprise = -logits.head(logits.hidden[asked]).detach().double().log_softmax(-1)
        seen[module.training] = (
            surprise.gather(1, batch["labels"][asked][:, None]).mean().item(),
            surprise.mean().item(),
        )
        return logits

    monkeypatch.setattr(LanguageModule, "lazy_logits", record)
    options = "--model.label_smoothing=0.25", "--task.val_samples=2", "--trainer.log_every_n_steps=1"
    assert train_task("tasks/memorization", *options, "--trainer.max_steps=10") == 0
    assert yaml.safe_load((out / "config.yaml").read_text())["format_version"] == 3
    assert command("train", "--resume", "--out", out, "--trainer.max_steps=11") == 0
    logged = {name: value for row in read_metrics(out / "metrics.csv") for name, value in row.items()}
    assert logged["loss"] == pytest.approx(0.75 * seen[True][0] + 0.25 * seen[True][1], abs=1e-4)
    assert logged["val_loss"] == pytest.approx(seen[False][0], abs=1e-4)


def test_published_tasks_average_the_accuracy_over_tokens(train_task, out, capsys):
    assert (
        train_task("tasks/selective-copying", "--task.published=true", "--trainer.max_steps=3", "--task.val_samples=3")
        == 0
    )
    batch = SelectiveCopying(published=True, seed=0).val_batch(range(3))
    guesses = KLAForCausalLM.from_pretrained(out / "model")(batch["input_ids"]).logits.argmax(-1)
    shares = [(guesses[batch["labels"] == token] == token).float().mean() for token in batch["labels"].unique()[1:]]
    assert f"accuracy: {sum(shares) / len(shares):.2%}" in capsys.readouterr().out
    assert f"{sum(shares) / len(shares):.2%}" != f"{(guesses == batch['labels']).sum() / 48:.2%}"


def test_the_first_weights_have_the_scale_asked_for(train_task, out, capsys):
    assert train_task("tasks/mqar", "--model.initializer_range=0") == 1
    assert "initializer_range must be positive" in only_error(capsys)
    assert (
        train_task("tasks/mqar", "--model.initializer_range=0.5", "--trainer.max_steps=1", "--task.val_samples=0") == 0
    )
    assert weights(out)["model.layers.0.mixer.in_proj.weight"].std() == pytest.approx(0.5, rel=0.2)


def test_a_task_that_cannot_work_gets_one_message(train_task, out, capsys):
    assert train_task("tasks/mqar", "--task.pairs=80") == 1
    assert only_error(capsys).endswith("error: seq_len must be at least 240 for 80 pairs, got 64")
    assert not out.exists()


def test_an_unknown_task_option_is_named(train_task, capsys):
    assert train_task("tasks/a5", "--task.pairs=8") == 1
    assert only_error(capsys).endswith("no option pairs; see kla train --task.help kla.data.synthetic.A5Composition")
