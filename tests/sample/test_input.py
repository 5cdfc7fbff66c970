"""What `fit` and `fit_covariance` accept, what they refuse, and what they warn of."""

import copy
import datetime
import decimal
import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxci
from jaxci import AssumptionWarning, DataError, DataWarning, SearchLimitError, study

N = 300
# Whole numbers below 2²⁴, so that every type below holds exactly the same values.
VALUES = np.round(100 * np.random.default_rng(0).normal(size=(N, 3)) @ np.triu(np.ones((3, 3))))
DATA = pd.DataFrame(VALUES, columns=["dose", "level", "response"])
COV = DATA.cov()
NOISE = np.random.default_rng(1).normal(size=N)


def answers(model, names=None):
    """Return the numbers of all regions as one vector."""
    numbers = []
    for region in model.regions(itertools.permutations(names or model.variables, 2)).values():
        numbers += [region.includes_zero, region.estimate, *np.ravel(region.intervals)]
    return np.array(numbers)


def assert_same(model, other, names=None):
    np.testing.assert_allclose(answers(model, names), answers(other, names), rtol=1e-9)


def with_cells(value, *cells):
    data = DATA.copy()
    for cell in cells:
        data.loc[cell] = value
    return data


NAMED = {
    **{
        f"pandas {kind}": lambda kind=kind: DATA.astype(kind)
        for kind in ["int16", "int64", "float32", "Int64", "Float32", "Float64", "object"]
    },
    "pandas on Arrow": lambda: DATA.astype("int64[pyarrow]"),
    "pandas mixed": lambda: DATA.astype({"dose": "Int32", "level": "float32"}),
    "pandas sparse": lambda: DATA.astype(pd.SparseDtype(float, 0.0)),
    "pandas decimal": lambda: DATA.map(decimal.Decimal),
    "pandas with a repeated index": lambda: DATA.set_axis(["row"] * N),
    "polars": lambda: pl.from_pandas(DATA),
    "polars lazy": lambda: pl.from_pandas(DATA).lazy(),
    "polars mixed": lambda: pl.from_pandas(DATA).cast({"dose": pl.Int32, "level": pl.Float32}),
    "Arrow table": lambda: pa.table(DATA.to_dict("list")),
    "Arrow batch": lambda: pa.record_batch(DATA.to_dict("list")),
    "dict of lists": lambda: DATA.to_dict("list"),
    "dict of series": lambda: DATA.to_dict("series"),
    "dict of tuples": lambda: {name: tuple(DATA[name]) for name in DATA},
    "dict of JAX arrays": lambda: {name: jnp.asarray(DATA[name].to_numpy()) for name in DATA},
    "dict of polars series": lambda: pl.from_pandas(DATA).to_dict(),
    "list of dicts": lambda: DATA.to_dict("records"),
    "record array": lambda: DATA.to_records(index=False),
}
UNNAMED = {
    "NumPy": VALUES.copy,
    "NumPy int32": lambda: VALUES.astype(np.int32),
    "NumPy float32": lambda: VALUES.astype(np.float32),
    "NumPy big-endian": lambda: VALUES.astype(">f8"),
    "NumPy column-major": lambda: np.asfortranarray(VALUES),
    "NumPy strided": lambda: np.repeat(VALUES, 2, axis=1)[:, ::2],
    "NumPy read-only": lambda: np.broadcast_to(VALUES, VALUES.shape),
    "JAX": lambda: jnp.asarray(VALUES),
    "nested lists": VALUES.tolist,
    "list of row arrays": lambda: list(VALUES),
}


@pytest.mark.parametrize("kind", [*NAMED, *UNNAMED])
def test_every_kind_of_table_gives_the_same_regions(kind):
    model = jaxci.fit((NAMED | UNNAMED)[kind]())
    assert model.variables == (tuple(DATA) if kind in NAMED else (0, 1, 2))
    assert_same(model, jaxci.fit(DATA))


@pytest.mark.parametrize(
    "cov",
    [
        COV,
        COV.iloc[::-1],
        COV.to_numpy(),
        COV.to_numpy().tolist(),
        COV.to_dict("list"),
        pl.from_pandas(COV),
        DATA.cov(ddof=0),
    ],
)
def test_a_covariance_gives_the_regions_of_its_rows(cov):
    assert_same(jaxci.fit_covariance(cov, N), jaxci.fit(DATA))


