"""Train mixers on the synthetic tasks with `kla train`, each for the same CPU time on one thread.

Every finished run is a line in the results file, and is not run again. Options that this script does not know go to
`kla train`. tasks_report.py makes the tables and the plot.
"""

import argparse
import json
import logging
import sys
import warnings
from collections import deque
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from kla.data.indexed import IGNORE
from kla.data.synthetic import A5Composition, MultiQueryRecall
from kla.layers.conv import ShortConv
from kla.layers.filters import Dynamics
from kla.training.options import named_configs
from kla.training.run import Run

TASKS = [name.removeprefix("tasks/") for name in named_configs() if name.startswith("tasks/")]
MODELS = {
    "diagonal": "--model.mixers diagonal",
    "full": "--model.mixers full",
    "softmax": "--model.mixers softmax --model.num_hidden_layers 2",  # an induction head takes two layers
    "softmax-conv": "--model.mixers softmax",
    "gru": "--model.num_hidden_layers 1",
    "diagonal-no-noise": "--model.mixers diagonal",
    "full-no-noise": "--model.mixers full",
}
# The configs suit the filters. Softmax wants a lower learning rate, and several heads.
TUNED = {
    **dict.fromkeys(
        product(["recall", "noisy-recall", "fuzzy-recall"], ["softmax"]),
        "--model.lr 1e-3 --model.initializer_range 0.15",
    ),
    **dict.fromkeys(product(["mqar", "mqar-2048"], ["softmax", "softmax-conv"]), "--model.lr 3e-3 --model.num_heads 2"),
    ("selective-copying", "softmax"): "--model.lr 1e-3",
    ("a5", "gru"): "--model.intermediate_size 32",
}
SOLVED = 0.002  # a run ends early once its mean loss over 20 batches, all new to it, is below this


class Budget(Callback):
    """Keeps `max_steps` at the number of steps that fit, so that the cosine schedule ends with the time."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.losses = seconds, deque[float](maxlen=20)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        step = trainer.global_step
        if step == 1:  # which may have compiled kernels
            self.start = process_time()
        self.spent = process_time() - self.start
        self.losses.append(outputs["batch_loss"].item())
        if self.spent >= self.seconds or sum(self.losses) / len(self.losses) < SOLVED:
            trainer.should_stop = True
        elif step > 10:
            trainer.fit_loop.epoch_loop.max_steps = int(step * self.seconds / self.spent) + 2


class Recurrent(nn.GRU):
    def forward(self, x: Tensor, *_: Any) -> Tensor:  # type: ignore[override]
        return super().forward(x)[0]


class Encoder(ShortConv):
    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(x, None, None, None, None, "auto")[0]


class Variant(Callback):
    """Makes the models that `kla train` has no option for."""

    def __init__(self, name: str) -> None:
        self.name = name

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        module.configure_model()
        width = module.model.config.hidden_size
        for block in module.model.base_model.layers:
            if self.name == "gru":
                block.mixer = Recurrent(width, width, batch_first=True)
            elif self.name == "softmax-conv":  # the filters' short convolution, on queries, keys and values
                block.mixer.qkv_proj = nn.Sequential(block.mixer.qkv_proj, Encoder(3 * width, 4, None, None))
        for part in module.modules():
            if self.name.endswith("no-noise") and isinstance(part, Dynamics):
                part.register_forward_hook(lambda _, __, out: (out[0], 0 * out[1]))


@torch.no_grad()
def accuracy_by_place(module: nn.Module, task: Any) -> tuple[Tensor, Tensor]:
    """The right answers and the questions at each position."""
    right, asked = torch.zeros(2, task.seq_len)
    for batch in task.val_dataloader():
        right += (module(batch).argmax(-1) == batch["labels"]).sum(0)
        asked += (batch["labels"] != IGNORE).sum(0)
    return right, asked


def beyond_training(module: nn.Module, task: Any) -> dict[str, Any]:
    """Scores on longer examples than the model has seen."""
    if isinstance(task, A5Composition):  # every prefix of a word is a word
        right, asked = accuracy_by_place(module, A5Composition(8 * task.seq_len, batch_size=64))
        return {"trained_length": task.seq_len, "by_length": [round(share, 4) for share in (right / asked).tolist()]}
    if isinstance(task, MultiQueryRecall) and task.seq_len < 2048:
        longer = MultiQueryRecall(task.vocab_size, 2048, task.pairs, batch_size=2, val_samples=64)
        right, asked = accuracy_by_place(module, longer)
        return {"accuracy_at_2048": (right.sum() / asked.sum()).item()}
    return {}


def train(task: str, model: str, budget: float, seed: int, options: list[str]) -> dict[str, Any]:
    quiet = "--trainer.enable_progress_bar false --trainer.log_every_n_steps 0"
    only_at_end = " ".join(f"--{name} 1000000" for name in ("checkpoint_every", "trainer.val_check_interval"))
    with TemporaryDirectory() as out:
        run = Run([*f"--config tasks/{task} --seed {seed} {quiet} {only_at_end}".split(), "--out", out, *options])
        clock = Budget(budget)
        run.trainer.callbacks[:0] = [Variant(model), clock]  # type: ignore[attr-defined]
        result = run.fit()
    assert result is not None
    size = sum(p.numel() for p in run.model.parameters())
    cost = {"steps": result.steps, "seconds": round(clock.spent, 1), "parameters": size}
    return result.validation | cost | beyond_training(run.model.eval(), run.datamodule)


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["diagonal", "full", "softmax", "softmax-conv"])
    parser.add_argument("--budget", type=float, default=60.0, help="CPU seconds of training for each run")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--results", type=Path, default=Path("runs/tasks.jsonl"))
    args, extra = parser.parse_known_args(argv)
    torch.set_num_threads(1)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning|jsonargparse")
    args.results.parent.mkdir(parents=True, exist_ok=True)
    args.results.touch()
    done = [json.loads(line) for line in args.results.read_text().splitlines()]
    for seed, task, model in product(args.seeds, args.tasks, args.models):
        tuned = TUNED.get((task, model.removesuffix("-no-noise")), "")
        options = ["--trainer.accelerator", "cpu", *MODELS[model].split(), *tuned.split(), *extra]
        key = {"task": task, "model": model, "budget": args.budget, "seed": seed, "options": options}
        if not any(key.items() <= row.items() for row in done):
            row = key | train(**key)
            with open(args.results, "a") as file:
                print(json.dumps(row), file=file)
            print(f"{task}, {model}: {row['val_accuracy']:.1%} after {row['steps']} steps", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
