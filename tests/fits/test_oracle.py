"""What the fits are compared with: SciPy on the paper's objective, and paths listed one by one.

Nothing here imports jaxci. The other files here use four variables wherever they can, so
that they share compiled programs.
"""

from itertools import combinations, pairwise

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

D = 4
# For programs that a test jits itself: compiling takes far longer than running them.
QUICK = {"xla_backend_optimization_level": 0}

# On these problems, BFGS from the unrestricted fit stops at `local_minimum`. ψ is the total effect
# of variable 0 on variable 1.
TRAP_ORDER = [0, 2, 3, 1]
TRAPS = [
    {
        "psi": 2.299,
        "rss": 55.016112341,
        "local_minimum": 55.137323618,
        "cov": [
            [49.062, 1.8787, 7.631, 1.2368],
            [1.8787, 0.6468, 0.7332, 0.0497],
            [7.631, 0.7332, 2.5167, 0.242],
            [1.2368, 0.0497, 0.242, 0.0553],
        ],
    },
    {
        "psi": 0.975,
        "rss": 21.973434783,
        "local_minimum": 22.047299669,
        "cov": [
            [19.5161, 1.2684, 0.8815, 1.9318],
            [1.2684, 0.3234, 0.1512, 0.1239],
            [0.8815, 0.1512, 0.1301, 0.121],
            [1.9318, 0.1239, 0.121, 0.7604],
        ],
    },
]


def random_cov(seed, spread=0.5):
    """A covariance whose error deviations differ by factors of about exp(spread)."""
    rng = np.random.default_rng(seed)
    weights = np.tril(rng.normal(scale=0.7, size=(D, D)), -1)
    root = np.linalg.inv(np.eye(D) - weights) * np.exp(spread * rng.normal(size=D))
    root = root[rng.permutation(D)]
    return root @ root.T


def allowed_edges(order):
    place = np.argsort(order)
    return place[:, None] > place


def rss_of(weights, cov):
    residual = np.eye(len(cov)) - weights
    return np.trace(residual @ cov @ residual.T)


def regressions(cov, edges):
    """The unrestricted fit of a graph."""
    weights = np.zeros_like(cov)
    for k, parents in enumerate(edges):
        weights[k, parents] = np.linalg.solve(cov[np.ix_(parents, parents)], cov[parents, k])
    return weights


def path_effect(weights, order, cause, effect, counts=lambda between: True):
    """Sum the products along each directed path whose inner variables `counts` accepts."""
    order = list(order)
    if order.index(effect) < order.index(cause):
        return 0.0
    inner = order[order.index(cause) + 1 : order.index(effect)]
    subsets = (s for size in range(len(inner) + 1) for s in combinations(inner, size))
    return sum(
        np.prod([weights[b, a] for a, b in pairwise((cause, *between, effect))])
        for between in subsets
        if counts(between)
    )


def two_derivatives(function):
    """Return a function of the value and two derivatives in the first argument, a scalar."""
    first = jax.jacrev(function)
    return lambda *arguments: (
        function(*arguments),
        *jax.jvp(lambda x: first(x, *arguments[1:]), arguments[:1], (1.0,)),
    )


def _fill(edges, values):
    weights = np.zeros(edges.shape)
    weights[edges] = values
    return weights


def _starts(cov, edges, count):
    centre = regressions(cov, edges)[edges]
    return [centre, *(centre + np.random.default_rng(0).normal(size=(count - 1, len(centre))))]


def least_rss(cov, order, cause, effect, psi, starts=5):
    """Minimise the paper's objective, in which the constraint fixes the direct edge."""
    edges = allowed_edges(order)

    def objective(values):
        weights = _fill(edges, values)
        weights[effect, cause] = 0
        weights[effect, cause] = psi - np.linalg.inv(np.eye(len(cov)) - weights)[effect, cause]
        return rss_of(weights, cov)

    return min(minimize(objective, x, method="BFGS").fun for x in _starts(cov, edges, starts))


def constrained_minimum(cov, edges, objective, constraint, kind, starts=6):
    """The best feasible value that SLSQP finds. Both functions take the weight matrix."""
    rule = {"type": kind, "fun": lambda x: constraint(_fill(edges, x))}
    results = [
        minimize(
            lambda x: objective(_fill(edges, x)), start, method="SLSQP", constraints=rule, tol=1e-12
        )
        for start in _starts(cov, edges, starts)
    ]
    misses = [rule["fun"](result.x) for result in results]
    return min(
        result.fun
        for result, miss in zip(results, misses, strict=True)
        if miss > -1e-9 and (kind == "ineq" or miss < 1e-9)
    )


@pytest.mark.parametrize("trap", TRAPS)
def test_the_oracle_escapes_a_local_minimum(trap):
    rss = least_rss(np.array(trap["cov"]), TRAP_ORDER, 0, 1, trap["psi"])
    assert rss == pytest.approx(trap["rss"], abs=1e-6)
    assert rss < trap["local_minimum"] - 0.05
