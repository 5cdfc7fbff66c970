"""Convert a column between numbers, text and categories.

A column with two levels, such as control and treated, is coded as 0 and 1.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxci.errors import DataError, DataWarning, warn_together, warn_with_advice
from jaxci.files.cells import as_name, is_integer, value
from jaxci.names import listing

# Words that indicate the reference level. An earlier pattern takes precedence over a later one.
_REFERENCE_WORDS = [
    re.compile(r"no|n|false|none|nein|non|nee|nej|nie|[-–—−]"),
    re.compile(r"(control|ctrl|placebo|sham|vehicle|baseline|reference)s?\b.*|usual care|standard"),
    re.compile(
        r"(no|not|non|never|without)\b.*|absent|neg(ative)?|off|low|before|pre|fail(ure|ed)?"
    ),
]
_NEGATING_PREFIXES = ("un", "non", "in", "dis")


def numbers_as_float(column: pd.Series) -> pd.Series:
    """Convert a numeric or boolean column to float64. Return any other column unchanged."""
    if column.dtype == "category":
        return column
    if column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) in ("boolean", "decimal"):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    return column


def with_one_spelling(column: pd.Series) -> pd.Series:
    """Merge the levels that differ only in their spaces, or in how their accents are encoded."""
    is_categorical = column.dtype == "category"
    if not is_categorical and pd.api.types.infer_dtype(column) != "string":
        return column
    levels = (column.cat.categories if is_categorical else column.dropna().unique()).tolist()
    normalised = {level: as_name(level) for level in levels if isinstance(level, str)}
    n_spellings = Counter(normalised.values())
    merged = {level: text for level, text in normalised.items() if n_spellings[text] > 1}
    if not merged:
        return column
    order = list(dict.fromkeys(merged.get(level, level) for level in levels))
    dtype = pd.CategoricalDtype(order, column.cat.ordered) if is_categorical else column.dtype
    return column.astype(object).map(lambda level: merged.get(level, level)).astype(dtype)


def as_categories(column: pd.Series) -> pd.Series:
    """Convert a column to categories.

    Numeric codes become numbers, unless that would merge two of them, such as 1.1 and 1.10.
    """
    if column.dtype == "category":
        return column
    try:
        column = column.astype("category")
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {column.name!r} holds lists, which cannot be levels.") from None
    codes = [_numeric_code(level) for level in column.cat.categories.tolist()]
    numbers = sorted({code for code in codes if code is not None})
    if len(numbers) < len(codes):
        return column
    return column.cat.rename_categories(codes).cat.reorder_categories(numbers)


def _numeric_code(level: object) -> float | None:
    if isinstance(level, str):
        return int(level) if is_integer(level) else value(level, ".")
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, int | float) else None


def as_numbers(column: pd.Series) -> pd.Series:
    """Convert text or categories to the numbers that they spell, or two levels to 0 and 1."""
    if column.dtype == float:
        return column
    texts = column.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
    # 1,234 is refused, because the comma could be a decimal mark or a thousands separator.
    numbers = texts.map(lambda text: None if "," in text else value(text, "."), na_action="ignore")
    non_numbers = texts[texts.notna() & numbers.isna()]
    if non_numbers.empty:
        return numbers.astype(float)
    if (binary := as_zero_and_one(column if column.dtype == "category" else texts)) is not None:
        return pd.Series(binary, column.index, name=column.name)
    raise DataError(
        f"Column {column.name!r} cannot be read as numbers, because it holds "
        f"{non_numbers.iloc[0][:40]!r}. Correct that value, or list it in na_values=[...] if it "
        "stands for a missing one."
    )


def is_quantity(column: pd.Series, is_scale: bool) -> bool:
    """Return whether a column with value labels is a quantity, and not a grouping.

    The labelled values are the categories that are text. `is_scale` says whether SPSS marks the
    column as a scale.
    """
    counts = column.value_counts()
    counts = counts[counts > 0]
    unlabelled = counts[[not isinstance(level, str) for level in counts.index]]
    if len(counts) == 2 and unlabelled.empty:
        return False
    return is_scale or len(unlabelled) > len(counts) / 2 or unlabelled.sum() > counts.sum() / 2


def warn_of_labels(column: pd.Series, codes: pd.Series) -> None:
    """Warn that a column with value labels was read as its numeric codes."""
    pairs = sorted(set(zip(codes[column.notna()], column.dropna(), strict=True)))
    labelled = [f"{code:g} = {label!r}" for code, label in pairs if isinstance(label, str)]
    if labelled:
        shown = labelled if len(labelled) <= 8 else [*labelled[:4], "...", *labelled[-4:]]
        warn_with_advice(
            f"Column {column.name!r} was read as numbers, although some values have labels: "
            f"{', '.join(shown)}.",
            "A labelled value may be a code, such as one for a refusal to answer; if so, list it "
            "in na_values=[...]. To confirm that a column is a quantity, use numeric=[...].",
            DataWarning,
        )


def two_levels(column: pd.Series) -> dict[object, int] | None:
    """Return 0 or 1 for each value of a column of text or categories, if it has two levels.

    Categories keep their order. Yes, YES and "yes." are spellings of one level.
    """
    if column.dtype == "category":
        values = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        values = column.dropna().unique().tolist()
        words = {_normalised(value) for value in values}
        if len(words) > 2:
            return None
        values.sort(key=lambda value: _sort_key(value, words))
    if len(values) == 2:
        return {values[0]: 0, values[1]: 1}
    if len({_normalised(value) for value in values}) != 2:
        return None
    return {value: int(_normalised(value) != _normalised(values[0])) for value in values}


def many_levels(column: pd.Series) -> list[Hashable]:
    """Return the levels of a column of text or categories, without any blank one.

    Categories keep their order. In text, a reference level comes first. Spellings are kept apart,
    since AA, Aa and aa are three genotypes, and merged levels would leave a confounder unadjusted.
    """
    if column.dtype == "category":
        levels = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = sorted(
            column.dropna().unique().tolist(), key=lambda level: _sort_key(level, set())
        )
    return [level for level in levels if str(level).strip()]


def warn_of_spellings(levels: list[Hashable], label: Hashable) -> None:
    """Warn of levels that may be different spellings of the same level."""
    words = Counter(map(_normalised, levels))
    if alike := [level for level in levels if words[_normalised(level)] > 1]:
        warn_with_advice(
            f"Column {label!r} has levels that look alike, and were kept apart: {listing(alike)}.",
            "Give them one spelling if they mean the same, or else make the column categorical.",
            DataWarning,
        )


def as_zero_and_one(column: pd.Series) -> np.ndarray | None:
    """Code two levels as 0 and 1, and warn which is which. Return None unless there are two."""
    codes = two_levels(column)
    if codes is None:
        return None
    zero, one = (listing(value for value in codes if codes[value] == code) for code in (0, 1))
    coding = f"Column {column.name!r} has two levels, and was read as 1 for {one} and 0 for {zero}."
    warn_together(" ".join, coding, DataWarning)
    return column.astype(object).map(codes).to_numpy(float, na_value=np.nan)


def _normalised(level: object) -> str:
    """Return a level as text, ignoring letter case, extra spaces and a final full stop."""
    return " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).removesuffix(".")


def _sort_key(level: object, words: set[str]) -> tuple[object, ...]:
    """Sort a reference level first, and the rest alphabetically, with 5 mg before 10 mg.

    `words` are all the normalised levels. If they include "treated", "untreated" is a reference.
    """
    word = _normalised(level)
    negations = {prefix + other for prefix in _NEGATING_PREFIXES for other in words}
    is_reference = [
        word in negations,
        *(bool(pattern.fullmatch(word)) for pattern in _REFERENCE_WORDS),
    ]
    parts = re.split(r"(\d+(?:\.\d+)?)", word)
    natural_order = [float(part) if k % 2 else part for k, part in enumerate(parts)]
    return [not matches for matches in is_reference], natural_order, str(level)
