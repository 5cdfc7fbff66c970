"""The possible structures, each with ellipsoids of accepted weights, as a `Pool`.

With V a covariance of the weights, the fits B = B̂ + √(n V) x make a chart in which n ‖x‖² is the
Wald statistic. A structure has one chart for each kind of covariance that the estimator gives, so
its interval is the widest of them. V has one block for each equation. If the equations' estimates
are correlated, further charts also have the blocks between them.

A chart accepts a fit at the level α if its structure is possible at `share` · α, and the Wald
statistic is within the F quantile at the rest of α. The excess of a fit is −2 log p, for the
largest such level p.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv, betaincinv, fdtrc

from jaxci.batches.charts import CHUNK, gradients
from jaxci.checks.few_rows import Slope
from jaxci.errors import SearchLimitError
from jaxci.fits.numerics.chart import Chart
from jaxci.linalg import signed_root, upper_factor
from jaxci.methods.any_target.pool import FITS_A_FAR_RANGE, Pool, most_structures
from jaxci.methods.any_target.quantity import Quantity
from jaxci.methods.base import Pair
from jaxci.methods.engine.estimators import Estimator
from jaxci.methods.engine.families import Family
from jaxci.precision import LEAST_PVALUE, TIE
from jaxci.search.orderings.space import FAR_WORK
from jaxci.search.orderings.structures import Structures

_FAR_LEVELS = (1e-6, 1e-30, 0.0)  # rejected values are tested down to these shares of alpha
_BLOCK = 256  # structures
_MOST_COST = 1e6
_BYTES_A_NUMBER = 32  # of a chart, with the solvers' copies
_MOST_KEPT = 2**25  # numbers, in the equations that are kept for other structures


class NoSingleWeightError(ValueError):
    """A target reads an edge of a category or of a curved variable."""


class Stages(NamedTuple):
    """The first stage of an analysis."""

    family: Family
    share: float  # of alpha
    trusts_best: bool
    sharers: int = 1  # the targets that divide the rest of alpha among them

    @property
    def rest(self) -> float:
        """The share of alpha for one target."""
        return (1 - self.share) / self.sharers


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

    def weights(self, structures: Structures) -> np.ndarray:
        """Return the first structure's weights."""
        return self.estimates(structures)[0][0]

    def estimates(self, structures: Structures) -> list[np.ndarray]:
        """Return the weights, their errors, and their degrees of freedom: (·, d, [kinds,] d)."""
        found = []
        for start in range(0, len(structures.edges), _BLOCK):
            found += [
                [one[:3] for one in row]
                for row in self._equations(structures.edges[start : start + _BLOCK])
            ]
        return [np.array([[one[field] for one in row] for row in found]) for field in range(3)]

    def charts(self, structures: Structures, kinds: np.ndarray) -> Chart:
        """Return a chart for each structure. Its RSS is d, so that a typical error has the size 1.

        The negative `kinds` couple the equations.
        """
        count, d = structures.orders.shape
        centre = np.zeros((count, d, d))
        basis = np.zeros((count, *[d] * (4 if self.coupled else 3)))
        for row, by_variable in enumerate(self._equations(structures.edges)):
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
        return Chart._make([centre, basis, places, np.full(count, float(d))])

    def _equations(self, edges: np.ndarray) -> list[list[_Equation]]:
        """Return each structure's equations. The new ones are fitted in batches of one size."""
        if self._size > _MOST_KEPT:
            self._kept.clear()
            self._size = 0
        keys = [[(k, parents.tobytes()) for k, parents in enumerate(one)] for one in edges]
        by_size = defaultdict(list)
        for key in sorted(set(itertools.chain(*keys)) - self._kept.keys()):
            by_size[sum(key[1])].append(key)
        for batch in by_size.values():
            last = np.array([[*np.flatnonzero(list(parents)), k] for k, parents in batch])
            self._kept.update(zip(batch, self._fit(last, edges.shape[1]), strict=True))
        return [[self._kept[key] for key in row] for row in keys]

    def _fit(self, last: np.ndarray, d: int) -> Iterator[_Equation]:
        """Regress the last column of each row on the others."""
        kinds, count = self.estimator.kinds, last.shape[1] - 1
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


