"""Correlation tables with means and standard deviations, as papers print them."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxci import DataError, DataWarning, read_covariance, read_table
from jaxci.files.covariance import find_matrix
from jaxci.files.formats import load

NAMES = ["x", "m", "y"]
CORRELATIONS = pd.DataFrame([[1, 0.62, 0.53], [0.62, 1, 0.61], [0.53, 0.61, 1]], NAMES, NAMES)
SD = [1, 1.28, 1.32]
COV = CORRELATIONS * np.outer(SD, SD)

SQUARE = ",x,m,y\nx,1,.62,.53\nm,.62,1,.61\ny,.53,.61,1\n"
ROWS = SQUARE + "SD,1,1.28,1.32\nMean,.1,.2,.3\n"
COLUMNS = ",M,SD,x,m,y\nx,.1,1,1,,\nm,.2,1.28,.62,1,\ny,.3,1.32,.53,.61,1\n"
APA = "Variable,M,SD,1,2,3\n1. x,.1,1,—,,\n2. m,.2,1.28,.62**,—,\n3. y,.3,1.32,.53*,.61***,—\n"
LAYOUTS = {
    "rows": ROWS,
    "rows above": ROWS.replace("SD,1,1.28,1.32\n", "").replace("y\n", "y\nSD,1,1.28,1.32\n"),
    "columns": COLUMNS,
    "columns last": CORRELATIONS.assign(Mean=0.5, SD=SD).to_csv(),
    "upper triangle": ",x,m,y,sd\nx,-,.62,.53,1\nm,,-,.61,1.28\ny,,,-,1.32\n",
    "APA": APA,
    "APA without its last column": APA.replace(",3\n", "\n").replace("—", ""),
    "ones without the last column": ",SD,1,2\n1. x,1,1\n2. m,1.28,.62,1\n3. y,1.32,.53,.61\n",
    "reliabilities": APA.replace("—", "(.85)"),
    "numbers in their own column": APA.replace(". ", ",").replace("Var", ",Var"),
    "numbers in brackets": APA.replace("1,2,3", "(1),(2),(3)"),
    "stars": ROWS.replace(".62", ".62**").replace(".53", ".53 *").replace(".61", ".61†"),
    "mean and SD in one cell": ",M (SD),x,m,y\nx,.1 (1),1\nm,.2 (1.28),.62,1\ny,3 (1.32),.53,.61,1",
    "other words": ROWS.replace("SD", "Std. Dev.") + "Skewness,0,.1,.2\n",
    "variances": SQUARE + "Variance,1,1.6384,1.7424\n",
    "covariances": COV.assign(Mean=0.5, SD=SD).to_csv(),
    "abbreviated header": ROWS.replace(",x,m,y", ",A,B,C"),
    "header in capitals": ROWS.replace(",x,m,y", ",X,M,Y"),
    "rows in another order": CORRELATIONS.assign(SD=SD)[::-1].to_csv(),
    "names last": "x,m,y,\n1,.62,.53,x\n.62,1,.61,m\n.53,.61,1,y\n1,1.28,1.32,SD\n",
    "title and note": f"Table 1\nMeans and correlations\n{APA}Note. N = 400. * p < .05.\n",
    "a year as the title": f"2024\n{APA}",
    "units": ROWS.replace("y\n", "y\n,(mg),(cm),(kg)\n"),
    "named units": ROWS.replace("y\n", "y\nUnit,mg,cm,kg\n"),
    "p-values": COLUMNS.replace("\ny,", "\n,,,(.001),,\ny,") + ",,,(.002),(.003),\n",
}
SAVED = {
    "commas": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "  "),
    "decimal commas": lambda text: (
        text.replace(",", ";").replace(".", ",").replace(", ", ". ").replace("v,", "v.")
    ),
}


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "table").write_text(text, "utf-8")
        return tmp_path / "table"

    return save


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gives_the_covariances(save, layout, saved):
    cov, n = read_covariance(save(SAVED[saved](LAYOUTS[layout])))
    assert_frame_equal(cov, COV, rtol=1e-12)
    assert n is None


@pytest.mark.parametrize("write", ["to_excel", "to_parquet"])
def test_other_formats(tmp_path, write):
    table = pd.concat([CORRELATIONS, pd.DataFrame([[0, 0, 0], SD], ["mean", "std"], NAMES)])
    getattr(table, write)(tmp_path / "table.xlsx")
    assert_frame_equal(read_covariance(tmp_path / "table.xlsx")[0], COV, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        SQUARE + "Mean,.1,.2,.3\n",
        SQUARE.replace(".62", ".62**"),
        ",x,m\nx,,\nm,.62,\ny,.53,.61\n",
        ",x,m\nm,.62,\ny,.53,.61\n",
    ],
)
def test_without_standard_deviations_the_correlations_stay(save, text):
    assert_frame_equal(read_covariance(save(text))[0], CORRELATIONS)


@pytest.mark.parametrize("text", [ROWS.replace("Mean", "M"), COLUMNS, APA])
def test_a_variable_named_like_the_mean(save, text):
    cov, _ = read_covariance(save(text.replace("m", "M")))
    assert_frame_equal(cov, COV.rename(index={"m": "M"}, columns={"m": "M"}), rtol=1e-12)


@pytest.mark.parametrize("names", [["M", "SD", "N"], ["Mean", "2", "x"]])
def test_a_bare_matrix_can_have_any_names(save, names):
    cov = pd.DataFrame(COV.to_numpy(), names, names)
    assert_frame_equal(read_covariance(save(cov.to_csv()))[0], cov)


def test_a_wide_matrix(save):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 70))).add_prefix("v")
    path = save(pd.concat([data.corr(), data.agg(["mean", "std"])]).to_csv())
    assert_frame_equal(read_covariance(path)[0], data.cov(), rtol=1e-9)


def test_a_row_of_sample_sizes(save):
    assert read_covariance(save(ROWS + "N,400,400,400\n"))[1] == 400
    assert read_covariance(save(ROWS + "N,400,380,400\n"))[1] is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS.replace("SD", "Spread"), "'Spread' is not both a row and a column"),
        (SQUARE + "Spread,1,1.28,1.32\n", "'Spread' is not both a row and a column"),
        (ROWS.replace("1.28", ""), "one positive standard deviation for each of its 3"),
        (ROWS.replace("1.28", "-1.28"), "one positive standard deviation"),
        (COLUMNS.replace("SD", "Spread"), "'Spread' is not both a row and a column"),
        (APA.replace("SD", "Spread"), "deviations 'SD'"),
        (ROWS + "SD,2,2,2\n", "one positive standard deviation for each of its 3"),
        (COLUMNS.replace("M,", "SD,"), "one positive standard deviation for each of its 3"),
        (ROWS.replace(".62", ".26", 1), "not symmetric"),
        (APA.replace("—", ".85"), "reliabilities"),
        (APA.replace(".53*", ""), "Row [234]"),
    ],
)
def test_refused(save, text, message):
    with pytest.raises(DataError, match=message):
        read_covariance(save(text))


def test_rows_without_names_are_not_taken_for_observations(save):
    path = save("x,m,y\n1,.62,.53\n.62,1,.61\n.53,.61,1\n1,1.28,1.32\n.1,.2,.3\n")
    with pytest.raises(DataError, match="must then start with its variable's name"):
        find_matrix(load(path), None)


def test_read_table_says_what_it_is(save):
    with pytest.warns(DataWarning) as caught:
        read_table(save(ROWS))
    assert "read_covariance" in str(caught[-1].message)


def test_a_table_of_observations_loses_its_summary_rows(save):
    rows = "".join(f"case {k},{k / 7},{k % 3}\n" for k in range(6))
    with pytest.warns(DataWarning, match="'SD'.*'Mean'"):
        assert len(read_table(save(f"who,a,b\n{rows}SD,1,2\nMean,3,4\n"))) == 6
    with pytest.warns(DataWarning, match="'Total'"):
        assert len(read_table(save("state,a,b\nRI,1,2\nSC,2,5\nSD,1,3\nTotal,4,10\n"))) == 3
