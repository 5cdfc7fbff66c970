"""The LRT region in 60-digit arithmetic, over all plausible orderings, without jaxci."""

import mpmath
import numpy as np
from scipy import stats

from tests import brute


@mpmath.workdps(60)
def lrt_intervals(rows, cause, effect):
    n, d = rows.shape
    rows = np.vectorize(mpmath.mpf, otypes=[object])(rows)
    rows = rows - rows.sum(axis=0) / n
    factor = mpmath.exp(mpmath.mpf(stats.chi2.isf(0.05, d)) / (n * d))
    finished, limit = [], [mpmath.inf]

    def walk(cov, steps, rss):
        """A step is a variable, its conditional variance and its covariance with the effect."""
        waiting = set(range(d)) - {step[0] for step in steps}
        if not waiting:
            finished.append((steps, rss))
            limit[0] = min(limit[0], rss * factor)
        for k in sorted(waiting, key=lambda k: cov[k, k]):
            # Later variances are at least those given all other variables.
            if rss + cov[k, k] + sum(least[m] for m in waiting - {k}) <= limit[0]:
                rest = cov - np.outer(cov[k], cov[k]) / cov[k, k]
                walk(rest, [*steps, (k, cov[k, k], cov[k, effect])], rss + cov[k, k])

    cov = rows.T @ rows / n
    precision = mpmath.matrix(cov.tolist()) ** -1
    least = [1 / precision[k, k] for k in range(d)]
    walk(cov, [], 0)

    intervals = []
    for steps, rss in finished:
        order = [step[0] for step in steps]
        i, j = order.index(cause), order.index(effect)
        if i < j and rss <= limit[0]:
            segment = [(abs(c) / mpmath.sqrt(v), v) for _, v, c in steps[i + 1 : j + 1]]
            _, variance, shared = steps[i]
            radius = largest_reach(segment, limit[0] - rss) / mpmath.sqrt(variance)
            intervals.append([float(shared / variance + side * radius) for side in (-1, 1)])
    return brute.union(intervals)


def largest_reach(segment, slack):
    """Iterate z ∝ ∇F / D on the boundary."""
    loadings, variances = np.array(segment).T
    z = loadings / variances
    for _ in range(300):
        z = z * mpmath.sqrt(slack / (variances * z * z).sum())
        products = np.cumprod([1, *map(mpmath.sqrt, 1 + z[:-1] ** 2)])
        terms = loadings * z * products
        later = terms.sum() - np.cumsum(terms)
        z = (loadings * products + later * z / (1 + z * z)) / variances
    return terms.sum()
