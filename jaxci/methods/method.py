"""The base class of all methods, which users subclass for a test of their own."""

from typing import ClassVar, cast

from jaxci.checks.scaling import warn_about_units
from jaxci.inference.analysis import Analysis
from jaxci.inference.likelihood_ratio.choice import invert
from jaxci.inference.likelihood_ratio.user_limit import UserLimitTest
from jaxci.inference.likelihood_ratio.without_lattice import best_fits
from jaxci.inference.problem import Problem
from jaxci.orderings.plausible import reference_rss
from jaxci.sample.sample import Sample

# The options of `fit` that give evidence on the order. Every two-stage method takes them.
EVIDENCE_OPTIONS = frozenset({"condition", "intervened", "step_test"})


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

        A value is in the region if some ordering has a fit with that value within the limit. Its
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
        """Return those options of `fit` that this method takes and some others do not."""
        return set()

    def _default_reports(self, has_loss: bool) -> set[str]:
        """Return which of the model's "check" and "precedence" belong in a report of its regions.

        The check does if the method assumes what it tests. The precedences do if they stand in for
        the best ordering, which the model's summary then does not show.
        """
        return {"check"}

    def _check_columns(self, sample: Sample) -> None:
        """Warn about columns that do not suit the method, before any search can take long."""
        warn_about_units(sample)

    def _analyse(self, problem: Problem) -> Analysis:
        """Do the work that all pairs share. This serves a user's `limit`; others override it."""
        sample, rules = problem.sample, problem.rules
        # The limit can be any function of the best RSS. So that RSS is found first, and the
        # search needs the limit at this one value only.
        reference = reference_rss(sample.factor, rules, problem.limits)
        tested = rules.for_first_test()
        best = reference or best_fits(sample.factor, tested, problem.limits).lattice.best
        test = UserLimitTest(
            sample.n, sample.d, problem.alpha, rules, self, best, reference=reference
        )
        test.check()
        return invert(self, problem, test, sample.factor)
