"""Read times that count within a year: 202151, "KW 51/2021", the fiscal year 2010-11, or columns of years and months.

Each is a year and a number. What the number counts comes from a letter, the column's name, how far it runs, or else
`--period`.
"""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from kla.forecast.table.dates import full_year, month_of, read_dates
from kla.forecast.table.numbers import is_missing
from kla.forecast.table.options import TableOptions, quote

_WORDS = {
    "year": "year yr yyyy fy jahr année annee año ano anio anno jaar år vuosi rok év yıl год tahun 年 年度 年份 년",
    "half": "half semester halbjahr semestre",
    "quarter": "quarter qtr quartal trimestre kwartaal kvartal kwartał квартал 四半期 季度 분기",
    "month": "month monat mois mes mês mese maand månad måned kuukausi miesiąc měsíc hónap ay месяц bulan 月 月份 월",
    "week": "week wk epiweek kw woche kalenderwoche semaine semana settimana vecka uge uke viikko tydzień неделя 週 周",
    "day": "day doy tag jour día dia giorno dag päivä dzień gün день hari 日 일",
    "hour": "hour hr stunde heure hora ora uur",
    "minute": "minute minuto minuut",
}
_UNITS = {word: unit for unit, words in _WORDS.items() for word in words.split()}
_LETTERS = _UNITS | dict.fromkeys("hs", "half") | dict.fromkeys("qtk", "quarter")
_LETTERS |= dict.fromkeys(("m", "mm"), "month") | dict.fromkeys(("w", "cw", "u", "sem"), "week")
_ROMAN = {"i": "q1", "ii": "q2", "iii": "q3", "iv": "q4"}
_COUNTS = {"half": 2, "quarter": 4, "month": 12, "week": 53, "day": 366}
_CDC = "CDC week"  # which starts on a Sunday, and so has its week 53 in other years than ISO's
_YEAR, _LETTER = r"(?P<year>1[7-9]\d\d|2[01]\d\d)", rf"(?P<letter>{'|'.join(_LETTERS)}|p)?"
_PART = rf"{_LETTER}[ .]*(?P<number>\d{{1,3}})"
_ORDINAL = rf"(?P<number>\d\d?)(?:st|nd|rd|th|\.)? ?{_LETTER}"
_FORMS = (
    rf"{_YEAR}[-_/ :年]*{_PART}",
    rf"{_YEAR}[-_/ 年]+第?{_ORDINAL}",
    rf"{_PART}[-_/ .,]+{_YEAR}",
    rf"{_ORDINAL}[-_/ ,]*(?<!\d){_YEAR}",
    _PART,
    _ORDINAL,
)
_END, _NOTE = r"(?: ?(?:[-/–_]|to)? ?(?P<end>\d\d|\d{4}|(?<=[-/–])\d))?", r"(?: ?[(\[][\w ]+[)\]]|\*+| ?fy|jj00)?"
_WHOLE = rf"(?:fy[ ']*(?P<short>\d\d)(?!\d)|(?:[a-z]ye? ?)?{_YEAR}){_END}{_NOTE}"
_COLUMNS, _CELLS = 30, 50_000  # the first columns, among which a time is sought; and the most different periods


