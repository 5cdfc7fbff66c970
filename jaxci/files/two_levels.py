"""Code a column with two levels, such as control and treated, as 0 and 1."""

import re
import unicodedata

import numpy as np
import pandas as pd

from jaxci.errors import DataWarning, warn
from jaxci.names import listing

# Words for the level that the other one is compared with, the most telling first.
_REFERENCES = [
    re.compile(r"no|n|false|none|nein|non|nee|nej|nie|[-–—−]"),
    re.compile(r"(control|ctrl|placebo|sham|vehicle|baseline|reference)s?\b.*|usual care|standard"),
    re.compile(
        r"(no|not|non|never|without)\b.*|absent|neg(ative)?|off|low|before|pre|fail(ure|ed)?"
    ),
]
_NEGATIONS = ("un", "non", "in", "dis")


def two_levels(column: pd.Series) -> dict[object, int] | None:
    """Return 0 or 1 for each value of a column of text or categories, if it has two levels.

    Categories keep their order. Yes, YES and "yes." are spellings of one level.
    """
    if column.dtype == "category":
        values = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        values = column.dropna().unique().tolist()
        words = {_word(value) for value in values}
        if len(words) > 2:
            return None
        values.sort(key=lambda value: _rank(value, words))
    if len(values) == 2:
        return {values[0]: 0, values[1]: 1}
    if len({_word(value) for value in values}) != 2:
        return None
    return {value: int(_word(value) != _word(values[0])) for value in values}


def as_zero_and_one(column: pd.Series) -> np.ndarray | None:
    """Return 0, 1 and NaN, and say which level is 1. Return None unless there are two levels."""
    codes = two_levels(column)
    if codes is None:
        return None
    zero, one = (listing(value for value in codes if codes[value] == code) for code in (0, 1))
    warn(
        f"Column {column.name!r} has two levels, and was read as 1 for {one} and 0 for {zero}.",
        DataWarning,
    )
    return column.astype(object).map(codes).to_numpy(float, na_value=np.nan)


def _word(level: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).removesuffix(".")


def _rank(level: object, words: set[str]) -> tuple[object, ...]:
    """Put a reference level first. Otherwise sort alphabetically, with 5 mg before 10 mg."""
    word = _word(level)
    negations = {prefix + other for prefix in _NEGATIONS for other in words}
    is_reference = [word in negations, *(bool(each.fullmatch(word)) for each in _REFERENCES)]
    parts = re.split(r"(\d+(?:\.\d+)?)", word)
    natural = [float(part) if k % 2 else part for k, part in enumerate(parts)]
    return [not found for found in is_reference], natural, str(level)
