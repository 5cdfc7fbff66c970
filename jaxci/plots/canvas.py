"""What all plots share: new axes, colours and styles, and the handling of titles and labels."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from jaxci import text
from jaxci.extras import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Colour never carries a meaning alone: a shape, a symbol or a label always repeats it.
BLUE = "#1b5a96"
ORANGE = "#e69f00"
GREY = "#6b6b6b"
PALE = "#f0f0f0"
# Each of these styles has the same meaning in every plot.
INTERVAL: dict[str, Any] = {"lw": 5, "solid_capstyle": "butt"}
POINT: dict[str, Any] = {"marker": "o", "mfc": ORANGE, "mec": "black", "ls": ""}
ESTIMATE: dict[str, Any] = {"marker": "D", "mfc": "black", "mec": "white", "ls": ""}
ZERO_LINE: dict[str, Any] = {"color": GREY, "lw": 0.8, "zorder": 1}

Legend: TypeAlias = dict[str, "Artist"]  # a sample of each kind of mark, by its label

_MAX_NAME_LENGTH = 32
_MAX_TITLE_LENGTH = 56
_MAX_LINE_LENGTH = 64


def pyplot() -> ModuleType:
    """Return ``matplotlib.pyplot``, or raise an error that says how to install it."""
    return require("matplotlib.pyplot", extra="plot", needed_by="Plots")


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    """Return the caller's axes, or those of a new figure of this size in inches."""
    if ax is not None:
        return ax
    _, new = pyplot().subplots(figsize=(width, height), layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def panels(count: int) -> list[Axes | None]:
    """Return axes for several plots, one under another in one figure.

    For a single plot this gives None, so that the plot creates a figure of its own size.
    """
    if count == 1:
        return [None]
    figure = pyplot().figure(figsize=(9.5, 5.0 * count), layout="constrained")
    stacked = [part.subplots() for part in figure.subfigures(count)]
    for ax in stacked:
        ax.spines[["top", "right"]].set_visible(False)
    return stacked


def finish(ax: Axes, legend: Legend | None = None) -> Axes:
    """Add the legend, wrap the title, and choose fonts that cover all texts. Return the axes."""
    ax.title.set_text("\n".join(wrapped(ax.get_title().splitlines())))
    if legend is not None:
        labels = [literal(label) for label in legend]
        # The legend goes beside the axes, where it hides no data.
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        ax.legend(list(legend.values()), labels, frameon=False, fontsize="small", **beside)

    # These are imported here because both need matplotlib, which is optional.
    from matplotlib.text import Text

    from jaxci.plots import fonts

    fonts.add_fallbacks(ax.findobj(Text))
    return ax


def wrapped(lines: Sequence[str]) -> list[str]:
    """Break a title's lines, so that they stay within the figure."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return [part for line in lines for part in textwrap.wrap(line, _MAX_LINE_LENGTH, **options)]


def literal(label: str) -> str:
    """Keep matplotlib from reading the text between two dollar signs as a formula."""
    return label.replace("$", r"\$")


def short_names(labels: Sequence[Hashable]) -> dict[Hashable, str]:
    """Return each label's name, with the middle of long ones cut out if they stay distinct."""
    full = {label: text.name(label) for label in labels}
    half = _MAX_NAME_LENGTH // 2
    short = {
        label: name if len(name) <= _MAX_NAME_LENGTH else f"{name[:half]}…{name[1 - half :]}"
        for label, name in full.items()
    }
    return short if len(set(short.values())) == len(set(full.values())) else full


def title(cause: Hashable, effect: Hashable, method: str, alpha: float) -> str:
    """Return a title with the pair, the level and the method, on two lines if it is long."""
    names = short_names([cause, effect])
    heading = f"{text.pair(names[cause], names[effect])}, {text.procedure(method, alpha)}"
    if len(heading) > _MAX_TITLE_LENGTH:
        heading = heading.replace(" → ", "\n→ ", 1)
    return literal(heading)


def inches(labels: Sequence[str]) -> float:
    """Return the approximate width, in inches, of the longest of these labels."""
    return 0.085 * max(map(len, labels), default=0)


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Label the rows 0, 1, … from the top down."""
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def save(ax: Axes, path: Path) -> None:
    """Write the figure to a file, and close it."""
    figure = cast("Figure", ax.figure.figure)  # the top-level figure, if `ax` is in a subfigure
    try:
        figure.savefig(path, dpi=150)
    finally:
        pyplot().close(figure)
