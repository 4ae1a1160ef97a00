"""How to read a table, and how large it may be."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from zoneinfo import ZoneInfo

MAX_BYTES, MAX_ROWS, MAX_CELLS, MAX_SERIES = 500_000_000, 2_000_000, 20_000_000, 20_000
CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "period": ("year", "half", "quarter", "month", "week", "CDC week", "day"),
    "decimal": (".", ","),
    "duplicates": ("mean", "sum", "first", "last"),
    "stray": ("missing",),
    "outliers": ("keep", "missing"),
}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TableOptions:
    """Whatever is None is found from the data. Each option is also a flag of `kla forecast`.

    Args:
        time: the column of times, or several that spell them together, or "none" to count rows.
        id: the columns that name the series of a long table, or "none".
        columns: the columns to forecast.
        covariates: the columns that are known in advance. None are, unless named.
        date_order: for dates such as 01/02/2024.
        period: what the 11 counts in a time such as 202111. In the fiscal year 2010-11, that is a "year".
        timezone: of times that name none, such as "Europe/Berlin". Others are converted to it.
        decimal: the decimal mark.
        duplicates: how to merge values that share a time.
        stray: "missing" to skip cells that are not numbers, and rows with no readable time or a blank covariate.
        header: the row of a file that holds the names, from 1, or 0 for none.
        sheet: of a workbook.
        encoding: of a text file.
        outliers: whether values such as -9999 are real ("keep"), or count as "missing" even where they last.
    """

    time: str | Sequence[str] | None = None
    id: str | Sequence[str] | None = None
    columns: str | Sequence[str] | None = None
    covariates: str | Sequence[str] | None = None
    date_order: str | None = None
    period: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    duplicates: str | None = None
    stray: str | None = None
    header: int | None = None
    sheet: str | None = None
    encoding: str | None = None
    outliers: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {getattr(self, name)!r}")
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"--timezone: {self.timezone!r} is unknown; write it like Europe/Berlin or UTC") from None


@dataclass(frozen=True)
class TableSchema(TableOptions):
    """The options with what was found filled in, to read later rows in the same way.

    Args:
        levels: the values of each covariate that is text, the commonest first.
        unused: the columns that were left out. Any other that appears later is a new series, unless this is None.
        across: the columns that name the rows, if periods run across the columns.
    """

    time: Sequence[str] = ()
    id: Sequence[str] = ()
    columns: Sequence[str] = ()
    levels: dict[str, list[str]] = field(default_factory=dict)
    unused: list[str] | None = None
    across: list[str] | None = None


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES // 10**6} MB, unpacked; keep the recent rows")


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"the table is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; "
            "keep the recent rows, or split it by series"
        )


def check_stray(fault: str, fix: str, count: int, losses: int, total: int, stray: str | None) -> None:
    """`count` of `total` rows or cells are unreadable, and `losses` of those hold data. Skipping is for a few."""
    if stray is None or 2 * count > total:
        few = 2 * count <= total and losses <= max(3, 0.02 * total)
        raise ValueError(f"{fault} ({count:,} of {total:,}); {fix}" + ", or skip them with --stray missing" * few)
    _log.warning(f"{fault}; {count:,} of {total:,} are skipped")


def quote(cell: object) -> str:
    """A cell or a name for a message: short, and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:39] + "…")
