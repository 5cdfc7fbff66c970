"""Regions as rows of bars."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NARROW = 0.03  # of the axis: about the width of the disc at zero
_COLOURS = (canvas.BLUE, "#c4560c", "#00795a", "#8e4585", "#7a6a00", "#444444")
_STYLES: dict[str, dict[str, Any]] = {
    "interval": canvas.INTERVAL,
    "conservative interval": canvas.INTERVAL | {"alpha": 0.4},
    "gap: ruled out": {"lw": 1, "ls": ":", "color": "black", "marker": "x", "markevery": [1]},
    "isolated zero": canvas.POINT | {"ms": 10},
    "zero by assumption": canvas.POINT | {"ms": 10, "mfc": "white", "mec": canvas.GREY},
    "estimate": canvas.ESTIMATE | {"ms": 4.5},
}


class Row(NamedTuple):
    """One region."""

    intervals: Sequence[tuple[float, float]]
    isolated_zero: bool
    estimate: float
    exact: bool
    notation: str
    series: str  # rows of one series share a colour
    assumed: bool = False  # the knowledge alone makes it zero

    def pieces(self) -> list[tuple[float, float]]:
        """Return the connected parts from left to right."""
        return sorted([*self.intervals, *[(0.0, 0.0)] * self.isolated_zero])


def plot_rows(
    rows: Sequence[Row],
    labels: Sequence[str],
    groups: Sequence[Hashable],
    title: str,
    quantity: str,
    ax: Axes | None,
) -> Axes:
    """Draw the rows from the top down. Neighbours of one group share a stripe."""
    ax = canvas.axes(ax, 6.5 + canvas.inches(labels), max(1.1 + 0.22 * len(rows), 2.0))
    legend = _draw(ax, rows, quantity)
    _spell_out_narrow_gaps(ax, rows)
    canvas.label_rows(ax, labels)
    top = -0.5
    for index, (_, members) in enumerate(itertools.groupby(groups)):
        bottom = top + len(list(members))
        if index % 2:
            ax.axhspan(top, bottom, color=canvas.PALE, linewidth=0, zorder=0)
        top = bottom
    ax.set_title(canvas.literal(title))
    ax.tick_params(axis="x", top=len(rows) > 30, labeltop=len(rows) > 30)
    return canvas.finish(ax, legend)


def plot_row(row: Row, title_lines: Sequence[str], quantity: str, ax: Axes | None) -> Axes:
    """Draw one row by itself."""
    ax = canvas.axes(ax, max(7.0, 2.0 + 1.2 * canvas.inches(title_lines)), 2.0)
    legend = _draw(ax, [row], quantity)
    ax.set(yticks=[], ylim=(-1, 1), title=canvas.literal("\n".join(title_lines)))
    ax.spines["left"].set_visible(False)
    return canvas.finish(ax, legend)


def _limits(rows: Sequence[Row]) -> tuple[float, float]:
    """Return a range that holds zero and every finite value, with room for arrows."""
    ends = [end for row in rows for interval in row.intervals for end in interval]
    finite = [x for x in (0.0, *ends, *(row.estimate for row in rows)) if math.isfinite(x)]
    low = min(finite)
    high = max(finite)
    if low == high:
        return -1.0, 1.0
    span = high - low
    return (
        low - span * (0.25 if -math.inf in ends else 0.0),
        high + span * (0.25 if math.inf in ends else 0.0),
    )


def _spell_out_narrow_gaps(ax: Axes, rows: Sequence[Row]) -> None:
    """Write a region beside its bar if the markers could hide one of its gaps."""
    left, right = ax.get_xlim()
    for y, row in enumerate(rows):
        parts = row.pieces()
        gaps = [stop - start for (_, start), (stop, _) in itertools.pairwise(parts)]
        if min(gaps, default=math.inf) < _NARROW * (right - left):
            low = max(parts[0][0], left)
            high = min(parts[-1][1], right)
            # The text goes on the side with more room.
            x, shift, side = (high, 9, "left") if right - high > low - left else (low, -9, "right")
            style: dict[str, Any] = {"ha": side, "va": "center", "fontsize": "small"}
            ax.annotate(row.notation, (x, y), (shift, 0), textcoords="offset points", **style)


def _draw(ax: Axes, rows: Sequence[Row], quantity: str) -> canvas.Legend:
    """Draw the rows, and return the legend of the marks that they use."""
    from matplotlib.lines import Line2D

    left, right = _limits(rows)
    series = dict.fromkeys(row.series for row in rows)
    palette = dict(zip(series, itertools.cycle(_COLOURS), strict=False))
    used = set()

    def mark(kind: str, xs: list[float], y: int, colour: str) -> None:
        ax.plot(xs, [y] * len(xs), **{"color": colour, **_STYLES[kind]}, gid=kind)
        used.add(kind)

    ax.axvline(0, **canvas.ZERO_LINE)
    for y, row in enumerate(rows):
        colour = palette[row.series]
        for low, high in row.intervals:
            ends = [max(low, left), min(high, right)]
            mark("interval" if row.exact else "conservative interval", ends, y, colour)
            # The caps keep a point or a short interval visible at any scale.
            for end, shown, arrow in zip((low, high), ends, "<>", strict=True):
                marker = "|" if math.isfinite(end) else arrow
                ax.plot(shown, y, marker=marker, markersize=12, color=colour)
        if row.isolated_zero:
            mark("zero by assumption" if row.assumed else "isolated zero", [0.0], y, colour)
        # Drawn on top, the cross shows a gap that is narrower than a pixel.
        for (_, start), (stop, _) in itertools.pairwise(row.pieces()):
            mark("gap: ruled out", [start, (start + stop) / 2, stop], y, colour)
        if math.isfinite(row.estimate) and not row.assumed:
            mark("estimate", [row.estimate], y, colour)

    margin = 0.04 * (right - left)
    ax.set_xlim(left - margin, right + margin)
    ax.set_xlabel(canvas.literal(quantity))
    ink = _COLOURS[0] if len(palette) == 1 else canvas.GREY
    return {
        kind: Line2D([], [], **{"color": ink, **style, "markevery": None})
        for kind, style in _STYLES.items()
        if kind in used
    }
