"""Print the results of tasks.py as tables, and plot accuracy on A5 by length. Of repeated runs, the last counts."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

SCORES = {
    "val_accuracy": "{:.1%}",
    "seconds": "{:.0f}",
    "accuracy_at_4x": "{:.1%}",
    "accuracy_at_2048": "{:.1%}",
    "auroc_variance": "{:.3f}",
    "auroc_entropy": "{:.3f}",
    "confident_on_unlisted": "{:.0%}",
}


def print_table(runs: pd.DataFrame, score: str) -> None:
    """A row for each task and a column for each model. Several seeds share a cell."""
    cells = runs.assign(cell=runs[score].map(SCORES[score].format))
    table = cells.pivot_table("cell", "task", "model", ", ".join, fill_value="", sort=False)
    for row in ([score, *table.columns], ["---"] * (1 + len(table.columns)), *table.itertuples()):
        print(f"| {' | '.join(row)} |")
    print()


def plot_lengths(runs: pd.DataFrame, path: Path) -> None:
    """A line for each seed."""
    figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    trained = runs["trained_length"].max()
    for color, (model, seeds) in enumerate(runs.groupby("model", sort=False)):
        accuracy = 100 * np.array(list(seeds["by_length"])).T
        lengths = (np.arange(len(accuracy)) + 0.5) * 4 * trained / len(accuracy)
        lines = axes.plot(lengths, accuracy, color=f"C{color}")
        lines[0].set_label("KLA, rotating" if model == "config" else model)
    axes.axvspan(0, trained, color="0.92", label="trained lengths")
    axes.set(xlabel="permutations composed", ylabel="accuracy (%)", title="A5", ylim=(-3, 103))
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("runs/tasks.jsonl"))
    parser.add_argument("--plot", type=Path, default=Path("runs/a5.png"))
    args = parser.parse_args()
    if not args.results.is_file() or not args.results.stat().st_size:
        parser.error(f"{args.results} holds no results; run scripts/experiments/tasks.py first")
    runs = pd.read_json(args.results, lines=True)
    runs["task"] = [" ".join([task, *options]) for task, options in zip(runs["task"], runs["options"], strict=True)]
    runs = runs.drop_duplicates(["task", "model", "seed"], keep="last").sort_values("seed", kind="stable")
    for score in SCORES:
        if score in runs:
            print_table(runs.dropna(subset=score), score)
    if variants := [task for task in runs["task"] if task.split()[0] == "a5"]:
        plot_lengths(runs[runs["task"] == min(variants)], args.plot)  # the plain config, if it has been run


if __name__ == "__main__":
    main()
