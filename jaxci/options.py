"""Validate simple arguments, such as a significance level or a count."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np


def check_alpha(alpha: float) -> float:
    """Return the significance level as a float."""
    return check_share(alpha, "alpha", "For a 95% region, use alpha=0.05.")


def check_share(value: float, name: str, advice: str = "") -> float:
    """Return a number strictly between 0 and 1 as a float."""
    if not isinstance(value, numbers.Real) or not 0 < value < 1:
        raise ValueError(
            f"{name} must lie strictly between 0 and 1; got {value!r}. {advice}".strip()
        )
    return float(value)


def check_count(value: float, name: str, least: int = 1) -> int:
    """Return a whole number of at least `least` as an int. 1e6 counts as whole."""
    whole = isinstance(value, numbers.Real) and np.isfinite(float(value)) and value == int(value)
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_horizons(horizons: Any) -> Sequence[int]:
    """Return distinct horizons in rising order. One number stands for 0 up to that number."""
    is_list = np.iterable(horizons) and not isinstance(horizons, str)
    if not is_list:
        return range(check_count(horizons, "horizons", least=0) + 1)
    listed = sorted({check_count(horizon, "Each horizon", least=0) for horizon in horizons})
    if not listed:
        raise ValueError("horizons is empty. Give the last horizon, or a list of horizons.")
    return listed


def check_flag(value: object, name: str) -> bool:
    """Return the value as a bool, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_sizes(psi: Any) -> np.ndarray:
    """Return a copy of one or more effect sizes, as a vector of floats."""
    sizes = np.atleast_1d(psi)
    if sizes.ndim != 1 or not sizes.size or sizes.dtype.kind not in "fiu":
        raise ValueError(
            f"psi must be a number or a flat list of numbers; got {sizes.dtype} values in shape "
            f"{sizes.shape}."
        )
    if not np.isfinite(sizes).all():
        raise ValueError("psi must be finite; it holds NaN or infinity.")
    return sizes.astype(float)
