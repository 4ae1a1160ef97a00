"""The learning rate over a run, and the clock that fits a run to `--minutes`."""

import math
from dataclasses import dataclass
from time import monotonic

from lightning.pytorch import Callback, LightningModule, Trainer

WARMUP_TIME = 0.1  # the largest share of the minutes that a warm-up takes
DECAY_FRACTION = 0.7


class Clock(Callback):
    """Counts the seconds of a run over all its launches, and makes the last step that fits in `minutes` the last.

    The first step of a launch is free, since it may compile kernels. Every rank goes by the first rank's clock.
    """

    def __init__(self, minutes: float | None = None) -> None:
        self.limit = 60 * (minutes or math.inf)
        self.seconds, self.steps, self.is_last = 0.0, 0, False
        self.mark: float | None = None

    @property
    def used(self) -> float:
        """The share of the time."""
        return self.seconds / self.limit

    @property
    def step_share(self) -> float:
        """The share of the time that a step takes."""
        return self.used / max(1, self.steps)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._plan(trainer)

    def on_train_batch_end(  # type: ignore[override]
        self, trainer: Trainer, module: LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        if (batch_idx + 1) % trainer.accumulate_grad_batches:
            return
        now = monotonic() if self.limit == math.inf else trainer.strategy.broadcast(monotonic())
        if self.mark is not None:
            self.seconds, self.steps = min(self.limit, self.seconds + now - self.mark), self.steps + 1
        self.mark = now
        if self.is_last:
            self.seconds = self.limit  # so that a resumed run knows that it has ended
        elif trainer.global_step != trainer.max_steps:
            self._plan(trainer)

    def _plan(self, trainer: Trainer) -> None:
        self.is_last = self.used + 2 * self.step_share > 1
        if self.is_last:
            trainer.fit_loop.epoch_loop.max_steps = trainer.global_step + 1

    def state_dict(self) -> dict[str, float]:
        return {"seconds": self.seconds, "steps": self.steps}

    def load_state_dict(self, state_dict: dict[str, float]) -> None:
        self.seconds, self.steps = state_dict["seconds"], int(state_dict["steps"])


@dataclass
class Schedule:
    """The fields are options of `LanguageModule`."""

    kind: str
    lr: float
    final_lr_ratio: float
    warmup_steps: int
    decay_fraction: float

    def __post_init__(self) -> None:
        if not 0 < self.lr < math.inf:
            raise ValueError(f"lr must be positive, got {self.lr}")
        for name in ("final_lr_ratio", "warmup_steps"):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must be at least 0, got {getattr(self, name)}")
        if not 0 < self.decay_fraction <= 1:
            raise ValueError(f"decay_fraction must be in (0, 1], got {self.decay_fraction}")
        if self.kind == "cosine" and self.decay_fraction != DECAY_FRACTION:
            raise ValueError("a cosine decays all the way; leave out decay_fraction, or set --model.schedule wsd")

    def rate(self, step: int, max_steps: int, clock: Clock, previous: float) -> float:
        """At `step`, which counts from 0, after a step at the rate `previous`. With no limit, `max_steps` is -1."""
        total, floor = max_steps if max_steps > 0 else math.inf, self.final_lr_ratio
        if self.kind == "cosine":
            if step < self.warmup_steps and clock.used < WARMUP_TIME:
                return self.lr * max((step + 1) / self.warmup_steps, clock.used / WARMUP_TIME)
            progress = max((step - self.warmup_steps) / max(1, total - self.warmup_steps), clock.used)
            return self.lr * (floor + (1 - floor) * (1 + math.cos(math.pi * min(1.0, progress))) / 2)
        left = 1 - max(step / total, clock.used)
        target = self.lr * (floor + (1 - floor) * min(1.0, left / self.decay_fraction))
        # The warm-up is a limit on every rise, so it also serves a run that is extended after its decay began.
        rise = max(1 / max(1, self.warmup_steps), clock.step_share / WARMUP_TIME)
        return min(target, previous + self.lr * rise)
