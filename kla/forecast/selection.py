"""Fit the candidates without the tail, backtest them on it, and let the winner learn from the tail too."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from kla.forecast import backtest
from kla.forecast.models.distribution import Calibration, Observed
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.models.neural import Neural
from kla.forecast.models.structural import Structural

MODELS: dict[str, type[Neural | Structural]] = {"structural": Structural, "network": Neural}
BASELINE = "seasonal naive"


class Selection(NamedTuple):
    name: str
    model: Neural | Structural | None
    calibration: Calibration
    scores: pd.DataFrame


def select(
    data: Sequence[Observed],
    seasons: Sequence[float],
    horizon: int,
    wanted: str | None,
    steps: int | None,
    progress: bool,
) -> Selection:
    """`wanted` is a key of MODELS, or "auto" for the one with the lower CRPS, or None if all series are constant."""

    def bar(text: str, total: int) -> tqdm:
        if progress and not sys.stderr.isatty():  # a log gets a line for each stage
            print(text, file=sys.stderr, flush=True)
        return tqdm(desc=text, total=total, disable=None if progress else True, leave=False)

    def fit(model: Neural | Structural, part: Sequence[Observed], again: bool) -> None:
        verb = "refitting" if again else "fitting"
        if isinstance(model, Structural):
            with bar(f"{verb} the structural model", len(part)) as shown:
                model.fit(part, [values.min() > 0 for _, values in data], shown.update)
            return
        from kla.forecast.train import default_steps, train  # Lightning takes seconds to import

        count = steps or default_steps(sum(len(values) for _, values in data))
        count, pace = (count // 4 + 1, 0.3) if again else (count, 1.0)
        model.measure(data)
        with bar(f"{verb} the network", count) as shown:
            train(model, part, horizon, count, shown, pace)

    trials = backtest.plan(data, horizon)
    heads = [(time[: trial.cut], values[: trial.cut]) for (time, values), trial in zip(data, trials, strict=True)]
    models = {name: kind(len(data), seasons) for name, kind in MODELS.items() if wanted in (name, "auto")}
    scores, calibrations = {}, {}
    for name in (*models, BASELINE):
        if name in models:
            fit(models[name], heads, again=False)
        model = models.get(name) or SeasonalNaive(seasons[0] if seasons else 1)
        with bar(f"backtesting {name}", len(data)) as shown:
            scores[name], calibrations[name] = backtest.score(model, data, trials, shown.update)
    table = pd.DataFrame(scores).T.rename_axis("model")
    if not models:
        return Selection("constant", None, Calibration(), table)
    best = min(models, key=lambda name: np.nan_to_num(scores[name]["crps"], nan=np.inf))
    fit(models[best], data, again=True)
    return Selection(best, models[best], calibrations[best], table)
