"""The first stage of a two-stage method: which orderings remain, and what that takes from alpha."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxci.checks.diagnostics import Diagnostics
from jaxci.checks.independence import Independence
from jaxci.estimators.base import Estimator
from jaxci.estimators.choice import estimator_for
from jaxci.inference.answers import RawRegion
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.evidence.experiments import InvarianceTests
from jaxci.inference.two_stage.evidence.forbidden_edges import ForbiddenEdgeTests
from jaxci.inference.two_stage.evidence.search import EvidenceOnOrder, sources_of
from jaxci.inference.two_stage.evidence.source import Source
from jaxci.knowledge.rules import WITHOUT_ABSENT_EDGES
from jaxci.names import Pair
from jaxci.orderings.family import OrderingFamily
from jaxci.orderings.partial_order import KnownOrder
from jaxci.orderings.plausible import PlausibleOrderings
from jaxci.orderings.user_candidates import among_candidates
from jaxci.precision import MIN_PVALUE, TIE
from jaxci.sample.sample import Sample

# A p-value below alpha is sought among the orderings that are possible at these shares of alpha.
_TAIL_SHARES = (1e-3, 1e-9, 1e-30, 1e-100, 0.0)


class Assumption(NamedTuple):
    """What the precedences that the data add rest on, as a `Precedence` reports it."""

    words: str = ""  # a clause that begins with "if"; empty if the data add nothing
    variance_ratio: float = math.inf
    instead: str = ""  # why they add nothing, and what to do


class FirstStage:
    """Spends `order_share` of alpha on the orderings of `tested`, or None if the data reject none.

    Any experiments, forbidden edges and `step_test` then reject more of them, and each takes a
    further share. `sources` replaces those, if it is given. A method subclasses this to add its
    warnings, and to change any of the rules below.

    Attributes
    ----------
    problem, stated_problem
        The first lacks the forbidden edges if the data contradict them, and the second never does.
    family
        The orderings that the second stage goes through.
    evidence
        What became of the experiments, the forbidden edges and `step_test`.
    share, level
        The share of alpha that this stage takes, and the level that results. If the knowledge
        leaves one ordering, there is nothing to test, and both are 0.
    zero_level
        The level at which a pair's direction is tested. If the cause does not act on the effect,
        the region covers whenever it contains zero. No interval is needed then, so that test can
        have all of alpha.
    notes
        What the method's own test assumes, for the model's summary.
    """

    notes: tuple[str, ...] = ()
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
        sources: Sequence[Source] | None = None,
    ) -> None:
        rules = problem.rules
        self.problem = self.stated_problem = problem
        own_share = 0.0 if rules.single else order_share
        self._tested = tested if own_share else None
        own = self._tested or KnownOrder(problem.sample.d, rules, problem.limits)
        sources = sources_of(problem, self.least_squares) if sources is None else sources
        self.evidence = EvidenceOnOrder(problem, sources, own, own_share)
        family = self.evidence.family or own
        if ForbiddenEdgeTests in self.evidence.contradicted:
            description = f"{rules.description}, {WITHOUT_ABSENT_EDGES}"
            own.rules = family.rules = replace(rules, forbidden=None, description=description)
            self.problem = replace(problem, rules=own.rules)
        self.family = among_candidates(family)
        self.share = self.evidence.share
        self.level = self.share * problem.alpha
        self.zero_level = problem.alpha
        self.assumption = self._with_evidence(assumption)

    def least_squares(self) -> Estimator:
        """Return the estimator that tests forbidden edges.

        It has no loss, since a regression in a wrong ordering need not suit one.
        """
        return estimator_for(self.problem.sample)

    @property
    def pools_experiments(self) -> bool:
        """Whether the rows of an experiment on a cause join the control rows for its effects.

        They must have passed their test. And a candidate graph adjusts only for the cause's
        ancestors, which is not enough if the experiment gives the cause a new parent.
        """
        return self.evidence.uses(InvarianceTests) and self.problem.rules.graphs is None

    def sample_for(self, cause: int) -> Sample:
        """Return the rows from which the total effects of a cause are estimated."""
        experiments = self.problem.experiments
        if experiments is None or not self.pools_experiments:
            return self.problem.sample
        return experiments.sample_for(cause)

    def precedences_by_source(self) -> dict[str, np.ndarray]:
        """Return the precedences that the data add, under the name of what settles each."""
        unexplained = self.family.precedences(self.zero_level) & ~self.problem.known
        if self.evidence.family is None:
            return {"data": unexplained}
        by_source = {}
        for name, before in self.evidence.precedences_by_source(self.zero_level).items():
            by_source[name] = before & unexplained
            unexplained = unexplained & ~before
        return by_source | ({"tests together": unexplained} if unexplained.any() else {})

    def warn(self, diagnostics: Diagnostics, estimator: Estimator, method: str) -> None:
        """Say where the data speak against the first stage or the estimator."""
        estimator.warn(self.problem, method, False)

    def qualified(self, region: RawRegion) -> RawRegion:
        """Return a region, marked as conservative if some orderings could not be tested."""
        return region

    def _with_evidence(self, own: Assumption) -> Assumption:
        clauses = [source.assumption for source in self.evidence.deciding]
        if clauses:
            own_clauses = [own.words.removeprefix("if ")] if self._tested else []
            own = own._replace(words="if " + ", and ".join(own_clauses + clauses), instead="")
        sentences = [f"{one.note[0].upper()}{one.note[1:]}." for one in self.evidence.left_out]
        return own._replace(instead=" ".join([*sentences, own.instead]).strip())

    def _only_knowledge(self) -> str:
        """Return the end of a note that says that the method's own test gives no order."""
        return "" if self.evidence.family else ", so only knowledge gives an order"

    @property
    def _rejects_orderings(self) -> bool:
        return self._tested is not None or self.evidence.family is not None

    # The p-values of rejected values

    def tail_levels(self) -> Iterator[float]:
        """Yield the levels below alpha at which further orderings can become possible."""
        shares = _TAIL_SHARES if self._rejects_orderings else _TAIL_SHARES[-1:]
        return (max(share * self.problem.alpha, MIN_PVALUE) for share in shares)

    def pvalue_of_rejected(self, alpha: float) -> float:
        """Return a bound on the p-value that an ordering rejected at `alpha` can give a target."""
        return alpha if self._rejects_orderings else 0.0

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
        return self._tested is not None or self.problem.rules.single or self._evidence_leaves_one

    @cached_property
    def _evidence_leaves_one(self) -> bool:
        return self.evidence.family is not None and len(self.family.best(self.level, 2).orders) == 1
