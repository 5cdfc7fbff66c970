"""How a search counts its work against `max_work`.

A fit counts once for each of its starts. On a *lopsided* lattice that is far from its time: the
slack dwarfs the least variances, so every start is slow, and nearly all stretches tie. There, fits
and tables count by a model of their time in microseconds.
"""

import numpy as np

from jaxci.fits.total_effect.reduced import SINGLE_START_INCREASE
from jaxci.inference.likelihood_ratio.search.segment_fits import Segments, effort
from jaxci.orderings.lattice import Lattice

# The mean error variance over the geometric mean. Equal variances stay below this even with the
# fewest rows; variances that span a factor of about 50 pass it.
_LOPSIDED = 2.0
# The more lopsided a lattice, the less a longer search gains. So a microsecond counts as one unit
# for each factor of ten between the slack and the least variance, within these limits.
_PRICES = (1.0, 2.5)
_TABLE_SHARE = 0.6
_MIN_FITS = 128  # fewer take as long as these, since the batches have one size
_TIME_PER_CALL = 500
_TIME_PER_START = 1.3  # at a small cost
_TIME_PER_LEVEL = 250  # of a table


def is_lopsided(lattice: Lattice) -> bool:
    """Whether the variances are very unequal, and the slack large beside the least of them."""
    variances = lattice.best_variances
    if lattice.slack <= SINGLE_START_INCREASE * variances.min():
        return False
    return bool(np.log(variances.mean() / _LOPSIDED) > np.log(variances).mean())


def table_time(lattice: Lattice, steps: int, knots: int) -> float:
    """Return about how many microseconds a table of bounds takes."""
    return steps * knots * (0.45 + knots / 180) + _TIME_PER_LEVEL * lattice.d


def exponential_time(lattice: Lattice) -> float:
    """Return about how many microseconds `bounds.exponential_bound` takes."""
    return 0.1 * len(lattice.source) + 40 * lattice.d


class Meter:
    """The work that one search has `spent` of its `limit`."""

    def __init__(self, lattice: Lattice, limit: float) -> None:
        self.limit = limit
        self.spent = 0.0
        self.by_time = is_lopsided(lattice)
        self._time_price = 0.0
        if self.by_time:
            decades = np.log10(lattice.slack / lattice.best_variances.min())
            self._time_price = float(np.clip(decades, *_PRICES))
        self.fit_price = 1.0  # what one of the latest fits counted

    @property
    def left(self) -> float:
        """The work that may still be done."""
        return self.limit - self.spent

    def count_fits(self, segments: Segments, increase: np.ndarray) -> None:
        """Count reduced fits that each cost about `increase`."""
        if not len(increase):
            return
        starts = effort(segments, increase)
        if not self.by_time:
            self.fit_price = starts / len(increase)
            self.spent += starts
            return
        # Newton's steps are limited in log z, so their number grows with the logarithm of z².
        least = segments.variances.min(axis=1, where=segments.variances > 0, initial=np.inf)
        time_a_start = _TIME_PER_START * (1 + np.log1p(np.maximum(increase, 0) / least).mean())
        self.fit_price = self.price(time_a_start * starts / len(increase))
        self.spent += self.price(_TIME_PER_CALL) + self.fit_price * max(len(increase), _MIN_FITS)

    def count_table(self, time: float) -> None:
        """Count a table of bounds."""
        self.spent += self.price(time)

    def price(self, time: float) -> float:
        """Return what a time counts as. Unless work goes by time, the fits have paid for it."""
        return self._time_price * time

    def affords_table(self, time: float) -> bool:
        """Whether a table leaves enough of the work for the coarser ones, and for fits."""
        return self.price(time) <= _TABLE_SHARE * self.limit
