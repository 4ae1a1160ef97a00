"""Turn documents into tokens, a bounded amount of text at a time."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from typing import NamedTuple, cast

import numpy as np
from transformers import PreTrainedTokenizerBase as Tokenizer

from kla.data.chats import GUARD, Conversation, Template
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
            template = Template(tokenizer)
            yield from (piece for chat in group for piece in _encode_chat(cast(Conversation, chat), template))
        else:
            yield from _encode_texts(cast(Iterable[Iterable[str]], group), tokenizer)


def encode_rendered(template: Template, text: str, where: str = "this chat") -> Iterator[np.ndarray]:
    """Blocks with a row of (id, first character, end) for each token of what a template has rendered."""
    if re.search("[\ud800-\udfff]", text):
        raise ValueError(f"{where}: the text has half of a surrogate pair, so it is not valid UTF-8; repair it")
    place = 0
    for before, piece in _cut([text], template.marks):
        found, past = template.encode(before + piece), template.encode(before).ids if before else []
        if found.ids[: len(past)] != past:
            found, past, before = template.encode(piece), [], ""
        offsets = np.reshape(found.offsets, (-1, 2)) + place - len(before)
        yield np.column_stack([found.ids, offsets])[len(past) :].astype(np.int64)
        place += len(piece)


def _encode_chat(chat: Conversation, template: Template) -> Iterator[Piece]:
    """Only the answers have labels. If the template closes one with no special token, it predicts the end mark."""
    for text, spans in template.texts(chat):
        answers = [text[span.start : span.stop].rstrip() for span in spans]
        size = sum(len(answer.replace(GUARD, "").encode(errors="replace")) for answer in answers)
        firsts, count = np.array([*(span.start for span in spans), len(text)]), 0
        stops, tokens = firsts[:-1] + [len(answer) for answer in answers], np.empty((0, 3), np.int64)
        is_open = np.array([not any(mark in answer for mark in template.special.values()) for answer in answers])
        for block in chain(encode_rendered(template, text, chat.where), [[(0, len(text), len(text))]]):
            ids, starts, ends = (tokens := np.concatenate([tokens[-1:], block])).T
            turn = stops.searchsorted(starts, "right")  # the first answer that is not over
            labels, closing = np.where(ends > firsts[turn], ids, IGNORE)[1:], np.flatnonzero(np.diff(turn))
            labels[closing[is_open[turn[closing]]]] = document_marks(template.tokenizer)[1]
            rows = np.stack([ids[:-1], labels, count + np.arange(len(labels)) == 0], 1)
            if len(rows := rows[(turn[1:] < len(spans)) | (labels != IGNORE)]):
                yield Piece(rows, 0 if count else size, not count)
                count += len(rows)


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


def _cut(document: Iterable[str], whole: re.Pattern[str] | None = None) -> Iterator[_Text]:
    before = rest = ""
    for block in document:
        rest, start = rest + block, 0
        while len(rest) - start > PIECE:
            match = next(filter(None, (b.match(rest, start, start + PIECE) for b in _BOUNDARIES)), None)
            stop = match.end() if match else start + PIECE
            for mark in whole.finditer(rest, start, stop + 256) if whole else ():
                stop = mark.end() if mark.start() < stop < mark.end() else stop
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
