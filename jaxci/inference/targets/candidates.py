"""What a method must say of its structures, so that any target can be solved on them."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.fits import Fits
from jaxci.names import listing

WORK_PER_FIT = 20  # a general fit counts as so many reduced ones
# Far from the best fit, a target's range on one structure takes about as long as this many fits.
FITS_PER_TAIL_RANGE = 10
_BYTES_PER_ENTRY = 40  # of a structure's d × d matrix, while the structures are listed


class CandidateModels(Fits):
    """The structures that need a fit of their own for some targets, and the test of such a fit.

    A fit's *excess* rises with its cost, and puts all structures on one scale: among those with one
    null distribution, which `laws` labels, the least excess has the largest p-value. `structures`
    holds the excess of each at no cost.
    """

    quantities: Sequence[Quantity]
    alpha: float
    work: int
    edge: float  # structures outside the pool have at least this excess
    is_complete = False  # whether there are no others at all
    is_bounded = True  # False if the test accepts too much to compute with

    @abstractmethod
    def excess(self, rows: np.ndarray | slice, increase: np.ndarray) -> np.ndarray:
        """Return the excess of these structures at a cost."""

    @abstractmethod
    def increase(self, excess: np.ndarray | float) -> np.ndarray:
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
    def wider(self) -> Iterator["CandidateModels"]:
        """Yield pools with ever greater edges, for the p-values of rejected values."""

    @abstractmethod
    def allows(self, cause: int, effect: int) -> bool:
        """Whether the knowledge lets the cause precede the effect."""

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        """Return the estimate, from a target's values in the plausible structures' best fits."""
        return float(values[0])


def require_finite(value: np.ndarray, orders: np.ndarray, quantity: Quantity) -> None:
    """Refuse a target that has no value in the best fit of one of these plausible orderings."""
    if not np.isfinite(value).all():
        broken = np.isfinite(value).argmin()
        raise ValueError(
            f"The target is {value[broken]} (not a finite number) at the best fit of the ordering "
            f"{listing(quantity.names[k] for k in orders[broken])}. It must be finite "
            "for every plausible fit, where each weight against the ordering is exactly 0."
        )


def max_structures(work: int, memory: int, d: int) -> int:
    """Return the most structures that a pool may hold."""
    return max(min(work // WORK_PER_FIT, memory // (_BYTES_PER_ENTRY * d**2)), 1)
