"""Fit the regressions of a pair's adjustment sets, and join their t intervals.

`TotalEffectStage` lists the sets that the first stage leaves possible, and `ListedSets` fits them.
If they are too many to list, `UnlistedSets` (unlisted.py) takes the place of `ListedSets`.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxci.estimators.base import Estimator, Regressions
from jaxci.estimators.choice import estimator_for, with_loss_where_valid
from jaxci.inference import unions
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.total_effect.objectives import (
    HullObjective,
    JoinedIntervals,
    Objective,
    PvalueObjective,
)
from jaxci.inference.two_stage.total_effect.unlisted import UnlistedSets
from jaxci.names import Pair
from jaxci.orderings.family import OrderingFamily
from jaxci.sample.sample import Sample

# These convert `max_work` into numbers of adjustment sets.
_WORK_PER_SET = 400
_CLUSTERS_PER_UNIT_OF_WORK = 5  # the jackknife solves one system for each set and cluster
_MIN_LISTED_WITH_CLUSTERS = 64  # the number of clusters never lowers the limit below this
_ROWS_PER_UNIT_OF_WORK = 100  # fitting a set takes one pass over the rows

_FIRST_BATCH = 4  # the number of sets that are fitted first; each later batch is twice as large


class ListedSets:
    """All the possible adjustment sets of one pair, with their regressions.

    Some estimators can bound all the sets' intervals much faster than they can fit them. A set is
    then fitted only if its bound could change the result. Every fit is kept for later questions.
    """

    def __init__(self, effects: "TotalEffectStage", sets: np.ndarray, pair: Pair) -> None:
        self._estimator = estimator = effects.estimator
        self._work = effects.work
        self._as_union = effects.as_union
        self._pair = pair
        bounds = None if self._as_union else estimator.conservative_fits(sets, pair)
        # Each row holds a set's regression if it is fitted, and otherwise the bound on it.
        self._table = estimator.fit(sets, pair) if bounds is None else bounds
        self._is_fitted = np.full(len(sets), bounds is None)

    def join_intervals(
        self, alpha: float, strength: float = 0.0, fixing: tuple[int, bool] | None = None
    ) -> JoinedIntervals:
        """Return the union or the hull of the t intervals at the level `alpha`.

        They allow for hidden confounding of the given `strength`. With ``fixing=(k, True)``, only
        the sets that contain variable k are used, and with ``(k, False)`` only those that do not.
        """
        among = True if fixing is None else self._table.given[:, fixing[0]] == fixing[1]
        if not self._is_fitted.all():
            self._maximise(HullObjective(alpha, strength), among)
        is_examined = self._is_fitted & among
        examined = self._table if is_examined.all() else self._table.take(is_examined)
        ends = examined.ends(alpha, strength)
        hull = ((float(ends.min()), float(ends.max())),)
        return JoinedIntervals(unions.union(*ends.T) if self._as_union else hull, examined, ends)

    def slopes(self, joined: JoinedIntervals) -> np.ndarray:
        """Return the slope of every set, even if `joined` did not need to examine it."""
        return self._table.slope

    def bound_pvalues(self, objective: PvalueObjective, work: int) -> tuple[np.ndarray, bool]:
        """Maximise the objective. Return upper bounds on its maxima, and whether they are proved.

        With a list of all the sets, the bounds are the maxima themselves.
        """
        self._maximise(objective, True)
        return objective.best, True

    def regressions(self, alpha: float) -> tuple[Regressions, bool]:
        """Return the fitted regressions, and whether they are those of all the sets.

        All the sets are fitted if `max_work` allows, and otherwise those that the hull needs.
        """
        (unfitted,) = (~self._is_fitted).nonzero()
        cost = len(self._is_fitted) * self._estimator.sample.n
        if len(unfitted) and cost <= self._work * _ROWS_PER_UNIT_OF_WORK:
            self._fit(unfitted)
        return self.join_intervals(alpha).examined, bool(self._is_fitted.all())

    def _maximise(self, objective: Objective, among: np.ndarray | bool) -> None:
        """Fit sets in growing batches, until no other set's bound could improve the objective."""
        objective.record(self._table.take(self._is_fitted & among))
        (unfitted,) = (~self._is_fitted & among).nonzero()
        count = _FIRST_BATCH
        while len(unfitted):
            chosen, unfitted = objective.shortlist(self._table.take(unfitted), unfitted, count)
            if len(chosen):
                objective.record(self._fit(chosen))
            count *= 2

    def _fit(self, rows: np.ndarray) -> Regressions:
        """Replace the bounds in some rows by the regressions, and return those."""
        regressions = self._estimator.fit(self._table.given[rows], self._pair)
        for field, values in zip(self._table, regressions, strict=True):
            field[rows] = values
        self._is_fitted[rows] = True
        return regressions


