"""The regressions behind a total effect's region, and the variable whose place matters most."""

from typing import NamedTuple

import numpy as np

from jaxci.estimators.base import SIDES, Regressions, joined
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawRegion
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.total_effect.listed import ListedSets
from jaxci.inference.two_stage.total_effect.unlisted import UnlistedSets
from jaxci.names import Pair
from jaxci.orderings.adjustment_sets import open_variables


class RegionsByPlace(NamedTuple):
    """A variable that may come before the cause or after it, and the region in either case."""

    variable: int
    if_before: RawRegion
    if_after: RawRegion


class RawAdjustments(NamedTuple):
    """The numbers of an `Adjustments`. The arrays have one row for each set, sorted by slope."""

    region: RawRegion
    alpha: float  # the level of the t intervals
    given: np.ndarray  # the adjustment sets, as masks of the variables
    numbers: np.ndarray  # the columns are estimate, standard error, degrees of freedom, low, high
    complete: bool = True  # whether every possible set has a row
    estimated: int | None = None  # the row whose slope is the region's estimate
    decisive: RegionsByPlace | None = None  # for the variable whose place matters most


def adjustments(analysis: Analysis, pair: Pair) -> RawAdjustments:
    """Return the regression of each adjustment set, or of those examined if they are too many."""
    if not isinstance(analysis, Combiner):
        raise ValueError(
            f"The method {analysis.method.name!r} does not offer adjustments, since its regions "
            "are not made from one regression for each adjustment set. Use method 'two_stage' "
            "or 'robust'."
        )
    alpha = analysis.interval_alpha
    region = analysis.region_from(pair, analysis.join_intervals(pair))
    sets = analysis.adjustment_sets(pair)
    if sets is None:
        no_sets = np.zeros((0, analysis.problem.sample.d), bool)
        return RawAdjustments(region, alpha, no_sets, np.zeros((0, 5)))

    table, complete = sets.regressions(alpha)
    estimate_set = analysis.set_behind_estimate(pair)
    if estimate_set is not None and not (table.given == estimate_set).all(axis=1).any():
        estimator = analysis.effects_of(pair[0]).estimator
        table = joined([table, estimator.fit(estimate_set[None], pair)])
    table = table.take(np.argsort(table.slope, kind="stable"))

    ends = table.ends(alpha)
    # A set has a standard error for each covariance estimate. Show the one that gives its interval.
    shown = np.arange(len(ends)), table.margins(alpha)[:, :, 0].argmax(axis=1)
    numbers = np.column_stack([table.slope, np.sqrt(table.variance[shown]), table.dof[shown], ends])
    estimate_row = None
    if estimate_set is not None:
        estimate_row = int((table.given == estimate_set).all(axis=1).argmax())
    matters_most = _variable_that_matters_most(analysis, sets, pair, table, ends)
    given = analysis.columns.as_variables(table.given, pair)
    return RawAdjustments(region, alpha, given, numbers, complete, estimate_row, matters_most)


def _variable_that_matters_most(
    analysis: Combiner,
    sets: ListedSets | UnlistedSets,
    pair: Pair,
    table: Regressions,
    ends: np.ndarray,
) -> RegionsByPlace | None:
    """Find the variable whose place, if it were known, would narrow the region most.

    Each variable splits the sets into those with it and those without it. The criterion is the sum
    of the widths of the two groups' hulls.
    """
    undecided = open_variables(analysis.columns.as_variables(table.given, pair))
    if not len(undecided):
        return None
    signed_ends = SIDES * ends
    widths = [
        signed_ends[is_member].max(axis=0).sum() + signed_ends[~is_member].max(axis=0).sum()
        for is_member in table.given.T[undecided]
    ]
    variable = int(undecided[np.argmin(widths)])
    _, may_not_act = analysis.directions(analysis.first_stage.zero_level, pair)
    # If the variable precedes the effect, placing it after the cause also settles the direction.
    precedes_effect = analysis.family.precedences(analysis.order_alpha)[pair[1], variable]
    if_before, if_after = (
        sets.join_intervals(analysis.interval_alpha, fixing=(variable, is_member))
        for is_member in (True, False)
    )
    return RegionsByPlace(
        variable,
        if_before.as_region(may_not_act, np.nan),
        if_after.as_region(may_not_act and not precedes_effect, np.nan),
    )
