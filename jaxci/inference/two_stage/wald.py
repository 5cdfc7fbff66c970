"""The possible structures, each with ellipsoids of accepted weights, as a `CandidateModels`.

With V a covariance of the weights, the fits B = B̂ + √(n V) x make a chart in which n ‖x‖² is the
Wald statistic. A structure has one chart for each kind of covariance that the estimator gives, so
its interval is the widest of them. V has one block for each equation. If the equations' estimates
are correlated, further charts also have the blocks between them.

A chart accepts a fit at the level α if its structure is possible at `share` · α, and the Wald
statistic is within the F quantile at the rest of α. The excess of a fit is −2 log p, for the
largest such level p.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv, betaincinv, fdtrc

from jaxci.checks.few_rows import SlopeSupport
from jaxci.errors import SearchLimitError
from jaxci.fits.numerics.whitening import WhitenedFit
from jaxci.inference.quantity import Quantity, dependence_of
from jaxci.inference.targets.candidates import FITS_PER_TAIL_RANGE, CandidateModels, max_structures
from jaxci.inference.targets.evaluation import gradients
from jaxci.inference.targets.fits import EquationTable, RegressionFits
from jaxci.inference.two_stage.equations import Equations
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.names import Pair
from jaxci.orderings.family import OrderingFamily
from jaxci.orderings.plausible import TAIL_WORK
from jaxci.orderings.structures import DistinctEquations, Structures
from jaxci.precision import MIN_PVALUE, TIE

TAIL_LEVELS = (1e-6, 1e-30, 0.0)  # rejected values are tested down to these shares of alpha
_MAX_INCREASE = 1e6


class NoSingleWeightError(ValueError):
    """A target reads an edge of a category or of a curved variable."""


class FTest(NamedTuple):
    """The Wald statistic n · cost of each chart, over its degrees of freedom, as an F statistic."""

    n: int
    tested: np.ndarray  # the numerator's degrees of freedom
    dof: np.ndarray  # the denominator's
    spent: np.ndarray | None = None  # what a constrained best fit has cost already
    counts_targets: bool = False  # whether those that vary add to `tested`

    def slack(self, level: np.ndarray | float, varying: np.ndarray | int = 0) -> np.ndarray:
        """Return the most that each chart may cost at its level; negative if nothing."""
        cells = np.broadcast_arrays(self._tested(slice(None), varying), self.dof, level)
        # The quantiles are slow to compute, and many are equal.
        ranks = [np.unique(one, return_inverse=True)[1] for one in cells]
        keys = np.ravel_multi_index(ranks, [rank.max() + 1 for rank in ranks])
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        tested, dof, tail = (one[first] for one in cells)
        # This is the F quantile, in a form that is accurate for tiny tails and for huge dof.
        wald = dof * betainccinv(tested / 2, dof / 2, tail) / betaincinv(dof / 2, tested / 2, tail)
        return np.asarray(wald[index] / self.n - (0 if self.spent is None else self.spent))

    def pvalue(
        self, rows: np.ndarray | slice, increase: np.ndarray, varying: np.ndarray | int = 0
    ) -> np.ndarray:
        """Return the p-value of a cost in each of the charts `rows`."""
        tested = self._tested(rows, varying)
        increase = increase if self.spent is None else increase + self.spent[rows]
        return np.asarray(fdtrc(tested, self.dof[rows], self.n * increase / tested))

    def _tested(self, rows: np.ndarray | slice, varying: np.ndarray | int) -> np.ndarray:
        return np.asarray(np.maximum(self.tested[rows] + self.counts_targets * varying, 1))


class WeightsRead(NamedTuple):
    """The weights that some targets depend on."""

    dof: np.ndarray  # for each chart, the fewest degrees of freedom of any of them
    weakest: dict[int, SlopeSupport]  # by the column of each regressor that is read
    regressions: list[tuple[Pair, np.ndarray]]  # of those in the structure where most are read


class WaldFits(RegressionFits):
    """Some structures, each repeated for each kind of covariance."""

    def __init__(self, equations: Equations, listed: Structures) -> None:
        self._equations, self._listed = equations, listed
        kinds = np.arange(-equations.coupled, equations.estimator.n_covariances)
        self.fits_per_structure = len(kinds)
        self._kinds = np.tile(kinds, len(listed.orders))
        self._of_listed = np.arange(len(listed.orders)).repeat(len(kinds))
        self.structures = listed.take(self._of_listed)

    @cached_property
    def distinct_equations(self) -> DistinctEquations:
        """The equations of the structures as they were listed."""
        return self._listed.equations()

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return self._equations.whitened_fits(self.structures.take(rows), self._kinds[rows])

    def weights(self, rows: np.ndarray) -> np.ndarray:
        numbers = self.distinct_equations.of_structures[self._of_listed[rows]]
        return np.asarray(self._estimates[0][numbers])

    def equation_table(self) -> EquationTable:
        variable, parents, index = listed = self.distinct_equations
        roots = self._equations.roots(listed)
        kinds = roots.shape[1]
        index = kinds * index[self._of_listed] + self.kinds_of_blocks()[:, None]
        by_kind = DistinctEquations(variable.repeat(kinds), parents.repeat(kinds, axis=0), index)
        weights = self._estimates[0].repeat(kinds, axis=0)
        return EquationTable(by_kind, weights, roots.reshape(-1, *roots.shape[2:]))

    def variances(self) -> np.ndarray:
        return np.ones(len(self._kinds))

    def is_separable(self) -> np.ndarray:
        return np.asarray(self._kinds >= 0)

    def kinds_of_blocks(self) -> np.ndarray:
        """Return each chart's kind. One that couples the equations has that of its own blocks."""
        return np.where(self._kinds < 0, self._kinds + self._equations.coupled, self._kinds)

    def least_dof(self) -> np.ndarray:
        """Return the fewest degrees of freedom of any weight, for each chart."""
        by_equation = np.fmin.reduce(self._estimates[2], axis=2, initial=self._most_dof)
        return self._by_chart(by_equation[self.distinct_equations.of_structures].min(axis=1))

    def weights_read(self, quantities: Sequence[Quantity]) -> WeightsRead:
        """Find the weights that the targets depend on, and refuse those that do not exist."""
        equations, edges = self._equations, self._listed.edges
        estimates = [field[self.distinct_equations.of_structures] for field in self._estimates]
        dof = _dof_of_weights_read(equations, edges, estimates, quantities)
        least = dof.min(axis=2)
        read = np.isfinite(least)
        weakest = {}
        for cause in np.flatnonzero(read.any(axis=(0, 1))).tolist():
            row, effect = divmod(int(least[..., cause].argmin()), least.shape[1])
            pair, others = equations.regression(edges[row], cause, effect)
            weakest[pair[0]] = SlopeSupport(float(least[row, effect, cause]), effect, others)
        fullest = read.sum(axis=(1, 2)).argmax()
        cells = np.argwhere(read[fullest]).tolist()
        regressions = [equations.regression(edges[fullest], i, j) for j, i in cells]
        by_kind = dof.min(axis=(1, 3), initial=self._most_dof)
        return WeightsRead(self._by_chart(by_kind), weakest, regressions)

    @cached_property
    def _estimates(self) -> list[np.ndarray]:
        return self._equations.estimates(self.distinct_equations)

    @property
    def _most_dof(self) -> int:
        return self._equations.estimator.sample.dof

    def _by_chart(self, by_kind: np.ndarray) -> np.ndarray:
        return np.asarray(by_kind[self._of_listed, self.kinds_of_blocks()])


