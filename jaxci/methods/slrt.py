"""The split likelihood ratio region of Strieder and Drton (2023).

Its guarantee holds at every sample size if the numerator's parameters all come from other rows than
those it is evaluated on. That includes the mean and the covariates' coefficients, so the rows are
split first, and each part is centred by itself.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxci.errors import DataError
from jaxci.inference.analysis import Analysis
from jaxci.inference.likelihood_ratio.choice import invert
from jaxci.inference.likelihood_ratio.ratio_test import Counts, Numbers, RatioTest
from jaxci.inference.likelihood_ratio.without_lattice import best_fits
from jaxci.inference.problem import Problem
from jaxci.methods.method import Method
from jaxci.options import check_count, check_share
from jaxci.orderings.structures import whitened_fits
from jaxci.sample.sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class SplitLRT(Method):
    """The split likelihood ratio test, valid at every sample size: ``method="slrt"``.

    A model's ``method.evaluate`` records the split, and ``fit(data, method=model.method)`` repeats
    it. Choose the split before looking at results: trying several voids the guarantee.

    Parameters
    ----------
    ratio
        The share of the rows on which the likelihoods are evaluated; the others give the fit
        under the alternative. The default depends on d and alpha, and is a little over one half.
    seed
        Fixes the random split.
    evaluate
        A split of your own, in place of `ratio` and `seed`: one boolean for each row of the table,
        True for the rows to evaluate on.

    Examples
    --------
    >>> import jaxci
    >>> data = jaxci.study.simulate(3, 1000, effect=True).data
    >>> print(jaxci.fit(data, jaxci.SplitLRT(seed=1)).region(0, 1))
    0 → 1, 95% split LRT: [0.3160, 0.6389]
    """

    name: ClassVar[str] = "slrt"
    ratio: float | None = None
    seed: int = 0
    evaluate: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_count(self.seed, "seed", least=0))
        if self.ratio is not None:
            object.__setattr__(self, "ratio", check_share(self.ratio, "ratio"))
        if self.evaluate is not None:
            if self.ratio is not None:
                raise ValueError("Give ratio or evaluate, not both: evaluate fixes the split.")
            mask = np.array(self.evaluate)
            if mask.dtype != bool or mask.ndim != 1:
                raise ValueError(
                    "evaluate must be a mask with one True or False for each row; got "
                    f"{mask.dtype} values in shape {mask.shape}."
                )
            mask.flags.writeable = False
            object.__setattr__(self, "evaluate", mask)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SplitLRT) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        mask = self.evaluate
        rows = None if mask is None else f"<{mask.sum()} of {len(mask)} rows>"
        return f"SplitLRT(ratio={self.ratio}, seed={self.seed}, evaluate={rows})"

    def _key(self) -> tuple[Any, ...]:
        return self.ratio, self.seed, None if self.evaluate is None else self.evaluate.tobytes()

    def _analyse(self, problem: Problem) -> Analysis:
        sample, alpha, rules = problem.sample, problem.alpha, problem.rules
        total = len(sample.rows("The split LRT ('slrt')").values)
        usable = np.ones(total, bool) if sample.selection is None else sample.selection
        chosen = self._split(sample, usable, alpha)
        evaluation, training = (_part(sample, usable & rows) for rows in (chosen, ~chosen))

        # Any fit to the training rows gives a valid test. Ignoring the constraints here keeps the
        # limit on the RSS the same as without them.
        graph = rules.weaker if rules.has_constraints and rules.weaker else rules
        alternative = whitened_fits(
            training.factor, best_fits(training.factor, graph, problem.limits).best(1)
        )
        residuals = evaluation.residual_factor_under(training)
        residuals = residuals - residuals @ np.asarray(alternative.centre[0]).T
        # The RSS whose profiled likelihood equals that fit's likelihood on the evaluation rows.
        rss = float(alternative.rss[0])
        log_reference = math.log(rss) + float((residuals**2).sum()) / rss - 1

        n_rows, places = _places_in_users_table(sample)
        evaluate = np.zeros(n_rows, bool)
        evaluate[places] = chosen
        recorded = replace(self, ratio=None, evaluate=evaluate)
        origin = f"at random with seed {self.seed}" if self.evaluate is None else "as given"
        note = f"{evaluation.n:,} rows evaluate and {training.n:,} train, split {origin}"
        test = _UniversalTest(evaluation.n, sample.d, alpha, rules, log_reference, note)
        return invert(recorded, problem, test, evaluation.factor)

    def _split(self, sample: Sample, usable: np.ndarray, alpha: float) -> np.ndarray:
        """Return the mask of the evaluation rows."""
        n = sample.n
        needed = n - sample.dof + sample.d  # the mean, the covariates, and a full-rank covariance
        if self.evaluate is None:
            count = round(n * (self.ratio or default_ratio(sample.d, alpha)))
            if self.ratio is None and n >= 2 * needed:
                count = min(max(count, needed), n - needed)
            chosen = np.zeros(len(usable), bool)
            chosen[np.random.default_rng(self.seed).permutation(np.flatnonzero(usable))[:count]] = 1
        else:
            n_rows, places = _places_in_users_table(sample)
            if len(self.evaluate) != n_rows:
                raise ValueError(
                    f"evaluate has {len(self.evaluate)} entries, and the table has {n_rows} rows."
                )
            chosen = self.evaluate[places] & usable
        count = int(chosen.sum())
        if min(count, n - count) < needed:
            remedy = "Split more evenly" if n >= 2 * needed else "Add rows"
            raise DataError(
                f"Too few rows to split: each part needs at least {needed} rows, {2 * needed} in "
                f"all, and the parts have {count} and {n - count}. {remedy}, or use method "
                "'two_stage', which is also valid at every sample size and needs no split."
            )
        return chosen


def default_ratio(d: int, alpha: float) -> float:
    """Return the share of evaluation rows that detects the smallest local alternative."""
    parameters = d * (d - 1) / 2 + 1
    margin = max(-2 * math.log(alpha) - 1, 0)
    return 1 - 1 / (1 + math.sqrt(1 + margin / parameters))


def _places_in_users_table(sample: Sample) -> tuple[int, np.ndarray]:
    """Return the number of the user's rows, and the places of the sample's table among them."""
    if sample.lags is not None:
        return len(sample.lags.series), sample.lags.periods
    n_rows = len(sample.rows().values)
    return n_rows, np.arange(n_rows)


def _part(sample: Sample, rows: np.ndarray) -> Sample:
    try:
        return sample.subset(rows)
    except DataError as error:
        raise DataError(
            f"In one part of the split: {error} Or use method 'two_stage', which needs no split."
        ) from None


@dataclass(frozen=True)
class _UniversalTest(RatioTest):
    """Markov's inequality gives the critical value, whatever the degrees of freedom."""

    log_reference: float
    split: str
    is_universal: ClassVar[bool] = True

    def notes(self) -> tuple[str, ...]:
        return (self.split,)

    def offset(self, best: float) -> float:
        return self.log_reference - math.log(best)

    def for_pairs(self, count: int) -> RatioTest:
        """The test is one of the whole matrix B, so its regions already hold for all pairs."""
        return self

    def critical(self, dof: Counts) -> np.ndarray:
        return np.full(np.shape(dof), -2 * math.log(self.alpha))

    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        # The minimum keeps exp from overflowing.
        return np.asarray(np.exp(np.minimum(-statistic / 2, 700)))
