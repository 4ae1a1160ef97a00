"""The pretrained network as a predictor. It remembers where it stopped in each series, and reads on from there."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor

from kla.forecast.models.distribution import Observed, floor_of
from kla.forecast.models.pretrained import bank, features
from kla.forecast.models.pretrained.network import Network
from kla.forecast.models.quantiles import Quantiles
from kla.layers import LayerState

WEIGHTS = Path(__file__).with_name("weights.safetensors")
CONTEXT = 20_000  # the latest values of a series that a fit reads
MIN_VALUES = 4
_CHUNK, _MEMORY = 4096, 500_000_000  # values read at a time, and bytes for all the cursors


class Asked(NamedTuple):
    """[K] questions, ready for the network's head, which answers in `unit`s from the `last` value."""

    summary: Tensor
    moves: Tensor
    question: Tensor
    last: np.ndarray
    unit: np.ndarray
    floor: np.ndarray

    def part(self, rows: slice | np.ndarray) -> "Asked":
        return Asked(*(field[rows] for field in self))  # type: ignore[index]

    @staticmethod
    def join(parts: Sequence["Asked"]) -> "Asked":
        fields = zip(*parts, strict=True)
        return Asked(*(torch.cat(f) if isinstance(f[0], Tensor) else np.concatenate(f) for f in fields))  # type: ignore


@dataclass
class _Cursor:
    bank: bank.Bank
    states: list[LayerState] | None = None
    summary: Tensor | None = None  # of the last value read


class Pretrained:
    """`days` is the length of a step, if known. `starts` has the first position to read, of each long series."""

    def __init__(
        self,
        seasons: Sequence[float],
        days: float | None,
        starts: dict[str, int],
        weights: dict[str, Tensor] | None = None,
    ) -> None:
        self.seasons, self.days, self.starts = list(seasons), days, starts
        with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.inference_mode(False):
            self.network = Network().float().eval()
        self.network.load_state_dict(weights or load_file(WEIGHTS))
        self._setting = features.setting(seasons, days)
        self._cursors: dict[str, _Cursor] = {}

    def predict(self, name: str, series: Observed, origin: np.ndarray, target: np.ndarray) -> Quantiles:
        """Forecast the steps `target` [K], each from the values up to position `origin` [K]. A series may only grow."""
        return answer(self.network, self.ask(name, series, origin, target))

    def forget(self, name: str) -> None:
        """For a series whose earlier values have changed."""
        self._cursors.pop(name, None)

    @torch.no_grad()
    def ask(self, name: str, series: Observed, origin: np.ndarray, target: np.ndarray) -> Asked:
        steps, values = series
        # It is taken out, so that an interrupt cannot leave it half moved.
        cursor = self._cursors.pop(name, None)
        if cursor is None or cursor.bank.at - 1 > origin.min():
            cursor = _Cursor(bank.Bank(self.seasons, self.starts.get(name, 0)))
        order, parts, done = np.argsort(origin, kind="stable"), [], 0
        while done < len(order):
            stop = min(cursor.bank.at + _CHUNK, int(origin[order[-1]]) + 1)
            rows = order[done : np.searchsorted(origin[order], stop)]
            parts.append(self._read(cursor, steps, values, stop, origin[rows], target[rows]))
            done += len(rows)
        if len(self._cursors) * cursor.bank.cov.nbytes < _MEMORY:
            self._cursors[name] = cursor
        return Asked.join(parts).part(np.argsort(order))._replace(floor=floor_of(values, origin))

    def _read(
        self, cursor: _Cursor, steps: np.ndarray, values: np.ndarray, stop: int, origin: np.ndarray, target: np.ndarray
    ) -> Asked:
        rows, before = origin - cursor.bank.at + 1, cursor.bank.scores[None].copy()
        scores, answers = cursor.bank.read(steps, values, stop, origin, target)
        summaries = cursor.summary
        if len(scores):
            dt = torch.tensor(scores[None, :, bank.FACTS, bank.GAP], dtype=torch.float32)
            tokens = features.tokens(scores, np.tile(self._setting, (len(scores), 1)))
            new, cursor.states = self.network.read(tokens[None], cursor.states, dt=dt)
            summaries = torch.cat([new[0, :1] if summaries is None else summaries, new[0]])
            cursor.summary = summaries[-1:].clone()
        assert summaries is not None
        scores = np.concatenate([before, scores])
        unit, facts = features.unit(scores)[rows], scores[rows, bank.FACTS]
        asked = features.questions(answers, unit, facts, target - steps[origin], cursor.bank.form.periods[None])
        unit = unit * (facts[:, bank.HIGH] > facts[:, bank.LOW])  # a constant goes on until it first changes
        return Asked(summaries[rows], *asked, values[origin], unit, np.full(len(rows), -np.inf))


@torch.no_grad()
def answer(network: Network, asked: Asked) -> Quantiles:
    pieces = zip(*(part.split(_CHUNK) for part in asked[:3]), strict=True)  # type: ignore[union-attr]
    grid = torch.cat([network(*piece) for piece in pieces]).numpy()
    return Quantiles(asked.last[:, None] + asked.unit[:, None] * grid, asked.floor)
