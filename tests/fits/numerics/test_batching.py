"""Batches hold no LAPACK call, which could hang them, and solve each problem as if alone."""

import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci.fits.numerics.batched_loop import GROUP, while_running
from jaxci.fits.numerics.linear_algebra import factorise, invert
from jaxci.fits.numerics.whitening import WhitenedFit
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.dense import Dense
from jaxci.fits.targets.functions import as_function, stack
from jaxci.inference.likelihood_ratio import endpoint_gradients
from jaxci.inference.likelihood_ratio.search import segment_fits
from jaxci.inference.targets import evaluation, solving
from jaxci.targets import MediatedEffect
from tests.fits import test_oracle as oracle

ORDER = np.arange(4)
MASK = np.ones((4, 4), bool)
TARGET = MediatedEffect(0, 3, through=[1])
SCALARS = {
    "path_sum": lambda s: jaxci.restricted_fit(s, ORDER, 0, 3, 1.0).rss,
    "reduced": lambda s: jaxci.restricted_fit(s, ORDER, 0, 3, 1.0, "reduced").rss,
    "constrained": lambda s: (
        jaxci.constrained_fit(s, ORDER, TARGET, 1.0, mask=MASK, inequality=lambda b: b[3]).rss
    ),
    "range": lambda s: jaxci.constrained_interval(s, ORDER, TARGET, 9.0, bounds=(0, 1)).high,
    "interval": lambda s: jaxci.lrt_interval(s, 100, [ORDER], 0, 3).high,
}


def assert_no_lapack(function, *arguments):
    assert "lapack" not in jax.jit(function).lower(*arguments).as_text()


def test_the_check_for_lapack_can_fail():
    with pytest.raises(AssertionError):
        assert_no_lapack(jnp.linalg.cholesky, np.eye(4))


@pytest.mark.parametrize("name", SCALARS)
@pytest.mark.slow
def test_no_lapack_in_a_value_or_its_two_derivatives(name):
    def all_three(cov):
        return jax.jvp(jax.value_and_grad(SCALARS[name]), (cov,), (cov,))

    assert_no_lapack(jax.vmap(all_three), np.ones((2, 4, 4)))


def test_no_lapack_in_the_batches_of_an_analysis():
    target = as_function(TARGET, 4, float)
    ones = np.ones(2)
    fields = np.ones((2, 4, 4)), np.ones((2, 4, 4, 4)), np.tile(ORDER, (2, 1)), ones
    assert_no_lapack(evaluation._constancy, target, ones, *fields)
    further = solving.ConstraintFunctions(target, as_function(lambda b: b[3, 0] ** 2, 4, float))
    box = Box(np.ones((2, 4, 4, 4)), *[fields[0]] * 3, ones)
    assert_no_lapack(evaluation._values_and_errors, stack(target), *fields)
    assert_no_lapack(solving._fits, target, further, ones > 0, Dense(WhitenedFit(*fields)), ones)
    assert_no_lapack(solving._ranges, target, further, ones > 0, box, ones, np.ones((2, 2)), None)
    for kernel in (
        segment_fits._widest,
        segment_fits._cheapest,
        segment_fits._cheapest_by_path_sum,
    ):
        assert_no_lapack(kernel.__wrapped__, np.ones((2, 17)))
    pair = np.ones((2, 4, 4))
    assert_no_lapack(
        endpoint_gradients._gradients.__wrapped__, np.eye(4), 0.1, pair, pair, 0, 3, 1.0
    )


@jax.jit
def solve(matrix, right):
    """Not a solve at all, but named like one."""
    return matrix @ right


@jax.jit
def inv(matrix, power):
    return matrix**power


