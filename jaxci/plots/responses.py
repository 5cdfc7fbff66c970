"""The plot of an impulse response: a confidence band over the horizons."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ResponseAtHorizon(NamedTuple):
    """What is drawn at one horizon."""

    horizon: int
    parts: Sequence[tuple[float, float]]  # the region's connected parts, from low to high
    estimate: float
    lowest_estimate: float
    highest_estimate: float


def plot_band(
    responses: Sequence[ResponseAtHorizon], title: str, ylabel: str, ax: Axes | None
) -> Axes:
    """Draw the regions as a band, and within it the range of the estimates over the orderings.

    A region that the band cannot show is drawn as bars: one with a gap, or one at a horizon whose
    neighbours were not asked for.
    """
    ax = canvas.axes(ax, 9.0, 4.2)
    ax.axhline(0, **canvas.ZERO_LINE)
    horizons = np.arange(responses[0].horizon, responses[-1].horizon + 1)
    values = np.full((len(horizons), 5), np.nan)  # NaN leaves a gap
    for horizon, parts, *estimates in responses:
        ends = (parts[0][0], parts[0][1]) if len(parts) == 1 else (np.nan, np.nan)
        values[horizon - horizons[0]] = *ends, *estimates
    low, high, estimate, lowest, highest = values.T
    pale: dict[str, Any] = {"color": canvas.BLUE, "alpha": 0.2}
    band = ax.fill_between(horizons, low, high, **pale, lw=0, gid="band")
    legend: canvas.Legend = {"confidence band": band}

    in_band = np.pad(~np.isnan(low), 1)
    is_alone = ~in_band[1:-1] | ~(in_band[:-2] | in_band[2:])
    for response in responses:
        for part in response.parts if is_alone[response.horizon - horizons[0]] else ():
            style = canvas.POINT if part[0] == part[1] else canvas.INTERVAL | pale | {"lw": 10}
            ax.plot([response.horizon] * 2, part, **style, gid="bar")
    if (lowest < highest).any():
        legend["estimates under the\npossible orderings"] = ax.vlines(
            horizons, lowest, highest, color=canvas.BLUE, lw=2.5, gid="estimates"
        )
    if not np.isnan(estimate).all():
        line: dict[str, Any] = canvas.ESTIMATE | {"ls": "-", "color": "black", "lw": 1}
        (legend["estimate"],) = ax.plot(horizons, estimate, **line, gid="estimate")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="horizon, in periods", ylabel=canvas.literal(ylabel), title=title)
    return canvas.finish(ax, legend)
