"""How an endpoint of the likelihood ratio region moves with the data.

Once its own ordering and the best ordering are fixed, the endpoint is smooth in S and in the
headroom log(T / RSS*). S is perturbed as Rᵀ(I + E)R, which is as well conditioned as the identity.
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
    """Return the derivatives in E and in the headroom.

    `orders` are the endpoint's own ordering and the best one. `side` is −1 or 1.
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
    def moved_factor(basis: Array, upper: Array) -> Array:
        moved = jnp.eye(len(change)) + basis.T @ (change + change.T) @ basis / 2
        return upper.T @ factorise(moved).lower

    own, best = jax.vmap(moved_factor)(bases, uppers)
    rss, least = (jnp.sum(diagonal(lower) ** 2) for lower in (own, best))
    reach = radius_problem(own, i, j, least * jnp.expm1(log_threshold) - (rss - least))
    return reach.endpoint(reach.solve().z, side)


_gradients = kernel(jax.grad(_endpoint, argnums=(0, 1)))
