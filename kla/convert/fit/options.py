"""The flags of `kla convert`, checked."""

import math
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from kla.layers.window import check_window
from kla.sizes import check_sizes

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}


@dataclass
class ConvertOptions:
    name: str
    out: Path
    layers: list[int] | None
    memory: str | None
    window: int | None
    keep: int | None
    steps: int | None
    minutes: float | None
    lr: float
    seed: int
    device: str | None

    def __post_init__(self) -> None:
        check_sizes(steps=self.steps)
        check_window(1 if self.window is None else self.window, self.keep or 0)
        if not 0 < self.lr < math.inf or not (self.minutes is None or 0 < self.minutes < math.inf):
            raise ValueError(f"--lr and --minutes must be positive and finite, got {self.lr} and {self.minutes}")
        if not -(2**63) <= self.seed < 2**63:
            raise ValueError(f"--seed must fit in 64 bits, got {self.seed}")
        if self.memory is not None and (self.window == 0 or None not in (self.window, self.keep)):
            raise ValueError("--memory chooses --window, --keep or both; leave one of the three out, and use a window")
        self.bytes = None if self.memory is None else parse_bytes(self.memory)

    def steps_or(self, default: int) -> int | None:
        """None stands for as many as there is time for."""
        return self.steps or (None if self.minutes else default)


def parse_bytes(text: str) -> int:
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?=[a-z])([kmg]i?)?b?\s*", text.lower())
    if not found:
        raise ValueError(f"--memory must be a size with its unit, such as 13.7MB, 800kB or 1GiB; got {text!r}")
    return int(Decimal(found[1]) * _UNITS[found[2] or ""])
