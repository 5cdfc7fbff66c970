"""A variable with two levels is read as 0 and 1."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxci import DataError, DataWarning
from jaxci.sample.table import as_table

CODES = np.array([1, 0, 0, 1, 1, 0])


def assert_read(data, zero, one, expected=CODES):
    with pytest.warns(DataWarning) as caught:
        values = as_table(data).values[:, 0]
    assert f"1 for {one!r} and 0 for {zero!r}" in str(caught[0].message)
    np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(
    "levels",
    [
        ("no", "yes"),
        ("Nein", "Ja"),
        ("control", "treated"),
        ("Control", "Aspirin"),
        ("placebo", "drug"),
        ("untreated", "treated"),
        ("non-smoker", "current smoker"),
        ("-", "+"),
        ("low", "high"),
        ("5 mg", "10 mg"),
        ("female", "Male"),
    ],
)
def test_the_reference_level_is_zero_in_any_order_of_rows(levels):
    for codes in (CODES, 1 - CODES):
        assert_read({"arm": [levels[code] for code in codes]}, *levels, codes)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pa.table,
        lambda data: pl.from_pandas(data).cast(pl.String).cast(pl.Enum(["z", "unused", "a"])),
    ],
)
def test_categories_keep_their_order(convert):
    arm = pd.Categorical.from_codes([*2 * CODES, -1], ["z", "unused", "a"])
    assert_read(convert(pd.DataFrame({"arm": arm})), "z", "a", [*CODES, np.nan])


def test_spellings_of_one_level():
    with pytest.warns(DataWarning, match=r"1 for 'YES', 'yes', 'yes\.' and 0 for 'No', 'no'"):
        table = as_table({"arm": ["yes", "no", "No", "YES", "yes.", "no"]})
    np.testing.assert_array_equal(table.values[:, 0], CODES)


def test_three_levels_are_refused_with_advice():
    with pytest.raises(DataError, match=r"'arm' holds.*'a', 'b', 'c'.*Robust"):
        as_table({"arm": list("abcabc")})
