"""Plots of confidence regions: as rows of bars, as a grid of signs, or for two targets jointly."""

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

_NARROW_GAP = 0.03  # as a share of the axis; about the width of the disc at zero
_COLOURS = (canvas.BLUE, "#c4560c", "#00795a", "#8e4585", "#7a6a00", "#444444")
_MINIMALLY_ADJUSTED = "estimate, adjusted only for what\nis known to precede the cause"
_ESTIMATE_RANGE = "least and greatest of the sets' estimates"
_MARKS: dict[str, dict[str, Any]] = {
    "interval": canvas.INTERVAL,
    "conservative interval": canvas.INTERVAL | {"alpha": 0.4},
    "gap: ruled out": {"lw": 1, "ls": ":", "color": "black", "marker": "x", "markevery": [1]},
    "isolated zero": canvas.POINT | {"ms": 10},
    "zero by assumption": canvas.POINT | {"ms": 10, "mfc": "white", "mec": canvas.GREY},
    "estimate": canvas.ESTIMATE | {"ms": 4.5},
    _MINIMALLY_ADJUSTED: canvas.ESTIMATE | {"ms": 4.5},
    _ESTIMATE_RANGE: {"marker": "|", "ms": 11, "mec": "black", "ls": ""},
}

# The fill colour, text colour and symbol of a cell. Fills of one hue differ in lightness, so that
# they can be told apart in greyscale.
_SIGN_STYLES = {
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
_MAX_LABEL_WIDTH = 48


class ForestRow(NamedTuple):
    """One region, as a forest plot draws it."""

    intervals: Sequence[tuple[float, float]]
    isolated_zero: bool
    estimate: float
    # The lowest and the highest estimate over all adjustment sets. It is empty unless several sets
    # are possible and the data prefer none.
    estimates: Sequence[float]
    exact: bool
    notation: str
    series: str  # rows of one series share a colour
    assumed: bool = False  # whether the knowledge alone makes the effect zero

    def connected_parts(self) -> list[tuple[float, float]]:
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
    """Draw a forest plot from the top down, with every other group of adjacent rows shaded."""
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
    """Draw a single region."""
    lines = canvas.wrapped(title_lines)
    ax = canvas.axes(ax, max(7.0, 3.0 + 1.2 * canvas.inches(lines)), 1.6 + 0.2 * len(lines))
    legend = _draw_rows(ax, [row], quantity)
    ax.set(yticks=[], ylim=(-1, 1), title=canvas.literal("\n".join(title_lines)))
    ax.spines["left"].set_visible(False)
    return canvas.finish(ax, legend)


def _axis_limits(rows: Sequence[ForestRow]) -> tuple[float, float]:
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
        parts = row.connected_parts()
        gaps = [stop - start for (_, start), (stop, _) in itertools.pairwise(parts)]
        if min(gaps, default=math.inf) < _NARROW_GAP * (right - left):
            low = max(parts[0][0], left)
            high = min(parts[-1][1], right)
            # The text goes on the side with more room.
            x, shift, side = (high, 9, "left") if right - high > low - left else (low, -9, "right")
            style: dict[str, Any] = {"ha": side, "va": "center", "fontsize": "small"}
            ax.annotate(row.notation, (x, y), (shift, 0), textcoords="offset points", **style)


def _draw_rows(ax: Axes, rows: Sequence[ForestRow], quantity: str) -> canvas.Legend:
    """Draw the rows, and return the legend of the marks that they use."""
    from matplotlib.lines import Line2D

    left, right = _axis_limits(rows)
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
            # Ticks at both ends keep a point or a short interval visible at any scale.
            for end, shown, arrow in zip((low, high), ends, "<>", strict=True):
                marker = "|" if math.isfinite(end) else arrow
                ax.plot(shown, y, marker=marker, markersize=12, color=colour)
        if row.isolated_zero:
            mark("zero by assumption" if row.assumed else "isolated zero", [0.0], y, colour)
        # The cross is drawn over the bars, so that even a gap narrower than a pixel shows.
        for (_, start), (stop, _) in itertools.pairwise(row.connected_parts()):
            mark("gap: ruled out", [start, (start + stop) / 2, stop], y, colour)
        if math.isfinite(row.estimate) and not row.assumed:
            for end in row.estimates:
                mark(_ESTIMATE_RANGE, [end], y, colour)
            mark(_MINIMALLY_ADJUSTED if row.estimates else "estimate", [row.estimate], y, colour)

    margin = 0.04 * (right - left)
    ax.set_xlim(left - margin, right + margin)
    ax.set_xlabel(canvas.literal(quantity))
    ink = _COLOURS[0] if len(palette) == 1 else canvas.GREY
    return {
        kind: Line2D([], [], **{"color": ink, **style, "markevery": None})
        for kind, style in _MARKS.items()
        if kind in used
    }


class SignCell(NamedTuple):
    """What one region says about the sign of its effect."""

    cause: Hashable
    effect: Hashable
    verdict: str  # a key of `_SIGN_STYLES`, or "undecided"
    signs: str  # the signs of the values in the region, as a selection from "−0+"
    exact: bool

    @property
    def kind(self) -> str:
        """The cell's key in `_SIGN_STYLES`."""
        if self.verdict in _SIGN_STYLES:
            return self.verdict
        return _UNDECIDED.get(self.signs, "either sign")


def plot_overview(cells: Sequence[SignCell], title: str, ax: Axes | None) -> Axes:
    """Draw a grid of signs, with one row for each cause and one column for each effect."""
    causes, effects = _grid_labels(cells)
    names = canvas.short_names([*causes, *effects])
    size = max(len(causes), len(effects))
    cell_size = min(0.45, 16 / size)
    label_width = canvas.inches(list(names.values()))
    ax = canvas.axes(
        ax,
        max(cell_size * len(effects), 1.5) + label_width + 3,
        max(cell_size * len(causes), 1) + label_width + 1.1,
    )
    from matplotlib.colors import to_rgba

    image = np.zeros((len(causes), len(effects), 4))
    for cell in cells:
        row = causes.index(cell.cause)
        column = effects.index(cell.effect)
        fill, ink, symbol = _SIGN_STYLES[cell.kind]
        image[row, column] = to_rgba(fill)
        if size <= _MAX_WITH_SYMBOLS:
            ax.text(
                column, row, symbol + "*" * (not cell.exact), color=ink, ha="center", va="center"
            )
    edges = np.arange(size + 1) - 0.5
    ax.pcolormesh(
        edges[: len(effects) + 1], edges[: len(causes) + 1], image, ec="white", lw=cell_size
    )

    canvas.label_rows(ax, [names[cause] for cause in causes])
    columns = [canvas.literal(names[effect]) for effect in effects]
    ax.set_xticks(range(len(effects)), columns, rotation=90 if label_width > cell_size else 0)
    ax.tick_params(length=0, labelsize=min(10, 55 * cell_size))
    ax.spines[:].set_visible(False)
    ax.set(xlabel="effect", ylabel="cause", title=canvas.literal(title))
    return canvas.finish(ax, _legend_of_signs(cells, with_symbols=size <= _MAX_WITH_SYMBOLS))


def _grid_labels(cells: Sequence[SignCell]) -> tuple[list[Hashable], list[Hashable]]:
    """Return the causes and the effects in the same order, so that the diagonal stays empty."""
    causes = dict.fromkeys(cell.cause for cell in cells)
    effects = dict.fromkeys(cell.effect for cell in cells)
    return list(causes), [label for label in causes | effects if label in effects]


def _legend_of_signs(cells: Sequence[SignCell], *, with_symbols: bool) -> canvas.Legend:
    from matplotlib.patches import Patch

    counts = Counter(cell.kind for cell in cells)
    legend: canvas.Legend = {}
    for kind, (fill, _, symbol) in _SIGN_STYLES.items():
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
    """Draw a joint region for two targets.

    The area is filled where `score`, of shape (ys, xs), is at most 1. `segments`, of shape (count,
    end, 2), holds the parts without area: line segments, and points, whose two ends coincide.
    """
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

    # Both zero lines are kept in view, since readers first ask whether a target can be zero.
    ax.axhline(0, **canvas.ZERO_LINE)
    ax.axvline(0, **canvas.ZERO_LINE)
    ax.update_datalim([(0, 0)])
    ax.use_sticky_edges = False
    ax.autoscale_view()
    x_label, y_label = (canvas.literal(textwrap.fill(label, _MAX_LABEL_WIDTH)) for label in labels)
    ax.set(xlabel=x_label, ylabel=y_label, title=canvas.literal(title))
    return canvas.finish(ax, legend)
