"""Every answer of a two-stage method, from its ordering family and its estimator.

The first stage spends `share` · α on the order. Each adjustment set or structure that remains
possible gets an interval at the rest of α, and the region joins them. A value's p-value is the
largest α whose region contains it, and its statistic is −2 log p.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial

import numpy as np

from jaxci.checks.curves import Curves
from jaxci.checks.few_rows import SlopeSupport
from jaxci.checks.independence import Independence, check_independence
from jaxci.errors import AssumptionWarning, SearchLimitError, warn
from jaxci.estimators.base import SIDES
from jaxci.inference.analysis import Analysis, NamedMethod
from jaxci.inference.answers import EstimateBasis, RawJointRegion, RawProfile, RawRegion, answer
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets import pvalues, ranges
from jaxci.inference.targets.candidates import CandidateModels
from jaxci.inference.targets.joint import JointTest
from jaxci.inference.targets.point_fits import PointFits
from jaxci.inference.two_stage.equations import Equations
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.inference.two_stage.influence import influence
from jaxci.inference.two_stage.total_effect.listed import ListedSets, TotalEffects
from jaxci.inference.two_stage.total_effect.objectives import JoinedIntervals, PvalueObjective
from jaxci.inference.two_stage.total_effect.unlisted import UnlistedSets
from jaxci.inference.two_stage.wald import WaldCandidates, WeightsRead
from jaxci.knowledge.rules import Rules
from jaxci.names import Pair
from jaxci.orderings.entropies import Entropies
from jaxci.orderings.plausible import TAIL_WORK
from jaxci.precision import MIN_PVALUE
from jaxci.progress import Progress


class Combiner(Analysis):
    """Joins a first stage with the regressions of `effects`."""

    reason = "its test is not a limit on the RSS"

    def __init__(self, method: NamedMethod, first_stage: FirstStage, effects: TotalEffects) -> None:
        super().__init__(method, first_stage.problem)
        self.first_stage = first_stage
        self.family = first_stage.family
        self.orderings = first_stage.orderings
        self.effects = effects
        self.estimator = effects.estimator
        self.columns = self.problem.sample.columns
        self.t_alpha = (1 - first_stage.share) * self.problem.alpha  # for the second stage

    def warn_about_assumptions(self) -> None:
        self.first_stage.warn(self.diagnostics, self.estimator, self.method.name)
        found = self.independence
        if self.estimator.needs_independent_errors and found and found.is_rejected:
            warn(
                f"{found.evidence} A loss then estimates other slopes than the effects, so the "
                "regions may miss them. Leave loss out, or transform the columns.",
                AssumptionWarning,
            )

    @cached_property
    def independence(self) -> Independence | None:
        """The check of independent errors, if either stage assumes them."""
        if self.first_stage.independence or not self.estimator.needs_independent_errors:
            return self.first_stage.independence
        problem = self.problem
        test = Entropies(problem.sample, Rules(before=problem.known))
        return check_independence(problem.sample, test.greedy_order(problem.limits.work))

    def notes(self) -> Iterator[str]:
        yield from self.first_stage.notes
        if self.first_stage.share:
            yield f"{self.first_stage.share:.0%} of alpha is spent on the order"
        yield from self.estimator.notes()
        if self._needs_safeguard():
            yield (
                f"some pairs have more than {self.effects.most_listed:,} adjustment sets; their "
                "regions rest on a heuristic search that is simulated, not proved"
            )
        if self.problem.rules.forbidden is not None:
            yield (
                "a total effect uses the forbidden edges only if they leave it no path; other "
                "targets use them in full"
            )

    # The orderings

    def orders(self, limit: int) -> np.ndarray:
        return self.family.best(self.first_stage.level, limit).orders

    def count_orders(self, *, quick: bool = False) -> tuple[int, int]:
        return self.family.count(self.first_stage.level, quick)

    def best_order(self) -> np.ndarray:
        self._require_best("a best ordering")
        return np.asarray(self.orders(1)[0])

    def weights(self) -> np.ndarray:
        self._require_best("weights")
        if self.columns.owner:
            raise ValueError(
                "A category or a curved variable has no single weight. Use model.target_region() "
                "for the direct effects of the others."
            )
        return (
            Equations(self.estimator).weights(self.family.best(self.first_stage.level, 1)) + 0.0
        )  # no −0.0

    # Total effects

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, self.first_stage.zero_level, 1)

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        """One first stage serves all pairs, zeros included. The t intervals share the rest."""
        zero_level = self.first_stage.zero_level if len(pairs) == 1 else self.first_stage.level
        return self._regions(pairs, zero_level, len(pairs))

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        alpha = self.problem.alpha
        found = self.found(pair)
        least = np.zeros(len(psi))
        most = np.ones(len(psi))
        proved = True
        todo = np.arange(len(psi))
        for level in (alpha, *self.first_stage.tail_levels()):
            try:
                low, high, finished, is_proved = self._pvalues_from(level, pair, psi[todo])
            except SearchLimitError:
                break
            proved &= is_proved
            least[todo] = np.maximum(least[todo], low)
            # What is not possible at this level gives less than it.
            most[todo] = np.minimum(most[todo], np.maximum(high, np.nextafter(level, 0)))
            exact = least >= most
            todo = todo[~exact[todo]]
            if not len(todo) or not finished:
                break
        if found is not None and not found.exact:
            # The work was spread over many sizes. The region's own search may rule out more.
            outside = ~self.answer(pair, found).holds(psi)
            most[outside] = np.minimum(most[outside], np.nextafter(alpha, 0))
        possible = (psi == 0) | self._has_path(pair)
        pvalue = np.clip(most, MIN_PVALUE, 1) * possible
        exact = ((least >= pvalue) & proved) | (least >= 1) | ~possible
        with np.errstate(divide="ignore"):
            statistic = 0.0 - 2 * np.log(pvalue)
        ceiling = float(statistic[~exact].min(initial=np.inf))
        return RawProfile(statistic, pvalue, exact, ceiling, -2 * math.log(alpha), proved)

    def influence(self, pair: Pair) -> tuple[np.ndarray, RawRegion]:
        sample = self.problem.sample
        sample.rows("influence")  # refuses a sample without them
        found = self.found(pair)
        if found is None:
            changes = np.zeros((len(sample.unit_labels()), 2))
        else:
            changes = influence(self.effects, self.first_stage, pair, self.t_alpha)
        return changes, self.answer(pair, found)

    def directions(self, level: float, pair: Pair) -> tuple[bool, bool]:
        """Return whether the cause can act on the effect, and whether it can fail to."""
        if self._is_cut_off(pair):
            return False, True
        return self.family.directions(level, self.columns.variables_of(pair))

    def sets(self, pair: Pair) -> ListedSets | UnlistedSets | None:
        """Return the possible adjustment sets, or None if the cause cannot act."""
        can_act, _ = self.directions(self.first_stage.level, pair)
        return self.effects.sets(self.family, self.first_stage.level, pair) if can_act else None

    def found(self, pair: Pair) -> JoinedIntervals | None:
        """Join one pair's intervals at the model's level, and warn if they rest on few units."""
        sets = self.sets(pair)
        if sets is None:
            return None
        found = sets.region(self.t_alpha)
        self.estimator.warn_about_slopes(self.problem, {pair[0]: found.weakest(pair[1])})
        self._warn_about_curves(pair, found)
        return found

    def answer(
        self, pair: Pair, found: JoinedIntervals | None, zero_level: float | None = None
    ) -> RawRegion:
        """Add zero if the cause can fail to act at `zero_level`, by default the model's."""
        _, zero = self.directions(
            self.first_stage.zero_level if zero_level is None else zero_level, pair
        )
        estimate = self._estimate(pair, found)
        if found is None:
            return answer((), zero, estimate)
        region = self.first_stage.qualified(found.as_answer(zero, estimate))
        return region._replace(basis=self._basis(pair, found))

    def set_behind_estimate(self, pair: Pair) -> np.ndarray | None:
        """Return the adjustment set whose slope is the estimate, if there is one."""
        can_act, can_fail = self._estimated_directions(pair)
        if can_fail or not can_act:
            return None
        given = self.family.best_adjustment_set(self.columns.variables_of(pair))
        return None if given is None else self.columns.of_sets(given, pair)

    # Other targets

    def target_region(self, quantity: Quantity) -> RawRegion:
        return self.first_stage.qualified(ranges.region(self._pool([quantity])))

    def target_profile(self, quantity: Quantity, psi: np.ndarray) -> RawProfile:
        critical = -2 * math.log(self.problem.alpha)
        return pvalues.target_profile(lambda one: self._pool([one]), quantity, psi, critical)

    def joint_region(self, quantities: Sequence[Quantity]) -> RawJointRegion:
        return JointTest(PointFits(self._pool(quantities)))

    def _regions(self, pairs: Sequence[Pair], zero_level: float, count: int) -> list[RawRegion]:
        """Return the regions, of which `count` divide the second stage's alpha among them."""
        answers = {}
        weakest: dict[int, SlopeSupport] = {}  # by cause
        with Progress("Regions", len(pairs), "pairs") as progress:
            for pair in sorted(pairs):  # the pairs of one cause share work
                sets = self.sets(pair)
                found = None if sets is None else sets.region(self.t_alpha / count)
                answers[pair] = self.answer(pair, found, zero_level)
                if found is not None:
                    self._warn_about_curves(pair, found)
                    slope = found.weakest(pair[1])
                    if slope.dof <= weakest.get(pair[0], slope).dof:
                        weakest[pair[0]] = slope
                progress.show(len(answers))
        self.estimator.warn_about_slopes(self.problem, weakest)
        return [answers[pair] for pair in pairs]

    def _basis(self, pair: Pair, found: JoinedIntervals) -> EstimateBasis | None:
        """Without a ranking of the orderings, the estimate is just that of the least set."""
        if self.first_stage.ranks_orderings():
            return None
        given, sets = self.set_behind_estimate(pair), self.sets(pair)
        if given is None or sets is None:
            return None
        slopes = sets.slopes() if isinstance(sets, ListedSets) else found.examined.slope
        sample = self.problem.sample
        names = [
            sample.variables[k] for k in np.flatnonzero(self.columns.as_variables(given, pair))
        ]
        basis = EstimateBasis(
            (*sample.covariates, *names), float(slopes.min()), float(slopes.max())
        )
        return basis if len(slopes) > 1 else None

    def _warn_about_curves(self, pair: Pair, found: JoinedIntervals) -> bool:
        """Look at the sets at the region's ends, and at the greatest. Return whether that warns."""
        if self.estimator.is_classical:
            return False
        sets = found.examined
        rows = np.unique([*(SIDES * found.ends).argmax(axis=0), sets.given.sum(axis=1).argmax()])
        before = self.family.precedences(self.first_stage.level)
        cause, effect = self.columns.variables_of(pair)
        is_open = not before[effect, cause] or (~before[cause] & ~before[:, cause]).sum() > 1
        ends = found.ends[rows]
        return self._curves.warn(pair, sets.given[rows], ends, sets.scale[rows], is_open)

    def warn_about_weights(self, read: WeightsRead) -> None:
        """Judge each weight that a target reads. A loss has the check of independence too."""
        self.estimator.warn_about_slopes(self.problem, read.weakest)
        if self.estimator.is_classical or not self.estimator.is_least_squares:
            return
        for pair, others in read.regressions:
            sets = ListedSets(self.effects, others[None], pair)
            if self._warn_about_curves(pair, sets.region(self.t_alpha)):
                return

    @cached_property
    def _curves(self) -> Curves:
        return Curves(self.estimator.sample, self.problem.sample, self.problem.known)

    def _estimated_directions(self, pair: Pair) -> tuple[bool, bool]:
        if self._is_cut_off(pair):
            return False, True
        return self.first_stage.estimated_directions(self.columns.variables_of(pair))

    def _is_cut_off(self, pair: Pair) -> bool:
        """Whether the forbidden edges leave no path from the cause to the effect."""
        return self.problem.rules.forbidden is not None and not self._has_path(pair)

    def _estimate(self, pair: Pair, found: JoinedIntervals | None) -> float:
        given = self.set_behind_estimate(pair)
        if given is None or found is None:
            can_act, _ = self._estimated_directions(pair)
            return math.nan if can_act else 0.0
        slopes = found.examined.slope[(found.examined.given == given).all(axis=1)]
        return float(slopes[0] if len(slopes) else self.estimator.slope(given, pair))

    def _pvalues_from(
        self, level: float, pair: Pair, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, bool, bool]:
        """Bound the p-values that come from what is possible at `level`.

        Also return whether the search finished, and whether the upper bounds are proved.
        """
        first = self.first_stage.share * level
        low = high = np.zeros(len(psi))
        finished = proved = True
        of_orderings = cache(
            partial(self.family.pair_pvalues, first, self.columns.variables_of(pair))
        )
        if self.directions(first, pair)[0]:
            possible = of_orderings().of_sets
            tails = PvalueObjective(
                psi, possible, self.first_stage.share, np.nextafter(level, 0), self.effects.as_union
            )
            work = self.effects.work
            sets = self.effects.sets(self.family, first, pair)
            most, proved = sets.test(
                tails, work if level == self.problem.alpha else min(work, TAIL_WORK)
            )
            low, high = tails.found.min(axis=0), most.min(axis=0)
            finished = bool((most <= tails.found).all())
        if (psi == 0).any():
            has_path = self._has_path(pair)
            zero = np.where(
                psi == 0,
                of_orderings().no_effect if has_path else 1,
                0,
            )
            zero = zero * self.problem.alpha / self.first_stage.zero_level
            low, high = np.maximum(low, zero), np.maximum(high, zero)
        return low, high, finished, proved

    def _pool(self, quantities: Sequence[Quantity]) -> CandidateModels:
        pool = WaldCandidates(self.first_stage, Equations(self.estimator, quantities), quantities)
        self.warn_about_weights(pool.read)
        return pool

    def _has_path(self, pair: Pair) -> bool:
        return bool(self._possible_paths[self.columns.variables_of(pair)[::-1]])

    @cached_property
    def _possible_paths(self) -> np.ndarray:
        return self.problem.rules.possible_paths(self.problem.sample.d)[1]

    def _require_best(self, what: str) -> None:
        if not self.first_stage.ranks_orderings():
            raise ValueError(
                f"The method {self.method.name!r} does not offer {what} here, since the data do "
                "not rank the orderings that the knowledge leaves. model.orders() lists them, "
                "model.precedence() says what they share, and model.target_region() allows for "
                "them all."
            )

    def _needs_safeguard(self) -> bool:
        """Whether some pair has too many sets to list, with errors that no bound covers."""
        family = self.family
        if self.estimator.is_classical:
            return False
        # An open variable is unrelated to the cause, and does not follow the effect. The count has
        # the cause as a row and the effect as a column, and k such variables give at most 2^k sets.
        before = family.precedences(self.first_stage.level)
        most = self.effects.most_listed
        may_be_many = (~before & ~before.T).astype(float) @ ~before - 1 > math.log2(most)
        may_be_many &= ~before & ~np.eye(len(before), dtype=bool)
        return any(
            family.adjustment_sets(self.first_stage.level, (i, j), most) is None
            for i, j in np.argwhere(may_be_many)
        )
