"""Check and time the project on the first GPU, and write a Markdown report. With no GPU, the sizes are toys.

Every step is a process of its own, so that the others survive its crash. The exit code is 1 if a step failed.
"""

import argparse
import math
import os
import re
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import torch

from kla.ops.runtime import diagnosis
from kla.output import check_writable, handling_signals, staged_file, surviving_closed_pipes

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
GRACE = 4.0  # seconds from Ctrl-C, on which pytest prints what it has found, to a kill
LONGEST_OUTPUT = 8000  # characters of a step's log in the report
TOY_TESTS = "tests/ops/test_elements.py", "tests/ops/test_reference.py"


@dataclass
class Step:
    title: str
    command: list[str]  # Python's arguments; with none, the step is skipped
    note: str = ""
    is_markdown: bool = True
    counts: bool = True  # a peer's failure is not ours
    status: str = "not run"
    seconds: float = 0.0
    output: str = ""
    errors: str = ""

    @property
    def is_fine(self) -> bool:
        return self.status in ("passed", "skipped") or not self.counts

    def section(self) -> str:
        output = self.output.strip() if self.is_markdown else fenced(self.output)
        errors = "" if self.status == "passed" else fenced(self.errors)
        return "\n\n".join(filter(None, [f"## {self.title}: {self.status}", self.note, output, errors]))


class Stage(NamedTuple):
    """Steps that run at the same time."""

    end: float  # as a share of the whole time, so that what one stage saves goes to the next
    steps: list[Step]
    environment: tuple[tuple[str, str], ...] = ()


def fenced(text: str) -> str:
    return f"````text\n{text.strip()[-LONGEST_OUTPUT:]}\n````" if text.strip() else ""


def cores() -> int:
    """A container may see all cores of its host, and have a quota for a few."""
    seen = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    try:
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
    except (OSError, ValueError):  # no quota
        return seen
    return min(seen, math.ceil(quota / period))


def absent_imports(file: Path) -> list[str]:
    names = re.findall(r"^(?:import|from) (\w+)", file.read_text(encoding="utf-8"), re.MULTILINE)
    return sorted({name for name in names if not (ROOT / name).is_dir() and find_spec(name) is None})


def kernel_tests(files: list[Path], workers: int) -> Step:
    """What only the tests need may be missing. The report then says what was left out."""
    step = Step("The kernels' tests", [], is_markdown=False)
    if absent := absent_imports(ROOT / "tests" / "conftest.py"):
        step.note = f"They need {' and '.join(absent)}."
        return step
    needs = {file: absent_imports(file) for file in files}
    notes = [f"`{file.name}` was left out: it needs {' and '.join(names)}." for file, names in needs.items() if names]
    if chosen := [str(file) for file, names in needs.items() if not names]:
        step.command = ["-m", "pytest", "-q", "-rfEs", "--tb=short", "--disable-warnings", *chosen]
        if find_spec("xdist") is None:
            notes.append("Without pytest-xdist, they use one core.")
        elif workers > 1:
            step.command += ["--numprocesses", str(workers), "--dist", "worksteal"]
    step.note = " ".join(notes)
    return step


