"""Measure what a language model's variance knows, on texts that it was not trained on.

python scripts/experiments/uncertainty_text.py RUN held-out.txt other.txt

A byte-level model is scored in windows of 64 bytes, with 16 samples for KLA+. The calibration error is that of the
likeliest byte, over 15 bins. AUROC is the chance that a wrong prediction gets a higher score than a right one.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from kla.data.encoding import read_text
from kla.models.loading import load_model


def calibration_error(confidence: Tensor, right: Tensor, bins: int = 15) -> float:
    """The mean gap between the top token's probability and its accuracy, over bins of that probability."""
    gaps = torch.bincount((confidence * bins).long().clamp(max=bins - 1), confidence - right.float())
    return float(gaps.abs().sum() / len(right))


def auroc(doubt: Tensor, wrong: Tensor) -> float:
    """The chance that a wrong prediction has more doubt than a right one."""
    ranks, count = pd.Series(doubt.numpy()).rank().to_numpy(), int(wrong.sum())
    return float((ranks[wrong.numpy()].mean() - (count + 1) / 2) / (len(wrong) - count))


@torch.no_grad()
def measure(model: Any, ids: Tensor, samples: int) -> dict[str, float]:
    """Windows of the training length, each with no context."""
    length, columns = model.config.trained_length or 256, []
    for batch in ids.unfold(0, length + 1, length).split(16):
        labels, row = batch[:, 1:].flatten(), []
        for count in 0, samples:
            out = model(batch[:, :-1], use_cache=False, output_variance=True, readout_samples=count)
            log_p = out.logits.flatten(0, 1).log_softmax(-1)
            top, entropy = log_p.max(-1), -(log_p.exp() * log_p).sum(-1)
            row += [F.nll_loss(log_p, labels, reduction="none"), top.values.exp(), top.indices == labels, entropy]
        columns.append(torch.stack([*row, out.variance.mean(-1).flatten()]))
    *rows, variance = torch.cat(columns, 1)
    result = {}
    for name, (loss, confidence, right, _) in ("softmax", rows[:4]), ("KLA+", rows[4:]):
        result[f"log-loss, {name}"] = float(loss.mean())
        result[f"calibration error, {name}"] = calibration_error(confidence, right)
    wrong = rows[2] == 0
    result |= {"AUROC, variance": auroc(variance, wrong), "AUROC, entropy": auroc(rows[3], wrong)}
    return result | {"mean variance": float(variance.mean()), "mean entropy": float(rows[3].mean())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run")
    parser.add_argument("texts", nargs="+", type=Path)
    parser.add_argument("--samples", type=int, default=16)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    model, tokenizer = load_model(arguments.run)
    texts = {path.name: tokenizer(read_text(path), add_special_tokens=False).input_ids for path in arguments.texts}
    table = {name: measure(model, torch.tensor(ids), arguments.samples) for name, ids in texts.items()}
    print(pd.DataFrame(table).to_string(float_format="{:.4g}".format))
