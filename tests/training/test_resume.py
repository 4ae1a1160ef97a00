import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from torch.testing import assert_close

from kla.models.loading import load_model
from kla.training.monitor import read_metrics
from tests.training.runs import STEPS, command, during_step, only_error, saved_step, weights

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
LAST = Path("checkpoints", "last.ckpt")


def history(out):
    kept = "step", "lr", "grad_norm"
    return [[row[name] for name in kept] for row in read_metrics(out / "metrics.csv") if "loss" in row]


def assert_resumes_to(unbroken, out):
    assert command("train", "--resume", "--out", out) == 0
    assert_close(weights(out), weights(unbroken), atol=0, rtol=0)
    assert history(out) == history(unbroken)


@contextmanager
def started(config, out, *arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    words = [sys.executable, "-m", "kla", "train", "--config", config, "--out", out, *arguments]
    with subprocess.Popen(words, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 0), (signal.SIGTERM, 2)])
def test_a_signal_saves_and_resuming_ends_with_the_same_weights(
    train, out, unbroken, monkeypatch, capsys, number, workers
):
    handler = signal.getsignal(number)
    during_step(monkeypatch, 6, lambda _: signal.raise_signal(number))
    assert train("--data.num_workers", workers) == 128 + number
    assert "saved at step 6; go on with: kla train --resume --out run" in capsys.readouterr().err
    assert signal.getsignal(number) == handler
    assert_resumes_to(unbroken, out)


def test_resuming_under_accumulation(train, out, tmp_path, monkeypatch):
    options = "--trainer.accumulate_grad_batches", 3, "--trainer.max_steps", 6
    assert train(*options, "--out", "whole") == 0
    during_step(monkeypatch, 2, lambda _: signal.raise_signal(signal.SIGTERM))
    during_step(monkeypatch, 5, lambda _: signal.raise_signal(signal.SIGTERM))
    assert (train(*options), saved_step(out)) == (143, 2)
    assert (train(*options, "--resume"), saved_step(out)) == (143, 5)
    assert_resumes_to(tmp_path / "whole", out)


@posix
def test_kill_during_a_save_leaves_the_last_checkpoint_usable(train, config, out, unbroken):
    def is_saving():
        return any((out / "checkpoints").glob(".kla-*"))

    with started(config, out, "--checkpoint-every", "1") as process:
        while True:
            assert process.poll() is None, process.stderr.read()
            if (out / LAST).exists() and is_saving():
                process.send_signal(signal.SIGSTOP)
                os.waitpid(process.pid, os.WUNTRACED)
                if is_saving():
                    break
                process.send_signal(signal.SIGCONT)
            time.sleep(0.001)
    assert process.returncode == -signal.SIGKILL
    assert 1 <= saved_step(out) < STEPS
    load_model(out)
    assert_resumes_to(unbroken, out)
    assert not is_saving()


@pytest.mark.skipif(sys.platform != "linux", reason="only there can a worker tell who has signalled it")
def test_a_signal_to_every_process_still_saves(config, out):
    with started(config, out, "--data.num_workers=2", "--trainer.max_steps=5000") as process:
        assert any(line.startswith("step") for line in process.stderr)
        os.killpg(process.pid, signal.SIGTERM)
        log = process.communicate(timeout=120)[1]
    assert process.returncode == 143, log
    assert f"saved at step {saved_step(out)};" in log


@posix
@pytest.mark.parametrize("file", ["model/model.safetensors", LAST], ids=str)
def test_a_full_disk_leaves_the_last_checkpoint_usable(train, out, unbroken, monkeypatch, capsys, file):
    import resource

    limits, room = resource.getrlimit(resource.RLIMIT_FSIZE), (unbroken / file).stat().st_size * 2 // 3
    during_step(monkeypatch, 5, lambda _: resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1])))
    try:
        code = train()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (code, saved_step(out)) == (1, 4)
    assert f"cannot write run/{Path(file).parent}" in only_error(capsys)
    assert not list(out.rglob(".kla-*"))
    load_model(out)
    assert_resumes_to(unbroken, out)


@pytest.mark.parametrize("broken", ["the loss is", "the weights are"])
def test_a_non_finite_run_stops_and_keeps_its_checkpoint(train, out, unbroken, monkeypatch, capsys, broken):
    def damage(module):
        weight = module.model.model.norm.weight
        weight.data.fill_(torch.nan) if "loss" in broken else weight.register_hook(lambda grad: grad * torch.nan)

    during_step(monkeypatch, 8, damage)
    assert train() == 1
    assert f"{broken} not finite at step 8; the checkpoint of step 4 is kept" in only_error(capsys)
    assert all(tensor.isfinite().all() for tensor in weights(out).values())
    assert_resumes_to(unbroken, out)


def test_a_finished_run_can_be_shown_again_or_extended(train, out, unbroken, capsys):
    shutil.copytree(unbroken, out)
    assert_resumes_to(unbroken, out)
    shown = float(capsys.readouterr().out.split("validation loss: ")[-1].split()[0])
    assert shown == pytest.approx(read_metrics(out / "metrics.csv")[-1]["val_loss"], abs=1e-4)
    assert (train("--resume", "--trainer.max_steps", STEPS + 2), saved_step(out)) == (0, STEPS + 2)


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[data.index(torch.load(path)["state_dict"]["model.model.norm.weight"].numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is damaged"),
        (flip_a_byte, "is damaged"),
        (lambda path: torch.save(torch.load(path) | {"extra": Payload()}, path), "is damaged"),
        (lambda path: torch.save(torch.load(path) | {"kla": {"format_version": 99}}, path), "version 99"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_runs_no_code(train, out, unbroken, capsys, damage, message):
    shutil.copytree(unbroken, out)
    damage(out / LAST)
    assert train("--resume") == 1
    assert message in only_error(capsys)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model.hidden_size", 32], "cannot change to 32"),
        (["--model.optimizer", "adamw"], "model.optimizer is muon"),
        (["--minutes", 1e-9], "minutes already"),
        (["--data.seq_len", 8], "has changed since the checkpoint"),
        (["--data.source", __file__], "has changed since the checkpoint"),
        (["--trainer.max_steps", 3], "at step 12 already"),
        (["--trainer.max_steps", 20], "another process is training"),
    ],
)
def test_a_resume_that_cannot_be_faithful_changes_nothing(train, out, unbroken, capsys, options, message):
    shutil.copytree(unbroken, out)
    with FileLock(out / ".lock"):
        assert train("--resume", *options) == 1
    assert message in only_error(capsys)
    for name in ("config.yaml", "metrics.csv", LAST):
        assert (out / name).read_bytes() == (unbroken / name).read_bytes()
