"""The base class of all methods, and the test that it makes of a user's limit on the RSS."""

import math
import numbers
from dataclasses import dataclass, field
from typing import ClassVar, cast

import numpy as np
from scipy.special import expit, logit

from jaxci.checks.units import warn_about_units
from jaxci.methods.base import Analysis, Problem
from jaxci.methods.rss_limit.choice import invert
from jaxci.methods.rss_limit.likelihood_ratio import Counts, Numbers, RatioTest
from jaxci.methods.rss_limit.unlisted import best_fits
from jaxci.precision import LEAST_PVALUE, ROUNDING
from jaxci.sample.sample import Sample
from jaxci.search.orderings.space import reference_rss

_MOST_PVALUE = 1 - ROUNDING
_MOST_LOGARITHM = 1e3  # stands for an infinite limit, which a root search cannot take


class _ClassName:
    """The name of whichever class it is read from, so that a subclass does not inherit one."""

    def __get__(self, instance: object, owner: type) -> str:
        return owner.__name__


class Method:
    """A test of an effect size, with its settings. Subclass it to define a test of your own.

    Write `limit`, and pass an instance as ``method``. It then has the LRT's search, knowledge,
    targets, profiles and plots. Its regions are as valid as its limit: nothing checks the level.

    Attributes
    ----------
    name
        What results call the method. By default the name of the class.

    Examples
    --------
    >>> import math
    >>> from scipy import stats
    >>> import jaxci
    >>> class Cautious(Method):
    ...     def limit(self, best, n, d, dof, alpha):
    ...         return best * math.exp(stats.chi2.isf(alpha, dof) / ((n - d) * d))
    >>> print(jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], 1000, Cautious()).region(0, 1))
    0 → 1, 95% Cautious: [0.4225, 0.5775]
    """

    name: ClassVar[str] = cast(str, _ClassName())

    def limit(self, best: float, n: int, d: int, dof: int, alpha: float) -> float:
        """Return the largest RSS that the test accepts: the sum of the d residual variances.

        A value is in the region if some structure has a fit with that value within the limit. Its
        p-value is the largest `alpha` at which that is so. The limit must be at least `best`, and
        must not fall as `best` or `dof` rises or as `alpha` falls. It may be infinite.

        The built-in methods do not go through this function.

        Parameters
        ----------
        best
            The least RSS that the knowledge of order admits. The variances have the divisor n.
        n, d
            The numbers of rows and of variables. Covariates are regressed out, and not counted.
        dof
            The degrees of freedom that the LRT has for the same test; at least 1.
        alpha
            The level, anywhere between 0 and 1.

        Returns
        -------
        float

        Examples
        --------
        >>> class WithinOnePercent(Method):
        ...     def limit(self, best, n, d, dof, alpha):
        ...         return 1.01 * best
        >>> WithinOnePercent().limit(2.0, n=1000, d=2, dof=2, alpha=0.05)
        2.02
        """
        raise NotImplementedError(f"{type(self).__name__} does not state a limit on the RSS.")

    def _options(self) -> set[str]:
        """Return those options of `fit` that it takes, and not every method does."""
        return set()

    def _check_columns(self, sample: Sample) -> None:
        """Warn about columns that do not suit the method, before any search can take long."""
        warn_about_units(sample)

    def _analyse(self, problem: Problem) -> Analysis:
        """Do the work that all pairs share. A built-in method puts its own in place of this."""
        sample, rules = problem.sample, problem.rules
        # The limit can be any function of the best RSS. With that known first, the search needs
        # only the limit there.
        reference = reference_rss(sample.factor, rules, problem.limits)
        tested = rules.without_constraints() if rules.single else rules.of_order()
        best = reference or best_fits(sample.factor, tested, problem.limits).lattice.best
        test = _OwnTest(sample.n, sample.d, problem.alpha, rules, self, best, reference=reference)
        test.check()
        return invert(self, problem, test, sample.factor)


