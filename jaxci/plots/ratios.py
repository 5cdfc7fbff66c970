"""A region against the bound on the ratio of the error variances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxci import text
from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Column(NamedTuple):
    """The region at one ratio."""

    ratio: float
    intervals: Sequence[tuple[float, float]]
    isolated_zero: bool
    exact: bool


def plot_against_ratio(
    columns: Sequence[Column], least_ratio: float, breakdown: float, title: str, ax: Axes | None
) -> Axes:
    """Draw one bar a ratio on a logarithmic axis, with infinity set apart on the right."""
    ax = canvas.axes(ax, 9.0, 4.2)
    ratios = [column.ratio for column in columns]
    finite = [math.log(x) for x in (*ratios, least_ratio, breakdown) if math.isfinite(x)]
    span = max(max(finite), math.log(2))

    def place(ratio: float) -> float:
        return math.log(ratio) if math.isfinite(ratio) else 1.15 * span

    legend: canvas.Legend = {}

    def mark(label: str, xs: Sequence[float], ys: Sequence[float], **style: Any) -> None:
        (legend[label],) = ax.plot(xs, ys, gid=label, **style)

    ax.axhline(0, **canvas.ZERO_LINE)
    for column in columns:
        x = place(column.ratio)
        for interval in column.intervals:
            label, opacity = ("interval", 1.0) if column.exact else ("conservative interval", 0.4)
            mark(label, [x, x], interval, color=canvas.BLUE, alpha=opacity, **canvas.INTERVAL)
            # The caps keep a short interval visible at any scale.
            ax.plot([x, x], interval, "_", color=canvas.BLUE, markersize=11)
        if column.isolated_zero:
            mark("isolated zero", [x], [0.0], ms=9, **canvas.POINT)

    margin = 0.05 * span
    if least_ratio > 1:
        label = (
            f"implausible: below {text.ratio(least_ratio)}\n"
            "(a lower bound, not to be used;\na rejected ratio is ignored)"
        )
        legend[label] = ax.axvspan(-margin, place(least_ratio), color="#e3e3e3", lw=0, zorder=0)
    if least_ratio < breakdown < math.inf:
        label = f"contains zero from {text.ratio(breakdown)}"
        legend[label] = ax.axvline(place(breakdown), color="black", ls="--", lw=1)
    if math.inf in ratios:
        ax.axvline(1.075 * span, color=canvas.GREY, ls=":", lw=1)

    labels = list(map(text.ratio, ratios))
    crowded = len(labels) > 12 or max(map(len, labels)) > 2
    # A ratio that lies too near to the last labelled one keeps its tick, but gets no label.
    room = span * (0.035 if crowded else 0.055)
    last = -math.inf
    for k, x in enumerate(map(place, ratios)):
        if x - last < room:
            labels[k] = ""
        else:
            last = x
    ax.set_xticks(list(map(place, ratios)), labels, rotation=90 if crowded else 0)
    if math.inf in ratios:
        ax.get_xticklabels()[-1].set_rotation(0)  # on its side, ∞ reads as 8
    ax.set_xlim(-margin, max(span, *map(place, ratios)) + margin)
    ax.set_xlabel("bound on the largest error variance over the smallest")
    ax.set(ylabel="total effect", title=canvas.literal(title))
    return canvas.finish(ax, legend)
