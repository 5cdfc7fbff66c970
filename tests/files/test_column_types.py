"""The user can say what a column is, and which cells are missing."""

import pandas as pd
import pytest

from jaxci import DataError, DataWarning, read_table

X = [0.5, 1.5, 2.5, 3.5, 4.5, 6.5]
WRITERS = {
    "CSV": lambda table, path: table.to_csv(path, index=False),
    "German CSV": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "Parquet": lambda table, path: table.to_parquet(path),
    "Stata": lambda table, path: table.to_stata(path, write_index=False, version=118),
}
each_format = pytest.mark.parametrize("kind", WRITERS)


@pytest.fixture
def read(tmp_path):
    def read(column, kind="CSV", **options):
        WRITERS[kind](pd.DataFrame({"x": X, "g": column}), tmp_path / "table")
        return read_table(tmp_path / "table", **options)["g"]

    return read


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


@each_format
def test_codes_as_categories(read, kind):
    column = read([10, 9, 10, 9, 100, 9], kind, categorical="g")
    assert column.cat.categories.tolist() == [9, 10, 100]
    assert cells(column) == [10, 9, 10, 9, 100, 9]


def test_codes_that_are_equal_as_numbers_stay_apart(read):
    assert read(["1.1", "1.10", "1.2"] * 2, categorical=["g"]).nunique() == 3
    for kind in ("CSV", "Parquet"):
        assert read([2**60, 2**60 + 1] * 3, kind, categorical=["g"]).nunique() == 2


@pytest.mark.parametrize("kind", ["CSV", "Parquet", "Stata"])
def test_text_as_numbers(read, kind):
    assert cells(read(["1.5", "2", "7"] * 2, kind, numeric=["g"])) == [1.5, 2, 7] * 2
    assert cells(read(["yes", "no"] * 3, kind)) == ["yes", "no"] * 3
    with pytest.warns(DataWarning, match="1 for 'yes' and 0 for 'no'"):
        assert cells(read(["yes", "no"] * 3, kind, numeric=["g"])) == [1, 0] * 3
    with pytest.raises(DataError, match=r"'g' cannot be read as numbers.*'low'"):
        read(["low", "mid", "high"] * 2, kind, numeric=["g"])


def test_bad_requests(read):
    with pytest.raises(ValueError, match="both categorical and numeric"):
        read(X, categorical=["g"], numeric=["g"])
    with pytest.raises(ValueError, match="Did you mean 'g'"):
        read(X, categorical=["G"])


@each_format
def test_spaces_make_no_new_level(read, kind):
    column = ["New York", "New\xa0York", "New  York", "Köln", "Ko\u0308ln", "Köln\xa0"]
    assert cells(read(column, kind)) == ["New York"] * 3 + ["Köln"] * 3


@pytest.mark.parametrize("index", [["site"], ["site", "year"]])
def test_a_categorical_index_in_parquet(tmp_path, index):
    table = pd.DataFrame({"site": pd.Categorical([1, 2, 3] * 2), "year": range(6), "x": X})
    table.set_index(index).to_parquet(tmp_path / "table")
    found = read_table(tmp_path / "table")
    assert found.dtypes.astype(str).tolist() == ["category", "float64", "float64"]
    assert cells(found["site"]) == [1, 2, 3] * 2


def test_a_dash_beside_a_plus_is_a_level(read):
    assert cells(read(["+", "-", ""] * 2)) == ["+", "-", None] * 2


def test_a_mark_that_could_be_a_level_is_named(read):
    regions = ["NA", "EU", "AS", "", "NA", "EU"]
    with pytest.warns(DataWarning, match="'NA' was read as a missing value in 2 of 6.*na_values"):
        assert read(regions).count() == 3
    assert cells(read(regions, na_values=[])) == ["NA", "EU", "AS", None, "NA", "EU"]


@each_format
def test_the_users_marks(read, kind):
    assert cells(read([-999.0, 1.5, 2] * 2, kind, na_values=[-999])) == [None, 1.5, 2] * 2
    assert cells(read(["?!", "NA", "EU"] * 2, kind, na_values="?!")) == [None, "NA", "EU"] * 2


def test_the_users_marks_are_the_only_ones(read):
    assert cells(read(["refused", 1, 2] * 2, na_values=["refused"])) == [None, 1, 2] * 2
    with pytest.raises(DataError, match=r"'NA' is not a plain number.*na_values"):
        read([1, "NA", 2] * 2, na_values=["refused"])
