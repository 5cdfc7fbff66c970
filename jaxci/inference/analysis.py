"""The questions that a model can ask of a method. Variables are indices here."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar, NoReturn, Protocol

import numpy as np

from jaxci.checks.diagnostics import Diagnostics
from jaxci.checks.independence import Independence
from jaxci.inference.answers import RawJointRegion, RawProfile, RawRegion
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity
from jaxci.names import Pair
from jaxci.orderings.plausible import PlausibleOrderings
from jaxci.orderings.structures import whitened_fits
from jaxci.sample.sample import Sample


class NamedMethod(Protocol):
    """An analysis needs only the name of its `Method`, for its messages."""

    name: ClassVar[str]


class Analysis(ABC):
    """One method applied to one problem.

    A subclass must give regions and p-values for total effects. The other questions have defaults,
    which use `orderings` or else raise an error that names the methods to use instead.

    Attributes
    ----------
    orderings
        The orderings that are plausible by their RSS, if the method assumes equal error variances.
    reason
        Why the method does not offer something. It completes "…, since" in that error.
    """

    orderings: PlausibleOrderings | None = None
    reason: str

    def __init__(self, method: NamedMethod, problem: Problem) -> None:
        self.method = method
        self.problem = problem

    @abstractmethod
    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        """Return the region for the total effect of each pair."""

    @abstractmethod
    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        """Return regions that hold for all the pairs at once. There is at least one pair."""

    @abstractmethod
    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        """Test each of the finite effect sizes `psi`."""

    def using(self, solver: str) -> "Analysis":
        """Return the analysis that fits total effects with this solver."""
        if solver != "reduced":
            self.refuse(f"solver={solver!r}", "'lrt' or 'slrt'")
        return self

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The checks of the assumptions."""
        problem = self.problem
        best_fit = self.orderings or problem.residuals
        return Diagnostics(problem.sample, problem.rules, problem.limits, best_fit)

    @property
    def independence(self) -> Independence | None:
        """The check of independent errors, if the analysis assumes them."""
        return None

    def warn_about_assumptions(self) -> None:
        """Warn if the data contradict an assumption of the method."""
        self.diagnostics.warn_for_gaussian_method(self.method.name)

    @property
    def adjusting(self) -> "Analysis":
        """The analysis that gives precedences, adjustments, confounding and sensitivity.

        These reports ignore constraints on the weights. So a two-stage method under constraints
        returns its analysis without them.
        """
        return self

    @property
    def stated_problem(self) -> Problem:
        """The problem, with any forbidden edges that this analysis found contradicted."""
        return self.problem

    def sample_for(self, cause: int) -> Sample:
        """Return the rows from which the total effects of a cause are estimated."""
        return self.problem.sample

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
        """Return the edge weights B of the best fit that obeys the knowledge."""
        orderings = self.orderings or self.refuse("weights")
        weights = np.asarray(whitened_fits(orderings.factor, orderings.best(1)).centre[0])
        return weights + 0.0  # this turns −0.0 into 0.0

    def target_region(self, quantity: Quantity) -> RawRegion:
        """Return the region for a target other than a total effect."""
        self.refuse("target_region")

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> RawProfile:
        """Test each of the finite values `psi` of a target other than a total effect."""
        self.refuse("target_profile or target_pvalue")

    def joint_region(self, quantities: Sequence[Quantity]) -> RawJointRegion:
        """Return the region for two targets at once."""
        self.refuse("joint_region")

    def surface(
        self, pair: Pair, psi: np.ndarray, limit: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return up to `limit` orderings, their statistics at `psi`, and the critical value."""
        self.refuse("surface", "'lrt' or 'slrt'")

    def influence(self, pair: Pair) -> tuple[np.ndarray, RawRegion]:
        """Return how leaving out each row or cluster moves the two ends, and the region."""
        self.refuse("influence", "'lrt', 'two_stage' or 'robust'")

    def refuse(
        self, what: str, alternatives: str = "'lrt', 'slrt', 'two_stage' or 'robust'"
    ) -> NoReturn:
        """Raise an error that says what the method lacks, why, and which methods have it."""
        raise ValueError(
            f"The method {self.method.name!r} does not offer {what}, since {self.reason}. Use "
            f"method {alternatives}."
        )

    def _orderings(self) -> PlausibleOrderings:
        return self.orderings or self.refuse("orderings of all variables")
