"""The tables and the plot of docs/performance.md."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import page

HEADERS = {
    "comparisons": ["work", "time", "compared with"],
    "core": ["work", "time", "compared with"],
    "regions": [
        "data",
        "median",
        "slowest answer",
        "exact",
        "largest gap",
        "refused",
        "compiling, once",
        "peak memory",
    ],
    "bounds": [
        "constraint",
        "time per fit",
        "times as fast as SLSQP",
        "times as fast as the loop of `constrained_fit`",
        "SLSQP solves",
        "our RSS is lower / higher",
    ],
    "signs": [
        "region",
        "without bounds",
        "with sign bounds",
        "times as long: median (maximum)",
        "exact",
        "times as fast as SLSQP: one ordering; the region",
    ],
    "first": ["first call, d = 6", "time"],
    "growth": ["work", "time", "memory added", "growth in time and in memory"],
}


class Report:
    """The rows measured so far. Each is written at once, so that a later failure loses nothing.

    A table that gets no row stays as it is on the page.
    """

    def __init__(self, docs: Path) -> None:
        self._docs = docs
        self._rows: dict[str, list[tuple[object, ...]]] = {name: [] for name in HEADERS}
        self._notes = {name: [f"{page.machine()}."] for name in HEADERS}

    def add(self, table: str, *cells: object) -> None:
        """Add a row to a table."""
        print("   ", *cells, sep=" | ", flush=True)
        self._rows[table].append(cells)
        self._write()

    def note(self, table: str, sentence: str) -> None:
        """Add a sentence below a table."""
        self._notes[table].append(sentence)
        self._write()

    def draw(self, lines: Mapping[str, Mapping[int, np.ndarray]]) -> None:
        """Plot each line's median time and its quartiles against d."""
        figure = Figure(figsize=(7, 4), layout="constrained")
        ax = figure.subplots()
        for (label, seconds), marker in zip(lines.items(), "Dos^", strict=True):
            sizes = sorted(seconds)
            low, middle, high = np.transpose(
                [np.quantile(seconds[d], [0.25, 0.5, 0.75]) for d in sizes]
            )
            ax.errorbar(sizes, middle, [middle - low, high - middle], marker=marker, label=label)
        ticks = [4, 6, 8, 10, 16, 20, 30, 50, 75]
        ax.set(xscale="log", yscale="log", xlabel="variables d", ylabel="seconds")
        ax.set_xticks(ticks, map(str, ticks))
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_title("One warm LRT region, n = 1,000: median and quartiles", fontsize=11)
        ax.grid(color="#e8e8e8")
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
        figure.savefig(self._docs / "figures" / "time-against-d.png", dpi=100)

    def _write(self) -> None:
        tables = {
            name: page.table(HEADERS[name], rows) + "\n\n" + " ".join(self._notes[name])
            for name, rows in self._rows.items()
            if rows
        }
        page.rewrite(self._docs / "performance.md", tables)


def duration(seconds: float) -> str:
    """Format a time. An infinite time means that the search raised `SearchLimitError`."""
    if not np.isfinite(seconds):
        return "refused"
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def size(count: float) -> str:
    """Format a number of bytes."""
    return f"{count / 1e9:.2f} GB" if count >= 1e8 else f"{count / 1e6:.1f} MB"


def against(seconds: float, other_seconds: float, other: str) -> str:
    """Say how a time compares with that of something else."""
    ratio = other_seconds / seconds
    if ratio < 1:
        return f"{1 / ratio:.2f} times as long as {other} ({duration(other_seconds)})"
    return f"{ratio:,.{int(ratio < 100)}f} times as fast as {other} ({duration(other_seconds)})"