def plan(device: str, work: Path) -> list[Stage]:
    """In order of value. Compiling is the main cost, so it is done in parallel, and the timings then run alone."""

    def script(name: str, *arguments: str) -> list[str]:
        return [str(HERE / f"{name}.py"), *arguments]

    if device == "cuda":
        workers = max(1, min(cores(), torch.cuda.get_device_properties(0).total_memory // 2**31))  # 2 GiB each
        # The compile tests need no GPU.
        tests = [file for file in sorted(ROOT.glob("tests/ops/**/test_*.py")) if file.name != "test_compile.py"]
    else:
        workers, tests = 1, [ROOT / name for name in TOY_TESTS]
    doctor = ["-m", "kla", "doctor", "--device", "cuda:0" if device == "cuda" else device]
    first = [
        Step("`kla doctor`", doctor, "Other steps ran beside it, so ignore its times.", is_markdown=False),
        Step("Training the diagonal mixer in bfloat16", script("gpu_checks", "diagonal")),
        Step("Training the full mixer in bfloat16", script("gpu_checks", "full")),
    ]
    count = max(1, workers - len(first))
    build = script("gpu", "build", "--claims", str(work / "claims"), "--memory", str(0.7 / count))
    builders = [Step("", build, counts=False) for _ in range(count)]
    last = [
        kernel_tests(tests, workers),
        Step("The drop-in", script("gpu_checks", "drop-in")),
        Step("A converted model", script("gpu_checks", "converted")),
        Step("The regressor", script("gpu_checks", "regressor")),
    ]
    return [
        Stage(0.42, first + builders, (("FLA_CACHE_RESULTS", "0"),)),  # fla must not keep a tuning made on a busy GPU
        Stage(0.52, [Step("The scans", script("gpu", "scans"))]),
        Stage(0.60, [Step("Whole layers", script("gpu", "layers"))]),
        Stage(0.67, [Step("A decoded token", script("gpu", "decoding"))]),
        Stage(0.77, [Step("Peers", script("gpu", "peers"), "A failure here does not fail the run.", counts=False)]),
        Stage(0.96, last),
    ]


class Report:
    """Runs the stages, and writes the file anew every second, so that a kill loses nothing."""

    def __init__(self, path: Path, heading: str, stages: list[Stage]) -> None:
        self.path, self.heading, self.stages = path, heading, stages
        self.steps = [step for stage in stages for step in stage.steps if step.title]
        self.start, self.is_stopped = time.monotonic(), False

    def run(self, seconds: float, work: Path) -> bool:
        """Return whether all is well."""
        with handling_signals(lambda _: setattr(self, "is_stopped", True)):
            for stage in self.stages:
                if not self.is_stopped:
                    self._run_stage(stage, self.start + stage.end * seconds, work)
        failures = [step.title for step in self.steps if not step.is_fine]
        self._write(f"**Did not pass:** {'; '.join(failures)}." if failures else "**No step failed.**")
        return not failures

    def _run_stage(self, stage: Stage, end: float, work: Path) -> None:
        environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
        environment |= {"OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1", "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
        environment |= dict(stage.environment)
        running, written = [], -math.inf
        try:
            for number, step in enumerate(stage.steps):
                if step.command:
                    running.append(Process(step, work / str(number), environment))
                else:
                    step.status = "skipped"
            while running := [process for process in running if process.follow(end, self.is_stopped)]:
                if time.monotonic() > written + 1:
                    self._write("**Unfinished.**")
                    written = time.monotonic()
                time.sleep(0.05)
        finally:
            for process in running:
                process.child.kill()

    def _write(self, verdict: str) -> None:
        rows = "".join(f"\n| {step.title} | {step.status} | {step.seconds:.0f} |" for step in self.steps)
        parts = [
            self.heading,
            f"{verdict} {time.monotonic() - self.start:.0f} seconds have passed.",
            f"| Step | Result | Seconds |\n|---|---|---|{rows}",
            *(step.section() for step in self.steps if step.status != "not run"),
        ]
        with staged_file(self.path) as staged:
            staged.write_text("\n\n".join(parts) + "\n", encoding="utf-8")


class Process:
    """A step while it runs. It writes to files, since a full pipe would block it."""

    def __init__(self, step: Step, stem: Path, environment: dict[str, str]) -> None:
        self.step, self.logs = step, (stem.with_suffix(".out"), stem.with_suffix(".err"))
        self.start, self.kill_at, step.status = time.monotonic(), math.inf, "running"
        with self.logs[0].open("w") as out, self.logs[1].open("w") as err:
            command = [sys.executable, *step.command]
            self.child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, cwd=ROOT, env=environment
            )

    def follow(self, end: float, is_stopped: bool) -> bool:
        """Bring the step up to date, end it if its time is over, and return whether it still runs."""
        step, now, code = self.step, time.monotonic(), self.child.poll()
        step.seconds = now - self.start
        step.output, step.errors = (log.read_text(encoding="utf-8", errors="replace") for log in self.logs)
        if code is not None and step.status == "running":
            step.status = f"FAILED with exit code {code}" if code else "passed"
        elif step.status == "running" and (now > end or is_stopped):
            step.status, self.kill_at = "stopped" if is_stopped else "OUT OF TIME", now + GRACE
            self.child.send_signal(signal.SIGINT)
        elif now > self.kill_at:
            self.child.kill()
        is_over = code is not None or now > self.kill_at + GRACE  # a process that hangs in the driver cannot be killed
        if is_over and step.title:
            print(f"{step.title}: {step.status}, {step.seconds:.0f} s", flush=True)
        return not is_over


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/gpu.sh", description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "runs" / "gpu.md", help="default: runs/gpu.md")
    parser.add_argument("--minutes", type=float, default=8, help="the time for all steps (default: 8)")
    args = parser.parse_args()
    out, device = args.out.expanduser(), "cuda" if torch.cuda.is_available() else "cpu"
    if not 0 < args.minutes < math.inf:
        parser.error(f"--minutes must be positive, got {args.minutes}")
    if out.is_dir():
        parser.error(f"--out names the report's file, and {out} is a folder")
    try:
        check_writable(out.parent)
    except OSError as error:
        parser.error(str(error))
    versions = ", ".join(f"{name} {version}" for name, version in diagnosis.versions().items())
    heading = f"# kla on {diagnosis.describe(torch.device(device))}\n\n{versions}"
    if device == "cpu":
        heading += "\n\n**Torch finds no GPU.** The steps run on the CPU at toy sizes, and their times mean nothing."
    with surviving_closed_pipes(), TemporaryDirectory() as work:
        print(f"{heading}\n\nWriting {out}", flush=True)
        return int(not Report(out, heading, plan(device, Path(work))).run(60 * args.minutes, Path(work)))


if __name__ == "__main__":
    sys.exit(main())
