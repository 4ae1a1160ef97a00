"""Split CSV and TSV text into cells. pandas does the splitting; this finds the separator, and words the errors."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from kla.data.encoding import open_text
from kla.forecast.table.header import HEAD
from kla.forecast.table.options import MAX_BYTES, check_bytes, check_size

_SEPARATORS = "\t;|,"  # the comma is last, because numbers hold commas too
_NUMBER_WITH_COMMA = re.compile(r"[-+]?\d[\d.]*(,\d+)?(\.\d+)?")
_TEXT = pd.StringDtype("pyarrow", na_value=np.nan)  # as `tidy` wants it, so that no column is converted
_CHUNK = 500_000  # cells that are Python strings at one time


def read_text(path: Path, encoding: str | None) -> pd.DataFrame:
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
        grid.loc[
            grid.index.intersection([n for n, line in enumerate(io.BytesIO(data), 1) if line.strip() == b'""'])
        ] = "NA"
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
