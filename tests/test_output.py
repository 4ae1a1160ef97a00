"""Results are checked before the work, and never lost after it."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from kla.output import check_writable, handling_signals, remove_stages, staged_file, staged_folder


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))


@pytest.mark.parametrize(("given", "place"), [(".", "."), ("a/b", "a/b"), ("~/x", "x"), ("link", "not-yet")])
def test_a_folder_is_written_wherever_it_is_named(given, place):
    if given == "link":
        Path(given).symlink_to(place)
    before = sorted(os.listdir())
    check_writable(given, empty=True)
    assert sorted(os.listdir()) == before
    with staged_folder(given) as stage:
        (stage / "result").write_text("whole")
    assert [(file.name, file.read_text()) for file in Path(place).iterdir()] == [("result", "whole")]


@pytest.mark.parametrize("given", ["file", "file/inside", "loop", "new/" + "x" * 300])
def test_what_cannot_be_written_is_refused_first(given):
    Path("file").touch(), Path("loop").symlink_to("loop")
    with pytest.raises(OSError, match="cannot write in"):
        check_writable(given)
    assert sorted(os.listdir()) == ["file", "loop"]


def test_nothing_of_the_users_is_deleted_and_a_failed_move_says_where_the_result_is():
    with staged_folder("out", overwrite=False) as stage:
        (stage / "first").write_text("ours")
        Path("out").mkdir(), Path("out/second").write_text("theirs")
    with pytest.raises(OSError, match="second is in the way") as error, staged_folder("out", overwrite=False) as stage:
        (stage / "second").write_text("ours")
    remove_stages(Path("out"))
    assert Path(str(error.value).split("the result is in ")[1], "second").read_text() == "ours"
    assert [Path("out", name).read_text() for name in ("first", "second")] == ["ours", "theirs"]


def test_a_failed_write_keeps_the_old_file():
    Path("file").write_text("old")
    with pytest.raises(ZeroDivisionError), staged_file("file") as staged:
        staged.write_text("half")
        raise ZeroDivisionError
    assert (os.listdir(), Path("file").read_text()) == (["file"], "old")


@pytest.mark.skipif(os.name != "posix", reason="it needs SIGHUP")
def test_signals_wait_for_the_result(hang_up):
    whole = []
    with handling_signals(lambda _: whole.append(Path("file").exists())), staged_file("file") as staged:
        for number in (signal.SIGINT, signal.SIGINT, signal.SIGHUP, signal.SIGTERM):
            signal.raise_signal(number)
        staged.touch()
    assert whole == [True] * 4


def test_work_goes_on_when_nobody_reads():
    program = (
        "import os, runpy, sys; output = runpy.run_path(sys.argv[1]); read, write = os.pipe(); os.close(read)\n"
        "os.dup2(write, 1), os.dup2(write, 2)\n"
        "with output['surviving_closed_pipes'](): print(1, flush=True), print(2, file=sys.stderr), open('done', 'w')"
    )
    assert subprocess.run([sys.executable, "-c", program, sys.modules["kla.output"].__file__]).returncode == 0
    assert Path("done").exists()
