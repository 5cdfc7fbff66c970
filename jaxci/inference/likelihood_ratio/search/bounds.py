"""Upper bounds on how far the rest of a stretch can move the effect.

For a set A that lacks the effect, let G(A, s) be the largest F² over all ways on to the effect
that spend at most s, on regrets and on the fit together. With a step's loading c, variance D and
regret e,

    √G(A, s) = max over steps and z of  c z + √(1 + z²) √G(next set, s − e − D z²).

G is convex in s. So the chords between upper bounds at a few *knots* bound it everywhere, with an
error that falls quickly as knots are added. `tabulate` finds them. `exponential_bound` is for
slacks so large that a coarse table is of little use. docs/algorithm.md has the proofs.
"""

from typing import NamedTuple

import numpy as np

from jaxci.inference.likelihood_ratio.search.paths import Paths, advance, coefficients, join
from jaxci.orderings.lattice import Lattice

_BLOCK_CELLS = 512  # sets × knots; a block stays in the cache
_TINY = 1e-30  # keeps a quotient finite, and changes no bound
# The best λs is about the number of steps that share the slack. These are λ times the whole slack,
# over d − 1. The large ones serve the roots whose regret leaves little of it.
_RATES = np.array([0.25, 0.5, 0.85, 1.5, 3])


class Chord(NamedTuple):
    """The line slope · (s − offset)."""

    slope: np.ndarray
    offset: np.ndarray


class BoundTable(NamedTuple):
    """Upper bounds on G at s = 0, spacing, 2 · spacing, …, convex along each row."""

    row: np.ndarray  # (nodes,); row 0 is a placeholder for the sets outside the table
    spacing: np.ndarray  # (rows,)
    values: np.ndarray  # (rows, knots + 1)

    @property
    def knots(self) -> int:
        """The number of knots after 0."""
        return self.values.shape[1] - 1

    def chord(self, row: np.ndarray, low: np.ndarray | int, high: np.ndarray | int) -> Chord:
        """Return the line that bounds G between two knots."""
        spacing = self.spacing[row]
        start = self.values[row, low]
        slope = (self.values[row, high] - start) / ((high - low) * spacing)
        return Chord(slope, offset=np.maximum(low * spacing - start / slope, 0))


