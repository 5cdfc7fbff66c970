"""Regions by brute force: every ordering, SciPy, several starts. It uses nothing from jaxci."""

import itertools

import numpy as np
from scipy import optimize, stats


def covariance(rows):
    return np.cov(np.asarray(rows, float).T, bias=True)


def complete(order):
    place = np.argsort(order)
    return place[:, None] > place


def all_graphs(d):
    return [complete(order) for order in itertools.permutations(range(d))]


def least_squares(cov, edges):
    weights = np.zeros_like(cov)
    for k, parents in enumerate(edges):
        weights[k, parents] = np.linalg.solve(cov[np.ix_(parents, parents)], cov[parents, k])
    return weights


def rss(cov, weights):
    rest = np.eye(len(cov)) - weights
    return np.trace(rest @ cov @ rest.T)


def best_rss(cov, graphs):
    return min(rss(cov, least_squares(cov, edges)) for edges in graphs)


def paths(weights):
    return sum(np.linalg.matrix_power(weights, m) for m in range(len(weights)))


def restricted_rss(cov, edges, i, j, psi):
    """The paper's objective: B[j, i] is ψ less the longer paths."""
    free = edges.copy()
    free[j, i] = False

    def objective(values):
        weights = np.zeros_like(cov)
        weights[free] = values
        total = np.linalg.inv(np.eye(len(cov)) - weights)
        weights[j, i] = psi - total[j, i]
        slope = 2 * (weights - np.eye(len(cov))) @ cov
        return rss(cov, weights), (slope - slope[j, i] * np.outer(total[j], total[:, i]))[free]

    start = least_squares(cov, edges)[free]
    if not free.any():
        return objective(start)[0]
    shifts = np.random.default_rng(0).normal(size=(3, len(start))) * [[0], [0.5], [1.5]]
    options = {"gtol": 1e-8}
    return min(
        optimize.minimize(objective, start + s, jac=True, options=options).fun for s in shifts
    )


def union(intervals):
    merged = []
    for low, high in sorted(map(tuple, intervals)):
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    return merged


def with_zero(intervals, zero):
    return union(intervals), bool(zero or any(low <= 0 <= high for low, high in intervals))


def total_effect_region(cov, i, j, limit, zero_limit, graphs=None):
    """Invert the test under each complete graph, one endpoint at a time."""
    intervals, zero = [], False
    for edges in graphs or all_graphs(len(cov)):
        weights = least_squares(cov, edges)
        if not edges[j, i]:
            zero |= rss(cov, weights) <= zero_limit
        elif rss(cov, weights) <= limit:

            def miss(psi, edges=edges):
                return restricted_rss(cov, edges, i, j, psi) - limit

            centre, ends = paths(weights)[j, i], []
            for side in (-1, 1):
                inner, step = centre, 0.25
                while miss(centre + side * step) < 0:
                    inner, step = centre + side * step, 2 * step
                ends.append(optimize.brentq(miss, inner, centre + side * step, xtol=1e-9))
            intervals.append(ends)
    return with_zero(intervals, zero)


def lrt_limit(best, n, d, dof, alpha=0.05):
    return best * np.exp((stats.chi2.isf(alpha, dof) if dof else 0) / (n * d))


def lrt_region(cov, n, i, j, alpha=0.05, graphs=None):
    d = len(cov)
    best = best_rss(cov, graphs or all_graphs(d))
    limits = (lrt_limit(best, n, d, dof, alpha) for dof in (d, d - 1))
    return total_effect_region(cov, i, j, *limits, graphs)


def split_limit(rows, covariates, evaluate, graphs, alpha=0.05):
    """Return the evaluation rows' covariance and the split LRT's limit on the RSS."""
    design, d = np.column_stack([np.ones(len(rows)), covariates]), rows.shape[1]
    slopes = np.linalg.lstsq(design[~evaluate], rows[~evaluate])[0]
    residuals = rows - design @ slopes
    trained = covariance(residuals[~evaluate])
    weights = min((least_squares(trained, g) for g in graphs), key=lambda b: rss(trained, b))
    errors = residuals[evaluate] @ (np.eye(d) - weights).T
    likelihood = stats.norm.logpdf(errors, scale=np.sqrt(rss(trained, weights) / d)).sum()
    limit = d / (2 * np.pi) * np.exp(-2 * (likelihood + np.log(alpha)) / errors.size - 1)
    own = np.linalg.lstsq(design[evaluate], rows[evaluate])[0]
    return covariance(rows[evaluate] - design[evaluate] @ own), limit


