"""Compare the search over orderings with full enumeration, and test it at its work limit."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxci
from jaxci import progress
from jaxci.inference.likelihood_ratio.search import bounds, branch_and_bound, paths, segment_fits
from jaxci.orderings import all_subsets
from jaxci.study import simulate
from tests import brute
from tests.orderings.cases import HARD

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")


def enumerate_orderings(cov, n):
    """Return the plausible orderings, best first, their Cholesky factors and their slacks."""
    d = len(cov)
    orders = np.array(list(itertools.permutations(range(d))))
    lower = np.linalg.cholesky(cov[orders[:, :, None], orders[:, None, :]])
    rss = (np.diagonal(lower, axis1=1, axis2=2) ** 2).sum(axis=1)
    slack = brute.lrt_limit(rss.min(), n, d, d) - rss
    rows = np.argsort(rss)[: (slack >= 0).sum()]
    return orders[rows], lower[rows], slack[rows]


def enumerated_segments(orders, lower, cause, effect):
    """Return the orderings with the cause first: their rows, segments, C_ji and C_ii."""
    i, j = (orders == cause).argmax(axis=1), (orders == effect).argmax(axis=1)
    rows = np.flatnonzero(i < j)
    loadings, variances = np.zeros((2, len(rows), orders.shape[1] - 1))
    for k, row in enumerate(rows):
        part, length = slice(i[row] + 1, j[row] + 1), j[row] - i[row]
        loadings[k, :length] = np.abs(lower[row, j[row], part])
        variances[k, :length] = np.diag(lower[row])[part] ** 2
    segments = segment_fits.Segments(loadings, variances)
    return rows, segments, lower[rows, j[rows], i[rows]], lower[rows, i[rows], i[rows]]


def enumerated_intervals(orders, lower, slack, cause, effect):
    """Solve every ordering, with the package's reduced fit but none of its search."""
    rows, segments, centre, scale = enumerated_segments(orders, lower, cause, effect)
    distance = segment_fits.widest(segments, slack[rows])
    return brute.union(zip((centre - distance) / scale, (centre + distance) / scale, strict=True))


def in_different_units(d):
    """Return a table like the classic wine data: many small columns, and two large ones."""
    data = simulate(d, 178, beta=0.2, seed=d).data
    return data / data.std() * np.append(np.geomspace(0.1, 3, d - 2), [15, 300])


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("grown", [False, True])
def test_the_search_agrees_with_solving_every_ordering(kind, seed, grown, monkeypatch):
    if grown:
        monkeypatch.setattr(all_subsets, "_MAX_VARIABLES", 0)
    monkeypatch.setattr(branch_and_bound, "_BATCH", 4)  # so that pruning is used even at this size
    data, n = simulate(7, **HARD[kind], seed=seed).data, HARD[kind]["n"]
    listed, model = enumerate_orderings(brute.covariance(data), n), jaxci.fit(data)
    for pair, region in model.regions([(0, 1), (2, 1), (1, 0), (3, 4)]).items():
        intervals = enumerated_intervals(*listed, *pair)
        assert region.exact
        np.testing.assert_allclose(np.ravel(region.intervals), np.ravel(intervals), 1e-8, 1e-8)
    assert model.count_orders() == len(listed[0])
    assert model.orders(25) == list(map(tuple, listed[0][:25]))
    assert model.order == model.orders(1)[0]


@pytest.mark.parametrize("kind", ["weak", "independent", "few rows", "unequal"])
def test_effect_sizes_that_share_a_search_each_get_their_best_ordering(kind, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "_BATCH", 4)
    data, n = simulate(6, **HARD[kind], seed=1).data, HARD[kind]["n"]
    cov, model = brute.covariance(data), jaxci.fit(data)
    orders = np.array(list(itertools.permutations(range(6))))
    lower = np.linalg.cholesky(cov[orders[:, :, None], orders[:, None, :]])
    rss = (np.diagonal(lower, axis1=1, axis2=2) ** 2).sum(axis=1)
    rows, segments, centre, scale = enumerated_segments(orders, lower, 0, 1)
    psi = np.random.default_rng(0).uniform(-0.6, 0.6, 150).round(3) + 1e-4  # with some repeats
    least = [min(rss[rows] + segment_fits.cheapest(segments, abs(x * scale - centre))) for x in psi]
    expected = n * 6 * np.log(np.array(least) / rss.min())
    profile = model.profile(0, 1, psi)
    assert profile.exact.all()
    np.testing.assert_allclose(profile.statistic, expected, 1e-8, 1e-8)
    with warnings.catch_warnings(action="ignore", category=jaxci.SearchLimitWarning):
        limited = jaxci.fit(data, max_work=1).profile(0, 1, psi)
    assert (limited.statistic <= expected + 1e-8).all()
    np.testing.assert_allclose(
        limited.statistic[limited.exact], expected[limited.exact], 1e-8, 1e-8
    )


