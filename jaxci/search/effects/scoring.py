"""What a branch and bound maximises. endpoints.py and profiles.py each define one such goal."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxci.batches.stretches import Stretches
from jaxci.search.effects.paths import Paths


class Goal(Protocol):
    """The best score so far of each of many tasks. A score rises with F and with the slack."""

    def needed(self, task: np.ndarray) -> np.ndarray:
        """Return the score that a path must exceed to improve the answer."""

    def bound_line(self, task: np.ndarray, slope: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Return the score if F² were `slope` times the cost."""

    def bound(self, task: np.ndarray, stretches: Stretches, slack: np.ndarray) -> np.ndarray:
        """Return an upper bound on each stretch's score, by reduced fits. NaN if one failed."""

    def settle(self, paths: Paths, stretches: Stretches) -> np.ndarray:
        """Solve finished paths, keep the best, and return their bounds. NaN if a fit failed."""

    def favourites(self, paths: Paths) -> tuple[Paths, np.ndarray]:
        """Return a few paths that are worth a guess at their best ending, and what it may spend."""


class Scores(NamedTuple):
    """The scores of finished stretches. NaN marks a fit that failed."""

    bound: np.ndarray  # by the reduced fit
    reached: np.ndarray  # by the solver that the user chose


def score_with(
    solver: str, score: Callable[[np.ndarray, str], np.ndarray], needed: np.ndarray
) -> Scores:
    """Apply ``score(rows, solver)``, with a slow solver only where the answer would improve.

    The reduced score stays as the bound, so a local minimum cannot narrow the answer.
    """
    bound = score(np.arange(len(needed)), "reduced")
    if solver == "reduced":
        return Scores(bound, bound)
    rows = np.flatnonzero(~(bound <= needed))
    reached = np.full(len(bound), np.nan)
    reached[rows] = score(rows, solver)
    return Scores(bound, reached)
