"""The fits of a list of structures, and a target's values and ranges on them.

The *increase* of a fit is its squared distance from its structure's best fit, in the whitened
parametrisation (`WhitenedFit`). For a likelihood ratio test that is the increase in the RSS, and
for a Wald test it is the Wald statistic over n. A *slack* is the largest increase that is allowed,
so the fits within a slack form an ellipsoid of weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from jaxci.errors import ConvergenceError
from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.fits.solver.dense import Dense
from jaxci.fits.targets.functions import is_path_sum
from jaxci.inference.targets import evaluation, solving
from jaxci.orderings.structures import DistinctEquations, Structures
from jaxci.precision import TIE
from jaxci.progress import Progress


class TargetEstimates(NamedTuple):
    """A target's value in each structure's best fit."""

    value: np.ndarray
    constant: np.ndarray  # whether the target has that value in all the structure's fits

    def take(self, rows: np.ndarray) -> "TargetEstimates":
        """Return the entries of some structures."""
        return TargetEstimates(self.value[rows], self.constant[rows])


class Fits(ABC):
    """The fits of a list of structures. In every method, `rows` are indices into that list.

    Attributes
    ----------
    rows_per_structure
        A structure is listed once for each covariance estimate of its weights, in consecutive rows.
        The last of those estimates has full rank.
    """

    structures: Structures
    rows_per_structure = 1

    @abstractmethod
    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        """Return the best fits, each with the whitened parametrisation around it."""

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """Return the weights B of the best fits."""
        return np.asarray(self.whitened_fits(rows).centre)

    def values(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> TargetEstimates:
        """Return a function at the best fits, and whether it is constant within each slack."""
        if not is_path_sum(function):
            return TargetEstimates(*evaluation.values(self.whitened_fits(rows), function, slack))
        value = evaluation.evaluate(function, self.weights(rows))
        return TargetEstimates(value, has_no_path(function, self.structures.edges[rows]))

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        """Return the least and the greatest value within each slack, and whether both converged.

        `stop_beyond` has the shape (rows, 2). The search for the lower end may stop once it is
        below the first column, and the search for the upper end once it is above the second.
        """
        return solving.ranges(Dense(self.whitened_fits(rows)), function, slack, stop_beyond)

    def increases(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        """Return the least increase among the fits in which the function has each row's value.

        It is infinite if no fit has that value, and NaN if the solver failed.
        """
        # The nodes of a grid repeat a structure, so each distinct one is whitened only once.
        distinct, index = np.unique(rows, return_inverse=True)
        whitened_fits = jax.tree.map(itemgetter(index), self.whitened_fits(distinct))
        return solving.increases(Dense(whitened_fits), function, values)

    def is_separable(self) -> np.ndarray:
        """Return the rows whose equations can be fitted one by one, regardless of the others."""
        return np.ones(len(self.structures.orders), bool)

    def blocks(self, count: int) -> Iterator[slice]:
        """Split `count` rows into blocks that take little memory, and little time each.

        The user can interrupt a computation between two blocks.
        """
        size = self.block_size()
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def block_size(self) -> int:
        """Return a multiple of the solver's chunk size. Each row takes at least d³ numbers."""
        d = self.structures.orders.shape[1]
        return evaluation.CHUNK * int(np.clip(2**14 // d**3, 1, 8))


class EquationTable(NamedTuple):
    """The distinct regressions of some structures, with their estimates."""

    equations: DistinctEquations
    weights: np.ndarray  # (equations, d)
    root: np.ndarray  # (equations, d, d): moving the weights by x @ root has the increase ‖x‖²


class RegressionFits(Fits):
    """Fits that consist of one regression for each variable."""

    @abstractmethod
    def equation_table(self) -> EquationTable:
        """Return those regressions."""

    @abstractmethod
    def variances(self) -> np.ndarray:
        """Return each structure's error variance.

        Moving a weight by one standard error has an increase of this variance over n.
        """

    @cached_property
    def distinct_equations(self) -> DistinctEquations:
        """The structures' equations, without repetitions."""
        return self.structures.equations()


def has_no_path(function: Function, edges: np.ndarray) -> np.ndarray:
    """Return which graphs have none of the paths that a built-in target sums. It is 0 there."""
    return np.asarray(evaluation.evaluate(function, edges.astype(float)) == 0)


def values_on(
    fits: Fits, rows: np.ndarray, function: Function, slack: np.ndarray
) -> TargetEstimates:
    """Apply `Fits.values` to any number of rows, block by block."""
    estimates = TargetEstimates(np.empty(len(rows)), np.empty(len(rows), bool))
    with Progress("Evaluating the target", len(rows), "orderings") as progress:
        for block in fits.blocks(len(rows)):
            # All rows of a structure have the same answer. Its last row has full rank, so use that.
            size = fits.rows_per_structure
            structures, first, index = np.unique(rows[block] // size, True, True)
            by_structure = fits.values(size * structures + size - 1, function, slack[block][first])
            estimates.value[block], estimates.constant[block] = by_structure.take(index)
            progress.show(block.stop)
    return estimates


class Ranges(NamedTuple):
    """The least and the greatest value on each structure. Both are infinite if a fit failed."""

    low: np.ndarray
    high: np.ndarray

    def contain(self, values: np.ndarray) -> np.ndarray:
        """Return where the ranges contain `values`, up to rounding. The shapes broadcast."""
        margin = TIE * (self.high - self.low)
        return np.asarray((self.low - margin <= values) & (values <= self.high + margin))


def require_converged(failed: np.ndarray) -> None:
    """Refuse to answer if a fit failed."""
    if failed.any():
        raise ConvergenceError(
            f"The fit did not converge for {failed.sum()} of a batch of {failed.size} "
            "orderings, so there is no answer. A target must be smooth and finite (no NaN) for "
            "all plausible weights: a logarithm or root needs a positive argument. If a "
            "denominator can be 0, write the ratio as arithmetic on built-in targets."
        )


def ranges_on(
    fits: Fits,
    rows: np.ndarray,
    function: Function,
    slack: np.ndarray,
    stop_beyond: np.ndarray | tuple[float, float] = (-np.inf, np.inf),
) -> Ranges:
    """Return a function's range over the fits within each structure's `slack`, block by block.

    If a range extends past `stop_beyond` on one side, then any value past that point may be
    returned in place of its true end.
    """
    count = len(rows)
    low, high = np.empty((2, count))
    converged = np.empty(count, bool)
    stop_beyond = np.broadcast_to(stop_beyond, (count, 2))
    for block in fits.blocks(count):
        solved = fits.ranges(rows[block], function, slack[block], stop_beyond[block])
        low[block], high[block], converged[block] = solved
    converged &= np.isfinite(low) & np.isfinite(high)
    low[~converged] = -np.inf
    high[~converged] = np.inf
    return Ranges(low, high)


def increases_on(
    fits: Fits, function: Function, rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Apply `Fits.increases` to any number of rows, block by block.

    The results are lowered by the solver's tolerance, so that the ends of a range are accepted when
    they are tested.
    """
    increase = np.empty(len(rows))
    for block in fits.blocks(len(rows)):
        increase[block] = fits.increases(rows[block], function, values[block])
    return increase * (1 - TIE)
