"""Text for language modelling: sequences over packed documents, or one conversation in each row."""

import logging
from functools import cached_property
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from kla.data.corpus import Corpus, cache_folder, load_corpus
from kla.data.indexed import IGNORE, Batch, IndexedDataModule
from kla.data.sources import Source
from kla.models.tokenizer import PLAIN_CHAT, document_marks, load_tokenizer
from kla.sizes import check_sizes

_log = logging.getLogger(__name__)


class TextDataModule(IndexedDataModule):
    """The text to train on.

    Args:
        source: a text, JSON Lines, CSV or Parquet file, a folder, a glob, or a hub data set as owner/name.
            Default: Python's language reference.
        tokenizer: "bytes", or a transformers tokenizer: its name, its folder or, from Python, the object.
        seq_len: tokens in a row, or the most in a conversation. Unless given, kla train raises it to hold them all.
        batch_size: sequences in a batch, on each device.
        val_fraction: the share at the end of the text that is held out for validation.
        column: the column or key that holds the text or the messages. Default: messages, or else text.
        encoding: of the files. Default: UTF-8 or UTF-16.
        subset: the hub data set's configuration.
        split: the hub data set's split.
        streaming: read the hub data set as it arrives, and keep only its tokens on disk.
        max_tokens: read no more than this.
        cache_dir: where tokens are kept. Default: kla/ in the cache of `datasets`.
        num_workers: processes that read batches ahead. Only a slow disk needs any.
        seed: of the order of the sequences. Default: the run's seed.
    """

    def __init__(
        self,
        source: str | None = None,
        tokenizer: Any = "bytes",
        seq_len: int = 128,
        batch_size: int = 8,
        val_fraction: float = 0.1,
        column: str | None = None,
        encoding: str | None = None,
        subset: str | None = None,
        split: str = "train",
        streaming: bool = False,
        max_tokens: int | None = None,
        cache_dir: str | None = None,
        num_workers: int = 0,
        seed: int | None = None,
    ) -> None:
        super().__init__(batch_size, num_workers, seed)
        check_sizes(seq_len=seq_len, max_tokens=max_tokens)
        if not 0 <= val_fraction < 1:
            raise ValueError(f"val_fraction must be at least 0 and below 1, got {val_fraction}")
        self.source = Source(None if source is None else str(source), column, encoding, subset, split, streaming)
        self.source.files()  # a missing file is reported before a tokenizer is fetched
        self.tokenizer = tokenizer if callable(tokenizer) else load_tokenizer(str(tokenizer))
        self.vocab_size, self.marks = len(self.tokenizer), document_marks(self.tokenizer)
        self.seq_len, self.val_fraction, self.max_tokens = seq_len, val_fraction, max_tokens
        self.cache_dir = cache_folder() if cache_dir is None else Path(cache_dir).expanduser()

    @cached_property
    def corpus(self) -> Corpus:
        options = self.val_fraction, self.max_tokens, self.cache_dir
        corpus = load_corpus(self.source, self.tokenizer, *options, self._resumed.get("text"))
        if corpus.is_chat:  # it is saved with the model
            self.tokenizer.chat_template = self.tokenizer.chat_template or PLAIN_CHAT
        elif corpus.sizes["train"] <= self.seq_len:
            raise ValueError(
                f"{self.source} is too short: it gives {corpus.sizes['train']} training tokens, and one sequence takes "
                f"{self.seq_len + 1}; use more text or a smaller --data.seq_len"
            )
        return corpus

    @cached_property
    def _tokens(self) -> dict[str, np.ndarray]:
        return {part: self.corpus.tokens(part) for part in ("train", "val")}

    def _edges(self, part: str) -> np.ndarray:
        """Where each conversation starts, and the last one ends."""
        return np.append(np.flatnonzero(self._tokens[part][:, 2]), len(self._tokens[part]))

    def hold_chats(self, limit: int) -> int:
        """Raise `seq_len` until it cuts no conversation."""
        longest = max(np.diff(self._edges(part)).max(initial=0) for part in self._tokens) if self.corpus.is_chat else 0
        if longest > limit:
            raise ValueError(f"a conversation has {longest:,} tokens, over {limit:,}; set --data.seq_len to cut it")
        self.seq_len = max(self.seq_len, int(longest))
        return self.seq_len

    def turn_ends(self) -> set[int]:
        """The marks with which the model learns to end its answers."""
        last = self._tokens["train"][self._edges("train")[1:] - 1, 1].tolist() if self.corpus.is_chat else []
        return self.tokenizer.added_tokens_decoder.keys() & last

    @cached_property
    def _chats(self) -> dict[str, np.ndarray]:
        """The start, the end and the number of labels of each conversation that has any within `seq_len`."""
        chats, lengths = {}, []
        for part, rows in self._tokens.items():
            edges = self._edges(part)
            spans = zip(edges[:-1], np.minimum(edges[1:], edges[:-1] + self.seq_len), strict=True)
            counted = [(start, end, np.count_nonzero(rows[start:end, 1] != IGNORE)) for start, end in spans]
            chats[part] = np.array([chat for chat in counted if chat[2]], np.int64).reshape(-1, 3)
            lengths += np.diff(edges).tolist()
        advice = f"--data.seq_len {max(lengths)} would hold them all"
        if not len(chats["train"]):
            raise ValueError(f"no answer in {self.source} starts within {self.seq_len} tokens; {advice}")
        if cut := sum(length > self.seq_len for length in lengths):
            _log.warning(f"{self.source}: cutting {cut} of {len(lengths)} conversations short; {advice}")
        return chats

    @property
    def val_samples(self) -> int:  # type: ignore[override]
        if self.corpus.is_chat:
            return len(self._chats["val"])
        return len(range(1, self.corpus.sizes["val"], self.seq_len))

    def prepare_data(self) -> None:
        self.val_samples  # noqa: B018

    def train_batch(self, samples: range) -> Batch:
        """An epoch takes every sequence once, in a new order, and cuts the sequences at a new offset."""
        if self.corpus.is_chat:
            return self._chat_batch("train", self._draw_chats(samples))
        targets = self.corpus.sizes["train"] - 1
        sequences = max(1, targets // self.seq_len - 1)
        starts = []
        for sample in samples:
            epoch, place = divmod(sample, sequences)
            offset = _hash(self.seed, epoch) % (targets - sequences * self.seq_len + 1)
            starts.append(offset + self.seq_len * _shuffled(place, sequences, self.seed, epoch))
        return self._batch("train", starts)

    def val_batch(self, samples: range) -> Batch:
        if self.corpus.is_chat:
            return self._chat_batch("val", self._chats["val"][list(samples)])
        return self._batch("val", [sample * self.seq_len for sample in samples])

    def mean_labels(self, step: int) -> float | None:
        if not self.corpus.is_chat:
            return None
        return self.batch_size * float(self._draw_chats(self.samples_of(step))[:, 2].mean())

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"text": self.corpus.digest, "seq_len": self.seq_len}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if self.corpus.digest != state_dict.get("text"):  # it was read before the state told which cache the run used
            for name in ("corpus", "_tokens", "_chats"):
                vars(self).pop(name, None)
        if (state_dict.get("text"), state_dict.get("seq_len")) != (self.corpus.digest, self.seq_len):
            raise ValueError(
                f"the text in {self.source}, its tokenizer, seq_len or val_fraction has changed since the checkpoint; "
                "restore it, or start a new run"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_tokens"}

    def _draw_chats(self, samples: range) -> np.ndarray:
        chats = self._chats["train"]
        return chats[[_shuffled(i % len(chats), len(chats), self.seed, i // len(chats)) for i in samples]]

    def _chat_batch(self, part: str, chats: np.ndarray) -> Batch:
        """Padding follows each conversation, where a causal model cannot see it."""
        rows = [torch.tensor(self._tokens[part][start:end], dtype=torch.long) for start, end, _ in chats]
        padded = pad_sequence(rows, batch_first=True, padding_value=IGNORE)
        return {"input_ids": padded[..., 0].clamp(min=0), "labels": padded[..., 1].contiguous()}

    def _batch(self, part: str, starts: list[int]) -> Batch:
        rows = np.full((len(starts), self.seq_len + 1), IGNORE)
        for row, start in zip(rows, starts, strict=True):
            sequence = self._tokens[part][start : start + self.seq_len + 1]
            row[: len(sequence)] = sequence
        inputs, labels, (first, last) = rows[:, :-1].clip(0), rows[:, 1:].copy(), self.marks
        if first != last:
            labels[labels == first] = IGNORE
        batch = {"input_ids": inputs, "labels": labels}
        if (reset := inputs == first)[:, 1:].any():  # without it, softmax attention needs no mask
            batch["reset"] = reset
        return {name: torch.from_numpy(array) for name, array in batch.items()}


def _hash(*numbers: int) -> int:
    return int.from_bytes(blake2b(repr(numbers).encode(), digest_size=8).digest(), "little")


def _shuffled(index: int, size: int, *key: int) -> int:
    """A permutation of range(size) that takes no memory: a Feistel network, repeated until it lands in range."""
    half = ((size - 1).bit_length() + 1) // 2
    while True:
        left, right = divmod(index, 1 << half)
        for turn in range(4):
            left, right = right, left ^ _hash(*key, turn, right) % (1 << half)
        index = left << half | right
        if index < size:
            return index
