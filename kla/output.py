"""How every command writes its results: checked before the work, whole or not at all, and never lost."""

import glob
import os
import re
import secrets
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO

from filelock import FileLock, Timeout

_STAGE = ".kla-" + "[0-9a-f]" * 8


def stop_signals() -> list[int]:
    """Ctrl-C, SIGTERM and SIGHUP. The last is left alone where the process ignores it, as under nohup."""
    hangs_up = hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if hangs_up else [])]


def resolve(path: str | os.PathLike[str]) -> Path:
    """With `~` expanded and links followed, even to a place that does not exist yet."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def check_writable(folder: str | os.PathLike[str], empty: bool = False) -> Path:
    """Prove that results can go to `folder`, leave nothing behind, and return its resolved path."""
    path = resolve(folder)
    try:
        if path.is_symlink():
            raise OSError("the links form a loop")
        if empty and path.exists() and (not path.is_dir() or any(map(_is_content, path.iterdir()))):
            raise FileExistsError(f"{folder} exists and is not an empty folder; choose another --out")
        parent = next(parent for parent in (path, *path.parents) if parent.exists())
        with tempfile.TemporaryDirectory(prefix=".kla-", dir=parent) as trial:
            (inner := Path(trial, path.relative_to(parent))).mkdir(parents=True, exist_ok=True)
            (inner / "trial").write_bytes(b"0")
    except FileExistsError:
        raise
    except OSError as error:
        raise OSError(f"cannot write in {folder} ({error.strerror or error}); choose another folder") from error
    return path


def _is_content(path: Path) -> bool:
    """A fresh mount point or checkout is empty enough."""
    return not path.name.startswith(".") and path.name != "lost+found"


@contextmanager
def staged_folder(folder: str | os.PathLike[str], overwrite: bool = True) -> Iterator[Path]:
    """Yield a new place to write files, and then move them to `folder`. Its other files stay.

    Signals wait until the move is done. If the move fails, the files stay on disk and the error says where.
    """
    target = resolve(folder)
    with _signals_deferred():
        stage = _new_stage(target)
        try:
            yield stage
            for file in stage.iterdir():
                _finish(file, stage)
        except BaseException as error:
            shutil.rmtree(stage, ignore_errors=True)
            if isinstance(error, OSError):
                raise OSError(f"cannot write {folder}: {error}") from error
            raise
        try:
            _move(stage, target, overwrite)
        except OSError as error:
            with suppress(OSError):  # so that `remove_stages` spares it
                stage = stage.rename(f"{stage}-kept")
            raise OSError(f"cannot write {folder} ({error.strerror or error}); the result is in {stage}") from error


@contextmanager
def staged_file(path: str | os.PathLike[str], private: bool = False) -> Iterator[Path]:
    """`staged_folder` for one file."""
    target = resolve(path) if os.path.islink(os.path.expanduser(path)) else Path(path)
    with staged_folder(target.parent) as stage:
        if private:
            stage.chmod(0o700)  # the file takes its mode from the stage, or else from the file that it replaces
            if target.exists() and target.stat().st_mode & 0o004:
                target.chmod(0o600)
        (stage / target.name).touch()  # so that `sole_writer` knows whose stage this is
        yield stage / target.name


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Keep other processes from writing this resolved path, and delete the copies of it that killed ones left."""
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=2, is_singleton=True)
    try:
        lock.acquire()
    except Timeout:
        raise OSError(f"{path} is in use by another process; end that one, or choose another file") from None
    try:
        for copy in path.parent.glob(f"{_STAGE}/{glob.escape(path.name)}"):
            shutil.rmtree(copy.parent, ignore_errors=True)
        yield
    finally:
        if lock.lock_counter == 1:
            with suppress(OSError):
                os.unlink(lock.lock_file)
        lock.release()


def remove_stages(folder: Path) -> None:
    """Delete what killed writers left in a folder that no other process may write."""
    for stage in folder.rglob(_STAGE):
        shutil.rmtree(stage, ignore_errors=True)


def _new_stage(target: Path) -> Path:
    """On the target's own disk if possible, where a move is atomic."""
    stage = (target if target.is_dir() else target.parent) / f".kla-{secrets.token_hex(4)}"
    try:
        stage.mkdir(parents=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="kla-"))
    return stage


def _finish(file: Path, stage: Path) -> None:
    """A file has to be on the disk before it takes the place of a good one."""
    if file.is_file():
        file.chmod(stage.stat().st_mode & 0o666)  # safetensors would let only the owner read it
        with open(file, "r+b") as handle:
            os.fsync(handle.fileno())


def _move(stage: Path, target: Path, overwrite: bool) -> None:
    if not target.exists():
        stage.rename(target)
        return
    files = sorted(stage.iterdir(), key=lambda file: file.name == "config.json")  # it marks a whole model, so goes last
    for file in files:
        if (target / file.name).is_dir() or (not overwrite and os.path.lexists(target / file.name)):
            raise OSError(f"{file.name} is in the way")
    for file in files:
        with suppress(OSError):  # a private file stays private
            shutil.copymode(target / file.name, file)
        file.replace(target / file.name)
    stage.rmdir()


@contextmanager
def handling_signals(handler: Callable[[int], None]) -> Iterator[None]:
    """Call `handler` on Ctrl-C, SIGTERM and SIGHUP."""
    numbers = stop_signals() if threading.current_thread() is threading.main_thread() else []
    before = {number: signal.signal(number, lambda number, _: handler(number)) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    received: list[int] = []
    with handling_signals(received.append):
        yield
    for number in received:
        signal.raise_signal(number)


def show(text: str) -> None:
    """Print a model's text. A terminal would obey the control characters in it, so there they are spelt out."""
    if sys.stdout.isatty():
        text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    print(text, end="", flush=True)


class _Lenient:
    """A stream that goes quiet once its reader has left."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        self._attempt(lambda: self.stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self.stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError:
            with suppress(OSError), open(os.devnull, "w") as nothing:  # or Python's last flush would fail too
                os.dup2(nothing.fileno(), self.stream.fileno())

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    """Work goes on when nobody reads its messages, as after Ctrl-C has ended `tee` or the terminal has closed."""
    with redirect_stdout(_Lenient(sys.stdout)), redirect_stderr(_Lenient(sys.stderr)):  # type: ignore[type-var]
        yield
