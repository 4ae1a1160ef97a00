"""Pretrain the forecaster on synthetic series, with Lightning. Each recipe is that of one shipped set of weights.

    python scripts/pretraining/pretrain.py --out DIR                 weights.safetensors, for months and finer steps
    python scripts/pretraining/pretrain.py --out DIR --recipe slow   slow.safetensors, for quarters and years

The file is written to DIR. After a kill, the same command goes on from DIR's last checkpoint, with the same result.
"""

import argparse
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from batches import POOL, Batch, pool
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from prior import BROAD, PLAIN, Prior
from safetensors.torch import save_file
from torch import Tensor

from kla.forecast.models.pretrained.bank import GUESSES, LOWEST, SLOPES
from kla.forecast.models.pretrained.network import ForecastNet, loss, pinball
from kla.output import check_writable
from kla.training.optimizer import Muon, parameter_groups

RATE = 1.5e-3
CHECKPOINTS = 25 * POOL  # steps apart
_SLOWEST = math.log(0.01)  # a filter forgets within a row's length, so that it behaves alike on longer series


class PrimedMuon(Muon):
    """Its averages start at the first gradient, so they need no correction for bias. Only Muon's matrices decay."""

    def step(self, closure: Callable[[], float]) -> float:
        value = closure()
        for group in self.param_groups if not self.state else ():
            group["weight_decay"] *= group.get("muon", False)
            for parameter in group["params"]:
                averages = {"exp_avg": parameter.grad.clone(), "exp_avg_sq": parameter.grad.square()}
                self.state[parameter] = {"step": torch.tensor(1e6), **averages}
        super().step()
        return value


class Recipe(NamedTuple):
    file: str
    steps: int
    prior: Prior
    optimizer: type[Muon]
    rising: float  # the share of the steps, at the end, in which trends point up more often


RECIPES = {
    "main": Recipe("weights.safetensors", 34_000, BROAD, Muon, 3000 / 34_000),
    "slow": Recipe("slow.safetensors", 3500, PLAIN, PrimedMuon, 0),
}


class Pretraining(L.LightningModule):
    def __init__(self, recipe: str, steps: int, seed: int) -> None:
        super().__init__()
        self.network, self.recipe, self.steps, self.seed = ForecastNet(), RECIPES[recipe], steps, seed
        self.flags = f"--recipe {recipe} --seed {seed}"
        # At first the head weighs the guesses by their errors alone, but for the lowest value, and adds little slope.
        torch.nn.init.zeros_(self.network.answer.weight)
        self.network.answer.bias.data.zero_()[[LOWEST, GUESSES + SLOPES]] = torch.tensor([-2.0, 2.0])

    def forward(self, batch: Batch) -> Tensor:
        summary, _ = self.network.read(batch.tokens, [], dt=batch.dt, reset=batch.reset)
        return self.network(summary[:, :, None], batch.moves, batch.questions)

    def training_step(self, batch: Batch) -> Tensor:
        return loss(self(batch), batch.moves, batch.truth, batch.floor)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        for name, parameter in self.network.named_parameters():
            if name.endswith("log_rate"):
                parameter.data.clamp_(min=_SLOWEST)

    def validation_step(self, batch: Batch) -> None:
        counts = ~batch.truth.isnan()
        quantiles, truth = self(batch).maximum(batch.floor[..., None])[counts], batch.truth[counts]
        inside = (quantiles[:, 5] <= truth) & (truth <= quantiles[:, -6])
        scores = {"log_loss": (pinball(quantiles, truth) + 0.01).log().mean(), "coverage80": inside.float().mean()}
        self.log_dict(scores, batch_size=len(truth), prog_bar=True)

    def on_save_checkpoint(self, checkpoint: dict[str, object]) -> None:
        checkpoint["flags"] = self.flags

    def on_load_checkpoint(self, checkpoint: dict[str, object]) -> None:
        if checkpoint["flags"] != self.flags:
            raise ValueError(f"this folder holds a run with {checkpoint['flags']}; choose another --out")

    def train_dataloader(self) -> Iterator[Batch]:
        """Each pool has its own seed, so a resumed run sees the same batches."""
        first, done = divmod(self.trainer.global_step, POOL)
        pools = map(self.pool, itertools.count(first))
        return itertools.islice(itertools.chain.from_iterable(pools), done, None)

    def pool(self, number: int) -> Iterator[Batch]:
        rising = number * POOL >= self.steps - round(self.recipe.rising * self.steps)
        return pool(np.random.default_rng([self.seed, 1, number]), self.recipe.prior._replace(rising=rising))

    def val_dataloader(self) -> torch.utils.data.DataLoader:
        batches = list(pool(np.random.default_rng([0, 0]), self.recipe.prior))
        return torch.utils.data.DataLoader(batches, batch_size=None)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        groups = parameter_groups(self.network, 0.05, muon_except=self.network.answer)
        optimizer = self.recipe.optimizer(groups, RATE, betas=(0.92, 0.98))
        # The rate falls to 0 over the last seventh, so a run can be made longer from any checkpoint before that.
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda s: min((s + 1) / 50, 1, 7 - 7 * s / self.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def pretrain(out: Path, recipe: str = "main", steps: int | None = None, seed: int = 0) -> Path:
    torch.manual_seed(seed)
    out, steps = check_writable(out), steps or RECIPES[recipe].steps
    task, last, every = Pretraining(recipe, steps, seed), out / "last.ckpt", min(steps, CHECKPOINTS)
    trainer = L.Trainer(
        accelerator="cpu",  # drawing the series takes a good part of the time, so a GPU would gain little
        devices=1,
        max_steps=steps,
        gradient_clip_val=0.4,
        val_check_interval=every,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        logger=CSVLogger(out, name="logs", flush_logs_every_n_steps=1),
        callbacks=[ModelCheckpoint(out, "last", every_n_train_steps=every, enable_version_counter=False)],
    )
    trainer.fit(task, ckpt_path=last if last.exists() else None)
    save_file(task.network.state_dict(), out / task.recipe.file, {"steps": str(steps), "seed": str(seed)})
    return out / task.recipe.file


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--recipe", choices=RECIPES, default="main")
    parser.add_argument("--steps", type=int, help="default: the recipe's")
    parser.add_argument("--seed", type=int, default=0)
    torch.set_flush_denormal(True)  # tiny softmax weights would slow every product
    print(f"wrote {pretrain(**vars(parser.parse_args()))}")
