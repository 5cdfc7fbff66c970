"""What every method is given, and what it returns. Variables are indices here."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, NoReturn, Protocol

import numpy as np

from jaxci.batches.losses import CheckedLoss
from jaxci.checks.independence import Independence
from jaxci.checks.residuals import Residuals, examine
from jaxci.checks.review import Review
from jaxci.knowledge.rules import Rules
from jaxci.methods.any_target.quantity import Quantity
from jaxci.methods.second_test.restrictions import Restrictions
from jaxci.sample.sample import Sample
from jaxci.search.limits import Limits
from jaxci.search.orderings.greedy import greedy_order
from jaxci.search.orderings.space import Space
from jaxci.search.orderings.structures import charts
from jaxci.search.unions import Intervals

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Problem:
    """The validated arguments of `fit`, and what every analysis of them shares."""

    sample: Sample
    alpha: float
    rules: Rules
    limits: Limits
    loss: CheckedLoss | None = None
    restrictions: Restrictions | None = None  # the rules' constraints, ready to be solved
    likely_order: np.ndarray | None = None  # from a method that does not go by the variances

    def without_constraints(self) -> "Problem":
        """Return the problem without the knowledge's bounds, inequalities and equalities."""
        if self.restrictions is None:
            return self
        return replace(self, rules=self.rules.without_constraints(), restrictions=None)

    @property
    def constraints_read(self) -> list[Quantity]:
        """What must stand beside the targets, when the structures that differ are listed."""
        return [] if self.restrictions is None else [self.restrictions.reads]

    @cached_property
    def known(self) -> np.ndarray:
        """``[j, i]`` says that every ordering that the knowledge admits has i before j."""
        return self.rules.precedences(self.sample.d)

    @cached_property
    def residuals(self) -> Residuals:
        """What the residuals show in the likely order, or else in the greedy one."""
        order = self.likely_order
        if order is None:
            order = greedy_order(self.sample.factor, Rules(before=self.known))
        return examine(self.sample, order)


class Basis(NamedTuple):
    """What an estimate is adjusted for, and the range of all the adjustment sets' estimates."""

    adjusted_for: tuple[Hashable, ...]
    lowest: float
    highest: float


class Answer(NamedTuple):
    """The numbers of a `Region`."""

    intervals: Intervals
    includes_zero: bool
    estimate: float
    exact: bool = True
    gap: float = 0.0
    proved: bool = True  # False if it rests on the safeguard for too many adjustment sets
    basis: Basis | None = None  # if the estimate is one set's among several, none of them preferred

    def holds(self, psi: np.ndarray) -> np.ndarray:
        """Return which of the values are in the region."""
        inside = (psi == 0) & self.includes_zero
        for low, high in self.intervals:
            inside |= (low <= psi) & (psi <= high)
        return np.asarray(inside)


class Verdicts(NamedTuple):
    """The numbers of a `Profile`."""

    statistic: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    ceiling: float
    critical: float
    proved: bool = True


def answer(
    intervals: Intervals,
    zero: bool,
    estimate: float,
    exact: bool = True,
    gap: float = 0.0,
    proved: bool = True,
) -> Answer:
    """Return an answer that holds 0 if an interval does, or if `zero` is plausible by itself."""
    zero = bool(zero) or any(low <= 0 <= high for low, high in intervals)
    return Answer(intervals, zero, float(estimate), exact, float(gap), proved)


def whole_line(estimate: float) -> Answer:
    """Return the conservative region that rules out nothing."""
    return answer(((-np.inf, np.inf),), True, estimate, exact=False, gap=np.inf)


def no_evidence(count: int, least_statistic: float | np.ndarray) -> Verdicts:
    """Return the bounds that hold for any `count` values: the best fit's statistic, and p ≤ 1."""
    least = float(least_statistic)
    return Verdicts(np.full(count, least), np.ones(count), np.zeros(count, bool), least, np.nan)


class Picture(NamedTuple):
    """A joint region, ready to be drawn."""

    xs: np.ndarray  # the grid; empty if the region has no area
    ys: np.ndarray
    score: np.ndarray  # (ys, xs): at most 1 where a node is accepted
    segments: np.ndarray  # (segments, end, target): the parts without area; the ends can coincide
    exact: bool


