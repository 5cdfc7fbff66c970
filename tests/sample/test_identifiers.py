"""`fit` keeps a column that numbers the rows, and names it in a warning."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxci
from jaxci import AssumptionWarning, DataWarning
from jaxci.names import is_identifier_name
from jaxci.sample.building import from_covariance, from_table

N = 400
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(N, 2)), columns=["a", "b"])
COUNT = np.arange(1, N + 1)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("subject", COUNT),
        ("participant_id", RNG.choice(10**6, N, replace=False)),
        ("PatientID", RNG.integers(40, size=N)),
        ("k", COUNT + 1000),
        ("k", COUNT[::-1]),
        ("k", RNG.permutation(COUNT)),
        ("k", np.sort(RNG.choice(3 * N, N, replace=False))),
        ("k", np.round(1990 + COUNT / 12, 3)),
        ("time", np.cumsum(RNG.exponential(size=N))),
        ("Year", np.tile([2001, 2002, 2003, 2004], N // 4)),
        ("wave", np.repeat([1, 2, 3, 4], N // 4)),
    ],
)
def test_warns_by_name(name, column):
    data = DATA.assign(**{name: column})
    with pytest.warns(AssumptionWarning, match=f"'{name}' looks like") as caught:
        assert from_table(data).variables == ("a", "b", name)
    assert len(caught) == 1
    assert from_table(data, covariates=[name]).dof == N - 2


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("income", RNG.choice(10**6, N, replace=False)),
        ("sorted", np.sort(RNG.normal(size=N))),
        ("age", np.sort(RNG.integers(20, 80, N))),
        ("time", RNG.exponential(size=N)),
        ("index", RNG.normal(size=N)),
        ("score", np.r_[1, N, RNG.integers(1, N, N - 2)]),
    ],
)
def test_a_measurement_gets_no_warning(name, column):
    assert from_table(DATA.assign(**{name: column})).d == 3


def test_a_shuffled_counter_with_dropped_rows():
    data = DATA.mask(DATA > 2).assign(k=RNG.permutation(COUNT))
    with pytest.warns(DataWarning), pytest.warns(AssumptionWarning, match="'k' looks like"):
        from_table(data, missing="drop")


def test_names():
    like = ["id", "ID", "Subject", "subject.no", "userId", "ID_code", "rownames", "row.names"]
    like += ["Unnamed: 0", "SEQN", "Case Number", "caseid"]
    unlike = ["acid", "lipid", "valid", "idea", "width", "price_index", "cases", "NO2", "X", 0]
    assert [name for name in like + unlike if is_identifier_name(name)] == like


@pytest.mark.parametrize("name", ["id1", "Sample", "mouse", "animal_no"])
def test_further_names_of_identifiers(name):
    assert is_identifier_name(name)


def test_an_identifier_in_a_covariance_matrix():
    with pytest.warns(AssumptionWarning, match="'id' looks like an identifier"):
        from_covariance(DATA.assign(id=COUNT).cov(ddof=0), N)
    measured = DATA.rename(columns={"a": "index"})
    assert from_covariance(measured.cov(), N).variables == ("index", "b")


@pytest.mark.parametrize("kind", ["Int128", "Decimal"])
def test_long_cluster_labels_in_polars_stay_apart(kind):
    dtype = pl.Int128 if kind == "Int128" else pl.Decimal(20, 0)
    labels = pl.Series([10**17 + k // 2 for k in range(120)]).cast(dtype)
    x, y = np.random.default_rng(0).normal(size=(2, 120))
    table = pl.DataFrame(
        {"x": x, "y": y, "g": labels, "z": pl.Series((9 * x**2).astype(int)).cast(dtype)}
    )
    with warnings.catch_warnings(action="ignore", category=jaxci.AssumptionWarning):
        assert "60 in g" in repr(jaxci.fit(table, "robust", cluster="g"))


def test_long_cluster_labels_that_were_read_as_numbers_are_warned_of(tmp_path):
    x, y = np.random.default_rng(0).normal(size=(2, 800))
    path = tmp_path / "long.csv"
    pd.DataFrame({"x": x, "y": y, "g": 10**17 + np.arange(800) % 400}).to_csv(path, index=False)
    with pytest.warns(DataWarning, match="'g' are too long.*these 26.*categorical"):
        from_table(jaxci.read_table(path), cluster="g")
    sample = from_table(jaxci.read_table(path, categorical=["g"]), cluster="g")
    assert len(sample.clusters[1]) == 400
