"""The result of `Model.sensitivity`: a pair's robust region at several variance ratios."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from jaxci import text
from jaxci.plots.assumptions import RegionAtRatio, plot_against_ratio
from jaxci.results import wording
from jaxci.results.region import Region
from jaxci.results.regions import frame_of
from jaxci.results.report import Report, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADER = ("variance ratio", "sign", "region", "note")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sensitivity(Report):
    """How a region depends on ρ, the bound on the ratio between any two error variances.

    Choose ρ from what you know of the measurements, and read the region at that ρ.

    Attributes
    ----------
    regions
        A mapping from each ρ to the region of ``Robust(ρ)``.
    least_ratio
        A lower confidence bound on the true ratio. Using it as ρ voids the coverage guarantee,
        since the true ratio can be far larger.
    breakdown
        The smallest ρ of at least `least_ratio` whose region contains zero. It is infinite if there
        is none.
    rejected
        The ratios that the data firmly reject. Their regions rest on the knowledge alone.
    """

    regions: Mapping[float, Region]
    least_ratio: float
    breakdown: float
    rejected: frozenset[float]

    def to_frame(self) -> pd.DataFrame:
        """Return the regions as a table, with one row for each ratio.

        Returns
        -------
        pandas.DataFrame
            The column ``variance_ratio``, those of `Regions.to_frame`, and ``rejected``.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.sensitivity(0, 1, [1, 2]).to_frame()["sign"].tolist()
        ['positive', 'undecided']
        """
        frame = frame_of(self.regions.values())
        frame.insert(0, "variance_ratio", list(self.regions))
        return frame.assign(rejected=[ratio in self.rejected for ratio in self.regions])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the region against the ratio, and return the axes.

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
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> ax = model.sensitivity(0, 1).plot()
        """
        columns = [
            RegionAtRatio(ratio, region.intervals, wording.has_isolated_zero(region), region.exact)
            for ratio, region in self.regions.items()
        ]
        return plot_against_ratio(columns, self.least_ratio, self.breakdown, self._heading(), ax)

    def _heading(self) -> str:
        region = next(iter(self.regions.values()))
        pair = text.pair(region.cause, region.effect)
        return f"{pair}, {text.procedure(region.method, region.alpha)}, by variance ratio"

    def _sentences(self) -> list[str]:
        if math.isinf(self.breakdown):
            verdict = "The region excludes zero at every plausible ratio."
        elif self.breakdown > self.least_ratio:
            verdict = (
                f"The region excludes zero at plausible ratios below {text.ratio(self.breakdown)}."
            )
        else:
            verdict = "The region contains zero at every plausible ratio."
        bound = (
            f"The ratio is at least {text.ratio(self.least_ratio)}. That is only a lower bound, "
            "and using it voids the guarantee: choose the ratio from what you know of the "
            "measurements, which can be far beyond this table's finite ones."
        )
        proved = all(region._proved for region in self.regions.values())
        return [verdict, bound] if proved else [verdict, bound, wording.HEURISTIC_SEARCH_NOTE]

    def _table(self) -> TextTable:
        """Return the table, in which consecutive ratios with the same region share a row."""

        def cells(ratio: float) -> list[str]:
            return [*wording.table_cells(self.regions[ratio])[:2], self._note(ratio)]

        rows = []
        for shared, run in itertools.groupby(self.regions, cells):
            first, *others = map(text.ratio, run)
            rows.append([f"{first} to {others[-1]}" if others else first, *shared])
        return TextTable(_HEADER, rows)

    def _note(self, ratio: float) -> str:
        notes = [wording.caveat(self.regions[ratio])]
        if ratio in self.rejected:
            notes.append("ratio rejected, so not used")
        elif ratio < self.least_ratio:
            notes.append("ratio in doubt")
        return "; ".join(filter(None, notes))
