"""Simulate data from a linear structural equation model, which is random or given."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxci.names import position
from jaxci.options import check_count

_LOGNORMAL_MEAN = math.exp(0.5)
_LOGNORMAL_DEVIATION = math.sqrt(math.e * (math.e - 1))

# The errors' distributions, each with mean 0 and variance 1.
_DISTRIBUTIONS: dict[str, Callable[[np.random.Generator, tuple[int, int]], np.ndarray]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-math.sqrt(3), math.sqrt(3), shape),
    "exponential": lambda rng, shape: rng.standard_exponential(shape) - 1,
    "t5": lambda rng, shape: rng.standard_t(5, shape) * math.sqrt(3 / 5),
    "lognormal": lambda rng, shape: (
        (rng.lognormal(size=shape) - _LOGNORMAL_MEAN) / _LOGNORMAL_DEVIATION
    ),
    "heteroscedastic": lambda rng, shape: rng.standard_normal(shape),  # rescaled in `simulate`
}
_ERRORS = tuple(_DISTRIBUTIONS)
_GRAPHS = ("paper", "erdos_renyi")
_MAX_DRAWS = 20_000
_SHARE_FROM_PARENTS = 0.75  # of a heteroscedastic error's variance
# The number of values in one block of rows, which is small enough for the processor's cache.
_BLOCK_VALUES = 1 << 17

Weights = tuple[tuple[float, ...], ...]  # hashable, so that it can be part of a setting


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A data set, and the model that produced it.

    Attributes
    ----------
    data
        n rows of the variables 0 … d−1.
    weights
        Shape (d, d). ``weights[j, i]`` is the direct effect of i on j.
    total_effects
        Shape (d, d), the inverse of I − weights. ``total_effects[j, i]`` is the total effect of
        i on j, and exactly 0 where no directed path leads from i to j.
    variances
        Shape (d,). Each variable's error variance.
    order
        A causal ordering of the variables, from source to sink.
    """

    data: pd.DataFrame
    weights: np.ndarray
    total_effects: np.ndarray
    variances: np.ndarray
    order: tuple[int, ...]

    def __repr__(self) -> str:
        n, d = self.data.shape
        return f"Simulation({n} rows, {d} variables, {np.count_nonzero(self.weights)} edges)"


