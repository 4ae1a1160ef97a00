"""`SequenceRegressor` with its defaults, beside a GRU, boosted trees and, where there is one, the true filter.

    python scripts/experiments/sensors.py tracking heater springs pendulum --seeds 0 1 2
    python scripts/experiments/sensors.py air-quality --table air-quality.csv

The GRU has two layers, and `recurrent.py` says what it is given. A seed sets the data and the weights. On a log, the
script also replaces single readings by 0 and by −9999, and compares the errors that follow with the clean ones.
"""

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import yaml
from pendulum import Pendulum
from recurrent import with_gru
from scipy.linalg import solve_continuous_lyapunov
from sklearn.ensemble import HistGradientBoostingRegressor

import kla

PENDULUM = {"num_layers": 2, "num_heads": 4, "batch_size": 16, "lr": 0.008, "max_steps": 2400}


def score(y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    errors, std = (y - mean)[~np.isnan(y)], std[~np.isnan(y)]
    return {
        "log-loss": np.mean(np.log(2 * np.pi * std**2) + (errors / std) ** 2) / 2,
        "squared error": np.mean(errors**2),
        "90% band covers": np.mean(np.abs(errors) < 1.6449 * std),
    }


class Data(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    times: np.ndarray
    best: float = math.nan  # the true filter's log-loss


class System(NamedTuple):
    drift: list
    process_var: list
    sensors: list
    noise_std: list
    targets: list  # the states to predict
    gap: float  # on average
    control: list | None = None


SYSTEMS = {
    # Four sensors of a position in the plane. The target is the velocity.
    "tracking": System(
        [[-0.1, 0, 1, 0], [0, -0.1, 0, 1], [-0.3, 0, -0.3, 0], [0, -0.3, 0, -0.3]],
        [0, 0, 0.5, 0.5],
        [[1, 0, 0, 0], [0, 1, 0, 0], [0.7, 0.7, 0, 0], [0.7, -0.7, 0, 0]],
        [0.05, 0.05, 0.3, 0.3],
        [2, 3],
        0.3,
    ),
    # A heater of known power warms a core, which warms a wall and a room. The target is the core, which has no sensor.
    "heater": System(
        [[-0.5, 0.4, 0], [0.2, -0.4, 0.15], [0, 0.05, -0.08]],
        [0.1, 0.02, 0.01],
        [[0, 1, 0], [0, 0, 1]],
        [0.1, 0.05],
        [0],
        0.5,
        [1.0, 0, 0],
    ),
    # Three masses on springs, with sensors on the outer two. The targets are the middle one's position and velocity.
    "springs": System(
        np.block([[np.zeros((3, 3)), np.eye(3)], [np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3), -0.2 * np.eye(3)]]),
        [0, 0, 0, 0.3, 0.1, 0.2],
        [[1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0]],
        [0.1, 0.1, 0.5],
        [1, 4],
        0.4,
    ),
}


def simulate(system: System, count: int, seed: int, stretch: float = 1, length: int = 64) -> Data:
    """Exponential gaps, 40% of the readings missing, and an outage of 10 steps in half of the sequences."""
    torch.manual_seed(seed)
    A, Q, C, noise = (torch.tensor(np.array(part), dtype=torch.float64) for part in system[:4])
    P = torch.tensor(solve_continuous_lyapunov(A.numpy(), -Q.diag().numpy()))
    dt = torch.empty(length, count, dtype=torch.float64).exponential_(1 / (stretch * system.gap)) + 0.01
    dt[0] = 0
    phi = torch.matrix_exp(A * dt[..., None, None])
    cov = P - phi @ P @ phi.mT + 1e-10 * torch.eye(len(A))
    power = ((torch.rand(length, count, 1) < 0.15).cumsum(0) + torch.randint(2, (count, 1))) % 2 - 0.5
    rest = power.roll(1, 0) * torch.linalg.solve(-A, torch.tensor(system.control or [0.0] * len(A)).double())
    push = rest - (phi @ rest[..., None])[..., 0]  # each power holds until the next reading
    state, states = torch.linalg.cholesky(P) @ torch.randn(count, len(A), 1).double(), []
    for matrix, shift, root in zip(phi, push, torch.linalg.cholesky(cov), strict=True):
        state = matrix @ state + shift[..., None] + root @ torch.randn_like(state)
        states.append(state[..., 0])
    x = torch.stack(states) @ C.T + noise * torch.randn(length, count, len(C))
    outage = (torch.arange(length)[:, None] - torch.randint(2 * length, (count,))) % (2 * length) < 10
    x[(torch.rand(x.shape) < 0.4) | outage[..., None]] = math.nan
    y = torch.stack(states)[..., system.targets]
    true = kla.kalman.kalman_filter(*(t.roll(-1, 0) for t in (phi, push, cov)), C, None, noise**2, None, P, x)
    mean, var = true.filtered_means[..., system.targets], true.filtered_covs.diagonal(0, 2, 3)[..., system.targets]
    x = torch.cat([x, power], 2) if system.control else x
    best = score(y.numpy(), mean.numpy(), var.sqrt().numpy())["log-loss"]
    return Data(*(t.transpose(0, 1).numpy() for t in (x, y, dt.cumsum(0))), best)


def air_quality(path: Path) -> tuple[Data, dict[str, Data]]:
    """Fit on the first three quarters. Targets are in standard deviations of those, so that the two weigh the same."""
    table = pd.read_csv(path).replace(-200, np.nan)
    times = pd.to_datetime(table.Date + " " + table.Time, dayfirst=True).to_numpy()
    x = table[[name for name in table if name.startswith("PT08")] + ["T", "RH", "AH"]].to_numpy()
    y, cut = table[["CO_GT", "NO2_GT"]].to_numpy(), len(table) * 3 // 4
    y = y / np.nanstd(y[:cut], 0)
    unscored = np.arange(len(y))[:, None] < cut
    return Data(x[:cut], y[:cut], times[:cut]), {"last quarter": Data(x, np.where(unscored, np.nan, y), times)}


class Trees:
    """Boosted trees on each channel's last four values and their ages, with one band from the held-out last 15%."""

    def fit(self, x: np.ndarray, y: np.ndarray, times: np.ndarray) -> "Trees":
        features, self.models, self.stds = self.features(x, times), [], []
        for column in y.reshape(len(features), -1).T:
            known, target = features[~np.isnan(column)], column[~np.isnan(column)]
            model, cut = HistGradientBoostingRegressor(max_iter=300, random_state=0), len(known) * 85 // 100
            self.stds.append(
                np.sqrt(np.mean((model.fit(known[:cut], target[:cut]).predict(known[cut:]) - target[cut:]) ** 2))
            )
            self.models.append(model.fit(known, target))
        return self

    def predict(self, x: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = self.features(x, times)
        mean = np.stack([model.predict(features) for model in self.models], 1).reshape(*times.shape, -1)
        return mean, np.broadcast_to(self.stds, mean.shape)

    @staticmethod
    def features(x: np.ndarray, times: np.ndarray) -> np.ndarray:
        table, clock = pd.DataFrame(x.reshape(times.size, -1)), times.ravel().astype(float)
        sequence, found = np.arange(times.size) // times.shape[-1], []
        for part in table, (0 * table).add(clock, axis=0):
            for _, column in part.items():
                readings = column.dropna().groupby(sequence[column.notna()])
                found += [readings.shift(lag).reindex(table.index).groupby(sequence).ffill() for lag in range(4)]
        values, when = np.split(np.column_stack(found), 2, 1)
        return np.column_stack([values, clock[:, None] - when])


def after_a_glitch(model: object, log: Data, value: float) -> dict[str, float]:
    """The absolute error as a share of the clean one, when one reading in each of 200 pieces of the log is replaced."""
    rng = np.random.default_rng(0)
    places = rng.choice(np.argwhere(~np.isnan(log.x[:-51]) & ~np.isnan(log.y[:-51]).all(1)[:, None]), 200)
    rows = places[:, :1] + np.arange(-128, 51)
    clean, bad = log.x[rows], log.x[rows]
    bad[np.arange(200), 128, places[:, 1]] = value
    clean, bad = (np.abs(model.predict(x, log.times[rows])[0] - log.y[rows])[:, 128:] for x in (clean, bad))
    spans = {"50 steps later": slice(50, None), "over those 50 steps": slice(50)}
    return {f"{value}, {name}": np.nanmean(bad[:, s]) / np.nanmean(clean[:, s]) for name, s in spans.items()}


def problem(task: str, seed: int, table: Path | None) -> tuple[Data, dict[str, Data]]:
    if task == "air-quality":
        return air_quality(table)
    if task == "pendulum":
        return Data(*Pendulum().draw(seed)), {"test": Data(*Pendulum().draw(seed, test=True))}
    tests = {
        "test": simulate(SYSTEMS[task], 1000, seed + 1000),
        "gaps ×3": simulate(SYSTEMS[task], 1000, seed + 2000, 3),
    }
    return simulate(SYSTEMS[task], 2000, seed), tests


def compare(task: str, seed: int, models: list[str], table: Path | None, changes: dict) -> Iterator[str]:
    training, tests = problem(task, seed, table)
    for name in (name for name in models if (name, task) != ("trees", "pendulum")):
        torch.manual_seed(seed)
        options = {}
        if task == "pendulum":
            options = PENDULUM | {"encoder": Pendulum.encoder()}
            if name == "gru":  # its steps are cheaper here, and it gets at least the same CPU time
                options["max_steps"] = options["max_steps"] * 8 // 5
        start = time.process_time()
        if name == "trees":
            model = Trees().fit(*training[:3])
        else:
            kind = kla.SequenceRegressor if name == "kla" else with_gru(kla.SequenceRegressor, layers=2)
            model = kind(**options | changes, seed=seed).fit(*training[:3])
        cost = f"{time.process_time() - start:.0f} CPU s"
        for label, test in tests.items():
            scores = score(test.y, *model.predict(test.x, test.times)[:2])
            if task == "air-quality":
                scores |= after_a_glitch(model, test, 0) | after_a_glitch(model, test, -9999)
            if not math.isnan(test.best):
                scores["above the true filter"] = scores["log-loss"] - test.best
            figures = ", ".join(f"{measure} {value:.4g}" for measure, value in scores.items())
            yield f"{task}, {label}, seed {seed}, {name}: {figures} ({cost})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="+", choices=[*SYSTEMS, "pendulum", "air-quality"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--models", nargs="+", choices=["kla", "gru", "trees"], default=["kla", "gru", "trees"])
    parser.add_argument("--table", type=Path, help="the UCI Air Quality set, as a CSV with columns such as CO_GT")
    parser.add_argument("--options", type=yaml.safe_load, default={}, help="of the regressor, as in '{lr: 0.003}'")
    args = parser.parse_args()
    if "air-quality" in args.tasks and args.table is None:
        parser.error("air-quality needs --table")
    for task in args.tasks:
        for seed in args.seeds:
            for line in compare(task, seed, args.models, args.table, args.options):
                print(line, flush=True)


if __name__ == "__main__":
    main()
