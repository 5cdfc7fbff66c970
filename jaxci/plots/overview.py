"""All pairs at a glance: what each region says of its effect's sign."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxci.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Fill, ink and symbol. Sibling fills differ in lightness, so they stay apart in grey.
_STYLES = {
    "positive": ("#12406e", "white", "+"),
    "zero or positive": ("#a9c8e6", "black", "0/+"),
    "negative": ("#c4560c", "white", "−"),
    "negative or zero": ("#f7d3ac", "black", "−/0"),
    "zero only": ("#7d878d", "white", "0"),
    "either sign": ("#ececec", canvas.GREY, "±"),
    "assumed zero": ("#ffffff", canvas.GREY, "(0)"),
}
_UNDECIDED = {"0+": "zero or positive", "−0": "negative or zero"}
_MAX_WITH_SYMBOLS = 40


class Cell(NamedTuple):
    """What one region says."""

    cause: Hashable
    effect: Hashable
    verdict: str  # a key of the styles, or else undecided
    signs: str  # those of "−0+" that are left open
    exact: bool

    @property
    def kind(self) -> str:
        """The key of its style."""
        return (
            self.verdict if self.verdict in _STYLES else _UNDECIDED.get(self.signs, "either sign")
        )


def plot_overview(cells: Sequence[Cell], title: str, ax: Axes | None) -> Axes:
    """Draw a grid with one row a cause and one column an effect."""
    causes, effects = _margins(cells)
    names = canvas.short_names([*causes, *effects])
    size = max(len(causes), len(effects))
    side = min(0.45, 16 / size)
    room = canvas.inches(list(names.values()))
    ax = canvas.axes(
        ax, max(side * len(effects), 1.5) + room + 3, max(side * len(causes), 1) + room + 1.1
    )
    from matplotlib.colors import to_rgba

    image = np.zeros((len(causes), len(effects), 4))
    for cell in cells:
        row = causes.index(cell.cause)
        column = effects.index(cell.effect)
        fill, ink, symbol = _STYLES[cell.kind]
        image[row, column] = to_rgba(fill)
        if size <= _MAX_WITH_SYMBOLS:
            ax.text(
                column, row, symbol + "*" * (not cell.exact), color=ink, ha="center", va="center"
            )
    edges = np.arange(size + 1) - 0.5
    ax.pcolormesh(edges[: len(effects) + 1], edges[: len(causes) + 1], image, ec="white", lw=side)

    canvas.label_rows(ax, [names[cause] for cause in causes])
    columns = [canvas.literal(names[effect]) for effect in effects]
    ax.set_xticks(range(len(effects)), columns, rotation=90 if room > side else 0)
    ax.tick_params(length=0, labelsize=min(10, 55 * side))
    ax.spines[:].set_visible(False)
    ax.set(xlabel="effect", ylabel="cause", title=canvas.literal(title))
    return canvas.finish(ax, _legend(cells, with_symbols=size <= _MAX_WITH_SYMBOLS))


def _margins(cells: Sequence[Cell]) -> tuple[list[Hashable], list[Hashable]]:
    """Return the causes and the effects in one order, so that all pairs leave a diagonal."""
    causes = dict.fromkeys(cell.cause for cell in cells)
    effects = dict.fromkeys(cell.effect for cell in cells)
    return list(causes), [label for label in causes | effects if label in effects]


def _legend(cells: Sequence[Cell], *, with_symbols: bool) -> canvas.Legend:
    from matplotlib.patches import Patch

    counts = Counter(cell.kind for cell in cells)
    legend: canvas.Legend = {}
    for kind, (fill, _, symbol) in _STYLES.items():
        if counts[kind]:
            label = f"{symbol}  " * with_symbols + f"{kind} ({counts[kind]})"
            legend[label] = Patch(fc=fill, ec=canvas.GREY, lw=0.5)
    if with_symbols and not all(cell.exact for cell in cells):
        legend["*  conservative region"] = Patch(visible=False)
    return legend
