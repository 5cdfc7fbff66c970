"""Build the lattice without visiting all 2^d sets.

The greedy order bounds the best RSS from above. The remaining conditional variances have the same
product in every order, so r of them sum to at least r times their geometric mean. A set is grown
only if its cost so far plus that bound can still be plausible.

This does the work of Algorithm 2 of Strieder and Drton (2023), arXiv:2309.04298, by the dynamic
programming over sets of Silander and Myllymäki (2006), arXiv:1206.6875.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import Rules
from jaxci.linalg import condition_on, ordered_factors
from jaxci.orderings import all_subsets
from jaxci.orderings.greedy import greedy_order, step_costs, variances_given
from jaxci.orderings.lattice import Lattice, Layer, prune, reduced_costs
from jaxci.orderings.limits import ADVICE, MAX_VARIABLES
from jaxci.precision import TIE
from jaxci.progress import Progress

_STEP_BYTES = 17  # a source, a target, a variable and a cost
_SORTING_BYTES = 60  # for each step of the level that is being built


def build_lattice(
    factor: np.ndarray, rules: Rules, slack_at: Callable[[float], float], max_memory: int
) -> Lattice:
    """Return the lattice of the orderings within ``slack_at(best)`` of the best RSS.

    ``best + slack_at(best)`` must not fall as `best` rises.
    """
    if len(factor) > MAX_VARIABLES:
        raise SearchLimitError(
            f"There are {len(factor)} variables, and this method handles at most {MAX_VARIABLES}. "
            "Use method 'robust', which takes 500. Or pass variables that are upstream of all the "
            "others, such as the first tiers, as covariates, and drop those that are downstream of "
            "the pairs that matter."
        )
    unknown = rules.before is None and rules.forbidden is None and rules.orders is None
    if unknown and all_subsets.are_few(len(factor), max_memory):
        return all_subsets.from_all_sets(factor, slack_at)
    if rules.orders is None:
        levels = _grow(factor, rules, slack_at, max_memory)
    else:
        levels = _chains(factor, rules, rules.orders, max_memory)
    rss, levels = reduced_costs(levels)
    return prune(levels, rss, slack_at(float(rss.min())))


class _Frontier(NamedTuple):
    """The sets of one size. Each field has one row a set, and r variables are not in it."""

    mask: np.ndarray  # bit k is set if variable k is a member
    spent: np.ndarray  # the least cost of placing the members
    remaining: np.ndarray  # (sets, r): the other variables
    vectors: np.ndarray  # (sets, r, r): their residuals given the set
    log_volume: np.ndarray  # the log determinant of those residuals' covariance


class _Steps(NamedTuple):
    """Steps out of a frontier, sorted by source."""

    source: np.ndarray
    column: np.ndarray  # where the variable stands among the source's remaining ones
    variable: np.ndarray
    cost: np.ndarray


class _Merged(NamedTuple):
    """The distinct sets that some steps reach, as `np.unique` returns them."""

    mask: np.ndarray
    entering: np.ndarray  # one step into each set
    target: np.ndarray  # the set that each step reaches


def _grow(
    factor: np.ndarray, rules: Rules, slack_at: Callable[[float], float], max_memory: int
) -> list[Layer]:
    """Return the levels of the sets that the limit from the greedy order cannot rule out."""
    d = len(factor)
    frontier, greedy_rss = _empty_set(factor, rules)
    limit = (greedy_rss + slack_at(greedy_rss)) * (
        1 + TIE
    )  # rounding must not cut the greedy order
    bits = np.array([1 << k for k in range(d)], frontier.mask.dtype)
    levels = []
    stored = 0  # bytes
    with Progress("Finding plausible orderings", d, "levels") as progress:
        for size in range(d):
            # 1. Each remaining variable's variance given each set; members get 0.
            own = np.einsum("brm,brm->br", frontier.vectors, frontier.vectors)
            variances = np.zeros((len(own), d))
            variances[np.arange(len(own))[:, None], frontier.remaining] = own

            # 2. The steps that could still lead to an RSS within the limit.
            hopeful = _hopeful(frontier, own, variances, rules, limit)
            count = int(np.count_nonzero(hopeful))
            stored += 2 * (variances.nbytes + _STEP_BYTES * count)  # twice, as pruning copies it
            held = stored + frontier.vectors.nbytes + _SORTING_BYTES * count
            _check_memory(held, max_memory, len(own), size, d)
            source, column = hopeful.nonzero()
            steps = _Steps(source, column, frontier.remaining[hopeful], own[hopeful])
            if rules.forbidden is not None:
                steps = _without_forbidden_parents(steps, frontier, variances, factor, rules, limit)

            # 3. Steps that reach the same set share their target.
            masks = frontier.mask[steps.source] | bits[steps.variable]
            merged = _Merged(*np.unique(masks, return_index=True, return_inverse=True))
            next_vectors = 8 * len(merged.mask) * (d - size - 1) ** 2
            _check_memory(held + next_vectors, max_memory, len(merged.mask), size + 1, d)
            source = steps.source.astype(np.int32)
            target = merged.target.astype(np.int32)
            levels.append(Layer(variances, source, target, steps.variable, steps.cost))

            # 4. Those sets are the next frontier.
            frontier = _next_frontier(frontier, own, steps, merged)
            progress.show(size + 1)
    return [*levels, _last_level(1, d)]


def _empty_set(factor: np.ndarray, rules: Rules) -> tuple[_Frontier, float]:
    """Return the first frontier, and the RSS of the greedy order."""
    d = len(factor)
    order = greedy_order(factor, rules)
    lower = ordered_factors(factor, order)  # in this order, conditioning loses the fewest digits
    variances = np.diagonal(lower) ** 2
    members = order.argsort() < np.arange(d)[:, None]
    rss = float(step_costs(factor, rules, members, np.arange(d), order, variances).sum())
    frontier = _Frontier(
        mask=np.zeros(1, np.uint64 if d <= 64 else object),
        spent=np.zeros(1),
        remaining=order[None].astype(np.uint8),
        vectors=lower[None],
        log_volume=np.log(variances).sum(keepdims=True),
    )
    return frontier, rss


def _least_rest(log_volume: np.ndarray, count: int) -> np.ndarray:
    """Return the least sum of `count` variances whose product is exp(`log_volume`)."""
    return count * np.exp(log_volume / max(count, 1))


def _hopeful(
    frontier: _Frontier, own: np.ndarray, variances: np.ndarray, rules: Rules, limit: float
) -> np.ndarray:
    """Return which of each set's remaining variables, with variances `own`, may come next."""
    rest = _least_rest(frontier.log_volume[:, None] - np.log(own), own.shape[1] - 1)
    hopeful = frontier.spent[:, None] + own + rest <= limit
    if rules.before is not None:
        hopeful &= np.take_along_axis(rules.ready(variances > 0), frontier.remaining, axis=1)
    return hopeful


