"""Backtest the models on the tail of each series, choose one, and calibrate it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kla.forecast import backtest
from kla.forecast.models.distribution import Observed
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.models.pretrained import tuning
from kla.forecast.models.pretrained.model import CONTEXT, Asked, Pretrained, answer
from kla.forecast.models.task import Task
from kla.forecast.predictors import FITTED, FittedPredictor, Predictor, PretrainedPredictor

BASELINE, TUNED = "seasonal naive", "fine-tuned"
LARGE = 10_000  # values from which `auto` tries to fine-tune
_TESTED, _QUESTIONS = 2000, 120_000  # the most series and questions in the pretrained model's backtest
_TAIL_HORIZONS, _EXAMPLES_PER_VALUE = 2, 4  # the shortest tail of that backtest, and the most to fine-tune on


class Selection(NamedTuple):
    name: str
    predictor: Predictor
    scores: pd.DataFrame


def pretrained(model: Pretrained, data: dict[str, Observed], task: Task, auto: bool, seed: int) -> Selection:
    """If `auto`, a head that was fine-tuned without the tail takes over where the tail proves it better."""
    names = [name for name, (_, values) in data.items() if len(values) >= backtest.MIN_VALUES and np.ptp(values) > 0]
    names = names[:: len(names) // _TESTED + 1]
    if not names:
        varied = any(np.ptp(values) > 0 for _, values in data.values())
        return Selection("pretrained" if varied else "constant", PretrainedPredictor(model), backtest.table({}))
    recent = [(data[name][0][-CONTEXT:], data[name][1][-CONTEXT:]) for name in names]
    trials, total = (
        backtest.plan(recent, task.horizon, _TAIL_HORIZONS, _QUESTIONS),
        sum(len(steps) for steps, _ in recent),
    )
    tune, rng = auto and (total >= LARGE or task.steps is not None), np.random.default_rng(seed)
    questions, tests, examples, truths, early = {}, [], [], [], []
    for name, (steps, values), trial in zip(names, recent, trials, strict=True):
        count = tune * min(_EXAMPLES_PER_VALUE * len(steps), tuning.EXAMPLES * len(steps) // total)
        origin, target = tuning.draw((steps, values), task.horizon, count, rng)
        origins = np.r_[trial.origin, origin] + model.starts.get(name, 0)
        questions[name] = data[name], origins, steps[np.r_[trial.target, target]]
        truths.append(values[target])
        early.append(target < trial.cut)
    with task.bar("backtesting the pretrained model", len(names)) as shown:
        for asked, trial in zip(model.ask_all(questions), trials, strict=True):
            tests.append(asked.part(slice(len(trial.origin))))
            examples.append(asked.part(slice(len(trial.origin), None)))
            shown.update()
    tested, tail = Asked.join(tests), backtest.Tail(recent, trials)
    forecasts, name = {"pretrained": answer(model.network, tested)}, "pretrained"
    if tune:
        asked, truth, before = Asked.join(examples), np.concatenate(truths), np.concatenate(early)
        length = task.steps or tuning.STEPS
        with task.bar("fine-tuning", 2) as shown:
            tuned = tuning.fine_tune(model.network, asked.part(before), truth[before], length, rng)
            forecasts[TUNED] = answer(tuned, tested)
            shown.update()
            if tail.proves(forecasts[TUNED], forecasts[name]):
                name, model.network = TUNED, tuning.fine_tune(model.network, asked, truth, length, rng)
    scores = {key: tail.scores(forecast.quantiles(backtest.LEVELS)) for key, forecast in forecasts.items()}
    scores[BASELINE] = backtest.score(SeasonalNaive(task.season), recent, trials)[0]
    return Selection(name, PretrainedPredictor(model, tail.stretch(forecasts[name])), backtest.table(scores))


def fitted(
    name: str, observed: dict[str, Observed], index: dict[str, int], seasons: list[float], task: Task
) -> Selection:
    """Fit a model to the series in `index` without their tails, backtest it, and let it learn from the tails too."""
    data = [observed[key] for key in index or observed]
    trials = backtest.plan(data, task.horizon)
    baseline = {BASELINE: backtest.score(SeasonalNaive(task.season), data, trials)[0]}
    if not index:
        return Selection("constant", FittedPredictor(None, index), backtest.table(baseline))
    model = FITTED[name](len(data), seasons)
    heads = [(time[: trial.cut], values[: trial.cut]) for (time, values), trial in zip(data, trials, strict=True)]
    model.learn(heads, data, task, again=False)
    with task.bar(f"backtesting {name}", len(data)) as shown:
        scores, calibration = backtest.score(model, data, trials, shown.update)
    model.learn(data, data, task, again=True)
    return Selection(name, FittedPredictor(model, index, calibration), backtest.table({name: scores} | baseline))
