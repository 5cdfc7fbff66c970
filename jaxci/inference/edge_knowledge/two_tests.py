"""The two tests of each structure: the method's usual test, and the test of the knowledge of edges.

Each test has a share of alpha, so their combination is a weighted Bonferroni test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.fits import Fits, has_no_path
from jaxci.inference.targets.ranges import estimates_on

SECOND_TEST_SHARE = 0.1  # of alpha
# Where the second test has no share of alpha, it only rejects values that the constraints make
# infeasible. A value counts as such if no fit has it within this times the first test's slack.
_FEASIBILITY_SLACK_FACTOR = 25


def share_of_added_test(spent: float) -> float:
    """Return the share of alpha for a further test, when the share `spent` goes to the order.

    It takes at most an eighth of what is left, so that the intervals keep most of it.
    """
    return min(SECOND_TEST_SHARE, (1 - spent) / 8)


class NullDistribution(Protocol):
    """Converts between the increase of a fit and its p-value, on each structure.

    `n_varying` is the number of targets that vary on each structure.
    """

    def slack(self, level: np.ndarray, n_varying: np.ndarray) -> np.ndarray:
        """Return each structure's largest increase that is accepted; negative if none is."""

    def pvalue(self, rows: np.ndarray, increase: np.ndarray, n_varying: np.ndarray) -> np.ndarray:
        """Return the p-value of an increase on each of the structures `rows`."""


class ComponentTest(NamedTuple):
    """One of the two tests."""

    fits: Fits
    null: NullDistribution
    share: np.ndarray  # of alpha, for each structure; at 0 the test rejects only what is infeasible


@dataclass(frozen=True, eq=False)
class TwoTests:
    """Both tests of some targets, on each of the structures that the first test could accept.

    Attributes
    ----------
    quantities
        The targets. If there are none, the structures are tested as for one target that varies.
    ordering_pvalue
        The largest alpha at which each structure remains possible, before the two tests.
    rank_score
        Sorts the structures, with the best fit first. It is infinite if no fit obeys the knowledge.
    error_variance
        The errors' variance, in the units of the increases.
    unlisted_pvalue
        Every structure that is not listed has a smaller p-value. It is 0 if all are listed.
    work
        The limit on the work for one answer, in the units of `max_work`.
    reports_hull
        Whether the method fills the gaps between the structures' intervals.
    """

    quantities: Sequence[Quantity]
    first: ComponentTest
    second: ComponentTest
    alpha: float
    ordering_pvalue: np.ndarray
    rank_score: np.ndarray
    error_variance: float
    unlisted_pvalue: float
    work: int
    reports_hull: bool = False

    @cached_property
    def varying(self) -> list[np.ndarray]:
        """For each test, which targets vary on each structure: (structures, targets)."""
        ones = np.ones(len(self.rank_score), int)
        if not self.quantities:
            return [ones[:, None] > 0] * 2
        slacks = self._slacks(self.alpha, ones, ones)
        return [
            np.column_stack([~_is_constant(test.fits, target, slack) for target in self.quantities])
            for test, slack in zip((self.first, self.second), slacks, strict=True)
        ]

    def slacks(self, alpha: np.ndarray | float) -> np.ndarray:
        """Return the slacks, of shape (2, structures). A rejected structure has negative ones."""
        return self._slacks(alpha, *(varying.sum(axis=1) for varying in self.varying))

    @cached_property
    def plausible(self) -> np.ndarray:
        """The rows of the structures that neither test rejects as a whole, best first."""
        (rows,) = (self.slacks(self.alpha)[0] >= 0).nonzero()
        return rows[np.argsort(self.rank_score[rows], kind="stable")]

    def pvalues(self, rows: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the largest alpha at which both tests accept, given the increase in each."""
        is_infeasible = np.isinf(self.rank_score[rows] + first + second)
        level = np.where(is_infeasible, 0, self.ordering_pvalue[rows])
        tests = self.first, self.second
        for test, increase, varying in zip(tests, (first, second), self.varying, strict=True):
            (todo,) = ((test.share[rows] > 0) & (level > 0)).nonzero()
            pvalue = test.null.pvalue(rows[todo], increase[todo], varying[rows[todo]].sum(axis=1))
            level[todo] = np.minimum(level[todo], pvalue / test.share[rows[todo]])
        return level

    def _slacks(self, alpha: np.ndarray | float, *n_varying: np.ndarray) -> np.ndarray:
        first, second = self.first, self.second
        is_tested = second.share > 0
        first_slack = first.null.slack(alpha * first.share, n_varying[0])
        # The quantile needs a positive level even where its result is not used.
        second_level = alpha * np.where(is_tested, second.share, SECOND_TEST_SHARE)
        second_slack = np.where(
            is_tested,
            second.null.slack(second_level, n_varying[1]),
            np.maximum(_FEASIBILITY_SLACK_FACTOR * first_slack, self.error_variance),
        )
        passes = (first_slack >= 0) & (second_slack >= 0) & np.isfinite(self.rank_score)
        return np.where(passes & (self.ordering_pvalue >= alpha), [first_slack, second_slack], -1)


def _is_constant(fits: Fits, quantity: Quantity, slack: np.ndarray) -> np.ndarray:
    """Return on which structures the target is constant."""
    edges, pair = fits.structures.edges, quantity.total_effect_pair
    if pair is not None:
        # A total effect is zero if an edge leads from the effect to the cause, and it varies if one
        # leads from the cause to the effect. Only the other graphs need a search for a path.
        constant = edges[:, *pair].copy()
        (rows,) = (~constant & ~edges[:, *pair[::-1]]).nonzero()
        constant[rows] = len(rows) and has_no_path(quantity.function, edges[rows])
        return constant
    return estimates_on(fits, quantity, np.arange(len(slack)), np.maximum(slack, 0)).constant
