"""Backtest the models on the tail of each series, choose one, and calibrate it."""

import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch.random import fork_rng
from tqdm import tqdm

from kla.forecast import backtest
from kla.forecast.models.distribution import Observed
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.models.network import ScratchNetwork, default_steps
from kla.forecast.models.pretrained import tuning
from kla.forecast.models.pretrained.model import CONTEXT, HeadInputs, Pretrained, answer
from kla.forecast.models.structural import Structural
from kla.forecast.predictors import FittedPredictor, Predictor
from kla.forecast.series.panel import MIN_BACKTESTED, Series

BASELINE, TUNED = "seasonal naive", "fine-tuned"
LARGE = 10_000  # values from which `auto` tries to fine-tune
_TESTED, _VALUES, _QUESTIONS = 1500, 400_000, 120_000  # about the most in the pretrained model's backtest
_TAIL_HORIZONS, _EXAMPLES_PER_VALUE = 2, 4  # the shortest tail of that backtest, and the most to fine-tune on


class ChosenModel(NamedTuple):
    name: str
    predictor: Predictor
    scores: pd.DataFrame


class FitTask(NamedTuple):
    horizon: int  # in steps of the clock, closed ones included
    steps: int | None  # of training, if the user has said
    seed: int
    progress: bool

    def bar(self, text: str, total: int, items: Iterable[object] | None = None) -> tqdm:
        if self.progress and total and not sys.stderr.isatty():  # a log gets a line for each stage
            print(text, file=sys.stderr, flush=True)
        return tqdm(items, desc=text, total=total, disable=None if self.progress else True, leave=False)


class View(NamedTuple):
    """The series without their effects, and their seasons. For a backtest, both are found without the tails."""

    data: dict[str, Observed]
    seasons: list[float]  # that the data show
    offered: list[float]  # that a model may try

    @property
    def baseline(self) -> SeasonalNaive:
        return SeasonalNaive(self.seasons[0] if self.seasons else 1)


def rows_before_tail(series: Series, horizon: int, learns: bool) -> int:
    """All of a series that is too short for a backtest."""
    rows = np.flatnonzero(series.usable)[0 if learns else -CONTEXT :]
    if len(rows) < MIN_BACKTESTED:
        return len(series.steps)
    return int(rows[backtest.cut_of(series.steps[rows], horizon, 1 if learns else _TAIL_HORIZONS)])


def pretrained(view: View, whole: View, days: float | None, task: FitTask, auto: bool) -> ChosenModel:
    """If `auto`, a head that was fine-tuned without the tail takes over where the tail proves it better."""
    data, starts = view.data, {name: len(t) - CONTEXT for name, (t, _) in view.data.items() if len(t) > CONTEXT}
    model, final = Pretrained(view.offered, days, starts), Pretrained(whole.offered, days, starts)
    names = [name for name, (_, values) in data.items() if len(values) >= MIN_BACKTESTED and np.ptp(values) > 0]
    if not names:
        varied = any(np.ptp(values) > 0 for _, values in data.values())
        return ChosenModel("pretrained" if varied else "constant", final, backtest.table({}))
    recent = {name: (data[name][0][-CONTEXT:], data[name][1][-CONTEXT:]) for name in names}
    values = sum(len(steps) for steps, _ in recent.values())
    sample = {name: recent[name] for name in names[:: max(len(names) // _TESTED, values // _VALUES) + 1]}
    tune, rng = auto and (values >= LARGE or task.steps is not None), np.random.default_rng(task.seed)
    trials = [backtest.plan(t, task.horizon, _QUESTIONS / len(sample), _TAIL_HORIZONS) for t, _ in sample.values()]
    share = tune * min(_EXAMPLES_PER_VALUE, tuning.EXAMPLES / sum(len(steps) for steps, _ in sample.values()))

    questions, tests, truths, early = {}, [], [], []
    for (name, series), trial in zip(sample.items(), trials, strict=True):
        origin, target = tuning.draw(series, task.horizon, int(share * len(series[0])), rng)
        origins = np.r_[trial.origin, origin] + model.starts.get(name, 0)
        questions[name] = data[name], origins, series[0][np.r_[trial.target, target]]
        tests.append(np.arange(len(origins)) < len(trial.origin))
        truths.append(series[1][target])
        early.append(target < trial.cut)
    with task.bar("backtesting the pretrained model", len(sample), model.ask(questions)) as shown:
        parts = dict(iter(shown))
    asked = HeadInputs.join([parts.pop(name) for name in sample])
    is_test = np.concatenate(tests)
    tested, tail = asked.part(is_test), backtest.Tail(list(sample.values()), trials)
    forecasts, chosen = {"pretrained": answer(model.network, tested)}, "pretrained"
    if tune:
        asked, truth, before = asked.part(~is_test), np.concatenate(truths), np.concatenate(early)
        length = task.steps or tuning.STEPS
        with task.bar("fine-tuning", 2) as shown:
            tuned = tuning.fine_tune(model.network, asked.part(before), truth[before], length, rng)
            forecasts[TUNED] = answer(tuned, tested)
            shown.update()
            if tail.proves(forecasts[TUNED], forecasts[chosen]):
                final.network = tuning.fine_tune(model.network, asked, truth, length, rng)
                chosen = TUNED
    scores = {key: tail.scores(forecast.quantiles(backtest.LEVELS)) for key, forecast in forecasts.items()}
    scores[BASELINE] = backtest.score(view.baseline, list(sample.values()), trials)[0]
    if view.offered == whole.offered and all(np.array_equal(data[name][1], whole.data[name][1]) for name in data):
        model.network, final = final.network, model  # which has read the series already
    return ChosenModel(chosen, final, backtest.table(scores))


def fitted(name: str, view: View, whole: View, index: dict[str, int], task: FitTask) -> ChosenModel:
    """Fit the series in `index` without their tails, backtest and calibrate on those, and fit the whole series."""
    data, final = ([one.data[key] for key in index or one.data] for one in (view, whole))
    trials = [backtest.plan(steps, task.horizon, backtest.MAX_QUESTIONS / len(data)) for steps, _ in data]
    baseline = {BASELINE: backtest.score(view.baseline, data, trials)[0]}
    if not index:
        return ChosenModel("constant", FittedPredictor(None, index), backtest.table(baseline))
    heads = [(time[: trial.cut], values[: trial.cut]) for (time, values), trial in zip(data, trials, strict=True)]
    if name == "structural":
        with task.bar("fitting the structural model", 2 * len(data)) as shown:
            tested = Structural(view.seasons).fit(heads, [y.min() > 0 for _, y in data], shown.update)
            scores, calibration = backtest.score(tested, data, trials)
            model: Any = Structural(whole.seasons).fit(final, [y.min() > 0 for _, y in final], shown.update)
    else:
        steps = task.steps or default_steps(sum(len(values) for _, values in data))
        more = (steps // 4 + 1, 1.5e-3) if view.seasons == whole.seasons else (steps, 5e-3)  # or else it starts anew
        with task.bar("fitting the network", steps + more[0]) as shown, fork_rng([]), torch.inference_mode(False):
            torch.default_generator.manual_seed(task.seed)
            model = ScratchNetwork(view.seasons, count=len(data))
            model.fit(heads, task.horizon, steps, 5e-3, shown.update)
            scores, calibration = backtest.score(model, data, trials)
            model = model if view.seasons == whole.seasons else ScratchNetwork(whole.seasons, count=len(data))
            model.fit(final, task.horizon, *more, shown.update)
    return ChosenModel(name, FittedPredictor(model, index, calibration), backtest.table({name: scores} | baseline))
