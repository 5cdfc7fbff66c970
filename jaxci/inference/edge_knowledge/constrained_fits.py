"""The fits of some structures under the user's constraints, and how many of those nearly bind.

If a true weight lies on its bound, the constraint makes the test statistic stochastically larger.
Fixing q constraints at their true values gives a smaller model than imposing them as inequalities,
so q more degrees of freedom are enough. Only the *nearly binding* constraints are counted. Those
are the equalities, and the inequalities whose unrestricted value lies less than √(log n) standard
errors inside the bound, or outside it (Andrews and Soares, 2010, doi:10.3982/ECTA7502).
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

_RIDGE = 1e-10  # added to the estimates' correlation matrix, which few clusters make singular
_ENTRIES_AT_ONCE = 2**20


class ConstrainedFits(Fits):
    """Those of the `unrestricted` fits that obey the constraints, for a sample of `n` rows.

    Increases are measured from the best constrained fit. If the solver gives up on a structure, its
    constraints are treated as if they did not worsen the fit, which can only widen a region.

    Attributes
    ----------
    least_increase
        The increase of each structure's best constrained fit over its unrestricted fit. It is
        infinite if no fit obeys the constraints.
    n_nearly_binding
        The number of constraints that the true weights could satisfy with equality.
    n_equalities
        How many of those are components of the knowledge's equality function.
    """

    def __init__(
        self, unrestricted: RegressionFits, constraints: WeightConstraints, n: int
    ) -> None:
        self._unrestricted = unrestricted
        self._functions = constraints.functions
        self.structures, self.rows_per_structure = (
            unrestricted.structures,
            unrestricted.rows_per_structure,
        )
        count = len(unrestricted.structures.orders)
        self.least_increase = np.zeros(count)
        self.n_nearly_binding, self.n_equalities = np.zeros((2, count), int)
        # The distance of √(log n) standard errors, in the whitened parametrisation.
        radius = np.sqrt(math.log(n) / n * unrestricted.variances())

        self._boxes = (
            None if constraints.bounds is None else _Boxes(unrestricted, constraints.bounds)
        )
        if self._boxes is not None:
            self.least_increase = self._boxes.least_increase()
            self.n_nearly_binding += self._boxes.count_nearly_binding(radius)
        self._best: solving.BestFits | None = None
        if self._functions != NO_FUNCTIONS:
            with Progress("Applying the constraints", count, "orderings") as progress:
                by_block = []
                for block in self.blocks(count):
                    by_block.append(self._apply_functions(np.arange(count)[block], radius[block]))
                    progress.show(block.stop)
            self._best = solving.BestFits(*map(np.concatenate, zip(*by_block, strict=True)))
            self.least_increase[np.isfinite(self.least_increase)] = 0
            self.least_increase += np.nan_to_num(self._best.increase, posinf=np.inf)

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return WhitenedFit._make([self.weights(rows), *self._unrestricted.whitened_fits(rows)[1:]])

    def weights(self, rows: np.ndarray) -> np.ndarray:
        if self._best is not None:
            return np.asarray(self._best.weights[rows])
        return (
            self._unrestricted.weights(rows) if self._boxes is None else self._boxes.weights(rows)
        )

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        best_points = None if self._best is None else self._best.point[rows]
        limit = self.least_increase[rows] + slack
        low, high, converged = solving.ranges(
            self._spaces(rows), function, limit, stop_beyond, self._functions, best_points
        )
        if self._best is not None:
            converged &= ~np.isnan(self._best.increase[rows])
        # The true value can lie on the boundary of the feasible set. Widen the range by the
        # solver's rounding error so that it is not lost, and round ends near zero to zero.
        margin = 10 * ROUNDING * (high - low + np.abs(low) + np.abs(high))
        low = np.where(np.abs(low) <= margin, 0, low - margin)
        high = np.where(np.abs(high) <= margin, 0, high + margin)
        return [low, high, converged]

    def increases(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        increase = solving.increases(self._spaces(rows), function, values, self._functions)
        return np.asarray(np.maximum(increase - self.least_increase[rows], 0))

    def is_separable(self) -> np.ndarray:
        return self._unrestricted.is_separable() & (self._functions == NO_FUNCTIONS)

    def _spaces(self, rows: np.ndarray) -> Parametrisation:
        """Return the solver's parametrisation of each structure, which includes any bounds."""
        if self._boxes is None:
            return Dense(self._unrestricted.whitened_fits(rows))
        return self._boxes.of(rows)

    def _apply_functions(self, rows: np.ndarray, radius: np.ndarray) -> solving.BestFits:
        """Return the best fits under the inequality and equality, and count what nearly binds."""
        equality, inequality = self._functions
        whitened_fits = self._unrestricted.whitened_fits(rows)
        function = rows_of(equality, inequality=inequality)
        values, errors, constant = evaluation.values_and_errors(whitened_fits, function)
        if np.isnan(values).any():
            raise ValueError(
                "The knowledge's inequality or equality is NaN at a best fit. It must be a number."
            )
        with jax.enable_x64():
            weights = whitened_fits.centre[0]
            n_components = 0 if equality is None else jax.eval_shape(equality, weights).size
        is_equality = np.arange(values.shape[1]) < n_components
        nearly_binds = is_equality | ~(values > radius[:, None] * errors)
        self.n_nearly_binding[rows] += (nearly_binds & ~constant).sum(axis=1)
        self.n_equalities[rows] = (is_equality & ~constant).sum(axis=1)
        return solving.best_fits(self._spaces(rows), self._functions)


