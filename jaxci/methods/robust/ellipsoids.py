"""The orderings that the precedences allow, each with its sandwich ellipsoid, as a `Pool`.

A structure accepts a fit at the level α if the structure is possible at `share` · α, and the fit's
Wald statistic is within the F quantile at the rest of α. The excess of a fit is −2 log p, for the
largest such level p.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv, betaincinv, fdtrc

from jaxci.batches.charts import CHUNK, gradients
from jaxci.errors import SearchLimitError
from jaxci.fits.numerics.chart import Chart
from jaxci.knowledge.rules import Rules, allowed_edges, closure
from jaxci.methods.any_target.pool import FITS_A_FAR_RANGE, Pool, most_structures
from jaxci.methods.any_target.quantity import Quantity, relevant_to_any
from jaxci.methods.base import Pair, Problem
from jaxci.methods.robust.equations import Equations
from jaxci.methods.robust.order import PartialOrder
from jaxci.search.orderings.space import FAR_WORK, Space
from jaxci.search.orderings.structures import Structures, distinct_structures

_FAR_LEVELS = (1e-6, 1e-30, 1e-298)  # rejected values are tested down to these shares of alpha
_MOST_COST = 1e6
_LEAST_LEVEL = 1e-300
_NEGLIGIBLE = 1e-9  # a weight that moves a target by a smaller share than another is not read
_BYTES_A_NUMBER = 32  # of a chart, with the solvers' copies


class Stages(NamedTuple):
    """What the two stages of one analysis are made from."""

    problem: Problem
    order: PartialOrder
    share: float  # of alpha, for the order
    equations: Equations


class EllipsoidPool(Pool):
    """The structures that are possible at the model's level, or else at the level `far`."""

    def __init__(
        self, stages: Stages, quantities: Sequence[Quantity], far: float | None = None
    ) -> None:
        _, self.alpha, _, limits = stages.problem
        self._stages = stages
        self.quantities = quantities
        self.work = limits.work if far is None else min(limits.work, FAR_WORK)
        self.is_complete = not (stages.share and stages.order.uses_variances)
        level = far or self.alpha
        work = self.work if far is None else self.work // FITS_A_FAR_RANGE
        self.structures = _structures(stages, quantities, level, work)
        dof = _dof_of_weights_read(stages.equations, self.structures, quantities)
        self._dof = dof.min(axis=(1, 2), initial=stages.problem.sample.dof)
        self.least_dof = dict(enumerate(dof.min(axis=(0, 1))))  # by regressor
        self.edge = -2 * math.log(level)
        if far is not None:
            self.edge = min(self.edge, self.excess(slice(None), np.array(_MOST_COST)).min())

    def charts(self, rows: np.ndarray) -> Chart:
        return self._stages.equations.charts(self.structures.take(rows))

    def excess(self, rows: np.ndarray | slice, cost: np.ndarray) -> np.ndarray:
        targets = len(self.quantities)
        wald = self._stages.problem.sample.n * cost
        level = fdtrc(targets, self._dof[rows], wald / targets) / (1 - self._stages.share)
        excess = np.where(np.isinf(cost), np.inf, -2 * np.log(np.maximum(level, _LEAST_LEVEL)))
        return np.asarray(np.maximum(excess, self.structures.excess[rows]))

    def cost(self, excess: np.ndarray | float) -> np.ndarray:
        tail = np.exp(-excess / 2) * (1 - self._stages.share)
        # This is the F quantile, in a form that is accurate for tiny tails and for huge dof.
        a = len(self.quantities) / 2
        b = self._dof / 2
        wald = self._dof * betainccinv(a, b, tail) / betaincinv(b, a, tail)
        return np.where(self.structures.excess <= excess, wald / self._stages.problem.sample.n, -1)

    def laws(self, varying: np.ndarray | int) -> np.ndarray:
        return np.zeros(len(self._dof), int)  # the excess allows for the degrees of freedom

    def allowed(self, laws: np.ndarray) -> np.ndarray:
        return np.full(len(laws), -2 * math.log(self.alpha))

    def statistic(self, excess: np.ndarray | float) -> np.ndarray:
        return np.asarray(excess)

    def pvalue(self, excess: np.ndarray | float, laws: np.ndarray | None = None) -> np.ndarray:
        return np.asarray(np.exp(-excess / 2))

    def wider(self) -> Iterator[Pool]:
        edge = self.edge
        for share in _FAR_LEVELS:
            pool = EllipsoidPool(self._stages, self.quantities, max(share * self.alpha, 1e-299))
            if pool.edge <= edge:
                return
            edge = pool.edge
            yield pool

    def allows(self, cause: int, effect: int) -> bool:
        return not self._stages.order.known[cause, effect]

    def estimate(self, values: np.ndarray) -> float:
        """There is an estimate only if all the possible orderings agree on it."""
        return float(values[0]) if np.allclose(values, values[0], rtol=1e-9, atol=0) else math.nan


