"""Compressed text, and Parquet, Stata and SPSS files."""

import bz2
import decimal
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from jaxci import DataError, DataWarning, read_table
from jaxci.files import formats

TABLE = pd.DataFrame({"dose": [0.5, np.nan, -2.0, 0.1], "count": [3.0, 1.0, 4.0, 1.0]})
CSV = TABLE.to_csv(index=False).encode()


def zipped(content, *others):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ["study/data.csv", *others]:
            archive.writestr(name, content)
    return stream.getvalue()


PACKERS = [gzip.compress, bz2.compress, lambda content: lzma.compress(content, preset=0), zipped]
WRITERS = {
    "Parquet": lambda table, path: table.to_parquet(path),
    "Stata 10": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "Stata 14": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "SPSS": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "SPSS compressed": lambda table, path: pyreadstat.write_sav(table, str(path), compress=True),
}
each_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("pack", [*PACKERS, lambda c: zipped(c, "__MACOSX/._data.csv", "notes/")])
def test_compressed(path, pack):
    path.write_bytes(pack(CSV))
    assert_frame_equal(read_table(path), TABLE, check_exact=True)
    path.write_bytes(pack(CSV)[:-20])
    with pytest.raises(DataError, match="damaged"):
        read_table(path)


def test_an_archive_of_several_files(path):
    path.write_bytes(zipped(CSV, "more.csv"))
    with pytest.raises(DataError, match=r"2 files: 'study/data.csv', 'more.csv'"):
        read_table(path)


@pytest.mark.parametrize("pack", PACKERS)
def test_unpacking_stops_at_the_limit(path, pack, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 100_000)
    path.write_bytes(pack(bytes(10_000_000)))
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=r"Unpacked.*size limit"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


@each_writer
def test_typed_files(path, write):
    write(TABLE.astype({"count": "int32"}).assign(site=["a", "b", None, "a"]), path)
    table = read_table(path)
    assert_frame_equal(table[list(TABLE)], TABLE, check_exact=True)
    assert table["site"].fillna("absent").tolist() == ["a", "b", "absent", "a"]
    with pytest.raises(ValueError, match="no header or decimal"):
        read_table(path, decimal=",")
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert_frame_equal(read_table(path, columns=["count", "dose"]), TABLE[["count", "dose"]])


@each_writer
def test_a_typed_file_that_is_cut_short(path, write):
    write(TABLE, path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(DataError, match="damaged"):
        read_table(path)


@each_writer
def test_the_limit_is_on_the_values(path, write, monkeypatch):
    write(pd.DataFrame(np.ones((5000, 2), np.int8), columns=["a", "b"]), path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setattr(formats, "MAX_BYTES", 79_999)
    with pytest.raises(DataError, match=r"Unpacked.*size limit"):
        read_table(path)


def test_a_repeated_text_counts_each_time(path, monkeypatch):
    pq.write_table(pa.table({"note": ["x" * 1000] * 1000, "a": range(1000)}), path)
    monkeypatch.setattr(formats, "MAX_BYTES", 100_000)
    with pytest.raises(DataError, match="size limit"):
        read_table(path)


def test_parquet_types_and_index(path):
    table = pd.DataFrame(
        {
            "flag": [True, None, False],
            "price": [decimal.Decimal("1.5"), None, decimal.Decimal(2)],
            "count": pd.array([1, None, 3], "Int8"),
            "arm": pd.Categorical([1, 2, 1]).rename_categories(["a", "b"]),
            "empty": None,
        },
        pd.Index([7, 3, 5], name="age"),
    )
    table.to_parquet(path)
    with pytest.warns(DataWarning, match="'empty'.*no values"):
        read = read_table(path)
    assert read.pop("arm").dtype == "category"
    expected = {"age": [7, 3, 5], "flag": [1, None, 0], "price": [1.5, None, 2]}
    assert_frame_equal(read, pd.DataFrame(expected | {"count": [1, None, 3]}, dtype=float))


CODED = pd.DataFrame({"site": [1, 2, 3, 4, 1], "income": [10.5, 20.0, 99.0, 7.0, 8.0]})
SITES = {1: "north", 2: "other", 3: "other"}


def assert_decoded(table):
    assert table["site"].dtype == "category"
    assert table["site"].tolist() == ["north", "other (2)", "other (3)", 4, "north"]
    np.testing.assert_array_equal(table["income"], [10.5, 20, np.nan, 7, 8])
    assert table["income"].dtype == float


def test_spss_labels_and_declared_missing_values(path):
    labels = {"site": SITES, "income": {99: "refused"}}
    pyreadstat.write_sav(
        CODED, str(path), variable_value_labels=labels, missing_ranges={"income": [99]}
    )
    assert_decoded(read_table(path))


def test_stata_labels_and_extended_missing_values(path):
    pyreadstat.write_dta(
        CODED.assign(income=[10.5, 20.0, "a", 7.0, 8.0]),
        str(path),
        variable_value_labels={"site": SITES, "income": {"a": "refused"}},
        missing_user_values={"income": ["a"]},
    )
    assert_decoded(read_table(path))


@pytest.mark.parametrize(
    ("kind", "package", "extra"),
    [("Parquet", "pyarrow", "parquet"), ("SPSS", "pyreadstat", "spss")],
)
def test_names_the_missing_extra(path, monkeypatch, kind, package, extra):
    WRITERS[kind](TABLE, path)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"{package}.*\.\[{extra}\]"):
        read_table(path)


@pytest.mark.parametrize("table", [pd.DataFrame(), TABLE[:0]])
def test_an_empty_parquet_file(path, table):
    table.to_parquet(path)
    with pytest.raises(DataError, match="no rows"):
        read_table(path)
