"""Pursue a goal through more adjustment sets than can be listed.

Branch and bound knows only the classical standard errors. So it widens them by the largest factor
that any examined set's own has shown. The sets that could then matter are examined in turn; if
they are too many, their widened intervals stand in for their own.

Climbing from the best sets, one variable at a time, looks for still larger factors. That no
unexamined set has a larger one is a safeguard's assumption, and is not proved.
"""

import numpy as np

from jaxci.methods.base import Pair
from jaxci.methods.robust.goals import Goal, Hull, Inflation, Outcome
from jaxci.methods.robust.regressions import SIDES, Regressions, Sandwich, joined
from jaxci.search.adjustment.brackets import AdjustmentSearch, Brackets, join
from jaxci.search.adjustment.sets import extreme_sets, neighbours

_NEIGHBOURS = 12  # examined in one step of a climb
_FITS_A_BATCH = 2  # examined while the branch and bound runs; the others wait for its end
_LEAST_FITS = 64
_MOST_FITS = 1000
_PRODUCTS_A_UNIT_OF_WORK = 2000
_NOTABLY = 1.02  # a factor that has grown by more is worth another search


class UnlistedSets:
    """The sets of one pair under the precedences `before`, with a limit on the work."""

    def __init__(self, sandwich: Sandwich, before: np.ndarray, pair: Pair, work: int) -> None:
        self.sandwich = sandwich
        self.before = before
        self.pair = pair
        self.work = work

    def pursue(self, goal: Goal, earlier: Outcome | None = None) -> Outcome:
        """Record in `goal` the sets that matter to it, starting with an `earlier` search's."""
        sample = self.sandwich.sample
        pursuit = _Pursuit(self, goal)
        if earlier is not None:
            pursuit.note(earlier.examined)
            if earlier.stand_ins is not None:
                goal.record(earlier.stand_ins)
        pursuit.examine(np.stack(extreme_sets(self.before, *self.pair)))
        pursuit.climb()
        search = AdjustmentSearch(sample.factor, sample.dof, self.before, *self.pair)
        while True:
            factor = pursuit.inflation.factor
            unsettled = search.run(pursuit, self.work)
            pursuit.examine_waiting()
            pursuit.climb()
            # A larger factor reopens brackets that were closed under the smaller one.
            if len(unsettled.dof) or pursuit.inflation.factor <= _NOTABLY * factor:
                break
        stand_ins = pursuit.record_stand_ins()
        unsettled = unsettled.take(pursuit.promise(unsettled) > 0)
        return Outcome(pursuit.examined(), unsettled, pursuit.inflation, stand_ins)


