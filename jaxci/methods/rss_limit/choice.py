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
    """Return the analysis that inverts `test`. It is of the class `complete` if no edge goes."""
    kind = RestrictedGraphAnalysis if problem.rules.removes_edges else complete
    return kind.or_outer(method, problem, test, factor)
