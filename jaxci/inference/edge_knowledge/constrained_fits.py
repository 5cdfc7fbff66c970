"""The fits of some structures under the knowledge's constraints, and how many of those are near.

A true weight on its bound adds to a test's statistic. Holding q constraints at their true values is
a smaller model than holding them as inequalities, so q more degrees of freedom are enough. Only the
inequalities are counted whose unrestricted value lies less than √(log n) standard errors inside the
bound (Andrews and Soares, 2010, doi:10.3982/ECTA7502). Each equality counts.
"""

import math
from functools import cached_property

import jax
import numpy as np

from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.fits.solver.box import Box
from jaxci.fits.solver.dense import Dense
from jaxci.fits.solver.problems import Parametrisation, rows_of
from jaxci.inference.constraints import NO_FUNCTIONS, WeightConstraints
from jaxci.inference.targets import evaluation, solving
from jaxci.inference.targets.fits import Fits, RegressionFits
from jaxci.precision import ROUNDING
from jaxci.progress import Progress

_RIDGE = 1e-10  # on a correlation matrix, which is singular if the clusters are few
_ENTRIES_AT_ONCE = 2**20


class ConstrainedFits(Fits):
    """The fits of `free` that obey the restrictions. Costs are counted from the best of those.

    `n` rows are behind the charts. A structure on which the solver gives up counts as if its
    constraints cost nothing, which can only widen a region.

    Attributes
    ----------
    least_cost
        What the best fit costs in the chart of `free`; infinite if no fit obeys the restrictions.
    near
        The number of constraints that could hold with equality in truth.
    equalities
        How many of those are values of the knowledge's equality.
    """

    def __init__(self, free: RegressionFits, constraints: WeightConstraints, n: int) -> None:
        self._free = free
        self._further = constraints.further
        self.structures, self.fits_per_structure = free.structures, free.fits_per_structure
        count = len(free.structures.orders)
        self.least_increase = np.zeros(count)
        self.near, self.equalities = np.zeros((2, count), int)
        # In the chart's units, the length of √(log n) standard errors.
        reach = np.sqrt(math.log(n) / n * free.variances())

        self._boxes = None if constraints.bounds is None else _Boxes(free, constraints.bounds)
        if self._boxes is not None:
            self.least_increase = self._boxes.least_increase()
            self.near += self._boxes.near(reach)
        self._best: solving.BestFits | None = None
        if self._further != NO_FUNCTIONS:
            with Progress("Applying the constraints", count, "orderings") as progress:
                parts = []
                for part in self.blocks(count):
                    parts.append(self._apply_further(np.arange(count)[part], reach[part]))
                    progress.show(part.stop)
            self._best = solving.BestFits(*map(np.concatenate, zip(*parts, strict=True)))
            self.least_increase[np.isfinite(self.least_increase)] = 0
            self.least_increase += np.nan_to_num(self._best.increase, posinf=np.inf)

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return WhitenedFit._make([self.weights(rows), *self._free.whitened_fits(rows)[1:]])

    def weights(self, rows: np.ndarray) -> np.ndarray:
        if self._best is not None:
            return np.asarray(self._best.weights[rows])
        return self._free.weights(rows) if self._boxes is None else self._boxes.weights(rows)

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        first = None if self._best is None else self._best.point[rows]
        limit = self.least_increase[rows] + slack
        low, high, converged = solving.ranges(
            self._spaces(rows), function, limit, stop_beyond, self._further, first
        )
        if self._best is not None:
            converged &= ~np.isnan(self._best.increase[rows])
        # A true value at the edge of what is feasible must not be lost to the solver's last digits.
        margin = 10 * ROUNDING * (high - low + np.abs(low) + np.abs(high))
        low = np.where(np.abs(low) <= margin, 0, low - margin)
        high = np.where(np.abs(high) <= margin, 0, high + margin)
        return [low, high, converged]

    def increases(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        increase = solving.increases(self._spaces(rows), function, values, self._further)
        return np.asarray(np.maximum(increase - self.least_increase[rows], 0))

    def is_separable(self) -> np.ndarray:
        return self._free.is_separable() & (self._further == NO_FUNCTIONS)

    def _spaces(self, rows: np.ndarray) -> Parametrisation:
        return (
            Dense(self._free.whitened_fits(rows)) if self._boxes is None else self._boxes.of(rows)
        )

    def _apply_further(self, rows: np.ndarray, reach: np.ndarray) -> solving.BestFits:
        """Count the inequalities and the equalities, and return the best fits under them."""
        equality, inequality = self._further
        whitened_fits = self._free.whitened_fits(rows)
        function = rows_of(equality, inequality=inequality)
        values, errors, constant = evaluation.values_and_errors(whitened_fits, function)
        if np.isnan(values).any():
            raise ValueError(
                "The knowledge's inequality or equality is NaN at a best fit. It must be a number."
            )
        with jax.enable_x64():
            count = (
                0 if equality is None else jax.eval_shape(equality, whitened_fits.centre[0]).size
            )
        is_equality = np.arange(values.shape[1]) < count
        is_near = is_equality | ~(values > reach[:, None] * errors)
        self.near[rows] += (is_near & ~constant).sum(axis=1)
        self.equalities[rows] = (is_equality & ~constant).sum(axis=1)
        return solving.best_fits(self._spaces(rows), self._further)


class _Boxes:
    """The structures' boxes. Bounds hold equation by equation, so each is solved once for all."""

    def __init__(self, free: RegressionFits, bounds: np.ndarray) -> None:
        self._free = free
        (variable, parents, self._index), self._centre, root = free.equation_table()
        low, high = bounds[:, variable]
        self._is_possible = ((low <= high) & (parents | ((low <= 0) & (high >= 0)))).all(axis=1)
        self._is_possible &= ((low < np.inf) & (high > -np.inf)).all(axis=1)
        self._is_edge = parents & self._is_possible[:, None]
        self._low, self._high = np.where(self._is_edge, [low, high], 0)
        self._errors = np.where(parents, np.linalg.norm(root, axis=1), 1)
        # A weight without any error is as good as one with very little.
        least = _RIDGE * (np.abs(self._centre) + self._errors.max(axis=1, keepdims=True))
        scales = np.maximum(self._errors, least)
        root = root / scales[:, None, :]
        correlation = (
            root.mT @ root + np.eye(len(bounds[0])) * np.where(parents, _RIDGE, 1)[:, None]
        )
        self._precision = np.linalg.inv(correlation) / (scales[:, None, :] * scales[:, :, None])

    def of(self, rows: np.ndarray) -> Box:
        """Return the boxes of some structures, in NumPy's arrays."""
        box = self._packed(self._index[rows], np.sqrt(self._variances[rows]))
        return box._replace(cov=box.cov / self._inflation[rows, None, None, None])

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """Return the best fits within the bounds."""
        return np.asarray(self._best[self._index[rows]])

    def least_increase(self) -> np.ndarray:
        """Return what those cost each structure."""
        change = self._best - self._centre
        increase = np.einsum("ea,eab,eb->e", change, self._precision, change)
        increase = np.where(self._is_possible, increase, np.inf)
        return np.asarray(increase[self._index].sum(axis=1) / self._inflation)

    def near(self, reach: np.ndarray) -> np.ndarray:
        """Count the bounds within each structure's reach. A fixed weight counts once."""
        with np.errstate(divide="ignore", invalid="ignore"):
            margins = np.stack([self._centre - self._low, self._high - self._centre]) / self._errors
        is_fixed = self._low == self._high
        margins[0, is_fixed], margins[1, is_fixed] = -np.inf, np.inf
        margins = np.hstack(list(np.where(self._is_edge, margins, np.inf)))
        size = max(_ENTRIES_AT_ONCE // self._precision[0].size, 1)
        parts = (slice(start, start + size) for start in range(0, len(reach), size))
        counts = ((~(margins[self._index[k]] > reach[k, None, None])).sum((1, 2)) for k in parts)
        return np.concatenate(list(counts))

    @cached_property
    def _variances(self) -> np.ndarray:
        return self._free.variances()

    @cached_property
    def _best(self) -> np.ndarray:
        """Each equation's best weights. Any d equations can be solved as one box."""
        best = np.clip(self._centre, self._low, self._high)
        (broken,) = ((best != self._centre).any(axis=1) & self._is_possible).nonzero()
        if len(broken):
            d = best.shape[1]
            packs = np.resize(broken, (-(-len(broken) // d), d))
            scale = np.full(len(packs), np.sqrt(self._variances.min()))
            best[packs] = solving.best_fits(self._packed(packs, scale)).weights
        return np.asarray(best)

    @cached_property
    def _inflation(self) -> np.ndarray:
        """The factor on each structure's covariances, for those that couple the equations.

        Times the largest generalised eigenvalue, the blocks' ellipsoid contains the coupled one.
        """
        factors = np.ones(len(self._index))
        (coupled,) = (~self._free.is_separable()).nonzero()
        for part in self._free.blocks(len(coupled)):
            rows = coupled[part]
            by_place = np.take_along_axis(self._index[rows], self._free.structures.orders[rows], 1)
            basis = np.asarray(self._free.whitened_fits(rows).basis)
            moves = basis[:, *np.tril_indices(by_place.shape[1], -1)]  # (rows, coordinates, d, d)
            pulls = np.einsum("sxra,srab->sxrb", moves, self._precision[by_place])
            flat = *moves.shape[:2], -1
            products = pulls.reshape(flat) @ moves.reshape(flat).mT
            factors[rows] = np.maximum(np.linalg.eigvalsh(products)[:, -1], _RIDGE)
        return factors

    def _packed(self, equations: np.ndarray, scale: np.ndarray) -> Box:
        fields = self._precision, self._centre, self._low, self._high
        return Box._make([*(field[equations] for field in fields), scale])