def test_different_units_give_the_exact_region_or_a_conservative_one():
    data = in_different_units(8)
    listed = enumerate_orderings(brute.covariance(data), len(data))
    pairs = [(0, 1), (2, 1), (5, 2), (3, 7), (6, 0)]
    exact = jaxci.fit(data).regions(pairs)
    with pytest.warns(jaxci.SearchLimitWarning):
        conservative = jaxci.fit(data, max_work=10_000).regions(pairs)
    for pair, region in exact.items():
        intervals = enumerated_intervals(*listed, *pair)
        assert region.exact
        np.testing.assert_allclose(np.ravel(region.intervals), np.ravel(intervals), 1e-8)
        assert all(end * (1 - 1e-8) in conservative[pair] for end in np.ravel(region.intervals))
        assert conservative[pair].width <= region.width * (1 + conservative[pair].gap) * (1 + 1e-8)


@pytest.mark.parametrize("kind", ["units", "weak", "unequal"])
def test_the_exponential_bound_holds_for_every_adjustment_set(kind):
    data = in_different_units(7) if kind == "units" else simulate(7, **HARD[kind], seed=0).data
    orderings = jaxci.fit(data)._analysis.orderings
    lattice = orderings.lattice
    overshoots = []
    for cause, effect in itertools.permutations(range(7), 2):
        empty = paths.empty_paths(lattice, lattice.steps_placing(cause, effect))
        if empty.size:
            bound = bounds.exponential_bound(lattice, effect, empty)
            finished, _ = paths.extend(lattice, effect, empty, enough=10**6)
            distance = segment_fits.widest(
                paths.as_segments(lattice, effect, finished), finished.slack
            )
            assert (distance <= bound[finished.task]).all()
            overshoots.append(bound.max() / distance.max())
    assert overshoots
    if kind == "units":
        assert np.median(overshoots) < 1.2


def test_all_sachs_pairs_are_exact_without_a_covariate_too():
    assert all(region.exact for region in jaxci.fit(jaxci.datasets.sachs()).regions().values())


@pytest.mark.parametrize(("pairs", "max_gap"), [([(0, 1)], 0.01), (None, 0.3)])
def test_different_units_give_a_warning_before_any_fit_and_take_few_fits(
    pairs, max_gap, monkeypatch
):
    solve, fits = segment_fits.widest, []

    def counted(segments, slack):
        fits.append(len(slack))
        return solve(segments, slack)

    monkeypatch.setattr(segment_fits, "widest", counted)
    with pytest.warns(jaxci.AssumptionWarning, match="equal error variances"):
        model = jaxci.fit(in_different_units(12))
    assert not fits
    with pytest.warns(jaxci.SearchLimitWarning):
        regions = model.regions(pairs)
    # If fits counted only by their starting points, the default limit would allow each pair about
    # 300,000 of them.
    assert sum(fits) < 50_000
    assert max(region.gap for region in regions.values()) < max_gap


@pytest.mark.parametrize("alpha", [0.05, 0.01])
@pytest.mark.slow
def test_all_sachs_pairs_are_exact_within_the_work_that_they_share(alpha):
    regions = jaxci.fit(jaxci.datasets.sachs(), alpha=alpha).regions()
    assert all(region.exact for region in regions.values())


