"""How to read a table, and how large it may be."""

from collections.abc import Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo

MAX_BYTES, MAX_ROWS, MAX_CELLS, MAX_SERIES = 500_000_000, 2_000_000, 20_000_000, 5_000
CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "duplicates": ("mean", "sum", "first", "last"),
    "stray": ("missing",),
}


@dataclass(frozen=True)
class Options:
    """Whatever is None is found from the data. Each option is also a flag of `kla forecast`.

    Args:
        time: the column of times, or several that spell them together, or "none" to count rows.
        id: the columns that name the series of a long table, or "none".
        columns: the columns to forecast.
        date_order: for dates such as 01/02/2024.
        timezone: of times that name none, such as "Europe/Berlin". Others are converted to it.
        decimal: the decimal mark.
        duplicates: how to merge values that share a time.
        stray: "missing" to skip cells that are not numbers, and rows with no readable time.
        header: the row of a file that holds the names, from 1, or 0 for none.
        sheet: of a workbook.
        encoding: of a text file.
    """

    time: str | Sequence[str] | None = None
    id: str | Sequence[str] | None = None
    columns: str | Sequence[str] | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    duplicates: str | None = None
    stray: str | None = None
    header: int | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {getattr(self, name)!r}")
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"--timezone: {self.timezone!r} is unknown; write it like Europe/Berlin or UTC") from None


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"the table is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; "
            "keep the recent rows, or split it by series"
        )


def quote(cell: object) -> str:
    """A cell or a name for a message: short, and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:39] + "…")
