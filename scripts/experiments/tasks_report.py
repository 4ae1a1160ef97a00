"""Print the results of tasks.py as tables, and plot accuracy on A5 by length. Of repeated runs, the last counts."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd


def print_table(runs: pd.DataFrame, cell: str) -> None:
    """A row for each task and a column for each model. Several seeds share a cell."""
    cells = runs.assign(cell=[cell.format(**run) for run in runs.to_dict("records")])
    table = cells.pivot_table("cell", "task", "model", "; ".join, fill_value="", sort=False)
    for row in (["task", *table.columns], ["---"] * (1 + len(table.columns)), *table.itertuples()):
        print(f"| {' | '.join(row)} |")
    print()


def plot_lengths(runs: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
    for model, seeds in runs.groupby("model", sort=False):
        accuracy = 100 * pd.DataFrame(list(seeds["by_length"])).mean()
        axes.plot(accuracy.index + 1, accuracy, marker=".", label=model)
    axes.axvspan(1, runs["trained_length"].max(), color="0.92", label="trained lengths")
    axes.axhline(100 / 60, color="0.5", linestyle=":", label="chance")
    axes.set(xlabel="permutations composed", ylabel="accuracy (%)", title="A5")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("runs/tasks.jsonl"))
    parser.add_argument("--plot", type=Path, default=Path("runs/a5.png"))
    args = parser.parse_args()
    if not args.results.is_file() or not args.results.stat().st_size:
        parser.error(f"{args.results} holds no results; run scripts/experiments/tasks.py first")
    results = pd.read_json(args.results, lines=True).drop_duplicates(["task", "model", "budget", "seed"], keep="last")
    for budget, runs in results.groupby("budget"):
        print(f"Accuracy (steps, seconds) with a budget of {budget:g} s:\n")
        print_table(runs, "{val_accuracy:.1%} ({steps:,}, {seconds:.0f} s)")
        if "accuracy_at_2048" in runs and runs["accuracy_at_2048"].notna().any():
            print("The same models at a length of 2,048:\n")
            print_table(runs.dropna(subset="accuracy_at_2048"), "{accuracy_at_2048:.1%}")
        if "a5" in set(runs["task"]):
            plot_lengths(runs[runs["task"] == "a5"], args.plot)  # the largest budget is drawn last


if __name__ == "__main__":
    main()
