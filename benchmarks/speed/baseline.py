"""Algorithms 1 to 3 of Strieder and Drton (2023), in NumPy and SciPy.

This is what jaxci is timed against, so it shares no code with the package. It takes every
shortcut that the paper describes, and caches what it would otherwise compute twice. Likelihoods
appear as residual sums of squares (RSS): twice a log-likelihood ratio is nd · log(RSS / RSS*).
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.optimize import minimize
from scipy.stats import chi2

# The sum of the residual variances of an ordering's first variables, and those variables.
Ordering = tuple[float, tuple[int, ...]]


class LimitExceeded(RuntimeError):
    """The baseline was stopped at its limit on time or on orderings."""


class Result(NamedTuple):
    """The region. Each endpoint lies within half a step of the exact one."""

    intervals: list[tuple[float, float]]
    includes_zero: bool


@dataclass(frozen=True)
class Limits:
    """Limits on the time and on the number of orderings held at once, which decides the memory."""

    seconds: float
    orderings: int
    started: float

    def check(self, orderings: int = 0) -> None:
        if time.perf_counter() - self.started > self.seconds:
            raise LimitExceeded(f"The baseline needs more than max_seconds={self.seconds:g}.")
        if orderings > self.orderings:
            raise LimitExceeded(f"The baseline needs more than max_orderings={self.orderings}.")


class RestrictedFit:
    """The paper's least-squares problem for one ordering, with the cause before the effect.

    The unknowns are the weights into the variables after the cause, up to the effect, except the
    direct edge, which the constraint fixes. What does not depend on ψ is computed once.
    """

    def __init__(self, cov: np.ndarray, order: Sequence[int], cause: int, effect: int) -> None:
        order = list(order)
        self.i, self.j = i, j = order.index(cause), order.index(effect)
        cov = cov[np.ix_(order, order)]
        lower = np.linalg.cholesky(cov)
        scales = np.diag(lower)
        self.cov = cov[: j + 1, : j + 1]
        self.constant_rss = np.sum(scales[: i + 1] ** 2) + np.sum(scales[j + 1 :] ** 2)
        self.free = np.tri(j + 1, k=-1, dtype=bool)
        self.free[: i + 1] = self.free[j, i] = False
        unrestricted = -scales[:, None] * np.linalg.inv(lower)
        self.start = unrestricted[: j + 1, : j + 1][self.free]
        self.identity = np.eye(j + 1)

    def objective(self, unknowns: np.ndarray, psi: float) -> tuple[float, np.ndarray]:
        """Return the RSS of the variables after the cause up to the effect, and its gradient."""
        i, j = self.i, self.j
        system = self.identity.copy()  # I − B
        system[self.free] = -unknowns
        paths, _ = dtrtri(system[i:, i:], lower=True)
        system[j, i] = paths[-1, 0] - psi
        product = system[i + 1 :] @ self.cov
        gradient = np.zeros_like(system)
        gradient[i + 1 :] = -2 * product
        # The edge l → k adds (paths from i to l) · (paths from k to j) to the indirect effect.
        gradient[i:, i:] -= gradient[j, i] * np.outer(paths[-1], paths[:, 0])
        return np.vdot(product, system[i + 1 :]), gradient[self.free]

    def solve(self, psi: float) -> tuple[float, bool]:
        """Return the least RSS by BFGS from the unrestricted fit, and whether BFGS succeeded."""
        if not self.start.size:
            return self.constant_rss + self.objective(self.start, psi)[0], True
        found = minimize(self.objective, self.start, args=(psi,), jac=True, method="BFGS")
        return self.constant_rss + found.fun, found.success


def region(
    values: np.ndarray,
    cause: int,
    effect: int,
    alpha: float = 0.05,
    step: float = 0.01,
    max_seconds: float = 120.0,
    max_orderings: int = 8_000_000,
) -> Result:
    """Algorithm 1: step outwards from each plausible estimate until every ordering rejects.

    `values` has a row for each observation. `LimitExceeded` is raised after `max_seconds`, or
    when more than `max_orderings` partial orderings, of about 250 bytes each, are held at once.
    """
    limits = Limits(max_seconds, max_orderings, time.perf_counter())
    n, d = np.shape(values)
    if cause == effect or not (0 <= cause < d and 0 <= effect < d):
        raise ValueError(f"cause and effect must be two different indices from 0 to {d - 1}.")
    if not (0 < alpha < 1 and step > 0):
        raise ValueError("alpha must lie between 0 and 1, and step must be positive.")
    cov = np.cov(values, rowvar=False, bias=True)
    ratio, zero_ratio = np.exp(chi2.isf(alpha, [d, d - 1]) / (n * d))

    orderings = possible_orders(cov, cause, ratio, limits)
    best = orderings[0][0]
    forward, backward_rss = [], math.inf
    for rss, variables in orderings:
        if variables.index(effect) < variables.index(cause):
            backward_rss = min(backward_rss, rss)
        elif rss <= best * ratio:
            forward.append(variables)
    fits: dict[tuple[int, ...], RestrictedFit] = {}

    def accepts(psi: float) -> bool:
        """Algorithm 3: try the orderings, best first, until one accepts."""
        for order in forward:
            limits.check()
            if order not in fits:
                fits[order] = RestrictedFit(cov, order, cause, effect)
            if fits[order].solve(psi)[0] <= best * ratio:
                return True
        return False

    parent_sets = {frozenset(order[: order.index(cause)]) for order in forward}
    starts = sorted(_adjusted_effect(cov, parents, cause, effect) for parents in parent_sets)
    intervals: list[tuple[float, float]] = []
    while starts:
        left, right = starts[0] - step, starts[0] + step
        while accepts(left):
            left -= step
        while accepts(right):
            right += step
        low = left + step / 2
        while intervals and low <= intervals[-1][1]:
            low = min(low, intervals.pop()[0])
        intervals.append((low, right - step / 2))
        starts = [start for start in starts if start >= right]
    return Result(intervals, bool(backward_rss <= best * zero_ratio) or accepts(0.0))


def possible_orders(cov: np.ndarray, cause: int, ratio: float, limits: Limits) -> list[Ordering]:
    """Algorithm 2: the orderings within `ratio` of the greedy one's RSS, best first."""

    @cache
    def variances_given(placed: frozenset[int]) -> list[tuple[float, int]]:
        rows = cov[list(placed)]
        explained = np.sum(rows * np.linalg.solve(rows[:, list(placed)], rows), axis=0)
        return [(float(cov[k, k] - explained[k]), k) for k in range(len(cov)) if k not in placed]

    greedy: list[int] = []
    limit = 0.0
    for _ in cov:
        variance, k = min(variances_given(frozenset(greedy)))
        greedy.append(k)
        limit += ratio * variance

    orderings: list[Ordering] = [(0.0, ())]
    for _ in cov:
        with_cause: list[Ordering] = []
        # Before the cause only the set of variables matters, so each set keeps its best order.
        without_cause: dict[frozenset[int], Ordering] = {}
        for rss, variables in orderings:
            limits.check(len(orderings) + len(with_cause))
            placed = frozenset(variables)
            for variance, k in variances_given(placed):
                if rss + variance > limit:
                    continue
                longer = (rss + variance, (*variables, k))
                if k == cause or cause in placed:
                    with_cause.append(longer)
                else:
                    key = placed | {k}
                    without_cause[key] = min(longer, without_cause.get(key, longer))
        orderings = with_cause + list(without_cause.values())
    return sorted(orderings)


def _adjusted_effect(cov: np.ndarray, parents: frozenset[int], cause: int, effect: int) -> float:
    regressors = [cause, *parents]
    return float(np.linalg.solve(cov[np.ix_(regressors, regressors)], cov[regressors, effect])[0])
