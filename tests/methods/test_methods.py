"""The split LRT, the two-stage and partial methods, and the check of equal variances."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import jaxci
from jaxci.orderings.equal_variance_null import EqualVarianceNull
from jaxci.study import simulate
from tests import brute

quiet = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")


@pytest.mark.parametrize(("d", "n", "seed"), [(2, 30, 0), (3, 40, 1), (3, 200, 2), (4, 300, 3)])
@pytest.mark.slow
def test_split_lrt_by_brute_force(d, n, seed):
    rng = np.random.default_rng(seed)
    covariate = rng.exponential(size=(n, 1))
    rows = simulate(d, n, effect=True, seed=seed).data.to_numpy() + 5 + covariate * np.arange(d)
    model = jaxci.fit(np.hstack([rows, covariate]), "slrt", covariates=[d])
    cov, limit = brute.split_limit(rows, covariate, model.method.evaluate, brute.all_graphs(d))
    for pair, solver in [((0, 1), "reduced"), ((1, 0), "reduced"), ((0, 1), "path_sum")]:
        truth = brute.total_effect_region(cov, *pair, limit, limit)
        brute.assert_region(model.region(*pair, solver=solver), truth)


def test_the_split_is_seeded_recorded_and_repeatable():
    data = simulate(6, 1000, effect=True).data
    model, other = jaxci.fit(data, "slrt"), jaxci.fit(data, jaxci.SplitLRT(seed=1))
    assert model.method.evaluate.sum() == 534 and not model.method.evaluate[:534].all()
    assert model.method == jaxci.fit(data, "slrt").method != other.method
    assert jaxci.fit(data, other.method).region(0, 1) == other.region(0, 1) != model.region(0, 1)
    assert jaxci.fit(data, jaxci.SplitLRT(ratio=0.25)).method.evaluate.sum() == 250
    assert "seed 1" in repr(other)


def test_a_split_counts_the_rows_that_were_dropped():
    data, mask = simulate(3, 100, effect=True).data, np.arange(100) % 2 == 0
    clean = jaxci.confidence_region(data[10:], 0, 1, method=jaxci.SplitLRT(evaluate=mask[10:]))
    data.iloc[:10, 0] = np.nan
    with pytest.warns(jaxci.DataWarning):
        model = jaxci.fit(data, jaxci.SplitLRT(evaluate=mask), missing="drop")
    brute.assert_same(model.region(0, 1), clean)


@quiet
def test_a_hopeless_split_gives_the_whole_line():
    rows = simulate(3, 40).data.to_numpy() * np.repeat([1, 1e-3], 20)[:, None]
    model = jaxci.fit(rows, jaxci.SplitLRT(evaluate=np.arange(40) < 20))
    with pytest.warns(jaxci.SearchLimitWarning):
        assert model.region(0, 1).intervals == ((-np.inf, np.inf),)
    with pytest.warns(jaxci.SearchLimitWarning):
        assert model.pvalue(0, 1, 1e100) == 1


@pytest.mark.parametrize(
    ("n", "d", "quantiles"),
    [(20, 2, (4.3274, 7.4736)), (20, 6, (15.3443, 20.8967)), (1000, 12, (19.9407, 25.0585))],
)
def test_quantiles(n, d, quantiles):
    null = EqualVarianceNull(n, n - 1, d)
    assert (null.quantile(0.05), null.quantile(0.01)) == pytest.approx(quantiles, abs=5e-5)


@pytest.mark.parametrize("dof", [2, 5, 50, 10_000])
def test_the_null_distribution_for_two_variables_is_beta(dof):
    """Λ = −n log(4 u (1 − u)) with u ~ Beta(ν/2, (ν − 1)/2)."""
    n = dof + 1
    for x in (2e-6, 0.01, 0.5, 1.0, 1.5, 4.0, 30.0, 600.0):
        u = np.exp(-x / n) / (2 + 2 * np.sqrt(-np.expm1(-x / n)))
        shapes = dof / 2, (dof - 1) / 2
        tail = stats.beta.cdf(u, *shapes) + stats.beta.cdf(u, *shapes[::-1])
        assert EqualVarianceNull(n, dof, 2).tail(x) == pytest.approx(tail, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("n", "dof", "d"), [(7, 6, 6), (30, 25, 20), (200, 199, 128), (10**9, 10**9, 5)]
)
def test_the_null_distribution_by_simulation(n, dof, d):
    variances = np.random.default_rng(0).chisquare(dof - np.arange(d), (20_000, d))
    drawn = -n * np.log(variances / variances.mean(axis=1, keepdims=True)).sum(axis=1)
    null = EqualVarianceNull(n, dof, d)
    for alpha in (0.999, 0.9, 0.5, 0.05, 0.002, 1e-12):
        assert null.tail(null.quantile(alpha)) == pytest.approx(alpha, rel=1e-5, abs=0)
        error = np.sqrt(alpha * (1 - alpha) / len(drawn))
        assert (drawn > null.quantile(alpha)).mean() == pytest.approx(alpha, abs=4 * error)


@pytest.mark.parametrize(("n", "d"), [(4, 2), (1000, 3), (10**6, 2), (10**9, 40)])
def test_the_tail_of_a_statistic_that_is_all_but_zero(n, d):
    tails = [EqualVarianceNull(n, n - 1, d).tail(x) for x in np.geomspace(1e-35, 1e-5, 61)]
    assert min(tails) > 0.99 and not np.isnan(tails).any()


def test_a_population_covariance_whose_orderings_tie():
    cov = [[1, 0.6, 0.7], [0.6, 1 + 0.6 * 0.6, 0.6 * 0.7], [0.7, 0.6 * 0.7, 1 + 0.7 * 0.7]]
    model = jaxci.fit_covariance(cov, 1000, "two_stage")
    assert model.check().pvalue == model.pvalue(1, 2) == model.pvalue(2, 1, 0.001) == 1
    assert "statistic 0.00" in repr(model)


@pytest.mark.parametrize("method", ["lrt", "partial"])
def test_an_asymptotic_method_warns_when_covariates_use_up_the_rows(method):
    data = simulate(27, 60, density=0.0).data
    jaxci.fit(data, "two_stage", covariates=range(2, 27))
    with pytest.warns(jaxci.AssumptionWarning, match="27 coefficients.*two_stage"):
        jaxci.fit(data, method, covariates=range(2, 27))


def test_the_lrt_warns_when_one_ordering_leaves_it_no_margin():
    simulation = simulate(12, 20)
    with pytest.warns(jaxci.AssumptionWarning, match="asymptotic"):
        jaxci.fit(simulation.data, knowledge=jaxci.Knowledge(orders=[simulation.order]))


@pytest.mark.parametrize("seed", range(4))
def test_two_stage_by_regressions(seed):
    n, rows = 25, simulate(5, 25, seed=seed).data.to_numpy()
    design = np.column_stack([np.ones(n), rows[:, 4]])
    cov = brute.covariance(rows[:, :4] - design @ np.linalg.lstsq(design, rows[:, :4])[0])
    graphs, null, intervals, zero = brute.all_graphs(4), EqualVarianceNull(n, n - 2, 4), [], False
    best = brute.best_rss(cov, graphs)
    for edges in graphs:
        statistic = n * 4 * np.log(brute.best_rss(cov, [edges]) / best)
        zero |= edges[0, 1] and statistic <= null.quantile(0.1)
        if edges[1, 0] and statistic <= null.quantile(0.03):
            x = np.column_stack([rows[:, 0], design, rows[:, :4][:, edges[0]]])
            slopes, squares, *_ = np.linalg.lstsq(x, rows[:, 1])
            error = np.sqrt(squares[0] / (n - x.shape[1]) * np.linalg.inv(x.T @ x)[0, 0])
            intervals.append(stats.t.interval(0.93, n - x.shape[1], slopes[0], error))
    region = jaxci.fit(rows, jaxci.TwoStage(order_share=0.3), 0.1, [4]).region(0, 1)
    brute.assert_region(region, brute.with_zero(intervals, zero))


@pytest.mark.parametrize(("d", "n"), [(2, 20), (3, 8), (5, 30), (6, 300)])
@quiet
def test_partial_over_all_splits(d, n):
    cov = brute.covariance(simulate(d, n, variance_spread=1.5, effect=True, seed=n).data)
    precision = np.linalg.inv(cov)

    def given(rest):
        return precision - precision[:, rest] @ np.linalg.solve(
            precision[np.ix_(rest, rest)], precision[rest]
        )

    splits = []
    for (a, b), zones in itertools.product(
        [(0, 1), (1, 0)], itertools.product(range(3), repeat=d - 2)
    ):
        later, last = ([k + 2 for k, zone in enumerate(zones) if zone >= z] for z in (1, 2))
        first, second = given([*later, b])[a, a], given(last)[b, b]
        score = 2 * n * np.log((first + second) / np.sqrt(first * second))
        splits.append((a, score, first, second, given(later)))
    best, intervals = min(split[1] for split in splits), []
    for a, _, first, second, v in splits:
        limit = np.exp((best + stats.chi2.isf(0.05, 2)) / (2 * n))
        slack = np.sqrt(first * second) * limit - first - second
        if a == 0 and slack >= 0:
            intervals.append(-v[0, 1] / v[1, 1] + np.array([-1, 1]) * np.sqrt(slack / v[1, 1]))
    zero = any(a == 1 and score - best <= stats.chi2.isf(0.05, 1) for a, score, *_ in splits)
    region = jaxci.fit_covariance(cov, n, "partial").region(0, 1)
    brute.assert_region(region, brute.with_zero(intervals, zero))


@pytest.mark.parametrize("method", ["lrt", "slrt", "two_stage"])
def test_the_sachs_data_fail_the_check(method):
    with pytest.warns(jaxci.AssumptionWarning) as caught:
        model = jaxci.fit(jaxci.datasets.sachs(), method, covariates=["PKA"])
    assert "reject equal error variances" in str(caught[0].message)
    assert caught[0].filename == __file__
    check = model.check()
    assert check.statistic == pytest.approx(8301.47, abs=0.005) and check.pvalue < 1e-300
    assert tuple(check.variances.index) == model.variables and "8301.47" in repr(model)


def test_the_check_by_brute_force():
    data = simulate(4, 50, variance_spread=0.8).data
    cov, check = brute.covariance(data), jaxci.fit(data).check()
    edges = min(brute.all_graphs(4), key=lambda edges: brute.best_rss(cov, [edges]))
    rest = np.eye(4) - brute.least_squares(cov, edges)
    variances = np.diag(rest @ cov @ rest.T)
    np.testing.assert_allclose(check.variances, variances)
    statistic = 50 * (4 * np.log(variances.mean()) - np.linalg.slogdet(cov)[1])
    assert (check.statistic, check.pvalue) == pytest.approx(
        (statistic, EqualVarianceNull(50, 49, 4).tail(statistic))
    )


@pytest.mark.parametrize("method", ["lrt", "slrt", "two_stage", "partial"])
def test_a_model_can_be_sent_to_another_process(method):
    model = jaxci.fit(simulate(4, 100).data, method)
    assert pickle.loads(pickle.dumps(model)).region(0, 1) == model.region(0, 1)


DATA = simulate(3, 50, effect=True).data
NO_EDGE = jaxci.Knowledge(forbidden=[(0, 2)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxci.fit(DATA, "twostage"), "Did you mean 'two_stage'"),
        (lambda: jaxci.fit(DATA, jaxci.LRT), "an instance"),
        (lambda: jaxci.fit(DATA[:7], "slrt"), "at least 4 rows, 8 in all.*two_stage"),
        (lambda: jaxci.fit(DATA, jaxci.SplitLRT(ratio=0.99)), "Split more evenly"),
        (lambda: jaxci.fit(DATA, jaxci.SplitLRT(evaluate=[True, False])), "50 rows"),
        (lambda: jaxci.SplitLRT(evaluate=[0, 1]), "True or False"),
        (lambda: jaxci.SplitLRT(ratio=0.5, evaluate=[True]), "not both"),
        (lambda: jaxci.TwoStage(order_share=1), "order_share"),
        (lambda: jaxci.fit_covariance(DATA.cov(), 50, "slrt"), "needs the rows.*'two_stage'"),
        (lambda: jaxci.fit_covariance(DATA.cov(), 50).influence(0, 1), "needs the rows"),
        (lambda: jaxci.fit(DATA, "slrt").influence(0, 1), "'slrt' does not offer influence"),
        (lambda: jaxci.fit(DATA, "partial", knowledge=NO_EDGE), "'partial'.*knowledge"),
        (lambda: jaxci.fit(DATA, "partial").orders(), "'partial'.*orderings"),
        (
            lambda: jaxci.fit(DATA, "two_stage").region(0, 1, solver="path_sum"),
            "'two_stage'.*solver",
        ),
        (lambda: jaxci.fit(DATA).region(0, 1, solver="newton"), "Unknown solver"),
        (lambda: jaxci.fit(DATA).regions((0, 1)), "list of .cause, effect. pairs"),
        (lambda: jaxci.fit(DATA).profile(0, 1, [np.nan]), "finite"),
        (lambda: jaxci.fit(DATA).pvalue(0, 1, [0, 1]), "model.profile"),
        (lambda: jaxci.fit_covariance(DATA.cov(), 1e19), "at most 1e12"),
        (lambda: jaxci.fit(DATA, max_work=0), "max_work"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_limit_of_partial():
    with pytest.raises(jaxci.SearchLimitError, match="at most 16"):
        jaxci.fit(simulate(17, 50).data, "partial")
