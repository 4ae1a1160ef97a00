"""Backtest the models on the tail of each series, choose one, and calibrate it."""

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
from kla.forecast.models.pretrained import tuning
from kla.forecast.models.pretrained.model import CONTEXT, Asked, Pretrained, answer
from kla.forecast.models.structural import Structural

FITTED: dict[str, type[Neural | Structural]] = {"structural": Structural, "network": Neural}
BASELINE, TUNED = "seasonal naive", "fine-tuned"
LARGE = 10_000  # values from which `auto` tries to fine-tune
_TESTED, _QUESTIONS = 2000, 120_000  # the most series and questions in the pretrained model's backtest


class Selection(NamedTuple):
    """`calibration` is that of a fitted model, and `stretch` that of the pretrained one."""

    name: str
    model: Pretrained | Neural | Structural | None
    scores: pd.DataFrame
    calibration: Calibration = Calibration()
    stretch: Sequence[float] = (1.0, 1.0)


class Task(NamedTuple):
    """`horizon` is in steps of the clock, closed ones included. `season` is the baseline's."""

    horizon: int
    season: float
    steps: int | None
    progress: bool

    def bar(self, text: str, total: int) -> tqdm:
        if self.progress and not sys.stderr.isatty():  # a log gets a line for each stage
            print(text, file=sys.stderr, flush=True)
        return tqdm(desc=text, total=total, disable=None if self.progress else True, leave=False)


def pretrained(model: Pretrained, data: dict[str, Observed], task: Task, auto: bool, seed: int) -> Selection:
    """If `auto`, a head that was fine-tuned without the tail takes over where the tail proves it better."""
    names = [name for name, (_, values) in data.items() if len(values) >= backtest.MIN_VALUES and np.ptp(values) > 0]
    names = names[:: len(names) // _TESTED + 1]
    if not names:
        varied = any(np.ptp(values) > 0 for _, values in data.values())
        return Selection("pretrained" if varied else "constant", model, backtest.table({}))
    recent = [(data[name][0][-CONTEXT:], data[name][1][-CONTEXT:]) for name in names]
    trials, total = backtest.plan(recent, task.horizon, 2, _QUESTIONS), sum(len(steps) for steps, _ in recent)
    tune, rng = auto and (total >= LARGE or task.steps is not None), np.random.default_rng(seed)
    questions, tests, lessons, truths, early = {}, [], [], [], []
    for name, (steps, values), trial in zip(names, recent, trials, strict=True):
        count = tune * min(4 * len(steps), tuning.EXAMPLES * len(steps) // total)
        origin, target = tuning.draw((steps, values), task.horizon, count, rng)
        origins = np.r_[trial.origin, origin] + model.starts.get(name, 0)
        questions[name] = data[name], origins, steps[np.r_[trial.target, target]]
        truths.append(values[target])
        early.append(target < trial.cut)
    with task.bar("backtesting the pretrained model", len(names)) as shown:
        for asked, trial in zip(model.ask_all(questions), trials, strict=True):
            tests.append(asked.part(slice(len(trial.origin))))
            lessons.append(asked.part(slice(len(trial.origin), None)))
            shown.update()
    tested, tail = Asked.join(tests), backtest.Tail(recent, trials)
    forecasts, name = {"pretrained": answer(model.network, tested)}, "pretrained"
    if tune:
        asked, truth, before = Asked.join(lessons), np.concatenate(truths), np.concatenate(early)
        length = task.steps or tuning.STEPS
        with task.bar("fine-tuning", 2) as shown:
            tuned = tuning.fine_tune(model.network, asked.part(before), truth[before], length, rng)
            forecasts[TUNED] = answer(tuned, tested)
            shown.update()
            if tail.proves(forecasts[TUNED], forecasts[name]):
                name, model.network = TUNED, tuning.fine_tune(model.network, asked, truth, length, rng)
    scores = {key: tail.scores(forecast.quantiles(backtest.LEVELS)) for key, forecast in forecasts.items()}
    scores[BASELINE] = backtest.score(SeasonalNaive(task.season), recent, trials, lambda: None)[0]
    return Selection(name, model, backtest.table(scores), stretch=tail.stretch(forecasts[name]))


def fitted(name: str | None, data: Sequence[Observed], seasons: Sequence[float], task: Task) -> Selection:
    """Fit a model without the tail, backtest it, and let it learn from the tail too. No `name` if all is constant."""
    trials, scores = backtest.plan(data, task.horizon), {}
    baseline = backtest.score(SeasonalNaive(task.season), data, trials, lambda: None)[0]
    if name is None:
        return Selection("constant", None, backtest.table({BASELINE: baseline}))
    model = FITTED[name](len(data), seasons)
    heads = [(time[: trial.cut], values[: trial.cut]) for (time, values), trial in zip(data, trials, strict=True)]
    _fit(model, heads, data, task, again=False)
    with task.bar(f"backtesting {name}", len(data)) as shown:
        scores[name], calibration = backtest.score(model, data, trials, shown.update)
    _fit(model, data, data, task, again=True)
    return Selection(name, model, backtest.table(scores | {BASELINE: baseline}), calibration)


def _fit(
    model: Neural | Structural, part: Sequence[Observed], data: Sequence[Observed], task: Task, again: bool
) -> None:
    verb = "refitting" if again else "fitting"
    if isinstance(model, Structural):
        with task.bar(f"{verb} the structural model", len(part)) as shown:
            model.fit(part, [values.min() > 0 for _, values in data], shown.update)
        return
    from kla.forecast.train import default_steps, train  # Lightning takes seconds to import

    count = task.steps or default_steps(sum(len(values) for _, values in data))
    count, pace = (count // 4 + 1, 0.3) if again else (count, 1.0)
    model.measure(data)
    with task.bar(f"{verb} the network", count) as shown:
        train(model, part, task.horizon, count, shown, pace)
