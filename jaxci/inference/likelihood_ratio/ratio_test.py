"""A likelihood ratio test under equal error variances, expressed as a limit T on the RSS."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from jaxci.knowledge.rules import Rules
from jaxci.orderings.plausible import slack_at

Counts = int | np.ndarray
Numbers = float | np.ndarray


@dataclass(frozen=True)
class RatioTest(ABC):
    """A test with the statistic ``n d log(RSS / reference)``. The method chooses the reference.

    A structure's degrees of freedom count its restrictions on the general Gaussian model. Equal
    variances impose d − 1. Fixing the target imposes one more, unless the target is constant under
    that structure, as a total effect is when the effect comes before the cause.

    Attributes
    ----------
    reference
        The RSS that fits are compared with. If None, it is the best RSS that the rules admit.
    is_universal
        Whether the same critical value is valid under any constraints on the weights, as it is for
        the split LRT.
    """

    n: int
    d: int
    alpha: float
    rules: Rules
    reference: float | None = field(default=None, kw_only=True)
    is_universal: ClassVar[bool] = False

    @abstractmethod
    def critical(self, dof: Counts) -> np.ndarray:
        """Return the largest statistic that is not rejected."""

    @abstractmethod
    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        """Return the p-value. It need not be cut off at 1, so that it can still rank statistics."""

    def offset(self, best: float) -> float:
        """Return log(reference / best), given the best RSS."""
        return 0.0 if self.reference is None else math.log(self.reference / best)

    def notes(self) -> tuple[str, ...]:
        """Return the lines that the test adds to the model's summary."""
        return ()

    def at_level(self, alpha: float) -> "RatioTest":
        """Return the same test at another level."""
        return replace(self, alpha=alpha)

    def for_pairs(self, count: int) -> "RatioTest":
        """Return a test for simultaneous regions of `count` pairs. The default is Bonferroni's."""
        return self.at_level(self.alpha / count)

    def dof(self, constant: bool | np.ndarray = False) -> np.ndarray:
        """Return the degrees of freedom for one target, which may be `constant` in the structure.

        If the rules admit only one structure, the model is smooth. The ordinary test within that
        model then applies, and only the target counts.
        """
        return np.asarray((1 if self.rules.single else self.d) - np.asarray(constant, int))

    def most_dof(self, targets: int = 1) -> np.ndarray:
        """Return the degrees of freedom for this number of targets, if none of them is constant."""
        return np.asarray(self.dof() + (targets - 1))

    def log_threshold(self, best: float, dof: Counts) -> np.ndarray:
        """Return log(T / best), where T is the largest RSS that is not rejected."""
        return self.offset(best) + self.critical(dof) / (self.n * self.d)

    def slack(self, best: float, dof: Counts) -> np.ndarray:
        """Return T − best, the amount by which an accepted RSS can exceed the best."""
        return slack_at(best, self.log_threshold(best, dof))

    def statistic(self, best: float, excess: Numbers) -> np.ndarray:
        """Return the statistic of an RSS of ``best + excess``."""
        return self.n * self.d * (np.log1p(excess / best) - self.offset(best))
