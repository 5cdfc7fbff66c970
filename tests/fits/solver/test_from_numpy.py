"""Targets that are flat at the estimate, constant up to rounding, or vectors."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci.fits.numerics.whitening import WhitenedFit, whitened_fit
from jaxci.fits.solver.dense import Dense
from jaxci.fits.targets.functions import as_function, stack
from jaxci.inference.targets import evaluation, solving
from jaxci.targets import DirectEffect

WEIGHTS = np.tril(np.full((4, 4), 0.5), -1)
TOTAL = np.linalg.inv(np.eye(4) - WEIGHTS)
COV = TOTAL @ TOTAL.T
MODEL = jaxci.fit_covariance(COV, 3000)


def hinge(slopes, threshold, tilt=0.0):
    """Return a target that is zero up to a threshold. All such targets share one program."""
    return lambda b: jax.nn.relu(jnp.sum(slopes * b) - threshold) ** 2 + tilt * b[3, 2]


def on_edges(*edges):
    slopes = np.zeros((4, 4))
    for cause, effect, slope in edges:
        slopes[effect, cause] = slope
    return slopes


def whitened_fits_of(*orders):
    fields = jax.jit(jax.vmap(whitened_fit, (None, 0, None)))(COV, np.array(orders), None)
    return WhitenedFit(*map(np.asarray, fields))


@pytest.mark.slow
def test_a_threshold_on_one_weight():
    ((low, _),) = MODEL.region(0, 1).intervals
    assert low == pytest.approx(0.4438, abs=1e-4)
    region = MODEL.target_region(hinge(on_edges((0, 1, -1)), -0.46))
    np.testing.assert_allclose(region.intervals, [(0, (0.46 - low) ** 2)], rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("share", [0.5, 0.99, 1.01])
@pytest.mark.parametrize("seed", range(3))
def test_a_threshold_on_a_sum_that_few_accepted_fits_cross(seed, share):
    slopes = np.tril(np.random.default_rng(seed).normal(size=(4, 4)), -1)
    # A linear function's range over an ellipsoid is known.
    square = sum(slopes[k, :k] @ np.linalg.solve(COV[:k, :k], slopes[k, :k]) for k in (1, 2, 3))
    half_width = np.sqrt(0.003 * square)
    target = as_function(hinge(slopes, np.sum(slopes * WEIGHTS) + share * half_width), 4, float)
    fits, slack = whitened_fits_of([0, 1, 2, 3]), np.array([0.003])
    assert not evaluation.values(fits, target, slack)[1].any()
    low, high, converged = solving.ranges(Dense(fits), target, slack)
    assert converged.all() and low == 0
    np.testing.assert_allclose(high, (max(1 - share, 0) * half_width) ** 2, rtol=1e-6)


def test_a_threshold_hidden_behind_a_slope():
    region = MODEL.target_region(hinge(on_edges((0, 1, -100)), -45.0, tilt=1e-3))
    ((low, _),) = MODEL.region(0, 1).intervals
    assert region.intervals[0][1] == pytest.approx((45 - 100 * low) ** 2 + 5e-4, rel=1e-6)


def test_a_fit_crosses_a_plateau_to_its_value():
    fit = jaxci.constrained_fit(COV, [0, 1, 2, 3], hinge(on_edges((0, 1, -1)), 2.0), 0.25)
    assert fit.converged and float(fit.rss) == pytest.approx(4 + 3.0**2)


def test_an_entry_of_an_inverse_is_constant_where_no_path_leads():
    target = as_function(lambda b: jnp.linalg.inv(jnp.eye(4) - 3 * b)[1, 2], 4, float)
    value, constant = evaluation.values(
        whitened_fits_of([3, 1, 0, 2], [2, 0, 1, 3]), target, np.ones(2)
    )
    assert constant.tolist() == [True, False] and value[0] == 0


def test_a_constant_component_must_match_and_is_otherwise_ignored():
    target = stack(*(as_function(DirectEffect(*pair), 4, float) for pair in [(0, 1), (2, 3)]))
    fits = whitened_fits_of([0, 1, 2, 3], [0, 1, 3, 2], [0, 1, 3, 2])
    found = solving.increases(Dense(fits), target, np.array([[0.7, 0.8], [0.7, 0.0], [0.7, 0.8]]))
    # Moving a weight by δ adds δ² times its cause's residual variance, here 1, to the RSS.
    np.testing.assert_allclose(found, [0.2**2 + 0.3**2, 0.2**2, np.inf])


def ellipsoid(coupled, order=(2, 0, 3, 1)):
    """Return a whitened fit of deficient rank, and the weights' Jacobian in the change X."""
    place = np.argsort(order)
    edges = np.arange(4)[:, None] > place[None, :]  # rows by position, columns by variable
    dense = np.random.default_rng(1).normal(size=(4, 4, 4, 4)) * edges
    dense *= np.tri(4, k=-1)[:, :, None, None]
    dense[3, 1] = 0
    if not coupled:
        dense *= np.eye(4)[:, None, :, None]
    basis = dense if coupled else dense.sum(axis=2)
    whitened = WhitenedFit(0.5 * edges[place], basis, place, np.array(4.0))
    return WhitenedFit(*(field[None] for field in whitened)), dense[:, :, place]


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.slow
def test_a_linear_target_on_any_ellipsoid(coupled):
    fits, derivatives = ellipsoid(coupled)
    slopes = on_edges((2, 0, 1.0), (0, 1, -2.0), (3, 1, 0.5))
    target = as_function(lambda b: jnp.sum(slopes * b), 4, float)
    deviation = np.linalg.norm(np.sum(derivatives * slopes, axis=(2, 3)))
    value, constant = evaluation.values(fits, target, np.array([0.01]))
    assert value == pytest.approx(-0.25) and not constant
    low, high, converged = solving.ranges(Dense(fits), target, np.array([0.01]))
    assert converged
    np.testing.assert_allclose([*low, *high], -0.25 + np.array([-0.1, 0.1]) * deviation, rtol=1e-9)
    np.testing.assert_allclose(
        solving.increases(Dense(fits), target, np.ones(1)), (1.25 / deviation) ** 2
    )


