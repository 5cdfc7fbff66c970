"""Use a loss in the regressions where it is valid, and least squares in the others.

A loss estimates the true slopes only if the regression's error is independent of its regressors.
The error of a discrete or heaped variable is not: the distribution of a binary variable's error
depends on its mean. The loss then takes the rarer values for outliers, and shrinks the slopes.

In one variable's equation, the error is that variable's own. In the regression for a total effect,
it also holds the errors of all the variables between the cause and the effect. A curved variable
among those does the same harm, since the effect's response to its error depends on its mean.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxci.errors import AssumptionWarning, warn_together
from jaxci.estimators.base import Estimates, Estimator, Regressions, in_parts
from jaxci.estimators.composite_base import CompositeEstimator
from jaxci.names import Pair, listing, listing_of_pairs
from jaxci.sample.heaps import columns_in_clumps, heaped_apart_from_outliers
from jaxci.sample.sample import Sample


class Obstacles(NamedTuple):
    """What can rule the loss out. The arrays are indexed by variables."""

    is_heaped: np.ndarray  # discrete or heaped, as a category is too
    # As a mediator, a variable is discrete also if it has a clump of outlying values. In an outcome
    # such values are taken for the errors that the loss is meant for.
    is_discrete_mediator: np.ndarray
    is_curved: np.ndarray
    before: np.ndarray  # [j, i] says that the knowledge puts i before j

    @classmethod
    def of(cls, sample: Sample, before: np.ndarray) -> Self:
        """Judge a sample's variables. A column need be heaped in only one imputation."""
        is_heaped, is_in_clumps = (
            np.any([judge(copy)[: sample.d] for copy in sample.copies or [sample]], axis=0)
            for judge in (heaped_apart_from_outliers, columns_in_clumps)
        )
        is_curved = [name in sample.columns.curved for name in sample.variables]
        return cls(is_heaped, is_heaped | is_in_clumps, np.array(is_curved), before)

    def in_total_effect(self, sets: np.ndarray, pair: Pair) -> np.ndarray:
        """For each adjustment set, return the mask of the variables that rule the loss out."""
        cause, effect = pair
        can_lie_between = ~sets[:, : len(self.before)] & ~self.before[:, effect]
        can_lie_between[:, cause] = False
        obstacles = can_lie_between & (self.is_discrete_mediator | self.is_curved)
        obstacles[:, effect] = self.is_heaped[effect]
        return np.asarray(obstacles)


class LossWhereValid(CompositeEstimator):
    """Hands each regression to the estimator with the loss, or to that of least squares."""

    def __init__(
        self, with_loss: Estimator, least_squares: Estimator, obstacles: Obstacles
    ) -> None:
        super().__init__([with_loss, least_squares])
        self._obstacles = obstacles
        self.n_covariances = with_loss.n_covariances
        self.signs = with_loss.signs

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        """Fit equations, in which every variable before the outcome is a regressor."""
        is_heaped = self._obstacles.is_heaped[last[:, -1]]
        return in_parts(
            lambda rows: self.parts[int(is_heaped[rows[0]])].regress(
                given[rows], last[rows], by_unit
            ),
            _split_by(is_heaped),
        )

    def fit(self, sets: np.ndarray, pair: Pair) -> Regressions:
        is_ruled_out = np.asarray(self._obstacles_in(sets, pair).any(axis=1))
        return in_parts(
            lambda rows: self.parts[int(is_ruled_out[rows[0]])].fit(sets[rows], pair),
            _split_by(is_ruled_out),
        )

    def slope(self, given: np.ndarray, pair: Pair) -> float:
        return self._part_for(given, pair).slope(given, pair)

    def conservative_fits(self, sets: np.ndarray, pair: Pair) -> Regressions | None:
        needs_least_squares = self._obstacles_in(sets, pair).any(axis=1).all()
        return self.parts[1].conservative_fits(sets, pair) if needs_least_squares else None

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        return self._part_for(given, pair).without_each_unit(given, pair)

    def on(self, sample: Sample) -> Self:
        with_loss, least_squares = (part.on(sample) for part in self.parts)
        return type(self)(with_loss, least_squares, self._obstacles)

    def without(self, unit: int) -> Self:
        with_loss, least_squares = (part.without(unit) for part in self.parts)
        return type(self)(with_loss, least_squares, self._obstacles)

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self._obstacles.is_heaped.any():
            yield (
                f"{listing(self._names(self._obstacles.is_heaped))} get least squares as outcomes "
                "and as possible mediators, since their values are discrete or heaped"
            )

    def warn_about_total_effect(self, sets: np.ndarray, pair: Pair) -> None:
        obstacles = self._obstacles_in(sets, pair).any(axis=0)
        if obstacles.any():
            finding = _LossNotUsed(
                self._names(obstacles & self._obstacles.is_discrete_mediator),
                self._names(obstacles & ~self._obstacles.is_discrete_mediator),
                (self.sample.name_of(pair[0]), self.sample.name_of(pair[1])),
            )
            warn_together(_describe_total_effects, finding, AssumptionWarning)

    def warn_about_equations(self, outcomes: np.ndarray) -> None:
        for name in self._names(outcomes & self._obstacles.is_heaped):
            warn_together(_describe_equations, name, AssumptionWarning)

    def _obstacles_in(self, sets: np.ndarray, pair: Pair) -> np.ndarray:
        return self._obstacles.in_total_effect(sets, self.sample.columns.variables_of(pair))

    def _part_for(self, given: np.ndarray, pair: Pair) -> Estimator:
        return self.parts[int(self._obstacles_in(given[None], pair).any())]

    def _names(self, mask: np.ndarray) -> list[Hashable]:
        return [self.sample.variables[k] for k in np.flatnonzero(mask)]


def _split_by(mask: np.ndarray) -> list[np.ndarray]:
    """Return the indices at which the mask is False, and those at which it is True, if any."""
    return [np.flatnonzero(mask == value) for value in np.unique(mask)]


class _LossNotUsed(NamedTuple):
    heaped: list[Hashable]
    curved: list[Hashable]
    pair: tuple[Hashable, Hashable]


def _describe_total_effects(findings: list[_LossNotUsed]) -> str:
    by_kind = {
        "discrete or heaped": dict.fromkeys(name for one in findings for name in one.heaped),
        "curved": dict.fromkeys(name for one in findings for name in one.curved),
    }
    reasons = [
        f"{listing(names)} {'is' if len(names) == 1 else 'are'} {kind}"
        for kind, names in by_kind.items()
        if names
    ]
    return (
        f"The loss is not used in some or all of the regressions for "
        f"{listing_of_pairs([one.pair for one in findings])}, since {' and '.join(reasons)}. Where "
        "such a variable is the effect, or can lie between the cause and the effect, a loss would "
        "bias the slope, so least squares is used. If you know that it comes before the cause or "
        "after the effect, say so in the knowledge."
    )


def _describe_equations(names: list[Hashable]) -> str:
    return (
        f"The loss is not used for the direct effects on {listing(names)}, whose values are "
        "discrete or heaped. A loss would bias those slopes, so least squares is used."
    )
