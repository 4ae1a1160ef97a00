"""The probabilistic read-out, KLA+ (Shaj et al., arXiv 2602.10743):

    log p = log mean over ε of softmax(head(mean + ε·std))

The mean and the variance are those of the last layer's filter, and the head is all that follows it: the residual, the
MLP, the norm and the projection to the vocabulary.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_outputs import BaseModelOutputWithPast, CausalLMOutputWithPast

from kla.layers.filters import upcast
from kla.models.variance import Variances

SOFTMAX = "softmax", "window"  # the mixers that have no variance


@dataclass
class KLAModelOutput(BaseModelOutputWithPast):
    variance: Tensor | None = None  # of the last layer, [B, T, hidden_size]
    samples: Tensor | None = None  # of the last hidden state, [N, B, T, hidden_size]
    variances: Variances | None = None


@dataclass
class KLACausalLMOutput(CausalLMOutputWithPast):
    variance: Tensor | None = None
    variances: Variances | None = None
    samples: Tensor | None = None


def check_readout(samples: int, mixers: list[str], with_variance: bool = False) -> None:
    if not isinstance(samples, int) or not 0 <= samples <= 1024:
        raise ValueError(f"readout_samples must be a whole number from 0 to 1024, got {samples!r}")
    if samples and mixers[-1] in SOFTMAX:
        raise ValueError("readout_samples draws from the last layer's filter, but this model's last layer is softmax")
    if with_variance and {*mixers} <= {*SOFTMAX}:
        raise ValueError("the variance comes from a filter, but this model has none; leave out output_variance")


class Readout:
    """A layer's `readout`. It keeps the variance, and with `samples` it stacks the mean on that many draws."""

    def __init__(self, samples: int, needs_gradient: bool) -> None:
        self.samples, self.needs_gradient = samples, needs_gradient
        self.var: Tensor | None = None

    def __call__(self, mean: Tensor, var: Tensor) -> Tensor:
        if self.needs_gradient and not torch.is_grad_enabled():
            raise ValueError("reentrant checkpointing would leave the variances no gradient; set use_reentrant=False")
        self.var = var
        if not self.samples:
            return mean
        half = torch.randn((self.samples + 1) // 2, *mean.shape, device=mean.device)
        noise = torch.cat([half.new_zeros(1, *mean.shape), half, -half])[: self.samples + 1]  # opposite errors cancel
        return mean + (noise * (upcast(var) + 1e-12).sqrt()).to(mean.dtype)  # the root has no gradient at 0


def mean_of_softmax(head: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    """Log-probabilities. One sample at a time, since logits are large."""
    return reduce(torch.logaddexp, (upcast(head(x)).log_softmax(-1) for x in samples)) - math.log(len(samples))


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw the same samples each time, and leave the random state as it was."""
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        source: Any = torch.default_generator if on_cpu else torch.get_device_module(device)
        with source.device(device) if device.type in ("cuda", "xpu") else nullcontext():  # it seeds the current GPU
            source.manual_seed(seed)
        yield
