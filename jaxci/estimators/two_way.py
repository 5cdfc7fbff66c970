"""Standard errors for two-way clustering (MacKinnon, Nielsen and Webb, 2024, arXiv:2406.08880).

Let V₁ and V₂ be the cluster jackknife variances for the two ways of clustering, and V₁₂ that for
their intersection. The variance is

    max(V₁ + V₂ − V₁₂, V₁, V₂),

with the smaller of the two ways' degrees of freedom. As with one way, the interval is at least as
wide as that of the homoscedastic working model, here for each of the two ways.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from jaxci.checks import few_rows
from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import CheckedData, Estimates, Estimator
from jaxci.estimators.composite_base import CompositeEstimator
from jaxci.linalg import signed_root
from jaxci.sample.sample import Sample


class TwoWay(CompositeEstimator):
    """Combines the estimators for the first way, the second way and their intersection.

    The five covariance estimates are V₁ + V₂ − V₁₂, V₁, V₂, and the two working models'.
    `Regressions.ends` takes the widest of their intervals.
    """

    n_covariances = 5

    def __init__(self, first: Estimator) -> None:
        ways = first.sample.design.other_ways()
        super().__init__([first, *(first.on(replace(first.sample, design=way)) for way in ways)])

    @cached_property
    def signs(self) -> np.ndarray:  # type: ignore[override]
        by_way = block_diag(*(part.signs for part in self.parts))
        return np.asarray(np.array([[1, 1, -1], [1, 0, 0], [0, 1, 0]]) @ by_way)

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        first, second, _ = by_way = self._regress_each(given, last, by_unit)
        jackknife_roots = np.concatenate([one.root[:, 0] for one in by_way], axis=1)
        # V₁ + V₂ − V₁₂, with any negative eigenvalue raised to zero.
        two_way_root = signed_root(jackknife_roots, np.repeat([1, 1, -1], first.root.shape[2]))
        roots = [
            two_way_root,
            first.root[:, 0],
            second.root[:, 0],
            first.root[:, 1],
            second.root[:, 1],
        ]
        smaller_dof = np.minimum(first.dof[:, 0], second.dof[:, 0])
        return first._replace(
            dof=np.stack([smaller_dof] * 3 + [first.dof[:, 1]] * 2, axis=1),
            root=np.stack(roots, axis=1),
            scores=np.concatenate([one.scores for one in by_way], axis=2),
        )

    def on(self, sample: Sample) -> Self:
        return type(self)(self.parts[0].on(sample))

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        yield "the variance is the largest of the two-way one and those of each way"

    def warn(self, data: CheckedData, method: str, tails_matter: bool) -> None:
        super().warn(data, method, tails_matter)
        few_rows.warn_if_few_units(self.parts[1].sample)

    def warn_about_slopes(self, data: CheckedData, slopes: Mapping[int, SlopeSupport]) -> None:
        with_fewer_clusters = min(self.parts[:2], key=lambda part: part.sample.effective_units)
        with_fewer_clusters.warn_about_slopes(data, slopes)