class _Pursuit:
    """One search's examined sets. It stands between the branch and bound and the goal."""

    def __init__(self, sets: UnlistedSets, goal: Goal) -> None:
        self._sets = sets
        self._goal = goal
        self._parts: list[Regressions] = []
        self._seen: set[bytes] = set()
        self._waiting: list[Brackets] = []  # single sets that could matter
        self._too_many_wait = False
        self.inflation = Inflation(0.0, np.inf)
        sample = sets.sandwich.sample
        cost = (sample.d + 20) ** 2 * (sample.d + sample.n * (sample.table is not None))
        self._allowance = int(
            np.clip(sets.work * _PRODUCTS_A_UNIT_OF_WORK // cost, _LEAST_FITS, _MOST_FITS)
        )
        self._fits_while_searching = self._allowance // 4

    def examined(self) -> Regressions:
        """Return all the regressions so far."""
        self._parts = [joined(self._parts)]
        return self._parts[0]

    def note(self, found: Regressions) -> None:
        """Take in regressions that are fitted."""
        self._parts.append(found)
        self._seen.update(given.tobytes() for given in found.given)
        self._goal.record(found)
        classical = found.scale / np.sqrt(found.residual_dof)
        factor = (found.errors(self._goal.strength).max(axis=(1, 2)) / classical).max()
        own_dof = found.dof[found.dof != found.residual_dof[:, None]]
        self.inflation = Inflation(
            max(self.inflation.factor, factor), own_dof.min(initial=self.inflation.dof)
        )

    def examine(self, sets: np.ndarray) -> int:
        """Fit those of the sets that are new, and return their number."""
        fresh = np.unique(sets[self._are_new(sets)], axis=0)
        if len(fresh):
            self.note(self._sets.sandwich.fit(fresh, self._sets.pair))
        return len(fresh)

    def climb(self) -> None:
        """Move from the sets at the hull's ends to better neighbours, while there are any."""
        goal = self._goal
        if not isinstance(goal, Hull):
            return
        sets = self._sets
        factor = sets.sandwich.sample.factor
        fits_left = self._allowance // 4
        while fits_left > 0:
            examined = self.examined()
            best = examined.given[(SIDES * goal.ends(examined)).argmax(axis=0)]
            near = [neighbours(factor, sets.before, sets.pair, one, _NEIGHBOURS) for one in best]
            count = self.examine(np.vstack(near))
            if not count:
                return
            fits_left -= count

    def examine_waiting(self) -> None:
        """Fit the waiting sets that could matter, the most promising first."""
        if self._too_many_wait:
            latest = join(self._waiting[-_FITS_A_BATCH:])  # the last to raise the record
            self.examine(latest.least[:_NEIGHBOURS])
            return
        waiting = self._most_promising_first(join(self._waiting))
        count = _FITS_A_BATCH
        while len(waiting.dof) and count <= self._allowance:
            self.examine(waiting.least[:count])
            waiting = self._most_promising_first(waiting)
            count *= 2
        self._waiting = [waiting]

    def record_stand_ins(self) -> Regressions | None:
        """Record the sets that still wait with their inflated errors, and return them."""
        waiting = join(self._waiting)
        if not len(waiting.dof):
            return None
        stand_ins = _inflated(waiting, self.inflation)
        self._goal.record(stand_ins)
        return stand_ins

    def record(self, sets: Brackets) -> None:
        """Examine the most promising single sets of a batch, and keep the others waiting."""
        sets = self._most_promising_first(sets)
        if self._fits_while_searching > 0:
            self._fits_while_searching -= self.examine(sets.least[:_FITS_A_BATCH])
        if not self._too_many_wait:
            sets = self._most_promising_first(join([*self._waiting, sets]))
            self._waiting = []
            self._too_many_wait = len(sets.dof) > self._allowance // 2
        if len(sets.dof) or not self._waiting:
            self._waiting.append(sets)
        if self._too_many_wait and len(sets.dof):
            self._goal.record(_inflated(sets, self.inflation))

    def promise(self, brackets: Brackets) -> np.ndarray:
        """Return how far each bracket could improve on the record."""
        return self._goal.promise(brackets, self.inflation)

    def _most_promising_first(self, sets: Brackets) -> Brackets:
        """Return the single sets that are new and could matter."""
        promise = self.promise(sets)
        sets = sets.take(np.argsort(-promise, kind="stable")[: (promise > 0).sum()])
        return sets.take(self._are_new(sets.least))

    def _are_new(self, sets: np.ndarray) -> np.ndarray:
        return np.array([given.tobytes() not in self._seen for given in sets], bool)


def _inflated(sets: Brackets, inflation: Inflation) -> Regressions:
    """Return single sets as regressions whose standard errors are the inflated classical ones."""
    none = np.zeros((len(sets.dof), 1))
    return Regressions(
        given=sets.least,
        slope=sets.slope[:, 0],
        scale=sets.largest_error() * np.sqrt(sets.dof),
        residual_dof=sets.dof,
        dof=np.minimum(sets.dof, inflation.dof)[:, None],
        variance=(inflation.factor * sets.largest_error()[:, None]) ** 2,
        scale_variance=none,
        covariance=np.dstack([none, none]),
    )
