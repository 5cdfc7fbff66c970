"""The greedy order, and a variable's residual variance when some parents are forbidden."""

import numpy as np

from jaxci.knowledge.rules import Rules
from jaxci.linalg import cholesky_columns


def greedy_order(factor: np.ndarray, rules: Rules) -> np.ndarray:
    """Repeatedly place the admissible variable with the least residual variance.

    This is the top-down method of Chen, Drton and Wang (2019), arXiv:1807.03419.
    """
    d = len(factor)
    residuals = factor.T.copy()  # one row a variable
    unplaced = np.ones((1, d), bool)
    order = np.empty(d, int)
    for place in range(d):
        variances = np.vecdot(residuals, residuals)
        (candidates,) = rules.may_come_next(unplaced)[0].nonzero()
        costs = variances[candidates]
        if rules.forbidden is not None:
            costs = step_costs(factor, rules, ~unplaced, 0 * candidates, candidates, costs)
        order[place] = chosen = candidates[costs.argmin()]
        unplaced[0, chosen] = False
        pivot = residuals[chosen]
        residuals -= (residuals @ pivot / variances[chosen])[:, None] * pivot
        residuals[chosen] = 0
    return order


def step_costs(
    factor: np.ndarray,
    rules: Rules,
    members: np.ndarray,
    source: np.ndarray,
    variable: np.ndarray,
    variances: np.ndarray,
) -> np.ndarray:
    """Return the steps' `variances`, raised where the set holds a forbidden parent.

    `members` has shape (sets, d). Step s places ``variable[s]`` after the set ``source[s]``.
    """
    if rules.forbidden is None:
        return variances
    changed = np.flatnonzero((members @ rules.forbidden.T)[source, variable])
    child = variable[changed]
    parents = members[source[changed]] & ~rules.forbidden[child]
    costs = variances.copy()
    costs[changed] = variances_given(factor, parents, child)
    return costs


def variances_given(factor: np.ndarray, parents: np.ndarray, child: np.ndarray) -> np.ndarray:
    """Return each child's variance given the parents that its row marks."""
    return cholesky_columns(factor, parents, child)[np.arange(len(child)), child] ** 2
