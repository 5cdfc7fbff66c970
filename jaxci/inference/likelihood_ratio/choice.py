"""Choose the analysis that inverts a likelihood ratio test, given what is known of the graph."""

import numpy as np

from jaxci.inference.analysis import Analysis, NamedMethod
from jaxci.inference.likelihood_ratio.complete_graphs import LikelihoodAnalysis
from jaxci.inference.likelihood_ratio.one_graph import OneGraphAnalysis
from jaxci.inference.likelihood_ratio.ratio_test import RatioTest
from jaxci.inference.likelihood_ratio.restricted_graphs import RestrictedGraphAnalysis
from jaxci.inference.problem import Problem


def invert(
    method: NamedMethod,
    problem: Problem,
    test: RatioTest,
    factor: np.ndarray,
    complete: type[LikelihoodAnalysis] = LikelihoodAnalysis,
) -> Analysis:
    """Return the analysis that inverts `test`.

    `complete` is the class to use if every ordering keeps its complete graph, that is, without
    knowledge of edges.
    """
    rules = problem.rules
    if problem.constraints is not None or (rules.removes_edges and not rules.single):
        return RestrictedGraphAnalysis(method, problem, test, factor)
    analysis_class = OneGraphAnalysis if rules.removes_edges else complete
    return analysis_class.or_conservative(method, problem, test, factor)
