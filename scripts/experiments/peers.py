"""Run `kla train` with one of our mixers or with a peer in its place. tasks.py and language.py share this."""

import json
import logging
import math
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn
from transformers.models.qwen3_next.modeling_qwen3_next import Qwen3NextConfig, Qwen3NextGatedDeltaNet

from kla.layers.conv import ShortConv
from kla.layers.inputs import TokenInfo
from kla.training.run import Run

MODELS = {
    "config": "",
    "diagonal": "--model.mixers diagonal --model.rotate false",
    "full": "--model.mixers full --model.rotate false",
    "rotating": "--model.mixers full --model.rotate true",
    "window": "--model.mixers window --model.sliding_window 128",
    "hybrid": "--model.mixers [diagonal,window] --model.sliding_window 128",
    "full-hybrid": "--model.mixers [full,window] --model.sliding_window 128",
    "sparse-hybrid": "--model.mixers [diagonal,diagonal,diagonal,window] --model.sliding_window 128",
    **dict.fromkeys(["softmax", "gru", "deltanet"], "--model.mixers softmax --model.rotate false"),
}


class Recurrent(nn.GRU):
    def forward(self, x: Tensor, *_: Any, **__: Any) -> Tensor:  # type: ignore[override]
        return super().forward(x)[0]


class Encoder(ShortConv):
    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(x, None, TokenInfo())[0]


class DeltaNet(Qwen3NextGatedDeltaNet):
    """transformers' Gated DeltaNet (Yang et al., arXiv 2412.06464), with as many heads and channels as our filter."""

    def __init__(self, ours: Any, taps: int) -> None:
        heads, config = ours.num_attention_heads, Qwen3NextConfig(hidden_size=ours.hidden_size)
        config.linear_num_key_heads = config.linear_num_value_heads = heads
        config.linear_value_head_dim = ours.expand * ours.hidden_size // heads
        config.linear_key_head_dim = max(ours.d_state or 0, config.linear_value_head_dim if not ours.d_state else 8)
        config.linear_conv_kernel_dim = taps
        super().__init__(config, 0)
        for linear in (self.in_proj_qkvz, self.in_proj_ba, self.out_proj):
            nn.init.normal_(linear.weight, std=ours.initializer_range)
        # Mamba's range of steps. With transformers' bias of 1, most heads would start with a time scale of one token.
        self.dt_bias.data = torch.empty(heads).uniform_(math.log(0.001), math.log(0.1)).exp().expm1().log()

    def forward(self, x: Tensor, *_: Any, **__: Any) -> Tensor:  # type: ignore[override]
        """With the chunks that are fastest on a CPU. The default would pad short inputs to 64 tokens."""
        return super().forward(x, chunk_size=min(x.shape[1], 16 if self.head_k_dim <= 32 else 64))


def swap_in(name: str, model: Any) -> None:
    width, taps = model.config.hidden_size, max(4, model.config.conv_size)  # never less than a peer's own default
    for block in model.base_model.layers:
        if name == "gru":
            block.mixer = Recurrent(width, width, batch_first=True)
        elif name == "deltanet":
            block.mixer = DeltaNet(model.config, taps)
        elif (
            block.kind in ("softmax", "window") and name != "config"
        ):  # with the filters' short convolution, on queries, keys and values
            block.mixer.qkv_proj = nn.Sequential(block.mixer.qkv_proj, Encoder(3 * width, taps, None, None))


class _Harness(Callback):
    """Swaps the mixer and counts CPU time. With a budget, it fits `max_steps`, and so the schedule, to that time."""

    def __init__(self, name: str, budget: float | None) -> None:
        self.name, self.budget = name, budget
        self.start, self.spent = 0.0, 0.0

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if stage == "fit":
            module.configure_model()
            swap_in(self.name, module.model)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        step = trainer.global_step
        if not self.start:  # the first step may have compiled kernels
            self.start = process_time()
        self.spent = process_time() - self.start
        if self.budget and self.spent >= self.budget:
            trainer.should_stop = True
        elif self.budget and step > 10:
            trainer.fit_loop.epoch_loop.max_steps = int(step * self.budget / self.spent) + 2


def train(
    config: str, model: str, seed: int, options: list[str], budget: float | None = None, out: Path | None = None
) -> tuple[Run, dict]:
    """The finished run, its validation scores and the costs of this launch. A run in `out` is kept and resumed."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # our kernels do so anyway, and a peer's decays could be slowed by them
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning|jsonargparse")
    quiet = "--trainer.accelerator cpu --trainer.enable_progress_bar false --trainer.log_every_n_steps 0"
    only_at_end = "--checkpoint-every 1000000 --trainer.val_check_interval 1000000"
    with TemporaryDirectory() as scratch:
        words = f"--config {config} --seed {seed} {MODELS[model]} {quiet} {only_at_end}".split()
        words += ["--resume"] if out and (out / "config.yaml").exists() else []
        run, harness = Run([*words, "--out", str(out or scratch), *options]), _Harness(model, budget)
        run.trainer.callbacks.insert(0, harness)  # type: ignore[attr-defined]
        result = run.fit()
    assert result is not None
    size = sum(p.numel() for p in run.model.eval().parameters())
    return run, result.validation | {"steps": result.steps, "seconds": round(harness.spent, 1), "parameters": size}


def run_missing(measure: Callable[..., dict], keys: Iterable[dict], results: Path) -> None:
    """Append `measure(**key)` to the results for each key that is not there yet."""
    results.parent.mkdir(parents=True, exist_ok=True)
    results.touch()
    done = [json.loads(line) for line in results.read_text().splitlines()]
    for key in keys:
        if not any(key.items() <= row.items() for row in done):
            row = key | measure(**key)
            with open(results, "a") as file:
                print(json.dumps(row), file=file)
            print(json.dumps({name: value for name, value in row.items() if name != "by_length"}), flush=True)
