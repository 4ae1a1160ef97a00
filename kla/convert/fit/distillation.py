"""With no window: teach each swapped layer, its projections too, to give the output of the softmax layer.

During a training step every layer passes on its teacher's output, not its own. So each sees the inputs of the original
model, no gradient crosses a layer, and nothing after the last swapped layer has to run. This follows LoLCATs (arXiv
2410.10254).
"""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from kla.convert.fit.progress import Stage

WARMUP = 20  # steps


class _LastLayerDone(Exception):
    pass


def distil(
    model: PreTrainedModel,
    teachers: dict[nn.Module, nn.Module],
    batches: Iterator[Tensor],
    stage: Stage,
    steps: int | None,
    lr: float,
) -> None:
    """`teachers` maps each swapped layer of `model` to its softmax original."""
    model.requires_grad_(False)
    groups = []
    for student, teacher in teachers.items():
        teacher.requires_grad_(False)
        for name, weight in student.requires_grad_(True).named_parameters():
            # A kept matrix moves in proportion to its size, which differs tenfold between families of models.
            scale = 1.0 if weight.ndim < 2 else 0.1 if name.startswith("heads.") else weight.std().item()
            groups.append({"params": [weight], "peak": lr * scale})
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.95), fused=True)
    for step in stage.steps(steps):
        error = _relative_error(model, teachers, next(batches).to(model.device))
        if not error.isfinite():
            raise ValueError(f"the fit diverged at step {step + 1}; use a smaller --lr")
        error.backward()
        for group in optimizer.param_groups:
            group["lr"] = group["peak"] * min(1.0, (step + 1) / WARMUP) * (1 - stage.progress)
        optimizer.step()
        optimizer.zero_grad()
        stage.note = f"relative error {error.item():.4f}"


def _relative_error(model: PreTrainedModel, teachers: dict[nn.Module, nn.Module], ids: Tensor) -> Tensor:
    """The squared error over the variance of the teacher's output, so that every layer counts alike."""
    errors = []

    def compare(teacher: nn.Module, student: nn.Module, args: tuple, kwargs: dict, output: tuple) -> tuple:
        target = teacher(**kwargs["attention_mask"].given)
        errors.append((output[0] - target[0]).square().mean() / target[0].var((0, 1)).mean().add(1e-12))
        if student is list(teachers)[-1]:
            raise _LastLayerDone
        return target

    with ExitStack() as hooks, suppress(_LastLayerDone):
        for student, teacher in teachers.items():
            hooks.enter_context(student.register_forward_hook(partial(compare, teacher), with_kwargs=True))
        model(ids, use_cache=False)
    return torch.stack(errors).mean()
