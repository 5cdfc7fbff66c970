"""The p-values of effect sizes, for a total effect under a two-stage method.

The p-value of a size ψ is the largest α whose region contains ψ, and its statistic is −2 log p. At
a smaller α the first stage leaves more adjustment sets possible, and those are costly to find. So
the search starts with the sets that are possible at the model's own α. Any other set gives a
p-value below α, which settles every ψ in the region. For the other sizes, the search is repeated at
ever smaller levels, until each p-value is settled or a limit is reached.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.inference.answers import RawProfile
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.inference.two_stage.total_effect.listed import TotalEffectStage
from jaxci.inference.two_stage.total_effect.objectives import PvalueObjective
from jaxci.names import Pair
from jaxci.orderings.plausible import TAIL_WORK
from jaxci.precision import MIN_PVALUE


class _PvalueBounds(NamedTuple):
    """Bounds on the p-values that come from the orderings that are possible at one level."""

    lower: np.ndarray
    upper: np.ndarray
    finished: bool  # False if the search of the adjustment sets ran out of work
    proved: bool  # False if the upper bounds rest on the heuristic search


@dataclass(frozen=True)
class TotalEffectPvalues:
    """The search for the p-values of one pair."""

    first_stage: FirstStage
    effects: TotalEffectStage
    pair: Pair
    has_path: bool  # whether the knowledge allows a directed path from the cause to the effect
    can_act: Callable[[float], bool]  # whether the cause can act, given the first stage's level

    def profile(self, psi: np.ndarray, rejected: np.ndarray) -> RawProfile:
        """Test each size in `psi`. Those marked as `rejected` are known to have p < alpha."""
        alpha = self.first_stage.problem.alpha
        lower, upper = np.zeros(len(psi)), np.ones(len(psi))
        proved = True
        unsettled = np.arange(len(psi))
        for level in (alpha, *self.first_stage.tail_levels()):
            try:
                bounds = self._bounds_at(level, psi[unsettled])
            except SearchLimitError:
                break
            proved &= bounds.proved
            lower[unsettled] = np.maximum(lower[unsettled], bounds.lower)
            # An ordering that is rejected at this level can only give a p-value below it.
            over_all_orderings = np.maximum(bounds.upper, np.nextafter(level, 0))
            upper[unsettled] = np.minimum(upper[unsettled], over_all_orderings)
            is_settled = lower >= upper
            unsettled = unsettled[~is_settled[unsettled]]
            if not len(unsettled) or not bounds.finished:
                break
        upper[rejected] = np.minimum(upper[rejected], np.nextafter(alpha, 0))

        is_allowed = (psi == 0) | self.has_path  # without a path, the effect can only be 0
        pvalue = np.clip(upper, MIN_PVALUE, 1) * is_allowed
        exact = ((lower >= pvalue) & proved) | (lower >= 1) | ~is_allowed
        with np.errstate(divide="ignore"):
            statistic = 0.0 - 2 * np.log(pvalue)  # subtracting from 0.0 avoids −0.0
        ceiling = float(statistic[~exact].min(initial=np.inf))
        return RawProfile(statistic, pvalue, exact, ceiling, -2 * math.log(alpha), proved)

    def _bounds_at(self, level: float, psi: np.ndarray) -> _PvalueBounds:
        """Bound the p-values that come from the orderings that are possible if alpha is `level`."""
        stage, effects = self.first_stage, self.effects
        alpha = stage.problem.alpha
        order_level = stage.share * level
        columns = stage.problem.sample.columns
        variables = columns.variables_of(self.pair)
        ordering_pvalues = cache(partial(stage.family.pair_pvalues, order_level, variables))

        def of_sets(least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
            as_variables = (columns.as_variables(sets, self.pair) for sets in (least, greatest))
            return ordering_pvalues().of_sets(*as_variables)

        lower = upper = np.zeros(len(psi))
        finished = proved = True
        if self.can_act(order_level):
            floor = np.nextafter(level, 0)
            objective = PvalueObjective(psi, of_sets, stage.share, floor, effects.as_union)
            work = effects.work if level == alpha else min(effects.work, TAIL_WORK)
            sets = effects.sets(stage.family, order_level, self.pair)
            upper_by_side, proved = sets.bound_pvalues(objective, work)
            lower, upper = objective.best.min(axis=0), upper_by_side.min(axis=0)
            finished = bool((upper_by_side <= objective.best).all())
        if (psi == 0).any():
            # The region also contains 0 if an ordering without an effect is possible at
            # `zero_level`. That level is a fixed share of alpha, so the p-value is divided by it.
            no_effect = ordering_pvalues().no_effect if self.has_path else 1
            of_zero = np.where(psi == 0, no_effect, 0) * alpha / stage.zero_level
            lower, upper = np.maximum(lower, of_zero), np.maximum(upper, of_zero)
        return _PvalueBounds(lower, upper, finished, proved)
