"""A pool whose fits also obey the knowledge's bounds and inequalities.

A true weight on its bound adds to the statistic. Holding q constraints at their true values is a
smaller model than holding them as inequalities, so q more degrees of freedom are enough. Only those
are counted whose unrestricted value lies less than √(log n) standard errors inside the bound
(Andrews and Soares, 2010, doi:10.3982/ECTA7502).

Fits without the constraints, from the batched solvers, decide which structures matter. Each of
those is then solved by SciPy's SLSQP from several starts, some of them from a survey. A fit that
stalls counts as if it had no constraints, which can only widen a region.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxci.batches.stretches import analysis_settings
from jaxci.errors import SearchLimitError
from jaxci.fits.numerics.chart import Chart, Function
from jaxci.fits.numerics.compiling import kernel
from jaxci.fits.targets.functions import is_affine
from jaxci.methods.any_target.pool import WORK_A_FIT, Pool, blocks, costs_on
from jaxci.methods.any_target.quantity import Restrictions
from jaxci.methods.any_target.survey import FITS, promising, survey
from jaxci.precision import AGREEMENT, ROUNDING, TIE
from jaxci.progress import Progress

_FITS_A_STRUCTURE = 10  # its best fit takes about as long as so many batched fits
_FITS_A_VALUE = 100  # the same, for testing one value on it
_RANDOM_STARTS = 3
_FURTHER_STARTS = 8  # under an inequality, whose fits can have several branches
_FARTHEST = 30  # standard errors, out to which a value that no start has reached is sought
_FAR_POOLS = 2

Values = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # at a point, with the Jacobian


def under(restrictions: Restrictions | None, pool: Pool, n: int) -> Pool:
    """Return the pool under the restrictions, if there are any. `n` rows are behind its charts."""
    return pool if restrictions is None else ConstrainedPool(pool, restrictions, n)


class ConstrainedPool(Pool):
    """The structures of `inner` that have a fit within its edge, best first.

    A structure's best fit is now the one that obeys the constraints, and costs are counted from it.

    Attributes
    ----------
    rows
        Where each structure stands in `inner`.
    """

    block = 2

    def __init__(self, inner: Pool, restrictions: Restrictions, n: int) -> None:
        count = len(inner.structures.excess)
        most = max(inner.work // (WORK_A_FIT * _FITS_A_STRUCTURE), 1) * inner.charts_a_structure
        if count > most:
            raise SearchLimitError(
                f"The bounds and inequalities need a fit for each of {count:,} orderings, which "
                "passes max_work. Give tiers or other knowledge of the order, or raise max_work."
            )
        self._inner = inner
        self._restrictions = restrictions
        self._n = n
        self.quantities, self.alpha = inner.quantities, inner.alpha
        self.work = inner.work // _FITS_A_VALUE
        self.edge, self.is_bounded = inner.edge, inner.is_bounded

        fits = []
        with Progress("Applying the constraints", count, "orderings") as progress:
            for part in blocks(inner, count):
                charts = inner.charts(np.arange(count)[part])
                for row in range(part.stop - part.start):
                    fits.append(_Fits(jax.tree.map(itemgetter(row), charts), restrictions, n))
                progress.show(part.stop)
        inner.near = np.array([one.near for one in fits])
        cost = np.array([one.cost for one in fits])
        excess = inner.excess(slice(None), cost)
        order = np.argsort(excess, kind="stable")
        self.rows = order[excess[order] <= self.edge]
        self._fits = [fits[row] for row in self.rows]
        self._cost = cost[self.rows]
        self.structures = inner.structures.take(self.rows)._replace(excess=excess[self.rows])
        self.is_complete = inner.is_complete and len(self.rows) == np.isfinite(cost).sum()
        # A constant target has a degree of freedom fewer, unless that would leave it no value.
        self._least_varying = 0
        self._least_varying = int(not self.plausible(0).any())

    @property
    def has_stalled(self) -> bool:  # type: ignore[override]
        return any(one.has_stalled for one in self._fits)

    def charts(self, rows: np.ndarray) -> Chart:
        best = np.array([self._fits[row].weights for row in rows])
        return Chart._make([best, *self._inner.charts(self.rows[rows])[1:]])

    def ranges(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> list[np.ndarray]:
        slack = slack + self._cost[rows]
        low, high, converged = map(np.array, self._inner.ranges(self.rows[rows], function, slack))
        low[~converged], high[~converged] = -np.inf, np.inf
        for k, row in enumerate(rows):
            low[k], high[k] = self._fits[row].range(function, slack[k], (low[k], high[k]))
        return [low, high, np.isfinite(high - low)]

    def costs(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        found = [
            self._fits[row].cost_of(function, one) for row, one in zip(rows, values, strict=True)
        ]
        return np.asarray(np.maximum(found - self._cost[rows], 0))

    def cost_bounds(self, rows: np.ndarray, psi: np.ndarray) -> np.ndarray | None:
        """Without the constraints, a value costs no more."""
        inner = self._inner
        if not 0 < len(rows) * len(psi) <= inner.work // WORK_A_FIT:
            return None
        cost = inner.cost_bounds(self.rows[rows], psi)
        if cost is None:
            cells = self.rows[rows].repeat(len(psi)), np.tile(psi, len(rows))
            cost = costs_on(inner, self.quantities[0].function, *cells).reshape(-1, len(psi)).T
        return np.asarray(cost - self._cost[rows])

    def range_bounds(self, rows: np.ndarray, slack: np.ndarray) -> np.ndarray | None:
        if not len(rows):
            return None
        function = self.quantities[0].function
        low, high, converged = self._inner.ranges(
            self.rows[rows], function, slack + self._cost[rows]
        )
        return (
            np.stack([np.where(converged, high + low, 0), np.where(converged, high - low, np.inf)])
            / 2
        )

    def excess(self, rows: np.ndarray | slice, cost: np.ndarray) -> np.ndarray:
        return self._inner.excess(self.rows[rows], cost + self._cost[rows])

    def cost(self, excess: np.ndarray | float) -> np.ndarray:
        cost = self._inner.cost(self._spread(excess))[self.rows] - self._cost
        return np.where(self.structures.excess <= excess, np.maximum(cost, 0), -1)

    def laws(self, varying: np.ndarray | int) -> np.ndarray:
        varying = np.maximum(varying, 1) if self._least_varying else varying
        return np.asarray(self._inner.laws(self._spread(varying))[self.rows])

    def allowed(self, laws: np.ndarray) -> np.ndarray:
        return self._inner.allowed(laws)

    def statistic(self, excess: np.ndarray | float) -> np.ndarray:
        return self._inner.statistic(excess)

    def pvalue(self, excess: np.ndarray | float, laws: np.ndarray | None = None) -> np.ndarray:
        return self._inner.pvalue(excess, laws)

    def wider(self) -> Iterator[Pool]:
        # No pool reaches a value that the constraints rule out, and each is costly.
        pools = itertools.islice(self._inner.wider(), _FAR_POOLS)
        return (ConstrainedPool(pool, self._restrictions, self._n) for pool in pools)

    def allows(self, cause: int, effect: int) -> bool:
        return self._inner.allows(cause, effect)

    def estimate(self, values: np.ndarray, rows: np.ndarray) -> float:
        return self._inner.estimate(values, self.rows[rows])

    def plausible(self, varying: int) -> np.ndarray:
        """Return which structures are not rejected, if so many targets vary on them."""
        return np.asarray(self.structures.excess <= self.allowed(self.laws(varying)))

    def _spread(self, values: Any) -> Any:
        """Give each of the inner pool's structures a value."""
        if not np.ndim(values):
            return values
        every = np.full(len(self._inner.structures.excess), values.max(initial=0))
        every[self.rows] = values
        return every


