import math
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
import yaml
from lightning.pytorch import Trainer
from torch.testing import assert_close

from kla import KLAConfig, KLAForCausalLM
from kla.data.text import TextDataModule
from kla.models.loading import load_model
from kla.training.health import watch_filters
from kla.training.language import LanguageModule
from kla.training.monitor import read_metrics
from kla.training.optimizer import parameter_groups
from kla.training.options import named_configs
from kla.training.run import Run
from tests.training.runs import STEPS, command, only_error, weights


def test_a_run_learns_and_fills_its_folder(unbroken):
    rows = read_metrics(unbroken / "metrics.csv")
    steps = [row for row in rows if "loss" in row]
    assert steps[-1]["loss"] < steps[0]["loss"] - 1
    assert [row["step"] for row in rows if "val_loss" in row] == [5, 10, STEPS]
    assert {"tokens_per_second", "gain/0", "gain/2", "variance/0", "variance/2"} < steps[0].keys()
    assert [100 * row["lr"] for row in steps] == pytest.approx([2 / 3, 1, 1, 5 / 6, 3 / 6, 1 / 6], rel=1e-4)
    assert (unbroken / "loss.png").read_bytes().startswith(b"\x89PNG")
    assert yaml.safe_load((unbroken / "config.yaml").read_text())["model"]["lr"] == 0.01


def test_validation_loss_is_the_saved_models_mean_over_every_held_out_token(config, unbroken):
    data, model = TextDataModule(**yaml.safe_load(config.read_text())["data"]), load_model(unbroken)[0]
    tokens = torch.tensor(data.corpus.tokens("val").tolist())
    windows = tokens[None, :-1].split(16, 1)
    logits = torch.cat([model(window, reset=window == 256).logits[0] for window in windows])
    expected = F.cross_entropy(logits, tokens[1:]).item()
    assert read_metrics(unbroken / "metrics.csv")[-1]["val_loss"] == pytest.approx(expected, abs=1e-4)


def test_the_built_in_text_needs_no_arguments(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_DATASETS_CACHE", "cache")
    short = "--trainer.max_steps=2", "--trainer.limit_val_batches=1", "--model.hidden_size=8"
    assert command("train", *short) == 0
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("validation loss: ", "backend: ", str(Path("runs/run-1")), "sample:"))
    assert command("train", "--resume", "--trainer.max_steps=3") == 0
    assert "after 3 steps" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        ["--data.batch_size=2", "--trainer.accumulate_grad_batches=2"],
        ["--model.activation_checkpointing=true"],
        ["--model.backend=reference"],
    ],
    ids=lambda options: options[-1],
)
def test_ways_to_compute_a_step_agree(train, out, unbroken, options):
    assert train(*options) == 0
    assert_close(weights(out), weights(unbroken), atol=5e-4, rtol=0)
    assert [row["step"] for row in read_metrics(out / "metrics.csv") if "val_loss" in row] == [5, 10, STEPS]


def test_compiled_blocks_agree(train, out, unbroken, monkeypatch):
    """With PyTorch's eager backend, which needs no compiler."""
    graphs, original = [], torch.compile
    monkeypatch.setattr("kla.training.loss.CPU_CHUNK", 1)
    monkeypatch.setattr(torch, "compile", lambda f: original(f, backend=lambda g, _: graphs.append(g) or g))
    assert train("--model.compile=true", "--trainer.limit_val_batches=0") == 0
    assert graphs
    assert_close(weights(out), weights(unbroken), atol=5e-4, rtol=0)


def test_a_subclass_is_trained_and_scored_through_its_own_forward(config):
    class Indifferent(LanguageModule):
        def forward(self, batch):
            return 0 * super().forward(batch)

    data, module = TextDataModule(**yaml.safe_load(config.read_text())["data"]), Indifferent(hidden_size=8)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(accelerator="cpu", max_steps=2, val_check_interval=2, **quiet).fit(module, data)
    assert module.grad_norm == 0
    assert module.validation["val_loss"] == pytest.approx(math.log(data.vocab_size))


