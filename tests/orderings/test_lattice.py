"""Building the lattice of orderings, and counting them."""

import math

import numpy as np
import pytest

import jaxci
from jaxci.knowledge.rules import Rules
from jaxci.orderings import all_subsets, limits
from jaxci.orderings.rss_lattice import build_lattice
from jaxci.study import simulate
from tests import brute
from tests.orderings.cases import HARD

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")


def steps_of(lattice):
    """Name each step by its two sets, and give its reduced cost, least excess and variances."""
    sets = [frozenset(np.flatnonzero(row == 0).tolist()) for row in lattice.variances]
    steps = zip(lattice.source, lattice.target, lattice.variable, lattice.reduced_cost, strict=True)
    return {
        (sets[a], sets[b], k): [reduced_cost, lattice.least_excess[a], *lattice.variances[a]]
        for a, b, k, reduced_cost in steps
    }


@pytest.mark.parametrize("d", range(2, 12))
@pytest.mark.parametrize("kind", ["strong", "weak", "unequal", "ties"])
def test_all_sets_give_the_grown_lattice(d, kind, monkeypatch):
    cov = np.eye(d) if kind == "ties" else brute.covariance(simulate(d, **HARD[kind], seed=d).data)
    arguments = np.linalg.cholesky(cov).T, Rules(), lambda best: 0.01 * best, limits.MAX_MEMORY
    assert all_subsets.are_few(d, limits.MAX_MEMORY)
    direct = build_lattice(*arguments)
    monkeypatch.setattr(all_subsets, "_MAX_VARIABLES", 0)
    grown = build_lattice(*arguments)
    assert direct.best == pytest.approx(grown.best, rel=1e-12)
    np.testing.assert_array_equal(direct.first_node, grown.first_node)
    found, expected = steps_of(direct), steps_of(grown)
    assert found.keys() == expected.keys()
    np.testing.assert_allclose([found[k] for k in expected], list(expected.values()), 1e-10, 1e-10)


def test_counts_beyond_enumeration():
    assert jaxci.fit_covariance(np.eye(14), 100).count_orders() == math.factorial(14)
    tiers = jaxci.Knowledge(tiers=np.arange(60).reshape(15, 4))
    assert jaxci.fit_covariance(np.eye(60), 100, knowledge=tiers).count_orders() == 24**15


def test_a_count_past_the_work_limit_is_an_upper_bound():
    data = simulate(10, 500, beta=0.2).data
    exact = jaxci.fit(data).count_orders()
    with pytest.warns(jaxci.SearchLimitWarning, match="between") as caught:
        most = jaxci.fit(data, max_work=2000).count_orders()
    least = int(str(caught[0].message).split()[3].replace(",", ""))
    assert least < exact < most


def test_a_lattice_that_cannot_fit_is_refused():
    with pytest.raises(jaxci.SearchLimitError, match=r"max_memory.*tiers.*covariates"):
        jaxci.fit(simulate(40, 500, density=0.0).data, max_memory=5e7)


def test_more_than_64_variables():
    simulation = simulate(70, 2000, density=0.9, beta=0.3, effect=True)
    region = jaxci.confidence_region(simulation.data, 0, 1)
    assert region.exact and simulation.total_effects[1, 0] in region
    brute.assert_same(
        region, jaxci.confidence_region(simulation.data.iloc[:, ::-1], 0, 1), 1e-5 * region.width
    )
