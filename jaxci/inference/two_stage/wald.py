"""The Wald test of any target, on each structure that the first stage leaves possible.

Let V be a covariance estimate of the weights B̂. In the whitened parametrisation B = B̂ + √(n V) x,
the Wald statistic is n ‖x‖², so a fit's increase ‖x‖² is that statistic over n.

An estimator can give several covariance estimates. A structure is listed in one row for each, so
its interval is the widest of theirs. These V are block-diagonal, with one block for each equation.
If the estimates of different equations are correlated, the structure has more rows, for the *joint*
covariances that include the entries between equations.

A row accepts a fit at the level α if the first stage keeps its structure at `share` · α, and the
Wald statistic is below the F quantile for the rest of α. The fit's lack of fit is −2 log p, where p
is the largest such α.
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
from jaxci.inference.targets.candidates import (
    FITS_PER_TAIL_RANGE,
    TAIL_SHARES_OF_ALPHA,
    CandidateModels,
    max_structures,
    minus_two_log,
)
from jaxci.inference.targets.evaluation import gradients
from jaxci.inference.targets.fits import EquationTable, RegressionFits
from jaxci.inference.two_stage.equations import Equations
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.names import Pair
from jaxci.orderings.family import OrderingFamily
from jaxci.orderings.plausible import TAIL_WORK
from jaxci.orderings.structures import DistinctEquations, Structures
from jaxci.precision import MIN_PVALUE, TIE

_MAX_INCREASE = 1e6  # tail p-values are not computed for larger increases


class NoSingleWeightError(ValueError):
    """A target depends on an edge of a category or a curved variable, which has no one weight."""


class FTest(NamedTuple):
    """The F test of each row. The statistic is n times the increase, over the numerator's dof."""

    n: int
    numerator_dof: np.ndarray
    denominator_dof: np.ndarray
    least_increase: np.ndarray | None = None  # of a constrained best fit; added to every increase
    counts_targets: bool = False  # whether each target that varies adds 1 to `numerator_dof`

    def slack(self, level: np.ndarray | float, n_varying: np.ndarray | int = 0) -> np.ndarray:
        """Return each row's largest increase that is accepted at its level; negative if none is."""
        arguments = np.broadcast_arrays(
            self._numerator_dof(slice(None), n_varying), self.denominator_dof, level
        )
        # The quantiles are slow to compute, and many are equal.
        ranks = [np.unique(argument, return_inverse=True)[1] for argument in arguments]
        keys = np.ravel_multi_index(ranks, [rank.max() + 1 for rank in ranks])
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        dfn, dfd, tail = (argument[first] for argument in arguments)
        # This is dfn times the F quantile, in a form that is accurate for tiny tails and huge dfd.
        wald = dfd * betainccinv(dfn / 2, dfd / 2, tail) / betaincinv(dfd / 2, dfn / 2, tail)
        least_increase = 0 if self.least_increase is None else self.least_increase
        return np.asarray(wald[index] / self.n - least_increase)

    def pvalue(
        self, rows: np.ndarray | slice, increase: np.ndarray, n_varying: np.ndarray | int = 0
    ) -> np.ndarray:
        """Return the p-value of an increase in each of the `rows`."""
        dfn = self._numerator_dof(rows, n_varying)
        if self.least_increase is not None:
            increase = increase + self.least_increase[rows]
        return np.asarray(fdtrc(dfn, self.denominator_dof[rows], self.n * increase / dfn))

    def _numerator_dof(self, rows: np.ndarray | slice, n_varying: np.ndarray | int) -> np.ndarray:
        return np.asarray(np.maximum(self.numerator_dof[rows] + self.counts_targets * n_varying, 1))


class WeightsRead(NamedTuple):
    """The weights that some targets depend on, for the F test and for the warnings about slopes.

    Attributes
    ----------
    dof
        For each row, the fewest degrees of freedom of any of those weights.
    weakest
        For the column of each regressor among them, its slope with the fewest degrees of freedom.
    regressions
        The pair of columns and the other regressors of each such weight, in the structure that has
        the most of them.
    outcomes
        The mask of the variables in whose equations they lie.
    """

    dof: np.ndarray
    weakest: dict[int, SlopeSupport]
    regressions: list[tuple[Pair, np.ndarray]]
    outcomes: np.ndarray


