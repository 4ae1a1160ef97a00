"""The torch backend as a kernel backend, as `kla.ops.runtime.custom_op` describes them.

Autograd would keep dozens of tensors for every token. This keeps the belief before each segment of tokens, and the
backward pass differentiates one segment at a time.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from kla.ops.full.rounding import highest_dtype, round_up
from kla.ops.inputs import Inputs, Options, Outputs
from kla.ops.runtime.plain import plain_scan
from kla.ops.runtime.quarantine import strictly_causal

SEGMENT = 128
_TIMED = "q", "k", "v", "precision", "dt", "mask", "reset"


@contextmanager
def _autograd() -> Iterator[None]:
    """Inside an op, the dispatcher has switched autograd off."""
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with exclude(keys.AutogradFunctionality, False), exclude(keys.ADInplaceOrView, False), torch.enable_grad():
        yield


class Recomputed:
    def __init__(self, covariance: str) -> None:
        self.covariance, self.full = covariance, covariance == "full"
        self.timed = (*_TIMED, "log_decay", "process_var") if self.full else _TIMED

    def _dtype(self, x: Inputs) -> torch.dtype:
        """Of the belief between segments."""
        return highest_dtype(x.mean.device, x.mean.dtype) if self.full else x.mean.dtype

    def checkpoint_size(self, x: Inputs) -> int:
        numbers = (x.v.shape[1] + SEGMENT - 1) // SEGMENT * (x.mean.numel() + x.cov.numel())
        return numbers * (self._dtype(x).itemsize // x.mean.dtype.itemsize)

    def _beliefs(self, x: Inputs, checkpoints: Tensor) -> tuple[Tensor, Tensor]:
        sizes = x.mean.numel(), x.cov.numel()
        means, covs = checkpoints.view(self._dtype(x)).view(-1, sum(sizes)).split_with_sizes(sizes, 1)
        return means.unflatten(1, x.mean.shape), covs.unflatten(1, x.cov.shape)

    def _segment(self, x: Inputs, tokens: slice, mean: Tensor, cov: Tensor) -> Inputs:
        cut = {name: t[:, tokens] for name in self.timed if (t := getattr(x, name)) is not None}
        return x._replace(mean=mean, cov=cov, **cut)

    @torch.no_grad()
    def forward(self, x: Inputs, checkpoints: Tensor | None, options: Options) -> Outputs:
        return strictly_causal(lambda x: self._by_segments(x, checkpoints, options), x)

    def _by_segments(self, x: Inputs, checkpoints: Tensor | None, options: Options) -> Outputs:
        out_mean, out_var = (x.v.new_empty(shape) for shape in x.output_shapes(options)[:2])
        mean, cov = x.mean.to(self._dtype(x)), x.cov.to(self._dtype(x))
        kept = None if checkpoints is None else self._beliefs(x, checkpoints)
        for i, tokens in enumerate(_segments(x)):
            if kept is not None:
                kept[0][i], kept[1][i] = mean, cov
            segment = self._segment(x, tokens, mean, cov)
            out_mean[:, tokens], var, mean, cov = plain_scan(self.covariance, segment, "torch", options)
            if options.with_var:
                out_var[:, tokens] = var
        return out_mean, out_var, mean.to(x.mean.dtype).contiguous(), round_up(cov, x.cov.dtype).contiguous()

    def backward(self, x: Inputs, checkpoints: Tensor, grads: Outputs, options: Options) -> list[Tensor]:
        (means, covs), given = self._beliefs(x, checkpoints), x._asdict()
        floats = {name: t for name, t in given.items() if t is not None and t.is_floating_point()}
        found = {
            name: t.new_zeros(t.shape, dtype=None if name in self.timed else x.mean.dtype) for name, t in floats.items()
        }
        found["mean"], found["cov"] = grads[2].to(means.dtype), grads[3].to(means.dtype)
        for i, tokens in reversed(list(enumerate(_segments(x)))):
            segment = self._segment(x, tokens, means[i], covs[i])
            leaves = {name: getattr(segment, name).detach().requires_grad_() for name in floats}
            with _autograd():
                outputs = list(plain_scan(self.covariance, segment._replace(**leaves), "torch", options))
                weights = [grads[0][:, tokens], grads[1][:, tokens], found["mean"], found["cov"]]
                if not options.with_var:
                    del outputs[1], weights[1]
                parts = torch.autograd.grad(outputs, list(leaves.values()), weights)
            for name, part in zip(leaves, parts, strict=True):
                if name in self.timed:
                    found[name][:, tokens] = part
                else:
                    found[name] = part if name in ("mean", "cov") else found[name] + part
        return list(found.values())


def _segments(x: Inputs) -> list[slice]:
    return [slice(start, start + SEGMENT) for start in range(0, x.v.shape[1], SEGMENT)]
