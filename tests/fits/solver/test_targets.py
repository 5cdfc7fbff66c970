"""Fits that fix any smooth function of the weights, and such a function's range."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxci import constrained_fit
from jaxci.fits.numerics.whitening import WhitenedFit
from jaxci.fits.solver.constancy import constancy_on_ball
from jaxci.fits.solver.dense import Dense
from jaxci.fits.targets.functions import as_function
from jaxci.inference.targets.solving import ranges
from jaxci.targets import ControlledEffect, DirectEffect, MediatedEffect, TotalEffect
from tests.fits import test_oracle as oracle

ORDER = [0, 2, 1, 3]
EDGES = oracle.allowed_edges(ORDER)
COV = oracle.random_cov(5)


def paths(counts):
    return lambda weights: oracle.path_effect(weights, ORDER, 0, 3, counts)


def product(weights):
    return weights[2, 0] * weights[1, 2] * weights[3, 1]


def square(weights):
    return (weights[3, 0] - weights[3, 1]) ** 2


# Each target, and the same quantity without jaxci.
TARGETS = {
    "total": (TotalEffect(0, 3), paths(lambda between: True)),
    "direct": (DirectEffect(0, 3), paths(lambda between: not between)),
    "mediated": (MediatedEffect(0, 3, through=[1]), paths(lambda between: 1 in between)),
    "controlled": (ControlledEffect(0, 3, holding=[2]), paths(lambda between: 2 not in between)),
    "product": (product, product),
    "square": (square, square),
}
FUNCTIONS = {name: target for name, (target, _) in TARGETS.items()} | {
    "nan": lambda weights: jnp.log(-1 - weights[3, 0] ** 2),
    "constant": lambda weights: weights[0, 3],
}


def chosen(name):
    """Return a plain function. Its index is an array, so all share one compiled program."""
    index = jnp.asarray(np.int32(list(FUNCTIONS).index(name)))[None]
    return lambda weights: jax.lax.switch(index[0], list(FUNCTIONS.values()), weights)


def test_built_in_targets_sum_the_right_paths():
    weights = np.random.default_rng(0).normal(size=(4, 4)) * EDGES
    both = MediatedEffect(0, 3, through=[1, 2]), paths(bool)
    for target, reference in [*TARGETS.values(), both]:
        assert float(target(weights)) == pytest.approx(reference(weights), rel=1e-12)


def test_a_small_mediated_effect_survives_a_large_direct_one():
    weights = np.array([[0, 0, 0], [1e-9, 0, 0], [1e3, 1e-9, 0]])
    assert float(MediatedEffect(0, 2, through=[1])(weights)) == pytest.approx(1e-18, abs=1e-30)


@pytest.mark.parametrize(("cov", "psi"), [(COV, 0.4), (COV, 3.0), (np.diag([1.0, 2, 3, 4]), 0.4)])
@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.slow
def test_a_constrained_fit_agrees_with_scipy(name, cov, psi):
    reference = TARGETS[name][1]
    fit = constrained_fit(cov, ORDER, chosen(name), psi)
    weights = np.asarray(fit.weights)
    expected = oracle.constrained_minimum(
        cov, EDGES, lambda b: oracle.rss_of(b, cov), lambda b: reference(b) - psi, "eq"
    )
    assert fit.converged
    assert float(fit.rss) == pytest.approx(expected, rel=1e-8)
    assert float(fit.rss) == pytest.approx(oracle.rss_of(weights, cov), rel=1e-10)
    assert reference(weights) == pytest.approx(psi, rel=1e-9)
    assert not weights[~EDGES].any()


@pytest.mark.parametrize("trap", oracle.TRAPS)
def test_a_constrained_fit_escapes_local_minima(trap):
    swap = [0, 3, 2, 1]  # makes the trap's effect variable 3, and its ordering ORDER
    cov = np.array(trap["cov"])[np.ix_(swap, swap)]
    fit = constrained_fit(cov, ORDER, chosen("total"), trap["psi"])
    assert float(fit.rss) == pytest.approx(trap["rss"], abs=1e-6)


@pytest.mark.parametrize("psi", [1e-12, -1e-3, 8.0])
def test_a_target_that_is_flat_at_the_estimate(psi):
    # Among independent unit variances, each of the three weights takes the cube root of ψ.
    fit = constrained_fit(np.eye(4), ORDER, chosen("product"), psi)
    assert fit.converged
    assert np.sum(np.asarray(fit.weights) ** 2) == pytest.approx(3 * np.cbrt(psi) ** 2, 1e-6, 0)


@pytest.mark.parametrize(("name", "psi"), [("square", -1.0), ("constant", 0.5)])
def test_a_value_that_no_fit_reaches_is_flagged(name, psi):
    fit = constrained_fit(COV, ORDER, chosen(name), psi)
    assert not fit.converged
    assert fit.rss == np.inf and np.isnan(fit.weights).all()


def test_a_constant_target_at_its_value_gives_the_unrestricted_fit():
    fit = constrained_fit(COV, ORDER, chosen("constant"), 0.0)
    assert fit.converged
    np.testing.assert_allclose(fit.weights, oracle.regressions(COV, EDGES), atol=1e-12)


def test_a_nan_target_is_flagged():
    fit = constrained_fit(COV, ORDER, chosen("nan"), 0.5)
    assert not fit.converged
    assert np.isnan(fit.rss) and np.isnan(fit.weights).all()


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda b: b[3], "scalar"),
        (lambda b: (b[3, 0], b[3, 1]), "scalar"),
        (lambda b: b[3, 0] > 0, "real number"),
        (lambda b: b[3, 0] if b[3, 0] > 0 else 0.0, "cannot trace"),
        (lambda b: np.linalg.inv(b)[3, 0], "cannot trace"),
        (lambda b: b[7, 0], "index 7"),
        (lambda b: b[0][-5], "index -5"),
        (lambda b: b[4, [1, 2]].sum(), "index 4 of an axis of length 4"),
        (lambda b: b[np.array([1, 3]), np.array([0, -6])].sum(), "index -6"),
        (lambda b: b[jnp.arange(5), 0].sum(), "index 4"),
        (lambda b: jnp.take(b, np.array([16])).sum(), "index 16"),
        (lambda b: b.at[5, 0].set(0.0).sum(), "index 5"),
        (lambda b: jax.jit(lambda k: b[k, 0])(6), "index 6"),
        (lambda b: jax.vmap(lambda k: b[k + 1, 0])(jnp.arange(4)).sum(), "index 4"),
        (lambda b: jax.lax.fori_loop(0, 5, lambda k, x: x + b[k, 0], 0.0), "index 4"),
        (lambda b: jax.lax.map(lambda k: b[k, 0], np.array([1, 8])).sum(), "index 8"),
        (lambda b: jax.lax.cond(b[1, 0] > 0, lambda: b[9, 0], lambda: b[2, 0]), "index 9"),
        ("total", "must be a function"),
        (TotalEffect, "must be a function"),
        (TotalEffect(0, 9), "9"),
    ],
)
def test_an_unusable_target_is_refused(target, message):
    with pytest.raises(ValueError, match=message):
        constrained_fit(COV, ORDER, target, 0.5)


def test_a_built_in_target_refuses_contradictory_variables():
    with pytest.raises(ValueError, match="must differ"):
        TotalEffect(1, 1)
    with pytest.raises(ValueError, match="its own cause or effect"):
        ControlledEffect(0, 1, holding=[1])
    with pytest.raises(ValueError, match="at least one"):
        MediatedEffect(0, 1, through=[])


@cache
def prepared(name):
    return as_function(chosen(name), 4, float)


def whitened_by_hand(cov, edges):
    """Whiten each row's parents. A complete graph needs only one basis for all its rows."""
    centre = oracle.regressions(cov, edges)
    basis = np.zeros((4, 4, 4))
    for position, variable in enumerate(ORDER):
        parents = [k for k in ORDER if edges[variable, k]]
        lower = np.linalg.cholesky(cov[np.ix_(parents, parents)])
        basis[position][: len(parents), parents] = np.linalg.inv(lower)
    basis = basis[-1] if np.array_equal(edges, EDGES) else basis
    return WhitenedFit(centre, basis, np.argsort(ORDER), oracle.rss_of(centre, cov))


