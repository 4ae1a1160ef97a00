"""A chat equals reading the whole conversation, however it is forked, saved or interrupted."""

import io
import json

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import kla
from kla.convert.fit.fitting import resize
from kla.layers.window import Layout
from kla.models.sampling import Sampling, stream_text
from kla.models.tokenizer import PLAIN_CHAT, byte_tokenizer
from tests.convert.families import tiny
from tests.convert.test_commands import converted
from tests.convert.test_families import swapped_layers
from tests.training.runs import command, only_error

TURNS = "{% for m in messages %}<{{ m.role }}>{{ CONTENT }}<|endoftext|>{% endfor %}<assistant>"
PLAIN = TURNS.replace("CONTENT", "m.content")
GREEDY = {"temperature": 0, "max_new_tokens": 6}
QUESTIONS = "Hello", "And then?", "Why?", "Go on."


def from_scratch(model, tokenizer, messages):
    ids = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt")["input_ids"]
    return tokenizer.decode(
        model.generate(ids, max_new_tokens=6)[0, ids.shape[1] :], skip_special_tokens=True
    ), ids.shape[1]


@pytest.mark.filterwarnings("ignore:this chat template depends on all earlier turns")
@pytest.mark.parametrize(
    ("content", "most", "keeps_text"),
    [
        ("m.content", 1, False),
        ("m.content | upper", 2, False),  # it rewrites the answer
        ("m.content if loop.last else m.content[:2]", 3, False),  # as templates that drop old reasoning do
        ("loop.index ~ m.content", 2, True),
        ("loop.length ~ m.content", 9, True),
    ],
)
def test_a_chat_equals_reading_the_whole_conversation(content, most, keeps_text, tmp_path):
    model, tokenizer = converted(tmp_path, TURNS.replace("CONTENT", content))
    chat, messages, read = kla.Chat(tmp_path, "Be brief.", **GREEDY), [{"role": "system", "content": "Be brief."}], []
    chat._model.register_forward_pre_hook(lambda _, args: read.extend(args[0][0]))
    for question in QUESTIONS:
        messages.append({"role": "user", "content": question})
        (expected, length), pieces = from_scratch(model, tokenizer, messages), []
        assert chat.reply(question, pieces.append) == "".join(pieces) == expected
        messages.append({"role": "assistant", "content": expected})
    assert len(read) <= most * (length + 5)
    chat.save(tmp_path / "session")
    assert (b"And then?" in (tmp_path / "session").read_bytes()) == keeps_text


def ours(folder):
    config = kla.KLAConfig(
        hidden_size=16, num_hidden_layers=3, mixers=["diagonal", "softmax", "full"], initializer_range=1.0
    )
    kla.KLAForCausalLM(config).save_pretrained(folder), byte_tokenizer().save_pretrained(folder)


def half_converted(folder):
    model, tokenizer = tiny("mistral", vocab_size=257), byte_tokenizer()
    tokenizer.chat_template = PLAIN_CHAT
    kla.replace_attention(model, [1], window=4).save_pretrained(folder), tokenizer.save_pretrained(folder)


@pytest.mark.parametrize("make", [lambda folder: converted(folder, PLAIN), ours, half_converted])
def test_forks_and_saved_chats_go_on_as_the_unbroken_one(make, tmp_path):
    make(tmp_path)
    chat, path = kla.Chat(tmp_path, max_new_tokens=6, seed=3), tmp_path / "chats" / "one"
    chat.save(path)
    assert kla.Chat.load(path).reply("Hi") == chat.reply("Hi")
    assert chat.read("A long document. " * 20) and not chat.read("A long document. " * 20)
    chat.save(path)
    fork, other = chat.fork(), chat.fork()
    other.reply("Something else")
    expected, loaded = [chat.reply(question) for question in QUESTIONS], kla.Chat.load(path)
    assert [fork.reply(question) for question in QUESTIONS] == [loaded.reply(q) for q in QUESTIONS] == expected


def test_the_file_does_not_grow(tmp_path):
    converted(tmp_path, PLAIN)
    chat, sizes = kla.Chat(tmp_path, **GREEDY), []
    for _ in range(12):
        chat.reply("Some more words. " * 10), chat.save(tmp_path / "session")
        sizes.append((tmp_path / "session").stat().st_size)
    assert max(sizes) - min(sizes) <= 16  # the digits of two counts


@pytest.mark.parametrize("calls", [1, 4])
def test_an_interrupted_turn_keeps_the_answer_so_far(calls, tmp_path):
    (model, tokenizer), pieces, seen = converted(tmp_path, PLAIN), [], []
    chat = kla.Chat(tmp_path, **GREEDY)
    turns = ["Hello", chat.reply("Hello")]

    def interrupt(*_):
        seen.append(0)
        if len(seen) == calls:  # the first layer has taken the token in, and the second has not
            raise KeyboardInterrupt

    with chat._model.model.layers[1].register_forward_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        chat.reply("And then?", pieces.append)
    turns += ["And then?", "".join(pieces)] * bool(pieces) + ["Why?"]
    messages = [{"role": ("user", "assistant")[i % 2], "content": turn} for i, turn in enumerate(turns)]
    assert (len(pieces), chat.reply("Why?")) == (calls - 1, from_scratch(model, tokenizer, messages)[0])


