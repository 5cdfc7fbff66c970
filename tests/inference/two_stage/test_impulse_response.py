"""Impulse responses, against statsmodels' regressions under every ordering, and by simulation."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot as plt
from pytest import approx
from scipy import stats

import jaxci
from benchmarks.time_series.series import Design, draw
from jaxci import Knowledge
from jaxci.estimators.base import Estimator
from jaxci.estimators.sandwich import Sandwich
from jaxci.sample.building import from_table

UNBOUNDED = jaxci.Robust(math.inf)
TRUE_ORDER = Knowledge(tiers=[[0], [1], [2], [3]])
SERIES = pd.DataFrame(draw(Design([0.9], n=200), seed=1)[0])
# This series happens to raise a false alarm of a curve, as 1 of 600 such series does.
pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:The relation of 2 to 1")


def controls(data, extra=()):
    past = [data[[0, 1, 2, 3]].shift(k).add_suffix(f" lag {k}") for k in (1, 2)]
    return pd.concat([*past, data[list(extra)]], axis=1).assign(one=1.0)


def projection(data, cause, effect, given, horizon, extra=(), weights=None):
    design = controls(data, extra).join(data[[*given, cause]])
    rows = design.join(data[effect].shift(-horizon).rename("outcome"))
    rows = rows[data.notna().all(axis=1)].dropna()
    design = rows[design.columns].loc[:, lambda table: table.any()]
    weights = 1.0 if weights is None else data[weights][rows.index]
    return sm.WLS(rows["outcome"], design, weights).fit(cov_type="HC2")


def t_interval(fitted, alpha):
    """Return the wider of the HC2 interval, with its effective rows, and the classical one."""
    design = fitted.model.exog
    r = sm.OLS(design[:, -1], design[:, :-1]).fit().resid
    dof = min((r @ r) ** 2 / (r**4).sum() - 1, fitted.df_resid)
    classical = math.sqrt(fitted.mse_resid / (r @ r)) * stats.t.isf(alpha / 2, fitted.df_resid)
    margin = max(fitted.bse.iloc[-1] * stats.t.isf(alpha / 2, dof), classical)
    return fitted.params.iloc[-1] + np.array([-margin, margin])


def brute_force(cause, effect, sets, on_impact, last, alpha):
    """Return the band from horizon 1 on: the hull of the sets' intervals, widened for bias."""
    design = controls(SERIES).dropna().to_numpy()
    hat = design @ np.linalg.pinv(design)
    band = [on_impact]
    for h in range(1, last + 1):
        ends = [t_interval(projection(SERIES, cause, effect, given, h), alpha) for given in sets]
        shifts = [2 * np.trace(hat, j) / (len(hat) - h) * band[h - j] for j in range(1, h + 1)]
        down, up = np.sort(shifts, axis=1).sum(axis=0)
        band.append(np.array([np.min(ends) + min(down, 0), np.max(ends) + max(up, 0)]))
    return band[1:]


def band(response):
    return response.to_frame()[["low", "high"]].to_numpy()


@pytest.mark.parametrize(("cause", "effect"), [(1, 2), (2, 1), (1, 1), (0, 3)])
@pytest.mark.parametrize("case", ["plain", "missing", "weights", "a dummy for the last rows"])
def test_estimates_and_errors_equal_statsmodels(cause, effect, case):
    data, options, reference = SERIES.copy(), {}, {}
    if case == "missing":
        data.iloc[[30, 90], effect] = data.iloc[140, 3] = np.nan
    elif case == "weights":
        data["w"] = np.random.default_rng(0).uniform(1, 3, len(data))
        options, reference = {"sample_weight": "w"}, {"weights": "w"}
    elif case != "plain":
        data["crisis"] = 1.0 * (data.index >= 196)
        options, reference = {"covariates": ["crisis"]}, {"extra": ["crisis"]}
    model = jaxci.fit(data, UNBOUNDED, knowledge=TRUE_ORDER, missing="drop", lags=2, **options)
    table = model.impulse_response(cause, effect, [0, 1, 2, 6]).to_frame().set_index("horizon")
    for horizon in [0, 1, 2, 6][cause >= effect :]:
        fitted = projection(data, cause, effect, range(cause), horizon, **reference)
        expected = fitted.params.iloc[-1], fitted.bse.iloc[-1], fitted.nobs
        assert list(table.loc[horizon, ["estimate", "std_error", "rows"]]) == approx(expected, 1e-9)
        low, high = fitted.conf_int().iloc[-1]
        assert table.loc[horizon, "low"] < low and high < table.loc[horizon, "high"]


