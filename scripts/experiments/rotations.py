"""What rotations cost a full layer in time, and how far decoding drifts from one pass in float64."""

import argparse
import copy
from statistics import median
from time import perf_counter
from typing import Literal

import torch

from kla import KalmanLinearAttention


def time_ratio(kind: Literal[True, "steady"], width: int, batch: int, length: int) -> float:
    """Of a forward and a backward pass, or of a decode step if `length` is 1. The two layers take turns."""
    layers = [KalmanLinearAttention(width, covariance="full", rotate=rotate) for rotate in (False, kind)]
    x, ratios = torch.randn(batch, length, width, requires_grad=True), []
    states = [layer.filter(x).state for layer in layers]
    for _ in range(31):
        seconds = []
        for layer, state in zip(layers, states, strict=True):
            start = perf_counter()
            if length > 1:
                layer(x).backward(x.detach())
            else:
                with torch.no_grad():
                    layer.step(x[:, 0], state)
            seconds.append(perf_counter() - start)
        ratios.append(seconds[1] / seconds[0])
    return median(ratios)


@torch.no_grad()
def drift(tokens: int) -> list[float]:
    """The relative errors of the last mean and covariance, in heads of 3 slots, which hardly forget or measure."""
    layer = KalmanLinearAttention(64, covariance="full", num_heads=8, d_state=3, rotate=True)
    x, state = torch.randn(1, tokens, 64), None
    for token in x.unbind(1):
        state = layer.step(token, state).state
    exact = copy.deepcopy(layer).double().filter(x.double()).state
    return [((a - b).abs().max() / b.abs().max()).item() for a, b in zip(state.belief, exact.belief, strict=True)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["time", "drift"])
    torch.manual_seed(0)
    if parser.parse_args().measure == "time":
        for shape in (256, 4, 512), (256, 1, 4096), (128, 12, 64), (256, 1, 1):
            ratios = (f"{time_ratio(kind, *shape):.2f} times as long with rotate={kind}" for kind in (True, "steady"))
            print("width {}, {} × {} tokens:".format(*shape), ", ".join(ratios))
    else:
        print("after 100,000 steps, the mean is off by {:.1e} and the covariance by {:.1e}".format(*drift(100_000)))