def _without_forbidden_parents(
    steps: _Steps,
    frontier: _Frontier,
    variances: np.ndarray,
    factor: np.ndarray,
    rules: Rules,
    limit: float,
) -> _Steps:
    """Raise the costs to those without the forbidden edges, and drop what is then too costly."""
    log_volume = frontier.log_volume[steps.source] - np.log(steps.cost)
    rest = _least_rest(log_volume, frontier.remaining.shape[1] - 1)
    cost = step_costs(factor, rules, variances == 0, steps.source, steps.variable, steps.cost)
    affordable = frontier.spent[steps.source] + cost + rest <= limit
    return _Steps._make(field[affordable] for field in steps._replace(cost=cost))


def _next_frontier(
    frontier: _Frontier, own: np.ndarray, steps: _Steps, merged: _Merged
) -> _Frontier:
    spent = np.full(len(merged.mask), np.inf)
    np.minimum.at(spent, merged.target, frontier.spent[steps.source] + steps.cost)
    # All else depends on the set alone, so any one step into it will do.
    source = steps.source[merged.entering]
    column = steps.column[merged.entering]
    others = np.arange(own.shape[1] - 1)
    return _Frontier(
        mask=merged.mask,
        spent=spent,
        remaining=frontier.remaining[source[:, None], others + (others >= column[:, None])],
        vectors=condition_on(frontier.vectors, source, column),
        log_volume=frontier.log_volume[source] - np.log(own[source, column]),
    )


def _chains(factor: np.ndarray, rules: Rules, orders: np.ndarray, max_memory: int) -> list[Layer]:
    """Give each candidate ordering its own nodes, since shared ones would splice candidates."""
    count, d = orders.shape
    _check_memory(32 * count * d * d, max_memory, count, d, d)
    chain = np.arange(count, dtype=np.int32)
    places = np.argsort(orders, axis=1)
    squares = ordered_factors(factor, orders) ** 2
    levels = []
    for size in range(d):
        variances = squares[:, :, size:].sum(axis=2)[chain[:, None], places]
        variable = orders[:, size].astype(np.uint8)
        if rules.graphs is None:
            own = variances[chain, variable]
            cost = step_costs(factor, rules, places < size, chain, variable, own)
        else:
            cost = variances_given(factor, rules.graphs[chain, variable], variable)
        levels.append(Layer(variances, chain, chain, variable, cost))
    return [*levels, _last_level(count, d)]


def _last_level(count: int, d: int) -> Layer:
    none = np.zeros(0, np.int32)
    return Layer(np.zeros((count, d)), none, none, none.astype(np.uint8), np.zeros(0))


def _check_memory(needed: int, max_memory: int, sets: int, size: int, d: int) -> None:
    if needed > max_memory:
        raise SearchLimitError(
            f"The data leave too many orderings open: {sets:,} sets of {size} of the {d} variables "
            f"could come first, and the search would pass max_memory={max_memory:,} bytes. "
            f"{ADVICE}. Or raise max_memory, though each further variable can double the need."
        )
