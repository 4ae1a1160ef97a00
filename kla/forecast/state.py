"""All that a fitted forecaster knows, and the forecasts that follow from it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from kla.forecast.effects import Effects
from kla.forecast.models.distribution import Calibrated, Calibration, Gaussians, floor_of
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.models.pretrained.model import MIN_VALUES, Pretrained
from kla.forecast.models.quantiles import LEVELS, Quantiles
from kla.forecast.regressors import Regressors
from kla.forecast.selection import FITTED, Selection
from kla.forecast.series import panel, schedule
from kla.forecast.series.clock import Clock
from kla.forecast.table.options import Layout, quote

_GOLDEN = (5**0.5 - 1) / 2  # its multiples cover an interval evenly, and keep step with no season


@dataclass
class State:
    series: dict[str, panel.Series]
    clock: Clock
    layout: Layout
    seasons: list[float]
    selection: Selection
    index: dict[str, int]  # of each series in a fitted model. Constant ones have none
    fitted: dict[str, int]  # the rows that the fit saw
    widening: dict[str, np.ndarray]  # the log of a factor on a fitted model's spread, after each value since the fit
    regressors: Regressors
    floor: float | None

    def is_ready(self, name: str) -> bool:
        """A series that appeared after the fit may still have too few values."""
        return len(self.series[name].observed[0]) >= MIN_VALUES

    def present(self, name: str, rows: int | None = None) -> panel.Series:
        """The row from which a forecast starts, given the first `rows` rows."""
        series = self.series[name][:rows]
        return series[: series.past(bool(self.regressors.covariates))][-1:]

    def ahead(
        self, name: str, origins: pd.Index, horizon: int, quantiles: Sequence[float], strict: bool = True
    ) -> pd.DataFrame:
        """Forecast from the times `origins`. Unless `strict`, steps with unknown covariates are left out."""
        levels = sorted({float(level) for level in quantiles})
        if not all(0 < level < 1 for level in levels):
            raise ValueError(f"quantiles must lie strictly between 0 and 1, got {list(quantiles)}")
        series, steps = self.series[name], self.series[name].observed[0]
        times = schedule.upcoming(origins, horizon, schedule.opening(steps, self.clock), self.clock)
        origins = origins.repeat(horizon)
        if self.regressors.covariates:
            unknown = np.isnan(self.regressors.at(series, times, self.clock)).any(1)
            if strict and unknown.any():
                i, needed = int(unknown.argmax()), ", ".join(map(quote, self.layout.covariates or ()))
                raise ValueError(
                    f"{quote(name)} has no row for {times[i]}, step {i + 1} of the forecast; add one with {needed} "
                    "filled in and the value blank" + f", or use --horizon {i}" * (i > 0)
                )
            origins, times = origins[~unknown], times[~unknown]
        origin = np.searchsorted(steps, self.clock.steps(origins) + 1e-6) - 1
        forecast = self._forecast(name, origin, self.clock.steps(times), times)
        columns, values = {"series": name, "origin": origins, "time": times}, forecast.quantiles(levels)
        seen = series.observed[1]
        if isinstance(self.selection.model, Pretrained) and seen.min() == 0 and not (seen % 1).any():
            values = np.maximum(values.round(), forecast.floor[:, None])  # counts
        columns["mean"] = forecast.moments()[0]
        return pd.DataFrame(columns | {f"q{level}": values[:, i] for i, level in enumerate(levels)})

    def absorb(self, name: str, grown: panel.Series, new: panel.Series, horizon: int) -> pd.DataFrame:
        """Score the `new` rows with which a series has `grown`, or with which it begins."""
        self.series[name], model = grown, self.selection.model
        self.widening.setdefault(name, np.zeros(1))
        if not isinstance(model, Pretrained):
            self._track(name, new, horizon)
        previous = np.searchsorted(grown.observed[0], new.steps) - 1
        scores, able = np.full((3, len(previous)), np.nan), previous >= MIN_VALUES - 1
        forecast = self._forecast(name, previous[able], new.steps[able], new.times[able])
        scores[:, able] = *forecast.moments(), forecast.surprise(new.values[able])
        if isinstance(model, Pretrained) and self.regressors and name not in self.fitted and self.is_ready(name):
            self.regressors.fit({name: grown}, self.clock, model.seasons)  # it had no fit, so its effects follow it
            model.forget(name)
        columns = {"series": name, "time": new.times, "value": new.values}
        return pd.DataFrame(columns | dict(zip(("mean", "std", "surprise"), scores, strict=True)))

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As JSON and arrays. The pretrained weights are among them, since a later release may ship others."""
        (chosen, model, scores, calibration, stretch), arrays, zones = self.selection, {}, {}
        for i, (name, one) in enumerate(self.series.items()):
            arrays[f"times.{i}"], zones[name] = panel.to_arrays(one)
            arrays[f"values.{i}"], arrays[f"widening.{i}"] = one.values, self.widening[name]
            if self.regressors.covariates:
                arrays[f"known.{i}"] = one.known
            if name in self.regressors.effects:
                arrays |= {
                    f"effects.{i}.{key}": array for key, array in self.regressors.effects[name]._asdict().items()
                }
        plain = {name: getattr(self, name) for name in ("seasons", "index", "fitted", "floor")}
        if isinstance(model, Pretrained):
            plain["pretrained"] = {"seasons": model.seasons, "days": model.days, "starts": model.starts}
        if model is not None:
            module = model.network if isinstance(model, Pretrained) else model
            arrays |= {f"model.{name}": tensor.numpy() for name, tensor in module.state_dict().items()}
        plain["regressors"] = {key: getattr(self.regressors, key) for key in ("covariates", "country", "holidays")}
        plain |= {"clock": asdict(self.clock), "layout": asdict(self.layout), "zones": zones, "chosen": chosen}
        plain |= {"calibration": calibration._asdict(), "stretch": stretch, "backtest": scores.to_dict("tight")}
        return plain, arrays

    @classmethod
    def unpack(cls, plain: dict[str, Any], arrays: dict[str, np.ndarray]) -> "State":
        clock, seasons, series, widening = Clock(**plain["clock"]), plain["seasons"], {}, {}
        regressors = Regressors(**plain.get("regressors", {}))
        for i, (name, zone) in enumerate(plain["zones"].items()):
            times, values = panel.from_arrays(arrays[f"times.{i}"], zone), arrays[f"values.{i}"]
            known = arrays.get(f"known.{i}", np.empty((len(values), 0)))
            series[name], widening[name] = (
                panel.Series(times, clock.steps(times), values, known),
                arrays[f"widening.{i}"],
            )
            if f"effects.{i}.mean" in arrays:
                regressors.effects[name] = Effects(*(arrays[f"effects.{i}.{key}"] for key in Effects._fields))
        weights = {key[6:]: torch.tensor(array) for key, array in arrays.items() if key.startswith("model.")}
        model: Any = None
        if "pretrained" in plain:
            model = Pretrained(**plain["pretrained"], weights=weights)
        elif plain["index"]:
            with torch.random.fork_rng(devices=[]):
                model = FITTED[plain["chosen"]](len(plain["index"]), seasons).eval()
            model.load_state_dict(weights)
        scores, calibration = pd.DataFrame.from_dict(plain["backtest"], "tight"), Calibration(**plain["calibration"])
        selection = Selection(plain["chosen"], model, scores, calibration, plain.get("stretch", (1.0, 1.0)))
        rest = plain["index"], plain["fitted"], widening, regressors, plain.get("floor")
        return cls(series, clock, Layout(**plain["layout"]), seasons, selection, *rest)

    def _forecast(self, name: str, origin: np.ndarray, target: np.ndarray, times: pd.Index) -> Calibrated | Quantiles:
        series, model = self.series[name], self.selection.model
        floor = floor_of(series.observed[1], origin).clip(-np.inf if self.floor is None else self.floor)
        forecast: Calibrated | Quantiles
        if not len(origin):
            return Quantiles(np.empty((0, len(LEVELS))), floor)
        if isinstance(model, Pretrained):
            observed = self.regressors.without_effects(name, series, self.clock)
            forecast = model.predict(name, observed, origin, target).stretched(self.selection.stretch)
        else:
            gaussians, calibration = self._gaussians(name, origin, target)
            factor = np.exp(self.widening[name][origin - len(series.observed[0])])
            forecast = Calibrated(
                gaussians._replace(std=gaussians.std * factor), calibration, np.full_like(floor, -np.inf)
            )
        if name in self.regressors.effects:
            plain = forecast if isinstance(forecast, Quantiles) else Quantiles(forecast.quantiles(LEVELS), floor)
            forecast = self.regressors.effects[name].restore(plain, self.regressors.at(series, times, self.clock))
        return forecast._replace(floor=floor)

    def _gaussians(self, name: str, origin: np.ndarray, target: np.ndarray) -> tuple[Gaussians, Calibration]:
        model, observed = self.selection.model, self.regressors.without_effects(name, self.series[name], self.clock)
        assert not isinstance(model, Pretrained)
        if model is None or name not in self.index:  # a constant goes on, with no spread until it first changes
            return SeasonalNaive(1).predict(0, observed, origin, target), Calibration()
        return model.predict(self.index[name], observed, origin, target), self.selection.calibration

    def _track(self, name: str, new: panel.Series, horizon: int) -> None:
        """Let each new value test one forecast from up to a horizon before it, and correct the width of the bands."""
        (steps, values), count = (
            self.regressors.without_effects(name, self.series[name], self.clock),
            len(new.observed[0]),
        )
        if count:
            places = np.arange(len(steps) - count, len(steps))
            earlier = np.searchsorted(steps, steps[places] - horizon * (places * _GOLDEN % 1)) - 1
            earlier = np.maximum(earlier, places[0] - len(self.widening[name]))
            forecast, calibration = self._gaussians(name, earlier, steps[places])
            later = calibration.track(forecast, values[places], self.widening[name][-1], horizon)
            self.widening[name] = np.r_[self.widening[name], later]
