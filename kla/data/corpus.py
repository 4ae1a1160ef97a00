"""A source's tokens, written once to flat files that training maps into memory.

Each document is stored as its start mark, its tokens and, if that is another id, its end mark. A conversation is
stored as the rows of its `Piece`.
"""

import hashlib
import json
import logging
import os
import shutil
import struct
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock
from tqdm import tqdm
from transformers import PreTrainedTokenizerBase as Tokenizer

from kla.data.sources import Source
from kla.data.tokens import Piece, encode
from kla.models.tokenizer import PLAIN_CHAT, document_marks

FORMAT_VERSION = 1
_INDEX = np.dtype([("start", "<i8"), ("digest", "<u8")])
_CHAT = "(3,)<i4"
_BLOCK = 1 << 18
_log = logging.getLogger(__name__)


class Corpus(NamedTuple):
    folder: Path
    dtype: str
    sizes: dict[str, int]  # tokens in "train" and "val"
    digest: str  # of the tokens, wherever they came from

    @property
    def is_chat(self) -> bool:
        return self.dtype == _CHAT

    def tokens(self, part: str) -> np.ndarray:
        if not self.sizes[part]:
            return np.empty(0, self.dtype)
        return np.memmap(self.folder / f"{part}.bin", self.dtype, "r").view(np.ndarray)


def cache_folder() -> Path:
    from huggingface_hub.constants import HF_HOME

    return Path(os.environ.get("HF_DATASETS_CACHE") or Path(HF_HOME, "datasets")).expanduser() / "kla"


def load_corpus(
    source: Source,
    tokenizer: Tokenizer,
    val_fraction: float,
    max_tokens: int | None,
    cache: Path,
    resumed: str | None = None,
) -> Corpus:
    """From the cache, which is filled first if these files, this tokenizer or these options are new to it."""
    key = _key(source, tokenizer, val_fraction, max_tokens)
    # Earlier releases read conversations otherwise. Their tokens serve only a run that resumes with that digest.
    if (corpus := _open(cache / key)) and (not corpus.is_chat or corpus.digest == resumed):
        return corpus
    if corpus := _open(folder := cache / f"{key}-2"):
        return corpus
    try:
        cache.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.with_suffix(".lock")).acquire()  # of several ranks, one writes and the others wait
    except OSError as error:
        raise OSError(f"cannot cache tokens in {cache} ({error.strerror}); set --data.cache_dir") from error
    with lock:
        if corpus := _open(folder):
            return corpus
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        try:
            return _build(folder, source, tokenizer, val_fraction, max_tokens)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise


