"""What each source of order leaves possible, and all that the combiner makes of it."""

import itertools
import math

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxci
from jaxci import Knowledge, Robust
from jaxci.orderings.equal_variance_null import EqualVarianceNull
from jaxci.study import simulate
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect
from tests.inference.two_stage import reference

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")


def ols(data, outcome, regressors):
    return sm.OLS(data[outcome].to_numpy(), reference.columns(data, regressors)).fit()


def plausible(data, level):
    """Return the orderings that the exact test keeps, by trying them all."""
    n, d = data.shape
    rss = {
        order: sum(ols(data, k, order[:place]).ssr for place, k in enumerate(order))
        for order in itertools.permutations(range(d))
    }
    most = min(rss.values()) * math.exp(EqualVarianceNull(n, n - 1, d).quantile(level) / (n * d))
    return [order for order in rss if rss[order] <= most]


def before(order, variable):
    return tuple(sorted(order[: order.index(variable)]))


def sets_of(model, pair):
    return set(model.adjustments(*pair).to_frame()["adjusted_for"])


@pytest.mark.parametrize("seed", range(4))
def test_two_stage_by_enumeration(seed):
    data = simulate(4, 150, 0.6, effect=True, seed=seed).data
    model = jaxci.fit(data, "two_stage")
    shared = set.intersection(*(set(itertools.combinations(o, 2)) for o in plausible(data, 0.05)))
    assert set(model.precedence()) == shared

    orders = plausible(data, 0.01)
    forward = [order for order in orders if order.index(0) < order.index(1)]
    assert sets_of(model, (0, 1)) == {before(order, 0) for order in forward}
    for row in model.adjustments(0, 1).to_frame().itertuples():
        expected = ols(data, 1, [*row.adjusted_for, 0]).conf_int(0.04)[-1]
        np.testing.assert_allclose([row.low, row.high], expected)

    parents = {before(order, 1) for order in forward}
    ends = [ols(data, 1, given).conf_int(0.04)[1] for given in parents]
    region = model.target_region(DirectEffect(0, 1))
    np.testing.assert_allclose(np.ravel(region.intervals)[[0, -1]], [np.min(ends), np.max(ends)])
    assert region.includes_zero == (forward != orders or any(a < 0 < b for a, b in ends))
    assert region.estimate == pytest.approx(model.weights.loc[1, 0])
    assert model.target_region(TotalEffect(0, 1)) == model.region(0, 1)
    psi = np.linspace(-0.5, 1.5, 21)
    profile = model.target_profile(DirectEffect(0, 1), psi)
    assert (profile.pvalue >= 0.05).tolist() == [size in region for size in psi]


def test_two_stage_tests_two_weights_of_one_equation_exactly():
    data = simulate(3, 12).data
    model = jaxci.fit(data, "two_stage", knowledge=Knowledge(orders=[[0, 1, 2]]))
    joint = model.joint_region(DirectEffect(0, 2), DirectEffect(1, 2))
    expected = ols(data, 2, [0, 1]).f_test((np.eye(3)[1:], [0.3, -0.2])).pvalue
    assert joint.pvalue(0.3, -0.2) == pytest.approx(expected, rel=1e-5)


def test_two_stage_leaves_forbidden_edges_out_of_its_equations():
    data = simulate(3, 40).data
    knowledge = Knowledge(tiers=[[0], [1], [2]], forbidden=[(0, 2)])
    model = jaxci.fit(data, "two_stage", knowledge=knowledge)
    expected = ols(data, 2, [1]).conf_int()[-1:]
    np.testing.assert_allclose(model.target_region(DirectEffect(1, 2)).intervals, expected)
    assert model.weights.loc[2, 0] == 0 and not model.target_region(DirectEffect(0, 2)).intervals


@pytest.mark.parametrize("method", ["two_stage", Robust(), Robust(math.inf)], ids=str)
def test_forbidden_edges_that_leave_no_path_give_zero(method):
    data = simulate(3, 200, effect=True).data
    model = jaxci.fit(data, method, knowledge=Knowledge(forbidden=[(0, 1), (2, 1)]))
    assert str(model.region(0, 1)).endswith("{0} (assumed by the knowledge)")
    assert model.profile(0, 1, [0, 0.5]).pvalue.tolist() == [1, 0]
    assert not model.confounding(0, 1).region(0.5).intervals


