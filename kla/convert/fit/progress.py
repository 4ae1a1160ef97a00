"""A conversion's time: each stage gets a share of it, shows its progress, and ends early on request."""

import math
import sys
from collections.abc import Iterator
from itertools import count
from time import monotonic

from tqdm import tqdm


class Timer:
    def __init__(self, minutes: float | None, started: float) -> None:
        self.end, self.is_stopped = started + 60 * (minutes or math.inf), False
        self.seconds_per_token = 0.0  # of a forward pass

    @property
    def tokens_left(self) -> float:
        """How many the model could read in the time that is left."""
        return self.left / max(self.seconds_per_token, 1e-9)

    @property
    def left(self) -> float:
        """Seconds."""
        return 0.0 if self.is_stopped else max(0.0, self.end - monotonic())

    def stop(self, signal: int) -> None:
        self.is_stopped = True
        print("stopped early; saving what was learned", file=sys.stderr)


class Stage:
    """It may take `share` of the time that is left."""

    def __init__(self, name: str, timer: Timer, share: float) -> None:
        self.name, self.timer, self.share = name, timer, share
        self.progress, self.note = 0.0, ""

    def steps(self, most: int | None, least: int = 1) -> Iterator[int]:
        """Count steps, and start none after the `least` that would not end in time."""
        started, seconds, shown = monotonic(), self.share * self.timer.left, -1
        layout = "{desc}: {percentage:3.0f}% {bar:30} {elapsed}{postfix}"
        with tqdm(total=1.0, desc=self.name, bar_format=layout, disable=None) as bar:
            for step in count():
                used = monotonic() - started
                is_late = self.timer.is_stopped or used + used / max(step, 1) >= seconds
                if step == most or (step >= least and is_late):
                    break
                self.progress = min(1.0, max(step / (most or math.inf), used / seconds if seconds else 0))
                yield step
                bar.set_postfix_str(self.note, refresh=False)
                bar.update(self.progress - bar.n)
                if bar.disable and shown < (shown := int(5 * self.progress)):  # a log gets a few lines
                    print(f"{self.name}: {shown / 5:4.0%}  step {step + 1}  {self.note}".rstrip(), file=sys.stderr)
            bar.update(1 - bar.n)
