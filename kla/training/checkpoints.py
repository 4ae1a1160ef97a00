"""Checkpoints that survive a crash, and the rules for when a run saves and stops."""

import math
import shlex
import signal
import threading
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from kla.models.loading import save_model
from kla.old_formats.config import UNCHOSEN
from kla.output import staged_file, stop_signals
from kla.storage import check_format
from kla.training.language import LanguageModule

FORMAT_VERSION = 3  # which adds Muon and the clock
LAST = "checkpoints/last.ckpt"


class Interrupted(Exception):
    """A signal has stopped the run, and it is saved."""

    def __init__(self, number: int, step: int, out: Path) -> None:
        name, command = signal.Signals(number).name, shlex.join(["kla", "train", "--resume", "--out", str(out)])
        super().__init__(f"stopped by {name} and saved at step {step}; go on with: {command}")
        self.exit_code = 128 + number


class Diverged(ValueError):
    """The loss or the weights are no longer finite."""


class AtomicCheckpointIO(TorchCheckpointIO):
    """Write beside the target, flush to the disk, then rename."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        try:
            with staged_file(path) as staged, open(staged, "wb") as file:
                torch.save(checkpoint, file)
        except RuntimeError as error:  # torch wraps a failed write
            cause = error.__context__ or error
            raise OSError(f"cannot write {path}: {cause}; any earlier checkpoint is intact, for --resume") from error


def check_checkpoint(path: Path, module: LanguageModule) -> tuple[int, float]:
    """Its step and the seconds on its clock, if it is whole, of a known format and of this model."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch writes checksums, but does not read them
                raise zipfile.BadZipFile
        checkpoint = torch.load(path, "cpu", weights_only=True, mmap=True)
        header, step = checkpoint["kla"], checkpoint["global_step"]
    except Exception as error:
        raise ValueError(
            f"{path} is damaged, or is not a checkpoint of kla train; restore a copy of it, or start a new run"
        ) from error
    check_format(header.get("format_version"), FORMAT_VERSION, str(path))
    fixed = module.architecture | {"optimizer": module.optimizer_name}
    older = UNCHOSEN if header["architecture"] else {}
    for name, saved in (older | {"optimizer": header.get("optimizer", "adamw")} | header["architecture"]).items():
        if (wanted := fixed.get(name, False)) != saved:
            raise ValueError(f"model.{name} is {saved} in {path}, and cannot change to {wanted}")
    return step, checkpoint["callbacks"].get(module.clock.state_key, {}).get("seconds", 0.0)


class Guard(Callback):
    """Saves every so many steps, at the end, and on Ctrl-C or SIGTERM. Stops on a loss that is not finite."""

    def __init__(self, out: Path, every: int, saved_step: int) -> None:
        self.out, self.every, self.saved_step = out, every, saved_step
        self.signal = 0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # These replace Lightning's handlers, and Lightning puts the original ones back when the fit ends.
        if threading.current_thread() is threading.main_thread():
            for number in stop_signals():
                signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: Any) -> None:
        if self.signal == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.signal = number

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        broken, received = not math.isfinite(outputs["batch_loss"].item()), self.signal
        if trainer.world_size > 1:  # what one rank sees, all must act on at the same step
            flags = torch.tensor([float(broken), float(received)], device=module.device)
            broken, received = map(int, trainer.strategy.reduce(flags, reduce_op="max").tolist())  # type: ignore[assignment]
        if broken:
            self._diverged("the loss is", batch_idx // trainer.accumulate_grad_batches + 1)
        if (batch_idx + 1) % trainer.accumulate_grad_batches:
            return
        step = trainer.global_step
        if step == trainer.max_steps:
            trainer.should_stop = True  # which makes Lightning validate once more
        elif received:
            self.save(trainer, module)
            raise Interrupted(received, step, self.out)
        if trainer.should_stop or step % self.every == 0:
            self.save(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.global_step > self.saved_step:  # another callback has ended the run
            self.save(trainer, module)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["kla"] = {
            "format_version": FORMAT_VERSION,
            "architecture": module.architecture,
            "optimizer": module.optimizer_name,
        }

    def save(self, trainer: Trainer, module: Any) -> None:
        state = trainer.strategy.lightning_module_state_dict()
        weights = {k.removeprefix("model."): v for k, v in state.items() if k.startswith("model.")}
        if not trainer.strategy.broadcast(all(t.isfinite().all() for t in state.values())):
            self._diverged("the weights are", trainer.global_step)
        if trainer.is_global_zero:  # the model first: a last checkpoint then implies the last model
            tokenizer = getattr(trainer.datamodule, "tokenizer", None)  # type: ignore[attr-defined]
            save_model(self.out / "model", module.model, weights, tokenizer)
        trainer.save_checkpoint(self.out / LAST, weights_only=False)
        self.saved_step = trainer.global_step

    def _diverged(self, what: str, step: int) -> None:
        kept = f"the checkpoint of step {self.saved_step} is kept" if self.saved_step else "nothing was saved yet"
        raise Diverged(f"{what} not finite at step {step}; {kept}; try --resume with a lower --model.lr")
