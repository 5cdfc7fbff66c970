"""Standard errors for two ways of clustering."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from jaxci.checks import few_rows
from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import CheckedData, Estimates, Estimator
from jaxci.estimators.composites import CompositeEstimator
from jaxci.linalg import signed_root
from jaxci.sample.sample import Sample


class TwoWay(CompositeEstimator):
    """The largest of V₁ + V₂ − V₁₂, V₁ and V₂, on the lesser degrees of freedom.

    Those are the jackknife variances of the two ways and of their intersection (MacKinnon, Nielsen
    and Webb, 2024, arXiv:2406.08880). Each way's working model is a floor.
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
        first, second, _ = found = self._regress_each(given, last, by_unit)
        rows = np.concatenate([one.root[:, 0] for one in found], axis=1)
        both = signed_root(rows, np.repeat([1, 1, -1], first.root.shape[2]))
        roots = [both, first.root[:, 0], second.root[:, 0], first.root[:, 1], second.root[:, 1]]
        lesser = np.minimum(first.dof[:, 0], second.dof[:, 0])
        return first._replace(
            dof=np.stack([lesser] * 3 + [first.dof[:, 1]] * 2, axis=1),
            root=np.stack(roots, axis=1),
            scores=np.concatenate([one.scores for one in found], axis=2),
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
        fewer = min(self.parts[:2], key=lambda part: part.sample.effective_units)
        fewer.warn_about_slopes(data, slopes)
