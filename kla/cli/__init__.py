"""The `kla` command. Each subcommand is a module here with `main(argv) -> int`."""

import argparse
import os
import sys
from contextlib import nullcontext
from importlib import import_module

import kla
from kla.output import surviving_closed_pipes

COMMANDS = {
    "train": "train a language model on text",
    "generate": "continue a prompt with a trained model",
    "evaluate": "score a trained model on text",
    "forecast": "forecast the series in a table",
    "convert": "give a pretrained transformer a cache of constant size",
    "doctor": "check and time the backends on this machine",
}
_WRITE_RESULTS = "train", "forecast", "convert"


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(prog="kla", description=kla.__doc__)
    parser.add_argument("--version", action="version", version=kla.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(argv[:1] or ["--help"]).command
    try:
        with surviving_closed_pipes() if command in _WRITE_RESULTS else nullcontext():
            return import_module(f"kla.cli.{command}").main(argv[1:])
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError) as error:  # bad input; anything else is our fault, and keeps its traceback
        print(f"kla {command}: error: {error}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        print(f"kla {command}: error: {error}; install it, or run `pip install .` in kla's checkout", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
