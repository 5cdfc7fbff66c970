"""Why a fit failed, and that a failure does not affect the other fits of a batch."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxci
from jaxci import Status
from jaxci.targets import TotalEffect
from tests.fits import test_oracle as oracle

ORDER = np.arange(3)
TOTAL = TotalEffect(0, 2)
FITS = {
    "restricted": lambda *x: jaxci.restricted_fit(*x[:2], 0, 2, x[2], "reduced"),
    "general": lambda *x: jaxci.constrained_fit(*x[:2], TOTAL, x[2]),
    "bounded": lambda *x: jaxci.constrained_fit(*x[:2], TOTAL, x[2], bounds=(-1, 1)),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_each_fit_of_a_batch_has_its_own_status_and_gradient(name):
    covs = np.array([np.eye(3), np.eye(3), np.ones((3, 3)), np.eye(3), np.eye(3)])
    orders = np.array([ORDER, ORDER[::-1], ORDER, [0, 0, 2], ORDER])
    psis = np.array([0, 0.5, 0, 0, np.nan])

    def total(a):
        fit = jax.vmap(FITS[name])(a * covs, orders, psis)
        return jnp.where(fit.status == Status.CONVERGED, fit.rss, 0).sum(), fit

    slope, fit = jax.jit(jax.grad(total, has_aux=True), compiler_options=oracle.QUICK)(1.0)
    assert slope == pytest.approx(3)
    expected = [Status.CONVERGED, Status.INFEASIBLE, *[Status.INVALID] * 3]
    assert fit.status.tolist() == expected
    _weights, _rss, _converged, _iterations = fit
    for k, status in enumerate(expected):
        assert pickle.loads(pickle.dumps(jaxci.Fit(*(field[k] for field in fit)))).status is status


@pytest.mark.parametrize("bounds", [None, (-1, 1)])
def test_a_fit_that_gives_up_is_not_called_infeasible(bounds):
    def misleading(b):  # 0.5 is in its range, but its gradient points the wrong way
        return jax.lax.stop_gradient(2 * b[1, 0]) - b[1, 0] + 0 * b[2, 0] ** 2

    found = jaxci.constrained_fit(np.eye(3), ORDER, misleading, 0.5, bounds=bounds)
    assert found.status is Status.STALLED and found.rss == np.inf and np.isnan(found.weights).all()


def test_an_optimizer_that_does_not_converge():
    found = jaxci.restricted_fit(
        oracle.random_cov(0), range(4), 0, 3, 2.0, optimizer=optax.sgd(0.0)
    )
    assert found.status is Status.STALLED


@pytest.mark.slow
def test_an_invalid_covariance_puts_no_nan_into_the_gradient_of_a_batch():
    def free(cov):
        found = jaxci.unrestricted_fit(cov, ORDER, mask=np.ones((3, 3)))
        return jnp.where(found.converged, found.rss, 0)

    def end(cov):
        found = jaxci.lrt_interval(cov, 100, [ORDER], 0, 2)
        return jnp.where(found.converged, found.high, 0)

    covs = np.array([np.eye(3), np.ones((3, 3))])
    # The interval does not depend on the scale.
    for function, expected in ((free, 3), (end, 0)):
        slope = jax.grad(lambda a, function=function: jax.vmap(function)(a * covs).sum())
        assert jax.jit(slope, compiler_options=oracle.QUICK)(1.0) == pytest.approx(
            expected, abs=1e-9
        )


def test_float32_with_a_line_search_while_float64_is_enabled():
    cov = oracle.random_cov(0)
    expected = jaxci.restricted_fit(cov, range(4), 0, 3, 1.0, "reduced").rss
    found = jaxci.restricted_fit(
        np.float32(cov), range(4), 0, 3, np.float32(1), optimizer=optax.lbfgs()
    )
    assert found.converged and found.rss.dtype == np.float32
    assert float(found.rss) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize("clean", [np.nan_to_num, jnp.nan_to_num, np.negative, np.float32])
def test_the_status_survives_what_is_done_to_the_weights(clean):
    def misleading(b):
        return jax.lax.stop_gradient(2 * b[1, 0]) - b[1, 0] + 0 * b[2, 0] ** 2

    fits = {
        Status.CONVERGED: FITS["bounded"](np.eye(3), ORDER, 0.5),
        Status.INFEASIBLE: FITS["bounded"](np.eye(3), ORDER, 5.0),
        Status.STALLED: jaxci.constrained_fit(np.eye(3), ORDER, misleading, 0.5),
        Status.INVALID: jax.jit(FITS["restricted"])(np.ones((3, 3)), ORDER, 0.5),
    }
    reversed_order = FITS["restricted"](np.eye(3), ORDER[::-1], 0.5)
    for status, fit in [*fits.items(), (Status.INFEASIBLE, reversed_order)]:
        assert fit._replace(weights=clean(fit.weights)).status is status
        assert jax.tree.map(jnp.nan_to_num, fit).status is status