class WaldFits(RegressionFits):
    """The fits of the `listed` structures, with one row for each covariance estimate of each.

    Attributes
    ----------
    covariance_numbers
        Which of the estimator's covariance estimates each row uses.
    """

    def __init__(self, equations: Equations, listed: Structures) -> None:
        self._equations, self._listed = equations, listed
        n_joint, count = equations.n_joint_covariances, len(listed.orders)
        # A structure's rows are its joint covariances, followed by its block-diagonal ones.
        numbers = np.r_[:n_joint, : equations.estimator.n_covariances]
        self.rows_per_structure = len(numbers)
        self.covariance_numbers = np.tile(numbers, count)
        self._is_joint = np.tile(np.arange(len(numbers)) < n_joint, count)
        self._structure_of_row = np.arange(count).repeat(len(numbers))
        self.structures = listed.take(self._structure_of_row)

    @cached_property
    def distinct_equations(self) -> DistinctEquations:
        """The equations of the `listed` structures, of which each occurs once."""
        return self._listed.equations()

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return self._equations.whitened_fits(
            self.structures.take(rows), self.covariance_numbers[rows], self._is_joint[rows]
        )

    def weights(self, rows: np.ndarray) -> np.ndarray:
        numbers = self.distinct_equations.of_structures[self._structure_of_row[rows]]
        return np.asarray(self._estimates[0][numbers])

    def equation_table(self) -> EquationTable:
        """Repeat each equation for each covariance estimate. A joint one gives its own blocks."""
        variable, parents, index = listed = self.distinct_equations
        roots = self._equations.covariance_roots(listed)
        copies = roots.shape[1]
        index = copies * index[self._structure_of_row] + self.covariance_numbers[:, None]
        repeated = DistinctEquations(variable.repeat(copies), parents.repeat(copies, axis=0), index)
        weights = self._estimates[0].repeat(copies, axis=0)
        return EquationTable(repeated, weights, roots.reshape(-1, *roots.shape[2:]))

    def variances(self) -> np.ndarray:
        return np.ones(len(self._is_joint))

    def is_separable(self) -> np.ndarray:
        return ~self._is_joint

    def least_dof(self) -> np.ndarray:
        """Return the fewest degrees of freedom of any weight, for each row."""
        by_equation = np.fmin.reduce(self._estimates[2], axis=2, initial=self._max_dof)
        return self._by_row(by_equation[self.distinct_equations.of_structures].min(axis=1))

    def weights_read(self, quantities: Sequence[Quantity]) -> WeightsRead:
        """Find the weights that the targets depend on. Refuse an edge without a single weight."""
        equations, edges = self._equations, self._listed.edges
        estimates = [field[self.distinct_equations.of_structures] for field in self._estimates]
        dof = _dof_of_weights_read(equations, edges, estimates, quantities)
        least_dof = dof.min(axis=2)
        is_read = np.isfinite(least_dof)
        weakest = {}
        for cause in np.flatnonzero(is_read.any(axis=(0, 1))).tolist():
            row, effect = divmod(int(least_dof[..., cause].argmin()), least_dof.shape[1])
            pair, others = equations.regression(edges[row], cause, effect)
            weakest[pair[0]] = SlopeSupport(float(least_dof[row, effect, cause]), effect, others)
        with_most = is_read.sum(axis=(1, 2)).argmax()
        cells = np.argwhere(is_read[with_most]).tolist()
        regressions = [equations.regression(edges[with_most], i, j) for j, i in cells]
        by_covariance = dof.min(axis=(1, 3), initial=self._max_dof)
        outcomes = is_read.any(axis=(0, 2))
        return WeightsRead(self._by_row(by_covariance), weakest, regressions, outcomes)

    @cached_property
    def _estimates(self) -> list[np.ndarray]:
        """The weights, standard errors and degrees of freedom of the distinct equations."""
        return self._equations.estimates(self.distinct_equations)

    @property
    def _max_dof(self) -> int:
        return self._equations.estimator.sample.dof

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """Pick each row's entry from an array of shape (structures, covariance estimates)."""
        return np.asarray(values[self._structure_of_row, self.covariance_numbers])


