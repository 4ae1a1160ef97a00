"""The classifier and the imputer with their defaults on PhysioNet 2012, beside boosted trees and a GRU.

    python scripts/experiments/intensive_care.py mortality FOLDER --splits 1 2 3 4 5
    python scripts/experiments/intensive_care.py readings FOLDER

The data are from the PhysioNet/CinC Challenge 2012 (Silva et al.). FOLDER holds readings.parquet, with the columns id,
minute and one for each channel, and outcomes.csv, with id, died, and split1 to split5 of Zhang et al. (2022), whose
values are train, validation and test. Only the training patients are fitted on.

`readings` fits one imputer on 60% of the patients, and scores two tasks on another 20%. It forecasts the second day
from the first, in the units of Zhang et al. (t-PatchGNN, 2024): each channel is scaled to its range, and counts the
same. It also fills a hidden tenth of the readings, in each channel's standard deviations.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from recurrent import with_gru
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import average_precision_score, log_loss, roc_auc_score

import kla

DAY = 24 * 60
KEYS = ["id", "minute"]


def summaries(table: pd.DataFrame, recent: float) -> pd.DataFrame:
    """For the trees: each channel's summaries, and its mean after the minute `recent`."""
    table = table.astype(float)
    whole = table.drop(columns="minute").groupby("id").agg(["first", "last", "min", "max", "mean", "count"])
    late = table[table.minute > recent].drop(columns="minute").groupby("id").mean()
    return whole.set_axis(range(whole.shape[1]), axis=1).join(late).rename(columns=str)


def calibration_error(died: np.ndarray, risk: np.ndarray) -> float:
    """The expected calibration error, over ten bins of equal width."""
    return np.abs(np.bincount((10 * risk).astype(int).clip(max=9), died - risk)).sum() / len(died)


def mortality(table: pd.DataFrame, outcomes: pd.DataFrame, name: str, args: argparse.Namespace) -> None:
    table = table.replace(-1, np.nan).astype({"ICUType": "category"})  # the challenge's code for an unknown descriptor
    figures, pooled = [], []
    for split in args.splits:
        part, start = outcomes[f"split{split}"], time.process_time()
        train, test = (table[table.id.map(part) == which] for which in ("train", args.part))
        died, row = outcomes.died[test.id.unique()].to_numpy(), {}
        if name == "trees":
            known = summaries(train, 1.5 * DAY).loc[:, lambda found: found.count() > 20]
            options = dict(learning_rate=0.04, max_iter=300, max_leaf_nodes=16, min_samples_leaf=30, max_features=0.2)
            model = HistGradientBoostingClassifier(**options, l2_regularization=5, early_stopping=False, random_state=0)
            model.fit(known, outcomes.died[known.index])
        else:
            kind = kla.SequenceClassifier if name == "kla" else with_gru(kla.SequenceClassifier)
            model = kind(**args.options).fit(train, outcomes.died, "minute", id="id")
        seconds = time.process_time() - start
        risk = model.predict_proba(summaries(test, 1.5 * DAY)[known.columns] if name == "trees" else test)[:, 1]
        row |= {"AUROC": 100 * roc_auc_score(died, risk), "AUPRC": 100 * average_precision_score(died, risk)}
        row |= {"log-loss": log_loss(died, risk), "ECE": calibration_error(died, risk), "CPU s": seconds}
        if name != "trees":
            early = test[test.minute < DAY / 2]
            row["ECE at 12 h"] = calibration_error(outcomes.died[early.id.unique()], model.predict_proba(early)[:, 1])
            row["networks"] = len(model.module)
        figures.append(row), pooled.append((died, risk))
        report(f"mortality, {name}, split {split}", row)
    together = {"ECE of all splits together": calibration_error(*np.concatenate(pooled, 1))}
    report(f"mortality, {name}, mean", dict(pd.DataFrame(figures).mean()) | together)


def interpolated(table: pd.DataFrame, means: pd.Series) -> pd.DataFrame:
    """Straight lines between readings, the nearest reading beyond them, and the mean without any."""
    (before, early), (after, late) = neighbours(table)
    share = (early / (early + late)).fillna(0)
    return (before + share * (after - before)).fillna(before).fillna(after).fillna(means)


def neighbours(table: pd.DataFrame) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each cell's last reading and its distance in minutes, and the same for its next reading."""
    values = table.drop(columns=KEYS)
    minutes = (0 * values).add(table.minute, axis=0)
    filled = [[getattr(t.groupby(table.id), way)() for t in (values, minutes)] for way in ("ffill", "bfill")]
    return [(found, when.sub(table.minute, axis=0).abs()) for found, when in filled]


