"""The result of `Model.regions`: the confidence regions of many pairs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from jaxci import text
from jaxci.plots.regions import SignCell, plot_overview
from jaxci.results import markup, wording
from jaxci.results.comparison import plot_forest
from jaxci.results.region import Region
from jaxci.results.report import TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = (
    *("cause", "effect", "estimate", "low", "high", "intervals", "includes_zero", "sign"),
    *("width", "target", "method", "alpha", "exact", "gap", "simultaneous"),
)


def frame_of(regions: Iterable[Region]) -> pd.DataFrame:
    """Return the table of `Regions.to_frame` for any regions."""
    records = []
    for region in regions:
        parts = wording.connected_parts(region) or [(np.nan, np.nan)]
        derived = {"low": parts[0][0], "high": parts[-1][1], "sign": wording.sign(region)}
        records.append(region.to_dict() | derived)
    optional_columns = dict.fromkeys(
        key for record in records for key in record if key not in _COLUMNS
    )
    return pd.DataFrame(records, columns=[*_COLUMNS, *optional_columns])


class Regions(Mapping[tuple[Hashable, Hashable], Region]):
    """A read-only mapping from ``(cause, effect)`` to its `Region`.

    ``print`` shows every pair, starting with those whose sign is decided. At a prompt or in a
    notebook, a table of more than 200 rows is abridged.

    Parameters
    ----------
    regions
        Regions of different pairs.

    Examples
    --------
    >>> import jaxci
    >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
    >>> list(model.regions())
    [(0, 1), (1, 0)]
    """

    def __init__(self, regions: Iterable[Region]) -> None:
        self._regions = {(region.cause, region.effect): region for region in regions}

    def __getitem__(self, pair: tuple[Hashable, Hashable]) -> Region:
        return self._regions[pair]

    def __iter__(self) -> Iterator[tuple[Hashable, Hashable]]:
        return iter(self._regions)

    def __len__(self) -> int:
        return len(self._regions)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row for each pair.

        Returns
        -------
        pandas.DataFrame
            The fields of `Region.to_dict`, and three more. ``low`` and ``high`` are the smallest
            and the largest value in the region, zero included; there can be gaps between them.
            ``sign`` is "positive", "negative", "zero only" or "undecided".

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.regions().to_frame()["sign"].tolist()
        ['positive', 'zero only']
        """
        return frame_of(self.values())

    def plot(
        self, ax: Axes | None = None, kind: Literal["overview", "forest"] = "overview"
    ) -> Axes:
        """Draw all the regions, and return the axes.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default those of a new figure.
        kind
            ``"overview"`` is a grid of causes by effects that shows what is known of each sign.
            ``"forest"`` draws each region in a row of its own.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit(jaxci.study.simulate(3, 1000, effect=True).data)
        >>> ax = model.regions().plot()
        """
        if kind == "overview":
            return self._plot_overview(ax)
        if kind == "forest":
            return plot_forest(self.values(), ax)
        raise ValueError(f"kind must be 'overview' or 'forest', not {kind!r}.")

    def __str__(self) -> str:
        return self._text(abridge=False)

    def __repr__(self) -> str:
        return self._text(abridge=True)

    def _repr_html_(self) -> str:
        heading = markup.paragraph(self._heading(), strong=True)
        if not self:
            return markup.block(heading)
        header, rows = self._table()
        return markup.block(heading, markup.table(header, text.abridged(rows), {"estimate"}))

    def _plot_overview(self, ax: Axes | None) -> Axes:
        if not self:
            raise ValueError("There are no regions to plot.")
        cells = [
            SignCell(*pair, wording.verdict(region), wording.possible_signs(region), region.exact)
            for pair, region in self.items()
        ]
        return plot_overview(cells, f"Sign of the {self._subject()}", ax)

    def _subject(self) -> str:
        targets = dict.fromkeys(region.target for region in self.values())
        procedures = dict.fromkeys(map(wording.procedure, self.values()))
        return f"{text.names(targets)}, {', '.join(procedures)}"

    def _text(self, *, abridge: bool) -> str:
        if not self:
            return self._heading()
        header, rows = self._table()
        table = text.table(header, text.abridged(rows) if abridge else rows, {"estimate"})
        return text.printable(f"{self._heading()}\n\n{table}")

    def _heading(self) -> str:
        if not self:
            return "No regions"
        counts = Counter(map(wording.verdict, self.values()))
        tally = ", ".join(f"{counts[word]} {word}" for word in wording.VERDICTS if counts[word])
        size = "1 region" if len(self) == 1 else f"{len(self)} regions"
        return f"{size} for the {self._subject()}: {tally}"

    def _table(self) -> tuple[list[str], list[list[str]]]:
        header = [
            "cause",
            "effect",
            "estimate",
            "adjusted for",
            "all sets",
            "sign",
            "region",
            "note",
        ]
        # Effects of known sign come first, then those found to be zero, then the undecided ones,
        # and last those that are zero by assumption.
        ranks = {"positive": 0, "negative": 0, "zero only": 1, wording.UNDECIDED: 2}
        regions = sorted(self.values(), key=lambda region: ranks.get(wording.verdict(region), 3))
        rows = [
            [
                text.name(region.cause),
                text.name(region.effect),
                wording.estimate(region),
                wording.adjusted_for(region),
                wording.range_of_estimates(region),
                *wording.table_cells(region),
            ]
            for region in regions
        ]
        table = TextTable(header, rows).without_empty_columns() if rows else TextTable(header, rows)
        return list(table.header), list(map(list, table.rows))