def test_covariates_and_centring_from_a_covariance():
    options = {"covariates": ["dose"], "center": False}
    assert_same(jaxci.fit_covariance(DATA.T @ DATA / N, N, **options), jaxci.fit(DATA, **options))


def test_any_label_can_name_a_column():
    labels = [("a", 1), 2.5, "Größe"]
    model = jaxci.fit(DATA.set_axis(pd.Index(labels, tupleize_cols=False), axis=1))
    expected = jaxci.fit(DATA).region("dose", "level").intervals
    assert model.region(("a", 1), 2.5).intervals == expected


@pytest.mark.parametrize("method", ["lrt", "slrt", "two_stage", "partial"])
@pytest.mark.parametrize("convert", [np.array, np.asfortranarray, pd.DataFrame, np.ndarray.tolist])
def test_the_callers_data_are_not_changed(method, convert):
    data = convert(with_cells(np.nan, (5, "level")).to_numpy(copy=True))
    before = copy.deepcopy(data)
    with pytest.warns(DataWarning):
        jaxci.fit(data, method, covariates=[0], missing="drop").regions()
    np.testing.assert_array_equal(data, before)


def test_the_callers_covariance_is_not_changed():
    cov = np.asfortranarray(COV.to_numpy(copy=True))
    jaxci.fit_covariance(cov, N).regions()
    np.testing.assert_array_equal(cov, COV)


def test_later_changes_to_the_data_do_not_reach_the_model():
    data = VALUES.copy(order="F")
    model = jaxci.fit(data)
    np.testing.assert_array_equal(data, VALUES)
    data[:] = 0
    pd.testing.assert_frame_equal(model.influence(0, 2), jaxci.fit(VALUES).influence(0, 2))


@pytest.mark.parametrize(
    "changed", [DATA * 1e-8, DATA * 1e8, DATA + np.array([1e9, -5, 1e6]), DATA.iloc[::-1, ::-1]]
)
def test_a_common_factor_a_shift_or_another_order_changes_nothing(changed):
    assert_same(jaxci.fit(changed), jaxci.fit(DATA), list(DATA))


INCOMPLETE = with_cells(np.nan, (3, "dose"), (4, "dose"), (4, "response"))


@pytest.mark.parametrize(
    "data",
    [
        INCOMPLETE,
        INCOMPLETE.astype("Int64"),
        INCOMPLETE.astype("Float64").astype(object),
        INCOMPLETE.astype("double[pyarrow]"),
        pl.from_pandas(INCOMPLETE.astype("Int64")),
        pa.Table.from_pandas(INCOMPLETE),
        {name: [None if np.isnan(x) else x for x in INCOMPLETE[name]] for name in INCOMPLETE},
        {name: np.ma.array(DATA[name], mask=INCOMPLETE[name].isna()) for name in INCOMPLETE},
    ],
)
def test_missing_values_are_refused_or_dropped(data):
    with pytest.raises(DataError, match=r"2 in 'dose', 1 in 'response'.*missing=\"drop\""):
        jaxci.fit(data)
    with pytest.warns(DataWarning, match=f"Dropped 2 of {N} rows"):
        model = jaxci.fit(data, missing="drop")
    assert model.n == N - 2
    assert_same(model, jaxci.fit(DATA.drop([3, 4])))
    assert model.influence("dose", "level").index.equals(DATA.index.drop([3, 4]))


def test_masked_values_are_missing():
    with pytest.raises(DataError, match="2 in 0, 1 in 2"):
        jaxci.fit(np.ma.array(VALUES, mask=INCOMPLETE.isna()))


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_infinity_is_never_dropped(missing):
    with pytest.raises(DataError, match="infinite values: 2 in 'level'"):
        jaxci.fit(with_cells(-np.inf, (1, "level"), (2, "level")), missing=missing)


