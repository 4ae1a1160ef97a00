"""Continue a prompt with a trained model, or talk to it."""

import argparse
import sys
from collections.abc import Iterable, Iterator


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="kla generate", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run folder or a model folder")
    add("--prompt", default="", help="the text to continue (default: start a new document)")
    add("--chat", action="store_true", help="hold a conversation, a line for each turn; --prompt is the first")
    add("--max-new-tokens", "--max_new_tokens", type=int, metavar="N", help="default: 300")
    add("--temperature", type=float, default=0.8, metavar="T", help="0 is greedy (default: 0.8)")
    add("--top-k", "--top_k", type=int, default=0, metavar="K", help="sample among the K likeliest tokens")
    add("--top-p", "--top_p", type=float, default=1.0, metavar="P", help="sample within this much probability")
    add("--seed", type=int, help="default: a new sample each time")
    add("--device", help="default: a GPU if there is one")
    options = vars(parser.parse_args(argv))

    from kla.models.loading import load_model, pick_device, to_device
    from kla.models.sampling import Chat, stream_text

    device = pick_device(options.pop("device"))
    model, tokenizer = load_model(options.pop("folder"))
    model, prompt = to_device(model, device), options.pop("prompt")
    if options.pop("chat"):
        chat = Chat(model, tokenizer, **options)
        for turn in _turns(prompt):
            _show(chat.reply(turn))
    else:
        pieces = stream_text(model, tokenizer, prompt, **options)
        print(prompt, end="", flush=True)
        _show(pieces)
    return 0


def _turns(first: str) -> Iterator[str]:
    """Until the input ends, as it does with Ctrl-D."""
    if first:
        yield first
    while True:
        try:
            line = input("> " if sys.stdin.isatty() else "")
        except EOFError:
            return
        if line.strip():
            yield line


def _show(pieces: Iterable[str]) -> None:
    for piece in pieces:
        print(piece, end="", flush=True)
    print(flush=True)