LINEAR_ALGEBRA = {
    "inv": jnp.linalg.inv,
    "solve": lambda a: jnp.linalg.solve(a, a[0] + 1),
    "solve, integers": lambda a: jnp.linalg.solve(a, jnp.arange(8).reshape(4, 2).astype(a.dtype)),
    "mapped inv": lambda a: jax.vmap(jnp.linalg.inv)(jnp.stack([a, a.T])),
    "stacked inv": lambda a: jnp.linalg.inv(jnp.stack([a, a.T])),
    "mapped solve": lambda a: jax.vmap(jnp.linalg.solve)(jnp.stack([a, a.T]), a[:2]),
    "checkpoint": jax.checkpoint(jnp.linalg.inv),
    "power": lambda a: jnp.linalg.matrix_power(a, -2),
    "scipy inv": jax.scipy.linalg.inv,
    "scipy solve": jax.jit(lambda a: jax.scipy.linalg.solve(a, a.T)),
    "lower": lambda a: jax.scipy.linalg.solve_triangular(a, a[0], lower=True, unit_diagonal=True),
    "transposed": lambda a: jax.scipy.linalg.solve_triangular(a, a, trans="T"),
    "from the right": lambda a: jax.lax.linalg.triangular_solve(a, a[:2]),
    "a namesake": lambda a: solve(a, a[0]) + inv(a, 2.0)[0],
}


@pytest.mark.parametrize("name", LINEAR_ALGEBRA)
@pytest.mark.slow
def test_solves_in_a_users_target_keep_their_values_without_lapack(name):
    def target(weights):
        return jnp.sum(jnp.sin(LINEAR_ALGEBRA[name](2 * jnp.eye(4) - weights)))

    weights = np.random.default_rng(0).normal(size=(4, 4)) / 2
    program = jax.value_and_grad(as_function(target, 4, float))
    for found, expected in zip(program(weights), jax.value_and_grad(target)(weights), strict=True):
        np.testing.assert_allclose(found, expected, 1e-10, 1e-12)
    assert_no_lapack(program, weights)


@pytest.mark.slow
def test_a_large_batch_of_gradients_returns():
    program = """
import jax, numpy as np, jaxci
jax.config.update("jax_enable_x64", True)
rows = np.random.default_rng(0).normal(size=(400, 200, 12))
covs = rows.swapaxes(1, 2) @ rows / 200
rss = lambda s: jaxci.restricted_fit(s, np.arange(12), 0, 11, 1.0).rss
slopes, values = jax.jit(jax.vmap(jax.value_and_grad(rss)))(covs)[::-1]
np.testing.assert_allclose((slopes * covs).sum(axis=(1, 2)), values, rtol=1e-8)  # by homogeneity
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_the_factorisations_agree_with_numpy():
    cov = oracle.random_cov(0)
    lower, inverse = factorise(cov)
    np.testing.assert_allclose(lower, np.linalg.cholesky(cov), rtol=1e-12)
    np.testing.assert_allclose(inverse @ lower, np.eye(4), atol=1e-12)
    needs_pivots = np.fliplr(np.triu(cov))[::-1, ::-1] * (1 - np.eye(4))
    needs_pivots += np.roll(np.eye(4), 1, axis=0)
    np.testing.assert_allclose(invert(needs_pivots), np.linalg.inv(needs_pivots), atol=1e-10)


class Sum(NamedTuple):
    total: jax.Array
    running: jax.Array


def test_loops_that_end_at_different_times_under_two_vmaps():
    def first_multiple(size, least, offset):
        def add(problem, state):
            total = state.total + problem[0]
            return Sum(total, total < problem[1] + problem[2])

        return while_running(add, (size, least, offset), Sum(jnp.zeros((), int), least > 0)).total

    sizes, leasts = np.arange(1, 6), np.arange(GROUP + 1)
    grid = jax.vmap(jax.vmap(first_multiple, (None, 0, None)), (0, None, None))(sizes, leasts, 3)
    expected = -(-(leasts + 3) // sizes[:, None]) * sizes[:, None] * (leasts > 0)
    np.testing.assert_array_equal(grid, expected)


def test_a_solve_in_mixed_precision_takes_the_higher():
    matrix = np.float32(3 * np.eye(4) + 1)
    with jax.numpy_dtype_promotion("standard"):
        target = as_function(lambda b: jnp.linalg.solve(matrix, b)[0, 0], 4, float)
    assert target(np.ones((4, 4))) == pytest.approx(1 / 7, rel=1e-13)
