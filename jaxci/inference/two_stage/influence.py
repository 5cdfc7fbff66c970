"""How leaving out each row or cluster moves the ends of a region, with the first stage fixed."""

import numpy as np

from jaxci.errors import DataError
from jaxci.estimators.base import SIDES, Estimator
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.inference.two_stage.total_effect.listed import ListedSets, TotalEffects
from jaxci.inference.two_stage.total_effect.objectives import JoinedIntervals
from jaxci.names import Pair
from jaxci.progress import Progress

_RIVALS = 8  # so many sets near each end could take its place
_MAX_REFITS = 200
_MIN_REFITS = 4
_CELLS_PER_UNIT_OF_WORK = 20


def influence(
    effects: TotalEffects, first_stage: FirstStage, pair: Pair, alpha: float
) -> np.ndarray:
    """Return the change in each end: (units, sides).

    It is approximate for most units, and comes from refitting for those where it is largest.
    """
    sample = effects.estimator.sample
    family, level = first_stage.family, first_stage.level
    sets = effects.sets(family, level, pair)
    found = sets.region(alpha)
    changes = _approximate(effects.estimator, pair, found)
    # A refit passes over the table, and perhaps once more for each set that had to be examined.
    cells = (
        sample.n
        * (len(sample.joint) + len(found.ends))
        * max(len(first_stage.problem.sample.copies), 1)
    )
    count = np.clip(effects.work * _CELLS_PER_UNIT_OF_WORK // cells, _MIN_REFITS, _MAX_REFITS)
    if not isinstance(sets, ListedSets):
        count = _MIN_REFITS  # each is a whole search
    largest = np.argsort(-np.abs(changes).max(axis=1), kind="stable")[:count]
    with Progress("Refitting", len(largest), "fits") as progress:
        for done, unit in enumerate(largest):
            try:
                rest = TotalEffects(effects.estimator.without(unit), effects.work)
                refitted = rest.sets(family, level, pair).region(alpha)
                changes[unit] = refitted.examined_hull - found.examined_hull
            except DataError:
                # Without this unit the slope cannot be estimated, or another's level is empty.
                columns = sample.columns
                if not columns.references or pair[0] in columns.contrasts.values():
                    changes[unit] = SIDES * np.inf
            progress.show(done + 1)
    return changes


def _approximate(estimator: Estimator, pair: Pair, found: JoinedIntervals) -> np.ndarray:
    """Move the intervals of the sets near each end, by what the estimator says of each unit."""
    reach = np.array(-np.inf)
    for row in np.unique(np.argsort(-SIDES * found.ends, axis=0)[:_RIVALS]):
        drop, factor = estimator.without_each_unit(found.examined.given[row], pair)
        slope = found.examined.slope[row]
        margin = (found.ends[row, 1] - slope) * factor
        reach = np.maximum(reach, SIDES * (slope - drop)[:, None] + margin[:, None])
    return np.asarray(SIDES * reach - found.examined_hull)
