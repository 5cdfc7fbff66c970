"""Estimators that combine others: over multiple imputations, and over two ways of clustering."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from jaxci.checks import few_rows
from jaxci.checks.few_rows import Slope
from jaxci.linalg import signed_root, upper_factor
from jaxci.methods.base import Pair, Problem
from jaxci.methods.engine.estimators import Estimates, Estimator
from jaxci.sample.sample import Sample


class _Composite(Estimator):
    """The first part speaks for all in the summary, the warnings and the approximate influence."""

    def __init__(self, parts: Sequence[Estimator]) -> None:
        super().__init__(parts[0].sample)
        self.parts = parts
        self.is_least_squares = parts[0].is_least_squares
        self.needs_independent_errors = parts[0].needs_independent_errors

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        return self.parts[0].without_each_unit(given, pair)

    def notes(self) -> Iterator[str]:
        yield from self.parts[0].notes()

    def warn(self, problem: Problem, method: str, tails_matter: bool) -> None:
        self.parts[0].warn(problem, method, tails_matter)

    def warn_about_slopes(self, problem: Problem, slopes: Mapping[int, Slope]) -> None:
        self.parts[0].warn_about_slopes(problem, slopes)

    def _regress_each(self, given: np.ndarray, last: np.ndarray, by_unit: bool) -> list[Estimates]:
        return [part.regress(given, last, by_unit) for part in self.parts]


class Pooled(_Composite):
    """Rubin's rules, with one part for each imputation.

    The degrees of freedom are those of Barnard and Rubin (1999, doi:10.1093/biomet/86.4.948).
    """

    def __init__(self, parts: Sequence[Estimator]) -> None:
        super().__init__(parts)
        self.kinds = parts[0].kinds
        self.is_least_squares = False

    @cached_property
    def signs(self) -> np.ndarray:  # type: ignore[override]
        """The imputations couple the equations, also if the rows do not."""
        own = [np.ones((1, p.sample.n)) if p.signs is None else p.signs for p in self.parts]
        return np.hstack([*own, np.ones((len(own[0]), len(self.parts)))])

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        found = self._regress_each(given, last, by_unit)
        m = len(found)
        values = np.stack([one.value for one in found], axis=1)
        value = values.mean(axis=1)
        between = (values - value[:, None]) * math.sqrt((1 + 1 / m) / (m - 1))
        within = [one.root / math.sqrt(m) for one in found]
        root = upper_factor(np.concatenate([*within, between[:, None].repeat(self.kinds, 1)], 2))

        # The share of each slope's variance that is due to the missing values.
        share = (np.square(between).sum(axis=1)[:, None] / np.square(root).sum(axis=2))[..., :-1]
        complete = np.mean([one.dof for one in found], axis=0)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        scores = [one.scores / math.sqrt(m) for one in found]
        scores += [between.mT[:, :-1]] * by_unit
        dof = 1 / (share**2 / (m - 1) + 1 / observed)
        return Estimates(value, found[0].residual_dof, dof, root, np.concatenate(scores, axis=2))

    def without(self, unit: int) -> "Pooled":
        return Pooled([part.without(unit) for part in self.parts])

    def without_each_unit(self, given: np.ndarray, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        drop, factor = np.mean([part.without_each_unit(given, pair) for part in self.parts], axis=0)
        return drop, factor

    def warn_about_slopes(self, problem: Problem, slopes: Mapping[int, Slope]) -> None:
        """Few imputations lower the degrees of freedom too, so those of one copy are judged."""
        own = {}
        for cause, slope in slopes.items():
            found = self.parts[0].regress(slope.given[None], np.array([[cause, slope.outcome]]))
            own[cause] = slope._replace(dof=float(found.dof.min()))
        super().warn_about_slopes(problem, own)

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        yield f"each regression is pooled over the {len(self.parts)} imputations by Rubin's rules"


class TwoWay(_Composite):
    """The largest of V₁ + V₂ − V₁₂, V₁ and V₂, on the lesser degrees of freedom.

    Those are the jackknife variances of the two ways and of their intersection (MacKinnon, Nielsen
    and Webb, 2024, arXiv:2406.08880). Each way's working model is a floor.
    """

    kinds = 5

    def __init__(self, first: Estimator) -> None:
        ways = first.sample.design.other_ways()
        super().__init__([first, *(first.on(replace(first.sample, design=way)) for way in ways)])

    @cached_property
    def signs(self) -> np.ndarray:  # type: ignore[override]
        by_way = block_diag(*(part.signs for part in self.parts))
        return np.asarray(np.array([[1, 1, -1], [1, 0, 0], [0, 1, 0]]) @ by_way)

    def regress(self, given: np.ndarray, last: np.ndarray, by_unit: bool = False) -> Estimates:
        first, second, _ = found = self._regress_each(given, last, by_unit)
        rows = np.concatenate([one.root[:, 0] for one in found], axis=1)
        both = signed_root(rows, np.repeat([1, 1, -1], first.root.shape[2]))
        roots = [both, first.root[:, 0], second.root[:, 0], first.root[:, 1], second.root[:, 1]]
        lesser = np.minimum(first.dof[:, 0], second.dof[:, 0])
        return first._replace(
            dof=np.stack([lesser] * 3 + [first.dof[:, 1]] * 2, axis=1),
            root=np.stack(roots, axis=1),
            scores=np.concatenate([one.scores for one in found], axis=2),
        )

    def on(self, sample: Sample) -> Self:
        return type(self)(self.parts[0].on(sample))

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        yield "the variance is the largest of the two-way one and those of each way"

    def warn(self, problem: Problem, method: str, tails_matter: bool) -> None:
        super().warn(problem, method, tails_matter)
        few_rows.warn_if_few_units(self.parts[1].sample)

    def warn_about_slopes(self, problem: Problem, slopes: Mapping[int, Slope]) -> None:
        fewer = min(self.parts[:2], key=lambda part: part.sample.effective_units)
        fewer.warn_about_slopes(problem, slopes)
