"""From a file, folder, glob or data set's name to documents.

`datasets` reads hub data sets, Parquet and its own saved folders. Text, JSON Lines and CSV are parsed here, because an
error has to name its line, and a text file of any size has to stream.
"""

import csv
import glob
import json
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from kla.data.chats import ROW_KEYS, Conversation
from kla.data.encoding import COMPRESSED, format_suffix, open_text

_JSON, _CSV = (".jsonl", ".ndjson", ".json"), (".csv", ".tsv")
_KNOWN = (".txt", ".text", ".md", ".rst", ".parquet", *_JSON, *_CSV)
_log = logging.getLogger(__name__)
Rows = Iterator[tuple[str, dict[str, object]]]  # where each row stands, and the row


@dataclass(frozen=True)
class Source:
    """Where text comes from; the fields are those of `TextDataModule`. `prefix` begins the options named in errors."""

    name: str | None = None
    column: str | None = None
    encoding: str | None = None
    subset: str | None = None
    split: str = "train"
    streaming: bool = False
    prefix: str = "--data."

    def __str__(self) -> str:
        return "Python's language reference" if self.name is None else self.name

    def files(self) -> list[Path]:
        """The local files, in a fixed order. The built-in text and a hub data set have none."""
        if self.name is None:
            return []
        if not self.name:
            raise ValueError("the source is an empty string; name a file, a folder, a glob or a hub data set")
        path = Path(self.name).expanduser()
        if path.is_file():
            return [path]
        if path.is_dir():
            found = [p for p in path.rglob("*") if not any(part[0] == "." for part in p.relative_to(path).parts)]
        elif path.exists():
            raise ValueError(f"{path} is a pipe or a device, which cannot be read twice; save the text to a file")
        else:
            found = [Path(p) for p in glob.glob(str(path), recursive=True)]
            could_be_hub = re.fullmatch(r"\w[\w.-]*/[\w.-]+", self.name) and not path.parent.exists()
            if could_be_hub and path.suffix.lower() not in (*_KNOWN, *COMPRESSED):
                return []
        files = sorted(p for p in found if not p.is_dir())
        if not files:
            raise FileNotFoundError(f"{path} holds no files" if path.is_dir() else f"no such file or folder: {path}")
        return files

    def documents(self) -> Iterator[Iterable[str] | Conversation]:
        """Each document, in pieces. A text file is one document, and so is each row of a table."""
        files = self.files()
        if self.name is None:
            yield from ([topic] for topic in _language_reference())
        elif not files or any(Path(self.name, mark).exists() for mark in ("state.json", "dataset_dict.json")):
            yield from self._texts(self.name, self._dataset_rows(self.name))
        else:
            for path in self._readable(files):
                suffix = format_suffix(path)
                if suffix == ".parquet":
                    yield from self._texts(path, self._dataset_rows(str(path)))
                    continue
                with open_text(path, self.encoding, f"{self.prefix}encoding") as file:
                    if suffix in _JSON or suffix in _CSV:
                        yield from self._texts(
                            path, (self._csv_rows if suffix in _CSV else self._json_rows)(path, file)
                        )
                    else:
                        yield iter(lambda file=file: file.read(1 << 16), "")  # type: ignore[misc]

    def _readable(self, files: list[Path]) -> list[Path]:
        """A folder may hold anything. What the user names, or matches with a glob, is read whatever it is called."""
        if not Path(str(self.name)).expanduser().is_dir():
            return files
        others = [path for path in files if format_suffix(path) not in _KNOWN]
        advice = f"name other kinds with a glob such as '{Path(str(self.name), '**', '*.py')}'"
        if len(others) == len(files):
            raise ValueError(f"{self} holds no {', '.join(_KNOWN)} files; {advice}")
        if others:
            _log.warning(f"{self}: skipping {len(others)} file(s) of unknown kinds, such as {others[0].name}; {advice}")
        return [path for path in files if format_suffix(path) in _KNOWN]

    def _texts(self, origin: str | Path, rows: Rows) -> Iterator[list[str] | Conversation]:
        empty: list[str] = []
        count = 0
        for place, row in rows:
            names = self._columns(f"{origin}, {place}", list(row))
            name = next((name for name in names if _holds_messages(name, row[name])), names[0])
            value, chat = row[name], None
            is_messages = name.strip().casefold() != (self.column or "text").casefold()  # in place of a text column
            if value and (is_messages or _holds_messages(name, value)):
                chat = Conversation.read(row.pop(name), row, f"{origin}, {place}")
            if value in (None, "", []) or (chat and not chat.answers):
                empty, count = empty or [place], count + 1
            elif chat:
                yield chat
            elif not isinstance(value, str):
                raise ValueError(f"{origin}, {place}: {name!r} holds {repr(value)[:40]}, which is not text")
            elif not value.isascii() and re.search("[\ud800-\udfff]", value):
                raise ValueError(f"{origin}, {place}: the text has half of a surrogate pair; repair that escape")
            else:
                yield [value]
        if count:
            _log.warning(f"{origin}: skipping {count} row(s) with no text or no answer, the first at {empty[0]}")

    def _matches(self, names: Sequence[str]) -> list[list[str]]:
        """The names that can stand for the column. By default messages come second, but win where a row has them."""
        wanted = [self.column] if self.column else ["text", "messages"]
        found = [[w] if w in names else [n for n in names if n.strip().casefold() == w.casefold()] for w in wanted]
        if self.column == "text" and not found[0]:  # earlier releases wrote this default into each run's config
            return replace(self, column=None)._matches(names)
        return list(filter(None, found))

    def _columns(self, where: str, names: Sequence[str]) -> list[str]:
        if not (matches := self._matches(names)) or max(map(len, matches)) > 1:
            raise ValueError(
                f"{where}: {'several columns are' if matches else 'no column is'} called {self.column or 'text'!r}, "
                f"among {', '.join(repr(name[:30]) for name in names[:20])}; choose one with {self.prefix}column"
            )
        return [name for (name,) in matches]

    def _json_rows(self, path: Path, file: TextIO) -> Rows:
        for place, row in _json_values(path, file):
            if not isinstance(row, dict):
                raise ValueError(f'{path}, {place}: expected an object such as {{"{self.column or "text"}": "..."}}')
            yield place, row

    def _csv_rows(self, path: Path, file: TextIO) -> Rows:
        csv.field_size_limit(2**31 - 1)
        head = list(islice(file, 20))
        usual = "\t" if format_suffix(path) == ".tsv" else ","
        # The header is the first line that names the column, and the delimiter is what splits it most.
        splits = [[(d, next(csv.reader([line], delimiter=d))) for d in (usual, *",;\t|")] for line in head]
        best = [max(options, key=lambda o: (bool(self._matches(o[1])), len(o[1]))) for options in splits]
        filled = [i for i, line in enumerate(head) if line.strip(",;\t| \n") and not line.startswith("sep=")]
        if not filled:
            return
        start = next((i for i in filled if self._matches(best[i][1])), filled[0])
        delimiter, names = best[start]
        self._columns(f"{path}, line {start + 1}", names)
        if start != filled[0]:
            _log.warning(f"{path}: the header is on line {start + 1}; skipping what stands above it")

        spaced = len(names) > 1 and all(name.startswith(" ") for name in names[1:])  # typed as "id, text"
        reader = csv.reader(chain(head[start + 1 :], file), delimiter=delimiter, skipinitialspace=spaced, strict=True)
        line = start + 2
        try:
            for row in reader:
                if any(field.strip() for field in row):
                    if len(row) < len(names) and any(names[len(row) :]) or any(row[len(names) :]):  # noqa: RUF021
                        raise csv.Error(f"{len(row)} fields, but the header has {len(names)}")
                    yield f"line {line}", dict(zip(names, row, strict=False))
                line = start + 2 + reader.line_num
        except csv.Error as error:
            advice = f'put text that holds {delimiter!r} or a line break in double quotes, and write a quote as ""'
            raise ValueError(f"{path}, line {line}: broken row ({error}); {advice}") from None

    def _dataset_rows(self, name: str) -> Rows:
        import datasets

        path, row = Path(name).expanduser(), 0
        try:
            if path.is_dir():
                data = datasets.load_from_disk(str(path))
                data = data[self.split] if isinstance(data, dict) else data
            elif path.is_file():
                data = datasets.Dataset.from_parquet(glob.escape(str(path)), streaming=True, batch_size=256)
            else:
                data = datasets.load_dataset(name, self.subset, split=self.split, streaming=self.streaming)
            if names := data.column_names:
                wanted = self._columns(name, names)
                data = data.select_columns([k for k in names if k in wanted or ROW_KEYS.fullmatch(k.strip().lower())])
            for batch in data.iter(256):
                self._columns(name, list(batch))
                for values in zip(*batch.values(), strict=True):
                    row += 1
                    yield f"row {row}", dict(zip(batch, map(_without_nulls, values), strict=True))
        except Exception as error:  # the hub, Arrow and the network each have their own kinds
            if str(error).startswith(f"{name}: "):
                raise
            what = "cannot be read" if path.exists() or row else "is no file or folder, and the hub did not serve it"
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            raise ValueError(f"{name} {what}{f' after row {row}' if row else ''} ({cause})") from error


