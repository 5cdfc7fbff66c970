"""Reading .xlsx workbooks."""

import sys

import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxci.errors import DataError, DataWarning
from jaxci.files import formats
from jaxci.files.tables import read_table

TABLE = pd.DataFrame({"a": [1.234, 0.1, 3.0], "b": [2.5, 1e-20, 1000.0]})
ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]


@pytest.fixture
def save(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "hidden" else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_title_and_margins(save):
    path = save(data=[["Trial of May"], [], *([None, *row] for row in ROWS)])
    assert_frame_equal(read_table(path), TABLE, check_exact=True)


def test_a_typed_decimal_comma_leaves_stored_numbers_alone(save):
    path = save(data=[ROWS[0], [1.234, "2,5"], *ROWS[2:]])
    assert_frame_equal(read_table(path), TABLE, check_exact=True)


def test_pandas_index_is_left_out(tmp_path):
    TABLE.to_excel(tmp_path / "book.xlsx")
    with pytest.warns(DataWarning, match="row numbers"):
        assert_frame_equal(read_table(tmp_path / "book.xlsx"), TABLE)


def test_finds_the_sheet_with_the_table(save):
    path = save(notes=[["About these data"], ["Year", 2024]], hidden=ROWS[:3], data=ROWS)
    assert_frame_equal(read_table(path), TABLE)


def test_two_tables_need_a_choice(save):
    path = save(first=ROWS[:3], second=ROWS)
    with pytest.raises(DataError, match="'first', 'second'"):
        read_table(path)
    with pytest.raises(ValueError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    assert_frame_equal(read_table(path, sheet="second"), TABLE)


def test_a_bad_cell_has_the_sheets_row_and_column(save):
    path = save(data=[[], *([None, *row] for row in [*ROWS, [1, "#DIV/0!"]])])
    with pytest.raises(DataError, match=r"Row 6, column 3 \('b'\)"):
        read_table(path)


def test_damaged(save):
    path = save(data=ROWS)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(DataError, match="not a readable"):
        read_table(path)


def test_the_limit_is_on_the_unpacked_size(save, monkeypatch):
    path = save(data=ROWS)
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", path.stat().st_size)
    with pytest.raises(DataError, match="size limit"):
        read_table(path)


def test_names_the_missing_extra(save, monkeypatch):
    path = save(data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"\.\[excel\]"):
        read_table(path)
