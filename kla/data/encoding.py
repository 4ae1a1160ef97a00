"""Open a text file, compressed or not."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, TextIO


def _open_zstd(path: Path, mode: str) -> IO[bytes]:
    import pyarrow

    return pyarrow.input_stream(str(path), compression="zstd")


def _open_zip(path: Path, mode: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) != 1:
            raise ValueError(f"{path} holds {len(names)} files, not one; unpack it")
        return archive.open(names[0])


COMPRESSED: dict[str, Any] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": _open_zstd,
    ".zip": _open_zip,
}
_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
codecs.register_error("kla.zero", lambda error: ("\0", error.end))  # type: ignore[attr-defined]


def open_text(path: str | Path, encoding: str | None = None, option: str = "--encoding") -> TextIO:
    """The file's text, with "\\n" for every line end. It is UTF-8, unless a byte-order mark or `encoding` says not.

    Code pages cannot be told apart. So the file is read once first, and a fault names its line and the `option`.
    """
    opener, line = COMPRESSED.get(Path(path).suffix.lower(), open), 1
    try:
        with opener(path, "rb") as file:
            head = file.read(3)
        if codecs.lookup(encoding or "utf-8").name != "utf-32":  # whose mark begins with UTF-16's
            encoding = _MARKS.get(head, _MARKS.get(head[:2], encoding))
        with io.TextIOWrapper(opener(path, "rb"), encoding or "utf-8", "kla.zero") as text:
            while (block := text.read(1 << 20)) and "\0" not in block:
                line += block.count("\n")
    except LookupError:
        raise ValueError(f"{option}: unknown encoding {encoding!r}; try utf-8, cp1252 or shift_jis") from None
    except (OSError, EOFError, RuntimeError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if getattr(error, "filename", None):  # the system's own message names the file
            raise
        raise ValueError(f"{path} is damaged or cut short: {error}") from error
    if block:
        line += block.count("\n", 0, block.index("\0"))
        raise ValueError(
            f"{path}, line {line}: this is not {(encoding or 'utf-8').removesuffix('-sig').upper()} text; "
            f"save the file as UTF-8, or name its encoding with {option}"
        )
    return io.TextIOWrapper(opener(path, "rb"), encoding or "utf-8")


def read_text(path: str | Path, encoding: str | None = None, option: str = "--encoding") -> str:
    with open_text(path, encoding, option) as file:
        return file.read()


def format_suffix(path: Path) -> str:
    """The extension in lower case, under any compression: ".csv" for "A.CSV.gz"."""
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSED else path).suffix.lower()
