"""A partial order as a diagram in layers, with the earliest variables at the top."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MAX_BOXES = 80
_BOX_CHARACTERS = 24
_SWEEPS = 8
_ARROWS: dict[str, dict[str, Any]] = {
    "comes before, by the data": {"color": canvas.BLUE, "linestyle": "-"},
    "comes before, by the knowledge": {"color": canvas.GREY, "linestyle": "--"},
}
_BOX = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": canvas.GREY}


def plot_partial_order(
    labels: Sequence[Hashable], leads_to: np.ndarray, known: np.ndarray, title: str, ax: Axes | None
) -> Axes:
    """Draw the transitive relation ``leads_to[a, b]``, whose variables are sorted sources first.

    Variables with the same relation to all others share a box, so that two tiers are one arrow.
    """
    names = canvas.short_names(labels)
    alike: dict[bytes, list[int]] = {}
    for k, relations in enumerate(np.hstack([leads_to, leads_to.T, known, known.T])):
        alike.setdefault(relations.tobytes(), []).append(k)
    if len(alike) > _MAX_BOXES:
        raise ValueError(
            f"The drawing has room for {_MAX_BOXES} boxes, and this order needs {len(alike)}. "
            "Use to_frame() for the pairs."
        )
    captions = [_caption([names[labels[k]] for k in members]) for members in alike.values()]
    first = [members[0] for members in alike.values()]
    leads_to = leads_to[np.ix_(first, first)]
    known = known[np.ix_(first, first)]

    layer, routes = _route(leads_to)
    # Sizes are in inches. A bend of a long arrow takes a narrow place in each layer that it passes.
    widths = np.full(len(layer), 0.2)
    widths[: len(first)] = [0.45 + canvas.inches(caption.split("\n")) for caption in captions]
    x = _arrange(layer, routes, widths)
    lines = max(caption.count("\n") for caption in captions) + 1
    left = (x - widths / 2).min()
    right = (x + widths / 2).max()
    ax = canvas.axes(ax, max(right - left, 4.5) + 2.6, (layer.max() + 1) * (0.5 + 0.17 * lines) + 1)

    from matplotlib.patches import Patch

    boxes = [
        ax.text(x[k], layer[k], canvas.literal(caption), ha="center", va="center", bbox=_BOX)
        for k, caption in enumerate(captions)
    ]
    legend: canvas.Legend = {}
    # At most one box is unrelated to all others. Its place at the top says nothing.
    for k in np.flatnonzero(~(leads_to | leads_to.T).any(axis=1)).tolist():
        boxes[k].set_bbox(_BOX | {"facecolor": canvas.PALE, "linestyle": ":"})
        legend["could be anywhere"] = Patch(fc=canvas.PALE, ec=canvas.GREY, linestyle=":")
    for route in routes:
        kind = list(_ARROWS)[int(known[route[0], route[-1]])]
        ends = [boxes[k].get_bbox_patch() for k in (route[0], route[-1])]
        legend[kind] = _draw_arrow(ax, np.column_stack([x[route], layer[route]]), ends, kind)
    spare = max(4.5 - (right - left), 0) / 2
    ax.set(xlim=(left - spare, right + spare), ylim=(layer.max() + 0.5, -0.5))
    ax.set_title(canvas.literal(title), fontsize="medium")
    ax.set_axis_off()
    return canvas.finish(ax, legend)


def _caption(names: list[str]) -> str:
    # Spaces that cannot break keep each name on one line.
    joined = ", ".join(name.replace(" ", "\u00a0") for name in names)
    width = max(_BOX_CHARACTERS, int(3 * len(joined) ** 0.5))
    lines = textwrap.fill(joined, width, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\u00a0", " ")


def _route(leads_to: np.ndarray) -> tuple[np.ndarray, list[list[int]]]:
    """Return the layer of each box and then of each bend, and the nodes that each arrow passes."""
    direct = leads_to & ~(leads_to @ leads_to)
    layer = [0] * len(direct)
    for later in range(len(direct)):
        layer[later] = max((layer[k] + 1 for k in np.flatnonzero(direct[:, later])), default=0)
    # A box with more arrows out than in moves down as far as it can, which shortens them.
    for earlier in reversed(range(len(direct))):
        if direct[earlier].sum() > direct[:, earlier].sum():
            layer[earlier] = min(layer[k] for k in np.flatnonzero(direct[earlier])) - 1
    routes = []
    for earlier, later in np.argwhere(direct).tolist():
        passed = range(layer[earlier] + 1, layer[later])
        routes.append([earlier, *range(len(layer), len(layer) + len(passed)), later])
        layer += passed
    return np.array(layer), routes


def _arrange(layer: np.ndarray, routes: list[list[int]], widths: np.ndarray) -> np.ndarray:
    """Move each node towards the mean of its neighbours, layer by layer, without overlaps."""
    from scipy.optimize import isotonic_regression  # slow to import, and only needed here

    linked = np.zeros((len(layer), len(layer)), bool)
    for route in routes:
        for upper, lower in itertools.pairwise(route):
            linked[upper, lower] = linked[lower, upper] = True
    x = np.zeros(len(layer))
    depths = list(range(layer.max() + 1))
    for sweep in range(2 * _SWEEPS):
        downwards = sweep % 2 == 0
        for depth in depths if downwards else reversed(depths):
            (nodes,) = (layer == depth).nonzero()
            if not len(nodes):
                continue
            # Looking one way untangles the arrows. Looking both ways then straightens them.
            settled = (layer < depth) if downwards else (layer > depth)
            pulls = linked[nodes] & (settled | (sweep >= _SWEEPS))
            wanted = np.where(pulls.any(axis=1), pulls @ x / pulls.sum(axis=1).clip(1), x[nodes])
            rank = np.argsort(wanted, kind="stable")
            nodes = nodes[rank]
            packed = np.cumsum(widths[nodes]) - widths[nodes] / 2
            x[nodes] = packed + isotonic_regression(wanted[rank] - packed).x
    return x


def _draw_arrow(ax: Axes, points: np.ndarray, ends: Sequence[Any], kind: str) -> Artist:
    """Draw an arrow through `points` between the two boxes `ends`; return a sample of it."""
    from matplotlib.lines import Line2D

    style: dict[str, Any] = _ARROWS[kind] | {"linewidth": 1.0}
    # A bend is a short upright piece, so that the arrow passes between the boxes of its layer.
    bends = [(x, y + offset) for x, y in points[1:-1] for offset in (-0.25, 0.25)]
    corners = [tuple(points[0]), *bends, tuple(points[-1])]
    for number, (start, stop) in enumerate(itertools.pairwise(corners)):
        is_last = number == len(corners) - 2
        piece = {
            "arrowstyle": "-|>" if is_last else "-",
            "patchA": ends[0] if number == 0 else None,
            "patchB": ends[1] if is_last else None,
            "shrinkA": 0,
            "shrinkB": 0,
        }
        ax.annotate("", stop, start, arrowprops=style | piece, gid=kind)
    return Line2D([], [], **style)
