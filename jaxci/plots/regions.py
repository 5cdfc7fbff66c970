"""Confidence regions: as rows of bars, as a grid of signs, or in the plane of two targets."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NARROW = 0.03  # of the axis: about the width of the disc at zero
_COLOURS = (canvas.BLUE, "#c4560c", "#00795a", "#8e4585", "#7a6a00", "#444444")
_MIN_ADJUSTED = "estimate, adjusted only for what\nis known to precede the cause"
_MARKS: dict[str, dict[str, Any]] = {
    "interval": canvas.INTERVAL,
    "conservative interval": canvas.INTERVAL | {"alpha": 0.4},
    "gap: ruled out": {"lw": 1, "ls": ":", "color": "black", "marker": "x", "markevery": [1]},
    "isolated zero": canvas.POINT | {"ms": 10},
    "zero by assumption": canvas.POINT | {"ms": 10, "mfc": "white", "mec": canvas.GREY},
    "estimate": canvas.ESTIMATE | {"ms": 4.5},
    _MIN_ADJUSTED: canvas.ESTIMATE | {"ms": 4.5},
    "least and greatest of the sets' estimates": {
        "marker": "|",
        "ms": 11,
        "mec": "black",
        "ls": "",
    },
}

# Fill, ink and symbol. Sibling fills differ in lightness, so they stay apart in grey.
_SIGNS = {
    "positive": ("#12406e", "white", "+"),
    "zero or positive": ("#a9c8e6", "black", "0/+"),
    "negative": ("#c4560c", "white", "−"),
    "negative or zero": ("#f7d3ac", "black", "−/0"),
    "zero only": ("#7d878d", "white", "0"),
    "either sign": ("#ececec", canvas.GREY, "±"),
    "assumed zero": ("#ffffff", canvas.GREY, "(0)"),
}
_UNDECIDED = {"0+": "zero or positive", "−0": "negative or zero"}
_MAX_WITH_SYMBOLS = 40

_FILL = "#c3d7ea"
_LONGEST_LABEL = 48


class ForestRow(NamedTuple):
    """One region."""

    intervals: Sequence[tuple[float, float]]
    isolated_zero: bool
    estimate: float
    estimates: Sequence[float]  # the least and the greatest of all sets, if none is preferred
    exact: bool
    notation: str
    series: str  # rows of one series share a colour
    assumed: bool = False  # the knowledge alone makes it zero

    def pieces(self) -> list[tuple[float, float]]:
        """Return the connected parts from left to right."""
        return sorted([*self.intervals, *[(0.0, 0.0)] * self.isolated_zero])


def plot_rows(
    rows: Sequence[ForestRow],
    labels: Sequence[str],
    groups: Sequence[Hashable],
    title: str,
    quantity: str,
    ax: Axes | None,
) -> Axes:
    """Draw the rows from the top down. Neighbours of one group share a stripe."""
    ax = canvas.axes(ax, 6.5 + canvas.inches(labels), max(1.1 + 0.22 * len(rows), 2.0))
    legend = _draw_rows(ax, rows, quantity)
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


def plot_row(row: ForestRow, title_lines: Sequence[str], quantity: str, ax: Axes | None) -> Axes:
    """Draw one row by itself."""
    lines = canvas.wrapped(title_lines)
    ax = canvas.axes(ax, max(7.0, 3.0 + 1.2 * canvas.inches(lines)), 1.6 + 0.2 * len(lines))
    legend = _draw_rows(ax, [row], quantity)
    ax.set(yticks=[], ylim=(-1, 1), title=canvas.literal("\n".join(title_lines)))
    ax.spines["left"].set_visible(False)
    return canvas.finish(ax, legend)


def _limits(rows: Sequence[ForestRow]) -> tuple[float, float]:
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


def _spell_out_narrow_gaps(ax: Axes, rows: Sequence[ForestRow]) -> None:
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


def _draw_rows(ax: Axes, rows: Sequence[ForestRow], quantity: str) -> canvas.Legend:
    """Draw the rows, and return the legend of the marks that they use."""
    from matplotlib.lines import Line2D

    left, right = _limits(rows)
    series = dict.fromkeys(row.series for row in rows)
    palette = dict(zip(series, itertools.cycle(_COLOURS), strict=False))
    used = set()

    def mark(kind: str, xs: list[float], y: int, colour: str) -> None:
        ax.plot(xs, [y] * len(xs), **{"color": colour, **_MARKS[kind]}, gid=kind)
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
            for end in row.estimates:
                mark("least and greatest of the sets' estimates", [end], y, colour)
            mark(_MIN_ADJUSTED if row.estimates else "estimate", [row.estimate], y, colour)

    margin = 0.04 * (right - left)
    ax.set_xlim(left - margin, right + margin)
    ax.set_xlabel(canvas.literal(quantity))
    ink = _COLOURS[0] if len(palette) == 1 else canvas.GREY
    return {
        kind: Line2D([], [], **{"color": ink, **style, "markevery": None})
        for kind, style in _MARKS.items()
        if kind in used
    }


class Cell(NamedTuple):
    """What one region says."""

    cause: Hashable
    effect: Hashable
    verdict: str  # a key of _SIGNS, or else undecided
    signs: str  # those of "−0+" that are left open
    exact: bool

    @property
    def kind(self) -> str:
        """The key of its style."""
        return self.verdict if self.verdict in _SIGNS else _UNDECIDED.get(self.signs, "either sign")


def plot_overview(cells: Sequence[Cell], title: str, ax: Axes | None) -> Axes:
    """Draw a grid with one row a cause and one column an effect."""
    causes, effects = _margins(cells)
    names = canvas.short_names([*causes, *effects])
    size = max(len(causes), len(effects))
    side = min(0.45, 16 / size)
    room = canvas.inches(list(names.values()))
    ax = canvas.axes(
        ax, max(side * len(effects), 1.5) + room + 3, max(side * len(causes), 1) + room + 1.1
    )
    from matplotlib.colors import to_rgba

    image = np.zeros((len(causes), len(effects), 4))
    for cell in cells:
        row = causes.index(cell.cause)
        column = effects.index(cell.effect)
        fill, ink, symbol = _SIGNS[cell.kind]
        image[row, column] = to_rgba(fill)
        if size <= _MAX_WITH_SYMBOLS:
            ax.text(
                column, row, symbol + "*" * (not cell.exact), color=ink, ha="center", va="center"
            )
    edges = np.arange(size + 1) - 0.5
    ax.pcolormesh(edges[: len(effects) + 1], edges[: len(causes) + 1], image, ec="white", lw=side)

    canvas.label_rows(ax, [names[cause] for cause in causes])
    columns = [canvas.literal(names[effect]) for effect in effects]
    ax.set_xticks(range(len(effects)), columns, rotation=90 if room > side else 0)
    ax.tick_params(length=0, labelsize=min(10, 55 * side))
    ax.spines[:].set_visible(False)
    ax.set(xlabel="effect", ylabel="cause", title=canvas.literal(title))
    return canvas.finish(ax, _legend_of_signs(cells, with_symbols=size <= _MAX_WITH_SYMBOLS))


def _margins(cells: Sequence[Cell]) -> tuple[list[Hashable], list[Hashable]]:
    """Return the causes and the effects in one order, so that all pairs leave a diagonal."""
    causes = dict.fromkeys(cell.cause for cell in cells)
    effects = dict.fromkeys(cell.effect for cell in cells)
    return list(causes), [label for label in causes | effects if label in effects]


def _legend_of_signs(cells: Sequence[Cell], *, with_symbols: bool) -> canvas.Legend:
    from matplotlib.patches import Patch

    counts = Counter(cell.kind for cell in cells)
    legend: canvas.Legend = {}
    for kind, (fill, _, symbol) in _SIGNS.items():
        if counts[kind]:
            label = f"{symbol}  " * with_symbols + f"{kind} ({counts[kind]})"
            legend[label] = Patch(fc=fill, ec=canvas.GREY, lw=0.5)
    if with_symbols and not all(cell.exact for cell in cells):
        legend["*  conservative region"] = Patch(visible=False)
    return legend


def plot_plane(
    xs: np.ndarray,
    ys: np.ndarray,
    score: np.ndarray,
    segments: np.ndarray,
    estimate: Sequence[float],
    labels: Sequence[str],
    title: str,
    ax: Axes | None,
) -> Axes:
    """Fill where `score`, shape (ys, xs), is at most 1. Add `segments`, shape (count, end, 2)."""
    ax = canvas.axes(ax, 7.5, 4.8)
    from matplotlib.collections import LineCollection
    from matplotlib.patches import Patch

    legend: canvas.Legend = {}
    if (score <= 1).any():
        ax.contourf(xs, ys, score, levels=[-1, 1], colors=[_FILL]).set_gid("area")
        ax.contour(xs, ys, score, levels=[1], colors=[canvas.BLUE], linewidths=1.2)
        legend["not rejected"] = Patch(fc=_FILL, ec=canvas.BLUE)
    is_point = (segments[:, 0] == segments[:, 1]).all(axis=1)
    if not is_point.all():
        lines = LineCollection(list(segments[~is_point]), color=canvas.BLUE, lw=3, gid="segment")
        legend["not rejected,\nalong a line"] = ax.add_collection(lines)
    if is_point.any():
        points = np.unique(segments[is_point, 0], axis=0).T
        (legend["not rejected,\nat a point"],) = ax.plot(
            *points, gid="point", ms=10, **canvas.POINT
        )
    if np.isfinite(estimate).all():
        (legend["estimate"],) = ax.plot(*estimate, gid="estimate", ms=6, **canvas.ESTIMATE)

    # Whether a target can be zero is the first thing that a reader looks for.
    ax.axhline(0, **canvas.ZERO_LINE)
    ax.axvline(0, **canvas.ZERO_LINE)
    ax.update_datalim([(0, 0)])
    ax.use_sticky_edges = False
    ax.autoscale_view()
    x_label, y_label = (canvas.literal(textwrap.fill(label, _LONGEST_LABEL)) for label in labels)
    ax.set(xlabel=x_label, ylabel=y_label, title=canvas.literal(title))
    return canvas.finish(ax, legend)
