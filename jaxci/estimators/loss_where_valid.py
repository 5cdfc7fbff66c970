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
from jaxci.sample.heaps import (
    columns_in_clumps,
    heaped_apart_from_outliers,
    nearly_constant_columns,
    residuals_in_clumps,
)
from jaxci.sample.sample import Sample


class VariableTypes(NamedTuple):
    """The variables' properties that decide where a loss is valid, with one entry a variable."""

    is_heaped: np.ndarray  # discrete or heaped, as a category is too
    # A mediator counts as discrete even if it is measured with noise. An outcome that looks so may
    # only have the gross errors that the loss is meant for.
    is_discrete_mediator: np.ndarray
    has_clump: np.ndarray
    is_curved: np.ndarray
    before: np.ndarray  # [j, i] says that the knowledge puts i before j

    @classmethod
    def of(cls, sample: Sample, before: np.ndarray) -> Self:
        """Judge a sample's variables. A column need be heaped in only one imputation."""
        is_heaped, has_clump, is_nearly_constant = (
            np.any([judge(copy)[: sample.d] for copy in sample.copies or [sample]], axis=0)
            for judge in (heaped_apart_from_outliers, columns_in_clumps, nearly_constant_columns)
        )
        is_curved = np.array([name in sample.columns.curved for name in sample.variables])
        return cls(
            is_heaped, is_heaped | has_clump | is_nearly_constant, has_clump, is_curved, before
        )

    def ruling_out_loss(self, sets: np.ndarray, pair: Pair) -> np.ndarray:
        """For each adjustment set, return the mask of the variables that rule the loss out."""
        cause, effect = pair
        can_lie_between = ~sets[:, : len(self.before)] & ~self.before[:, effect]
        can_lie_between[:, cause] = False
        rules_out = can_lie_between & (self.is_discrete_mediator | self.is_curved)
        rules_out[:, effect] = self.is_heaped[effect]
        return np.asarray(rules_out)


