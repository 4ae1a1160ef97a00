"""What a model is fitted for."""

import sys
from collections.abc import Iterable
from typing import NamedTuple

from tqdm import tqdm


class Task(NamedTuple):
    horizon: int  # in steps of the clock, closed ones included
    steps: int | None  # of training, if the user has said
    progress: bool

    def bar(self, text: str, total: int, items: Iterable[object] | None = None) -> tqdm:
        if self.progress and total and not sys.stderr.isatty():  # a log gets a line for each stage
            print(text, file=sys.stderr, flush=True)
        return tqdm(items, desc=text, total=total, disable=None if self.progress else True, leave=False)
