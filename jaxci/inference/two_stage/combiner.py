"""Combine the two stages of a two-stage method into regions, p-values and estimates.

The first stage tests the orderings at the level α₁, which is a share of α. The orderings that it
does not reject are *possible*. The second stage computes intervals at the level α − α₁. The region
for a total effect is built in three steps:

1. Each possible ordering that lets the cause act on the effect gives an adjustment set: the
   variables before the cause.
2. Each such set gives a t interval for the cause's slope, and these intervals are joined.
3. The value 0 is added if an ordering in which the cause cannot act is possible. That test has its
   own level, `FirstStage.zero_level`, which is usually all of α.

If the cause comes first in a true ordering, the region can miss only if the first stage rejects
that ordering or its interval misses, and these probabilities add up to at most α. If not, the true
effect is 0, and step 3 covers it. For any other target, each possible structure gets a Wald test
in place of the t interval (wald.py). docs/two-stage.md has the details.

The cause of a `pair` is the index of a column, since a category or a spline has several columns.
The orderings are of variables, and `Columns` converts between the two.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from jaxci.checks.few_rows import SlopeSupport
from jaxci.checks.independence import Independence, check_independence
from jaxci.errors import AssumptionWarning, warn
from jaxci.estimators.base import Estimator
from jaxci.inference.analysis import Analysis, NamedMethod
from jaxci.inference.answers import EstimateBasis, RawJointRegion, RawProfile, RawRegion, answer
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets import pvalues, ranges
from jaxci.inference.targets.candidates import CandidateModels
from jaxci.inference.targets.joint import JointTest
from jaxci.inference.targets.point_fits import PointFits
from jaxci.inference.two_stage.equations import Equations
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.inference.two_stage.influence import influence
from jaxci.inference.two_stage.regression_checks import RegressionChecks
from jaxci.inference.two_stage.total_effect.listed import ListedSets, TotalEffectStage
from jaxci.inference.two_stage.total_effect.objectives import JoinedIntervals
from jaxci.inference.two_stage.total_effect.profile import TotalEffectPvalues
from jaxci.inference.two_stage.total_effect.unlisted import UnlistedSets
from jaxci.inference.two_stage.wald import WaldCandidates, WeightsRead
from jaxci.knowledge.rules import Rules
from jaxci.names import Pair
from jaxci.orderings.entropies import Entropies
from jaxci.progress import Progress
from jaxci.sample.conditions import describe_rows
from jaxci.sample.heaps import heaped_apart_from_outliers
from jaxci.sample.sample import Sample


class Combiner(Analysis):
    """The analysis of any two-stage method. The method supplies `first_stage` and `effects`.

    Attributes
    ----------
    family
        The first stage's orderings. It says which of them are possible at a given level.
    effects, estimator
        The second stage for total effects, and the estimator that fits every regression. With
        experiments these use the control rows, and `effects_of` adds the rows that suit a cause.
    order_alpha, interval_alpha
        The levels α₁ of the first stage and α − α₁ of the second.
    """

    reason = "its test is not a limit on the RSS"

    def __init__(
        self, method: NamedMethod, first_stage: FirstStage, effects: TotalEffectStage
    ) -> None:
        super().__init__(method, first_stage.problem)
        self.first_stage = first_stage
        self.family = first_stage.family
        self.orderings = first_stage.orderings
        self.effects = effects
        self.estimator = effects.estimator
        self.columns = self.problem.sample.columns
        self.order_alpha = first_stage.level
        self.interval_alpha = (1 - first_stage.share) * self.problem.alpha
        self._checks: dict[TotalEffectStage, RegressionChecks] = {}
        self._effects_by_cause: dict[int, TotalEffectStage] = {}

    @property
    def stated_problem(self) -> Problem:
        return self.first_stage.stated_problem

    # Total effects

    def effects_of(self, cause: int) -> TotalEffectStage:
        """Return the second stage for the total effects of one cause."""
        if cause not in self._effects_by_cause:
            sample = self.first_stage.sample_for(cause)
            is_same = sample is self.problem.sample
            self._effects_by_cause[cause] = self.effects if is_same else self.effects.on(sample)
        return self._effects_by_cause[cause]

    def sample_for(self, cause: int) -> Sample:
        return self.effects_of(cause).estimator.sample

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, self.interval_alpha, self.first_stage.zero_level)

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self.among_simultaneous(pairs, len(pairs))

    def among_simultaneous(self, pairs: Sequence[Pair], count: int) -> list[RawRegion]:
        """Divide the second stage's level among `count` regions, by Bonferroni's inequality.

        The first stage needs no correction, since one true ordering serves them all. But with
        several regions, step 3 must use its level α₁ too.
        """
        zero_level = self.first_stage.zero_level if count == 1 else self.order_alpha
        return self._regions(pairs, self.interval_alpha / count, zero_level)

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        joined = self.join_intervals(pair)
        # The search for p-values spreads its work over many sizes. If the work is too little, the
        # region's own search can rule out sizes that this one cannot.
        rejected = np.zeros(len(psi), bool)
        if joined is not None and not joined.exact:
            rejected = ~self.region_from(pair, joined).holds(psi)
        search = TotalEffectPvalues(
            self.first_stage,
            self.effects_of(pair[0]),
            pair,
            has_path=self._has_path(pair),
            can_act=lambda level: self.directions(level, pair)[0],
        )
        return search.profile(psi, rejected)

    def influence(self, pair: Pair) -> tuple[np.ndarray, RawRegion]:
        effects = self.effects_of(pair[0])
        sample = effects.estimator.sample
        sample.rows("influence")  # raises if there is only a covariance matrix
        joined = self.join_intervals(pair)
        if joined is None:
            changes = np.zeros((len(sample.unit_labels()), 2))
        else:
            changes = influence(effects, self.first_stage, pair, self.interval_alpha)
        return changes, self.region_from(pair, joined)

    def _regions(
        self, pairs: Sequence[Pair], interval_alpha: float, zero_level: float
    ) -> list[RawRegion]:
        """Take the three steps for each pair. Slopes that rest on few units share one warning."""
        regions = {}
        # For each estimator, and then for each cause that it serves.
        least_supported: dict[Estimator, dict[int, SlopeSupport]] = {self.estimator: {}}
        with Progress("Regions", len(pairs), "pairs") as progress:
            for pair in sorted(pairs):  # consecutive pairs with the same cause share work
                cause, effect = pair
                sets = self.adjustment_sets(pair)
                joined = None if sets is None else sets.join_intervals(interval_alpha)
                regions[pair] = self.region_from(pair, joined, zero_level)
                if joined is not None:
                    effects = self.effects_of(cause)
                    self._checks_of(effects).check_total_effect(pair, joined)
                    support = joined.least_supported_slope(effect)
                    by_cause = least_supported.setdefault(effects.estimator, {})
                    if support.dof <= by_cause.get(cause, support).dof:
                        by_cause[cause] = support
                progress.show(len(regions))
        for estimator, by_cause in least_supported.items():
            estimator.warn_about_slopes(self.problem, by_cause)
        return [regions[pair] for pair in pairs]

    # The three steps for one pair

    def adjustment_sets(self, pair: Pair) -> ListedSets | UnlistedSets | None:
        """Step 1: return the possible adjustment sets, or None if the cause cannot act."""
        can_act, _ = self.directions(self.order_alpha, pair)
        if not can_act:
            return None
        return self.effects_of(pair[0]).sets(self.family, self.order_alpha, pair)

    def join_intervals(self, pair: Pair) -> JoinedIntervals | None:
        """Step 2: join the sets' intervals, if there are any, and warn about their regressions."""
        sets = self.adjustment_sets(pair)
        if sets is None:
            return None
        cause, effect = pair
        joined = sets.join_intervals(self.interval_alpha)
        support = joined.least_supported_slope(effect)
        effects = self.effects_of(cause)
        effects.estimator.warn_about_slopes(self.problem, {cause: support})
        self._checks_of(effects).check_total_effect(pair, joined)
        return joined

    def region_from(
        self, pair: Pair, joined: JoinedIntervals | None, zero_level: float | None = None
    ) -> RawRegion:
        """Step 3: add 0 if an ordering without an effect is possible, and attach the estimate."""
        if zero_level is None:
            zero_level = self.first_stage.zero_level
        _, may_not_act = self.directions(zero_level, pair)
        estimate = self._estimate(pair, joined)
        if joined is None:
            return answer((), may_not_act, estimate)
        region = self.first_stage.qualified(joined.as_region(may_not_act, estimate))
        given = None if self.first_stage.ranks_orderings() else self.set_behind_estimate(pair)
        sets = None if given is None else self.adjustment_sets(pair)
        if given is None or sets is None:
            return region
        return region._replace(basis=self.estimate_basis(pair, given, sets.slopes(joined)))

    def directions(self, level: float, pair: Pair) -> tuple[bool, bool]:
        """Return whether some possible ordering lets the cause act, and whether some does not."""
        if self._all_paths_forbidden(pair):
            return False, True
        return self.family.directions(level, self.columns.variables_of(pair))

    def _all_paths_forbidden(self, pair: Pair) -> bool:
        """Whether there are forbidden edges, and no path from the cause to the effect remains."""
        return self.problem.rules.forbidden is not None and not self._has_path(pair)

    def _has_path(self, pair: Pair) -> bool:
        """Whether the knowledge allows a directed path from the cause to the effect."""
        cause, effect = self.columns.variables_of(pair)
        return bool(self._allowed_paths[effect, cause])

    @cached_property
    def _allowed_paths(self) -> np.ndarray:
        return self.problem.rules.possible_paths(self.problem.sample.d)[1]

    # The point estimate of a total effect

    def set_behind_estimate(self, pair: Pair) -> np.ndarray | None:
        """Return the adjustment set whose slope is the estimate, if there is one."""
        can_act, may_not_act = self.estimated_directions(pair)
        if may_not_act or not can_act:
            return None
        given = self.family.best_adjustment_set(self.columns.variables_of(pair))
        return None if given is None else self.columns.of_sets(given, pair)

    def _estimate(self, pair: Pair, joined: JoinedIntervals | None) -> float:
        """Return that set's slope, or 0 if the cause cannot act, or NaN if that is unsettled."""
        given = self.set_behind_estimate(pair)
        if given is None or joined is None:
            can_act, _ = self.estimated_directions(pair)
            return math.nan if can_act else 0.0
        already_fitted = joined.examined.slope[(joined.examined.given == given).all(axis=1)]
        estimator = self.effects_of(pair[0]).estimator
        return float(already_fitted[0] if len(already_fitted) else estimator.slope(given, pair))

    def estimate_basis(
        self, pair: Pair, given: np.ndarray, slopes: np.ndarray
    ) -> EstimateBasis | None:
        """Say what the estimate adjusts for, if the data give no reason to prefer that set.

        If they do not rank the orderings, the estimate is simply the slope given the least set.
        The user should then see that set, and the range of all the sets' `slopes`.
        """
        if self.first_stage.ranks_orderings() or len(slopes) == 1:
            return None
        sample = self.problem.sample
        members = np.flatnonzero(self.columns.as_variables(given, pair))
        adjusted_for = (*sample.always_adjusted_for, *(sample.variables[k] for k in members))
        return EstimateBasis(adjusted_for, float(slopes.min()), float(slopes.max()))

    def estimated_directions(self, pair: Pair) -> tuple[bool, bool]:
        """Like `directions`, among the orderings that decide the estimate."""
        if self._all_paths_forbidden(pair):
            return False, True
        return self.first_stage.estimated_directions(self.columns.variables_of(pair))

    # Other targets

    def target_region(self, quantity: Quantity) -> RawRegion:
        return self.first_stage.qualified(ranges.region(self._candidate_models([quantity])))

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> RawProfile:
        critical = -2 * math.log(self.problem.alpha)
        return pvalues.target_profile(
            lambda target: self._candidate_models([target]), quantity, psi, critical
        )

    def joint_region(self, quantities: Sequence[Quantity]) -> RawJointRegion:
        return JointTest(PointFits(self._candidate_models(quantities)))

    def _candidate_models(self, quantities: Sequence[Quantity]) -> CandidateModels:
        """Return the possible structures, each with the weights that its Wald test accepts."""
        equations = Equations(self.estimator, quantities)
        candidates = WaldCandidates(self.first_stage, equations, quantities)
        self.warn_about_weights(candidates.read)
        return candidates

    # The orderings, and the best fit

    def orders(self, limit: int) -> np.ndarray:
        return self.family.best(self.order_alpha, limit).orders

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        return self.family.count(self.order_alpha, quick)

    def best_order(self) -> np.ndarray:
        self._require_ranking("a best ordering")
        return np.asarray(self.orders(1)[0])

    def weights(self) -> np.ndarray:
        self._require_ranking("weights")
        if self.columns.owner:
            raise ValueError(
                "A category or a curved variable has no single weight. Use model.target_region() "
                "for the direct effects of the others."
            )
        best = self.family.best(self.order_alpha, 1)
        self.estimator.warn_about_equations(best.edges[0].any(axis=1))
        weights = Equations(self.estimator).weights(best)
        return weights + 0.0  # this turns −0.0 into 0.0

    def _require_ranking(self, what: str) -> None:
        if not self.first_stage.ranks_orderings():
            raise ValueError(
                f"The method {self.method.name!r} does not offer {what} here, since the data do "
                "not rank the orderings that the knowledge leaves. model.orders() lists them, "
                "model.precedence() says what they share, and model.target_region() allows for "
                "them all."
            )

    # Warnings, and the notes of the model's summary

    def warn_about_assumptions(self) -> None:
        self.first_stage.evidence.warn()
        self.first_stage.warn(self.diagnostics, self.estimator, self.method.name)
        check = self.independence
        if self.estimator.needs_independent_errors and check and check.is_rejected:
            warn(
                f"{check.evidence} A loss then estimates other slopes than the effects, so the "
                "regions may miss them. Leave loss out, or transform the columns.",
                AssumptionWarning,
            )

    def warn_about_weights(self, weights: WeightsRead) -> None:
        """Give the warnings about the regressions that a target's weights come from."""
        self.estimator.warn_about_slopes(self.problem, weights.weakest)
        self.estimator.warn_about_equations(weights.outcomes)
        self._checks_of(self.effects).check_weights(weights.regressions, self.interval_alpha)

    def _checks_of(self, effects: TotalEffectStage) -> RegressionChecks:
        if effects not in self._checks:
            self._checks[effects] = RegressionChecks(self.first_stage, effects)
        return self._checks[effects]

    @cached_property
    def independence(self) -> Independence | None:
        """The check of independent errors, if either stage assumes them."""
        if self.first_stage.independence or not self.estimator.needs_independent_errors:
            return self.first_stage.independence
        problem = self.problem
        entropies = Entropies(problem.sample, Rules(before=problem.known))
        order = entropies.greedy_order(problem.limits.work)
        # The errors of a discrete variable are never independent, and the loss is kept from them.
        return check_independence(problem.sample, order, heaped_apart_from_outliers(problem.sample))

    def notes(self) -> Iterator[str]:
        yield from self.first_stage.notes
        evidence = self.first_stage.evidence
        for source in evidence.deciding:
            yield f"{source.subject} give evidence on the order, if {source.assumption}"
        yield from (one.note for one in evidence.left_out)
        if self.problem.experiments is not None:
            yield describe_rows(self.problem.experiments, self.first_stage.pools_experiments)
        if self.first_stage.share:
            yield f"{self.first_stage.share:.0%} of alpha is spent on the order"
        yield from self.estimator.notes()
        if self.effects.needs_heuristic_search(self.family, self.order_alpha):
            yield (
                f"some pairs have more than {self.effects.max_listed:,} adjustment sets; their "
                "regions rest on a heuristic search that is simulated, not proved"
            )
        if self.problem.rules.forbidden is not None:
            yield (
                "a total effect uses the forbidden edges if they leave it no path, and for the "
                "order; other targets also leave them out of their regressions"
            )