def test_two_stage_covers_a_mediated_effect():
    weights = np.array([[0, 0, 0], [0.3, 0, 0.6], [0.7, 0, 0]])
    draws = (simulate(3, 100, weights=weights, seed=seed).data for seed in range(200))
    regions = (jaxci.fit(x, "two_stage").target_region(MediatedEffect(0, 1, [2])) for x in draws)
    covered = sum(0.42 in region for region in regions)
    assert stats.binomtest(covered, 200, 0.95, alternative="less").pvalue > 0.01


def test_two_stage_influence_is_the_change_on_refitting():
    data = simulate(3, 260).data
    known = Knowledge(orders=[[2, 0, 1]])
    model = jaxci.fit(data, "two_stage", knowledge=known)
    refitted = [ols(data.drop(row), 1, [2, 0]).conf_int()[-1] for row in data.index]
    expected = np.array(refitted) - model.region(0, 1).intervals[0]
    np.testing.assert_allclose(model.influence(0, 1), expected, atol=1e-5)


@pytest.mark.parametrize("ratio", [1, 1.5, math.inf])
def test_robust_lists_and_counts_the_orderings_that_obey_its_precedences(ratio):
    drawn = simulate(5, 2000, 0.7, seed=3)
    options = {"method": Robust(ratio), "knowledge": Knowledge(before=[drawn.order[1:3]])}
    pairs = set(jaxci.fit(drawn.data, alpha=0.01, **options).precedence())
    expected = {
        order
        for order in itertools.permutations(range(5))
        if pairs <= set(itertools.combinations(order, 2))
    }
    model = jaxci.fit(drawn.data, **options)
    assert sorted(model.orders(200)) == sorted(expected) and model.count_orders() == len(expected)
    if math.isfinite(ratio):
        assert model.order == model.orders()[0]


def test_robust_refuses_to_count_past_its_memory():
    model = jaxci.fit(simulate(16, 100).data, Robust(math.inf), max_memory=10**5)
    with pytest.raises(jaxci.SearchLimitError, match=r"max_memory.*precedence"):
        model.count_orders()


def test_candidate_orderings_give_their_own_sets_alone():
    data = simulate(5, 1000, effect=True, seed=1).data
    knowledge = Knowledge(orders=[[0, 1, 2, 3, 4], [2, 3, 4, 0, 1]])
    model = jaxci.fit(data, Robust(math.inf), knowledge=knowledge)
    assert sets_of(model, (0, 1)) == {(), (2, 3, 4)} and model.count_orders() == 2
    ends = [reference.interval(data[1], reference.columns(data, s)) for s in ([0], [2, 3, 4, 0])]
    ((low, high),) = model.region(0, 1).intervals
    assert (low, high) == pytest.approx((np.min(ends), np.max(ends))) and -0.004 < low < -0.003
    assert model.pvalue(0, 1, low) == pytest.approx(0.05)


@pytest.mark.parametrize("method", ["two_stage", Robust(), Robust(math.inf)], ids=str)
def test_a_candidate_graph_gives_its_ancestors_or_zero(method):
    data = np.random.default_rng(0).normal(size=(50, 4))
    graphs = [[(3, 2), (2, 0), (0, 1)], [(0, 2), (2, 1)], [(0, 3), (1, 3)]]
    model = jaxci.fit(data, method, alpha=1e-4, knowledge=Knowledge(graphs=graphs))
    assert sets_of(model, (0, 1)) == {(2, 3), ()} and model.count_orders() == 3
    assert not model.region(1, 0).intervals and model.pvalue(1, 0) == 1


@pytest.mark.parametrize("method", ["two_stage", "robust"])
def test_the_data_reject_a_candidate_at_its_pvalue(method):
    data = simulate(3, 300, 0.5, density=1, effect=True, seed=2).data
    knowledge = Knowledge(orders=[[0, 2, 1], [2, 0, 1], [1, 0, 2]])
    psi = np.arange(-5, 26) / 20
    profile = jaxci.fit(data, method, knowledge=knowledge).profile(0, 1, psi)
    counts = set()
    for alpha in (0.6, 0.05, 1e-3, 1e-12):
        model = jaxci.fit(data, method, alpha, knowledge=knowledge)
        assert [size in model.region(0, 1) for size in psi] == (profile.pvalue >= alpha).tolist()
        counts.add(model.count_orders())
    assert len(counts) > 1


@pytest.mark.parametrize("d", [2, 7])
def test_many_tails_at_once_agree_with_each_alone(d):
    null = EqualVarianceNull(40, 39, d)
    statistics = np.random.default_rng(d).uniform(0, 4, 400) ** 2
    np.testing.assert_allclose(null.tails(statistics), list(map(null.tail, statistics)), rtol=1e-7)