class Joint(ABC):
    """The numbers of a `JointRegion`, and its test. A point holds a value of each target."""

    estimate: tuple[float, ...]
    extents: tuple[Intervals, ...]  # the values that each target takes in the region
    exact = True

    @abstractmethod
    def holds(self, point: np.ndarray) -> bool:
        """Whether the point is not rejected."""

    @abstractmethod
    def pvalues(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the p-value of each row, and False where that is only an upper bound."""

    @abstractmethod
    def picture(self, resolution: int) -> Picture:
        """Test a grid with so many nodes a side."""


class Settings(Protocol):
    """What an analysis knows of its `Method`."""

    name: ClassVar[str]


class Analysis(ABC):
    """One method applied to one problem. What it does not provide is refused, with the `reason`."""

    space: Space | None = None  # the orderings, if the method assumes equal error variances
    reason: str

    def __init__(self, method: Settings, problem: Problem) -> None:
        self.method = method
        self.problem = problem

    @abstractmethod
    def regions(self, pairs: Sequence[Pair]) -> list[Answer]:
        """Return the region for the total effect of each pair."""

    @abstractmethod
    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[Answer]:
        """Return regions that hold for all the pairs at once. There is at least one pair."""

    @abstractmethod
    def profile(self, pair: Pair, psi: np.ndarray) -> Verdicts:
        """Test each of the finite effect sizes `psi`."""

    def using(self, solver: str) -> "Analysis":
        """Return the analysis that fits total effects with this solver."""
        if solver != "reduced":
            self.refuse(f"solver={solver!r}", "'lrt' or 'slrt'")
        return self

    @cached_property
    def review(self) -> Review:
        """The checks of the assumptions."""
        problem = self.problem
        best = self.space or problem.residuals
        return Review(problem.sample, problem.rules, problem.limits, best)

    @property
    def independence(self) -> Independence | None:
        """The check of independent errors, if the analysis assumes them."""
        return None

    def warn_about_assumptions(self) -> None:
        """Say where the data speak against what the method assumes."""
        self.review.warn_for_gaussian_method(self.method.name)

    @property
    def adjusting(self) -> "Analysis":
        """The analysis behind the reports on the order and on adjustment sets."""
        return self

    def rejects_knowledge(self) -> bool:
        """Whether the tests are known to reject every fit that obeys the knowledge of edges."""
        return False

    def notes(self) -> Iterator[str]:
        """Yield the lines that the method adds to the model's summary."""
        yield from ()

    def best_order(self) -> np.ndarray:
        """Return the ordering that fits best."""
        return self._orderings().order

    def orders(self, limit: int) -> np.ndarray:
        """Return at most `limit` plausible orderings, best first."""
        return self._orderings().best(limit).orders

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        """Return a lower and an upper bound on the number of plausible orderings."""
        return self._orderings().count(quick=quick)

    def weights(self) -> np.ndarray:
        """Return B in the best admissible fit."""
        space = self.space or self.refuse("weights")
        return np.asarray(charts(space.factor, space.best(1)).centre[0]) + 0.0  # no −0.0

    def target_region(self, quantity: Quantity) -> Answer:
        """Return the region for a target other than a total effect."""
        self.refuse("target_region")

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> Verdicts:
        """Test each of such a target's finite values `psi`."""
        self.refuse("target_profile or target_pvalue")

    def joint_region(self, quantities: Sequence[Quantity]) -> Joint:
        """Return the region for two targets at once."""
        self.refuse("joint_region")

    def surface(
        self, pair: Pair, psi: np.ndarray, limit: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return orderings, the statistic of each at each `psi`, and its critical value."""
        self.refuse("surface", "'lrt' or 'slrt'")

    def influence(self, pair: Pair) -> tuple[np.ndarray, Answer]:
        """Return how leaving out each row or cluster moves the two ends, and the region."""
        self.refuse("influence", "'lrt', 'two_stage' or 'robust'")

    def refuse(
        self, what: str, alternatives: str = "'lrt', 'slrt', 'two_stage' or 'robust'"
    ) -> NoReturn:
        """Say that the method lacks something, why, and which methods have it."""
        raise ValueError(
            f"The method {self.method.name!r} does not offer {what}, since {self.reason}. Use "
            f"method {alternatives}."
        )

    def _orderings(self) -> Space:
        return self.space or self.refuse("orderings of all variables")
