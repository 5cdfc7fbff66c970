"""`lags` equals lags that are built by hand, and never reaches across a gap."""

import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.signal import lfilter

import jaxci
from jaxci import DataError, DataWarning

N = 120
UNBOUNDED = jaxci.Robust(math.inf)
SHOCKS = jaxci.study.simulate(3, N, effect=True).data.to_numpy()
SERIES = pd.DataFrame(lfilter([1], [1, -0.6], SHOCKS, axis=0), columns=[*"xyz"])


def by_hand(data, lags, variables="xyz", covariates=(), method=UNBOUNDED, **options):
    past = pd.concat(
        [data[[*variables]].shift(k).add_suffix(k) for k in range(1, lags + 1)], axis=1
    )
    return jaxci.fit(data.join(past).dropna(), method, covariates=[*covariates, *past], **options)


def assert_same(model, expected):
    assert model.n == expected.n
    ours, theirs = model.region("x", "y"), expected.region("x", "y")
    np.testing.assert_allclose(ours.intervals, theirs.intervals, rtol=1e-9)
    assert ours.includes_zero == theirs.includes_zero


def test_the_summary_counts_the_rows_and_the_data_stay_unchanged():
    data = SERIES.copy()
    model = pickle.loads(pickle.dumps(jaxci.fit(data, lags=3)))
    assert model.n == N - 3 and model.variables == ("x", "y", "z")
    assert "3 of each variable; 117 of the 120 rows remain" in repr(model)
    assert "left out" not in repr(model) and data.equals(SERIES)
    assert jaxci.fit(SHOCKS, lags=0).region(0, 1) == jaxci.fit(SHOCKS).region(0, 1)


def test_covariates_are_not_lagged():
    data = SERIES.assign(trend=np.arange(N), season=np.array([*"abcd"])[np.arange(N) % 4])
    options = {"covariates": ["season", "trend"]}
    assert_same(jaxci.fit(data, UNBOUNDED, lags=2, **options), by_hand(data, 2, **options))


def test_a_missing_value_costs_each_row_that_needs_it():
    data = SERIES.copy()
    data.loc[[0, 50], "z"] = np.nan
    with pytest.raises(DataError, match=r"\(NaN\): 2 in 'z'\. Fill"):
        jaxci.fit(data, lags=2)
    with pytest.warns(DataWarning, match="Dropped 4 of 118 rows for missing values; 114 .* 'z' .4"):
        model = jaxci.fit(data, UNBOUNDED, missing="drop", lags=2)
    assert_same(model, by_hand(data, 2))
    assert {2, 50, 51, 52} == set(range(2, N)) - set(model.influence("x", "y").index)


def test_a_row_of_weight_zero_still_serves_as_a_lag():
    data = SERIES.assign(w=np.random.default_rng(0).integers(3, size=N))
    model = jaxci.fit(data, UNBOUNDED, sample_weight="w", lags=2)
    assert_same(model, by_hand(data, 2, sample_weight="w"))
    assert f"{(data['w'][2:] == 0).sum()} left out for a weight of 0" in repr(model)


def test_the_lag_of_a_category_or_of_a_curve_is_one_too():
    data = SERIES.assign(z=pd.qcut(SERIES["z"], 3, labels=["low", "mid", "high"]))
    assert_same(jaxci.fit(data, UNBOUNDED, lags=1), by_hand(data, 1))
    curved = jaxci.fit(SERIES, UNBOUNDED, curved=["z"], lags=1)
    assert_same(curved, by_hand(SERIES, 1, curved=["z", "z1"]))


def test_a_split_has_one_entry_for_each_of_the_users_rows():
    evaluate = np.arange(N) >= 60
    model = jaxci.fit(SERIES, jaxci.SplitLRT(evaluate=evaluate), lags=2)
    assert_same(model, by_hand(SERIES, 2, method=jaxci.SplitLRT(evaluate=evaluate[2:])))
    at_random = jaxci.fit(SERIES, "slrt", lags=2)
    assert_same(jaxci.fit(SERIES, at_random.method, lags=2), at_random)


