"""Experiments as evidence on the order."""

import functools
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

import jaxci
from benchmarks.experiments.tables import Design, draw
from jaxci import AssumptionWarning, Knowledge, Robust, SearchLimitWarning
from jaxci.targets import DirectEffect
from tests.inference.two_stage.evidence.reference import (
    METHODS,
    NAMES,
    ON_X,
    UNBOUNDED,
    control_rows,
    design,
    ends,
    interval,
    pvalues_of_orders,
    table,
    unchanged_pvalue,
)

PUSHED = table({"push": {"x": 3}})
SIDE_EFFECT = table({"push": {"x": 3, "y": 4}})
KNOWN = Knowledge(orders=[NAMES])


@pytest.mark.parametrize("covariates", [[], ["age"]])
@pytest.mark.parametrize("seed", range(3))
def test_orderings_regions_and_pvalues_by_enumeration(seed, covariates):
    intervened = {"none": [], "push": ["x"], "both": ["w", "y"]}
    data = table({"push": {"x": 2}, "both": {"w": 2, "y": -1}}, rows=40, n=150, seed=seed)
    if covariates:
        data["age"] = np.random.default_rng(seed).normal(size=len(data)) + (data["c"] == "push")
        data[NAMES] += np.outer(data["age"], [1, -1, 2, 0])
    control = control_rows(data)

    @functools.cache
    def step_pvalue(before, variable):
        sparing = [k for k in ("push", "both") if variable not in intervened[k]]
        rows = (data[data["c"] == level] for level in sparing)
        return min(unchanged_pvalue(control, one, before, variable, covariates) for one in rows)

    pvalues = pvalues_of_orders(step_pvalue, n_tests=5)
    possible = {order for order, p in pvalues.items() if p >= 0.005}
    options = {"covariates": covariates, "condition": "c", "intervened": intervened}
    model = jaxci.fit(data, UNBOUNDED, **options)
    assert set(model.orders()) == possible and 0 < model.count_orders() == len(possible) < 24
    for cause, effect in itertools.permutations(NAMES, 2):
        rows = data[data["c"] != "both"] if cause == "x" else control
        sets = {frozenset(o[: o.index(cause)]) for o in possible if effect in o[o.index(cause) :]}
        each = [interval(rows, cause, effect, [*covariates, *one], 0.045) for one in sets]
        region = model.region(cause, effect)
        assert np.ravel(region.intervals) == approx([np.min(each), np.max(each)] if each else [])
        no_effect = max(p for o, p in pvalues.items() if o.index(effect) < o.index(cause))
        if no_effect == max(pvalues.values()):
            no_effect = 1
        assert ((cause, effect) in model.precedence()) == (no_effect < 0.05)
        if not any(low <= 0 <= high for low, high in region.intervals) and no_effect >= 0.05:
            assert model.pvalue(cause, effect) == approx(min(no_effect, 1))


@pytest.mark.parametrize("method", METHODS)
def test_every_feature_uses_the_experiment(method):
    model = jaxci.fit(PUSHED, method, **ON_X)
    region = model.region("x", "y")
    assert 0.5 in region and 0 not in region and region.estimate in region
    assert not model.region("y", "x").intervals
    assert all(order.index("x") < order.index("y") for order in model.orders())
    assert [model.pvalue("x", "y", end) for end in ends(region)] == approx([0.05, 0.05])
    assert model.pvalue("x", "y") < 1e-3 and model.n == 450
    sets = model.adjustments("x", "y").to_frame()
    for given, estimate in zip(sets["adjusted_for"], sets["estimate"], strict=True):
        assert estimate == approx(
            sm.OLS(PUSHED["y"], design(PUSHED, [*given, "x"])).fit().params.iloc[-1]
        )
    together = model.regions([("x", "y"), ("w", "y")], simultaneous=True)["x", "y"]
    assert ends(together)[0] < ends(region)[0] and 0 not in together
    assert not model.target_region(DirectEffect("y", "x")).intervals
    assert model.influence("x", "y").index.equals(PUSHED.index)
    assert model.influence("w", "y").index.equals(control_rows(PUSHED).index)
    assert pickle.loads(pickle.dumps(model)).region("x", "y") == region
    # A bound that is far from the estimates changes nothing.
    bounded = jaxci.fit(PUSHED, method, knowledge=Knowledge(bounds={("x", "y"): (-9, 9)}), **ON_X)
    assert ends(bounded.region("x", "y")) == approx(ends(region))


