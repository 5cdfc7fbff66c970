"""Plots of the test statistic against the effect size, over all orderings or for each one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxci import text
from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELLED_ROWS = 60
_MAX_LABEL_LENGTH = 70


class ProfileCurve(NamedTuple):
    """The test of each effect size. Where one is not `exact`, its numbers are bounds."""

    psi: np.ndarray
    statistic: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    critical: float  # NaN if the orderings have different critical values
    alpha: float


def plot_profile(profile: ProfileCurve, title: str, target: str, ax: Axes | None) -> Axes:
    """Draw the statistic, or the p-value if there is no single critical value."""
    ax = canvas.axes(ax, 8.0, 4.0)
    by_size = np.argsort(profile.psi, kind="stable")
    by_pvalue = bool(np.isnan(profile.critical))
    psi = profile.psi[by_size]
    exact = profile.exact[by_size]
    values = (profile.pvalue if by_pvalue else profile.statistic)[by_size]
    accepted = profile.pvalue[by_size] >= profile.alpha
    zero = psi == 0
    finite = np.isfinite(values)
    legend: canvas.Legend = {}

    def points(where: np.ndarray, heights: np.ndarray, label: str, **style: Any) -> None:
        if where.any():
            (legend[label],) = ax.plot(psi[where], heights[where], ls="", gid=label, **style)

    # The curve leaves out the values that are only bounds. It also leaves out zero, where orderings
    # with the effect first can make it jump.
    quantity = "p-value" if by_pvalue else "statistic"
    curve = np.where(exact & finite, values, np.nan)[~zero]
    (line,) = ax.plot(psi[~zero], curve, color=canvas.BLUE, marker=".", markersize=3, gid=quantity)
    legend[quantity] = line
    bound, arrow = ("at most this", "v") if by_pvalue else ("at least this", "^")
    points(~exact & finite, values, bound, marker=arrow, ms=5, mfc="white", color=canvas.GREY)
    for where, label, fill in [
        (accepted, "zero: not rejected", canvas.ORANGE),
        (~accepted, "zero: rejected", "white"),
    ]:
        points(zero & finite & where, values, label, marker="o", ms=9, mfc=fill, mec="black")

    threshold = profile.alpha if by_pvalue else profile.critical
    label = f"α = {threshold:g}" if by_pvalue else f"critical value {text.number(threshold)}"
    legend[label] = ax.axhline(threshold, color="black", linestyle="--", linewidth=1)

    # These two rows of marks sit at the edges of the axes, whatever the scale.
    edge = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    points(~finite, np.ones(psi.size), "impossible", marker="x", color=canvas.GREY, **edge)
    bottom = np.full(psi.size, 0.02)
    points(accepted, bottom, "not rejected", marker="|", color=canvas.ORANGE, mew=1.5, **edge)

    large = 10 * max(abs(threshold), 1)
    if not by_pvalue and np.abs(values[finite]).max(initial=0) > 2 * large:
        # On a linear scale, the large statistics would make the curve look flat near the critical
        # value.
        linear = 10 ** np.floor(np.log10(large / 10))
        ax.set_yscale("symlog", linthresh=linear, linscale=0.5)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=canvas.literal(f"{target} ψ"), ylabel=quantity, title=title)
    return canvas.finish(ax, legend)


def plot_surface(
    psi: np.ndarray,
    orders: Sequence[str],
    statistic: np.ndarray,
    critical: float,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Draw one row for each ordering, and outline the effect sizes that are not rejected in it."""
    rows = len(orders)
    legible = rows <= _MAX_LABELLED_ROWS and len(orders[0]) <= _MAX_LABEL_LENGTH
    labels = orders if legible else []
    height = max(2 + 0.18 * min(rows, _MAX_LABELLED_ROWS), 3.2)
    ax = canvas.axes(ax, 7 + 0.8 * canvas.inches(labels), height)
    psi, first = np.unique(psi, return_index=True)
    statistic = statistic[:, first]
    edges = _cell_borders(psi)

    # The colour scale starts at the best fit, and has the critical value near its middle.
    best = min(statistic.min(), 0.0)
    worst = critical + max(critical - best, 1.0)
    mesh = ax.pcolormesh(
        edges,
        np.arange(rows + 1) - 0.5,
        np.minimum(statistic, worst),
        cmap="Blues_r",
        vmin=best,
        vmax=worst,
        rasterized=True,
    )
    for row, accepted in enumerate(statistic <= critical):
        steps = np.flatnonzero(np.diff(accepted, prepend=False, append=False))
        runs = [(edges[start], edges[stop] - edges[start]) for start, stop in steps.reshape(-1, 2)]
        ax.broken_barh(runs, (row - 0.5, 1), facecolor="none", edgecolor="black", gid="accepted")

    bar = ax.figure.colorbar(mesh, ax=ax, extend="max")
    bar.ax.axhline(critical, color="black")
    bar.set_label(f"statistic\noutlined: accepted, up to {text.number(critical)}")
    if labels:
        canvas.label_rows(ax, labels)
        ax.tick_params(axis="y", labelsize="small")
    else:
        ax.set_ylim(rows - 0.5, -0.5)
        ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    ax.set(xlabel="total effect ψ", ylabel="ordering, best first", title=title)
    return canvas.finish(ax)


def _cell_borders(psi: np.ndarray) -> np.ndarray:
    """Return the borders of the cells around a sorted grid."""
    if psi.size == 1:
        return psi[0] + np.array([-0.5, 0.5]) * (abs(psi[0]) or 1.0)
    middles = (psi[:-1] + psi[1:]) / 2
    return np.concatenate([[2 * psi[0] - middles[0]], middles, [2 * psi[-1] - middles[-1]]])
