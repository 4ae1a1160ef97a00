"""Turn documents into tokens, a bounded amount of text at a time."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np
from transformers import PreTrainedTokenizerBase as Tokenizer

from kla.data.chats import Conversation
from kla.models.tokenizer import document_marks, is_byte_tokenizer

IGNORE = -100  # the label of a position with nothing to predict
PIECE = 1 << 14  # characters that a tokenizer sees at once
_BATCH = 1 << 19
# Up to the last place where tokenizers split anyway: before a lone space, or else after a lone line break.
_BOUNDARIES = re.compile(r".*\S(?= \S)", re.DOTALL), re.compile(r".*\S\n(?=\S)", re.DOTALL)


class Piece(NamedTuple):
    ids: np.ndarray  # for a conversation, rows of (input, label, whether it starts here)
    size: int  # of its text or its answers, in bytes of UTF-8
    first: bool  # of its document

    @property
    def is_chat(self) -> bool:
        return self.ids.ndim == 2


class _Text(NamedTuple):
    before: str
    text: str


def encode(documents: Iterable[Iterable[str] | Conversation], tokenizer: Tokenizer) -> Iterator[Piece]:
    for is_chat, group in groupby(documents, lambda document: isinstance(document, Conversation)):
        if is_chat:
            yield from (piece for chat in group for piece in _encode_chat(cast(Conversation, chat), tokenizer))
        else:
            yield from _encode_texts(cast(Iterable[Iterable[str]], group), tokenizer)


def _encode_chat(chat: Conversation, tokenizer: Tokenizer) -> Iterator[Piece]:
    """Only the answers have labels. If the template closes one with no special token, it predicts the end mark."""
    marks = [token.content for token in tokenizer.added_tokens_decoder.values() if token.special]
    if not tokenizer.is_fast:
        raise ValueError("conversations need a tokenizer with a tokenizer.json, which tells where each token stands")
    for text, answers in chat.texts(tokenizer):
        if re.search("[\ud800-\udfff]", text):
            raise ValueError(f"{chat.where}: the text has half of a surrogate pair; repair that escape")
        encoded = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        ids, (starts, ends) = np.array(encoded["input_ids"]), np.array(encoded["offset_mapping"]).T
        labels, size = np.full(len(ids) + 1, IGNORE), 0
        for span in answers:
            answer = text[span.start : span.stop].rstrip()
            inside = np.flatnonzero((ends > span.start) & (starts < span.start + len(answer)))
            labels[inside], size = ids[inside], size + len(answer.encode())
            if not any(mark in answer for mark in marks):
                labels[np.count_nonzero(starts < span.start + len(answer))] = document_marks(tokenizer)[1]
        rows = np.stack([ids, labels[1:], np.arange(len(ids)) == 0], 1)
        yield Piece(rows[: np.flatnonzero(labels != IGNORE)[-1]], size, True)


def _encode_texts(documents: Iterable[Iterable[str]], tokenizer: Tokenizer) -> Iterator[Piece]:
    """The tokens of each document, with no special ones: text that spells such a token stays text."""
    texts = (text for document in documents for text in _cut(document))
    if is_byte_tokenizer(tokenizer):
        for before, text in texts:
            ids = np.frombuffer(text.encode(), np.uint8)
            yield Piece(ids, len(ids), not before)
        return
    batch, size = [], 0
    for item in texts:
        batch.append(item)
        size += len(item.text) + 64
        if size >= _BATCH:
            yield from _encode_batch(batch, tokenizer)
            batch, size = [], 0
    yield from _encode_batch(batch, tokenizer)


def _cut(document: Iterable[str]) -> Iterator[_Text]:
    before = rest = ""
    for block in document:
        rest, start = rest + block, 0
        while len(rest) - start > PIECE:
            match = next(filter(None, (b.match(rest, start, start + PIECE) for b in _BOUNDARIES)), None)
            stop = match.end() if match else start + PIECE
            yield _Text(before, rest[start:stop])
            before, start = rest[max(start, stop - 32) : stop], stop
        rest = rest[start:]
    if rest:
        yield _Text(before, rest)


def _encode_batch(batch: list[_Text], tokenizer: Tokenizer) -> Iterator[Piece]:
    """Many tokenizers treat the start of a text specially, so a later piece is encoded after a little of its past."""

    def run(texts: list[str]) -> list[list[int]]:
        options = {"add_special_tokens": False, "split_special_tokens": True, "return_attention_mask": False}
        return tokenizer(texts, verbose=False, **options)["input_ids"] if texts else []

    pasts = iter(run([before for before, _ in batch if before]))
    for (before, text), ids in zip(batch, run([before + text for before, text in batch]), strict=True):
        past = next(pasts) if before else []
        ids = ids[len(past) :] if ids[: len(past)] == past else run([text])[0]
        yield Piece(np.array(ids, np.int64), len(text.encode()), not before)
