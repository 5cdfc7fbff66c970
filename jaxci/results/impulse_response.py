"""The result of `Model.impulse_response`: a region for the response at each horizon."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from jaxci import text
from jaxci.inference.two_stage.impulse_response import RawResponse
from jaxci.plots import canvas
from jaxci.plots.responses import ResponseAtHorizon, plot_band
from jaxci.results import wording
from jaxci.results.region import Region
from jaxci.results.regions import frame_of
from jaxci.results.report import Report, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADER = ("horizon", "rows", "estimate", "all orderings", "sign", "region", "note")


class ImpulseResponse(Report, Mapping[int, Region]):
    """A read-only mapping from each horizon to the `Region` for the response at that horizon."""

    def __init__(
        self, regions: Mapping[int, Region], raw: Mapping[int, RawResponse], shock: str
    ) -> None:
        self._regions = regions
        self._raw = raw
        self._shock = shock  # in words

    def __getitem__(self, horizon: int) -> Region:
        return self._regions[horizon]

    def __iter__(self) -> Iterator[int]:
        return iter(self._regions)

    def __len__(self) -> int:
        return len(self._regions)

    def to_frame(self) -> pd.DataFrame:
        """Return the responses as a table, with one row for each horizon.

        Returns
        -------
        pandas.DataFrame
            The ``horizon``, the columns of `Regions.to_frame`, and four more. ``rows`` counts the
            rows of that horizon's regressions, and ``std_error`` is the estimate's standard error.
            ``lowest_estimate`` and ``highest_estimate`` are the extremes over the possible
            orderings.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit(jaxci.study.simulate(3, 500).data, "robust", lags=2)
        >>> model.impulse_response(0, 1, horizons=2).to_frame()["rows"].tolist()
        [498, 497, 496]
        """
        frame = frame_of(self.values())
        frame.insert(0, "horizon", list(self))
        return frame.join(pd.DataFrame(map(self._details, self)))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the confidence band and the estimates against the horizon, and return the axes.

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
        >>> model = jaxci.fit(jaxci.study.simulate(3, 500).data, "robust", lags=2)
        >>> ax = model.impulse_response(0, 1, horizons=8).plot()
        """
        responses = [
            ResponseAtHorizon(
                horizon,
                wording.connected_parts(region),
                region.estimate,
                self._raw[horizon].lowest_estimate,
                self._raw[horizon].highest_estimate,
            )
            for horizon, region in self.items()
        ]
        first = next(iter(self.values()))
        names = canvas.short_names([first.cause, first.effect])
        heading = (
            f"{text.pair(names[first.cause], names[first.effect])}, {wording.procedure(first)}"
        )
        caveat = next(filter(None, map(wording.caveat, self.values())), "")
        title = canvas.literal(f"{heading}\n{caveat}".strip())
        return plot_band(responses, title, f"response of {names[first.effect]}", ax)

    def _records(self) -> list[dict[str, object]]:
        """Return the responses as plain Python values, for the command's JSON."""
        return [{"horizon": k} | region.to_dict() | self._details(k) for k, region in self.items()]

    def _details(self, horizon: int) -> dict[str, object]:
        details = self._raw[horizon]._asdict()
        del details["region"]
        return details

    def _heading(self) -> str:
        first = next(iter(self.values()))
        pair = text.pair(first.cause, first.effect)
        return f"{pair}, impulse response, {wording.procedure(first)}"

    def _sentences(self) -> list[str]:
        last = self[max(self)]
        holds = (
            "at all these horizons at once" if last.simultaneous else "at each horizon by itself"
        )
        sentences = [f"The shock is {self._shock}. The level holds {holds}."]
        if last._basis is not None:
            sentences.append(f"The estimates adjust for {wording.adjusted_for(last)}.")
        return sentences

    def _table(self) -> TextTable:
        has_estimates = not all(math.isnan(region.estimate) for region in self.values())
        rows = []
        for horizon, region in self.items():
            raw = self._raw[horizon]
            extremes = f"{text.number(raw.lowest_estimate)} to {text.number(raw.highest_estimate)}"
            rows.append(
                [
                    str(horizon),
                    f"{raw.rows:,}",
                    wording.estimate(region) if has_estimates else "",
                    extremes if raw.lowest_estimate < raw.highest_estimate else "",
                    *wording.table_cells(region),
                ]
            )
        return TextTable(_HEADER, rows, right=("horizon", "rows", "estimate"))
