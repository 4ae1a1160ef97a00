"""Pretrain the forecaster on synthetic series, with Lightning: `python scripts/pretraining/pretrain.py --out DIR`.

After a kill, the same command goes on from DIR's last checkpoint, with the same result. It ends by writing
DIR/weights.safetensors.
"""

import argparse
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from batches import POOL, Batch, pool
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from safetensors.torch import save_file
from torch import Tensor

from kla.forecast.models.pretrained.network import Network, loss, pinball
from kla.output import check_writable
from kla.training.optimizer import Muon, parameter_groups

STEPS, RATE = 34_000, 1.5e-3
CHECKPOINTS = 25 * POOL  # steps apart
_SLOWEST = math.log(0.01)  # a filter forgets within a row's length, so that it behaves alike on longer series


class Pretraining(L.LightningModule):
    def __init__(self, steps: int, seed: int) -> None:
        super().__init__()
        self.network, self.steps, self.seed = Network(), steps, seed

    def forward(self, batch: Batch) -> Tensor:
        summary = self.network.read(batch.tokens, dt=batch.dt, reset=batch.reset).summary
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
        checkpoint["seed"] = self.seed

    def on_load_checkpoint(self, checkpoint: dict[str, object]) -> None:
        if checkpoint["seed"] != self.seed:
            raise ValueError(f"this folder holds a run with --seed {checkpoint['seed']}; choose another --out")

    def train_dataloader(self) -> Iterator[Batch]:
        """Each pool has its own seed, so a resumed run sees the same batches."""
        first, done = divmod(self.trainer.global_step, POOL)
        pools = (pool(np.random.default_rng([self.seed, 1, i])) for i in itertools.count(first))
        return itertools.islice(itertools.chain.from_iterable(pools), done, None)

    def val_dataloader(self) -> list[Batch]:
        return torch.utils.data.DataLoader(list(pool(np.random.default_rng([0, 0]))), batch_size=None)  # type: ignore

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = Muon(
            parameter_groups(self.network, 0.05, muon_except=self.network.answer), RATE, betas=(0.92, 0.98)
        )
        # The rate falls to 0 over the last seventh, so a run can be made longer from any checkpoint before that.
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda s: min((s + 1) / 50, 1, 7 - 7 * s / self.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def pretrain(out: Path, steps: int = STEPS, seed: int = 0) -> Path:
    torch.manual_seed(seed)
    out = check_writable(out)
    task, last, every = Pretraining(steps, seed), out / "last.ckpt", min(steps, CHECKPOINTS)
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
    save_file(task.network.state_dict(), out / "weights.safetensors", {"steps": str(steps), "seed": str(seed)})
    return out / "weights.safetensors"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    torch.set_flush_denormal(True)  # tiny softmax weights would slow every product
    print(f"wrote {pretrain(**vars(parser.parse_args()))}")
