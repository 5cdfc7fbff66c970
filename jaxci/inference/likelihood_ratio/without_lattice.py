"""Conservative regions that need no lattice, for when knowledge leaves one too large for memory.

Let T be the limit on the RSS. For every accepted matrix of weights B, the covariance of the
residuals, M = (I − B) S (I − B)ᵀ, has the same determinant as S and a trace of at most T. Put
δ = d log(T / d) − log det S, which limits how unequal the eigenvalues of M can be. This gives
two bounds.

1. Under a plausible ordering, no variable's variance given its predecessors exceeds u, the larger
   solution of u + (d − 1) (det S / u)^(1/(d − 1)) = T. This bound forces some variables to come
   before others (jaxci/orderings/precedence.py).
2. The extreme eigenvalues a and b of M obey (a + b)² / (4ab) ≤ exp δ. Let Σ be the covariance that
   B implies with unit error variances. Then aΣ ≤ S ≤ bΣ, and the same holds conditionally on the
   set P of variables before the cause i. Under Σ, the total effect ψ of i on j is the coefficient
   of i in the regression of j on i and P. Let β_P be that coefficient under S. By Wielandt's
   inequality,

       (ψ − β_P)² ≤ (exp δ − 1) Var(j | P, i) / Var(i | P).

The conservative region is the smallest interval that contains these intervals, for all the sets P
that the first bound allows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from jaxci.checks.diagnostics import Diagnostics
from jaxci.errors import SearchLimitError, SearchLimitWarning, warn
from jaxci.estimators.classical import Classical
from jaxci.inference.analysis import Analysis, NamedMethod
from jaxci.inference.answers import RawProfile, RawRegion, answer, no_evidence, whole_line
from jaxci.inference.likelihood_ratio.candidates import value_at_best
from jaxci.inference.likelihood_ratio.ratio_test import RatioTest
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity
from jaxci.inference.two_stage.total_effect.objectives import HullObjective
from jaxci.inference.two_stage.total_effect.unlisted import UnlistedSets
from jaxci.knowledge.rules import Rules
from jaxci.names import Pair
from jaxci.orderings.greedy import greedy_order
from jaxci.orderings.limits import Limits
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings
from jaxci.orderings.precedence import VarianceScore, minimax_order, precedence_thresholds
from jaxci.precision import TIE
from jaxci.progress import Progress

# The p-value of a rejected effect size is bounded by one of these multiples of alpha.
_TAIL_LEVELS = (1.0, 1e-3, 1e-9)
_MAX_DELTA = 600.0  # for a larger δ, exp δ comes near overflow
_BYTES_PER_CANDIDATE = 64  # times d², for the lattice of one candidate ordering


def best_fits(factor: np.ndarray, rules: Rules, limits: Limits) -> PlausibleOrderings:
    """Return the orderings with the least RSS that the rules admit.

    Knowledge can make that search pass the limit on memory. Candidate orderings are then searched a
    few at a time. Without candidates, the greedy ordering is returned, which may fit worse.
    """
    try:
        return PlausibleOrderings(factor, rules, limits)
    except SearchLimitError:
        if not rules.description:
            raise
    # Every answer needs one ordering, which takes little memory. So allow that even past the limit.
    raised_limits = replace(limits, memory=max(limits.memory, _BYTES_PER_CANDIDATE * factor.size))
    if rules.orders is None:
        return PlausibleOrderings(
            factor, replace(rules, orders=greedy_order(factor, rules)[None]), raised_limits
        )
    size = raised_limits.memory // (_BYTES_PER_CANDIDATE * factor.size)
    parts = (slice(start, start + size) for start in range(0, len(rules.orders), size))
    rules_by_part = (
        replace(
            rules,
            orders=rules.orders[part],
            graphs=None if rules.graphs is None else rules.graphs[part],
        )
        for part in parts
    )
    return min(
        (PlausibleOrderings(factor, part_rules, raised_limits) for part_rules in rules_by_part),
        key=lambda orderings: orderings.lattice.best,
    )


class AnalysisWithoutLattice(Analysis):
    """Conservative answers for `test`. `reason` says why the lattice could not be built."""

    orderings: PlausibleOrderings

    def __init__(
        self,
        method: NamedMethod,
        problem: Problem,
        test: RatioTest,
        factor: np.ndarray,
        reason: str,
    ) -> None:
        super().__init__(method, problem)
        self.test = test
        self._reason = reason
        # The limit on the RSS does not fall as the best RSS rises. So it is still valid if it is
        # computed from an admissible fit that is not the best.
        self.orderings = best_fits(factor, problem.rules, problem.limits)

    def using(self, solver: str) -> Analysis:
        return self  # the bounds need no constrained fits, so the solver does not matter

    def notes(self) -> Iterator[str]:
        yield "the plausible orderings do not fit in max_memory, so the regions are conservative"
        yield from self.test.notes()

    def warn_about_assumptions(self) -> None:
        try:
            super().warn_about_assumptions()
        except SearchLimitError:  # the checks that need the best ordering could not find it
            problem = self.problem
            self.diagnostics = Diagnostics(
                problem.sample, problem.rules, problem.limits, problem.residuals
            )
            super().warn_about_assumptions()

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, self.test)

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, self.test.for_pairs(len(pairs)))

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        """Bound each p-value by the smallest of a few levels at which the value is rejected."""
        tests = no_evidence(len(psi), self.test.statistic(self.orderings.lattice.best, 0.0))
        rejected = np.ones(len(psi), bool)
        for multiple in _TAIL_LEVELS:
            test = self.test.at_level(multiple * self.test.alpha)
            rejected &= ~self._regions([pair], test)[0].holds(psi)
            if not rejected.any():
                break
            tests.statistic[rejected] = test.critical(test.most_dof())
            tests.pvalue[rejected] = np.nextafter(test.alpha, 0)
        return tests

    def target_region(self, quantity: Quantity) -> RawRegion:
        return whole_line(value_at_best(self.orderings, quantity))

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> RawProfile:
        return no_evidence(len(psi), self.test.statistic(self.orderings.lattice.best, 0.0))

    def orders(self, limit: int) -> np.ndarray:
        warn(
            "The plausible orderings do not fit in max_memory, so only the best that was found is "
            "listed.",
            SearchLimitWarning,
        )
        return self.orderings.best(1).orders

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        candidates = self.problem.rules.orders
        return 1, math.factorial(self.test.d) if candidates is None else len(candidates)

    def refuse(self, what: str, alternatives: str = "") -> NoReturn:
        raise SearchLimitError(f"{what} needs the plausible orderings. {self._reason}")

    def _regions(self, pairs: Sequence[Pair], test: RatioTest) -> list[RawRegion]:
        factor = self.orderings.factor
        best = self.orderings.lattice.best
        d = test.d
        log_threshold = max(float(test.log_threshold(best, test.most_dof())), 0)
        # (log det S) / d: the log of the geometric mean of the residual variances in any ordering.
        log_mean = 2 * float(np.log(np.abs(np.diagonal(factor))).mean())
        delta = max(d * (math.log(best / d) + log_threshold - log_mean), 0) + TIE
        unbounded = log_threshold > MAX_LOG_THRESHOLD or delta > _MAX_DELTA
        before = self.problem.known
        if not unbounded:
            before = _precedences(factor, before, log_mean + _log_variance_bound(delta, d))
        estimates = np.linalg.inv(np.eye(d) - self.weights())
        estimator = Classical(replace(self.problem.sample, joint=factor, table=None))

        answers = []
        with Progress("Regions", len(pairs), "pairs") as progress:
            for cause, effect in pairs:
                if before[cause, effect]:
                    answers.append(answer((), True, 0.0))
                elif unbounded:
                    answers.append(whole_line(estimates[effect, cause]))
                else:
                    # Bound 2 has the same form as the bound on a hidden confounder's bias, so that
                    # search is reused. With alpha = 1 it adds no t interval.
                    hull = HullObjective(alpha=1.0, strength=math.sqrt(math.expm1(delta)))
                    sets = UnlistedSets(
                        estimator, before, (cause, effect), self.orderings.tail_work
                    )
                    zero = not before[effect, cause]
                    estimate = estimates[effect, cause]
                    answers.append(
                        answer((sets.conservative_hull(hull),), zero, estimate, False, np.inf)
                    )
                progress.show(len(answers))
        return answers


def _log_variance_bound(delta: float, d: int) -> float:
    """Return log u of bound 1, in units in which det S is 1."""
    from scipy.optimize import brentq  # slow to import, and rarely needed

    log_limit = math.log(d) + delta / d

    def log_rss_over_limit(log_u: float) -> float:
        return float(np.logaddexp(log_u, math.log(d - 1) - log_u / (d - 1))) - log_limit

    return float(brentq(log_rss_over_limit, 0, log_limit + 1)) + TIE


def _precedences(factor: np.ndarray, known: np.ndarray, log_bound: float) -> np.ndarray:
    """Return the partial order that a bound on every residual variance implies.

    Entry ``[j, i]`` is True if i comes before j in every ordering that obeys the bound.
    """
    scale = VarianceScore(origin=np.zeros(len(factor)), unit=np.ones(len(factor)))
    minimax = minimax_order(factor, known, scale)
    # At least one ordering must be within the bound.
    log_bound = max(log_bound, minimax.scores[-1] + TIE)
    thresholds = precedence_thresholds(factor, known, scale, minimax.order, (log_bound, log_bound))
    return thresholds > log_bound
