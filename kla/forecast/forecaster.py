"""Calibrated forecasts for tables: pandas in, pandas out."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from kla.forecast import storage
from kla.forecast.selection import BASELINE, MODELS, select
from kla.forecast.series import panel
from kla.forecast.series.season import find_seasons
from kla.forecast.state import State
from kla.forecast.table.options import Options, quote
from kla.forecast.table.tidy import tidy

QUANTILES = (0.025, 0.1, 0.5, 0.9, 0.975)


class Forecaster:
    """Forecasts one or many series, with quantiles that are calibrated on a held-out tail.

    Args:
        horizon: the most steps ahead that it will forecast.
        model: "network", "structural", or "auto" for the one that does better in the backtest.
        freq: the step, as a pandas frequency such as "15min" or "MS", or a number. Default: found from the times.
        season: its length in steps, or several with the main one first, or 1 for none. Default: found from the data.
        steps: of the network's training. Default: more for more data.
        skip_short: leave out series that are too short, instead of refusing the table.
        seed: of the network's training. The global random state is left as it was.
        progress: show bars on standard error.
    """

    def __init__(
        self,
        horizon: int,
        *,
        model: str = "auto",
        freq: str | float | None = None,
        season: float | Sequence[float] | None = None,
        steps: int | None = None,
        skip_short: bool = False,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        self.horizon = _whole("horizon", horizon, 1, panel.MAX_HORIZON)
        self.steps = None if steps is None else _whole("steps", steps, 1, 10**7)
        self.seed = _whole("seed", seed, 0, 2**63 - 1)
        if model not in ("auto", *MODELS):
            raise ValueError(f"model must be 'auto', 'network' or 'structural', got {model!r}")
        self.season = None if season is None else np.array(season, float, ndmin=1).tolist()
        if self.season and not (len(self.season) <= 4 and all(s == 1 or 2 <= s <= 1e6 for s in self.season)):
            raise ValueError(f"season must be 1 for none, or up to four lengths of 2 to 1,000,000 steps; got {season}")
        self.model, self.freq, self.skip_short, self.progress = model, freq, skip_short, progress
        self._fit: State | None = None

    def fit(self, data: Any, **options: Any) -> "Forecaster":
        """Learn from a DataFrame, a Series or a file, in wide or long form. Missing values and rows are fine.

        The options settle what cannot be found from the data: `time`, `id`, `columns`, `date_order`, `timezone`,
        `decimal`, `duplicates`, `stray`, `header`, `sheet` and `encoding`, as the flags of `kla forecast` do.
        """
        tables, layout = tidy(data, Options(**options))
        series, clock = panel.build(tables, self.horizon, self.freq, self.skip_short)
        observed = {name: one.observed for name, one in series.items()}
        varied = {name: pair for name, pair in observed.items() if np.ptp(pair[1]) > 0}
        pairs = list(varied.values())
        seasons = find_seasons(pairs, clock.cycles) if self.season is None else [s for s in self.season if s > 1]
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(self.seed)
            wanted = self.model if varied else None
            selection = select(pairs or [*observed.values()], seasons, self.horizon, wanted, self.steps, self.progress)
        index, fitted = {name: i for i, name in enumerate(varied)}, {n: len(one.steps) for n, one in series.items()}
        widening = {name: np.zeros(1) for name in series}
        self._fit = State(series, clock, replace(layout, header=None), seasons, selection, index, fitted, widening)
        return self

    @property
    def chosen(self) -> str:
        """The model in use: "network" or "structural", or "constant" if no series varies."""
        return self._state.selection.name

    @property
    def backtest(self) -> pd.DataFrame:
        """The CRPS, MAE and interval coverage of each model on the held-out tail."""
        return self._state.selection.scores.copy()

    @property
    def seasons(self) -> list[float]:
        """The lengths in steps of the seasons in use."""
        return list(self._state.seasons)

    def predict(self, horizon: int | None = None, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The steps after each series' last row, with the columns `series`, `time`, `mean` and `q0.025`, ..."""
        state = self._state
        horizon = self.horizon if horizon is None else _whole("horizon (as fitted)", horizon, 1, self.horizon)
        parts = [state.ahead(name, one.times[-1:], horizon, quantiles) for name, one in state.series.items()]
        return pd.concat(parts, ignore_index=True).drop(columns="origin")

    def update(self, data: Any) -> pd.DataFrame:
        """Take in later rows, laid out as in `fit`, without refitting. If any is refused, none is taken.

        Returns:
            For each row its `series`, `time` and `value`, the `mean` and `std` that were forecast just before it, and
            its `surprise`: −log of the chance of so large an error. An ordinary value exceeds 6.9 once in a thousand.
        """
        state, grown = self._state, {}
        for name, table in tidy(data, state.layout, partial=True)[0].items():
            if name in state.series:
                grown[name] = panel.extend(name, state.series[name], table, state.clock, not state.layout.time)
            elif not self.skip_short:
                raise ValueError(f"row {table.index[0]}: the series {quote(name)} is new; fit again to include it")
        if not grown:
            raise ValueError("these rows hold none of the series that were fitted")
        return pd.concat([state.absorb(name, *pair, self.horizon) for name, pair in grown.items()], ignore_index=True)

    def replay(self, every: int | None = None, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """What `predict` would have said after `fit`, and then `every` so many steps of updates (default: a horizon).

        Each forecast sees only the values up to its `origin`, a column before `time`.
        """
        state, parts = self._state, []
        every = self.horizon if every is None else _whole("every", every, 1, panel.MAX_SPAN)
        for name, one in state.series.items():
            last = one[: state.fitted[name]][-1:]
            offsets = np.arange(0, max(one.steps[-1] - last.steps[0], 1), every)
            origins = state.clock.after(last.times.repeat(len(offsets)), offsets)
            parts.append(state.ahead(name, origins, self.horizon, quantiles))
        return pd.concat(parts, ignore_index=True)

    def save(self, folder: str | Path) -> None:
        """Write `forecaster.safetensors` into the folder. It holds the series too, since forecasts go on from them."""
        plain, arrays = self._state.pack()
        arguments = {n: getattr(self, n) for n in ("horizon", "model", "season", "steps", "skip_short", "seed")}
        arguments["freq"] = None if self.freq is None else str(self.freq)
        storage.write(Path(folder), {"arguments": arguments, "state": plain}, arrays)

    @classmethod
    def load(cls, folder: str | Path) -> "Forecaster":
        """Read what `save` or `kla forecast` wrote. No code runs from the file."""
        saved, arrays = storage.read(Path(folder))
        forecaster = cls(**saved["arguments"])
        forecaster._fit = State.unpack(saved["state"], arrays)
        return forecaster

    def __str__(self) -> str:
        """What was found in the data, and how the backtest went."""
        if (state := self._fit) is None:
            return f"Forecaster(horizon={self.horizon}), not fitted"
        count = sum(len(one.observed[0]) for one in state.series.values())
        seasons = " and ".join(f"{season:g}" for season in state.seasons) or "none"
        time = " + ".join(map(quote, state.layout.time or ())) or "the row number"
        units = ", in units of each series' deviation" if len(state.index) > 1 else ""
        formats = {"crps": "{:.4g}", "mae": "{:.4g}", "coverage80": "{:.1%}", "coverage95": "{:.1%}"}
        table = self.backtest.rename_axis(None).to_string(
            header=["CRPS", "MAE", "80% coverage", "95% coverage"],
            formatters={name: spec.format for name, spec in formats.items()},
            col_space=10,
        )
        verdict = f"model: {self.chosen}"
        if logs := int(getattr(state.selection.model, "log", torch.zeros(1)).sum()):
            verdict += ", on a log scale" + (f" for {logs} series" if len(state.series) > 1 else "")
        if state.index:
            verdict += " (the lower CRPS)" if self.model == "auto" else " (as asked)"
            if self.backtest["crps"][BASELINE] < self.backtest["crps"][self.chosen]:
                verdict += "; seasonal naive did better on this tail"
        return (
            f"{len(state.series):,} series, {count:,} values; time: {time}; step: {state.clock}; season: {seasons}\n"
            f"backtest on the held-out tail, up to {self.horizon} steps ahead{units}:\n{table}\n{verdict}"
        )

    @property
    def _state(self) -> State:
        if self._fit is None:
            raise ValueError("the forecaster has no data yet; call fit, or Forecaster.load")
        return self._fit


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to the limit of {most:,}, got {value!r}")
    return int(value)
