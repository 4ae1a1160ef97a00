"""`kla generate --chat` and `kla evaluate` on a converted model."""

import io

import pytest
import torch
import torch.nn.functional as F

from kla import replace_attention
from kla.models.sampling import Chat
from kla.models.tokenizer import byte_tokenizer
from tests.convert.families import tiny
from tests.training.runs import command, only_error

TURNS = "{% for m in messages %}<{{ m.role }}>{{ CONTENT }}<|endoftext|>{% endfor %}<assistant>"


def converted(folder, template):
    model = tiny("llama", vocab_size=257, max_position_embeddings=16, bos_token_id=256, eos_token_id=256)
    model.lm_head.weight.detach()[torch.arange(257) // 32 != 3] = 0  # it writes small letters
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    for part in (replace_attention(model, window=4, keep=4), tokenizer):
        part.save_pretrained(folder)
    return model, tokenizer


@pytest.mark.parametrize(("content", "reads_once"), [("m.content", True), ("m.content | upper", False)])
def test_a_chat_equals_reading_the_whole_conversation(content, reads_once, tmp_path, capsys, monkeypatch):
    model, tokenizer = converted(tmp_path, TURNS.replace("CONTENT", content))
    chat, read = Chat(model, tokenizer, max_new_tokens=6, temperature=0), []
    model.register_forward_pre_hook(lambda _, args: read.extend(args[0][0]) if args else None)
    replies = ["".join(chat.reply(turn)) for turn in ("Hello", "And then?")]
    ids = torch.tensor([chat.writer.encode(tokenizer.apply_chat_template(chat.messages[:3], tokenize=False))])
    assert (len(read) == ids.shape[1] + 5) == reads_once
    assert replies[1] == tokenizer.decode(model.generate(ids, max_new_tokens=6)[0, -6:])
    monkeypatch.setattr("sys.stdin", io.StringIO("\nAnd then?\n"))
    assert command("generate", tmp_path, "--chat", "--prompt", "Hello", "--max-new-tokens", 6, "--temperature", 0) == 0
    assert capsys.readouterr().out.splitlines() == replies


def test_a_chat_needs_a_template(tmp_path, capsys):
    converted(tmp_path, None)
    capsys.readouterr()
    assert command("generate", tmp_path, "--chat") == 1
    assert "no chat template" in only_error(capsys)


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
