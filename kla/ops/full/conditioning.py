"""With no dynamics and no order, a whole sequence is one conditioning step: P = (I + KᵀΛK)⁻¹, X = P·KᵀΛV."""

from collections.abc import Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from kla.belief import Belief
from kla.ops.full.rounding import MAX_CONDITION, highest_dtype
from kla.ops.inputs import HALF_OR_SINGLE, Outputs, belief_dtype
from kla.ops.pointwise import unit
from kla.ops.runtime.fused import Fused
from kla.ops.runtime.loop import Tensors, over_time
from kla.ops.runtime.modes import can_fuse, is_capturing, is_onnx, is_traced, is_transformed, without_autocast
from kla.ops.scans import ScanOutput

SLOW_FLOAT64 = ("cuda",)  # a consumer GPU takes up to 64 times as long as in float32
BLOCK = 32


def condition_on_all(q: Tensor, k: Tensor, v: Tensor, precision: Tensor, backend: str, with_var: bool) -> ScanOutput:
    """Read q [B, L, H, S] from the belief given every k [B, T, H, S], v [B, T, H, D] and precision [B, T, H].

    q and k are scaled to length 1 first. Under export or a CUDA graph's capture, all heads take float64.
    """
    inputs = q, k, v, precision
    if not all(map(torch.numel, inputs)):
        mean, var, *belief = _plain(*inputs)
    elif can_fuse(backend, *inputs, dtypes=HALF_OR_SINGLE):
        from kla.ops.full.cpu import unordered

        mean, var, *belief = Fused.apply(_plain, partial(unordered.forward, with_var), unordered.backward, *inputs)
    else:
        mean, var, *belief = _plain(*inputs, guarded=backend in ("auto", "triton") and _can_choose_dtype(v))
    return ScanOutput(mean, var, Belief(*belief))


def _can_choose_dtype(v: Tensor) -> bool:
    """Whether float32 is worth trying, and the host may wait for the device to say how it went."""
    if v.device.type not in SLOW_FLOAT64 or v.dtype == torch.float64 or is_transformed():
        return False
    if torch.compiler.is_compiling():
        return not torch.compiler.is_exporting()
    return not (is_traced(v) or is_capturing(v.device))


def _plain(*inputs: Tensor, guarded: bool = False) -> Outputs:
    """In float64 where the device has it, since many similar keys would swamp the prior's I."""
    v = inputs[2]
    batch_and_heads = v.shape[0], v.shape[2]
    heads = [t.transpose(1, 2).clone(memory_format=torch.contiguous_format).flatten(0, 1) for t in inputs]
    with without_autocast(v.device):
        found = _guarded(heads) if guarded else _condition(highest_dtype(v.device, belief_dtype(v.dtype)), *heads)
    out_mean, out_var, mean, cov = (t.unflatten(0, batch_and_heads) for t in found)
    return out_mean.transpose(1, 2), out_var.transpose(1, 2), mean, cov


def _guarded(heads: Sequence[Tensor]) -> Sequence[Tensor]:
    """Only the heads whose covariance is ill-conditioned take float64. In a compiled graph, one takes all with it."""
    _, k, _, precision = (t.detach() for t in heads)
    _, information, root = _factor(k.float(), precision.float())
    condition = information.diagonal(0, -2, -1).amax(-1) * root.square().sum(-2).amax(-1)
    ill = ~(condition <= MAX_CONDITION)  # or NaN
    single, double = partial(_condition, torch.float32), partial(_condition, torch.float64)
    if torch.compiler.is_compiling():
        return torch.cond(ill.any(), lambda *heads: double(*heads), lambda *heads: single(*heads), tuple(heads))
    if not (count := int(ill.sum())):
        return single(*heads)
    order = ill.byte().argsort()
    parts = single(*(t[order[:-count]] for t in heads)), double(*(t[order[-count:]] for t in heads))
    return [torch.cat(pair)[order.argsort()] for pair in zip(*parts, strict=True)]


def _condition(solving: torch.dtype, q: Tensor, k: Tensor, v: Tensor, precision: Tensor) -> Outputs:
    """Each tensor has the heads first, and then the tokens."""
    dtype, q = belief_dtype(v.dtype), unit(q.to(solving))
    weighted, _, root = _factor(k.to(solving), precision.to(solving))
    cov = root.mT @ root
    mean = cov @ _sum_of_outer(weighted, v.to(solving))
    return (q @ mean).to(v.dtype), (q @ root.mT).square().sum(-1).to(v.dtype), mean.to(dtype), cov.to(dtype)


def _factor(k: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ΛK, P⁻¹, and a root of P."""
    k, eye = unit(k), torch.eye(k.shape[-1], dtype=k.dtype, device=k.device)
    weighted = k * precision[..., None]
    information = eye + _sum_of_outer(weighted, k)
    return weighted, information, _inverse_root(information, eye)


def _sum_of_outer(a: Tensor, b: Tensor) -> Tensor:
    """aᵀb. Float32 sums it in blocks of tokens, as the CPU kernel does: one long sum would lose another digit."""
    if a.dtype == torch.float64 or a.device.type not in SLOW_FLOAT64:
        return a.mT @ b
    count = (a.shape[1] + BLOCK - 1) // BLOCK
    a, b = (F.pad(t, (0, 0, 0, count * BLOCK - t.shape[1])).unflatten(1, (count, BLOCK)) for t in (a, b))
    return (a.mT @ b).sum(1)


def _inverse_root(matrix: Tensor, eye: Tensor) -> Tensor:
    """L⁻¹, for the Cholesky factor L of `matrix`."""
    if not is_onnx():
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, eye, upper=False)
    size = eye.shape[0]

    def eliminate(state: Tensors, token: dict[str, Tensor]) -> tuple[Tensors, Tensors]:
        """ONNX has no factorisation. Eliminating a row of [matrix, I] leaves that row of [Lᵀ, L⁻¹]."""
        row = token["unit"] @ state[0]
        row = row / (row[..., :size] * token["unit"]).sum(-1, keepdim=True).sqrt()
        return (state[0] - row[..., :size].mT * row,), (row[..., 0, size:],)

    both = torch.cat([matrix, eye.expand_as(matrix)], -1)
    return over_time(eliminate, (both,), {"unit": eye[None]})[1][0]
