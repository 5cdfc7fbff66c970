"""The lattice of the orderings whose RSS is near the best: the paper's Algorithm 2.

A step's score is the residual variance of the variable that it places, and the scores are summed.
Two bounds keep the lattice small while the best RSS is still unknown. The greedy order bounds that
RSS from above. The variances of the r variables still to be placed have the same product in every
order, so their sum is at least r times their geometric mean.
"""

from collections.abc import Callable

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import Rules
from jaxci.linalg import condition_on, ordered_factors
from jaxci.orderings import all_subsets
from jaxci.orderings.greedy import greedy_order, step_costs, variances_given
from jaxci.orderings.growth import SUM, Frontier, ScoredSteps, grow
from jaxci.orderings.lattice import Lattice, Layer, as_lattice, last_layer
from jaxci.orderings.limits import ADVICE, MAX_VARIABLES
from jaxci.precision import TIE

_STEP_BYTES = 17  # a source, a target, a variable and a cost
_SORTING_BYTES = 60  # for each step of the layer that is being built


def build_lattice(
    factor: np.ndarray, rules: Rules, slack_for_best: Callable[[float], float], max_memory: int
) -> Lattice:
    """Return the lattice of the orderings within ``slack_for_best(best)`` of the best RSS.

    ``best + slack_for_best(best)`` must not fall as `best` rises.
    """
    if len(factor) > MAX_VARIABLES:
        raise SearchLimitError(
            f"There are {len(factor)} variables, and this method handles at most {MAX_VARIABLES}. "
            "Use method 'robust', which takes 500. Or pass variables that are upstream of all the "
            "others, such as the first tiers, as covariates, and drop those that are downstream of "
            "the pairs that matter."
        )
    if rules.orders is not None:
        return as_lattice(
            _candidate_layers(factor, rules, rules.orders, max_memory), slack_for_best
        )
    nothing_known = rules.before is None and rules.forbidden is None
    if nothing_known and all_subsets.are_few(len(factor), max_memory):
        return all_subsets.from_all_sets(factor, slack_for_best)
    scorer = _ResidualVariances(factor, rules, slack_for_best, max_memory)
    within = None if rules.before is None else lambda members: rules.may_come_next(~members)
    return as_lattice(
        grow(scorer, SUM, scorer.rss_limit, scorer.greedy_order, within), slack_for_best
    )


class _ResidualVariances:
    """Scores each step by its residual variance, and refuses to pass the limit on memory."""

    def __init__(
        self,
        factor: np.ndarray,
        rules: Rules,
        slack_for_best: Callable[[float], float],
        max_memory: int,
    ) -> None:
        self._factor, self._rules, self._max_memory = factor, rules, max_memory
        self.greedy_order = order = greedy_order(factor, rules)
        lower = ordered_factors(factor, order)  # conditioning in this order loses the fewest digits
        variances = np.diagonal(lower) ** 2
        places = np.arange(len(order))
        predecessors = order.argsort() < places[:, None]
        rss = float(step_costs(factor, rules, predecessors, places, order, variances).sum())
        # The margin keeps rounding error from rejecting the greedy order itself.
        self.rss_limit = (rss + slack_for_best(rss)) * (1 + TIE)

        # For each set of the current frontier: the residuals of the r unplaced variables given the
        # set, (sets, r, r), their variances, and the log determinant of their covariance.
        self._residuals = lower[None]
        self._variances = np.einsum("brm,brm->br", self._residuals, self._residuals)
        self._log_determinant = np.log(variances).sum(keepdims=True)
        self._stored_bytes = 0  # in the finished layers
        self._peak_bytes = 0  # while the last of them was built

    def __call__(self, frontier: Frontier) -> ScoredSteps:
        if frontier.reached_by is not None:
            self._condition(frontier, *frontier.reached_by)
        count, unplaced = frontier.unplaced.shape
        by_variable = np.zeros(frontier.members.shape)
        by_variable[np.arange(count)[:, None], frontier.unplaced] = self._variances

        # The least that the variables after each step can add to the RSS.
        later = unplaced - 1
        log_product = self._log_determinant[:, None] - np.log(self._variances)
        least_rest = later * np.exp(log_product / max(later, 1))
        rss_so_far = frontier.least_score[:, None]
        passes = frontier.allowed & (rss_so_far + self._variances + least_rest <= self.rss_limit)

        steps = int(np.count_nonzero(passes))
        self._stored_bytes += 2 * (by_variable.nbytes + _STEP_BYTES * steps)  # pruning copies them
        self._peak_bytes = self._stored_bytes + self._residuals.nbytes + _SORTING_BYTES * steps
        self._require_memory(self._peak_bytes, frontier)

        score = np.where(passes, self._variances, np.inf)
        if self._rules.forbidden is not None:
            # Without its forbidden parents, a variable has a larger variance. That takes a
            # regression of its own, so it is computed only for the steps that have passed so far.
            source, variable = passes.nonzero()[0], frontier.unplaced[passes]
            score[passes] = step_costs(
                self._factor, self._rules, frontier.members, source, variable, score[passes]
            )
            score[rss_so_far + score + least_rest > self.rss_limit] = np.inf
        return ScoredSteps(score, cost=score, variances=by_variable)

    def _condition(self, frontier: Frontier, parent: np.ndarray, placed: np.ndarray) -> None:
        """Regress the variable that each set has gained out of its parent set's residuals."""
        count, unplaced = frontier.unplaced.shape
        self._require_memory(self._peak_bytes + 8 * count * unplaced**2, frontier)
        removed = np.log(self._variances[parent, placed])
        self._log_determinant = self._log_determinant[parent] - removed
        self._residuals = condition_on(self._residuals, parent, placed)
        self._variances = np.einsum("brm,brm->br", self._residuals, self._residuals)

    def _require_memory(self, needed: int, frontier: Frontier) -> None:
        count, d = frontier.members.shape
        _require_memory(needed, self._max_memory, count, d - frontier.unplaced.shape[1], d)


def _candidate_layers(
    factor: np.ndarray, rules: Rules, orders: np.ndarray, max_memory: int
) -> list[Layer]:
    """Return the layers of the user's candidate orderings.

    Each gets a chain of nodes of its own. If two shared a node, a path could begin as one and end
    as the other, which is no candidate.
    """
    count, d = orders.shape
    _require_memory(32 * count * d * d, max_memory, count, d, d)
    chain = np.arange(count, dtype=np.int32)
    places = np.argsort(orders, axis=1)
    squares = ordered_factors(factor, orders) ** 2
    layers = []
    for size in range(d):
        members = places < size
        variances = squares[:, :, size:].sum(axis=2)[chain[:, None], places]
        variable = orders[:, size].astype(np.uint8)
        if rules.graphs is None:
            cost = step_costs(factor, rules, members, chain, variable, variances[chain, variable])
        else:
            cost = variances_given(factor, rules.graphs[chain, variable], variable)
        layers.append(Layer(members, chain, chain, variable, cost, variances))
    return [*layers, last_layer(np.ones((count, d), bool))]


def _require_memory(needed: int, max_memory: int, sets: int, size: int, d: int) -> None:
    if needed > max_memory:
        raise SearchLimitError(
            f"The data leave too many orderings open: {sets:,} sets of {size} of the {d} variables "
            f"could come first, and the search would pass max_memory={max_memory:,} bytes. "
            f"{ADVICE}. Or raise max_memory, though each further variable can double the need."
        )
