"""Several runs on two processes, in one launch: each launch costs seconds of imports. Lightning starts the second."""

import json
import os
import shutil
import signal
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path

import torch
from pytest import MonkeyPatch

import kla.training.loss
import kla.training.monitor
import kla.training.schedule
from kla.data.text import TextDataModule
from kla.training.checkpoints import Interrupted
from kla.training.run import train
from tests.training.runs import during_step


def run(name, strategy, *options):
    shared = ["--config", sys.argv[1], "--config", strategy, "--trainer.devices=2", "--data.batch_size=2"]
    with suppress(Interrupted):
        train([*shared, "--out", name, *options])


if __name__ == "__main__":
    rank, seen, batch = int(os.environ.get("LOCAL_RANK", 0)), [], TextDataModule.train_batch
    kla.training.monitor.plot_metrics = lambda *_: None
    kla.training.loss.CPU_CHUNK = 1  # the one process that they must match takes its loss whole
    for strategy in ("ddp", "fsdp"):
        with MonkeyPatch.context() as patch:
            patch.setattr(TextDataModule, "train_batch", lambda self, ids: seen.extend(ids) or batch(self, ids))
            run(strategy, strategy)
            Path(f"{strategy}-{rank}.json").write_text(json.dumps(seen))
            seen.clear()
            if rank == 1:  # one rank's signal has to stop both
                during_step(patch, 6, lambda _: signal.raise_signal(signal.SIGTERM))
            run(f"{strategy}-stopped", strategy)
            if rank == 0:
                shutil.copytree(f"{strategy}-stopped", f"{strategy}-resumed")
            torch.distributed.barrier()
            run(f"{strategy}-resumed", strategy, "--resume")
            seen.clear()
    run("run", "fsdp", "--resume")  # begun by one process
    run("tuned", "fsdp", "--init-from=run", "--trainer.max_steps=2")
    kla.training.schedule.monotonic = count(step=20 + 30 * rank).__next__  # the first rank's clock counts
    run("timed", "ddp", "--minutes=1.1")
