"""Estimate the full scan's forward and backward time on an A100 from its compiled code. It is not a measurement.

An instruction starts once the stall that the assembler wrote into the one before has passed, its operands have arrived
and its unit is free. That gives one warp's path, in which a loop counts with its steady pace times its trips.
A kernel then has three bounds: that path for each wave of programs, the work of a multiprocessor's busiest unit, and
moving each of its tensors once. The low figure is the largest of them. The high one lets memory overlap with nothing.
Launches, bank conflicts, misses of the instruction cache, and the builds for flagged heads are left out.
"""

import argparse
import math
from collections import defaultdict

import kernel_resources as resources
import torch
from kernel_resources import Instruction, Launch

from kla.ops.full.triton import checkpoint_size, chunks

HERTZ, BYTES_A_SECOND = 1.41e9, 1.35e12
REGISTERS, SHARED_MEMORY, WARPS = 2**16, 164 * 1024, 64  # of a multiprocessor
# Assumed cycles until a result arrives. Global loads are taken to miss every cache.
LATENCY = {"LDG": 600, "LDL": 40, "LDS": 30, "LDSM": 35, "SHFL": 25, "MUFU": 20, "BAR": 30, "CALL": 15, "BRA": 10}
OTHER_LATENCY = 20
MATRIX_CYCLES = 8  # 16 × 8 × 16 multiply-adds in bfloat16, or half as many in TF32
BYTES_A_CYCLE = dict.fromkeys(("LDG", "LDGSTS", "STG"), 64)
BYTES_A_CYCLE |= dict.fromkeys(("LDS", "LDSM", "STS", "SHFL", "LDL", "STL"), 128)
UNITS = {  # the cycles for which an instruction occupies each, and their instructions
    "multiply": (2, "FFMA FMUL FADD IMAD HFMA2 HMUL2 HADD2"),
    "logic": (2, "LOP3 IADD3 SHF PRMT SEL FSEL ISETP FSETP F2FP MOV LEA FMNMX IMNMX PLOP3 CS2R"),
    "functions": (8, "MUFU F2F"),
}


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


def busiest(code: list[Instruction]) -> dict[str, float]:
    """The cycles for which four warps occupy each unit."""
    found = defaultdict(float, issue=len(code))
    for text, _ in code:
        unit, busy = work(text)
        found[unit] += busy
        for unit, (busy, kinds) in UNITS.items():
            found[unit] += busy * (text.split()[0].split(".")[0] in kinds.split())
    return found


def copies_ahead(code: list[Instruction]) -> bool:
    """Whether it loads straight into shared memory, with a wait that the scoreboards do not show."""
    return any(text.startswith("LDGSTS") for text, _ in code)


def loops(
    launch: Launch, code: list[Instruction], jumps: list[tuple[int, int]]
) -> list[tuple[list[Instruction], int, int]]:
    """For each loop: the instructions of some trips, how many trips those are, and its trips after the first."""
    N, T, found = launch.arguments["N"], launch.arguments["T"], []
    spans = sorted(((first, last) for last, first in jumps if first < last), key=lambda span: span[0] - span[1])
    blocks, serial = N.SLOTS.value // N.SLOT_BLOCK.value, 1
    if launch.kernel == "covariance":  # only a chunk's first step stores P, and the others jump over that
        (first, last), steps = spans.pop(0), N.C.value // chunks.STEP.value
        jump, goal = next((jump, goal) for jump, goal in jumps if first < jump < goal < last)
        chunk = code[first:last] + (code[first:jump] + code[goal:last]) * (steps - 1)
        found.append((chunk, steps, T // chunks.STEP.value - 1))
    elif launch.kernel.startswith("carry"):
        (first, last), serial = spans.pop(0), T // N.C.value
        found.append((code[first:last], 1, serial - 1))
    return found + [(code[first:last], 1, serial * (blocks - 1)) for first, last in spans]


def bounds(launch: Launch) -> dict[str, float]:
    """In seconds."""
    kernel = launch.compile()
    needs, (code, jumps) = resources.resources(kernel), resources.disassemble(kernel)
    path, units = float(cycles(code) + LATENCY["LDG"] * copies_ahead(code)), busiest(code)
    for body, count, trips in loops(launch, code, jumps):
        pace = (cycles(body * 3) - cycles(body)) / 2 / count
        path += trips * max(pace, LATENCY["LDG"] * copies_ahead(body))
        for unit, busy in busiest(body).items():
            units[unit] += trips * busy / count
    registers, programs = (
        32 * 8 * math.ceil(needs["registers"] / 8),
        math.ceil(launch.programs / resources.MULTIPROCESSORS),
    )
    at_once = min(min(REGISTERS // registers, WARPS) // needs["warps"], SHARED_MEMORY // (needs["shared"] + 1024), 32)
    given = [value[0] if isinstance(value, tuple) else value for value in launch.arguments.values()]
    return {
        "waits": math.ceil(programs / at_once) * path / HERTZ,
        "work": programs * max(units.values()) * needs["warps"] / 4 / HERTZ,
        "memory": sum(t.nbytes for t in given if torch.is_tensor(t)) / BYTES_A_SECOND,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", nargs=4, type=int, default=[8, 2048, 12, 64], help="batch, tokens, heads, width")
    parser.add_argument("--dtype", choices=resources.DTYPES, default="bfloat16")
    parser.add_argument("--options", choices=("layer", "packed", "none"), default="layer", help="none: with variance")
    args, total = parser.parse_args(), torch.zeros(2)
    sizes = dict(zip("BTHSD", [*args.shape, args.shape[-1]], strict=True))
    print("| kernel, in ms | waits | work | memory | low | high |\n" + "|---" * 6 + "|")
    for launch in resources.launches("full", "sm_80", args.dtype, args.options, sizes):
        if not launch.is_idle and launch.kernel != "step":
            waits, busy, memory = (1e3 * seconds for seconds in bounds(launch).values())
            row = [waits, busy, memory, max(waits, busy, memory), max(waits, busy) + memory]
            total += torch.tensor(row[-2:])
            print(f"| {launch.kernel} | {' | '.join(f'{ms:.3f}' for ms in row)} |", flush=True)
    kept = 4 * checkpoint_size(resources.inputs("full", args.dtype, args.options, sizes))
    print(f"\nBy arithmetic: {total[0]:.2f} to {total[1]:.2f} ms, with {kept / 1e6:.0f} MB kept for the backward pass.")


if __name__ == "__main__":
    main()
