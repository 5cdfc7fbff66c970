"""What every method is given, and what it returns. Variables are indices here."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, NoReturn, cast

import numpy as np
from jax import Array

from jaxci.checks.review import Review
from jaxci.checks.units import warn_about_units
from jaxci.knowledge.rules import Rules
from jaxci.sample.sample import Sample
from jaxci.search.limits import Limits
from jaxci.search.orderings.space import Space
from jaxci.search.orderings.structures import charts
from jaxci.search.unions import Intervals

Pair = tuple[int, int]
TargetLike = Callable[[Array], Array]  # a built-in target, arithmetic on such, or a function of B


class Problem(NamedTuple):
    """The validated arguments of `fit`."""

    sample: Sample
    alpha: float
    rules: Rules
    limits: Limits


class Answer(NamedTuple):
    """The numbers of a `Region`."""

    intervals: Intervals
    includes_zero: bool
    estimate: float
    exact: bool = True
    gap: float = 0.0

    def holds(self, psi: np.ndarray) -> np.ndarray:
        """Return which of the values are in the region."""
        inside = (psi == 0) & self.includes_zero
        for low, high in self.intervals:
            inside |= (low <= psi) & (psi <= high)
        return np.asarray(inside)


class Tests(NamedTuple):
    """The numbers of a `Profile`."""

    statistic: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    ceiling: float
    critical: float


def answer(
    intervals: Intervals, zero: bool, estimate: float, exact: bool = True, gap: float = 0.0
) -> Answer:
    """Return an answer that holds 0 if an interval does, or if `zero` is plausible by itself."""
    zero = bool(zero) or any(low <= 0 <= high for low, high in intervals)
    return Answer(intervals, zero, float(estimate), exact, float(gap))


def whole_line(estimate: float) -> Answer:
    """Return the conservative region that rules out nothing."""
    return answer(((-np.inf, np.inf),), True, estimate, exact=False, gap=np.inf)


def no_evidence(count: int, least_statistic: float | np.ndarray) -> Tests:
    """Return the bounds that hold for any `count` values: the best fit's statistic, and p ≤ 1."""
    least = float(least_statistic)
    return Tests(np.full(count, least), np.ones(count), np.zeros(count, bool), least, np.nan)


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


class _ClassName:
    """The name of whichever class it is read from, so that a subclass does not inherit one."""

    def __get__(self, instance: object, owner: type) -> str:
        return owner.__name__


class Method:
    """A test of an effect size, with its settings. Subclass it to define a test of your own.

    Write `limit`, and pass an instance as ``method``. It then has the LRT's search, knowledge,
    targets, profiles and plots. Its regions are as valid as its limit: nothing checks the level.

    Attributes
    ----------
    name
        What results call the method. By default the name of the class.

    Examples
    --------
    >>> import math
    >>> from scipy import stats
    >>> import jaxci
    >>> class Cautious(Method):
    ...     def limit(self, best, n, d, dof, alpha):
    ...         return best * math.exp(stats.chi2.isf(alpha, dof) / ((n - d) * d))
    >>> print(jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], 1000, Cautious()).region(0, 1))
    0 → 1, 95% Cautious: [0.4225, 0.5775]
    """

    name: ClassVar[str] = cast(str, _ClassName())

    def limit(self, best: float, n: int, d: int, dof: int, alpha: float) -> float:
        """Return the largest RSS that the test accepts: the sum of the d residual variances.

        A value is in the region if some structure has a fit with that value within the limit. Its
        p-value is the largest `alpha` at which that is so. The limit must be at least `best`, and
        must not fall as `best` or `dof` rises or as `alpha` falls. It may be infinite.

        The built-in methods do not go through this function.

        Parameters
        ----------
        best
            The least RSS that the knowledge admits. The variances have the divisor n.
        n, d
            The numbers of rows and of variables. Covariates are regressed out, and not counted.
        dof
            The degrees of freedom that the LRT gives the structure and its constraints; at least 1.
        alpha
            The level, anywhere between 0 and 1.

        Returns
        -------
        float

        Examples
        --------
        >>> class WithinOnePercent(Method):
        ...     def limit(self, best, n, d, dof, alpha):
        ...         return 1.01 * best
        >>> WithinOnePercent().limit(2.0, n=1000, d=2, dof=2, alpha=0.05)
        2.02
        """
        raise NotImplementedError(f"{type(self).__name__} does not state a limit on the RSS.")

    def _check_columns(self, sample: Sample) -> None:
        """Warn about columns that do not suit the method, before any search can take long."""
        warn_about_units(sample)


