"""The layers, the ops and `kla.kalman` need only four packages."""

import subprocess
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent
CORE = "torch", "numpy", "einops", "numba"


def with_dependencies(names):
    found = list(names)
    for name in found:
        needs = map(Requirement, metadata.requires(name) or [])
        always = {canonicalize_name(r.name) for r in needs if r.marker is None or r.marker.evaluate({"extra": ""})}
        found += always.difference(found)
    return set(found)


def test_four_packages_are_enough_and_the_rest_says_what_it_lacks():
    allowed, modules = with_dependencies(CORE), metadata.packages_distributions()
    blocked = {module for module, owners in modules.items() if allowed.isdisjoint(map(canonicalize_name, owners))}
    blocked -= {"kla", "tests", *sys.stdlib_module_names}
    assert {"transformers", "lightning", "pandas", "safetensors", "tqdm"} <= blocked
    done = subprocess.run([sys.executable, "-m", "tests.minimal", *blocked], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.splitlines()[-1].startswith("kla train: error:") and "pip install" in done.stderr
