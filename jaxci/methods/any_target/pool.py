"""What a method must say of its structures, so that any target can be solved on them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from jaxci.batches import charts as solvers
from jaxci.batches.ranges import ranges
from jaxci.errors import ConvergenceError
from jaxci.fits.numerics.chart import Chart, Function
from jaxci.methods.any_target.quantity import Quantity
from jaxci.names import listing
from jaxci.precision import TIE
from jaxci.progress import Progress
from jaxci.search.orderings.structures import Structures

WORK_A_FIT = 20  # a general fit counts as so many reduced ones
# Far from the best fit, a target's range on one structure takes about as long as this many fits.
FITS_A_FAR_RANGE = 10
_BYTES_AN_ENTRY = 40  # of a structure's d × d matrix, while the structures are listed


class Pool(ABC):
    """The structures that need a fit of their own for some targets, and the test of such a fit.

    A fit's *cost* is its squared length in its structure's chart. Its *excess* rises with the cost,
    and puts all structures on one scale: among those with one null distribution, which `laws`
    labels, the least excess has the largest p-value.
    """

    quantities: Sequence[Quantity]
    structures: Structures  # with the excess of each at no cost
    alpha: float
    work: int
    edge: float  # structures outside the pool have at least this excess
    charts_a_structure = 1  # such rows follow one another, and the last chart has full rank
    near: np.ndarray | int = 0  # how many constraints add to each structure's degrees of freedom
    block = 0  # how many structures to solve at once, if not the batched solver's number
    has_stalled = False  # whether some fit counts without the constraints
    is_complete = False  # whether there are no others at all
    is_bounded = True  # False if the test accepts too much to compute with

    @abstractmethod
    def charts(self, rows: np.ndarray) -> Chart:
        """Return the charts of these structures."""

    @abstractmethod
    def excess(self, rows: np.ndarray | slice, cost: np.ndarray) -> np.ndarray:
        """Return the excess of these structures at a cost."""

    @abstractmethod
    def cost(self, excess: np.ndarray | float) -> np.ndarray:
        """Return the most that each structure may cost within an excess; negative if nothing."""

    @abstractmethod
    def laws(self, varying: np.ndarray | int) -> np.ndarray:
        """Label each structure's null distribution, given how many targets vary on it."""

    @abstractmethod
    def allowed(self, laws: np.ndarray) -> np.ndarray:
        """Return the greatest excess that is not rejected."""

    @abstractmethod
    def statistic(self, excess: np.ndarray | float) -> np.ndarray:
        """Return the test statistic."""

    @abstractmethod
    def pvalue(self, excess: np.ndarray | float, laws: np.ndarray | None = None) -> np.ndarray:
        """Return the p-value; without `laws`, the largest that any structure could have."""

    @abstractmethod
    def wider(self) -> Iterator["Pool"]:
        """Yield pools with ever greater edges, for the p-values of rejected values."""

    @abstractmethod
    def allows(self, cause: int, effect: int) -> bool:
        """Whether the knowledge lets the cause precede the effect."""

    def ranges(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> list[np.ndarray]:
        """Return the least and the greatest value within each slack, and whether both converged."""
        return ranges(self.charts(rows), function, slack)

    def costs(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        """Return the cost of giving the function each value; NaN where the fit failed."""
        # The cells of a grid share a structure, whose chart is made once.
        distinct, index = np.unique(rows, return_inverse=True)
        return solvers.costs(
            jax.tree.map(itemgetter(index), self.charts(distinct)), function, values
        )

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        """Return the estimate, from a target's values in the plausible structures' best fits."""
        return float(values[0])

    def cost_bounds(self, rows: np.ndarray, psi: np.ndarray) -> np.ndarray | None:
        """Return quick lower bounds on the cost of one target's values, (ψ, rows), if any exist."""
        return None

    def range_bounds(self, rows: np.ndarray, slack: np.ndarray) -> np.ndarray | None:
        """Return the centres and radii of quick intervals that contain the ranges, if any exist."""
        return None


class Fitted(NamedTuple):
    """A target in each structure's best fit."""

    value: np.ndarray
    constant: np.ndarray  # whether it is the same in all the structure's fits


def values_on(pool: Pool, rows: np.ndarray, function: Function, slack: np.ndarray) -> Fitted:
    """Evaluate a function on some structures, whose fits may each cost up to its `slack`."""
    # All the charts of a structure have the same answer.
    size = pool.charts_a_structure
    structures, first, index = np.unique(rows // size, return_index=True, return_inverse=True)
    rows, slack = size * structures + size - 1, slack[first]
    value = np.empty(len(rows))
    constant = np.empty(len(rows), bool)
    with Progress("Evaluating the target", len(rows), "orderings") as progress:
        for part in blocks(pool, len(rows)):
            value[part], constant[part] = solvers.values(
                pool.charts(rows[part]), function, slack[part]
            )
            progress.show(part.stop)
    return Fitted(value[index], constant[index])


class Ranges(NamedTuple):
    """The least and the greatest value on each structure. Both are infinite if a fit failed."""

    low: np.ndarray
    high: np.ndarray

    def hold(self, values: np.ndarray) -> np.ndarray:
        """Return where the ranges hold `values`, up to rounding. The shapes broadcast."""
        margin = TIE * (self.high - self.low)
        return np.asarray((self.low - margin <= values) & (values <= self.high + margin))

    def require_converged(self) -> None:
        """Refuse to answer if a fit failed."""
        failed = np.isinf(self.low)
        if failed.any():
            raise ConvergenceError(
                f"The fit did not converge for {failed.sum()} of a batch of {failed.size} "
                "orderings, so there is no answer. A target must be smooth and finite (no NaN) for "
                "all plausible weights: a logarithm or root needs a positive argument. If a "
                "denominator can be 0, write the ratio as arithmetic on built-in targets."
            )


def ranges_on(pool: Pool, rows: np.ndarray, function: Function, slack: np.ndarray) -> Ranges:
    """Return a function's range over the fits of each structure that cost at most its `slack`."""
    count = len(rows)
    low = np.empty(count)
    high = np.empty(count)
    converged = np.empty(count, bool)
    for part in blocks(pool, count):
        low[part], high[part], converged[part] = pool.ranges(rows[part], function, slack[part])
    converged &= np.isfinite(low) & np.isfinite(high)
    low[~converged] = -np.inf
    high[~converged] = np.inf
    # The least value of a square is found as 1e-20 or so, and that must not rule out zero.
    touches_zero = Ranges(low, high).hold(np.zeros(count))
    return Ranges(
        low=np.where(touches_zero, np.minimum(low, 0), low),
        high=np.where(touches_zero, np.maximum(high, 0), high),
    )


def costs_on(pool: Pool, function: Function, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return what it costs each structure to give a function its value; NaN if the fit failed."""
    amount = np.empty(len(rows))
    for part in blocks(pool, len(rows)):
        amount[part] = pool.costs(rows[part], function, values[part])
    return amount


def require_finite(value: np.ndarray, orders: np.ndarray, quantity: Quantity) -> None:
    """Refuse a target that has no value in the best fit of one of these plausible orderings."""
    if not np.isfinite(value).all():
        broken = np.isfinite(value).argmin()
        raise ValueError(
            f"The target is {value[broken]} (not a finite number) at the best fit of the ordering "
            f"{listing(quantity.names[k] for k in orders[broken])}. It must be finite "
            "for every plausible fit, where each weight against the ordering is exactly 0."
        )


def most_structures(work: int, memory: int, d: int) -> int:
    """Return the most structures that a pool may hold."""
    return max(min(work // WORK_A_FIT, memory // (_BYTES_AN_ENTRY * d**2)), 1)


def blocks(pool: Pool, count: int) -> Iterator[slice]:
    """Cut structures into blocks whose charts are small, and quick enough to interrupt."""
    size = block_size(pool)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def block_size(pool: Pool) -> int:
    """Return a whole number of the solvers' chunks. A chart holds at least d³ numbers."""
    d = pool.structures.orders.shape[1]
    return solvers.CHUNK * int(np.clip(2**14 // d**3, 1, 8))
