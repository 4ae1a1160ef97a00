"""The backends in plain PyTorch, which know neither `Options` nor grouped queries."""

from kla.ops.diagonal import reference as diagonal_reference
from kla.ops.diagonal import torch as diagonal_torch
from kla.ops.full import reference as full_reference
from kla.ops.full import torch as full_torch
from kla.ops.inputs import Inputs, Options, Outputs
from kla.ops.pointwise import unit

SCANS = {
    ("diagonal", "reference"): diagonal_reference.scan,
    ("diagonal", "torch"): diagonal_torch.scan,
    ("full", "reference"): full_reference.scan,
    ("full", "torch"): full_torch.scan,
}


def plain_scan(covariance: str, x: Inputs, backend: str, options: Options) -> Outputs:
    scan = SCANS[covariance, backend]
    if options.unit:
        x = x._replace(q=unit(x.q.to(x.mean.dtype)), k=unit(x.k.to(x.mean.dtype)))
    if x.q.ndim == 3 or x.q.shape[2] == x.k.shape[2]:
        return scan(x)
    groups = x.q.shape[2] // x.k.shape[2]  # each query head gets a copy of its filter
    tokens, belief = (t.repeat_interleave(groups, 2) for t in x[1:6]), (t.repeat_interleave(groups, 1) for t in x[6:8])
    out_mean, out_var, mean, cov = scan(Inputs._make([x.q, *tokens, *belief, *x[8:]]))
    return out_mean, out_var, mean[:, ::groups].contiguous(), cov[:, ::groups].contiguous()
