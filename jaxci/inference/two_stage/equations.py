"""The regressions of listed structures by one estimator, each fitted once for all that have it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.estimators.base import Estimator
from jaxci.fits.numerics.whitening import WhitenedFit
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.evaluation import CHUNK
from jaxci.linalg import signed_root, upper_factor
from jaxci.names import Pair
from jaxci.orderings.structures import DistinctEquations, Structures

_BLOCK = 2048  # equations
_BYTES_PER_NUMBER = 32  # of a chart, with the solver's copies
_MAX_KEPT = 2**25  # numbers, in the equations that are kept for other structures


class _Equation(NamedTuple):
    """One variable's regression on its parents. Each array but the last has d columns."""

    weights: np.ndarray
    error: np.ndarray  # the working model's, as a scale that cannot vanish
    dof: np.ndarray  # (kinds, d); infinite for an absent edge
    root: np.ndarray  # (kinds, parents, d)
    scores: np.ndarray  # (parents, units)


class Equations:
    """Fits structures, and shares each equation among all that have it.

    A weight is the slope of one column of its variable, and any others are adjusted for. A curved
    variable enters as itself only if all that is asked for is its total effect. Without its spline,
    the curve would confound any other weight.

    Attributes
    ----------
    column
        For each variable, the column whose slope is its weight.
    no_weight_out, no_weight_in
        The variables whose edges, out and in, have no single weight that a target could read.
    """

    def __init__(self, estimator: Estimator, quantities: Sequence[Quantity] = ()) -> None:
        self.estimator = estimator
        sample = estimator.sample
        columns = sample.columns
        self._owner = np.array(columns.owner or range(sample.d))
        self.column = np.arange(self._owner.max() + 1)
        self._further = np.arange(sample.d) >= len(self.column)
        self.no_weight_in = np.isin(self.column, self._owner[list(columns.contrasts.values())])
        self.no_weight_out = self.no_weight_in | np.isin(self.column, self._owner[self._further])
        is_one_total = len(quantities) == 1 and quantities[0].total_of is not None
        for part in (part for quantity in quantities for part in quantity.parts or ()):
            cause = part.pair[0]
            if not self.no_weight_out[cause] and self.column[cause] != part.column:
                raise ValueError(
                    "A target can use just one level of a category, since a variable has one "
                    "weight an edge. To compare two levels, make the column categorical, with one "
                    "of them first. For several at once, use model.regions(simultaneous=True)."
                )
            if is_one_total or self.no_weight_in[cause]:
                self.column[cause] = part.column
                own = self._owner == cause
                self._further[own] = (own & columns.other_levels(part.column))[own]
                self.no_weight_out[cause] = False
        self._signs = estimator.signs
        self.coupled = 0 if self._signs is None else len(self._signs)  # kinds of covariance
        self._kept: dict[tuple[int, bytes], _Equation] = {}
        self._size = 0

    def regression(self, edges: np.ndarray, cause: int, effect: int) -> tuple[Pair, np.ndarray]:
        """Return the pair of columns behind one weight of a graph, and the other regressors."""
        pair = int(self.column[cause]), effect
        others = edges[effect] & (np.arange(len(edges)) != cause)
        return pair, self.estimator.sample.columns.of_sets(others, pair)

    def require_memory(self, memory: int) -> None:
        """Refuse if the charts that couple the equations would not fit."""
        d = self.estimator.sample.d
        if self.coupled and _BYTES_PER_NUMBER * CHUNK * d**4 > memory:
            raise SearchLimitError(
                f"With clusters or weights, a target other than the total effect needs more than "
                f"max_memory for {d} variables. Pass upstream variables as covariates, drop those "
                "that are downstream of the target, or raise the limit."
            )

    def weights(self, structures: Structures) -> np.ndarray:
        """Return the first structure's weights."""
        equations = structures.equations()
        return np.asarray(self.estimates(equations)[0][equations.of_structures[0]])

    def estimates(self, equations: DistinctEquations) -> list[np.ndarray]:
        """Return each equation's weights, their errors, and their degrees of freedom by kind."""
        found = [one[:3] for one in self._fitted(equations)]
        return [np.array(field) for field in zip(*found, strict=True)]

    def roots(self, equations: DistinctEquations) -> np.ndarray:
        """Return the roots of n times the weights' covariances: (equations, kinds, d, d)."""
        d = equations.parents.shape[1]
        roots = np.zeros((len(equations.variable), self.estimator.n_covariances, d, d))
        for root, one in zip(roots, self._fitted(equations), strict=True):
            root[:, : one.root.shape[1]] = one.root
        return roots * math.sqrt(self.estimator.sample.n)

    def whitened_fits(self, structures: Structures, kinds: np.ndarray) -> WhitenedFit:
        """Return a chart for each structure. Its RSS is d, so that a typical error has the size 1.

        The negative `kinds` couple the equations.
        """
        count, d = structures.orders.shape
        centre = np.zeros((count, d, d))
        basis = np.zeros((count, *[d] * (4 if self.coupled else 3)))
        equations = structures.equations()
        fitted = list(self._fitted(equations))
        for row, numbers in enumerate(equations.of_structures.tolist()):
            by_variable = [fitted[number] for number in numbers]
            order, edges = structures.orders[row], structures.edges[row]
            centre[row] = [one.weights for one in by_variable]
            by_place = [by_variable[variable] for variable in order.tolist()]
            if kinds[row] < 0:
                assert self._signs is not None
                scores = np.vstack([one.scores for one in by_place])
                root = signed_root(scores.T, self._signs[kinds[row]])
                rows, columns = (index[: len(root), None] for index in np.tril_indices(d, -1))
                places, parents = edges[order].nonzero()
                basis[row, rows, columns, places, parents] = root
                continue
            for place, one in enumerate(by_place):
                block = basis[row, place, :, place] if self.coupled else basis[row, place]
                block[: one.root.shape[1]] = one.root[kinds[row]]
        basis *= math.sqrt(self.estimator.sample.n)
        places = np.argsort(structures.orders, axis=1)
        return WhitenedFit._make([centre, basis, places, np.full(count, float(d))])

    def _fitted(self, equations: DistinctEquations) -> Iterator[_Equation]:
        """Yield each equation's fit. The new ones are fitted in batches of one size."""
        variables, d = equations.variable.tolist(), equations.parents.shape[1]
        every = list(zip(variables, map(np.ndarray.tobytes, equations.parents), strict=True))
        for start in range(0, len(every), _BLOCK):
            if self._size > _MAX_KEPT:
                self._kept.clear()
                self._size = 0
            keys = every[start : start + _BLOCK]
            by_size = defaultdict(list)
            for key in sorted(set(keys) - self._kept.keys()):
                by_size[sum(key[1])].append(key)
            for batch in by_size.values():
                parents = np.frombuffer(b"".join(key[1] for key in batch), bool).reshape(-1, d)
                regressors = parents.nonzero()[1].reshape(len(batch), -1)
                last = np.column_stack([regressors, [key[0] for key in batch]])
                self._kept.update(zip(batch, self._fit(last, d), strict=True))
            yield from (self._kept[key] for key in keys)

    def _fit(self, last: np.ndarray, d: int) -> Iterator[_Equation]:
        """Regress the last column of each row on the others."""
        kinds, count = self.estimator.n_covariances, last.shape[1] - 1
        if count:
            given = self._further & (self._owner == last[:, :-1, None]).any(axis=1)
            found = self.estimator.regress(given, self.column[last], self.coupled > 0)
            roots = upper_factor(found.root[..., :-1])
        for row, parents in enumerate(last[:, :-1]):
            weights = np.zeros(d)
            dof = np.full((kinds, d), np.inf)
            root = np.zeros((kinds, count, d))
            scores = np.zeros((0, 0 if self._signs is None else self._signs.shape[1]))
            if count:
                weights[parents] = found.value[row, :-1]
                dof[:, parents] = found.dof[row]
                root[:, :, parents] = roots[row]
                scores = found.scores[row]
            self._size += root.size + scores.size
            yield _Equation(weights, np.linalg.norm(root[-1], axis=0), dof, root, scores)
