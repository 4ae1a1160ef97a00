"""Time several contenders in turns, so that a change in the machine's speed reaches all alike."""

import statistics
from time import perf_counter

import torch
from contenders import Work

SECONDS = 2.0  # of turns for each comparison, but at least three turns


def on_gpu() -> bool:
    return torch.get_default_device().type == "cuda"


def timed(work: Work, repeats: int) -> float:
    wait = torch.cuda.synchronize if on_gpu() else lambda: None
    wait()
    start = perf_counter()
    for _ in range(repeats):
        work()
    wait()
    return (perf_counter() - start) / repeats


def race(*works: Work) -> list[float]:
    """Seconds for each. A turn lasts about 50 ms, so that one contender does not pay for another's use of the cache."""
    firsts = [timed(work, 1) for work in works]
    repeats = [
        1 if first > 1 else max(1, int(0.05 / timed(work, 1))) for work, first in zip(works, firsts, strict=True)
    ]
    turns, start = [], perf_counter()
    while len(turns) < 3 or perf_counter() - start < SECONDS:
        turns.append([timed(*pair) for pair in zip(works, repeats, strict=True)])
    return [statistics.median(times) for times in zip(*turns, strict=True)]
