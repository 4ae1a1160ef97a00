"""Every part of a conversation reaches the tokens as text, or the row is refused."""

import json

import numpy as np
import pytest
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from kla.data.chats import GUARD, Conversation, Template
from kla.data.sources import Source
from kla.data.text import TextDataModule
from kla.data.tokens import encode
from kla.models.tokenizer import byte_tokenizer
from tests.data.test_chats import END, FORGETFUL, MARKED, load, read, turns

SYSTEM = {"role": "system", "content": "S"}
CALLS = "{% for c in m.tool_calls %}{{ c.function.name }}{{ ARGUMENTS }}{% endfor %}"
# As Mistral's do, it puts the system prompt into a user's turn only if that comes last.
MOVING = (
    "{% for m in messages if m.role != 'system' %}{% if m.role == 'user' %}("
    "{{ messages[0].content if loop.last and messages[0].role == 'system' }}{{ m.content }})"
    "{% else %}{{ m.content }}" + END + "{% endif %}{% endfor %}"
)


def calling(arguments="c.function.arguments | tojson"):
    return MARKED.replace("{{ m.content }}", "{{ m.content }}" + CALLS.replace("ARGUMENTS", arguments))


def call(name, arguments):
    calls = [{"type": "function", "function": {"name": name, "arguments": arguments}}]
    return [*turns("Q"), {"role": "assistant", "content": None, "tool_calls": calls}]


def pieces(messages, template=MARKED, tokenizer=None, **row):
    tokenizer = tokenizer or byte_tokenizer()
    tokenizer.chat_template = template
    whole = []
    for piece in encode([Conversation.read(messages, row, "here")], tokenizer):
        last = piece._replace(ids=piece.ids[:0], size=0) if piece.first else whole.pop()
        whole.append(last._replace(ids=np.concatenate([last.ids, piece.ids]), size=last.size + piece.size))
    return whole


def texts(*arguments, **row):
    """What the model is shown and asked for in each piece, with $ for the real end mark."""

    def spelt(ids):
        return bytes(ord("$") if token == 256 else token for token in ids.tolist() if token >= 0).decode()

    return [(spelt(piece.ids[:, 0]), spelt(piece.ids[:, 1])) for piece in pieces(*arguments, **row)]


@pytest.mark.parametrize("text", [END, f"<|{END}{END}|>", f"a{GUARD}{GUARD[0]}b", END[:4] + GUARD + END[4:]])
def test_text_that_spells_a_mark_stays_text(text):
    shown = f"[system]{text}$ [user]{text}$ [assistant]{text}"
    assert texts(turns(text, text), system=text) == [(shown, f"{text}$")]
    assert pieces(turns("Q", text))[0].size == len(f"{text}{END}".encode())


def test_so_does_text_in_tools_and_calls():
    template, written = "{{ tools | tojson }}" + calling(), f'{END}{{"{END}": ["{END}"]}}'
    shown = f'[{{"name": "{END}"}}][user]Q$ [assistant]{written}'
    assert texts(call(END, {END: [END]}), template, tools=[{"name": END}]) == [(shown, f"{written}$")]


def test_marks_that_are_not_called_special_are_the_templates_too():
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["<|turn|>", "<think>", "<b>"])
    template, text = MARKED.replace("[{{", "{# <think> #}<|turn|>[{{"), "<|turn|><think><b>"
    ids = pieces(turns(text, text + "."), template, tokenizer)[0].ids[:, 0].tolist()
    assert [token for token in ids if token > 256] == [257, 259, 257, 258, 259]


