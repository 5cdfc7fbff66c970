"""Search the adjustment sets of a partial order, when they are too many to list.

The bounds of branch_and_bound.py hold for the classical standard errors, and for those the result
is proved. For any other estimator the search is *heuristic*: simulations support it, but no theorem
does. It then has two parts:

- Tabu searches (tabu_search.py) look for the sets whose intervals extend furthest on either side.
- Branch and bound assumes that no set's standard error exceeds the classical one by a larger ratio
  than in the sets fitted so far. The sets that could give an endpoint under that assumption are
  then fitted in turn. If they are too many, their assumed intervals are used instead.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxci.estimators.base import Estimator, Regressions, homoscedastic, joined, t_quantile
from jaxci.estimators.classical import Classical
from jaxci.inference import unions
from jaxci.inference.two_stage.total_effect.branch_and_bound import (
    BranchAndBoundOverSets,
    SetRanges,
    concatenate_ranges,
)
from jaxci.inference.two_stage.total_effect.objectives import (
    AssumedStandardError,
    HullObjective,
    JoinedIntervals,
    Objective,
    PvalueObjective,
)
from jaxci.inference.two_stage.total_effect.tabu_search import tabu_search
from jaxci.knowledge.rules import closure
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import extreme_sets

# The number of sets that the estimator may fit follows from `max_work`, within these limits.
_MIN_FITS = 64
_MAX_FITS = 1000
_PRODUCTS_PER_UNIT_OF_WORK = 2000
_FITS_PER_BATCH = 2  # fitted from each batch of branch and bound; the rest are left until it ends
_FINAL_FITS = 12  # fitted when it ends, if too many are left to fit them all

# Standard errors with different degrees of freedom are compared by their intervals at this level.
_REFERENCE_ALPHA = 0.05
_GROWTH_TO_REPEAT = 1.02  # the search is repeated if the assumed intervals grow by a larger factor
_STRENGTHS = (0.03, 0.15, 0.6, 4.0)  # of hidden confounding, for which tabu search seeks sets
_EFFECT_SIZES_PER_RANGE = 100  # testing this many effect sizes costs as much as bounding a range


class _FinishedSearch(NamedTuple):
    """The search for the hull at one level, kept for later questions about the same pair."""

    alpha: float
    hull: JoinedIntervals
    state: "_SearchState"


class UnlistedSets:
    """One pair's adjustment sets under the precedences `before`. It is used like `ListedSets`."""

    def __init__(self, estimator: Estimator, before: np.ndarray, pair: Pair, work: int) -> None:
        self.estimator = estimator
        self.before = before
        self.pair = pair
        self.work = work
        self._finished: _FinishedSearch | None = None
        self._for_confounding: Regressions | None = None

    def join_intervals(
        self, alpha: float, strength: float = 0.0, fixing: tuple[int, bool] | None = None
    ) -> JoinedIntervals:
        """Return the hull of the t intervals. The arguments are those of `ListedSets`.

        With `strength` or `fixing`, further tabu searches add to the sets of the plain hull. The
        result is the hull of these sets, widened by as much as the plain hull exceeds that of its
        own examined sets. All strengths use the same sets, so that their regions are nested.
        """
        plain = self._search(alpha).hull
        if fixing is not None:
            variable, is_member = fixing
            before = self.before.copy()
            before[(self.pair[0], variable) if is_member else (variable, self.pair[0])] = True
            fitted = plain.examined.take(plain.examined.given[:, variable] == is_member)
            sets = tabu_search(
                self.estimator, closure(before), self.pair, alpha, self.work // 12, fitted
            )
        elif strength:
            if self._for_confounding is None:
                self._for_confounding = tabu_search(
                    self.estimator,
                    self.before,
                    self.pair,
                    alpha,
                    self.work // 4,
                    plain.examined,
                    _STRENGTHS,
                )
            sets = self._for_confounding
        else:
            return plain
        ends = sets.ends(alpha, strength)
        low, high = np.add([ends.min(), ends.max()], plain.intervals[0]) - plain.examined_hull
        return JoinedIntervals(((float(low), float(high)),), sets, ends, gap=np.inf, proved=False)

    def slopes(self, joined: JoinedIntervals) -> np.ndarray:
        """Return the slopes of the sets that were examined for `joined`. No others are known."""
        return joined.examined.slope

    def bound_pvalues(self, objective: PvalueObjective, work: int) -> tuple[np.ndarray, bool]:
        """Maximise the objective. Return bounds on its maxima, and whether they are proved."""
        earlier = self._finished
        if earlier is None:
            state = _SearchState(self, objective)
        else:
            state = earlier.state.continued_for(objective)
            objective.record(earlier.hull.examined)
        n_effect_sizes = objective.best.shape[1]
        unresolved = state.run(work // (1 + n_effect_sizes // _EFFECT_SIZES_PER_RANGE))
        return objective.upper_bounds(unresolved, state.assumed), self.estimator.is_classical

    def regressions(self, alpha: float) -> tuple[Regressions, bool]:
        """Return the regressions that the search examined, and False, since they are not all."""
        return self._search(alpha).hull.examined, False

    def conservative_hull(self, objective: HullObjective) -> tuple[float, float]:
        """Return a conservative interval, which contains the hull, by branch and bound alone."""
        state = _SearchState(self, objective)
        return objective.interval(state.run(self.work), state.assumed)

    def _search(self, alpha: float) -> _FinishedSearch:
        """Search for the hull without confounding, unless the last search was at the same level."""
        if self._finished is None or self._finished.alpha != alpha:
            objective = HullObjective(alpha)
            state = _SearchState(self, objective)
            proved = self.estimator.is_classical
            by_tabu = []
            if not proved:
                by_tabu = [tabu_search(self.estimator, self.before, self.pair, alpha, self.work)]
                objective.record(by_tabu[0])
            unresolved = state.run(self.work)
            examined = joined([*state.examined, *by_tabu])
            examined = examined.take(np.unique(examined.given, axis=0, return_index=True)[1])
            attained = objective.interval()
            conservative = objective.interval(unresolved, state.assumed)
            gap = np.inf
            if proved:
                gap = (attained != conservative) * unions.gap((attained,), (conservative,))
            hull = JoinedIntervals((conservative,), examined, examined.ends(alpha), gap, proved)
            self._finished = _FinishedSearch(alpha, hull, state)
            self._for_confounding = None
        return self._finished


class _SearchState:
    """One run of branch and bound for an objective, and the sets that were fitted for it.

    Branch and bound reports each set that it meets with its classical standard error, whereas the
    objective needs the estimator's. This class decides which of those sets the estimator fits. It
    is the search's `BestSoFar`.

    Attributes
    ----------
    examined
        The regressions that the estimator has fitted, in batches.
    assumed
        The worst standard error among them, which is assumed for all the other sets.
    """

    def __init__(self, sets: UnlistedSets, objective: Objective) -> None:
        self._sets = sets
        self._objective = objective
        self._fitted_keys: set[bytes] = set()
        self._unfitted: list[SetRanges] = []  # single sets that could improve the objective
        self._too_many_to_fit = False
        self.examined: list[Regressions] = []
        self.assumed = AssumedStandardError(1.0, np.inf)
        sample = sets.estimator.sample
        self._classical = Classical(sample)
        cost_of_fit = (sample.d + 20) ** 2 * (sample.d + sample.n * (sample.table is not None))
        self._max_fits = int(
            np.clip(sets.work * _PRODUCTS_PER_UNIT_OF_WORK // cost_of_fit, _MIN_FITS, _MAX_FITS)
        )
        self._fits_left_during_search = self._max_fits // 4

    def continued_for(self, objective: Objective) -> "_SearchState":
        """Return a state for another objective, with this one's assumption and unfitted sets.

        It does not fit this one's sets again, so the caller must record them in the objective.
        """
        other = _SearchState(self._sets, objective)
        other._fitted_keys = set(self._fitted_keys)
        other.assumed = self.assumed
        other._record_without_fitting(concatenate_ranges(self._unfitted))
        return other

    def run(self, work: int) -> SetRanges:
        """Maximise the objective, and return the ranges that are unresolved when the work ends."""
        sets = self._sets
        sample = sets.estimator.sample
        self._fit(np.stack(extreme_sets(sets.before, *sets.pair)))
        search = BranchAndBoundOverSets(sample.factor, sample.dof, sets.before, *sets.pair)
        while True:
            half_width = self._assumed_half_width()
            unresolved = search.run(self, work)
            self._fit_remaining()
            # If the assumed intervals have grown, a range that was discarded may matter after all.
            if unresolved.size or self._assumed_half_width() <= _GROWTH_TO_REPEAT * half_width:
                break
        self._record_without_fitting(concatenate_ranges(self._unfitted))
        return unresolved.take(self.bound_gaps(unresolved) > 0)

    def record(self, sets: SetRanges) -> None:
        """Fit the few single sets of a batch with the largest bound gaps, and keep the others."""
        sets = self._worth_fitting(sets)
        if self._fits_left_during_search > 0:
            self._fits_left_during_search -= self._fit(sets.least[:_FITS_PER_BATCH])
        if not self._too_many_to_fit:
            sets = self._worth_fitting(concatenate_ranges([*self._unfitted, sets]))
            self._unfitted = []
            self._too_many_to_fit = sets.size > self._max_fits // 2
        if sets.size or not self._unfitted:  # concatenating needs one batch, even an empty one
            self._unfitted.append(sets)
        if self._too_many_to_fit:
            self._record_without_fitting(sets)

    def bound_gaps(self, ranges: SetRanges) -> np.ndarray:
        """Return the most by which each range could improve the objective, if `assumed` holds."""
        return self._objective.bound_gaps(ranges, self.assumed)

    def _assumed_half_width(self) -> float:
        """Return the half-width of an assumed interval, in classical standard errors."""
        ratio, dof = self.assumed
        return float(ratio * t_quantile(np.array(dof), _REFERENCE_ALPHA))

    def _fit(self, sets: np.ndarray) -> int:
        """Fit and record those of the sets that are new, and return their number."""
        new = np.unique(sets[self._are_new(sets)], axis=0)
        if not len(new):
            return 0
        regressions = self._sets.estimator.fit(new, self._sets.pair)
        self.examined.append(regressions)
        self._fitted_keys.update(given.tobytes() for given in new)
        self._objective.record(regressions)
        self._update_assumption(regressions)
        return len(new)

    def _update_assumption(self, fitted: Regressions) -> None:
        """Assume the worst standard error so far, over all fitted sets and covariance estimates.

        The worst is the one whose interval is widest, relative to the classical standard error.
        """
        least_squares = fitted
        if not self._sets.estimator.is_least_squares:
            least_squares = self._classical.fit(fitted.given, self._sets.pair)
        # Branch and bound knows only the least-squares slope. Another estimator's distance from
        # that slope is therefore added to its half-width.
        shift = np.abs(fitted.slope - least_squares.slope) / ndtri(1 - _REFERENCE_ALPHA / 2)
        inverse_classical_error = least_squares.residual_dof**0.5 / least_squares.scale
        ratios = (np.sqrt(fitted.variance) + shift[:, None]) * inverse_classical_error[:, None]
        # The bounds use each range's residual degrees of freedom anyway, so those set no limit.
        dof = np.where(fitted.dof == fitted.residual_dof[:, None], np.inf, fitted.dof)

        ratios = np.append(self.assumed.ratio_to_classical, ratios)
        dof = np.append(self.assumed.max_dof, dof)
        widest = (ratios * t_quantile(dof, _REFERENCE_ALPHA)).argmax()
        self.assumed = AssumedStandardError(ratios[widest], dof[widest])

    def _fit_remaining(self) -> None:
        """Fit the unfitted sets that could improve the objective, largest bound gap first."""
        if self._too_many_to_fit:
            # The latest batches were the last to improve the objective.
            latest = concatenate_ranges(self._unfitted[-_FITS_PER_BATCH:])
            self._fit(latest.least[:_FINAL_FITS])
            return
        unfitted = self._worth_fitting(concatenate_ranges(self._unfitted))
        count = _FITS_PER_BATCH
        while unfitted.size and count <= self._max_fits:
            self._fit(unfitted.least[:count])
            unfitted = self._worth_fitting(unfitted)
            count *= 2
        self._unfitted = [unfitted]

    def _record_without_fitting(self, sets: SetRanges) -> None:
        """Record single sets in the objective, with their assumed standard errors."""
        if sets.size:
            classical_error = sets.standard_error_bound()  # which is exact for a single set
            dof = np.minimum(sets.dof, self.assumed.max_dof)
            scale = classical_error * np.sqrt(sets.dof)
            error = self.assumed.ratio_to_classical * classical_error
            self._objective.record(homoscedastic(sets.least, sets.slope[:, 0], scale, error, dof))

    def _worth_fitting(self, sets: SetRanges) -> SetRanges:
        """Return the single sets that are new and have a positive bound gap, largest gap first."""
        gaps = self.bound_gaps(sets)
        sets = sets.take(np.argsort(-gaps, kind="stable")[: (gaps > 0).sum()])
        return sets.take(self._are_new(sets.least))

    def _are_new(self, sets: np.ndarray) -> np.ndarray:
        return np.array([given.tobytes() not in self._fitted_keys for given in sets], bool)
