"""Score a language model on text of any length, in constant memory."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from tqdm import tqdm
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kla.data.sources import Source
from kla.data.tokens import IGNORE, Piece, encode
from kla.models.compat import CACHE
from kla.models.loading import check_causal, frequency_switch, is_endless, position_limit
from kla.models.readout import seeded
from kla.models.tokenizer import document_marks
from kla.sizes import check_sizes
from kla.training.loss import has_known_head, run_lazily

_TOKENS = 1024  # in a call of the model


class Score(NamedTuple):
    nats: float
    tokens: int
    size: int  # of the text, in bytes of UTF-8
    seq_len: int | None  # None if the state was carried

    @property
    def loss(self) -> float:
        return self.nats / self.tokens

    @property
    def perplexity(self) -> float:
        return math.exp(self.loss) if self.loss < 700 else math.inf

    @property
    def bits_per_byte(self) -> float:
        return self.nats / math.log(2) / self.size


def evaluate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    source: Source,
    seq_len: int | None = None,
    readout_samples: int | None = None,
) -> Score:
    """Predict every token of every document once, the first from the start mark. Of a conversation, the answers.

    With a `seq_len`, each piece of that many tokens is scored with no context from before it. Without one, a model of
    filters and windows carries its cache through each document, and any other gets the length that it was made for.
    `readout_samples` takes the place of the number in a KLA model's config.
    """
    if readout_samples is not None and model.config.model_type != "kla":
        raise ValueError(f"--readout-samples is for models from kla train, and this is a {model.config.model_type}")
    options = {} if readout_samples is None else {"readout_samples": readout_samples}
    check_sizes(window=seq_len)  # as the flag is called
    check_causal(model)
    limit = position_limit(model)
    if seq_len is not None and limit is not None and seq_len > limit:
        raise ValueError(f"this model has {limit} positions; set --window to at most that")
    seq_len = seq_len or _needed_length(model)
    nats, tokens, size = 0.0, 0, 0

    def counted(pieces: Iterable[Piece]) -> Iterator[Piece]:
        nonlocal size
        for piece in pieces:
            size += piece.size
            yield piece

    pieces = counted(encode(source.documents(), tokenizer))
    packed = seq_len is None and model.config.model_type == "kla"
    batches = _pieces_of(pieces, document_marks(tokenizer)[0], seq_len or _TOKENS, packed=packed)
    cache, known_head = None, has_known_head(model)
    # A long sequence goes through the cache, which bounds the masks. But longrope has to see its whole length at once.
    step = seq_len if seq_len and (frequency_switch(model) or not _has_cache(model)) else _TOKENS
    with (
        torch.no_grad(),
        seeded(0, model.device),
        tqdm(desc="scoring", unit=" tokens", unit_scale=True, delay=2, disable=None) as bar,
    ):
        while rows := list(islice(batches, max(1, _TOKENS // seq_len) if seq_len else 1)):
            # Padding follows the text, where a causal model cannot see it.
            ids, labels, starts = pad_sequence(rows, True, IGNORE).to(model.device).unbind(-1)
            if seq_len or (starts[0, 0] and not packed):
                cache = None
            for part in zip(*(t.split(step, 1) for t in (ids.clamp(min=0), labels, starts)), strict=True):
                marks = {CACHE: cache, "use_cache": not seq_len or seq_len > step} | (
                    {"reset": part[2]} if packed else {}
                )
                logits, out = run_lazily(model, known_head, input_ids=part[0], **marks, **options)
                cache = out.get(CACHE)
                nats += logits.cross_entropy(part[1]).item()
            tokens += int((labels != IGNORE).sum())
            bar.update(tokens - bar.n)
            if math.isnan(nats):
                raise ValueError("the model predicts NaN: its weights are damaged")
    if not tokens:
        raise ValueError(f"{source} is empty: it holds no text")
    return Score(nats, tokens, size, seq_len)


def _has_cache(model: PreTrainedModel) -> bool:
    with torch.no_grad():
        return model(torch.zeros(1, 1, dtype=torch.long, device=model.device), use_cache=True).get(CACHE) is not None


def _needed_length(model: PreTrainedModel) -> int | None:
    """Softmax's cache grows with the text, and its loss rises past the length that it was trained on."""
    if model.config.model_type != "kla":
        return None if is_endless(model) else frequency_switch(model) or position_limit(model) or _TOKENS
    return (model.config.trained_length or _TOKENS) if "softmax" in model.config.layer_mixers else None


def _pieces_of(pieces: Iterable[Piece], start: int, length: int, packed: bool) -> Iterator[Tensor]:
    """Up to `length` rows of (input, label, whether a document starts). Only packed rows cross documents."""
    rest, last = torch.empty(0, 3, dtype=torch.long), start
    for piece in pieces:
        if piece.first and not packed and len(rest):
            yield rest
            rest = rest[:0]
        rows = piece.ids
        if not piece.is_chat:
            ids = np.concatenate([[start if piece.first else last], piece.ids], dtype=np.int64)
            starts = (np.arange(len(piece.ids)) == 0) & piece.first
            rows, last = np.stack([ids[:-1], ids[1:], starts], 1), ids[-1]
        rest = torch.cat([rest, torch.from_numpy(rows)])
        while len(rest) >= length:
            yield rest[:length]
            rest = rest[length:]
    if len(rest):
        yield rest
