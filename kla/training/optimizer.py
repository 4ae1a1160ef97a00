"""Muon (Jordan et al., 2024) for the hidden matrices, and AdamW for the other parameters.

`torch.optim.Muon` takes matrices only, and orthogonalises in bfloat16, which most CPUs emulate 20 times more slowly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor, distribute_tensor
from transformers.pytorch_utils import Conv1D

from kla.layers.filters import undecayed

Group = dict[str, Any]  # as in torch: "params", and their options


def parameter_groups(model: nn.Module, weight_decay: float, muon_except: nn.Module | None = None) -> list[Group]:
    """Matrices decay. Norms and biases do not, nor the dynamics.

    With `muon_except`, the output head, a third group holds the weights of all other linear layers.
    """
    linear = (m for m in model.modules() if isinstance(m, nn.Linear | Conv1D) and m is not muon_except)
    hidden = set() if muon_except is None else {id(m.weight) for m in linear}
    dynamics = undecayed(model)
    decayed, others, matrices = [], [], []
    for parameter in model.parameters():
        if not parameter.requires_grad:
            continue
        if id(parameter) in hidden:
            matrices.append(parameter)
        elif parameter.ndim < 2 or id(parameter) in dynamics:
            others.append(parameter)
        else:
            decayed.append(parameter)
    groups = [{"params": decayed, "weight_decay": weight_decay}, {"params": others, "weight_decay": 0.0}]
    return [*groups, {"params": matrices, "weight_decay": weight_decay, "muon": True}] if matrices else groups


class Muon(torch.optim.AdamW):
    """AdamW, except in the groups with `muon=True`, whose momentum is the first of the `betas`.

    Their updates are scaled to the size of AdamW's (Liu et al., arXiv 2502.16982), so one learning rate serves both.
    """

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure() if closure else None
        groups = self.param_groups
        for group in groups:
            for matrix in group["params"] if group.get("muon") else ():
                if matrix.grad is not None:
                    self._step_matrix(matrix, matrix.grad, group)
        self.param_groups = [group for group in groups if not group.get("muon")]
        try:
            super().step()
        finally:
            self.param_groups = groups
        return loss

    def _step_matrix(self, matrix: Tensor, grad: Tensor, group: Group) -> None:
        state, momentum = self.state[matrix], group["betas"][0]
        if not state:
            state.update(step=torch.zeros(()), exp_avg=torch.zeros_like(matrix))  # AdamW loads no state without a step
        update = grad.lerp(state["exp_avg"].lerp_(grad, 1 - momentum), momentum)
        if isinstance(update, DTensor):  # each rank works on the whole matrix, and keeps its own shard
            whole = orthogonalise(update.full_tensor())
            update = distribute_tensor(whole, update.device_mesh, update.placements, src_data_rank=None)
        else:
            update = orthogonalise(update)
        matrix.mul_(1 - group["lr"] * group["weight_decay"])
        matrix.add_(update, alpha=-0.2 * group["lr"] * max(matrix.shape) ** 0.5)


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring the singular values near 1, by five Newton-Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    x = matrix.float()
    x = (x / x.norm().clamp(min=1e-7)).to(torch.bfloat16 if x.is_cuda else torch.float32)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.to(matrix.dtype)
