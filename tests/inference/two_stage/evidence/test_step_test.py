"""A user's own test of a step, and its intersection with each method's orderings."""

import itertools
import math
import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx

import jaxci
from jaxci import AssumptionWarning, Knowledge, Robust, SearchLimitWarning, TwoStage
from jaxci.targets import DirectEffect
from tests.inference.two_stage.evidence.reference import (
    METHODS,
    NAMES,
    ON_X,
    UNBOUNDED,
    control_rows,
    design,
    ends,
    table,
)

DATA = control_rows(table({}))


class RandomTest:
    """Gives each step a fixed p-value, of which about a fifth are rejected."""

    def __init__(self, seed):
        self.table = np.random.default_rng(seed).random((32, 5)) ** 4

    def __call__(self, rows, before, variable):
        return self.table[sum(2**k for k in before), variable]

    def passes(self, order, level):
        return all(5 * self(None, order[:k], order[k]) >= level for k in range(5))


def y_first(rows, before, variable):
    return float(variable == 2 or 2 in before)


@pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_the_orderings_are_the_intersection_and_the_answers_agree(method, seed):
    data = jaxci.study.simulate(5, 250, beta=0.4, errors="exponential", seed=seed).data
    test = RandomTest(seed)
    own = jaxci.fit(data, method).orders(120)
    expected = [order for order in own if test.passes(order, 0.005)]
    model = jaxci.fit(data, method, step_test=test)
    assert set(model.orders(120)) == set(expected or own)
    assert model.count_orders() == len(expected or own)
    if method != UNBOUNDED:
        assert model.order == (expected or own)[0]
    psi = np.append(np.linspace(-0.5, 1.5, 41) + 0.001, 0)
    for pair in [(0, 1), (1, 0), (2, 4)]:
        region = model.region(*pair)
        pvalues = model.profile(*pair, psi).pvalue
        assert (pvalues >= 0.05).tolist() == [value in region for value in psi]
        assert math.isnan(region.estimate) or region.estimate in region
        if expected:
            sets = {frozenset(o[: o.index(pair[0])]) for o in expected}
            found = model.adjustments(*pair).to_frame()["adjusted_for"]
            assert set(map(frozenset, found)) == {one for one in sets if pair[1] not in one}


@pytest.mark.parametrize("seed", range(3))
def test_two_stage_estimates_come_from_its_best_remaining_ordering(seed):
    data = jaxci.study.simulate(5, 100, beta=0.2, seed=seed).data
    model = jaxci.fit(data, "two_stage", step_test=RandomTest(seed))
    weights = model.weights.to_numpy()
    total = np.linalg.inv(np.eye(5) - weights)
    for cause, effect in itertools.permutations(range(3), 2):
        assert model.region(cause, effect).estimate == approx(total[effect, cause], abs=1e-12)
        direct = model.target_region(DirectEffect(cause, effect))
        assert direct.estimate == approx(weights[effect, cause])


@pytest.mark.parametrize("method", [UNBOUNDED, "robust"])
def test_a_pvalue_is_the_largest_alpha_whose_region_contains_the_value(method):
    data = jaxci.study.simulate(5, 200, beta=0.3, effect=True).data
    model = jaxci.fit(data, method, step_test=RandomTest(0))
    for alpha in (0.01, 0.2):
        region = jaxci.fit(data, method, alpha, step_test=RandomTest(0)).region(0, 1)
        inside, outside = (np.add(ends(region), [step, -step]) for step in (1e-6, -1e-6))
        assert (model.profile(0, 1, inside).pvalue >= alpha).all()
        assert (model.profile(0, 1, outside).pvalue < alpha).all()


def test_a_test_that_rejects_nothing_costs_a_tenth_of_alpha():
    model = jaxci.fit(DATA, UNBOUNDED, step_test=lambda *step: 1)
    plain = jaxci.fit(DATA, UNBOUNDED, alpha=0.045)
    assert ends(model.region("x", "y")) == approx(ends(plain.region("x", "y")))
    greedy = jaxci.fit(DATA, TwoStage(order_share=0.95), step_test=lambda *step: 1)
    assert np.isfinite(ends(greedy.region("x", "y"))).all()


