"""A test on complete graphs that accepts all that a test with absent edges accepts.

Fixing weights at zero only raises the RSS. So the complete graphs, at the largest limit that the
knowledge gives any structure, yield a conservative region.
"""

import math
from dataclasses import dataclass

import numpy as np

from jaxci.methods.rss_limit.likelihood_ratio import Counts, Numbers, RatioTest


@dataclass(frozen=True)
class RelaxedTest(RatioTest):
    """Its statistics are lower bounds on those of `strict`, and its p-values upper bounds."""

    strict: RatioTest
    admissible_rss: float  # the best under all the knowledge

    def offset(self, best: float) -> float:
        return self.strict.offset(self.admissible_rss) + math.log(self.admissible_rss / best)

    def dof(self, absent: Counts = 0, constant: bool | np.ndarray = False) -> np.ndarray:
        return self.strict.dof(np.full_like(absent, self.strict.rules.most_absent), constant)

    def statistic(self, best: float, excess: Numbers) -> np.ndarray:
        # A complete graph can fit better than the best admissible structure does.
        least = self.strict.statistic(self.admissible_rss, 0.0)
        return np.maximum(super().statistic(best, excess), least)

    def critical(self, dof: Counts) -> np.ndarray:
        return self.strict.at_level(self.alpha).critical(dof)

    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        return self.strict.tail(statistic, dof)
