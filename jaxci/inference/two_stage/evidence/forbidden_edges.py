"""Test that a variable has no slope on the variables that are forbidden to act on it.

If k truly comes next after the set A, then its regression on A is its structural equation. So any
member m of A whose edge m → k is forbidden has the slope 0, which a t test checks. If m acts on k
through other variables, this rejects the orderings that put those after k. That is how an
instrument gives a direction.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtr

from jaxci import text
from jaxci.estimators.base import Estimator
from jaxci.inference.two_stage.evidence.source import Source
from jaxci.orderings.adjustment_sets import keys_of
from jaxci.sample.sample import Sample

_MAX_NAMED_EDGES = 10
# Forbidden edges alone rule out few sets, and the regions are valid without their test. So it is
# charged enough work for the search to give up within seconds.
_WORK_PER_STEP = 4
_WORK_PER_REGRESSION = 20
_OPERATIONS_PER_UNIT_OF_WORK = 10_000


class ForbiddenEdgeTests(Source):
    """A step has one test for each column of each forbidden parent in its set.

    A category has no equation that could be tested, so the forbidden edges into it are not.
    """

    name = "forbidden edges"
    subject = "the tests of the forbidden edges"
    assumption = "the forbidden edges are absent"

    def __init__(self, sample: Sample, forbidden: np.ndarray, estimator: Estimator) -> None:
        self._sample, self._estimator = sample, estimator
        self._owner = np.array(sample.columns.owner or range(sample.d))
        has_equation = [name not in sample.columns.references for name in sample.variables]
        edges = forbidden & np.array(has_equation)[:, None]
        self.is_tested = edges[:, self._owner]
        # An ordering can meet only one of the two edges between a pair of variables.
        by_edge = edges * np.bincount(self._owner)
        self.n_tests = int(np.maximum(by_edge, by_edge.T).sum()) // 2
        # By set, outcome and column. `Model.sensitivity` searches again for each variance ratio.
        self._known_pvalues: dict[tuple[object, int, int], float] = {}

    def pvalues(self, members: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        in_set = members[:, self._owner]
        is_made = wanted[:, :, None] & self.is_tested & in_set[:, None]
        sets, outcomes, columns = is_made.nonzero()
        keys = list(
            zip(keys_of(members)[sets].tolist(), outcomes.tolist(), columns.tolist(), strict=True)
        )
        new = [k for k, key in enumerate(keys) if key not in self._known_pvalues]
        if new:
            found = self._t_tests(in_set[sets[new]], columns[new], outcomes[new])
            self._known_pvalues.update(zip((keys[k] for k in new), found.tolist(), strict=True))
        pvalues = np.ones(is_made.shape)
        pvalues[is_made] = [self._known_pvalues[key] for key in keys]
        return pvalues

    def work(self, members: np.ndarray, wanted: np.ndarray) -> float:
        sample, d = self._sample, len(self._owner)
        n_regressions = np.vdot(wanted.T.astype(float) @ members[:, self._owner], self.is_tested)
        size = int(members[0].sum()) + 2
        n_rows = 0 if self._estimator.is_classical else sample.n
        operations = size * d * (size + n_rows) * max(len(sample.copies), 1)
        per_regression = _WORK_PER_REGRESSION + operations / _OPERATIONS_PER_UNIT_OF_WORK
        return float(_WORK_PER_STEP * np.count_nonzero(wanted) + per_regression * n_regressions)

    def describe_contradiction(self, find_failures: Callable[[], np.ndarray]) -> str:
        names = self._sample.variables
        outcomes, columns = find_failures().nonzero()
        pairs = dict.fromkeys(zip(self._owner[columns], outcomes, strict=True))
        edges = [text.pair(names[cause], names[effect]) for cause, effect in pairs]
        named = f" The slope is not zero for {text.names(edges, _MAX_NAMED_EDGES)}."
        return (
            "The data contradict the knowledge: no ordering agrees with the forbidden edges, so "
            f"the regions leave all of them out.{named * bool(edges)} Check those edges, and what "
            "you stated of the order. A curved relation or a hidden confounder can look the same."
        )

    def _t_tests(self, in_set: np.ndarray, columns: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Return the p-value of each column's slope, in its outcome's regression on a set."""
        # A parent's columns are added one by one. Given all the others, a term of a spline would
        # vary too little to be tested.
        is_later = np.arange(len(self._owner)) >= columns[:, None]
        given = in_set & ~(is_later & (self._owner == self._owner[columns, None]))
        fits = self._estimator.regress(given, np.column_stack([columns, outcomes]))
        with np.errstate(divide="ignore", invalid="ignore"):
            t = fits.value[:, :1] / np.linalg.norm(fits.root[..., 0], axis=2)
        # As for an interval, the most cautious of the covariance estimates counts. A column that
        # varies in one cluster alone has no test.
        by_covariance = np.nan_to_num(2 * stdtr(fits.dof[..., 0], -np.abs(t)), nan=1)
        return np.asarray(by_covariance.max(axis=1))