@pytest.mark.parametrize(("cause", "effect"), [(1, 2), (3, 0), (2, 2)])
@pytest.mark.parametrize(
    ("method", "knowledge"),
    [
        (UNBOUNDED, None),
        (UNBOUNDED, Knowledge(tiers=[[0, 1], [2, 3]])),
        (UNBOUNDED, Knowledge(orders=[(0, 1, 2, 3), (3, 2, 0, 1)])),
        ("robust", None),
        ("two_stage", None),
        ("non_gaussian", None),
    ],
)
def test_the_band_covers_every_possible_ordering(cause, effect, method, knowledge):
    model = jaxci.fit(SERIES, method, knowledge=knowledge, lags=2)
    sets = {tuple(sorted(order[: order.index(cause)])) for order in model.orders()}
    response = model.impulse_response(cause, effect, 3)
    alpha = 0.05 if method is UNBOUNDED else 0.04
    expected = brute_force(cause, effect, sets, band(response)[0], 3, alpha)
    np.testing.assert_allclose(band(response)[1:], expected, rtol=1e-8)
    assert all(len(response[h].intervals) == 1 for h in (1, 2, 3))
    slopes = [projection(SERIES, cause, effect, given, 3).params.iloc[-1] for given in sets]
    last = response.to_frame().iloc[-1]
    assert (last["lowest_estimate"], last["highest_estimate"]) == approx((min(slopes), max(slopes)))
    if cause == effect:
        assert response[0].intervals == ((1, 1),) and not response[0].includes_zero
    else:
        assert str(response[0]) == str(model.region(cause, effect))


def test_a_simultaneous_band_divides_alpha():
    def fit(alpha):
        return jaxci.fit(SERIES, UNBOUNDED, alpha, lags=2)

    response = fit(0.05).impulse_response(1, 2, [0, 2, 3, 7], simultaneous=True)
    assert band(response) == approx(band(fit(0.05 / 4).impulse_response(1, 2, [0, 2, 3, 7])))
    assert response[7].simultaneous and "all these horizons at once" in repr(response)


def test_a_horizon_does_not_depend_on_which_others_are_asked_for():
    model = jaxci.fit(SERIES, UNBOUNDED, knowledge=TRUE_ORDER, lags=2)
    all_of_them, some = (model.impulse_response(1, 2, h) for h in (8, np.array([8, 4, 4])))
    assert list(all_of_them) == list(range(9)) and list(some) == [4, 8]
    assert some[4] == all_of_them[4] and some[8] == all_of_them[8]


def test_later_horizons_use_no_loss_and_no_constraints():
    def later(**options):
        response = jaxci.fit(SERIES, UNBOUNDED, lags=2, **options).impulse_response(1, 2, 2)
        return response.to_frame()[["estimate", "std_error"]].to_numpy()

    plain = later(knowledge=TRUE_ORDER)
    with pytest.warns(jaxci.AssumptionWarning, match="loss is not used after horizon 0"):
        huber = later(knowledge=TRUE_ORDER, loss="huber")
    assert huber[1:] == approx(plain[1:]) and huber[0] != approx(plain[0])
    bounded = Knowledge(tiers=TRUE_ORDER.tiers, bounds={(0, 3): (-5, 5)})
    assert later(knowledge=bounded)[1:] == approx(plain[1:])


def test_sets_that_are_too_many_to_list_are_searched():
    data = draw(Design(d=7), seed=0)[0]
    listed = jaxci.fit(data, UNBOUNDED, lags=2).impulse_response(1, 1, 2)
    with pytest.warns(jaxci.SearchLimitWarning, match="heuristic search"):
        searched = jaxci.fit(data, UNBOUNDED, lags=2, max_work=8000).impulse_response(1, 1, 2)
    assert not searched[2].exact
    assert band(searched) == approx(band(listed), abs=0.02)
    assert (band(searched) * [-1, 1] >= band(listed) * [-1, 1] - 1e-9).all()


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
def test_a_level_of_a_category_can_be_the_shock():
    data = SERIES.copy()
    data[0] = pd.qcut(data[0], 3, labels=[*"abc"])
    response = jaxci.fit(data, UNBOUNDED, knowledge=TRUE_ORDER, lags=1).impulse_response(
        "0=c", 2, 2
    )
    coded = pd.get_dummies(data, drop_first=True, dtype=float)
    design = sm.add_constant(coded.shift().add_suffix(" lag").join(coded[["0_b", "0_c"]]))
    fitted = sm.OLS(data[2].shift(-2), design, missing="drop").fit(cov_type="HC2")
    last = response.to_frame().iloc[-1]
    assert (last["estimate"], last["std_error"]) == approx(
        (fitted.params["0_c"], fitted.bse["0_c"])
    )
    assert "The shock is 0=c against 0=a" in repr(response)


