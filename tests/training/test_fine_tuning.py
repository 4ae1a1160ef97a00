"""`--init-from`, and training on conversations."""

import json
import shutil
import signal
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
import yaml
from torch.testing import assert_close
from transformers import BertConfig, BertForMaskedLM, GPT2Config, GPT2LMHeadModel

import kla
from kla.data.sources import Source
from kla.data.text import TextDataModule
from kla.models.loading import load_model
from kla.training.evaluation import evaluate
from kla.training.monitor import read_metrics
from tests.data.test_chats import turns
from tests.training.runs import command, during_step, only_error, weights

STORED = Path(__file__).parents[1] / "promises"
FITTED = STORED / "format3" / "fitted"


@pytest.fixture
def tune(train, config):
    """As `train`, with no architecture among the options."""
    Path("tune.yaml").write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"model": {"warmup_steps": 1}}))
    return lambda start, *options: command("train", "-c", "tune.yaml", "--out", "run", "--init-from", start, *options)


@pytest.fixture
def chats(tmp_path):
    rows = [{"messages": turns(f"{n}?", "yes", *["so?", "yes"] * (n % 3))} for n in range(30)]
    (tmp_path / "chats.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return f"--data.source={tmp_path / 'chats.jsonl'}", "--data.seq_len=96"


def test_a_run_starts_from_the_weights_of_another(tune, out, unbroken):
    agreeing = "--model.hidden_size=16", "--model.mixers=[diagonal,softmax,full]", "--data.tokenizer=bytes"
    assert tune(unbroken, *agreeing, "--model.lr=1e-9", "--model.backend=reference", "--trainer.max_steps=1") == 0
    assert_close(weights(out), weights(unbroken), atol=1e-7, rtol=0)
    assert load_model(out)[0].config.to_diff_dict() == load_model(unbroken)[0].config.to_diff_dict()


def test_a_tuned_model_answers_and_stops(tune, out, unbroken, chats):
    assert tune(unbroken, *chats, "--model.lr=3e-2", "--trainer.max_steps=30", "--trainer.val_check_interval=30") == 0
    assert kla.Chat(out, temperature=0).reply("7?") == "yes"
    score = evaluate(*load_model(out), Source("chats.jsonl"))
    assert (score.tokens, score.size) == (60 * 4, 60 * 3)
    assert score.loss == pytest.approx(read_metrics(out / "metrics.csv")[-1]["val_loss"], abs=0.2)


def test_the_default_length_holds_every_chat_and_its_end_stops_generation(tune, out, unbroken, capsys, monkeypatch):
    model, tokenizer = load_model(unbroken)
    tokenizer.add_special_tokens({"additional_special_tokens": ["<|end|>"]})
    tokenizer.chat_template = "{% for m in messages %}[{{ m.role }}]{{ m.content }}<|end|>{% endfor %}"
    tokenizer.chat_template += "{% if add_generation_prompt %}[assistant]{% endif %}"
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    for part in (model, tokenizer):
        part.save_pretrained("base")
    Path("rows.jsonl").write_text("".join(json.dumps({"messages": turns("?" * n, "yes")}) + "\n" for n in (3, 200, 5)))
    options = "train", "--init-from=base", "--data.source=rows.jsonl", "--data.cache_dir=cache", "--trainer.max_steps=1"
    assert command(*options, "--out", out) == 0
    assert yaml.safe_load((out / "config.yaml").read_text())["data"]["seq_len"] == len("[user][assistant]yes") + 201
    assert load_model(out)[0].generation_config.eos_token_id == [256, 257]
    assert command("train", "--resume", "--out", out, "--trainer.max_steps=2") == 0
    monkeypatch.setattr("kla.training.run.LONGEST_CHAT", 200)
    assert command(*options, "--out=other") == 1
    assert "has 221 tokens, over 200; set --data.seq_len" in capsys.readouterr().err


def test_every_answer_token_of_a_step_counts_alike_however_it_is_split(tune, out, unbroken, chats):
    assert tune(unbroken, *chats, "--trainer.max_steps=2", "--out=whole") == 0
    split = "--data.batch_size=1", "--trainer.accumulate_grad_batches=4"
    assert tune(unbroken, *chats, "--trainer.max_steps=2", *split) == 0
    found, expected = (read_metrics(folder / "metrics.csv")[0] for folder in (out, Path("whole")))
    assert (found["loss"], found["grad_norm"]) == pytest.approx((expected["loss"], expected["grad_norm"]), rel=1e-3)


def test_a_converted_model_keeps_its_cache(tune, out):
    model, tokenizer = load_model(FITTED)
    for part in (model.bfloat16(), tokenizer):
        part.save_pretrained("converted")
    assert tune("converted", "--model.lr=1e-2", "--trainer.max_steps=3", "--trainer.precision=32") == 0
    before, after = load_model("converted")[0], load_model(out)[0]
    assert (after.config.kalman, after.dtype) == (before.config.kalman, torch.float32)
    for (name, old), new in zip(before.state_dict().items(), after.state_dict().values(), strict=True):
        assert old.shape == new.shape
        assert "proj" not in name or not old.float().equal(new), name


def test_a_half_precision_model_is_saved_with_all_that_it_has_learned(tune, out):
    sizes = {"vocab_size": 260, "n_positions": 16, "n_embd": 8, "n_layer": 1, "n_head": 2, "initializer_range": 0.5}
    for part in (GPT2LMHeadModel(GPT2Config(**sizes)).bfloat16(), load_model(FITTED)[1]):
        part.save_pretrained("gpt2")
    assert tune("gpt2", "--model.lr=1e-5", "--trainer.max_steps=2") == 0
    trained = torch.load(out / "checkpoints" / "last.ckpt", weights_only=True)["state_dict"]
    saved = {f"model.{name}": t for name, t in load_model(out)[0].state_dict().items()}
    assert_close(saved, dict(trained), atol=0, rtol=0)


def test_a_model_that_sees_ahead_is_refused(tune, out, capsys):
    sizes = {"vocab_size": 260, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    for part in (BertForMaskedLM(BertConfig(**sizes, intermediate_size=8)), load_model(FITTED)[1]):
        part.save_pretrained("bert")
    Path("text.txt").write_text("some text")
    for run in (lambda: tune("bert"), lambda: command("evaluate", "bert", "text.txt")):
        assert run() == 1
        assert "this bert model sees later tokens" in capsys.readouterr().err
    assert not out.exists()


def test_another_family_keeps_documents_apart_and_resumes_with_dropout(tune, out, config, monkeypatch):
    sizes = {"vocab_size": 260, "n_positions": 16, "n_embd": 8, "n_layer": 1, "n_head": 2, "initializer_range": 0.5}
    for part in (GPT2LMHeadModel(GPT2Config(**sizes)), load_model(FITTED)[1]):
        part.save_pretrained("gpt2")
    options = "--trainer.max_steps=4", "--model.optimizer=muon"
    assert tune("gpt2", *options, "--out=whole") == 0
    during_step(monkeypatch, 2, lambda _: signal.raise_signal(signal.SIGTERM))
    assert tune("gpt2", *options) == 143
    shutil.rmtree("gpt2")
    assert command("train", "--resume", "--out", out) == 0
    assert_close(weights(out), weights(Path("whole")), atol=0, rtol=0)

    tokens = torch.tensor(TextDataModule(**yaml.safe_load(config.read_text())["data"]).corpus.tokens("val").tolist())
    parts = tokens[:-1].tensor_split([i for i in range(1, len(tokens) - 1) if i % 16 == 0 or tokens[i] == 256])
    model = load_model(out)[0]
    expected = F.cross_entropy(torch.cat([model(part[None]).logits[0] for part in parts]), tokens[1:]).item()
    assert read_metrics(out / "metrics.csv")[-1]["val_loss"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("start", "option", "message"),
    [
        (None, "--model.hidden_size=128", "has 16; leave it out"),
        (None, "--model.mixers=diagonal", "model.mixers is diagonal"),
        (None, "--data.tokenizer=other", "is not that of the model"),
        (FITTED, "--model.mixers=diagonal", "does not set that"),
        (FITTED, "--model.backend=torch", "is for models from kla train"),
        (FITTED, "--task=kla.data.synthetic.Parity", "a task has none"),
        ("missing", "--seed=0", "no such folder"),
    ],
)
def test_a_contradiction_is_refused(tune, out, unbroken, capsys, start, option, message):
    tokenizer = load_model(unbroken)[1]
    tokenizer.add_tokens(["new"])
    tokenizer.save_pretrained("other")
    assert tune(start or unbroken, option) == 1
    assert message in only_error(capsys)
    assert not out.exists()


def test_a_resumed_run_cannot_change_its_start(tune, out, unbroken, capsys):
    shutil.copytree(unbroken, out)
    assert tune(FITTED, "--resume") == 1
    assert "did not start from" in only_error(capsys)


def test_a_run_without_its_checkpoint_keeps_its_model(train, tune, out, unbroken, capsys):
    shutil.copytree(unbroken, out, ignore=shutil.ignore_patterns("checkpoints"))
    assert train("--resume") == 1
    assert "would replace its trained model; go on from that model with --init-from" in only_error(capsys)
    assert_close(weights(out), weights(unbroken), atol=0, rtol=0)
    assert tune(out, "--out=more", "--trainer.max_steps=1") == 0