class EllipsoidPool(Pool):
    """The charts of the structures that are possible at the model's level, or else at `far`."""

    def __init__(
        self,
        stages: Stages,
        equations: Equations,
        quantities: Sequence[Quantity],
        far: float | None = None,
    ) -> None:
        problem = stages.family.problem
        self._stages = stages
        self._equations = equations
        self._n = problem.sample.n
        self.quantities = quantities
        self.alpha = problem.alpha
        self.work = problem.limits.work if far is None else min(problem.limits.work, FAR_WORK)
        self.is_complete = not stages.family.is_tested
        level = far or self.alpha
        structures = self._possible(
            level, self.work if far is None else self.work // FITS_A_FAR_RANGE
        )
        dof = _dof_of_weights_read(equations, structures, quantities)
        least = dof.min(axis=2)
        read = np.isfinite(least)
        self.weakest: dict[int, Slope] = {}  # by the column of each regressor that is read
        for cause in np.flatnonzero(read.any(axis=(0, 1))).tolist():
            row, effect = divmod(int(least[..., cause].argmin()), least.shape[1])
            pair, others = equations.regression(structures.edges[row], cause, effect)
            self.weakest[pair[0]] = Slope(float(least[row, effect, cause]), effect, others)
        fullest = read.sum(axis=(1, 2)).argmax()
        self._fullest = structures.edges[fullest], read[fullest]

        # A kind that couples the equations has the degrees of freedom of its own blocks.
        kinds = np.arange(-equations.coupled, dof.shape[2])
        dof = dof.min(axis=(1, 3), initial=problem.sample.dof)
        self._dof = np.hstack([dof[:, : equations.coupled], dof]).ravel()
        self.charts_a_structure = len(kinds)
        self._kinds = np.tile(kinds, len(dof))
        self.structures = structures.take(np.arange(len(dof)).repeat(len(kinds)))
        self.edge = -2 * math.log(level)
        if far is not None:
            self.edge = min(self.edge, self.excess(slice(None), np.array(_MOST_COST)).min())

    @property
    def _tested(self) -> np.ndarray:
        """The numerator's degrees of freedom in each chart's F test."""
        return np.broadcast_to(len(self.quantities) + self.near, self._dof.shape)

    def regressions_read(self) -> Iterator[tuple[Pair, np.ndarray]]:
        """Yield each weight's pair and other regressors, in the structure where most are read."""
        edges, read = self._fullest
        for effect, cause in np.argwhere(read).tolist():
            yield self._equations.regression(edges, cause, effect)

    def charts(self, rows: np.ndarray) -> Chart:
        return self._equations.charts(self.structures.take(rows), self._kinds[rows])

    def excess(self, rows: np.ndarray | slice, cost: np.ndarray) -> np.ndarray:
        targets = self._tested[rows]
        wald = self._n * cost
        level = fdtrc(targets, self._dof[rows], wald / targets) / self._stages.rest
        excess = np.where(np.isinf(cost), np.inf, -2 * np.log(np.maximum(level, LEAST_PVALUE)))
        return np.asarray(np.maximum(excess, self.structures.excess[rows]))

    def cost(self, excess: np.ndarray | float) -> np.ndarray:
        tail = np.exp(-excess / 2) * self._stages.rest
        # This is the F quantile, in a form that is accurate for tiny tails and for huge dof.
        a = self._tested / 2
        b = self._dof / 2
        wald = self._dof * betainccinv(a, b, tail) / betaincinv(b, a, tail)
        return np.where(self.structures.excess <= excess, wald / self._n, -1)

    def laws(self, varying: np.ndarray | int) -> np.ndarray:
        return np.zeros(len(self._dof), int)  # the excess allows for the degrees of freedom

    def allowed(self, laws: np.ndarray) -> np.ndarray:
        return np.full(len(laws), -2 * math.log(self.alpha))

    def statistic(self, excess: np.ndarray | float) -> np.ndarray:
        return np.asarray(excess)

    def pvalue(self, excess: np.ndarray | float, laws: np.ndarray | None = None) -> np.ndarray:
        return np.asarray(np.exp(-excess / 2))

    def wider(self) -> Iterator[Pool]:
        edge = self.edge
        for share in _FAR_LEVELS:
            level = max(share * self.alpha, 10 * LEAST_PVALUE)
            pool = EllipsoidPool(self._stages, self._equations, self.quantities, level)
            if pool.edge <= edge:
                return
            edge = pool.edge
            yield pool

    def allows(self, cause: int, effect: int) -> bool:
        return not self._stages.family.problem.known[cause, effect]

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        """Unless the best ordering is trusted, all the possible ones must agree on an estimate."""
        values = values[np.sort(np.unique(rows // self.charts_a_structure, return_index=True)[1])]
        agreed = self._stages.trusts_best or np.allclose(values, values[0], rtol=TIE, atol=0)
        return float(values[0]) if agreed else math.nan

    def _possible(self, level: float, work: int) -> Structures:
        """Return one structure of each kind that is possible at the level, and its excess."""
        family, share = self._stages[:2]
        d = family.problem.sample.d
        memory = family.problem.limits.memory
        if self._equations.coupled and _BYTES_A_NUMBER * CHUNK * d**4 > memory:
            raise SearchLimitError(
                f"With clusters or weights, a target other than the total effect needs more than "
                f"max_memory for {d} variables. Pass upstream variables as covariates, drop those "
                "that are downstream of the target, or raise the limit."
            )
        most = most_structures(work, memory, d)
        found = family.structures(
            share * level, [*self.quantities, *family.problem.constraints_read], most
        )
        if found is None:
            raise SearchLimitError(
                "Too many orderings are possible. This target needs a fit for each, and max_work "
                f"and max_memory allow {most:,}, of at most 128 variables. Give tiers or other "
                "knowledge of the order, pass upstream variables as covariates, drop variables "
                "that are downstream of the target, or raise the limits. Total effects have no "
                "such limit."
            )
        structures, pvalues = found
        levels = np.clip(pvalues / share, level, 1) if share else np.ones(len(pvalues))
        return structures._replace(excess=0.0 - 2 * np.log(levels))


def _dof_of_weights_read(
    equations: Equations, structures: Structures, quantities: Sequence[Quantity]
) -> np.ndarray:
    """Return the degrees of freedom of each weight that a target reads, and infinity elsewhere.

    The axes are the structure, the equation, the kind of covariance and the regressor.
    """
    weights, error, dof = equations.estimates(structures)
    # A gradient can vanish at the estimate, as that of a product of two zeros does.
    moves = np.random.default_rng(0).normal(size=(2, *weights.shape[1:]))
    read = np.zeros(weights.shape, bool)
    for move, size in zip(moves, (2, math.sqrt(equations.estimator.sample.n)), strict=True):
        for quantity in quantities:
            slopes = gradients(quantity.function, weights + size * move * error)
            effect = np.where(structures.edges, np.abs(slopes), 0) * error
            largest = np.nan_to_num(effect).max(axis=(1, 2), keepdims=True)
            read |= ~(effect <= TIE * largest)
    unreadable = equations.no_weight_out & read.any(axis=(0, 1))
    unreadable |= equations.no_weight_in & read.any(axis=(0, 2))
    if unreadable.any():
        name = equations.estimator.sample.variables[unreadable.argmax()]
        raise NoSingleWeightError(
            f"The target depends on a weight of {name!r}, which has none, since it is a category "
            "or curved. Give knowledge that keeps it off the target's paths, or pass it as a "
            "covariate. Of a curved cause, only the total effect is offered."
        )
    lone = np.isnan(dof).any(axis=2)
    if (read & lone).any():
        equations.estimator.refuse_lone_cluster(int(np.argwhere(read & lone)[0, 2]))
    if any(quantity.parts is None for quantity in quantities):
        # A user's function that seems to read nothing could still be a step function.
        read |= ~read.any(axis=(1, 2), keepdims=True) & ~lone
    return np.where(read[:, :, None], dof, np.inf)
