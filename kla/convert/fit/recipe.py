"""The stages that turn a softmax model into one with a cache of fixed size."""

import math
import os
import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kla.convert.fit import budgets
from kla.convert.fit.fitting import Fitting, resize, windows
from kla.convert.fit.options import ConvertOptions
from kla.convert.fit.progress import Stage, Timer
from kla.convert.fit.texts import Texts
from kla.convert.fit.worth import SecondReading
from kla.convert.swap.families import sizes
from kla.layers.window import SINKS, Layout
from kla.models.loading import position_limit

READINGS, STEPS = 24, 16  # passages for the scores, and Adam's steps for the filters
# Each stage may take this share of the time that is left when it starts. Saving and scoring get the rest.
WRITING, READING, FITTING = 0.25, 0.4, 0.5
LEAST_PASSES = 16  # a stage of the filters takes about half as many forward passes, even with a single step


class CachePlan(NamedTuple):
    prices: budgets.Prices
    window: int
    keep: int  # the heads' mean
    readings: int


def make_plan(model: PreTrainedModel, layers: Iterable[nn.Module], options: ConvertOptions) -> CachePlan:
    """`layers` need not be swapped yet."""
    prices = budgets.Prices([sizes(layer) for layer in layers], model.dtype)
    window, keep = budgets.choose_sizes(prices, options.bytes, options.window, options.keep)
    if (size := prices.bytes(prices.even(window, keep))) > _memory_of(model.device) / 4:
        raise ValueError(f"a cache of {size / 1e9:.3g} GB is too large here; lower --memory, --window or --keep")
    return CachePlan(prices, window, keep, min(READINGS, options.steps or READINGS) if keep else 0)


class Conversion:
    def __init__(self, model: PreTrainedModel, layers: list[nn.Module], options: ConvertOptions, is_chat: bool) -> None:
        self.model, self.layers, self.options = model, layers, options
        self.prices, self.window, self.keep, self.readings = make_plan(model, layers, options)
        self.even = budgets.EVEN_IN_CHATS if is_chat else 0.0
        self.context, self.scores = budgets.context_for(self.keep, position_limit(model)), list[Tensor]()

    def fit(self, texts: Texts, timer: Timer) -> list[Layout]:
        if self.readings:
            self._fit_scores(texts, Stage("reading", timer, READING))
        layouts = self._layouts(self.window, self.keep)
        if texts.seq_len <= layouts[0].capacity + SINKS:
            print(
                f"no token leaves a window of {self.window} in {texts.seq_len}, so no filter is fitted", file=sys.stderr
            )
        elif _has_time(texts, timer):
            self._fit_filters(layouts, texts, timer)
        elif not timer.is_stopped:
            print("there is no time left to fit the filters; more --minutes would give a better model", file=sys.stderr)
        resize(self.layers, layouts)
        return layouts

    def _fit_scores(self, texts: Texts, stage: Stage) -> None:
        reading = SecondReading(self.model, self.layers)
        for _, passage in zip(stage.steps(self.readings), texts.passages(), strict=False):
            reading.read(*passage)
        weights, self.scores = reading.solve()
        for window, weight in zip(windows(self.layers), weights, strict=True):
            window.float().load_state_dict({"score_bias": weight[0], "score_weight": weight[1:].T}, strict=False)

    def _fit_filters(self, layouts: list[Layout], texts: Texts, timer: Timer) -> None:
        # A sample is shorter than the text that the budgets are for, so they shrink in proportion meanwhile.
        scale = min(1.0, texts.seq_len / self.context)
        small = [replace(layout, keep=tuple(round(scale * n) for n in layout.keep)) for layout in layouts]
        resize(self.layers, small)
        fitting = Fitting(self.model, self.layers, texts.batches(), self.options.lr)
        fitting.descend(Stage("fitting the filters", timer, FITTING), self.options.steps_or(STEPS))

    def _layouts(self, window: int, keep: int) -> list[Layout]:
        if not keep:
            return self.prices.even(window, 0)
        return [Layout(window, layer) for layer in budgets.share_budgets(self.scores, keep, self.context, self.even)]


def _has_time(texts: Texts, timer: Timer) -> bool:
    return timer.tokens_left > LEAST_PASSES * texts.seq_len * texts.data.batch_size


def _memory_of(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
