"""Context parallelism: each rank of a process group holds one shard of the same sequences, in the ranks' order.

A rank sums up its shard as an element. The ranks gather the elements, and each finds from them the belief at which
its own scan starts. Every rank builds the same graph, so the exchanges of the backward pass meet too.
"""

from collections.abc import Sequence
from itertools import accumulate

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from kla.belief import Belief, map_tensors
from kla.kalman.linalg import eye, variances
from kla.ops.context.elements import Element, advance, diagonal_element, full_element
from kla.ops.dispatch import run_scan
from kla.ops.full.rounding import MAX_CANCELLATION, round_up
from kla.ops.inputs import Inputs, Options, Outputs
from kla.ops.pointwise import pick
from kla.ops.runtime.modes import AutogradContext


class Ranks:
    """The ranks that share a sequence. All of them must make the same calls."""

    def __init__(self, group: dist.ProcessGroup) -> None:
        self.group, self.index, self.count = group, group.rank(), group.size()

    @torch.compiler.disable
    def conv_state(self, x: Tensor, sources: Tensor) -> Tensor:
        """The convolution's inputs before this shard x [B, T, M].

        `sources` [B, lags] are the rows of [zeros, conv state, x] that the token after the shard would read. A
        shard with too few real tokens hands on some of the state that it was given.
        """
        lags, sources = sources.shape[1], sources.flip(1)
        own = pick(x, (sources - 1 - lags).clamp(min=0))
        tails = _Shared.apply(self._gather([own])[0], own, self.group)
        states = [torch.zeros_like(own)]
        for tail, rows in zip(tails, self._gather([sources])[0], strict=True):
            handed_on = pick(F.pad(states[-1], (0, 0, 1, 0)), rows.clamp(max=lags))
            states.append(torch.where(rows[..., None] > lags, tail, handed_on))
        return torch.stack(states)[self.index]

    @torch.compiler.disable
    def run_scan(self, covariance: str, x: Inputs, backend: str, options: Options) -> Outputs:
        """The read-outs of this shard, and the belief after the last rank's."""
        first = Belief(x.mean.double(), x.cov.double())
        with torch.no_grad():
            own = (full_element if covariance == "full" else diagonal_element)(x, backend, options)
            elements = type(own)(*self._gather(own))
            beliefs = _chain(first, elements)
        if covariance == "full" and x.mean.dtype != torch.float64 and _needs_float64(beliefs.cov, elements.J):
            return self._in_float64(x, backend, options)

        if torch.is_grad_enabled():
            # The belief after a shard is b and C, plus what is left of the one before. A scan's own backward pass
            # takes its gradient to the tokens, sooner and more exactly than one through the element would.
            mean, cov = run_scan(covariance, self._own(x, beliefs), backend, options._replace(with_var=False))[2:]
            if covariance == "full":
                mean, cov = mean.mT, cov[:, :, None]
            b, C = (_Shared.apply(*pair, self.group) for pair in ((elements.b, mean), (elements.C, cov)))
            beliefs = checkpoint(_chain, first, elements._replace(b=b, C=C), use_reentrant=False)
        mean, var, _, _ = run_scan(covariance, self._own(x, beliefs), backend, options)
        return mean, var, beliefs.mean[-1].to(x.mean.dtype), beliefs.cov[-1].to(x.cov.dtype)

    def _own(self, x: Inputs, beliefs: Belief) -> Inputs:
        return x._replace(mean=beliefs.mean[self.index].to(x.mean.dtype), cov=beliefs.cov[self.index].to(x.cov.dtype))

    def _in_float64(self, x: Inputs, backend: str, options: Options) -> Outputs:
        if backend == "triton":
            raise ValueError(
                "a full mixer's belief needs float64 to pass between ranks, which backend='triton' does not take; "
                "use backend='auto'"
            )
        precise = map_tensors(lambda t: t.double() if t.is_floating_point() else t, x)
        out_mean, out_var, mean, cov = self.run_scan("full", precise, backend, options)
        return out_mean.to(x.v.dtype), out_var.to(x.v.dtype), mean.to(x.mean.dtype), round_up(cov, x.cov.dtype)

    def _gather(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Every rank's parts, along a new first axis, in one exchange."""
        own = torch.cat([part.detach().flatten() for part in parts])
        found = own.new_empty(self.count, len(own))
        dist.all_gather(list(found), own, self.group)
        columns = found.split([part.numel() for part in parts], 1)
        return [column.unflatten(1, part.shape) for column, part in zip(columns, parts, strict=True)]


class _Shared(torch.autograd.Function):
    """`gathered` [ranks, ...] as it is. The gradient of each row, summed over the ranks, goes to that rank's `own`."""

    @staticmethod
    def forward(ctx: AutogradContext, gathered: Tensor, own: Tensor, group: dist.ProcessGroup) -> Tensor:
        ctx.group = group
        return gathered.clone()

    @staticmethod
    def backward(ctx: AutogradContext, grad: Tensor) -> tuple[None, Tensor, None]:
        total = grad.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=ctx.group)
        return None, total[ctx.group.rank()], None


def _chain(first: Belief, elements: Element) -> Belief:
    """The first belief, and that after each shard, along a new first axis."""
    each = (type(elements)(*parts) for parts in zip(*elements, strict=True))
    beliefs = accumulate(each, advance, initial=first)
    return Belief(*map(torch.stack, zip(*beliefs, strict=True)))


def _needs_float64(covs: Tensor, information: Tensor) -> bool:
    """Whether a shard cancels more of a covariance than float32 can bear, or leaves one that is nearly singular."""
    cancellation = torch.linalg.matrix_norm(covs[:-1] @ information.squeeze(3))
    least = variances(covs).amax(-1)[..., None, None] / MAX_CANCELLATION
    singular = torch.linalg.cholesky_ex(covs - least * eye(covs)).info > 0
    return bool((cancellation > MAX_CANCELLATION).any() | singular.any())
