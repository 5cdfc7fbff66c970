"""Test whether a variable can come next in the ordering, if the errors are independent.

Let u(k | A) be the residual of k on the set A, scaled to variance 1, and H(k | A) the entropy of u
plus a little Gaussian noise. If k truly comes next after A, then u(k | A) and u(m | A, k) are
independent for every later m. Swapping k and m rotates that pair, which keeps its joint entropy. A
sum of two entropies is least where the two are independent, so

    gain = H(k | A) + H(m | A, k) − H(m | A) − H(k | A, m) ≤ 0.

A step's *score* is its largest gain over that gain's standard error. The gain is the likelihood
ratio of Hyvärinen and Smith (2013, Journal of Machine Learning Research 14, 111–152), with a kernel
estimate of the entropies. docs/two-stage.md derives the standard error.
"""

from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from jaxci.knowledge.rules import Rules
from jaxci.linalg import residuals_on_sets
from jaxci.orderings.plausible import TAIL_WORK
from jaxci.orderings.step_tests import StepScores
from jaxci.precision import MIN_PVALUE
from jaxci.sample.heaps import heaped_columns
from jaxci.sample.sample import Sample

_NOISE = 0.2  # the standard deviation of the added noise
_SPACING = _NOISE / 4  # of the grid
_HALF_WIDTH = 20  # the kernel's half-width in cells, which is five standard deviations
_KERNEL = np.exp(-((np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1) * _SPACING / _NOISE) ** 2) / 2)
_KERNEL /= _KERNEL.sum()
_MAX_RESIDUAL = 2000.0  # only a row with a tiny sampling weight can pass it
_BLOCK_CELLS = 2**15


