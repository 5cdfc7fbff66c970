"""The fit with a fixed total effect, alone and on a grid, with both solvers."""

import subprocess
import sys
from itertools import permutations

import jax
import numpy as np
import pytest

from jaxci import DataError, restricted_fit, restricted_fit_grid
from jaxci.fits import restricted
from tests.fits import test_oracle as oracle

ORDERS = np.array(list(permutations(range(oracle.D))))[::2]
PSIS = np.linspace(-3, 3, 25)  # with ORDERS, two chunks; holds an exact zero
COV = oracle.random_cov(0)
both_solvers = pytest.mark.parametrize("solver", ["path_sum", "reduced"])


def grid(*arguments):
    return jax.tree.map(np.asarray, restricted_fit_grid(*arguments))


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_scipy_on_the_papers_objective(seed):
    rng = np.random.default_rng(seed)
    cov, order = oracle.random_cov(seed, spread=seed / 10), rng.permutation(oracle.D)
    i, j = (0, 3) if seed % 2 else sorted(rng.choice(oracle.D, 2, replace=False))
    arguments = cov, order, order[i], order[j], rng.normal(scale=2)
    expected = oracle.least_rss(*arguments)
    for solver in restricted.SOLVERS:
        fit = restricted_fit(*arguments, solver)
        assert fit.converged
        assert float(fit.rss) == pytest.approx(expected, rel=1e-8)


@both_solvers
@pytest.mark.parametrize("trap", oracle.TRAPS)
def test_escapes_local_minima(trap, solver):
    fit = restricted_fit(trap["cov"], oracle.TRAP_ORDER, 0, 1, trap["psi"], solver)
    assert fit.converged
    assert float(fit.rss) == pytest.approx(trap["rss"], abs=1e-6)


@both_solvers
def test_leaves_the_saddle_point_of_independent_variables(solver):
    arguments = np.eye(4), [0, 1, 2, 3], 0, 3, 5.0
    expected = oracle.least_rss(*arguments)
    assert expected < 4 + 5.0**2 - 1  # the direct edge alone is stationary, but not best
    assert float(restricted_fit(*arguments, solver).rss) == pytest.approx(expected, rel=1e-8)


@both_solvers
@pytest.mark.slow
def test_weights_follow_the_ordering_meet_the_constraint_and_give_the_rss(solver):
    fits = grid(COV, ORDERS, 2, 1, PSIS, solver)
    assert fits.converged.all()
    for order, weights, rss in zip(ORDERS, fits.weights, fits.rss, strict=True):
        edges = oracle.allowed_edges(order)
        assert not weights[:, ~edges].any()
        if edges[1, 2]:
            effects = [oracle.path_effect(b, order, 2, 1) for b in weights]
            np.testing.assert_allclose(effects, PSIS, atol=1e-9)
            np.testing.assert_allclose([oracle.rss_of(b, COV) for b in weights], rss, rtol=1e-10)


@both_solvers
def test_with_the_effect_first_only_zero_can_be_fitted(solver):
    fits = grid(COV, ORDERS, 2, 1, PSIS, solver)
    for order, weights, rss in zip(ORDERS, fits.weights, fits.rss, strict=True):
        edges = oracle.allowed_edges(order)
        if edges[2, 1]:
            centre = oracle.regressions(COV, edges)
            np.testing.assert_allclose(weights - centre, 0, atol=1e-10)
            np.testing.assert_allclose(rss, np.where(PSIS == 0, oracle.rss_of(centre, COV), np.inf))


@pytest.mark.parametrize("seed", range(10))
def test_the_solvers_agree_on_very_unequal_variances_and_distant_effects(seed):
    arguments = oracle.random_cov(seed, spread=1.5), ORDERS, 0, 3, PSIS**3
    paper, short = grid(*arguments, "path_sum"), grid(*arguments, "reduced")
    assert paper.converged.all() and short.converged.all()
    np.testing.assert_allclose(paper.rss, short.rss, rtol=1e-9)


@pytest.mark.parametrize(
    ("solver", "orders", "psis"),
    [
        ("path_sum", ORDERS, PSIS),
        ("reduced", ORDERS, PSIS),
        ("reduced", ORDERS[:2], np.linspace(-2, 2, 301)),  # split along ψ, with an overlap
    ],
)
def test_a_grid_in_chunks_equals_its_single_fits(solver, orders, psis):
    assert len(orders) * len(psis) > restricted._CHUNK_FITS
    fits = grid(COV, orders, 0, 3, psis, solver)
    for row, column in np.ndindex(len(orders), len(psis)):
        single = restricted_fit(COV, orders[row], 0, 3, psis[column], solver)
        assert fits.rss[row, column] == pytest.approx(float(single.rss), rel=1e-12)
        assert np.abs(fits.weights[row, column] - np.asarray(single.weights)).max() < 1e-7


