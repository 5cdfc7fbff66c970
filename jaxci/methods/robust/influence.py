"""How leaving out each row or cluster moves the ends of the hull, with the precedences fixed."""

from dataclasses import replace

import numpy as np

from jaxci.errors import DataError
from jaxci.methods.base import Pair
from jaxci.methods.robust.listed import ListedSets
from jaxci.methods.robust.regressions import SIDES, Sandwich
from jaxci.methods.robust.total_effect import Found, TotalEffects
from jaxci.methods.robust.unit_terms import Clusters, all_terms
from jaxci.progress import Progress
from jaxci.sample.sample import Sample

_RIVALS = 8  # so many sets near each end could take its place
_MOST_REFITS = 200
_LEAST_REFITS = 4
_CELLS_A_UNIT_OF_WORK = 20


def influence(
    effects: TotalEffects, before: np.ndarray, pair: Pair, alpha: float, found: Found
) -> np.ndarray:
    """Return the change in each end: (units, sides).

    It is approximate for most units, and comes from refitting for those where it is largest.
    """
    sample = effects.sandwich.sample
    changes = _approximate(effects.sandwich, pair, found)
    # A refit passes over the table, and perhaps once more for each set that had to be examined.
    cells = sample.n * (len(sample.joint) + len(found.ends))
    count = np.clip(effects.work * _CELLS_A_UNIT_OF_WORK // cells, _LEAST_REFITS, _MOST_REFITS)
    if not isinstance(effects.sets(before, pair), ListedSets):
        count = _LEAST_REFITS  # each is a whole search
    largest = np.argsort(-np.abs(changes).max(axis=1), kind="stable")[:count]
    sample = _with_optional_covariates(sample)
    with Progress("Refitting", len(largest), "fits") as progress:
        for done, unit in enumerate(largest):
            try:
                rest = TotalEffects(Sandwich(_without(sample, unit)), effects.work)
                refitted = rest.hull(before, pair, alpha)
                assert refitted is not None
                changes[unit] = np.subtract(refitted.inner, found.inner)
            except DataError:  # without this unit the slope cannot be estimated
                changes[unit] = SIDES * np.inf
            progress.show(done + 1)
    return changes


def _approximate(sandwich: Sandwich, pair: Pair, found: Found) -> np.ndarray:
    """Move each slope exactly, and each margin by taking the unit's own terms out of its sums."""
    units = sandwich.units
    assert units is not None
    reach = np.full((units.count, 2), -np.inf)
    for row in np.unique(np.argsort(-SIDES * found.ends, axis=0)[:_RIVALS]):
        directions, (slope,), (scale,) = sandwich.directions(found.examined.given[[row]], pair)
        score, drop, share, _ = (field[0, 0] for field in all_terms(units, directions))
        kept = np.maximum(1 - score**2 / np.vecdot(score, score), 0)
        margin = (found.ends[row, 1] - slope) * np.sqrt(kept) / np.maximum(1 - share, 1e-12)
        reach = np.maximum(reach, SIDES * (slope - scale * drop)[:, None] + margin[:, None])
    changes = SIDES * reach - [found.ends.min(), found.ends.max()]
    return np.asarray(changes[np.argsort(units.order)] if isinstance(units, Clusters) else changes)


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
