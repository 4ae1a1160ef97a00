"""Imports point down the layout, and the public names are the documented ones."""

import ast
import graphlib
from pathlib import Path

import kla

ROOT = Path(__file__).parent.parent
FLOORS = [
    "cli",
    "plugins",
    "chat",
    "forecast",
    "convert",
    "training",
    "sequences",
    "data",
    "models",
    "layers",
    "ops",
    "kalman",
    "sizes",
    "belief",
]


def imported_floors(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "kla" and name[1:] and name[1] in FLOORS)


def test_imports_point_down():
    edges = {(a, b, path) for a in FLOORS for path in (ROOT / "kla" / a).rglob("*.py") for b in imported_floors(path)}
    assert edges
    assert [(path, b) for a, b, path in edges if FLOORS.index(b) < FLOORS.index(a)] == []


def import_circle(folder, root):
    """Imports inside functions count too. Those for type checkers alone do not."""
    paths = {".".join(path.relative_to(root).with_suffix("").parts): path for path in folder.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        nodes = [ast.parse(path.read_text(encoding="utf-8"))]
        for node in nodes:
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                whole = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {module if module in paths else node.module for module in whole}
            elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
                nodes += ast.iter_child_nodes(node)
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]


def test_no_modules_import_each_other():
    assert import_circle(ROOT / "kla", ROOT) is None
    for folder in (ROOT / "scripts" / "benchmarks", ROOT / "scripts" / "experiments"):
        assert import_circle(folder, folder) is None


def test_a_circle_is_noticed(tmp_path):
    (tmp_path / "a.py").write_text("from b import name")
    (tmp_path / "b.py").write_text("def later():\n    import a")
    assert set(import_circle(tmp_path, tmp_path)) == {"a", "b"}


def test_no_pointer_above_the_ops():
    paths = [path for path in (ROOT / "kla").rglob("*.py") if ROOT / "kla" / "ops" not in path.parents]
    assert [path for path in paths if "data_ptr" in path.read_text(encoding="utf-8")] == []


def test_only_its_command_needs_the_forecaster():
    users = [path for path in (ROOT / "kla").rglob("*.py") if "forecast" in imported_floors(path)]
    outside = {path.relative_to(ROOT).as_posix() for path in users if ROOT / "kla" / "forecast" not in path.parents}
    assert outside == {"kla/__init__.py", "kla/cli/forecast.py"}


def test_no_module_calls_a_private_method_of_another():
    trees = {path: list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))) for path in (ROOT / "kla").rglob("*.py")}
    defined = {path: {n.name for n in nodes if isinstance(n, ast.FunctionDef)} for path, nodes in trees.items()}
    private = {name for names in defined.values() for name in names if name[0] == "_" and name[-1] != "_"}
    calls = [(path, node.func) for path, nodes in trees.items() for node in nodes if isinstance(node, ast.Call)]
    used = [(path, function.attr) for path, function in calls if isinstance(function, ast.Attribute)]
    assert [(path, name) for path, name in used if name in private - defined[path]] == []


def test_every_public_name_is_documented():
    manual = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("api.md", "kalman.md"))
    modules = kla, kla.layers, kla.ops, kla.kalman
    assert [name for module in modules for name in module.__all__ if name not in manual] == []


def test_each_class_name_has_one_class():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "kla").rglob("*.py"))
    names = [node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()
