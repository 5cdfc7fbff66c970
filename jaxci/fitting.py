"""`fit` and its relatives: they check a table or a covariance, and return a `Model`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxci.checks.covariates import warn_about_codes
from jaxci.errors import AssumptionWarning, warn
from jaxci.estimators.losses import check_loss
from jaxci.inference.constraints import bind_constraints
from jaxci.inference.likelihood_ratio.contradiction import explain_contradiction
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.evidence.user_test import CheckedStepTest
from jaxci.knowledge.by_index import resolve
from jaxci.knowledge.stated import Knowledge
from jaxci.methods import Method, as_method, offers, require_options
from jaxci.model import Model
from jaxci.names import as_names
from jaxci.options import check_alpha, check_count
from jaxci.orderings.limits import MAX_MEMORY, MAX_WORK, Limits
from jaxci.process import public_call
from jaxci.results.region import Region
from jaxci.sample import conditions
from jaxci.sample.building import from_covariance, from_table
from jaxci.sample.design import cluster_columns
from jaxci.sample.lags import refuse_conflicts
from jaxci.sample.sample import Sample
from jaxci.sample.table import as_frame


@public_call()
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
    cluster: Hashable | list[Hashable] = None,
    sample_weight: Hashable = None,
    loss: str | Callable[[Any], Any] | None = None,
    curved: Sequence[Hashable] = (),
    imputation: Hashable = None,
    condition: Hashable = None,
    intervened: Mapping[Any, Sequence[Hashable]] | None = None,
    step_test: Callable[[np.ndarray, tuple[int, ...], int], float] | None = None,
    lags: int | None = None,
) -> Model:
    """Find the causal orderings that the data leave open, ready for questions about effects.

    Every method assumes a linear structural equation model on a directed acyclic graph (DAG),
    with no hidden confounders and the same coefficients in all rows. The default also assumes
    independent rows and Gaussian errors with one common variance, so the columns' units matter:
    do not standardise them. `Robust` assumes less, and is the method for most real tables.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, a dict of columns, an array or nested lists, with
        one row for each observation. An array's columns are named 0 … d−1. A variable of
        text or categories with two levels is read as 0 and 1, and a warning says which
        level is 1. Under ``Robust(math.inf)`` it can have more levels. The data are not changed.
    method
        ``"lrt"``, ``"slrt"``, ``"two_stage"``, ``"partial"``, ``"robust"`` or ``"non_gaussian"``;
        or `LRT`, `SplitLRT`, `TwoStage`, `PartialLRT`, `Robust` or `NonGaussian` with its
        settings; or a `Method` of your own.
    alpha
        One minus the confidence level.
    covariates
        Columns known to be upstream of all the others, with any distribution. Every
        regression adjusts for them. Text, categories and dates become fixed effects.
    center
        Whether to estimate the mean. False asserts that it is zero.
    knowledge
        What is known of the graph.
    missing
        ``"raise"`` refuses NaN. ``"drop"`` leaves out incomplete rows, with a warning.
    max_work
        Roughly the largest number of fits for one region. At this limit the region is
        conservative, which means a superset of the exact one, and a warning says so. If the
        error variances are very unequal, the pairs of one call share the limit.
    max_memory
        Roughly the largest number of bytes for the search. Past it, `SearchLimitError` is
        raised; with knowledge, the likelihood ratio tests give conservative regions
        instead.
    cluster
        For `Robust` and `NonGaussian`, the column that labels groups of dependent rows, by text,
        numbers or dates. For fixed effects, name it among the `covariates` too. Under
        ``Robust(math.inf)``, a list of two columns gives two-way clusters.
    sample_weight
        For the same methods, the column of sampling weights. Their scale does not matter, and a
        row of weight 0 is left out.
    loss
        For the same methods, what the regressions minimise in place of squares: ``"huber"``, or
        a smooth JAX function of the standardised residuals, such as ``optax.log_cosh``. With
        heavy tails it narrows the regions. It needs independent errors, so where a discrete
        variable is the effect or a possible mediator, least squares is used, with a warning.
    curved
        For ``Robust(math.inf)``, the covariates and variables to adjust for by a cubic spline, and
        not by a straight line. As the cause or the effect, such a variable enters as itself.
    imputation
        For ``Robust(math.inf)``, the column that numbers stacked multiple imputations, such as
        ``".imp"``. Each regression is pooled over them by Rubin's rules.
    condition
        For `TwoStage`, `Robust` and `NonGaussian`, the column that names each row's experimental
        condition. The experiments then give evidence on the order.
    intervened
        Every level of `condition`, with the variables that it acts on directly, as in
        ``{"none": [], "drug": ["x"]}``. A level without any holds control rows. A condition may
        change the equations of its targets in any way that keeps the ordering, but no other.
    step_test
        For the same methods, your own evidence on the order: ``test(rows, before, variable)``
        returns a p-value that is valid if `variable` truly comes next after those in `before`.
        `rows` is an (n, d) array of the variables with the intercept and the covariates regressed
        out; with experiments, of the control rows. The other arguments index its columns.
    lags
        For one time series, earliest row first: how many earlier periods of each variable every
        regression adjusts for. Covariates are not lagged. The first `lags` rows serve only as lags.
        Any dates, in the index or in one column, must be evenly spaced. Regions are then for
        effects within a period, and `Model.impulse_response` gives the later ones.

    Returns
    -------
    Model
        Ask it for regions, p-values and checks.

    Examples
    --------
    >>> import jaxci
    >>> model = jaxci.fit(jaxci.study.simulate(3, 1000, effect=True).data)
    >>> print(model.region(0, 1))
    0 → 1, 95% LRT: [0.4059, 0.5864]
    """
    method = as_method(method)
    alpha = check_alpha(alpha)
    limits = Limits(max_work, max_memory)
    frame = as_frame(data)
    used = {
        "two-way clusters": len(cluster_columns(cluster, frame.columns.tolist())) == 2,
        "cluster": cluster is not None,
        "sample_weight": sample_weight is not None,
        "loss": loss is not None,
        "curved": bool(as_names(curved)),
        "imputation": imputation is not None,
        "condition": condition is not None,
        "intervened": intervened is not None,
        "step_test": step_test is not None,
    }
    n_lags = 0 if lags is None else check_count(lags, "lags", least=0)
    if n_lags:
        refuse_conflicts(used)
    require_options(method, [name for name in used if used[name]])
    conditions.check_arguments(condition, intervened)
    design = cluster, sample_weight, curved, imputation, offers(method, "categories"), condition
    sample = from_table(frame, covariates, center, missing, *design, n_lags)
    experiments = None if intervened is None else conditions.split_conditions(sample, intervened)
    sample = sample if experiments is None else experiments.control
    if loss is not None and not center:
        raise ValueError("A loss needs center=True: with skewed errors it shifts the intercept.")
    options = {
        "loss": None if loss is None else check_loss(loss),
        "experiments": experiments,
        "step_test": None if step_test is None else CheckedStepTest(step_test, sample),
    }
    return _model(sample, method, alpha, knowledge, limits, **options)


@public_call()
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
) -> Model:
    """Like `fit`, from a covariance matrix.

    The split LRT, `NonGaussian` and `Model.influence` need the rows. Without them, `Robust` must
    assume homoscedastic errors with Gaussian tails.

    Parameters
    ----------
    cov
        A matrix of shape (d, d). A DataFrame gives the names. Whether its divisor is n or n
        − 1 changes no region.
    n
        The sample size.
    center
        Whether the mean was estimated from the same rows.
    method, alpha, covariates, knowledge, max_work, max_memory
        As in `fit`.

    Returns
    -------
    Model

    Examples
    --------
    >>> print(fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000).region(0, 1))
    0 → 1, 95% LRT: [0.4225, 0.5775]
    """
    method = as_method(method)
    alpha = check_alpha(alpha)
    limits = Limits(max_work, max_memory)
    return _model(from_covariance(cov, n, covariates, center), method, alpha, knowledge, limits)


def confidence_region(
    data: Any, cause: Hashable, effect: Hashable, *, solver: str = "reduced", **options: Any
) -> Region:
    """Return the confidence region for one total effect, in one call.

    Parameters
    ----------
    data
        A table, as in `fit`.
    cause, effect
        The names of two variables.
    solver
        As in `Model.region`.
    **options
        Any further arguments of `fit`.

    Returns
    -------
    Region
        The same as ``fit(data, **options).region(cause, effect)``.

    Examples
    --------
    >>> import jaxci
    >>> data = jaxci.study.simulate(3, 1000, effect=True).data
    >>> print(jaxci.confidence_region(data, 0, 1, method="two_stage"))
    0 → 1, 95% two-stage: [0.4285, 0.5637]
    """
    return fit(data, **options).region(cause, effect, solver=solver)


def _model(
    sample: Sample,
    method: Method,
    alpha: float,
    knowledge: Knowledge | None,
    limits: Limits,
    **options: Any,
) -> Model:
    """Apply a method, and warn where the data speak against its assumptions or the knowledge.

    The `options` are further fields of the `Problem`.
    """
    rules = resolve(knowledge, sample.variables, sample.position_of_whole)
    method._check_columns(sample)
    warn_about_codes(sample)
    constraints = bind_constraints(rules, sample)
    problem = Problem(sample, alpha, rules, limits, constraints=constraints, **options)
    analysis = method._analyse(problem)
    # If the data contradict the knowledge, leave out the constraints, and then the absent edges.
    while analysis.rejects_knowledge():
        message, note = explain_contradiction(problem)
        warn(message, AssumptionWarning)
        assert rules.weaker is not None
        rules = replace(rules.weaker, description=f"{rules.description}, {note}")
        problem = replace(problem, rules=rules, constraints=None)
        analysis = method._analyse(problem)
    analysis.warn_about_assumptions()
    return Model(analysis)
