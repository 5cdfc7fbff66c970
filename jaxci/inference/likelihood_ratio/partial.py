"""The dual likelihood region of Strieder and Drton (2024).

It assumes only that the cause and the effect have the same error variance.

Let W = S⁻¹, and let W(· | A) be the Schur complement that eliminates the set A from W. For an
ordering with a before b, let Y hold the variables after a other than b, and Z ⊆ Y those after b.
The residual precisions of a and b, each given its predecessors, are E_a = W(a, a | Y ∪ b) and
E_b = W(b, b | Z). With V = W(· | Y), the effect ψ of a on b has the statistic

    2n log((E_a + E_b + V_bb (ψ − ψ̂)²) / √(E_a E_b)),   ψ̂ = −V_ab / V_bb,

minus the minimum of that expression over all ψ and all orderings, also those with b before a. We
call the argument of the logarithm the *ratio*.

For a fixed Y, the ratio has a single minimum as a function of E_b, and the width of the accepted
interval has a single maximum. So among the subsets Z of Y, only two need to be tried: those whose
E_b are nearest to the optimum from below and from above.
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


class _OrderingsOfPair:
    """All choices of Y and Z for the orderings with a before b.

    `vectors`, of shape (sets, 2, d), holds for each Y a vector for a and one for b, whose inner
    products are V. `nested_sets` holds the indices of every Y with each of its subsets Z.
    """

    def __init__(self, vectors: np.ndarray, nested_sets: tuple[np.ndarray, np.ndarray]) -> None:
        a, b = vectors.swapaxes(0, 1)
        self.precision_b = (b * b).sum(axis=1)  # V_bb for each Y, which is also E_b for Z = Y
        self.centre = -(a * b).sum(axis=1) / self.precision_b  # ψ̂
        self.precision_a = ((a + self.centre[:, None] * b) ** 2).sum(axis=1)  # E_a
        # Each (Y, Z) gets the key Y · count + (the rank of Z's E_b). Once the keys are sorted, one
        # binary search finds the nearest values of E_b among the subsets of every Y.
        count = len(vectors)
        after_a, after_b = nested_sets
        self._sorted_precisions = np.sort(self.precision_b)
        self._key_offsets = np.arange(count, dtype=np.int32) * count
        rank = np.argsort(np.argsort(self.precision_b)).astype(np.int32)
        self._keys = np.sort(after_a * count + rank[after_b])
        self._starts = np.searchsorted(self._keys, np.arange(count + 1, dtype=np.int32) * count)

    def nearest_precisions(self, optimum: np.ndarray) -> np.ndarray:
        """Return, for each Y, the E_b of its subsets just below and above `optimum`: (2, sets)."""
        rank = np.searchsorted(self._sorted_precisions, optimum).astype(np.int32)
        keys = self._key_offsets + rank
        places = np.searchsorted(self._keys, keys) - np.array([[1], [0]])
        places = np.clip(places, self._starts[:-1], self._starts[1:] - 1)
        return self._sorted_precisions[self._keys[places] - self._key_offsets]

    def ratios(self, psi: float | None = None) -> np.ndarray:
        """Return the least ratio of each Y, with the effect fixed at `psi`, or free if None."""
        increase = 0 if psi is None else self.precision_b * (psi - self.centre) ** 2
        with_constraint = self.precision_a + increase
        nearest = self.nearest_precisions(with_constraint)
        return ((with_constraint + nearest) / np.sqrt(self.precision_a * nearest)).min(axis=0)


class PartialAnalysis(Analysis):
    """Inverts the dual likelihood ratio test, over all 3^(d − 2) choices of Y and Z."""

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
        # The rows of R⁻¹, one for each variable, have the inner products W.
        self._vectors = np.linalg.inv(problem.sample.factor)
        # Every Y and Z ⊆ Y, as bit masks: a variable is in neither, in Y alone, or in both.
        after_a = after_b = np.zeros(1, np.int32)
        for bit in 1 << np.arange(d - 2, dtype=np.int32):
            after_a = np.concatenate([after_a, after_a + bit, after_a + bit])
            after_b = np.concatenate([after_b, after_b, after_b + bit])
        self._nested_sets = after_a, after_b

    def notes(self) -> Iterator[str]:
        yield "assumes only that the cause and the effect share an error variance"

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return self._regions(pairs, self.problem.alpha)

    def simultaneous_regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        """Use Bonferroni's correction. Each pair has its own model, so there is no joint test."""
        return self._regions(pairs, self.problem.alpha / len(pairs))

    def _regions(self, pairs: Sequence[Pair], alpha: float) -> list[RawRegion]:
        regions = []
        with Progress("Regions", len(pairs), "pairs") as progress:
            for pair in pairs:
                regions.append(self._region(pair, alpha))
                progress.show(len(regions))
        return regions

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        forward, reverse_ratio = self._both_directions(pair)
        scale = 2 * self.problem.sample.n
        best = min(forward.ratios().min(), reverse_ratio)
        with np.errstate(over="ignore"):
            ratios = np.array([forward.ratios(size).min() for size in psi])
        statistic = scale * np.log(np.maximum(ratios / best, 1))
        pvalue = chdtrc(2, statistic)
        # With the effect first, zero needs no constraint, so that test has one degree of freedom.
        reverse_statistic = scale * np.log(reverse_ratio / best)
        statistic[psi == 0] = np.minimum(statistic[psi == 0], reverse_statistic)
        pvalue[psi == 0] = np.maximum(pvalue[psi == 0], chdtrc(1, reverse_statistic))
        critical = float(chdtri(2, self.problem.alpha))
        return RawProfile(statistic, pvalue, np.ones(len(psi), bool), np.inf, critical)

    def _region(self, pair: Pair, alpha: float) -> RawRegion:
        forward, reverse_ratio = self._both_directions(pair)
        ratios = forward.ratios()
        scale = 2 * self.problem.sample.n
        best = min(ratios.min(), reverse_ratio)
        limit = best * np.exp(chdtri(2, alpha) / scale)
        # The ratio is within the limit where V_bb (ψ − ψ̂)² ≤ limit · √(E_a E_b) − E_b − E_a. The
        # right side is largest at E_b = E_a · limit² / 4.
        nearest = forward.nearest_precisions(forward.precision_a * limit**2 / 4)
        terms_in_b = limit * np.sqrt(forward.precision_a * nearest) - nearest
        slack = terms_in_b.max(axis=0) - forward.precision_a
        centre = forward.centre[slack >= 0]
        radius = np.sqrt((slack / forward.precision_b)[slack >= 0])
        zero = scale * np.log(reverse_ratio / best) <= chdtri(1, alpha)
        estimate = forward.centre[ratios.argmin()] if ratios.min() <= reverse_ratio else 0.0
        return answer(unions.union(centre - radius, centre + radius), zero, estimate)

    def _both_directions(self, pair: Pair) -> tuple[_OrderingsOfPair, float]:
        """Return the choices with the cause first, and the least ratio with the effect first."""
        others = [k for k in range(len(self._vectors)) if k not in pair]
        vectors = self._vectors[None, [*others, *pair]]
        # Each other variable doubles the sets Y. It is left out, or projected out of the vectors.
        for _ in others:
            pivot, rest = np.split(vectors, [1], axis=1)
            squared_length = (pivot**2).sum(axis=2, keepdims=True)
            along = (rest * pivot).sum(axis=2, keepdims=True) / squared_length
            vectors = np.concatenate([rest, rest - along * pivot])
        reverse_ratio = float(_OrderingsOfPair(vectors[:, ::-1], self._nested_sets).ratios().min())
        return _OrderingsOfPair(vectors, self._nested_sets), reverse_ratio
