"""Tiny runs of `kla train`, in this process."""

import random

import torch
from safetensors.torch import load_file

from kla.cli import main
from kla.training.language import LanguageModule

STEPS = 12
WORDS = ["gain", "state", "noise", "prior", "filter", "the", "of", "naïve", "mean"]


def write_config(folder):
    """Forty short documents and a hybrid of every mixer. An epoch takes about eight steps."""
    rng = random.Random(0)
    (folder / "text.csv").write_text(
        "text\n" + "".join(" ".join(rng.choices(WORDS, k=3)) + "\n" for _ in range(40)), "utf-8"
    )
    (folder / "tiny.yaml").write_text(f"""
model: {{mixers: [diagonal, softmax, full], hidden_size: 16, lr: 1e-2, warmup_steps: 3, decay_fraction: 0.5}}
data: {{source: '{folder / "text.csv"}', cache_dir: '{folder / "cache"}', seq_len: 16, batch_size: 4}}
trainer: {{max_steps: {STEPS}, log_every_n_steps: 2, val_check_interval: 5, accelerator: cpu}}
checkpoint_every: 4
""")
    return folder / "tiny.yaml"


def command(*arguments):
    return main([str(argument) for argument in arguments])


def weights(out):
    return load_file(out / "model" / "model.safetensors")


def saved_step(out):
    return torch.load(out / "checkpoints" / "last.ckpt", weights_only=True)["global_step"]


def during_step(monkeypatch, step, action):
    """Call `action(module)` once, as the step with this number (from 1) begins."""
    original, pending = LanguageModule.training_step, [action]

    def training_step(self, batch, batch_idx):
        if self.global_step + 1 == step and pending:
            pending.pop()(self)
        return original(self, batch, batch_idx)

    monkeypatch.setattr(LanguageModule, "training_step", training_step)


def only_error(capsys):
    """The message of a command that has failed. It is one line, and the last."""
    *before, last = capsys.readouterr().err.splitlines()
    assert ": error: " in last
    assert all(line.startswith(("training ", "step ")) for line in before)
    return last
