"""A fitted model. Each method resolves names, asks the analysis, and wraps its numbers."""

# This keeps the signatures in help() short.
from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxci import text
from jaxci.errors import SearchLimitWarning, warn
from jaxci.fits.restricted import check_solver
from jaxci.fits.targets.built_in import (
    TotalEffect,
)
from jaxci.inference.analysis import Analysis
from jaxci.inference.quantity import TargetLike, bind
from jaxci.inference.sensitivity.confounding import ConfoundingBounds
from jaxci.inference.sensitivity.robust_analyses import ordered_by_knowledge, with_precedences
from jaxci.inference.sensitivity.variance_ratio import sensitivity
from jaxci.inference.two_stage.adjustments import adjustments
from jaxci.inference.two_stage.impulse_response import impulse_response
from jaxci.methods import Method
from jaxci.methods.robust import Robust
from jaxci.names import as_names
from jaxci.options import check_count, check_flag, check_horizons, check_sizes
from jaxci.orderings.plausible import describe_count
from jaxci.process import public_call
from jaxci.results import caveats
from jaxci.results.adjustments import Adjustments
from jaxci.results.building import ResultBuilder, target_in_words
from jaxci.results.check import Check
from jaxci.results.confounding import Confounding
from jaxci.results.impulse_response import ImpulseResponse
from jaxci.results.joint import JointRegion
from jaxci.results.precedence import Precedence
from jaxci.results.profile import Profile, Surface
from jaxci.results.region import Region
from jaxci.results.regions import Regions
from jaxci.results.sensitivity import Sensitivity


