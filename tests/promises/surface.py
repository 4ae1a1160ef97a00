"""The public signatures and the commands' flags of the installed release."""

import argparse
import dataclasses
import inspect
from importlib import import_module
from unittest import mock

from kla.cli import COMMANDS, main

MODULES = "kla", "kla.layers", "kla.ops", "kla.kalman", "kla.data.synthetic"
OTHERS = [("kla.models.tokenizer", "byte_tokenizer")]


def parameters(function):
    """Each as its name, its kind and its default."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def _members(cls):
    """Methods, properties and fields that this package defines, not those inherited from torch or transformers."""
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("kla"):
            for name, member in vars(base).items():
                if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
                    yield name, [] if isinstance(member, property) else parameters(getattr(cls, name))


def _fields(cls):
    own = (field for field in dataclasses.fields(cls) if field.name in cls.__annotations__)
    return [[field.name, "KEYWORD_ONLY", repr(field.default)] for field in own]


def signatures():
    found = {}
    for module, name in [(m, n) for m in MODULES for n in import_module(m).__all__] + OTHERS:
        thing = getattr(import_module(module), name)
        if callable(thing):
            is_config = dataclasses.is_dataclass(thing) and not hasattr(thing, "fit")
            found[f"{module}.{name}"] = _fields(thing) if is_config else parameters(thing)
        if inspect.isclass(thing):
            found |= {f"{module}.{name}.{member}": signature for member, signature in _members(thing)}
    return found


def flags():
    """For each command, its positional arguments in order, and each flag with whether it is required."""
    found = {}

    def note(parser, *_):
        found[parser.prog] = {
            "positional": [action.metavar for action in parser._actions if not action.option_strings],
            "flags": {flag: action.required for flag, action in sorted(parser._option_string_actions.items())},
        }

    for command in COMMANDS:
        with mock.patch.object(argparse.ArgumentParser, "print_help", note):
            try:
                main([command, "--help"])
            except SystemExit as stop:
                assert not stop.code
    return found
