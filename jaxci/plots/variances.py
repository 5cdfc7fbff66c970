"""The fitted error variances, which the model takes to be equal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_variances(variances: pd.Series, verdict: str, ax: Axes | None) -> Axes:
    """Draw each variance as a point, joined to their mean."""
    labels = list(canvas.short_names(list(variances.index)).values())
    ax = canvas.axes(ax, 6.5 + canvas.inches(labels), 1.5 + 0.24 * len(labels))
    values = variances.to_numpy()
    rows = range(len(labels))
    common = values.mean()
    ax.hlines(rows, common, values, color=canvas.GREY, linewidth=1)
    (points,) = ax.plot(values, rows, "o", color=canvas.BLUE, gid="variances")
    line = ax.axvline(common, color="black", linestyle="--", linewidth=1)
    if values.max() > 20 * values.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.set_xlim(10 ** np.floor(np.log10(values.min() / 1.1)), 1.3 * values.max())
    else:
        # From zero, so that small differences look small.
        ax.set_xlim(0, 1.1 * values.max())
    canvas.label_rows(ax, labels)
    ax.set(xlabel="error variance in the best ordering", title=verdict.replace(" (", "\n("))
    return canvas.finish(ax, {"fitted alone": points, "fitted as equal": line})