@dataclass(frozen=True)
class _OwnTest(RatioTest):
    """The statistic is the LRT's, and the critical value is what the limit makes of it."""

    method: Method
    best: float
    _known: dict[tuple[float, int], float] = field(default_factory=dict, init=False, compare=False)

    def critical(self, dof: Counts) -> np.ndarray:
        distinct, index = np.unique(dof, return_inverse=True)
        headroom = [max(self._headroom(self.best, int(one), self.alpha), 0) for one in distinct]
        return np.asarray(self.n * self.d * np.array(headroom)[index]).reshape(np.shape(dof))

    def tail(self, statistic: Numbers, dof: Counts) -> np.ndarray:
        cells = np.broadcast(statistic, dof)
        pvalues = [self._pvalue(float(value), int(count)) for value, count in cells]
        return np.reshape(pvalues, cells.shape)

    def check(self) -> None:
        """Refuse a limit that is seen to break what the search relies on."""
        counts = range(max(int(self.dof(constant=True)), 1), int(self.most_dof(targets=2)) + 1)
        for dof in counts:
            headroom = self._headroom(self.best, dof, self.alpha)
            if headroom < -ROUNDING:
                raise ValueError(
                    f"{self._label} is below best={self.best:.6g} at dof={dof}, so it rejects even "
                    "the best fit. Return the largest RSS that is accepted, not a critical value."
                )
            others = {
                "dof rises": self._headroom(self.best, dof + 1, self.alpha),
                "alpha falls": self._headroom(self.best, dof, self.alpha / 2),
                "best rises": min(
                    self._headroom(factor * self.best, dof, self.alpha) + math.log(factor)
                    for factor in (1.001, 1.1, 2.0)
                ),
            }
            for change, other in others.items():
                if other < headroom - ROUNDING:
                    raise ValueError(
                        f"{self._label} must not fall as {change}, but it does from "
                        f"best={self.best:.6g}, dof={dof}, alpha={self.alpha:g}. The search could "
                        "then miss orderings that the test accepts."
                    )

    @property
    def _label(self) -> str:
        return f"{type(self.method).__name__}.limit"

    def _headroom(self, best: float, dof: int, alpha: float) -> float:
        """Return log(limit / best)."""
        if dof == 0:  # the one admissible structure cannot move the target: nothing is tested
            return 0.0
        try:
            limit = self.method.limit(best, self.n, self.d, dof, alpha)
        except OverflowError:
            limit = math.inf
        number = np.asarray(limit)[()]
        if not isinstance(number, numbers.Real) or math.isnan(number):
            raise ValueError(
                f"{self._label} must return one number. For best={best:.6g}, n={self.n}, "
                f"d={self.d}, dof={dof} and alpha={alpha:.6g} it returns {limit!r}."
            )
        if number <= 0:
            return -_MOST_LOGARITHM
        return min(math.log(float(number) / best), _MOST_LOGARITHM)

    def _pvalue(self, statistic: float, dof: int) -> float:
        """Return the largest level whose limit accepts the statistic."""
        if (statistic, dof) not in self._known:
            with np.errstate(over="ignore"):
                self._known[statistic, dof] = self._search_level(statistic, dof)
        return self._known[statistic, dof]

    def _search_level(self, statistic: float, dof: int) -> float:
        from scipy.optimize import brentq  # slow to import, and rarely needed

        def margin(alpha: float) -> float:
            return self.n * self.d * max(self._headroom(self.best, dof, alpha), 0) - statistic

        # The side of the model's level is settled first, so that p-values agree with regions.
        if margin(self.alpha) >= 0:
            low = self.alpha
            high = _MOST_PVALUE
        else:
            low = LEAST_PVALUE
            high = float(np.nextafter(self.alpha, 0))
        if margin(high) >= 0:
            return 1.0 if high > self.alpha else high
        if margin(low) < 0:
            return 0.0

        def at_log_odds(x: float) -> float:
            # The ends keep the signs just found. A tie counts as accepted, also along a flat part.
            alpha = low if x <= logit(low) else high if x >= logit(high) else float(expit(x))
            return margin(alpha) or math.ulp(0)

        root = brentq(at_log_odds, logit(low), logit(high), xtol=1e-10, maxiter=500)
        return float(np.clip(expit(root), low, high))