def find_range(whitened, target, slack):
    found = ranges(
        Dense(WhitenedFit(*(np.array([field]) for field in whitened))), target, np.array([slack])
    )
    return SimpleNamespace(**dict(zip(("low", "high", "converged"), np.ravel(found), strict=True)))


check_constancy = jax.jit(constancy_on_ball, compiler_options=oracle.QUICK)


@pytest.mark.parametrize("slack", [0.02, 5.0])
@pytest.mark.parametrize("absent", [(), ((1, 0), (3, 2))], ids=["complete", "absent edges"])
@pytest.mark.parametrize("name", ["total", "mediated", "product", "square"])
@pytest.mark.slow
def test_the_range_over_accepted_fits_agrees_with_scipy(name, absent, slack):
    edges = EDGES.copy()
    for edge in absent:
        edges[edge] = False
    whitened, reference = whitened_by_hand(COV, edges), TARGETS[name][1]

    def spare(weights):
        return whitened.rss + slack - oracle.rss_of(weights, COV)

    low = oracle.constrained_minimum(COV, edges, reference, spare, "ineq")
    high = -oracle.constrained_minimum(COV, edges, lambda b: -reference(b), spare, "ineq")
    found = find_range(whitened, prepared(name), slack)
    assert found.converged
    np.testing.assert_allclose([found.low, found.high], [low, high], rtol=1e-6, atol=1e-8)


def test_the_range_of_a_nan_target_is_flagged():
    found = find_range(whitened_by_hand(COV, EDGES), prepared("nan"), 0.1)
    assert not found.converged
    assert np.isnan(found.low) and np.isnan(found.high)


@pytest.mark.parametrize("name", ["total", "product"])
def test_no_slack_gives_the_estimate_alone(name):
    whitened = whitened_by_hand(np.eye(4), EDGES)
    found = find_range(whitened, prepared(name), 0.0)
    assert found.converged
    assert found.low == found.high == 0


def test_a_constant_target_is_told_from_one_that_is_flat_at_the_estimate():
    whitened = whitened_by_hand(np.eye(4), EDGES)
    constant, flat = (check_constancy(whitened, prepared(name)) for name in ("constant", "product"))
    assert constant.constant
    assert flat.value == 0 and not flat.constant
