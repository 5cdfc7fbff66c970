"""Choose the regressions of a two-stage region that are checked for curves and unequal slopes.

The checks themselves, and the text of their warnings, are in checks/curves.py and
checks/group_slopes.py.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from jaxci.checks.curves import Curves
from jaxci.checks.group_slopes import GroupSlopes
from jaxci.estimators.base import SIDES
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.inference.two_stage.total_effect.listed import ListedSets, TotalEffectStage
from jaxci.inference.two_stage.total_effect.objectives import JoinedIntervals
from jaxci.names import Pair

_MAX_SETS_FOR_SLOPES = 16


class RegressionChecks:
    """Checks the regressions of one second stage. Without the rows, nothing is checked."""

    def __init__(self, first_stage: FirstStage, effects: TotalEffectStage) -> None:
        self._first_stage = first_stage
        self._effects = effects
        self._estimator = effects.estimator

    def check_total_effect(self, pair: Pair, joined: JoinedIntervals) -> None:
        """Give the warnings about the regressions that were examined for one pair."""
        self._estimator.warn_about_total_effect(joined.examined.given, pair)
        self._check(pair, joined, for_curves=not self._estimator.is_classical)

    def check_weights(self, regressions: Iterable[tuple[Pair, np.ndarray]], alpha: float) -> None:
        """Check the weights that a target depends on.

        Each is given by its edge and a mask of the equation's other regressors. With a loss, the
        check of independent errors has already looked for curves in the equations.
        """
        estimator = self._estimator
        for_curves = not (estimator.is_classical or estimator.needs_independent_errors)
        if for_curves or self._group_slopes.has_groups:
            for pair, other_regressors in regressions:
                one_set = ListedSets(self._effects, other_regressors[None], pair)
                self._check(pair, one_set.join_intervals(alpha), for_curves)

    def _check(self, pair: Pair, joined: JoinedIntervals, for_curves: bool) -> None:
        """Check the sets that give the region's ends, the largest, and for slopes some more."""
        if not (for_curves or self._group_slopes.has_groups):
            return
        stage, sets = self._first_stage, joined.examined
        sizes = sets.given.sum(axis=1)
        rows = np.unique([*(SIDES * joined.ends).argmax(axis=0), sizes.argmax()])
        before = stage.family.precedences(stage.level)
        cause, effect = stage.problem.sample.columns.variables_of(pair)
        may_be_reversed = not before[effect, cause]
        if self._group_slopes.has_groups:
            by_size = np.argsort(sizes, kind="stable")
            spread = by_size[:: math.ceil(len(sizes) / _MAX_SETS_FOR_SLOPES)]
            smallest_first = sets.given[list(dict.fromkeys([*spread, *rows]))]
            self._group_slopes.warn(pair, smallest_first, joined.examined_hull, may_be_reversed)
        if for_curves:
            unordered_with_cause = ~before[cause] & ~before[:, cause]  # this includes the cause
            order_is_uncertain = may_be_reversed or unordered_with_cause.sum() > 1
            self._curves.warn(
                pair, sets.given[rows], joined.ends[rows], sets.scale[rows], order_is_uncertain
            )

    @cached_property
    def _curves(self) -> Curves:
        problem = self._first_stage.problem
        return Curves(self._estimator.sample, problem.sample, problem.known)

    @cached_property
    def _group_slopes(self) -> GroupSlopes:
        return GroupSlopes(self._estimator.sample)
