import os
import signal

import pytest
import torch
import torch.nn.functional as F
from torch.optim.optimizer import register_optimizer_step_post_hook
from transformers import AutoModelForCausalLM, GPT2Config, LlamaConfig

from kla import KLAConfig, replace_attention
from kla.cli import main
from kla.convert.fit.options import parse_bytes
from kla.convert.fit.scoring import cache_size
from kla.convert.fit.texts import system_prompt_marks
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
    """Of the second half of the first two samples, as the command's table has it."""
    rows = torch.tensor(list(TEXT[-200:].encode()))[:64].view(2, 32)
    return F.cross_entropy(model(rows).logits[:, 16:-1].mT, rows[:, 17:]).exp().item()


def last_column(out):
    return [float(line.split()[-1]) for line in out.splitlines()[-3:]]


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_with_no_window_distillation_wins_back_what_the_swap_lost(convert, tmp_path, family):
    code, out, _ = convert("--window", 0, "--steps", 80, family=family, trained=150)
    teacher, swapped, distilled = last_column(out)
    assert code == 0
    assert swapped > 1.1 * teacher
    assert distilled - teacher < (swapped - teacher) / 3
    for folder, printed in (("teacher", teacher), ("out", distilled)):
        assert held_out_perplexity(load_model(tmp_path / folder)[0]) == pytest.approx(printed, abs=0.006)
    assert main(["generate", str(tmp_path / "out"), "--prompt", "ab", "--max-new-tokens", "5"]) == 0


def test_fitting_beats_the_unfitted_swap_and_scores_what_it_saves(convert, tmp_path, monkeypatch):
    monkeypatch.setattr("kla.convert.fit.fitting.RECOMPUTE_ABOVE", 0)
    code, out, err = convert(
        "--steps", 40, "--window", 1, "--keep", 0, family="llama", trained=150, dtype=torch.bfloat16
    )
    labels = [line.split("  ")[0] for line in out.splitlines()[-3:]]
    original, plain, fitted = last_column(out)
    teacher, saved = (load_model(tmp_path / folder)[0].float() for folder in ("teacher", "out"))
    plain_window = -(-cache_size(saved)(32) // 256) - 4  # a token takes 256 bytes, and there are 4 sinks
    assert (code, labels) == (0, ["original", f"plain window of {plain_window}", "converted"])
    assert ("worse than a plain window" in err) == (fitted > plain)
    assert [held_out_perplexity(model) for model in (teacher, saved)] == pytest.approx([original, fitted], abs=0.006)
    assert all(torch.equal(t, saved.state_dict()[name]) for name, t in teacher.state_dict().items())
    unfitted = held_out_perplexity(replace_attention(teacher, window=1))
    assert original <= plain + 0.01
    assert fitted - original < (unfitted - original) / 2


@pytest.mark.parametrize("sizes", [[], ["--window", 3], ["--keep", 2]], ids=str)
def test_memory_bounds_the_cache_and_the_other_sizes_are_honoured(convert, tmp_path, sizes):
    assert convert("--memory", "6kB", "--steps", 2, *sizes, family="llama")[0] == 0
    model = load_model(tmp_path / "out")[0]
    note = model.config.kalman
    assert 5400 < cache_size(model)(10**6) <= 6000
    assert sizes[:1] != ["--window"] or note["window"] == [3, 3]
    assert sizes[:1] != ["--keep"] or sum(map(sum, note["keep"])) == 2 * 4


def test_sizes_have_units():
    assert list(map(parse_bytes, ["13.7MB", "2 kib", "1G", "40b"])) == [13_700_000, 2048, 10**9, 40]


@pytest.mark.parametrize(
    ("template", "marks"),
    [
        ("{% for m in messages %}{{ m.role }}:{{ m.content }}<|endoftext|>{% endfor %}", [*b"system:", 256]),
        ("user:{% for m in messages %}{{ m.content }} {% endfor %}<|endoftext|>", []),  # it joins the user's turn
        ("{{ raise_exception('no system prompts') }}", []),
        (None, []),
    ],
)
def test_the_marks_of_a_system_prompt(template, marks):
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    assert system_prompt_marks(tokenizer) == marks


def test_it_needs_no_text_and_runs_in_a_slurm_job(tmp_path, monkeypatch):
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = "{% for m in messages %}{{ m.role[0] }}{{ m.content[:2] }}<|endoftext|>{% endfor %}"
    for part in (AutoModelForCausalLM.from_config(CONFIGS["llama"]), tokenizer):
        part.save_pretrained(tmp_path / "teacher")
    monkeypatch.setenv("SLURM_NTASKS", "4"), monkeypatch.setenv("SLURM_JOB_NAME", "job")
    (tmp_path / "empty").mkdir(), monkeypatch.chdir(tmp_path / "empty")
    assert (
        main(["convert", "../teacher", "--window", "4", "--steps", "2", "--data.cache_dir", "../c", "--out", "."]) == 0
    )
    model = load_model(".")[0]
    assert model.config.kalman["template"] == {"turn_marks": [256], "system_prompt": [ord("s"), 256]}
    assert min(map(min, model.config.kalman["keep"])) >= 56  # every head has room for the start of a turn
    assert model.model.layers[1].self_attn.heads.score_weight.any()


@pytest.mark.parametrize("window", [0, 4])
def test_only_the_chosen_layers_change_and_the_dtype_stays(convert, tmp_path, window):
    assert convert("--window", window, "--layers", 1, "--minutes", 0.005, dtype=torch.bfloat16)[0] == 0
    old, new = (load_model(tmp_path / folder)[0].state_dict() for folder in ("teacher", "out"))
    changed = {name for name in new if name not in old or not torch.equal(old[name], new[name])}
    assert {name.rsplit(".attn.")[0] for name in changed} == {"transformer.h.1"}
    assert {weight.dtype for weight in new.values()} == {torch.bfloat16}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_run_keeps_what_it_learned(convert, tmp_path, stop, hang_up):
    with register_optimizer_step_post_hook(lambda *_: (os.kill(os.getpid(), stop), os.kill(os.getpid(), stop))):
        code, _, err = convert("--steps", 500, "--window", 4)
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
        (["--window", 10**9], "gpt2", "at most 2**20"),
        (["--memory", "13.7"], "gpt2", "with its unit"),
        (["--memory", "1kB"], "gpt2", "too small"),
        (["--memory", "9999GB"], "gpt2", "too large"),
        (["--memory", "1MB", "--window", 4, "--keep", 4], "gpt2", "leave one of the three out"),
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
