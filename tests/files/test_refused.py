"""What is ambiguous or broken gets a message that names the cause, and an option resolves it."""

import gzip

import numpy as np
import pytest

from jaxci.errors import DataError
from jaxci.files import formats
from jaxci.files.tables import read_table

BODY = "0.5,1.5\n2.5,3.5\n4.5,5.5\n6.5,7.5\n8.5,9.5\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


REFUSED = {
    "empty": ("\n \n", "empty"),
    "header alone": ("a,b\n", "no rows of numbers"),
    "text in a number": (f"a,b\n{BODY}1,<0.5\n", r"Row 7, column 2 \('b'\): '<0.5'"),
    "text in the first row": (f"a,b\n1,oops\n{BODY}", r"Row 2, column 2 \('b'\): 'oops'"),
    "row counted past a title": (f"Title\n\na,b\n\n1,x\n{BODY}", "Row 5, column 2"),
    "spreadsheet error": (f"a,b\n#DIV/0!,1\n{BODY}", "Row 2, column 1"),
    "per cent": ("a,b\n1,5%\n2,7%\n", r"Row 2, column 2 \('b'\): '5%'"),
    "underscore": (f"a,b\n1_0,1\n{BODY}", "'1_0'"),
    "header again": (f"a,b\n{BODY}a,b\n{BODY}", "Row 7, column 1"),
    "short row": (f"a,b\n{BODY}1\n", "Row 7 has 1 cells.*column 2"),
    "long row": (f"a,b\n1,2,5\n{BODY}", "Row 2 has 3 cells.*column 3"),
    "bare decimal commas": ("a,b\n1,5,2,5\n3,5,4,5\n", "Row 1 has 2 names.*4 cells"),
    "a name too few": ("a,b\n1.5,2,3\n2.5,3,4\n", "Row 1 has 2 names.*3 cells"),
    "space in a name": ("blood pressure age\n1.5 2\n2.5 3\n", "Row 1 has 3 names"),
    "no name": (f"a,,c\n{BODY.replace(',', ',1,')}", "no name for column 2"),
    "repeated name": (f"a,a\n{BODY}", "'a' to both column 1 and column 2"),
    "open quote": ('a,b,c\n1,2,x\n3,4,"y\n5,6,z\n', "Row 3 opens a quote"),
    "both marks": ("a;b\n1,5;2\n2.5;3\n", "Row 3, column 1.*point.*Row 2, column 1.*comma"),
    "1,234": ('a,b\n1,"1,234"\n2,987\n', "Row 2, column 2.*1.234 or 1234"),
    "1.234": ("a;b\n1;1.234\n2;987\n", "Row 2, column 2.*1.234 or 1234"),
    "1.234 among commas": ("a;b\n1;0,5\n2;1.234\n", "Row 3, column 2.*1.234 or 1234"),
    "years": (f"2019,2020\n{BODY}", "Row 1 could be names or data"),
    "names and numbers": (f"dose,2020\n{BODY}", "Row 1 could be names or data.*column 1"),
    "knowledge": ("/knowledge\naddtemporal\n1 a b\n2 c\n", "read_knowledge"),
    "json": ('[{"a": 1, "b": 2}]', "JSON"),
    "cut gzip": (gzip.compress(BODY.encode())[:-9], "gzip.*cut short"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls"),
    "a NUL in a cell": (
        f"a,b\n{BODY}1,x\0y\n",
        r"Line \d+ has the control character .\\x00., after .1,x.",
    ),
    "binary": (np.random.default_rng(0).bytes(500), "neither text"),
    "cut utf-16": (BODY.encode("utf-16")[:-1], "damaged or cut short"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refused(path, content, message):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(DataError, match=message):
        read_table(path)


@pytest.mark.parametrize(("decimal", "expected"), [(",", 1.234), (".", 1234)])
def test_decimal_resolves_an_ambiguous_number(path, decimal, expected):
    path.write_text(REFUSED["1,234"][0])
    assert read_table(path, decimal=decimal)["b"].tolist() == [expected, 987]


def test_a_wrong_decimal_mark_is_refused(path):
    path.write_text(f"a,b\n{BODY}")
    with pytest.raises(DataError, match="Row 2, column 1"):
        read_table(path, decimal=",")


def test_header_resolves_an_ambiguous_first_row(path):
    path.write_text(REFUSED["years"][0])
    assert list(read_table(path, header=1)) == ["2019", "2020"]
    assert read_table(path, header=0).iloc[0].tolist() == [2019, 2020]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "decimal must be"),
        ({"header": True}, "header must be"),
        ({"header": 99}, "Row 99"),
        ({"columns": []}, "at least one"),
        ({"columns": ["dos"]}, "Did you mean 'dose'"),
        ({"sheet": "one"}, "Only a workbook"),
    ],
)
def test_bad_options(path, options, message):
    path.write_text(f"dose,b\n{BODY}")
    with pytest.raises(ValueError, match=message):
        read_table(path, **options)


def test_a_large_file_is_refused_unread(path):
    with path.open("wb") as file:
        file.truncate(formats.MAX_BYTES + 1)
    with pytest.raises(DataError, match="size limit of 50 MB"):
        read_table(path)
