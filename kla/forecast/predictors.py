"""A model that was fitted to the table, with its calibration, behind the interface of `Pretrained`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from kla.forecast.models.distribution import Calibration, Gaussians, Observed, Questions
from kla.forecast.models.naive import SeasonalNaive
from kla.forecast.models.network import ScratchNetwork
from kla.forecast.models.pretrained.model import Pretrained
from kla.forecast.models.quantiles import Quantiles, stickiness
from kla.forecast.models.structural import Structural

_GOLDEN = (5**0.5 - 1) / 2  # its multiples cover an interval evenly, and keep step with no season


@dataclass
class FittedPredictor:
    """A model that was fitted to the series in `index`. Any other was constant, and goes on so until it changes."""

    model: Structural | ScratchNetwork | None
    index: dict[str, int]
    calibration: Calibration = field(default_factory=Calibration)
    widening: dict[str, np.ndarray] = field(default_factory=dict)  # see `adapt`
    seasons: Sequence[float] = ()
    takes_new_series = rounds_counts = False

    def predict(self, questions: dict[str, Questions]) -> Iterator[tuple[str, Quantiles]]:
        for name, (series, origin, target) in questions.items():
            gaussians, calibration = self._gaussians(name, series, origin, target)
            std = gaussians.std * np.exp(self.widening_of(name)[origin - len(series[0])])
            forecast = Quantiles(calibration.grid(gaussians._replace(std=std)))
            yield name, forecast.held(series[1][origin], stickiness(series[1], origin))

    def adapt(self, name: str, series: Observed, count: int, horizon: int) -> None:
        """Each of the last `count` values tests a forecast from up to a horizon before it, to correct the bands."""
        (steps, values), widening = series, self.widening_of(name)
        new = np.arange(len(steps) - count, len(steps))
        earlier = np.searchsorted(steps, steps[new] - horizon * (new * _GOLDEN % 1)) - 1
        forecast, calibration = self._gaussians(name, series, np.maximum(earlier, new[0] - len(widening)), steps[new])
        self.widening[name] = np.r_[widening, calibration.track(forecast, values[new], widening[-1], horizon)]

    def forget(self, name: str) -> None:
        """Only the latest value can change here, by turning out to be an outlier."""
        self.widening[name] = self.widening_of(name)[: max(len(self.widening_of(name)) - 1, 1)]

    def widening_of(self, name: str) -> np.ndarray:
        """The log of a factor on the spread: at the fit, and after each value since."""
        return self.widening.get(name, np.zeros(1))

    def _gaussians(
        self, name: str, series: Observed, origin: np.ndarray, target: np.ndarray
    ) -> tuple[Gaussians, Calibration]:
        if self.model is None or name not in self.index:
            return SeasonalNaive(1).predict(0, series, origin, target), Calibration()
        return self.model.predict(self.index[name], series, origin, target), self.calibration


Predictor = Pretrained | FittedPredictor
