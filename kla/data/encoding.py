"""Open text as people save it: compressed or not, in any common encoding, with any line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TextIO

COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def open_text(path: str | Path, encoding: str | None = None, option: str = "--encoding") -> TextIO:
    """The file's text, with "\\n" for every line end and no byte-order mark.

    The whole file is checked first, in constant memory. With no mark and no `encoding` it is UTF-8 or UTF-16.
    Code pages cannot be told apart, so for any other text a ValueError names the line and tells the user of `option`.
    """
    encoding = _detect(Path(path), encoding, option)  # first, so that a refused file is not left open
    return io.TextIOWrapper(_open_bytes(Path(path)), encoding)


def read_text(path: str | Path, encoding: str | None = None, option: str = "--encoding") -> str:
    """All of `open_text`."""
    with open_text(path, encoding, option) as file:
        return file.read()


def format_suffix(path: Path) -> str:
    """The extension in lower case, under any compression: ".csv" for "A.CSV.gz"."""
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSED else path).suffix.lower()


def _open_bytes(path: Path) -> IO[bytes]:
    suffix = path.suffix.lower()
    if suffix == ".zst":
        import pyarrow

        return pyarrow.input_stream(str(path), compression="zstd")
    if suffix == ".zip":
        try:
            with zipfile.ZipFile(path) as archive:
                names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
                if len(names) != 1:
                    raise ValueError(f"{path} holds {len(names)} files, not one; unpack it")
                return archive.open(names[0])
        except (zipfile.BadZipFile, RuntimeError) as error:
            raise ValueError(f"{path} cannot be unpacked: {error}") from error
    openers: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
    return openers.get(suffix, open)(path, "rb")


def _blocks(path: Path) -> Iterator[bytes]:
    with _open_bytes(path) as file:
        try:
            while block := file.read(1 << 20):
                yield block
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged or cut short: {error}") from error


def _detect(path: Path, encoding: str | None, option: str) -> str:
    head = next(_blocks(path), b"")[:4096]
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{option}: unknown encoding {encoding!r}; try utf-8, cp1252 or shift_jis") from None
    known = marked or encoding or _unmarked_utf16(head)
    fault = _first_fault(path, known or "utf-8")
    if fault is None:
        return known or "utf-8"
    advice = "repair that line" if marked else f"save the file as UTF-8, or name its encoding with {option}"
    raise ValueError(f"{path}, {fault}; {advice}")


def _unmarked_utf16(head: bytes) -> str | None:
    """Spaces, digits and Latin letters have a zero byte, always on the same side."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 20, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_fault(path: Path, encoding: str) -> str | None:
    decoder, line, blocks = codecs.getincrementaldecoder(encoding)(), 1, _blocks(path)
    while True:
        block, state = next(blocks, b""), decoder.getstate()
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            decoder.setstate(state)
            good = block[: max(0, len(block) - len(error.object) + error.start)]
            line += decoder.decode(good).count("\n")
            return f"line {line}: byte 0x{error.object[error.start]:02x} is not {encoding.removesuffix('-sig').upper()}"
        except UnicodeError as error:
            return f"line {line}: {error}"
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise ValueError(f"{path}, line {line}: a zero byte, so this is a binary or damaged file, not text")
        if not block:
            return None
        line += text.count("\n")