class _CachedSets(NamedTuple):
    pair: Pair
    key: np.ndarray  # the list of the sets, or the precedences if they are not listed
    sets: ListedSets | UnlistedSets


class TotalEffectStage:
    """The second stage for total effects: it fits the possible adjustment sets with one estimator.

    The sets of the latest pair are kept, so that its region, its p-values and its reports share
    their fits.

    Attributes
    ----------
    work
        The user's `max_work`.
    as_union
        Whether a region is the union of the sets' intervals. If not, it is their hull.
    max_listed
        With more sets than this, a search replaces the list, if the family of orderings allows.
    """

    def __init__(self, estimator: Estimator, work: int, as_union: bool = False) -> None:
        self.estimator = estimator
        self.work = work
        self.as_union = as_union
        self._cached: _CachedSets | None = None
        affordable = work // _WORK_PER_SET
        if estimator.sample.clusters is not None:
            n_clusters = len(estimator.sample.clusters[1])
            for_jackknife = work * _CLUSTERS_PER_UNIT_OF_WORK // n_clusters
            affordable = min(affordable, max(for_jackknife, _MIN_LISTED_WITH_CLUSTERS))
        self.max_listed = max(affordable, 2)

    @classmethod
    def for_problem(cls, problem: Problem) -> Self:
        """Return the stage whose estimator suits the problem's design and loss."""
        sample, work = problem.sample, problem.limits.work
        if problem.loss is None:
            return cls(estimator_for(sample), work)
        return cls(with_loss_where_valid(sample, problem.loss, problem.known), work)

    def on(self, sample: Sample) -> Self:
        """Return the same stage for other rows."""
        return type(self)(self.estimator.on(sample), self.work, self.as_union)

    def sets(self, family: OrderingFamily, level: float, pair: Pair) -> ListedSets | UnlistedSets:
        """Return the adjustment sets that are possible at `level`, as masks of the columns.

        Some possible ordering must let the cause act on the effect.
        """
        columns = self.estimator.sample.columns
        listed = family.adjustment_sets(level, columns.variables_of(pair), self.max_listed)
        if listed is None:
            key = columns.of_order(family.precedences(level), pair)
        else:
            key = columns.of_sets(listed, pair)
        cached = self._cached
        if cached is None or cached.pair != pair or not np.array_equal(cached.key, key):
            sets = (
                UnlistedSets(self.estimator, key, pair, self.work)
                if listed is None
                else ListedSets(self, key, pair)
            )
            cached = self._cached = _CachedSets(pair, key, sets)
        return cached.sets

    def needs_heuristic_search(self, family: OrderingFamily, level: float) -> bool:
        """Whether some pair has too many sets to list, and the search for them is not proved."""
        if self.estimator.is_classical:
            return False
        # A variable is in some of a pair's sets and not in others only if it neither precedes nor
        # follows the cause, and does not follow the effect. k such variables give at most 2^k sets.
        # In these matrices the cause is the row and the effect is the column.
        before = family.precedences(level)
        n_optional = (~before & ~before.T).astype(float) @ ~before - 1
        may_be_too_many = n_optional > math.log2(self.max_listed)
        may_be_too_many &= ~before & ~np.eye(len(before), dtype=bool)
        return any(
            family.adjustment_sets(level, (cause, effect), self.max_listed) is None
            for cause, effect in np.argwhere(may_be_too_many)
        )