class WaldCandidates(WaldFits, CandidateModels):
    """The structures that are possible at the model's alpha, or at a smaller `tail_level`."""

    def __init__(
        self,
        first_stage: FirstStage,
        equations: Equations,
        quantities: Sequence[Quantity],
        tail_level: float | None = None,
    ) -> None:
        problem, is_tail = first_stage.problem, tail_level is not None
        self._first_stage = first_stage
        self.quantities = quantities
        self.alpha = problem.alpha
        self.work = min(problem.limits.work, TAIL_WORK) if is_tail else problem.limits.work
        self.is_exhaustive = not first_stage.pvalue_of_rejected(self.alpha)
        level, share = tail_level or self.alpha, first_stage.share
        work = self.work // FITS_PER_TAIL_RANGE if is_tail else self.work
        max_count = max_structures(work, problem.limits.memory, problem.sample.d)
        listed, pvalues = possible_structures(
            first_stage.family, share * level, equations, quantities, max_count
        )
        super().__init__(equations, listed)
        # The largest alpha at which the first stage keeps each structure.
        levels = np.clip(pvalues / share, level, 1) if share else np.ones(len(pvalues))
        self.least_lack_of_fit = minus_two_log(levels)[self._structure_of_row]
        self.read = self.weights_read(quantities)
        n_targets = np.full(len(self.read.dof), len(quantities))
        self._test = FTest(problem.sample.n, n_targets, self.read.dof)
        self.cutoff = float(minus_two_log(level))
        if is_tail:
            at_max_increase = self.lack_of_fit(slice(None), np.array(_MAX_INCREASE))
            self.cutoff = min(self.cutoff, at_max_increase.min())

    def lack_of_fit(self, rows: np.ndarray | slice, increase: np.ndarray) -> np.ndarray:
        """Take the larger of the two stages' values, since both stages must accept a fit."""
        level = self._test.pvalue(rows, increase) / (1 - self._first_stage.share)
        of_wald = np.where(np.isinf(increase), np.inf, -2 * np.log(np.maximum(level, MIN_PVALUE)))
        return np.asarray(np.maximum(of_wald, self.least_lack_of_fit[rows]))

    def slack_at(self, lack_of_fit: np.ndarray | float) -> np.ndarray:
        slack = self._test.slack(np.exp(-lack_of_fit / 2) * (1 - self._first_stage.share))
        return np.where(self.least_lack_of_fit <= lack_of_fit, slack, -1)

    def wider_lists(self) -> Iterator[CandidateModels]:
        cutoff = self.cutoff
        for share in TAIL_SHARES_OF_ALPHA:
            level = max(share * self.alpha, 10 * MIN_PVALUE)
            wider = WaldCandidates(self._first_stage, self._equations, self.quantities, level)
            if wider.cutoff <= cutoff:
                return
            cutoff = wider.cutoff
            yield wider

    def may_precede(self, cause: int, effect: int) -> bool:
        return not self._first_stage.problem.known[cause, effect]

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        return self._first_stage.estimate(values, rows // self.rows_per_structure)


def possible_structures(
    family: OrderingFamily,
    level: float,
    equations: Equations,
    quantities: Sequence[Quantity],
    max_count: int,
) -> tuple[Structures, np.ndarray]:
    """Return the structures that the first stage keeps at a level, and their p-values.

    Of those that agree in all that the targets depend on, only one is returned.
    """
    equations.require_memory(family.limits.memory)
    listed = family.structures(level, dependence_of(quantities), max_count)
    if listed is None:
        raise SearchLimitError(
            "Too many orderings are possible. This target needs a fit for each, and max_work "
            f"and max_memory allow {max_count:,}, of at most 128 variables. Give tiers or other "
            "knowledge of the order, pass upstream variables as covariates, drop variables "
            "that are downstream of the target, or raise the limits. Total effects without "
            "constraints have no such limit."
        )
    return listed


def _dof_of_weights_read(
    equations: Equations,
    edges: np.ndarray,
    estimates: Sequence[np.ndarray],
    quantities: Sequence[Quantity],
) -> np.ndarray:
    """Return the degrees of freedom of each weight that a target depends on, and else infinity.

    The axes are the structure, the equation, the covariance estimate and the regressor.
    """
    weights, error, dof = estimates
    # The gradient is taken at two random points, one near the estimate and one far from it. At the
    # estimate itself it can vanish, as that of a product of two zero weights does.
    moves = np.random.default_rng(0).normal(size=(2, *weights.shape[1:]))
    is_read = np.zeros(weights.shape, bool)
    for move, size in zip(moves, (2, math.sqrt(equations.estimator.sample.n)), strict=True):
        for quantity in quantities:
            gradient = gradients(quantity.function, weights + size * move * error)
            sensitivity = np.where(edges, np.abs(gradient), 0) * error
            largest = np.nan_to_num(sensitivity).max(axis=(1, 2), keepdims=True)
            is_read |= ~(sensitivity <= TIE * largest)
    has_no_weight = equations.no_weight_out & is_read.any(axis=(0, 1))
    has_no_weight |= equations.no_weight_in & is_read.any(axis=(0, 2))
    if has_no_weight.any():
        name = equations.estimator.sample.variables[has_no_weight.argmax()]
        raise NoSingleWeightError(
            f"The target depends on a weight of {name!r}, which has none, since it is a category "
            "or curved. Give knowledge that keeps it off the target's paths, or pass it as a "
            "covariate. Of a curved cause, only the total effect is offered."
        )
    from_one_cluster = np.isnan(dof).any(axis=2)
    if (is_read & from_one_cluster).any():
        equations.estimator.refuse_lone_cluster(int(np.argwhere(is_read & from_one_cluster)[0, 2]))
    if any(quantity.terms is None for quantity in quantities):
        # A user's function with a zero gradient could be a step function, so count all weights.
        is_read |= ~is_read.any(axis=(1, 2), keepdims=True) & ~from_one_cluster
    return np.where(is_read[:, :, None], dof, np.inf)
