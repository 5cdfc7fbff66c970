"""A model's regions and p-values under the two tests, and the fallbacks when those give none.

There are two fallbacks. If the structures are too many to list, the answer comes without the second
test. If the two tests accept no value in common, it comes without the knowledge of edges, and with
a warning. Both put the same question to another `Analysis`. So the question is passed along as a
function of that analysis, named `region_from` or `profile_from`.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial

import numpy as np

from jaxci.checks.independence import Independence
from jaxci.errors import AssumptionWarning, ConvergenceError, SearchLimitError, warn_together
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawJointRegion, RawProfile, RawRegion, answer
from jaxci.inference.edge_knowledge.implied_range import implied_range
from jaxci.inference.edge_knowledge.pvalues import (
    MethodCallbacks,
    TwoTestCandidates,
    TwoTestFitsUnderNull,
)
from jaxci.inference.edge_knowledge.region import region
from jaxci.inference.edge_knowledge.two_tests import TwoTests
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity, total_effect
from jaxci.inference.targets import pvalues, ratios
from jaxci.inference.targets.candidates import max_structures
from jaxci.inference.targets.joint import JointTest
from jaxci.inference.targets.ranges import estimates_on, region_of_intervals
from jaxci.names import Pair
from jaxci.progress import Progress

# Under constraints, a tail p-value is sought on at most this many wider lists of structures. Each
# list is slow, and none would give a fit for a value that the constraints rule out.
MAX_WIDER_LISTS = 2
# Under an inequality or equality, each structure's best fit needs the solver. So a structure takes
# this many times the work.
_WORK_FACTOR_UNDER_FUNCTIONS = 10

RegionFrom = Callable[[Analysis], RawRegion]
ProfileFrom = Callable[[Analysis], RawProfile]


class SecondTestAnalysis(Analysis):
    """Adds the test of the knowledge of edges to `base`, the method's analysis without it."""

    def __init__(self, base: Analysis, problem: Problem) -> None:
        super().__init__(base.method, problem)
        self.base, self.orderings, self.diagnostics = base, base.orderings, base.diagnostics

    # What a subclass supplies, or may override

    @abstractmethod
    def _tests(self, quantities: Sequence[Quantity], n_simultaneous: int = 1) -> TwoTests:
        """Return the tests, or raise `SearchLimitError`. `n_simultaneous` regions divide alpha."""

    @abstractmethod
    def _tests_of_best_few(self) -> TwoTests:
        """Return the tests of the few best structures, without a target."""

    @abstractmethod
    def _callbacks(self, tests: TwoTests) -> MethodCallbacks:
        """Return the method's statistic, estimate and wider lists for these tests."""

    @property
    @abstractmethod
    def _critical(self) -> float:
        """The critical value of a profile's statistic."""

    @property
    @abstractmethod
    def _without_edge_knowledge(self) -> Analysis:
        """The analysis without the second test, in which the first test has all of alpha."""

    @abstractmethod
    def _region_past_limit(
        self, error: Exception, quantity: Quantity, region_from: RegionFrom
    ) -> RawRegion:
        """Return a valid region without the second test, which raised `error` at a search limit."""

    @abstractmethod
    def _profile_past_limit(
        self, quantity: Quantity, psi: np.ndarray, profile_from: ProfileFrom
    ) -> RawProfile:
        """Return the p-values that go with that region."""

    @abstractmethod
    def _joint_past_limit(self, error: Exception, quantities: Sequence[Quantity]) -> RawJointRegion:
        """Return a valid joint region without the second test."""

    def _two_test_region(
        self, quantity: Quantity, n_simultaneous: int, region_from: RegionFrom
    ) -> RawRegion:
        """Return the region of the two tests, which can be empty."""
        tests = self._tests([quantity], n_simultaneous)
        rows = tests.plausible
        if not len(rows):
            return answer((), False, np.nan)
        return region(tests, self._implied_range(quantity), self._estimate(tests))

    def _estimate(self, tests: TwoTests) -> float:
        """Return the target's value in the best plausible fit."""
        (quantity,), best = tests.quantities, tests.plausible[:1]
        return float(estimates_on(tests.second.fits, quantity, best, np.zeros(1)).value[0])

    # The interface of `Analysis`

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, 1, lambda analysis: analysis.regions(pairs))

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(
            pairs, len(pairs), lambda analysis: analysis.simultaneous_regions(pairs)
        )

    def target_region(self, quantity: Quantity) -> RawRegion:
        region_from = cache(lambda analysis: analysis.target_region(quantity))
        found = self._region(quantity, 1, region_from)
        return found or region_from(self._warn_and_drop_knowledge(quantity))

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
            candidates = TwoTestCandidates(tests, self._callbacks(tests))
            joint = JointTest(TwoTestFitsUnderNull(candidates))
            if all(joint.extents):
                return joint
        return self._warn_and_drop_knowledge(*quantities).joint_region(quantities)

    def rejects_knowledge(self) -> bool:
        with suppress(SearchLimitError):
            # One of the best structures is usually plausible, which spares the full list.
            if not len(self._tests_of_best_few().plausible):
                return not len(self._tests_without_target.plausible)
        return False

    def best_order(self) -> np.ndarray:
        tests = self._tests_without_target
        return np.asarray(tests.second.fits.structures.orders[tests.plausible[0]])

    def weights(self) -> np.ndarray:
        tests = self._tests_without_target
        return np.asarray(tests.second.fits.weights(tests.plausible[:1])[0]) + 0.0  # no −0.0

    @property
    def independence(self) -> Independence | None:
        return self.base.independence

    def warn_about_assumptions(self) -> None:
        self.base.warn_about_assumptions()
        self.diagnostics = self.base.diagnostics

    def notes(self) -> Iterator[str]:
        return self.base.notes()

    # Regions and profiles, with their fallbacks

    @cached_property
    def _tests_without_target(self) -> TwoTests:
        """The tests of all the structures that differ in what the knowledge of edges depends on."""
        return self._tests([])

    def _max_structures(self, work: int) -> int:
        constraints, limits = self.problem.constraints, self.problem.limits
        if constraints is not None and any(one is not None for one in constraints.functions):
            work //= _WORK_FACTOR_UNDER_FUNCTIONS
        return max_structures(work, limits.memory, self.problem.sample.d)

    def _regions(
        self,
        pairs: Sequence[Pair],
        n_simultaneous: int,
        regions_from: Callable[[Analysis], list[RawRegion]],
    ) -> list[RawRegion]:
        regions_from = cache(regions_from)  # a fallback analysis computes all the pairs only once

        def region_from(analysis: Analysis, k: int) -> RawRegion:
            return regions_from(analysis)[k]

        regions = []
        with Progress("Regions", len(pairs), "pairs") as progress:
            for k, pair in enumerate(pairs):
                quantity = total_effect(pair, self.problem.sample)
                found = self._region(quantity, n_simultaneous, partial(region_from, k=k))
                regions.append(found or region_from(self._warn_and_drop_knowledge(quantity), k))
                progress.show(k + 1)
        return regions

    def _region(
        self, quantity: Quantity, n_simultaneous: int, region_from: RegionFrom
    ) -> RawRegion | None:
        """Return the region, or None if it is empty."""
        ends = self._implied_range(quantity)
        if not ends.any():  # the knowledge implies that the target is zero
            return answer((), True, 0.0)
        try:
            found = self._two_test_region(quantity, n_simultaneous, region_from)
        except SearchLimitError as error:
            found = _clipped(self._region_past_limit(error, quantity, region_from), ends)
        if not found.intervals and not found.includes_zero:
            return None
        return found._replace(estimate=_estimate_within(found))

    def _profile(
        self,
        quantity: Quantity,
        psi: np.ndarray,
        region_from: RegionFrom,
        profile_from: Callable[[Analysis, np.ndarray], RawProfile],
    ) -> RawProfile:
        """Test the values `psi`, with the same fallbacks as for the region."""
        with suppress(ConvergenceError):  # an unbounded function has p-values, but no region
            if self._region(quantity, 1, region_from) is None:
                return profile_from(self._warn_and_drop_knowledge(quantity), psi)
        # Values outside the implied range have the p-value 0. Only the others need a test.
        low, high = self._implied_range(quantity)
        in_range = (low <= psi) & (psi <= high)
        statistic, pvalue = np.where(in_range, [[0.0], [1.0]], [[np.inf], [0.0]])
        result = RawProfile(statistic, pvalue, np.ones(len(psi), bool), np.inf, self._critical)
        if low == high == 0 or not in_range.any():
            return result
        values = psi[in_range]
        try:
            tested = self._two_test_profile(quantity, values)
        except SearchLimitError:
            tested = self._profile_past_limit(
                quantity, values, lambda analysis: profile_from(analysis, values)
            )
        for of_all, of_tested in zip(result[:3], tested[:3], strict=True):
            of_all[in_range] = of_tested
        return RawProfile._make([*result[:3], *tested[3:]])

    def _two_test_profile(self, quantity: Quantity, psi: np.ndarray) -> RawProfile:
        tests = self._tests([quantity])
        rows = tests.plausible
        both = zip((tests.first, tests.second), tests.slacks(tests.alpha)[:, rows], strict=True)
        if any(ratios.has_pole(test.fits, quantity, rows, slack).any() for test, slack in both):
            return pvalues.ratio_profile(self._two_test_profile, quantity, psi)
        candidates = TwoTestCandidates(tests, self._callbacks(tests))
        # If the region is a convex hull, its p-value is the smaller of two one-sided ones.
        sides = (-1, 1) if tests.reports_hull else (None,)
        by_side = [
            pvalues.profile(TwoTestFitsUnderNull(candidates, side), psi, self._critical)
            for side in sides
        ]
        smaller = np.argmin([one.pvalue for one in by_side], axis=0)
        fields = (np.choose(smaller, [one[k] for one in by_side]) for k in range(3))
        ceiling = min(one.ceiling for one in by_side)
        return RawProfile._make([*fields, ceiling, self._critical, True])

    def _implied_range(self, quantity: Quantity) -> np.ndarray:
        return implied_range(quantity.function, self._bounds)

    @cached_property
    def _bounds(self) -> np.ndarray:
        """The bounds on the weights, with zeros where no admissible graph has an edge."""
        edges, _ = self.problem.rules.possible_paths(self.problem.sample.d)
        stated = self.problem.constraints and self.problem.constraints.bounds
        return np.where(edges, [[[-np.inf]], [[np.inf]]] if stated is None else stated, 0)

    def _warn_and_drop_knowledge(self, *quantities: Quantity) -> Analysis:
        """Warn that the two tests accept no value in common, and return the fallback analysis."""
        subject = "this target" if len(quantities) == 1 else "these targets"
        if len(quantities) == 1 and quantities[0].pair is not None:
            cause, effect = (quantities[0].names[k] for k in quantities[0].pair)
            subject = f"the effect of {cause!r} on {effect!r}"
        warn_together(_describe_contradiction, subject, AssumptionWarning)
        return self._without_edge_knowledge


def _describe_contradiction(subjects: list[str]) -> str:
    return (
        f"The data contradict the knowledge of edges for {', and for '.join(subjects)}: the method "
        "rejects every value that agrees with it. So the answer leaves that knowledge out. If a "
        "true weight lies on its bound, this happens by chance in up to a share alpha of all data "
        "sets. Otherwise check the knowledge, and the method's assumptions."
    )


def _clipped(found: RawRegion, ends: np.ndarray) -> RawRegion:
    """Return the part of a region between two `ends`."""
    low, high = np.reshape([*found.intervals, *[(0, 0)] * found.includes_zero], (-1, 2)).T
    within = region_of_intervals(np.maximum(low, ends[0]), np.minimum(high, ends[1]), np.nan, True)
    return found._replace(intervals=within.intervals, includes_zero=within.includes_zero)


def _estimate_within(found: RawRegion) -> float:
    """Return the estimate, or the region's nearest value if one of the tests rejects it."""
    points = [min(max(found.estimate, low), high) for low, high in found.intervals]
    points += [0.0] * found.includes_zero
    is_number = np.isfinite(found.estimate)
    return min(points, key=lambda x: abs(x - found.estimate)) if is_number else found.estimate
