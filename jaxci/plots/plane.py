"""A region in the plane of two targets."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FILL = "#c3d7ea"
_LONGEST_LABEL = 48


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
