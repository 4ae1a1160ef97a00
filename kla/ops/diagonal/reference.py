"""The diagonal filter as a plain loop: the definition that the other backends are held to."""

import torch
from torch import Tensor

from kla.ops.diagonal.dynamics import transition
from kla.ops.inputs import Inputs, Outputs, cleaned
from kla.ops.runtime.loop import Tensors, over_time


def scan(inputs: Inputs) -> Outputs:
    x = cleaned(inputs)

    def step(belief: Tensors, token: dict[str, Tensor]) -> tuple[Tensors, Tensors]:
        mean, cov = belief  # [B, M, S]
        q, k = token["q"][:, None, :], token["k"][:, None, :]
        v, precision = token["v"][:, :, None], token["precision"][:, :, None]
        a, p = transition(token["log_decay"], token["process_var"], token.get("dt"), token.get("mask"))
        if "reset" in token:
            restart = token["reset"][:, None, None]
            mean, cov = torch.where(restart, 0, mean), torch.where(restart, 1, cov)

        mean, cov = a * mean, a * a * cov + p

        g = 1 / (1 + cov * k * k * precision)
        cov = g * cov
        mean = g * mean + cov * k * precision * v

        return (mean, cov), ((q * mean).sum(-1), (q * q * cov).sum(-1))

    tokens = {name: getattr(x, name) for name in ("q", "k", "v", "precision", "dt", "mask", "reset")}
    dynamics = {"log_decay": x.log_decay, "process_var": x.process_var}
    (mean, cov), (out_mean, out_var) = over_time(step, (x.mean, x.cov), tokens, **dynamics)
    return out_mean.to(inputs.v.dtype), out_var.to(inputs.v.dtype), mean, cov
