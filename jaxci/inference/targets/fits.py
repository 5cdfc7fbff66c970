"""The fits of some structures, and what the solver says of a target on them.

A fit's *cost* is its squared length in its structure's chart.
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


class Fitted(NamedTuple):
    """A target in each structure's best fit."""

    value: np.ndarray
    constant: np.ndarray  # whether it is the same in all the structure's fits

    def take(self, rows: np.ndarray) -> "Fitted":
        """Return those of some structures."""
        return Fitted(self.value[rows], self.constant[rows])


class Fits(ABC):
    """The fits of each of some structures. The methods take the `rows` of those in question."""

    structures: Structures
    fits_per_structure = 1  # such rows follow one another, and the last chart has full rank

    @abstractmethod
    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        """Return the charts."""

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """Return the best fits."""
        return np.asarray(self.whitened_fits(rows).centre)

    def values(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> Fitted:
        """Return a function at the best fits, and whether it is constant within each slack."""
        if not is_path_sum(function):
            return Fitted(*evaluation.values(self.whitened_fits(rows), function, slack))
        value = evaluation.evaluate(function, self.weights(rows))
        return Fitted(value, has_no_path(function, self.structures.edges[rows]))

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        """Return the least and the greatest value within each slack, and whether both converged.

        An end need not be sought beyond what is `stop_beyond`, of shape (rows, 2).
        """
        return solving.ranges(Dense(self.whitened_fits(rows)), function, slack, stop_beyond)

    def increases(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        """Return each value's cost: infinite if no fit has it, and NaN if the solver failed."""
        # The cells of a grid share a structure, whose chart is made once.
        distinct, index = np.unique(rows, return_inverse=True)
        whitened_fits = jax.tree.map(itemgetter(index), self.whitened_fits(distinct))
        return solving.increases(Dense(whitened_fits), function, values)

    def is_separable(self) -> np.ndarray:
        """Return which structures fit each equation by itself, whatever the others' weights."""
        return np.ones(len(self.structures.orders), bool)

    def blocks(self, count: int) -> Iterator[slice]:
        """Cut structures into blocks whose charts are small, and quick enough to interrupt."""
        size = self.block_size()
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def block_size(self) -> int:
        """Return a whole number of the solver's chunks. A chart holds at least d³ numbers."""
        d = self.structures.orders.shape[1]
        return evaluation.CHUNK * int(np.clip(2**14 // d**3, 1, 8))


class EquationTable(NamedTuple):
    """The distinct regressions of some structures."""

    equations: DistinctEquations
    weights: np.ndarray  # (equations, d)
    root: np.ndarray  # (equations, d, d): a cost of ‖x‖² moves the weights by x @ root


class RegressionFits(Fits):
    """Fits that are one regression for each variable."""

    @abstractmethod
    def equation_table(self) -> EquationTable:
        """Return those regressions."""

    @abstractmethod
    def variances(self) -> np.ndarray:
        """Return each structure's error variance, which is n times the cost of a standard error."""

    @cached_property
    def distinct_equations(self) -> DistinctEquations:
        """The structures' equations."""
        return self.structures.equations()


def has_no_path(function: Function, edges: np.ndarray) -> np.ndarray:
    """Return in which graphs a built-in target is zero, which it is if it counts no path."""
    return np.asarray(evaluation.evaluate(function, edges.astype(float)) == 0)


def values_on(fits: Fits, rows: np.ndarray, function: Function, slack: np.ndarray) -> Fitted:
    """Evaluate a function on some structures, whose fits may each cost up to its `slack`."""
    found = Fitted(np.empty(len(rows)), np.empty(len(rows), bool))
    with Progress("Evaluating the target", len(rows), "orderings") as progress:
        for part in fits.blocks(len(rows)):
            # All the charts of a structure have the same answer.
            size = fits.fits_per_structure
            structures, first, index = np.unique(rows[part] // size, True, True)
            each = fits.values(size * structures + size - 1, function, slack[part][first])
            found.value[part], found.constant[part] = each.take(index)
            progress.show(part.stop)
    return found


class Ranges(NamedTuple):
    """The least and the greatest value on each structure. Both are infinite if a fit failed."""

    low: np.ndarray
    high: np.ndarray

    def hold(self, values: np.ndarray) -> np.ndarray:
        """Return where the ranges hold `values`, up to rounding. The shapes broadcast."""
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
    """Return a function's range over the fits of each structure that cost at most its `slack`.

    If the range passes what is `stop_beyond` on a side, any value past that can stand for its end.
    """
    count = len(rows)
    low, high = np.empty((2, count))
    converged = np.empty(count, bool)
    stop_beyond = np.broadcast_to(stop_beyond, (count, 2))
    for part in fits.blocks(count):
        found = fits.ranges(rows[part], function, slack[part], stop_beyond[part])
        low[part], high[part], converged[part] = found
    converged &= np.isfinite(low) & np.isfinite(high)
    low[~converged] = -np.inf
    high[~converged] = np.inf
    return Ranges(low, high)


def increases_on(
    fits: Fits, function: Function, rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return what it costs each structure to give a function its value, as `Fits.increases` does.

    The solver's last digits are taken off, so that the ends of a range are within its slack.
    """
    amount = np.empty(len(rows))
    for part in fits.blocks(len(rows)):
        amount[part] = fits.increases(rows[part], function, values[part])
    return amount * (1 - TIE)