class Analysis(ABC):
    """One method applied to one problem. What a method does not provide is refused by name."""

    notes: tuple[str, ...] = ()  # for the model's summary
    space: Space | None = None  # the orderings, if the method assumes equal error variances

    def __init__(self, method: Method, problem: Problem) -> None:
        self.method = method
        self.problem = problem

    @abstractmethod
    def regions(self, pairs: Sequence[Pair], solver: str) -> list[Answer]:
        """Return the region for the total effect of each pair."""

    @abstractmethod
    def simultaneous_regions(self, pairs: Sequence[Pair], solver: str) -> list[Answer]:
        """Return regions that hold for all the pairs at once. There is at least one pair."""

    @abstractmethod
    def profile(self, pair: Pair, psi: np.ndarray, solver: str) -> Tests:
        """Test each of the finite effect sizes `psi`."""

    @cached_property
    def review(self) -> Review:
        """The checks of the assumptions."""
        sample, _, rules, limits = self.problem
        return Review(sample, rules, limits, self.space)

    def warn_about_assumptions(self) -> None:
        """Say where the data speak against what the method assumes."""
        self.review.warn_for_gaussian_method(self.method.name)

    def orders(self, limit: int) -> np.ndarray:
        """Return at most `limit` plausible orderings, best first."""
        return self.orderings().best(limit).orders

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        """Return a lower and an upper bound on the number of plausible orderings."""
        return self.orderings().count(quick=quick)

    def orderings(self) -> Space:
        """Return the space of orderings."""
        return self.space or self.refuse(
            "orderings of all variables", "'lrt', 'slrt' or 'two_stage'"
        )

    def weights(self) -> np.ndarray:
        """Return B in the best admissible fit."""
        space = self.space or self.refuse("weights", "'lrt', 'slrt' or 'two_stage'")
        return np.asarray(charts(space.factor, space.best(1)).centre[0]) + 0.0  # no −0.0

    def target_region(self, target: TargetLike) -> Answer:
        """Return the region for a built-in target or a function of B."""
        self.refuse("target_region", "'lrt', 'slrt' or 'robust'")

    def target_profile(self, target: TargetLike, psi: np.ndarray) -> Tests:
        """Test each of the target's finite values `psi`."""
        self.refuse("target_profile or target_pvalue", "'lrt', 'slrt' or 'robust'")

    def joint_region(self, first: TargetLike, second: TargetLike) -> Joint:
        """Return the region for two targets at once."""
        self.refuse("joint_region", "'lrt', 'slrt' or 'robust'")

    def surface(
        self, pair: Pair, psi: np.ndarray, limit: int, solver: str
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return orderings, the statistic of each at each `psi`, and its critical value."""
        self.refuse("surface", "'lrt' or 'slrt'")

    def influence(self, pair: Pair) -> tuple[np.ndarray, Answer]:
        """Return how leaving out each row or cluster moves the two ends, and the region."""
        self.refuse("influence", "'lrt' or 'robust'")

    def refuse(self, what: str, alternatives: str) -> NoReturn:
        """Say that the method lacks something, and which methods have it."""
        raise ValueError(
            f"The method {self.method.name!r} does not offer {what}. Use method {alternatives}."
        )

    def require_no_solver(self, solver: str) -> None:
        """Refuse a choice of solver, for a method in closed form."""
        if solver != "reduced":
            self.refuse(f"solver={solver!r}, as it needs no fits", "'lrt' or 'slrt'")
