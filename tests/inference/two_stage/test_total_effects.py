"""The robust method, against its formulas written out plainly, and against true graphs."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

import jaxci
from jaxci import Knowledge, Robust
from jaxci.checks.residuals import examine
from jaxci.sample.building import from_table
from jaxci.study import simulate
from tests.inference.two_stage import reference

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")


class Plain:
    """Everything by definition: one least-squares fit a set, and all sets listed."""

    def __init__(self, data, ratio=1.0, known=(), covariates=()):
        self.fixed = np.column_stack([np.ones(len(data)), data[list(covariates)]])
        self.x = data.drop(columns=list(covariates)).to_numpy()
        self.n, self.d = self.x.shape
        self.dof = self.n - self.fixed.shape[1]
        self.ratio, self.known = ratio, self.transitive(known)
        self.greedy = []
        while len(self.greedy) < self.d:
            self.greedy.append(min(self.free(self.greedy), key=self.given(self.greedy)))
        errors = [self.residual(self.greedy[: self.greedy.index(k)], k) for k in range(self.d)]
        leverage = np.diag(self.fixed @ np.linalg.pinv(self.fixed))
        powers = stats.zscore(errors, axis=1) ** 4
        powers *= (1 - leverage).mean() ** 2 / ((1 - leverage) ** 2).mean()
        kurtosis = powers.mean(axis=1)
        if examine(from_table(data, covariates), np.array(self.greedy)).heavy_tails:
            kurtosis += stats.sem(powers, axis=1, ddof=0)
        own = (np.maximum(kurtosis, max(3, kurtosis.mean())) - 1) / self.dof
        shapes = (self.dof - np.arange(self.d)) / 2
        self.mean = np.mean(np.log(np.var(errors, axis=1) * self.n / 2) - special.digamma(shapes))
        extra = own.sum() + (special.polygamma(1, shapes) - 2 / self.dof).sum()
        self.deviation = np.sqrt(own * (1 - 2 / self.d) + extra / self.d**2)

    @staticmethod
    def transitive(pairs):
        pairs = set(pairs)
        more = {(a, d) for (a, b), (c, d) in itertools.product(pairs, pairs) if b == c}
        return pairs if more <= pairs else Plain.transitive(pairs | more)

    def free(self, placed):
        waiting = [k for k in range(self.d) if k not in placed]
        return [k for k in waiting if not any((m, k) in self.known for m in waiting)]

    def given(self, placed):
        return lambda k: self.residual(placed, k).var()

    def residual(self, given, k):
        design = np.column_stack([self.fixed, self.x[:, list(given)]])
        return self.x[:, k] - design @ np.linalg.lstsq(design, self.x[:, k])[0]

    def score(self, placed, k):
        top = self.mean + (1 - 1 / self.d) * math.log(self.ratio)
        return (math.log(self.given(placed)(k)) - top) / self.deviation[k]

    def precedences(self, alpha):
        """The pairs that agree in every ordering whose variances all lie within the bounds."""
        if math.isinf(self.ratio):
            return self.known
        scores = {
            (placed, k): self.score(placed, k)
            for size in range(self.d)
            for placed in itertools.combinations(range(self.d), size)
            for k in self.free(placed)
        }
        worst = {
            order: max(
                scores.get((tuple(sorted(order[:p])), k), np.inf) for p, k in enumerate(order)
            )
            for order in itertools.permutations(range(self.d))
        }
        least = min(worst.values())
        if least > stats.norm.isf(0.001 / self.d):
            return self.known
        z = max(stats.norm.isf(alpha / self.d), least + 1e-9)
        fitting = [order for order in worst if worst[order] <= z]
        return set.intersection(*(set(itertools.combinations(order, 2)) for order in fitting))

    def sets(self, before, cause, effect):
        others = [k for k in range(self.d) if k not in (cause, effect)]
        for size in range(self.d - 1):
            for given in itertools.combinations(others, size):
                if all(a in given for a, b in before if b in (*given, cause)):
                    yield given

    def interval(self, given, cause, effect, alpha):
        design = np.column_stack([self.fixed, self.x[:, [*given, cause]]])
        return reference.interval(self.x[:, effect], design, alpha)

    def region(self, cause, effect, alpha=0.05):
        share = 0.2 * math.isfinite(self.ratio)
        zero = (cause, effect) not in self.precedences(alpha)
        sets = list(self.sets(self.precedences(share * alpha), cause, effect))
        if not sets:
            return (), zero
        ends = [self.interval(given, cause, effect, (1 - share) * alpha) for given in sets]
        low, high = np.min(ends), np.max(ends)
        return ((low, high),), zero or low <= 0 <= high


def case(seed):
    """Return data, a method and ordered pairs that are true, of many kinds."""
    errors = ["gaussian", "t5", "heteroscedastic", "exponential"][seed % 4]
    ratio = [1.0, 1.0, 1.3, math.inf, 1.0][seed % 5]
    n, beta = [(60, 0.9), (400, 0.5), (1500, 0.3)][seed % 3]
    drawn = simulate(
        3 + seed % 4, n, beta, errors=errors, variance_spread=1.6 * (seed % 7 == 6), seed=seed
    )
    known = [drawn.order[:2], drawn.order[1:3]] if seed % 2 else []
    return drawn.data, Robust(ratio), known


@pytest.mark.parametrize("seed", range(20))
def test_regions_and_precedences_by_enumeration(seed):
    data, method, known = case(seed)
    covariates = ["age"] * (seed % 3 == 1)
    if covariates:
        age = np.random.default_rng(seed).exponential(size=(len(data), 1))
        data = (data + age).assign(age=age)
    plain = Plain(data, method.variance_ratio, known, covariates)
    model = jaxci.fit(data, method, covariates=covariates, knowledge=Knowledge(before=known))
    assert set(model.precedence()) == plain.precedences(0.05)
    assert model.precedence().known == plain.known
    for pair in [(0, 1), (1, 0), (2, 0), (1, 2)]:
        intervals, zero = plain.region(*pair)
        region = model.region(*pair)
        np.testing.assert_allclose(region.intervals, intervals, rtol=1e-8)
        assert region.exact and region.includes_zero == zero
        settled = pair in model.precedence() or pair[::-1] in model.precedence()
        assert math.isnan(region.estimate) != settled
        assert not settled or region.estimate in region


@pytest.mark.parametrize("seed", range(3))
def test_the_hull_of_a_thousand_sets_and_its_conservative_bounds(seed):
    data = simulate(12, 40, 0.6, density=0.3, seed=seed).data
    (expected,), _ = Plain(data, math.inf).region(0, 1)
    region = jaxci.fit(data, Robust(math.inf)).region(0, 1)
    np.testing.assert_allclose(region.intervals, [expected], rtol=1e-8)
    for work in (1, 100, 400):
        with pytest.warns(jaxci.SearchLimitWarning, match="not proved"):
            wider = jaxci.fit(data, Robust(math.inf), max_work=work).region(0, 1)
        ((low, high),) = wider.intervals
        assert low <= expected[0] + 1e-9 and expected[1] - 1e-9 <= high and not wider.exact


@pytest.mark.parametrize("seed", range(10))
def test_regions_nest_and_a_pvalue_is_the_level_that_drops_the_size(seed):
    data, method, known = case(seed)

    def model(alpha):
        return jaxci.fit(data, method, alpha, knowledge=Knowledge(before=known))

    psi = np.arange(-30, 41) / 25
    for pair in [(0, 1), (1, 0)]:
        profile = model(0.05).profile(*pair, psi)
        assert (profile.exact | (profile.pvalue <= 1e-300)).all()
        for alpha in (0.9, 0.3, 0.05, 0.004, 1e-7):
            region = model(alpha).region(*pair)
            assert [size in region for size in psi] == (profile.pvalue >= alpha).tolist()
        for size, pvalue in list(zip(psi, profile.pvalue, strict=True))[::6]:
            if 1e-12 < pvalue < 0.99:
                assert size in model(pvalue * 0.999).region(*pair)
                assert size not in model(pvalue * 1.001).region(*pair)


@pytest.mark.filterwarnings("ignore::jaxci.SearchLimitWarning")
def test_pvalues_at_the_work_limit_are_upper_bounds():
    data, psi = simulate(12, 200, 0.3, density=0.3).data, np.linspace(-1, 1, 21)
    exact = jaxci.fit(data, "robust").profile(0, 1, psi)
    model = jaxci.fit(data, "robust", max_work=100)
    rough, region = model.profile(0, 1, psi), model.region(0, 1)
    assert not rough.exact.all() and (rough.pvalue >= exact.pvalue * (1 - 1e-8)).all()
    np.testing.assert_allclose(rough.pvalue[rough.exact], exact.pvalue[rough.exact])
    assert all(size in region for size in psi[rough.pvalue >= 0.05])


@pytest.mark.parametrize(
    ("errors", "ratio"), [("gaussian", 1), ("exponential", 1), ("heteroscedastic", 1), ("t5", 2)]
)
def test_precedences_and_regions_hold_in_true_graphs(errors, ratio):
    wrong = found = missed = 0
    for seed in range(150):
        drawn = simulate(5, 1000, 0.9, errors=errors, variance_ratio=ratio, seed=seed)
        model = jaxci.fit(drawn.data, Robust(ratio))
        pairs = model.precedence()
        wrong += any(drawn.total_effects[b, a] == 0 for a, b in pairs)
        found += len(pairs)
        missed += drawn.total_effects[1, 0] not in model.region(0, 1)
    assert found > 150 and max(wrong, missed) <= stats.binom.isf(0.001, 150, 0.05)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("events", [1, 3, 10])
@pytest.mark.slow
def test_a_rare_cause_with_its_own_spread(events):
    """HC2 alone covers about 0.3, 0.8 and 0.9."""
    rng = np.random.default_rng(events)
    cause = np.arange(300) < events
    covered = 0
    for _ in range(400):
        effect = 0.5 * cause + rng.normal(size=300) * np.where(cause, 5, 1)
        known = Knowledge(before=[(0, 1)])
        model = jaxci.fit(np.column_stack([cause, effect]), Robust(math.inf), knowledge=known)
        covered += 0.5 in model.region(0, 1)
    assert stats.binomtest(covered, 400, 0.95, alternative="less").pvalue > 0.01


def rare_dose(seed, bystanders=0):
    """The true set, {z}, lies between the least and the greatest, and has the largest error."""
    rng = np.random.default_rng(seed)
    z, noise, more = rng.normal(size=(3, 1000))
    dose = rng.random(1000) < 0.15
    y = dose + (0.3 + 2 * dose) * noise
    return np.column_stack([dose + z, y, z, y + 0.2 * more, rng.normal(size=(1000, bystanders))])


def test_a_set_between_the_extremes_has_its_own_error():
    """One factor for all sets, from the least and the greatest, covers 0.81."""
    known = Knowledge(before=[(0, 1)])
    models = (jaxci.fit(rare_dose(seed), Robust(math.inf), knowledge=known) for seed in range(300))
    covered = sum(1 in model.region(0, 1) for model in models)
    assert stats.binomtest(covered, 300, 0.95, alternative="less").pvalue > 0.01


@pytest.mark.filterwarnings("ignore::jaxci.SearchLimitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_the_search_of_too_many_sets_covers_the_hull_of_their_list(seed):
    data = rare_dose(seed, 11) if seed % 2 else simulate(15, 600, errors="t5", seed=seed).data
    searched = jaxci.fit(data, Robust(math.inf))
    listed = jaxci.fit(data, Robust(math.inf), max_work=10**7)
    assert "heuristic search" in repr(searched) and "heuristic search" not in repr(listed)
    region, exact = searched.region(0, 1), listed.region(0, 1)
    ((low, high),), ((least, most),) = region.intervals, exact.intervals
    assert low <= least + 1e-9 and most - 1e-9 <= high
    assert region.width <= exact.width * 1.05
    psi = np.add.outer([low, least, most, high], [-1e-3, 1e-3]).ravel()
    bounds, pvalues = searched.profile(0, 1, psi), listed.profile(0, 1, psi).pvalue
    assert (bounds.pvalue >= pvalues * (1 - 1e-8)).all()
    assert (bounds.pvalue >= 0.05).tolist() == [size in region for size in psi]
    found = searched.adjustments(0, 1)
    assert not found.complete and "too many" in str(found) and len(found.to_frame()) < 2**13


def test_a_skewed_cause_that_scales_the_error_is_warned_of():
    rng = np.random.default_rng(0)
    x, noise = rng.lognormal(0, 2, size=1000), rng.normal(size=1000)
    model = jaxci.fit({"x": x, "y": x + x * noise}, Robust(math.inf))
    with pytest.warns(jaxci.AssumptionWarning, match="Few rows carry the variation of 'x'"):
        model.region("x", "y")


@pytest.mark.slow
def test_heavy_tails_seldom_give_the_wrong_direction():
    """With the sample kurtosis as it is, about 8% do."""
    draws = (simulate(2, 510, effect=True, errors="lognormal", seed=s) for s in range(1000))
    covered = sum(0 in jaxci.fit(drawn.data, "robust").region(1, 0) for drawn in draws)
    assert stats.binomtest(covered, 1000, 0.95, alternative="less").pvalue > 0.01


def test_without_a_bound_on_the_variances_units_do_not_matter():
    data = simulate(5, 2000, seed=1).data
    data[4] = np.random.default_rng(0).integers(2, size=2000)
    options = {"method": Robust(math.inf), "knowledge": Knowledge(tiers=[[4], [0, 2], [1, 3]])}
    units = np.array([1e-6, 3.0, 1e5, -0.1, 7.0])
    plain, scaled = (jaxci.fit(x, **options).regions() for x in (data, data * units + 5))
    for (cause, effect), region in plain.items():
        factor = units[effect] / units[cause]
        other = scaled[cause, effect]
        expected = np.sort(np.array(region.intervals) * factor)
        np.testing.assert_allclose(other.intervals, expected, rtol=1e-6)
        np.testing.assert_allclose(other.estimate, region.estimate * factor, rtol=1e-6)
        assert other.includes_zero == region.includes_zero
    jaxci.fit((data - data.mean()) / data.std(), **options)
    by_cov, by_corr = (jaxci.fit_covariance(x, 2000, **options) for x in (data.cov(), data.corr()))
    expected = np.array(by_cov.region(0, 1).intervals) * data[0].std() / data[1].std()
    np.testing.assert_allclose(by_corr.region(0, 1).intervals, expected)
    assert "kurtosis 3" in repr(by_cov)


def test_one_known_ordering_gives_the_t_interval():
    data = simulate(2, 30, effect=True).data
    fit = stats.linregress(data[0], data[1])
    expected = fit.slope + np.array([[-1, 1]]) * stats.t.isf(0.025, 28) * fit.stderr
    for knowledge in (Knowledge(orders=[[0, 1]]), Knowledge(tiers=[[0], [1]])):
        model = jaxci.fit_covariance(data.cov(), 30, "robust", knowledge=knowledge)
        np.testing.assert_allclose(model.region(0, 1).intervals, expected)
        assert model.pvalue(0, 1) == pytest.approx(fit.pvalue)
        assert model.pvalue(1, 0, 0.1) == 0 and model.pvalue(1, 0) == 1


def test_candidate_orderings_give_the_precedences_that_they_share():
    knowledge = Knowledge(orders=[[0, 1, 2], [1, 0, 2]])
    model = jaxci.fit(simulate(3, 50).data, Robust(math.inf), knowledge=knowledge)
    assert set(model.precedence()) == {(0, 2), (1, 2)}


def test_removed_edges_leave_a_total_effect_valid_and_the_summary_says_how():
    data = simulate(3, 200).data
    plain = jaxci.fit(data, Robust(math.inf), alpha=0.045)  # the edge's test takes the rest
    model = jaxci.fit(data, Robust(math.inf), knowledge=Knowledge(forbidden=[(0, 1)]))
    np.testing.assert_allclose(model.region(0, 1).intervals, plain.region(0, 1).intervals)
    assert model.region(0, 1).includes_zero and "no path" in repr(model)
    graphs = Knowledge(graphs=[[(0, 2), (2, 1)], [(0, 1), (2, 0)]])
    model = jaxci.fit(data, Robust(math.inf), knowledge=graphs)
    assert set(model.precedence()) == {(0, 1), (2, 1)}


def test_a_rejected_ratio_is_not_used():
    data = simulate(4, 2000, variance_ratio=8).data
    with pytest.warns(jaxci.AssumptionWarning, match="reject a variance ratio of 1.2.*voids"):
        model = jaxci.fit(data, Robust(1.2))
    assert not model.precedence() and "reject" in str(model.precedence())
    unbounded = jaxci.fit(data, Robust(math.inf), alpha=0.04).region(0, 1)
    assert model.region(0, 1).includes_zero
    np.testing.assert_allclose(model.region(0, 1).intervals, unbounded.intervals, rtol=0.02)


def test_simultaneous_regions_share_one_first_stage():
    data = simulate(4, 3000, 0.8, density=1).data
    together = jaxci.fit(data, "robust").regions(simultaneous=True).values()
    # One region with the same two levels: 0.01 for the order, and 0.04 / 12 for the t interval.
    alpha = 0.01 + 0.04 / 12
    alone = jaxci.fit(data, Robust(order_share=0.01 / alpha), alpha).regions().values()
    for one, other in zip(together, alone, strict=True):
        np.testing.assert_allclose(one.intervals, other.intervals)


def test_a_long_dense_chain_keeps_its_accuracy():
    drawn = simulate(80, 2000, density=0.9)
    model = jaxci.fit(drawn.data, "robust")
    cause, effect = drawn.order[-3], drawn.order[-1]
    assert drawn.data.var().max() > 1e18
    region = model.region(cause, effect)
    assert region.exact and drawn.total_effects[effect, cause] in region and region.width < 1


@pytest.mark.filterwarnings("ignore::jaxci.SearchLimitWarning")
def test_sparse_graphs_beyond_the_lattice():
    drawn = simulate(150, 1000, density=2 / 149, graph="erdos_renyi", effect=True)
    with pytest.raises(jaxci.SearchLimitError, match="'robust'"):
        jaxci.fit(drawn.data)
    model = jaxci.fit(drawn.data, "robust", max_work=50_000)
    assert drawn.total_effects[1, 0] in model.region(0, 1)
    assert len(model.precedence()) > 150 and model.check().pvalue > 0.001
    unequal = jaxci.fit(drawn.data * np.linspace(1, 2, 150), "robust")
    assert unequal.check().pvalue < 0.001
    with pytest.raises(jaxci.SearchLimitError, match="at most 500"):
        jaxci.fit_covariance(np.eye(501), 1000, "robust")


DATA = simulate(3, 50, effect=True).data


def test_a_model_can_be_sent_to_another_process():
    model = jaxci.fit(DATA, "robust")
    expected = model.region(0, 1).intervals
    assert pickle.loads(pickle.dumps(model)).region(0, 1).intervals == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda x=x: Robust(x), "at least 1") for x in (0.5, math.nan, "inf", True, None)),
        (lambda: Robust(order_share=0), "order_share"),
        (lambda: jaxci.fit(DATA, Robust(math.inf)).order, "'robust'.*not rank.*precedence"),
        (lambda: jaxci.fit(DATA).adjustments(0, 1), "'lrt'.*adjustments.*'robust'"),
        (lambda: jaxci.fit_covariance(DATA.cov(), 50, "robust").influence(0, 1), "needs the rows"),
        (lambda: jaxci.fit(DATA, "robust").region(0, 1, solver="path_sum"), "'robust'.*solver"),
        (lambda: jaxci.fit(DATA).sensitivity(0, 1, [2, 0.5]), "at least 1"),
        (lambda: jaxci.fit(DATA).sensitivity(0, 1, []), "empty"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("seed", range(12))
def test_sensitivity_agrees_with_a_fit_at_each_ratio(seed):
    drawn = simulate(4, 1500, 1.0, variance_ratio=1 + seed % 3, effect=True, seed=seed)
    knowledge = Knowledge(before=[(0, 1)] * (seed % 2))

    def fitted(ratio):
        return jaxci.fit(drawn.data, Robust(ratio), knowledge=knowledge)

    found = jaxci.fit(drawn.data, "two_stage", knowledge=knowledge).sensitivity(0, 1)
    assert {1, math.inf} <= set(found.regions)
    for ratio, region in found.regions.items():
        assert str(region) == str(fitted(ratio).region(0, 1))

    def fits_within_caps(ratio):
        plain = Plain(drawn.data, ratio, knowledge.before)
        orders = (
            o for o in itertools.permutations(range(4)) if not seed % 2 or o.index(0) < o.index(1)
        )
        least = min(max(plain.score(o[:p], k) for p, k in enumerate(o)) for o in orders)
        return least <= stats.norm.isf(0.05 / 4)

    assert fits_within_caps(found.least_ratio)
    assert found.least_ratio == 1 or not fits_within_caps(found.least_ratio * 0.9999)
    assert (0 in fitted(min(found.breakdown, 1e9)).region(0, 1)) == math.isfinite(found.breakdown)
    if found.breakdown > found.least_ratio:
        assert 0 not in fitted(min(found.breakdown * 0.9999, 1e9)).region(0, 1)
