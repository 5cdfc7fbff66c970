"""Upper bounds on the distance F that the rest of a segment can attain.

Take a set A that lacks the effect, and consider all the ways to continue from A until the effect is
placed. Let G(A, s) be the largest F² among them, when the steps' reduced costs and the fit's
increase in the RSS may add up to at most s. If a step has the loading c, the variance D and the
reduced cost e, then

    √G(A, s) = max over steps and z of  c z + √(1 + z²) √G(next set, s − e − D z²).

`tabulate` uses this recursion to bound G at a few equally spaced values of s, the *knots*. G is
convex in s, so the straight line between the bounds at two knots is a bound at every s between
them. Its error falls quickly as knots are added. `exponential_bound` is for slacks so large that a
table with few knots is of little use. docs/algorithm.md has the proofs.
"""

from typing import NamedTuple

import numpy as np

from jaxci.inference.likelihood_ratio.search.paths import Paths, advance, coefficients, join
from jaxci.orderings.lattice import Lattice

_BLOCK_ENTRIES = 512  # sets × knots that are computed at once; so many stay in the cache
_TINY = 1e-30  # keeps a quotient finite, and changes no bound
# The rates λ that `exponential_bound` tries, in units of (d − 1) / (the lattice's slack). At the
# best rate, λs is about the number of steps that share the slack s. The large rates are for the
# adjustment sets whose own slack is only a small part of the lattice's.
_RATES = np.array([0.25, 0.5, 0.85, 1.5, 3])


class LinearBound(NamedTuple):
    """The line slope · (s − offset), which lies above G between two knots."""

    slope: np.ndarray
    offset: np.ndarray


class BoundTable(NamedTuple):
    """Upper bounds on G at s = 0, spacing, 2 · spacing, …, with one convex row for each set."""

    row: np.ndarray  # (nodes,); row 0 is a placeholder for the sets outside the table
    spacing: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, knots + 1)

    @property
    def knots(self) -> int:
        """The number of knots after 0."""
        return self.values.shape[1] - 1

    def line(self, row: np.ndarray, low: np.ndarray | int, high: np.ndarray | int) -> LinearBound:
        """Return the line through a row's values at the knots `low` and `high`."""
        spacing = self.spacing[row]
        start = self.values[row, low]
        slope = (self.values[row, high] - start) / ((high - low) * spacing)
        return LinearBound(slope, offset=np.maximum(low * spacing - start / slope, 0))


