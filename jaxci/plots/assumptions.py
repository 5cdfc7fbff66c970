"""Plots that show how far a conclusion rests on its assumptions.

They show the fitted error variances, the region at each bound on the variance ratio, the interval
of each adjustment set, and an interval's endpoint as a function of a hidden confounder's strength.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxci import text
from jaxci.plots import canvas
from jaxci.precision import ROUNDING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_VARIABLES_SHOWN = 16

_MARKERS = "o^svP<X>"  # one for each of the strongest benchmarks


def plot_variances(variances: pd.Series, verdict: str, ax: Axes | None) -> Axes:
    """Draw each variance as a point, with a line from it to the mean of all variances."""
    labels = list(canvas.short_names(list(variances.index)).values())
    ax = canvas.axes(ax, 6.5 + canvas.inches(labels), 1.5 + 0.24 * len(labels))
    values = variances.to_numpy()
    rows = range(len(labels))
    mean = values.mean()
    ax.hlines(rows, mean, values, color=canvas.GREY, linewidth=1)
    (points,) = ax.plot(values, rows, "o", color=canvas.BLUE, gid="variances")
    line = ax.axvline(mean, color="black", linestyle="--", linewidth=1)
    if values.max() > 20 * values.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.set_xlim(10 ** np.floor(np.log10(values.min() / 1.1)), 1.3 * values.max())
    else:
        # The axis starts at zero, so that small differences look small.
        ax.set_xlim(0, 1.1 * values.max())
    canvas.label_rows(ax, labels)
    ax.set(xlabel="error variance in the best ordering", title=verdict.replace(" (", "\n("))
    return canvas.finish(ax, {"fitted alone": points, "their mean": line})


class RegionAtRatio(NamedTuple):
    """The region under one bound on the variance ratio."""

    ratio: float
    intervals: Sequence[tuple[float, float]]
    isolated_zero: bool
    exact: bool


def plot_against_ratio(
    columns: Sequence[RegionAtRatio],
    least_ratio: float,
    breakdown: float,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Draw the region at each ratio on a logarithmic axis, with infinity set apart on the right."""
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
            # Ticks at both ends keep a short interval visible at any scale.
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
    min_distance = span * (0.035 if crowded else 0.055)
    last_labelled = -math.inf
    for k, x in enumerate(map(place, ratios)):
        if x - last_labelled < min_distance:
            labels[k] = ""
        else:
            last_labelled = x
    ax.set_xticks(list(map(place, ratios)), labels, rotation=90 if crowded else 0)
    if math.inf in ratios:
        ax.get_xticklabels()[-1].set_rotation(0)  # on its side, ∞ reads as 8
    ax.set_xlim(-margin, max(span, *map(place, ratios)) + margin)
    ax.set_xlabel("bound on the largest error variance over the smallest")
    ax.set(ylabel="total effect", title=canvas.literal(title))
    return canvas.finish(ax, legend)


