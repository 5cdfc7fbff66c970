"""How a search counts its work against `max_work`.

Usually a fit counts once for each starting point of its solver, and nothing else counts. With very
unequal variances, that count says little about the running time: the slack is far above the
smallest variances, so the solver is slow from every starting point, and nearly all segments give
about the same interval. Fits and tables of bounds then count by a formula for their running time in
microseconds. No clock is read, so the results do not depend on the machine.
"""

import numpy as np

from jaxci.fits.total_effect.reduced import SINGLE_START_INCREASE
from jaxci.inference.likelihood_ratio.search.segment_fits import Segments, count_starts
from jaxci.orderings.lattice import Lattice

# Variances are very unequal if their arithmetic mean exceeds this multiple of their geometric mean.
# Estimates of equal variances stay below it even with the fewest rows. Variances that span a factor
# of about 50 exceed it.
_UNEQUAL_MEAN_RATIO = 2.0
# The more unequal the variances, the less a longer search gains. So a microsecond counts as one
# unit of work for each factor of ten between the slack and the smallest variance, in this range.
_WORK_PER_MICROSECOND = (1.0, 2.5)
_MAX_TABLE_SHARE = 0.6  # of the limit on the work, for one table of bounds
_MIN_FITS = 128  # fewer fits take as long as this many, since every batch is padded to one size
# Running times in microseconds.
_TIME_PER_CALL = 500  # of the solver
_TIME_PER_START = 1.3  # if the increase in the RSS is small
_TIME_PER_LAYER = 250  # of the lattice, for a table of bounds


def has_very_unequal_variances(lattice: Lattice) -> bool:
    """Whether the best ordering's variances are very unequal, and some far below the slack."""
    variances = lattice.best_variances
    if lattice.slack <= SINGLE_START_INCREASE * variances.min():
        return False
    return bool(np.log(variances.mean() / _UNEQUAL_MEAN_RATIO) > np.log(variances).mean())


def table_time(lattice: Lattice, steps: int, knots: int) -> float:
    """Return about how many microseconds a table of bounds takes."""
    return steps * knots * (0.45 + knots / 180) + _TIME_PER_LAYER * lattice.d


def exponential_bound_time(lattice: Lattice) -> float:
    """Return about how many microseconds `bounds.exponential_bound` takes."""
    return 0.1 * len(lattice.source) + 40 * lattice.d


class WorkBudget:
    """The work that one search has `spent`, and its `limit`."""

    def __init__(self, lattice: Lattice, limit: float) -> None:
        self.limit = limit
        self.spent = 0.0
        self.counts_time = has_very_unequal_variances(lattice)
        self._work_per_microsecond = 0.0
        if self.counts_time:
            decades = np.log10(lattice.slack / lattice.best_variances.min())
            self._work_per_microsecond = float(np.clip(decades, *_WORK_PER_MICROSECOND))
        self.work_per_fit = 1.0  # the average over the latest batch of fits

    @property
    def remaining(self) -> float:
        """The work that may still be done."""
        return self.limit - self.spent

    def count_fits(self, segments: Segments, increase: np.ndarray) -> None:
        """Count the reduced fits of some segments, which raise the RSS by about `increase`."""
        if not len(increase):
            return
        starts = count_starts(segments, increase)
        if not self.counts_time:
            self.work_per_fit = starts / len(increase)
            self.spent += starts
            return
        # A Newton step changes log z by a limited amount, so their number grows with log z².
        smallest = segments.variances.min(axis=1, where=segments.used, initial=np.inf)
        time_per_start = _TIME_PER_START * (1 + np.log1p(np.maximum(increase, 0) / smallest).mean())
        self.work_per_fit = self.work_for(time_per_start * starts / len(increase))
        padded_count = max(len(increase), _MIN_FITS)
        self.spent += self.work_for(_TIME_PER_CALL) + self.work_per_fit * padded_count

    def count_table(self, time: float) -> None:
        """Count a table of bounds that takes `time` microseconds."""
        self.spent += self.work_for(time)

    def work_for(self, time: float) -> float:
        """Return the work that `time` microseconds count as.

        That is 0 unless the budget `counts_time`. In the usual case, a finer table is made only
        after the fits have taken about as long as it will, so counting the fits limits both.
        """
        return self._work_per_microsecond * time

    def allows_table(self, time: float) -> bool:
        """Whether a table that takes `time` leaves enough work for coarser tables and for fits."""
        return self.work_for(time) <= _MAX_TABLE_SHARE * self.limit
