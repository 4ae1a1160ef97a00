"""`kla generate` and `kla evaluate` on a converted model."""

import pytest
import torch
import torch.nn.functional as F

from kla import replace_attention
from kla.models.sampling import Sampler, Sampling
from kla.models.tokenizer import byte_tokenizer
from tests.convert.families import tiny
from tests.convert.test_families import CHANGING
from tests.training.runs import command, only_error


def converted(folder, template, positions=16):
    model = tiny("llama", vocab_size=257, max_position_embeddings=positions, bos_token_id=256, eos_token_id=256)
    model.lm_head.weight.detach()[torch.arange(257) // 32 != 3] = 0  # it writes small letters
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    for part in (replace_attention(model, window=4, keep=4), tokenizer):
        part.save_pretrained(folder)
    return model, tokenizer


@pytest.mark.parametrize("prompt", [12, 30])
@torch.no_grad()
def test_sampling_reads_again_when_the_frequencies_switch(prompt, monkeypatch):
    monkeypatch.setattr("kla.models.sampling._PIECE", 8)
    options = CHANGING["phi3"] | {"vocab_size": 256, "max_position_embeddings": 64}
    model, ids, steps = replace_attention(tiny("phi3", **options), window=64), list(range(1, prompt + 1)), []
    sampler = Sampler(model, byte_tokenizer(), Sampling())
    for token in range(8):
        steps.append(sampler.read([token] if token else ids))
        ids += [token] * bool(token)
        torch.testing.assert_close(steps[-1], model(torch.tensor([ids])).logits[:, -1], atol=1e-4, rtol=0)


@pytest.mark.parametrize("option", [["--temperature", 1e-320], ["--seed", 2**70], ["--system", "Be brief."]], ids=str)
def test_impossible_settings_are_refused_before_the_model_loads(option, capsys):
    assert command("generate", "no-such-folder", *option) == 1
    assert option[0].removeprefix("--") in only_error(capsys)


@torch.no_grad()
def test_evaluate_carries_the_state_through_each_document(tmp_path, capsys):
    (model, _), documents = (
        converted(tmp_path, None),
        ["".join(map(chr, torch.randint(97, 123, (n,)))) for n in (2500, 30)],
    )
    (tmp_path / "book.csv").write_text("\n".join(["text", *documents]))
    assert command("evaluate", tmp_path, tmp_path / "book.csv") == 0
    rows = [torch.tensor([256, *document.encode()]) for document in documents]
    nats = sum(F.cross_entropy(model(row[None, :-1]).logits[0], row[1:], reduction="sum") for row in rows)
    printed = capsys.readouterr().out
    assert "with the state carried" in printed
    assert float(printed.split()[1]) == pytest.approx(nats.item() / 2530, abs=2e-4)
