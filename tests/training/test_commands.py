"""`kla evaluate` and `kla generate`."""

import json
import math
import shutil

import pytest
import torch
import torch.nn.functional as F
from transformers import GPT2Config, GPT2LMHeadModel

import kla
from kla.data.sources import Source
from kla.models.loading import load_model
from kla.models.sampling import Sampling, _decode, stream_text
from kla.models.tokenizer import byte_tokenizer
from kla.training.evaluation import evaluate
from tests.models.test_language import make
from tests.training.runs import command, only_error

DOCUMENTS = ["The gain of a naïve filter. " * 3, "x", "Noise, prior, mean. " * 2]


@pytest.fixture
def text(tmp_path):
    (tmp_path / "text.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in DOCUMENTS))
    return tmp_path / "text.jsonl"


def recurrent():
    model = make(["diagonal", "full", "diagonal"])
    model.resize_token_embeddings(257, mean_resizing=False)
    return model


def nats_by_hand(model, window):
    total = 0
    for document in DOCUMENTS:
        ids = torch.tensor([256, *document.encode()])
        logits = torch.cat([model(part[None]).logits[0] for part in ids[:-1].split(window or 1000)])
        total += F.cross_entropy(logits, ids[1:], reduction="sum").item()
    return total


@pytest.mark.parametrize("window", [None, 1, 7, 64])
def test_scores_equal_each_document_run_alone(text, monkeypatch, window):
    monkeypatch.setattr("kla.training.evaluation._TOKENS", 23)
    monkeypatch.setattr("kla.data.tokens.PIECE", 30)
    model, size = recurrent(), len("".join(DOCUMENTS).encode())
    score = evaluate(model, byte_tokenizer(), Source(str(text)), window)
    assert score == (pytest.approx(nats_by_hand(model, window), rel=1e-5), size, size, window)


def test_evaluate_gives_a_hybrid_its_training_length(unbroken, text, capsys):
    assert command("evaluate", unbroken, text) == 0
    loss = nats_by_hand(load_model(unbroken)[0], 16) / len("".join(DOCUMENTS).encode())
    *figures, scored = (line.split(": ")[1] for line in capsys.readouterr().out.splitlines())
    assert [float(f.split()[0]) for f in figures] == pytest.approx([loss, math.exp(loss), loss / math.log(2)], rel=1e-4)
    assert scored.endswith("windows of 16")


def test_a_swapped_gpt2_is_held_to_its_positions(text, tmp_path, capsys):
    model = GPT2LMHeadModel(GPT2Config(vocab_size=257, n_positions=24, n_embd=16, n_layer=2, n_head=2)).eval()
    for part in (kla.replace_attention(model, layers=[1]), byte_tokenizer()):
        part.save_pretrained(tmp_path / "gpt2")
    assert evaluate(*load_model(tmp_path / "gpt2"), Source(str(text))).nats == pytest.approx(nats_by_hand(model, 24))
    assert command("generate", tmp_path / "gpt2", "--prompt", "The", "--max-new-tokens", 21) == 0
    assert command("generate", tmp_path / "gpt2", "--prompt", "The") == 0
    for refused in (["evaluate", text, "--window", 25], ["generate", "--prompt", "The", "--max-new-tokens", 22]):
        capsys.readouterr()
        assert command(refused[0], tmp_path / "gpt2", *refused[1:]) == 1
        assert "24 positions" in only_error(capsys)


def test_greedy_streaming_equals_transformers(monkeypatch):
    monkeypatch.setattr("kla.models.sampling._PIECE", 4)
    model, tokenizer = recurrent(), byte_tokenizer()
    model.lm_head.weight.data[128:] = 0
    ids = model.generate(torch.tensor([list(b"The filter")]), max_new_tokens=20, use_cache=False)
    assert "".join(stream_text(model, tokenizer, "The filter", Sampling(20, temperature=0))) == tokenizer.decode(
        ids[0, 10:]
    )


def test_streaming_never_splits_a_character():
    assert list(_decode(byte_tokenizer(), [256], "é€😀a".encode())) == list("é€😀a")


def test_a_seed_repeats_a_sample(unbroken, capsys):
    samples = []
    for seed in (1, 1, 2):
        assert command("generate", unbroken, "--prompt", "the", "--seed", seed, "--max-new-tokens", 20) == 0
        samples.append(capsys.readouterr().out)
    assert samples[0] == samples[1] != samples[2]
    assert samples[0].startswith("the")


def as_pickle(path):
    torch.save({}, path.with_name("pytorch_model.bin"))
    path.unlink()


def with_keys(**keys):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | keys))


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("model.safetensors", lambda path: path.write_bytes(path.read_bytes()[:-9]), "weights are damaged"),
        ("model.safetensors", lambda path: path.write_bytes(path.read_bytes()[:-4] + bytes(4)), "checksum"),
        ("model.safetensors", as_pickle, "model.safetensors"),
        ("config.json", with_keys(format_version=99), "version 99"),
        ("config.json", with_keys(hidden_size=32), "do not fit"),
        ("config.json", with_keys(model_type="other", auto_map={"AutoConfig": "custom.Config"}), "custom code"),
        ("config.json", lambda path: path.write_text("{"), "cannot load"),
        ("config.json", lambda path: path.unlink(), "holds no model"),
        ("tokenizer.json", lambda path: path.write_text("{"), "cannot load the tokenizer"),
    ],
)
def test_a_bad_model_gets_one_message(unbroken, tmp_path, capsys, file, damage, message):
    folder = shutil.copytree(unbroken / "model", tmp_path / "copy")
    (folder / "custom.py").write_text("raise SystemExit('code from the folder has run')")
    damage(folder / file)
    assert command("generate", folder) == 1
    assert message in only_error(capsys)
