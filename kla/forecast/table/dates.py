"""Read dates and times as people write them. Other spellings are rewritten as ISO 8601, which pandas reads quickly."""

import re
import warnings
from collections.abc import Sequence
from datetime import date, datetime
from itertools import pairwise

import numpy as np
import pandas as pd
from dateutil import parser

from kla.forecast.table.options import CHOICES, TableOptions, TableSchema, quote
from kla.forecast.table.zones import localise, split_zones, zone_of

_MONTHS = [  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januari janvier janeiro jänner enero gennaio",
    "february februari février fevrier fevereiro febrero febbraio",
    "march märz maerz mrz mars marzo março maart mrt",
    "april aprile avril abril",
    "mayo maio maggio mei maj",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "augustus augusti août aout agosto",
    "september septembre septiembre setiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember desember décembre decembre diciembre dicembre dezembro",
]
# A name, or its first letters: "Sept." is a month, but "Market" is none.
_STARTS = [sorted({name[:n] for name in names.split() for n in range(3, 11)} - {"jui"})[::-1] for names in _MONTHS]
_MONTH = rf"(?<![^\W\d])(?:{'|'.join('(' + '|'.join(starts) + ')' for starts in _STARTS)})(?![^\W\d])\.?"
_NUMERIC = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d),?(.*)")
_SURPLUS = re.compile(r"(?<=\.\d{6})\d+$|(?<=^.{10}) ?(/|-|–|to) ?\d{4}-\d\d-\d\d$")  # nanoseconds, or a period's end
_DATE = re.compile(
    r"\d\d?([./-]) ?\d\d?\1 ?\d\d|\d{4}([-/]\d\d?$|[-/.]\d\d?[-/.]\d|[-_ ]?[QMWHS]\d|年|\d{4}T)|\d\d?[-/]\d{4}$"
    rf"|(Q[1-4]|[1-4]Q|H[12])[-/ ']*(\d\d){{1,2}}$|\d{{4}}[- ]{_MONTH}$"
    rf"|([^\W\d]+,? )?(\d\d?\w{{0,2}}[-. /]*(de )?|\d{{4}}[- ])?{_MONTH}[-, /']*(de )?\d",
    re.IGNORECASE,
)


def looks_like_date(text: str) -> bool:
    return len(text) < 100 and _DATE.match(text.strip()) is not None


def month_of(text: str) -> int | None:
    """From 1 to 12, if the text is a month's name."""
    match = re.fullmatch(_MONTH, text.strip(), re.IGNORECASE)
    return match and match.lastindex


