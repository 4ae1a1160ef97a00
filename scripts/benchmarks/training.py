"""Measure the figures of docs/results.md and docs/results.md.

python scripts/benchmarks/training.py memory TEXT    peak memory of training and scoring, as the text grows
python scripts/benchmarks/training.py loss           memory and time of a step with a large vocabulary
python scripts/benchmarks/training.py decode         time per token and state size, as the context grows
"""

import argparse
import multiprocessing
import re
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter, process_time

import torch

import kla
from kla.models.compat import CACHE
from kla.training.loss import run_lazily

# Linux's high-water mark. `ru_maxrss` would start from the parent's.
REPORTING = """
import re, sys
from kla.cli import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def peak_megabytes(*arguments: object) -> float:
    command = [sys.executable, "-c", REPORTING, *map(str, arguments)]
    return int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()[-1]) * 1024 / 1e6


def write_line(path: Path, text: Path, megabytes: float) -> Path:
    """The text over and over, as one line."""
    line, size = b" ".join(text.read_bytes().split()) + b" ", int(megabytes * 1e6)
    with open(path, "wb") as file:
        for _ in range(size // len(line)):
            file.write(line)
        file.write(line[: size % len(line)].decode(errors="ignore").encode())
    return path


def memory(options: argparse.Namespace, folder: Path) -> None:
    """Each figure is a new process: reading, tokenizing and caching the text, then training a small model."""
    small = ["--model.hidden_size=32", "--model.num_hidden_layers=1", "--data.batch_size=2"]
    short = [
        f"--trainer.max_steps={options.steps}",
        "--trainer.limit_val_batches=2",
        "--trainer.enable_progress_bar=false",
    ]
    for megabytes in options.train:
        text, run = write_line(folder / "text.txt", options.text, megabytes), folder / f"run-{megabytes}"
        data = [f"--data.source={text}", f"--data.cache_dir={folder}", f"--data.tokenizer={options.tokenizer}"]
        peak = peak_megabytes("train", "--out", run, *small, *short, *data)
        print(f"kla train, {megabytes:g} MB: peak {peak:.0f} MB", flush=True)
    for megabytes in options.evaluate:
        peak = peak_megabytes("evaluate", run, write_line(folder / "text.txt", options.text, megabytes))
        print(f"kla evaluate, {megabytes:g} MB: peak {peak:.0f} MB", flush=True)


def step_cost(chunked: bool, tokens: int = 8192, vocab_size: int = 49152) -> tuple[float, float]:
    """The megabytes that one sequence adds to the peak of a process, and the CPU seconds of both passes."""
    torch.set_num_threads(1)
    model, peaks = kla.KLAForCausalLM(kla.KLAConfig(vocab_size=vocab_size)), []
    for length in (16, tokens):
        ids, labels = torch.randint(vocab_size, (2, 1, length))
        start = process_time()
        run_lazily(model, chunked, input_ids=ids)[0].cross_entropy(labels).backward()
        peaks.append(int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6)
    return peaks[1] - peaks[0], process_time() - start


def loss(options: argparse.Namespace, folder: Path) -> None:
    for name, chunked in {"in chunks": True, "whole": False}.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            megabytes, seconds = process.submit(step_cost, chunked).result()
        print(f"logits {name}: {megabytes:,.0f} MB, {seconds:.1f} s", flush=True)


def stored_bytes(state: object) -> int:
    return state.untyped_storage().nbytes() if isinstance(state, torch.Tensor) else sum(map(stored_bytes, state))


@torch.no_grad()
def decode(options: argparse.Namespace, folder: Path) -> None:
    """The contexts take turns, so that a change in the machine's speed reaches all alike."""
    for mixer in ("diagonal", "full", "softmax"):
        model, caches = kla.KLAForCausalLM(kla.KLAConfig(mixers=mixer)).eval(), {}
        for context in (128, 8192) if mixer == "softmax" else (128, 8192, 100_000):
            for ids in torch.randint(256, (1, context)).split(1024, 1):
                caches[context] = model(ids, cache=caches.get(context), logits_to_keep=1)[CACHE]
        sizes = {context: sum(stored_bytes(layer.state) for layer in cache.layers) for context, cache in caches.items()}
        times: dict[int, list[float]] = {context: [] for context in caches}
        for token in torch.randint(256, (100, 1, 1)):
            for context, cache in caches.items():
                start = perf_counter()
                model(token, cache=cache)
                times[context].append(perf_counter() - start)
        for context, seconds in times.items():
            print(f"{mixer}, {context:,}: {statistics.median(seconds) * 1e3:.2f} ms a token, {sizes[context]:,} bytes")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for function in (decode, loss, memory):
        command = commands.add_parser(function.__name__)
        command.set_defaults(function=function)
    command.add_argument("text", type=Path, help="a UTF-8 file to repeat")
    command.add_argument("--tokenizer", default="bytes")
    command.add_argument("--steps", type=int, default=300)
    command.add_argument("--train", type=float, nargs="+", default=[50, 500], metavar="MB")
    command.add_argument("--evaluate", type=float, nargs="*", default=[0.2, 2], metavar="MB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        options.function(options, Path(folder))
