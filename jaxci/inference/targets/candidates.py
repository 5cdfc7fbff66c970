"""The candidate models of a method, and its test of a fit on each of them."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.fits import Fits
from jaxci.names import listing

WORK_PER_FIT = 20  # a fit of the general solver takes the work of this many of the reduced solver
# Far from the best fit, a target's range on one structure takes about as long as this many fits.
FITS_PER_TAIL_RANGE = 10
# A tail p-value is sought among the structures with p-values above each of these in turn.
TAIL_SHARES_OF_ALPHA = (1e-6, 1e-30, 0.0)
_BYTES_PER_ENTRY = 40  # of a structure's d × d matrix, while the structures are listed


class CandidateModels(Fits):
    """The structures that must be fitted separately for some targets, and the test of a fit.

    Fits on different structures are compared by their *lack of fit*, which grows with a fit's
    increase (see fits.py). Among fits with the same degrees of freedom, the one with the least lack
    of fit has the largest p-value. Two scales are in use:

    - By default the lack of fit is −2 log p, which is judged as a χ² statistic with 2 degrees of
      freedom. Each structure's true degrees of freedom are then already part of p.
    - For a likelihood ratio test it is the excess, RSS − best RSS. Such a subclass overrides `dof`,
      `critical_lack_of_fit`, `statistic` and `pvalue`.

    Attributes
    ----------
    quantities
        The one or two targets.
    work
        The limit on the work for one answer, in the units of `max_work`.
    least_lack_of_fit
        The lack of fit of each structure's best fit.
    cutoff
        Every structure that is not listed has at least this lack of fit.
    is_exhaustive
        Whether every admissible structure is listed.
    has_usable_limit
        False if the test accepts an RSS that is too large to compute with.
    """

    quantities: Sequence[Quantity]
    alpha: float
    work: int
    least_lack_of_fit: np.ndarray
    cutoff: float
    is_exhaustive = False
    has_usable_limit = True

    @abstractmethod
    def wider_lists(self) -> Iterator["CandidateModels"]:
        """Yield the candidates at ever larger cutoffs, for the p-values of rejected values."""

    @abstractmethod
    def may_precede(self, cause: int, effect: int) -> bool:
        """Whether the knowledge lets the cause precede the effect."""

    def lack_of_fit(self, rows: np.ndarray | slice, increase: np.ndarray) -> np.ndarray:
        """Return the lack of fit of a fit with the given increase, on each of these structures."""
        return np.asarray(self.least_lack_of_fit[rows] + increase)

    def slack_at(self, lack_of_fit: np.ndarray | float) -> np.ndarray:
        """Return each structure's largest increase whose lack of fit is at most the given one.

        It is negative if even the structure's best fit has a greater lack of fit.
        """
        return np.asarray(lack_of_fit - self.least_lack_of_fit)

    def dof(self, n_varying: np.ndarray | int) -> np.ndarray:
        """Return each structure's degrees of freedom, given how many targets vary on it."""
        return np.full(len(self.least_lack_of_fit), 2)

    def critical_lack_of_fit(self, dof: np.ndarray) -> np.ndarray:
        """Return the greatest lack of fit that is not rejected, for each entry of `dof`."""
        return np.full(len(dof), minus_two_log(self.alpha))

    def statistic(self, lack_of_fit: np.ndarray | float) -> np.ndarray:
        """Return the test statistic that a profile reports."""
        return np.asarray(lack_of_fit)

    def pvalue(self, lack_of_fit: np.ndarray | float, dof: np.ndarray | None = None) -> np.ndarray:
        """Return the p-value. Without `dof`, return the largest that any structure could have."""
        return np.asarray(np.exp(-lack_of_fit / 2))

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        """Return the estimate, given the target's values in the best fits of plausible `rows`."""
        return float(values[0])

    def accepted_slack(self, n_varying: np.ndarray | int) -> np.ndarray:
        """Return each structure's largest accepted increase; negative if it accepts nothing."""
        return self.slack_at(self.critical_lack_of_fit(self.dof(n_varying)))


def minus_two_log(pvalue: np.ndarray | float) -> np.ndarray:
    """Return −2 log p. It is 0.0 for p = 1, and not −0.0."""
    return np.asarray(0.0 - 2 * np.log(pvalue))


def require_finite(value: np.ndarray, orders: np.ndarray, quantity: Quantity) -> None:
    """Refuse a target that has no value in the best fit of one of these plausible orderings."""
    if not np.isfinite(value).all():
        first_bad = np.isfinite(value).argmin()
        raise ValueError(
            f"The target is {value[first_bad]} (not a finite number) at the best fit of the "
            f"ordering {listing(quantity.names[k] for k in orders[first_bad])}. It must be finite "
            "for every plausible fit, where each weight against the ordering is exactly 0."
        )


def max_structures(work: int, memory: int, d: int) -> int:
    """Return how many candidates may be listed within the limits on work and memory."""
    return max(min(work // WORK_PER_FIT, memory // (_BYTES_PER_ENTRY * d**2)), 1)
