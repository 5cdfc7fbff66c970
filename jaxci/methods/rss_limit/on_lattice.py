"""What the analyses on a lattice share: other targets, and all pairs at once."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.methods.any_target import pvalues, ranges
from jaxci.methods.any_target.contenders import Contenders
from jaxci.methods.any_target.joint import JointTest
from jaxci.methods.any_target.pool import Pool
from jaxci.methods.any_target.quantity import Quantity
from jaxci.methods.base import Analysis, Answer, Joint, Pair, Problem, Settings, Verdicts
from jaxci.methods.rss_limit.lattice_pool import LatticePool
from jaxci.methods.rss_limit.likelihood_ratio import RatioTest
from jaxci.methods.rss_limit.unlisted import UnlistedAnalysis
from jaxci.search.limits import MOST_VARIABLES
from jaxci.search.orderings.space import MOST_HEADROOM, Space


class RatioAnalysis(Analysis):
    """Inverts `test` on the covariance whose triangular factor is given."""

    space: Space
    solver = "reduced"
    reason = "it is not known how a row moves its limit on the RSS"

    def __init__(
        self, method: Settings, problem: Problem, test: RatioTest, factor: np.ndarray
    ) -> None:
        super().__init__(method, problem)
        self.test = test
        self._factor = factor
        self.space = self.space_for(1, test)

    @classmethod
    def or_outer(
        cls, method: Settings, problem: Problem, test: RatioTest, factor: np.ndarray
    ) -> Analysis:
        """Return this analysis. If knowledge leaves too large a lattice, return one without."""
        try:
            return cls(method, problem, test, factor)
        except SearchLimitError as error:
            # Knowledge can raise the limit on the RSS, and must not turn an answer into a refusal.
            if not problem.rules.description or len(factor) > MOST_VARIABLES:
                raise
            reason = str(error)
        return UnlistedAnalysis(method, problem, test, factor, reason)

    def notes(self) -> Iterator[str]:
        yield from self.test.notes()

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[Answer]:
        test = self.test.for_pairs(len(pairs))
        if test == self.test:
            return self.regions(pairs)
        wider = self.or_outer(self.method, self.problem, test, self.space.factor)
        return wider.using(self.solver).regions(pairs)

    def target_region(self, quantity: Quantity) -> Answer:
        return ranges.region(self.pool(quantity))

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> Verdicts:
        critical = float(self.test.critical(self.test.dof()))
        return pvalues.target_profile(self.pool, quantity, psi, critical)

    def pool(self, *quantities: Quantity, space: Space | None = None) -> Pool:
        """Return the structures that the targets need, or raise if they are too many."""
        return LatticePool(space or self.space, self.test, quantities)

    def joint_region(self, quantities: Sequence[Quantity]) -> Joint:
        space = self.space_for(len(quantities), self.test)
        if space.headroom > MOST_HEADROOM:
            raise SearchLimitError(
                "The test's limit on the RSS is too large to compute with, so the joint region "
                "would be the whole plane. Add rows, or use another method."
            )
        return JointTest(Contenders(self.pool(*quantities, space=space)))

    def space_for(self, targets: int, test: RatioTest) -> Space:
        """Return the orderings under which a test can accept some values of so many targets."""
        rules, limits, dof = self.problem.rules, self.problem.limits, test.most_dof(targets)
        # Against a reference that the rules do not admit, even the best ordering can be rejected.
        return Space(
            self._factor, rules, limits, lambda best: max(float(test.headroom(best, dof)), 0)
        )
