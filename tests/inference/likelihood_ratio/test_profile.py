"""Profiles, p-values, surfaces and influence."""

import numpy as np
import pytest
from scipy import stats

import jaxci
from jaxci.study import simulate
from tests import brute

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
KNOWN = {
    "nothing": lambda order: None,
    "pair": lambda order: jaxci.Knowledge(before=[(1, 0)]),
    "one ordering": lambda order: jaxci.Knowledge(orders=[order]),
    "forbidden": lambda order: jaxci.Knowledge(forbidden=[(0, 1), (2, 3)]),
    "graphs": lambda order: jaxci.Knowledge(graphs=[[(0, 1)], [(0, 2), (2, 1), (3, 1)], [(1, 0)]]),
    "one graph": lambda order: jaxci.Knowledge(graphs=[[(0, 2), (2, 1)]]),
}
CASES = [(method, known) for method in ("lrt", "slrt") for known in KNOWN]
CASES += [("two_stage", "nothing"), ("two_stage", "pair"), ("two_stage", "one ordering")]


@pytest.mark.parametrize(("method", "known"), [*CASES, ("partial", "nothing")])
@pytest.mark.parametrize("seed", range(3))
def test_the_region_is_where_the_pvalue_is_at_least_alpha(method, known, seed):
    simulation = simulate(4, 120, beta=0.4, effect=True, seed=seed)
    model = jaxci.fit(simulation.data, method, 0.1, knowledge=KNOWN[known](simulation.order))
    for pair, region in model.regions([(0, 1), (1, 0)]).items():
        ends = np.ravel(region.intervals)
        psi = np.concatenate([[0], np.linspace(-2, 2, 14), ends - 1e-6, ends + 1e-6])
        profile = model.profile(*pair, psi)
        assert (profile.pvalue >= 0.1).tolist() == [size in region for size in psi]
        assert profile.pvalue.min() >= 0 and profile.pvalue.max() <= 1
        assert profile.exact[profile.pvalue > 1e-200].all()
        assert model.pvalue(*pair) == pytest.approx(profile.pvalue[0], rel=1e-6)
        if not np.isnan(profile.critical):
            inside = (profile.statistic <= profile.critical)[1:]
            assert inside.tolist() == [size in region for size in psi[1:]]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("forbidden", [[], [(2, 1)]])
@pytest.mark.slow
def test_the_profile_by_brute_force(seed, forbidden):
    n, psi = 60, np.array([-3.0, -0.5, 0.0, 0.3, 0.8, 2.0])
    cov, graphs = brute.covariance(simulate(4, n, seed=seed).data), brute.all_graphs(4)
    best = brute.best_rss(cov, graphs)

    def least_rss(edges):
        if edges[1, 0]:
            return np.array([brute.restricted_rss(cov, edges, 0, 1, size) for size in psi])
        return np.where(psi == 0, brute.best_rss(cov, [edges]), np.inf)

    statistics, pvalues = np.empty((2, len(graphs), len(psi)))
    for k, edges in enumerate(graphs):
        statistics[k] = n * 4 * np.log(least_rss(edges) / best)
        pvalues[k] = stats.chi2.sf(statistics[k], 3 + edges[1, 0])
        if forbidden and edges[1, 2]:
            complete_rss = brute.best_rss(cov, [edges])
            edges[1, 2] = False
            second = stats.chi2.sf(n * 4 * np.log(least_rss(edges) / complete_rss), 1 + edges[1, 0])
            pvalues[k] = np.minimum(pvalues[k] / 0.9, second / 0.1).clip(max=1)
    model = jaxci.fit_covariance(cov, n, knowledge=jaxci.Knowledge(forbidden=forbidden))
    for solver in ["reduced"] if forbidden else ["reduced", "path_sum"]:
        profile = model.profile(0, 1, psi, solver=solver)
        assert profile.exact.all() and profile.ceiling == np.inf
        np.testing.assert_allclose(profile.pvalue, pvalues.max(axis=0), 1e-5)
        if not forbidden:
            np.testing.assert_allclose(profile.statistic, statistics.min(axis=0), 0, 1e-6)