class Model:
    """The data, a method, and the orderings that it leaves open. `fit` makes one.

    Examples
    --------
    >>> import jaxci
    >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
    >>> model.order
    (0, 1)
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._sample = analysis.problem.sample
        self._results = ResultBuilder(analysis)

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The names of the columns other than the covariates. A target's B is in this order."""
        return self._sample.variables

    @property
    def order(self) -> tuple[Hashable, ...]:
        """The ordering that fits best, from source to sink."""
        return self._results.names(self._analysis.best_order())

    @property
    @public_call()
    def weights(self) -> pd.DataFrame:
        """The direct effects in the best fit: one row an effect, one column a cause.

        Other orderings can fit nearly as well with other weights. `target_region` allows for that.
        """
        return self._results.weights()

    @property
    def method(self) -> Method:
        """The method, with its settings. That of the split LRT holds the split."""
        return cast(Method, self._analysis.method)

    @property
    def alpha(self) -> float:
        """One minus the confidence level."""
        return self._analysis.problem.alpha

    @property
    def n(self) -> int:
        """The number of rows in use, in all conditions together."""
        return self._analysis.problem.all_rows.n

    def region(self, cause: Hashable, effect: Hashable, *, solver: str = "reduced") -> Region:
        """Return the confidence region for the total effect of `cause` on `effect`.

        The total effect is the change in the effect's mean when an intervention raises the cause by
        one unit.

        Parameters
        ----------
        cause, effect
            The names of two variables. A category is a cause by one of its levels, as in
            ``"arm=B"``, which is compared with the first level.
        solver
            For the likelihood ratio tests. Both choices give the same answer. ``"path_sum"`` is
            the paper's slower way, which fits a grid of effect sizes under each ordering.

        Returns
        -------
        Region
            A union of intervals. It also contains zero if the effect could come before the
            cause.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> print(model.region(0, 1))
        0 → 1, 95% LRT: [0.4225, 0.5775]
        """
        return next(iter(self.regions([(cause, effect)], solver=solver).values()))

    @public_call()
    def regions(
        self,
        pairs: Iterable[tuple[Hashable, Hashable]] | None = None,
        *,
        solver: str = "reduced",
        simultaneous: bool = False,
    ) -> Regions:
        """Return the confidence regions for the total effects of several pairs.

        Parameters
        ----------
        pairs
            A list of ``(cause, effect)`` pairs. By default all ordered pairs.
        solver
            As in `region`.
        simultaneous
            Whether all the regions must cover at once, so that you may pick among them after
            looking. By default each has the confidence level by itself.

        Returns
        -------
        Regions
            A mapping from each pair to its `Region`.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> print(model.regions()[1, 0])
        1 → 0, 95% LRT: {0}
        """
        simultaneous = check_flag(simultaneous, "simultaneous")
        analysis = self._analysis.using(check_solver(solver))
        named = self._pairs() if pairs is None else pairs
        indices = list(dict.fromkeys(self._sample.pair(*_two(pair)) for pair in named))
        if simultaneous and indices:
            answers = analysis.simultaneous_regions(indices)
        else:
            answers = analysis.regions(indices)
        regions = [
            self._results.region(raw, pair, simultaneous=simultaneous)
            for pair, raw in zip(indices, answers, strict=True)
        ]
        caveats.warn_if_conservative(regions)
        return Regions(regions)

    @public_call()
    def target_region(self, target: TargetLike) -> Region:
        """Return the confidence region for another quantity, such as a direct or mediated effect.

        Parameters
        ----------
        target
            One of `jaxci.targets`, arithmetic on them, or any smooth JAX function from the
            weights to a scalar. ``B[j, i]`` is the direct effect of ``variables[i]`` on
            ``variables[j]``.

        Returns
        -------
        Region
            The union of the target's intervals under all plausible orderings.

        Examples
        --------
        >>> import jaxci
        >>> from jaxci.targets import DirectEffect
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> print(model.target_region(DirectEffect(0, 1)))
        0 → 1 (direct effect), 95% LRT: [0.4225, 0.5775]
        """
        if isinstance(target, TotalEffect):
            return self.region(target.cause, target.effect)
        quantity = bind(target, self._sample)
        raw = self._analysis.target_region(quantity)
        return self._results.target_region(raw, target, quantity.pair)

    @public_call()
    def target_profile(self, target: TargetLike, psi: ArrayLike) -> Profile:
        """Test several values of a target, as `profile` does for a total effect.

        Parameters
        ----------
        target
            As in `target_region`.
        psi
            The values to test.

        Returns
        -------
        Profile

        Examples
        --------
        >>> import jaxci
        >>> from jaxci.targets import DirectEffect
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.target_profile(DirectEffect(0, 1), [0.45, 0.6]).pvalue.round(3)
        array([0.287, 0.007])
        """
        if isinstance(target, TotalEffect):
            return self.profile(target.cause, target.effect, psi)
        values = check_sizes(psi)
        raw = self._analysis.target_profile(bind(target, self._sample), values)
        return self._results.profile(raw, values, self._results.target_subject(target))

    def target_pvalue(self, target: TargetLike, psi: float = 0.0) -> float:
        """Return the p-value of one value of a target.

        Parameters
        ----------
        target
            As in `target_region`.
        psi
            The value to test.

        Returns
        -------
        float
            It is at least `alpha` exactly when `psi` is in `target_region`.

        Examples
        --------
        >>> import jaxci
        >>> from jaxci.targets import DirectEffect
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> round(model.target_pvalue(DirectEffect(0, 1), 0.45), 3)
        0.287
        """
        return _only_pvalue(self.target_profile(target, _one_value(psi, "target_profile")))

    @public_call()
    def joint_region(self, first: TargetLike, second: TargetLike) -> JointRegion:
        """Return the joint confidence region for two targets.

        Parameters
        ----------
        first, second
            Two targets, as in `target_region`.

        Returns
        -------
        JointRegion
            It offers ``(x, y) in region``, ``pvalue(x, y)`` and ``plot()``.

        Examples
        --------
        >>> import jaxci
        >>> from jaxci.targets import DirectEffect
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> (0.5, 0) in model.joint_region(DirectEffect(0, 1), DirectEffect(1, 0))
        True
        """
        joint = self._analysis.joint_region([bind(one, self._sample) for one in (first, second)])
        names = target_in_words(first, "first target"), target_in_words(second, "second target")
        return JointRegion(joint, names, self.alpha, self.method.name)

    @public_call()
    def profile(
        self, cause: Hashable, effect: Hashable, psi: ArrayLike, *, solver: str = "reduced"
    ) -> Profile:
        """Test each of several effect sizes, under the ordering that suits it best.

        Parameters
        ----------
        cause, effect
            The names of two variables.
        psi
            The total effects to test.
        solver
            As in `region`.

        Returns
        -------
        Profile
            Far from the region, a p-value can be an upper bound. `Profile.exact` marks those.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.profile(0, 1, [0.4, 0.45, 0.5]).pvalue.round(3)
        array([0.007, 0.287, 1.   ])
        """
        pair = self._sample.pair(cause, effect)
        sizes = check_sizes(psi)
        raw = self._analysis.using(check_solver(solver)).profile(pair, sizes)
        return self._results.profile(raw, sizes, self._results.subject(pair))

    def pvalue(self, cause: Hashable, effect: Hashable, psi: float = 0.0) -> float:
        """Return the p-value of one effect size.

        Parameters
        ----------
        cause, effect
            The names of two variables.
        psi
            The total effect to test.

        Returns
        -------
        float
            It is at least `alpha` exactly when `psi` is in the region. A tiny p-value that
            would be costly to find is replaced by an upper bound, with a warning.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> round(model.pvalue(0, 1, 0.45), 3)
        0.287
        """
        return _only_pvalue(self.profile(cause, effect, _one_value(psi, "profile")))

    @public_call()
    def surface(
        self,
        cause: Hashable,
        effect: Hashable,
        psi: ArrayLike,
        *,
        limit: int = 20,
        solver: str = "reduced",
    ) -> Surface:
        """Test each effect size under each of the best orderings that put the cause first.

        Parameters
        ----------
        cause, effect
            The names of two variables.
        psi
            The total effects to test.
        limit
            The largest number of plausible orderings to show. If none is plausible, the best
            one is shown.
        solver
            As in `region`.

        Returns
        -------
        Surface

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.surface(0, 1, [0.4, 0.5]).statistic.round(1)
        array([[10.,  0.]])
        """
        pair = self._sample.pair(cause, effect)
        sizes = check_sizes(psi)
        analysis = self._analysis.using(check_solver(solver))
        orders, statistic, critical = analysis.surface(pair, sizes, check_count(limit, "limit"))
        return Surface(
            psi=sizes,
            orders=tuple(map(self._results.names, orders)),
            statistic=statistic,
            critical=critical,
            **self._results.subject(pair),
        )

    @public_call()
    def impulse_response(
        self,
        cause: Hashable,
        effect: Hashable,
        horizons: int | Iterable[int],
        *,
        simultaneous: bool = False,
    ) -> ImpulseResponse:
        """Return regions for the response of `effect` to a shock of one unit in `cause`, over time.

        This needs a two-stage method, and a model fitted with ``lags``. Horizon 0 is `region`.
        Later horizons are local projections, with least squares and sandwich standard errors, under
        every order within a period that the model leaves possible. They allow for the bias of short
        series, and ignore any constraints on the weights.

        Parameters
        ----------
        cause, effect
            The names of two variables, or the same name twice.
        horizons
            The last horizon, for all of those from 0 to it; or a list of horizons.
        simultaneous
            Whether the band must cover at all the horizons at once.

        Returns
        -------
        ImpulseResponse
            A mapping from each horizon to its `Region`, with ``to_frame()`` and ``plot()``.

        Examples
        --------
        >>> import jaxci
        >>> walks = jaxci.study.simulate(3, 1000, effect=True).data.cumsum()
        >>> response = jaxci.fit(walks, "robust", lags=1).impulse_response(0, 1, horizons=8)
        >>> print(response[4])
        0 → 1 (response at horizon 4), 95% robust: [0.3575, 0.7049]
        """
        pair = self._sample.pair(cause, effect, must_differ=False)
        listed = check_horizons(horizons)
        simultaneous = check_flag(simultaneous, "simultaneous")
        raw = impulse_response(self._analysis, pair, listed, simultaneous)
        return self._results.impulse_response(raw, pair, simultaneous)

    @public_call()
    def influence(self, cause: Hashable, effect: Hashable) -> pd.DataFrame:
        """Return how leaving out each row, or each cluster, moves the ends of a region.

        What the data say of the order is held fixed. Under the LRT the changes are first-order
        approximations: an outlier stands out, but its true effect can be far larger, so fit again
        without it. Under the two-stage methods the largest changes come from refitting, 200 of them
        in a small table and at least 4, and the others are approximate.

        Parameters
        ----------
        cause, effect
            The names of two variables.

        Returns
        -------
        pandas.DataFrame
            The changes in ``low`` and ``high``, the outermost ends of the intervals, with one
            row for each row or cluster of the data. They are 0 if the region is zero alone, and
            infinite for a unit without which the effect cannot be estimated.

        Examples
        --------
        >>> import jaxci
        >>> data = jaxci.study.simulate(3, 1000, effect=True).data
        >>> model = jaxci.fit(data, jaxci.Robust(float("inf")))
        >>> round(float(model.influence(0, 1)["high"].abs().max()), 3)
        0.008
        """
        pair = self._sample.pair(cause, effect)
        changes, raw = self._analysis.influence(pair)
        caveats.warn_if_conservative([self._results.region(raw, pair)])
        labels = self._analysis.sample_for(pair[0]).unit_labels()
        return pd.DataFrame(changes, labels, ["low", "high"])

    @public_call()
    def adjustments(self, cause: Hashable, effect: Hashable) -> Adjustments:
        """Return the regressions behind a two-stage region: one for each adjustment set.

        Parameters
        ----------
        cause, effect
            The names of two variables.

        Returns
        -------
        Adjustments
            Printed, it names the sets that give the region's ends, and the variable whose place
            in the order matters most. It has ``to_frame()`` and ``plot()``.

        Examples
        --------
        >>> import jaxci
        >>> data = jaxci.study.simulate(3, 1000, effect=True).data
        >>> model = jaxci.fit(data, jaxci.Robust(float("inf")))
        >>> sorted(model.adjustments(0, 1).to_frame()["adjusted_for"])
        [(), (2,)]
        """
        pair = self._sample.pair(cause, effect)
        raw = adjustments(self._analysis.adjusting, pair)
        covariates = self._sample.always_adjusted_for
        return Adjustments(
            raw, partial(self._results.region, pair=pair), self.variables, covariates
        )

    @public_call()
    def confounding(self, cause: Hashable, effect: Hashable) -> Confounding:
        """Return how much hidden confounding the conclusion about a total effect can bear.

        Whatever the model's method, this uses `Robust` with no bound on the variances, because
        hidden confounders void what the data say of the order. So the direction must come from
        knowledge, and of any experiments only the control rows are used. The bound on the bias is
        that of least squares, so any loss is left out.

        Parameters
        ----------
        cause, effect
            The names of two variables.

        Returns
        -------
        Confounding
            It has ``robustness_value``, ``benchmarks``, ``region(cause_share, effect_share)``,
            ``benchmark(columns, times)``, ``to_frame()`` and ``plot()``.

        Examples
        --------
        >>> import jaxci
        >>> x_first = jaxci.Knowledge(before=[(0, 1)])
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], 1000, knowledge=x_first)
        >>> round(model.confounding(0, 1).robustness_value, 3)
        0.349
        """
        pair = self._sample.pair(cause, effect)
        raw = ConfoundingBounds(ordered_by_knowledge(self._analysis.adjusting), pair)
        subject = self._results.subject(pair) | {"method": Robust.name}
        return Confounding(raw, subject, self._results.names(np.flatnonzero(raw.always_adjusted)))

    @public_call()
    def check(self) -> Check:
        """Test whether all error variances are equal, or else whether the errors are independent.

        The second is the test under `NonGaussian`, and with a loss.

        Returns
        -------
        Check
            The statistic, its p-value, and each variable's fitted error variance.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit(jaxci.study.simulate(3, 1000, effect=True).data)
        >>> round(model.check().pvalue, 2)
        0.5
        """
        return self._results.check()

    @public_call()
    def precedence(self) -> Precedence:
        """Return the pairs ``(a, b)`` for which a must come before b in the causal ordering.

        All of them are true at once at the model's level, under the method's assumptions. The
        likelihood ratio tests use those of `Robust`, with a variance ratio of 1.

        Returns
        -------
        Precedence
            A collection of pairs, with ``to_frame()`` and ``plot()``.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> list(model.precedence())
        [(0, 1)]
        """
        stage = with_precedences(self._analysis.adjusting).first_stage
        by_source = stage.precedences_by_source() | {"knowledge": stage.problem.known}
        return Precedence(self.variables, by_source, self.alpha, stage.assumption)

    @public_call()
    def sensitivity(
        self, cause: Hashable, effect: Hashable, ratios: Iterable[float] | None = None
    ) -> Sensitivity:
        """Return the region of `Robust` for each of several variance ratios.

        It shows what can be said if the error variances are unequal, whatever the model's method.

        Parameters
        ----------
        cause, effect
            The names of two variables.
        ratios
            Bounds on the largest error variance over the smallest, each from 1 to ``math.inf``.
            By default 1, infinity, and round numbers that span what the data leave open.

        Returns
        -------
        Sensitivity
            It has ``regions``, ``least_ratio``, ``breakdown``, ``to_frame()`` and ``plot()``.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> print(model.sensitivity(0, 1, [1, 2]).regions[2])
        0 → 1, 95% robust: {0} ∪ [0.4349, 0.5651]
        """
        pair = self._sample.pair(cause, effect)
        raw = sensitivity(self._analysis.adjusting, pair, ratios)
        regions = {
            ratio: self._results.region(one, pair, method=Robust.name)
            for ratio, one in raw.regions.items()
        }
        caveats.warn_if_conservative(list(regions.values()))
        return Sensitivity(
            regions=regions,
            least_ratio=raw.least_ratio,
            breakdown=raw.breakdown,
            rejected=raw.rejected,
        )

    def count_orders(self) -> int:
        """Return the number of plausible orderings; with candidate graphs, of plausible graphs.

        Returns
        -------
        int
            If counting would pass `max_work`, this is an upper bound, and a warning gives a
            lower one.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.count_orders()
        1
        """
        least, most = self._analysis.count_orders()
        if least < most:
            warn(
                f"There are {describe_count(least, most)} plausible orderings, too many to count "
                "exactly within max_work. The upper bound is returned.",
                SearchLimitWarning,
            )
        return most

    def orders(self, limit: int = 100) -> list[tuple[Hashable, ...]]:
        """Return the plausible orderings, best first.

        Parameters
        ----------
        limit
            The largest number to return.

        Returns
        -------
        list of tuple
            Each lists the variables from source to sink.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.orders()
        [(0, 1)]
        """
        return list(map(self._results.names, self._analysis.orders(check_count(limit, "limit"))))

    def __repr__(self) -> str:
        return text.printable(str(self._results.summary))

    def _repr_html_(self) -> str:
        return self._results.summary._repr_html_()

    def _pairs(self) -> list[tuple[Hashable, Hashable]]:
        """Return the pairs of `regions`, from which the command chooses."""
        return self._sample.pairs()


def _one_value(psi: float, alternative: str) -> float:
    if np.ndim(psi):
        raise ValueError(f"psi must be one number. For several, use model.{alternative}.")
    return psi


def _only_pvalue(profile: Profile) -> float:
    caveats.warn_if_beyond(profile)
    return float(profile.pvalue[0])


def _two(pair: Any) -> tuple[Hashable, ...]:
    names = as_names(pair)
    if len(names) != 2:
        raise ValueError(f"pairs must be a list of (cause, effect) pairs; it holds {pair!r}.")
    return names
