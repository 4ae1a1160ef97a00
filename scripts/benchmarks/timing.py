"""Time several contenders in turns, so that a change in the machine's speed reaches all alike."""

import statistics
from time import perf_counter

import torch
from contenders import Work


def timed(work: Work, repeats: int) -> float:
    wait = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    wait()
    start = perf_counter()
    for _ in range(repeats):
        work()
    wait()
    return (perf_counter() - start) / repeats


def race(*works: Work, seconds: float = 2.0, turn: float = 0.05) -> list[float]:
    """The seconds of each, as a median over at least three turns.

    A `turn` is long enough that one contender does not pay for another's use of the cache.
    """
    firsts = [timed(work, 1) for work in works]
    repeats = [
        1 if first > 1 else max(1, int(turn / timed(work, 1))) for work, first in zip(works, firsts, strict=True)
    ]
    turns, start = [], perf_counter()
    while len(turns) < 3 or perf_counter() - start < seconds:
        turns.append([timed(*pair) for pair in zip(works, repeats, strict=True)])
    return [statistics.median(times) for times in zip(*turns, strict=True)]