def test_influence_refits_with_the_rows_of_the_experiment():
    model = jaxci.fit(PUSHED, UNBOUNDED, knowledge=KNOWN, **ON_X)
    changes = model.influence("x", "y").loc[400:]
    row = changes["high"].abs().idxmax()
    without = jaxci.fit(PUSHED.drop(index=row), UNBOUNDED, knowledge=KNOWN, **ON_X)
    expected = np.subtract(ends(without.region("x", "y")), ends(model.region("x", "y")))
    assert changes.loc[row].tolist() == approx(expected)


def test_a_known_order_costs_no_alpha_and_is_still_checked():
    region = jaxci.fit(PUSHED, UNBOUNDED, knowledge=KNOWN, **ON_X).region("x", "y")
    assert ends(region) == approx(interval(PUSHED, "x", "y", ["w"], 0.05))
    with pytest.warns(AssumptionWarning, match="'push', the equation of 'y' seems"):
        region = jaxci.fit(SIDE_EFFECT, UNBOUNDED, knowledge=KNOWN, **ON_X).region("x", "y")
    assert ends(region) == approx(interval(control_rows(SIDE_EFFECT), "x", "y", ["w"], 0.05))


@pytest.mark.parametrize("method", METHODS)
def test_without_an_ordering_all_the_experiments_are_left_out(method):
    data = table({"push": {"x": 3, "y": 4}, "harmless": {"w": 3}})
    intervened = {"none": [], "push": ["x"], "harmless": ["w"]}
    with pytest.warns(AssumptionWarning, match="'push', the equation of 'y' seems") as caught:
        model = jaxci.fit(data, method, condition="c", intervened=intervened)
    assert len(caught) == 1 and "harmless" not in str(caught[0].message)
    alone = jaxci.fit(control_rows(data), method)
    for pair, region in alone.regions().items():
        assert np.ravel(model.region(*pair).intervals) == approx(np.ravel(region.intervals))
        assert model.region(*pair).includes_zero == region.includes_zero
    assert "experiments are left out" in repr(model) and "left out" in str(model.precedence())
    # The warning's advice works.
    mended = jaxci.fit(data, method, condition="c", intervened=intervened | {"push": ["x", "y"]})
    assert ("w", "x") in mended.precedence()


def test_a_near_copy_of_the_changed_variable_is_not_blamed():
    data = SIDE_EFFECT.assign(v=SIDE_EFFECT["y"] + 0.5 * np.random.default_rng(1).normal(size=450))
    with pytest.warns(AssumptionWarning, match="the equation of 'y' seems"):
        jaxci.fit(data, UNBOUNDED, **ON_X)


def test_a_conflict_with_the_method_says_that_either_may_be_wrong():
    # In these units, the error variances are equal if y comes before x.
    weights = np.zeros((4, 4))
    weights[2, 1] = 1
    data = table({"push": {"x": 3}}, weights=weights)
    data[NAMES] *= [0.5**0.5, 1, 0.5, 0.5**0.5]
    with pytest.warns(AssumptionWarning, match="may be at fault instead"):
        model = jaxci.fit(data, "two_stage", **ON_X)
    # In the table of ratios, it is the ratio that gives way.
    sensitivity = model.sensitivity("x", "y", [1, 2, math.inf])
    assert sensitivity.rejected == {1} and sensitivity.breakdown == math.inf
    assert all(0.5 in region and 0 not in region for region in sensitivity.regions.values())
    with pytest.warns(AssumptionWarning, match="No ordering agrees"):
        model = jaxci.fit(SIDE_EFFECT, UNBOUNDED, **ON_X)
    with pytest.warns(AssumptionWarning, match="ratio 1 or 9, the experiments are left out"):
        assert not model.sensitivity("x", "y", [1, 9]).rejected


