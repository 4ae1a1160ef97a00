"""Read CSV, TSV, xlsx and Parquet files into a frame whose index holds the row numbers that a spreadsheet shows."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from kla.data.encoding import format_suffix, open_text
from kla.forecast.table.header import HEAD, Rows, to_frame
from kla.forecast.table.numbers import looks_like_number
from kla.forecast.table.options import MAX_BYTES, MAX_CELLS, MAX_ROWS, TableOptions, check_bytes, check_size, quote

_SEPARATORS = "\t;|,"  # the comma is last, because numbers hold commas too
_NUMBER_WITH_COMMA = re.compile(r"[-+]?\d[\d.]*(,\d+)?(\.\d+)?")
_TEXT = pd.StringDtype("pyarrow", na_value=np.nan)  # as `tidy` wants it, so that no column is converted
_CHUNK = 500_000  # cells that are Python strings at one time
_DAMAGE = zipfile.BadZipFile, zlib.error, LookupError, SyntaxError, EOFError, RuntimeError, TypeError


def read_table(path: str | Path, options: TableOptions) -> pd.DataFrame:
    """Cells stay as the file has them. For text, `attrs["separator"]` tells what divided them."""
    path = Path(path).expanduser()
    check_bytes(path, path.stat().st_size)
    with path.open("rb") as file:
        magic = file.read(4)
    suffix = format_suffix(path)
    if magic == b"PAR1" or suffix == ".parquet":
        return _read_parquet(path)
    if magic == b"\xd0\xcf\x11\xe0" or suffix in (".ods", ".numbers", ".xlsb"):
        raise ValueError(f"{path} is an old, protected or other kind of workbook; save it as .xlsx or CSV")
    if suffix in (".xlsx", ".xlsm") or (magic == b"PK\x03\x04" and path.suffix.lower() != ".zip"):
        return to_frame(_read_workbook(path, options.sheet), options.header)
    return to_frame(_read_text(path, options.encoding), options.header)


def _read_text(path: Path, encoding: str | None) -> pd.DataFrame:
    """The cells, by row number. `attrs` has the "separator", and the "lengths" of the first rows."""
    with open_text(path, encoding) as file:
        text = file.read(MAX_BYTES + 1)
    check_bytes(path, len(text))
    check_size(lines := text.count("\n") - 1, 1)
    text = re.sub(r"(?m)^```.*", "", text) if "```" in text else text
    if declared := re.match(r'"?sep=([\t -!#-~])"?\n', text):  # Excel's convention
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _find_separator([line for line in text[:1_000_000].split("\n")[:500] if line.strip()])
    data = text.encode(errors="replace")
    del text
    versions = (data, re.sub(rb'"[^"]*"', b"", data)) if b'"' in data else (data,)  # a quoted cell may span lines
    width = 1 + max((line.count(ord(separator)) for part in versions for line in io.BytesIO(part)), default=0)
    check_size(lines, width // 2)  # roughly, as quoted separators count too
    grid = _split(path, data, separator, width)
    if width == 1 and b'""' in data:  # pandas writes a lone missing value as ""
        blanks = [number for number, line in enumerate(io.BytesIO(data), 1) if line.strip() == b'""']
        grid.loc[grid.index.intersection(blanks)] = "NA"
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(data), "utf-8"), delimiter=separator, skipinitialspace=True)
    try:
        lengths = {number: len(row) for number, row in enumerate(islice(reader, HEAD), 1)}
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}; look for an unclosed quotation mark") from None
    grid.attrs = {"separator": separator, "lengths": lengths}
    return grid


def _split(path: Path, data: bytes, separator: str, width: int) -> pd.DataFrame:
    """Row 0 is one of our own, of the full width, since pandas takes the width from the first row."""
    data, parts = separator.join("x" * width).encode() + b"\n" + data, []
    options = {"header": None, "names": range(width), "dtype": _TEXT, "na_filter": False}
    options |= {"skip_blank_lines": False, "skipinitialspace": True, "low_memory": False}
    try:
        for part in pd.read_csv(io.BytesIO(data), sep=separator, chunksize=max(_CHUNK // width, 1000), **options):
            parts.append(pd.DataFrame({i: column.str.strip() for i, column in part.items()}))
    except pd.errors.ParserError as error:
        row = re.search(r"(row|line) (\d+)", str(error))
        place = f", row {int(row[2]) - (row[1] == 'line')}" if row else ""
        raise ValueError(f"{path}{place}: a quotation mark is never closed; remove or close it") from None
    grid = pd.concat(parts).iloc[1:]
    for _, column in grid.items() if b'"' in data else ():
        if (swallowed := column.str.contains(r"(?:\n[^\n]*){21}")).any():
            raise ValueError(f"{path}, row {swallowed.idxmax()}: a quotation mark is never closed; remove or close it")
    return grid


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


def _read_workbook(path: Path, sheet: str | None) -> pd.DataFrame:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            check_bytes(path, sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            if sheet is not None and sheet not in names:
                raise ValueError(f"--sheet: {path} has no sheet {quote(sheet)}, only {', '.join(map(quote, names))}")
            if not names:
                raise KeyError("it has no sheets")
            for page in book.worksheets:
                page.reset_dimensions()  # the stated ones are often wrong
            name = sheet or names[0]
            if sheet is None and len(names) > 1:
                shown = [page for page in book.worksheets if page.sheet_state == "visible"] or book.worksheets
                name = _find_sheet({page.title: _filled(islice(page.values, HEAD)) for page in shown})
            rows = _filled(book[name].values)
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged, or not an xlsx workbook: {quote(error)}") from error
    check_size(len(rows), width := max(map(len, rows.values()), default=0))
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows.values()], list(rows), dtype=object)


def _find_sheet(sheets: dict[str, Rows]) -> str:
    """The only one with numbers enough for a series. A cover may have a few."""
    numbers = {
        name: sum(looks_like_number(str(c)) for row in rows.values() for c in row) for name, rows in sheets.items()
    }
    if len(full := [name for name, count in numbers.items() if count > 3]) > 1:
        raise ValueError(f"the sheets {' and '.join(map(quote, full[:10]))} hold numbers; name one with --sheet")
    return max(numbers, key=numbers.__getitem__)


def _filled(sheet: Iterable[tuple[object, ...]]) -> Rows:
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
            rows, columns = file.metadata.num_rows, file.metadata.num_columns
            frame = file.read().to_pandas() if rows <= MAX_ROWS and rows * columns <= MAX_CELLS else pd.DataFrame()
    except (pyarrow.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or not a Parquet file: {quote(error)}") from error
    check_size(rows, columns)
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
