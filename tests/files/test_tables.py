"""A file as people save it gives the same table as a clean one."""

import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxci.errors import DataWarning
from jaxci.files.tables import read_table

TABLE = pd.DataFrame(
    {
        "dose": [0.5, 1.25, -2.0, 3.125, 0.1, 7.75, 0.3],
        "größe": [1234.5, 20.25, 3.5, 4000.0, 5.5, 0.125, 1e-05],
        "count": [3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0],
    }
)
UNNAMED = TABLE.set_axis([0, 1, 2], axis=1)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CSV.splitlines()
BODY = "\n".join(LINES)
GERMAN = CSV.replace(",", ";").replace(".", ",")


def each_cell(template, delimiter=",", text=CSV):
    rows = (line.split(",") for line in text.splitlines())
    return "\n".join(delimiter.join(map(template.format, row)) for row in rows)


def each_line(template):
    return "\n".join(map(template.format, CSV.splitlines()))


def numbered(header, template, start=1, delimiter=","):
    lines = (template.format(k, line) for k, line in enumerate(LINES, start))
    return "\n".join([header, *lines]).replace(",", delimiter).lstrip("\n")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


SAME = {
    "clean": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "utf-16 big-endian": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "windows-1252": GERMAN.encode("cp1252"),
    "decomposed accents": CSV.replace("ö", "o\u0308"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "end-of-file mark": CSV + "\x1a",
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": each_cell('"{}"').replace(".", ","),
    "thousands": CSV.replace("1234.5", '"1,234.5"').replace("4000.0", '"4,000"'),
    "german thousands": GERMAN.replace("1234,5", "1.234,5"),
    "french thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "swiss thousands": CSV.replace("1234.5", "1'234.5"),
    "minus sign": CSV.replace("-2", "−2"),
    "full-width digits": CSV.replace("0.5", "０．５"),
    "protected number": CSV.replace("0.5", '="0.5"'),
    "declared delimiter": "sep=;\n" + GERMAN,
    "bars": CSV.replace(",", "|"),
    "spaces": each_cell("{:>10}", " "),
    "no-break spaces": CSV.replace(",", "\xa0"),
    "tabs that align": each_cell("{}", "\t").replace("0.5\t", "0.5\t\t"),
    "quoted": each_cell('"{}"'),
    "padded": each_cell("  {} "),
    "padded quotes": each_cell(' "{}" '),
    "padded with tabs": each_cell("{}", ",\t"),
    "empty rows": "\n,,\n" + each_line("{}\n , ,\n"),
    "empty columns": each_line(",{},,"),
    "empty column inside": each_cell("{}", ",,"),
    "delimiter after the data only": "\n".join([HEADER, *(line + "," for line in LINES)]),
    "title": "Trial of May\n" + CSV,
    "title in a cell": "Trial 3,,\n,,\n" + CSV,
    "title with commas": "Trial, May 3, 2024\n" + CSV,
    "title with spaces": "The trial of 3 May\n" + CSV.replace(",", " "),
    "title that is a number": "2024\n" + CSV,
    "facts above": "Subjects:,7\nDate:,2024-05-03\n\n" + CSV,
    "comments above": "# one, two, three\n" + CSV,
    "numpy header": "# " + CSV,
    "numpy header with spaces": "# " + CSV.replace(",", " "),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_same_as_a_clean_file(read, content):
    assert_frame_equal(read(content), TABLE, check_exact=True)


LEFT_OUT = {
    "pandas": (TABLE.to_csv(), "row numbers"),
    "pandas after a filter": (TABLE.set_axis([9, 2, 5, 7, 30, 1, 4]).to_csv(), "row numbers"),
    "pandas with spaces": (TABLE.to_csv(sep=" "), "row numbers"),
    "pandas with tabs": (TABLE.to_csv(sep="\t"), "row numbers"),
    "pandas twice": (pd.read_csv(io.StringIO(TABLE.to_csv())).to_csv(), "row numbers"),
    "reset_index": (TABLE.reset_index().to_csv(index=False), "row numbers"),
    "write.csv": (numbered('"",' + HEADER, '"{}",{}'), "row numbers"),
    "write.csv twice": (numbered('"","X",' + HEADER, '"{0}",{0},{1}'), "row numbers"),
    "write.table": (numbered(each_cell('"{}"', text=HEADER), '"{}",{}', 1, " "), "row numbers"),
    "write.table with tabs": (numbered(HEADER, "{},{}", 1, "\t"), "row numbers"),
    "write.table with names": (numbered(HEADER, '"car {}",{}', 1, " "), "row names"),
    "id": (numbered("ID," + HEADER, "{},{}"), "row numbers"),
    "empty variable": (numbered(HEADER + ",z", "{1},NA"), "'z'.*no values"),
    "note in the margin": (each_line("{},").replace("4.0,", "4.0,odd"), "column 4"),
    "units": (f"{HEADER}\n(mg),(cm),(n)\n{BODY}", "row 2"),
    "repeated units": (f"{HEADER}\nmg,mg,n\n{BODY}", "row 2"),
    "rule": (f"{HEADER}\n-,-,-\n{BODY}", "row 2"),
    "two possible headers": ("Trial,of,May\n" + CSV, "Rows 1 and 2"),
    "comment": (CSV.replace("1.25", "#9,9,9\n1.25"), "row 3"),
    "footnote": (CSV + "\nSource: the trial\n", "row 10"),
    "mean and sd": (CSV + "\nMean,1.5,3\nSD,2.5,1\n", "row 10.*row 11"),
    "total": (TABLE.to_csv() + "Total,11,5263,25\n", "Total|row numbers"),
}


@pytest.mark.parametrize(("content", "message"), LEFT_OUT.values(), ids=LEFT_OUT)
def test_says_what_it_left_out(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert_frame_equal(read(content), TABLE, check_exact=True)


@pytest.mark.parametrize(
    "content",
    [BODY, BODY.replace(",", " "), GERMAN.partition("\n")[2], UNNAMED.to_csv(index=False)],
    ids=["commas", "spaces", "decimal commas", "pandas' default names"],
)
def test_no_header(read, content):
    assert_frame_equal(read(content), UNNAMED)


@pytest.mark.parametrize(
    "content", [TABLE.to_csv(header=False), UNNAMED.to_csv(), "Trial of May\n" + BODY]
)
def test_no_header_and_something_to_leave_out(read, content):
    with pytest.warns(DataWarning, match="left out|Left out"):
        assert_frame_equal(read(content), UNNAMED)


@pytest.mark.parametrize(
    "spelling",
    ["", "NA", "n/a", "NaN", "NULL", "#N/A", ".", "-", "?", "\\N", "*", ".a", ".Z", "._"],
)
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("cell", [(0, 0), (3, 1), (6, 2)])
def test_missing_values(read, spelling, delimiter, cell):
    expected = TABLE.copy()
    expected.iloc[cell] = np.nan
    content = expected.to_csv(index=False, sep=delimiter, na_rep=spelling)
    assert_frame_equal(read(content), expected)


@pytest.mark.parametrize("first", ["NA,NA,NA", "1,,"])
@pytest.mark.parametrize("header", ["", HEADER])
def test_an_incomplete_first_row_is_data(read, header, first):
    assert len(read(f"{header}\n{first}\n{BODY}")) == len(TABLE) + 1


def test_every_digit_survives(read):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(0, 20, (50, 3)), columns=list("abc"))
    assert_frame_equal(read(table.to_csv(index=False)), table, check_exact=True)


def test_a_variable_that_counts_is_kept(read):
    assert list(read(numbered("day," + HEADER, "{},{}"))) == ["day", *TABLE]
    assert list(read(numbered("X," + HEADER, "{},{}"), columns=["X", "dose"])) == ["X", "dose"]


def test_names_that_look_like_something_else(read):
    assert list(read("Na,K,None\n" + BODY)) == ["Na", "K", "None"]
    assert list(read('"a, b","c\nd",=e\n' + BODY)) == ["a, b", "c d", "=e"]


def test_text_stays_text(read):
    table = read(numbered("who\t" + HEADER, "Day {},{}", delimiter="\t"))
    assert table["who"].tolist()[:2] == ["Day 1", "Day 2"]
    assert_frame_equal(table.drop(columns="who"), TABLE)


def test_faults_in_columns_that_are_not_chosen_are_ignored(read):
    table = read(CSV.replace("20.25", "<0.1"), columns=["count", "dose"])
    assert_frame_equal(table, TABLE[["count", "dose"]])
    assert_frame_equal(read(BODY, columns=[2, "0"]), UNNAMED[[2, 0]])


def test_warns_of_a_code_for_missing(read):
    with pytest.warns(DataWarning, match=r"Row 3, column 1 \('dose'\): '-999'"):
        assert read(CSV.replace("1.25", "-999"))["dose"][1] == -999


def test_warns_of_garbled_names(read):
    with pytest.warns(DataWarning, match="Windows-1252"):
        table = read(f"доза,рост,счёт\n{BODY}".encode("cp1251"))
    np.testing.assert_array_equal(table, TABLE)


@pytest.mark.parametrize(
    ("true", "false", "encoding"),
    [
        ("TRUE", "FALSE", "utf-8"),
        ("True", "False", "utf-8"),
        ("true", "0", "utf-8"),
        ("T", "F", "utf-8"),
        ("WAHR", "FALSCH", "cp1252"),
        ("VRAI", "FAUX", "cp1252"),
        ("VERDADERO", "FALSO", "cp1252"),
        ("PRAWDA", "FAŁSZ", "cp1250"),
        ("ИСТИНА", "ЛОЖЬ", "utf-16"),
        ("DOĞRU", "YANLIŞ", "cp1254"),
    ],
)
def test_true_and_false(read, true, false, encoding):
    flags = [true, false, "NA", true, false, false, true]
    table = read(TABLE.assign(flag=flags).to_csv(index=False, sep=";").encode(encoding))
    assert_frame_equal(table, TABLE.assign(flag=[1, 0, np.nan, 1, 0, 0, 1]))


def test_true_and_false_alone(read):
    assert read("a;b\nTRUE;FALSE\nFALSE;FALSE\nTRUE;TRUE").to_numpy().tolist() == [
        [1, 0],
        [0, 0],
        [1, 1],
    ]


def test_words_that_are_not_true_or_false(read):
    words = TABLE.assign(sex="F", soil=["sand"] * 6 + ["clay"]).rename(columns={"dose": "true"})
    assert_frame_equal(read(words.to_csv(index=False)), words)


def test_an_identifier_is_returned(read):
    for subject in [np.arange(1001.0, 1008.0), ["1", "2", "3", "4a", "4b", "5", "6"]]:
        table = TABLE.assign(subject=subject)
        assert_frame_equal(read(table.to_csv(index=False)), table)


def test_leaving_out_the_number_of_the_imputation_is_warned_of(tmp_path):
    path = tmp_path / "stacked.csv"
    pd.concat([TABLE.assign(**{".imp": k}) for k in (1, 2)]).to_csv(path, index=False)
    with pytest.warns(DataWarning, match=r"'\.imp' was left out.*far too narrow"):
        assert list(read_table(path, columns=["dose", "count"])) == ["dose", "count"]
    assert list(read_table(path, columns=["dose", ".imp"])) == ["dose", ".imp"]
