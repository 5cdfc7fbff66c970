"""The base class of the estimators that combine several others."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxci.checks.few_rows import SlopeSupport
from jaxci.estimators.base import CheckedData, Estimates, Estimator
from jaxci.names import Pair
from jaxci.progress import Progress


class CompositeEstimator(Estimator):
    """An estimator that combines the results of others, which are its `parts`.

    Unless a subclass overrides them, the summary's notes, the warnings and the approximate
    influence of each unit are those of the first part.
    """

    def __init__(self, parts: Sequence[Estimator]) -> None:
        super().__init__(parts[0].sample)
        self.parts = parts
        self.is_least_squares = parts[0].is_least_squares
        self.needs_independent_errors = parts[0].needs_independent_errors

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        return self.parts[0].without_each_unit(given, pair)

    def notes(self) -> Iterator[str]:
        yield from self.parts[0].notes()

    def warn(self, data: CheckedData, method: str, tails_matter: bool) -> None:
        self.parts[0].warn(data, method, tails_matter)

    def warn_about_slopes(self, data: CheckedData, slopes: Mapping[int, SlopeSupport]) -> None:
        self.parts[0].warn_about_slopes(data, slopes)

    def _regress_each(self, given: np.ndarray, last: np.ndarray, by_unit: bool) -> list[Estimates]:
        estimates = []
        with Progress("Imputations or ways of clustering", len(self.parts), "done") as progress:
            for part in self.parts:
                estimates.append(part.regress(given, last, by_unit))
                progress.show(len(estimates))
        return estimates
