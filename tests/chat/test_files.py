"""A save destroys nothing and leaks nothing, and a model's text does not drive the terminal."""

import io
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import kla
from kla.output import sole_writer
from kla.storage import Format
from tests.chat.test_chat import GREEDY, PLAIN
from tests.convert.test_commands import converted
from tests.training.runs import command, only_error

posix = pytest.mark.skipif(os.name != "posix", reason="it needs file modes")
OTHER = Format("regressor", 1, "fit it again")


@pytest.fixture
def chat(tmp_path, monkeypatch):
    converted(tmp_path / "model", PLAIN), monkeypatch.chdir(tmp_path)
    return kla.Chat("model", **GREEDY)


def test_a_save_replaces_only_its_own_kind(chat, tmp_path):
    (tmp_path / "notes.txt").write_text("412 herons"), (tmp_path / "link").symlink_to("notes.txt")
    OTHER.write(tmp_path / "other", {}, {"weight": torch.ones(1)})
    for name in ("notes.txt", "link", "other", "model/model.safetensors"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match="is no saved chat"):
            chat.save(name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(OSError, match="save under another name"):
        chat.save("model")
    (tmp_path / "empty").touch(), chat.save("empty"), kla.Chat("model").save("empty")
    with pytest.raises(ValueError, match="is no saved regressor, but a chat"):
        OTHER.write(tmp_path / "empty", {}, {})


def test_a_save_keeps_the_turns_that_another_chat_has_added(chat):
    chat.save("file")
    first, second = kla.Chat.load("file"), kla.Chat.load("file")
    fork = first.fork()
    fork.reply("One"), fork.save("file"), first.reply("Two"), first.save("file")
    for late in (chat, second):
        with pytest.raises(ValueError, match=r"another chat was saved to .*file meanwhile"):
            late.save("file")
    assert kla.Chat.load("file").reply("And?") == first.reply("And?")


def test_a_file_has_one_writer_at_a_time(chat, tmp_path, capsys):
    capsys.readouterr()
    with sole_writer(tmp_path / "file"), ThreadPoolExecutor() as other:
        chat.save("file")
        assert other.submit(command, "generate", "model", "--chat", "--session", "file").result() == 1
    assert "file is in use by another process" in only_error(capsys)
    assert sorted(os.listdir()) == ["file", "model"]


@posix
@pytest.mark.parametrize(("before", "after"), [(None, 0o600), (0o644, 0o600), (0o640, 0o640)])
def test_a_chat_is_private_unless_it_was_shared_with_a_group(chat, tmp_path, before, after):
    if before:
        chat.save("file"), os.chmod("file", before)
    chat.save("file")
    assert os.stat("file").st_mode & 0o777 == after


@posix
def test_what_a_kill_leaves_is_private_and_the_next_save_clears_it(chat, tmp_path):
    program = (
        "import os, pathlib, runpy, sys; output, path = runpy.run_path(sys.argv[1]), pathlib.Path('a[1]').resolve()\n"
        "with output['sole_writer'](path), output['staged_file'](path, True): os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", program, sys.modules["kla.output"].__file__]).returncode == 9
    assert [stage.stat().st_mode & 0o777 for stage in tmp_path.glob(".kla-*")] == [0o700]
    (tmp_path / ".kla-0123abcd").mkdir(), (tmp_path / ".kla-0123abcd" / "another").touch()
    chat.save("a[1]")
    assert sorted(os.listdir()) == [".kla-0123abcd", "a[1]", "model"]


@pytest.mark.parametrize("options", [[], ["--chat"]], ids=str)
@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_gets_control_characters_spelt_out(chat, monkeypatch, options, is_terminal):
    written, screen = "é\x1b[2J\x9b\r\x07\t\n", io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("kla.models.sampling._decode", lambda *_: iter(written))
    monkeypatch.setattr("sys.stdin", io.StringIO("Hi")), monkeypatch.setattr("sys.stdout", screen)
    assert command("generate", "model", "--max-new-tokens", 1, *options) == 0
    assert screen.getvalue() == ("é\\x1b[2J\\x9b\\r\\x07\t\n" if is_terminal else written) + "\n"
