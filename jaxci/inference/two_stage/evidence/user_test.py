"""The user's own test of a step, which `fit` takes as `step_test`."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxci.inference.problem import StepPvalue
from jaxci.inference.two_stage.evidence.source import Source
from jaxci.names import listing
from jaxci.sample.sample import Sample

_WORK_PER_CALL = 50


class UserTest(Source):
    """Every step has one test."""

    name = "step_test"
    subject = "the results of step_test"
    assumption = "step_test is valid"

    def __init__(self, step_pvalue: StepPvalue, d: int) -> None:
        self._step_pvalue = step_pvalue
        self.is_tested = np.ones((d, 1), bool)
        self.n_tests = d

    def pvalues(self, members: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        pvalues = np.ones((*members.shape, 1))
        for row, variable in np.argwhere(wanted).tolist():
            before = tuple(np.flatnonzero(members[row]).tolist())
            pvalues[row, variable] = self._step_pvalue(before, variable)
        return pvalues

    def work(self, members: np.ndarray, wanted: np.ndarray) -> float:
        return float(_WORK_PER_CALL * np.count_nonzero(wanted))

    def describe_contradiction(self, find_failures: Callable[[], np.ndarray]) -> str:
        # Finding the failures would call the user's function many more times.
        return (
            "No ordering passes step_test at every step, so the regions leave that test out. Check "
            "its assumptions, and what you stated of the order."
        )


class CheckedStepTest:
    """The user's function as a `StepPvalue`. It checks each result, and remembers it."""

    def __init__(self, test: Callable[..., Any], sample: Sample) -> None:
        if not callable(test):
            raise ValueError(
                "step_test must be a function test(rows, before, variable) that returns a p-value; "
                f"got {reprlib.repr(test)}."
            )
        if sample.copies:
            raise ValueError(
                "step_test does not work with imputation, or with a variable that is curved or has "
                "more than two levels, since it gets one table with one column for each variable."
            )
        self._test, self._names = test, sample.variables
        self._rows = sample.residuals()
        if sample.weights is not None:
            self._rows /= np.sqrt(sample.weights)[:, None]
        self._pvalues: dict[tuple[tuple[int, ...], int], float] = {}

    def __call__(self, before: tuple[int, ...], variable: int) -> float:
        if (before, variable) not in self._pvalues:
            self._pvalues[before, variable] = self._checked_pvalue(before, variable)
        return self._pvalues[before, variable]

    def _checked_pvalue(self, before: tuple[int, ...], variable: int) -> float:
        try:
            # The function gets a copy, so that it cannot change the rows of later steps.
            result = self._test(self._rows.copy(), before, variable)
        except Exception as error:
            step = self._describe(before, variable)
            raise ValueError(
                f"step_test raised {type(error).__name__} at {step}: {error}"
            ) from error
        value = np.asarray(result if hasattr(result, "dtype") or np.isscalar(result) else None)
        if value.shape or value.dtype.kind not in "fiu" or not 0 <= value <= 1:
            raise ValueError(
                "step_test must return a p-value, which is one number from 0 to 1, but returned "
                f"{reprlib.repr(result)} at {self._describe(before, variable)}."
            )
        return float(value)

    def _describe(self, before: tuple[int, ...], variable: int) -> str:
        place = f"after {listing(self._names[k] for k in before)}" if before else "first"
        arguments = f"before={before}, variable={variable}"
        return f"the step that places {self._names[variable]!r} {place} ({arguments})"
