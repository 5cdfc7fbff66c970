"""A likelihood ratio test, as a limit on the RSS."""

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
    """The statistic is ``n d log(RSS / reference)``, for a reference that the method chooses.

    A structure's degrees of freedom are its distance from the general Gaussian model: d − 1 for
    equal variances, and 1 for the target unless it is constant there.

    Attributes
    ----------
    reference
        An RSS to use in place of the best that the rules admit.
    is_universal
        Whether the critical value holds for any constraints on the weights, as it stands.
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
        """Return the p-value. It may exceed 1 where it still ranks the statistics."""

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
        """Return a test whose regions hold for `count` pairs at once: by default, Bonferroni's."""
        return self.at_level(self.alpha / count)

    def dof(self, constant: bool | np.ndarray = False) -> np.ndarray:
        """Return the degrees of freedom. With one structure only, the model is smooth."""
        return np.asarray((1 if self.rules.single else self.d) - np.asarray(constant, int))

    def most_dof(self, targets: int = 1) -> np.ndarray:
        """Return the degrees of freedom where so many targets all vary."""
        return np.asarray(self.dof() + (targets - 1))

    def log_threshold(self, best: float, dof: Counts) -> np.ndarray:
        """Return log(T / best), where T is the largest RSS that is not rejected."""
        return self.offset(best) + self.critical(dof) / (self.n * self.d)

    def slack(self, best: float, dof: Counts) -> np.ndarray:
        """Return T − best."""
        return slack_at(best, self.log_threshold(best, dof))

    def statistic(self, best: float, excess: Numbers) -> np.ndarray:
        """Return the statistic of an RSS of ``best + excess``."""
        return self.n * self.d * (np.log1p(excess / best) - self.offset(best))
