"""The two tests of each structure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.fits import Fits, has_no_path
from jaxci.inference.targets.ranges import fitted_on

SHARE = 0.1  # of alpha, for the second test
_FAR = 25  # times the first test's slack; a value that no fit has within that counts as infeasible


class NullDistribution(Protocol):
    """Relates the costs of the structures' fits to levels. `varying` counts the targets that do."""

    def slack(self, level: np.ndarray, varying: np.ndarray) -> np.ndarray:
        """Return the most that each structure may cost at its level; negative if nothing."""

    def pvalue(self, rows: np.ndarray, increase: np.ndarray, varying: np.ndarray) -> np.ndarray:
        """Return the p-value of a cost under each of the structures `rows`."""


class Test(NamedTuple):
    """One of the two tests."""

    fits: Fits
    null: NullDistribution
    share: np.ndarray  # of alpha, for each structure; at 0 it rejects only what is infeasible


@dataclass(frozen=True, eq=False)
class TwoTests:
    """Both tests, of some targets under each of the structures that the first could accept.

    Without targets, the tests are those of one that varies.
    """

    quantities: Sequence[Quantity]
    first: Test
    second: Test
    alpha: float
    possible_up_to: np.ndarray  # the largest alpha at which each structure's ordering is possible
    ranking: np.ndarray  # the less, the better a structure fits; infinite if it has no fit
    error_variance: float  # in the units of the costs
    listed_down_to: float  # any other structure has a smaller p-value; 0 if there is none
    work: int
    as_hull: bool = False  # whether the method fills the gaps between its intervals

    @cached_property
    def varying(self) -> list[np.ndarray]:
        """For each test, which targets vary on each structure: (structures, targets)."""
        ones = np.ones(len(self.ranking), int)
        if not self.quantities:
            return [ones[:, None] > 0] * 2
        slacks = self._slacks(self.alpha, ones, ones)
        return [
            np.column_stack([~_constant(test.fits, one, slack) for one in self.quantities])
            for test, slack in zip((self.first, self.second), slacks, strict=True)
        ]

    def slacks(self, alpha: np.ndarray | float) -> np.ndarray:
        """Return each test's slack on each structure. Both are negative unless it is plausible."""
        return self._slacks(alpha, *(varying.sum(axis=1) for varying in self.varying))

    @cached_property
    def plausible(self) -> np.ndarray:
        """The rows of the structures that neither test rejects as a whole, best first."""
        (rows,) = (self.slacks(self.alpha)[0] >= 0).nonzero()
        return rows[np.argsort(self.ranking[rows], kind="stable")]

    def pvalues(self, rows: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the largest alpha at which structures accept fits with these two costs."""
        level = np.where(
            np.isinf(self.ranking[rows] + first + second), 0, self.possible_up_to[rows]
        )
        tests = self.first, self.second
        for test, increase, varying in zip(tests, (first, second), self.varying, strict=True):
            (at,) = ((test.share[rows] > 0) & (level > 0)).nonzero()
            pvalue = test.null.pvalue(rows[at], increase[at], varying[rows[at]].sum(axis=1))
            level[at] = np.minimum(level[at], pvalue / test.share[rows[at]])
        return level

    def _slacks(self, alpha: np.ndarray | float, *varying: np.ndarray) -> np.ndarray:
        first, second = self.first, self.second
        is_tested = second.share > 0
        slack = first.null.slack(alpha * first.share, varying[0])
        second_slack = np.where(
            is_tested,
            second.null.slack(alpha * np.where(is_tested, second.share, SHARE), varying[1]),
            np.maximum(_FAR * slack, self.error_variance),
        )
        passes = (slack >= 0) & (second_slack >= 0) & np.isfinite(self.ranking)
        return np.where(passes & (self.possible_up_to >= alpha), [slack, second_slack], -1)


def _constant(fits: Fits, quantity: Quantity, slack: np.ndarray) -> np.ndarray:
    edges = fits.structures.edges
    if quantity.total_of is not None:  # an edge between the pair settles it
        constant = edges[:, *quantity.total_of].copy()
        (rows,) = (~constant & ~edges[:, *quantity.total_of[::-1]]).nonzero()
        constant[rows] = len(rows) and has_no_path(quantity.function, edges[rows])
        return constant
    return fitted_on(fits, quantity, np.arange(len(slack)), np.maximum(slack, 0)).constant