def read_dates(column: pd.Series, options: TableOptions) -> tuple[pd.Series, str | None]:
    """The times, with NaT where a cell is unreadable, and the order of day and month if the cells have one."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        return column.dt.as_unit("us"), None
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    texts, minutes, place = split_zones([str(cell) for cell in cells], later := isinstance(options, TableSchema))
    _check_year_or_day(texts, column.name)
    order = options.date_order or _find_order(texts, column.index[np.unique(codes, return_index=True)[1]])
    wall, offset = _parse(texts, order), pd.to_timedelta(minutes, unit="min").as_unit("us")
    if wall.year.max() - wall.year.min() > 90 and f"{wall.min().year}" not in texts[wall.argmin()]:
        raise ValueError(f"{quote(column.name)} holds years of two digits whose century is in doubt; write all four")
    zoned = offset.notna() & wall.notna()
    daily = (wall - wall.normalize())[zoned].nunique() == 1 and offset.nunique() > 1  # at one local time all year
    if zoned.any() and not daily:
        utc = (wall - offset).tz_localize("UTC")
        wall = utc.tz_convert(place or options.timezone or zone_of(utc[zoned], offset[zoned], later))
    elif place:
        return localise(pd.Series(wall[codes], column.index), np.zeros(len(codes)), place), order
    return pd.Series(wall[codes], column.index), order


def dates_from_numbers(values: pd.Series, name: str) -> pd.Series:
    """Read 20240131, 202401, Unix time and a spreadsheet's day counts as dates. Other numbers stay numbers."""
    low, high = values.min(), values.max()
    for digits, spelling in (6, "%Y%m"), (8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"):
        if 1800 <= low / 10 ** (digits - 4) < 2200 and (values.dropna() % 1 == 0).all():
            dates = pd.to_datetime(values.map("{:.0f}".format), format=spelling, errors="coerce")
            if dates.count() >= 0.95 * values.count():
                return dates.dt.as_unit("us")
    for unit, size in ("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9):
        if low / size > 3e8 and high / size < 9e9:
            return pd.to_datetime(values, unit=unit).dt.as_unit("us")
    if re.search("dat|month", name.lower()) and low > 10_000 and high < 80_000:
        return (pd.Timestamp("1899-12-30") + pd.to_timedelta(values, unit="D").dt.round("s")).dt.as_unit("us")
    return values


def _find_order(texts: Sequence[str], rows: pd.Index) -> str | None:
    """The only order that reads the most cells. How evenly it spaces them proves nothing."""
    numeric = [i for i, text in enumerate(texts) if _NUMERIC.fullmatch(text)]
    if not numeric:
        return None
    cells = tuple(texts[i] for i in numeric)
    days = tuple(_NUMERIC.sub(r"\1/\3/\4", cell) for cell in cells)
    readings = {order: _parse(days, order) for order in CHOICES["date_order"]}
    most = max(dates.notna().sum() for dates in readings.values())
    readings = {order: dates for order, dates in readings.items() if dates.notna().sum() == most}
    in_order = {order for order, dates in readings.items() if _is_sorted(dates.dropna().unique())}
    if in_order and "ymd" not in in_order:  # else 31.01.24 would always be in doubt
        readings.pop("ymd", None)
    first, *others = readings
    for other in others:
        if (differs := readings[first].asi8 != readings[other].asi8).any():
            i = int(differs.argmax())
            both = " or ".join(f"{str(readings[order][i])[:10]} (--date-order {order})" for order in (first, other))
            raise ValueError(f"row {rows[numeric[i]]}: {quote(cells[i])} could be {both}; pass the one that is right")
    return first


def _is_sorted(dates: pd.DatetimeIndex) -> bool:
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def _check_year_or_day(texts: Sequence[str], name: object) -> None:
    """Jan-24 is a month, but in Jan-24, Jan-25, ..., Feb-01 it is a day with no year."""
    found = [match for text in texts[:400] if (match := re.fullmatch(r"(\D+?)[- /]*([0-2]\d|3[01])", text))]
    if len(found) > 12 and sum(a[1] == b[1] for a, b in pairwise(found)) > len(found) / 2:
        raise ValueError(
            f"{quote(name)} holds {quote(found[0][0])}, which could be a day or a month; write its year in full, "
            "or count the rows in their order with --time none"
        )


def _parse(texts: Sequence[str], order: str | None) -> pd.DatetimeIndex:
    iso = pd.Index([_rewrite(text, order) for text in texts], dtype=object)
    plain = iso.str.fullmatch(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
    dates = pd.to_datetime(iso.where(plain), format="ISO8601", errors="coerce").as_unit("us").to_numpy(copy=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", parser.UnknownTimezoneWarning)
        dates[~plain] = np.array([_parse_freely(text) for text in iso[~plain]], "datetime64[us]")
    return pd.DatetimeIndex(dates)


def _parse_freely(text: str) -> datetime | None:
    """Only with a year of four digits, since dateutil fills in and reorders whatever it must."""
    try:
        if len(text) < 60 and re.search(r"\d{4}", text) and not text.isdigit():
            if re.match(r"\d{4}-\d\d-\d\d", text):
                date.fromisoformat(text[:10])
            parsed = parser.parse(text, default=datetime(2000, 1, 1))
            return None if parsed.tzinfo else parsed
    except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
        pass
    return None


def _rewrite(text: str, order: str | None) -> str:
    if re.match(r"\d{4}-\d\d-\d\d", text):
        return _SURPLUS.sub("", text) if len(text) > 20 else text
    if match := _NUMERIC.fullmatch(text):
        parts = dict(zip(order or "dmy", match.group(1, 3, 4), strict=True))
        return _iso(parts["y"], parts["m"], parts["d"]) + match[5] if len(parts["d"]) < 3 else ""
    if match := re.fullmatch(r"(\d{4})[-/.年M] ?(\d\d?)月?(?:[-/. ]*(\d\d?)日?( .*|T.*)?)?", text):
        return _iso(match[1], match[2], match[3] or 1) + (match[4] or "")
    if match := re.fullmatch(r"(\d\d?)[-/.](\d{4})", text):
        return _iso(match[2], match[1], 1)
    if match := re.fullmatch(r"(\d{4})[-_ ]?([QHS])([1-4])", text.upper()):
        return _iso(match[1], (3 if match[2] == "Q" else 6) * (int(match[3]) - 1) + 1, 1)
    if match := re.fullmatch(r"(?:([QH])([1-4])|([1-4])Q)[-/ ']*(\d{4}|\d\d)", text.upper()):
        return _iso(match[4], (6 if match[1] == "H" else 3) * (int(match[2] or match[3]) - 1) + 1, 1)
    if (match := re.fullmatch(r"(\d{4})[- ](\D+)", text)) and (month := month_of(match[2])):
        return _iso(match[1], month, 1)
    with_name = rf"(?:(\d\d?)[-. /]*(?:de )?)?{_MONTH}[- /']*(?:de )?(\d{{4}}|\d\d)(?:[ :](\d\d?:.*))?"
    if match := re.fullmatch(with_name, text, re.IGNORECASE):
        day, *months, year, rest = match.groups()
        month = [name is not None for name in months].index(True) + 1
        return f"{_iso(year, month, day or 1)} {rest or ''}".rstrip()
    return text


def _iso(year: str, month: str | int, day: str | int) -> str:
    return f"{full_year(year):04}-{int(month):02}-{int(day):02}"


def full_year(year: str) -> int:
    """Two digits name the latest such year that is at most ten years ahead."""
    latest = date.today().year + 10
    return int(year) if len(year) > 2 else latest - (latest - int(year)) % 100
