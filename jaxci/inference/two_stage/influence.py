"""How leaving out each row or cluster moves the ends of a region, with the first stage fixed."""

import numpy as np

from jaxci.errors import DataError
from jaxci.estimators.base import SIDES, Estimator
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.inference.two_stage.total_effect.listed import ListedSets, TotalEffectStage
from jaxci.inference.two_stage.total_effect.objectives import JoinedIntervals
from jaxci.names import Pair
from jaxci.progress import Progress

_SETS_NEAR_EACH_END = 8  # without a unit, any of these could give that end of the hull

# The number of units that are refitted follows from `max_work`, within these limits.
_MAX_REFITS = 200
_MIN_REFITS = 4
_ENTRIES_PER_UNIT_OF_WORK = 20


def influence(
    effects: TotalEffectStage, first_stage: FirstStage, pair: Pair, alpha: float
) -> np.ndarray:
    """Return the change in each end of the hull when each unit is left out: (units, sides).

    All the changes are first approximated. The largest are then computed exactly, by refitting.
    """
    sample = effects.estimator.sample
    family, level = first_stage.family, first_stage.level
    sets = effects.sets(family, level, pair)
    joined = sets.join_intervals(alpha)
    changes = _approximate_changes(effects.estimator, pair, joined)

    # A refit reads the whole table, and may pass over the rows once more for each examined set.
    n_copies = max(len(first_stage.problem.sample.copies), 1)
    entries_per_refit = sample.n * (len(sample.joint) + len(joined.ends)) * n_copies
    affordable = effects.work * _ENTRIES_PER_UNIT_OF_WORK // entries_per_refit
    n_refits = np.clip(affordable, _MIN_REFITS, _MAX_REFITS)
    if not isinstance(sets, ListedSets):
        n_refits = _MIN_REFITS  # each refit repeats the whole search
    most_influential = np.argsort(-np.abs(changes).max(axis=1), kind="stable")[:n_refits]
    with Progress("Refitting", len(most_influential), "fits") as progress:
        for done, unit in enumerate(most_influential):
            try:
                without_unit = TotalEffectStage(effects.estimator.without(unit), effects.work)
                refitted = without_unit.sets(family, level, pair).join_intervals(alpha)
                changes[unit] = refitted.examined_hull - joined.examined_hull
            except DataError:
                # Usually the slope cannot be estimated without this unit, so the change is
                # infinite. But the unit may only be the last of a level in a category other than
                # the cause. The approximation is kept whenever that could be so.
                columns = sample.columns
                if not columns.references or pair[0] in columns.contrasts.values():
                    changes[unit] = SIDES * np.inf
            progress.show(done + 1)
    return changes


def _approximate_changes(estimator: Estimator, pair: Pair, joined: JoinedIntervals) -> np.ndarray:
    """Shift and rescale the intervals near the hull's ends for each unit, and take their hull."""
    signed_ends = np.array(-np.inf)  # −low and high of the new hull
    for row in np.unique(np.argsort(-SIDES * joined.ends, axis=0)[:_SETS_NEAR_EACH_END]):
        slope_decrease, error_ratio = estimator.without_each_unit(joined.examined.given[row], pair)
        slope = joined.examined.slope[row]
        half_width = (joined.ends[row, 1] - slope) * error_ratio
        new_ends = SIDES * (slope - slope_decrease)[:, None] + half_width[:, None]
        signed_ends = np.maximum(signed_ends, new_ends)
    return np.asarray(SIDES * signed_ends - joined.examined_hull)
