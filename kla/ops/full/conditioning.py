"""With no dynamics and no order, a whole sequence is one conditioning step: P = (I + KᵀΛK)⁻¹, X = P·KᵀΛV."""

import torch
from torch import Tensor

from kla.belief import Belief
from kla.ops.inputs import belief_dtype
from kla.ops.loop import Tensors, over_time
from kla.ops.modes import is_onnx
from kla.ops.scans import ScanOutput


def condition_on_all(q: Tensor, k: Tensor, v: Tensor, precision: Tensor) -> ScanOutput:
    """Read q [B, L, H, S] from the belief given every k [B, T, H, S], v [B, T, H, D] and precision [B, T, H]."""
    dtype, out_dtype = belief_dtype(v.dtype), v.dtype
    solving = dtype if v.device.type == "mps" else torch.float64  # many similar keys would swamp the prior's I
    with torch.autocast(v.device.type, enabled=False):
        q, k, v, precision = (t.transpose(1, 2).to(solving) for t in (q, k, v, precision))
        weighted = (k * precision[..., None]).mT
        eye = torch.eye(k.shape[-1], dtype=solving, device=k.device)
        root = _inverse_root(eye + weighted @ k, eye)
        cov = root.mT @ root
        mean = cov @ (weighted @ v)
        out_mean, out_var = (t.transpose(1, 2).to(out_dtype) for t in (q @ mean, (q @ root.mT).square().sum(-1)))
    return ScanOutput(out_mean, out_var, Belief(mean.to(dtype), cov.to(dtype)))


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
