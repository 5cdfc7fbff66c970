"""A region that is valid at every sample size: exact tests of orderings, then t intervals.

This method is not from the paper. docs/methods.md has its proof.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from jaxci.checks.null_distribution import Law
from jaxci.methods.base import Analysis, Answer, Method, Pair, Problem, Tests, answer
from jaxci.options import check_share
from jaxci.search import unions
from jaxci.search.effects.sets_before_cause import RootFinder, Roots
from jaxci.search.orderings.lattice import Lattice
from jaxci.search.orderings.rejected_values import Tested, widen
from jaxci.search.orderings.space import Space

_LEAST_PVALUE = 1e-300


@dataclass(frozen=True)
class TwoStage(Method):
    """Keep the orderings that an exact test allows, and join their t intervals: ``"two_stage"``.

    It is valid at every sample size, and usually narrower than the LRT.

    Parameters
    ----------
    order_share
        The share of alpha that is spent on the orderings. The t intervals get the rest.

    Examples
    --------
    >>> import jaxci
    >>> data = jaxci.study.simulate(3, 1000, effect=True).data
    >>> print(jaxci.fit(data, jaxci.TwoStage()).region(0, 1))
    0 → 1, 95% two-stage: [0.4285, 0.5637]
    """

    name: ClassVar[str] = "two_stage"
    order_share: float = 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "order_share", check_share(self.order_share, "order_share"))

    def _analyse(self, problem: Problem) -> Analysis:
        return _Analysis(self, problem)


class _Regressions(NamedTuple):
    """The regression of the effect on the cause and each plausible set before it."""

    slope: np.ndarray
    error: np.ndarray
    dof: np.ndarray
    excess: np.ndarray  # of the best ordering that begins with that set and the cause


class _Analysis(Analysis):
    method: TwoStage
    space: Space

    def __init__(self, method: TwoStage, problem: Problem) -> None:
        super().__init__(method, problem)
        sample, alpha, rules, limits = problem
        if rules.removes_edges:
            self.refuse("forbidden edges or candidate graphs", "'lrt' or 'slrt'")
        # With one admissible ordering there is nothing to test, and the t interval gets all of α.
        self._share = 0.0 if rules.single else method.order_share
        self._law = Law(sample.n, sample.dof, sample.d)
        self._scale = sample.n * sample.d
        headroom = self._law.quantile(method.order_share * alpha) / self._scale
        self.space = Space(sample.factor, rules, limits, lambda _: headroom)
        self.notes = (f"{self._share:.0%} of alpha is spent on the orderings",)

    def regions(self, pairs: Sequence[Pair], solver: str) -> list[Answer]:
        alpha = self.problem.alpha
        return self._regions(pairs, solver, alpha, (1 - self._share) * alpha)

    def simultaneous_regions(self, pairs: Sequence[Pair], solver: str) -> list[Answer]:
        """One first stage serves all pairs, zeros included. The t intervals share the rest."""
        if len(pairs) == 1:
            return self.regions(pairs, solver)
        alpha = self.problem.alpha
        t_alpha = (1 - self._share) * alpha / len(pairs)
        return self._regions(pairs, solver, self.method.order_share * alpha, t_alpha)

    def _regions(
        self, pairs: Sequence[Pair], solver: str, zero_alpha: float, t_alpha: float
    ) -> list[Answer]:
        self.require_no_solver(solver)
        lattice = self.space.lattice
        zero_critical = self._law.quantile(zero_alpha)
        finder = RootFinder(lattice, self.space.factor, pairs)
        answers = []
        for cause, effect in pairs:
            slope, error, dof, _ = self._regressions(lattice, finder(cause, effect), effect)
            # A t quantile is costly, and the many sets have few sizes.
            distinct, index = np.unique(dof, return_inverse=True)
            margin = -stdtrit(distinct, t_alpha / 2)[index] * error
            intervals = unions.union(slope - margin, slope + margin)
            zero = self._statistic(lattice.least_excess(effect, cause)) <= zero_critical
            answers.append(answer(intervals, zero, self.space.total_effects[effect, cause]))
        return answers

    def profile(self, pair: Pair, psi: np.ndarray, solver: str) -> Tests:
        """The p-value is the largest α whose region contains ψ, and the statistic is −2 log p."""
        self.require_no_solver(solver)
        alpha = self.problem.alpha
        found = widen(self.space, partial(self._test_on, pair), psi, alpha)
        # The statistic is taken from the final p-value, which is capped at 1.
        statistic = _statistic_of(found.pvalue)
        ceiling = float(statistic[~found.exact].min(initial=np.inf))
        return Tests(statistic, found.pvalue, found.exact, ceiling, -2 * math.log(alpha))

    def _test_on(self, pair: Pair, lattice: Lattice, work: int, psi: np.ndarray) -> Tested:
        """Test each effect size under the sets that one lattice has. No work limit is needed."""
        cause, effect = pair
        rules = self.space.rules
        roots = RootFinder(lattice, self.space.factor)(cause, effect)
        found = self._regressions(lattice, roots, effect)
        found = _Regressions(*(field[np.argsort(found.excess)] for field in found))
        pvalue = np.array([self._largest_pvalue(found, size) for size in psi])
        reverse = self._tail(lattice.least_excess(effect, cause))
        pvalue[psi == 0] = np.maximum(pvalue[psi == 0], reverse)

        # The most that an ordering outside the lattice could give. Such a one is never accepted.
        outside = 0.0 if rules.single else self._tail(lattice.slack) / self._share
        outside = min(outside, float(np.nextafter(self.problem.alpha, 0)))
        possible = (psi == 0) | rules.allow(cause, effect)
        floor = max(outside, _LEAST_PVALUE) * possible
        exact = pvalue >= floor
        pvalue = np.maximum(pvalue, floor)
        beyond = ~exact & (outside > _LEAST_PVALUE)
        return Tested(_statistic_of(pvalue), pvalue, exact, beyond, ceiling=np.inf)

    def _statistic(self, excess: float) -> float:
        return self._scale * math.log1p(excess / self.space.lattice.best)

    def _tail(self, excess: float) -> float:
        return self._law.tail(self._statistic(excess))

    def _regressions(self, lattice: Lattice, roots: Roots, effect: int) -> _Regressions:
        variances = lattice.variances[lattice.target[roots.step]]
        dof = self.problem.sample.dof - (variances == 0).sum(axis=1)
        error = np.sqrt(variances[:, effect] / dof) / roots.scale
        return _Regressions(roots.centre, error, dof, lattice.excess(roots.step))

    def _largest_pvalue(self, found: _Regressions, psi: float) -> float:
        """Maximise the lesser of the two stages' p-values, each over its share of α.

        Along `found` the first falls. The best of the second so far rises, so bisection finds
        where they cross with few evaluations of the first, which is the costly one.
        """
        with np.errstate(over="ignore"):
            second = 2 * stdtr(found.dof, -np.abs(psi - found.slope) / found.error)
        second = np.maximum.accumulate(second) / (1 - self._share)
        records = np.flatnonzero(np.diff(second, prepend=0) > 0)
        best = 0.0
        while len(records):
            middle = len(records) // 2
            k = records[middle]
            first = self._tail(found.excess[k]) / self._share if self._share else np.inf
            best = max(best, min(first, second[k]))
            records = records[middle + 1 :] if first > second[k] else records[:middle]
        return best


def _statistic_of(pvalue: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.asarray(0.0 - 2 * np.log(pvalue))  # no −0.0
