"""The specification curve: one interval for each adjustment set, above marks for its members."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VARIABLES = 16


def plot_specifications(
    estimates: np.ndarray,
    ends: np.ndarray,
    members: np.ndarray,
    names: Sequence[Hashable],
    estimated: int | None,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Draw the sets from left to right. `members` marks the open variables: (sets, names)."""
    shown = _most_telling(estimates, members)
    labels = list(canvas.short_names([names[k] for k in shown]).values())
    panel = 0.07 * len(shown)  # its height, as a share of the curve's
    ax = canvas.axes(ax, 8.0 + canvas.inches(labels), 3.6 * (1 + panel) + 0.6)
    count = len(estimates)
    places = np.arange(count)
    size = float(np.clip(200 / max(count, 1), 1, 6))
    ax.axhline(0, **canvas.ZERO_LINE)
    ax.set(title=canvas.literal(title), ylabel="total effect", xticks=[], xlim=(-0.6, count - 0.4))
    if not count:
        ax.set(yticks=[0], xlabel="no adjustment set is possible, since the effect comes first")
        return canvas.finish(ax)

    extreme = np.unique([ends[:, 0].argmin(), ends[:, 1].argmax()])
    hull = ax.axhspan(ends.min(), ends.max(), color=canvas.PALE, zorder=0, gid="hull")
    bars = ax.vlines(places, *ends.T, color=canvas.BLUE, lw=size / 3, alpha=0.6, gid="intervals")
    outermost = ax.vlines(extreme, *ends[extreme].T, color=canvas.ORANGE, lw=2.5, gid="ends")
    (slopes,) = ax.plot(places, estimates, "o", color=canvas.BLUE, ms=size, gid="slopes")
    legend: canvas.Legend = {
        "slope": slopes,
        "its interval": bars,
        "sets a limit": outermost,
        "range of all intervals": hull,
    }
    if estimated is not None:
        (mark,) = ax.plot(estimated, estimates[estimated], ms=8, **canvas.ESTIMATE)
        legend["the estimate"] = mark

    label = "adjustment sets, in the order of their slopes"
    if not len(shown):
        ax.set_xlabel(label)
        return canvas.finish(ax, legend)
    below = ax.inset_axes((0, -panel - 0.03, 1, panel), sharex=ax)
    sets, rows = members[:, shown].nonzero()
    below.plot(sets, rows, "s" if count <= 64 else "|", color="black", ms=5, mew=size / 6)
    canvas.label_rows(below, labels)
    below.spines[["top", "right"]].set_visible(False)
    omitted = len(names) - len(shown)
    more = f"; {omitted} more are not shown" if omitted else ""
    below.set_xlabel(f"{label}\na mark means that the variable is adjusted for{more}")
    return canvas.finish(ax, legend)


def _most_telling(estimates: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the variables whose membership moves the slope most, in that order."""
    shifts = [abs(estimates[inside].mean() - estimates[~inside].mean()) for inside in members.T]
    return np.argsort(-np.array(shifts), kind="stable")[:_MOST_VARIABLES]