def plot_specifications(
    estimates: np.ndarray,
    ends: np.ndarray,
    members: np.ndarray,
    names: Sequence[Hashable],
    estimated: int | None,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Draw a specification curve: the adjustment sets' intervals, from left to right.

    `names` are the variables that are in some sets but not in all. `members`, of shape (sets,
    names), marks which of them each set contains. `estimated` is the index of the set that gives
    the region's estimate, if there is one.
    """
    shown = _most_influential(estimates, members)
    labels = list(canvas.short_names([names[k] for k in shown]).values())
    panel_height = 0.22 * len(shown)  # in inches
    ax = canvas.axes(ax, 8.0 + canvas.inches(labels), 4.2 + panel_height)
    count = len(estimates)
    places = np.arange(count)
    size = float(np.clip(200 / max(count, 1), 1, 6))
    ax.axhline(0, **canvas.ZERO_LINE)
    ax.set(title=canvas.literal(title), ylabel="total effect", xticks=[], xlim=(-0.6, count - 0.4))
    if not count:
        ax.set(yticks=[0], xlabel="no adjustment set is possible, so the effect is zero")
        return canvas.finish(ax)

    extreme = np.unique([ends[:, 0].argmin(), ends[:, 1].argmax()])
    hull = ax.axhspan(ends.min(), ends.max(), color=canvas.PALE, zorder=0, gid="hull")
    bars = ax.vlines(places, *ends.T, color=canvas.BLUE, lw=size / 3, alpha=0.6, gid="intervals")
    outermost = ax.vlines(extreme, *ends[extreme].T, color=canvas.ORANGE, lw=2.5, gid="ends")
    (slopes,) = ax.plot(places, estimates, "o", color=canvas.BLUE, ms=size, gid="slopes")
    legend: canvas.Legend = {
        "slope": slopes,
        "its interval": bars,
        "gives an endpoint": outermost,
        "range of all intervals": hull,
    }
    if estimated is not None:
        (mark,) = ax.plot(estimated, estimates[estimated], ms=8, **canvas.ESTIMATE)
        legend["the estimate"] = mark

    label = "adjustment sets, in the order of their slopes"
    if not len(shown):
        ax.set_xlabel(label)
        return canvas.finish(ax, legend)
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    # The lower panel's height is fixed in inches. Since it does not depend on the height of the
    # main axes, matplotlib's layout can make room for it.
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(0, 0, ax.transAxes)  # type: ignore[arg-type]
    place = blended_transform_factory(ax.transAxes, inches)
    below = ax.inset_axes((0, -panel_height - 0.1, 1, panel_height), transform=place, sharex=ax)
    sets, rows = members[:, shown].nonzero()
    below.plot(sets, rows, "s" if count <= 64 else "|", color="black", ms=5, mew=size / 6)
    canvas.label_rows(below, labels)
    below.spines[["top", "right"]].set_visible(False)
    omitted = len(names) - len(shown)
    more = f"; {omitted} more are not shown" if omitted else ""
    below.set_xlabel(f"{label}\na mark means that the variable is adjusted for{more}")
    return canvas.finish(ax, legend)


def _most_influential(estimates: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the variables whose inclusion changes the mean slope most, largest change first."""
    shifts = [abs(estimates[inside].mean() - estimates[~inside].mean()) for inside in members.T]
    return np.argsort(-np.array(shifts), kind="stable")[:_MAX_VARIABLES_SHOWN]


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
    """Draw the contours of an interval's endpoint over a grid of a confounder's two shares.

    `ends` holds the endpoint at each grid point, and `side` says whether it is the "lower" or the
    "upper" one.
    """
    names = canvas.short_names(list(benchmarks))
    ax = canvas.axes(ax, max(8.5, 7.5 + canvas.inches(list(names.values()))), 5.0)
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    grid = cause_shares, effect_shares, ends
    legend: canvas.Legend = {}
    if ends.min() < ends.max():
        # The bias grows without bound towards the right edge. Choosing the levels from quantiles
        # keeps the contours from all gathering there.
        levels = np.asarray(MaxNLocator(8).tick_values(*np.quantile(ends, [0.03, 0.97])))
        levels = levels[np.abs(levels) > ROUNDING * np.ptp(levels)]
        lines = ax.contour(*grid, levels, colors=canvas.GREY, linewidths=0.8, linestyles="solid")
        # Labels sit on the diagonal, where the lines are furthest apart and clear of the axes.
        diagonal = np.diagonal(ends)
        crossed = [level for level in levels if diagonal.min() < level < diagonal.max()]
        nearest = [np.abs(diagonal - level).argmin() for level in crossed]
        # Where the contours are dense, labels are kept a tenth of the diagonal apart.
        spaced = [4]
        for k in sorted(nearest):
            if spaced[-1] + len(diagonal) // 10 < k < len(diagonal) - 4:
                spaced.append(k)
        places = [(cause_shares[k, k], effect_shares[k, k]) for k in spaced[1:]]
        if places:
            ax.clabel(lines, fmt="%.3g", fontsize="small", manual=places)
        legend[f"{side} end of the interval"] = Line2D([], [], color=canvas.GREY, lw=0.8)
    if not robustness_value:  # the region contains zero whatever the shares
        ax.set_facecolor(canvas.PALE)
    elif ends.min() < 0 < ends.max():
        levels_with_zero = [ends.min(), 0] if side == "lower" else [0, ends.max()]
        ax.contourf(*grid, levels_with_zero, colors=canvas.PALE, zorder=0)
        ax.contour(*grid, [0], colors="black", linewidths=1.5, linestyles="dashed")
    legend["the region contains zero"] = Patch(fc=canvas.PALE, ec="black", ls="--")
    if robustness_value:
        (mark,) = ax.plot(*[robustness_value] * 2, "D", color="black", gid="robustness value")
        legend[f"robustness value, {robustness_value:.1%}"] = mark

    corner = np.array([cause_shares.max(), effect_shares.max()])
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
