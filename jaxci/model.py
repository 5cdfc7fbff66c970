"""The front door: tables and names in, plain values out."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxci import text
from jaxci.checks.covariates import warn_about_codes
from jaxci.errors import SearchLimitWarning, warn
from jaxci.fits.restricted import check_solver
from jaxci.fits.targets import DirectEffect, Expression, Target
from jaxci.knowledge.by_index import resolve
from jaxci.knowledge.stated import Knowledge
from jaxci.methods import analyse, as_method, robust
from jaxci.methods.base import Answer, Method, Pair, Problem, TargetLike
from jaxci.names import as_names
from jaxci.options import check_alpha, check_count, check_sizes
from jaxci.process import one_blas_thread
from jaxci.results import caveats
from jaxci.results.adjustments import Adjustments, OpenVariable
from jaxci.results.check import Check
from jaxci.results.confounding import Confounding
from jaxci.results.joint import JointRegion
from jaxci.results.precedence import Precedence
from jaxci.results.profile import Profile, Surface
from jaxci.results.region import Region
from jaxci.results.regions import Regions
from jaxci.results.sensitivity import Sensitivity
from jaxci.results.summary import Summary, design_facts
from jaxci.sample.sample import Sample, from_covariance, from_table
from jaxci.search.limits import MAX_MEMORY, MAX_WORK, Limits
from jaxci.search.orderings.space import describe_count


@one_blas_thread()
def fit(
    data: Any,
    method: str | Method = "lrt",
    alpha: float = 0.05,
    covariates: Sequence[Hashable] = (),
    center: bool = True,
    knowledge: Knowledge | None = None,
    missing: str = "raise",
    *,
    max_work: int = MAX_WORK,
    max_memory: int = MAX_MEMORY,
    cluster: Hashable = None,
    sample_weight: Hashable = None,
) -> "Model":
    """Find the causal orderings that the data leave open, ready for questions about effects.

    Every method assumes a linear system without hidden confounders, and independent rows. The
    default also assumes Gaussian errors with one common variance, so the columns' units matter:
    do not standardise them. `Robust` assumes less.

    Parameters
    ----------
    data
        One row an observation: a pandas, polars or Arrow table, a dict of columns, an array or
        nested lists. An array's columns are named 0 … d−1. It is not changed.
    method
        ``"lrt"``, ``"slrt"``, ``"two_stage"``, ``"partial"`` or ``"robust"``; or `LRT`,
        `SplitLRT`, `TwoStage`, `PartialLRT` or `Robust` with its settings; or a `Method` of your
        own.
    alpha
        One minus the confidence level.
    covariates
        Columns known to be upstream of all the others, with any distribution. They are regressed
        out.
    center
        Whether to estimate the mean. False asserts that it is zero.
    knowledge
        What is known of the graph.
    missing
        ``"raise"`` refuses NaN. ``"drop"`` leaves out incomplete rows, with a warning.
    max_work
        About the most fits for one region. At the limit the region is an outer one, and says so.
        If the error variances are very unequal, the pairs of one call share it.
    max_memory
        About the most bytes for the search. Past it, `SearchLimitError` is raised; with knowledge,
        a limit on the RSS gives outer regions instead.
    cluster
        For `Robust`, the column that labels groups of dependent rows, by text, numbers or dates.
        Name it among the `covariates` too for fixed effects.
    sample_weight
        For `Robust`, the column of sampling weights. Their scale does not matter, and a row of
        weight 0 is left out.

    Examples
    --------
    >>> from jaxci import study
    >>> model = fit(study.simulate(4, 1000, effect=True).data)
    >>> 0 in model.region(0, 1)
    False
    """
    method = as_method(method)
    alpha = check_alpha(alpha)
    limits = Limits(max_work, max_memory)
    for name, column in {"cluster": cluster, "sample_weight": sample_weight}.items():
        if column is not None and not isinstance(method, robust.Robust):
            raise ValueError(
                f"The method {method.name!r} does not offer {name}, since it assumes independent "
                "rows of equal weight. Use method 'robust'."
            )
    sample = from_table(data, covariates, center, missing, cluster, sample_weight)
    return Model(sample, method, alpha, knowledge, limits)


@one_blas_thread()
def fit_covariance(
    cov: Any,
    n: int,
    method: str | Method = "lrt",
    alpha: float = 0.05,
    covariates: Sequence[Hashable] = (),
    center: bool = True,
    knowledge: Knowledge | None = None,
    *,
    max_work: int = MAX_WORK,
    max_memory: int = MAX_MEMORY,
) -> "Model":
    """Like `fit`, from a covariance matrix. The split LRT and `Model.influence` need the rows.

    Parameters
    ----------
    cov
        Shape (d, d); a DataFrame gives the names. Its divisor, n or n − 1, changes no region.
    n
        The number of rows behind it.
    center
        Whether the mean was estimated from those rows.

    Examples
    --------
    >>> print(fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000).region(0, 1))
    0 → 1, 95% LRT: [0.4225, 0.5775]
    """
    method = as_method(method)
    alpha = check_alpha(alpha)
    limits = Limits(max_work, max_memory)
    return Model(from_covariance(cov, n, covariates, center), method, alpha, knowledge, limits)


def confidence_region(
    data: Any, cause: Hashable, effect: Hashable, *, solver: str = "reduced", **options: Any
) -> Region:
    """Return the region for one total effect: ``fit(data, **options).region(cause, effect)``."""
    return fit(data, **options).region(cause, effect, solver=solver)


class Model:
    """The data, a method, and the orderings that it leaves open. `fit` makes one."""

    def __init__(
        self,
        sample: Sample,
        method: Method,
        alpha: float,
        knowledge: Knowledge | None,
        limits: Limits,
    ) -> None:
        method._check_columns(sample)
        warn_about_codes(sample)
        rules = resolve(knowledge, sample.variables, sample.position)
        self._analysis = analyse(method, Problem(sample, alpha, rules, limits))
        self._sample = self._analysis.problem.sample
        self._analysis.warn_about_assumptions()

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The names of the columns other than the covariates. A target's B is in this order."""
        return self._sample.variables

    @property
    def order(self) -> tuple[Hashable, ...]:
        """The ordering that fits best, from source to sink."""
        return self._named(self._analysis.orderings().order)

    @property
    @one_blas_thread()
    def weights(self) -> pd.DataFrame:
        """The direct effects in the best fit: one row an effect, one column a cause.

        Other orderings can fit nearly as well with other weights. `target_region` allows for that.
        """
        labels = self._labels()
        return pd.DataFrame(
            self._analysis.weights(), labels.set_names(["effect"]), labels.set_names(["cause"])
        )

    @property
    def method(self) -> Method:
        """The method, with its settings. That of the split LRT holds the split."""
        return self._analysis.method

    @property
    def alpha(self) -> float:
        """One minus the confidence level."""
        return self._analysis.problem.alpha

    @property
    def n(self) -> int:
        """The number of rows in use."""
        return self._sample.n

    def region(self, cause: Hashable, effect: Hashable, *, solver: str = "reduced") -> Region:
        """Return the confidence region for the total effect of `cause` on `effect`.

        Both solvers give the same region. ``"path_sum"`` takes the paper's slower way: it tests a
        grid of effect sizes under the plausible orderings, then refines the endpoints.
        """
        return next(iter(self.regions([(cause, effect)], solver=solver).values()))

    @one_blas_thread()
    def regions(
        self,
        pairs: Iterable[tuple[Hashable, Hashable]] | None = None,
        *,
        solver: str = "reduced",
        simultaneous: bool = False,
    ) -> Regions:
        """Return the regions of the given ``(cause, effect)`` pairs, or of all.

        By default each region has the confidence level by itself. With ``simultaneous=True`` they
        all hold at once with it, so that you may pick among them after looking.
        """
        simultaneous = _check_flag(simultaneous, "simultaneous")
        solver = check_solver(solver)
        named = itertools.permutations(self.variables, 2) if pairs is None else pairs
        indices = list(dict.fromkeys(self._sample.pair(*_two(pair)) for pair in named))
        if simultaneous and indices:
            answers = self._analysis.simultaneous_regions(indices, solver)
        else:
            answers = self._analysis.regions(indices, solver)
        regions = [
            self._region(found, pair, simultaneous=simultaneous)
            for pair, found in zip(indices, answers, strict=True)
        ]
        caveats.warn_if_outer(regions)
        return Regions(regions)

    @one_blas_thread()
    def target_region(self, target: TargetLike) -> Region:
        """Return the confidence region for another quantity, by a limit on the RSS.

        The LRT, the split LRT and a `Method` of your own offer this.

        Parameters
        ----------
        target
            One of `jaxci.targets`, arithmetic on them, or any smooth JAX function from the weights
            to a scalar. ``B[j, i]`` is the direct effect of ``variables[i]`` on ``variables[j]``.
        """
        found = self._analysis.target_region(target)
        region = Region(**found._asdict(), **self._target_subject(target))
        if isinstance(target, Target):
            pair = self._sample.pair(target.cause, target.effect)
            region = replace(
                region, _assumed=self._is_assumed(found, pair, isinstance(target, DirectEffect))
            )
        caveats.warn_if_outer([region])
        return region

    @one_blas_thread()
    def target_profile(self, target: TargetLike, psi: ArrayLike) -> Profile:
        """Like `profile`, for the values `psi` of any target that `target_region` takes."""
        values = check_sizes(psi)
        tests = self._analysis.target_profile(target, values)
        profile = Profile(psi=values, **tests._asdict(), **self._target_subject(target))
        caveats.warn_if_unsettled(profile)
        return profile

    def target_pvalue(self, target: TargetLike, psi: float = 0.0) -> float:
        """Like `pvalue`, for a target. It is at least `alpha` just within `target_region`."""
        return _only_pvalue(self.target_profile(target, _one_value(psi, "target_profile")))

    @one_blas_thread()
    def joint_region(self, first: TargetLike, second: TargetLike) -> JointRegion:
        """Return the pairs of values of two targets that the data do not rule out together.

        The result has ``(x, y) in region``, ``pvalue(x, y)`` and ``plot()``.
        """
        joint = self._analysis.joint_region(first, second)
        names = _in_full(first, "first target"), _in_full(second, "second target")
        region = JointRegion(joint, names, self.alpha, self.method.name)
        region._warn_if_outer()
        return region

    @one_blas_thread()
    def profile(
        self, cause: Hashable, effect: Hashable, psi: ArrayLike, *, solver: str = "reduced"
    ) -> Profile:
        """Test each effect size in `psi`, under the ordering that suits it best.

        Far from the region a value can be a mere bound. `Profile.exact` marks those.
        """
        pair = self._sample.pair(cause, effect)
        sizes = check_sizes(psi)
        tests = self._analysis.profile(pair, sizes, check_solver(solver))
        profile = Profile(psi=sizes, **tests._asdict(), **self._subject(pair))
        caveats.warn_if_unsettled(profile)
        return profile

    def pvalue(self, cause: Hashable, effect: Hashable, psi: float = 0.0) -> float:
        """Return the p-value of one effect size. It is at least `alpha` just within the region.

        A tiny p-value that would be costly to find is replaced by an upper bound, with a warning.
        """
        return _only_pvalue(self.profile(cause, effect, _one_value(psi, "profile")))

    @one_blas_thread()
    def surface(
        self,
        cause: Hashable,
        effect: Hashable,
        psi: ArrayLike,
        *,
        limit: int = 20,
        solver: str = "reduced",
    ) -> Surface:
        """Test each effect size under the `limit` best plausible orderings with the cause first.

        If none of them is plausible, the best one stands in.
        """
        pair = self._sample.pair(cause, effect)
        sizes = check_sizes(psi)
        orders, statistic, critical = self._analysis.surface(
            pair, sizes, check_count(limit, "limit"), check_solver(solver)
        )
        return Surface(
            psi=sizes,
            orders=tuple(map(self._named, orders)),
            statistic=statistic,
            critical=critical,
            **self._subject(pair),
        )

    @one_blas_thread()
    def influence(self, cause: Hashable, effect: Hashable) -> pd.DataFrame:
        """Return how leaving out each row moves the outer endpoints of the LRT's intervals.

        The columns ``low`` and ``high`` hold the change to first order, with the orderings that
        set the endpoints held fixed. They are 0 if the region is zero alone. A gross outlier
        stands out, but its change can be far larger than the first order says: refit without it.
        """
        pair = self._sample.pair(cause, effect)
        changes, found = self._analysis.influence(pair)
        caveats.warn_if_outer([self._region(found, pair)])
        clusters = self._sample.clusters
        units = self._sample.row_labels() if clusters is None else clusters[1]
        return pd.DataFrame(changes, units, ["low", "high"])

    @one_blas_thread()
    def adjustments(self, cause: Hashable, effect: Hashable) -> Adjustments:
        """Return the regressions behind a region of the method `Robust`."""
        pair = self._sample.pair(cause, effect)
        found = robust.adjustments(self._analysis, pair)
        region = self._region(found.region, pair)
        caveats.warn_if_outer([region])
        fork = found.fork
        return Adjustments(
            region=region,
            complete=found.complete,
            _variables=self.variables,
            _covariates=self._sample.covariates,
            _given=found.given,
            _numbers=found.numbers,
            _alpha=found.alpha,
            _estimated=found.estimated,
            _open=fork
            and OpenVariable(
                self.variables[fork.variable],
                self._region(fork.if_before, pair),
                self._region(fork.if_after, pair),
            ),
        )

    @one_blas_thread()
    def confounding(self, cause: Hashable, effect: Hashable) -> Confounding:
        """Return how much hidden confounding the region of a total effect can bear."""
        pair = self._sample.pair(cause, effect)
        found = robust.Confounded(self._analysis, pair)
        subject = self._subject(pair) | {
            "method": robust.Robust.name,
            "_assumed": found.is_reversed,
        }
        return Confounding(found, subject, self._named(np.flatnonzero(found.always_adjusted)))

    @one_blas_thread()
    def check(self) -> Check:
        """Test whether all error variances are equal, whatever the method assumes."""
        review = self._analysis.review
        pvalue, doubts = review.equal_variance_test()
        named = pd.Series(review.variances.variances, self._labels(), name="error variance")
        statistic = review.variances.statistic
        return Check(statistic=statistic, pvalue=pvalue, variances=named, doubts=doubts)

    @one_blas_thread()
    def precedence(self) -> Precedence:
        """Return the pairs ``(a, b)`` for which a must come before b.

        All of them hold at once at the model's level, under the assumptions of `Robust`. With
        another method the variance ratio is 1.
        """
        found = robust.view_of(self._analysis).precedence()
        return Precedence(variables=self.variables, alpha=self.alpha, **found._asdict())

    @one_blas_thread()
    def sensitivity(
        self, cause: Hashable, effect: Hashable, ratios: Iterable[float] | None = None
    ) -> Sensitivity:
        """Return the region of the method `Robust` for each of several variance ratios.

        It shows what can be said if the error variances are unequal, whatever the model's method.

        Parameters
        ----------
        ratios
            Bounds on the largest error variance over the smallest, each from 1 to ``math.inf``.
            By default 1, infinity, and round numbers that span what the data leave open.
        """
        pair = self._sample.pair(cause, effect)
        found = robust.sensitivity(self._analysis, pair, ratios)
        regions = {
            ratio: self._region(one, pair, method=robust.Robust.name)
            for ratio, one in found.answers.items()
        }
        caveats.warn_if_outer(list(regions.values()))
        return Sensitivity(
            regions=regions,
            least_ratio=found.least_ratio,
            breakdown=found.breakdown,
            rejected=found.rejected,
        )

    def count_orders(self) -> int:
        """Return the number of plausible orderings; with candidate graphs, of plausible graphs.

        If counting would pass `max_work`, this is an upper bound, and a warning gives a lower one.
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
        """Return at most `limit` plausible orderings, best first."""
        return list(map(self._named, self._analysis.orders(check_count(limit, "limit"))))

    def __repr__(self) -> str:
        return text.printable(str(self._summary))

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()

    @cached_property
    def _summary(self) -> Summary:
        analysis = self._analysis
        sample = self._sample
        ordered = analysis.space is not None
        known = analysis.problem.rules.description
        least, most = analysis.count_orders(quick=True) if ordered else (0, 1)
        return Summary(
            variables=sample.variables,
            covariates=sample.covariates,
            n=sample.n,
            dropped=sample.dropped,
            design=design_facts(sample),
            method=self.method.name,
            alpha=self.alpha,
            notes=analysis.notes + ((f"knowledge of {known}",) if known else ()),
            order=self.order if ordered else None,
            plausible_orders=most if least == most else None,
            check=self.check() if ordered else None,
        )

    def _region(self, found: Answer, pair: Pair, **fields: Any) -> Region:
        """Return the region for a total effect."""
        fields = self._subject(pair) | fields
        return Region(**found._asdict(), **fields, _assumed=self._is_assumed(found, pair))

    def _is_assumed(self, found: Answer, pair: Pair, direct: bool = False) -> bool:
        """Whether the region is zero alone because the knowledge leaves no path, or no edge."""
        edges, paths = self._possible_paths
        return not found.intervals and not (edges if direct else paths)[pair[::-1]]

    @cached_property
    def _possible_paths(self) -> tuple[np.ndarray, np.ndarray]:
        return self._analysis.problem.rules.possible_paths(self._sample.d)

    def _named(self, indices: Iterable[int]) -> tuple[Hashable, ...]:
        return tuple(self.variables[k] for k in indices)

    def _labels(self) -> pd.Index:
        return pd.Index(self.variables, tupleize_cols=False)

    def _subject(self, pair: Pair | None) -> dict[str, Any]:
        """Return the fields that say what a result is about, and how it was made."""
        cause, effect = (None, None) if pair is None else self._named(pair)
        return {"cause": cause, "effect": effect, "alpha": self.alpha, "method": self.method.name}

    def _target_subject(self, target: TargetLike) -> dict[str, Any]:
        if isinstance(target, Target):
            pair = self._sample.pair(target.cause, target.effect)
            return self._subject(pair) | {"target": target._describe()}
        return self._subject(None) | {"target": _in_full(target, "target")}


def _in_full(target: TargetLike, unnamed: str) -> str:
    """Return a target in words, with its variables."""
    if isinstance(target, Expression):
        return target._in_full()
    name = getattr(target, "__name__", "<lambda>")
    return unnamed if name == "<lambda>" else name


def _one_value(psi: float, alternative: str) -> float:
    if np.ndim(psi):
        raise ValueError(f"psi must be one number. For several, use model.{alternative}.")
    return psi


def _only_pvalue(profile: Profile) -> float:
    caveats.warn_if_beyond(profile)
    return float(profile.pvalue[0])


def _check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def _two(pair: Any) -> tuple[Hashable, ...]:
    names = as_names(pair)
    if len(names) != 2:
        raise ValueError(f"pairs must be a list of (cause, effect) pairs; it holds {pair!r}.")
    return names
