"""Rubin's rules, for multiple imputations."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import CheckedData, Estimates, Estimator
from jaxci.estimators.composites import CompositeEstimator
from jaxci.linalg import upper_factor
from jaxci.names import Pair


class Pooled(CompositeEstimator):
    """Rubin's rules, with one part for each imputation.

    The degrees of freedom are those of Barnard and Rubin (1999, doi:10.1093/biomet/86.4.948).
    """

    def __init__(self, parts: Sequence[Estimator]) -> None:
        super().__init__(parts)
        self.n_covariances = parts[0].n_covariances
        self.is_least_squares = False

    @cached_property
    def signs(self) -> np.ndarray:  # type: ignore[override]
        """The imputations couple the equations, also if the rows do not."""
        own = [np.ones((1, p.sample.n)) if p.signs is None else p.signs for p in self.parts]
        return np.hstack([*own, np.ones((len(own[0]), len(self.parts)))])

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        found = self._regress_each(given, last, by_unit)
        m = len(found)
        values = np.stack([one.value for one in found], axis=1)
        value = values.mean(axis=1)
        between = (values - value[:, None]) * math.sqrt((1 + 1 / m) / (m - 1))
        within = [one.root / math.sqrt(m) for one in found]
        root = upper_factor(
            np.concatenate([*within, between[:, None].repeat(self.n_covariances, 1)], 2)
        )

        # The share of each slope's variance that is due to the missing values.
        share = (np.square(between).sum(axis=1)[:, None] / np.square(root).sum(axis=2))[..., :-1]
        complete = np.mean([one.dof for one in found], axis=0)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        scores = [one.scores / math.sqrt(m) for one in found]
        scores += [between.mT[:, :-1]] * by_unit
        dof = 1 / (share**2 / (m - 1) + 1 / observed)
        return Estimates(value, found[0].residual_dof, dof, root, np.concatenate(scores, axis=2))

    def without(self, unit: int) -> "Pooled":
        return Pooled([part.without(unit) for part in self.parts])

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        drop, factor = np.mean([part.without_each_unit(given, pair) for part in self.parts], axis=0)
        return drop, factor

    def warn_about_slopes(self, data: CheckedData, slopes: Mapping[int, SlopeSupport]) -> None:
        """Few imputations lower the degrees of freedom too, so those of one copy are judged."""
        own = {}
        for cause, slope in slopes.items():
            found = self.parts[0].regress(slope.given[None], np.array([[cause, slope.outcome]]))
            own[cause] = slope._replace(dof=float(found.dof.min()))
        super().warn_about_slopes(data, own)

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        yield f"each regression is pooled over the {len(self.parts)} imputations by Rubin's rules"