def test_the_reports_name_the_evidence_and_the_rows():
    model = jaxci.fit(PUSHED, UNBOUNDED, knowledge=Knowledge(before=[("y", "v")]), **ON_X)
    source = model.precedence().to_frame().set_index(["before", "after"])["source"]
    assert source["x", "y"] == "experiments" and source["y", "v"] == "knowledge"
    assert "by the experiments" in str(model.precedence()) and "tiers" not in str(
        model.precedence()
    )
    summary = " ".join(repr(model).split())
    assert "the 400 control rows, and those of x also from the 50 rows of push" in summary
    assert "rows left out" not in summary and "only knowledge" not in summary

    # The variances also put x before y, but the experiment needs no assumption about them.
    data = table({"push": {"x": 3}}, n=5000)
    source = jaxci.fit(data, "robust", **ON_X).precedence().to_frame()
    source = source.set_index(["before", "after"])["source"]
    assert source["x", "y"] == "experiments" and source["y", "v"] == "data"


def test_sensitivity_uses_the_experiments_and_confounding_does_not():
    model = jaxci.fit(PUSHED, "two_stage", **ON_X)
    sensitivity = model.sensitivity("x", "y", [1, 4, math.inf])
    for ratio, region in sensitivity.regions.items():
        assert (
            region.intervals == jaxci.fit(PUSHED, Robust(ratio), **ON_X).region("x", "y").intervals
        )
    assert sensitivity.breakdown == math.inf
    alone = jaxci.fit(control_rows(PUSHED), UNBOUNDED).region("x", "y")
    confounding = model.confounding("x", "y")
    assert ends(confounding.region(0)) == approx(ends(alone)) and confounding.robustness_value == 0


def test_the_breakdown_is_where_the_region_first_contains_zero():
    data = table({"push": {"x": 3}}, n=5000)
    breakdown = jaxci.fit(data, "robust", **ON_X).sensitivity("y", "v").breakdown
    regions = [
        jaxci.fit(data, Robust(breakdown * k), **ON_X).region("y", "v") for k in (0.999, 1.001)
    ]
    assert [region.includes_zero for region in regions] == [False, True]


def test_units_and_the_order_of_rows_do_not_matter():
    changed = PUSHED.sample(frac=1, random_state=0)
    changed[NAMES] = changed[NAMES] * [1e-6, 10, 1e5, 1] + 1e3
    model, other = (jaxci.fit(data, UNBOUNDED, **ON_X) for data in (PUSHED, changed))
    assert set(model.orders()) == set(other.orders())
    assert np.multiply(ends(model.region("x", "y")), 1e4) == approx(ends(other.region("x", "y")))


def test_candidates_are_tested_one_by_one():
    for known in (
        Knowledge(orders=[NAMES, NAMES[::-1]]),
        Knowledge(graphs=[[("w", "x"), ("x", "y"), ("w", "y"), ("y", "v")], [("y", "x")]]),
    ):
        for method in METHODS:
            assert jaxci.fit(PUSHED, method, knowledge=known, **ON_X).orders() == [tuple(NAMES)]
        with pytest.warns(AssumptionWarning, match="the equation of 'y' seems"):
            jaxci.fit(SIDE_EFFECT, UNBOUNDED, knowledge=known, **ON_X)


def test_an_experiment_can_give_its_target_a_new_parent():
    # w acts on y alone, but in the experiment it also decides the dose x.
    weights = np.zeros((4, 4))
    weights[2, :2] = 1, 0.5
    data = table({"push": {}}, rows=400, weights=weights)
    data[["x", "y"]] += np.outer((data["c"] == "push") * data["w"], [1, 0.5])
    graph = [("w", "y"), ("x", "y")]
    for known in (None, KNOWN, Knowledge(graphs=[graph])):
        assert 0.5 in jaxci.fit(data, UNBOUNDED, knowledge=known, **ON_X).region("x", "y")


