"""The region of Strieder and Drton (2024), in which only the pair shares an error variance."""

from dataclasses import dataclass
from typing import ClassVar

from jaxci.inference.analysis import Analysis
from jaxci.inference.likelihood_ratio.partial import PartialAnalysis
from jaxci.inference.problem import Problem
from jaxci.methods.method import Method


@dataclass(frozen=True)
class PartialLRT(Method):
    """Assume only that the cause and the effect share an error variance: ``method="partial"``.

    It is asymptotically valid. It takes at most 16 variables, and no knowledge.

    Examples
    --------
    >>> import jaxci
    >>> data = jaxci.study.simulate(3, 1000, effect=True).data
    >>> print(jaxci.fit(data, jaxci.PartialLRT()).region(0, 1))
    0 → 1, 95% partial LRT: [0.4172, 0.5751]
    """

    name: ClassVar[str] = "partial"

    def _default_reports(self, has_loss: bool) -> set[str]:
        return set()

    def _analyse(self, problem: Problem) -> Analysis:
        return PartialAnalysis(self, problem)