def tabulate(lattice: Lattice, effect: int, inside: np.ndarray, knots: int) -> BoundTable:
    """Bound G on the sets marked `inside`: those between a cause and the effect."""
    # No path has more slack at a set than this. The floor keeps the chords of a barely plausible
    # set clear of rounding error.
    top = np.maximum(lattice.slack - lattice.least_excess[inside], 1e-4 * lattice.slack + 1e-100)
    spacing = np.append(1.0, top / knots)
    table = BoundTable(
        row=inside.cumsum() * inside,
        spacing=spacing,
        values=spacing[:, None] * np.arange(knots + 1),
    )
    size = max(1, _BLOCK_CELLS // knots)
    # The recursion reads the next sets, so the largest come first.
    for level in reversed(range(1, lattice.d)):
        first, last = lattice.first_node[level : level + 2]
        nodes = first + inside[first:last].nonzero()[0]
        for start in range(0, len(nodes), size):
            block = nodes[start : start + size]
            table.values[table.row[block], 1:] = _convex(_recurse(table, lattice, effect, block))
    return table


class _Candidates(NamedTuple):
    """Ways that could attain G. Each takes one step, at one knot of the set that it leaves."""

    cell: np.ndarray  # that set and knot, as a flat index
    slack: np.ndarray  # after the step's regret
    loading: np.ndarray
    variance: np.ndarray
    next_row: np.ndarray
    low: np.ndarray  # the slack that it passes on lies in a range that starts at this knot

    def take(self, rows: np.ndarray) -> "_Candidates":
        return _Candidates._make([field[rows] for field in self])


def _recurse(table: BoundTable, lattice: Lattice, effect: int, nodes: np.ndarray) -> np.ndarray:
    """Apply the recursion at each knot of each of the `nodes`: (nodes, knots)."""
    owner, steps = lattice.steps_from(nodes)
    loadings, variances = coefficients(lattice, effect, steps)
    step, knot = np.indices((len(steps), table.knots)).reshape(2, -1)
    spacing = table.spacing[table.row[nodes[owner]]]
    candidates = _Candidates(
        cell=owner[step] * table.knots + knot,
        slack=spacing[step] * (knot + 1) - lattice.reduced_cost[steps][step],
        loading=loadings[step],
        variance=variances[step],
        next_row=table.row[lattice.target[steps]][step],
        low=np.zeros(len(step), int),
    )
    values = np.zeros(len(nodes) * table.knots)

    # 1. The step that places the effect has F² = s.
    arrives = (lattice.variable[steps] == effect)[step]
    np.maximum.at(values, candidates.cell[arrives], candidates.slack[arrives])
    candidates = candidates.take((~arrives & (candidates.slack >= 0)).nonzero()[0])

    # 2. Narrow down what the other steps pass on, until each range lies between adjacent knots.
    width = table.knots
    for stride in _strides(table.knots):
        candidates = _narrow(table, candidates, values, width, stride)
        width = stride

    # 3. Bound the best split of the slack between the step and that range's chord.
    chord = table.chord(candidates.next_row, candidates.low, candidates.low + 1)
    budget = np.maximum(candidates.slack - chord.offset, 0)
    own = candidates.loading**2 / candidates.variance
    gains = gain(own, chord.slope, budget / candidates.variance)
    np.maximum.at(values, candidates.cell, budget * gains)
    return values.reshape(len(nodes), table.knots)


def _strides(knots: int) -> list[int]:
    """Return the widths of the ever smaller ranges. Each divides the one before."""
    return [stride for stride in (16, 4) if 2 * stride <= knots] + [1]


def _narrow(
    table: BoundTable, candidates: _Candidates, values: np.ndarray, width: int, stride: int
) -> _Candidates:
    """Cut ranges of `width` knots into parts of `stride`, and return those that could attain G.

    Let the step take the z that passes on just a part's lower end. With the rest's value there, it
    gives a value that is attained, and raises `values`. With the rest's value at the upper end, it
    gives a bound on the whole part.
    """
    # Axes: part, candidate.
    ends = np.minimum(candidates.low + np.arange(0, width + stride, stride)[:, None], table.knots)
    low = ends[:-1]
    increase = candidates.slack - table.spacing[candidates.next_row] * low
    first_term, growth = _terms(candidates.loading, candidates.variance, increase)
    rest = np.sqrt(table.values.take(candidates.next_row * (table.knots + 1) + ends))

    attained = (first_term + growth * rest[:-1]).max(axis=0)
    np.maximum.at(values, candidates.cell, attained**2)
    hopeful = first_term + growth * rest[1:] >= np.sqrt(values)[candidates.cell]
    part, kept = (hopeful & (increase >= 0) & (low < table.knots)).nonzero()
    return candidates.take(kept)._replace(low=low[part, kept])


def _terms(
    loading: np.ndarray, variance: np.ndarray, increase: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return c z and √(1 + z²) where D z² = `increase`, or zeros where the cost is negative."""
    square = np.maximum(increase, 0) / variance
    return np.sqrt(square) * loading, np.sqrt(1 + square) * (increase >= 0)


def _convex(values: np.ndarray) -> np.ndarray:
    """Raise each rise to the one before it. That keeps the bound, and makes it convex like G."""
    rises = values.copy()
    rises[:, 1:] -= values[:, :-1]
    return np.maximum.accumulate(rises, axis=1).cumsum(axis=1)


def gain(own: np.ndarray, rest: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Bound the maximum over 0 ≤ t ≤ 1 of (√(a t) + √(U (1 − t)(1 + β t)))², tightly.

    Here a is `own`, U is `rest` and β is `ratio`. By Cauchy-Schwarz the maximum is at most
    (a/μ + U)(1 + β τ²), with μ = 1 − β + 2βτ, for every τ that makes μ positive. Equality holds at
    the root of τ μ² − (a/U)(1 − τ)(1 + βτ). Newton's steps approach it from above, so they can stop
    anywhere.
    """
    share = own / rest + _TINY
    beta = ratio + _TINY
    # τ is held as its distance x from the least admissible value, so that μ never cancels.
    least_tau = np.maximum(0.5 - 0.5 / beta, 0)
    least_mu = np.maximum(1 - beta, 0)

    # At the root τ μ² ≤ `peak`, the largest value of the second term. Each part of
    # τ μ² = (least τ + x)(least μ + 2βx)² by itself then bounds x from above.
    peak = share * (1 + beta * least_tau**2)
    scaled_peak = peak / (4 * beta**2)
    with np.errstate(divide="ignore"):
        x = np.minimum(peak / least_mu**2, np.sqrt(scaled_peak / least_tau))
    x = np.minimum(x, np.minimum(np.cbrt(scaled_peak), 1 - least_tau))

    for _ in range(3):
        tau = least_tau + x
        mu = least_mu + 2 * beta * x
        miss = tau * mu**2 - share * (1 - tau) * (1 + beta * tau)
        derivative = mu * (mu + 4 * beta * tau + share)
        x = np.maximum(x - miss / derivative, x / 8)  # rounding must not make μ negative
    tau = least_tau + x
    mu = least_mu + 2 * beta * x
    return rest * (share / mu + 1) * (1 + beta * tau**2)


def follow(
    table: BoundTable, lattice: Lattice, effect: int, paths: Paths, slack: np.ndarray
) -> Paths:
    """Guess each path's best ending within `slack`, by the steps that attain the table's values."""
    finished = []
    shares = np.linspace(0, 1, 4 * table.knots + 1)
    while paths.size:
        # Axes: step, share of the slack that it passes on.
        owner, steps = lattice.steps_from(paths.node)
        available = slack[owner] - lattice.reduced_cost[steps]
        passed_on = np.maximum(available, 0)[:, None] * shares
        loadings, variances = coefficients(lattice, effect, steps)
        increase = available[:, None] - passed_on
        first_term, growth = _terms(loadings[:, None], variances[:, None], increase)
        rest = _interpolate(table, table.row[lattice.target[steps]], passed_on)
        rest[lattice.variable[steps] == effect] = 0
        reach = np.nan_to_num(first_term + growth * np.sqrt(rest))
        reach[available < 0] = -1  # each set has a step without regret, which beats this

        ranking = np.lexsort((-reach.max(axis=1), owner))
        best = ranking[owner.searchsorted(np.arange(paths.size))]
        paths = advance(lattice, paths, owner[best], steps[best])
        slack = passed_on[best, reach[best].argmax(axis=1)]
        arrived = lattice.variable[steps[best]] == effect
        finished.append(paths.take(arrived))
        paths = paths.take(~arrived)
        slack = slack[~arrived]
    return join([*finished, paths])


def _interpolate(table: BoundTable, row: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return the chords' values at slacks of shape (rows, ·)."""
    place = slack / table.spacing[row, None]
    low = np.minimum(place.astype(int), table.knots - 1)
    start = table.values[row[:, None], low]
    return start + (place - low) * (table.values[row[:, None], low + 1] - start)


@np.errstate(over="ignore")  # what overflows is unbounded
def exponential_bound(lattice: Lattice, effect: int, paths: Paths) -> np.ndarray:
    """Return a bound on F for each path that has no step yet.

    At a large slack s, F grows like a high power of s, which chords follow badly and an exponential
    well. For any rate λ > 0, F ≤ K(A) exp(λs/2) on every way from the set A to the effect. K is 0
    once the effect is placed. With t = λD,

        K(A) = max over steps of  exp(−λe/2) (c u + K(next set) w),

    where u and w are the maxima over z of z exp(−tz²/2) and of √(1 + z²) exp(−tz²/2).
    """
    rates = _RATES[:, None] * (lattice.d - 1) / lattice.slack
    factors = np.zeros((len(rates), len(lattice.least_excess)))  # K, for each rate and set
    # The recursion reads the next sets, so the largest come first.
    for size in reversed(range(1, lattice.d)):
        first, last = lattice.first_node[size : size + 2]
        nodes = first + np.flatnonzero(lattice.variances[first:last, effect] > 0)
        owner, steps = lattice.steps_from(nodes)
        loadings, variances = coefficients(lattice, effect, steps)
        t = rates * variances
        u = 1 / np.sqrt(np.e * t)
        capped = np.minimum(t, 1)  # from t = 1 on, w is attained at z = 0
        w = np.sqrt(np.exp(capped - 1) / capped)
        discount = np.exp(-rates * lattice.reduced_cost[steps] / 2)
        by_step = discount * (loadings * u + factors[:, lattice.target[steps]] * w)
        first_steps = owner.searchsorted(np.arange(len(nodes)))
        factors[:, nodes] = np.maximum.reduceat(by_step, first_steps, axis=1)
    return np.asarray((factors[:, paths.node] * np.exp(rates * paths.slack / 2)).min(axis=0))
