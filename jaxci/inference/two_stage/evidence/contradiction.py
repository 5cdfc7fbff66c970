"""Find the tests to blame when no ordering passes them all: those that the best ordering fails."""

import numpy as np

from jaxci.inference.two_stage.evidence.source import Source
from jaxci.orderings.family import OrderingFamily
from jaxci.orderings.growth import SUM, Frontier, ScoredSteps, grow
from jaxci.orderings.lattice import as_lattice
from jaxci.precision import MIN_PVALUE

# The search extends this many sets of each size. With up to 11 variables, that is all of them.
_BEAM_WIDTH = 500


def failures_along(source: Source, order: np.ndarray, level: float) -> np.ndarray:
    """Return which of a source's tests an ordering fails at the level: (d, tests of a step)."""
    places = np.argsort(order)[None]
    failed = np.zeros(source.is_tested.shape, bool)
    for size, variable in enumerate(order):
        if source.is_tested[variable].any():
            pvalues = source.pvalues(places < size, places == size)[0, variable]
            failed[variable] = source.n_tests * pvalues < level
    return failed


def fewest_failures(
    source: Source, level: float, family: OrderingFamily, family_level: float
) -> np.ndarray:
    """Return the failed tests of that ordering of a family which fails the fewest.

    This only words a warning, so a beam search is good enough.
    """
    candidates = family.rules.orders
    if candidates is not None:
        pvalues = family.pvalues_of(candidates)
        possible = candidates[pvalues >= min(family_level, pvalues.max())][:_BEAM_WIDTH]
        return min((failures_along(source, order, level) for order in possible), key=np.sum)

    strict = source.without_allowance()

    def score_steps(frontier: Frontier) -> ScoredSteps:
        extended = np.argsort(frontier.least_score, kind="stable")[:_BEAM_WIDTH]
        scores = np.full(frontier.members.shape, np.inf)
        for batch in source.batches(len(extended)):
            members = frontier.members[extended[batch]]
            wanted = np.isfinite(family.steps(family_level, members).cost)
            pvalues = np.clip(source.n_tests * strict.pvalues(members, wanted), MIN_PVALUE, 1)
            # The tests' p-values break the ties, and all together count less than one failure.
            tie_breaks = np.log(pvalues) / np.log(MIN_PVALUE) / (source.n_tests + 1)
            counts = ((pvalues < level) + tie_breaks).sum(axis=2)
            scores[extended[batch]] = np.where(wanted, counts, np.inf)
        scores = np.take_along_axis(scores, frontier.unplaced, axis=1)
        return ScoredSteps(scores, cost=scores)

    layers = grow(score_steps, SUM, np.inf, np.arange(family.d))
    return failures_along(source, as_lattice(layers, lambda _: 0.0).order_through(), level)
