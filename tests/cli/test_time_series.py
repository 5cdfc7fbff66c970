"""--lags and --horizons."""

import io
import math

import numpy as np
import pandas as pd
import pytest

import jaxci
from tests.cli.chain import DATA

SERIES = DATA.cumsum().set_axis([*"xyz"], axis=1)
DATED = SERIES.set_axis(pd.date_range("2001-01-31", periods=len(SERIES), freq="ME"))
FLAGS = ("--method", "robust", "--variance-ratio", "inf", "--lags", 1, "--cause", "x", "--effect")
MODEL = jaxci.fit(SERIES, jaxci.Robust(math.inf), lags=1)
WRITERS = {
    "named.csv": lambda table, path: table.rename_axis("when").to_csv(path),
    "unnamed.csv": lambda table, path: table.to_csv(path),
    "german.csv": lambda table, path: table.to_csv(
        path, sep=";", decimal=",", date_format="%d.%m.%Y", index_label="Datum"
    ),
    "last.csv": lambda table, path: table.assign(day=table.index).to_csv(path, index=False),
    "sheet.xlsx": lambda table, path: table.rename_axis("when").to_excel(path),
    "unnamed.parquet": lambda table, path: table.to_parquet(path),
    "stata.dta": lambda table, path: table.rename_axis("when").to_stata(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_column_of_dates_is_checked(name, tmp_path, run, document):
    path = tmp_path / name
    WRITERS[name](DATED, path)
    found = document(path, *FLAGS, "y")
    assert (found["lags"], found["n"], found["variables"]) == (1, 199, list(SERIES))
    np.testing.assert_allclose(found["regions"][0]["intervals"], MODEL.region("x", "y").intervals)
    for words, table in {
        "out of order": DATED[::-1],
        "unevenly": DATED.drop(DATED.index[9]),
    }.items():
        WRITERS[name](table, path)
        status, out, err = run(path, *FLAGS, "y")
        assert status and not out and words in err
        status, out, err = run(path, *FLAGS, "y", "--columns", "x")
        assert not status and words in err and "all the same" in err


@pytest.mark.parametrize("effect", ["x", "y"])
@pytest.mark.parametrize(("flag", "horizons"), [("3", 3), ("2,5", [2, 5]), ("0", 0)])
def test_horizons(effect, flag, horizons, tmp_path, run, document):
    SERIES.to_csv(path := tmp_path / "series.csv", index=False)
    arguments = path, *FLAGS, effect, "--horizons", flag, "--simultaneous"
    expected = MODEL.impulse_response("x", effect, horizons, simultaneous=True)
    columns = ["horizon", "low", "high", "rows"]
    table = pd.read_csv(io.StringIO(run(*arguments, "--format", "csv")[1]))
    np.testing.assert_allclose(table[columns], expected.to_frame()[columns])
    records = document(*arguments)["impulse_response"]["regions"]
    assert [one["width"] for one in records] == pytest.approx(list(table["width"]))
    status, out, _ = run(*arguments, "--plot", tmp_path / "band.svg")
    assert not status and out.startswith(str(expected)) and (tmp_path / "band.svg").stat().st_size


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method robust --horizons 4 --cause a --effect b", "needs --lags"),
        ("--lags 1 --horizons 4 --cause a --effect b", "needs --method two_stage"),
        ("--method robust --lags 1 --horizons 4", "is for one pair"),
        ("--method robust --lags 1 --horizons 1.5", "expected the last horizon"),
        ("--lags 1 --n 100", "--lags is for a table of rows"),
        ("--method robust --lags 1 --cluster z", "--lags does not work with --cluster, since"),
    ],
)
def test_conflicts(flags, words, tmp_path, run):
    SERIES.to_csv(path := tmp_path / "series.csv", index=False)
    status, _, err = run(path, *flags.split())
    assert status and words in err


def test_numbers_that_look_like_years_stay_variables(tmp_path, document):
    prices = (2000 + 10 * SERIES).round()
    prices.to_csv(path := tmp_path / "prices.csv", index=False, float_format="%.0f")
    assert document(path, *FLAGS, "y")["variables"] == ["x", "y", "z"]


@pytest.mark.parametrize("name", ["gap.csv", "gap.xlsx", "double-spaced.csv"])
def test_an_empty_row_is_a_missing_period(name, tmp_path, run, document):
    table, path = SERIES.drop(50).reindex(SERIES.index), tmp_path / name
    if name.endswith("xlsx"):
        table.to_excel(path, index=False)
    else:
        table.to_csv(path, index=False, lineterminator="\n" * (1 + ("double" in name)))
    assert "missing values" in run(path, *FLAGS, "y")[2]
    assert document(path, *FLAGS, "y", "--missing", "drop")["n"] == 197