class Entropies:
    """The `StepTest` for independent errors that are not Gaussian."""

    def __init__(self, sample: Sample, rules: Rules) -> None:
        self._sample = sample
        self._rules = rules
        # Single precision is far finer than the grid, and faster. Sums are in double.
        self._rows = np.hstack([block.T for block in sample.whitened_blocks()], dtype=np.float32)
        self._weights = None if sample.weights is None else sample.weights.astype(np.float32)
        self._n_tests = sample.d * (sample.d - 1) // 2  # the number of tests along one ordering
        self._dof = np.inf if sample.is_simple else max(sample.effective_units - 1, 1)
        self.work = 0

    def critical(self, level: float) -> float:
        """Return the score that a true ordering passes with probability 1 − `level`."""
        return float(-stdtrit(self._dof, level / self._n_tests)) if level > MIN_PVALUE else np.inf

    def pvalues(self, scores: np.ndarray) -> np.ndarray:
        """Invert `critical`. The results are Bonferroni bounds, so they can exceed 1."""
        return np.asarray(self._n_tests * stdtr(self._dof, -scores))

    @cached_property
    def heaped(self) -> np.ndarray:
        """Which variables are discrete or heaped, as binary and heavily rounded ones are.

        Their entropy is low whatever the true order, so it is no evidence that they come first.
        """
        return heaped_columns(self._sample)

    def __call__(
        self, members: np.ndarray, wanted: np.ndarray | None = None, max_work: float = np.inf
    ) -> StepScores | None:
        """Score the `wanted` steps out of sets of one size, or return None at `max_work`.

        By default those are the steps that the knowledge allows. The others have infinite scores.
        """
        wanted = self._rules.may_come_next(~members) if wanted is None else wanted
        steps = StepScores(*np.empty((2, *members.shape)))
        size = max(_BLOCK_CELLS // (self._sample.n * (~members[0]).sum()), 1)
        start = self.work
        for first in range(0, len(members), size):
            part = slice(first, first + size)
            steps.score[part], steps.cost[part] = self._score(members[part], wanted[part])
            # After 100 sets, extrapolate the work to all of them, and stop if it is too much.
            done = min(first + size, len(members))
            counted = len(members) if done > 100 else done
            if start + (self.work - start) * counted / done > max_work:
                return None
        return steps

    def greedy_order(self, work: int) -> np.ndarray:
        """Repeatedly place the variable with the least score. At the limit, return those so far."""
        max_work = self.work + max(work, TAIL_WORK)
        members = np.zeros((1, self._sample.d), bool)
        order = []
        while not members.all() and (steps := self(members, max_work=max_work)) is not None:
            order.append(np.lexsort((steps.cost[0], steps.score[0]))[0])
            members[0, order[-1]] = True
        return np.array(order, int)

    def _score(self, members: np.ndarray, wanted: np.ndarray) -> StepScores:
        count, d = members.shape
        unplaced, span, u = residuals_on_sets(self._sample.factor, members)
        remaining = unplaced.shape[1]
        u /= np.linalg.norm(u, axis=2, keepdims=True)
        entropy, influence = self._entropies(u.reshape(-1, d), span.repeat(remaining, axis=0))

        # Axes: set, k, m. A gain's score is at most about the t statistic of the pair's
        # correlation, so weakly correlated pairs are not tested. That can only widen a region.
        ready = np.take_along_axis(wanted, unplaced, axis=1)
        correlation = u @ u.mT
        tested = np.abs(correlation) * self._sample.n**0.5 > 0.6 * self.critical(0.05)
        tested &= (
            ready[:, :, None] & ~self.heaped[unplaced][:, None, :] & ~np.eye(remaining, dtype=bool)
        )
        pairs = np.argwhere(np.triu(tested | tested.mT))
        self.work += count * remaining // 2 + 2 * len(pairs)

        z = np.zeros(tested.shape)
        size = max(_BLOCK_CELLS // (2 * self._sample.n), 1)
        for start in range(0, len(pairs), size):
            set_index, k, m = pairs[start : start + size].T
            # Both orders of each pair: the variable that comes first, and the other given it.
            set_indices, first, second = np.tile(set_index, 2), np.append(k, m), np.append(m, k)
            lead = u[set_indices, first]
            rest = u[set_indices, second] - correlation[set_indices, first, second][:, None] * lead
            rest /= np.linalg.norm(rest, axis=1, keepdims=True)
            total, terms = self._entropies(
                rest, span[set_indices] + lead[:, :, None] * lead[:, None]
            )
            total += entropy[set_indices * remaining + first]
            terms += influence[set_indices * remaining + first]
            gain, terms = np.subtract(*np.split(total, 2)), np.subtract(*np.split(terms, 2))
            z[set_index, k, m] = gain / self._standard_error(terms)
        scores = np.where(tested, z - z.mT, -np.inf).max(axis=2)

        steps = StepScores(np.full(members.shape, np.inf), np.zeros(members.shape))
        np.put_along_axis(steps.score, unplaced, np.where(ready, scores, np.inf), axis=1)
        np.put_along_axis(steps.cost, unplaced, entropy.reshape(count, remaining), axis=1)
        return steps

    def _entropies(self, directions: np.ndarray, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each residual's entropy, and each row's influence on it, before any weight."""
        n, d = self._sample.n, self._sample.d
        weights = self._weights
        u = directions.astype(np.float32) @ self._rows[-d:]
        if weights is not None:
            u = np.clip(u / np.sqrt(weights), -_MAX_RESIDUAL, _MAX_RESIDUAL)

        # Each residual gets its own part of one long grid, and is binned linearly on it.
        fraction = u / _SPACING
        cells = np.floor(fraction)
        fraction -= cells
        lowest = cells.min(axis=1) - _HALF_WIDTH
        sizes = (cells.max(axis=1) - lowest).astype(np.intp) + _HALF_WIDTH + 2
        cell = cells.astype(np.intp) + (sizes.cumsum() - sizes - lowest.astype(np.intp))[:, None]
        flat, length = cell.ravel(), int(sizes.sum())
        mass = None if weights is None else np.tile(weights, len(u))
        upper = np.bincount(
            flat, (fraction if weights is None else fraction * weights).ravel(), length
        )
        bins = np.bincount(flat, mass, length) - upper
        bins[1:] += upper[:-1]
        density = np.convolve(bins / (n * _SPACING), _KERNEL, "same")
        terms = np.convolve(-np.log(np.maximum(density, np.finfo(float).tiny)), _KERNEL, "same")

        # g is a row's contribution to the entropy, and `slope` its derivative in the residual.
        slope = np.diff(terms).astype(np.float32).take(cell)
        g = terms.astype(np.float32).take(cell) + fraction * slope
        weighted = slope if weights is None else slope * weights
        entropy = np.add.reduceat(bins * terms, sizes.cumsum() - sizes) / n
        # The residual's scale and its regression are estimated too, which adds to each row's
        # influence.
        by_scale = np.vecdot(weighted, u)[:, None] / (2 * n * _SPACING)
        along = (slope if weights is None else weighted / np.sqrt(weights)) @ self._rows.T
        along[:, -d:] = (span @ along[:, -d:, None])[..., 0]
        fitted = along / (n * _SPACING) @ self._rows
        if weights is not None:
            fitted /= np.sqrt(weights)
        g -= (fitted + by_scale * u) * u + (entropy[:, None] - by_scale).astype(np.float32)
        return entropy, g

    def _standard_error(self, terms: np.ndarray) -> np.ndarray:
        sample = self._sample
        if sample.weights is not None:
            terms = terms * sample.weights
        if sample.clusters is not None:
            terms = np.array([np.bincount(sample.clusters[0], one) for one in terms])
        squares = np.vecdot(terms, terms).astype(float) * (1 + 1 / self._dof)
        return np.asarray(np.sqrt(np.maximum(squares, np.finfo(float).tiny)) / sample.n)
