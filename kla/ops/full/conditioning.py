"""With no dynamics and no order, a whole sequence is one conditioning step: P = (I + KᵀΛK)⁻¹, X = P·KᵀΛV."""

import torch
from torch import Tensor

from kla.belief import Belief
from kla.ops.block.torch import unit
from kla.ops.full.rounding import highest_dtype
from kla.ops.inputs import Outputs, belief_dtype
from kla.ops.loop import Tensors, over_time
from kla.ops.modes import Context, can_fuse, is_onnx, is_plain_backward, plain_backward, without_autocast
from kla.ops.scans import ScanOutput


def condition_on_all(q: Tensor, k: Tensor, v: Tensor, precision: Tensor, backend: str, with_var: bool) -> ScanOutput:
    """Read q [B, L, H, S] from the belief given every k [B, T, H, S], v [B, T, H, D] and precision [B, T, H].

    q and k are scaled to length 1 first.
    """
    inputs = q, k, v, precision
    if can_fuse(backend, *inputs, dtypes=(torch.float16, torch.bfloat16, torch.float32)) and all(
        map(torch.numel, inputs)
    ):
        mean, var, *belief = _Fused.apply(with_var, *inputs)
    else:
        mean, var, *belief = _plain(*inputs)
    return ScanOutput(mean, var, Belief(*belief))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, with_var: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        from kla.ops.full.cpu import unordered

        (mean, var, *belief), ctx.precise = unordered.forward(inputs, with_var)
        ctx.save_for_backward(*inputs, *belief)
        ctx.set_materialize_grads(False)
        return mean.to(inputs[2].dtype), var.to(inputs[2].dtype), *(t.float() for t in belief)

    @staticmethod
    def backward(ctx: Context, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        from kla.ops.full.cpu import unordered

        saved = ctx.saved_tensors
        if is_plain_backward(grads):
            return None, *plain_backward(_plain, saved[:4], grads)
        return None, *unordered.backward(saved[:4], saved[4:], ctx.precise, grads)


def _plain(q: Tensor, k: Tensor, v: Tensor, precision: Tensor) -> Outputs:
    dtype, out_dtype = belief_dtype(v.dtype), v.dtype
    solving = highest_dtype(v.device, dtype)  # many similar keys would swamp the prior's I
    with without_autocast(v.device):
        q, k, v, precision = (t.transpose(1, 2).to(solving) for t in (q, k, v, precision))
        q, k = unit(q), unit(k)
        weighted = (k * precision[..., None]).mT
        eye = torch.eye(k.shape[-1], dtype=solving, device=k.device)
        root = _inverse_root(eye + weighted @ k, eye)
        cov = root.mT @ root
        mean = cov @ (weighted @ v)
        out_mean, out_var = (t.transpose(1, 2).to(out_dtype) for t in (q @ mean, (q @ root.mT).square().sum(-1)))
    return out_mean, out_var, mean.to(dtype), cov.to(dtype)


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
    return over_time(eliminate, (both,), {"unit": eye[None]})[1][0].transpose(1, 2)
