"""The progress of a long computation: a bar on a screen, and an occasional line in a log."""

import math
import os
import sys
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 3.0  # before the first report
_SECONDS_BETWEEN_LINES = 30.0
# The bar shows no estimate of the time remaining, because the layers of the lattice differ in size,
# and most searches end long before their limit.
_FORMAT = "{desc}: |{bar}| {n:,} of {total:,} {unit} [{elapsed}]"
_NOTEBOOKS = ("ipykernel", "marimo", "pyodide_kernel")


def can_redraw() -> bool:
    """Return whether standard error is a terminal or a notebook, and not a file or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith(_NOTEBOOKS)
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _is_switched_off() -> bool:
    """Return whether the user has set tqdm's switch, which also serves for the lines in a log."""
    return os.environ.get("TQDM_DISABLE", "").casefold() not in ("", "0", "false")


def immediate_bar(total: int, unit: str, *, shown: bool) -> "tqdm":
    """Return a bar that appears at once and shows the time left. In a log it is seldom redrawn."""
    from tqdm import tqdm

    seconds = 0.1 if can_redraw() else _SECONDS_BETWEEN_LINES
    is_hidden = not shown or _is_switched_off()
    return tqdm(total=total, unit=unit, disable=is_hidden, mininterval=seconds, maxinterval=60)


class Progress:
    """A progress report on standard error, which appears only after a few seconds of work.

    Until then it costs next to nothing, so short computations can use it too.
    """

    def __init__(self, description: str, total: int, unit: str) -> None:
        self._description = description
        self._total = total
        self._unit = unit
        self._next_report_time = time.monotonic() + _QUIET_SECONDS
        self._bar: tqdm | None = None

    def show(self, done: int) -> None:
        """Report how much of the total is done."""
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif done < self._total and time.monotonic() >= self._next_report_time:
            if _is_switched_off():
                self._next_report_time = math.inf
            elif can_redraw():
                self._open_bar(done)
            else:
                self._write_line(done)

    def _open_bar(self, done: int) -> None:
        # The text bar works in notebooks too, and needs no widgets there.
        from tqdm import tqdm

        labels = {"desc": self._description, "unit": self._unit, "bar_format": _FORMAT}
        self._bar = tqdm(total=self._total, initial=done, leave=False, **labels)

    def _write_line(self, done: int) -> None:
        self._next_report_time = time.monotonic() + _SECONDS_BETWEEN_LINES
        if sys.stderr is not None:  # without a console, print would fall back on standard output
            line = f"{self._description}: {done:,} of {self._total:,} {self._unit}"
            print(line, file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
