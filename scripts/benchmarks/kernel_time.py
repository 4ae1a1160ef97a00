"""Estimate the full scan's time on an A100 from its compiled code. This is arithmetic, not a measurement.

The case is a batch of 8 × 2,048 with 12 heads of 64. Each of its 96 programs has a multiprocessor to itself, and each
of a program's 4 warps has a scheduler. So one warp's path through the code gives the time. An instruction starts once
the stall that the assembler wrote into the one before has passed, its operands have arrived, and its unit is free.
The floor below that counts only how long the busiest unit works, as if every wait were hidden.
Misses of the instruction cache, bank conflicts and the launches are left out.

Split time runs `summarize`, `scan` and twice `scan_adjoint` over each split, with two programs on a multiprocessor. At
best they fill each other's waits, and at worst they take turns. The torch operations that join the splits are left out.
"""

import argparse
import re
from collections import defaultdict
from typing import NamedTuple

import kernel_resources as resources
from triton.compiler import CompiledKernel

from kla.ops.full.triton import CHUNK, SEGMENT
from kla.ops.triton.launch import ceil_div

SIZES, TOKENS, HERTZ = {"B": 1, "H": 12, "S": 64, "D": 64}, 2048, 1.41e9
# Assumed cycles until a result arrives. Global loads are taken to miss the first cache and to hit the second.
LATENCY = {"LDG": 300, "LDL": 40, "LDS": 30, "LDSM": 35, "SHFL": 25, "MUFU": 20, "BAR": 30, "CALL": 15, "BRA": 10}
OTHER_LATENCY = 20
MATRIX_CYCLES = 8  # 16 × 8 × 8 multiply-adds in TF32, at 128 a cycle
BYTES_A_CYCLE = {"LDG": 64, "STG": 64} | dict.fromkeys(("LDS", "LDSM", "STS", "SHFL", "LDL", "STL"), 128)
ONCE = "read_belief", "write_belief"  # for each sequence; the other functions run for each chunk
BY_VALUES = "fetch", "residual", "whiten", "next_mean", "add_evidence"  # `summarize` has twice the values to loop over


class Instruction(NamedTuple):
    text: str
    control: int  # the assembler's bits: stall, the scoreboards that it sets, and those that it waits for


def functions(kernel: CompiledKernel) -> dict[str, list[Instruction]]:
    """The instructions of each function in the order of execution. The one inner loop runs for each token."""
    pattern = r"^(\S+):$|/\*\w+\*/\s+(?:@!?U?P\w\s+)?([^;]+);\s+/\* \w+ \*/\s+/\* (\w+) \*/"
    found, labels, name = defaultdict(list), {}, "main"
    for label, text, word in re.findall(pattern, resources.inspect(kernel, "nvdisasm", "-c", "-hex"), re.MULTILINE):
        if label.startswith("$"):
            name = re.findall(r"_\$__?([a-z_]+?)__", label)[0]
        elif label:
            labels[label] = len(found[name])
        else:
            found[name].append(Instruction(text, int(word, 16) >> 41))
            if name == "factorise" and text.startswith("BRA") and (to := re.findall(r"\((.*)\)", text)[0]) in labels:
                found[name] += found[name][labels[to] :] * (CHUNK - 1)
    return found


def work(text: str) -> tuple[str, int]:
    """The unit that an instruction occupies, and for how many cycles."""
    kind, *suffixes = text.split()[0].split(".")
    if kind not in BYTES_A_CYCLE:
        return "matrix", MATRIX_CYCLES * (kind == "HMMA")
    width = max([4, *({"64": 8, "128": 16, "2": 8, "4": 16}.get(suffix, 4) for suffix in suffixes)])
    return "memory", 128 * width // BYTES_A_CYCLE[kind]  # all 128 threads share this unit


def cycles(code: list[Instruction]) -> int:
    now, ready, free = 0, [0] * 8, defaultdict(int)
    for text, control in code:
        kind, (unit, busy) = text.split()[0].split(".")[0], work(text)
        now = max([now, *(ready[i] for i in range(6) if control >> 11 + i & 1)])
        start = max(now, free[unit]) if busy else now
        free[unit] = start + busy if busy else free[unit]
        done = start + busy + LATENCY.get(kind, OTHER_LATENCY)
        for board, time in ((control >> 5 & 7, done), (control >> 8 & 7, start + busy)):
            ready[board] = max(ready[board], time)
        if kind == "BAR":
            now = max(now, free["memory"])
        now = start if kind == "HMMA" else now  # accesses to memory wait in a queue instead
        now += LATENCY[kind] if kind in ("BAR", "CALL", "BRA") else max(1, control & 15)
    return now


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtype", choices=resources.DTYPES, default="bfloat16")
    parser.add_argument("--options", choices=("layer", "none"), default="layer", help="none: with the variance")
    args, times, units = parser.parse_args(), defaultdict(float), defaultdict(float)
    print("| kernel | function | instructions | matrix | barriers | cycles | ms |\n" + "|---" * 7 + "|")
    kernels = resources.build("full", "sm_80", args.dtype, args.options, SIZES, ["summarize", "scan", "scan_adjoint"])
    for kernel, compiled in kernels.items():
        for name, code in functions(compiled).items():
            calls = 1 if name in ONCE else TOKENS / CHUNK
            calls *= 1 - 1 / SEGMENT if kernel == "scan_adjoint" and name.startswith("next_") else 1
            calls *= 2 if kernel == "summarize" and name in BY_VALUES else 1
            counts = [sum(i.text.startswith(kind) for i in code) for kind in ("", "HMMA", "BAR")]
            times[kernel] += (ms := 1e3 * calls * cycles(code) / HERTZ)
            for unit, busy in [("issue", len(code)), *(work(i.text) for i in code)]:
                units[unit] += 1e3 * calls * busy / HERTZ if kernel != "summarize" else 0
            print(f"| {kernel} | {name} | {' | '.join(map(str, [*counts, cycles(code)]))} | {ms:.2f} |")
    whole = times["scan"] + times["scan_adjoint"]
    floors = ", ".join(f"{unit} {ms:.1f}" for unit, ms in units.items())
    print(f"\nforward and backward, by arithmetic: {whole:.1f} ms with every wait; ms of work for each unit: {floors}")
    for B, T in (8, TOKENS), (1, 8 * TOKENS):
        splits = 2 * resources.MULTIPROCESSORS // (B * SIZES["H"])
        length = SEGMENT * CHUNK * ceil_div(T, SEGMENT * CHUNK * splits)
        best = (times["summarize"] + whole + times["scan_adjoint"]) * length / TOKENS
        print(f"{B} × {T:,}: {whole * T / TOKENS:.1f} ms whole, {best:.1f} to {2 * best:.1f} ms in {splits} splits")


if __name__ == "__main__":
    main()
