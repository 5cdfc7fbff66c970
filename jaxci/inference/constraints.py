"""The knowledge's bounds, inequalities and equalities, with their names resolved."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci.fits.numerics.whitening import Function
from jaxci.fits.targets.built_in import Expression
from jaxci.fits.targets.functions import as_array_function, stack, stated_bounds, states_bounds
from jaxci.inference.quantity import Part, Quantity, parts_of
from jaxci.knowledge.rules import Rules
from jaxci.sample.sample import Sample


class ConstraintFunctions(NamedTuple):
    """Constraints other than bounds."""

    equality: Function | None = None
    inequality: Function | None = None


NO_FUNCTIONS = ConstraintFunctions()


class WeightConstraints(NamedTuple):
    """Constraints on the weights. They hold for the zeros of absent edges too."""

    bounds: np.ndarray | None  # (2, d, d): the least and the greatest weights
    further: ConstraintFunctions
    reads: Quantity  # says which rows of B they depend on


def bind_constraints(rules: Rules, sample: Sample) -> WeightConstraints | None:
    """Return the constraints, if there are any."""
    if not rules.has_constraints:
        return None
    d = sample.d
    bounds = np.full((2, d, d), [[[-np.inf]], [[np.inf]]]) if rules.bounds is None else rules.bounds
    with jax.enable_x64():
        equality = _function(rules.equality, "equality", sample)
        inequality = _function(rules.inequality, "inequality", sample)
        if inequality is not None and states_bounds(inequality):
            low, high = map(np.asarray, stated_bounds(inequality, jnp.zeros((d, d))))
            if not np.isnan([low, high]).any():
                bounds = np.stack([np.maximum(bounds[0], low), np.minimum(bounds[1], high)])
                inequality = None

    is_bounded = (bounds[0] > -np.inf) | (bounds[1] < np.inf)
    parts: list[Part] | None = [
        Part((i, j), True, i) for j, i in np.argwhere(is_bounded).tolist() if i != j
    ]
    for stated, function in ((rules.equality, equality), (rules.inequality, inequality)):
        for one in () if function is None else stated if isinstance(stated, tuple) else (stated,):
            is_known = parts is not None and isinstance(one, Expression)
            parts = [*(parts or ()), *parts_of(one, sample)] if is_known else None
    _require_single_weights(parts, sample)
    reads = Quantity(stack(), sample.variables, None if parts is None else tuple(parts))
    return WeightConstraints(
        bounds if is_bounded.any() else None, ConstraintFunctions(equality, inequality), reads
    )


def reading_edges(edges: np.ndarray, names: tuple[Hashable, ...]) -> Quantity:
    """Return what stands for a test of these edges, when the structures that differ are listed."""
    parts = tuple(Part((i, j), True, i) for j, i in np.argwhere(edges).tolist())
    return Quantity(stack(), names, parts)


def _function(stated: Any, role: str, sample: Sample) -> Partial | None:
    """Return a constraint as a function of B, or None if it has no values."""
    if stated is None:
        return None
    function, shape = as_array_function(stated, role, sample.d, np.float64, sample.position)
    return None if 0 in shape else function


def _require_single_weights(parts: Sequence[Part] | None, sample: Sample) -> None:
    """Refuse constraints that could read an edge of a category, or one out of a curve."""
    columns = sample.columns
    edges = [part.pair for part in parts or () if part.direct]
    for k, name in enumerate(sample.variables):
        is_category = name in columns.references
        touched = any(k == cause or (is_category and k == effect) for cause, effect in edges)
        if (is_category or name in columns.curved) and (
            touched or parts is None or len(edges) < len(parts)
        ):
            raise ValueError(
                f"{name!r} is a category or curved, so its edges have no single weight. Bounds and "
                "other constraints can then only be on the direct effects of other variables."
            )
