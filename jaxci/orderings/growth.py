"""Grow the lattice of orderings from the empty set, one variable at a time.

Each step gets a score. An ordering's score is either the sum of its steps' scores, as the RSS is,
or the largest of them, as for a test that every step must pass. An ordering is rejected if its
score exceeds a critical value. Adding a step never lowers that score, so a set is extended only
if the best way of reaching it is not rejected yet. Most of the 2^d sets are then never visited.

This is the dynamic programming over sets of Silander and Myllymäki (2006), arXiv:1206.6875.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxci.orderings.lattice import Layer, last_layer
from jaxci.progress import Progress

# Given the members of some sets, (sets, d), it returns which variables may be placed after each.
NextVariables = Callable[[np.ndarray], np.ndarray]


class Frontier(NamedTuple):
    """The sets of one size that are to be extended. Each field has one row a set."""

    members: np.ndarray  # (sets, d)
    unplaced: np.ndarray  # (sets, r): the other variables. Each is a possible step.
    allowed: np.ndarray  # (sets, r): which of those steps the enclosing family allows
    least_score: np.ndarray  # of any way of placing the members
    # The row and the column of one step that leads here from the previous frontier. A scorer can
    # update its work from that set, instead of starting anew. None for the empty set.
    reached_by: tuple[np.ndarray, np.ndarray] | None


class ScoredSteps(NamedTuple):
    """What a scorer says of the steps out of a frontier."""

    score: np.ndarray  # (sets, r); infinite for a step that is ruled out
    cost: np.ndarray  # (sets, r): the orderings that remain are ranked by the sum of these
    variances: np.ndarray | None = None  # (sets, d), to be kept in the lattice


class Scoring(NamedTuple):
    """How the scores of an ordering's steps are combined."""

    combine: np.ufunc
    start: float  # the score before the first step


SUM = Scoring(np.add, 0.0)
WORST_STEP = Scoring(np.maximum, -np.inf)


def grow(
    score_steps: Callable[[Frontier], ScoredSteps | None],
    scoring: Scoring,
    critical: float,
    variables: np.ndarray,
    within: NextVariables | None = None,
    bit_of: Callable[[int], int] = lambda variable: variable,
) -> list[Layer]:
    """Return the layers of the sets that are reached with a score of at most `critical`.

    Parameters
    ----------
    score_steps
        It is called with each frontier in turn. It returns None to stop at a limit.
    scoring
        `SUM` or `WORST_STEP`.
    variables
        All d of them. The steps out of a set are stored in this order, which breaks ties.
    within
        The family of orderings to grow inside. Only the steps that it allows are taken.
    bit_of
        A set is identified by an integer with one bit for each member. A layer's sets are stored
        in the order of those integers, which also breaks ties.

    Returns
    -------
    list of Layer
        The last has no steps. It holds the full set, or no set if every ordering is rejected, or
        the sets at which the scorer stopped.
    """
    d = len(variables)
    bits = np.array([1 << bit_of(k) for k in range(d)], np.uint64 if d <= 64 else object)
    keys = np.zeros(1, bits.dtype)
    members = np.zeros((1, d), bool)
    unplaced = variables[None].astype(np.min_scalar_type(d))
    least_score = np.full(1, scoring.start)
    reached_by = None
    layers: list[Layer] = []
    with Progress("Finding plausible orderings", d, "variables") as progress:
        while len(members) and len(layers) < d:
            if within is None:
                allowed = np.ones(unplaced.shape, bool)
            else:
                allowed = np.take_along_axis(within(members), unplaced, axis=1)
            steps = score_steps(Frontier(members, unplaced, allowed, least_score, reached_by))
            if steps is None:
                break

            # Reject a step if even the best ordering that leads up to it has too high a score.
            score_so_far = scoring.combine(least_score[:, None], steps.score)
            passes = allowed & (score_so_far <= critical) & (steps.score < np.inf)
            source, column = passes.nonzero()
            variable = unplaced[passes]

            # Steps that reach the same set share their target.
            keys, first, target = np.unique(
                keys[source] | bits[variable], return_index=True, return_inverse=True
            )
            layers.append(
                Layer(
                    members,
                    source.astype(np.int32),
                    target.astype(np.int32),
                    variable,
                    steps.cost[passes],
                    steps.variances,
                    worst_step=score_so_far[passes] if scoring is WORST_STEP else None,
                )
            )

            # Those sets are the next frontier.
            least_score = np.full(len(keys), np.inf)
            np.minimum.at(least_score, target, score_so_far[passes])
            parent, placed = reached_by = source[first], column[first]
            members = members[parent]
            members[np.arange(len(keys)), variable[first]] = True
            others = np.arange(unplaced.shape[1] - 1)
            unplaced = unplaced[parent[:, None], others + (others >= placed[:, None])]
            progress.show(len(layers))
    return [*layers, last_layer(members)]