def test_the_two_term_bound_is_safe_and_tight():
    step_slope, rest_slope, ratio = 10.0 ** np.random.default_rng(0).uniform(-5, 5, (3, 400))
    step_slope[:20] = 0

    def largest(a, u, b):
        def loss(t):
            return -((np.sqrt(a * t) + np.sqrt(u * (1 - t) * (1 + b * t))) ** 2)

        found = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-14})
        return -min(found.fun, loss(0), loss(1))

    maximum = np.vectorize(largest)(step_slope, rest_slope, ratio)
    excess = bounds.two_term_bound(step_slope, rest_slope, ratio) / maximum - 1
    assert excess.min() > -1e-13 and excess.max() < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_work_limit_gives_a_conservative_region_and_says_so(seed):
    data = simulate(12, 16, beta=0.2, seed=seed).data
    exact = jaxci.confidence_region(data, 0, 1)
    with pytest.warns(jaxci.SearchLimitWarning, match="conservative region"):
        conservative = jaxci.confidence_region(data, 0, 1, max_work=1)
    assert exact.exact and not conservative.exact
    for low, high in exact.intervals:
        assert any(a <= low and high <= b for a, b in conservative.intervals)
    assert 0 <= conservative.width / exact.width - 1 <= conservative.gap < np.inf
    psi = np.linspace(*exact.intervals[0], 9)
    with pytest.warns(jaxci.SearchLimitWarning, match="upper bounds"):
        bounded = jaxci.fit(data, max_work=1).profile(0, 1, psi)
    assert (bounded.pvalue >= jaxci.fit(data).profile(0, 1, psi).pvalue - 1e-12).all()


def test_a_fit_that_fails_widens_the_region(monkeypatch):
    data = simulate(5, 100, effect=True).data
    exact, solve = jaxci.confidence_region(data, 0, 1), segment_fits.widest
    monkeypatch.setattr(segment_fits, "widest", lambda *problem: np.nan * solve(*problem))
    with pytest.warns(jaxci.SearchLimitWarning):
        conservative = jaxci.confidence_region(data, 0, 1)
    assert not conservative.exact and all(end in conservative for end in np.ravel(exact.intervals))


@pytest.mark.parametrize("error", [1.0, 1.2, np.nan], ids=["none", "local minimum", "failure"])
def test_a_poor_path_sum_fit_narrows_nothing_and_is_flagged(error, monkeypatch):
    model, solve = jaxci.fit(simulate(6, 60, beta=0.3, effect=True).data), segment_fits.cheapest
    exact = model.region(0, 1)
    psi = np.linspace(exact.intervals[0][0] - 0.3, exact.intervals[-1][1] + 0.3, 40)
    expected = model.profile(0, 1, psi)

    def with_error(segments, distance, solver="reduced"):
        return solve(segments, distance, solver) * (error if solver == "path_sum" else 1)

    monkeypatch.setattr(segment_fits, "cheapest", with_error)
    with warnings.catch_warnings(action="ignore", category=jaxci.SearchLimitWarning):
        region = model.region(0, 1, solver="path_sum")
        profile = model.profile(0, 1, psi, solver="path_sum")
    np.testing.assert_allclose(region.intervals, exact.intervals, 1e-9)
    # After an unresolved fit no wider lattice is searched, so a rejected size gets only a bound.
    ceiling = np.inf if error == 1 else expected.critical
    np.testing.assert_allclose(profile.statistic, expected.statistic.clip(max=ceiling), 1e-8, 1e-8)
    assert region.exact == (error == 1) and (profile.exact == (error == 1)).all()


def test_new_data_pairs_and_levels_compile_nothing():
    traces = []

    def listen(event, seconds, **details):
        traces.extend([event] * event.endswith("jaxpr_trace_duration"))

    def work(d, n, alpha, pair):
        model = jaxci.fit(simulate(d, n, beta=0.2, seed=n).data, alpha=alpha)
        model.region(*pair), model.regions(), model.profile(*pair, np.linspace(-1, 1, d))
        jaxci.targets.TotalEffect(0, 1)(np.full((3, 3), alpha))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda x: x + 1)(1.0)
        assert traces
        work(6, 100, 0.05, (0, 1))
        traces.clear()
        work(6, 300, 0.1, (3, 2)), work(8, 50, 0.01, (7, 0)), work(3, 70, 0.2, (1, 2))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not traces


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(all_subsets, "_MAX_VARIABLES", 0)  # only a grown lattice can take long
    data = simulate(8, 100, beta=0.1).data
    jaxci.fit(data).regions()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    jaxci.fit(data).regions()
    out, err = capsys.readouterr()
    assert not out and "Finding plausible orderings" in err and "Regions" in err
