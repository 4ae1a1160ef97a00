"""Score a model on the tail of each series, which it was not fitted on, and calibrate it there."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kla.forecast.models.distribution import Calibration, Gaussians, Observed, floor_of
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.models.network import ScratchNetwork
from kla.forecast.models.quantiles import Quantiles
from kla.forecast.models.structural import Structural

TAIL, MAX_TAIL = 0.2, 4096  # as a share of a series, and in steps; a long horizon takes more
MAX_ORIGINS, MAX_QUESTIONS = 400, 300_000  # a series is asked as much as so many origins would ask; and all series
DECILES = np.arange(1, 10) / 10
LEVELS = [*DECILES.tolist(), 0.025, 0.975]
_MEDIAN, _BAND_EDGES = 4, ((0, 8), (9, 10))  # columns of LEVELS: the median, and the 80% and 95% bands
_SCORES = "crps", "mae", "coverage80", "coverage95"
_BLOCKS = 20  # of a horizon each, over all series, below which no gain counts as proven


class Trial(NamedTuple):
    """Positions in one series: the model is fitted before `cut`, and forecasts each `target` from its `origin`."""

    cut: int
    origin: np.ndarray
    target: np.ndarray

    @property
    def late(self) -> np.ndarray:
        """Whether each target lies in the tail's second half."""
        return self.target > (self.cut + self.target.max()) / 2


def crps(quantiles: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss of quantiles [..., 9] at 0.1, ..., 0.9."""
    error = values[..., None] - quantiles
    return 2 * np.maximum(DECILES * error, (DECILES - 1) * error).mean(-1)


def cut_of(steps: np.ndarray, horizon: int, horizons: int = 1) -> int:
    """Where the tail begins. It lasts at least so many `horizons`, but holds at most half of the values."""
    tail = max(horizons * horizon, min(TAIL * (steps[-1] - steps[0]), max(MAX_TAIL, 4 * horizon)))
    return min(max(int(np.searchsorted(steps, steps[-1] - tail, "right")), len(steps) // 2), len(steps) - 2)


def plan(steps: np.ndarray, horizon: int, questions: float, horizons: int = 1) -> Trial:
    """At most so many `questions` about the tail."""
    cut = cut_of(steps, horizon, horizons)
    origins = np.arange(cut - 1, len(steps) - 1)
    counts = np.maximum(np.searchsorted(steps, steps[origins] + horizon, "right") - origins - 1, 1)
    firsts, total = counts.cumsum() - counts, int(counts.sum())
    size = min(math.ceil(min(questions, MAX_ORIGINS * counts.mean())), total)
    # At random: a fixed stride could meet the season at one phase only.
    kept = np.sort(np.random.default_rng(len(steps)).choice(total, size, replace=False))
    which = np.searchsorted(firsts, kept, "right") - 1
    return Trial(cut, origins[which], origins[which] + 1 + kept - firsts[which])


def table(scores: dict[str, dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(scores, index=list(_SCORES), dtype=float).T.rename_axis("model")


class Tail:
    """The questions of all the trials, one series after another.

    Evidence counts only if both halves of the tail show it, so that a single shock decides nothing, even if it hits
    every series at once.
    """

    def __init__(self, data: Sequence[Observed], trials: list[Trial]) -> None:
        pairs, sizes = list(zip(data, trials, strict=True)), [len(trial.target) for trial in trials]
        self.series = np.repeat(np.arange(len(data)), sizes)
        self.truth = np.concatenate([values[trial.target] for (_, values), trial in pairs])
        self.unit = np.repeat([values.std() if len(data) > 1 and np.ptp(values) else 1 for _, values in data], sizes)
        self.late = np.concatenate([trial.late for trial in trials])
        self.target = np.concatenate([trial.target for trial in trials])
        self.lead = np.concatenate([trial.target - trial.origin for trial in trials])

    def scores(self, q: np.ndarray) -> dict[str, float]:
        """Of quantiles [K, LEVELS], averaged over the series. With several, errors count in each one's deviation."""
        y, weight = self.truth, 1 / np.bincount(self.series)[self.series]
        inside = [(q[:, low] <= y) & (y <= q[:, high]) for low, high in _BAND_EDGES]
        rows = [crps(q[:, : len(DECILES)], y) / self.unit, np.abs(y - q[:, _MEDIAN]) / self.unit, *inside]
        return dict(zip(_SCORES, np.average(rows, 1, weight).tolist(), strict=True))

    def proves(self, new: Quantiles, old: Quantiles) -> bool:
        """Whether the `new` CRPS is lower in both halves, and by two standard errors over blocks of a horizon."""
        before, after = (crps(forecast.quantiles(DECILES.tolist()), self.truth) / self.unit for forecast in (old, new))
        gain = before - after
        sums = pd.Series(gain).groupby([self.series, self.target // self.lead.max()]).sum().to_numpy()
        both = gain[self.late].sum() > 0 and gain[~self.late].sum() > 0
        return bool(both and len(sums) >= _BLOCKS and sums.mean() > 2 * sums.std() / math.sqrt(len(sums)))


def score(
    model: Structural | ScratchNetwork | SeasonalNaive, data: Sequence[Observed], trials: list[Trial]
) -> tuple[dict[str, float], Calibration]:
    """The scores, averaged over the series, and the calibration on the whole tail.

    Each half of the tail is scored with the other half's calibration, or coverage would be right by construction.
    """
    forecasts, truths = [], [values[trial.target] for (_, values), trial in zip(data, trials, strict=True)]
    for index, (series, trial) in enumerate(zip(data, trials, strict=True)):
        forecasts.append(model.predict(index, series, trial.origin, series[0][trial.target]))
    late = [trial.late for trial in trials]
    from_early = _calibrate(forecasts, truths, trials, [~half for half in late])
    from_late = _calibrate(forecasts, truths, trials, late)
    quantiles = []
    for forecast, half, (_, values), trial in zip(forecasts, late, data, trials, strict=True):
        floor = floor_of(values, trial.origin)
        grid = np.where(half[:, None], from_early.grid(forecast), from_late.grid(forecast))
        quantiles.append(Quantiles(grid, floor).quantiles(LEVELS))
    scores = Tail(data, trials).scores(np.concatenate(quantiles))
    return scores, _calibrate(forecasts, truths, trials, [np.ones_like(half) for half in late])


def _calibrate(
    forecasts: list[Gaussians], truths: list[np.ndarray], trials: list[Trial], masks: list[np.ndarray]
) -> Calibration:
    errors = np.concatenate([f.standardise(y)[mask] for f, y, mask in zip(forecasts, truths, masks, strict=True)])
    lead = np.concatenate([f.lead[mask] for f, mask in zip(forecasts, masks, strict=True)])
    targets = sum(len(np.unique(trial.target[mask])) for trial, mask in zip(trials, masks, strict=True))
    # The errors of forecasts that overlap are correlated, so they count for less.
    return Calibration.fit(errors, lead, targets / math.sqrt(np.median(lead).clip(1) if len(lead) else 1))
