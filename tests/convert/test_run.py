import math
import os
import signal

import pytest
import torch
import torch.nn.functional as F
from transformers import AutoModelForCausalLM, GPT2Config, LlamaConfig

from kla import KLAConfig, replace_attention
from kla.cli import main
from kla.convert.distillation import Timed
from kla.models.loading import load_model
from kla.models.tokenizer import byte_tokenizer

SHARED = {"vocab_size": 257, "bos_token_id": 256, "eos_token_id": 256}
CONFIGS = {
    "gpt2": GPT2Config(n_embd=32, n_layer=2, n_head=2, n_positions=32, initializer_range=0.2, **SHARED),
    "llama": LlamaConfig(
        hidden_size=32,
        intermediate_size=32,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        max_position_embeddings=32,
        **SHARED,
    ),
    "kla": KLAConfig(hidden_size=16, num_hidden_layers=1),
}
TEXT = "abacadaeaf" * 200  # what follows an "a" takes attention to tell


@pytest.fixture
def convert(tmp_path, capsys):
    (tmp_path / "text.txt").write_text(TEXT)

    def run(*options, family="gpt2", trained=0, dtype=torch.float32):
        model = AutoModelForCausalLM.from_config(CONFIGS[family])
        optimiser, rows = torch.optim.Adam(model.parameters(), 3e-3), torch.tensor(list(TEXT.encode())).unfold(0, 32, 1)
        for _ in range(trained):
            optimiser.zero_grad()
            model(rows[:10], labels=rows[:10]).loss.backward()
            optimiser.step()
        for part in (model.to(dtype), byte_tokenizer()):
            part.save_pretrained(tmp_path / "teacher")
        data = ["--data.source", tmp_path / "text.txt", "--data.cache_dir", tmp_path / "cache"]
        capsys.readouterr()
        code = main(["convert", *map(str, [tmp_path / "teacher", *data, "--out", tmp_path / "out", *options])])
        return code, *capsys.readouterr()

    return run


def held_out_perplexity(model):
    ids = torch.tensor(list(TEXT[-200:].encode()))
    windows = zip(ids[:-1].split(32), ids[1:].split(32), strict=True)
    return math.exp(sum(F.cross_entropy(model(x[None]).logits[0], y, reduction="sum").item() for x, y in windows) / 199)


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_with_no_window_distillation_wins_back_what_the_swap_lost(convert, tmp_path, family):
    code, out, _ = convert("--window", 0, "--steps", 80, family=family, trained=150)
    teacher, swapped, distilled = (float(line.split()[-1]) for line in out.splitlines()[:3])
    assert code == 0
    assert swapped > 1.2 * teacher
    assert distilled - teacher < (swapped - teacher) / 3
    for folder, printed in (("teacher", teacher), ("out", distilled)):
        assert held_out_perplexity(load_model(tmp_path / folder)[0]) == pytest.approx(printed, abs=0.006)
    assert main(["generate", str(tmp_path / "out"), "--prompt", "ab", "--max_new_tokens", "5"]) == 0


def test_fitting_beats_the_unfitted_swap_and_scores_what_it_saves(convert, tmp_path, monkeypatch):
    monkeypatch.setattr("kla.convert.fitting.RECOMPUTE_ABOVE", 0)
    code, out, err = convert(
        "--steps", 50, "--window", 1, "--keep", 1, family="llama", trained=150, dtype=torch.bfloat16
    )
    labels = [line.split(":")[0] for line in out.splitlines()[:3]]
    original, plain, fitted = (float(line.split()[-1]) for line in out.splitlines()[:3])
    teacher, saved = (load_model(tmp_path / folder)[0].float() for folder in ("teacher", "out"))
    assert (code, labels) == (0, ["original", "plain window of 12", "converted"])  # the belief counts as 8 tokens
    assert "together" in err
    assert [held_out_perplexity(model) for model in (teacher, saved)] == pytest.approx([original, fitted], abs=0.006)
    assert all(torch.equal(t, saved.state_dict()[name]) for name, t in teacher.state_dict().items())
    unfitted = held_out_perplexity(replace_attention(teacher, window=1, keep=1))
    assert original <= plain + 0.01
    assert fitted - original < (unfitted - original) / 2


@pytest.mark.parametrize("window", [0, 4])
def test_only_the_chosen_layers_change_and_the_dtype_stays(convert, tmp_path, window):
    assert convert("--window", window, "--layers", 1, "--minutes", 0.005, dtype=torch.bfloat16)[0] == 0
    old, new = (load_model(tmp_path / folder)[0].state_dict() for folder in ("teacher", "out"))
    changed = {name for name in new if name not in old or not torch.equal(old[name], new[name])}
    assert {name.rsplit(".attn.")[0] for name in changed} == {"transformer.h.1"}
    assert {weight.dtype for weight in new.values()} == {torch.bfloat16}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_keeps_what_it_learned(convert, tmp_path, monkeypatch, stop):
    monkeypatch.setattr(Timed, "on_train_batch_end", lambda *_: os.kill(os.getpid(), stop))
    code, _, err = convert("--steps", 10_000, "--window", 4)
    assert code == 0
    assert "stopped" in err
    assert load_model(tmp_path / "out")[0].config.kalman["layers"] == [0, 1]


@pytest.mark.parametrize(
    ("options", "family", "message"),
    [
        (["--layers", 2], "gpt2", "choose --layers from 0 1"),
        (["--steps", 0], "gpt2", "steps must be a positive"),
        (["--minutes", -1], "gpt2", "must be positive"),
        (["--data.val_fraction", 0], "gpt2", "no text is held out"),
        (["--data.source", "missing.txt"], "gpt2", "missing.txt"),
        (["--window", 0, "--keep", 8], "gpt2", "set window too"),
        (["--device", "abacus"], "gpt2", "cannot use the device"),
        (["--lr", 1e30, "--window", 0], "gpt2", "smaller --lr"),
        ([], "kla", "GPT-2 and Llama"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(convert, tmp_path, options, family, message):
    code, _, err = convert(*options, family=family)
    assert code == 1
    assert message in err
    assert not (tmp_path / "out").exists()


def test_a_used_folder_is_not_overwritten(convert, tmp_path):
    code, _, err = convert("--out", tmp_path / "teacher")
    assert code == 1
    assert "choose another --out" in err
