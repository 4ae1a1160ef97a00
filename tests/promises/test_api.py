"""Every call and command line that a release took is still taken."""

import json
from pathlib import Path

import pytest

from tests.promises import surface

RELEASES = sorted(Path(__file__).parent.glob("format*/surface.json"))
every_release = pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)


def breaks(old, new):
    """How a call that fitted the parameters `old` could fail, or mean something else, with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind == "KEYWORD_ONLY" and now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is no keyword"
        elif kind == "POSITIONAL_OR_KEYWORD" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"{name} has another default"
    known = {name for name, *_ in old}
    yield from (f"{n} is required" for n, kind, default in new if n not in known and not default and "VAR" not in kind)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda a: 0, ["b is gone"]),
        (lambda a, c=2, b=1: 0, ["b has moved"]),
        (lambda a, b=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c: 0, ["c is required"]),
    ],
)
def test_breaks_are_noticed(new, expected):
    assert list(breaks(surface.parameters(lambda a, b=1: 0), surface.parameters(new))) == expected


@every_release
def test_signatures(path):
    released, today = json.loads(path.read_text())["signatures"], surface.signatures()
    assert released.keys() - today.keys() == set()
    assert [(name, fault) for name, old in released.items() for fault in breaks(old, today[name])] == []


@every_release
def test_flags(path):
    today = surface.flags()
    for command, old in json.loads(path.read_text())["commands"].items():
        new = today[command]
        assert new["positional"] == old["positional"]
        assert old["flags"].keys() - new["flags"].keys() == set()
        assert [flag for flag, required in new["flags"].items() if required and not old["flags"].get(flag)] == []


def test_every_flag_has_a_spelling_with_hyphens():
    for command in surface.flags().values():
        plain = {flag for flag in command["flags"] if "." not in flag} - {"--print_shtab"}  # jsonargparse's stub
        assert {flag.replace("_", "-") for flag in plain} - plain == set()
