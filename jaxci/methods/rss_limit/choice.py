"""The analysis that suits the knowledge."""

import numpy as np

from jaxci.methods.base import Analysis, Problem, Settings
from jaxci.methods.rss_limit.complete_graphs import LikelihoodAnalysis
from jaxci.methods.rss_limit.likelihood_ratio import RatioTest
from jaxci.methods.rss_limit.restricted_graphs import RestrictedGraphAnalysis


def invert(
    method: Settings,
    problem: Problem,
    test: RatioTest,
    factor: np.ndarray,
    complete: type[LikelihoodAnalysis] = LikelihoodAnalysis,
) -> Analysis:
    """Return the analysis that inverts `test`. Without constraints on B, it is a `complete`."""
    kind = (
        RestrictedGraphAnalysis if problem.rules.removes_edges or problem.restrictions else complete
    )
    return kind.or_outer(method, problem, test, factor)