def test_an_empty_column_is_named_even_if_rows_are_dropped():
    with pytest.raises(DataError, match=r"'notes'.*Drop"):
        jaxci.fit(DATA.assign(notes=np.nan), missing="drop")


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, dict])
@pytest.mark.parametrize(
    "column",
    [
        ["north", "south", "east"] * (N // 3),
        [str(x) for x in NOISE],
        pd.date_range("2020-01-01", periods=N),
        pd.date_range("2020-01-01", periods=N, tz="UTC"),
        pd.to_timedelta(np.arange(N), "s"),
        [datetime.date(2020, 1, 1 + k % 28) for k in range(N)],
        pd.Categorical(["a", "b", "c"] * (N // 3)),
        0.1,
    ],
)
def test_a_column_that_cannot_be_a_variable_is_named(convert, column):
    with pytest.raises(DataError, match=r"'odd'.*Drop"):
        jaxci.fit(convert(DATA.assign(odd=column)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(odd=pd.Categorical([1, 2, 3] * (N // 3))), "'odd' holds categories"),
        (DATA.assign(odd=NOISE * 1j), "'odd' holds complex"),
        (DATA.assign(odd=1 + 1e-16 * NOISE), "'odd' is constant up to rounding"),
        (with_cells(9.9e37, (0, "level")), "'level' are beyond 1e30"),
        ([*VALUES.tolist(), [1.0, "n/a", 2.0]], "Column 1 holds text, such as 'n/a'"),
        (DATA.set_axis(["a", "b", "a"], axis=1), "named 'a'. Rename"),
        (pa.table(list(VALUES.T), names=["a", "b", "a"]), "named 'a'. Rename"),
        (DATA[:3], "at least 4 rows, and there are 3"),
        (DATA[:0], "at least 4 rows, and there are 0"),
        (VALUES.T, "each row is one observation"),
        (DATA[["dose"]], "At least 2 variables"),
        ({}, "At least 2 variables"),
        (DATA["dose"], r"shape \(300,\)"),
        (None, "must be a table"),
        ("data.csv", "read_table"),
        ([[1, 2], [3]], "equally long"),
        ({"a": [1, 2, 4], "b": [1, 2]}, "equally long"),
        ({"a": [1, 2, 4], "b": 1}, "'b' must be a flat sequence"),
        ({"a": [1, 2, 4], "b": [1, [2, 3], 4]}, "'b' must be a flat sequence"),
    ],
)
def test_unusable_tables(data, message):
    with pytest.raises(DataError, match=message):
        jaxci.fit(data)


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize(
    ("options", "needed"), [({}, 4), ({"center": False}, 3), ({"covariates": ["dose"]}, 4)]
)
def test_the_number_of_rows_asked_for_is_enough(options, needed):
    with pytest.raises(DataError, match=f"at least {needed} rows"):
        jaxci.fit(DATA[: needed - 1], **options)
    region = jaxci.fit(DATA[:needed], **options).region("level", "response")
    assert region.estimate in region


@pytest.mark.parametrize("kind", ["float64", "float32"])
@pytest.mark.parametrize("weights", [(1, 1), (1e3, -0.1), (1e-3, 1e-3)])
def test_collinear_columns_are_named_in_any_order(kind, weights):
    data = DATA / 7
    data = data.assign(total=weights[0] * data["dose"] + weights[1] * data["level"] + 3)
    for order in itertools.permutations(data):
        involved = ", ".join(repr(name) for name in order if name != "response")
        with pytest.raises(DataError, match=f"columns {involved} are collinear"):
            jaxci.fit(data[list(order)].astype(kind))


def test_a_copy_of_a_covariate_is_collinear():
    with pytest.raises(DataError, match="'copy', 'dose' are collinear"):
        jaxci.fit(DATA.assign(copy=DATA["dose"]), covariates=["copy"])


@pytest.mark.parametrize("seed", range(3))
def test_long_causal_chains_are_not_mistaken_for_collinearity(seed):
    simulation = study.simulate(100, 2000, seed=seed)
    data = simulation.data
    assert np.linalg.cond(data) > 1e8
    # With the ordering given, the time goes to the input rules and not to the search.
    known = jaxci.Knowledge(orders=[simulation.order])
    assert jaxci.fit(data, knowledge=known).n == 2000

    rng = np.random.default_rng(seed)
    for places in [(0, 1), (0, 99), (50, 51), (98, 99)]:
        a, b = (simulation.order[place] for place in places)
        extended = data.assign(total=data[a] + data[b])
        with pytest.raises(DataError, match="collinear") as refusal:
            jaxci.fit(extended.iloc[:, rng.permutation(101)])
        named = str(refusal.value).removeprefix("The columns ").partition(" are ")[0].split(", ")
        assert {"'total'", str(b)} <= set(named)


@pytest.mark.parametrize(
    ("cov", "n", "message"),
    [
        ([[2, 1], [0.5, 2]], N, r"not symmetric.*\(0, 1\)"),
        ([[2, 3], [3, 2]], N, "not positive definite: 0, 1 have a combination"),
        ([[2, 0, 2], [0, 2, 0], [2, 0, 2]], N, "not positive definite: 0, 2 are collinear"),
        ([[2, 0], [0, 0]], N, "variance of 1 is not positive"),
        ([[2, np.nan], [np.nan, 2]], N, "NaN"),
        (DATA, N, "square.*jaxci.fit"),
        (COV, 3, "at least 4 rows"),
    ],
)
def test_unusable_covariances(cov, n, message):
    with pytest.raises(DataError, match=message):
        jaxci.fit_covariance(cov, n)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxci.fit(DATA).region("Dose", "level"), "Did you mean 'dose'"),
        (lambda: jaxci.fit(DATA, covariates=["levle"]), "Did you mean 'level'"),
        (lambda: jaxci.fit(VALUES).region(0, 3), "variables are 0, 1, 2"),
        (lambda: jaxci.fit(DATA).region("dose", "dose"), "must differ"),
        (lambda: jaxci.fit(DATA, covariates="dose").region("dose", "level"), "is a covariate"),
        (lambda: jaxci.fit(DATA, covariates="dose").region("level", "dose"), "is a covariate"),
        (lambda: jaxci.fit(DATA, missing="omit"), "'raise' or 'drop'"),
        (lambda: jaxci.fit(DATA, center="no"), "True or False"),
        (lambda: jaxci.fit_covariance(COV, 99.5), "n must be a whole number"),
        (lambda: jaxci.fit_covariance(COV, N, "slrt"), "needs the rows"),
        (lambda: jaxci.fit_covariance(COV, N).influence("dose", "level"), "needs the rows"),
        (lambda: jaxci.Knowledge(before=[("a", "b"), ("b", "c"), ("c", "a")]), "cycle.*'c' → 'a'"),
        (
            lambda: jaxci.fit(DATA, knowledge=jaxci.Knowledge(before=[("dos", "level")])),
            "Did you mean 'dose'",
        ),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("alpha", [0, 1, -0.05, 95, np.nan, "0.05", None])
def test_alpha_outside_the_unit_interval(alpha):
    with pytest.raises(ValueError, match="alpha must lie strictly between 0 and 1"):
        jaxci.fit(DATA, alpha=alpha)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxci.fit(DATA / DATA.std()), "standardised.*original units"),
        (lambda: jaxci.fit((DATA / DATA.std(ddof=0)).round(3)), "standardised"),
        (lambda: jaxci.fit(DATA / DATA.std(), covariates=["dose"]), "standardised"),
        (lambda: jaxci.fit_covariance(DATA.corr(), N), "correlation matrix"),
        (lambda: jaxci.fit(DATA.assign(sex=NOISE > 0)), "Binary column: 'sex'.*covariate"),
        (lambda: jaxci.fit(DATA * [1, 1, 5]), "reject equal error variances.*may miss.*partial"),
    ],
)
def test_doubtful_data_get_a_warning_at_the_callers_line(call, message):
    with pytest.warns(AssumptionWarning) as caught:
        call()
    messages = pd.Series([str(warning.message) for warning in caught])
    assert messages.str.contains(message).sum() == 1
    assert {warning.filename for warning in caught} == {__file__}


def test_a_binary_covariate_gets_no_warning():
    assert jaxci.fit(DATA.assign(sex=NOISE > 0), covariates=["sex"]).variables == tuple(DATA)


def test_too_many_variables():
    data = np.random.default_rng(0).normal(size=(N, 129))
    with pytest.raises(SearchLimitError, match=r"129 variables.*128.*tiers.*covariates"):
        jaxci.fit(data)
    with pytest.warns(jaxci.AssumptionWarning, match="129 coefficients"):
        assert jaxci.fit(data, covariates=range(126)).variables == (126, 127, 128)


def test_a_lattice_past_the_memory_limit():
    data = np.random.default_rng(0).normal(size=(N, 30))
    with pytest.raises(SearchLimitError, match=r"tiers.*covariates"):
        jaxci.fit(data, max_memory=10**7).region(0, 1)
