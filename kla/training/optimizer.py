"""Muon (Jordan et al., 2024) for the hidden matrices, and AdamW for the other parameters.

`torch.optim.Muon` takes matrices only, and orthogonalises in bfloat16, which most CPUs emulate 20 times more slowly.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor, distribute_tensor
from transformers.pytorch_utils import Conv1D

Group = dict[str, Any]  # as in torch: "params", and their options
CPU_BATCH, GPU_BATCH = 2**16, 2**25  # numbers orthogonalised at once: they fit a CPU's cache, and bound a GPU's memory


def parameter_groups(model: nn.Module, weight_decay: float, muon_except: nn.Module | None = None) -> list[Group]:
    """Matrices decay. Norms and biases do not, nor the dynamics.

    With `muon_except`, the output head, a third group holds the weights of all other linear layers.
    """
    linear = (m for m in model.modules() if isinstance(m, nn.Linear | Conv1D) and m is not muon_except)
    hidden = set() if muon_except is None else {id(m.weight) for m in linear}
    decayed, others, matrices = [], [], []
    for parameter in model.parameters():
        if not parameter.requires_grad:
            continue
        if id(parameter) in hidden:
            matrices.append(parameter)
        elif parameter.ndim < 2 or getattr(parameter, "_no_weight_decay", False):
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
            for matrices in _batches(group["params"] if group.get("muon") else ()):
                self._step_matrices(matrices, group)
        self.param_groups = [group for group in groups if not group.get("muon")]
        try:
            super().step()
        finally:
            self.param_groups = groups
        return loss

    def _step_matrices(self, matrices: list[Tensor], group: Group) -> None:
        for matrix in matrices:
            if not (state := self.state[matrix]):  # AdamW loads no state without a step
                state.update(step=torch.zeros(()), exp_avg=torch.zeros_like(matrix))
        first, momentum = matrices[0], group["betas"][0]
        grads, averages = [cast(Tensor, m.grad) for m in matrices], [self.state[m]["exp_avg"] for m in matrices]
        torch._foreach_lerp_(averages, grads, 1 - momentum)
        stacked = torch.stack(grads).lerp_(torch.stack(averages), momentum)  # torch 2.10 shards no `_foreach_lerp`
        whole = orthogonalise(stacked.full_tensor() if isinstance(stacked, DTensor) else stacked)
        updates = [*whole.contiguous()]  # with other strides, a GPU would add them one by one
        if isinstance(first, DTensor):  # each rank has worked on the whole matrices, and keeps its own shards
            updates = [distribute_tensor(m, first.device_mesh, first.placements, src_data_rank=None) for m in updates]
        torch._foreach_mul_(matrices, 1 - group["lr"] * group["weight_decay"])
        torch._foreach_add_(matrices, updates, alpha=-0.2 * group["lr"] * max(first.shape) ** 0.5)


def _batches(matrices: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """The matrices that have a gradient, in lists that can be stacked."""
    alike = defaultdict(list)
    for matrix in matrices:
        if matrix.grad is not None:
            alike[matrix.shape, matrix.dtype, matrix.device, getattr(matrix, "placements", None)].append(matrix)
    for same in alike.values():
        size = max(1, (CPU_BATCH if same[0].is_cpu else GPU_BATCH) // same[0].numel())
        yield from (same[i : i + size] for i in range(0, len(same), size))


def orthogonalise(matrices: Tensor) -> Tensor:
    """Bring the singular values of each of [N, rows, columns] near 1, by five Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    x = matrices.float()
    x = (x / x.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)).to(torch.bfloat16 if x.is_cuda else torch.float32)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.to(matrices.dtype)