def test_the_function_gets_residuals_and_each_allowed_step_once():
    rng = np.random.default_rng(1)
    data = table({"push": {"x": 3}})
    data = data.assign(age=rng.normal(size=450), p=rng.uniform(1, 3, 450))
    control = control_rows(data)
    fits = (sm.WLS(control[k], design(control, ["age"]), control["p"]).fit() for k in NAMES)
    expected = np.column_stack([fit.resid for fit in fits])
    calls = []

    def test(rows, before, variable):
        np.testing.assert_allclose(rows, expected, atol=1e-10)
        assert type(variable) is int and all(type(k) is int for k in before)
        calls.append((before, variable))
        rows[:] = 0  # this must not reach the next step
        return 0.5

    options = {"covariates": ["age"], "sample_weight": "p"}
    options["knowledge"] = Knowledge(before=[("w", "y")])
    model = jaxci.fit(data, UNBOUNDED, step_test=test, **options, **ON_X)
    model.pvalue("x", "y"), model.precedence(), model.sensitivity("x", "y")
    assert len(calls) == len(set(calls)) > 4
    assert all(0 in before for before, variable in calls if variable == 2)


@pytest.mark.parametrize(
    "result", [math.nan, -0.1, 1.5, None, True, "0.5", [0.5], (1.2, 0.3), np.ones(1), 0.5j]
)
def test_a_result_that_is_no_pvalue_names_the_step(result):
    def test(rows, before, variable):
        return result if (before, variable) == ((0, 1), 2) else 1.0

    with pytest.raises(ValueError, match=r"p-value.*places 'y' after 'w', 'x' \(before=\(0, 1\)"):
        jaxci.fit(DATA, UNBOUNDED, step_test=test)


@pytest.mark.parametrize("result", [1, np.float32(0.5), np.array(0.5), jnp.array(0.5)])
def test_any_number_will_do(result):
    assert jaxci.fit(DATA, UNBOUNDED, step_test=lambda *step: result).count_orders() == 24


def test_an_exception_names_the_step_and_is_kept():
    with pytest.raises(
        ValueError, match="ZeroDivisionError at the step that places 'w' first"
    ) as e:
        jaxci.fit(
            DATA,
            "two_stage",
            step_test=lambda rows, before, variable: 1 / len(before) / 9 if variable == 0 else 1,
        )
    assert isinstance(e.value.__cause__, ZeroDivisionError)
    with pytest.raises(ValueError, match="must be a function"):
        jaxci.fit(DATA, UNBOUNDED, step_test=0.05)
    with pytest.raises(ValueError, match=r"step_test does not work with.*curved"):
        jaxci.fit(DATA, UNBOUNDED, curved=["w"], step_test=y_first)


def test_only_the_source_that_fails_is_left_out():
    data = table({"push": {"x": 3}})
    with pytest.warns(AssumptionWarning, match="No ordering passes step_test"):
        model = jaxci.fit(data, UNBOUNDED, step_test=lambda *step: 0, **ON_X)
    assert model.region("x", "y") == jaxci.fit(data, UNBOUNDED, **ON_X).region("x", "y")
    with pytest.warns(SearchLimitWarning, match="do without the results of step_test"):
        model = jaxci.fit(data, UNBOUNDED, step_test=y_first, max_work=100, **ON_X)
    assert ("x", "y") in model.precedence()


def test_sources_that_contradict_each_other_are_both_left_out():
    data = table({"push": {"x": 3}})
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = jaxci.fit(data, UNBOUNDED, step_test=y_first, **ON_X)
    (warning,) = caught
    assert "the experiments and the results of step_test together" in str(warning.message)
    alone = jaxci.fit(DATA, UNBOUNDED).region("x", "y")
    assert ends(model.region("x", "y")) == approx(ends(alone)) and not model.precedence()
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)


def test_each_precedence_names_what_settles_it():
    def y_before_v(rows, before, variable):
        return float(variable != 3 or 2 in before)

    weights = np.zeros((4, 4))
    weights[2, 1] = 1
    data = table({"push": {"x": 3}}, weights=weights)
    model = jaxci.fit(data, Robust(100), step_test=y_before_v, **ON_X)
    assert model.precedence().to_frame().values.tolist() == [
        ["x", "y", "experiments"],
        ["x", "v", "tests together"],
        ["y", "v", "step_test"],
    ]
