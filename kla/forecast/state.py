"""All that a fitted forecaster knows, and the forecasts that follow from it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from kla.forecast.models.distribution import Calibration, Gaussians, floor_of
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.selection import MODELS, Selection
from kla.forecast.series import panel
from kla.forecast.series.clock import Clock
from kla.forecast.table.options import Options

_GOLDEN = (5**0.5 - 1) / 2  # its multiples cover an interval evenly, and keep step with no season


@dataclass
class State:
    series: dict[str, panel.Series]
    clock: Clock
    layout: Options
    seasons: list[float]
    selection: Selection
    index: dict[str, int]  # of each series in the model. Constant ones have none
    fitted: dict[str, int]  # the rows that the fit saw
    widening: dict[str, np.ndarray]  # the log of a factor on the spread, after the fit and after each later value

    def ahead(self, name: str, origins: pd.Index, horizon: int, quantiles: Sequence[float]) -> pd.DataFrame:
        """Forecast from each of the times `origins`, none of them before the end of the fit."""
        levels = sorted({float(level) for level in quantiles})
        if not all(0 < level < 1 for level in levels):
            raise ValueError(f"quantiles must lie strictly between 0 and 1, got {list(quantiles)}")
        series, origins = self.series[name], origins.repeat(horizon)
        leads, start = np.resize(np.arange(1, horizon + 1), len(origins)), self.clock.steps(origins)
        origin = np.searchsorted(series.observed[0], start + 1e-6) - 1
        forecast, calibration = self._forecast(name, origin, start + leads)
        forecast, floor = self._widened(name, forecast, origin), self._floor(name, origin)
        columns = {"series": name, "origin": origins, "time": self.clock.after(origins, leads)}
        columns["mean"] = calibration.moments(forecast, floor)[0]
        values = calibration.quantiles(forecast, levels, floor)
        return pd.DataFrame(columns | {f"q{level}": values[:, i] for i, level in enumerate(levels)})

    def absorb(self, name: str, grown: panel.Series, new: panel.Series, horizon: int) -> pd.DataFrame:
        """Score the `new` rows with which a series has `grown`, and let them correct the width of its bands."""
        last_fitted = len(self.series[name].observed[0]) - len(self.widening[name])
        self.series[name], steps, (arrived, values) = grown, grown.observed[0], new.observed
        previous = np.searchsorted(steps, new.steps) - 1
        # Each value also tests one forecast from up to a horizon before it.
        back = horizon * (np.arange(len(steps) - len(values), len(steps)) * _GOLDEN % 1)
        earlier = np.maximum(np.searchsorted(steps, arrived - back) - 1, last_fitted)
        both, calibration = self._forecast(name, np.r_[previous, earlier], np.r_[new.steps, arrived])
        later = calibration.track(both.part(slice(len(previous), None)), values, self.widening[name][-1], horizon)
        self.widening[name] = np.r_[self.widening[name], later]
        forecast = self._widened(name, both.part(slice(len(previous))), previous)
        mean, std = calibration.moments(forecast, self._floor(name, previous))
        columns = {"series": name, "time": new.times, "value": new.values, "mean": mean, "std": std}
        return pd.DataFrame(columns).assign(surprise=calibration.surprise(forecast, new.values))

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As JSON and arrays."""
        (chosen, model, calibration, scores), arrays, zones = self.selection, {}, {}
        for i, (name, one) in enumerate(self.series.items()):
            arrays[f"times.{i}"], zones[name] = panel.to_arrays(one)
            arrays[f"values.{i}"], arrays[f"widening.{i}"] = one.values, self.widening[name]
        if model is not None:
            arrays |= {f"model.{name}": tensor.numpy() for name, tensor in model.state_dict().items()}
        plain = {name: getattr(self, name) for name in ("seasons", "index", "fitted")}
        plain |= {"clock": asdict(self.clock), "layout": asdict(self.layout), "zones": zones, "chosen": chosen}
        return plain | {"calibration": calibration._asdict(), "backtest": scores.to_dict("tight")}, arrays

    @classmethod
    def unpack(cls, plain: dict[str, Any], arrays: dict[str, np.ndarray]) -> "State":
        clock, seasons, model, series, widening = Clock(**plain["clock"]), plain["seasons"], None, {}, {}
        for i, (name, zone) in enumerate(plain["zones"].items()):
            series[name] = panel.from_arrays(arrays[f"times.{i}"], zone, arrays[f"values.{i}"], clock)
            widening[name] = arrays[f"widening.{i}"]
        if plain["index"]:
            with torch.random.fork_rng(devices=[]):
                model = MODELS[plain["chosen"]](len(plain["index"]), seasons).eval()
            model.load_state_dict({name: torch.tensor(arrays[f"model.{name}"]) for name in model.state_dict()})
        scores = pd.DataFrame.from_dict(plain["backtest"], "tight")
        selection = Selection(plain["chosen"], model, Calibration(**plain["calibration"]), scores)
        layout = Options(**plain["layout"])
        return cls(series, clock, layout, seasons, selection, plain["index"], plain["fitted"], widening)

    def _forecast(self, name: str, origin: np.ndarray, target: np.ndarray) -> tuple[Gaussians, Calibration]:
        (_, model, calibration, _), observed = self.selection, self.series[name].observed
        if model is None or name not in self.index:  # a constant goes on, with no spread until it first changes
            return SeasonalNaive(1).predict(0, observed, origin, target), Calibration()
        return model.predict(self.index[name], observed, origin, target), calibration

    def _widened(self, name: str, forecast: Gaussians, origin: np.ndarray) -> Gaussians:
        from_end = origin - len(self.series[name].observed[0])
        return forecast._replace(std=forecast.std * np.exp(self.widening[name][from_end]))

    def _floor(self, name: str, origin: np.ndarray) -> np.ndarray:
        return floor_of(self.series[name].observed[1], origin)