class LossWhereValid(CompositeEstimator):
    """Hands each regression to the estimator with the loss, or to that of least squares."""

    def __init__(
        self, with_loss: Estimator, least_squares: Estimator, types: VariableTypes
    ) -> None:
        super().__init__([with_loss, least_squares])
        self._types = types
        self.n_covariances = with_loss.n_covariances
        self.signs = with_loss.signs

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        """Fit equations, in which every variable before the outcome is a regressor."""
        is_heaped = self._types.is_heaped[last[:, -1]]
        return in_parts(
            lambda rows: self.parts[int(is_heaped[rows[0]])].regress(
                given[rows], last[rows], by_unit
            ),
            _split_by(is_heaped),
        )

    def fit(self, sets: np.ndarray, pair: Pair) -> Regressions:
        is_ruled_out = np.asarray(self._ruling_out_loss(sets, pair).any(axis=1))
        return in_parts(
            lambda rows: self.parts[int(is_ruled_out[rows[0]])].fit(sets[rows], pair),
            _split_by(is_ruled_out),
        )

    def slope(self, given: np.ndarray, pair: Pair) -> float:
        return self._part_for(given, pair).slope(given, pair)

    def conservative_fits(self, sets: np.ndarray, pair: Pair) -> Regressions | None:
        needs_least_squares = self._ruling_out_loss(sets, pair).any(axis=1).all()
        return self.parts[1].conservative_fits(sets, pair) if needs_least_squares else None

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        return self._part_for(given, pair).without_each_unit(given, pair)

    def on(self, sample: Sample) -> Self:
        with_loss, least_squares = (part.on(sample) for part in self.parts)
        return type(self)(with_loss, least_squares, self._types)

    def without(self, unit: int) -> Self:
        with_loss, least_squares = (part.without(unit) for part in self.parts)
        return type(self)(with_loss, least_squares, self._types)

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if names := listing(self._names(self._types.is_heaped)):
            yield f"discrete or heaped outcomes and mediators such as {names} get least squares"

    def warn_about_total_effect(self, sets: np.ndarray, pair: Pair) -> None:
        by_set = self._ruling_out_loss(sets, pair)
        responsible = np.asarray(by_set.any(axis=0))
        if responsible.any():
            finding = _LossNotUsed(
                self._names(responsible & self._types.is_discrete_mediator),
                self._names(responsible & ~self._types.is_discrete_mediator),
                self.sample.names_of(pair),
                is_for_mediator=not responsible[pair[1]],
            )
            warn_together(_describe_total_effects, finding, AssumptionWarning)
        if not by_set.any(axis=1).all():
            self._warn_about_clumps(np.arange(len(responsible)) == pair[1])

    def warn_about_equations(self, outcomes: np.ndarray) -> None:
        for name in self._names(outcomes & self._types.is_heaped):
            warn_together(_describe_equations, name, AssumptionWarning)
        self._warn_about_clumps(outcomes & ~self._types.is_heaped)

    def _warn_about_clumps(self, outcomes: np.ndarray) -> None:
        """Warn that the loss discounts a clump of outliers, which could be a rare event."""
        sample = self.sample
        for outcome in np.flatnonzero(outcomes & self._types.has_clump).tolist():
            may_precede = ~self._types.before[:, outcome]
            may_precede[outcome] = False
            given = sample.columns.of_sets(may_precede, (outcome, outcome))
            if residuals_in_clumps(sample, outcome, given):
                warn_together(_describe_clumps, sample.variables[outcome], AssumptionWarning)

    def _ruling_out_loss(self, sets: np.ndarray, pair: Pair) -> np.ndarray:
        return self._types.ruling_out_loss(sets, self.sample.columns.variables_of(pair))

    def _part_for(self, given: np.ndarray, pair: Pair) -> Estimator:
        return self.parts[int(self._ruling_out_loss(given[None], pair).any())]

    def _names(self, mask: np.ndarray) -> list[Hashable]:
        return [self.sample.variables[k] for k in np.flatnonzero(mask)]


def _split_by(mask: np.ndarray) -> list[np.ndarray]:
    """Return the indices at which the mask is False, and those at which it is True, if any."""
    return [np.flatnonzero(mask == value) for value in np.unique(mask)]


class _LossNotUsed(NamedTuple):
    heaped: list[Hashable]
    curved: list[Hashable]
    pair: tuple[Hashable, Hashable]
    is_for_mediator: bool


def _describe_total_effects(findings: list[_LossNotUsed]) -> str:
    by_kind = {
        "discrete or heaped": dict.fromkeys(name for one in findings for name in one.heaped),
        "curved": dict.fromkeys(name for one in findings for name in one.curved),
    }
    reasons = [
        f"{listing(names)} {'is' if len(names) == 1 else 'are each'} {kind}"
        for kind, names in by_kind.items()
        if names
    ]
    message = (
        f"The loss is not used in some or all of the regressions for "
        f"{listing_of_pairs([one.pair for one in findings])}, since {' and '.join(reasons)}. Where "
        "such a variable is the effect, or can lie between the cause and the effect, a loss would "
        "bias the slope, so least squares is used."
    )
    if any(one.is_for_mediator for one in findings):
        message += " If you know that it comes before the cause or after the effect, give tiers."
    if by_kind["discrete or heaped"]:
        message += " If a heap is a code such as 999, make those values missing."
    return message


def _describe_equations(names: list[Hashable]) -> str:
    return (
        f"The loss is not used for the direct effects on {listing(names)}, whose values are "
        "discrete or heaped. A loss would bias those slopes, so least squares is used."
    )


def _describe_clumps(names: list[Hashable]) -> str:
    return (
        f"The loss discounts a clump of outlying values of {listing(names)}. That is right if they "
        "are errors or codes. If they are real events that the cause can make more frequent, the "
        "region misses that part of the effect. Leave loss out in that case."
    )
