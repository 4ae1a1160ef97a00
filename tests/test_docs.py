"""In the README and the docs, the examples run, the links lead somewhere, and the signatures are the real ones."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from transformers import PreTrainedConfig

import kla
from kla.models.compat import CACHE

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """One page is one program."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "example"}
    for example in examples(page):
        if CACHE != "cache":  # as ecosystem.md tells readers of an older transformers
            example = example.replace("cache=first.cache", f"{CACHE}=first.{CACHE}")
        exec(compile(example, str(page), "exec"), namespace)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)", prose(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []


def shown_signatures():
    """Each full name in api.md, with the text of its parameters. `.method(...)` belongs to the class above it."""
    text, flags = (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    blocks = re.findall(r"^```py\n(.*?)^```", text, flags)
    shown, owner = {}, ""
    for name, parameters in re.findall(r"^ *([\w.]+)\((.*?)\) *(?:#[^\n]*)?$", "".join(blocks), flags):
        if name.startswith("."):
            shown[owner + name] = parameters
        else:
            shown[name], owner = parameters, name
    return shown


def public_parameters(function):
    hidden = {"self", *(inspect.signature(PreTrainedConfig).parameters if function is kla.KLAConfig else ())}
    parameters = inspect.signature(function).parameters.values()
    return [(p.name, p.kind, p.default) for p in parameters if p.name not in hidden]


@pytest.mark.parametrize("name", shown_signatures())
def test_signature_is_the_real_one(name):
    shown = eval(f"lambda {' '.join(shown_signatures()[name].split())}: None")
    assert public_parameters(shown) == public_parameters(pkgutil.resolve_name(name))


def test_every_public_name_has_its_signature():
    shown = [pkgutil.resolve_name(name) for name in shown_signatures()]
    modules = kla, kla.layers, kla.ops, kla.kalman
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    assert [name for name, value in public.items() if callable(value) and value not in shown] == []
