"""Forbidden edges as evidence on the order."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import optimize

import jaxci
from jaxci import AssumptionWarning, Knowledge, SearchLimitWarning
from jaxci.targets import DirectEffect
from tests.inference.two_stage.evidence.reference import (
    METHODS,
    NAMES,
    UNBOUNDED,
    control_rows,
    design,
    ends,
    interval,
    pvalues_of_orders,
    table,
)

INSTRUMENT = Knowledge(tiers=[["z"], ["x", "y"]], forbidden=[("z", "y")])


def chain(n=1000, seed=0, strength=0.7, direct=0.0):
    z, x, y = np.random.default_rng(seed).normal(size=(3, n))
    x += strength * z
    return pd.DataFrame({"z": z, "x": x, "y": y + 0.2 * x + direct * z})


@pytest.mark.parametrize("method", METHODS)
def test_an_instrument_gives_the_direction(method):
    data = chain(strength=1.5)
    tiers = Knowledge(tiers=INSTRUMENT.tiers)
    assert 0 in jaxci.fit(data, method, knowledge=tiers).region("x", "y")
    model = jaxci.fit(data, method, knowledge=INSTRUMENT)
    assert 0.2 in model.region("x", "y") and 0 not in model.region("x", "y")
    assert model.orders() == [model.order] == [("z", "x", "y")]
    assert model.weights.loc["y", "z"] == 0
    assert model.precedence().to_frame().values.tolist()[-1] == ["x", "y", "forbidden edges"]
    assert model.confounding("x", "y").robustness_value == 0


@pytest.mark.parametrize("from_rows", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_orderings_by_enumeration(seed, from_rows):
    data = control_rows(table({}, n=1000, seed=seed))
    forbidden = [("w", "v"), ("v", "w"), ("x", "v")]

    def pvalue(given, cause, effect):
        if not from_rows:
            return sm.OLS(data[effect], design(data, [*given, cause])).fit().pvalues.iloc[-1]

        def nearest_end(log_alpha):
            return np.prod(interval(data, cause, effect, given, np.exp(log_alpha)))

        return np.exp(optimize.brentq(nearest_end, -200, 0))

    def step_pvalue(before, variable):
        parents = [m for m in before if (m, variable) in forbidden]
        return min((pvalue(set(before) - {m}, m, variable) for m in parents), default=1)

    pvalues = pvalues_of_orders(step_pvalue, n_tests=2)
    options = {"method": UNBOUNDED, "knowledge": Knowledge(forbidden=forbidden)}
    model = (
        jaxci.fit(data, **options)
        if from_rows
        else jaxci.fit_covariance(data.cov(), 1000, **options)
    )
    possible = {order for order, p in pvalues.items() if p >= 0.005}
    assert set(model.orders()) == possible and len(possible) < 24
    strict = [order for order, p in pvalues.items() if p >= 0.05]
    pairs = itertools.permutations(NAMES, 2)
    shared = {(a, b) for a, b in pairs if all(o.index(a) < o.index(b) for o in strict)}
    assert set(model.precedence()) == shared


@pytest.mark.parametrize("method", ["robust", "non_gaussian", "two_stage"])
def test_a_correlated_pair_does_not_get_zero_both_ways(method):
    errors = "gaussian" if method == "two_stage" else "uniform"
    data = jaxci.study.simulate(2, 1000, errors=errors, weights=[[0, 0], [1, 0]]).data
    with pytest.warns(AssumptionWarning, match="contradict the knowledge.*not zero for 0 → 1"):
        model = jaxci.fit(data, method, knowledge=Knowledge(forbidden=[(0, 1)]))
    assert model.region(0, 1) == jaxci.fit(data, method).region(0, 1) and 1 in model.region(0, 1)
    assert 1 in model.target_region(DirectEffect(0, 1))
    assert "without the absent edges" in repr(model)


def test_without_an_assumption_on_the_errors_the_other_direction_remains():
    data = chain()[["z", "x"]]
    model = jaxci.fit(data, UNBOUNDED, knowledge=Knowledge(forbidden=[("z", "x")]))
    assert 0 not in model.region("x", "z") and not model.region("z", "x").intervals


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "order",
    [
        {"orders": [["z", "x", "y"]]},
        {"tiers": [["z"], ["x"], ["y"]]},
        {"tiers": [["z", "x"], ["y"]]},
    ],
)
def test_a_test_that_cannot_decide_costs_no_alpha_but_warns(method, order):
    stated = Knowledge(forbidden=[("z", "y")], **order)
    plain = jaxci.fit(chain(), method, knowledge=Knowledge(**order))
    assert jaxci.fit(chain(), method, knowledge=stated).region("x", "y") == plain.region("x", "y")
    with pytest.warns(AssumptionWarning, match="not zero for z → y"):
        model = jaxci.fit(chain(direct=0.3), method, knowledge=stated)
    assert 0.3 in model.target_region(DirectEffect("z", "y"))


@pytest.mark.parametrize("d", [30, 150])
def test_past_the_limits_the_edges_are_not_tested(d):
    data = jaxci.study.simulate(d, 400, density=1 / d).data
    cov = data.cov()
    absent = Knowledge(forbidden=[(2, 3)], before=[(0, k) for k in range(1, d)])
    with pytest.warns(SearchLimitWarning, match="without the tests of the forbidden edges"):
        model = jaxci.fit_covariance(cov, 400, UNBOUNDED, knowledge=absent, max_work=100_000)
    plain = jaxci.fit_covariance(cov, 400, UNBOUNDED, knowledge=Knowledge(before=absent.before))
    assert model.region(0, 1) == plain.region(0, 1)


def test_the_estimate_keeps_the_smallest_adjustment_set():
    data = chain().assign(u=np.random.default_rng(1).normal(size=1000))
    model = jaxci.fit(data, UNBOUNDED, knowledge=INSTRUMENT)
    region = model.region("x", "y")
    assert region.estimate == approx(np.mean(interval(data, "x", "y", ["z"], 0.05)))
    assert region.to_dict()["estimate_adjusted_for"] == ["z"]
    with pytest.raises(ValueError, match="do not rank"):
        _ = model.order


def test_every_option_of_the_second_stage():
    rng = np.random.default_rng(1)
    data = chain(strength=1.5)
    labels = {"a": rng.integers(40, size=1000), "b": rng.integers(40, size=1000)}
    cases = [
        (data.assign(**labels), {"cluster": ["a", "b"]}),
        (data.assign(w=rng.uniform(1, 2, 1000)), {"sample_weight": "w"}),
        (data, {"loss": "huber"}),
        (data, {"curved": ["z"]}),
        (pd.concat([data.assign(m=1), data.assign(m=2, y=data["y"] * 1.01)]), {"imputation": "m"}),
    ]
    for rows, options in cases:
        region = jaxci.fit(rows, UNBOUNDED, knowledge=INSTRUMENT, **options).region("x", "y")
        assert 0.2 in region and 0 not in region, options


def test_every_level_of_a_category_is_tested():
    data = chain(strength=0).assign(z=np.random.default_rng(1).choice([*"abcd"], 1000))
    data[["x", "y"]] += np.outer(data["z"] == "d", [4, 0.8])
    assert 0 not in jaxci.fit(data, UNBOUNDED, knowledge=INSTRUMENT).region("x", "y")
    # The edges into a category are not tested.
    into = Knowledge(forbidden=[("x", "z")])
    model, plain = (jaxci.fit(data, UNBOUNDED, knowledge=known) for known in (into, None))
    assert ends(model.region("x", "y")) == ends(plain.region("x", "y"))


def test_an_instrument_that_varies_in_one_cluster_has_no_test():
    data = chain().assign(g=np.arange(1000) // 50)
    data["z"] *= data["g"] == 0
    model = jaxci.fit(data, UNBOUNDED, knowledge=INSTRUMENT, cluster="g", covariates=["g"])
    assert model.count_orders() == 2


@pytest.mark.parametrize(
    "order", [{"tiers": [["z"], ["x", "y", "u"]]}, {"orders": ["zuxy", "zxuy", "zyxu"]}]
)
@pytest.mark.parametrize("kind", ["curved", "category"])
def test_pvalues_agree_with_regions_when_a_variable_has_several_columns(kind, order):
    data = chain(strength=1.5).assign(u=np.random.default_rng(1).normal(size=1000))
    if kind == "category":
        data["z"] = pd.qcut(data["z"], 4, labels=[*"abcd"])
    known = Knowledge(forbidden=[("z", "y")], **{key: map(list, order[key]) for key in order})
    model = jaxci.fit(data, UNBOUNDED, knowledge=known, curved=["z", "u"] * (kind == "curved"))
    for cause in ("x", "z" if kind == "curved" else "z=c"):
        assert model.profile(cause, "y", ends(model.region(cause, "y"))).pvalue == approx(
            [0.05] * 2
        )


def test_a_ratio_that_a_true_forbidden_edge_contradicts_is_rejected():
    y, noise = np.random.default_rng(0).normal(size=(2, 1000))
    data = {"x": 0.8 * y + 0.5 * noise, "y": 2 * y}
    model = jaxci.fit(data, UNBOUNDED, knowledge=Knowledge(forbidden=[("x", "y")]))
    sensitivity = model.sensitivity("x", "y", [2, 5, 100])
    assert not any(region.intervals for region in sensitivity.regions.values())
    assert sensitivity.rejected == {2, 5} and sensitivity.breakdown == sensitivity.least_ratio


def test_a_warning_names_ten_edges_and_counts_the_others():
    # In the true ordering, all 15 edges of this complete graph have a clear slope.
    drawn = jaxci.study.simulate(6, 2000, density=1)
    known = Knowledge(orders=[drawn.order], forbidden=list(itertools.combinations(drawn.order, 2)))
    with pytest.warns(AssumptionWarning, match=r"for (\d → \d, ){9}\d → \d and 5 more\."):
        jaxci.fit(drawn.data, UNBOUNDED, knowledge=known)
