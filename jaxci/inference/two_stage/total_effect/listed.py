"""The second stage for a total effect: the t intervals of all adjustment sets, joined."""

from typing import NamedTuple

import numpy as np

from jaxci.estimators.base import Estimator, Regressions
from jaxci.inference import unions
from jaxci.inference.two_stage.total_effect.objectives import (
    HullObjective,
    JoinedIntervals,
    Objective,
    PvalueObjective,
)
from jaxci.inference.two_stage.total_effect.unlisted import UnlistedSets
from jaxci.names import Pair
from jaxci.orderings.family import OrderingFamily

_WORK_PER_SET = 400
_FEW_SETS = 64
_FIRST_FITS = 4
_CLUSTERS_PER_UNIT_OF_WORK = 5  # the jackknife solves one system for each set and cluster
_ROWS_PER_UNIT_OF_WORK = 100


class ListedSets:
    """All the sets of one pair. What is fitted for one goal is kept for the next.

    If the estimator can bound the sets' intervals, only those that could matter are fitted.
    """

    def __init__(self, effects: "TotalEffects", sets: np.ndarray, pair: Pair) -> None:
        self._estimator = estimator = effects.estimator
        self._work = effects.work
        self._as_union = effects.as_union
        self._pair = pair
        bounds = None if self._as_union else estimator.bounds(sets, pair)
        self._table = estimator.fit(sets, pair) if bounds is None else bounds
        self._fitted = np.full(len(sets), bounds is None)

    def region(
        self, alpha: float, strength: float = 0.0, fixing: tuple[int, bool] | None = None
    ) -> JoinedIntervals:
        """Join the intervals. `fixing` keeps only the sets with a variable, or those without."""
        among = True if fixing is None else self._table.given[:, fixing[0]] == fixing[1]
        if not self._fitted.all():
            self._pursue(HullObjective(alpha, strength), among)
        examined = self._table.take(self._fitted & among)
        ends = examined.ends(alpha, strength)
        hull = ((float(ends.min()), float(ends.max())),)
        return JoinedIntervals(unions.union(*ends.T) if self._as_union else hull, examined, ends)

    def slopes(self) -> np.ndarray:
        """Return the slope of every set."""
        return self._table.slope

    def test(self, tails: PvalueObjective, work: int) -> tuple[np.ndarray, bool]:
        """Record the sets in `tails`. Return the most that any set gives, and if that is proved."""
        self._pursue(tails, True)
        return tails.found, True

    def table(self, alpha: float) -> tuple[Regressions, bool]:
        """Return the regressions, and whether they are all. They are, if that is affordable."""
        (waiting,) = (~self._fitted).nonzero()
        cost = len(self._fitted) * self._estimator.sample.n
        if len(waiting) and cost <= self._work * _ROWS_PER_UNIT_OF_WORK:
            self._fit(waiting)
        return self.region(alpha).examined, bool(self._fitted.all())

    def _pursue(self, goal: Objective, among: np.ndarray | bool) -> None:
        goal.record(self._table.take(self._fitted & among))
        (waiting,) = (~self._fitted & among).nonzero()
        count = _FIRST_FITS
        while len(waiting):
            chosen, waiting = goal.shortlist(self._table.take(waiting), waiting, count)
            if len(chosen):
                goal.record(self._fit(chosen))
            count *= 2

    def _fit(self, rows: np.ndarray) -> Regressions:
        found = self._estimator.fit(self._table.given[rows], self._pair)
        for field, values in zip(self._table, found, strict=True):
            field[rows] = values
        self._fitted[rows] = True
        return found


class _Last(NamedTuple):
    pair: Pair
    description: np.ndarray  # the list of sets, or else the precedences
    sets: ListedSets | UnlistedSets


class TotalEffects:
    """Fits the adjustment sets with one estimator. The questions about a pair share its search."""

    def __init__(self, estimator: Estimator, work: int, as_union: bool = False) -> None:
        self.estimator = estimator
        self.work = work
        self.as_union = as_union  # of the intervals; or else their hull
        self._last: _Last | None = None
        # The most sets that are listed, where a search can take the place of the list.
        most = work // _WORK_PER_SET
        if estimator.sample.clusters is not None:
            clusters = len(estimator.sample.clusters[1])
            most = min(most, max(work * _CLUSTERS_PER_UNIT_OF_WORK // clusters, _FEW_SETS))
        self.most_listed = max(most, 2)

    def sets(self, family: OrderingFamily, level: float, pair: Pair) -> ListedSets | UnlistedSets:
        """Return the possible sets, as masks of columns. The cause must be able to act."""
        columns = self.estimator.sample.columns
        listed = family.adjustment_sets(level, columns.variables_of(pair), self.most_listed)
        if listed is None:
            description = columns.of_order(family.precedences(level), pair)
        else:
            description = columns.of_sets(listed, pair)
        last = self._last
        if last is None or last.pair != pair or not np.array_equal(last.description, description):
            sets = (
                UnlistedSets(self.estimator, description, pair, self.work)
                if listed is None
                else ListedSets(self, description, pair)
            )
            last = self._last = _Last(pair, description, sets)
        return last.sets
