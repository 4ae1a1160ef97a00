"""Serve `Options` and grouped queries with a scan that knows neither."""

from collections.abc import Callable

from kla.ops.block import unit
from kla.ops.inputs import Inputs, Options, Outputs


def spelled_out(scan: Callable[[Inputs], Outputs], x: Inputs, options: Options, backend: str) -> Outputs:
    if options.unit:
        x = x._replace(q=unit(x.q.to(x.mean.dtype), backend), k=unit(x.k.to(x.mean.dtype), backend))
    if x.q.ndim == 3 or x.q.shape[2] == x.k.shape[2]:
        return scan(x)
    groups = x.q.shape[2] // x.k.shape[2]  # each query head gets a copy of its filter
    tokens, belief = (t.repeat_interleave(groups, 2) for t in x[1:6]), (t.repeat_interleave(groups, 1) for t in x[6:8])
    out_mean, out_var, mean, cov = scan(Inputs._make([x.q, *tokens, *belief, *x[8:]]))
    return out_mean, out_var, mean[:, ::groups].contiguous(), cov[:, ::groups].contiguous()