class _Solution(NamedTuple):
    point: np.ndarray
    value: float
    converged: bool


class _Fits:
    """One chart's fits B = centre + x · directions, in units of about one standard error.

    Attributes
    ----------
    near
        The number of constraints that could hold with equality in truth.
    weights, cost
        The best fit that obeys the constraints, and its cost, which is infinite if there is none.
    """

    def __init__(self, chart: Chart, restrictions: Restrictions, n: int) -> None:
        self._restrictions = restrictions
        self._unit = float(chart.rss) / (len(chart.place) * n)  # the cost of a unit length
        self._centre = np.asarray(chart.centre)
        self._directions = _directions(chart) * math.sqrt(self._unit)
        further = 0 if is_affine(restrictions.function) else _FURTHER_STARTS
        draws = np.random.default_rng(0).normal(
            size=(_RANDOM_STARTS + further, len(self._directions))
        )
        self._draws, self._further = np.split(draws, [_RANDOM_STARTS])
        self._rivals = np.zeros((0, len(self._directions)))  # the other local optima
        self._best = origin = np.zeros(len(self._directions))
        self.has_stalled = False

        # A gradient can vanish at the estimate, as that of a product of two zeros does.
        margins, jacobian = self._margins(origin)
        if np.isnan(margins).any():
            raise ValueError(
                "The knowledge's inequality is NaN at a best fit. It must be a number."
            )
        errors = np.linalg.norm(jacobian, axis=1)
        nearby = [np.linalg.norm(self._margins(x)[1], axis=1) for x in self._draws]
        sizes = np.fmax.reduce([errors, *nearby])
        self._varying = (sizes > 0) & np.isfinite(margins)
        self._sizes = sizes[self._varying]
        self.near = int((self._varying & (margins <= math.sqrt(math.log(n)) * errors)).sum())
        self._is_free = False
        if (margins[~self._varying] < 0).any():
            self.cost = np.inf
        elif (margins >= 0).all():
            self.cost = 0.0
        else:
            self.cost = self._find_best()
        self.weights = self._at(self._best)

    def range(self, function: Function, slack: float, outer: tuple[float, float]) -> list[float]:
        """Return the ends of a function's range. `outer` is that without the constraints."""
        radius = math.sqrt(slack / self._unit)
        margins, _ = self._constraints(np.zeros(len(self._best)))
        if self._is_free or (self._restrictions.function is None and (margins >= radius).all()):
            return list(outer)
        target = self._values_of(function)
        (value,), (gradient,) = target(self._best)
        size = outer[1] - outer[0] if math.isfinite(outer[1] - outer[0]) else abs(value) + 1
        if size == 0 or radius**2 <= (1 + ROUNDING) * (self._best @ self._best):
            return [value, value]

        def ball(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.array([radius**2 - x @ x]) / (2 * radius), -x[None] / radius

        surveyed, seen = self._survey(function, radius)
        ends = []
        for side, limit in zip((-1, 1), outer, strict=True):
            scale = -side * radius / size

            def objective(x: np.ndarray, scale: float = scale) -> tuple[float, np.ndarray]:
                (moved,), (slope,) = target(x)
                return scale * (moved - value), scale * slope

            moves = [side * gradient, *(side * self._draws)]
            starts = [self._best + radius * _normalised(one) for one in moves]
            starts += promising(surveyed, -side * seen[:, 0])
            if len(self._further):
                moves = [side * gradient, *self._further]
                starts += [*self._rivals, *(radius * _normalised(one) for one in moves)]
            found = self._least(objective, starts, [("ineq", ball)], scale * (limit - value))
            self.has_stalled |= found is None
            end = limit if found is None else value + min(found.value, 0) / scale
            # A true value on its bound must not be lost to the solver's last digits.
            ends.append(0.0 if abs(end) <= AGREEMENT * size / 10 else end + side * TIE * size)
        return ends

    def cost_of(self, function: Function, values: np.ndarray) -> float:
        """Return the least cost at which the function has these values; NaN if none is found."""
        target = self._values_of(function)
        sizes = np.max([np.linalg.norm(target(x)[1], axis=1) for x in self._draws], axis=0)

        def missed(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, jacobian = target(x)
            return (found - values) / sizes, jacobian / sizes[:, None]

        def distance(x: np.ndarray) -> tuple[float, np.ndarray]:
            misses, jacobian = missed(x)
            return misses @ misses / 2, misses @ jacobian

        def fitted(starts: Any) -> float:
            # SLSQP takes long to give up on equalities that the constraints rule out.
            nearest = self._least(distance, starts, bound=0)
            if nearest is not None and nearest.value > AGREEMENT:
                return np.inf
            found = self._least(_half_square, starts, [("eq", missed)])
            return np.inf if found is None else math.sqrt(2 * found.value)

        if not sizes.all():
            return np.nan
        length = fitted(
            np.vstack([self._best, self._best + self._draws, self._rivals, 3 * self._further])
        )
        least = np.linalg.norm(self._best)
        while True:
            # A better fit would lie within the sphere through the best one so far.
            most = least + _FARTHEST if math.isinf(length) else length
            surveyed, seen = self._survey(function, np.linspace(least, most, FITS))
            misses = np.linalg.norm((seen - values) / sizes, axis=1)
            last, length = length, min(length, fitted(promising(surveyed, misses)))
            if length >= last * (1 - AGREEMENT):
                return np.nan if math.isinf(length) else length**2 * self._unit

    def _survey(self, function: Function, radii: Any) -> tuple[np.ndarray, np.ndarray]:
        return survey(
            function, self._restrictions, self._centre, self._directions, self._best, radii
        )

    def _find_best(self) -> float:
        starts = np.vstack([self._best, self._draws])
        # SLSQP's tolerance is absolute, and the fit can lie hundreds of standard errors away.
        size = max(self._constraints(self._best)[0].min() ** 2, 1)
        tried = np.vstack([starts, 3 * self._further]) if len(self._further) else starts[:1]
        optima = [self._least(lambda x: (x @ x / (2 * size), x / size), [one]) for one in tried]
        if found := sorted(filter(None, optima), key=itemgetter(1)):
            points = np.array([one.point for one in found])
            self._best = points[0]
            self._rivals = points[np.sort(np.unique(points.round(2), True, axis=0)[1])[1:]]
            return 2 * size * found[0].value * self._unit

        def violation(x: np.ndarray) -> tuple[float, np.ndarray]:
            margins, jacobian = self._constraints(x)
            short = np.minimum(margins, 0)
            return short @ short / 2, short @ jacobian

        # Only a clear minimum of the violation, from every start, shows that no fit exists.
        least = [_minimise(violation, start, []) for start in starts]
        if all(one.converged and one.value > AGREEMENT for one in least):
            return np.inf
        self._is_free = self.has_stalled = True
        return 0.0

    def _least(
        self,
        objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
        starts: Any,
        more: Any = (),
        bound: float = -np.inf,
    ) -> _Solution | None:
        """Return the best feasible point, if any start converges. None can beat `bound`."""
        constraints = [("ineq", self._constraints)] * (not self._is_free and len(self._sizes) > 0)
        found: list[_Solution] = []
        for start in starts:
            found.append(_minimise(objective, start, [*constraints, *more]))
            if found[-1].converged and found[-1].value <= bound + TIE:
                break
        return min(found, key=itemgetter(1)) if any(one.converged for one in found) else None

    def _at(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._centre + (x @ self._directions).reshape(self._centre.shape))

    def _values_of(self, function: Function) -> Values:
        def values(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with analysis_settings():
                found, jacobian = map(np.asarray, _linearised(function, self._at(x)))
            with np.errstate(invalid="ignore"):  # outside the function's domain
                return found, jacobian @ self._directions.T

        return _remembering(values)

    def _margins(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return by how much each constraint holds, and the Jacobian of that."""
        cells, signs, limits, function, _ = self._restrictions
        margins = signs * (self._at(x).ravel()[cells] - limits)
        jacobian = signs[:, None] * self._directions.T[cells]
        if function is None:
            return margins, jacobian
        more, slopes = self._values_of(function)(x)
        return np.append(margins, more), np.vstack([jacobian, slopes])

    def _constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margins, jacobian = self._margins(x)
        return margins[self._varying] / self._sizes, jacobian[self._varying] / self._sizes[:, None]


def _directions(chart: Chart) -> np.ndarray:
    """Return how each coordinate that is in use moves the flattened B."""
    basis, d = np.asarray(chart.basis), len(chart.place)
    rows, columns = np.tril_indices(d, -1)
    moves = np.zeros((len(rows), d, d))
    if basis.ndim == 4:
        moves = basis[rows, columns]
    else:
        moves[np.arange(len(rows)), rows] = np.broadcast_to(basis, (d, d, d))[rows, columns]
    flat = moves[:, np.asarray(chart.place)].reshape(len(rows), -1)
    return np.asarray(flat[flat.any(axis=1)])


def _normalised(vector: np.ndarray) -> np.ndarray:
    return np.asarray(vector / (np.linalg.norm(vector) or 1))


def _half_square(x: np.ndarray) -> tuple[float, np.ndarray]:
    return float(x @ x / 2), x


@kernel
def _linearised(function: Function, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    values = function(weights).ravel()
    return values, jax.jacobian(function)(weights).reshape(len(values), weights.size)


def _remembering(values: Values) -> Values:
    """SLSQP asks for the values and for the Jacobian at one point in two calls."""
    last: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def remembered(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = values(x)
        return last[x.tobytes()]

    return remembered


def _minimise(
    objective: Any, start: np.ndarray, constraints: list[tuple[str, Values]]
) -> _Solution:
    """Run SLSQP. A point that breaks a constraint gets an infinite value."""
    from scipy.optimize import minimize  # slow to import, and needed only here

    functions = [(kind, _remembering(one)) for kind, one in constraints]
    stated = [
        {"type": kind, "fun": lambda x, f=f: f(x)[0], "jac": lambda x, f=f: f(x)[1]}
        for kind, f in functions
    ]
    options = {"ftol": 10 * ROUNDING, "maxiter": 200}
    with np.errstate(all="ignore"):
        found = minimize(
            objective, start, jac=True, method="SLSQP", constraints=stated, options=options
        )
    misses = (np.abs(f(found.x)[0]) if kind == "eq" else -f(found.x)[0] for kind, f in functions)
    holds = all((one <= AGREEMENT).all() for one in misses) and np.isfinite(found.fun)
    return _Solution(found.x, float(found.fun) if holds else np.inf, bool(holds and found.success))
