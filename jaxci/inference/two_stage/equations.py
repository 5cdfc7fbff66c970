"""The regression of each variable on its parents, for the structures of a two-stage method."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.estimators.base import Estimator
from jaxci.fits.numerics.whitening import WhitenedFit
from jaxci.inference.quantity import Quantity, is_one_total_effect
from jaxci.inference.targets.evaluation import CHUNK
from jaxci.linalg import signed_root, upper_factor
from jaxci.names import Pair
from jaxci.orderings.structures import DistinctEquations, Structures

_EQUATIONS_PER_BLOCK = 2048
_BYTES_PER_NUMBER = 32  # of a `WhitenedFit`, including the solver's copies
_MAX_CACHED_NUMBERS = 2**25  # the cache of fitted equations is cleared when it holds more


class _Equation(NamedTuple):
    """One variable's regression on its parents. Each array but `scores` has d columns."""

    weights: np.ndarray
    error: np.ndarray  # the homoscedastic standard errors, which give a scale that cannot vanish
    dof: np.ndarray  # (covariance estimates, d); infinite for an absent edge
    root: np.ndarray  # (covariance estimates, parents, d): its cross-product is the covariance
    scores: np.ndarray  # (parents, units)


class Equations:
    """Fits the equations of structures, and caches them, since many structures share each one.

    A category or a curved variable has several columns. Its weight is the slope of one of them, and
    the others are adjusted for. A curved variable enters linearly only if the one target is its own
    total effect. For any other target it keeps its spline, since the omitted curvature would
    confound the other weights.

    Attributes
    ----------
    column
        For each variable, the column whose slope is its weight.
    no_weight_out, no_weight_in
        Which variables' outgoing edges, and which variables' incoming edges, have no single weight.
    n_joint_covariances
        How many of the estimator's covariance estimates also have entries between equations.
    """

    def __init__(self, estimator: Estimator, quantities: Sequence[Quantity] = ()) -> None:
        self.estimator = estimator
        sample = estimator.sample
        columns = sample.columns
        self._variable_of_column = np.array(columns.owner or range(sample.d))
        self.column = np.arange(self._variable_of_column.max() + 1)
        self._is_extra_column = np.arange(sample.d) >= len(self.column)
        self.no_weight_in = np.isin(
            self.column, self._variable_of_column[list(columns.contrasts.values())]
        )
        self.no_weight_out = self.no_weight_in | np.isin(
            self.column, self._variable_of_column[self._is_extra_column]
        )
        is_total_effect = is_one_total_effect(quantities)
        for term in (term for quantity in quantities for term in quantity.terms or ()):
            cause = term.pair[0]
            if not self.no_weight_out[cause] and self.column[cause] != term.cause_column:
                raise ValueError(
                    "A target can use just one level of a category, since a variable has one "
                    "weight an edge. To compare two levels, make the column categorical, with one "
                    "of them first. For several at once, use model.regions(simultaneous=True)."
                )
            if is_total_effect or self.no_weight_in[cause]:
                self.column[cause] = term.cause_column
                of_cause = self._variable_of_column == cause
                self._is_extra_column[of_cause] = (
                    of_cause & columns.other_levels(term.cause_column)
                )[of_cause]
                self.no_weight_out[cause] = False
        self._signs = estimator.signs
        self.n_joint_covariances = 0 if self._signs is None else len(self._signs)
        self._cache: dict[tuple[int, bytes], _Equation] = {}
        self._cached_numbers = 0

    def regression(self, edges: np.ndarray, cause: int, effect: int) -> tuple[Pair, np.ndarray]:
        """Return the pair of columns behind one weight of a graph, and the other regressors."""
        pair = int(self.column[cause]), effect
        others = edges[effect] & (np.arange(len(edges)) != cause)
        return pair, self.estimator.sample.columns.of_sets(others, pair)

    def require_memory(self, memory: int) -> None:
        """Refuse if the joint covariances, of d⁴ numbers each, would take too much memory."""
        d = self.estimator.sample.d
        if self.n_joint_covariances and _BYTES_PER_NUMBER * CHUNK * d**4 > memory:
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
        """Return each equation's weights, standard errors and degrees of freedom."""
        by_equation = [fit[:3] for fit in self._fitted(equations)]
        return [np.array(field) for field in zip(*by_equation, strict=True)]

    def covariance_roots(self, equations: DistinctEquations) -> np.ndarray:
        """Return square roots of n times the weights' covariances.

        The shape is (equations, covariance estimates, d, d).
        """
        d = equations.parents.shape[1]
        roots = np.zeros((len(equations.variable), self.estimator.n_covariances, d, d))
        for root, fit in zip(roots, self._fitted(equations), strict=True):
            root[:, : fit.root.shape[1]] = fit.root
        return roots * math.sqrt(self.estimator.sample.n)

    def whitened_fits(
        self, structures: Structures, covariance_numbers: np.ndarray, is_joint: np.ndarray
    ) -> WhitenedFit:
        """Return each structure's fit, whitened by the covariance estimate with the given number.

        Where `is_joint`, the covariance includes the entries between equations. The field `rss` is
        set to d, which tells the solver that a typical error has the size 1.
        """
        count, d = structures.orders.shape
        centre = np.zeros((count, d, d))
        has_joint = self.n_joint_covariances > 0
        basis = np.zeros((count, *[d] * (4 if has_joint else 3)))
        equations = structures.equations()
        fitted = list(self._fitted(equations))
        for row, numbers in enumerate(equations.of_structures.tolist()):
            by_variable = [fitted[number] for number in numbers]
            order, edges = structures.orders[row], structures.edges[row]
            centre[row] = [fit.weights for fit in by_variable]
            by_position = [by_variable[variable] for variable in order.tolist()]
            if is_joint[row]:
                assert self._signs is not None
                scores = np.vstack([fit.scores for fit in by_position])
                root = signed_root(scores.T, self._signs[covariance_numbers[row]])
                rows, columns = (index[: len(root), None] for index in np.tril_indices(d, -1))
                positions, parents = edges[order].nonzero()
                basis[row, rows, columns, positions, parents] = root
                continue
            for position, fit in enumerate(by_position):
                block = basis[row, position, :, position] if has_joint else basis[row, position]
                block[: fit.root.shape[1]] = fit.root[covariance_numbers[row]]
        basis *= math.sqrt(self.estimator.sample.n)
        positions = np.argsort(structures.orders, axis=1)
        return WhitenedFit._make([centre, basis, positions, np.full(count, float(d))])

    def _fitted(self, equations: DistinctEquations) -> Iterator[_Equation]:
        """Yield each equation's fit. New ones are fitted in batches with equally many parents."""
        variables, d = equations.variable.tolist(), equations.parents.shape[1]
        all_keys = list(zip(variables, map(np.ndarray.tobytes, equations.parents), strict=True))
        for start in range(0, len(all_keys), _EQUATIONS_PER_BLOCK):
            if self._cached_numbers > _MAX_CACHED_NUMBERS:
                self._cache.clear()
                self._cached_numbers = 0
            keys = all_keys[start : start + _EQUATIONS_PER_BLOCK]
            by_size = defaultdict(list)
            for key in sorted(set(keys) - self._cache.keys()):
                by_size[sum(key[1])].append(key)
            for batch in by_size.values():
                parents = np.frombuffer(b"".join(key[1] for key in batch), bool).reshape(-1, d)
                regressors = parents.nonzero()[1].reshape(len(batch), -1)
                variable_lists = np.column_stack([regressors, [key[0] for key in batch]])
                self._cache.update(zip(batch, self._fit(variable_lists, d), strict=True))
            yield from (self._cache[key] for key in keys)

    def _fit(self, variable_lists: np.ndarray, d: int) -> Iterator[_Equation]:
        """Regress the last variable in each row of `variable_lists` on the others in that row."""
        n_covariances, count = self.estimator.n_covariances, variable_lists.shape[1] - 1
        if count:
            given = self._is_extra_column & (
                self._variable_of_column == variable_lists[:, :-1, None]
            ).any(axis=1)
            estimates = self.estimator.regress(
                given, self.column[variable_lists], self.n_joint_covariances > 0
            )
            roots = upper_factor(estimates.root[..., :-1])
        for row, parents in enumerate(variable_lists[:, :-1]):
            weights = np.zeros(d)
            dof = np.full((n_covariances, d), np.inf)
            root = np.zeros((n_covariances, count, d))
            scores = np.zeros((0, 0 if self._signs is None else self._signs.shape[1]))
            if count:
                weights[parents] = estimates.value[row, :-1]
                dof[:, parents] = estimates.dof[row]
                root[:, :, parents] = roots[row]
                scores = estimates.scores[row]
            self._cached_numbers += root.size + scores.size
            yield _Equation(weights, np.linalg.norm(root[-1], axis=0), dof, root, scores)
