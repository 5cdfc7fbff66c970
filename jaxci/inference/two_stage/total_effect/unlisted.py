"""Search the adjustment sets of a partial order, when they are too many to list.

Branch and bound knows only the classical standard errors, and for those it is a proof. For any
other estimator, two devices together make a *safeguard*, which is simulated and not proved:

- many climbs (climbing.py) look for the sets whose own intervals reach furthest;
- branch and bound widens its errors by the largest factor that the sets it has examined show. The
  sets that could then matter are examined in turn. If they are too many, their widened intervals
  stand in for their own.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxci.estimators.base import Estimator, Regressions, homoscedastic, joined, t_quantile
from jaxci.estimators.classical import Classical
from jaxci.inference import unions
from jaxci.inference.two_stage.total_effect.branch_and_bound import AdjustmentSearch, Brackets, join
from jaxci.inference.two_stage.total_effect.objectives import (
    HullObjective,
    Inflation,
    JoinedIntervals,
    Objective,
    PvalueObjective,
)
from jaxci.inference.two_stage.total_effect.tabu_search import climb
from jaxci.knowledge.rules import closure
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import extreme_sets

_LAST_FITS = 12
_FITS_PER_BATCH = 2  # examined while the branch and bound runs; the others wait for its end
_MIN_FITS = 64
_MAX_FITS = 1000
_PRODUCTS_PER_UNIT_OF_WORK = 2000
_TYPICAL_ALPHA = 0.05
_NOTABLY = 1.02  # a factor that has grown by more is worth another search
_STRENGTHS = (0.03, 0.15, 0.6, 4.0)  # of hidden confounding, for which the climbs seek sets
_SIZES_PER_BRACKET = 100  # a bracket costs as much again for each so many effect sizes


class _Searched(NamedTuple):
    """What the search for one region leaves for other questions."""

    alpha: float
    found: JoinedIntervals
    pursuit: "_Pursuit"


class UnlistedSets:
    """The sets of one pair under the precedences `before`. It answers as `ListedSets` does."""

    def __init__(self, estimator: Estimator, before: np.ndarray, pair: Pair, work: int) -> None:
        self.estimator = estimator
        self.before = before
        self.pair = pair
        self.work = work
        self._searched: _Searched | None = None
        self._for_confounding: Regressions | None = None

    def region(
        self, alpha: float, strength: float = 0.0, fixing: tuple[int, bool] | None = None
    ) -> JoinedIntervals:
        """Return the hull. With confounding or a variable fixed, further climbs extend the search.

        The region keeps the room that the search left beyond the sets that it examined. All
        strengths share one collection of sets, so their regions are nested.
        """
        found = self._search(alpha).found
        if fixing is not None:
            variable, inside = fixing
            before = self.before.copy()
            before[(self.pair[0], variable) if inside else (variable, self.pair[0])] = True
            known = found.examined.take(found.examined.given[:, variable] == inside)
            sets = climb(self.estimator, closure(before), self.pair, alpha, self.work // 12, known)
        elif strength:
            if self._for_confounding is None:
                self._for_confounding = climb(
                    self.estimator,
                    self.before,
                    self.pair,
                    alpha,
                    self.work // 4,
                    found.examined,
                    _STRENGTHS,
                )
            sets = self._for_confounding
        else:
            return found
        ends = sets.ends(alpha, strength)
        low, high = np.add([ends.min(), ends.max()], found.intervals[0]) - found.examined_hull
        return JoinedIntervals(((float(low), float(high)),), sets, ends, gap=np.inf, proved=False)

    def test(self, tails: PvalueObjective, work: int) -> tuple[np.ndarray, bool]:
        """Record the sets in `tails`. Return the most that any set gives, and if that is proved."""
        earlier = self._searched
        pursuit = _Pursuit(self, tails) if earlier is None else earlier.pursuit.towards(tails)
        if earlier is not None:
            tails.record(earlier.found.examined)
        unsettled = pursuit.run(work // (1 + tails.found.shape[1] // _SIZES_PER_BRACKET))
        return tails.bound(unsettled, pursuit.inflation), self.estimator.is_classical

    def table(self, alpha: float) -> tuple[Regressions, bool]:
        """Return the regressions that the search examined, and that they are not all."""
        return self._search(alpha).found.examined, False

    def outer(self, hull: HullObjective) -> tuple[float, float]:
        """Return an interval that contains the hull, by branch and bound alone."""
        pursuit = _Pursuit(self, hull)
        return hull.interval(pursuit.run(self.work), pursuit.inflation)

    def _search(self, alpha: float) -> _Searched:
        if self._searched is None or self._searched.alpha != alpha:
            hull = HullObjective(alpha)
            pursuit = _Pursuit(self, hull)
            proved = self.estimator.is_classical
            climbed = []
            if not proved:
                climbed.append(climb(self.estimator, self.before, self.pair, alpha, self.work))
                hull.record(climbed[0])
            unsettled = pursuit.run(self.work)
            examined = joined([*pursuit.examined, *climbed])
            examined = examined.take(np.unique(examined.given, axis=0, return_index=True)[1])
            inner, outer = hull.interval(), hull.interval(unsettled, pursuit.inflation)
            gap = (inner != outer) * unions.gap((inner,), (outer,)) if proved else np.inf
            found = JoinedIntervals((outer,), examined, examined.ends(alpha), gap, proved)
            self._searched = _Searched(alpha, found, pursuit)
            self._for_confounding = None
        return self._searched


class _Pursuit:
    """One branch and bound's examined sets. It stands between that search and the goal."""

    def __init__(self, sets: UnlistedSets, goal: Objective) -> None:
        self._sets = sets
        self._goal = goal
        self._seen: set[bytes] = set()
        self._waiting: list[Brackets] = []  # single sets that could matter
        self._too_many_wait = False
        self.examined: list[Regressions] = []
        self.inflation = Inflation(1.0, np.inf)
        sample = sets.estimator.sample
        self._classical = Classical(sample)
        cost = (sample.d + 20) ** 2 * (sample.d + sample.n * (sample.table is not None))
        self._allowance = int(
            np.clip(sets.work * _PRODUCTS_PER_UNIT_OF_WORK // cost, _MIN_FITS, _MAX_FITS)
        )
        self._fits_while_searching = self._allowance // 4

    def towards(self, goal: Objective) -> "_Pursuit":
        """Return a pursuit of another goal, which starts with all that this one has found."""
        other = _Pursuit(self._sets, goal)
        other._seen = set(self._seen)
        other.inflation = self.inflation
        other._record_stand_ins(join(self._waiting))
        return other

    def run(self, work: int) -> Brackets:
        """Record the sets that matter to the goal. Return the brackets that remain unsettled."""
        sets = self._sets
        sample = sets.estimator.sample
        self._examine(np.stack(extreme_sets(sets.before, *sets.pair)))
        search = AdjustmentSearch(sample.factor, sample.dof, sets.before, *sets.pair)
        while True:
            multiplier = self._multiplier()
            unsettled = search.run(self, work)
            self._examine_waiting()
            # A larger factor reopens brackets that were closed under the smaller one.
            if len(unsettled.dof) or self._multiplier() <= _NOTABLY * multiplier:
                break
        self._record_stand_ins(join(self._waiting))
        return unsettled.take(self.promise(unsettled) > 0)

    def record(self, sets: Brackets) -> None:
        """Examine the most promising single sets of a batch, and keep the others waiting."""
        sets = self._most_promising_first(sets)
        if self._fits_while_searching > 0:
            self._fits_while_searching -= self._examine(sets.least[:_FITS_PER_BATCH])
        if not self._too_many_wait:
            sets = self._most_promising_first(join([*self._waiting, sets]))
            self._waiting = []
            self._too_many_wait = len(sets.dof) > self._allowance // 2
        if len(sets.dof) or not self._waiting:
            self._waiting.append(sets)
        if self._too_many_wait:
            self._record_stand_ins(sets)

    def promise(self, brackets: Brackets) -> np.ndarray:
        """Return how far each bracket could improve on the record."""
        return self._goal.promise(brackets, self.inflation)

    def _multiplier(self) -> float:
        return float(
            self.inflation.factor * t_quantile(np.array(self.inflation.dof), _TYPICAL_ALPHA)
        )

    def _examine(self, sets: np.ndarray) -> int:
        """Fit those of the sets that are new, and return their number."""
        fresh = np.unique(sets[self._are_new(sets)], axis=0)
        if not len(fresh):
            return 0
        estimator = self._sets.estimator
        found = estimator.fit(fresh, self._sets.pair)
        self.examined.append(found)
        self._seen.update(given.tobytes() for given in fresh)
        self._goal.record(found)
        # An estimator other than least squares also moves the slope, which counts as error here.
        plain = found if estimator.is_least_squares else self._classical.fit(fresh, self._sets.pair)
        shift = np.abs(found.slope - plain.slope)[:, None] / ndtri(1 - _TYPICAL_ALPHA / 2)
        factors = (np.sqrt(found.variance) + shift) * (plain.residual_dof**0.5 / plain.scale)[
            :, None
        ]
        # The set and kind with the widest interval, for its classical error, sets the inflation.
        factors = np.append(self.inflation.factor, factors)
        dof = np.where(found.dof == found.residual_dof[:, None], np.inf, found.dof)
        dof = np.append(self.inflation.dof, dof)
        widest = (factors * t_quantile(dof, _TYPICAL_ALPHA)).argmax()
        self.inflation = Inflation(factors[widest], dof[widest])
        return len(fresh)

    def _examine_waiting(self) -> None:
        """Fit the waiting sets that could matter, the most promising first."""
        if self._too_many_wait:
            latest = join(self._waiting[-_FITS_PER_BATCH:])  # the last to raise the record
            self._examine(latest.least[:_LAST_FITS])
            return
        waiting = self._most_promising_first(join(self._waiting))
        count = _FITS_PER_BATCH
        while len(waiting.dof) and count <= self._allowance:
            self._examine(waiting.least[:count])
            waiting = self._most_promising_first(waiting)
            count *= 2
        self._waiting = [waiting]

    def _record_stand_ins(self, sets: Brackets) -> None:
        """Record single sets as if their standard errors were the inflated classical ones."""
        if len(sets.dof):
            error = sets.largest_error()
            dof = np.minimum(sets.dof, self.inflation.dof)
            scale = error * np.sqrt(sets.dof)
            inflated = self.inflation.factor * error
            self._goal.record(homoscedastic(sets.least, sets.slope[:, 0], scale, inflated, dof))

    def _most_promising_first(self, sets: Brackets) -> Brackets:
        """Return the single sets that are new and could matter."""
        promise = self.promise(sets)
        sets = sets.take(np.argsort(-promise, kind="stable")[: (promise > 0).sum()])
        return sets.take(self._are_new(sets.least))

    def _are_new(self, sets: np.ndarray) -> np.ndarray:
        return np.array([given.tobytes() not in self._seen for given in sets], bool)
