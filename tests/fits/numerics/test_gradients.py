"""Implicit derivatives of the fits, under `jit` and `vmap`, against finite differences."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxci import constrained_fit, restricted_fit
from jaxci.targets import TotalEffect
from tests.fits import test_oracle as oracle

COV = oracle.random_cov(3)
CAUSE, EFFECT = 0, 3
FITS = {
    "path_sum": lambda cov, order, psi: restricted_fit(cov, order, CAUSE, EFFECT, psi, "path_sum"),
    "reduced": lambda cov, order, psi: restricted_fit(cov, order, CAUSE, EFFECT, psi, "reduced"),
    "constrained": lambda cov, order, psi: constrained_fit(
        cov, order, TotalEffect(CAUSE, EFFECT), psi
    ),
}
CASES = {
    "two mediators": (COV, [0, 2, 1, 3], 0.8),
    "far from the estimate": (COV, [0, 1, 2, 3], -6.0),
    "masked on both sides": (COV, [1, 0, 3, 2], -0.4),
    "at the estimate": (COV, [0, 1, 2, 3], COV[3, 0] / COV[0, 0]),
    "at an estimate of exactly zero": (np.diag([1.0, 2, 3, 4]), [0, 1, 2, 3], 0.0),
    "zero loadings": (np.diag([1.0, 2, 3, 4]), [0, 1, 2, 3], 0.3),
    "effect first": (COV, [3, 1, 0, 2], 0.0),
}


def outputs(name, cov, order, psi):
    fit = FITS[name](cov, order, psi)
    return jnp.append(fit.rss, fit.weights)


@cache
def derivatives(name):
    """Return each mode's derivatives by (cov, ψ). The batch's last problem has no finite fit."""

    def all_modes(*arguments):
        def function(*arguments):
            return outputs(name, *arguments)

        modes = {"jacfwd": jax.jacfwd(function, (0, 2)), "jacrev": jax.jacrev(function, (0, 2))}
        if name == "reduced":  # `grad` uses the same rules as `jacrev`, and each mode compiles anew
            modes["grad"] = jax.grad(lambda *arguments: function(*arguments)[0], (0, 2))
        return {mode: derivative(*arguments) for mode, derivative in modes.items()}

    batch = map(np.array, zip(*CASES.values(), (COV, [3, 1, 0, 2], 1.0), strict=True))
    compiled = jax.jit(jax.vmap(all_modes), compiler_options=oracle.QUICK)
    return jax.tree.map(np.asarray, compiled(*batch))


@cache
def finite_differences(case, step=1e-5):
    cov, order, psi = CASES[case]

    def slope(change, move):
        ahead, behind = (
            np.asarray(outputs("reduced", cov + h * change, order, psi + h * move))
            for h in (step, -step)
        )
        return (ahead - behind) / (2 * step)

    by_cov = np.stack([slope(unit.reshape(4, 4), 0) for unit in np.eye(16)], axis=1)
    # With the effect first, no other ψ has a fit.
    by_psi = np.zeros(17) if case == "effect first" else slope(0, 1)
    return by_cov.reshape(17, 4, 4), by_psi


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_derivatives_of_rss_and_weights_match_finite_differences(name, case):
    problem = list(CASES).index(case)
    for mode, found in derivatives(name).items():
        for actual, expected in zip(found, finite_differences(case), strict=True):
            expected = expected[0] if mode == "grad" else expected
            np.testing.assert_allclose(
                actual[problem], expected, rtol=1e-5, atol=1e-6, err_msg=mode
            )


@pytest.mark.parametrize("name", FITS)
def test_no_derivative_is_nan_even_where_there_is_no_fit(name):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives(name)))


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_second_derivatives_match_finite_differences(name):
    change = oracle.random_cov(1) / 10

    def along(step):
        return outputs(name, COV + step * change, [0, 2, 1, 3], 0.8 + step)

    _, _, second = jax.jit(oracle.two_derivatives(along), compiler_options=oracle.QUICK)(0.0)
    ahead, here, behind = (
        outputs("reduced", COV + h * change, [0, 2, 1, 3], 0.8 + h) for h in (1e-3, 0, -1e-3)
    )
    np.testing.assert_allclose(second, (ahead - 2 * here + behind) / 1e-6, rtol=1e-4, atol=1e-4)
