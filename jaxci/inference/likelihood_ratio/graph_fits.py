"""The least-squares fits of listed structures."""

from functools import cached_property

import numpy as np

from jaxci.fits.numerics.whitening import Function, WhitenedFit
from jaxci.inference.likelihood_ratio.reduced_form import complete_graphs
from jaxci.inference.likelihood_ratio.search import segment_fits
from jaxci.inference.targets.fits import EquationTable, RegressionFits, TargetEstimates
from jaxci.names import Pair
from jaxci.orderings.greedy import variances_given
from jaxci.orderings.structures import Structures, regressions, whitened_fits

_SEGMENTS_AT_ONCE = 2**16


class GraphFits(RegressionFits):
    """The least-squares fits of each graph. An increase is the RSS minus that graph's least RSS."""

    def __init__(self, factor: np.ndarray, structures: Structures) -> None:
        self.factor = factor
        self.structures = structures

    @cached_property
    def rss(self) -> np.ndarray:
        """The least RSS of each structure."""
        variable, parents, index = self.distinct_equations
        return np.asarray(variances_given(self.factor, parents, variable)[index].sum(axis=1))

    def whitened_fits(self, rows: np.ndarray) -> WhitenedFit:
        return whitened_fits(self.factor, self.structures.take(rows))

    def equation_table(self) -> EquationTable:
        equations = self.distinct_equations
        weights, root, _ = regressions(self.factor, equations.variable, equations.parents)
        return EquationTable(equations, weights, root)

    def variances(self) -> np.ndarray:
        return self.rss / len(self.factor)


class TotalEffectFits(GraphFits):
    """The fits of complete graphs, when the target is the total effect of one pair.

    The reduced solver applies to these, and is much faster than the general one. So the methods
    ignore their argument `function`.
    """

    def __init__(self, factor: np.ndarray, structures: Structures, pair: Pair) -> None:
        super().__init__(factor, structures)
        positions = np.argsort(structures.orders, axis=1)
        self._cause_is_first = positions[:, pair[0]] < positions[:, pair[1]]
        self._graphs = complete_graphs(factor, structures.orders, *pair)
        self.rss = self._graphs.rss

    def block_size(self) -> int:
        return _SEGMENTS_AT_ONCE

    def values(self, rows: np.ndarray, function: Function, slack: np.ndarray) -> TargetEstimates:
        return TargetEstimates(
            np.where(self._cause_is_first[rows], self._graphs.centre[rows], 0),
            ~self._cause_is_first[rows],
        )

    def ranges(
        self, rows: np.ndarray, function: Function, slack: np.ndarray, stop_beyond: np.ndarray
    ) -> list[np.ndarray]:
        graphs = self._graphs
        radius = segment_fits.widest(graphs.segments.take(rows), slack) / graphs.scale[rows]
        return [graphs.centre[rows] - radius, graphs.centre[rows] + radius, ~np.isnan(radius)]

    def increases(self, rows: np.ndarray, function: Function, values: np.ndarray) -> np.ndarray:
        graphs = self._graphs
        distance = np.abs(values - graphs.centre[rows]) * graphs.scale[rows]
        return segment_fits.cheapest(graphs.segments.take(rows), distance)
