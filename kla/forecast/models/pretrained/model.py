"""The pretrained network as a predictor. It remembers where it stopped in each series, and reads on from there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from kla.belief import map_tensors
from kla.forecast.models.distribution import Observed, floor_of
from kla.forecast.models.pretrained import bank, features
from kla.forecast.models.pretrained.network import Network
from kla.forecast.models.quantiles import Quantiles
from kla.layers import LayerState

WEIGHTS = Path(__file__).with_name("weights.safetensors")
CONTEXT = 20_000  # the latest values of a series that a fit reads
MIN_VALUES = 4
_CHUNK, _MEMORY = 4096, 500_000_000  # values read at a time, and bytes for all the cursors
_GROUP = 128  # short series read together, at most


class Asked(NamedTuple):
    """[K] questions, ready for the network's head, which answers in `unit`s from the `last` value."""

    summary: Tensor
    moves: Tensor
    question: Tensor
    last: np.ndarray
    unit: np.ndarray
    floor: np.ndarray

    def part(self, rows: slice | np.ndarray) -> "Asked":
        return Asked(*(field[rows] for field in self))  # type: ignore[arg-type]

    @staticmethod
    def join(parts: Sequence["Asked"]) -> "Asked":
        fields = zip(*parts, strict=True)
        return Asked(*(torch.cat(f) if isinstance(f[0], Tensor) else np.concatenate(f) for f in fields))  # type: ignore


@dataclass
class _Cursor:
    bank: bank.Bank
    states: list[LayerState] | None = None
    summary: Tensor | None = None  # of the last value read


class _Job(NamedTuple):
    """Read a series on to `stop`, and ask from the sorted positions `origin` about the steps `target`."""

    cursor: _Cursor
    series: Observed
    stop: int
    origin: np.ndarray
    target: np.ndarray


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

    def ask(self, name: str, series: Observed, origin: np.ndarray, target: np.ndarray) -> Asked:
        # It is taken out, so that an interrupt cannot leave it half moved.
        cursor = self._cursors.pop(name, None)
        if cursor is None or cursor.bank.at - 1 > origin.min():
            cursor = _Cursor(bank.Bank(self.seasons, self.starts.get(name, 0)))
        order, parts, done = np.argsort(origin, kind="stable"), [], 0
        while done < len(order):
            stop = min(cursor.bank.at + _CHUNK, int(origin[order[-1]]) + 1)
            rows = order[done : np.searchsorted(origin[order], stop)]
            parts.append(self._read([_Job(cursor, series, stop, origin[rows], target[rows])]))
            done += len(rows)
        self._keep(name, cursor)
        return (
            parts[0] if len(parts) == 1 and (np.diff(origin) >= 0).all() else Asked.join(parts).part(np.argsort(order))
        )

    def ask_all(self, questions: dict[str, tuple[Observed, np.ndarray, np.ndarray]]) -> Iterator[Asked]:
        """`ask` for each series, in order. Short ones are read together and to their ends, which is far faster."""
        names, at = list(questions), 0
        while at < len(names):
            lengths = np.maximum.accumulate([len(questions[name][0][0]) for name in names[at : at + _GROUP]])
            group = names[at : at + max((lengths * np.arange(1, len(lengths) + 1) <= _CHUNK).sum(), 1)]
            at += len(group)
            if lengths[0] > _CHUNK:
                yield self.ask(group[0], *questions[group[0]])
                continue
            jobs, orders = [], []
            for series, origin, target in map(questions.__getitem__, group):
                orders.append(order := np.argsort(origin, kind="stable"))
                jobs.append(
                    _Job(_Cursor(bank.Bank(self.seasons)), series, len(series[0]), origin[order], target[order])
                )
            asked, first = self._read(jobs), 0
            for name, job, order in zip(group, jobs, orders, strict=True):
                self._keep(name, job.cursor)
                yield asked.part(first + np.argsort(order))
                first += len(order)

    def _keep(self, name: str, cursor: _Cursor) -> None:
        if len(self._cursors) * cursor.bank.cov.nbytes < _MEMORY:
            self._cursors[name] = cursor

    @torch.no_grad()
    def _read(self, jobs: list[_Job]) -> Asked:
        """One job, or several that all start afresh."""
        first = jobs[0].cursor
        parts, at, before = [], 1, first.bank.scores[None].copy()  # row 0 is the last value that was read before
        for cursor, (steps, values), stop, origin, target in jobs:
            rows = at + origin - cursor.bank.at
            scores, answers = cursor.bank.read(steps, values, stop, origin, target)
            parts.append((scores, answers, rows, target - steps[origin], floor_of(values, origin)))
            at += len(scores)
        scores, answers, rows, lead, floor = map(np.concatenate, zip(*parts, strict=True))
        summaries = [] if first.summary is None else [first.summary]
        if len(scores):
            new = self._through_layers([job.cursor for job in jobs], scores, [len(part[0]) for part in parts])
            summaries = [*(summaries or [new[:1]]), new]
        scores = np.concatenate([before, scores])
        unit, facts = features.unit(scores)[rows], scores[rows, bank.FACTS]
        asked = features.questions(answers, unit, facts, lead, first.bank.form.periods[None])
        unit = unit * (facts[:, bank.HIGH] > facts[:, bank.LOW])  # a constant goes on until it first changes
        return Asked(torch.cat(summaries)[rows], *asked, facts[:, bank.VALUE].copy(), unit, floor)

    def _through_layers(self, cursors: list[_Cursor], scores: np.ndarray, lengths: list[int]) -> Tensor:
        """The summary of each value. `scores` are those of one series after another."""
        tokens = features.tokens(scores, np.tile(self._setting, (len(scores), 1)))
        dt = torch.tensor(scores[:, bank.FACTS, bank.GAP], dtype=torch.float32)
        tokens, dt = (pad_sequence(list(t.split(lengths)), batch_first=True) for t in (tokens, dt))
        real = torch.arange(dt.shape[1]) < torch.tensor(lengths)[:, None]
        summaries, states = self.network.read(
            tokens, cursors[0].states, dt=dt, attention_mask=None if real.all() else real
        )
        for i, cursor in enumerate(cursors):
            cursor.states = [map_tensors(itemgetter(slice(i, i + 1)), state) for state in states]
            cursor.summary = summaries[i, lengths[i] - 1, None].clone()
        return summaries[real]


@torch.no_grad()
def answer(network: Network, asked: Asked) -> Quantiles:
    pieces = zip(*(part.split(_CHUNK) for part in asked[:3]), strict=True)  # type: ignore[union-attr]
    grid = torch.cat([network(*piece) for piece in pieces]).numpy()
    return Quantiles(asked.last[:, None] + asked.unit[:, None] * grid, asked.floor)
