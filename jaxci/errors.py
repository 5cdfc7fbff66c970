"""The errors and warnings that jaxci raises."""

import contextlib
import sys
import warnings
from pathlib import Path

# A warning should point at the user's code. It skips frames in this package, and also those in
# contextlib, because the public functions are decorated with context managers.
_INTERNAL_PATHS = (str(Path(__file__).parent / "_")[:-1], contextlib.__file__)


class DataError(ValueError):
    """The data cannot be analysed as they are. The message says why, and what to do."""


class SearchLimitError(RuntimeError):
    """The problem is too large for the limits on memory or work."""


class ConvergenceError(RuntimeError):
    """A fit that the answer depends on did not converge, so there is no answer."""


class AssumptionWarning(UserWarning):
    """The data speak against an assumption that the region rests on."""


class DataWarning(UserWarning):
    """Part of the input was left out, or was read in a way that the user should check."""


class SearchLimitWarning(UserWarning):
    """A search stopped at a limit, so the result is a bound, or rests on a heuristic search."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first line outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INTERNAL_PATHS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
