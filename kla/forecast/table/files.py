"""Read CSV, TSV, xlsx and Parquet files into a frame whose index holds the row numbers that a spreadsheet shows."""

import warnings
import zipfile
import zlib
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import pandas as pd

from kla.data.encoding import format_suffix
from kla.forecast.table.header import HEAD, Rows, to_frame
from kla.forecast.table.numbers import looks_like_number
from kla.forecast.table.options import MAX_CELLS, MAX_ROWS, Options, check_bytes, check_size, quote
from kla.forecast.table.text import read_text

_DAMAGE = zipfile.BadZipFile, zlib.error, LookupError, SyntaxError, EOFError, RuntimeError, TypeError


def read_table(path: str | Path, options: Options) -> pd.DataFrame:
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
    return to_frame(read_text(path, options.encoding), options.header)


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
