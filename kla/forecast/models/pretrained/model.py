"""The pretrained network as a predictor. It remembers where it stopped in each series, and reads on from there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from safetensors.numpy import load_file
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from kla.belief import Belief
from kla.forecast.models.distribution import Observed, Questions, floor_of
from kla.forecast.models.pretrained import bank, features
from kla.forecast.models.pretrained.network import HEAD, ForecastNet
from kla.forecast.models.quantiles import Quantiles, stickiness
from kla.layers import LayerState

WEIGHTS = Path(__file__).with_name("weights.safetensors")
SLOW_WEIGHTS = WEIGHTS.with_name("slow.safetensors")  # better on Tourism's quarters and M3's years
CONTEXT = 20_000  # the latest values of a series that a fit reads
_CHUNK, _CURSOR_BYTES = 4096, 500_000_000  # values read at a time, and bytes for all the cursors
_GROUP = 256  # series read together, at most
_NO_SUMMARY = torch.zeros(1, HEAD + bank.GUESSES, dtype=torch.float32, device="cpu")


class HeadInputs(NamedTuple):
    """[K] questions, ready for the network's head, which answers in `unit`s from the `last` value."""

    summary: Tensor
    moves: Tensor
    question: Tensor
    last: np.ndarray
    unit: np.ndarray
    floor: np.ndarray
    sticky: np.ndarray  # see `stickiness`

    def part(self, rows: slice | np.ndarray) -> "HeadInputs":
        return HeadInputs(*(field[rows] for field in self))  # type: ignore[arg-type]

    @staticmethod
    def join(parts: Sequence["HeadInputs"]) -> "HeadInputs":
        fields = zip(*parts, strict=True)
        return HeadInputs(*(torch.cat(f) if isinstance(f[0], Tensor) else np.concatenate(f) for f in fields))  # type: ignore


@dataclass
class _Cursor:
    bank: bank.Bank
    states: list[LayerState] | None = None
    summary: Tensor = _NO_SUMMARY  # of the last value read


class _Job(NamedTuple):
    """Read a series on to `stop`, and ask from the positions `origin` about the steps `target`."""

    name: str
    cursor: _Cursor
    series: Observed
    stop: int
    origin: np.ndarray
    target: np.ndarray

    @property
    def length(self) -> int:
        return self.stop - self.cursor.bank.at


