"""Explain why the tests reject every fit that obeys the knowledge of edges.

Either the data contradict the knowledge, or its constraints contradict one another.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.inference.edge_knowledge.constrained_fits import ConstrainedFits
from jaxci.inference.likelihood_ratio.graph_fits import GraphFits
from jaxci.inference.problem import Problem
from jaxci.inference.quantity import relevant_to_any
from jaxci.knowledge.rules import WITHOUT_ABSENT_EDGES
from jaxci.orderings.plausible import MAX_LOG_THRESHOLD, PlausibleOrderings
from jaxci.orderings.structures import distinct_structures

# The search here only chooses the wording of a warning, so its limits are low.
_MAX_STRUCTURES = 1000
_MAX_MEMORY = 50_000_000


def explain_contradiction(problem: Problem) -> tuple[str, str]:
    """Return the warning, and the words that the model's summary adds to the knowledge."""
    if problem.constraints is None:
        return (
            "The data contradict the knowledge: the tests reject every graph that it allows. So "
            "the regions leave the forbidden edges and the candidate graphs out. Check them, and "
            "the method's assumptions.",
            WITHOUT_ABSENT_EDGES,
        )
    has_fit = _has_any_fit(problem)
    if has_fit is False:
        return (
            "The knowledge contradicts itself: no weights obey all its constraints at once, in any "
            "graph that it allows, whatever the data. So the regions leave the bounds, "
            "inequalities and equalities out. Check them against one another, and against the "
            "order and the forbidden edges.",
            "without the constraints, which contradict one another",
        )
    or_itself = "" if has_fit else ", or it contradicts itself"
    return (
        f"The data contradict the knowledge{or_itself}: the tests reject every fit that obeys its "
        "constraints. So the regions leave the bounds, inequalities and equalities out. Check "
        "them, and the method's assumptions.",
        "without the constraints, which the data contradict",
    )


def _has_any_fit(problem: Problem) -> bool | None:
    """Return whether some admissible fit obeys the constraints, or None past the limits."""
    assert problem.constraints is not None
    rules, limits = problem.rules, problem.limits
    factor = np.eye(len(problem.sample.variables))  # all orderings fit this equally well
    limits = replace(limits, memory=min(limits.memory, _MAX_MEMORY))
    try:
        lattice = PlausibleOrderings(
            factor, rules.order_only(), limits, lambda _: MAX_LOG_THRESHOLD
        ).lattice
    except SearchLimitError:
        return None
    relevant = partial(relevant_to_any, problem.constraints_read)
    structures = distinct_structures(lattice, rules, relevant, _MAX_STRUCTURES)
    if structures is None:
        return None
    # The fits use the real data, since the constraints are known not to be NaN at those estimates.
    sample = problem.sample
    unrestricted = GraphFits(sample.factor[:, : len(factor)], structures)
    constrained = ConstrainedFits(unrestricted, problem.constraints, sample.n)
    return bool(np.isfinite(constrained.least_increase).any())
