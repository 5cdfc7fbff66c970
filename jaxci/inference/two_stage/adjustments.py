"""The regressions behind a region, and the open variable that matters most to it."""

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


class DecisiveVariable(NamedTuple):
    """An open variable, and the regions if it comes before the cause and if it comes after."""

    variable: int
    if_before: RawRegion
    if_after: RawRegion


class RawAdjustments(NamedTuple):
    """The numbers of an `Adjustments`. The arrays have one row a set, sorted by slope."""

    region: RawRegion
    alpha: float  # of the t intervals
    given: np.ndarray
    numbers: np.ndarray  # estimate, standard error, degrees of freedom, low, high
    complete: bool = True
    estimated: int | None = None  # the row behind the region's estimate
    decisive: DecisiveVariable | None = None


def adjustments(analysis: Analysis, pair: Pair) -> RawAdjustments:
    """Return the regression of each adjustment set; if they are too many, of those examined."""
    if not isinstance(analysis, Combiner):
        raise ValueError(
            f"The method {analysis.method.name!r} does not offer adjustments, since its regions "
            "are not made from one regression for each adjustment set. Use method 'two_stage' "
            "or 'robust'."
        )
    region = analysis.answer(pair, analysis.found(pair))
    sets = analysis.sets(pair)
    if sets is None:
        nothing = np.zeros((0, analysis.problem.sample.d), bool)
        return RawAdjustments(region, analysis.t_alpha, nothing, np.zeros((0, 5)))

    table, complete = sets.table(analysis.t_alpha)
    behind = analysis.set_behind_estimate(pair)
    if behind is not None and not (table.given == behind).all(axis=1).any():
        table = joined([table, analysis.estimator.fit(behind[None], pair)])
    table = table.take(np.argsort(table.slope, kind="stable"))

    ends = table.ends(analysis.t_alpha)
    # Of a set's kinds of standard error, show the one that gives its interval.
    shown = np.arange(len(ends)), table.margins(analysis.t_alpha)[:, :, 0].argmax(axis=1)
    numbers = np.column_stack([table.slope, np.sqrt(table.variance[shown]), table.dof[shown], ends])
    estimated = None if behind is None else int((table.given == behind).all(axis=1).argmax())
    decisive = _fork(analysis, sets, pair, table, ends)
    given = analysis.columns.as_variables(table.given, pair)
    return RawAdjustments(region, analysis.t_alpha, given, numbers, complete, estimated, decisive)


def _fork(
    analysis: Combiner,
    sets: ListedSets | UnlistedSets,
    pair: Pair,
    table: Regressions,
    ends: np.ndarray,
) -> DecisiveVariable | None:
    """Find the variable whose two possible places leave the narrowest hulls, on average."""
    undecided = open_variables(analysis.columns.as_variables(table.given, pair))
    if not len(undecided):
        return None
    reach = SIDES * ends
    widths = [
        reach[inside].max(axis=0).sum() + reach[~inside].max(axis=0).sum()
        for inside in table.given.T[undecided]
    ]
    variable = int(undecided[np.argmin(widths)])
    _, zero = analysis.directions(analysis.first_stage.zero_level, pair)
    # A cause that comes before the variable also comes before whatever follows that.
    settles = analysis.family.precedences(analysis.first_stage.level)[pair[1], variable]
    if_before, if_after = (
        sets.region(analysis.t_alpha, fixing=(variable, inside)) for inside in (True, False)
    )
    return DecisiveVariable(
        variable,
        if_before.as_answer(zero, np.nan),
        if_after.as_answer(zero and not settles, np.nan),
    )
