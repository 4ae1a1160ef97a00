"""One run of `kla convert`: load a pretrained model, swap its attention, fit the filters, save, and score."""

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
from huggingface_hub import snapshot_download
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from kla.convert.distillation import Distillation, Timed
from kla.convert.families import attention_layers
from kla.convert.fitting import Fitting, standing_in
from kla.convert.lessons import Softmax
from kla.convert.scoring import Result, cache_bytes, perplexity, plain_window
from kla.convert.swap import replace_attention
from kla.data.text import TextDataModule
from kla.layers.attention import check_sizes
from kla.layers.multihead import is_swapped
from kla.layers.window import SINKS, check_window
from kla.models.loading import load_model, pick_device, position_limit, save_model, to_device

DEFAULT_STEPS = 500


def convert(
    name: str,
    out: Path,
    data: dict[str, Any],
    report: Callable[[Result], None],
    *,
    layers: list[int] | None = None,
    window: int = 64,
    keep: int | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    lr: float = 0.02,
    seed: int = 0,
    device: str | None = None,
) -> None:
    """`data` holds arguments of `TextDataModule`. `report` gets the held-out score of each model."""
    keep = (128 if window else 0) if keep is None else keep
    check_sizes(steps=steps)
    check_window(window, keep)
    if not lr > 0 or not (minutes is None or minutes > 0):
        raise ValueError(f"--lr and --minutes must be positive, got {lr} and {minutes}")
    place = pick_device(device)
    _check_free(out)
    torch.manual_seed(seed)
    model, tokenizer = load_model(_fetch(name))
    softmax = {path: module for path, module in attention_layers(model).items() if not is_swapped(module)}
    chosen = _choose(model, layers, softmax)
    seq_len = (1024 if window else 512) if data["seq_len"] is None else data["seq_len"]
    seq_len = min(seq_len, position_limit(model) or seq_len)  # the original's
    data = data | {"tokenizer": tokenizer, "seq_len": seq_len, "seed": seed}
    text = TextDataModule(**data)
    if not text.val_samples:
        raise ValueError("no text is held out to measure perplexity on; use more text or a larger --data.val_fraction")

    dtype = model.dtype
    model = to_device(model, place) if window else model.to(place, torch.float32)  # there its own weights learn too
    original = cache_bytes(model, seq_len)
    teachers = {} if window else {path: copy.deepcopy(softmax[path]) for path in chosen}
    replace_attention(model, None if layers is None else chosen, window=window, keep=keep)
    swapped = {path: softmax[path] for path in chosen if is_swapped(softmax[path])}
    seconds, steps = 60 * (minutes or math.inf), steps or (-1 if minutes else DEFAULT_STEPS)
    if window:
        filtered, size = list(swapped.values()), plain_window(model, list(swapped.values()), seq_len)
        for label, stand_in in (("original", Softmax()), (f"plain window of {size.window}", Softmax(size.window))):
            with standing_in(filtered, [stand_in] * len(filtered)):
                report(Result(label, perplexity(model, text), size.bytes if stand_in.window else original, seq_len))
        if seq_len > window + SINKS:
            _fit(Fitting(model, filtered, lr, seconds), text, steps)
        else:
            warnings.warn(f"no token leaves a window of {window} within {seq_len}, so nothing is fitted", stacklevel=2)
    else:
        _distil(model, {path: teachers[path] for path in swapped}, text, report, original, (lr, seconds, steps))

    _check_free(out)
    weights = {key: t.to(dtype) if t.is_floating_point() else t for key, t in model.state_dict().items()}
    save_model(out, model, weights, tokenizer)
    model.to("meta")  # the saved model is scored, and a device need not hold both
    saved = to_device(load_model(out)[0], place)
    report(Result("converted", perplexity(saved, text), cache_bytes(saved, seq_len), seq_len))


def _distil(
    model: Any, teachers: dict[str, Any], text: TextDataModule, report: Callable[[Result], None], size: int, plan: Any
) -> None:
    model.set_attn_implementation("sdpa" if model._supports_sdpa else "eager")  # the teachers need its masks
    students = {path: model.get_submodule(path) for path in teachers}
    for label, layers in (("original", teachers), ("after the swap", students)):
        for path, layer in layers.items():
            model.set_submodule(path, layer)
        size = size if layers is teachers else cache_bytes(model, text.seq_len)
        report(Result(label, perplexity(model, text), size, text.seq_len))
    _fit(Distillation(model, teachers, *plan[:2]), text, plan[2])


def _check_free(out: Path) -> None:
    if out.exists() and (out.is_file() or any(out.iterdir())):
        raise FileExistsError(f"{out} exists and is not an empty folder; choose another --out")
    out.parent.mkdir(parents=True, exist_ok=True)


def _choose(model: Any, layers: list[int] | None, softmax: dict[str, Any]) -> list[str]:
    if not softmax:
        raise ValueError(
            f"{type(model).__name__} has no softmax attention to swap; give a transformer, such as GPT-2 and Llama"
        )
    known = {getattr(module, "layer_idx", index): path for index, (path, module) in enumerate(softmax.items())}
    if wrong := [layer for layer in layers or [] if layer not in known]:
        raise ValueError(f"no softmax layer {wrong[0]}; choose --layers from {' '.join(map(str, known))}")
    return [path for index, path in known.items() if layers is None or index in layers]


def _fetch(name: str) -> str:
    if Path(name).expanduser().exists():
        return name
    try:
        return snapshot_download(
            name, allow_patterns=["*.json", "*.txt", "*.model", "*.jinja", "*.safetensors"], ignore_patterns=["*/*"]
        )
    except Exception as error:  # the hub's client has many kinds
        cause = " ".join(str(error).split())[:200]
        raise FileNotFoundError(f"{name} is no folder, and the hub did not serve it: {cause}") from error


def _fit(module: Timed, text: TextDataModule, steps: int) -> None:
    """Ctrl-C and SIGTERM end the fit early, and keep what it has learned."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    off = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    device = module.model.device
    options: dict[str, Any] = {"accelerator": device.type, "devices": [device.index] if device.index else 1, **off}
    trainer = Trainer(max_steps=steps, max_epochs=-1, limit_val_batches=0, **options)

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