@pytest.mark.parametrize("weights", [None, "w"])
def test_one_batch_of_sets_equals_a_batch_for_each_size(weights):
    data = SERIES.assign(lone=SERIES.index == 5, w=np.random.default_rng(0).lognormal(size=200))
    estimator = Sandwich(from_table(data, sample_weight=weights))
    d = estimator.sample.d
    sets = np.array(
        [[a, False, False, *rest] for a, *rest in itertools.product([False, True], repeat=d - 2)]
    )
    for ours, theirs in zip(
        estimator.fit(sets, (2, 1)), Estimator.fit(estimator, sets, (2, 1)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-14)


def test_the_bias_under_a_unit_root_is_covered():
    """The plain t interval of a variable's own response covers only about 0.87 here."""
    covered = []
    for seed in range(300):
        series, truth = draw(Design([1, 1]), seed)
        with warnings.catch_warnings(action="ignore", category=jaxci.AssumptionWarning):
            model = jaxci.fit(series, UNBOUNDED, knowledge=TRUE_ORDER, lags=2)
            covered.append(truth[10, 1, 1] in model.impulse_response(1, 1, [10])[10])
    assert np.mean(covered) > 0.92


def test_volatility_that_clusters_does_not_give_a_wrong_order():
    """With the bounds for independent rows, `robust` covered about 0.85 here."""
    covered, warned = [], []
    for seed in range(150):
        series, truth = draw(Design(garch=True), seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            covered.append(truth[0, 2, 1] in jaxci.fit(series, "robust", lags=2).region(1, 2))
            jaxci.fit(series, "two_stage", lags=2)
        warned.append(any("The volatility of" in str(one.message) for one in caught))
    assert np.mean(covered) > 0.94 and np.mean(warned) > 0.9


def test_long_horizons_of_short_series_get_a_warning():
    model = jaxci.fit(draw(Design([1, 1, 1, 1], n=100), seed=0)[0], UNBOUNDED, lags=2)
    model.impulse_response(1, 2, 2)
    with pytest.warns(jaxci.AssumptionWarning, match=r"from horizon \d on, .* biased"):
        model.impulse_response(1, 2, 12)


@pytest.mark.parametrize("effect", [0, 3])
def test_a_response_that_rests_on_one_shock_gets_one_warning(effect):
    data = SERIES.copy()
    data.loc[100:, 2] += 100
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxci.fit(data, UNBOUNDED, knowledge=TRUE_ORDER, lags=2).impulse_response(2, effect, 3)
    assert sum("One row carries" in str(one.message) for one in caught) == 1


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
def test_a_variable_that_varies_only_in_the_last_periods():
    model = jaxci.fit(SERIES.assign(crisis=SERIES.index == 190), UNBOUNDED, lags=2)
    assert len(model.impulse_response(1, 2, 9)) == 10
    with pytest.raises(jaxci.DataError, match=r"horizon 10: 'crisis' never varies.* shorter"):
        model.impulse_response(1, 2, 12)


def test_refusals():
    model = jaxci.fit(SERIES, UNBOUNDED, lags=2)
    for horizons in (-1, 2.5, "12", None, [], [1, -2], True):
        with pytest.raises(ValueError, match="orizon"):
            model.impulse_response(1, 2, horizons)
    for horizons in (190, [10**12], 10**12):
        with pytest.raises(jaxci.DataError, match="Too few rows at horizon"):
            model.impulse_response(1, 2, horizons)
    with pytest.raises(ValueError, match=r"needs a time series.* lags="):
        jaxci.fit(jaxci.study.simulate(3, 99).data, UNBOUNDED).impulse_response(1, 2, 4)


def test_the_plot_shows_the_band_and_a_gap():
    response = jaxci.fit(SERIES, UNBOUNDED, lags=2).impulse_response(0, 1, [0, 1, 2, 3, 6])
    ax = response.plot()
    drawn = {gid: ax.findobj(lambda one, gid=gid: one.get_gid() == gid) for gid in ("band", "bar")}
    corners = {tuple(point) for path in drawn["band"][0].get_paths() for point in path.vertices}
    assert {(h, end) for h in (1, 2, 3) for end in response[h].intervals[0]} <= corners
    bars = {(one.get_xdata()[0], *one.get_ydata()) for one in drawn["bar"]}
    assert bars == {(0, 0, 0), (0, *response[0].intervals[0]), (6, *response[6].intervals[0])}
    assert "<table" in response._repr_html_()
    plt.close(ax.figure)