@pytest.mark.parametrize("method", ["lrt", "slrt", "two_stage"])
def test_an_endpoint_at_any_level_has_that_pvalue(method):
    data, method = (
        simulate(9, 150, beta=0.3, effect=True).data,
        {"slrt": jaxci.SplitLRT(0.5)}.get(method, method),
    )
    model = jaxci.fit(data, method)
    for alpha in (0.5, 0.05, 1e-4, 1e-9):
        ends = np.ravel(jaxci.confidence_region(data, 0, 1, method=method, alpha=alpha).intervals)
        np.testing.assert_allclose(model.profile(0, 1, ends[[0, -1]]).pvalue, alpha, 1e-6)


@pytest.mark.parametrize("method", ["lrt", "two_stage"])
def test_beyond_the_ceiling_a_value_is_a_flagged_bound(method):
    simulation = simulate(14, 1000, seed=1)
    pair = simulation.order[-1], simulation.order[0]
    limited = jaxci.fit(simulation.data, method, max_memory=100_000)
    bound, exact = (
        m.profile(*pair, [0, 1.0]) for m in (limited, jaxci.fit(simulation.data, method))
    )
    assert bound.exact.tolist() == [True, False]
    assert bound.statistic[1] == pytest.approx(bound.ceiling) and bound.ceiling < exact.statistic[1]
    assert exact.pvalue[1] < bound.pvalue[1] < 0.05
    with pytest.warns(jaxci.SearchLimitWarning, match="at most"):
        assert limited.pvalue(*pair, 1.0) == bound.pvalue[1]


@pytest.mark.parametrize("method", ["lrt", "slrt", "two_stage", "partial"])
def test_huge_effect_sizes_are_rejected(method):
    profile = jaxci.fit(simulate(4, 100).data, method).profile(0, 1, [1e10, -1e200, 1e308])
    assert (profile.pvalue < 1e-100).all() and (profile.statistic > 500).all()


def test_the_statistic_stays_accurate_under_a_huge_slack():
    model = jaxci.fit(np.random.default_rng(3).normal(size=(10, 4)), "slrt")
    psi = np.geomspace(1e5, 1e9, 9)
    profile, surface = model.profile(0, 1, psi), model.surface(0, 1, psi)
    assert len(surface.orders) == 12 and profile.exact[:6].all()
    least = surface.statistic.min(axis=0)
    np.testing.assert_allclose(profile.statistic[profile.exact], least[profile.exact], 0, 1e-6)


@pytest.mark.parametrize("solver", ["reduced", "path_sum"])
def test_the_surface_by_brute_force(solver):
    n, psi = 80, np.array([-0.4, 0.2, 1.5])
    cov = brute.covariance(simulate(4, n, beta=0.3, effect=True).data)
    model, best = jaxci.fit_covariance(cov, n), brute.best_rss(cov, brute.all_graphs(4))
    surface = model.surface(0, 1, psi, limit=3, solver=solver)
    assert list(surface.orders) == [o for o in model.orders() if o.index(0) < o.index(1)][:3]
    for order, row in zip(surface.orders, surface.statistic, strict=True):
        rss = [brute.restricted_rss(cov, brute.complete(order), 0, 1, size) for size in psi]
        np.testing.assert_allclose(row, n * 4 * np.log(np.divide(rss, best)), 0, 1e-6)
    strong = jaxci.fit_covariance([[1, 2], [2, 5]], 1000).surface(1, 0, psi)
    assert strong.orders == ((1, 0),) and strong.statistic.min() > strong.critical


@pytest.mark.parametrize("seed", range(3))
def test_influence_against_refits(seed):
    data = simulate(5, 2000, density=0.9, effect=True, seed=seed).data + 3
    data["site"] = np.random.default_rng(seed).exponential(size=2000)
    data.index += 100

    def ends(rows):
        return np.ravel(jaxci.confidence_region(rows, 0, 1, covariates=["site"]).intervals)[[0, -1]]

    influence = jaxci.fit(data, covariates=["site"]).influence(0, 1)
    assert influence.index.equals(data.index) and list(influence) == ["low", "high"]
    rows = [*data.index[:20], influence["low"].abs().idxmax()]
    refits = np.array([ends(data.drop(row)) for row in rows]) - ends(data)
    # The error of the first-order approximation is about d / n times the largest change.
    np.testing.assert_allclose(influence.loc[rows], refits, 0.02, 0.002 * np.abs(refits).max())


def test_no_row_has_influence_on_a_region_that_holds_only_zero():
    model = jaxci.fit(simulate(2, 1000, beta=1.0, effect=True).data)
    assert model.region(1, 0).intervals == () and not model.influence(1, 0).any(axis=None)
