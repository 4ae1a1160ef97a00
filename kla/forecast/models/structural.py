"""The structural model as a predictor: each series gets its own noises, and a log scale where that is likelier."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from kla.belief import Belief
from kla.forecast.models.components import Components, StructuralModel
from kla.forecast.models.distribution import Gaussians, Observed
from kla.forecast.models.task import Task
from kla.kalman import kalman_filter

CONTEXT = 4096  # steps that a fit reads, and values that the filter starts from
FITTED = 8  # series that get a fit of their own. Each of the others rescales the fit that suits it best
_LOG_MARGIN = 3.0  # nats by which a log scale must win, since its errors grow faster
# A slope on a log scale is exponential growth, which rarely lasts. It fades, unless that costs this many nats.
_DAMPING, _DAMPING_MARGIN = 0.02, 3.0
_CHUNK = 1024  # values filtered at a time
_MIN_NOISE = 1e-10  # keeps the filter defined on a series with none
_LONGEST_GAP = 256  # in steps, while the noises are fitted
_RECENT = 128  # values before the last that the next call may still start from


class _Option(NamedTuple):
    score: float
    log: bool
    damped: bool
    scaling: Sequence[float]
    settings: Tensor


class Structural(nn.Module):
    settings: Tensor
    scaling: Tensor  # the centre, the scale and the span of what was fitted
    log: Tensor
    damped: Tensor
    start: Tensor  # the position at which the filter starts

    def __init__(self, num_series: int, seasons: Sequence[float]) -> None:
        super().__init__()
        seasons = [season for season in seasons if season <= CONTEXT / 2]
        self.components, self.fading = Components(seasons), Components(seasons, _DAMPING)
        self.register_buffer("settings", self.components.first_settings.repeat(num_series, 1))
        self.register_buffer("scaling", torch.ones(num_series, 3, dtype=torch.float64))
        self.register_buffer("log", torch.zeros(num_series, dtype=torch.bool))
        self.register_buffer("damped", torch.zeros(num_series, dtype=torch.bool))
        self.register_buffer("start", torch.zeros(num_series, dtype=torch.long))
        self._latest: dict[int, tuple[int, Belief]] = {}  # so that a new value costs few steps

    @property
    def log_scaled(self) -> int:
        return int(self.log.sum())

    def learn(self, part: Sequence[Observed], whole: Sequence[Observed], task: Task, again: bool) -> None:
        """From a `part` of each series, whose `whole` says if it may have a log scale."""
        with task.bar(f"{'refitting' if again else 'fitting'} the structural model", len(part)) as shown:
            self.fit(part, [values.min() > 0 for _, values in whole], shown.update)

    def fit(self, data: Sequence[Observed], positive: Sequence[bool], advance: Callable[[], object]) -> None:
        """Maximise the likelihood, from the current settings. `advance` is called after each series."""
        self._latest.clear()
        longest_first = sorted(range(len(data)), key=lambda index: -len(data[index][0]))
        fitted = longest_first[:: math.ceil(len(data) / FITTED)]
        for index in fitted:
            for _ in range(2):  # the best scale depends on the noises, and they on the scale
                log = bool(self.log[index])
                y, scaling = _on_grid(data[index], log)
                forms = (self.components, self.fading) if log else (self.components,)
                models = [StructuralModel(form, self.settings[index], scaling[2]) for form in forms]
                for model in models:
                    model.fit(y, max_evaluations=60, tolerance=1e-5)
                self._choose(index, data[index], positive[index], models, rescale=False)
                if bool(self.log[index]) == log:
                    break
            advance()
        models = [self._model(index) for index in fitted]
        for index in sorted(set(range(len(data))) - set(fitted)):
            self._choose(index, data[index], positive[index], models, rescale=True)
            # Once more, since the prior does not shrink with the noises, and biases a large change of scale.
            self._choose(index, data[index], positive[index], [self._model(index)], rescale=True)
            advance()

    def _form(self, index: int) -> Components:
        return self.fading if self.damped[index] else self.components

    def _model(self, index: int) -> StructuralModel:
        return StructuralModel(self._form(index), self.settings[index], float(self.scaling[index, 2]))

    @torch.no_grad()
    def _choose(
        self, index: int, series: Observed, positive: bool, models: list[StructuralModel], rescale: bool
    ) -> None:
        """Take the likeliest model and scale. The first values only pin down the state, so they do not count."""
        options = []
        for log in (False, True) if positive else (False,):
            y, scaling = _on_grid(series, log)
            seen = (~y.isnan()).nonzero()[:, 0]
            first = int(seen[min(len(self.components.noise_of), len(seen) // 2)])
            later, pair = y[seen[seen >= first], 0], torch.stack([y, 0 * y], 1)
            jacobian = len(later) * math.log(scaling[1]) + log * float((later * scaling[1] + scaling[0]).sum())
            for model in models:
                # The log-likelihood is quadratic in y, so y and 0 give it for every multiple of the noises.
                actual, zero = (model.log_likelihood(pair) - model.log_likelihood(pair[:first])).tolist()
                factor = max(2 * (zero - actual) / len(later), 1e-8)
                score = zero - len(later) / 2 * math.log(factor) - jacobian - _LOG_MARGIN * log
                settings = torch.cat([model.settings[:1], model.settings[1:] * (factor if rescale else 1)])
                options.append(_Option(score, log, model.components is self.fading, scaling, settings))
        log = max(options, key=lambda option: option.score).log
        best = max(
            (option for option in options if option.log == log),
            key=lambda option: option.score + _DAMPING_MARGIN * (log and option.damped),
        )
        self.settings[index], self.scaling[index] = best.settings, self.scaling.new_tensor(best.scaling)
        self.log[index], self.damped[index] = best.log, best.damped
        self.start[index] = max(len(series[0]) - CONTEXT, 0)

    def predict(self, index: int, series: Observed, origin: np.ndarray, target: np.ndarray) -> Gaussians:
        """Origins may not lie before the last 4,096 values that were fitted, and a series may only grow."""
        centre, scale, span = self.scaling[index].tolist()
        log, lead, prior = bool(self.log[index]), target - series[0][origin], self.components.prior(span)
        steps, values = (torch.tensor(array) for array in series)
        y = ((values.log() if log else values) - centre).nan_to_num(math.nan, math.nan, math.nan) / scale
        if index in self._latest and self._latest[index][0] <= origin.min():
            at, belief = self._latest[index]
            y[at] = math.nan  # the belief holds it already
        else:
            at, belief = int(self.start[index]), Belief(torch.zeros_like(prior), prior.diag())
        mean, var, last = np.empty(len(origin)), np.empty(len(origin)), int(origin.max())
        while True:
            end = min(at + _CHUNK, last)
            states = self._filter(index, belief, steps[at : end + 1], y[at : end + 1])
            asked = np.flatnonzero((at <= origin) & (origin <= end))
            for part in np.array_split(asked, len(asked) // _CHUNK + 1):
                rows = torch.tensor(origin[part] - at)
                mean[part], var[part] = self._ahead(index, Belief(*(t[rows] for t in states)), torch.tensor(lead[part]))
            if end == last:
                break
            at, belief, y[end] = end, Belief(states.mean[-1], states.cov[-1]), math.nan
        kept = max(last - at - _RECENT, 0)
        self._latest[index] = at + kept, Belief(states.mean[kept].clone(), states.cov[kept].clone())
        return Gaussians(centre + scale * mean, scale * np.sqrt(var), lead, log)

    def _filter(self, index: int, belief: Belief, steps: Tensor, y: Tensor) -> Belief:
        form, settings, dt = self._form(index), self.settings[index], steps.diff(append=steps[-1:] + 1)
        dt = dt[:1] if (dt == 1).all() else dt
        transition = form.transition(settings[0], dt), None, form.process_cov(settings, dt)
        observation = self.components.observation, None, settings[1] + _MIN_NOISE
        result = kalman_filter(*transition, *observation, *belief, y[:, None], return_all=False)
        return Belief(result.filtered_means, result.filtered_covs)

    def _ahead(self, index: int, belief: Belief, lead: Tensor) -> tuple[np.ndarray, np.ndarray]:
        form, settings, c = self._form(index), self.settings[index], self.components.observation[0]
        leads, which = lead.unique(return_inverse=True)
        row = (c @ form.transition(settings[0], leads))[which]
        noise = (form.process_cov(settings, leads) @ c @ c)[which] + settings[1] + _MIN_NOISE
        var = torch.einsum("ki,kij,kj->k", row, belief.cov, row).clamp(min=0) + noise
        return (row * belief.mean).sum(-1).numpy(), var.numpy()


def _on_grid(series: Observed, log: bool) -> tuple[Tensor, tuple[float, float, float]]:
    """The latest values, standardised, as [T, 1] with NaN between them; and their centre, scale and span.

    Only to find the noises are uneven times rounded to whole steps, and very long gaps cut short.
    """
    steps, values = series[0], np.log(series[1]) if log else series[1]
    position = np.r_[0, np.minimum(np.diff(steps), _LONGEST_GAP).cumsum()].round().astype(int)
    if len(np.unique(position)) < 4:
        position = np.arange(len(position))
    recent = position > position[-1] - CONTEXT
    position, values = position[recent] - position[recent][0], values[recent]
    centre = float(values.mean())
    scale = float(values.std() if np.ptp(values) else abs(centre) or 1)
    y = np.full((position[-1] + 1, 1), np.nan)
    y[position, 0] = (values - centre) / scale
    return torch.tensor(y), (centre, scale, float(len(y)))
