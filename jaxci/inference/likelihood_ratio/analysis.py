"""The base class of the likelihood ratio analyses that hold a lattice of plausible orderings.

It provides simultaneous regions, and regions for targets other than a total effect. Its subclasses
add the total effects.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.inference.analysis import Analysis, NamedMethod
from jaxci.inference.answers import RawJointRegion, RawProfile, RawRegion
from jaxci.inference.likelihood_ratio.candidates import LatticeCandidates
from jaxci.inference.likelihood_ratio.ratio_test import RatioTest
from jaxci.inference.likelihood_ratio.without_lattice import AnalysisWithoutLattice
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets import pvalues, ranges
from jaxci.inference.targets.candidates import CandidateModels
from jaxci.inference.targets.joint import JointTest
from jaxci.inference.targets.point_fits import PointFits
from jaxci.names import Pair
from jaxci.orderings.limits import MAX_VARIABLES
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings


class RatioAnalysis(Analysis):
    """Inverts `test` on a lattice. `factor` is the triangular R with RᵀR = S, the covariance."""

    orderings: PlausibleOrderings
    solver = "reduced"
    reason = "it is not known how a row moves its limit on the RSS"

    def __init__(
        self, method: NamedMethod, problem: Problem, test: RatioTest, factor: np.ndarray
    ) -> None:
        super().__init__(method, problem)
        self.test = test
        self._factor = factor
        self.orderings = self.orderings_for(1, test)

    @classmethod
    def or_conservative(
        cls, method: NamedMethod, problem: Problem, test: RatioTest, factor: np.ndarray
    ) -> Analysis:
        """Return this analysis, or a conservative one if knowledge leaves too large a lattice."""
        try:
            return cls(method, problem, test, factor)
        except SearchLimitError as error:
            # Knowledge can raise the limit on the RSS, and so make the lattice larger. A problem
            # that has an answer without the knowledge must not be refused with it.
            if not problem.rules.description or len(factor) > MAX_VARIABLES:
                raise
            reason = str(error)
        return AnalysisWithoutLattice(method, problem, test, factor, reason)

    def notes(self) -> Iterator[str]:
        yield from self.test.notes()

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        test = self.test.for_pairs(len(pairs))
        if test == self.test:
            return self.regions(pairs)
        simultaneous = self.or_conservative(self.method, self.problem, test, self.orderings.factor)
        return simultaneous.using(self.solver).regions(pairs)

    def target_region(self, quantity: Quantity) -> RawRegion:
        return ranges.region(self.candidate_models(quantity))

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> RawProfile:
        critical = float(self.test.critical(self.test.dof()))
        return pvalues.target_profile(self.candidate_models, quantity, psi, critical)

    def candidate_models(
        self, *quantities: Quantity, orderings: PlausibleOrderings | None = None
    ) -> CandidateModels:
        """Return the structures that the targets need fitted, or raise if they are too many."""
        return LatticeCandidates(orderings or self.orderings, self.test, quantities)

    def joint_region(self, quantities: Sequence[Quantity]) -> RawJointRegion:
        orderings = self.orderings_for(len(quantities), self.test)
        if orderings.log_threshold > MAX_LOG_THRESHOLD:
            raise SearchLimitError(
                "The test's limit on the RSS is too large to compute with, so the joint region "
                "would be the whole plane. Add rows, or use another method."
            )
        return JointTest(PointFits(self.candidate_models(*quantities, orderings=orderings)))

    def orderings_for(self, n_targets: int, test: RatioTest) -> PlausibleOrderings:
        """Return the orderings under which `test` can accept values of `n_targets` targets."""
        rules, limits, dof = self.problem.rules, self.problem.limits, test.most_dof(n_targets)
        # If the test's reference is a fit that the rules do not admit, its limit can be below the
        # best RSS. The lattice must still hold the best ordering, so the threshold is at least 0.
        return PlausibleOrderings(
            self._factor, rules, limits, lambda best: max(float(test.log_threshold(best, dof)), 0)
        )