def _key(source: Source, tokenizer: Tokenizer, *options: object) -> str:
    stats = [(path.resolve(), path.stat()) for path in source.files()]
    files = [(str(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path, stat in stats]
    if hasattr(tokenizer, "backend_tokenizer"):
        rules = json.loads(tokenizer.backend_tokenizer.to_str()) | {"padding": None, "truncation": None}
    else:
        rules = {type(tokenizer).__name__: sorted(tokenizer.get_vocab().items())}
    if tokenizer.chat_template not in (None, PLAIN_CHAT):
        rules["chat_template"] = tokenizer.chat_template
    where = files or source.name or sys.version
    parts = FORMAT_VERSION, where, replace(source, name=None), rules, document_marks(tokenizer), options
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _open(folder: Path) -> Corpus | None:
    """None for a cache that is missing, unfinished or damaged: it can be made again."""
    try:
        saved = json.loads((folder / "corpus.json").read_text())
        corpus = Corpus(folder, saved["dtype"], saved["sizes"], saved["digest"])
        width = np.dtype(corpus.dtype).itemsize
        whole = all((folder / f"{part}.bin").stat().st_size == corpus.sizes[part] * width for part in ("train", "val"))
        return corpus if whole and saved["format_version"] == FORMAT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _build(folder: Path, source: Source, tokenizer: Tokenizer, val_fraction: float, max_tokens: int | None) -> Corpus:
    pieces = _limited(encode(source.documents(), tokenizer), max_tokens)
    if (first := next(pieces, None)) is None:
        raise ValueError(f"{source} is empty: it holds no text")
    dtype = _CHAT if first.is_chat else "<u2" if len(tokenizer) <= 1 << 16 else "<u4"
    start, end = (b"" if first.is_chat else np.array([mark], dtype).tobytes() for mark in document_marks(tokenizer))
    width, whole = np.dtype(dtype).itemsize, hashlib.sha256()
    with open(folder / "train.bin", "wb") as tokens, open(folder / "index.bin", "wb") as index:
        offset, document = None, hashlib.sha256()

        def finish() -> None:
            if offset is not None:
                tokens.write(b"" if end == start else end)
                index.write(struct.pack("<q8s", offset, document.digest()))
                whole.update(document.digest())

        for piece in chain([first], pieces):
            if piece.is_chat != first.is_chat:
                raise ValueError(f"{source} holds both conversations and plain text; train on one kind at a time")
            if piece.first:
                finish()
                offset, document = tokens.tell() // width, hashlib.sha256()
                tokens.write(start)
            data = piece.ids.astype(np.dtype(dtype).base).tobytes()
            tokens.write(data)
            document.update(data)
        finish()

    _hold_out(folder, width, val_fraction, source, first.is_chat)
    (folder / "index.bin").unlink()
    sizes = {part: (folder / f"{part}.bin").stat().st_size // width for part in ("train", "val")}
    saved: dict[str, Any] = {"dtype": dtype, "sizes": sizes, "digest": f"{whole.hexdigest()[:24]}-{sizes['train']}"}
    (folder / "corpus.json").write_text(json.dumps(saved | {"format_version": FORMAT_VERSION}))
    return Corpus(folder, **saved)


def _limited(pieces: Iterable[Piece], limit: int | None) -> Iterator[Piece]:
    count = 0
    with tqdm(desc="tokenizing", total=limit, unit=" tokens", unit_scale=True, delay=2, disable=None) as bar:
        for piece in pieces:
            yield piece if limit is None else piece._replace(ids=piece.ids[: limit - count])
            count += len(piece.ids)
            bar.update(len(piece.ids))
            if limit is not None and count >= limit:
                return


def _hold_out(folder: Path, width: int, fraction: float, source: Source, keep_whole: bool) -> None:
    """Move the last tokens to val.bin, from a document's start if one is near, and without copies of training ones."""
    total = (folder / "train.bin").stat().st_size // width
    cut = total - int(total * fraction)
    held = np.concatenate([block[block["start"] >= cut] for block in _index(folder)])
    next_start = int(held["start"][0]) if len(held) else total
    if keep_whole or next_start - cut <= (total - cut) // 2:
        cut = next_start
    copies = np.zeros(len(held), bool)
    for block in _index(folder):
        copies |= np.isin(held["digest"], block["digest"][block["start"] < cut])
    if copies.any():
        _log.warning(f"{source}: leaving {copies.sum()} document(s) out of validation, as training has copies of them")

    edges = np.concatenate([[cut], held["start"], [total]]) * width
    with open(folder / "train.bin", "r+b") as train, open(folder / "val.bin", "wb") as val:
        for span in np.flatnonzero(~np.concatenate([[False], copies])):
            train.seek(edges[span])
            for place in range(edges[span], edges[span + 1], _BLOCK):
                val.write(train.read(min(_BLOCK, edges[span + 1] - place)))
        train.truncate(cut * width)
        for file in (train, val):
            file.flush()
            os.fsync(file.fileno())


def _index(folder: Path) -> Iterator[np.ndarray]:
    with open(folder / "index.bin", "rb") as file:
        while len(block := np.fromfile(file, _INDEX, _BLOCK)):
            yield block
