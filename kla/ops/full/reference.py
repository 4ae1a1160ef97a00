"""The exact filter as a plain loop: the definition that the other backends are held to."""

import torch
from torch import Tensor

from kla.ops.full.rounding import in_highest_dtype, round_up
from kla.ops.inputs import Inputs, Outputs
from kla.ops.runtime.loop import Tensors, over_time


def scan(inputs: Inputs) -> Outputs:
    x = in_highest_dtype(inputs)
    eye = torch.eye(x.cov.shape[-1], dtype=x.cov.dtype, device=x.cov.device)

    def step(belief: Tensors, token: dict[str, Tensor]) -> tuple[Tensors, Tensors]:
        mean, cov = belief  # [B, H, S, D] and [B, H, S, S]
        q, k, v = token["q"][..., None], token["k"][..., None], token["v"][:, :, None, :]
        precision, log_decay, p = (token[name][..., None, None] for name in ("precision", "log_decay", "process_var"))
        if "reset" in token:
            restart = token["reset"][:, None, None, None]
            mean, cov = torch.where(restart, 0, mean), torch.where(restart, token["eye"], cov)

        a = log_decay.exp()
        mean, cov = a * mean, a * a * cov + p * token["eye"]

        u = cov @ k
        beta = precision / (1 + precision * (k.mT @ u))
        mean = mean + beta * u * (v - k.mT @ mean)
        cov = cov - beta * (u * u.mT)

        return (mean, cov), ((q.mT @ mean)[:, :, 0], (q.mT @ cov @ q)[:, :, 0, 0].clamp(min=0))

    tokens = {name: getattr(x, name) for name in ("q", "k", "v", "precision", "log_decay", "process_var", "reset")}
    (mean, cov), (out_mean, out_var) = over_time(step, (x.mean, x.cov), tokens, eye=eye)
    dtype = inputs.v.dtype
    return out_mean.to(dtype), out_var.to(dtype), mean.to(inputs.mean.dtype), round_up(cov, inputs.cov.dtype)
