"""Read the UTC offset or the zone's name in a time, and put local times in their zone."""

import re
import unicodedata
from datetime import timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

_HOURS = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_HOURS |= {"EEST": 3, "MSK": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_HOURS |= {"EST": -5, "EDT": -4, "MDT": -6, "PDT": -7}
_SHARED = {"BST": 1, "CST": -6, "CDT": -5, "MST": -7, "PST": -8}
_ZONED = re.compile(
    r"(?P<local>.*?(?:\d:\d\d(?::\d\d)?|T\d{6}|T\d{4}|[T ]\d\d(?=[-+Zz]\d*:?\d*$))(?:[.,]\d+)?(?![:\d])"
    r"(?: ?[AaPp][Mm]\b)?|\d{4}-\d\d-\d\d(?=Z$|[-+]\d\d:\d\d$| UTC$))"
    r" ?\(?(?P<name>z|(?![AP]M\b)[A-Z]{1,4}(?![a-z]))?"
    r" ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?::00)?)?\)?"
    r"(?: [A-Z]{3,4}| [-+]\d+| \(.*\))??"  # the same again, in other words
    r"(?: ?\[?(?P<place>[A-Z][a-z]+(?:/[-\w]+)+|UTC)\]?)?(?P<year> \d{4})?"
)
# Tried first, since many zones keep the same clock.
_COMMON = ["Europe/Berlin", "Europe/London", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"]
_COMMON += [f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")]


def split_zones(cells: list[str], later: bool) -> tuple[list[str], np.ndarray, str | None]:
    """The local times, their offsets in minutes or NaN, and the zone if they all name the same, as in Europe/Berlin.

    A name that zones share, such as BST, has an offset only beside another name, or in `later` rows.
    """
    texts = [unicodedata.normalize("NFKC", cell).strip().replace("−", "-") for cell in cells]
    matches = [_ZONED.fullmatch(text) if len(text) < 100 else None for text in texts]
    names = {match["name"].upper() for match in matches if match and match["name"]}
    hours = _HOURS | (_SHARED if later or len(names) > 1 else {})
    offsets, places = np.full(len(texts), np.nan), {match["place"] for match in matches if match}
    for i, match in enumerate(matches):
        if match is None:
            continue
        name = (match["name"] or "").upper()
        if match["sign"]:
            offsets[i] = int(match["sign"] + "1") * (60 * int(match["hours"]) + int(match["minutes"] or 0))
        elif name in hours:
            offsets[i] = 60 * hours[name]
        elif (name and len(names) > 1) or (match["place"] and len(places) > 1):
            continue  # one unknown name throughout is just the local clock, but several cannot be put in order
        texts[i] = match["local"] + (match["year"] or "")
    if len(np.unique(offsets[~np.isnan(offsets)])) > 5 and not (offsets > 0).any():
        offsets[:] = np.nan  # the ends of intervals, as in 08:00-09:00
    place = places.pop() if len(places) == 1 else None
    return texts, np.where(np.abs(offsets) < 24 * 60, offsets, np.nan), place if place and place in _zones() else None


def zone_of(utc: pd.DatetimeIndex, offsets: pd.TimedeltaIndex, later: bool) -> tzinfo:
    """The latest offset; or a zone whose clock changes as they do, if all such zones agree on the next year.

    `later` rows go on in the zone of the earlier ones, so any will do.
    """

    def in_zone(times: pd.DatetimeIndex, name: str) -> pd.TimedeltaIndex:
        return times.tz_convert(name).tz_localize(None) - times.tz_localize(None)

    utc, offsets = utc.sort_values(), offsets[np.argsort(utc)]
    changes = np.flatnonzero(offsets[1:] != offsets[:-1])
    rows = np.r_[changes, changes + 1, 0 : len(utc) : len(utc) // 50 + 1]
    names = [*_COMMON, *sorted(_zones())] if 0 < len(changes) < 500 else []
    fitting = [name for name in names if (in_zone(utc[rows], name) == offsets[rows]).all()]
    year = pd.date_range(utc[-1], periods=366)
    for name in () if later else fitting[1:]:
        if not in_zone(year, name).equals(in_zone(year, fitting[0])):
            raise ValueError(f"the UTC offsets fit {fitting[0]} and {name}, whose clocks part later; pass --timezone")
    return ZoneInfo(fitting[0]) if fitting else timezone(offsets[-1])


def localise(times: pd.Series, series: np.ndarray, zone: str) -> pd.Series:
    """When clocks go back, a local time comes twice: the earlier of a series' two rows is in summer time."""
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    newest_first = (times.groupby(series).diff().dropna() < timedelta(0)).mean() > 0.5
    summer = ~pd.MultiIndex.from_arrays([series, times]).duplicated("last" if newest_first else "first")
    local = times.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if (skipped := local.isna() & times.notna()).any():
        i = int(skipped.argmax())
        raise ValueError(f"row {times.index[i]}: clocks in {zone} skipped {times.iloc[i]}; check --timezone")
    return local


@cache
def _zones() -> set[str]:
    return {name for name in available_timezones() if "/" in name or name == "UTC"}
