"""The colours, labels and layout that the study's figures share."""

import io
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.paper.experiment import NAMES

_STYLES = {
    "lrt": ("#1b5a96", "o", "-"),
    "slrt": ("#56b4e9", "s", "-"),
    "two_stage": ("#00795a", "^", "-"),
    "bootstrap_gds": ("#c4560c", "D", "--"),
    "bootstrap_lingam": ("#8e4585", "P", "--"),
    "naive": ("#6b6b6b", "v", ":"),
}
_LABELS = {
    "n": "rows n",
    "d": "variables d",
    "beta": "mean edge weight β",
    "variance_spread": "spread of the error variances v",
    "width": "mean width",
    "includes_zero": "share holding zero",
    "coverage": "coverage",
    "milliseconds": "mean time (ms)",
}


def colour(method: str) -> str:
    """Return a method's colour."""
    return _STYLES[method][0]


def panels(rows: int, columns: int, **sharing: Any) -> tuple[Figure, Any]:
    """Return a figure and its two-dimensional array of axes."""
    size = (min(4.2 * columns, 12), 2.8 * rows + 0.8)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def curves(ax: Axes, summary: pd.DataFrame, x: str, y: str, title: str) -> None:
    """Draw each method's line, with bars of two Monte Carlo standard errors if there are any."""
    for method, rows in summary.groupby("method", sort=False):
        colour, marker, line = _STYLES[str(method)]
        errors = 2 * rows[f"{y}_se"].fillna(0) if f"{y}_se" in rows else None
        style: dict[str, Any] = {"color": colour, "marker": marker, "ls": line, "markersize": 4}
        ax.errorbar(rows[x], rows[y], errors, elinewidth=0.8, label=NAMES[str(method)], **style)
    if x == "n":
        ax.set_xscale("log")
        ax.set_xticks([], minor=True)
    if x != "beta":
        ticks = summary[x].unique()
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    if x == "n" and len(ax.figure.axes) > 4:  # narrow panels
        ax.tick_params(axis="x", labelsize=8)
    ax.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
    ax.set_title(title, fontsize=10)
    ax.grid(color="#e8e8e8")
    ax.spines[["top", "right"]].set_visible(False)


def save(figure: Figure, output: Path, name: str, title: str, *, legend: bool = True) -> None:
    """Write figures/study-NAME.png. A palette of 128 colours cuts the file to a third."""
    figure.suptitle(title, fontsize=11)
    if legend:
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    full_colour = io.BytesIO()
    figure.savefig(full_colour, format="png", dpi=100)
    (output / "figures").mkdir(parents=True, exist_ok=True)
    picture = Image.open(full_colour).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(output / "figures" / f"study-{name}.png", optimize=True)