def test_a_tokenizer_that_cannot_spell_a_mark_is_refused():
    backend = Tokenizer(models.WordLevel({"?": 0, END: 1}, "?"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    with pytest.raises(ValueError, match=r"cannot read <\|endoftext\|> as plain text"):
        pieces(turns(f"a {END} b", "A"), MARKED, PreTrainedTokenizerFast(tokenizer_object=backend, eos_token=END))


@pytest.mark.parametrize("size", range(20, 60, 3))
def test_a_long_row_is_tokenized_in_pieces_that_change_nothing(size, monkeypatch):
    messages, lengths, real = turns("x" * 70, f"é{END}" * 9, "a b " * 200, "y" * 47), [], Template.encode
    whole = pieces(messages)[0].ids
    monkeypatch.setattr("kla.data.tokens.PIECE", size)
    monkeypatch.setattr(Template, "encode", lambda self, text: lengths.append(len(text)) or real(self, text))
    assert np.array_equal(pieces(messages)[0].ids, whole) and max(lengths) < 110


def test_a_first_piece_of_one_token_starts_the_conversation():
    (piece,) = pieces(turns("x" * 20_000, "A"), "{% for m in messages %}" + END + " {{ m.content }}{% endfor %}")
    assert piece.ids[:, 2].nonzero()[0].tolist() == [0] and piece.ids[0, 0] == 256


@pytest.mark.parametrize("exchanges", [2, 7])
def test_an_answer_of_weight_zero_is_shown_and_not_asked_for(exchanges):
    messages = turns(*"Qa" * exchanges, "Q", "b")
    messages[1]["weight"], messages[3]["weight"], messages[-1]["weight"] = 0, 1, 0.0
    ((shown, asked),) = texts(messages)
    assert (shown.count("]a"), asked) == (exchanges, "a$" * (exchanges - 1))


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
@pytest.mark.parametrize("messages", [turns("Q", "A"), [SYSTEM, *turns("Q", "A")]])
def test_the_keys_of_a_row_are_honoured(tmp_path, suffix, messages):
    row = {"id": 7, "label": "maths", "System": "S", "chat_template_kwargs": {"mood": "calm"}, "text": "copy"}
    data = load(tmp_path, [row | {"messages": messages}], "{{ mood }}" + MARKED, suffix)
    assert read(data) == (f"calm[system]S{END} [user]Q{END} [assistant]A", f"A{END}")
    assert list(Source(data.source.name, "text").documents()) == [["copy"]]


def test_a_column_called_messages_that_holds_none_leaves_the_text_alone(tmp_path):
    (tmp_path / "rows.csv").write_text("messages,text\n3,Hello\n")
    assert list(Source(str(tmp_path / "rows.csv")).documents()) == [["Hello"]]


@pytest.mark.parametrize("exchanges", [1, 6])
def test_a_system_prompt_that_moves_is_seen_and_never_asked_for(exchanges):
    expected = [("(Q)A$" * count + "(SQ)A", "A$") for count in range(exchanges)]
    assert texts([SYSTEM, *turns(*"QA" * exchanges)], MOVING) == expected


@pytest.mark.parametrize(
    "printed", ["c.function.arguments | tojson", "c.function.arguments", "'' + c.function.arguments"]
)
@pytest.mark.parametrize("arguments", [{"é": None}, '{"\\u00e9":null}'])
def test_arguments_are_encoded_once(printed, arguments):
    assert texts(call("f", arguments), calling(printed))[0][1] == 'f{"é": null}$'


def test_calls_gain_no_nulls_from_parquet(tmp_path):
    rows = [{"messages": call("f", {"port": "Oban"})}, {"messages": call("g", {"at": {"hour": 5}})}]
    data = load(tmp_path, rows, calling(), ".parquet")
    assert {read(data, sample)[1] for sample in (0, 1)} == {'f{"port": "Oban"}' + END, 'g{"at": {"hour": 5}}' + END}


@pytest.mark.parametrize("exchanges", [0, 6])
@pytest.mark.parametrize(
    ("first", "second", "row", "message"),
    [
        ({"role": "developer", "content": "Rules"}, {}, {}, "leave out 'Rules' in a message of the role 'developer'"),
        ({}, {}, {"system": "Rules"}, "leave out 'Rules' in a message of the role 'system'"),
        ({"name": "Ada"}, {}, {}, "leave out 'Ada'"),
        ({}, {"reasoning_content": "Hm"}, {}, "leave out 'Hm'"),
        ({}, {"content": "<think>Hm</think>A"}, {}, "leave out 'Hm'"),
        ({}, call("add", {})[1], {}, "leave out 'add'"),
        ({}, {"tool_calls": "add"}, {}, "broken JSON"),
        ({}, {"tool_calls": ["add"]}, {}, "tool_calls must be a list of objects"),
        ({}, {"tool_calls": [{"function": "add"}]}, {}, "tool_calls must be a list of objects"),
        ({}, {"weight": 0.5}, {}, "a weight must be"),
        ({"weight": 1}, {}, {}, "a weight must be"),
        ({}, {"train": False}, {}, "'train' in a message is not read"),
        ({}, {"function_call": {"name": "add"}}, {}, "'function_call' in a message is not read"),
        ({}, {}, {"weight": 0}, "'weight' beside the messages"),
        ({}, {}, {"label": False}, "'label' beside the messages"),
        ({}, {}, {"system_prompt": "Rules"}, "'system_prompt' beside the messages"),
    ],
)
def test_a_part_that_would_be_lost_is_refused(exchanges, first, second, row, message):
    template = MARKED.replace("in messages", "in messages if m.role in ('user', 'assistant')")
    template = template.replace("m.content", "m.content.split('</think>')[-1]")
    question, answer, *rest = turns("Q", "A", *"QA" * exchanges)
    with pytest.raises(ValueError, match=f"here: .*{message}"):
        pieces([question | first, answer | second, *rest], template, **row)


def test_notes_in_a_message_change_nothing():
    notes = {"id": "a1", "timestamp": 5, "metadata": {"by": "me"}, "refusal": None, "annotations": []}
    assert texts([message | notes for message in turns("Q", "A")]) == texts(turns("Q", "A"))


def test_the_work_is_linear_in_the_turns_or_refused_at_once(monkeypatch):
    rendered, real = [], Template.render
    monkeypatch.setattr(Template, "render", lambda *given: rendered.extend(given[2]) or real(*given))
    assert texts(turns(*"QA" * 300)) == [(("[user]Q$ [assistant]A$ " * 300)[:-2], "A$" * 300)]
    with pytest.raises(ValueError, match="rows of at most 256 answers"):
        pieces(turns(*["Q", "hm~A"] * 300), FORGETFUL)
    assert len(rendered) < 30 * 600


def test_tokens_from_an_earlier_release_serve_only_the_run_that_used_them(tmp_path):
    data = load(tmp_path, [{"messages": turns("Q", "A")}])
    old, state = data.corpus.folder.with_name(data.corpus.folder.name[:-2]), data.state_dict() | {"text": "earlier"}
    data.corpus.folder.rename(old)
    saved = json.loads((old / "corpus.json").read_text())
    (old / "corpus.json").write_text(json.dumps(saved | {"digest": "earlier"}))
    again = TextDataModule(data.source.name, byte_tokenizer(), val_fraction=0, cache_dir=str(data.cache_dir))
    assert again.corpus.folder != old
    again.load_state_dict(state)
    assert again.corpus.folder == old