@dataclass(frozen=True)
class Setting:
    """The arguments of `simulate`, without the seed. Creating one checks them."""

    d: int
    n: int
    beta: float = 0.5
    density: float = 0.5
    weight_sd: float = 0.1
    variance_spread: float = 0.0
    effect: bool | None = None
    errors: str = "gaussian"
    variance_ratio: float = 1.0
    graph: str = "paper"
    weights: Weights | None = None

    def __post_init__(self) -> None:
        if not (self.effect is None or isinstance(self.effect, bool | np.bool_)):
            raise ValueError(f"effect must be True, False or None; got {self.effect!r}.")
        checked = {
            "d": check_count(self.d, "d", least=2),
            "n": check_count(self.n, "n", least=1),
            "beta": _check_number(self.beta, "beta"),
            "density": _check_number(self.density, "density", 0, 1),
            "weight_sd": _check_number(self.weight_sd, "weight_sd", 0),
            "variance_spread": _check_number(self.variance_spread, "variance_spread", 0, 2),
            "effect": None if self.effect is None else bool(self.effect),
            "errors": _ERRORS[position(self.errors, _ERRORS, "error distribution")],
            "variance_ratio": _check_number(self.variance_ratio, "variance_ratio", 1),
            "graph": _GRAPHS[position(self.graph, _GRAPHS, "graph")],
            "weights": None if self.weights is None else as_weights(self.weights),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.variance_spread and self.variance_ratio > 1:
            raise ValueError("Give variance_spread or variance_ratio, not both.")
        if self.weights is not None:
            self._check_agrees_with(np.array(self.weights))
        no_weights = self.graph == "paper" and self.beta == self.weight_sd == 0
        if self.effect and (self.density == 0 or no_weights):
            raise ValueError(
                "effect=True needs edges, but these settings give none. Raise density above 0, "
                "and give beta or weight_sd a value other than 0."
            )

    def _check_agrees_with(self, weights: np.ndarray) -> None:
        """Raise an error if another argument contradicts the given weights."""
        if len(weights) != self.d:
            raise ValueError(f"d is {self.d}, but weights is {len(weights)} by {len(weights)}.")
        for name in ("beta", "density", "weight_sd", "graph"):
            if getattr(self, name) != getattr(Setting, name):
                raise ValueError(f"{name} describes random weights. Give it or weights, not both.")
        has_path = _has_path(weights != 0, _causal_order(weights))
        if self.effect not in (None, has_path):
            raise ValueError(
                f"effect is {self.effect}, but the weights have {'a' if has_path else 'no'} "
                "directed path from variable 0 to variable 1. Leave effect at None."
            )


def simulate(
    d: int,
    n: int,
    beta: float = 0.5,
    density: float = 0.5,
    weight_sd: float = 0.1,
    variance_spread: float = 0.0,
    effect: bool | None = None,
    seed: int = 0,
    *,
    errors: str = "gaussian",
    variance_ratio: float = 1.0,
    graph: str = "paper",
    weights: ArrayLike | None = None,
) -> Simulation:
    """Draw n rows from a linear structural equation model, which is random unless it is given.

    Parameters
    ----------
    d, n
        The numbers of variables and rows. The variables' causal ordering is uniformly random.
    beta, weight_sd
        The mean and the standard deviation of the normally distributed edge weights.
    density
        The probability of each edge that the ordering allows. The paper calls 0.5 sparse and 0.9
        dense. For an average of k edges per variable, use 2k / (d − 1).
    variance_spread
        A number v from 0 to 2. The error variances are uniform on [1 − v/2, 1 + v/2].
    effect
        If True, graphs are drawn until one has a directed path from variable 0 to variable 1. If
        False, they are drawn until one has no such path. If None, the first graph is used.
    seed
        A whole number. One seed gives the same weights whatever `n` and the errors are.
    errors
        The errors' distribution: ``"gaussian"``, ``"uniform"``, ``"exponential"``, ``"t5"``
        (Student's, with 5 degrees of freedom) or ``"lognormal"``, each centred and scaled.
        ``"heteroscedastic"`` errors are Gaussian, with their variance multiplied by 1/4 + 3m²/4,
        where m is the variable's conditional mean given its parents, standardised.
    variance_ratio
        The largest error variance. The smallest is 1, and the others are log-uniform between the
        two.
    graph
        ``"paper"`` draws the weights by `beta` and `weight_sd`. ``"erdos_renyi"`` ignores those,
        and draws them uniformly from ±[0.5, 2], as the field's usual benchmark does.
    weights
        Your own model, as a d by d matrix without a directed cycle: ``weights[j, i]`` is the direct
        effect of i on j. It replaces `beta`, `density`, `weight_sd` and `graph`. The variables are
        numbered from 0, whatever labels the matrix has.

    Returns
    -------
    Simulation
        With the attributes `data`, `weights`, `total_effects`, `variances` and `order`.

    References
    ----------
    D. Strieder and M. Drton (2023). Confidence in causal inference under structure uncertainty in
    linear causal models with equal variances. Journal of Causal Inference 11, 20230030.
    doi:10.1515/jci-2023-0030

    Examples
    --------
    >>> simulation = simulate(6, 100, effect=False)
    >>> simulation.data.shape, float(simulation.total_effects[1, 0])
    ((100, 6), 0.0)
    >>> chain = [[0, 0, 0], [0, 0, 0.5], [0.8, 0, 0]]  # 0 → 2 → 1
    >>> float(simulate(3, 100, weights=chain).total_effects[1, 0])
    0.4
    """
    given = None if weights is None else as_weights(weights)
    setting = Setting(
        d,
        n,
        beta,
        density,
        weight_sd,
        variance_spread,
        effect,
        errors,
        variance_ratio,
        graph,
        given,
    )
    rng = np.random.default_rng(check_count(seed, "seed", least=0))
    order, weights = _draw_graph(setting, rng)
    variances = _draw_variances(setting, rng)
    total_effects = _solve_equations(weights, order, np.eye(setting.d))

    values = _DISTRIBUTIONS[setting.errors](rng, (setting.d, setting.n))
    values *= np.sqrt(variances)[:, None]
    if setting.errors == "heteroscedastic":
        _make_heteroscedastic(values, order, total_effects, variances)
    return Simulation(
        data=pd.DataFrame(_solve_equations(weights, order, values).T, copy=False),
        weights=weights,
        total_effects=total_effects,
        variances=variances,
        order=tuple(order.tolist()),
    )


def _check_number(value: float, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {value!r}.")
    if not low <= value <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")
    return float(value)


def _draw_graph(setting: Setting, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return an ordering and weights that agree with ``setting.effect``."""
    if setting.weights is not None:
        given = np.array(setting.weights)
        return _causal_order(given), given
    d = setting.d
    for _ in range(_MAX_DRAWS):
        order = rng.permutation(d)
        places = np.argsort(order)
        edges = (places[:, None] > places) & (rng.random((d, d)) < setting.density)
        if setting.graph == "paper":
            sizes = rng.normal(setting.beta, setting.weight_sd, (d, d))
        else:
            sizes = rng.uniform(0.5, 2, (d, d)) * rng.choice([-1, 1], (d, d))
        weights = np.where(edges, sizes, 0.0)
        if setting.effect is None or setting.effect == _has_path(weights != 0, order):
            return order, weights
    raise ValueError(
        f"None of {_MAX_DRAWS:,} graphs with density {setting.density:g} had a path from "
        "variable 0 to variable 1. Raise density, or leave effect at None."
    )


def _draw_variances(setting: Setting, rng: np.random.Generator) -> np.ndarray:
    uniform = rng.random(setting.d)
    if setting.variance_ratio > 1:
        return np.asarray(setting.variance_ratio ** ((uniform - uniform.min()) / np.ptp(uniform)))
    return 1 + setting.variance_spread * (uniform - 0.5)


def _make_heteroscedastic(
    errors: np.ndarray, order: np.ndarray, total_effects: np.ndarray, variances: np.ndarray
) -> None:
    """Rescale `errors`, of shape (d, n), in place, so that their variance depends on the parents.

    The errors stay uncorrelated, and their marginal variances stay `variances`.
    """
    from_ancestors = total_effects - np.eye(len(order))
    for variable in order:
        deviation = math.sqrt(from_ancestors[variable] ** 2 @ variances)
        if deviation > 0:
            predicted = from_ancestors[variable] @ errors / deviation  # with variance 1
            errors[variable] *= np.sqrt(
                1 - _SHARE_FROM_PARENTS + _SHARE_FROM_PARENTS * predicted**2
            )


def _has_path(edges: np.ndarray, order: np.ndarray) -> bool:
    """Return whether a directed path leads from variable 0 to variable 1."""
    # On booleans, a sum is "or" and a product is "and". So solving the equations marks the
    # variables that can be reached from variable 0.
    return bool(_solve_equations(edges, order, np.eye(len(order), 1, dtype=bool))[1, 0])


def _solve_equations(weights: np.ndarray, order: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Overwrite `errors`, of shape (d, columns), with the solution X of X = weights X + errors.

    Forward substitution needs no second array, and leaves exact zeros where there is no path.
    """
    step = max(_BLOCK_VALUES // len(order), 1)
    for start in range(0, errors.shape[1], step):
        block = errors[:, start : start + step]
        for variable in order[1:]:
            block[variable] += weights[variable] @ block
    return errors


def as_weights(weights: Any) -> Weights:
    """Check that the weights are a square matrix of finite numbers, and return it as tuples."""
    if isinstance(weights, pd.DataFrame) and list(weights.index) != list(weights.columns):
        raise ValueError("The rows and columns of weights must have the same labels, in one order.")
    try:
        values = np.asarray(weights)
    except ValueError:
        raise ValueError(
            "weights must be a square matrix, but its rows differ in length."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "fiu":
        raise ValueError(
            "weights must be a square matrix of real numbers, with weights[j, i] the direct effect "
            f"of i on j; got shape {values.shape} and type {values.dtype}."
        )
    if not np.isfinite(values).all():
        raise ValueError("weights holds NaN or infinite values.")
    return tuple(map(tuple, (values + 0.0).tolist()))


def _causal_order(weights: np.ndarray) -> np.ndarray:
    """Return an ordering in which every edge points forwards."""
    parents = {child: np.flatnonzero(row).tolist() for child, row in enumerate(weights)}
    try:
        return np.array(list(graphlib.TopologicalSorter(parents).static_order()))
    except graphlib.CycleError as error:
        raise ValueError(
            f"weights has the directed cycle {' → '.join(map(str, error.args[1]))}, but the model "
            "must be a directed acyclic graph. weights[j, i] is the direct effect of i on j."
        ) from None
