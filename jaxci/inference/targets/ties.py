"""Find the structures on which the second of two targets is a linear function of the first.

That is common. With no variable between a pair, its total and direct effects are the same weight.
"""

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.inference.targets.candidates import CandidateModels
from jaxci.inference.targets.evaluation import evaluate
from jaxci.inference.targets.fits import values_on


def tie_slopes(
    pool: CandidateModels, rows: np.ndarray, value: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Return the slope of the second target against the first where they are tied, and else 0.

    Both targets vary on the structures `rows`. `value` and `slack` have one entry for each of them.
    """
    first, second = (quantity.function for quantity in pool.quantities)
    trials = _trial_slopes(pool, rows, value)
    suspects = np.isclose(trials[:, 0], trials[:, 1], rtol=1e-7, atol=0) & (trials[:, 0] != 0)
    # Rounding gives back a slope such as 1 exactly, and lets many structures share one test.
    rounded = np.array([float(f"{slope:.13g}") for slope in trials[:, 0]])
    slopes = np.zeros(len(rows))
    for slope in np.unique(rounded[suspects]):
        (group,) = (suspects & (rounded == slope)).nonzero()
        rest = values_on(pool, rows[group], Partial(_less, second, slope, first), slack[group])
        slopes[group[rest.constant]] = slope
    return slopes


def _trial_slopes(pool: CandidateModels, rows: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Return the second target's change over the first's, for two moves from each best fit."""
    d = pool.structures.orders.shape[1]
    moves = np.random.default_rng(0).normal(size=(2, d, d)) / d
    changes = np.empty((len(rows), len(moves), 2))  # structure, move, target
    for part in pool.blocks(len(rows)):
        weights = pool.weights(rows[part])
        for k, move in enumerate(moves):
            moved = weights + move * pool.structures.edges[rows[part]]
            for target, quantity in enumerate(pool.quantities):
                there = evaluate(quantity.function, moved)
                changes[part, k, target] = there - value[part, target]
    with np.errstate(all="ignore"):
        slopes = changes[:, :, 1] / changes[:, :, 0]
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _less(second: Partial, slope: Array, first: Partial, weights: Array) -> Array:
    return second(weights) - slope * first(weights)
