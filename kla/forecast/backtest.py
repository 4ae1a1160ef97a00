"""Score a model on the tail of each series, which it was not fitted on, and calibrate it there."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kla.forecast.models.distribution import Calibration, Gaussians, Observed, Predictor, floor_of

TAIL, MAX_TAIL = 0.2, 4096  # as a share of a series, and in steps; a long horizon takes more
MAX_ORIGINS, MAX_QUESTIONS = 400, 300_000  # for each series, and in all
LEVELS = np.arange(1, 10) / 10


class Trial(NamedTuple):
    """Positions in one series: the model is fitted before `cut`, and forecasts each `target` from its `origin`."""

    cut: int
    origin: np.ndarray
    target: np.ndarray


def crps(quantiles: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss of quantiles [..., 9] at 0.1, ..., 0.9."""
    error = values[..., None] - quantiles
    return 2 * np.maximum(LEVELS * error, (LEVELS - 1) * error).mean(-1)


def plan(data: Sequence[Observed], horizon: int) -> list[Trial]:
    trials, rng = [], np.random.default_rng(0)
    for steps, _ in data:
        tail = max(horizon, min(TAIL * (steps[-1] - steps[0]), max(MAX_TAIL, 4 * horizon)))
        cut = int(np.clip(np.searchsorted(steps, steps[-1] - tail, "right"), len(steps) // 2, len(steps) - 2))
        origins = np.arange(cut - 1, len(steps) - 1)
        ends = np.maximum(np.searchsorted(steps, steps[origins] + horizon, "right"), origins + 2)
        count = min(MAX_ORIGINS, math.ceil(MAX_QUESTIONS / len(data) / (ends - origins - 1).mean()))
        # At random: a fixed stride could meet the season at one phase only.
        kept = np.sort(np.r_[0, 1 + rng.permutation(len(origins) - 1)[: count - 1]])
        targets = [np.arange(int(origins[i]) + 1, int(ends[i])) for i in kept]
        trials.append(Trial(cut, origins[kept].repeat([len(t) for t in targets]), np.concatenate(targets)))
    return trials


def score(
    model: Predictor, data: Sequence[Observed], trials: list[Trial], advance: Callable[[], object]
) -> tuple[dict[str, float], Calibration]:
    """The scores, averaged over the series, and the calibration on the whole tail.

    Each half of the tail is scored with the other half's calibration, or coverage would be right by construction.
    With several series, errors count in units of each one's standard deviation.
    """
    forecasts, truths = [], [values[trial.target] for (_, values), trial in zip(data, trials, strict=True)]
    for index, (series, trial) in enumerate(zip(data, trials, strict=True)):
        forecasts.append(model.predict(index, series, trial.origin, series[0][trial.target]))
        advance()
    late = [trial.target > (trial.cut + trial.target.max()) / 2 for trial in trials]
    from_early = _calibrate(forecasts, truths, trials, [~half for half in late])
    from_late = _calibrate(forecasts, truths, trials, late)
    rows, levels = [], [*LEVELS, 0.025, 0.975]
    for forecast, y, half, (_, values), trial in zip(forecasts, truths, late, data, trials, strict=True):
        floor = floor_of(values, trial.origin)
        q = np.where(half[:, None], *(c.quantiles(forecast, levels, floor) for c in (from_early, from_late)))
        unit = values.std() if len(data) > 1 and np.ptp(values) else 1
        inside = [(q[:, low] <= y) & (y <= q[:, high]) for low, high in ((0, 8), (9, 10))]
        rows.append(np.mean([crps(q[:, :9], y) / unit, np.abs(y - q[:, 4]) / unit, *inside], 1))
    scores = dict(zip(("crps", "mae", "coverage80", "coverage95"), np.mean(rows, 0).tolist(), strict=True))
    return scores, _calibrate(forecasts, truths, trials, [np.ones_like(half) for half in late])


def _calibrate(
    forecasts: list[Gaussians], truths: list[np.ndarray], trials: list[Trial], masks: list[np.ndarray]
) -> Calibration:
    errors = np.concatenate([f.standardise(y)[mask] for f, y, mask in zip(forecasts, truths, masks, strict=True)])
    lead = np.concatenate([f.lead[mask] for f, mask in zip(forecasts, masks, strict=True)])
    targets = sum(len(np.unique(trial.target[mask])) for trial, mask in zip(trials, masks, strict=True))
    # The errors of forecasts that overlap are correlated, so they count for less.
    return Calibration.fit(errors, lead, targets / math.sqrt(np.median(lead).clip(1) if len(lead) else 1))
