"""The derivatives of an endpoint of the likelihood ratio region with respect to the data.

Fix the ordering that attains the endpoint, and the best ordering. The endpoint is then smooth in
the covariance S and in the log threshold, log(limit / best RSS). With S = RᵀR, the covariance is
perturbed as Rᵀ(I + E)R. So only I + E has to be factorised, which is well conditioned even if S is
not.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.numerics.chunks import analysis_settings
from jaxci.fits.numerics.compiling import kernel
from jaxci.fits.numerics.linear_algebra import diagonal, factorise
from jaxci.fits.total_effect.reduced import radius_problem


def endpoint_gradients(
    factor: np.ndarray,
    orders: tuple[np.ndarray, np.ndarray],
    pair: tuple[int, int],
    log_threshold: float,
    side: float,
) -> tuple[np.ndarray, float]:
    """Return the endpoint's derivatives with respect to E and to the log threshold.

    `factor` is R. `orders` holds the ordering that attains the endpoint, and then the best one.
    `pair` is the cause and the effect, and `side` is −1 for the low end and 1 for the high end.
    """
    bases, uppers = np.linalg.qr(np.stack([factor[:, order] for order in orders]))
    i, j = np.argsort(orders[0])[list(pair)]
    with analysis_settings():
        by_data, by_log_threshold = _gradients(0 * factor, log_threshold, bases, uppers, i, j, side)
    return np.asarray(by_data), float(by_log_threshold)


def _endpoint(
    change: Array,
    log_threshold: Array,
    bases: Array,
    uppers: Array,
    i: Array,
    j: Array,
    side: Array,
) -> Array:
    """Return the endpoint at E = `change`, from the QR factors of R in the two orderings."""

    def perturbed_factor(basis: Array, upper: Array) -> Array:
        perturbed = jnp.eye(len(change)) + basis.T @ (change + change.T) @ basis / 2
        return upper.T @ factorise(perturbed).lower

    endpoint_factor, best_factor = jax.vmap(perturbed_factor)(bases, uppers)
    rss, best_rss = (jnp.sum(diagonal(lower) ** 2) for lower in (endpoint_factor, best_factor))
    problem = radius_problem(
        endpoint_factor, i, j, best_rss * jnp.expm1(log_threshold) - (rss - best_rss)
    )
    return problem.endpoint(problem.solve().z, side)


_gradients = kernel(jax.grad(_endpoint, argnums=(0, 1)))
