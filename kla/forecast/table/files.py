"""Read CSV, TSV, xlsx and Parquet files into a frame whose index holds the row numbers that a spreadsheet shows."""

import csv
import io
import logging
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from kla.data.encoding import format_suffix, open_text
from kla.forecast.table.header import Rows, to_frame
from kla.forecast.table.options import MAX_BYTES, Options, check_size, quote

_SEPARATORS = "\t;|,"  # the comma is last, because numbers hold commas too
_NUMBER_WITH_COMMA = re.compile(r"[-+]?\d[\d.]*(,\d+)?(\.\d+)?")
_log = logging.getLogger(__name__)


def read_table(path: str | Path, options: Options) -> pd.DataFrame:
    """Cells stay as the file has them. For text, `attrs["separator"]` tells what divided them."""
    path = Path(path)
    _check_bytes(path, path.stat().st_size)
    with path.open("rb") as file:
        magic = file.read(4)
    suffix = format_suffix(path)
    if magic == b"PAR1" or suffix == ".parquet":
        return _read_parquet(path)
    if magic == b"\xd0\xcf\x11\xe0" or suffix in (".ods", ".numbers", ".xlsb"):
        raise ValueError(f"{path} is an old, protected or other kind of workbook; save it as .xlsx or CSV")
    if suffix in (".xlsx", ".xlsm") or (magic == b"PK\x03\x04" and path.suffix.lower() != ".zip"):
        return to_frame(_read_workbook(path, options.sheet), options.header)
    rows, separator = _read_text(path, options.encoding)
    frame = to_frame(rows, options.header)
    frame.attrs["separator"] = separator
    return frame


def _check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES // 10**6} MB, unpacked; keep the recent rows")


def _read_text(path: Path, encoding: str | None) -> tuple[Rows, str]:
    with open_text(path, encoding) as file:
        text = file.read(MAX_BYTES + 1)
    _check_bytes(path, len(text))
    check_size(text.count("\n") - 1, 1)
    text = re.sub(r"(?m)^```.*", "", text) if "```" in text else text
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's convention
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator([line for line in text[:1_000_000].split("\n")[:500] if line.strip()])
    check_size(1, text.count(separator))
    reader, rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), {}
    number = 0
    try:
        for number, row in enumerate(reader, 1):
            if sum(cell.count("\n") for cell in row) > 20 or (row and "\n" in row[-1] and text.count('"') % 2):
                raise ValueError(f"{path}, row {number}: a quotation mark is never closed; remove or close it")
            cells = [cell.strip() for cell in row]
            if any(cells):
                rows[number] = cells
    except csv.Error as error:
        raise ValueError(f"{path}, row {number + 1}: {error}; look for an unclosed quotation mark") from None
    if all(len(cells) == 1 for cells in rows.values()):  # pandas writes a lone missing value as ""
        rows |= {number: ["NA"] for number, line in enumerate(text.split("\n"), 1) if line == '""'}
    return dict(sorted(rows.items())), separator


def _find_separator(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(separator: str) -> float:
        widths = Counter(re.sub(r'"[^"]*"', "", line).count(separator) for line in lines)
        steady = max((count for width, count in widths.items() if width), default=0)
        # Rows may leave out their last, empty cells.
        return 1.0 if widths[0] < 0.2 * len(lines) and separator != "," else steady / max(len(lines), 1)

    best = max(_SEPARATORS, key=agreement)
    names = [line for line in lines if not _NUMBER_WITH_COMMA.fullmatch(line.strip())]
    if best == "," and 0 < len(names) < len(lines) / 2 and not any("," in name for name in names):
        return "\t"  # one column, whose commas belong to its numbers
    return best if agreement(best) > 0.3 else "\t"


def _read_workbook(path: Path, sheet: str | None) -> Rows:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            _check_bytes(path, sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            if sheet is not None and sheet not in names:
                raise ValueError(f"--sheet: {path} has no sheet {quote(sheet)}, only {', '.join(map(quote, names))}")
            for name in names if sheet is None else [sheet]:
                book[name].reset_dimensions()  # the stated ones are often wrong
                rows = _filled(book[name].iter_rows(values_only=True))
                if sum(any(re.match(r"[-+]?\d", str(cell)) for cell in row) for row in rows.values()) > 2:
                    break
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, EOFError) as error:
        raise ValueError(f"{path} is damaged, or not an xlsx workbook: {error}") from error
    if sheet is None and len(names) > 1:
        _log.warning(f"reading the sheet {quote(name)}, one of {len(names)}; --sheet picks another")
    return rows


def _filled(sheet: Iterable[tuple[Any, ...]]) -> Rows:
    rows = {}
    for number, row in enumerate(sheet, 1):
        cells = ["" if cell is None else cell.strip() if isinstance(cell, str) else cell for cell in row]
        if any(cell != "" for cell in cells):
            rows[number] = cells
            check_size(len(rows), len(cells))
    return rows


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            check_size(file.metadata.num_rows, file.metadata.num_columns)
            frame = file.read().to_pandas()
    except pyarrow.ArrowException as error:
        raise ValueError(f"{path} is damaged, or not a Parquet file: {error}") from error
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
