"""A region in the plane of two targets."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_FILL = "#c3d7ea"
_LONGEST_LABEL = 48
_POINT: dict[str, Any] = {"marker": "o", "ms": 10, "mfc": canvas.ORANGE, "mec": "k", "ls": ""}
_ESTIMATE: dict[str, Any] = {"marker": "D", "ms": 6, "mfc": "black", "mec": "white", "ls": ""}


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

    entries: list[tuple[Artist, str]] = []
    if (score <= 1).any():
        ax.contourf(xs, ys, score, levels=[-1, 1], colors=[_FILL]).set_gid("area")
        ax.contour(xs, ys, score, levels=[1], colors=[canvas.BLUE], linewidths=1.2)
        entries.append((Patch(fc=_FILL, ec=canvas.BLUE), "not rejected"))
    is_point = (segments[:, 0] == segments[:, 1]).all(axis=1)
    if not is_point.all():
        lines = LineCollection(list(segments[~is_point]), color=canvas.BLUE, lw=3, gid="segment")
        ax.add_collection(lines)
        entries.append((lines, "not rejected,\nalong a line"))
    if is_point.any():
        (points,) = ax.plot(*np.unique(segments[is_point, 0], axis=0).T, gid="point", **_POINT)
        entries.append((points, "not rejected,\nat a point"))
    if np.isfinite(estimate).all():
        (marker,) = ax.plot(*estimate, gid="estimate", **_ESTIMATE)
        entries.append((marker, "estimate"))

    # Whether a target can be zero is the first thing that a reader looks for.
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=1)
    ax.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=1)
    ax.update_datalim([(0, 0)])
    ax.use_sticky_edges = False
    ax.autoscale_view()
    x_label, y_label = (canvas.literal(textwrap.fill(label, _LONGEST_LABEL)) for label in labels)
    ax.set(xlabel=x_label, ylabel=y_label, title=canvas.literal(title))
    canvas.legend(ax, entries)
    return canvas.finish(ax)
