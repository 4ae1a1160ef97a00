"""With no window: teach each swapped layer, its projections too, to give the output of the softmax layer.

During a training step every layer passes on its teacher's output, not its own. So each sees the inputs of the original
model, no gradient crosses a layer, and nothing after the last swapped layer has to run.
"""

import math
import sys
from contextlib import ExitStack, suppress
from functools import partial
from time import monotonic
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from kla.data.indexed import Batch

WARMUP = 20  # steps


class _LastLayerDone(Exception):
    pass


class Timed(LightningModule):
    """A run that ends after its steps or its seconds, and prints a line for every twentieth of that."""

    def __init__(self, model: Any, lr: float, seconds: float) -> None:
        super().__init__()
        self.model, self.lr, self.seconds = model, lr, seconds
        self.shown, self.errors = (-1, ""), list[float]()

    def on_train_start(self) -> None:
        self.started = monotonic()

    def progress(self) -> float:
        """The share that is used of the steps or of the time, whichever is larger."""
        steps = self.trainer.max_steps if self.trainer.max_steps > 0 else math.inf
        return min(1.0, max(self.global_step / steps, (monotonic() - self.started) / self.seconds))

    def pace(self, optimizer: torch.optim.Optimizer, share: float) -> None:
        """Set the rates to a share of their peaks."""
        for group in optimizer.param_groups:
            group["lr"] = group["peak"] * share
        if self.progress() == 1:
            self.trainer.should_stop = True

    def report(self, name: str, error: Tensor) -> None:
        if not error.isfinite():
            raise ValueError(f"the fit diverged at step {self.global_step + 1}; use a smaller --lr")
        self.errors = [*self.errors, error.item()] if name == self.shown[1] else [error.item()]
        if (line := (int(20 * self.progress()), name)) != self.shown:
            self.say(
                f"{line[0] / 20:4.0%}  step {self.global_step + 1:>6}  {name} {sum(self.errors) / len(self.errors):.4f}"
            )
            self.shown, self.errors = line, []

    def say(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)


class Distillation(Timed):
    """`teachers` maps the name of each swapped layer of `model` to its softmax original."""

    def __init__(self, model: Any, teachers: dict[str, nn.Module], lr: float, seconds: float) -> None:
        super().__init__(model.requires_grad_(False), lr, seconds)
        self.teachers = nn.ModuleList(teachers.values()).requires_grad_(False)
        self.students = [model.get_submodule(name).requires_grad_(True) for name in teachers]

    def training_step(self, batch: Batch) -> Tensor:
        """The squared error over the variance of the teacher's output, so that every layer counts alike."""
        errors = []

        def compare(teacher: nn.Module, student: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
            target = teacher(**kwargs["attention_mask"].given)
            errors.append((output[0] - target[0]).square().mean() / target[0].var((0, 1)).mean().add(1e-12))
            if student is self.students[-1]:
                raise _LastLayerDone
            return target

        with ExitStack() as hooks, suppress(_LastLayerDone):
            for student, teacher in zip(self.students, self.teachers, strict=True):
                hooks.enter_context(student.register_forward_hook(partial(compare, teacher), with_kwargs=True))
            self.model(batch["input_ids"], use_cache=False)
        error = torch.stack(errors).mean()
        self.report("relative error", error)
        return error

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """A kept matrix moves in proportion to its size, which differs tenfold between families of models."""
        groups = []
        for student in self.students:
            for name, weight in student.named_parameters():
                scale = 1.0 if weight.ndim < 2 else 0.1 if name.startswith("heads.") else weight.std().item()
                groups.append({"params": [weight], "peak": self.lr * scale})
        return torch.optim.Adam(groups, betas=(0.9, 0.95), fused=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.pace(optimizer, min(1.0, (self.global_step + 1) / WARMUP) * (1 - self.progress()))
