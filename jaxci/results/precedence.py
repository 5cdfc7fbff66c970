"""The result of `Model.precedence`: which variables must come before which."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxci import text
from jaxci.inference.two_stage.first_stage import Assumption
from jaxci.plots.partial_order import plot_partial_order
from jaxci.results.report import Report, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMED = 12  # variables that are listed by name in one cell of the table


class Precedence(Report, Collection[tuple[Hashable, Hashable]]):
    """The pairs ``(a, b)`` for which a must come before b in the causal ordering.

    The pairs hold simultaneously at the model's confidence level. If a comes before b, then b has
    no effect on a. Where only `Robust`'s bound on the variances orders the variables, it also
    follows that a directed path leads from a to b. The order of a pair that is not listed is
    undecided.

    Attributes
    ----------
    known
        The pairs that follow from the knowledge alone.
    variance_ratio
        The bound on the ratio of the error variances that the other pairs rest on. It is infinite
        if no bound is assumed.
    """

    def __init__(
        self,
        variables: Sequence[Hashable],
        by_source: Mapping[str, np.ndarray],
        alpha: float,
        assumption: Assumption,
    ) -> None:
        # The variables are sorted by their number of predecessors, and the matrices are transposed,
        # so that entry ``[a, b]`` says that a comes before b.
        before = np.any(list(by_source.values()), axis=0)
        order = np.argsort(before.sum(axis=1), kind="stable")
        self._variables = [variables[k] for k in order]
        self._precedes = before.T[np.ix_(order, order)]
        self._by_source = {name: one.T[np.ix_(order, order)] for name, one in by_source.items()}
        self._known = self._by_source["knowledge"]
        self._pairs = dict.fromkeys(self._named_pairs(self._precedes), "")  # each with its source
        for name, matrix in self._by_source.items():
            self._pairs.update(dict.fromkeys(self._named_pairs(matrix), name))
        self._alpha = alpha
        self._assumption = assumption
        self.variance_ratio = assumption.variance_ratio
        self.known = frozenset(self._named_pairs(self._known))

    def __iter__(self) -> Iterator[tuple[Hashable, Hashable]]:
        return iter(self._pairs)

    def __len__(self) -> int:
        return len(self._pairs)

    def __contains__(self, pair: object) -> bool:
        return (tuple(pair) if isinstance(pair, list) else pair) in self._pairs

    def to_frame(self) -> pd.DataFrame:
        """Return the pairs as a table.

        Returns
        -------
        pandas.DataFrame
            The columns ``before``, ``after`` and ``source``. The source is the first of these that
            settles the pair by itself: "knowledge", "experiments", "forbidden edges", "step_test",
            and "data" for the method's own test. If none does, it is "tests together".

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.precedence().to_frame().values.tolist()
        [[0, 1, 'data']]
        """
        rows = [(*pair, source) for pair, source in self._pairs.items()]
        return pd.DataFrame(rows, columns=["before", "after", "source"])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the partial order from the top down, and return the axes.

        An arrow says that one variable comes before another, and need not be an edge of the causal
        graph. Arrows that follow from others are left out.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit(jaxci.study.simulate(3, 1000, effect=True).data)
        >>> ax = model.precedence().plot()
        """
        title = "\n".join(self._heading_parts())
        return plot_partial_order(self._variables, self._precedes, self._known, title, ax)

    def _named_pairs(self, matrix: np.ndarray) -> list[tuple[Hashable, Hashable]]:
        return [(self._variables[a], self._variables[b]) for a, b in np.argwhere(matrix).tolist()]

    def _heading(self) -> str:
        return ", ".join(self._heading_parts())

    def _heading_parts(self) -> list[str]:
        """Say how many pairs are ordered. The level applies only to the pairs that the data add."""
        d = len(self._variables)
        of_all = f"of {d * (d - 1) // 2:,} pairs"
        stated = f"The knowledge orders {len(self.known):,} {of_all}"
        assumption = self._assumption.words
        if not assumption:
            return [stated, "by assumption"] if self.known else ["No pair is ordered"]
        level = text.level(self._alpha)
        if not self.known:
            return [f"The order is settled for {len(self):,} {of_all} at {level}", assumption]
        return [stated, f"and the data {len(self) - len(self.known):,} more at {level}", assumption]

    def _sentences(self) -> list[str]:
        return [self._assumption.instead] if self._assumption.instead else []

    def _table(self) -> TextTable:
        """Return one row for each variable that precedes some other."""
        sources = self._by_source.values()
        header = [f"comes before, by the {name}" for name in self._by_source]
        rows = [
            [text.name(variable), *(self._names_in_cell(source[row]) for source in sources)]
            for row, variable in enumerate(self._variables)
            if self._precedes[row].any()
        ]
        return TextTable(("variable", *header), text.abridged(rows))

    def _names_in_cell(self, mask: np.ndarray) -> str:
        return text.names((self._variables[k] for k in np.flatnonzero(mask)), _MAX_NAMED)
