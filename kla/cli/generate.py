"""Continue a prompt with a trained model, or talk to it."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from kla.output import check_writable, resolve, show, sole_writer


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="kla generate", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run folder or a model folder")
    add("--prompt", default="", help="the text to continue (default: start a new document)")
    add("--max-new-tokens", type=int, metavar="N", help="default: 300")
    add("--temperature", type=float, metavar="T", help="0 is greedy (default: 0.8)")
    add("--top-k", type=int, metavar="K", help="sample among the K likeliest tokens")
    add("--top-p", type=float, metavar="P", help="sample within this much probability")
    add("--seed", type=int, help="default: a new sample each time")
    add("--device", help="default: a GPU if there is one")
    add = parser.add_argument_group("conversations").add_argument
    add("--chat", action="store_true", help="hold a conversation, until Ctrl-D; --prompt is the first turn")
    add("--system", metavar="TEXT", help="the system prompt")
    add("--file", type=Path, metavar="DOCUMENT", help="a text file to read first")
    add("--encoding", metavar="NAME", help="of that file (default: UTF-8 or marked UTF-16)")
    add("--session", type=resolve, metavar="FILE", help="resume from this file if it exists, and save each turn to it")
    options = {name: value for name, value in vars(parser.parse_args(argv)).items() if value is not None}
    folder, prompt = options.pop("folder"), options.pop("prompt")
    if "encoding" in options and "file" not in options:
        raise ValueError("--encoding is that of --file; add --file, or leave it out")
    if options.pop("chat"):
        if session := options.get("session"):
            check_writable(session.parent)
        with sole_writer(session) if session else nullcontext():
            _converse(folder, prompt, **options)
    elif unused := [name for name in ("system", "file", "session") if name in options]:
        raise ValueError(f"--{unused[0]} is for a conversation; add --chat")
    else:
        _continue(folder, prompt, **options)
    return 0


def _continue(folder: str, prompt: str, device: str | None = None, **sampling: Any) -> None:
    from kla.models.loading import load_model, pick_device, to_device
    from kla.models.sampling import Sampling, stream_text

    how, chosen = Sampling(**sampling), pick_device(device)
    model, tokenizer = load_model(folder)
    pieces = stream_text(to_device(model, chosen), tokenizer, prompt, how)
    for piece in chain([prompt], pieces, ["\n"]):
        show(piece)


def _converse(
    folder: str,
    first: str,
    file: Path | None = None,
    encoding: str | None = None,
    session: Path | None = None,
    **options: Any,
) -> None:
    from kla.chat.chat import Chat
    from kla.data.encoding import read_text

    document = None if file is None else read_text(file.expanduser(), encoding)
    if document is not None and not document.strip():
        raise ValueError(f"{file} is empty: it holds no text")
    chat = Chat.load(session, folder, **options) if session and session.exists() else Chat(folder, **options)

    def save() -> None:
        if session is not None:
            chat.save(session)

    if document is not None:
        if chat.read(document, progress=True):
            save()
        else:
            print(f"{session} has read {file} already", file=sys.stderr)
    for turn in _turns(first):
        try:
            chat.reply(turn, show)
        except KeyboardInterrupt:
            if not sys.stdin.isatty():
                raise
        finally:
            save()
        show("\n")


def _turns(first: str) -> Iterator[str]:
    """Until the input ends, as it does with Ctrl-D. In a pipe, each line is a turn."""
    if first.strip():
        yield first
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        yield from (line.rstrip("\n") for line in sys.stdin if line.strip())
        return
    from prompt_toolkit import PromptSession

    editor = PromptSession[str]("> ")  # a paste arrives whole, and Enter sends it
    while True:
        try:
            text = editor.prompt()
        except KeyboardInterrupt:  # it clears the line
            continue
        except EOFError:
            return
        if text.strip():
            yield text
