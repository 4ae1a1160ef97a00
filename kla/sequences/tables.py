"""Which of a table's columns are the ids, the times, the numbers and the categories."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kla.sequences.times import tells_time, to_numpy

MOST_CATEGORIES = 100
INDEX = "(index)"  # stands for a plain index among the columns' names


class Columns(NamedTuple):
    """`fit` finds these out, and later calls follow them."""

    numbers: list[str]
    categories: dict[str, list[str]]
    id: list[str]
    time: str | None

    def channels(self, table: pd.DataFrame) -> np.ndarray:
        """The numbers first. Then each category has a channel, and so have those that training did not show."""
        self.check(table)
        channels = [as_numbers("x", table[self.numbers or ([] if self.categories else table.columns)])]
        for name, known in self.categories.items():
            hot = np.eye(len(known) + 1)[pd.Index(known).get_indexer(_as_text(table[name]))]
            channels.append(np.where(table[[name]].isna(), np.nan, hot))
        return np.concatenate(channels, 1)

    def check(self, names: Any) -> None:
        if lacking := [name for name in (*self.numbers, *self.categories) if name not in names]:
            raise ValueError(f"x lacks the columns {lacking}; give NaN if a sensor is gone")


def read_table(table: pd.DataFrame, times: Any, id: Any, fitted: Columns | None) -> tuple[Any, Any, Any, Columns]:
    """The channels, the times and the ids. A level of the index counts as a column."""
    table, index = table.rename(columns=str), table.index
    if not table.columns.is_unique:
        raise ValueError("x has two columns of one name; rename one")
    levels = {str(name or f"level_{i}"): index.get_level_values(i) for i, name in enumerate(index.names)}
    named = levels | {name: table[name] for name in table} | {INDEX: index}
    ids, time = [] if id is None else [id] if isinstance(id, str) else id, times if isinstance(times, str) else None
    if fitted and not ids and all(name in named for name in fitted.id):
        ids = fitted.id
    if fitted and times is None and fitted.time in named.keys() - {INDEX}:
        time = fitted.time
    if lacking := [name for name in [*ids, time or INDEX] if not isinstance(name, str) or name not in named]:
        raise ValueError(f"id= and times= must name one of x's columns {list(table)}, which {lacking[0]!r} does not")
    free = [name for name in levels if name not in ids]
    if index.nlevels > 1 and free:  # the time is the last level, unless another one says that it is
        timed = [name for name in free if levels[name].dtype.kind in "mM" or re.search("(?i)time|date|step", name)]
        clock = time if time in free else (timed or free)[-1]
        ids, time = ids or [name for name in free if name != clock], time or (clock if times is None else None)
    elif free and times is None and time is None and tells_time(index):
        if index.dtype.kind in "iu" and not ids and np.sum(np.diff(index) == 0) > 0.7 * len(index):
            raise ValueError(f"x's index {index.name!r} repeats itself; pass its name as id= or as times=")
        time = INDEX
    readings = table.drop(columns=[*ids, time], errors="ignore")
    if fitted is None:
        categories = {name: found for name, column in readings.items() if (found := _categories(name, column))}
        fitted = Columns([name for name in readings if name not in categories], categories, list(ids), time)
    keys = pd.MultiIndex.from_arrays([named[name] for name in ids], names=ids) if ids else None
    return fitted.channels(readings), named[time] if time else times, keys, fitted


def _categories(name: str, column: pd.Series) -> list[str]:
    if re.search("^integer|float|decimal|boolean|empty", pd.api.types.infer_dtype(column.dropna())):
        return []
    found = sorted(set(_as_text(column.dropna().drop_duplicates())))
    if column.dtype.kind in "mM" or len(found) > min(MOST_CATEGORIES, 2 + len(column) // 2):
        advice = "pass it as times= or id=, convert it with pandas.to_numeric, or drop it"
        raise ValueError(f"x's column {name!r} holds neither numbers nor a few categories; {advice}")
    return found


def _as_text(column: pd.Series) -> pd.Series:
    return column.astype(str).str.removesuffix(".0")  # a missing value turns integer codes into floats


def as_numbers(name: str, data: Any) -> np.ndarray:
    try:
        array = np.where(pd.isna(array), np.nan, array) if (array := to_numpy(data)).dtype == object else array
        array = array.astype(np.float32 if array.itemsize < 4 or array.dtype == np.float32 else float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, with NaN for what is missing: {error}") from None
    if np.isinf(array).any():
        raise ValueError(f"{name} holds an infinity; mark what is missing with NaN")
    return array
