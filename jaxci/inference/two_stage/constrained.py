"""A two-stage method under bounds, inequalities and equalities.

The first stage stays as it is, and the second test's share comes out of the second stage. For a
total effect, the first test is the t interval of the structure's adjustment set, and for any other
target the Wald test. The second is the F test of the constrained fit.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from jaxci.errors import SearchLimitError, SearchLimitWarning, warn
from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawJointRegion, RawProfile, RawRegion
from jaxci.inference.edge_knowledge.analysis import SecondTestAnalysis
from jaxci.inference.edge_knowledge.constrained_fits import ConstrainedFits
from jaxci.inference.edge_knowledge.pvalues import Reporting
from jaxci.inference.edge_knowledge.two_tests import SHARE, Test, TwoTests
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.candidates import FITS_PER_TAIL_RANGE
from jaxci.inference.targets.fits import Fits, Fitted, values_on
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.equations import Equations
from jaxci.inference.two_stage.wald import (
    TAIL_LEVELS,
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

_MAX_OF_SECOND_STAGE = 1 / 8  # the second test takes no more, however little that stage has
_FAR_LISTS = 2  # no list reaches a value that the constraints rule out, and each is costly
_SETS_AT_ONCE = 2**16


def under_constraints(analysis: Combiner) -> Analysis:
    """Add the second test to a two-stage analysis, if the knowledge constrains the weights."""
    return analysis if analysis.problem.constraints is None else ConstrainedTwoStage(analysis)


class ConstrainedTwoStage(SecondTestAnalysis):
    """The constraints shape the regions, the p-values and the best fit. `own` gives the rest."""

    own: Combiner
    reason = Combiner.reason

    def __init__(self, own: Combiner) -> None:
        super().__init__(own, own.problem)
        self._share = min(SHARE, _MAX_OF_SECOND_STAGE * (1 - own.first_stage.share))

    @property
    def adjusting(self) -> Analysis:
        return self.own

    def notes(self) -> Iterator[str]:
        yield from self.own.notes()
        yield "the regions obey the constraints; adjustments, confounding and influence do not"

    def orders(self, limit: int) -> np.ndarray:
        return self.own.orders(limit)

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        return self.own.count_orders(quick=quick)

    def best_order(self) -> np.ndarray:
        self.own.best_order()  # refuses if the data rank no orderings
        return super().best_order()

    def weights(self) -> np.ndarray:
        self.own.weights()  # refuses if there is no best fit
        return super().weights()

    def influence(self, pair: Pair) -> tuple[np.ndarray, RawRegion]:
        return self.own.influence(pair)

    # The two tests

    def _tests(
        self, quantities: Sequence[Quantity], n_simultaneous: int = 1, far: float | None = None
    ) -> TwoTests:
        own, problem = self.own, self.problem
        level, work = far or problem.alpha, problem.limits.work
        work = work if far is None else min(work, TAIL_WORK) // FITS_PER_TAIL_RANGE
        read = [*quantities, *problem.constraints_read]
        equations = Equations(own.estimator, read)
        most = self._most_structures(work)
        listed = possible_structures(
            own.family, own.first_stage.share * level, equations, read, most
        )
        return self._among(*listed, equations, quantities, n_simultaneous, level, work)

    def _test_of_best(self) -> TwoTests:
        own, problem = self.own, self.problem
        equations = Equations(own.estimator, problem.constraints_read)
        equations.require_memory(problem.limits.memory)
        best = own.family.best(own.first_stage.level, 1)
        return self._among(best, np.ones(1), equations, [], 1, problem.alpha, problem.limits.work)

    def _among(
        self,
        structures: Structures,
        pvalues: np.ndarray,
        equations: Equations,
        quantities: Sequence[Quantity],
        n_simultaneous: int,
        level: float,
        work: int,
    ) -> TwoTests:
        """Return the tests of structures whose orderings have these p-values."""
        own, problem = self.own, self.problem
        assert problem.constraints is not None
        n = problem.sample.n
        ellipsoids = WaldFits(equations, structures)
        second = ConstrainedFits(ellipsoids, problem.constraints, n)
        taken = self._share * (second.near > 0)
        pvalues = pvalues.repeat(ellipsoids.fits_per_structure)
        possible = (
            np.clip(pvalues / own.first_stage.share, 0, 1)
            if own.first_stage.share
            else np.ones(len(pvalues))
        )

        first: Fits = ellipsoids
        dof = ellipsoids.least_dof()
        pair = self._pair(quantities)
        if pair is not None:
            if own.columns.owner:
                self._require_single_weights(ellipsoids, quantities)
            first = sets = _AdjustmentSets(own, ellipsoids, pair)
            own_test = FTest(n, np.ones(len(dof)), sets.dof)
            if (
                own.first_stage.share
                and n_simultaneous == 1
                and own.first_stage.zero_level > own.first_stage.level
            ):
                # Without an effect, the first stage is the whole of the method's own test.
                possible = np.where(sets.acts, possible, np.minimum(pvalues / (1 - taken), 1))
        else:
            possible = np.maximum(possible, level)
            own_dof = dof
            if quantities:
                weights_read = ellipsoids.weights_read(quantities)
                own_dof = weights_read.dof
                if level == problem.alpha:
                    own.warn_about_weights(weights_read)
            own_test = FTest(n, np.full(len(dof), max(len(quantities), 1)), own_dof)

        of_edges = FTest(n, second.near, dof, second.least_increase, counts_targets=True)
        ranking = np.where(np.isfinite(second.least_increase), np.arange(len(dof)), np.inf)
        return TwoTests(
            quantities,
            Test(first, own_test, (1 - own.first_stage.share - taken) / n_simultaneous),
            Test(second, of_edges, taken / n_simultaneous),
            alpha=problem.alpha,
            possible_up_to=possible,
            ranking=ranking,
            error_variance=1.0,
            listed_down_to=own.first_stage.pvalue_of_rejected(level),
            work=work,
            as_hull=pair is not None and not own.effects.as_union,
        )

    def _pair(self, quantities: Sequence[Quantity]) -> Pair | None:
        """Return the pair of columns, if the one target is a total effect."""
        if len(quantities) != 1 or quantities[0].total_of is None or not quantities[0].parts:
            return None
        return quantities[0].parts[0].column, quantities[0].total_of[1]

    @staticmethod
    def _require_single_weights(ellipsoids: WaldFits, quantities: Sequence[Quantity]) -> None:
        try:
            ellipsoids.weights_read(quantities)
        except NoSingleWeightError:
            raise SearchLimitError(
                "A category or a curved variable can lie on the paths, and has no single weight."
            ) from None

    def _reporting(self, tests: TwoTests) -> Reporting:
        def wider() -> Iterator[TwoTests]:
            for share in itertools.islice(TAIL_LEVELS, _FAR_LISTS):
                yield self._tests(tests.quantities, far=share * tests.alpha)

        return Reporting(np.asarray, partial(self._agreed, tests), wider)

    @property
    def _critical(self) -> float:
        return -2 * math.log(self.problem.alpha)

    def _solved(
        self, quantity: Quantity, n_simultaneous: int, ask: Callable[[Analysis], RawRegion]
    ) -> RawRegion:
        own, pair = self.own, self._pair([quantity])
        if pair is None:
            return own.first_stage.qualified(super()._solved(quantity, n_simultaneous, ask))
        plain = ask(own)  # this also gives the warnings about the pair's regressions
        if not plain.intervals:
            return plain
        found = own.first_stage.qualified(super()._solved(quantity, n_simultaneous, ask))
        if not own.first_stage.has_best_fit() or math.isnan(found.estimate):
            return found._replace(estimate=plain.estimate, basis=plain.basis)
        return found

    def _estimate(self, tests: TwoTests) -> float:
        (quantity,), rows = tests.quantities, tests.plausible
        is_total = quantity.total_of is not None
        rows = rows[:1] if is_total else self.own.first_stage.deciding_estimate(rows)
        # Where no constraint binds, the estimate stays the adjustment set's slope.
        binds = tests.second.fits.least_increase[rows[0]] > 0  # type: ignore[attr-defined]
        fits = tests.first.fits if is_total and not binds else tests.second.fits
        values = values_on(fits, rows, quantity.function, np.zeros(len(rows))).value
        return self._agreed(tests, np.where(np.isfinite(values), values, np.nan), rows)

    def _agreed(self, tests: TwoTests, values: np.ndarray, rows: np.ndarray) -> float:
        size = tests.second.fits.fits_per_structure
        return self.own.first_stage.estimate(values, rows // size)

    # Without the second test

    @property
    def _plain(self) -> Analysis:
        return self.own

    def _region_past_limit(
        self, error: Exception, quantity: Quantity, ask: Callable[[Analysis], RawRegion]
    ) -> RawRegion:
        found = ask(self.own)
        warn(
            f"{error} This region leaves the constraints out, and is only cut to the values that "
            "the bounds allow.",
            SearchLimitWarning,
        )
        return found._replace(exact=False, gap=np.inf) if found.intervals else found

    def _profile_past_limit(
        self, quantity: Quantity, psi: np.ndarray, ask: Callable[[Analysis], RawProfile]
    ) -> RawProfile:
        return ask(self.own)

    def _joint_past_limit(self, error: Exception, quantities: Sequence[Quantity]) -> RawJointRegion:
        joint = self.own.joint_region(quantities)
        warn(f"{error} This joint region leaves the constraints out.", SearchLimitWarning)
        return joint


class _AdjustmentSets(Fits):
    """The cause's slope given each structure's adjustment set. A cost is t² / n.

    Attributes
    ----------
    acts
        Whether the cause can act on the effect. If not, its effect is zero.
    dof
        The degrees of freedom of each t statistic.
    """

    def __init__(self, analysis: Combiner, ellipsoids: WaldFits, pair: Pair) -> None:
        problem, columns = analysis.problem, analysis.columns
        cause, effect = columns.variables_of(pair)
        structures = ellipsoids.structures
        self.structures = structures if problem.rules.orders is not None else structures.complete()
        self._ellipsoids = ellipsoids
        before, paths = ancestors(self.structures, problem.rules, problem.known)
        self.acts = paths[:, effect, cause]
        self._slope, self._error = np.zeros((2, len(self.acts)))
        self.dof = np.ones(len(self.acts))
        if self.acts.any():
            sets = before[self.acts, cause]
            _, first, index = np.unique(keys_of(sets), return_index=True, return_inverse=True)
            table = analysis.estimator.fit(columns.of_sets(sets[first], pair), pair)
            cells = index, ellipsoids.kinds_of_blocks()[self.acts]
            self._slope[self.acts], self.dof[self.acts] = table.slope[index], table.dof[cells]
            self._error[self.acts] = np.sqrt(problem.sample.n * table.variance[cells])

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return self._ellipsoids.whitened_fits(rows)

    def block_size(self) -> int:
        return _SETS_AT_ONCE

    def values(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> Fitted:
        return Fitted(self._slope[rows], ~self.acts[rows])

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        radius = np.sqrt(slack) * self._error[rows]
        return [self._slope[rows] - radius, self._slope[rows] + radius, np.ones(len(rows), bool)]

    def increases(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(((values - self._slope[rows]) / self._error[rows]) ** 2)
