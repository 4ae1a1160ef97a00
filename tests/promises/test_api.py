"""The flags that the docs show are those that the commands take. `tests/test_docs.py` checks the Python names."""

import argparse
import re
from pathlib import Path
from unittest import mock

import pytest

from kla.cli import COMMANDS, main

ROOT = Path(__file__).parents[2]
MANUAL = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))


def flags(command):
    found = set()
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", lambda p, *_: found.update(p._option_string_actions)),
        pytest.raises(SystemExit),
    ):
        main([command, "--help"])
    return found - {"--print_shtab"}  # jsonargparse's stub


@pytest.mark.parametrize("command", COMMANDS)
def test_the_flags_of_the_docs_commands_exist_and_have_hyphens(command):
    lines, known = (
        re.findall(rf"(?:^|`)kla {command}\b[^`#|\n]*", MANUAL.replace("\\\n", ""), re.MULTILINE),
        flags(command),
    )
    shown = set(re.findall(r"--[\w.-]+", " ".join(lines)))
    assert lines
    assert {flag for flag in shown - known if not flag.startswith("--task.") and flag.count(".") < 2} == set()
    assert {flag for flag in known if "_" in flag and "." not in flag} == set()
