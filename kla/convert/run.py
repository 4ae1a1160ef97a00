"""One run of `kla convert`: load a pretrained model, swap its attention, distil, and save."""

import copy
import logging
import math
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from huggingface_hub import snapshot_download
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tqdm import tqdm

from kla.convert.distillation import Distillation
from kla.convert.families import attention_layers
from kla.convert.swap import replace_attention
from kla.data.indexed import IGNORE
from kla.data.text import TextDataModule
from kla.layers.attention import check_sizes
from kla.layers.filters import is_swapped, wide
from kla.models.loading import load_model, pick_device, position_limit, save_model

SCORED_TOKENS = 32_768  # at most, spread evenly over the held-out text
DEFAULT_STEPS = 500


def convert(
    name: str,
    out: Path,
    data: dict[str, Any],
    report: Callable[[str, float], None],
    *,
    layers: list[int] | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    lr: float = 0.02,
    seed: int = 0,
) -> None:
    """`data` holds arguments of `TextDataModule`. `report` gets the held-out perplexity at each stage."""
    check_sizes(steps=steps)
    if not lr > 0 or not (minutes is None or minutes > 0):
        raise ValueError(f"--lr and --minutes must be positive, got {lr} and {minutes}")
    _check_free(out)
    torch.manual_seed(seed)
    model, tokenizer = load_model(_fetch(name))
    seq_len = min(data["seq_len"], position_limit(model) or data["seq_len"])
    data = data | {"tokenizer": tokenizer, "seq_len": seq_len, "seed": seed}
    text = TextDataModule(**data)
    if not text.val_samples:
        raise ValueError("no text is held out to measure perplexity on; use more text or a larger --data.val_fraction")

    dtype, device = model.dtype, pick_device(None)
    model.to(device, torch.float32)  # half precision would lose the small updates
    softmax = {path: module for path, module in attention_layers(model).items() if not is_swapped(module)}
    _check_layers(model, layers, softmax)
    report("teacher", _perplexity(model, text))
    teachers = {path: copy.deepcopy(old) for path, old in softmax.items() if not layers or old.layer_idx in layers}
    replace_attention(model, layers).set_attn_implementation("sdpa")  # the teachers need its masks
    report("after the swap", _perplexity(model, text))

    module = Distillation(model, teachers, lr, 60 * (minutes or math.inf))
    _fit(module, text, steps or (-1 if minutes else DEFAULT_STEPS))
    _check_free(out)
    save_model(out, model, model.to(dtype).state_dict(), tokenizer)
    report("after distillation", _perplexity(model.to(device), text))


def _check_free(out: Path) -> None:
    if out.exists() and (out.is_file() or any(out.iterdir())):
        raise FileExistsError(f"{out} exists and is not an empty folder; choose another --out")
    out.parent.mkdir(parents=True, exist_ok=True)


def _check_layers(model: Any, layers: list[int] | None, softmax: dict[str, Any]) -> None:
    """Before any time is spent on the teacher's perplexity."""
    if not softmax:
        raise ValueError(
            f"{type(model).__name__} has no softmax attention to swap; GPT-2 and Llama models are supported"
        )
    known = [module.layer_idx for module in softmax.values()]
    if wrong := [layer for layer in layers or [] if layer not in known]:
        raise ValueError(f"no softmax layer {wrong[0]}; choose --layers from {' '.join(map(str, known))}")


def _fetch(name: str) -> str:
    if Path(name).expanduser().exists():
        return name
    try:
        return snapshot_download(
            name, allow_patterns=["*.json", "*.txt", "*.model", "*.safetensors"], ignore_patterns=["*/*"]
        )
    except Exception as error:  # the hub's client has many kinds
        cause = " ".join(str(error).split())[:200]
        raise FileNotFoundError(f"{name} is no folder, and the hub did not serve it: {cause}") from error


@torch.no_grad()
def _perplexity(model: Any, text: TextDataModule) -> float:
    count = min(text.val_samples, max(1, SCORED_TOKENS // text.seq_len))
    nats, tokens = 0.0, 0
    for place in tqdm(range(count), desc="scoring", unit="window", leave=False, disable=None):
        sample = place * text.val_samples // count
        batch = text.val_batch(range(sample, sample + 1))
        logits, labels = model(batch["input_ids"].to(model.device), use_cache=False).logits[0], batch["labels"][0]
        nats += F.cross_entropy(wide(logits), labels.to(model.device), reduction="sum").item()
        tokens += int((labels != IGNORE).sum())
    return torch.tensor(nats / tokens).exp().item()


def _fit(module: Distillation, text: TextDataModule, steps: int) -> None:
    """Ctrl-C and SIGTERM end the distillation early, and keep what it has learned."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    off = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    options: dict[str, Any] = {"accelerator": module.model.device.type, "devices": 1, "limit_val_batches": 0, **off}
    trainer = Trainer(max_steps=steps, max_epochs=-1, callbacks=[_Progress()], **options)

    def stop(*_: object) -> None:
        print("stopped early; saving what was learned", file=sys.stderr)
        trainer.should_stop = True

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings(), suppress(SIGTERMException):
            warnings.filterwarnings("ignore", module="lightning")  # advice on workers and on layers in eval mode
            trainer.fit(module, text.train_dataloader())
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Progress(Callback):
    """A line for every twentieth of the run."""

    def __init__(self) -> None:
        self.shown = -1
        self.errors: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:  # type: ignore[override]
        self.errors.append(module.error)
        if (part := int(20 * module.progress())) > self.shown:
            error = sum(self.errors) / len(self.errors)
            print(f"{part / 20:4.0%}  step {trainer.global_step:>6}  relative error {error:.4f}", file=sys.stderr)
            self.shown, self.errors = part, []
