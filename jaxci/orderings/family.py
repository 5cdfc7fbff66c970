"""What a two-stage method needs to know of the orderings that its first stage leaves.

A first stage gives each ordering a p-value. The ordering is *possible* at every level up to that
p-value, and a true ordering is possible at the level α with probability 1 − α. The best ordering
counts as possible at every level, so that a region is never empty.

A source of order does not implement `OrderingFamily` directly. It supplies one of these:

- a p-value for each statement "i precedes j", in a subclass of `PartialOrder` (partial_order.py);
- a `StepTest`, which `StepTestFamily` (step_tests.py) makes into a family;
- a lattice of its own with a critical value, in a subclass of `LatticeFamily` (lattice_family.py).

`Intersection` (intersection.py) restricts any of them to the orderings that pass a further test of
each step, and `UserCandidates` (user_candidates.py) to the user's list of candidates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxci.knowledge.rules import Rules
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.orderings.limits import Limits
from jaxci.orderings.structures import Dependence, Structures

# Each row of its two arguments is a least and a greatest adjustment set. It returns the largest
# p-value of any set between the two.
SetPvalues = Callable[[np.ndarray, np.ndarray], np.ndarray]
# The slack of a lattice whose costs only rank the orderings. It rules out none but the dead ends.
AMPLE_SLACK = 1e9


class PairPvalues(NamedTuple):
    """The largest p-values of the orderings, grouped by what they say of a cause and an effect."""

    no_effect: float  # among those in which the cause cannot act on the effect
    of_sets: SetPvalues  # among the others, by their adjustment set


class PossibleSteps(NamedTuple):
    """What a family says of placing each variable after each of some sets."""

    pvalue: np.ndarray  # (sets, d): no ordering that takes the step has a larger p-value
    # (sets, d): the family ranks its orderings by the sum of these. The cost is infinite unless
    # some possible ordering takes the step.
    cost: np.ndarray


class OrderingFamily(ABC):
    """The orderings of `d` variables that obey the knowledge and are possible at a given level.

    As in B, the entry ``[j, i]`` of a matrix of precedences says that i comes before j. `known`
    holds the precedences that follow from the knowledge.
    """

    def __init__(self, d: int, rules: Rules, limits: Limits) -> None:
        self.d, self.rules, self.limits = d, rules, limits
        self.known = rules.precedences(d)

    # For total effects, which need no list of the orderings

    @abstractmethod
    def precedences(self, level: float) -> np.ndarray:
        """Return the precedences that all the possible orderings share."""

    def directions(self, level: float, pair: Pair) -> tuple[bool, bool]:
        """Return whether some possible ordering lets the cause act, and whether some does not."""
        before = self.precedences(level)
        return not before[pair], not before[pair[::-1]]

    @abstractmethod
    def adjustment_sets(self, level: float, pair: Pair, max_sets: int) -> np.ndarray | None:
        """Return the predecessors of the cause in each possible ordering in which it can act.

        Each distinct set is one row of the mask. A family that its precedences describe in full
        returns None if there are more than `max_sets`. A variable always acts on itself, so a pair
        with the cause twice gives all its sets.
        """

    @abstractmethod
    def best_adjustment_set(self, pair: Pair) -> np.ndarray | None:
        """Return the cause's predecessors in the best ordering; None if it cannot act there."""

    @abstractmethod
    def pair_pvalues(self, level: float, pair: Pair) -> PairPvalues:
        """Return the p-values for one pair. Those below `level` may be too small."""

    # Lists of orderings

    @abstractmethod
    def structures(
        self, level: float, dependence: Dependence, max_count: int
    ) -> tuple[Structures, np.ndarray] | None:
        """Return the possible structures that differ for a target, best first, and their p-values.

        Return None if there are more than `max_count`.
        """

    @abstractmethod
    def best(self, level: float, count: int) -> Structures:
        """Return at most `count` possible structures, best first."""

    @abstractmethod
    def count(self, level: float, quick: bool) -> tuple[int, int]:
        """Return a lower and an upper bound on the number of possible orderings."""

    # For building one family on another

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        """Return the p-values of the user's candidate orderings."""
        return np.ones(len(orders))

    def steps(self, level: float, members: np.ndarray) -> PossibleSteps:
        """Return the steps out of some sets of one size, so that a test can grow inside them."""
        is_possible = Rules(before=self.precedences(level)).may_come_next(~members)
        return PossibleSteps(np.full(members.shape, np.inf), np.where(is_possible, 0, np.inf))

    def max_cost(self, level: float) -> float:
        """Return the largest total cost of a possible ordering's `steps`."""
        return AMPLE_SLACK


def listed_set_pvalues(sets: np.ndarray, pvalues: np.ndarray) -> SetPvalues:
    """Return the function that looks up single sets. A repeated set has its largest p-value."""
    keys = keys_of(sets)
    order = np.lexsort((-pvalues, keys))
    return lambda least, _: pvalues[order[keys.searchsorted(keys_of(least), sorter=order)]]


def never_rejected(least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
    """The `SetPvalues` of sets that are possible at every level."""
    return np.full(len(least), np.inf)
