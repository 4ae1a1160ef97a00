"""One run of `kla convert`: load a pretrained model, swap its attention, fit the new parts, save, and score."""

import copy
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from time import monotonic
from typing import Any

import torch
from huggingface_hub import snapshot_download
from torch import nn
from transformers import PreTrainedModel

from kla.convert.fit import scoring
from kla.convert.fit.distillation import distil
from kla.convert.fit.options import ConvertOptions
from kla.convert.fit.progress import Stage, Timer
from kla.convert.fit.recipe import WRITING, Conversion, make_plan
from kla.convert.fit.scoring import Row
from kla.convert.fit.texts import Texts, read_template
from kla.convert.swap.families import attention_layers, owners
from kla.convert.swap.record import record
from kla.convert.swap.replace import replace_attention
from kla.convert.swap.stand_ins import PlainWindow, StandIn, standing_in
from kla.layers.multihead import is_swapped
from kla.layers.window import SINKS
from kla.models.loading import load_model, pick_device, position_limit, save_model, to_device
from kla.output import check_writable, handling_signals

DISTILLATION_STEPS = 500
Rivals = list[tuple[str, Callable[[int], int], nn.Module]]  # a label, the cache's bytes at a length, and a stand-in


def convert(options: ConvertOptions, data: dict[str, Any], started: float) -> None:
    """`data` holds arguments of `TextDataModule`. The command began at the monotonic time `started`."""
    device, before_download = pick_device(options.device), monotonic()
    check_writable(options.out, empty=True)
    folder = _fetch(options.name)
    timer = Timer(options.minutes, started + monotonic() - before_download)
    torch.manual_seed(options.seed)
    model, tokenizer = load_model(folder)
    chosen, dtype, limit = _choose(model, options.layers), model.dtype, position_limit(model)
    # With no window, the model's own weights learn too.
    model = model.to(device, torch.float32) if options.window == 0 else to_device(model, device)
    plan = None if options.window == 0 else make_plan(model, chosen.values(), options)
    window = plan.window if plan else 0
    texts = Texts(tokenizer, data, max(1024, 4 * window) if window else 512, limit, options.seed)
    timer.seconds_per_token = scoring.seconds_per_token(model, texts.held_out)

    with handling_signals(timer.stop):  # a signal ends the fit early, and what it has learned is saved
        if plan and plan.readings:
            texts.write(model, plan.readings, Stage("writing", timer, WRITING))
        rows, rivals = (_with_window if window else _without_window)(model, chosen, texts, options, timer)
        weights = {key: t.to(dtype) if t.is_floating_point() else t for key, t in model.state_dict().items()}
        save_model(options.out, model, weights, tokenizer, overwrite=False)
    print(f"model folder: {options.out}", flush=True)
    if timer.is_stopped:
        return

    del weights
    model.to("meta")  # the saved model is scored, and a device need not hold both
    model = to_device(load_model(options.out)[0], device)
    longest = min(scoring.LONGEST, limit or scoring.LONGEST) if window else texts.seq_len
    quizzes = scoring.make_quizzes(texts, longest, timer.tokens_left / 3 if window else float("inf"))
    length, layers = len(quizzes[0].ids), [layer for layer in attention_layers(model).values() if is_swapped(layer)]
    planned: list[tuple[Row, AbstractContextManager[None]]] = [
        (Row(label, size(length)), standing_in(layers, [stand_in] * len(layers))) for label, size, stand_in in rivals
    ]
    planned.append((Row("converted", scoring.cache_size(model)(length)), nullcontext()))
    for _, (row, attention) in zip(Stage("scoring", timer, 1).steps(len(planned), len(planned)), planned, strict=True):
        with attention:
            rows.append(row.scored(model, quizzes))
    print(scoring.table(rows, length, model.dtype), flush=True)
    if window and (rows[-1].perplexity > 1.001 * rows[-2].perplexity or rows[-1].recalled < rows[-2].recalled):
        print(
            "warning: on this text the converted model is worse than a plain window; "
            "give it more --minutes or --memory, or a longer --window",
            file=sys.stderr,
        )


def _with_window(
    model: PreTrainedModel, chosen: dict[str, nn.Module], texts: Texts, options: ConvertOptions, timer: Timer
) -> tuple[list[Row], Rivals]:
    original_size = scoring.cache_size(model)
    replace_attention(model, None if options.layers is None else list(chosen), window=1)
    layers, template = list(filter(is_swapped, chosen.values())), read_template(texts.tokenizer)
    if template:
        owners(model)[layers[0]].config.kalman["template"] = template._asdict()
    recipe = Conversion(model, layers, options, is_chat=template is not None)
    layouts = recipe.fit(texts, timer)
    record(model)
    kept = [n for layout in layouts for n in layout.keep]
    print(f"window: {layouts[0].window:,} tokens")
    print(f"older tokens: {min(kept):,} to {max(kept):,} in a head, and {sum(kept) / len(kept):,.0f} on average")

    ours, token, size = recipe.prices.bytes(layouts), recipe.prices.token, scoring.cache_size(model)
    plain = PlainWindow(-(-ours // token) - SINKS)

    def plain_size(length: int) -> int:
        return size(length) - ours + token * min(length, plain.window + SINKS)

    return [], [("original", original_size, StandIn()), (f"plain window of {plain.window}", plain_size, plain)]


def _without_window(
    model: PreTrainedModel, chosen: dict[str, nn.Module], texts: Texts, options: ConvertOptions, timer: Timer
) -> tuple[list[Row], Rivals]:
    quizzes, started = scoring.make_quizzes(texts, texts.seq_len, float("inf")), monotonic()
    rows = [Row("original", scoring.cache_size(model)(len(quizzes[0].ids))).scored(model, quizzes)]
    timer.end -= 2 * (monotonic() - started)  # for saving, and for the last row
    teachers = {layer: copy.deepcopy(layer) for layer in chosen.values()}
    replace_attention(model, None if options.layers is None else list(chosen))
    rows.append(Row("after the swap", scoring.cache_size(model)(len(quizzes[0].ids))).scored(model, quizzes))
    model.set_attn_implementation("sdpa" if model._supports_sdpa else "eager")  # the teachers need its masks
    teachers = {layer: teacher for layer, teacher in teachers.items() if is_swapped(layer)}
    stage = Stage("distilling", timer, 0.95)
    distil(model, teachers, texts.batches(), stage, options.steps_or(DISTILLATION_STEPS), options.lr)
    return rows, []


def _choose(model: PreTrainedModel, layers: list[int] | None) -> dict[str, nn.Module]:
    softmax = {path: module for path, module in attention_layers(model).items() if not is_swapped(module)}
    if not softmax:
        raise ValueError(
            f"{type(model).__name__} has no softmax attention to swap; give a transformer, such as GPT-2 and Llama"
        )
    known = {getattr(module, "layer_idx", index): path for index, (path, module) in enumerate(softmax.items())}
    if wrong := [layer for layer in layers or [] if layer not in known]:
        raise ValueError(f"no softmax layer {wrong[0]}; choose --layers from {' '.join(map(str, known))}")
    return {path: softmax[path] for index, path in known.items() if layers is None or index in layers}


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
