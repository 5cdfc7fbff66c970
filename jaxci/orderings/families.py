"""The orderings that are still possible: what the engine asks of them, and three ways to hold them.

A first stage gives every ordering a p-value. It is *possible* at the levels up to that p-value, and
a true ordering is possible at the level α with probability 1 − α. The best ordering is possible at
every level. As in B, ``[j, i]`` of a matrix of precedences says that i precedes j.

A source of order extends `PartialOrder` if it tests precedences, or `LatticeFamily` if it tests the
steps of an ordering. Either obeys the knowledge of order. `Candidates` restricts either to a list.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxci.checks.diagnostics import Diagnostics
from jaxci.checks.independence import Independence
from jaxci.errors import SearchLimitError
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity, relevant_to_any
from jaxci.knowledge.rules import allowed_edges, closure
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import keys_of, list_sets
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.limits import MAX_VARIABLES
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings, count_within, list_best
from jaxci.orderings.structures import Structures, distinct_structures

# From the least and the greatest set of some brackets: the largest p-value of a set in each.
SetPvalues = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Assumption(NamedTuple):
    """What the precedences that the data add rest on, as a `Precedence` reports it."""

    words: str = ""  # a clause that begins with "if"; empty if the data add nothing
    variance_ratio: float = math.inf
    instead: str = ""  # why they add nothing, and what to do


class OrderingFamily(ABC):
    """The possible orderings, at any level.

    Attributes
    ----------
    is_tested
        Whether the data can reject an ordering.
    is_finished
        False if a limit kept some orderings from being tested.
    is_calibrated
        Whether its level holds under every ordering. If not, the direction of a pair gets only the
        first stage's share of alpha, and not all of it.
    trusts_best
        Whether the best ordering gives the estimates, also while others are possible.
    uses_kurtosis
        Whether heavy tails can mislead the first stage.
    space
        The orderings by their RSS, if the source assumes equal error variances.
    notes
        What the first stage assumes, for the model's summary.
    independence
        The check of independent errors, if the source assumes them.
    """

    is_tested = True
    is_finished = True
    is_calibrated = True
    trusts_best = False
    uses_kurtosis = False
    orderings: PlausibleOrderings | None = None
    assumption = Assumption()
    notes: tuple[str, ...] = ()
    independence: Independence | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def precedences(self, level: float) -> np.ndarray:
        """Return the precedences that all the possible orderings share."""

    def directions(self, level: float, pair: Pair) -> tuple[bool, bool]:
        """Return whether some possible ordering lets the cause act, and whether some does not."""
        before = self.precedences(level)
        return not before[pair], not before[pair[::-1]]

    @abstractmethod
    def zero_pvalue(self, level: float, pair: Pair) -> float:
        """Return the largest p-value without an effect. It may be too small if under `level`."""

    @abstractmethod
    def sets(self, level: float, pair: Pair, most: int) -> np.ndarray | None:
        """Return the masks of the sets that can come just before a cause that can act.

        None says that they are more than `most`, and that the precedences describe them.
        """

    @abstractmethod
    def set_pvalues(self, level: float, pair: Pair) -> SetPvalues:
        """Return the function that gives the p-values of those sets."""

    @abstractmethod
    def best_set(self, pair: Pair) -> np.ndarray | None:
        """Return the set before the cause in the best ordering; None if the effect comes first."""

    @abstractmethod
    def structures(
        self, level: float, quantities: Sequence[Quantity], most: int
    ) -> tuple[Structures, np.ndarray] | None:
        """Return the structures that differ for the targets, best first, and their p-values.

        Return None if they are more than `most`.
        """

    @abstractmethod
    def best(self, level: float, count: int) -> Structures:
        """Return at most `count` possible orderings with their graphs, best first."""

    @abstractmethod
    def count(self, level: float, quick: bool) -> tuple[int, int]:
        """Return a lower and an upper bound on the number of possible orderings."""

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        """Return the p-values of the user's candidate orderings."""
        return np.ones(len(orders))

    def warn(self, diagnostics: Diagnostics) -> None:  # noqa: B027
        """Say where the data speak against what the first stage assumes."""


