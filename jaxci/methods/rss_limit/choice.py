"""The analysis that suits the knowledge."""

import numpy as np

from jaxci.methods.base import Analysis, Problem, Settings
from jaxci.methods.rss_limit.complete_graphs import LikelihoodAnalysis
from jaxci.methods.rss_limit.likelihood_ratio import RatioTest
from jaxci.methods.rss_limit.one_graph import OneGraphAnalysis
from jaxci.methods.rss_limit.restricted_graphs import RestrictedGraphAnalysis


def invert(
    method: Settings,
    problem: Problem,
    test: RatioTest,
    factor: np.ndarray,
    complete: type[LikelihoodAnalysis] = LikelihoodAnalysis,
) -> Analysis:
    """Return the analysis that inverts `test`. Without knowledge of edges, it is a `complete`."""
    rules = problem.rules
    if problem.restrictions is not None or (rules.removes_edges and not rules.single):
        return RestrictedGraphAnalysis(method, problem, test, factor)
    kind = OneGraphAnalysis if rules.removes_edges else complete
    return kind.or_outer(method, problem, test, factor)