def values_within(cov, edges, target, limit, bounds=None, rules=()):
    """Return a target's extremes over one graph's fits within a limit, or None if it has none.

    `bounds` maps edges to their limits. `rules` are pairs of "eq" or "ineq" and a function of B.
    """
    fitted = least_squares(cov, edges)
    low, high = bounds_of(edges, bounds or {})
    if any(not a <= 0 <= b and not edges[j, i] for (i, j), (a, b) in (bounds or {}).items()):
        return None
    if not edges.any():
        return [target(fitted)] * 2 if rss(cov, fitted) <= limit else None

    def weights(values):
        result = np.zeros_like(cov)
        result[edges] = values
        return result

    stated = [{"type": kind, "fun": lambda x, f=f: f(weights(x))} for kind, f in rules]
    stated.append({"type": "ineq", "fun": lambda x: limit - rss(cov, weights(x))})
    shifts = np.random.default_rng(0).normal(size=(2, edges.sum()))
    values = []
    for side, shift in itertools.product((1, -1), (*shifts, -shifts[0])):
        x = optimize.minimize(
            lambda x, side=side: side * target(weights(x)),
            np.clip(fitted[edges] + 0.1 * shift, low, high),
            method="SLSQP",
            bounds=optimize.Bounds(low, high),
            constraints=stated,
            options={"ftol": 1e-12, "maxiter": 300},
        ).x
        misses = [abs(r["fun"](x)) if r["type"] == "eq" else -r["fun"](x) for r in stated]
        values += [target(weights(x))] * all(np.all(miss < 1e-9) for miss in misses)
    return [min(values), max(values)] if values else None


def bounds_of(edges, bounds):
    limits = [bounds.get((i, j), (-np.inf, np.inf)) for j, i in np.argwhere(edges).tolist()]
    return np.reshape(limits, (-1, 2)).T


def is_constant(cov, edges, target):
    fitted = least_squares(cov, edges)
    shifts = np.random.default_rng(0).normal(size=(3, *cov.shape))
    return all(abs(target(fitted + shift * edges) - target(fitted)) < 1e-12 for shift in shifts)


def joined(pieces):
    """Join intervals, of which one that is zero alone gives no interval."""
    pieces = [np.where(np.abs(piece) < 1e-9, 0, piece) for piece in pieces if piece is not None]
    return with_zero([p for p in pieces if p.any()], any(not p.any() for p in pieces))


def target_region(cov, target, graphs, limit_at):
    """Take each graph's extremes by SLSQP. `limit_at` maps degrees of freedom to a limit."""
    dof = 1 if len(graphs) == 1 else len(cov)
    limits = (limit_at(dof - is_constant(cov, edges, target)) for edges in graphs)
    return joined(
        values_within(cov, edges, target, limit)
        for edges, limit in zip(graphs, limits, strict=True)
        if rss(cov, least_squares(cov, edges)) <= limit
    )


def near_bounds(cov, n, edges, bounds):
    """Count the bounds within √(log n) standard errors of a graph's weights."""
    fitted = least_squares(cov, edges)
    precisions = [np.diag(np.linalg.inv(cov[np.ix_(parents, parents)])) for parents in edges]
    reach = np.sqrt(np.log(n) * np.concatenate(precisions) * rss(cov, fitted) / (len(cov) * n))
    low, high = bounds_of(edges, bounds)
    near = np.sum([fitted[edges] - low <= reach, high - fitted[edges] <= reach], axis=0)
    return int(np.where(low == high, 1, near).sum())


def two_tests(cov, n, structures, bounds=None, equalities=0):
    """Yield, for each pair of a complete graph and a graph within it, what the LRT's tests need.

    That is the graph of the first test, its degrees of freedom without the target, the graph of
    the second, and the number of constraints that this tests.
    """
    for whole, edges in structures:
        first, dof = (edges, 0) if len(structures) == 1 else (whole, len(cov) - 1)
        near = near_bounds(cov, n, edges, bounds or {}) + equalities
        yield first, dof, edges, first.sum() - edges.sum() + near


def two_test_region(cov, n, target, structures, best, bounds=None, equality=None):
    """The LRT's region, with knowledge of edges as a second test. `best` is the reference RSS."""
    d, pieces = len(cov), []
    for first, dof, edges, count in two_tests(cov, n, structures, bounds):
        rules = []
        if equality is not None:
            rules = [("eq", equality)]
            count += not is_constant(cov, edges, equality)
        dof += not is_constant(cov, first, target)
        limit = lrt_limit(best, n, d, dof, 0.045 if count else 0.05)
        if best_rss(cov, [first]) > limit:
            continue
        outer = values_within(cov, first, target, limit + 1e-13)
        dof = count + (not is_constant(cov, edges, target))
        limit = lrt_limit(best_rss(cov, [first]), n, d, dof, 0.005) if count else 2 * best
        inner = (
            values_within(cov, edges, target, limit, bounds, rules) if count or bounds else outer
        )
        if inner is not None and max(outer[0], inner[0]) <= min(outer[1], inner[1]) + 1e-9:
            pieces.append([max(outer[0], inner[0]), min(outer[1], inner[1])])
    return joined(pieces)


def assert_region(region, expected, tolerance=1e-6):
    intervals, zero = expected
    assert region.exact and region.gap == 0
    assert len(region.intervals) == len(intervals), (region.intervals, intervals)
    np.testing.assert_allclose(np.ravel(region.intervals), np.ravel(intervals), 0, tolerance)
    assert region.includes_zero is zero


def assert_same(region, other, tolerance=1e-8):
    assert_region(region, (other.intervals, other.includes_zero), tolerance)
