"""The least-squares fit of a structure, and the sandwich ellipsoid around it as a chart.

With V the sandwich covariance of the weights, the fits B = B̂ + √(n V) x make a chart in which
n ‖x‖² is the Wald statistic. For independent rows of equal weight, V has one block for each
equation. With clusters or weights it also has the blocks between them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxci.fits.numerics.chart import Chart
from jaxci.linalg import upper_factor
from jaxci.methods.robust.regressions import Sandwich, effective_dof
from jaxci.methods.robust.unit_terms import Directions, all_terms
from jaxci.search.orderings.structures import Structures

_MOST_KEPT = 2**25  # numbers, in the equations that are kept for other structures


class Equation(NamedTuple):
    """One variable's regression on its parents. Each array has one column a parent."""

    weights: np.ndarray
    root: np.ndarray  # its cross-product is V; where equations are coupled, one row a unit
    error: np.ndarray  # the classical standard error, as a scale that cannot vanish
    dof: np.ndarray  # NaN for a weight that rests on one cluster


class Estimates(NamedTuple):
    """The weights of some structures: (structures, d, d). An absent edge has infinite dof."""

    weights: np.ndarray
    error: np.ndarray
    dof: np.ndarray


class Equations:
    """Fits structures, and shares each equation among all that have it."""

    def __init__(self, sandwich: Sandwich) -> None:
        self.sandwich = sandwich
        self.coupled = not sandwich.sample.is_simple
        self._kept: dict[tuple[int, bytes], Equation] = {}
        self._size = 0

    def estimates(self, structures: Structures) -> Estimates:
        """Return each structure's weights, their classical errors and degrees of freedom."""
        found = Estimates(*np.zeros((3, *structures.edges.shape)))
        found.dof[:] = np.inf
        for row, variable in np.argwhere(structures.edges.any(axis=2)).tolist():
            parents = structures.edges[row, variable]
            weights, _, error, dof = self._equation(variable, parents)
            for field, values in zip(found, (weights, error, dof), strict=True):
                field[row, variable][parents] = values
        return found

    def charts(self, structures: Structures) -> Chart:
        """Return each structure's chart. Its RSS is d, so that a typical error has the size 1."""
        count, d = structures.orders.shape
        centre = np.zeros((count, d, d))
        basis = np.zeros((count, *[d] * (4 if self.coupled else 3)))
        for row, (order, edges) in enumerate(zip(structures.orders, structures.edges, strict=True)):
            roots = {}
            for place, variable in enumerate(order.tolist()):
                if edges[variable].any():
                    equation = self._equation(variable, edges[variable])
                    centre[row, variable][edges[variable]] = equation.weights
                    roots[place] = equation.root
            (_fill_coupled if self.coupled else _fill_blocks)(basis[row], roots, edges[order])
        basis *= math.sqrt(self.sandwich.sample.n)
        places = np.argsort(structures.orders, axis=1)
        return Chart._make([centre, basis, places, np.full(count, float(d))])

    def _equation(self, variable: int, parents: np.ndarray) -> Equation:
        key = variable, parents.tobytes()
        if key not in self._kept:
            if self._size > _MOST_KEPT:
                self._kept.clear()
                self._size = 0
            self._kept[key] = self._fit(variable, np.flatnonzero(parents))
            self._size += self._kept[key].root.size
        return self._kept[key]

    def _fit(self, variable: int, parents: np.ndarray) -> Equation:
        basis, upper = self.sandwich.decompose(np.append(parents, variable))
        inverse = solve_triangular(upper[:-1, :-1], np.eye(len(parents)), check_finite=False)
        residual_dof = self.sandwich.sample.dof - len(parents)
        root = inverse.T * upper[-1, -1] / math.sqrt(residual_dof)
        error = np.linalg.norm(root, axis=0)
        dof = np.full(len(parents), float(residual_dof))
        units = self.sandwich.units
        if units is not None:
            # A row of the inverse gives the direction of a parent's residual on the other parents.
            lengths = np.linalg.norm(inverse, axis=1, keepdims=True)
            slopes = inverse / lengths @ basis[:-1]
            terms = all_terms(units, Directions(basis[None, :-1], slopes[None], basis[None, -1]))
            root = (terms.score[0] * lengths * upper[-1, -1]).T
            dof = effective_dof(np.vecdot(terms.share[0], terms.share[0]))
            dof[np.isnan(root).any(axis=0)] = np.nan
            root = np.nan_to_num(root) if self.coupled else upper_factor(root)
        return Equation(inverse @ upper[:-1, -1], root, error, dof)


def _fill_blocks(basis: np.ndarray, roots: dict[int, np.ndarray], parents: np.ndarray) -> None:
    """Give each equation its own directions. `roots` and `parents` go by place in the ordering."""
    for place, root in roots.items():
        basis[place, : len(root)][:, parents[place]] = root


def _fill_coupled(basis: np.ndarray, roots: dict[int, np.ndarray], parents: np.ndarray) -> None:
    """Give the chart's coordinates directions that move all the equations at once."""
    if roots:
        root = upper_factor(np.hstack(list(roots.values())))
        rows, columns = (index[: len(root), None] for index in np.tril_indices(len(parents), -1))
        basis[rows, columns, *parents.nonzero()] = root