@pytest.mark.parametrize("coupled", [False, True])
def test_each_weight_has_its_steepest_direction(coupled):
    fits, derivatives = ellipsoid(coupled)
    whitened = WhitenedFit(*(jnp.asarray(field[0]) for field in fits))
    along = jax.jit(jax.vmap(lambda one: whitened.at(whitened.direction(one)) - whitened.centre))
    moves = np.asarray(along(np.vstack([np.eye(16), -np.eye(16)]).reshape(32, 4, 4)))
    steepest = np.linalg.norm(derivatives, axis=(0, 1))
    np.testing.assert_allclose([moves.max(axis=0), -moves.min(axis=0)], [steepest, steepest])


STEEP = jaxci.fit_covariance([[1, 4], [4, 17]], 1000)


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e30])
@pytest.mark.slow
def test_scaling_a_tiny_target_only_scales_its_region(scale):
    def target(b):
        return scale * jnp.exp(-10 * b[1, 0])

    ends = scale * np.exp(-10 * np.array(STEEP.region(0, 1).intervals[0][::-1]))
    np.testing.assert_allclose(STEEP.target_region(target).intervals, [ends], rtol=1e-8)
    assert STEEP.target_pvalue(target, ends[1]) == pytest.approx(0.05, rel=1e-6)
    with warnings.catch_warnings(), jax.debug_nans(True), jax.debug_infs(True):
        warnings.simplefilter("ignore", jaxci.SearchLimitWarning)  # the p-value is only a bound
        assert STEEP.target_pvalue(target, -scale) <= 0.05


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_weight_in_any_units_is_not_taken_for_a_constant(unit):
    fits, derivatives = ellipsoid(coupled=True)
    fits = fits._replace(centre=unit * fits.centre, basis=unit * fits.basis)
    deviation = np.linalg.norm(derivatives[:, :, 1, 0])
    # The same program as that of the linear target above.
    slopes = on_edges((0, 1, 1.0))
    target = as_function(lambda b: jnp.sum(slopes * b), 4, float)
    value, constant = evaluation.values(fits, target, np.array([0.01]))
    assert value == 0.5 * unit and not constant
    _, high, _ = solving.ranges(Dense(fits), target, np.array([0.01]))
    np.testing.assert_allclose(high, unit * (0.5 + 0.1 * deviation), rtol=1e-9)
    np.testing.assert_allclose(
        solving.increases(Dense(fits), target, np.zeros(1)), (0.5 / deviation) ** 2
    )