def test_mixed_precision_and_a_logger(train, out, unbroken, monkeypatch):
    monkeypatch.setattr("kla.training.loss.CPU_CHUNK", 1)
    logger = "--trainer.logger=CSVLogger", "--trainer.logger.save_dir=logs"
    assert train("--trainer.precision=bf16-mixed", *logger) == 0
    logged, exact = read_metrics(next(Path("logs").rglob("metrics.csv"))), read_metrics(unbroken / "metrics.csv")
    assert 0 < abs(logged[-1]["val_loss"] - exact[-1]["val_loss"]) < 0.1
    assert logged[0].keys() == exact[0].keys()


def test_a_task_takes_the_place_of_text(train, out, tmp_path, monkeypatch, capsys):
    Path("echo_task.py").write_text("""
import torch
from kla.data.indexed import IndexedDataModule

class Echo(IndexedDataModule):
    vocab_size, val_samples = 4, 32

    def train_batch(self, samples):
        ids = torch.stack([torch.randint(4, (6,), generator=torch.Generator().manual_seed(i)) for i in samples])
        return {"input_ids": ids, "labels": torch.where(torch.arange(6) > 2, ids, -100)}

    val_batch = train_batch
""")
    monkeypatch.syspath_prepend(tmp_path)
    assert train("--data.source=null", "--task=echo_task.Echo", "--task.batch_size=8") == 0
    assert command("train", "--resume", "--out", out, "--trainer.max_steps=20") == 0
    assert "accuracy: 100.00%" in capsys.readouterr().out
    del sys.modules["echo_task"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--data.source", "missing.txt"], "no such file or folder: missing.txt"),
        (["--data.source", "empty.txt"], "empty.txt is empty"),
        (["--data.source", "short.txt"], "short.txt is too short"),
        (["--data.sorce", "a"], "did you mean data.source?"),
        (["--model.lr", "fast"], "model.lr"),
        (["--model.label_smoothing", "1"], "label_smoothing must be in [0, 1)"),
        (["--model.label_smoothing", "-0.1"], "label_smoothing must be in [0, 1)"),
        (["--model.decay_fraction", "0"], "decay_fraction must be in (0, 1]"),
        (["--model.schedule", "cosine"], "leave out decay_fraction"),
        (["--minutes", "0"], "--minutes must be positive"),
        (["--minutes", "2m"], "minutes: expected float or null, got 2m"),
        (["--trainer.max_steps", "-1"], "must be at least 1"),
        (["--model.mixers", "kalman"], "mixers must be one of"),
        (["--config", "missing"], "no such config"),
        (["--trainer.strategy", "ddp_spawn"], "auto, ddp or fsdp"),
        (["--trainer.max_epochs", "2"], "max_steps"),
        (["--resume"], "no run to resume"),
        (["--out", "."], "not an empty folder"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_run(train, out, capsys, options, message):
    Path("empty.txt").touch()
    Path("short.txt").write_text("To be")
    assert train(*options) == 1
    assert message in only_error(capsys)
    assert not out.exists()


def test_a_run_is_never_overwritten(train, unbroken, capsys):
    before = {path: path.stat().st_mtime_ns for path in unbroken.rglob("*")}
    assert train("--out", unbroken) == 1
    assert "already holds a run" in only_error(capsys)
    assert before == {path: path.stat().st_mtime_ns for path in unbroken.rglob("*")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model:\n  hiden_size: 8\n", "line 2: unknown key model.hiden_size; did you mean model.hidden_size?"),
        ("model:\n  lr: 1\n  lr: 2\n", "line 3: model.lr is set twice"),
        ("data:\n\n  seq_len: long\n", "line 3: data.seq_len"),
        ("trainer:\n  max_steps:\n", "line 2: trainer.max_steps has no value"),
        ("model:\n\tlr: 1\n", "line 2: "),
        ("format_version: 99\n", "version 99"),
        ("seed_everything: !!python/object/apply:os.mkdir [ran]\n", "line 1"),
    ],
)
def test_a_bad_config_names_its_line(train, capsys, text, message):
    Path("bad.yaml").write_text(text)
    assert train("--config", "bad.yaml") == 1
    assert message in only_error(capsys)
    assert not Path("ran").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_as_people_save_them(train, config, encoding):
    Path("saved.YAML").write_bytes("# café\r\n\r\nmodel:\r\n  lr: 1e-3\r\n".encode(encoding))
    assert Run(["--config", str(config), "--config", "saved.YAML"]).model.schedule.lr == 0.001


@pytest.mark.parametrize("name", [name for name in named_configs() if name.startswith("fineweb")])
def test_paper_scale_configs_have_the_size_in_their_name(train, name):
    base, local = "-".join(name.split("-")[:2]), ["--data.tokenizer=bytes", "--trainer.accelerator=cpu"]
    architecture = Run(["--config", base, "--config", name, *local]).model.architecture
    with torch.device("meta"):
        model = KLAForCausalLM(KLAConfig(vocab_size=50257, **architecture))
    assert model.num_parameters() == pytest.approx(int(base[8:-1]) * 1e6, rel=0.02)


def test_only_matrices_outside_the_dynamics_decay():
    model = KLAForCausalLM(KLAConfig(hidden_size=8, num_hidden_layers=2, mixers=["diagonal", "full"]))
    decayed = set(parameter_groups(model, 0.1)[0]["params"])
    for name, parameter in model.named_parameters():
        assert (parameter in decayed) != any(word in name for word in ("dynamics", "norm", "bias", "skip")), name


def test_health_is_the_kalman_gain_and_shows_a_deaf_filter():
    model = KLAForCausalLM(KLAConfig(hidden_size=8, num_hidden_layers=1, d_state=1))
    memory, ids = model.model.layers[0].mixer.memory, torch.randint(257, (2, 40))

    def health(precision):
        with torch.no_grad(), watch_filters(model) as values:
            memory.precision_proj.weight.zero_()
            memory.precision_proj.bias.fill_(math.log(math.expm1(precision)))
            memory.dynamics.log_rate.fill_(math.log(0.5))
            memory.dynamics.log_stationary_var.zero_()
            model(ids)
        return values

    variance = 1.0
    for _ in range(40):
        variance = 1 / (1 / (math.exp(-1) * variance + 1 - math.exp(-1)) + 2)
    assert health(2) == pytest.approx({"gain/0": 2 * variance, "variance/0": variance}, rel=1e-3)
    assert health(1e-6) == pytest.approx({"gain/0": 0, "variance/0": 1}, abs=1e-4)


def test_flags_have_hyphens(capsys):
    with pytest.raises(SystemExit):
        command("train", "--checkpoint-every", 7, "--seed-everything=3", "--print-config")
    assert {"checkpoint_every: 7", "seed_everything: 3"} <= set(capsys.readouterr().out.splitlines())
    assert command("train", "--checkpoint_every", 7) == 1
    assert "did you mean checkpoint-every?" in only_error(capsys)


def test_a_resumed_run_adds_to_the_objects_in_its_config(train, out, capsys):
    assert (
        train("--trainer.logger=CSVLogger", "--trainer.logger.save_dir=logs", "--trainer.callbacks+=ModelSummary") == 0
    )
    more = "--trainer.logger.name", "more", "--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor=val_loss"
    capsys.readouterr()
    with pytest.raises(SystemExit):
        command("train", *more, "--resume", "--print-config", "--out", out)
    trainer = yaml.safe_load(capsys.readouterr().out)["trainer"]
    assert {"save_dir": "logs", "name": "more"}.items() <= trainer["logger"]["init_args"].items()
    assert [callback["class_path"].split(".")[-1] for callback in trainer["callbacks"]] == [
        "ModelSummary",
        "EarlyStopping",
    ]
