"""Choose the regressions of a two-stage region that are checked for nonlinear relations.

The check itself, and the text of its warning, are in checks/curves.py.
"""

from collections.abc import Iterable

import numpy as np

from jaxci.checks.curves import Curves
from jaxci.estimators.base import SIDES
from jaxci.inference.two_stage.first_stage import FirstStage
from jaxci.inference.two_stage.total_effect.listed import ListedSets, TotalEffectStage
from jaxci.inference.two_stage.total_effect.objectives import JoinedIntervals
from jaxci.names import Pair


class CurveWarnings:
    """Warns if a curve would move a region. Nothing is checked with classical standard errors."""

    def __init__(self, first_stage: FirstStage) -> None:
        self._first_stage = first_stage
        self._curves: dict[TotalEffectStage, Curves] = {}

    def check_total_effect(
        self, effects: TotalEffectStage, pair: Pair, joined: JoinedIntervals
    ) -> bool:
        """Check the sets that give the region's ends, and the largest. Return whether it warned."""
        if effects.estimator.is_classical:
            return False
        stage, sets = self._first_stage, joined.examined
        at_ends = (SIDES * joined.ends).argmax(axis=0)
        rows = np.unique([*at_ends, sets.given.sum(axis=1).argmax()])
        before = stage.family.precedences(stage.level)
        cause, effect = stage.problem.sample.columns.variables_of(pair)
        unordered_with_cause = ~before[cause] & ~before[:, cause]  # this includes the cause itself
        order_is_uncertain = not before[effect, cause] or unordered_with_cause.sum() > 1
        if effects not in self._curves:
            problem = stage.problem
            self._curves[effects] = Curves(effects.estimator.sample, problem.sample, problem.known)
        return self._curves[effects].warn(
            pair, sets.given[rows], joined.ends[rows], sets.scale[rows], order_is_uncertain
        )

    def check_weights(
        self,
        effects: TotalEffectStage,
        regressions: Iterable[tuple[Pair, np.ndarray]],
        alpha: float,
    ) -> None:
        """Check the weights that a target depends on, and stop at the first warning.

        Each is given by its edge and a mask of the equation's other regressors. Fits with a loss
        are skipped, since the check of independent errors covers them.
        """
        estimator = effects.estimator
        if estimator.is_classical or not estimator.is_least_squares:
            return
        for pair, other_regressors in regressions:
            one_set = ListedSets(effects, other_regressors[None], pair)
            if self.check_total_effect(effects, pair, one_set.join_intervals(alpha)):
                return
