"""The user's constraints on the weights, in the form that the solver takes.

`bind_constraints` turns the bounds, inequalities and equalities of the `Rules` into a
`WeightConstraints`, which is stored as `Problem.constraints`. See edge_knowledge/__init__.py for
the whole way from `Knowledge` to the solver.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci.fits.numerics.whitening import Function
from jaxci.fits.targets.built_in import Expression
from jaxci.fits.targets.functions import as_array_function, stack, stated_bounds, states_bounds
from jaxci.inference.quantity import BuiltInTerm, Quantity, terms_of
from jaxci.knowledge.rules import Rules
from jaxci.sample.sample import Sample


class ConstraintFunctions(NamedTuple):
    """The constraints other than bounds: ``equality(B) == 0`` and ``inequality(B) >= 0``."""

    equality: Function | None = None
    inequality: Function | None = None


NO_FUNCTIONS = ConstraintFunctions()


class WeightConstraints(NamedTuple):
    """All constraints on the weights. They also apply to absent edges, whose weights are 0."""

    bounds: np.ndarray | None  # (2, d, d): the least and the greatest weights
    functions: ConstraintFunctions
    reads: Quantity  # not a real target: it only says which rows of B the constraints depend on


def bind_constraints(rules: Rules, sample: Sample) -> WeightConstraints | None:
    """Return the rules' constraints with their names resolved, or None if there are none."""
    if not rules.has_constraints:
        return None
    d = sample.d
    bounds = np.full((2, d, d), [[[-np.inf]], [[np.inf]]]) if rules.bounds is None else rules.bounds
    with jax.enable_x64():
        equality = _function(rules.equality, "equality", sample)
        inequality = _function(rules.inequality, "inequality", sample)
        # An inequality that only bounds single weights joins the bounds, which solve faster.
        if inequality is not None and states_bounds(inequality):
            low, high = map(np.asarray, stated_bounds(inequality, jnp.zeros((d, d))))
            if not np.isnan([low, high]).any():
                bounds = np.stack([np.maximum(bounds[0], low), np.minimum(bounds[1], high)])
                inequality = None

    # Collect what the constraints depend on. That is unknown (None) if one is a user's function.
    is_bounded = (bounds[0] > -np.inf) | (bounds[1] < np.inf)
    terms: list[BuiltInTerm] | None = [
        BuiltInTerm((i, j), True, i) for j, i in np.argwhere(is_bounded).tolist() if i != j
    ]
    for stated, function in ((rules.equality, equality), (rules.inequality, inequality)):
        for constraint in (
            () if function is None else stated if isinstance(stated, tuple) else (stated,)
        ):
            is_built_in = terms is not None and isinstance(constraint, Expression)
            terms = [*(terms or ()), *terms_of(constraint, sample)] if is_built_in else None
    _require_single_weights(terms, sample)
    reads = Quantity(stack(), sample.variables, None if terms is None else tuple(terms))
    return WeightConstraints(
        bounds if is_bounded.any() else None, ConstraintFunctions(equality, inequality), reads
    )


def placeholder_for_edges(edges: np.ndarray, names: tuple[Hashable, ...]) -> Quantity:
    """Return a placeholder target that depends on the weights of these edges.

    Structures are listed separately only if they differ for some target. The placeholder keeps
    apart those that differ for a test of these edges.
    """
    terms = tuple(BuiltInTerm((i, j), True, i) for j, i in np.argwhere(edges).tolist())
    return Quantity(stack(), names, terms)


def _function(stated: Any, role: str, sample: Sample) -> Partial | None:
    """Return a constraint as a function of B, or None if it is absent or returns an empty array."""
    if stated is None:
        return None
    function, shape = as_array_function(stated, role, sample.d, np.float64, sample.position)
    return None if 0 in shape else function


def _require_single_weights(terms: Sequence[BuiltInTerm] | None, sample: Sample) -> None:
    """Refuse constraints that could depend on an edge without a single weight.

    Those are the edges into or out of a category, and the edges out of a curved variable.
    """
    columns = sample.columns
    edges = [term.pair for term in terms or () if term.is_direct]
    for k, name in enumerate(sample.variables):
        is_category = name in columns.references
        is_constrained = any(k == cause or (is_category and k == effect) for cause, effect in edges)
        if (is_category or name in columns.curved) and (
            is_constrained or terms is None or len(edges) < len(terms)
        ):
            raise ValueError(
                f"{name!r} is a category or curved, so its edges have no single weight. Bounds and "
                "other constraints can then only be on the direct effects of other variables."
            )
