"""Conservative regions that need no lattice, for when knowledge leaves one too large for memory.

Let T be the limit on the RSS. For every accepted B, the residuals' covariance
M = (I − B) S (I − B)ᵀ has the determinant of S and a trace of at most T. With
δ = d log(T / d) − log det S, that has two consequences.

1. No variable's variance given its predecessors exceeds the u at which
   u + (d − 1) (det S / u)^(1/(d − 1)) = T. This cap gives precedences.
2. The extreme eigenvalues a and b of M obey (a + b)² / (4ab) ≤ exp δ. They bound S against the
   covariance that B implies, also given the set P before the cause i. Under the latter the total
   effect ψ on j is i's slope given P. So by Wielandt's inequality, with β_P that slope under S,

       (ψ − β_P)² ≤ (exp δ − 1) Var(j | P, i) / Var(i | P).

The conservative region is the hull of these intervals, over the sets P that the precedences allow.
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

_FAR_LEVELS = (1.0, 1e-3, 1e-9)  # a rejected value's p-value is bounded by these shares of alpha
_MAX_DEFICIT = 600.0  # exp of more would overflow
_BYTES_PER_CANDIDATE = 64  # times d²


def best_fits(factor: np.ndarray, rules: Rules, limits: Limits) -> PlausibleOrderings:
    """Return a space with the best admissible fit. If memory is short, a good fit stands in."""
    try:
        return PlausibleOrderings(factor, rules, limits)
    except SearchLimitError:
        if not rules.description:
            raise
    # These few chains are small, and without one there is no answer at all.
    ample = replace(limits, memory=max(limits.memory, _BYTES_PER_CANDIDATE * factor.size))
    if rules.orders is None:
        return PlausibleOrderings(
            factor, replace(rules, orders=greedy_order(factor, rules)[None]), ample
        )
    size = ample.memory // (_BYTES_PER_CANDIDATE * factor.size)
    parts = (slice(start, start + size) for start in range(0, len(rules.orders), size))
    few = (
        replace(
            rules,
            orders=rules.orders[part],
            graphs=None if rules.graphs is None else rules.graphs[part],
        )
        for part in parts
    )
    return min(
        (PlausibleOrderings(factor, some, ample) for some in few),
        key=lambda orderings: orderings.lattice.best,
    )


class UnlistedAnalysis(Analysis):
    """Bounds what `test` accepts. `reason` says why its orderings could not be listed."""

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
        # The limit does not fall as the best RSS rises, so any admissible fit gives a safe one.
        self.orderings = best_fits(factor, problem.rules, problem.limits)

    def using(self, solver: str) -> Analysis:
        return self  # it needs no fits

    def notes(self) -> Iterator[str]:
        yield "the plausible orderings do not fit in max_memory, so regions are conservative ones"
        yield from self.test.notes()

    def warn_about_assumptions(self) -> None:
        try:
            super().warn_about_assumptions()
        except SearchLimitError:  # those checks need the best ordering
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
        """Bound each p-value by the least of a few levels at which the region lacks the value."""
        tests = no_evidence(len(psi), self.test.statistic(self.orderings.lattice.best, 0.0))
        outside = np.ones(len(psi), bool)
        for share in _FAR_LEVELS:
            test = self.test.at_level(share * self.test.alpha)
            outside &= ~self._regions([pair], test)[0].holds(psi)
            if not outside.any():
                break
            tests.statistic[outside] = test.critical(test.most_dof())
            tests.pvalue[outside] = np.nextafter(test.alpha, 0)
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
        log_mean = 2 * float(np.log(np.abs(np.diagonal(factor))).mean())  # of det S, a variable
        deficit = max(d * (math.log(best / d) + log_threshold - log_mean), 0) + TIE
        unbounded = log_threshold > MAX_LOG_THRESHOLD or deficit > _MAX_DEFICIT
        before = self.problem.known
        if not unbounded:
            before = _precedences(factor, before, log_mean + _log_cap(deficit, d))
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
                    # The bound has the form of a confounder's bias, without a t interval.
                    hull = HullObjective(alpha=1.0, strength=math.sqrt(math.expm1(deficit)))
                    sets = UnlistedSets(
                        estimator, before, (cause, effect), self.orderings.tail_work
                    )
                    zero = not before[effect, cause]
                    estimate = estimates[effect, cause]
                    answers.append(answer((sets.outer(hull),), zero, estimate, False, np.inf))
                progress.show(len(answers))
        return answers


def _log_cap(deficit: float, d: int) -> float:
    """Return log u, for variances whose geometric mean is 1."""
    from scipy.optimize import brentq  # slow to import, and rarely needed

    log_limit = math.log(d) + deficit / d

    def miss(x: float) -> float:
        return float(np.logaddexp(x, math.log(d - 1) - x / (d - 1))) - log_limit

    return float(brentq(miss, 0, log_limit + 1)) + TIE


def _precedences(factor: np.ndarray, known: np.ndarray, log_cap: float) -> np.ndarray:
    """Return what all orderings share whose variances are within the cap; ``[j, i]``: i first."""
    scale = VarianceScore(origin=np.zeros(len(factor)), unit=np.ones(len(factor)))
    placing = minimax_order(factor, known, scale)
    log_cap = max(log_cap, placing.scores[-1] + TIE)
    return precedence_thresholds(factor, known, scale, placing.order, (log_cap, log_cap)) > log_cap