def _holds_messages(column: str, value: object) -> bool:
    """A list of objects, which a column called "messages" may hold as JSON text."""
    if isinstance(value, str):
        return column.strip().casefold() == "messages" and re.match(r"\s*\[\s*\{", value) is not None
    return isinstance(value, list) and any(isinstance(item, dict) for item in value[:1])


def _without_nulls(value: Any) -> Any:
    """Arrow gives every object the keys of all the others."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _json_values(path: Path, file: TextIO) -> Iterator[tuple[str, object]]:
    """One value a line; a .json file may be one array instead."""
    for number, line in enumerate(file, 1):
        line = line.lstrip("\ufeff")  # files joined end to end keep their marks
        try:
            if line.lstrip().startswith("[") and format_suffix(path) == ".json":
                yield from ((f"item {i}", row) for i, row in enumerate(json.loads(line + file.read()), 1))
            elif line.strip():
                yield f"line {number}", json.loads(line.rstrip(), strict=False)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{path}, line {number + error.lineno - 1}: broken JSON ({error.msg}, column {error.colno}); "
                "each line must be one whole object"
            ) from None


def _language_reference() -> Iterator[str]:
    """Its topics quote each other at length. Each paragraph is kept once, or validation would see training text."""
    from pydoc_data.topics import topics

    seen: set[str] = set()
    for topic in topics.values():
        fresh = [p for p in topic.strip().split("\n\n") if not (p in seen or seen.add(p))]  # type: ignore[func-returns-value]
        if sum(map(len, fresh)) > 200:  # less is the heading of a topic that was all quotation
            yield "\n\n".join(fresh) + "\n"