def test_a_slight_curve_leaves_the_true_ordering():
    data = table({"push": {"x": 3}}, rows=20_000, n=20_000)
    data[["y", "v"]] += np.outer(0.01 * data["x"] ** 2, [1, 0.3])
    assert tuple(NAMES) in jaxci.fit(data, UNBOUNDED, **ON_X).orders()


def test_copies_of_a_row_in_one_cluster_are_no_new_evidence():
    data = table({"push": {"x": 0.8}}, seed=1)
    copies = data.loc[data.index.repeat(6)].reset_index(names="row")
    plain = jaxci.fit(data, UNBOUNDED, **ON_X)
    clustered = jaxci.fit(copies, UNBOUNDED, cluster="row", **ON_X)
    assert clustered.pvalue("x", "y") == approx(plain.pvalue("x", "y"), rel=0.1)
    assert 1e-4 < plain.pvalue("x", "y") < 1


def test_weights_undo_a_biased_sample_of_a_condition():
    data = table({"push": {"x": 3}}, rows=4000, n=4000)
    is_high = (data["c"] == "push") & (data["y"] - 0.5 * data["x"] - 0.3 * data["w"] > 0)
    chance = np.where(is_high, 1, 0.1 + 0.9 * (data["c"] == "none"))
    data = data.assign(p=1 / chance)[np.random.default_rng(1).random(len(data)) < chance]
    assert 0.5 in jaxci.fit(data, UNBOUNDED, sample_weight="p", **ON_X).region("x", "y")
    with pytest.warns(AssumptionWarning, match="No ordering agrees"):
        jaxci.fit(data.drop(columns="p"), UNBOUNDED, **ON_X)


def test_past_the_limits_the_control_rows_are_used_alone():
    with pytest.warns(SearchLimitWarning, match="do without the experiments"):
        model = jaxci.fit(PUSHED, UNBOUNDED, max_memory=500, **ON_X)
    alone = jaxci.fit(control_rows(PUSHED), UNBOUNDED)
    assert ends(model.region("x", "y")) == approx(ends(alone.region("x", "y")))


def test_too_many_sets_to_list_only_widen_the_region():
    drawn = draw(Design(d=10, density=0.1), seed=0)
    exact = jaxci.fit(drawn.data, UNBOUNDED, **drawn.experiments).region(0, 1)
    model = jaxci.fit(drawn.data, UNBOUNDED, max_work=1500, **drawn.experiments)
    with pytest.warns(SearchLimitWarning):
        low, high = ends(model.region(0, 1))
        pvalues = model.profile(0, 1, np.linspace(*ends(exact), 9)[1:-1]).pvalue
    assert low <= ends(exact)[0] + 1e-9 and ends(exact)[1] <= high + 1e-9
    assert (pvalues >= 0.05).all()


def test_twenty_variables_with_twenty_conditions():
    drawn = draw(Design("each", d=20, density=0.2), seed=0)
    model = jaxci.fit(drawn.data, UNBOUNDED, **drawn.experiments)
    places = np.argsort(drawn.truth.order)
    assert model.region(0, 1).exact and len(model.precedence()) > 40
    assert all(places[a] < places[b] for a, b in model.precedence())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
def test_coverage_sign_and_width():
    results = []
    for seed in range(600):
        drawn = draw(Design(), seed)
        region = jaxci.fit(drawn.data, UNBOUNDED, **drawn.experiments).region(0, 1)
        known = Knowledge(orders=[drawn.truth.order])
        width = jaxci.fit(drawn.control_rows, UNBOUNDED, knowledge=known).region(0, 1).width
        effect = drawn.truth.total_effects[1, 0]
        is_decided = 0 not in region if effect > 0.2 else None
        results.append([effect in region, is_decided, region.width / width])
    covered, decided, widths = (pd.Series(one, dtype=float) for one in zip(*results, strict=True))
    assert covered.mean() >= 0.95 and decided.mean() >= 0.8 and widths.median() <= 1.2
