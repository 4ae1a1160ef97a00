"""Read the columns that are known in advance: numbers, yes and no, or a few kinds."""

import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from kla.forecast.table.numbers import place, read_both_ways, to_numbers
from kla.forecast.table.options import TableOptions, TableSchema, quote

MAX_LEVELS, MAX_COVARIATES = 20, 100
_FLAGS = dict.fromkeys(("true", "yes", "y", "ja", "wahr", "on"), "1")
_FLAGS |= dict.fromkeys(("false", "no", "n", "nein", "falsch", "off"), "0")


def unify_spelling(texts: pd.Series, key: Callable[[str], str], known: Sequence[str] = ()) -> pd.Series:
    """Texts with the same `key` are one, in a `known` spelling or else in their commonest."""
    spellings = texts.value_counts().index.tolist()
    usual = {key(text): text for text in reversed([*known, *spellings])}
    return texts.map({text: text if text in known else usual[key(text)] for text in spellings})


def _letters(text: str) -> str:
    """What stays the same, whatever the case, the spaces and the way in which an accent is encoded."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    return "".join(letter for letter in plain if letter.isprintable() and letter != " ")


def read_covariates(
    frame: pd.DataFrame, names: list[str], options: TableOptions
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """Columns of numbers with NaN for a blank, and the levels of each text. A level but the first gets a column."""
    known, later = dict[str, np.ndarray](), isinstance(options, TableSchema)
    levels = dict(options.levels) if isinstance(options, TableSchema) else {}
    frame = frame.reindex(columns=names)  # later rows may leave out what earlier ones have given
    for name in names:
        reading = read_both_ways(frame[name])
        if name in levels or not (reading.numeric or reading.missing.all()):
            text = frame[name].astype(object).map(str).str.strip()
            blank = reading.missing & (text.str.lower() != "none").to_numpy()  # here a kind, as in "no promotion"
            flags = text.str.lower().map(_FLAGS)
            if name not in levels and (flags.notna() | blank).all():
                reading = read_both_ways(flags)
            elif name in levels or not later:
                text = unify_spelling(text, _letters, levels.get(name, ()))
                kinds = levels.setdefault(name, text[~blank].value_counts().index.tolist())
                if len(kinds) > MAX_LEVELS:
                    raise ValueError(
                        f"--covariates: {quote(name)} holds {len(kinds):,} texts; the limit is {MAX_LEVELS}"
                    )
                if (strange := ~text.isin(kinds).to_numpy() & ~blank).any():
                    raise ValueError(f"{place(frame, name, int(strange.argmax()))} was not there at the fit; fit again")
                known |= {f"{name}={kind}": np.where(blank, np.nan, text == kind) for kind in kinds[1:] or kinds}
                continue
        known |= to_numbers(frame, {name: reading}, options)
    if len(known) > MAX_COVARIATES:
        raise ValueError(f"--covariates: {len(known):,} are past the limit of {MAX_COVARIATES}; name fewer")
    return known, levels
