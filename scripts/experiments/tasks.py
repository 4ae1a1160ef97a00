"""Train our mixers and their peers on the synthetic tasks, each by the task's config, on one thread.

Every finished run is a line in the results file, and is not run again. Options that this script does not know go to
`kla train`. tasks_report.py makes the table and the plot. Delete the results file after you change a config.

    config                    the config's own mixer: full, with rotations for state tracking, or steady for compression
    diagonal, full, rotating  that filter
    softmax                   with rotary positions, and the filters' short convolution on queries, keys and values
    gru                       torch.nn.GRU
    deltanet                  transformers' Gated DeltaNet, on its plain PyTorch path with the chunk size that is
                              fastest on a CPU. Its time steps start in Mamba's range

The peers' convolution sees as many tokens as the config's, but at least four. State tracking at a longer length is
scored on the last 16 tokens of 64 words.
"""

import argparse
import copy
import sys
from itertools import product
from pathlib import Path
from typing import Any

import torch
from peers import MODELS, run_missing, train
from uncertainty_text import auroc

from kla.data.indexed import IGNORE
from kla.data.synthetic import MultiQueryRecall
from kla.data.synthetic.permutations import Composition
from kla.training.options import named_configs

TASKS = [name.removeprefix("tasks/") for name in named_configs() if name.startswith("tasks/")]
BIN = 16  # lengths that share a point of the plot


def batches(task: Any, **changes: Any) -> Any:
    task = copy.copy(task)
    vars(task).update(changes, trainer=None)
    return task.val_dataloader()


def by_length(module: Any, task: Any) -> dict[str, Any]:
    """Every prefix of a word is a word, so one long batch gives the accuracy at every length."""
    longer = batches(task, seq_len=4 * task.seq_len, val_samples=64, batch_size=8)
    right = torch.cat([module(batch).argmax(-1) == batch["labels"] for batch in longer]).float().mean(0)
    shares = [round(part.mean().item(), 4) for part in right.split(BIN)]
    return {"trained_length": task.seq_len, "by_length": shares, "accuracy_at_4x": shares[-1]}


def unlisted_keys(module: Any, task: Any) -> dict[str, float]:
    """How well each score tells keys that were never listed from those that were."""
    has_variance, columns = "softmax" not in module.model.config.layer_mixers, []
    for batch in batches(task):
        ids = batch["input_ids"]
        out = module.model(ids, use_cache=False, output_variance=has_variance)
        asks = (ids != task.vocab_size - 1) & (torch.arange(ids.shape[1]) >= 2 * task.pairs)
        guess = torch.distributions.Categorical(logits=out.logits)
        scores = [batch["labels"] == IGNORE, guess.probs.amax(-1) > 0.5, guess.entropy()]
        columns.append(torch.stack([*scores, out.variance.mean(-1)] if has_variance else scores)[:, asks])
    flags, confident, *doubts = torch.cat(columns, 1)
    names, unlisted = ("auroc_entropy", "auroc_variance"), flags.bool()
    found = {name: auroc(doubt, unlisted) for name, doubt in zip(names, doubts, strict=False)}
    return found | {"confident_on_unlisted": confident[unlisted].mean().item()}


def measure(task: str, model: str, seed: int, options: list[str]) -> dict[str, Any]:
    run, scores = train(f"tasks/{task}", model, seed, options)
    module, data = run.model, run.datamodule
    with torch.no_grad():
        if isinstance(data, Composition):
            scores |= by_length(module, data)
        elif isinstance(data, MultiQueryRecall) and task == "mqar" and not data.published:
            longer = batches(data, seq_len=2048, batch_size=2, val_samples=64)
            right = sum((module(batch).argmax(-1) == batch["labels"]).sum().item() for batch in longer)
            scores |= {"accuracy_at_2048": right / (64 * data.pairs)}
        if isinstance(data, MultiQueryRecall) and data.unlisted:
            scores |= unlisted_keys(module, data)
    return scores


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, allow_abbrev=False, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["config", "softmax", "gru", "deltanet"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--results", type=Path, default=Path("runs/tasks.jsonl"))
    args, options = parser.parse_known_args(argv)
    runs = product(args.seeds, args.tasks, args.models)
    keys = ({"task": task, "model": model, "seed": seed, "options": options} for seed, task, model in runs)
    run_missing(measure, keys, args.results)


if __name__ == "__main__":
    main(sys.argv[1:])
