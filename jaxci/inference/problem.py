"""What every method is given. Variables are indices here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxci.checks.residuals import Residuals, examine
from jaxci.estimators.losses import CheckedLoss
from jaxci.inference.constraints import WeightConstraints
from jaxci.inference.quantity import Quantity
from jaxci.knowledge.rules import Rules
from jaxci.orderings.greedy import greedy_order
from jaxci.orderings.limits import Limits
from jaxci.sample.conditions import Experiments
from jaxci.sample.sample import Sample

# The user's `step_test`, bound to the rows. It takes the set's members and the next variable.
StepPvalue = Callable[[tuple[int, ...], int], float]


@dataclass(frozen=True, eq=False)
class Problem:
    """The validated arguments of `fit`, and the results that all their analyses share."""

    sample: Sample  # with experiments, the control rows
    alpha: float
    rules: Rules
    limits: Limits
    loss: CheckedLoss | None = None
    constraints: WeightConstraints | None = None  # the rules' constraints, ready to be solved
    # The ordering in which the residuals are checked. A method sets it if it does not take the
    # order from the error variances.
    likely_order: np.ndarray | None = None
    experiments: Experiments | None = None
    step_test: StepPvalue | None = None

    @property
    def all_rows(self) -> Sample:
        """The sample, together with the rows of any experiments."""
        return self.sample if self.experiments is None else self.experiments.all_rows

    def without_constraints(self) -> "Problem":
        """Return the problem without the knowledge's bounds, inequalities and equalities."""
        if self.constraints is None:
            return self
        return replace(self, rules=self.rules.without_constraints(), constraints=None)

    @property
    def constraints_read(self) -> list[Quantity]:
        """The constraints as a `Quantity`, which says what weights they depend on; or nothing.

        Structures that give a target the same fits are listed only once. Adding this to the targets
        keeps apart the structures that differ for the constraints.
        """
        return [] if self.constraints is None else [self.constraints.reads]

    @cached_property
    def known(self) -> np.ndarray:
        """The known precedences: ``[j, i]`` says that the knowledge puts i before j."""
        return self.rules.precedences(self.sample.d)

    @cached_property
    def residuals(self) -> Residuals:
        """The checks of the residuals, in `likely_order` or else in the greedy ordering."""
        order = self.likely_order
        if order is None:
            order = greedy_order(self.sample.factor, Rules(before=self.known))
        return examine(self.sample, order)