def test_the_lags_are_benchmarks_for_confounding():
    known = {"knowledge": jaxci.Knowledge(before=[("x", "y")])}
    ours = jaxci.fit(SERIES, UNBOUNDED, lags=1, **known).confounding("x", "y").benchmarks
    theirs = by_hand(SERIES, 1, **known).confounding("x", "y").benchmarks
    assert list(ours.index) == [f"{name[0]} (lag 1)" for name in theirs.index]
    np.testing.assert_allclose(ours.select_dtypes(float), theirs.select_dtypes(float))


@pytest.mark.parametrize("option", ["cluster", "imputation", "condition"])
@pytest.mark.parametrize("method", ["lrt", UNBOUNDED])
def test_what_is_not_one_series_is_refused(option, method):
    with pytest.raises(ValueError, match=f"lags does not work with {option}, since .* another"):
        jaxci.fit(SERIES.assign(g=np.arange(N) // 60), method, lags=1, **{option: "g"})


@pytest.mark.parametrize("lags", [-1, 1.5, True, "2", [1, 2]])
def test_lags_must_be_a_count(lags):
    with pytest.raises(ValueError, match="lags must be a whole number"):
        jaxci.fit(SERIES, lags=lags)


@pytest.mark.parametrize("lags", [30, N, 10**9])
def test_too_many_lags(lags):
    with pytest.raises(DataError, match=f"Too few rows for lags={lags}: "):
        jaxci.fit(SERIES, lags=lags)


def dates(frequency, **options):
    return pd.date_range("2001-01-01", periods=N, freq=frequency, **options)


MONTHS = dates("MS")
EVEN = {
    **{name: dates(name) for name in ("D", "B", "W", "2W", "ME", "BME", "MS", "QE", "YE", "h")},
    "days, across summer time": dates("D", tz="Europe/Berlin"),
    "periods": pd.period_range("1959Q1", periods=N, freq="Q"),
    "date objects": pd.Index(dates("B").date),
    "ISO text": dates("ME").strftime("%Y-%m-%d"),
    "day first": MONTHS.strftime("%d/%m/%Y"),
    "day first, with points": dates("D").strftime("%d.%m.%Y"),
    "month first": dates("D").strftime("%m/%d/%y"),
    "names of months": MONTHS.strftime("%b %Y"),
    "months of Eurostat": MONTHS.strftime("%YM%m"),
    "quarters as text": pd.period_range("1959Q1", periods=N, freq="Q").strftime("%Y Q%q"),
    "text with offsets": dates("MS", tz="Europe/London").astype(str),
    "hours with offsets": dates("30h", tz="Europe/London").astype(str),
    "two digits from 1959": pd.date_range("1959", periods=N, freq="QS").strftime("%m/%d/%y"),
    "months of Excel": pd.date_range("1995", periods=N, freq="MS").strftime("%b-%y"),
    "year point month": MONTHS.strftime("%Y.%m").astype(float),
    "year and quarter in one": pd.Index(19_590 + np.arange(N) // 4 * 10 + np.arange(N) % 4 + 1),
    "days as numbers": dates("B").strftime("%Y%m%d").astype(int),
    "years": pd.Index(np.arange(1900, 1900 + N)),
    "fractions of years": pd.Index(np.round(1959 + np.arange(N) / 12, 2)),
    "months as numbers": MONTHS.strftime("%Y%m").astype(int),
}
PLAIN = jaxci.fit(SERIES, UNBOUNDED, lags=1)


def dated(values, as_index):
    data = SERIES[: len(values)].set_axis(values).rename_axis("date")
    return data if as_index else data.reset_index()


@pytest.mark.parametrize("as_index", [True, False])
@pytest.mark.parametrize("kind", EVEN)
def test_dates_must_be_consecutive_periods(kind, as_index):
    even = EVEN[kind]
    assert_same(jaxci.fit(dated(even, as_index), UNBOUNDED, lags=1), PLAIN)
    faults = {
        "unevenly spaced: .* follows": even.delete(50),
        "out of order: .* follows": even[::-1],
        "out of order: .* Sort the rows": even[[*range(50), 51, 50, *range(52, N)]],
        "repeated": even[[*range(50), 49, *range(50, N - 1)]],
    }
    for words, values in faults.items():
        with pytest.raises(DataError, match=f"The dates in 'date' are {words}"):
            jaxci.fit(dated(values, as_index), UNBOUNDED, lags=1)


def test_dates_elsewhere():
    table = pl.from_pandas(dated(MONTHS, as_index=False)).with_columns(pl.col("date").dt.date())
    assert_same(jaxci.fit(table, UNBOUNDED, lags=1), PLAIN)
    with pytest.raises(DataError, match="out of order"):
        jaxci.fit(table.reverse(), lags=1)
    panel = SERIES.set_axis(pd.MultiIndex.from_product([["a", "b"], MONTHS[:60]]))
    with pytest.raises(DataError, match=r"repeated: .* Fit each unit of a panel by itself"):
        jaxci.fit(panel, lags=1)
    with pytest.raises(DataError, match="cannot be read in row 8"):
        jaxci.fit(SERIES.set_axis(MONTHS.where(np.arange(N) != 7)), lags=1)
    assert jaxci.fit(SERIES.set_axis(MONTHS[::-1]).diff()[1:], UNBOUNDED).n  # only lags need order


YEAR, QUARTER = 1959 + np.arange(N) // 4, 1 + np.arange(N) % 4


@pytest.mark.parametrize(
    ("data", "covariates"),
    [
        (SERIES.assign(year=YEAR, quarter=QUARTER), []),
        (SERIES.assign(Year=YEAR, Quarter=pd.Categorical(QUARTER)), ["Quarter"]),
        (SERIES.assign(year=YEAR, quarter=QUARTER).set_index(["year", "quarter"]), []),
        (SERIES.assign(unit="a", year=1900 + np.arange(N)).set_index(["unit", "year"]), []),
        (SERIES.assign(year=1900 + np.arange(N)), ["year"]),
        (SERIES.assign(year=MONTHS.year).set_axis(MONTHS), ["year"]),
    ],
)
def test_years_in_other_places(data, covariates):
    assert jaxci.fit(data, UNBOUNDED, covariates=covariates, lags=1).variables == ("x", "y", "z")
    for words, rows in {
        "out of order": slice(None, None, -1),
        "uneven": np.arange(N) != 50,
    }.items():
        with pytest.raises(DataError, match=words):
            jaxci.fit(data[rows], UNBOUNDED, covariates=covariates, lags=1)


def test_a_counter_does_not_hide_a_gap_in_the_index():
    with pytest.raises(DataError, match="2005-04-01 follows 2005-02-01"):
        jaxci.fit(SERIES.set_axis(MONTHS).drop(MONTHS[50]).assign(time=range(N - 1)), lags=1)


def test_the_first_rows_need_no_covariates():
    data = SERIES.assign(oil=pd.Series(np.random.default_rng(0).normal(size=N)).shift(2))
    options = {"covariates": ["oil"]}
    assert_same(jaxci.fit(data, UNBOUNDED, lags=2, **options), by_hand(data, 2, **options))


def test_a_duration_is_not_a_date():
    assert jaxci.fit(SERIES.rename(columns={"z": "time"}), lags=1).variables == ("x", "y", "time")


def test_rows_that_were_removed_beforehand_get_a_warning():
    with pytest.warns(DataWarning, match="The index skips from 49 to 51"):
        jaxci.fit(SERIES.drop(50), UNBOUNDED, lags=1)
