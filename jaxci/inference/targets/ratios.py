"""A ratio N / D whose denominator may be zero: ψ is accepted where N − ψ D = 0 is (Fieller, 1954).

On a structure where D can be zero, the accepted values are unbounded. They are the whole line, or
all but an interval. If ψ₀ is rejected there, then D / (N − ψ₀ D) = 1 / (ψ − ψ₀) is bounded, and its
range gives that interval's ends.
"""

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxci.fits.targets.functions import stack
from jaxci.inference.quantity import Quantity
from jaxci.inference.targets.fits import Fits, increases_on, ranges_on

_ANGLES = 64  # a rejected ψ₀ is sought at the tangents of angles that are π / 64 apart


def combination(
    quantity: Quantity, above: tuple[float, float], below: tuple[float, float] | None = None
) -> Partial:
    """Return the target a N + b D for ``above = (a, b)``, over the same for `below` if it is given.

    The coefficients are data, so all combinations of one ratio share one compiled program.
    """
    assert quantity.fraction is not None
    coefficients = np.array([*above, *(below or (0, 0)), below is None], float)
    return Partial(_combination, *quantity.fraction, coefficients)


def _combination(numerator: Partial, denominator: Partial, c: Array, weights: Array) -> Array:
    n, d = numerator(weights), denominator(weights)
    return (c[0] * n + c[1] * d) / (c[2] * n + c[3] * d + c[4])


def has_pole(fits: Fits, quantity: Quantity, rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return on which of these structures the target's denominator can be zero within the slack."""
    if quantity.fraction is None:
        return np.zeros(len(rows), bool)
    return _can_vanish(fits, combination(quantity, (0, 1)), rows, slack)


def accepted_rays(
    fits: Fits, quantity: Quantity, rows: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two rays that each structure with a pole accepts, and whether they are exact.

    The lower and the upper ends have the shape (rows, 2). Rays that are not exact are conservative.
    """
    assert quantity.fraction is not None
    # The first ray starts as the whole line, and the second as empty.
    low, high = np.tile([[[-np.inf, np.inf]], [[np.inf, -np.inf]]], (1, len(rows), 1))
    # Every ψ is accepted where N and D can be zero together.
    both_zero = increases_on(fits, stack(*quantity.fraction), rows, np.zeros((len(rows), 2)))
    exact = both_zero <= slack
    (todo,) = (~exact).nonzero()
    if not len(todo):
        return low, high, exact

    numerator, denominator = (
        ranges_on(fits, rows[todo], combination(quantity, coefficients), slack[todo])
        for coefficients in ((1, 0), (0, 1))
    )
    exact[todo] = (numerator.low == 0) & (numerator.high == 0)
    widths = [np.median(ranges.high - ranges.low) for ranges in (numerator, denominator)]
    scale = widths[0] / widths[1] if 0 < min(widths) <= max(widths) < np.inf else 1.0
    # The angles are in the order of bisection, so that a wide interval of rejected values is found
    # early. If none is rejected, a narrow one may have been missed, and the result is not exact.
    angles = sorted(range(1, _ANGLES), key=lambda k: -(k & -k))
    for psi in scale * np.tan(np.pi * (np.array(angles) / _ANGLES - 0.5)):
        accepts = _can_vanish(fits, combination(quantity, (1, -psi)), rows[todo], slack[todo])
        rejecting, todo = todo[~accepts], todo[accepts]
        inverse = combination(quantity, (0, 1), (1, -psi))
        inverse_low, inverse_high = ranges_on(fits, rows[rejecting], inverse, slack[rejecting])
        # Where that fit failed, its range is infinite, and both rays end at ψ.
        with np.errstate(divide="ignore"):
            high[rejecting, 0] = np.where(inverse_low < 0, psi + 1 / inverse_low, np.nan)
            low[rejecting, 1] = np.where(inverse_high > 0, psi + 1 / inverse_high, np.nan)
        high[rejecting, 1] = np.inf
        exact[rejecting] = np.isfinite(inverse_low)
        if not len(todo):
            break
    is_empty = np.isnan(low) | np.isnan(high)
    return np.where(is_empty, np.inf, low), np.where(is_empty, -np.inf, high), exact


def _can_vanish(fits: Fits, function: Partial, rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
    return ranges_on(fits, rows, function, slack, stop_beyond=(0, 0)).contain(np.zeros(1))
