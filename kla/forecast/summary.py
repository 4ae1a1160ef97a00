"""What a forecaster prints: what it found in the data, the effects, and how the backtest went."""

import numpy as np
import pandas as pd

from kla.forecast.models.structural import Structural
from kla.forecast.selection import BASELINE, TUNED
from kla.forecast.state import ForecastState
from kla.forecast.table.options import quote

MAX_EFFECTS = 30


def describe(state: ForecastState, horizon: int, auto: bool) -> str:
    count = sum(len(one.observed[0]) for one in state.series.values())
    seasons = " and ".join(f"{season:g}" for season in state.seasons) or "none"
    time = " + ".join(map(quote, state.layout.time or ())) or "the row number"
    lines = [f"{len(state.series):,} series, {count:,} values; time: {time}; step: {state.clock}; season: {seasons}"]
    if state.regressors.effects:
        lines += _effects(state.regressors.table(state.series, state.clock))
    return "\n".join([*lines, *_backtest(state, horizon), _verdict(state, auto)])


def _effects(table: pd.DataFrame) -> list[str]:
    lines = ["effect of one unit more, ± its standard deviation:"]
    for name, label, effect, std, percent in table[:MAX_EFFECTS].itertuples(index=False):
        size = "unknown" if np.isnan(std) else f"{effect:+.4g} ± {std:.2g}"
        share = "" if np.isnan(percent + std) else f" at the recent level ({percent:+.3g}%)"
        lines.append(f"  {quote(label)} on {quote(name)}: {size}{share}")
    return lines + [f"  and {len(table) - MAX_EFFECTS:,} more"] * (len(table) > MAX_EFFECTS)


def _backtest(state: ForecastState, horizon: int) -> list[str]:
    if state.selection.scores.empty:
        return ["no backtest: the series are too short, or constant"]
    units = ", in units of each series' deviation" * (len(state.index) > 1)
    formats = {"crps": "{:.4g}", "mae": "{:.4g}", "coverage80": "{:.1%}", "coverage95": "{:.1%}"}
    table = state.selection.scores.rename_axis(None).to_string(
        header=["CRPS", "MAE", "80% coverage", "95% coverage"],
        formatters={name: spec.format for name, spec in formats.items()},
        col_space=10,
    )
    without = ", with the effects taken out" * bool(state.regressors)
    return [f"backtest on the held-out tail, up to {horizon} steps ahead{units}{without}:", table]


def _verdict(state: ForecastState, auto: bool) -> str:
    (name, predictor, _), crps = state.selection, state.selection.scores["crps"]
    verdict = f"model: {name}"
    if isinstance(model := getattr(predictor, "model", None), Structural) and (logs := model.weights["log"].sum()):
        verdict += ", on a log scale" + (f" for {logs} series" if len(state.series) > 1 else "")
    if name != "constant" and not auto:
        verdict += " (as asked)"
    elif TUNED in crps:
        verdict += " (the lower CRPS)" if name == TUNED else " (fine-tuning showed no clear gain)"
    return verdict + "; seasonal naive did better on this tail" * bool(name in crps and crps[BASELINE] < crps[name])
