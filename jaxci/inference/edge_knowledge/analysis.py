"""A model's answers under two tests, and what stands in for them when they give none."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from jaxci.checks.independence import Independence
from jaxci.errors import AssumptionWarning, ConvergenceError, SearchLimitError, warn
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawJointRegion, RawProfile, RawRegion, answer
from jaxci.inference.edge_knowledge.allowed import allowed_values
from jaxci.inference.edge_knowledge.pvalues import Reporting, TwoTestCandidates, TwoTestPointFits
from jaxci.inference.edge_knowledge.region import region
from jaxci.inference.edge_knowledge.two_tests import TwoTests
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity, total_effect
from jaxci.inference.targets import pvalues, ratios
from jaxci.inference.targets.candidates import max_structures
from jaxci.inference.targets.joint import JointTest
from jaxci.inference.targets.ranges import fitted_on, joined
from jaxci.names import Pair
from jaxci.progress import Progress

_FITS_PER_STRUCTURE = 10  # under an inequality or equality, where each needs a best fit of its own


class SecondTestAnalysis(Analysis):
    """Applies the knowledge of edges to `own`, the method's analysis without it."""

    def __init__(self, own: Analysis, problem: Problem) -> None:
        super().__init__(own.method, problem)
        self.own, self.orderings, self.diagnostics = own, own.orderings, own.diagnostics

    # What each kind of method supplies

    @abstractmethod
    def _tests(self, quantities: Sequence[Quantity], n_simultaneous: int = 1) -> TwoTests:
        """Return the tests, or raise `SearchLimitError`. `n_simultaneous` regions divide alpha."""

    @abstractmethod
    def _test_of_best(self) -> TwoTests:
        """Return the tests of the few best structures, without a target."""

    @abstractmethod
    def _reporting(self, tests: TwoTests) -> Reporting:
        """Return how these tests' statistics and estimates are reported."""

    @property
    @abstractmethod
    def _plain(self) -> Analysis:
        """The analysis without the second test, at the model's level."""

    @abstractmethod
    def _region_past_limit(
        self, error: Exception, quantity: Quantity, ask: Callable[[Analysis], RawRegion]
    ) -> RawRegion:
        """Return a valid region without the second test, by putting `ask` to another analysis."""

    @abstractmethod
    def _profile_past_limit(
        self, quantity: Quantity, psi: np.ndarray, ask: Callable[[Analysis], RawProfile]
    ) -> RawProfile:
        """Return the p-values that go with that region."""

    @abstractmethod
    def _joint_past_limit(self, error: Exception, quantities: Sequence[Quantity]) -> RawJointRegion:
        """Return a valid joint region without the second test."""

    def _solved(
        self, quantity: Quantity, n_simultaneous: int, ask: Callable[[Analysis], RawRegion]
    ) -> RawRegion:
        """Return the region of the two tests, which can be empty."""
        tests = self._tests([quantity], n_simultaneous)
        rows = tests.plausible
        if not len(rows):
            return answer((), False, np.nan)
        return region(tests, self._allowed(quantity), self._estimate(tests))

    def _estimate(self, tests: TwoTests) -> float:
        """Return the target in the best plausible fit."""
        (quantity,), best = tests.quantities, tests.plausible[:1]
        return float(fitted_on(tests.second.fits, quantity, best, np.zeros(1)).value[0])

    @property
    @abstractmethod
    def _critical(self) -> float:
        """The critical value of a profile's statistic."""

    # The model's questions

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, 1, lambda analysis: analysis.regions(pairs))

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, len(pairs), lambda one: one.simultaneous_regions(pairs))

    def target_region(self, quantity: Quantity) -> RawRegion:
        ask = cache(lambda analysis: analysis.target_region(quantity))
        return self._region(quantity, 1, ask) or ask(self._contradicted(quantity))

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        return self._profile(
            total_effect(pair, self.problem.sample),
            psi,
            lambda analysis: analysis.regions([pair])[0],
            lambda analysis, values: analysis.profile(pair, values),
        )

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> RawProfile:
        return self._profile(
            quantity,
            psi,
            lambda analysis: analysis.target_region(quantity),
            lambda analysis, values: analysis.target_profile(quantity, values),
        )

    def joint_region(self, quantities: Sequence[Quantity]) -> RawJointRegion:
        try:
            tests = self._tests(quantities)
        except SearchLimitError as error:
            return self._joint_past_limit(error, quantities)
        if len(tests.plausible):
            joint = JointTest(TwoTestPointFits(TwoTestCandidates(tests, self._reporting(tests))))
            if all(joint.extents):
                return joint
        return self._contradicted(*quantities).joint_region(quantities)

    def rejects_knowledge(self) -> bool:
        with suppress(SearchLimitError):
            return not len(self._test_of_best().plausible) and not len(self._structures.plausible)
        return False

    def best_order(self) -> np.ndarray:
        tests = self._structures
        return np.asarray(tests.second.fits.structures.orders[tests.plausible[0]])

    def weights(self) -> np.ndarray:
        tests = self._structures
        return np.asarray(tests.second.fits.weights(tests.plausible[:1])[0]) + 0.0  # no −0.0

    @property
    def independence(self) -> Independence | None:
        return self.own.independence

    def warn_about_assumptions(self) -> None:
        self.own.warn_about_assumptions()
        self.diagnostics = self.own.diagnostics

    def notes(self) -> Iterator[str]:
        return self.own.notes()

    # How they are answered

    @cached_property
    def _structures(self) -> TwoTests:
        """The tests of all the structures that differ for the constraints."""
        return self._tests([])

    def _most_structures(self, work: int) -> int:
        constraints, limits = self.problem.constraints, self.problem.limits
        is_costly = constraints is not None and any(one is not None for one in constraints.further)
        work = work // _FITS_PER_STRUCTURE if is_costly else work
        return max_structures(work, limits.memory, self.problem.sample.d)

    def _regions(
        self, pairs: Sequence[Pair], n_simultaneous: int, ask: Callable[[Analysis], list[RawRegion]]
    ) -> list[RawRegion]:
        ask = cache(ask)  # any analysis that stands in is asked once, for all the pairs
        answers = []
        with Progress("Regions", len(pairs), "pairs") as progress:
            for k, pair in enumerate(pairs):
                quantity = total_effect(pair, self.problem.sample)
                found = self._region(quantity, n_simultaneous, lambda one, k=k: ask(one)[k])  # type: ignore[misc]
                answers.append(found or ask(self._contradicted(quantity))[k])
                progress.show(k + 1)
        return answers

    def _region(
        self, quantity: Quantity, n_simultaneous: int, ask: Callable[[Analysis], RawRegion]
    ) -> RawRegion | None:
        """Return the region, or None if it is empty."""
        allowed = self._allowed(quantity)
        if not allowed.any():
            return answer((), True, 0.0)
        try:
            found = self._solved(quantity, n_simultaneous, ask)
        except SearchLimitError as error:
            found = _clipped(self._region_past_limit(error, quantity, ask), allowed)
        if not found.intervals and not found.includes_zero:
            return None
        return found._replace(estimate=_nearest_within(found))

    def _profile(
        self,
        quantity: Quantity,
        psi: np.ndarray,
        ask_region: Callable[[Analysis], RawRegion],
        ask: Callable[[Analysis, np.ndarray], RawProfile],
    ) -> RawProfile:
        with suppress(ConvergenceError):  # an unbounded function has p-values, but no region
            if self._region(quantity, 1, ask_region) is None:
                return ask(self._contradicted(quantity), psi)
        low, high = self._allowed(quantity)
        is_allowed = (low <= psi) & (psi <= high)
        statistic, pvalue = np.where(is_allowed, [[0.0], [1.0]], [[np.inf], [0.0]])
        certain = RawProfile(statistic, pvalue, np.ones(len(psi), bool), np.inf, self._critical)
        if low == high == 0 or not is_allowed.any():
            return certain
        values = psi[is_allowed]
        try:
            found = self._tested(quantity, values)
        except SearchLimitError:
            found = self._profile_past_limit(quantity, values, lambda one: ask(one, values))
        for whole, part in zip(certain[:3], found[:3], strict=True):
            whole[is_allowed] = part
        return RawProfile._make([*certain[:3], *found[3:]])

    def _tested(self, quantity: Quantity, psi: np.ndarray) -> RawProfile:
        tests = self._tests([quantity])
        rows = tests.plausible
        both = zip((tests.first, tests.second), tests.slacks(tests.alpha)[:, rows], strict=True)
        if any(ratios.poles(test.fits, quantity, rows, slack).any() for test, slack in both):
            return pvalues.ratio_profile(self._tested, quantity, psi)
        pool = TwoTestCandidates(tests, self._reporting(tests))
        sides = (-1, 1) if tests.as_hull else (0,)
        each = [pvalues.profile(TwoTestPointFits(pool, k), psi, self._critical) for k in sides]
        lesser = np.argmin([one.pvalue for one in each], axis=0)
        fields = (np.choose(lesser, [one[k] for one in each]) for k in range(3))
        return RawProfile._make([*fields, min(one.ceiling for one in each), self._critical, True])

    def _allowed(self, quantity: Quantity) -> np.ndarray:
        return allowed_values(quantity.function, self._bounds)

    @cached_property
    def _bounds(self) -> np.ndarray:
        """The bounds on the weights, with zeros where no admissible graph has an edge."""
        edges, _ = self.problem.rules.possible_paths(self.problem.sample.d)
        stated = self.problem.constraints and self.problem.constraints.bounds
        return np.where(edges, [[[-np.inf]], [[np.inf]]] if stated is None else stated, 0)

    def _contradicted(self, *quantities: Quantity) -> Analysis:
        """Say that the two tests accept no value in common, and return what stands in."""
        subject = "this target" if len(quantities) == 1 else "these targets"
        if len(quantities) == 1 and quantities[0].pair is not None:
            cause, effect = (quantities[0].names[k] for k in quantities[0].pair)
            subject = f"the effect of {cause!r} on {effect!r}"
        warn(
            f"The data contradict the knowledge of edges for {subject}: the method rejects every "
            "value that agrees with it. So this answer leaves that knowledge out. If a true weight "
            "lies on its bound, this happens by chance in up to a share alpha of all data sets. "
            "Otherwise check the knowledge, and the method's assumptions.",
            AssumptionWarning,
        )
        return self._plain


def _clipped(found: RawRegion, allowed: np.ndarray) -> RawRegion:
    low, high = np.reshape([*found.intervals, *[(0, 0)] * found.includes_zero], (-1, 2)).T
    within = joined(np.maximum(low, allowed[0]), np.minimum(high, allowed[1]), np.nan, True)
    return found._replace(intervals=within.intervals, includes_zero=within.includes_zero)


def _nearest_within(found: RawRegion) -> float:
    """Return the estimate, or the region's nearest value if one of the tests rejects it."""
    points = [min(max(found.estimate, low), high) for low, high in found.intervals]
    points += [0.0] * found.includes_zero
    is_number = np.isfinite(found.estimate)
    return min(points, key=lambda x: abs(x - found.estimate)) if is_number else found.estimate
