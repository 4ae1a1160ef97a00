"""`kla train` with a config that names a `dataset`: fit a `SequenceRegressor` to it."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from kla.data.encoding import read_text
from kla.data.pendulum import Pendulum
from kla.output import check_writable, staged_folder
from kla.regression.regressor import SequenceRegressor
from kla.training.options import FORMAT_VERSION, Parser, find_config
from kla.training.run import new_run


def names_dataset(arguments: list[str]) -> bool:
    words = [word for argument in arguments for word in argument.split("=", 1)]
    for option, name in pairwise(words):
        if option in ("--config", "-c"):
            lines = read_text(find_config(name), option="a byte-order mark").splitlines()
            if any(line.startswith("dataset:") for line in lines):
                return True
    return False


def score(y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    errors, std = (y - mean)[~np.isnan(y)], std[~np.isnan(y)]
    return {
        "log-loss": np.mean(np.log(2 * np.pi * std**2) + (errors / std) ** 2) / 2,
        "squared error": np.mean(errors**2),
        "90% band covers": np.mean(np.abs(errors) < 1.6449 * std),
    }


def train_regressor(arguments: list[str]) -> tuple[Path, dict[str, float]]:
    """The run's folder, and the scores on the dataset's test sequences."""
    parser = Parser(prog="kla train", description="Fit a SequenceRegressor to a dataset.", allow_abbrev=False)
    parser.add_argument("--config", "-c", action="config")
    parser.add_argument("--out", type=str | None, help="the run's folder. Default: the next free runs/run-N.")
    parser.add_argument("--seed", type=int, default=0, help="of the weights and the data.")
    parser.add_argument("--dataset", type=Pendulum, required=True)
    parser.add_class_arguments(SequenceRegressor, "model", skip={"encoder", "seed", "max_steps"})
    parser.add_argument("--trainer.max_steps", type=int, default=1500)
    parser.add_argument("--format_version", type=int, default=FORMAT_VERSION)
    if "--resume" in arguments:
        raise ValueError("a regressor's run keeps no checkpoints, so it cannot be resumed; start it again")
    config = parser.read(arguments)
    out = Path(config.pop("out") or new_run())
    check_writable(out, empty=True)

    dataset = parser.instantiate(config.clone()).dataset
    torch.manual_seed(config.seed)
    model = SequenceRegressor(dataset.encoder(), **config.model, max_steps=config.trainer.max_steps, seed=config.seed)
    model.fit(*dataset.draw(config.seed))
    with staged_folder(out, overwrite=False) as folder:
        model.save(folder / "model")
        (folder / "config.yaml").write_text(parser.dump(config), encoding="utf-8")
        pd.DataFrame(model.history).to_csv(folder / "metrics.csv", index=False)
    x, y, times = dataset.draw(config.seed, test=True)
    found = model.predict(x, times)
    return out, score(y, np.asarray(found.mean), np.asarray(found.std))
