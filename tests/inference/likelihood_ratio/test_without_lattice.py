"""If knowledge makes a problem pass a limit, the answers are conservative, and not refused."""

import itertools

import numpy as np
import pytest

import jaxci
from jaxci import Knowledge
from jaxci.methods import slrt
from jaxci.orderings.limits import Limits
from jaxci.study import simulate
from jaxci.targets import DirectEffect, TotalEffect
from tests import brute
from tests.knowledge.test_knowledge import KINDS, N, rows_for

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
quiet = pytest.mark.filterwarnings("ignore::jaxci.SearchLimitWarning")
DATA = rows_for("forbidden", 0)
PSI = np.linspace(-1, 1.5, 11)


def assert_contains(conservative, exact):
    for low, high in exact.intervals:
        assert any(a <= low + 1e-9 and high - 1e-9 <= b for a, b in conservative.intervals)
    assert conservative.includes_zero >= exact.includes_zero
    if conservative.exact:
        brute.assert_same(conservative, exact)
    elif np.isfinite(conservative.gap):
        assert conservative.width <= exact.width * (1 + conservative.gap) + 1e-9


def assert_bounds(bounded, exact, region):
    assert (bounded.pvalue >= exact.pvalue * (1 - 1e-7)).all()
    assert (bounded.statistic <= exact.statistic + 1e-7).all()
    np.testing.assert_allclose(
        bounded.pvalue[bounded.exact], exact.pvalue[bounded.exact], rtol=1e-6
    )
    assert (bounded.pvalue >= 0.05).tolist() == [psi in region for psi in bounded.psi]


def test_one_forbidden_edge_among_ten_independent_variables():
    data = np.random.default_rng(0).normal(size=(300, 10))
    model = jaxci.fit(data, knowledge=Knowledge(forbidden=[(2, 3)]))
    with pytest.warns(jaxci.SearchLimitWarning, match="conservative region, at most"):
        region = model.region(0, 1)
    assert not region.exact and 0 in region
    assert 1 < region.width / jaxci.fit(data).region(0, 1).width < 1.1
    assert "1 forbidden edge" in str(model)


@quiet
def test_the_conservative_region_is_that_of_complete_graphs_under_the_first_test():
    knowledge = KINDS["forbidden"][0]
    intervals, zero = brute.lrt_region(brute.covariance(DATA), N, 2, 1, alpha=0.045)
    # The work suffices for the search on complete graphs, and not for a fit of each structure.
    region = jaxci.fit(DATA, knowledge=knowledge, max_work=99).region(2, 1)
    assert not region.exact and region.includes_zero is zero
    np.testing.assert_allclose(region.intervals, intervals, atol=1e-6)


@quiet
@pytest.mark.parametrize("limit", [{"max_work": 39}, {"max_memory": 300}], ids=["work", "memory"])
@pytest.mark.parametrize(
    ("kind", "method"),
    [("forbidden", "lrt"), ("forbidden", "slrt"), ("graphs", "lrt"), ("orders and more", "lrt")],
)
@pytest.mark.slow
def test_every_answer_contains_the_exact_one(kind, method, limit, monkeypatch):
    # With little memory, the split LRT takes its reference fit from the greedy ordering. That is a
    # valid test, but a different one, so let it find the best ordering here.
    best_fits = slrt.best_fits
    monkeypatch.setattr(slrt, "best_fits", lambda *x: best_fits(*x[:2], Limits()))
    knowledge = KINDS[kind][0]
    exact = jaxci.fit(DATA, method, knowledge=knowledge)
    model = jaxci.fit(DATA, method, knowledge=knowledge, **limit)
    regions = model.regions()
    assert not all(region.exact for region in regions.values())
    for pair, region in exact.regions().items():
        assert_contains(regions[pair], region)
    two = [(0, 1), (2, 1)]
    assert_contains(*(m.regions(two, simultaneous=True)[0, 1] for m in (model, exact)))
    assert_bounds(model.profile(0, 1, PSI), exact.profile(0, 1, PSI), regions[0, 1])
    direct = DirectEffect(0, 1)
    region = model.target_region(direct)
    assert_contains(region, exact.target_region(direct))
    assert_bounds(model.target_profile(direct, PSI), exact.target_profile(direct, PSI), region)
    assert "best ordering" in str(model) and model.count_orders() >= exact.count_orders()


@quiet
@pytest.mark.parametrize(("n", "beta"), list(itertools.product((30, 5000), (0.0, 0.8))))
def test_without_a_lattice_the_bounds_hold_and_still_decide_directions(n, beta):
    simulation = simulate(4, n, beta=beta, density=1.0)
    knowledge = Knowledge(before=[simulation.order[:2]])
    model = jaxci.fit(simulation.data, knowledge=knowledge, max_memory=100)
    assert "the regions are conservative" in str(model)
    regions = model.regions()
    for pair, region in jaxci.fit(simulation.data, knowledge=knowledge).regions().items():
        assert_contains(regions[pair], region)
        if n == 5000:
            assert regions[pair].width <= 3 * region.width
            assert regions[pair].includes_zero == region.includes_zero
            # Strong effects decide every direction, and weak ones none.
            forward = simulation.order.index(pair[0]) < simulation.order.index(pair[1])
            assert regions[pair].includes_zero == (beta == 0 or not forward)
    with pytest.raises(jaxci.SearchLimitError, match="max_memory"):
        model.surface(0, 1, PSI)


@quiet
def test_a_joint_region_falls_back_on_complete_graphs():
    # Both graphs have the same ordering, so one complete graph contains them both.
    graphs = [[(0, 2), (2, 1), (0, 1)], [(0, 2), (2, 1), (0, 1), (3, 1)]]
    knowledge = Knowledge(graphs=graphs, orders=[(0, 2, 3, 1)])
    targets = TotalEffect(0, 1), DirectEffect(0, 1)
    exact = jaxci.fit(DATA, knowledge=knowledge).joint_region(*targets)
    conservative = jaxci.fit(DATA, knowledge=knowledge, max_work=39).joint_region(*targets)
    assert not conservative.exact and "conservative region" in str(conservative)
    assert conservative.estimate == pytest.approx(exact.estimate)
    for point in [(0, 0), (0.2, 0.2), (0.5, 0.4)]:
        assert conservative.pvalue(*point) >= exact.pvalue(*point) - 1e-9