def tabulate(lattice: Lattice, effect: int, in_table: np.ndarray, knots: int) -> BoundTable:
    """Bound G on the sets that `in_table` marks, which hold a cause and lack the effect."""
    # No path has more slack at a set than the best ordering through that set. The lower limit keeps
    # the knots of a barely plausible set far enough apart that rounding cannot spoil its lines.
    last_knot = np.maximum(
        lattice.slack - lattice.least_excess[in_table], 1e-4 * lattice.slack + 1e-100
    )
    spacing = np.append(1.0, last_knot / knots)
    table = BoundTable(
        row=in_table.cumsum() * in_table,
        spacing=spacing,
        values=spacing[:, None] * np.arange(knots + 1),
    )
    size = max(1, _BLOCK_ENTRIES // knots)
    # The recursion needs the bounds of the next layer, so the largest sets come first.
    for layer in reversed(range(1, lattice.d)):
        first, last = lattice.first_node[layer : layer + 2]
        nodes = first + in_table[first:last].nonzero()[0]
        for start in range(0, len(nodes), size):
            block = nodes[start : start + size]
            table.values[table.row[block], 1:] = _make_convex(
                _apply_recursion(table, lattice, effect, block)
            )
    return table


class _Continuations(NamedTuple):
    """The ways in which the recursion's maximum could be attained.

    Each is for one set and one knot. It consists of a step out of that set, and a range of knots
    for the slack that remains for the later steps.
    """

    entry: np.ndarray  # the set and the knot, as a flat index
    slack: np.ndarray  # the knot's s, minus the step's reduced cost
    loading: np.ndarray
    variance: np.ndarray
    next_row: np.ndarray  # the table's row for the set that the step leads to
    low: np.ndarray  # the knot of that row at which the range starts

    def take(self, rows: np.ndarray) -> "_Continuations":
        return _Continuations._make([field[rows] for field in self])


def _apply_recursion(
    table: BoundTable, lattice: Lattice, effect: int, nodes: np.ndarray
) -> np.ndarray:
    """Return a bound on G at each knot of each of the `nodes`: (nodes, knots)."""
    owner, steps = lattice.steps_from(nodes)
    loadings, variances = coefficients(lattice, effect, steps)
    step, knot = np.indices((len(steps), table.knots)).reshape(2, -1)
    spacing = table.spacing[table.row[nodes[owner]]]
    ways = _Continuations(
        entry=owner[step] * table.knots + knot,
        slack=spacing[step] * (knot + 1) - lattice.reduced_cost[steps][step],
        loading=loadings[step],
        variance=variances[step],
        next_row=table.row[lattice.target[steps]][step],
        low=np.zeros(len(step), int),
    )
    values = np.zeros(len(nodes) * table.knots)

    # 1. The step that places the effect has c² = D, so its F² equals its slack.
    places_effect = (lattice.variable[steps] == effect)[step]
    np.maximum.at(values, ways.entry[places_effect], ways.slack[places_effect])
    ways = ways.take((~places_effect & (ways.slack >= 0)).nonzero()[0])

    # 2. For the other steps, narrow the ranges down until each lies between adjacent knots.
    width = table.knots
    for part_width in _part_widths(table.knots):
        ways = _narrow_ranges(table, ways, values, width, part_width)
        width = part_width

    # 3. Within such a range, a line bounds the next set's G. Bound the F² of the best division of
    # the slack between the step and that line.
    line = table.line(ways.next_row, ways.low, ways.low + 1)
    to_divide = np.maximum(ways.slack - line.offset, 0)
    step_slope = ways.loading**2 / ways.variance
    joint_slope = two_term_bound(step_slope, line.slope, to_divide / ways.variance)
    np.maximum.at(values, ways.entry, to_divide * joint_slope)
    return values.reshape(len(nodes), table.knots)


def _part_widths(knots: int) -> list[int]:
    """Return the widths of the successively smaller ranges. Each divides the one before."""
    return [width for width in (16, 4) if 2 * width <= knots] + [1]


def _narrow_ranges(
    table: BoundTable, ways: _Continuations, values: np.ndarray, width: int, part_width: int
) -> _Continuations:
    """Cut ranges of `width` knots into parts, and return the parts that could hold the maximum.

    For each part, take the largest z that it allows, which leaves the later steps the slack at the
    part's lower end. With the next set's bound at that end, the recursion gives a value that it
    attains, and `values` is raised to it. With the next set's bound at the upper end, it gives an
    upper bound for the whole part. A part is dropped if that is below `values`.
    """
    # Axes: part, continuation.
    ends = np.minimum(ways.low + np.arange(0, width + part_width, part_width)[:, None], table.knots)
    low = ends[:-1]
    increase = ways.slack - table.spacing[ways.next_row] * low
    first_term, multiplier = _step_terms(ways.loading, ways.variance, increase)
    rest = np.sqrt(table.values.take(ways.next_row * (table.knots + 1) + ends))

    attained = (first_term + multiplier * rest[:-1]).max(axis=0)
    np.maximum.at(values, ways.entry, attained**2)
    could_be_best = first_term + multiplier * rest[1:] >= np.sqrt(values)[ways.entry]
    part, kept = (could_be_best & (increase >= 0) & (low < table.knots)).nonzero()
    return ways.take(kept)._replace(low=low[part, kept])


def _step_terms(
    loading: np.ndarray, variance: np.ndarray, increase: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return c z and √(1 + z²) for the z with D z² = `increase`, or zeros if that is negative."""
    z_squared = np.maximum(increase, 0) / variance
    return np.sqrt(z_squared) * loading, np.sqrt(1 + z_squared) * (increase >= 0)


def _make_convex(values: np.ndarray) -> np.ndarray:
    """Raise each increment along a row to the largest one before it.

    No value falls, so the row is still an upper bound, and it becomes convex like G.
    """
    increments = values.copy()
    increments[:, 1:] -= values[:, :-1]
    return np.maximum.accumulate(increments, axis=1).cumsum(axis=1)


def two_term_bound(step_slope: np.ndarray, rest_slope: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return a tight bound on the maximum over 0 ≤ t ≤ 1 of (√(a t) + √(U (1 − t)(1 + β t)))².

    This is F² per unit of slack, if one step takes the share t of the slack and the later steps
    take the rest. Here a is `step_slope`, the step's c² / D. U is `rest_slope`, the slope of the
    line that bounds the later steps. β is `ratio`, the slack over D.

    By the Cauchy-Schwarz inequality the maximum is at most (a/μ + U)(1 + β τ²), with
    μ = 1 − β + 2βτ, for every τ that makes μ positive. Equality holds where
    τ μ² = (a/U)(1 − τ)(1 + βτ). Newton's method approaches that τ from above, so every iterate
    gives a valid bound.
    """
    relative_slope = step_slope / rest_slope + _TINY
    beta = ratio + _TINY
    # τ is stored as its distance x from the least admissible value, to avoid cancellation in μ.
    least_tau = np.maximum(0.5 - 0.5 / beta, 0)
    least_mu = np.maximum(1 - beta, 0)

    # To start, bound x from above. The right side of the equation is at most `peak`. The left side
    # is (least τ + x)(least μ + 2βx)², and no term of its expansion can exceed `peak` either.
    peak = relative_slope * (1 + beta * least_tau**2)
    scaled_peak = peak / (4 * beta**2)
    with np.errstate(divide="ignore"):
        x = np.minimum(peak / least_mu**2, np.sqrt(scaled_peak / least_tau))
    x = np.minimum(x, np.minimum(np.cbrt(scaled_peak), 1 - least_tau))

    for _ in range(3):
        tau = least_tau + x
        mu = least_mu + 2 * beta * x
        residual = tau * mu**2 - relative_slope * (1 - tau) * (1 + beta * tau)
        derivative = mu * (mu + 4 * beta * tau + relative_slope)
        x = np.maximum(x - residual / derivative, x / 8)  # rounding must not make μ negative
    tau = least_tau + x
    mu = least_mu + 2 * beta * x
    return rest_slope * (relative_slope / mu + 1) * (1 + beta * tau**2)


def finish_greedily(
    table: BoundTable, lattice: Lattice, effect: int, paths: Paths, slack: np.ndarray
) -> Paths:
    """Finish each path by the steps that the table rates best within `slack`.

    The result is a guess at the path's best completion.
    """
    finished = []
    shares = np.linspace(0, 1, 4 * table.knots + 1)
    while paths.size:
        # Axes: step, share of the slack that remains for the later steps.
        owner, steps = lattice.steps_from(paths.node)
        available = slack[owner] - lattice.reduced_cost[steps]
        for_later = np.maximum(available, 0)[:, None] * shares
        loadings, variances = coefficients(lattice, effect, steps)
        increase = available[:, None] - for_later
        first_term, multiplier = _step_terms(loadings[:, None], variances[:, None], increase)
        rest = _interpolate(table, table.row[lattice.target[steps]], for_later)
        rest[lattice.variable[steps] == effect] = 0
        distance = np.nan_to_num(first_term + multiplier * np.sqrt(rest))
        # A step that exceeds the slack is never chosen, as each set has one with reduced cost 0.
        distance[available < 0] = -np.inf

        ranking = np.lexsort((-distance.max(axis=1), owner))
        best = ranking[owner.searchsorted(np.arange(paths.size))]
        paths = advance(lattice, paths, owner[best], steps[best])
        slack = for_later[best, distance[best].argmax(axis=1)]
        places_effect = lattice.variable[steps[best]] == effect
        finished.append(paths.take(places_effect))
        paths = paths.take(~places_effect)
        slack = slack[~places_effect]
    return join([*finished, paths])


def _interpolate(table: BoundTable, row: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Interpolate some rows of the table linearly, at slacks of shape (rows, ·)."""
    position = slack / table.spacing[row, None]
    low = np.minimum(position.astype(int), table.knots - 1)
    start = table.values[row[:, None], low]
    return start + (position - low) * (table.values[row[:, None], low + 1] - start)


@np.errstate(over="ignore")  # an overflow gives an infinite bound, which is valid
def exponential_bound(lattice: Lattice, effect: int, paths: Paths) -> np.ndarray:
    """Return an upper bound on F for each of some empty paths.

    At a large slack s, F grows like a high power of s. Straight lines approximate that badly, and
    an exponential does well. For any rate λ > 0, F ≤ K(A) exp(λs/2) on every way from the set A to
    the effect. K is 0 once the effect is placed. With t = λD,

        K(A) = max over steps of  exp(−λe/2) (c u + K(next set) w),

    where u and w are the maxima over z of z exp(−tz²/2) and of √(1 + z²) exp(−tz²/2).
    """
    rates = _RATES[:, None] * (lattice.d - 1) / lattice.slack
    factors = np.zeros((len(rates), len(lattice.least_excess)))  # K, for each rate and set
    # The recursion needs the factors of the next layer, so the largest sets come first.
    for layer in reversed(range(1, lattice.d)):
        first, last = lattice.first_node[layer : layer + 2]
        nodes = first + np.flatnonzero(~lattice.members[first:last, effect])
        owner, steps = lattice.steps_from(nodes)
        loadings, variances = coefficients(lattice, effect, steps)
        t = rates * variances
        u = 1 / np.sqrt(np.e * t)
        clipped = np.minimum(t, 1)  # for t ≥ 1 the maximum is at z = 0, and w is 1
        w = np.sqrt(np.exp(clipped - 1) / clipped)
        discount = np.exp(-rates * lattice.reduced_cost[steps] / 2)
        by_step = discount * (loadings * u + factors[:, lattice.target[steps]] * w)
        first_steps = owner.searchsorted(np.arange(len(nodes)))
        factors[:, nodes] = np.maximum.reduceat(by_step, first_steps, axis=1)
    return np.asarray((factors[:, paths.node] * np.exp(rates * paths.slack / 2)).min(axis=0))