def _structures(
    stages: Stages, quantities: Sequence[Quantity], level: float, work: int
) -> Structures:
    """Return one structure of each kind that is possible at the level, and its excess."""
    sample, _, rules, limits = stages.problem
    d = sample.d
    if stages.equations.coupled and _BYTES_A_NUMBER * CHUNK * d**4 > limits.memory:
        raise SearchLimitError(
            f"With clusters or weights, a target other than the total effect needs more than "
            f"max_memory for {d} variables. Pass upstream variables as covariates, drop those "
            "that are downstream of the target, or raise the limit."
        )
    if rules.orders is not None:
        return _candidates(stages, rules, level)
    before = _with_bystanders_in_line(stages.order.at(stages.share * level), quantities)
    rules = replace(rules, before=before)
    most = most_structures(work, limits.memory, d)
    relevant = partial(relevant_to_any, quantities)
    found = None
    with suppress(SearchLimitError):
        # All orderings fit uncorrelated variables alike, so this lattice has every admissible one.
        lattice = Space(np.eye(d), rules, limits, lambda _: 1.0).lattice
        found = distinct_structures(lattice, rules, relevant, most)
    if found is None:
        raise SearchLimitError(
            "Too many orderings are possible. This target needs a fit for each, and max_work and "
            f"max_memory allow {most:,}, of at most 128 variables. Give tiers or other knowledge "
            "of the order, pass upstream variables as covariates, drop variables that are "
            "downstream of the target, or raise the limits. Total effects have no such limit."
        )
    # A structure stands for all that differ from it within runs of irrelevant equations. One of
    # them breaks no precedence within those runs.
    earlier = allowed_edges(found.orders)
    matters = relevant(earlier.reshape(-1, d), np.tile(np.arange(d), len(earlier))).reshape(-1, d)
    separators = (earlier & matters[:, None, :]).sum(axis=2)
    run = 2 * separators + matters
    placed_before = run[:, :, None] < run[:, None, :]
    # Equations can also be irrelevant just because an effect comes before its cause.
    for cause, effect in _pairs(quantities):
        placed_before[:, effect, cause] |= earlier[:, cause, effect]
    levels = _possible_up_to(stages, placed_before)
    return found._replace(excess=0.0 - 2 * np.log(np.maximum(levels, level)))


def _candidates(stages: Stages, rules: Rules, level: float) -> Structures:
    """Return the user's candidates that are possible at the level. The best one always is."""
    assert rules.orders is not None
    earlier = allowed_edges(rules.orders)
    levels = _possible_up_to(stages, earlier.swapaxes(1, 2))
    levels[levels == levels.max()] = 1
    edges = earlier if rules.graphs is None else rules.graphs
    if rules.forbidden is not None:
        edges = edges & ~rules.forbidden
    kept = levels >= level
    return Structures(rules.orders[kept], edges[kept], 0.0 - 2 * np.log(levels[kept]))


def _possible_up_to(stages: Stages, placed_before: np.ndarray) -> np.ndarray:
    """Return the largest α, at most 1, at which each ordering breaks no precedence."""
    if not stages.share:
        return np.ones(len(placed_before))
    pvalues = np.where(placed_before, stages.order.pvalues, np.inf).min(axis=(1, 2))
    return np.asarray(np.minimum(pvalues / stages.share, 1))


def _pairs(quantities: Sequence[Quantity]) -> list[Pair]:
    return [part.pair for quantity in quantities for part in quantity.parts or ()]


def _with_bystanders_in_line(before: np.ndarray, quantities: Sequence[Quantity]) -> np.ndarray:
    """Fix an order among the variables before all causes, and among those after all effects."""
    if any(quantity.parts is None for quantity in quantities):
        return before
    causes, effects = np.transpose(_pairs(quantities))
    line = allowed_edges(np.argsort(before.sum(axis=1), kind="stable"))
    for bystanders in (before[causes].min(axis=0), before[:, effects].min(axis=1)):
        before = before | (line & bystanders & bystanders[:, None])
    return closure(before)


def _dof_of_weights_read(
    equations: Equations, structures: Structures, quantities: Sequence[Quantity]
) -> np.ndarray:
    """Return the degrees of freedom of each weight that a target reads, and infinity elsewhere."""
    weights, error, dof = equations.estimates(structures)
    sample = equations.sandwich.sample
    # A gradient can vanish at the estimate, as that of a product of two zeros does.
    moves = np.random.default_rng(0).normal(size=(2, *weights.shape[1:]))
    read = np.zeros(weights.shape, bool)
    for move, size in zip(moves, (2, math.sqrt(sample.n)), strict=True):
        for quantity in quantities:
            slopes = gradients(quantity.function, weights + size * move * error)
            effect = np.where(structures.edges, np.abs(slopes), 0) * error
            largest = np.nan_to_num(effect).max(axis=(1, 2), keepdims=True)
            read |= ~(effect <= _NEGLIGIBLE * largest)
    if np.isnan(dof[read]).any():
        equations.sandwich.refuse_lone_cluster(int(np.argwhere(read & np.isnan(dof))[0, 2]))
    if any(quantity.parts is None for quantity in quantities):
        # A user's function that seems to read nothing could still be a step function.
        read |= ~read.any(axis=(1, 2), keepdims=True) & ~np.isnan(dof)
    return np.where(read, dof, np.inf)
