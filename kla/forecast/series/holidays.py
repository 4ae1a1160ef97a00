"""Count a country's public holidays in each step of a clock."""

from functools import lru_cache

import numpy as np
import pandas as pd

from kla.forecast.series.clock import StepClock

OTHER = "other holidays"  # those that a fit did not meet


def check(country: object, clock: StepClock) -> None:
    if clock.unit == "number" or (clock.days or 0) > 100:
        raise ValueError(f"--holidays needs dates, at most a quarter apart; this table has steps of {clock}")
    if not isinstance(country, str):
        raise TypeError(f"holidays must be a country's code, such as 'DE' or 'US-CA'; got {country!r}")


def names(country: str, times: pd.Index, clock: StepClock) -> list[str]:
    """Those that fall between the first and the last of these times, and then OTHER."""
    first, end = _days(times, clock)
    days, labels = _calendar(country, first, end)
    return [*dict.fromkeys(labels[(first.min() <= days) & (days < end.max())].tolist()), OTHER]


def counts(country: str, known: list[str], times: pd.Index, clock: StepClock) -> np.ndarray:
    """[T, len(known)]"""
    first, end = _days(times, clock)
    days, labels = _calendar(country, first, end)
    column = np.array([known.index(label if label in known else OTHER) for label in labels.tolist()], int)
    before = np.r_[np.zeros((1, len(known))), np.eye(len(known))[column].cumsum(0)]
    return before[np.searchsorted(days, end)] - before[np.searchsorted(days, first)]


def _days(times: pd.Index, clock: StepClock) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each step, and the day after its last."""
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    if clock.unit == "month" and not clock.has_own_months:
        ends = times.day.to_numpy() > 25  # such a date ends its quarter
        months = days.astype("datetime64[M]") - (int(clock.step) - 1) * ends
        return months.astype(days.dtype), (months + int(clock.step)).astype(days.dtype)
    length = max(round(clock.days or 1), 1)
    # A week is known by its last day if that is a Friday, a Saturday or a Sunday.
    first = days - (length - 1) * (length % 7 == 0) * (times.day_of_week.to_numpy() >= 4)
    return first, first + length


def _calendar(country: str, first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    years = (int(day.astype("datetime64[Y]").astype(int)) + 1970 for day in (first.min(), end.max()))
    return _listed(country, *years)


@lru_cache(64)
def _listed(code: str, first_year: int, last_year: int) -> tuple[np.ndarray, np.ndarray]:
    import holidays

    country, _, region = code.upper().partition("-")
    regions = holidays.list_supported_countries().get(country)
    if regions is None:
        raise ValueError(f"--holidays: {code!r} is no country's code; write it like DE, US or, with a region, DE-BY")
    codes = {name.upper(): name for name in regions}
    if region and region not in codes:
        raise ValueError(f"--holidays: {country} has no region {region!r}, only {', '.join(regions) or 'the whole'}")
    blank = holidays.country_holidays(country)
    # Names must not follow the locale, since a saved forecaster knows its holidays by them.
    language = "en_US" if "en_US" in blank.supported_languages else blank.default_language
    found = holidays.country_holidays(country, codes.get(region), range(first_year, last_year + 1), language=language)
    pairs = [(day, name) for day in sorted(found) for name in found.get_list(day)]
    return np.array([day for day, _ in pairs], "datetime64[D]"), np.array([name for _, name in pairs], str)
