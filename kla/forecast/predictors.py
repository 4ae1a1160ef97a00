"""One interface for every model with its calibration, so that the forecaster never asks which one it holds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from kla.forecast.models.distribution import Calibration, Gaussians, Observed, Questions
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.models.neural import Neural
from kla.forecast.models.pretrained.model import Pretrained
from kla.forecast.models.quantiles import Quantiles, stickiness
from kla.forecast.models.structural import Structural

FITTED: dict[str, type[Neural | Structural]] = {"structural": Structural, "network": Neural}
_GOLDEN = (5**0.5 - 1) / 2  # its multiples cover an interval evenly, and keep step with no season

Packed = tuple[dict[str, Any], dict[str, np.ndarray]]  # JSON and arrays


class Predictor(Protocol):
    takes_new_series: bool
    seasons: Sequence[float]  # that it allows for in such a series
    rounds_counts: bool  # whether a series of counts gets whole numbers as its quantiles

    @property
    def log_scaled(self) -> int:
        """How many series it models on a log scale."""

    def predict(self, questions: dict[str, Questions]) -> Iterator[tuple[str, Quantiles]]:
        """The forecasts of each series, in any order. Each sees the values up to its origin."""

    def observe(self, name: str, series: Observed, count: int, horizon: int) -> None:
        """The last `count` values of the series are new."""

    def forget(self, name: str) -> None:
        """The earlier values of the series have changed."""

    def pack(self, names: Sequence[str]) -> Packed:
        """What `unpack` needs. `names` are those of all series."""


@dataclass
class PretrainedPredictor:
    model: Pretrained
    own_stretch: dict[str, float] = field(default_factory=dict)  # of the bands of a series that has one
    stretch: Sequence[float] = (1.0, 1.0)  # of the others' 80% and 95% bands
    takes_new_series = rounds_counts = True
    log_scaled = 0

    def __post_init__(self) -> None:
        self.seasons: Sequence[float] = self.model.seasons

    def predict(self, questions: dict[str, Questions]) -> Iterator[tuple[str, Quantiles]]:
        for name, forecast in self.model.predict(questions):
            yield name, forecast.stretched([self.own_stretch.get(name, factor) for factor in self.stretch])

    def observe(self, name: str, series: Observed, count: int, horizon: int) -> None:
        """The model reads new values when it is next asked."""

    def forget(self, name: str) -> None:
        self.model.forget(name)

    def pack(self, names: Sequence[str]) -> Packed:
        """With the weights, since a later release may ship others."""
        setting = {"seasons": self.model.seasons, "days": self.model.days, "starts": self.model.starts}
        plain = {"pretrained": setting, "own_stretch": self.own_stretch, "stretch": self.stretch}
        return plain, _arrays(self.model.network.state_dict())


@dataclass
class FittedPredictor:
    """A model that was fitted to the series in `index`. Any other was constant, and goes on so until it changes."""

    model: Neural | Structural | None
    index: dict[str, int]
    calibration: Calibration = field(default_factory=Calibration)
    widening: dict[str, np.ndarray] = field(default_factory=dict)  # see `observe`
    seasons: Sequence[float] = ()
    takes_new_series = rounds_counts = False

    @property
    def log_scaled(self) -> int:
        return 0 if self.model is None else self.model.log_scaled

    def predict(self, questions: dict[str, Questions]) -> Iterator[tuple[str, Quantiles]]:
        for name, (series, origin, target) in questions.items():
            gaussians, calibration = self._gaussians(name, series, origin, target)
            std = gaussians.std * np.exp(self._widening(name)[origin - len(series[0])])
            forecast = Quantiles(calibration.grid(gaussians._replace(std=std)))
            yield name, forecast.held(series[1][origin], stickiness(series[1], origin))

    def observe(self, name: str, series: Observed, count: int, horizon: int) -> None:
        """Each new value tests one forecast from up to a horizon before it, and so corrects the width of the bands."""
        if not count:
            return
        (steps, values), widening = series, self._widening(name)
        new = np.arange(len(steps) - count, len(steps))
        earlier = np.searchsorted(steps, steps[new] - horizon * (new * _GOLDEN % 1)) - 1
        forecast, calibration = self._gaussians(name, series, np.maximum(earlier, new[0] - len(widening)), steps[new])
        self.widening[name] = np.r_[widening, calibration.track(forecast, values[new], widening[-1], horizon)]

    def forget(self, name: str) -> None:
        """Only the latest value can change here, by turning out to be an outlier."""
        self.widening[name] = self._widening(name)[: max(len(self._widening(name)) - 1, 1)]

    def pack(self, names: Sequence[str]) -> Packed:
        arrays = {f"widening.{i}": self._widening(name) for i, name in enumerate(names)}
        weights = {} if self.model is None else _arrays(self.model.state_dict())
        return {"calibration": self.calibration._asdict()}, arrays | weights

    def _widening(self, name: str) -> np.ndarray:
        """The log of a factor on the spread: at the fit, and after each value since."""
        return self.widening.get(name, np.zeros(1))

    def _gaussians(
        self, name: str, series: Observed, origin: np.ndarray, target: np.ndarray
    ) -> tuple[Gaussians, Calibration]:
        if self.model is None or name not in self.index:
            return SeasonalNaive(1).predict(0, series, origin, target), Calibration()
        return self.model.predict(self.index[name], series, origin, target), self.calibration


def unpack(plain: dict[str, Any], arrays: dict[str, np.ndarray], names: Sequence[str]) -> Predictor:
    weights = {key.removeprefix("model."): torch.tensor(a) for key, a in arrays.items() if key.startswith("model.")}
    if "pretrained" in plain:
        pretrained = Pretrained(**plain["pretrained"], weights=weights)
        return PretrainedPredictor(pretrained, plain.get("own_stretch", {}), plain["stretch"])
    model = None
    if plain["index"]:
        with torch.random.fork_rng(devices=[]):
            model = FITTED[plain["chosen"]](len(plain["index"]), plain["seasons"]).eval()
        model.load_state_dict(weights)
    widening = {name: arrays[f"widening.{i}"] for i, name in enumerate(names)}
    return FittedPredictor(model, plain["index"], Calibration(**plain["calibration"]), widening)


def _arrays(weights: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {f"model.{name}": tensor.numpy() for name, tensor in weights.items()}
