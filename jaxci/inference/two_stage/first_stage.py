"""The first stage of a two-stage method: which orderings remain, and what that takes from alpha."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxci.checks.diagnostics import Diagnostics
from jaxci.checks.independence import Independence
from jaxci.estimators.base import Estimator
from jaxci.inference.answers import RawRegion
from jaxci.inference.problem import Problem
from jaxci.names import Pair
from jaxci.orderings.family import OrderingFamily
from jaxci.orderings.partial_order import KnownOrder
from jaxci.orderings.plausible import PlausibleOrderings
from jaxci.orderings.user_candidates import UserCandidates
from jaxci.precision import MIN_PVALUE, TIE

# A p-value below alpha is sought among the orderings that are possible at these shares of alpha.
_TAIL_SHARES = (1e-3, 1e-9, 1e-30, 1e-100, 0.0)


class Assumption(NamedTuple):
    """What the precedences that the data add rest on, as a `Precedence` reports it."""

    words: str = ""  # a clause that begins with "if"; empty if the data add nothing
    variance_ratio: float = math.inf
    instead: str = ""  # why they add nothing, and what to do


class FirstStage:
    """Spends `order_share` of alpha on the orderings of `tested`, or None if the data reject none.

    A method subclasses this to add its warnings, and to change any of the rules below.

    Attributes
    ----------
    family
        The orderings that the second stage goes through.
    share, level
        The share of alpha that this stage takes, and the level that results. If the knowledge
        leaves one ordering, there is nothing to test, and both are 0.
    zero_level
        The level at which a pair's direction is tested. If the cause does not act on the effect,
        the region covers whenever it contains zero. No interval is needed then, so that test can
        have all of alpha.
    notes
        What this stage assumes, for the model's summary.
    """

    # For `Model.check()`: the orderings by their RSS if equal error variances are assumed, and the
    # check of independent errors if those are.
    orderings: PlausibleOrderings | None = None
    independence: Independence | None = None

    def __init__(
        self,
        problem: Problem,
        tested: OrderingFamily | None,
        order_share: float,
        assumption: Assumption,
        notes: tuple[str, ...] = (),
    ) -> None:
        rules = problem.rules
        self.problem, self.assumption, self.notes = problem, assumption, notes
        self.share = 0.0 if rules.single else order_share
        self.level = self.share * problem.alpha
        self.zero_level = problem.alpha
        self._tested = tested if self.share else None
        family = self._tested or KnownOrder(problem.sample.d, rules, problem.limits)
        self.family = family if rules.orders is None else UserCandidates(family)

    def warn(self, diagnostics: Diagnostics, estimator: Estimator, method: str) -> None:
        """Say where the data speak against the first stage or the estimator."""
        estimator.warn(self.problem, method, False)

    def qualified(self, region: RawRegion) -> RawRegion:
        """Return a region, marked as conservative if some orderings could not be tested."""
        return region

    # The p-values of rejected values

    def tail_levels(self) -> Iterator[float]:
        """Yield the levels below alpha at which further orderings can become possible."""
        shares = _TAIL_SHARES if self._tested else _TAIL_SHARES[-1:]
        return (max(share * self.problem.alpha, MIN_PVALUE) for share in shares)

    def pvalue_of_rejected(self, alpha: float) -> float:
        """Return a bound on the p-value that an ordering rejected at `alpha` can give a target."""
        return alpha if self._tested else 0.0

    # The point estimate. By default there is one only if all the possible orderings agree on it.

    def deciding_estimate(self, structures: np.ndarray) -> np.ndarray:
        """Of some possible structures, best first, return those that decide the estimate."""
        return structures

    def estimate(self, values: np.ndarray, structure: np.ndarray) -> float:
        """Return the estimate, or NaN, given a target's `values` and the `structure` of each."""
        first_of_each = np.sort(np.unique(structure, return_index=True)[1])
        values = values[self.deciding_estimate(first_of_each)]
        return float(values[0]) if np.allclose(values, values[0], rtol=TIE, atol=0) else math.nan

    def estimated_directions(self, pair: Pair) -> tuple[bool, bool]:
        """Like `OrderingFamily.directions`, among the orderings that decide the estimate."""
        return self.family.directions(self.zero_level, pair)

    def has_best_fit(self) -> bool:
        """Whether one structure alone decides the estimates."""
        return self.problem.rules.single

    def ranks_orderings(self) -> bool:
        """Whether some orderings fit better than others, or there is only one."""
        return self._tested is not None or self.problem.rules.single
