"""Pool the regressions from multiple imputations by Rubin's rules.

With m imputations, the estimate is the mean of their m estimates. Its variance is

    T = W + (1 + 1/m) B,

where W is the mean of their variances, and B is the sample variance of their estimates. The degrees
of freedom are those of Barnard and Rubin (1999, doi:10.1093/biomet/86.4.948).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import CheckedData, Estimates, Estimator
from jaxci.estimators.composite_base import CompositeEstimator
from jaxci.linalg import upper_factor
from jaxci.names import Pair


class Pooled(CompositeEstimator):
    """Combines one estimator for each imputation."""

    def __init__(self, parts: Sequence[Estimator]) -> None:
        super().__init__(parts)
        self.n_covariances = parts[0].n_covariances
        self.is_least_squares = False

    @cached_property
    def signs(self) -> np.ndarray:  # type: ignore[override]
        """Imputation correlates the slopes of different equations, even for independent rows.

        The columns are the units of each imputation in turn, and then the imputations themselves.
        """
        by_imputation = [
            np.ones((1, p.sample.n)) if p.signs is None else p.signs for p in self.parts
        ]
        return np.hstack([*by_imputation, np.ones((len(by_imputation[0]), len(self.parts)))])

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        by_imputation = self._regress_each(given, last, by_unit)
        m = len(by_imputation)
        values = np.stack([one.value for one in by_imputation], axis=1)
        value = values.mean(axis=1)
        # The cross-products of these square roots are (1 + 1/m) B and W. Stacking adds them.
        between = (values - value[:, None]) * math.sqrt((1 + 1 / m) / (m - 1))
        within = [one.root / math.sqrt(m) for one in by_imputation]
        root = upper_factor(
            np.concatenate([*within, between[:, None].repeat(self.n_covariances, 1)], 2)
        )

        # Barnard and Rubin's degrees of freedom. They depend on the share (1 + 1/m) B / T of each
        # slope's variance that is due to the missing values.
        between_variance = np.square(between[..., :-1]).sum(axis=1)
        missing_share = between_variance[:, None] / np.square(root[..., :-1]).sum(axis=2)
        complete_dof = np.mean([one.dof for one in by_imputation], axis=0)
        observed_dof = (complete_dof + 1) / (complete_dof + 3) * complete_dof * (1 - missing_share)
        dof = 1 / (missing_share**2 / (m - 1) + 1 / observed_dof)

        scores = [one.scores / math.sqrt(m) for one in by_imputation]
        scores += [between.mT[:, :-1]] * by_unit
        return Estimates(
            value, by_imputation[0].residual_dof, dof, root, np.concatenate(scores, axis=2)
        )

    def without(self, unit: int) -> "Pooled":
        return Pooled([part.without(unit) for part in self.parts])

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        drop, factor = np.mean([part.without_each_unit(given, pair) for part in self.parts], axis=0)
        return drop, factor

    def warn_about_slopes(self, data: CheckedData, slopes: Mapping[int, SlopeSupport]) -> None:
        """Judge the first imputation's degrees of freedom, and not the pooled ones.

        The pooled ones are also low if the imputations are few, which the warning is not about.
        """
        unpooled = {}
        for cause, slope in slopes.items():
            estimates = self.parts[0].regress(slope.given[None], np.array([[cause, slope.outcome]]))
            unpooled[cause] = slope._replace(dof=float(estimates.dof.min()))
        super().warn_about_slopes(data, unpooled)

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        yield f"each regression is pooled over the {len(self.parts)} imputations by Rubin's rules"
