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
    labels: Sequence[Hashable], precedes: np.ndarray, known: np.ndarray, title: str, ax: Axes | None
) -> Axes:
    """Draw a partial order, in which ``precedes[a, b]`` says that a comes before b.

    The relation must be transitive, with the variables in an order that agrees with it. `known`
    marks the pairs that follow from the knowledge. Variables with the same relations to all others
    share a box, so that two tiers need only one arrow.
    """
    names = canvas.short_names(labels)
    groups: dict[bytes, list[int]] = {}
    for k, relations in enumerate(np.hstack([precedes, precedes.T, known, known.T])):
        groups.setdefault(relations.tobytes(), []).append(k)
    if len(groups) > _MAX_BOXES:
        raise ValueError(
            f"The drawing has room for {_MAX_BOXES} boxes, and this order needs {len(groups)}. "
            "Use to_frame() for the pairs."
        )
    captions = [_caption([names[labels[k]] for k in members]) for members in groups.values()]
    representatives = [members[0] for members in groups.values()]
    precedes = precedes[np.ix_(representatives, representatives)]
    known = known[np.ix_(representatives, representatives)]

    layer, routes = _assign_layers(precedes)
    # Widths are in inches. An arrow that spans several layers has a bend in each layer that it
    # passes. The bends are laid out like narrow boxes.
    widths = np.full(len(layer), 0.2)
    widths[: len(representatives)] = [
        0.45 + canvas.inches(caption.split("\n")) for caption in captions
    ]
    x = _horizontal_positions(layer, routes, widths)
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
    # At most one box is unrelated to all others. It is drawn in the top layer, but is shaded to
    # show that it could be anywhere.
    for k in np.flatnonzero(~(precedes | precedes.T).any(axis=1)).tolist():
        boxes[k].set_bbox(_BOX | {"facecolor": canvas.PALE, "linestyle": ":"})
        legend["could be anywhere"] = Patch(fc=canvas.PALE, ec=canvas.GREY, linestyle=":")
    for route in routes:
        style_name = list(_ARROWS)[int(known[route[0], route[-1]])]
        ends = [boxes[k].get_bbox_patch() for k in (route[0], route[-1])]
        legend[style_name] = _draw_arrow(
            ax, np.column_stack([x[route], layer[route]]), ends, style_name
        )
    spare = max(4.5 - (right - left), 0) / 2
    ax.set(xlim=(left - spare, right + spare), ylim=(layer.max() + 0.5, -0.5))
    ax.set_title(canvas.literal(title), fontsize="medium")
    ax.set_axis_off()
    return canvas.finish(ax, legend)


def _caption(names: list[str]) -> str:
    # Non-breaking spaces keep each name on one line.
    joined = ", ".join(name.replace(" ", "\u00a0") for name in names)
    width = max(_BOX_CHARACTERS, int(3 * len(joined) ** 0.5))
    lines = textwrap.fill(joined, width, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\u00a0", " ")


def _assign_layers(precedes: np.ndarray) -> tuple[np.ndarray, list[list[int]]]:
    """Return each node's layer, and for each arrow the nodes that it passes through.

    The nodes are the boxes, followed by the bends of the arrows that span several layers. There is
    an arrow only for a pair whose order does not follow from other pairs.
    """
    direct = precedes & ~(precedes @ precedes)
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


def _horizontal_positions(
    layer: np.ndarray, routes: list[list[int]], widths: np.ndarray
) -> np.ndarray:
    """Return each node's x coordinate.

    Sweeps over the layers move each node towards the mean of its neighbours. Isotonic regression
    gives the nearest positions at which the nodes of a layer do not overlap.
    """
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
            # The first sweeps use only the neighbours in the layer just visited, which reduces
            # crossings. Later sweeps use the neighbours on both sides, which straightens arrows.
            visited = (layer < depth) if downwards else (layer > depth)
            neighbours = linked[nodes] & (visited | (sweep >= _SWEEPS))
            wanted = np.where(
                neighbours.any(axis=1), neighbours @ x / neighbours.sum(axis=1).clip(1), x[nodes]
            )
            rank = np.argsort(wanted, kind="stable")
            nodes = nodes[rank]
            packed = np.cumsum(widths[nodes]) - widths[nodes] / 2
            x[nodes] = packed + isotonic_regression(wanted[rank] - packed).x
    return x


def _draw_arrow(ax: Axes, points: np.ndarray, ends: Sequence[Any], style_name: str) -> Artist:
    """Draw an arrow through `points` between the two boxes `ends`. Return its legend entry."""
    from matplotlib.lines import Line2D

    style: dict[str, Any] = _ARROWS[style_name] | {"linewidth": 1.0}
    # A bend is drawn as a short vertical line, so that the arrow passes between the boxes.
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
        ax.annotate("", stop, start, arrowprops=style | piece, gid=style_name)
    return Line2D([], [], **style)