class _Boxes:
    """The structures' fits within the bounds, in the form of the solver's `Box`.

    Both the bounds and the increase separate by equation. So each distinct equation is solved only
    once, however many structures share it.
    """

    def __init__(self, unrestricted: RegressionFits, bounds: np.ndarray) -> None:
        self._unrestricted = unrestricted
        (variable, parents, self._index), self._centre, root = unrestricted.equation_table()
        low, high = bounds[:, variable]
        self._is_feasible = ((low <= high) & (parents | ((low <= 0) & (high >= 0)))).all(axis=1)
        self._is_feasible &= ((low < np.inf) & (high > -np.inf)).all(axis=1)
        self._is_edge = parents & self._is_feasible[:, None]
        self._low, self._high = np.where(self._is_edge, [low, high], 0)
        self._errors = np.where(parents, np.linalg.norm(root, axis=1), 1)
        # A standard error of zero is replaced by a tiny one, so that the precision is finite.
        min_error = _RIDGE * (np.abs(self._centre) + self._errors.max(axis=1, keepdims=True))
        scales = np.maximum(self._errors, min_error)
        root = root / scales[:, None, :]
        ridge = np.eye(len(bounds[0])) * np.where(parents, _RIDGE, 1)[:, None]
        correlation = root.mT @ root + ridge
        self._precision = np.linalg.inv(correlation) / (scales[:, None, :] * scales[:, :, None])

    def of(self, rows: np.ndarray) -> Box:
        """Return the boxes of some structures, as NumPy arrays."""
        box = self._box_of_equations(self._index[rows], np.sqrt(self._variances[rows]))
        return box._replace(cov=box.cov / self._inflation[rows, None, None, None])

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """Return the best fits within the bounds."""
        return np.asarray(self._best[self._index[rows]])

    def least_increase(self) -> np.ndarray:
        """Return the increase of each structure's best fit within the bounds."""
        change = self._best - self._centre
        increase = np.einsum("ea,eab,eb->e", change, self._precision, change)
        increase = np.where(self._is_feasible, increase, np.inf)
        return np.asarray(increase[self._index].sum(axis=1) / self._inflation)

    def count_nearly_binding(self, radius: np.ndarray) -> np.ndarray:
        """Count the bounds that the estimate violates, or obeys by at most `radius` errors.

        A weight whose two bounds are equal always counts, but only once.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            margins = np.stack([self._centre - self._low, self._high - self._centre]) / self._errors
        is_fixed = self._low == self._high
        margins[0, is_fixed], margins[1, is_fixed] = -np.inf, np.inf
        margins = np.hstack(list(np.where(self._is_edge, margins, np.inf)))
        size = max(_ENTRIES_AT_ONCE // self._precision[0].size, 1)
        blocks = (slice(start, start + size) for start in range(0, len(radius), size))
        counts = ((~(margins[self._index[k]] > radius[k, None, None])).sum((1, 2)) for k in blocks)
        return np.concatenate(list(counts))

    @cached_property
    def _variances(self) -> np.ndarray:
        return self._unrestricted.variances()

    @cached_property
    def _best(self) -> np.ndarray:
        """Each equation's best weights within the bounds.

        Only the equations whose estimates violate a bound need the solver. A `Box` has d separate
        equations, so any d of them can be solved together.
        """
        best = np.clip(self._centre, self._low, self._high)
        (violating,) = ((best != self._centre).any(axis=1) & self._is_feasible).nonzero()
        if len(violating):
            d = best.shape[1]
            groups = np.resize(violating, (-(-len(violating) // d), d))
            scale = np.full(len(groups), np.sqrt(self._variances.min()))
            best[groups] = solving.best_fits(self._box_of_equations(groups, scale)).weights
        return np.asarray(best)

    @cached_property
    def _inflation(self) -> np.ndarray:
        """The factor by which each structure's covariance is inflated, to be conservative.

        A `Box` needs a block-diagonal covariance, with one block for each equation. If a covariance
        also has entries between equations, its diagonal blocks are multiplied by the largest
        generalised eigenvalue. Their ellipsoid then contains that of the full covariance. For a
        covariance that is already block-diagonal, the factor is 1.
        """
        factors = np.ones(len(self._index))
        (coupled,) = (~self._unrestricted.is_separable()).nonzero()
        for block in self._unrestricted.blocks(len(coupled)):
            rows = coupled[block]
            by_position = np.take_along_axis(
                self._index[rows], self._unrestricted.structures.orders[rows], 1
            )
            basis = np.asarray(self._unrestricted.whitened_fits(rows).basis)
            moves = basis[
                :, *np.tril_indices(by_position.shape[1], -1)
            ]  # (rows, coordinates, d, d)
            weighted_moves = np.einsum("sxra,srab->sxrb", moves, self._precision[by_position])
            flat_shape = *moves.shape[:2], -1
            products = weighted_moves.reshape(flat_shape) @ moves.reshape(flat_shape).mT
            factors[rows] = np.maximum(np.linalg.eigvalsh(products)[:, -1], _RIDGE)
        return factors

    def _box_of_equations(self, equations: np.ndarray, scale: np.ndarray) -> Box:
        """Return one box for each row of d equation numbers."""
        fields = self._precision, self._centre, self._low, self._high
        return Box._make([*(field[equations] for field in fields), scale])
