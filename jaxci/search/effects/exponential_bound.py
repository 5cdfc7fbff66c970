"""A quick bound on F, for slacks so large that a coarse table is of little use.

There F grows like a high power of the slack s, which chords follow badly and an exponential well.
For any rate λ > 0, F ≤ K(A) exp(λs/2) on every way from the set A to the effect. K is 0 once the
effect is placed. For a step with loading c, variance D and regret e, and with t = λD,

    K(A) = max over steps of  exp(−λe/2) (c u + K(next set) w),

where u and w are the maxima over z of z exp(−tz²/2) and of √(1 + z²) exp(−tz²/2).
docs/algorithm.md has the proof, under "Work".
"""

import numpy as np

from jaxci.search.effects.paths import Paths, coefficients
from jaxci.search.orderings.lattice import Lattice

# The best λs is about the number of steps that share the slack. These are λ times the whole slack,
# over d − 1. The large ones serve the roots whose regret leaves little of it.
_RATES = np.array([0.25, 0.5, 0.85, 1.5, 3])


@np.errstate(over="ignore")  # what overflows is unbounded
def largest_reach(lattice: Lattice, effect: int, paths: Paths) -> np.ndarray:
    """Return a bound on F for each path that has no step yet."""
    rates = _RATES[:, None] * (lattice.d - 1) / lattice.slack
    factors = np.zeros((len(rates), len(lattice.detour)))  # K, for each rate and set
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
        discount = np.exp(-rates * lattice.regret[steps] / 2)
        by_step = discount * (loadings * u + factors[:, lattice.target[steps]] * w)
        first_steps = owner.searchsorted(np.arange(len(nodes)))
        factors[:, nodes] = np.maximum.reduceat(by_step, first_steps, axis=1)
    return np.asarray((factors[:, paths.node] * np.exp(rates * paths.slack / 2)).min(axis=0))