class PartialOrder(OrderingFamily):
    """All the orderings that obey some precedences. By itself, those of the knowledge."""

    is_tested = False

    @cached_property
    def pvalues(self) -> np.ndarray:
        """Each precedence holds at the levels above its p-value, which can exceed 1."""
        return np.where(self.problem.known, 0.0, np.inf)

    @cached_property
    def line(self) -> np.ndarray:
        """An ordering that obeys the precedences at every level."""
        return np.argsort((self.pvalues <= 1).sum(axis=1), kind="stable")

    def precedences(self, level: float) -> np.ndarray:
        return np.asarray(self.problem.known | (self.pvalues < level))

    def zero_pvalue(self, level: float, pair: Pair) -> float:
        return float(self.pvalues[pair[::-1]])

    def sets(self, level: float, pair: Pair, most: int) -> np.ndarray | None:
        return list_sets(self.precedences(level), *pair, most)

    def set_pvalues(self, level: float, pair: Pair) -> SetPvalues:
        def pvalues(least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
            # A set is possible while nothing outside precedes something inside.
            inside = least.copy()
            inside[:, pair[0]] = True
            broken = inside[:, :, None] & ~greatest[:, None, :]
            return np.asarray(np.where(broken, self.pvalues, np.inf).min(axis=(1, 2)))

        return pvalues

    def best_set(self, pair: Pair) -> np.ndarray | None:
        before = allowed_edges(self.line) if self.is_tested else self.problem.known
        return None if before[pair] else before[pair[0]]

    def structures(
        self, level: float, quantities: Sequence[Quantity], most: int
    ) -> tuple[Structures, np.ndarray] | None:
        try:
            lattice = self._space(self._with_bystanders_in_line(level, quantities)).lattice
        except SearchLimitError:
            return None
        # A step breaks the precedences of the variables that still wait over the one it places.
        scores = np.full(len(lattice.source), -np.inf)
        for variable in range(lattice.d if self.is_tested else 0):
            waits = lattice.variances[lattice.source, variable] > 0
            scores[waits] = np.maximum(scores, -self.pvalues[lattice.variable, variable])[waits]
        relevant = partial(relevant_to_any, quantities)
        found = distinct_structures(lattice, self.problem.rules, relevant, most, scores)
        return found and (found, -found.excess)

    def best(self, level: float, count: int) -> Structures:
        # The RSS ranks orderings only under a bound on the variances.
        by_rss = self.is_tested and math.isfinite(self.assumption.variance_ratio)
        orderings = self._space(self.precedences(level), by_rss, count > 1 or not by_rss)
        return list_best(orderings.lattice, self.problem.rules, self.problem.limits, count)

    def count(self, level: float, quick: bool) -> tuple[int, int]:
        return self._space(self.precedences(level)).count(quick=quick)

    def pvalues_of(self, orders: np.ndarray) -> np.ndarray:
        broken = allowed_edges(orders).mT
        return np.asarray(np.where(broken, self.pvalues, np.inf).min(axis=(1, 2)))

    def _space(
        self, before: np.ndarray, by_rss: bool = False, whole: bool = True
    ) -> PlausibleOrderings:
        """Return the orderings that obey the precedences. Uncorrelated variables fit all alike."""
        problem = self.problem
        factor = problem.sample.factor if by_rss else np.eye(len(before))
        rules = replace(problem.rules.of_order(), before=before)
        try:
            return PlausibleOrderings(
                factor, rules, problem.limits, lambda _: MAX_LOG_THRESHOLD * whole
            )
        except SearchLimitError:
            raise SearchLimitError(
                f"Too many orderings are possible to list or count within max_memory, or there are "
                f"over {MAX_VARIABLES} variables. model.precedence() says what they share. Give "
                "tiers or other knowledge of the order, or raise max_memory."
            ) from None

    def _with_bystanders_in_line(self, level: float, quantities: Sequence[Quantity]) -> np.ndarray:
        """Fix an order among the variables before all causes, and among those after all effects."""
        before = self.precedences(level)
        if any(quantity.parts is None for quantity in quantities):
            return before
        pairs = [part.pair for one in quantities for part in one.parts or ()]
        causes, effects = np.array(pairs, int).reshape(-1, 2).T
        line = allowed_edges(self.line)
        for bystanders in np.array([before[causes].all(axis=0), before[:, effects].all(axis=1)]):
            before = before | (line & bystanders & bystanders[:, None])
        return closure(before)


class LatticeFamily(OrderingFamily):
    """The paths through a lattice of sets. The higher an ordering's *score*, the less its p-value.

    The score is the ordering's excess in the lattice, or with `scores_worst_step`, the greatest
    among its steps. The lattice's own costs rank the orderings in either case.
    """

    scores_worst_step = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._kept: dict[tuple[Lattice, int], _Placings] = {}

    @abstractmethod
    def lattice(self, level: float) -> Lattice:
        """Return a lattice with all that is possible at the level, or raise `SearchLimitError`."""

    @abstractmethod
    def critical(self, level: float) -> float:
        """Return the greatest score that is possible at the level."""

    @abstractmethod
    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        """Return the p-value of each score."""

    def scores(self, level: float, steps: np.ndarray) -> np.ndarray:
        """Return the least score of an ordering through each of these steps of the lattice."""
        return self.lattice(level).excess(steps)

    def precedences(self, level: float) -> np.ndarray:
        first = [self._placings(level, k).least[0] for k in range(self.problem.sample.d)]
        return np.asarray(np.array(first) > self.critical(level))

    def directions(self, level: float, pair: Pair) -> tuple[bool, bool]:
        least = self._placings(level, pair[0]).least[:, pair[1]]
        first, second = (least <= self.critical(level)) & (least < np.inf)
        return bool(first), bool(second)

    def zero_pvalue(self, level: float, pair: Pair) -> float:
        score = self._placings(level, pair[0]).least[1, pair[1]]
        return float(self.pvalues(np.array([score]))[0]) if score < np.inf else 0.0

    def sets(self, level: float, pair: Pair, most: int) -> np.ndarray:
        found = self._placings(level, pair[0])
        return ~found.waiting[found.waiting[:, pair[1]] & (found.scores <= self.critical(level))]

    def set_pvalues(self, level: float, pair: Pair) -> SetPvalues:
        found = self._placings(level, pair[0])
        return _looked_up(~found.waiting, self.pvalues(found.scores))

    def best_set(self, pair: Pair) -> np.ndarray | None:
        return None if self._best_edges[pair] else self._best_edges[pair[0]]

    def structures(
        self, level: float, quantities: Sequence[Quantity], most: int
    ) -> tuple[Structures, np.ndarray] | None:
        lattice = self.lattice(level)
        every = np.arange(len(lattice.source))
        scores = self.scores(level, every) if self.scores_worst_step else None
        relevant = partial(relevant_to_any, quantities)
        found = distinct_structures(lattice, self.problem.rules, relevant, most, scores)
        return found and (found, self.pvalues(found.excess))

    def best(self, level: float, count: int) -> Structures:
        return list_best(self.lattice(level), self.problem.rules, self.problem.limits, count)

    def count(self, level: float, quick: bool) -> tuple[int, int]:
        lattice = self.lattice(level)
        return count_within(lattice, lattice.slack, self.problem.limits, quick)

    @cached_property
    def _best_edges(self) -> np.ndarray:
        return allowed_edges(self.lattice(1.0).order_through())

    def _placings(self, level: float, variable: int) -> "_Placings":
        """Return the steps that place a variable. The last are kept, as pairs share their cause."""
        lattice = self.lattice(level)
        if (lattice, variable) not in self._kept:
            self._kept = {key: kept for key, kept in self._kept.items() if key[1] == variable}
            steps = np.flatnonzero(lattice.variable == variable)
            waiting = lattice.variances[lattice.source[steps]] > 0
            scores = self.scores(level, steps)
            least = np.where([waiting, ~waiting], scores[:, None], np.inf).min(axis=1)
            self._kept[lattice, variable] = _Placings(waiting, scores, least)
        return self._kept[lattice, variable]


class _Placings(NamedTuple):
    """The steps that place one variable."""

    waiting: np.ndarray  # (steps, d): what is not yet placed, the variable included
    scores: np.ndarray
    least: np.ndarray  # (2, d): the least score with the variable before each other, and after it


class Candidates(OrderingFamily):
    """The user's candidate orderings or graphs, with the p-values that a source gives them.

    Every ordering of a true graph is a true one, so a graph is tested by one of its orderings. Its
    adjustment set is the cause's ancestors, and without a path its effect is zero.
    """

    def __init__(self, source: OrderingFamily) -> None:
        super().__init__(source.problem)
        rules = self.problem.rules
        assert rules.orders is not None
        self.is_tested = source.is_tested
        self.trusts_best = source.trusts_best
        pvalues = source.pvalues_of(rules.orders)
        ranking = np.argsort(-pvalues, kind="stable")
        self._pvalues = np.where(pvalues == pvalues.max(), np.inf, pvalues)[ranking]
        orders = rules.orders[ranking]
        edges = allowed_edges(orders) if rules.graphs is None else rules.graphs[ranking]
        edges = edges if rules.forbidden is None else edges & ~rules.forbidden
        self._structures = Structures(orders, edges, np.zeros(len(orders)))
        self._before, self._paths = ancestors(self._structures, self.problem)

    def precedences(self, level: float) -> np.ndarray:
        return np.asarray(self._before[self._pvalues >= level].all(axis=0))

    def directions(self, level: float, pair: Pair) -> tuple[bool, bool]:
        acts = self._acts(pair)[self._pvalues >= level]
        return bool(acts.any()), not acts.all()

    def zero_pvalue(self, level: float, pair: Pair) -> float:
        return float(self._pvalues[~self._acts(pair)].max(initial=0))

    def sets(self, level: float, pair: Pair, most: int) -> np.ndarray:
        return np.unique(self._before[self._acts(pair) & (self._pvalues >= level), pair[0]], axis=0)

    def set_pvalues(self, level: float, pair: Pair) -> SetPvalues:
        acts = self._acts(pair)
        return _looked_up(self._before[acts, pair[0]], self._pvalues[acts])

    def best_set(self, pair: Pair) -> np.ndarray | None:
        """Among candidates that tie, the least set counts."""
        sets = self._before[self._acts(pair) & np.isinf(self._pvalues), pair[0]]
        return sets[sets.sum(axis=1).argmin()] if len(sets) else None

    def structures(
        self, level: float, quantities: Sequence[Quantity], most: int
    ) -> tuple[Structures, np.ndarray]:
        possible = self._pvalues >= level
        return self._structures.take(possible), self._pvalues[possible]

    def best(self, level: float, count: int) -> Structures:
        return self._structures.take(slice(min(count, self.count(level, False)[0])))

    def count(self, level: float, quick: bool) -> tuple[int, int]:
        count = int((self._pvalues >= level).sum())
        return count, count

    def _acts(self, pair: Pair) -> np.ndarray:
        return self._paths[:, pair[1], pair[0]]


def ancestors(structures: Structures, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return what each variable is adjusted for as a cause, and what has a path to it.

    Only the user's candidates lose the paths that forbidden edges cut.
    """
    rules = problem.rules
    if rules.graphs is not None:
        return closure(structures.edges | problem.known), closure(structures.edges)
    before = allowed_edges(structures.orders)
    is_cut = rules.orders is not None and rules.forbidden is not None
    return before, closure(structures.edges) if is_cut else before


def _looked_up(sets: np.ndarray, pvalues: np.ndarray) -> SetPvalues:
    """Return the function that finds listed sets. A repeated set has its largest p-value."""
    keys = keys_of(sets)
    order = np.lexsort((-pvalues, keys))
    return lambda least, _: pvalues[order[keys.searchsorted(keys_of(least), sorter=order)]]