class WaldCandidates(WaldFits, CandidateModels):
    """The charts of the structures that are possible at the model's level, or else at `far`."""

    def __init__(
        self,
        first_stage: FirstStage,
        equations: Equations,
        quantities: Sequence[Quantity],
        far: float | None = None,
    ) -> None:
        problem = first_stage.problem
        self._first_stage = first_stage
        self.quantities = quantities
        self.alpha = problem.alpha
        self.work = problem.limits.work if far is None else min(problem.limits.work, TAIL_WORK)
        self.is_complete = not first_stage.pvalue_of_rejected(self.alpha)
        level, share = far or self.alpha, first_stage.share
        work = self.work if far is None else self.work // FITS_PER_TAIL_RANGE
        most = max_structures(work, problem.limits.memory, problem.sample.d)
        listed, pvalues = possible_structures(
            first_stage.family, share * level, equations, quantities, most
        )
        levels = np.clip(pvalues / share, level, 1) if share else np.ones(len(pvalues))
        super().__init__(equations, listed._replace(excess=0.0 - 2 * np.log(levels)))
        self.read = self.weights_read(quantities)
        tested = np.full(len(self.read.dof), len(quantities))
        self._test = FTest(problem.sample.n, tested, self.read.dof)
        self.edge = -2 * math.log(level)
        if far is not None:
            self.edge = min(self.edge, self.excess(slice(None), np.array(_MAX_INCREASE)).min())

    def excess(self, rows: np.ndarray | slice, increase: np.ndarray) -> np.ndarray:
        level = self._test.pvalue(rows, increase) / (1 - self._first_stage.share)
        excess = np.where(np.isinf(increase), np.inf, -2 * np.log(np.maximum(level, MIN_PVALUE)))
        return np.asarray(np.maximum(excess, self.structures.excess[rows]))

    def increase(self, excess: np.ndarray | float) -> np.ndarray:
        slack = self._test.slack(np.exp(-excess / 2) * (1 - self._first_stage.share))
        return np.where(self.structures.excess <= excess, slack, -1)

    def laws(self, varying: np.ndarray | int) -> np.ndarray:
        return np.zeros(len(self.read.dof), int)  # the excess allows for the degrees of freedom

    def allowed(self, laws: np.ndarray) -> np.ndarray:
        return np.full(len(laws), -2 * math.log(self.alpha))

    def statistic(self, excess: np.ndarray | float) -> np.ndarray:
        return np.asarray(excess)

    def pvalue(self, excess: np.ndarray | float, laws: np.ndarray | None = None) -> np.ndarray:
        return np.asarray(np.exp(-excess / 2))

    def wider(self) -> Iterator[CandidateModels]:
        edge = self.edge
        for share in TAIL_LEVELS:
            level = max(share * self.alpha, 10 * MIN_PVALUE)
            pool = WaldCandidates(self._first_stage, self._equations, self.quantities, level)
            if pool.edge <= edge:
                return
            edge = pool.edge
            yield pool

    def allows(self, cause: int, effect: int) -> bool:
        return not self._first_stage.problem.known[cause, effect]

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        return self._first_stage.estimate(values, rows // self.fits_per_structure)


def possible_structures(
    family: OrderingFamily,
    level: float,
    equations: Equations,
    quantities: Sequence[Quantity],
    most: int,
) -> tuple[Structures, np.ndarray]:
    """Return one structure of each kind that the first stage keeps at a level, and its p-value."""
    equations.require_memory(family.limits.memory)
    found = family.structures(level, dependence_of(quantities), most)
    if found is None:
        raise SearchLimitError(
            "Too many orderings are possible. This target needs a fit for each, and max_work "
            f"and max_memory allow {most:,}, of at most 128 variables. Give tiers or other "
            "knowledge of the order, pass upstream variables as covariates, drop variables "
            "that are downstream of the target, or raise the limits. Total effects without "
            "constraints have no such limit."
        )
    return found


def _dof_of_weights_read(
    equations: Equations,
    edges: np.ndarray,
    estimates: Sequence[np.ndarray],
    quantities: Sequence[Quantity],
) -> np.ndarray:
    """Return the degrees of freedom of each weight that a target reads, and infinity elsewhere.

    The axes are the structure, the equation, the kind of covariance and the regressor.
    """
    weights, error, dof = estimates
    # A gradient can vanish at the estimate, as that of a product of two zeros does.
    moves = np.random.default_rng(0).normal(size=(2, *weights.shape[1:]))
    read = np.zeros(weights.shape, bool)
    for move, size in zip(moves, (2, math.sqrt(equations.estimator.sample.n)), strict=True):
        for quantity in quantities:
            slopes = gradients(quantity.function, weights + size * move * error)
            effect = np.where(edges, np.abs(slopes), 0) * error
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
