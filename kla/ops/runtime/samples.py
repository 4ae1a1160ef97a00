"""Small random inputs with which a backend is checked. They are the same every time, and use no global generator."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.ops.inputs import LAYOUTS, Inputs, check_inputs


def sample(covariance: str, sizes: dict[str, int]) -> Inputs:
    """In float32, with a state, padding, a reset, missing readings, and `dt` or sizes["Q"] query heads."""
    layout, generator = LAYOUTS[covariance], torch.Generator().manual_seed(0)

    def uniform(axes: str, low: float, high: float) -> Tensor:
        return torch.empty([sizes[axis] for axis in axes], dtype=torch.float32).uniform_(low, high, generator=generator)

    q, k = (F.normalize(uniform(axes, -1, 1), dim=-1) for axes in (layout["q"].replace("H", "Q"), layout["q"]))
    v, precision = uniform(layout["v"], -2, 2), uniform(layout["precision"], -2, 2).exp()
    precision[:, 2::5], v[:, 2::5] = 0, torch.nan
    dynamics = -uniform(layout["dynamics"], -6, 0).exp(), uniform(layout["dynamics"], 0, 0.3)
    root, t = uniform(layout["cov"], -1, 1), torch.arange(sizes["T"]) + torch.arange(sizes["B"])[:, None]
    cov, dt = (root * root, uniform("BTM", 0, 3)) if covariance == "diagonal" else (root @ root.mT / sizes["S"], None)
    state: Any = uniform(layout["mean"], -1, 1), cov
    return check_inputs(covariance, (q, k, v, precision, *dynamics), state, dt, t % 7 != 3, t == sizes["T"] // 4 + 1)


def with_hard_heads(x: Inputs) -> Inputs:
    """Make the full kernels use all their builds: the last two sequences read one key again and again, precisely."""
    k, precision = x.k.clone(), x.precision.clone()
    k[-2:] = k[-2:, :1].clone()
    precision[-2], precision[-1] = 100 * precision[-2].sign(), 10_000 * precision[-1].sign()
    return x._replace(k=k, precision=precision)


def cast(x: Inputs, dtype: torch.dtype) -> Inputs:
    return Inputs._make(t.to(dtype) if t is not None and t.is_floating_point() else t for t in x)


def weights(outputs: Any) -> Any:
    """A gradient for each output, which every dtype holds exactly."""
    generator = torch.Generator().manual_seed(1)
    return tuple(torch.randn(t.shape, generator=generator).bfloat16().to(t) for t in outputs)