def unit_of(name: str) -> str | None:
    """The unit of time that a column's name ends in, as in "fiscal_year", "WeekNo" or "day of month"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower()
    text = re.sub(r"(?<=day) ?of ?month| ?of ?year|^year(?=week|month)| (no|nr|num|number|id|name)\b", "", text)
    *others, last = text.split() or [""]
    return None if {*others} & {"per", "last", "this", "of"} or (others and len(last) < 4) else _UNITS.get(last)


def holds_years(column: pd.Series) -> bool:
    cells = [cell for cell in map(str, column.iloc[:: len(column) // 200 + 1]) if not is_missing(cell)]
    return sum(_parse(cell)[3] for cell in cells) > 0.7 * len(cells)


def repeats_years(column: pd.Series) -> bool:
    """Whether it holds years that each have about as many rows. A measurement near 2000 repeats less evenly."""
    rows = column.value_counts() if holds_years(column) else pd.Series()
    return len(rows) > 1 and rows.median() >= max(0.7 * rows.max(), 3)


def is_coded(column: pd.Series) -> bool:
    """Whether the cells alone show periods: by their letters, as fiscal years, or as a run such as 202151, 202152."""
    cells = column.iloc[:1000].drop_duplicates()
    parsed = [_parse(str(cell)) for cell in cells]
    if not np.mean([year > 0 for year, *_ in parsed]) > 0.7:
        return False
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.isna().all() or (len(cells) > 3 and all(whole and end >= 0 for _, end, _, whole in parsed)):
        return True
    return bool(all(0 < cell[1] < 54 for cell in parsed) and (np.diff(np.sort(numbers)) == 1).sum() > 10)


def find_columns(frame: pd.DataFrame) -> list[str]:
    """A column of years, and those that divide the year, as far as their names or cells tell."""
    names = frame.columns[:_COLUMNS]
    candidates = [name for name in names if unit_of(name) == "year" and holds_years(frame[name])]
    named = max(candidates, key=lambda name: frame[name].nunique() > 1, default=None)  # not an index's base year
    if (year := named or next((name for name in names if repeats_years(frame[name])), None)) is None:
        return []
    columns, tops = dict[str, str](), dict[str, float]()
    for name in names.drop(year):
        first = str(frame[name].iloc[0])
        trusted = unit_of(name) or "period" in name.lower() or re.match(r"Q\d|\D{3}", first)  # M1 may be a machine
        unit = (_parse(first)[2] if trusted else None) or unit_of(name)
        if unit and (numbers := _read(frame[name])["number"]).between(0, _COUNTS.get(unit, 60) + 1).mean() > 0.7:
            columns.setdefault(unit, name)
            tops.setdefault(unit, numbers.max())
    if {"month", "day"} <= columns.keys() and tops["day"] <= 31:
        return [year, *(columns[unit] for unit in ("month", "day", "hour", "minute") if unit in columns)]
    for unit in reversed(_COUNTS) if frame[year].duplicated().any() else ("month", "quarter"):
        if tops.get(unit, 0) > {"day": 31, "week": 6 * ("month" in columns)}.get(unit, 0):  # or it divides a month
            return [year, columns[unit]]
    return [year] if named else []


def read_columns(frame: pd.DataFrame, names: list[str], options: TableOptions) -> tuple[pd.Series, str | None] | None:
    """The times and what their number counts, or None unless the columns are a year and its parts."""
    year = next((name for name in names if holds_years(frame[name])), None)
    parts = [name for name in names if name != year]
    units = {_parse(str(frame[name].iloc[0]))[2] or unit_of(name): name for name in parts}
    order = ["month", "day", "hour", "minute"][: len(parts)]
    first, *finer = [units[unit] for unit in order] if units.keys() == {*order} else parts
    numbers = _read(frame[first])["number"].rename(first)
    if year is None or numbers.count() < len(frame) / 2 or (finer and year != names[0] and None in units):
        return None
    years = _read(frame[year])["year"]
    years = years.ffill() if years.isna().mean() >= 0.5 else years  # as merged cells leave them
    if re.search(r"\d ?[-/–] ?\d", str(frame[year].iloc[0])) or _is_fiscal(years, numbers):
        raise ValueError(
            f"the years in {quote(year)} do not begin when {quote(first)} is 1, as with fiscal years; give dates or "
            "calendar years (for weeks, ISO years), or count rows with --time none"
        )
    if not finer:
        if (unit := options.period or next(iter(units))) not in (*_COUNTS, _CDC):
            _check_range(years, numbers)
            unit = "month" if numbers.max() <= 13 else "week" if numbers.max() <= 53 else "day"
        return _starts(years, numbers, str(unit), options)
    if units.keys() - {*order, None}:
        raise ValueError(f"--time: name a year and one part of it, or a year, a month and a day; got {names}")
    day, *clock = (frame[name].map(str).str.strip().str.removesuffix(".0").str.zfill(2) for name in finer)
    text = years.map("{:.0f}-".format) + numbers.map("{:02.0f}-".format) + day
    return read_dates(text + " " + clock[0] + ":" + (*clock, "00")[1] if clock else text, options)[0], None


def read_codes(column: pd.Series, options: TableOptions) -> tuple[pd.Series, str | None] | None:
    """As `read_columns`, for one column. Fiscal years become numbers. Dates and plain numbers give None."""
    _check_whole_years(column, options.period)
    cells, unit = column.drop_duplicates(), options.period
    cells = cells[[not is_missing(str(cell)) for cell in cells]].map(str) if len(cells) < _CELLS else cells[:0]
    if not len(cells) or not (found := _read(cells))["year"].notna().mean() > 0.7:
        return None
    fiscal = found["whole"] & ~cells.str.fullmatch(r"\d{4}(\.0)?")
    if fiscal.mean() > 0.7 and (unit == "year" or (unit is None and fiscal.sum() > 1)):  # alone, 2010-11 is a month
        return _read(column).pipe(lambda rows: rows["year"].where(rows["whole"])), "year"
    _check_one_unit(cells, found, options)
    rows, numbers = _read(column), found["number"]
    if cells.str.fullmatch(r"\d{4}(\.\d+)?").all():  # 2021.4 and 2021.12, unless they are fractions of a year
        hundredths = (column.astype(object).pipe(pd.to_numeric, errors="coerce") % 1 * 100).round(6)
        runs = {(10, 20, 30, 40): "quarter", (*range(1, 13),): "month", (*range(1, 53),): "week"}
        unit = unit or runs.get(tuple(np.setdiff1d(hundredths, [53])))
        rows["number"] = numbers = hundredths / (10 if unit == "quarter" else 1)
    elif unit is None:
        named, plain = unit_of(str(column.name)), cells.iloc[0].isdigit()
        digits = {5: "quarter", 7: "day"}.get(cells.str.len().max()) if plain else None
        fits = named in ("half", "quarter", "month", "week") and numbers.max() <= _COUNTS[named]
        unit = next(iter(found["unit"].mode()), None) or digits or (named if fits else None)
        if unit in (None, "half") and numbers[numbers > 12].nunique() > 1:  # the French S is then a semaine
            unit = "week"
        elif (unit is None and plain) or (unit == "week" and numbers.max() == 4 and found["year"].nunique() > 2):
            _check_range(found["year"], numbers.rename(column.name))  # a Dutch KW is a quarter
        unit = unit or "month"  # as in 2024-03 and 03/2024
    if unit is None or not (options.period or numbers.between(1, _COUNTS[unit] + (unit == "month")).mean() > 0.85):
        return None
    if "week" not in unit and numbers.isna().any():  # among other spellings, which `read_dates` knows
        return None
    return _starts(rows["year"], rows["number"].rename(column.name), unit, options)


def _check_whole_years(column: pd.Series, period: str | None) -> None:
    """As numbers, 122021 and 12022 would put all Januaries first, and 2152 and 2201 would lie 49 steps apart."""
    codes = np.unique(pd.to_numeric(column.iloc[:_CELLS], errors="coerce").dropna())
    (parts, years), jumps = divmod(codes, 10_000), np.flatnonzero(np.diff(codes) > 1)
    last = len(set(parts)) > 3 and 1 <= parts[0] < 17 and parts[-1] <= 53 and (abs(years - 2000) <= 100).all()
    rolls = np.isin(codes[jumps] % 100, (12, 52, 53)) & (codes[jumps + 1] == codes[jumps] // 100 * 100 + 101)
    short = 2 * rolls.sum() >= max(len(jumps), 1) or (period not in (None, "year") and len(codes))
    if last or (short and codes[-1] < 10_000 and np.isin(codes % 100, range(54)).all()):
        raise ValueError(f"{quote(column.name)} holds {column.iloc[0]}; write the year first and in full, like 2024-01")


def _check_range(years: pd.Series, numbers: pd.Series) -> None:
    """Only the turn of a year shows that numbers up to 12 are months, and nothing shows it of those up to 4."""
    if numbers.max() <= (13 if years.nunique() < 2 else 4):
        raise ValueError(
            f"{quote(numbers.name)} counts to {numbers.max():.0f} within a year; say what it counts with --period "
            "half, quarter, month or week"
        )


def _starts(years: pd.Series, numbers: pd.Series, unit: str, options: TableOptions) -> tuple[pd.Series, str]:
    """The first day of each period."""
    known = years.notna() & numbers.notna()
    year, number = years.where(known, 2000).to_numpy(int), numbers.where(known, 1).to_numpy(int)

    def absent(unit: str) -> np.ndarray:
        return (number < 1) | (_first_day(year, number, unit) >= _first_day(year + 1, 1, unit))

    if unit == "week" and options.period is None and absent(unit).any() and not absent(_CDC).any():
        unit = _CDC
    if (wrong := absent(unit)).any() and options.stray is None:
        i = int(wrong.argmax())
        fix = "number the weeks as ISO or the CDC does" if "week" in unit else "correct it, or remove yearly totals"
        raise ValueError(
            f"row {numbers.index[i]}, column {quote(numbers.name)}: {year[i]} has no {unit} {number[i]}; {fix}; "
            "or give dates, or count rows with --time none"
        )
    return pd.Series(_first_day(year, number, unit).astype("datetime64[us]"), years.index).where(known & ~wrong), unit


def _first_day(year: np.ndarray, number: np.ndarray | int, unit: str) -> np.ndarray:
    january = (year - 1970).astype("datetime64[Y]")
    if "week" in unit:  # the first holds the 4th of January
        fourth = january + np.timedelta64(3, "D")
        return np.busday_offset(fourth, number - 1, "backward", "Sun" if unit == _CDC else "Mon")
    if unit == "day":
        return january.astype("datetime64[D]") + number - 1
    return january.astype("datetime64[M]") + (number - 1) * 12 // _COUNTS.get(unit, 1)


def _check_one_unit(cells: pd.Series, found: pd.DataFrame, options: TableOptions) -> None:
    """Statistics offices list the years, the quarters and the months of a series in one column."""
    months = found["unit"].isna() & found["number"].le(12) & ~cells.str.contains(r"\.")
    units = found["unit"].mask(months, "month").mask(found["whole"] & found["number"].isna(), "year")
    kinds = units.value_counts().loc[lambda counts: counts > 1].index
    if len(kinds) > 1 and not (options.stray and list(kinds[1:]) == ["year"]):
        firsts = {kind: int(units.eq(kind).argmax()) for kind in kinds}
        samples = (f"{kind}s (row {cells.index[i]}: {quote(cells.iloc[i])})" for kind, i in firsts.items())
        raise ValueError(f"the time in {quote(cells.name)} mixes {' and '.join(samples)}; keep the rows of one kind")


def _is_fiscal(years: pd.Series, numbers: pd.Series) -> bool:
    """Whether rows that are in order count on into a new year, and start anew within one."""
    year, number = pd.DataFrame(np.c_[years, numbers]).drop_duplicates().diff().to_numpy().T
    on, anew = (np.abs(year) == 1) & (number == year), (year == 0) & (np.abs(number) >= max(numbers.max() - 2, 2))
    return bool((np.abs(number) == 1).mean() > 0.6 and on.any() and anew.any())


def _read(column: pd.Series) -> pd.DataFrame:
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    parsed = [_parse(str(cell) if len(cells) < _CELLS else "") for cell in cells]
    return pd.DataFrame(parsed, columns=["year", "number", "unit", "whole"]).iloc[codes].set_axis(column.index)


@lru_cache(4096)
def _parse(cell: str) -> tuple[float, float, str | None, bool]:
    """The year, the number and the unit, as far as a cell has them; and whether it can name a whole year."""
    text = cell[:40].strip().lower().removesuffix(".0")
    text = re.sub(r"[^\W\d_]{3,}\.?", lambda word: f"m{month}" if (month := month_of(word[0])) else word[0], text)
    text = re.sub(r"\b(i+|iv)\b", lambda word: _ROMAN.get(word[0], word[0]), text)
    parts = next((match.groupdict() for form in _FORMS if (match := re.fullmatch(form, text))), {})
    year, number, whole = float(parts.get("year", "nan")), float(parts.get("number", "nan")), False
    if match := re.fullmatch(_WHOLE, text):
        year = float(full_year(match["year"] or match["short"]))
        whole = match["end"] is None or str(int(year) + 1).endswith(match["end"])
    return year, number, _LETTERS.get(parts.get("letter", "")), whole
