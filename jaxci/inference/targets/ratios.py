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

_ANGLES = 64


def mixture(
    quantity: Quantity, above: tuple[float, float], below: tuple[float, float] | None = None
) -> Partial:
    """Return a N + b D, over another such sum if one is given. All share one program."""
    assert quantity.fraction is not None
    coefficients = np.array([*above, *(below or (0, 0)), below is None], float)
    return Partial(_mixture, *quantity.fraction, coefficients)


def _mixture(numerator: Partial, denominator: Partial, c: Array, weights: Array) -> Array:
    n, d = numerator(weights), denominator(weights)
    return (c[0] * n + c[1] * d) / (c[2] * n + c[3] * d + c[4])


def poles(fits: Fits, quantity: Quantity, rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Return on which of these structures the target's denominator can be zero."""
    if quantity.fraction is None:
        return np.zeros(len(rows), bool)
    return _can_vanish(fits, mixture(quantity, (0, 1)), rows, slack)


def unbounded(
    fits: Fits, quantity: Quantity, rows: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ends of the two rays that each such structure accepts, in shape (rows, 2).

    Also return False where that may be more than it accepts.
    """
    assert quantity.fraction is not None
    # The first piece starts as the whole line, and the second as empty.
    low, high = np.tile([[[-np.inf, np.inf]], [[np.inf, -np.inf]]], (1, len(rows), 1))
    # Every ψ is accepted where N and D can be zero together.
    together = increases_on(fits, stack(*quantity.fraction), rows, np.zeros((len(rows), 2)))
    exact = together <= slack
    (todo,) = (~exact).nonzero()
    if not len(todo):
        return low, high, exact

    top, bottom = (
        ranges_on(fits, rows[todo], mixture(quantity, one), slack[todo]) for one in ((1, 0), (0, 1))
    )
    exact[todo] = (top.low == 0) & (top.high == 0)
    widths = [np.median(found.high - found.low) for found in (top, bottom)]
    unit = widths[0] / widths[1] if 0 < min(widths) <= max(widths) < np.inf else 1.0
    # Each angle halves a gap among the earlier ones, so that a wide interval is met early. If none
    # is rejected, a narrow gap may have been missed.
    turns = sorted(range(1, _ANGLES), key=lambda k: -(k & -k))
    for psi in unit * np.tan(np.pi * (np.array(turns) / _ANGLES - 0.5)):
        accepts = _can_vanish(fits, mixture(quantity, (1, -psi)), rows[todo], slack[todo])
        rejecting, todo = todo[~accepts], todo[accepts]
        inverse = mixture(quantity, (0, 1), (1, -psi))
        least, most = ranges_on(fits, rows[rejecting], inverse, slack[rejecting])
        # Where that fit failed, both rays end at ψ.
        with np.errstate(divide="ignore"):
            high[rejecting, 0] = np.where(least < 0, psi + 1 / least, np.nan)
            low[rejecting, 1] = np.where(most > 0, psi + 1 / most, np.nan)
        high[rejecting, 1] = np.inf
        exact[rejecting] = np.isfinite(least)
        if not len(todo):
            break
    is_empty = np.isnan(low) | np.isnan(high)
    return np.where(is_empty, np.inf, low), np.where(is_empty, -np.inf, high), exact


def _can_vanish(fits: Fits, function: Partial, rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
    return ranges_on(fits, rows, function, slack, stop_beyond=(0, 0)).hold(np.zeros(1))
