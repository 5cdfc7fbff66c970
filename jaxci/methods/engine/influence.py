"""How leaving out each row or cluster moves the ends of a region, with the first stage fixed."""

from dataclasses import replace

import numpy as np

from jaxci.errors import DataError
from jaxci.methods.base import Pair
from jaxci.methods.engine.estimators import SIDES, Estimator
from jaxci.methods.engine.families import Family
from jaxci.methods.engine.goals import Found
from jaxci.methods.engine.total_effect import ListedSets, TotalEffects
from jaxci.progress import Progress
from jaxci.sample.sample import Sample

_RIVALS = 8  # so many sets near each end could take its place
_MOST_REFITS = 200
_LEAST_REFITS = 4
_CELLS_A_UNIT_OF_WORK = 20


def influence(
    effects: TotalEffects, family: Family, level: float, pair: Pair, alpha: float
) -> np.ndarray:
    """Return the change in each end: (units, sides).

    It is approximate for most units, and comes from refitting for those where it is largest.
    """
    sample = effects.estimator.sample
    sets = effects.sets(family, level, pair)
    found = sets.region(alpha)
    changes = _approximate(effects.estimator, pair, found)
    # A refit passes over the table, and perhaps once more for each set that had to be examined.
    cells = sample.n * (len(sample.joint) + len(found.ends))
    count = np.clip(effects.work * _CELLS_A_UNIT_OF_WORK // cells, _LEAST_REFITS, _MOST_REFITS)
    if not isinstance(sets, ListedSets):
        count = _LEAST_REFITS  # each is a whole search
    largest = np.argsort(-np.abs(changes).max(axis=1), kind="stable")[:count]
    sample = _with_optional_covariates(sample)
    with Progress("Refitting", len(largest), "fits") as progress:
        for done, unit in enumerate(largest):
            try:
                rest = TotalEffects(effects.estimator.on(_without(sample, unit)), effects.work)
                refitted = rest.sets(family, level, pair).region(alpha)
                changes[unit] = refitted.examined_hull - found.examined_hull
            except DataError:  # without this unit the slope cannot be estimated
                changes[unit] = SIDES * np.inf
            progress.show(done + 1)
    return changes


def _approximate(estimator: Estimator, pair: Pair, found: Found) -> np.ndarray:
    """Move the intervals of the sets near each end, by what the estimator says of each unit."""
    reach = np.array(-np.inf)
    for row in np.unique(np.argsort(-SIDES * found.ends, axis=0)[:_RIVALS]):
        drop, factor = estimator.without_each_unit(found.examined.given[row], pair)
        slope = found.examined.slope[row]
        margin = (found.ends[row, 1] - slope) * factor
        reach = np.maximum(reach, SIDES * (slope - drop)[:, None] + margin[:, None])
    return np.asarray(SIDES * reach - found.examined_hull)


def _with_optional_covariates(sample: Sample) -> Sample:
    """Return a sample whose subsets drop any covariate that they make redundant.

    A dummy for one row or one cluster is such a covariate. Only the subsets may be used.
    """
    table = sample.rows()
    numeric = np.flatnonzero(~table.categorical[: -sample.d])
    if not len(numeric):
        return sample
    values = table.values.copy(order="F")
    values[:, numeric] -= sample.shift[numeric]
    values[:, numeric] /= np.nanmax(np.abs(values[:, numeric]), axis=0)
    optional = np.arange(len(table.labels)) < sample.covariate_columns
    return replace(sample, table=table._replace(values=values, categorical=optional))


def _without(sample: Sample, unit: int) -> Sample:
    in_use = np.ones(sample.n, bool) if sample.selection is None else sample.selection
    numbers = np.arange(sample.n) if sample.clusters is None else sample.clusters[0]
    selection = in_use.copy()
    selection[in_use] = numbers != unit
    if selection.sum() < len(sample.joint):
        raise DataError("Too few rows remain.")
    return sample.subset(selection)