class Pretrained:
    """`days` is the length of a step, if known. `starts` has the first position to read, of each long series.

    `band_scales` are 1, except in the files of releases that fitted factors on the 80% and 95% bands.
    """

    takes_new_series = rounds_counts = True

    def __init__(
        self,
        seasons: Sequence[float],
        days: float | None,
        starts: dict[str, int],
        weights: dict[str, np.ndarray] | None = None,
        band_scales: dict[str, Any] | None = None,
    ) -> None:
        self.band_scales = band_scales or {"stretch": [1.0, 1.0], "own_stretch": {}}
        self.seasons, self.days, self.starts = list(seasons), days, starts
        with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.inference_mode(False):
            self.network = ForecastNet().float().eval()
        weights = weights or load_file(SLOW_WEIGHTS if days and days > 31 else WEIGHTS)
        self.network.load_state_dict({key: torch.tensor(array, device="cpu") for key, array in weights.items()})
        self._setting = features.setting(seasons, days)
        self._cursors: dict[str, _Cursor] = {}

    def predict(self, questions: dict[str, Questions]) -> Iterator[tuple[str, Quantiles]]:
        """The forecasts of each series, in any order. A series may only grow between calls."""
        for rows, asked in self._batches(questions):
            grid = answer(self.network, asked).grid
            for name, part in rows.items():
                scales = [self.band_scales["own_stretch"].get(name, scale) for scale in self.band_scales["stretch"]]
                yield name, Quantiles(grid[part], asked.floor[part]).scaled(scales)

    def ask(self, questions: dict[str, Questions]) -> Iterator[tuple[str, HeadInputs]]:
        """As `predict`, but stop before the head."""
        for rows, asked in self._batches(questions):
            yield from ((name, asked.part(part)) for name, part in rows.items())

    def forget(self, name: str) -> None:
        """For a series whose earlier values have changed."""
        self._cursors.pop(name, None)

    def _batches(self, questions: dict[str, Questions]) -> Iterator[tuple[dict[str, slice], HeadInputs]]:
        """The rows of each series in a batch. Those with little to read go together, which is far faster."""
        jobs = []
        for name, (series, origin, target) in questions.items():
            cursor = self._cursors.pop(name, None)  # taken out, so that an interrupt cannot leave it half moved
            if cursor is None or cursor.bank.at - 1 > origin.min():
                cursor = _Cursor(bank.Bank(self.seasons, self.starts.get(name, 0)))
            jobs.append(_Job(name, cursor, series, int(origin.max()) + 1, origin, target))
        jobs.sort(key=lambda job: (job.cursor.states is None, job.length))
        while jobs:
            batch = [jobs.pop()]
            longest, fresh = batch[0].length, batch[0].cursor.states is None
            room = min(_GROUP, _CHUNK // max(longest, len(batch[0].origin) // 8, 1))
            while jobs and len(batch) < room and (jobs[-1].cursor.states is None) == fresh:
                batch.append(jobs.pop())
            asked = self._read_in_pieces(batch[0]) if longest > _CHUNK else self._read(batch)
            rows, first = {}, 0
            for job in batch:
                rows[job.name] = slice(first, first := first + len(job.origin))
                if len(self._cursors) * job.cursor.bank.state.cov.nbytes < _CURSOR_BYTES:
                    self._cursors[job.name] = job.cursor
            yield rows, asked

    def _read_in_pieces(self, job: _Job) -> HeadInputs:
        parts, rows = [], list[np.ndarray]()
        for start in range(job.cursor.bank.at, job.stop, _CHUNK):
            here = np.flatnonzero((job.origin < start + _CHUNK) & (job.origin >= (start if rows else 0)))
            piece = job._replace(stop=min(start + _CHUNK, job.stop), origin=job.origin[here], target=job.target[here])
            parts.append(self._read([piece]))
            rows.append(here)
        return HeadInputs.join(parts).part(np.argsort(np.concatenate(rows)))

    @torch.no_grad()
    def _read(self, jobs: list[_Job]) -> HeadInputs:
        """Either all of them start afresh, or none."""
        cursors, lengths = [job.cursor for job in jobs], [job.length for job in jobs]
        # The first rows of the scores and the summaries are those of the last value that each series has read before.
        scores, summaries = [cursor.bank.state.scores[None].copy() for cursor in cursors], [c.summary for c in cursors]
        parts, at = [], len(jobs)
        for i, (_, cursor, (steps, values), stop, origin, target) in enumerate(jobs):
            rows = np.where(origin < cursor.bank.at, i, at + origin - cursor.bank.at)
            history, answers = cursor.bank.read(steps, values, stop, origin, target)
            parts.append((answers, rows, target - steps[origin], floor_of(values, origin), stickiness(values, origin)))
            scores.append(history)
            at += len(history)
        answers, rows, lead, floor, sticky = map(np.concatenate, zip(*parts, strict=True))
        read = np.concatenate(scores)
        if any(lengths):
            summaries.append(self._through_layers(cursors, read[len(jobs) :], lengths))
        unit, facts = features.unit(read)[rows], read[rows, bank.FACTS]
        asked = features.questions(answers, unit, facts, lead, cursors[0].bank.design.periods[None])
        unit = unit * (facts[:, bank.HIGH] > facts[:, bank.LOW])  # a constant goes on until it first changes
        return HeadInputs(torch.cat(summaries)[rows], *asked, facts[:, bank.VALUE].copy(), unit, floor, sticky)

    def _through_layers(self, cursors: list[_Cursor], scores: np.ndarray, lengths: list[int]) -> Tensor:
        """The summary of each value. `scores` are those of one series after another."""
        cursors = [cursor for cursor, length in zip(cursors, lengths, strict=True) if length]
        lengths = [length for length in lengths if length]
        tokens = features.tokens(scores, np.tile(self._setting, (len(scores), 1)))
        dt = torch.tensor(scores[:, bank.FACTS, bank.GAP], dtype=torch.float32)
        tokens, dt = (pad_sequence(list(t.split(lengths)), batch_first=True) for t in (tokens, dt))
        real = torch.arange(dt.shape[1]) < torch.tensor(lengths)[:, None]
        before = [_joined(layer) for layer in zip(*(cursor.states or () for cursor in cursors), strict=True)]
        summaries, after = self.network.read(
            tokens, before, dt=None if (dt[real] == 1).all() else dt, attention_mask=None if real.all() else real
        )
        latest = summaries[torch.arange(len(lengths)), torch.tensor(lengths) - 1].split(1)
        for cursor, summary, *states in zip(cursors, latest, *map(_apart, after), strict=True):
            cursor.summary, cursor.states = summary, states
        return summaries[real]


def _joined(states: Sequence[LayerState]) -> LayerState:
    mean, cov, recent = map(torch.cat, zip(*((*belief, recent) for belief, recent in states), strict=True))
    return LayerState(Belief(mean, cov), recent)


def _apart(state: LayerState) -> list[LayerState]:
    belief, recent = state
    rows = zip(*(tensor.split(1) for tensor in (*belief, recent.clone())), strict=True)
    return [LayerState(Belief(mean, cov), recent) for mean, cov, recent in rows]


@torch.no_grad()
def answer(network: ForecastNet, asked: HeadInputs) -> Quantiles:
    pieces = zip(*(part.split(_CHUNK) for part in asked[:3]), strict=True)  # type: ignore[union-attr]
    grid = torch.cat([network(*piece) for piece in pieces]).numpy()
    return Quantiles(asked.last[:, None] + asked.unit[:, None] * grid, asked.floor).held(asked.last, asked.sticky)
