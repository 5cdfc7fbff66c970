"""The end of an interval against the two strengths of a hidden confounder."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxci.plots import canvas
from jaxci.precision import ROUNDING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "o^svP<X>"  # one for each of the strongest benchmarks


def plot_contours(
    cause_shares: np.ndarray,
    effect_shares: np.ndarray,
    ends: np.ndarray,
    side: str,
    robustness_value: float,
    benchmarks: Mapping[Hashable, tuple[float, float]],
    title: str,
    ax: Axes | None,
) -> Axes:
    """Draw the contours of `ends`, the "lower" or the "upper" ones, over a grid of the shares."""
    ax = canvas.axes(ax, 8.5, 5.0)
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    grid = cause_shares, effect_shares, ends
    legend: canvas.Legend = {}
    if ends.min() < ends.max():
        # The bias grows without bound towards the right edge, which must not take all the lines.
        levels = np.asarray(MaxNLocator(8).tick_values(*np.quantile(ends, [0.03, 0.97])))
        levels = levels[np.abs(levels) > ROUNDING * np.ptp(levels)]
        lines = ax.contour(*grid, levels, colors=canvas.GREY, linewidths=0.8, linestyles="solid")
        # Labels sit on the diagonal, where the lines are furthest apart and clear of the axes.
        along = np.diagonal(ends)
        crossed = [level for level in levels if along.min() < level < along.max()]
        nearest = [np.abs(along - level).argmin() for level in crossed]
        places = [
            (cause_shares[k, k], effect_shares[k, k]) for k in nearest if 4 < k < len(along) - 4
        ]
        if places:
            ax.clabel(lines, fmt="%.3g", fontsize="small", manual=places)
        legend[f"{side} end of the interval"] = Line2D([], [], color=canvas.GREY, lw=0.8)
    if not robustness_value:  # the region contains zero whatever the shares
        ax.set_facecolor(canvas.PALE)
    elif ends.min() < 0 < ends.max():
        beyond = [ends.min(), 0] if side == "lower" else [0, ends.max()]
        ax.contourf(*grid, beyond, colors=canvas.PALE, zorder=0)
        ax.contour(*grid, [0], colors="black", linewidths=1.5, linestyles="dashed")
    legend["the region contains zero"] = Patch(fc=canvas.PALE, ec="black", ls="--")
    if robustness_value:
        (mark,) = ax.plot(*[robustness_value] * 2, "D", color="black", gid="robustness value")
        legend[f"robustness value, {robustness_value:.1%}"] = mark

    corner = np.array([cause_shares.max(), effect_shares.max()])
    names = canvas.short_names(list(benchmarks))
    strongest = sorted(benchmarks, key=lambda name: -np.prod(benchmarks[name]))
    for rank, name in enumerate(strongest):
        off_scale = "\n(off the scale)" * bool((benchmarks[name] > corner).any())
        named = rank < len(_MARKERS)
        (mark,) = ax.plot(
            *np.minimum(benchmarks[name], corner),
            _MARKERS[rank] if named else ".",
            mfc=canvas.ORANGE,
            mec="black",
            ms=8,
            clip_on=False,
            gid="benchmark",
        )
        if rank <= len(_MARKERS):
            legend[f"as strong as {names[name] + off_scale if named else 'another column'}"] = mark

    ax.set(xlim=(0, corner[0]), ylim=(0, corner[1]), title=canvas.literal(title))
    ax.set_xlabel("share of the cause's residual variance that confounders explain")
    ax.set_ylabel("share of the effect's residual variance")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return canvas.finish(ax, legend)
