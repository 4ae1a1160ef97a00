"""A kernel on disk is used again until any file that it may draw on has changed."""

import pickle
import subprocess
import sys
from pathlib import Path
from shutil import copy

import kla.ops.runtime.cpu.compiler


def test_a_change_to_an_inlined_file_compiles_the_kernel_again(tmp_path):
    (folder := tmp_path / "ops" / "runtime" / "cpu").mkdir(parents=True)
    copy(kla.ops.runtime.cpu.compiler.__file__, folder)
    (folder / "main.py").write_text(
        "from compiler import kernel\nfrom part import number\n"
        "def run(): return number()\n"
        "run = kernel(run)\nprint(run(), len(run.stats.cache_hits))"
    )

    def run(number):
        Path(folder, "part.py").write_text(f"from compiler import inline\n@inline\ndef number(): return {number}")
        return subprocess.check_output([sys.executable, "-B", folder / "main.py"], text=True).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    index = next(folder.glob("__pycache__/*.nbi"))
    with index.open("rb") as file:
        version = pickle.load(file)
    index.write_bytes(pickle.dumps(version) + b"ca_module_that_has_moved\nArrays\n.")
    assert run(3) == ["3", "0"]
