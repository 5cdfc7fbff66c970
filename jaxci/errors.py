"""The errors and warnings that jaxci raises."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# A warning should point at the user's code. It skips frames in this package, and also those in
# contextlib, because the public functions are decorated with context managers.
_INTERNAL_PATHS = (str(Path(__file__).parent / "_")[:-1], contextlib.__file__)
_MAX_SENTENCES = 12

# A kind of warning is a function that words a list of findings, together with a category.
_Kind = tuple[Callable[[list[Any]], str], type[Warning]]
_findings_of_call: ContextVar[dict[_Kind, list[Any]] | None] = ContextVar("findings", default=None)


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


@contextlib.contextmanager
def one_warning_of_each_kind() -> Iterator[None]:
    """Collect the warnings of one call, and give them when it ends, even if it ends in an error."""
    by_kind: dict[_Kind, list[Any]] = {}
    token = _findings_of_call.set(by_kind)
    try:
        yield
    finally:
        _findings_of_call.reset(token)
        for (describe, category), findings in by_kind.items():
            _issue(describe(findings), category)


def warn(message: str, category: type[Warning]) -> None:
    """Warn with a complete message. Within one call it is given once."""
    warn_with_advice("", message, category)


def warn_together(
    describe: Callable[[list[Any]], str], finding: object, category: type[Warning]
) -> None:
    """Warn of a finding about one column or pair, in one message with the others of its kind.

    `describe` makes that message from the list of the distinct findings.
    """
    by_kind = _findings_of_call.get()
    if by_kind is None:
        _issue(describe([finding]), category)
    elif finding not in by_kind.setdefault((describe, category), []):
        by_kind[describe, category].append(finding)


def warn_with_advice(finding: str, advice: str, category: type[Warning]) -> None:
    """Warn of a finding that is a sentence. All those with the same advice share one message."""
    warn_together(_SentencesWithAdvice(advice), finding, category)


@dataclass(frozen=True)
class _SentencesWithAdvice:
    advice: str

    def __call__(self, sentences: list[str]) -> str:
        shown = sentences[:_MAX_SENTENCES]
        if len(sentences) > len(shown):
            shown.append(f"There are {len(sentences) - len(shown):,} more such cases.")
        return " ".join([*shown, self.advice]).lstrip()


def _issue(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first line outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INTERNAL_PATHS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
