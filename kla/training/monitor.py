"""What a run shows: the progress bar, metrics.csv, the plot, and the same numbers for any Lightning logger."""

import csv
import math
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from kla.output import staged_file
from kla.training.checkpoints import Diverged, Interrupted
from kla.training.health import filters

COLUMNS = ("step", "loss", "lr", "grad_norm", "tokens_per_second", "data_share", "val_loss", "val_accuracy")


def read_metrics(path: Path) -> list[dict[str, float]]:
    """The rows, without their empty cells. A crash may have cut the last line short."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    try:
        return [{name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(lines)]
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}); move it away to go on with a new log") from None


class Monitor(Callback):
    """Means since the last row. The clock runs only while data is fetched and steps are taken."""

    def __init__(self, out: Path) -> None:
        self.path = out / "metrics.csv"
        self.clock: Any
        self._clear()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        health = [f"{name}/{index}" for name in ("gain", "variance") for index in filters(module.model)]
        self.columns = [*COLUMNS, *health]
        if trainer.is_global_zero:  # what came after the checkpoint is about to happen again
            kept = [row for row in read_metrics(self.path) if row["step"] <= trainer.global_step]
            with staged_file(self.path) as staged:
                staged.write_text(",".join(self.columns) + "\n" + "".join(map(self._line, kept)))
        self.clock = None

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        now = perf_counter()
        self.waited += 0 if self.clock is None else now - self.clock
        self.clock = now

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.losses.append(outputs["batch_loss"].item())
        self.tokens += batch["input_ids"].numel() * trainer.world_size
        self.worked += perf_counter() - self.clock
        self.clock = perf_counter()
        if (batch_idx + 1) % trainer.accumulate_grad_batches or not module.is_logged(trainer.global_step):
            return
        local = {"loss": sum(self.losses) / len(self.losses), **module.health}
        means = trainer.strategy.reduce(torch.tensor(list(local.values()), device=module.device)).tolist()
        seconds = self.waited + self.worked
        row = dict(zip(local, means, strict=True)) | {
            "lr": trainer.optimizers[0].param_groups[0]["lr"],
            "grad_norm": module.grad_norm.item(),
            "tokens_per_second": self.tokens / seconds,
            "data_share": self.waited / seconds,
        }
        self._record(trainer, row)
        self._clear()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.sanity_checking and trainer.state.fn == "fit":
            self._record(trainer, module.validation)
            if not trainer.should_stop:
                self._plot(trainer)
        self.clock = None

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._plot(trainer)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if isinstance(exception, Interrupted | Diverged):
            self._plot(trainer)

    def _plot(self, trainer: Trainer) -> None:
        if trainer.is_global_zero:
            plot_metrics(self.path, self.path.with_name("loss.png"))

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self.clock = None

    def _clear(self) -> None:
        self.losses: list[float] = []
        self.tokens, self.waited, self.worked = 0, 0.0, 0.0
        self.clock = None

    def _line(self, row: dict[str, float]) -> str:
        cells = (f"{row[name]:.6g}" if name in row else "" for name in self.columns[1:])
        return f"{row['step']:.0f},{','.join(cells)}\n"

    def _record(self, trainer: Trainer, row: dict[str, float]) -> None:
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                logger.log_metrics(row, trainer.global_step)
                logger.save()
            row = row | {"step": trainer.global_step}
            with open(self.path, "a") as file:
                file.write(self._line(row))
            if isinstance(trainer.progress_bar_callback, Progress):
                trainer.progress_bar_callback.show(row)


class Progress(ProgressBar):
    """Counts steps on standard error. In a file or a pipe, there is a line for each logged row and no bar."""

    bar: Any = None

    def enable(self) -> None: ...

    def disable(self) -> None: ...

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        hidden = not (trainer.is_global_zero and sys.stderr.isatty())
        total = trainer.max_steps if trainer.max_steps > 0 else None
        self.bar = tqdm(total=total, initial=trainer.global_step, unit="step", disable=hidden, leave=False)
        self.last = ""

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        self.bar.update(trainer.global_step - self.bar.n)

    def show(self, row: dict[str, float]) -> None:
        line = f"step {row['step']:>6}"
        if "val_loss" in row:
            self.bar.write(f"{line}  validation loss {row['val_loss']:.4f}{self.last}", sys.stderr)
            return
        speed, health = f"loss {row['loss']:.4f}  {row['tokens_per_second']:,.0f} tokens/s", ""
        for name in ("gain", "variance"):
            if values := [f"{value:.2g}" for key, value in row.items() if key.startswith(name)]:
                health += f"  {name} {' '.join(values)}"
        if self.bar.disable:
            self.bar.write(f"{line}  {speed}{health}", sys.stderr)
        else:
            self.bar.set_postfix_str(speed)
            self.last = health

    def on_train_end(self, *_: Any) -> None:  # type: ignore[override]
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end  # type: ignore[assignment]


def plot_metrics(metrics: Path, image: Path) -> None:
    """The losses, and beside them each filter's gain and variance."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    rows = read_metrics(metrics)
    if not rows:
        return
    names = list(dict.fromkeys(name for row in rows for name in row))
    panels = {
        "loss (nats a token)": {
            name: label for name, label in (("loss", "training"), ("val_loss", "validation")) if name in names
        }
    }
    for kind in ("gain", "variance"):
        if layers := {name: f"layer {name.split('/')[1]}" for name in names if name.startswith(kind)}:
            panels[f"mean {kind}"] = layers
    figure = Figure(figsize=(4.5 * len(panels), 3.5), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for place, (name, label) in enumerate(curves.items()):
            points = [(row["step"], row[name]) for row in rows if name in row]
            color = colormaps["viridis"](place / len(curves)) if "/" in name else None
            marker = "o" if name == "val_loss" or len(points) == 1 else ""
            axes.plot(*zip(*points, strict=True), label=label, color=color, marker=marker)
        axes.set(title=title, xlabel="step", ylim=(0, 1.1 * axes.get_ylim()[1]) if "mean" in title else None)
        axes.legend(fontsize="small", ncols=math.ceil(len(curves) / 8))
    figure.savefig(image, dpi=110)