@both_solvers
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_float32_follows_float64_in_any_units(solver, scale):
    for psi in PSIS[::3]:
        exact = restricted_fit(COV, [3, 0, 1, 2], 3, 2, psi, solver)
        with jax.enable_x64(False):
            fit = restricted_fit(COV * scale**2, [3, 0, 1, 2], 3, 2, psi, solver)
        assert (exact.rss.dtype, fit.rss.dtype, fit.weights.dtype) == ("f8", "f4", "f4")
        assert fit.converged
        assert float(fit.rss) / scale**2 == pytest.approx(float(exact.rss), rel=1e-4)
        np.testing.assert_allclose(fit.weights, exact.weights, atol=1e-3)


@both_solvers
def test_new_arguments_of_the_same_shape_compile_nothing(solver):
    def run(cov, orders, cause, effect, psis):
        restricted_fit(cov, orders[0], cause, effect, psis[0], solver)
        restricted_fit_grid(cov, orders, cause, effect, psis, solver)

    events = []

    def record(event, duration, **details):
        events.append(event)

    run(COV, ORDERS, 0, 1, PSIS)
    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        run(oracle.random_cov(1).tolist(), ORDERS[::-1], np.int64(3), 2, list(range(len(PSIS))))
        assert not events
        jax.jit(lambda x: x)(0.0)
        assert any("trace" in event for event in events)  # so the listener works
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


@both_solvers
@pytest.mark.parametrize("psi", [np.nan, np.inf, 1e300])
def test_an_impossible_size_is_flagged_and_spares_its_neighbours(solver, psi):
    cov = COV * 1e20
    spoilt, clean = (grid(cov, ORDERS, 0, 3, np.append(PSIS[1:], x), solver) for x in (psi, 1))
    assert not spoilt.converged[0, -1]
    assert spoilt.converged[:, :-1].all()
    np.testing.assert_array_equal(spoilt.rss[:, :-1], clean.rss[:, :-1])


@both_solvers
@pytest.mark.parametrize(
    ("cov", "order", "cause", "effect"),
    [
        (-COV, [0, 1, 2, 3], 0, 1),
        (COV, [0, 1, 2, 2], 0, 1),
        (COV, [0, 1, 2, 3], 1, 1),
        (COV, [0, 1, 2, 3], 0, 4),
    ],
)
def test_invalid_traced_arguments_give_nan_and_a_flag(solver, cov, order, cause, effect):
    # Traced arguments pass the input checks and reach this compiled function.
    fit = restricted._fit(*map(np.asarray, (cov, order, cause, effect, 0.5)), None, solver, None)
    assert not fit.converged
    assert np.isnan(fit.rss) and np.isnan(fit.weights).all()


@pytest.mark.parametrize(
    ("wrong", "error", "message"),
    [
        ({"cov": np.ones((4, 3))}, DataError, "square"),
        ({"cov": np.full((4, 4), np.nan)}, DataError, "NaN"),
        ({"cov": np.tri(4)}, DataError, "not symmetric"),
        ({"cov": np.ones((4, 4))}, DataError, "positive definite"),
        ({"order": [0, 1, 2]}, ValueError, r"shape \(4,\)"),
        ({"order": [0.0, 1.0, 2.0, 3.0]}, ValueError, "integer"),
        ({"order": [0, 1, 1, 3]}, ValueError, "once"),
        ({"cause": 4}, ValueError, "cause must be one index"),
        ({"effect": -1}, ValueError, "effect must be one index"),
        ({"cause": "Erk"}, ValueError, "cause must be one index"),
        ({"cause": 1}, ValueError, "must differ"),
        ({"psi": [0.1, 0.2]}, ValueError, "restricted_fit_grid"),
        ({"solver": "bfgs"}, ValueError, "'path_sum' or 'reduced'"),
    ],
)
def test_bad_arguments_are_refused(wrong, error, message):
    good = {"cov": COV, "order": [0, 1, 2, 3], "cause": 0, "effect": 1, "psi": 0.5}
    with pytest.raises(error, match=message):
        restricted_fit(**good | wrong)


def test_a_grid_refuses_a_single_ordering_or_size():
    with pytest.raises(ValueError, match=r"\(orderings, 4\)"):
        restricted_fit_grid(COV, ORDERS[0], 0, 1, PSIS)
    with pytest.raises(ValueError, match="vector"):
        restricted_fit_grid(COV, ORDERS, 0, 1, 0.5)


def test_importing_changes_no_jax_setting():
    program = "import jax; old = dict(jax.config.values); import jaxci; "
    program += "assert old == {name: jax.config.values[name] for name in old}"
    subprocess.run([sys.executable, "-c", program], check=True)
