"""Random structural vector autoregressions with two lags, and their true impulse responses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LAGS = 2
LAST_HORIZON = 12
CAUSE, EFFECT = 1, 2  # within a period, the variables act in the order of their numbers
_BURN_IN = 50


class Design(NamedTuple):
    """The persistence of a series, and the distribution of its shocks, whose variance is 1."""

    roots: Sequence[float] = ()  # the largest ones; the others lie between 0.2 and 0.5
    n: int = 250
    d: int = 4
    garch: bool = False  # each shock's variance follows a GARCH(1, 1) with 0.15 and 0.8
    skewed: bool = False  # the shocks are exponential
    missing: float = 0.0  # the share of the values that are missing
    lags: int = LAGS  # how many are fitted


def draw(design: Design, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a series, and the responses ``[horizon, effect, cause]``."""
    rng = np.random.default_rng(seed)
    d, length = design.d, design.n + _BURN_IN
    weights = np.tril(rng.uniform(0.4, 0.8, (d, d)) * rng.choice([-1, 1], (d, d)), -1)
    impact = np.linalg.inv(np.eye(d) - weights)
    # The lag polynomial is (I − 0.3 L)(I − persistence L).
    roots = [*design.roots, *rng.uniform(0.2, 0.5, d - len(design.roots))]
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    persistence = rotation * roots @ rotation.T
    first, second = persistence + 0.3 * np.eye(d), -0.3 * persistence

    size = (length, d)
    shocks = rng.exponential(size=size) - 1 if design.skewed else rng.normal(size=size)
    series, variance = np.zeros((length + LAGS, d)), np.ones(d)
    for t, standardised in enumerate(shocks):
        shock = standardised * np.sqrt(variance)
        if design.garch:
            variance = 0.05 + 0.15 * shock**2 + 0.8 * variance
        series[t + 2] = first @ series[t + 1] + second @ series[t] + impact @ shock
    series = series[-design.n :]
    series[rng.random(series.shape) < design.missing] = np.nan
    return series, responses(impact, first, second)


def responses(impact: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the responses of a VAR, given its impact matrix and its two reduced-form lags."""
    by_horizon = [impact, first @ impact]
    while len(by_horizon) <= LAST_HORIZON:
        by_horizon.append(first @ by_horizon[-1] + second @ by_horizon[-2])
    return np.array(by_horizon)
