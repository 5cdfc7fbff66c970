"""A two-stage method under bounds, inequalities and equalities.

The first stage, which tests orderings, stays as it is. The second stage is replaced by the two
tests of ../edge_knowledge/, which divide its share of alpha. For a total effect, the first test is
the t test of the slope given the structure's adjustment set. For any other target it is the Wald
test. The second test is the F test of the constrained fit.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jaxci.errors import SearchLimitError, SearchLimitWarning, warn, warn_with_advice
from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawJointRegion, RawProfile, RawRegion
from jaxci.inference.edge_knowledge.analysis import (
    MAX_WIDER_LISTS,
    ProfileFrom,
    RegionFrom,
    SecondTestAnalysis,
)
from jaxci.inference.edge_knowledge.constrained_fits import ConstrainedFits
from jaxci.inference.edge_knowledge.pvalues import MethodCallbacks
from jaxci.inference.edge_knowledge.two_tests import ComponentTest, TwoTests, share_of_added_test
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.candidates import FITS_PER_TAIL_RANGE, TAIL_SHARES_OF_ALPHA
from jaxci.inference.targets.fits import Fits, TargetEstimates, values_on
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.equations import Equations
from jaxci.inference.two_stage.wald import (
    FTest,
    NoSingleWeightError,
    WaldFits,
    possible_structures,
)
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.orderings.plausible import TAIL_WORK
from jaxci.orderings.structures import Structures
from jaxci.orderings.user_candidates import ancestors
from jaxci.sample.sample import Sample

_SETS_AT_ONCE = 2**16


def under_constraints(analysis: Combiner) -> Analysis:
    """Add the second test to a two-stage analysis, if the knowledge constrains the weights."""
    return analysis if analysis.problem.constraints is None else ConstrainedTwoStage(analysis)


class ConstrainedTwoStage(SecondTestAnalysis):
    """Applies the constraints to regions, p-values and the best fit. `base` answers all else."""

    base: Combiner
    reason = Combiner.reason

    def __init__(self, base: Combiner) -> None:
        super().__init__(base, base.problem)
        self._second_test_share = share_of_added_test(base.first_stage.share)

    @property
    def adjusting(self) -> Analysis:
        return self.base

    def sample_for(self, cause: int) -> Sample:
        return self.base.sample_for(cause)

    def notes(self) -> Iterator[str]:
        yield from self.base.notes()
        yield "the regions obey the constraints; adjustments, confounding and influence do not"

    def orders(self, limit: int) -> np.ndarray:
        return self.base.orders(limit)

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        return self.base.count_orders(quick=quick)

    def best_order(self) -> np.ndarray:
        self.base.best_order()  # refuses if the data rank no orderings
        return super().best_order()

    def weights(self) -> np.ndarray:
        self.base.weights()  # refuses if there is no best fit
        return super().weights()

    def influence(self, pair: Pair) -> tuple[np.ndarray, RawRegion]:
        return self.base.influence(pair)

    # The two tests

    def _tests(
        self,
        quantities: Sequence[Quantity],
        n_simultaneous: int = 1,
        tail_level: float | None = None,
    ) -> TwoTests:
        """With a `tail_level` below alpha, list the structures that are possible at that level."""
        base, problem = self.base, self.problem
        level, work = tail_level or problem.alpha, problem.limits.work
        work = work if tail_level is None else min(work, TAIL_WORK) // FITS_PER_TAIL_RANGE
        dependencies = [*quantities, *problem.constraints_read]
        equations = Equations(base.estimator, dependencies)
        max_count = self._max_structures(work)
        first_stage_level = base.first_stage.share * level
        listed = possible_structures(
            base.family, first_stage_level, equations, dependencies, max_count
        )
        return self._tests_on(*listed, equations, quantities, n_simultaneous, level, work)

    def _tests_of_best_few(self) -> TwoTests:
        base, problem = self.base, self.problem
        equations = Equations(base.estimator, problem.constraints_read)
        equations.require_memory(problem.limits.memory)
        best = base.family.best(base.first_stage.level, 1)
        return self._tests_on(
            best, np.ones(1), equations, [], 1, problem.alpha, problem.limits.work
        )

    def _tests_on(
        self,
        structures: Structures,
        pvalues: np.ndarray,
        equations: Equations,
        quantities: Sequence[Quantity],
        n_simultaneous: int,
        level: float,
        work: int,
    ) -> TwoTests:
        """Return the tests of structures whose orderings have these first-stage p-values."""
        base, problem = self.base, self.problem
        assert problem.constraints is not None
        n = problem.sample.n
        wald_fits = WaldFits(equations, structures)
        second = ConstrainedFits(wald_fits, problem.constraints, n)
        second_share = self._second_test_share * (second.n_nearly_binding > 0)
        pvalues = pvalues.repeat(wald_fits.rows_per_structure)
        first_stage = base.first_stage
        ordering_pvalue = np.ones(len(pvalues))
        if first_stage.share:
            ordering_pvalue = np.clip(pvalues / first_stage.share, 0, 1)

        first: Fits = wald_fits
        dof = wald_fits.least_dof()
        pair = self._total_effect_columns(quantities)
        if pair is not None:
            if base.columns.owner:
                self._require_single_weights(wald_fits, quantities)
            first = slopes = _AdjustedSlopes(base, wald_fits, pair)
            first_null = FTest(n, np.ones(len(dof)), slopes.dof)
            if (
                first_stage.share
                and n_simultaneous == 1
                and first_stage.zero_level > first_stage.level
            ):
                # Where the cause cannot affect the effect, there is no slope to test. So the test
                # of the ordering gets all of alpha that the second test leaves.
                ordering_pvalue = np.where(
                    slopes.has_path, ordering_pvalue, np.minimum(pvalues / (1 - second_share), 1)
                )
        else:
            ordering_pvalue = np.maximum(ordering_pvalue, level)
            first_dof = dof
            if quantities:
                weights_read = wald_fits.weights_read(quantities)
                first_dof = weights_read.dof
                if level == problem.alpha:
                    base.warn_about_weights(weights_read)
            first_null = FTest(n, np.full(len(dof), max(len(quantities), 1)), first_dof)

        second_null = FTest(
            n, second.n_nearly_binding, dof, second.least_increase, counts_targets=True
        )
        # The first stage has listed the structures best first, and that order is kept.
        rank_score = np.where(np.isfinite(second.least_increase), np.arange(len(dof)), np.inf)
        return TwoTests(
            quantities,
            ComponentTest(
                first, first_null, (1 - first_stage.share - second_share) / n_simultaneous
            ),
            ComponentTest(second, second_null, second_share / n_simultaneous),
            alpha=problem.alpha,
            ordering_pvalue=ordering_pvalue,
            rank_score=rank_score,
            error_variance=1.0,
            unlisted_pvalue=first_stage.pvalue_of_rejected(level),
            work=work,
            reports_hull=pair is not None and not base.effects.as_union,
        )

    def _total_effect_columns(self, quantities: Sequence[Quantity]) -> Pair | None:
        """Return the pair of columns, if the one target is a total effect."""
        if (
            len(quantities) != 1
            or quantities[0].total_effect_pair is None
            or not quantities[0].terms
        ):
            return None
        return quantities[0].terms[0].cause_column, quantities[0].total_effect_pair[1]

    @staticmethod
    def _require_single_weights(wald_fits: WaldFits, quantities: Sequence[Quantity]) -> None:
        """Raise `SearchLimitError` otherwise, so that the region without constraints is used."""
        try:
            wald_fits.weights_read(quantities)
        except NoSingleWeightError:
            raise SearchLimitError(
                "A category or a curved variable can lie on the paths, and has no single weight."
            ) from None

    def _callbacks(self, tests: TwoTests) -> MethodCallbacks:
        def wider_tests() -> Iterator[TwoTests]:
            for share in itertools.islice(TAIL_SHARES_OF_ALPHA, MAX_WIDER_LISTS):
                yield self._tests(tests.quantities, tail_level=share * tests.alpha)

        return MethodCallbacks(np.asarray, partial(self._estimate_from_values, tests), wider_tests)

    @property
    def _critical(self) -> float:
        return -2 * math.log(self.problem.alpha)

    def _two_test_region(
        self, quantity: Quantity, n_simultaneous: int, region_from: RegionFrom
    ) -> RawRegion:
        base, pair = self.base, self._total_effect_columns([quantity])
        if pair is None:
            return base.first_stage.qualified(
                super()._two_test_region(quantity, n_simultaneous, region_from)
            )
        unconstrained = region_from(
            base
        )  # this also gives the warnings about the pair's regressions
        if not unconstrained.intervals:
            return unconstrained
        found = base.first_stage.qualified(
            super()._two_test_region(quantity, n_simultaneous, region_from)
        )
        if not base.first_stage.has_best_fit() or math.isnan(found.estimate):
            return found._replace(estimate=unconstrained.estimate, basis=unconstrained.basis)
        return found

    def _estimate(self, tests: TwoTests) -> float:
        (quantity,), rows = tests.quantities, tests.plausible
        is_total = quantity.total_effect_pair is not None
        rows = rows[:1] if is_total else self.base.first_stage.deciding_estimate(rows)
        # Where no constraint binds, the estimate stays the adjustment set's slope.
        binds = tests.second.fits.least_increase[rows[0]] > 0  # type: ignore[attr-defined]
        fits = tests.first.fits if is_total and not binds else tests.second.fits
        values = values_on(fits, rows, quantity.function, np.zeros(len(rows))).value
        return self._estimate_from_values(
            tests, np.where(np.isfinite(values), values, np.nan), rows
        )

    def _estimate_from_values(self, tests: TwoTests, values: np.ndarray, rows: np.ndarray) -> float:
        """Return the first stage's estimate, given the target's value in each of the `rows`."""
        size = tests.second.fits.rows_per_structure
        return self.base.first_stage.estimate(values, rows // size)

    # Without the second test

    @property
    def _without_edge_knowledge(self) -> Analysis:
        return self.base

    def _region_past_limit(
        self, error: Exception, quantity: Quantity, region_from: RegionFrom
    ) -> RawRegion:
        found = region_from(self.base)
        warn_with_advice(
            str(error),
            "This region leaves the constraints out, and is only cut to the values that the bounds "
            "allow.",
            SearchLimitWarning,
        )
        return found._replace(exact=False, gap=np.inf) if found.intervals else found

    def _profile_past_limit(
        self, quantity: Quantity, psi: np.ndarray, profile_from: ProfileFrom
    ) -> RawProfile:
        return profile_from(self.base)

    def _joint_past_limit(self, error: Exception, quantities: Sequence[Quantity]) -> RawJointRegion:
        joint = self.base.joint_region(quantities)
        warn(f"{error} This joint region leaves the constraints out.", SearchLimitWarning)
        return joint


class _AdjustedSlopes(Fits):
    """The cause's slope given each structure's adjustment set. A value's increase is t² / n.

    Attributes
    ----------
    has_path
        Whether a path can lead from the cause to the effect. If not, the total effect is zero.
    dof
        The degrees of freedom of each t statistic.
    """

    def __init__(self, analysis: Combiner, wald_fits: WaldFits, pair: Pair) -> None:
        problem, columns = analysis.problem, analysis.columns
        cause, effect = columns.variables_of(pair)
        structures = wald_fits.structures
        self.structures = structures if problem.rules.orders is not None else structures.complete()
        self._wald_fits = wald_fits
        before, paths = ancestors(self.structures, problem.rules, problem.known)
        self.has_path = paths[:, effect, cause]
        self._slope, self._error = np.zeros((2, len(self.has_path)))
        self.dof = np.ones(len(self.has_path))
        if self.has_path.any():
            sets = before[self.has_path, cause]
            _, first, index = np.unique(keys_of(sets), return_index=True, return_inverse=True)
            estimator = analysis.effects_of(pair[0]).estimator
            table = estimator.fit(columns.of_sets(sets[first], pair), pair)
            cells = index, wald_fits.covariance_numbers[self.has_path]
            self._slope[self.has_path], self.dof[self.has_path] = (
                table.slope[index],
                table.dof[cells],
            )
            self._error[self.has_path] = np.sqrt(problem.sample.n * table.variance[cells])

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return self._wald_fits.whitened_fits(rows)

    def block_size(self) -> int:
        return _SETS_AT_ONCE

    def values(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> TargetEstimates:
        return TargetEstimates(self._slope[rows], ~self.has_path[rows])

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        radius = np.sqrt(slack) * self._error[rows]
        return [self._slope[rows] - radius, self._slope[rows] + radius, np.ones(len(rows), bool)]

    def increases(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(((values - self._slope[rows]) / self._error[rows]) ** 2)
