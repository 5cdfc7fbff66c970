"""What every method is given. Variables are indices here."""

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
from jaxci.sample.sample import Sample


@dataclass(frozen=True, eq=False)
class Problem:
    """The validated arguments of `fit`, and what every analysis of them shares."""

    sample: Sample
    alpha: float
    rules: Rules
    limits: Limits
    loss: CheckedLoss | None = None
    constraints: WeightConstraints | None = None  # the rules' constraints, ready to be solved
    likely_order: np.ndarray | None = None  # from a method that does not go by the variances

    def without_constraints(self) -> "Problem":
        """Return the problem without the knowledge's bounds, inequalities and equalities."""
        if self.constraints is None:
            return self
        return replace(self, rules=self.rules.without_constraints(), constraints=None)

    @property
    def constraints_read(self) -> list[Quantity]:
        """What must stand beside the targets, when the structures that differ are listed."""
        return [] if self.constraints is None else [self.constraints.reads]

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
