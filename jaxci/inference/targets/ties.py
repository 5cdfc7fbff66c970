"""Find the structures on which two targets are tied: the second is a linear function of the first.

That is common. With no variable between a pair, its total and direct effects are the same weight.
"""

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.inference.targets.candidates import CandidateModels
from jaxci.inference.targets.evaluation import evaluate
from jaxci.inference.targets.fits import values_on


def tie_slopes(
    candidates: CandidateModels, rows: np.ndarray, value: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Return the slope of the second target against the first where they are tied, and else 0.

    Both targets vary on the structures `rows`. `value` and `slack` have one entry for each of them.
    A tie is suspected if two random moves of the weights give the same slope. It is confirmed if
    the second target minus that slope times the first is constant.
    """
    first, second = (quantity.function for quantity in candidates.quantities)
    trials = _trial_slopes(candidates, rows, value)
    suspected = np.isclose(trials[:, 0], trials[:, 1], rtol=1e-7, atol=0) & (trials[:, 0] != 0)
    # Rounding recovers a slope such as 1 exactly, and lets many structures share one check.
    rounded = np.array([float(f"{slope:.13g}") for slope in trials[:, 0]])
    slopes = np.zeros(len(rows))
    for slope in np.unique(rounded[suspected]):
        (group,) = (suspected & (rounded == slope)).nonzero()
        residual = Partial(_residual, second, slope, first)
        is_tied = values_on(candidates, rows[group], residual, slack[group]).constant
        slopes[group[is_tied]] = slope
    return slopes


def _trial_slopes(candidates: CandidateModels, rows: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Return the second target's change over the first's, for two moves from each best fit."""
    d = candidates.structures.orders.shape[1]
    moves = np.random.default_rng(0).normal(size=(2, d, d)) / d
    changes = np.empty((len(rows), len(moves), 2))  # structure, move, target
    for block in candidates.blocks(len(rows)):
        weights = candidates.weights(rows[block])
        for k, move in enumerate(moves):
            moved = weights + move * candidates.structures.edges[rows[block]]
            for target, quantity in enumerate(candidates.quantities):
                moved_value = evaluate(quantity.function, moved)
                changes[block, k, target] = moved_value - value[block, target]
    with np.errstate(all="ignore"):
        slopes = changes[:, :, 1] / changes[:, :, 0]
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _residual(second: Partial, slope: Array, first: Partial, weights: Array) -> Array:
    return second(weights) - slope * first(weights)
