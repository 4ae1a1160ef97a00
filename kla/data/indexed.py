"""Data in which sample number i is a pure function of i and the seed.

That is all that exact resuming and disjoint ranks need. Training counts through the numbers without end, each batch of
each rank taking the next few, so a step holds the same samples however it is split over ranks and accumulation.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from kla.data.tokens import IGNORE
from kla.sizes import check_sizes

Batch = dict[str, Tensor]


class IndexedDataModule(LightningDataModule):
    """A subclass sets `vocab_size` and `val_samples`, and writes `train_batch` and `val_batch`.

    A batch holds `input_ids` [B, T] and `labels` [B, T], and may hold `reset` and `attention_mask`. The labels need no
    shift: `labels[b, t]` is what to predict at position t, or -100 for nothing.
    """

    vocab_size: int
    val_samples: int
    tokenizer: Any = None
    accuracy_by_token = False  # whether every kind of answer counts the same, however often it is asked for

    def __init__(self, batch_size: int, num_workers: int = 0, seed: int | None = None) -> None:
        super().__init__()
        check_sizes(batch_size=batch_size)
        if num_workers < 0:
            raise ValueError(f"num_workers must be at least 0, got {num_workers}")
        self.batch_size, self.num_workers = batch_size, num_workers
        self.seed = torch.initial_seed() if seed is None else seed
        self._resumed: dict[str, Any] = {"step": 0, "sample": 0}
        self._batches_a_step = 1

    def train_batch(self, samples: range) -> Batch:
        raise NotImplementedError

    def val_batch(self, samples: range) -> Batch:
        raise NotImplementedError

    def step_of(self, sample: int) -> int:
        """The step, from 0, that trains on this sample."""
        return self._resumed["step"] + (sample - self._resumed["sample"]) // (self._batches_a_step * self.batch_size)

    def mean_labels(self, step: int) -> float | None:
        """How many labels a batch of this step has on average, if the batches differ much in that."""
        return None

    def samples_of(self, step: int) -> range:
        size = self._batches_a_step * self.batch_size
        first = self._resumed["sample"] + (step - self._resumed["step"]) * size
        return range(first, first + size)

    def train_dataloader(self) -> DataLoader:
        rank, ranks = self._ranks()
        self._batches_a_step = ranks * (self.trainer.accumulate_grad_batches if self.trainer else 1)
        first = self._resumed["sample"] + rank * self.batch_size
        return self._loader(_Training(self, first, ranks * self.batch_size), self.num_workers)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._loader(_Validation(self, *self._ranks()), 0) if self.val_samples else []

    def state_dict(self) -> dict[str, Any]:
        """Counted from the steps taken, because loaders run ahead of training."""
        step, accumulated = (self.trainer.global_step, self.trainer.accumulate_grad_batches) if self.trainer else (0, 1)
        taken = (step - self._resumed["step"]) * accumulated * self._ranks()[1] * self.batch_size
        return {"step": step, "sample": self._resumed["sample"] + taken, "seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed, self.seed = state_dict, state_dict["seed"]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"trainer": None}  # a spawned worker needs no model

    def _ranks(self) -> tuple[int, int]:
        """Ranks that share their sequences count as one."""
        found = self.trainer and self.trainer.distributed_sampler_kwargs
        return (found["rank"], found["num_replicas"]) if found else (0, 1)

    def _loader(self, batches: IterableDataset, workers: int) -> DataLoader:
        pinned = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(
            batches,
            batch_size=None,
            num_workers=workers,
            pin_memory=pinned,
            worker_init_fn=_leave_signals_to_parent,
            generator=torch.Generator(),  # or each new iterator would draw from the model's
        )


def _leave_signals_to_parent(worker: int) -> None:
    """A terminal or a scheduler signals every process. If a worker died of it, the run would fail before it saved."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":

        def wait(parent: int) -> None:
            while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
                pass
            os._exit(0)

        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        threading.Thread(target=wait, args=[os.getppid()], daemon=True).start()


class _Training(IterableDataset):
    def __init__(self, data: IndexedDataModule, first: int, stride: int) -> None:
        self.data, self.first, self.stride = data, first, stride

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        turn, turns = (worker.id, worker.num_workers) if worker else (0, 1)
        for start in islice(count(self.first, self.stride), turn, None, turns):
            yield self.data.train_batch(range(start, start + self.data.batch_size))


class _Validation(IterableDataset):
    """Every sample once. A rank that runs out gets a batch with no labels: sharded models step together."""

    def __init__(self, data: IndexedDataModule, rank: int, ranks: int) -> None:
        self.data, self.rank, self.ranks = data, rank, ranks

    def __len__(self) -> int:
        return -(-self.data.val_samples // (self.data.batch_size * self.ranks))

    def __iter__(self) -> Iterator[Batch]:
        size = self.data.batch_size
        for turn in range(len(self)):
            samples = range(self.data.val_samples)[(turn * self.ranks + self.rank) * size :][:size]
            batch = self.data.val_batch(samples or range(1))
            yield batch if samples else batch | {"labels": torch.full_like(batch["labels"], IGNORE)}
