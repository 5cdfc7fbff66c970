"""The p-value of a point (one value for each target): the largest that any structure gives it.

Few structures need a fit. Each starts with a lower bound on its lack of fit at the point, which
gives an upper bound on its p-value. The bounds are replaced by fits, beginning with the largest
p-values, until the largest p-value comes from a fit.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.inference.answers import RawProfile
from jaxci.inference.quantity import Quantity
from jaxci.inference.rejected_values import TestedValues, refine_tail_pvalues
from jaxci.inference.targets import ratios
from jaxci.inference.targets.candidates import WORK_PER_FIT, CandidateModels, require_finite
from jaxci.inference.targets.point_fits import PointFits

_CELLS_PER_BLOCK = 2**18  # points times structures
_POINTS_PER_WORK_LIMIT = 50  # up to this many points share one limit; more get more in proportion


class _LargestPvalues(NamedTuple):
    """For each point, the result of the structure with the largest p-value."""

    lack_of_fit: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    finished: np.ndarray  # False if the limit on the work ended the search


class PointTests:
    """Tests points, of shape (points, targets).

    The candidates must include every structure that accepts any point.
    """

    def __init__(self, null_fits: PointFits) -> None:
        self.null_fits, candidates = null_fits, null_fits.candidates
        self.critical_lack_of_fit = candidates.critical_lack_of_fit(null_fits.dof)
        self.plausible = candidates.least_lack_of_fit <= self.critical_lack_of_fit
        orders = candidates.structures.orders[self.plausible]
        values = null_fits.value[self.plausible].T
        for quantity, value in zip(candidates.quantities, values, strict=True):
            require_finite(value, orders, quantity)

    def __call__(self, points: np.ndarray) -> TestedValues:
        """Test the points. The p-values of rejected ones can need wider lists of candidates."""
        candidates = self.null_fits.candidates
        wider_tests = (partial(_test, wider) for wider in self.null_fits.on_wider_lists())
        pvalue_bound = candidates.alpha if candidates.has_usable_limit else np.inf
        return refine_tail_pvalues(_test(self.null_fits, points), wider_tests, points, pvalue_bound)

    def accept(self, points: np.ndarray) -> np.ndarray:
        """Return which points are not rejected."""
        return _test(self.null_fits, points).pvalue >= self.null_fits.candidates.alpha


def profile(null_fits: PointFits, psi: np.ndarray, critical: float) -> RawProfile:
    """Test each value `psi` of the candidates' one target."""
    tested = PointTests(null_fits)(psi[:, None])
    return RawProfile(tested.statistic, tested.pvalue, tested.exact, tested.ceiling, critical)


def target_profile(
    candidates_for: Callable[[Quantity], CandidateModels],
    quantity: Quantity,
    psi: np.ndarray,
    critical: float,
) -> RawProfile:
    """Like `profile`, but the target may also be a ratio whose denominator can be zero."""
    candidates = candidates_for(quantity)
    if quantity.fraction is not None and candidates.has_usable_limit:
        slack = candidates.accepted_slack(1)
        (rows,) = (slack >= 0).nonzero()
        if ratios.has_pole(candidates, quantity, rows, slack[rows]).any():
            return ratio_profile(
                lambda linear, zero: profile(PointFits(candidates_for(linear)), zero, critical),
                quantity,
                psi,
            )
    return profile(PointFits(candidates), psi, critical)


def ratio_profile(
    profile_of: Callable[[Quantity, np.ndarray], RawProfile], quantity: Quantity, psi: np.ndarray
) -> RawProfile:
    """Test each value ψ of a ratio N / D by testing that the target N − ψ D is zero."""
    functions = (ratios.combination(quantity, (1, -value)) for value in psi)
    profiles = [
        profile_of(quantity._replace(function=function, fraction=None), np.zeros(1))
        for function in functions
    ]
    statistic, pvalue, exact = (np.concatenate([one[k] for one in profiles]) for k in range(3))
    ceiling = min(one.ceiling for one in profiles)
    return RawProfile(statistic, pvalue, exact, ceiling, profiles[0].critical)


