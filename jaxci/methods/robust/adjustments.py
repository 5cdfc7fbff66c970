"""The regressions behind a region, and the open variable that matters most to it."""

from typing import NamedTuple

import numpy as np

from jaxci.knowledge.rules import closure
from jaxci.methods.base import Analysis, Answer, Pair
from jaxci.methods.robust.analysis import RobustAnalysis
from jaxci.methods.robust.listed import ListedSets
from jaxci.methods.robust.regressions import SIDES, Regressions, joined
from jaxci.methods.robust.total_effect import as_answer
from jaxci.search.adjustment.sets import open_variables

_ROWS_A_UNIT_OF_WORK = 100


class Fork(NamedTuple):
    """An open variable, and the regions if it comes before the cause and if it comes after."""

    variable: int
    if_before: Answer
    if_after: Answer


class Adjusted(NamedTuple):
    """The numbers of an `Adjustments`. The arrays have one row a set, sorted by slope."""

    region: Answer
    alpha: float  # of the t intervals
    given: np.ndarray
    numbers: np.ndarray  # estimate, standard error, degrees of freedom, low, high
    complete: bool = True
    estimated: int | None = None  # the row behind the region's estimate
    fork: Fork | None = None


def adjustments(analysis: Analysis, pair: Pair) -> Adjusted:
    """Return the regression of each adjustment set; if they are too many, of those examined."""
    if not isinstance(analysis, RobustAnalysis):
        raise ValueError(
            f"The method {analysis.method.name!r} does not offer adjustments, since its regions "
            "are not made from one regression for each adjustment set. Use method 'robust'."
        )
    sample = analysis.problem.sample
    effects = analysis.effects
    before = analysis.precedences_for_sets()
    found = analysis.hull(pair)
    region = analysis.answer(pair, found, analysis.problem.alpha)
    if found is None:
        return Adjusted(region, analysis.t_alpha, np.zeros((0, sample.d), bool), np.zeros((0, 5)))

    table = found.examined
    sets = effects.sets(before, pair)
    complete = isinstance(sets, ListedSets) and len(table.slope) == len(sets.sets)
    affordable = effects.work * _ROWS_A_UNIT_OF_WORK // (1 if sample.table is None else sample.n)
    if isinstance(sets, ListedSets) and len(sets.sets) <= affordable:
        table = sets.fit_all()
        complete = True
    behind = analysis.set_behind_estimate(pair)
    if behind is not None and not (table.given == behind).all(axis=1).any():
        table = joined([table, effects.sandwich.fit(behind[None], pair)])
    table = table.take(np.argsort(table.slope, kind="stable"))

    ends = table.ends(analysis.t_alpha)
    # Of a set's two kinds of standard error, show the one that gives its interval.
    shown = np.arange(len(ends)), table.margins(analysis.t_alpha)[:, :, 0].argmax(axis=1)
    numbers = np.column_stack([table.slope, np.sqrt(table.variance[shown]), table.dof[shown], ends])
    estimated = None if behind is None else int((table.given == behind).all(axis=1).argmax())
    fork = _fork(analysis, pair, table, ends)
    return Adjusted(region, analysis.t_alpha, table.given, numbers, complete, estimated, fork)


def _fork(
    analysis: RobustAnalysis, pair: Pair, table: Regressions, ends: np.ndarray
) -> Fork | None:
    """Find the variable whose two possible places leave the narrowest hulls, on average."""
    undecided = open_variables(table.given)
    if not len(undecided):
        return None
    reach = SIDES * ends
    widths = [
        reach[inside].max(axis=0).sum() + reach[~inside].max(axis=0).sum()
        for inside in table.given.T[undecided]
    ]
    variable = int(undecided[np.argmin(widths)])
    cause, effect = pair

    def region_if(first: int, second: int) -> Answer:
        stated = np.zeros((table.given.shape[1],) * 2, bool)
        stated[second, first] = True
        before = closure(analysis.precedences_for_sets() | stated)
        found = analysis.effects.hull(before, pair, analysis.t_alpha)
        settled = analysis.partial_order.at(analysis.problem.alpha) | before
        return as_answer(found, not settled[effect, cause], np.nan)

    return Fork(variable, region_if(variable, cause), region_if(cause, variable))
