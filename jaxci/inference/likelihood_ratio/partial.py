"""The dual likelihood region of Strieder and Drton (2024): only the pair shares an error variance.

Let W = S⁻¹, and W(· | A) its Schur complement on A. For a before b, let Y hold the other variables
after a, and Z ⊆ Y those after b. With E_a = W(a, a | Y ∪ b), E_b = W(b, b | Z) and V = W(· | Y),
the effect ψ of a on b has the statistic

    2n log((E_a + E_b + V_bb (ψ − ψ̂)²) / √(E_a E_b)),   ψ̂ = −V_ab / V_bb,

less its minimum over both directions. Whatever is asked of one Y has a single peak in E_b. So
among its subsets Z only the two whose E_b lie around that peak count.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc, chdtri

from jaxci.checks.few_rows import warn_if_few_for_partial
from jaxci.errors import SearchLimitError
from jaxci.inference import unions
from jaxci.inference.analysis import Analysis, NamedMethod
from jaxci.inference.answers import RawProfile, RawRegion, answer
from jaxci.inference.problem import Problem
from jaxci.names import Pair
from jaxci.progress import Progress

MAX_VARIABLES = 16


class _Direction:
    """The splits with a before b. `columns`, (sets, 2, d), are a and b given each Y."""

    def __init__(self, columns: np.ndarray, splits: tuple[np.ndarray, np.ndarray]) -> None:
        a, b = columns.swapaxes(0, 1)
        self.second = (b * b).sum(axis=1)  # V_bb for Y, and so E_b for Z = Y
        self.centre = -(a * b).sum(axis=1) / self.second
        self.first = ((a + self.centre[:, None] * b) ** 2).sum(axis=1)
        # One sorted array lists, for each Y, the ranks of E_b over its subsets.
        count = len(columns)
        outer, inner = splits
        self._sorted = np.sort(self.second)
        self._sets = np.arange(count, dtype=np.int32) * count
        rank = np.argsort(np.argsort(self.second)).astype(np.int32)
        self._keys = np.sort(outer * count + rank[inner])
        self._starts = np.searchsorted(self._keys, np.append(self._sets, count * count))

    def around(self, peak: np.ndarray) -> np.ndarray:
        """Return, for each Y, the two values of E_b next to `peak`: (2, sets)."""
        keys = self._sets + np.searchsorted(self._sorted, peak).astype(np.int32)
        places = np.searchsorted(self._keys, keys) - np.array([[1], [0]])
        places = np.clip(places, self._starts[:-1], self._starts[1:] - 1)
        return self._sorted[self._keys[places] - self._sets]

    def ratios(self, psi: float | None = None) -> np.ndarray:
        """Return each Y's least argument of the logarithm, with the effect fixed or free."""
        moved = self.first + (0 if psi is None else self.second * (psi - self.centre) ** 2)
        second = self.around(moved)
        return ((moved + second) / np.sqrt(self.first * second)).min(axis=0)


class PartialAnalysis(Analysis):
    reason = "it has a model for each pair, and none for the whole graph"

    def __init__(self, method: NamedMethod, problem: Problem) -> None:
        super().__init__(method, problem)
        d = problem.sample.d
        if problem.rules.description:
            self.refuse("knowledge")
        if d > MAX_VARIABLES:
            raise SearchLimitError(
                f"The method 'partial' takes at most {MAX_VARIABLES} variables, as its work "
                f"triples with each, and there are {d}. Pass upstream variables as covariates, "
                "drop downstream ones, or use method 'robust'."
            )
        warn_if_few_for_partial(problem.sample)
        # Row k of R⁻¹ is a vector for variable k whose inner products are W.
        self._vectors = np.linalg.inv(problem.sample.factor)
        # Every Y and Z ⊆ Y, as bit masks: a variable is in neither, in Y alone, or in both.
        outer = inner = np.zeros(1, np.int32)
        for bit in 1 << np.arange(d - 2, dtype=np.int32):
            outer = np.concatenate([outer, outer + bit, outer + bit])
            inner = np.concatenate([inner, inner, inner + bit])
        self._splits = outer, inner

    def notes(self) -> Iterator[str]:
        yield "assumes only that the cause and the effect share an error variance"

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, self.problem.alpha)

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        """Each pair has a model of its own, so only Bonferroni's bound joins them."""
        return self._regions(pairs, self.problem.alpha / len(pairs))

    def _regions(self, pairs: Sequence[Pair], alpha: float) -> list[RawRegion]:
        answers = []
        with Progress("Regions", len(pairs), "pairs") as progress:
            for pair in pairs:
                answers.append(self._region(pair, alpha))
                progress.show(len(answers))
        return answers

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        forward, reverse = self._directions(pair)
        scale = 2 * self.problem.sample.n
        best = min(forward.ratios().min(), reverse)
        with np.errstate(over="ignore"):
            ratios = np.array([forward.ratios(size).min() for size in psi])
        statistic = scale * np.log(np.maximum(ratios / best, 1))
        pvalue = chdtrc(2, statistic)
        # The other direction gives zero without a constraint, so with one degree of freedom.
        other = scale * np.log(reverse / best)
        statistic[psi == 0] = np.minimum(statistic[psi == 0], other)
        pvalue[psi == 0] = np.maximum(pvalue[psi == 0], chdtrc(1, other))
        critical = float(chdtri(2, self.problem.alpha))
        return RawProfile(statistic, pvalue, np.ones(len(psi), bool), np.inf, critical)

    def _region(self, pair: Pair, alpha: float) -> RawRegion:
        forward, reverse = self._directions(pair)
        ratios = forward.ratios()
        scale = 2 * self.problem.sample.n
        best = min(ratios.min(), reverse)
        limit = best * np.exp(chdtri(2, alpha) / scale)
        second = forward.around(forward.first * limit**2 / 4)
        slack = (limit * np.sqrt(forward.first * second) - second).max(axis=0) - forward.first
        centre = forward.centre[slack >= 0]
        radius = np.sqrt((slack / forward.second)[slack >= 0])
        zero = scale * np.log(reverse / best) <= chdtri(1, alpha)
        estimate = forward.centre[ratios.argmin()] if ratios.min() <= reverse else 0.0
        return answer(unions.union(centre - radius, centre + radius), zero, estimate)

    def _directions(self, pair: Pair) -> tuple[_Direction, float]:
        """Return the splits with the cause first, and the best ratio with the effect first."""
        others = [k for k in range(len(self._vectors)) if k not in pair]
        vectors = self._vectors[None, [*others, *pair]]
        for _ in others:  # each doubles the sets: without the variable, then with it
            pivot, rest = np.split(vectors, [1], axis=1)
            along = (rest * pivot).sum(axis=2, keepdims=True) / (pivot**2).sum(
                axis=2, keepdims=True
            )
            vectors = np.concatenate([rest, rest - along * pivot])
        reverse = float(_Direction(vectors[:, ::-1], self._splits).ratios().min())
        return _Direction(vectors, self._splits), reverse
