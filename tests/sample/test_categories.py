"""A text or categorical covariate acts as its indicators do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxci
from jaxci import DataError, DataWarning
from jaxci.sample.building import from_table

N = 240
RNG = np.random.default_rng(0)
LEVEL = RNG.integers(4, size=N)
SITE = np.array(["north", "south", "east", "west"])[LEVEL].tolist()
NUMBERS = pd.DataFrame(
    RNG.normal(size=(N, 3)) @ np.triu(np.ones((3, 3))) + 5 * RNG.normal(size=(4, 3))[LEVEL],
    columns=["a", "b", "c"],
)
DATA = NUMBERS.assign(site=SITE)


def assert_within_groups(sample, data, groups):
    """The covariance and its degrees of freedom are those of the deviations from group means."""
    deviations = data[["a", "b", "c"]] - data.groupby(groups)[["a", "b", "c"]].transform("mean")
    np.testing.assert_allclose(
        sample.factor.T @ sample.factor, deviations.T @ deviations / len(data), rtol=1e-10
    )
    assert sample.dof == len(data) - data.groupby(groups).ngroups


KINDS = {
    "pandas text": lambda: DATA,
    "pandas objects": lambda: DATA.astype({"site": object}),
    "pandas on Arrow": lambda: DATA.astype({"site": pd.ArrowDtype(pa.string())}),
    "numbered categories": lambda: DATA.assign(site=pd.Categorical(LEVEL, categories=range(9))),
    "polars text": lambda: pl.from_pandas(DATA),
    "polars categories": lambda: pl.from_pandas(DATA).cast({"site": pl.Categorical}),
    "polars enum": lambda: pl.from_pandas(DATA).cast({"site": pl.Enum(sorted(set(SITE)))}),
    "Arrow text": lambda: pa.table(DATA.to_dict("list")),
    "Arrow dictionary": lambda: pa.table(DATA.assign(site=pd.Categorical(LEVEL))),
    "dict of lists": lambda: DATA.to_dict("list"),
    "dict of tuples": lambda: {name: tuple(DATA[name]) for name in DATA},
    "dict of arrays": lambda: {name: np.array(DATA[name].tolist()) for name in DATA},
    "list of dicts": lambda: DATA.to_dict("records"),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_every_kind_of_table(make):
    sample = from_table(make(), ["site"])
    assert (sample.covariates, sample.variables) == (("site",), ("a", "b", "c"))
    assert_within_groups(sample, DATA, "site")
    np.testing.assert_array_equal(sample.table.values[:, -3:], NUMBERS)
    with pytest.raises(DataError, match=r"'site' holds.*as a covariate"):
        from_table(make())


@pytest.mark.parametrize("method", ["lrt", "slrt", "two_stage", "partial"])
def test_the_regions_are_those_of_indicators(method):
    dummies = pd.get_dummies(SITE, drop_first=True)
    expected = jaxci.fit(NUMBERS.join(dummies), method, covariates=list(dummies)).region("a", "c")
    region = jaxci.fit(DATA, method, covariates="site").region("a", "c")
    np.testing.assert_allclose(region.intervals, expected.intervals, rtol=1e-8)


def test_without_centring_every_level_has_its_own_mean():
    assert_within_groups(from_table(DATA, ["site"], center=False), DATA, "site")
    with_ones = from_table(DATA.assign(one=1), ["site", "one"], center=False)
    assert_within_groups(with_ones, DATA, "site")


def test_what_the_levels_already_explain_is_counted_once():
    data = DATA.assign(coast=np.where(LEVEL < 2, "yes", "no"), height=1e9 + LEVEL**2)
    assert_within_groups(from_table(data, ["coast", "site", "height"]), DATA, "site")


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, pl.from_pandas, pa.table, lambda d: {k: tuple(d[k]) for k in d}]
)
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_missing_levels_and_levels_that_dropping_removes(convert, dtype):
    data = DATA.astype({"site": dtype})
    data.loc[:4, "site"] = None
    data.loc[data["site"] == "east", "b"] = np.nan
    with pytest.raises(DataError, match="5 in 'site'"):
        from_table(convert(data), ["site"])
    with pytest.warns(DataWarning, match="Dropped"):
        sample = from_table(convert(data), ["site"], missing="drop")
    assert_within_groups(sample, data.dropna().astype({"site": str}), "site")


@pytest.mark.parametrize("rare", ["north", "south", "east", "west"])
def test_a_level_that_one_part_of_a_split_lacks(rare):
    with_rare = (DATA["site"] == rare).to_numpy() | (np.arange(N) % 3 == 0)
    sample = from_table(DATA, ["site"])
    full = sample.subset(with_rare)
    lacking = sample.subset(~with_rare)
    assert_within_groups(full, DATA[with_rare], "site")
    assert_within_groups(lacking, DATA[~with_rare], "site")

    def residual_squares(rows, means):
        residuals = NUMBERS[rows] - means.loc[DATA["site"][rows]].to_numpy()
        return (residuals.T @ residuals / rows.sum()).to_numpy()

    factor = lacking.residual_factor_under(full)
    means = DATA[with_rare].groupby("site").mean()
    np.testing.assert_allclose(factor.T @ factor, residual_squares(~with_rare, means))

    # The other way round, the unseen level is predicted as one of the levels that were seen.
    factor = full.residual_factor_under(lacking)
    means = DATA[~with_rare].groupby("site").mean()
    options = [pd.concat([means, means.loc[[seen]].set_axis([rare])]) for seen in means.index]
    assert any(np.allclose(factor.T @ factor, residual_squares(with_rare, m)) for m in options)

    for evaluate in (with_rare, ~with_rare):
        model = jaxci.fit(DATA, jaxci.SplitLRT(evaluate=evaluate), covariates="site")
        assert 1.0 in model.region("a", "b")


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ([f"p{min(k, 237)}" for k in range(N)], "'site' has 238 levels in 240 rows"),
        ("north", "Constant column: 'site'"),
        ([1.5, "n/a"] * (N // 2), "'site' holds text, such as 'n/a'"),
        (pd.to_timedelta(LEVEL, unit="D"), "'site' holds dates or times"),
    ],
)
def test_refused(site, message):
    with pytest.raises(DataError, match=message):
        from_table(NUMBERS.assign(site=site), ["site"])


def test_a_variable_that_the_levels_determine():
    with pytest.raises(DataError, match="columns 'site', 'height' are collinear"):
        from_table(DATA.assign(height=LEVEL**2), ["site"])


DATES = pd.to_datetime(LEVEL, unit="D")


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
@pytest.mark.parametrize("dates", [DATES, DATES.tz_localize("UTC"), DATES.date])
def test_dates_are_levels(convert, dates):
    data = NUMBERS.assign(site=dates)
    data.loc[0, "site"] = None
    with pytest.warns(DataWarning, match="Dropped 1 of"):
        sample = from_table(convert(data), ["site"], missing="drop")
    assert_within_groups(sample, DATA[1:], "site")


def test_levels_with_a_single_row_change_nothing():
    data = NUMBERS.assign(person=pd.Categorical(np.r_[np.arange(200) // 2, 100:140]))
    assert_within_groups(from_table(data, ["person"]), data, "person")
    with_singles, without = (
        jaxci.fit(rows, "two_stage", covariates="person").region("a", "c").intervals
        for rows in (data, data[:200])
    )
    np.testing.assert_allclose(with_singles, without)