def test_load_refuses_by_name(tmp_path):
    converted(tmp_path / "model", PLAIN), converted(tmp_path / "other", PLAIN)
    chat, path = kla.Chat(tmp_path / "model", "Be brief.", **GREEDY), tmp_path / "session"
    chat.reply("Hello"), chat.save(path)
    whole = path.read_bytes()
    with safe_open(path, "pt") as file:
        save_file(load_file(path), tmp_path / "newer", file.metadata() | {"format_version": "99"})
    (
        (tmp_path / "short").write_bytes(whole[:-9]),
        (tmp_path / "changed").write_bytes(whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]),
    )
    for arguments, options, message in [
        ([path, tmp_path / "other"], {}, "another model"),
        ([path], {"system": "Be long."}, "another system prompt"),
        ([tmp_path / "newer"], {}, "format version 99"),
        ([tmp_path / "short"], {}, "damaged"),
        ([tmp_path / "changed"], {}, "checksum"),
        ([tmp_path / "model" / "model.safetensors"], {}, "no saved chat"),
    ]:
        with pytest.raises(ValueError, match=message):
            kla.Chat.load(*arguments, **options)
    (tmp_path / "model").rename(tmp_path / "moved")
    with pytest.raises(FileNotFoundError, match="pass its new folder"):
        kla.Chat.load(path)
    assert kla.Chat.load(path, tmp_path / "moved").reply("Why?") == chat.reply("Why?")


def test_the_command_reads_a_file_once_and_resumes(tmp_path, capsys, monkeypatch):
    converted(tmp_path, PLAIN)
    (tmp_path / "notes.txt").write_text("Café notes\r\nline two", encoding="utf-16", newline="")
    chat = kla.Chat(tmp_path, "Be brief.", **GREEDY)
    chat.read("Café notes\nline two")
    common = ["generate", tmp_path, "--chat", "--file", tmp_path / "notes.txt", "--session", tmp_path / "session"]
    first = ["--system", "Be brief.", "--prompt", "Hello", "--max-new-tokens", 6, "--temperature", 0]
    for options, piped in ((first, "\nAnd then?\n"), ([], "Why?\nGo on.")):
        monkeypatch.setattr("sys.stdin", io.StringIO(piped))
        assert command(*common, *options) == 0
    out, err = capsys.readouterr()
    assert out.splitlines() == [chat.reply(question) for question in QUESTIONS]
    assert err.count("notes.txt already") == 1


@pytest.mark.parametrize(
    ("template", "options", "message"),
    [
        (None, [], "no chat template"),
        ("{{ messages[-1].content }}", ["--system", "Be brief."], "leaves out a system prompt"),
        (PLAIN, ["--session", "config.json"], "is no saved chat"),
        (PLAIN, ["--session", "config.json/session"], "cannot write"),
        (PLAIN, ["--file", "missing.txt"], "missing.txt"),
    ],
)
def test_the_command_refuses(template, options, message, tmp_path, capsys, monkeypatch):
    converted(tmp_path, template), monkeypatch.chdir(tmp_path), capsys.readouterr()
    assert command("generate", tmp_path, "--chat", *options) == 1
    assert message in only_error(capsys) and json.loads((tmp_path / "config.json").read_text())


@pytest.mark.parametrize("content", ["m.content", "m.content if loop.last else m.content ~ '!'"])
def test_only_the_template_ends_a_turn(content, tmp_path, monkeypatch):
    converted(tmp_path, TURNS.replace("CONTENT", content))

    def marks(text):
        monkeypatch.setattr("kla.models.sampling._decode", lambda *_: iter([text]))  # the model spells it too
        chat, read = kla.Chat(tmp_path, text, **GREEDY), []
        chat._model.register_forward_pre_hook(lambda _, args: read.extend(args[0][0].tolist()))
        chat.read(text), chat.reply(text), chat.read(text + "again")
        return read.count(256), len(read)

    assert marks("<|endoftext|>..") == marks("<|endofnone|>..")


def test_a_prompt_stays_text(tmp_path):
    (model, tokenizer), read = converted(tmp_path, None), []
    model.register_forward_pre_hook(lambda _, args: read.extend(args[0][0].tolist()))
    list(stream_text(model, tokenizer, "<|endoftext|>", Sampling(1)))
    assert read == list(b"<|endoftext|>")


def test_a_template_that_drops_the_turn_is_refused(tmp_path):
    converted(tmp_path, TURNS.replace("CONTENT", "m.content.text"))
    with pytest.raises(ValueError, match="would leave out 'a question'"):
        kla.Chat(tmp_path)


@pytest.mark.parametrize(("keep", "room"), [((20, 20), 23), ((0, 60), 38)])
def test_a_system_prompt_has_to_leave_room_in_the_cache(keep, room, tmp_path):
    model, _ = converted(tmp_path, PLAIN)
    resize(swapped_layers(model), [Layout(4, keep)] * 2)
    model.config.kalman["template"] = {"turn_marks": [256], "system_prompt": [*b"<system>", 256]}
    model.save_pretrained(tmp_path)
    kla.Chat(tmp_path, "x" * (room - 9))
    with pytest.raises(ValueError, match=f"system prompt takes {room + 1} tokens, .* can keep {room}"):
        kla.Chat(tmp_path, "x" * (room - 8))
    chat = [*b"<system>", *b"x" * (room - 8), 256, *b"Hi"]
    ids = torch.tensor([[0, 0, *chat[:8], *chat[9:]], [0, *chat]])
    model.generate(ids[:1], attention_mask=ids[:1] > 0, max_new_tokens=1)
    with pytest.raises(ValueError, match=f"system prompt takes {room + 1} tokens"):
        model.generate(input_ids=ids, attention_mask=ids > 0, max_new_tokens=1)
