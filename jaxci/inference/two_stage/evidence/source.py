"""What a source of evidence on the order provides, and how several are combined into one test."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from jaxci.orderings.step_tests import StepScores
from jaxci.precision import MIN_PVALUE

_BATCH_ENTRIES = 2**17


class Source(ABC):
    """Tests something that is known of a variable's equation, at each step that places it.

    A step can have several tests, such as one for each experimental condition.

    Attributes
    ----------
    name
        What `Model.precedence` calls the source.
    subject
        What a sentence calls it.
    assumption
        A clause that says when its tests are valid.
    is_tested
        Of shape (d, tests of a step): which tests a step that places each variable can have.
    n_tests
        The most tests that one ordering meets.
    """

    name: str
    subject: str
    assumption: str
    is_tested: np.ndarray
    n_tests: int

    @abstractmethod
    def pvalues(self, members: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Test the `wanted` steps out of sets of one size: (sets, d, tests of a step).

        A test that is not made has the p-value 1. So can one whose p-value exceeds 1 / `n_tests`,
        since Bonferroni's correction makes no difference between those.
        """

    @abstractmethod
    def work(self, members: np.ndarray, wanted: np.ndarray) -> float:
        """Return what `pvalues` would cost, in the units of `max_work`."""

    @abstractmethod
    def describe_contradiction(self, find_failures: Callable[[], np.ndarray]) -> str:
        """Return the warning for when no ordering passes.

        `find_failures` searches for the ordering that fails the fewest tests, and marks those tests
        in an array like `is_tested`.
        """

    def without_allowance(self) -> "Source":
        """Return the tests without any allowance, which could hide where a fault lies."""
        return self

    def batches(self, n_sets: int) -> list[slice]:
        """Split some sets into batches whose arrays fit in the processor's cache."""
        size = max(_BATCH_ENTRIES // (len(self.is_tested) * max(self.is_tested.shape)), 1)
        return [slice(start, start + size) for start in range(0, n_sets, size)]


class CombinedTest:
    """The `StepTest` of some sources, each of which has the part `share` of the level.

    A step's p-value is the least of its tests' p-values, after Bonferroni's correction for the
    source's number of tests and for its share. Its score is minus that p-value.
    """

    def __init__(self, sources: Sequence[Source], share: float) -> None:
        self._share = share
        # This includes the work of a layer that was refused, which shows who reached the limit.
        self.work_by_source = dict.fromkeys(sources, 0.0)
        self.work = 0

    def __call__(
        self, members: np.ndarray, wanted: np.ndarray, max_work: float = np.inf
    ) -> StepScores | None:
        needed = {source: source.work(members, wanted) for source in self.work_by_source}
        for source, work in needed.items():
            self.work_by_source[source] += work
        if self.work + sum(needed.values()) > max_work:
            return None
        self.work += round(sum(needed.values()))

        pvalues = np.full(members.shape, np.inf)
        for source in needed:
            for batch in source.batches(len(members)):
                least = source.pvalues(members[batch], wanted[batch]).min(axis=2)
                pvalues[batch] = np.minimum(pvalues[batch], source.n_tests * least)
        cost = -np.log(np.clip(pvalues, MIN_PVALUE, 1))
        return StepScores(np.where(pvalues < 1, -pvalues / self._share, -np.inf), cost)

    def critical(self, level: float) -> float:
        return -level if level > MIN_PVALUE else 0.0

    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        return -scores
