"""A ratio N / D whose denominator may be zero: ψ is accepted where N − ψ D = 0 is (Fieller, 1954).

On a structure where D can be zero, the accepted values are unbounded. They are the whole line, or
all but an interval. If ψ₀ is rejected there, then D / (N − ψ₀ D) = 1 / (ψ − ψ₀) is bounded, and its
range gives that interval's ends.
"""

import operator

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.fits.targets.functions import stack
from jaxci.methods.any_target.pool import Pool, Ranges, ranges_on
from jaxci.methods.any_target.quantity import Quantity

_ANGLES = 64
_EVERYTHING = Ranges(np.array([-np.inf]), np.array([np.inf]))


def mixture(
    quantity: Quantity, above: tuple[float, float], below: tuple[float, float] | None = None
) -> Partial:
    """Return a N + b D, over another such sum if one is given. All share one program."""
    assert quantity.fraction is not None
    coefficients = np.array([*above, *(below or (0, 0)), below is None], float)
    # As an argument, the division shows the solver that this is not linear in each weight.
    return Partial(_mixture, Partial(operator.truediv), *quantity.fraction, coefficients)


def _mixture(
    divide: Partial, numerator: Partial, denominator: Partial, c: Array, weights: Array
) -> Array:
    n, d = numerator(weights), denominator(weights)
    return divide(c[0] * n + c[1] * d, c[2] * n + c[3] * d + c[4])


def poles(pool: Pool, rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return on which of these structures the target's denominator can be zero."""
    (quantity,) = pool.quantities
    if quantity.fraction is None:
        return np.zeros(len(rows), bool)
    return ranges_on(pool, rows, mixture(quantity, (0, 1)), slack).hold(np.zeros(1))


def unbounded(pool: Pool, rows: np.ndarray, slack: np.ndarray) -> tuple[Ranges, bool]:
    """Return what such structures accept, and False if that may be more than they do."""
    (quantity,) = pool.quantities
    assert quantity.fraction is not None
    top, bottom = (ranges_on(pool, rows, mixture(quantity, one), slack) for one in ((1, 0), (0, 1)))
    widths = [np.median(found.high - found.low) for found in (top, bottom)]
    unit = widths[0] / widths[1] if 0 < min(widths) <= max(widths) < np.inf else 1.0
    # Each angle halves a gap among the earlier ones, so that a wide interval is met early.
    turns = sorted(range(1, _ANGLES), key=lambda k: -(k & -k))
    low, high = [], []
    for psi in unit * np.tan(np.pi * (np.array(turns) / _ANGLES - 0.5)):
        rejects = ~ranges_on(pool, rows, mixture(quantity, (1, -psi)), slack).hold(np.zeros(1))
        found = ranges_on(pool, rows[rejects], mixture(quantity, (0, 1), (1, -psi)), slack[rejects])
        ends = psi + 1 / np.concatenate([found.low[found.low < 0], found.high[found.high > 0]])
        low += np.where(ends > psi, ends, -np.inf).tolist()
        high += np.where(ends > psi, np.inf, ends).tolist()
        if np.isinf(found.low).any():
            return _EVERYTHING, False
        rows, slack = rows[~rejects], slack[~rejects]
        if not len(rows):
            return Ranges(np.array(low), np.array(high)), True
    # Every ψ is accepted where N and D can be zero together. Otherwise a narrow gap was missed.
    cost = pool.costs(rows, stack(*quantity.fraction), np.zeros((len(rows), 2)))
    return _EVERYTHING, bool(
        (cost <= slack).any() or ((top.high == top.low) & (top.low == 0)).any()
    )
