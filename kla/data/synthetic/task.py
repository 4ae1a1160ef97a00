"""What the tasks share: every example is drawn afresh, from a generator of its own, and lengths may grow."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from kla.data.indexed import Batch, IndexedDataModule
from kla.sizes import check_sizes

Example = tuple[np.ndarray, np.ndarray]  # tokens and labels, of the same length


class Task(IndexedDataModule):
    """A subclass writes `example`.

    Args:
        vocab_size: all tokens, the special ones included.
        seq_len: tokens in an example.
        batch_size: examples in a batch, on each device. While examples are shorter, as many more as fit.
        val_samples: examples to validate on.
        num_workers: processes that draw batches ahead.
        seed: of the examples. Default: the run's seed.
        grow_from: the length of the first training examples, unless seq_len is shorter. Validation always uses seq_len.
        grow_steps: the two steps between which that length grows to seq_len, by a constant factor a step.
        revisit: train every other step on a length that has been passed, where a lost skill can be learned again.
    """

    def __init__(
        self,
        vocab_size: int,
        seq_len: int,
        batch_size: int = 16,
        val_samples: int = 1280,
        num_workers: int = 0,
        seed: int | None = None,
        grow_from: int | None = None,
        grow_steps: tuple[int, int] | None = None,
        revisit: bool = False,
    ) -> None:
        super().__init__(batch_size, num_workers, seed)
        check_sizes(vocab_size=vocab_size, seq_len=seq_len, grow_from=grow_from)
        self.vocab_size, self.seq_len, self.val_samples = vocab_size, seq_len, val_samples
        self.grow_from, self.grow_steps, self.revisit = grow_from, grow_steps, revisit
        self.require(val_samples=0, seed=0)
        if (grow_from is None) != (grow_steps is None):
            raise ValueError("lengths grow from grow_from between the two grow_steps; set both, or neither")
        if revisit and grow_from is None:
            raise ValueError("revisit needs lengths that grow; set grow_from and grow_steps, or set revisit to false")
        if grow_steps is not None and not (len(grow_steps) == 2 and 0 <= grow_steps[0] < grow_steps[1]):
            raise ValueError(f"grow_steps must be a first step and a later one, such as [100,500]; got {grow_steps}")

    def example(self, rng: Generator) -> Example:
        raise NotImplementedError

    def val_example(self, rng: Generator) -> Example:
        return self.example(rng)

    def train_batch(self, samples: range) -> Batch:
        length = self._length(self.step_of(samples.start))
        task = copy.copy(self)
        task.seq_len = length
        return self._batch(task.example, 1, samples, self.seq_len // length)

    def val_batch(self, samples: range) -> Batch:
        return self._batch(self.val_example, 2, samples)

    def require(self, why: str = "", **least: Any) -> None:
        for name, bound in least.items():
            if getattr(self, name) is not None and getattr(self, name) < bound:
                raise ValueError(f"{name} must be at least {bound}{why and ' ' + why}, got {getattr(self, name)}")

    def _length(self, step: int) -> int:
        """It follows the step and not the accuracy, so that workers can run ahead and a resumed run repeats it."""
        if self.grow_from is None or self.grow_steps is None or self.grow_from >= self.seq_len:
            return self.seq_len
        length = round(np.exp(np.interp(step, self.grow_steps, np.log([self.grow_from, self.seq_len]))))
        if self.revisit and step % 2:  # multiples of the golden ratio cover the passed lengths evenly
            return round(self.grow_from * (length / self.grow_from) ** (step // 2 * 0.618034 % 1))
        return length

    def _batch(self, draw: Callable[[Generator], Example], stream: int, samples: range, each: int = 1) -> Batch:
        generators = (np.random.default_rng([self.seed, stream, i]) for i in samples)
        tokens, labels = zip(*(draw(rng) for rng in generators for _ in range(each)), strict=True)
        return {"input_ids": torch.from_numpy(np.stack(tokens)), "labels": torch.from_numpy(np.stack(labels))}