def _test(null_fits: PointFits, points: np.ndarray) -> TestedValues:
    """Test the points on one list, and mark those that an unlisted structure could fit better."""
    candidates = null_fits.candidates
    size = max(1, _CELLS_PER_BLOCK // len(null_fits.slack_at_cutoff))
    fits_per_point = candidates.work // WORK_PER_FIT / min(len(points), _POINTS_PER_WORK_LIMIT)
    by_block = [
        _maximise_pvalues(null_fits, block, fits_per_point * len(block))
        for block in np.split(points, range(size, len(points), size))
    ]
    lack_of_fit, pvalue, exact, finished = map(np.concatenate, zip(*by_block, strict=True))
    statistic = candidates.statistic(lack_of_fit)

    # No unlisted structure has a smaller statistic, or a larger p-value, than these.
    ceiling = float(candidates.statistic(candidates.cutoff))
    unlisted_pvalue = float(candidates.pvalue(candidates.cutoff))
    if candidates.has_usable_limit:
        unlisted_pvalue = min(unlisted_pvalue, float(np.nextafter(candidates.alpha, 0)))
    needs_wider = (lack_of_fit >= candidates.cutoff) | (pvalue < unlisted_pvalue)
    needs_wider &= (lack_of_fit > 0) & ~(exact & candidates.is_exhaustive)
    for values, quantity in zip(points.T, candidates.quantities, strict=True):
        if quantity.pair is not None and not candidates.may_precede(*quantity.pair):
            needs_wider &= values == 0  # the target is zero in every admissible structure
    return TestedValues(
        statistic=np.where(needs_wider, np.minimum(statistic, ceiling), statistic),
        pvalue=np.where(needs_wider, unlisted_pvalue, pvalue),
        exact=exact & ~needs_wider,
        beyond=needs_wider,
        ceiling=ceiling,
        out_of_work=not finished.all(),
    )


def _maximise_pvalues(
    null_fits: PointFits, points: np.ndarray, fits_left: float
) -> _LargestPvalues:
    """Replace bounds by fits for one block of points, until done or out of fits."""
    candidates, dof = null_fits.candidates, null_fits.dof
    # Axes: point, structure.
    bound, exact = null_fits.lower_bounds(points)
    lack_of_fit = null_fits.lack_of_fit(slice(None), bound)
    # A fit past the cutoff is of no use if there are unlisted structures, which could fit better.
    cutoff = candidates.cutoff
    done = exact | (lack_of_fit == cutoff if candidates.is_exhaustive else lack_of_fit >= cutoff)
    each_point = np.arange(len(points))
    batch_size = 1  # how many structures are fitted for each point in a round
    while True:
        best, pvalue = _best_structures(candidates, lack_of_fit, dof)
        finished = done[each_point, best]
        if finished.all() or fits_left <= 0:
            best_cell = each_point, best
            return _LargestPvalues(lack_of_fit[best_cell], pvalue, exact[best_cell], finished)
        # Fit the structures with the same degrees of freedom as the best one, smallest bound first.
        # Their lack of fit is comparable, so a bound above that of a finished fit rules one out.
        same_dof = (dof == dof[best, None]) & ~finished[:, None]
        to_beat = np.where(same_dof & done, lack_of_fit, np.inf).min(axis=1, keepdims=True)
        open_bounds = np.where(same_dof & ~done & (lack_of_fit <= to_beat), lack_of_fit, np.inf)
        chosen = np.argsort(open_bounds, axis=1, kind="stable")[:, :batch_size]
        point, rank = np.isfinite(np.take_along_axis(open_bounds, chosen, axis=1)).nonzero()
        structure = chosen[point, rank]
        cell = point, structure
        increase, exact[cell] = null_fits.solve(structure, points[point])
        fitted = null_fits.lack_of_fit(structure, increase)
        lack_of_fit[cell] = np.maximum(lack_of_fit[cell], fitted)
        done[cell] = True
        fits_left -= len(point)
        batch_size *= 2


def _best_structures(
    candidates: CandidateModels, lack_of_fit: np.ndarray, dof: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the structure with the largest p-value for each point, and that p-value."""
    # Among structures with the same degrees of freedom, only the best fit needs a p-value.
    distinct_dof = np.unique(dof)
    groups = [np.flatnonzero(dof == value) for value in distinct_dof]
    best = np.column_stack([group[lack_of_fit[:, group].argmin(axis=1)] for group in groups])
    least_lack_of_fit = np.take_along_axis(lack_of_fit, best, axis=1)
    pvalues = candidates.pvalue(least_lack_of_fit, distinct_dof)
    # Where p-values tie, as when they underflow, the smaller lack of fit decides.
    best_group = np.lexsort((least_lack_of_fit, -pvalues))[:, 0]
    each_point = np.arange(len(lack_of_fit))
    return best[each_point, best_group], pvalues[each_point, best_group]
