"""Rows with `messages`."""

import csv
import json

import pandas as pd
import pytest

from kla.data.text import TextDataModule
from kla.models.tokenizer import byte_tokenizer

END = "<|endoftext|>"
PROMPT = "{% if add_generation_prompt %}[assistant]{% endif %}"
MARKED = "{% for m in messages %}[{{ m.role }}]{{ m.content }}" + END + " {% endfor %}" + PROMPT
# As reasoning models do, it drops the thoughts from every turn but the last.
FORGETFUL = MARKED.replace("m.content", "m.content if loop.last else m.content.split('~')[-1]")


def turns(*texts):
    return [{"role": ("user", "assistant")[index % 2], "content": text} for index, text in enumerate(texts)]


CHAT = [{"role": "system", "content": "S"}, *turns("Hi", "hm~Olé", "And?", "No", "Bye")]


def load(folder, rows, template=None, suffix=".jsonl", **options):
    path, tokenizer = folder / f"chats{suffix}", byte_tokenizer()
    if suffix == ".parquet":
        pd.DataFrame(rows).to_parquet(path)
    elif suffix == ".csv":
        with open(path, "w", newline="") as file:
            csv.writer(file).writerows([["id", "messages"], *([1, json.dumps(row["messages"])] for row in rows)])
    else:
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    tokenizer.chat_template = template
    data = TextDataModule(str(path), tokenizer, **{"val_fraction": 0, "cache_dir": str(folder / "cache")} | options)
    data.prepare_data()
    return data


def read(data, sample=0):
    """What the model is shown, and what it is asked for."""
    inputs, labels = (tensor[0] for tensor in data.train_batch(range(sample, sample + 1)).values())
    assert ((labels[:-1] == inputs[1:]) | (labels[:-1] == -100) | (labels[:-1] == 256)).all()
    return data.tokenizer.decode(inputs), data.tokenizer.decode(labels[labels != -100])


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet", ".csv"])
def test_only_the_answers_and_their_ends_have_labels(tmp_path, suffix):
    shown = f"[system]S{END} [user]Hi{END} [assistant]hm~Olé{END} [user]And?{END} [assistant]No"
    assert read(load(tmp_path, [{"messages": CHAT}], MARKED, suffix)) == (shown, f"hm~Olé{END}No{END}")


def test_with_no_template_an_answer_predicts_the_end_mark(tmp_path):
    data = load(tmp_path, [{"dialogue": CHAT}], column="dialogue")
    shown = "System: S\n\nUser: Hi\n\nAssistant: hm~Olé\n\nUser: And?\n\nAssistant: No"
    assert read(data) == (shown, f"hm~Olé{END}No{END}")
    assert data.tokenizer.chat_template


def test_a_template_that_rewrites_its_past_gives_each_answer_its_own_prompt(tmp_path):
    data = load(tmp_path, [{"messages": CHAT}], FORGETFUL)
    first, second = sorted((read(data, sample) for sample in (0, 1)), key=lambda pair: len(pair[0]))
    assert (first[1], second[1]) == (f"hm~Olé{END}", f"No{END}")
    assert "[assistant]Olé" in second[0]


def test_tools_reach_the_template_and_another_template_is_not_served_from_the_cache(tmp_path):
    data = load(tmp_path, [{"messages": turns("Q", "A"), "tools": [{"name": "add"}]}], "{{ tools[0].name }}" + MARKED)
    assert read(data)[0].startswith("add[user]Q")
    data.tokenizer.chat_template = "{{ tools | length }}" + MARKED
    again = TextDataModule(data.source.name, data.tokenizer, val_fraction=0, cache_dir=str(data.cache_dir))
    assert read(again)[0].startswith("1[user]Q")


def test_each_conversation_is_whole_in_training_or_in_validation(tmp_path, caplog):
    rows = [{"messages": turns("Q", f"{n:02}")} for n in range(20)] + [{"messages": turns("Unanswered")}]
    data = load(tmp_path, rows, val_fraction=0.22)
    assert sorted(read(data, sample)[1] for sample in range(16, 32)) == [f"{n:02}{END}" for n in range(16)]
    assert data.val_samples == 4
    assert "skipping 1 row(s) with no text or no answer, the first at line 21" in caplog.text


def test_a_long_conversation_is_cut_with_a_warning(tmp_path, caplog):
    data = load(tmp_path, [{"messages": turns("Q", "abcdef")}, {"messages": turns("Q" * 9, "A")}], seq_len=22)
    assert read(data, 0)[1] == read(data, 1)[1] == "abc"
    assert "cutting 2 of 2 conversations short; --data.seq_len 29" in caplog.text


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": [{"from": "human", "value": "Hi"}]}, "line 2: a message must be as"),
        ({"messages": [{"role": "gpt", "content": "Hi"}]}, "line 2: a message must be as"),
        ({"messages": turns("Q", ["A"])}, "line 2: a message's content must be text"),
        ({"messages": turns("Q", "\ud800")}, "line 2: the text has half of a surrogate"),
        ({"messages": "Hi"}, "line 2: the messages or tools are broken JSON"),
        ({"messages": 3}, "line 2: the messages, and any tools, must be lists"),
        ({"messages": turns("Q", "A"), "tools": [{"name": "add"}]}, "line 2: the chat template would leave out"),
        ({"text": "Hi"}, "both conversations and plain text"),
    ],
)
def test_a_bad_row_is_refused(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, [{"messages": CHAT}, row])