def hide(table: pd.DataFrame, task: str, seed: int) -> pd.DataFrame:
    values = table.drop(columns=KEYS)
    if task == "forecast":
        hidden = np.broadcast_to((table.minute >= DAY).to_numpy()[:, None], values.shape)
    else:  # the descriptors at admission stay
        hidden = (np.random.default_rng(seed).random(values.shape) < 0.1) & table.id.duplicated().to_numpy()[:, None]
    return table[KEYS].join(values.mask(hidden))


def by_trees(train: pd.DataFrame, shown: pd.DataFrame, task: str, wanted: pd.DataFrame) -> pd.DataFrame:
    """A model for each channel. It sees every channel's interpolation, and its own neighbours and their mean."""
    found, known, means = {}, hide(train, task, 1), train.drop(columns=KEYS).mean()
    views = [(t, interpolated(t, means), neighbours(t), t.groupby("id").transform("mean")) for t in (known, shown)]
    for channel in wanted.columns[wanted.any()]:
        fit, ask = (
            np.column_stack([t.minute, line, *(part[channel] for side in near for part in side), mean[channel]])
            for t, line, near, mean in views
        )
        rows = np.flatnonzero(train[channel].notna() & known[channel].isna())[:60_000]
        base = [view[1][channel].to_numpy() for view in views]
        usable = ~np.isnan(fit[rows]).all(0)
        model = HistGradientBoostingRegressor(loss="absolute_error", max_iter=200, random_state=0)
        model.fit(fit[rows][:, usable], train[channel].to_numpy()[rows] - base[0][rows])
        cells = wanted[channel].to_numpy()
        found[channel] = pd.Series(base[1][cells] + model.predict(ask[cells][:, usable]), shown.index[cells])
    return pd.DataFrame(found).reindex_like(wanted)


def readings(table: pd.DataFrame, outcomes: pd.DataFrame, name: str, args: argparse.Namespace) -> None:
    shares = np.repeat(["train", "validation", "test"], np.array([3, 1, 1]) * len(outcomes) // 5)
    part = table.id.map(pd.Series(np.random.default_rng(args.splits[0]).permutation(shares), outcomes.index))
    train, test, start = table[part == "train"], table[part == args.part], time.process_time()
    truth, seen, both = (t.drop(columns=KEYS) for t in (test, train, table[part != "test"]))
    if name in ("kla", "gru"):
        kind = kla.SequenceImputer if name == "kla" else with_gru(kla.SequenceImputer)
        model = kind(**args.options).fit(train, times="minute", id="id")
        print(f"readings, {name}: the fit took {time.process_time() - start:.0f} CPU s")
    for task in "forecast", "gaps":
        shown, row = hide(test, task, 0), {}
        wanted = truth.notna() & shown[truth.columns].isna()
        if name in ("kla", "gru"):
            mean, std, *_ = model.predict(shown)
            row["90% band covers"] = 100 * ((truth - mean).abs() < 1.6449 * std).to_numpy()[wanted].mean()
        else:
            mean = by_trees(train, shown, task, wanted) if name == "trees" else interpolated(shown, seen.mean())
        errors = (truth - mean).where(wanted).abs()
        if task == "forecast":
            errors = errors / (both.max() - both.min()).replace(0, np.inf)
            row |= {"absolute × 100": 100 * errors.mean().mean(), "squared × 1,000": 1e3 * (errors**2).mean().mean()}
        else:
            row["absolute"] = np.nanmean(errors / seen.std().replace(0, np.inf))
        report(f"{task}, {name}", row)


def report(label: str, row: dict[str, float]) -> None:
    print(f"{label}: " + ", ".join(f"{measure} {value:.4g}" for measure, value in row.items()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["mortality", "readings"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", choices=["kla", "gru", "trees", "interpolation"])
    parser.add_argument("--splits", nargs="+", type=int, default=[1, 2, 3, 4, 5], help="readings uses the first")
    parser.add_argument("--part", choices=["validation", "test"], default="test", help="the patients to score")
    parser.add_argument("--options", type=yaml.safe_load, default={}, help="of the estimator, as in '{lr: 0.003}'")
    args = parser.parse_args()
    if args.task == "mortality" and "interpolation" in (args.models or []):
        parser.error("interpolation predicts no mortality")
    table = pd.read_parquet(args.folder / "readings.parquet")
    outcomes = pd.read_csv(args.folder / "outcomes.csv", index_col="id")
    for name in args.models or ["kla", "gru", "trees", *["interpolation"] * (args.task == "readings")]:
        (mortality if args.task == "mortality" else readings)(table, outcomes, name, args)


if __name__ == "__main__":
    main()
