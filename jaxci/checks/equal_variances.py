"""The tests of equal error variances, and of the knowledge under that assumption."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from jaxci import text
from jaxci.checks import STRICT_LEVEL
from jaxci.errors import AssumptionWarning, warn
from jaxci.knowledge.rules import Rules
from jaxci.linalg import ordered_factors
from jaxci.orderings.equal_variance_null import EqualVarianceNull
from jaxci.orderings.greedy import greedy_order
from jaxci.sample.sample import Sample


class FittedVariances(NamedTuple):
    """The fitted error variances, by variable, and the statistic Λ for their equality."""

    order: np.ndarray  # the ordering that they are fitted in
    variances: np.ndarray
    statistic: float
    null_distribution: EqualVarianceNull


def fit_variances(sample: Sample, rules: Rules, best_order: np.ndarray) -> FittedVariances:
    """Estimate the error variances from all rows, in the best admissible ordering.

    Under the model, an ordering whose RSS is at most that of a true ordering also has a statistic
    of at most the true ordering's Λ, so the test is conservative. If there is knowledge, the greedy
    ordering that ignores it is used where it fits better. Wrong knowledge is then not mistaken for
    unequal variances.
    """
    orders = [best_order]
    if rules.description:
        orders.append(greedy_order(sample.factor, Rules()))
    fitted = np.diagonal(ordered_factors(sample.factor, np.array(orders)), axis1=1, axis2=2) ** 2
    best = fitted.sum(axis=1).argmin()
    statistic = -sample.n * float(np.log(fitted[best] / fitted[best].mean()).sum())
    return FittedVariances(
        order=orders[best],
        variances=fitted[best][np.argsort(orders[best])],
        statistic=max(0.0, statistic),
        null_distribution=EqualVarianceNull(sample.n, sample.dof, sample.d),
    )


def warn_if_unequal(
    sample: Sample, fitted: FittedVariances, trusted: bool, is_gaussian: bool
) -> None:
    """Warn if equal error variances are rejected at the strict level.

    `trusted` says whether the residuals passed the checks of this test's own assumptions.
    """
    if fitted.statistic <= fitted.null_distribution.quantile(STRICT_LEVEL):
        return
    least, greatest = (
        f"{fitted.variances[k]:.4g} for {sample.variables[k]!r}"
        for k in (fitted.variances.argmin(), fitted.variances.argmax())
    )
    proviso = "" if trusted else " by a test that assumes Gaussian errors and unrelated rows"
    alternative = (
        " The residuals are clearly not Gaussian, so method 'non_gaussian' may find the order in "
        "any units."
    ) * (not is_gaussian)
    pvalue = fitted.null_distribution.tail(fitted.statistic)
    warn(
        f"The data reject equal error variances (statistic {fitted.statistic:.2f}, "
        f"{text.pvalue(pvalue)}{proviso}). They range from {least} to "
        f"{greatest}, so the regions may miss the truth. "
        "Make sure that the columns share their units, and pass upstream variables as covariates. "
        "model.sensitivity() shows what can still be said of a pair, by method 'robust'. "
        "If just the cause and the effect are measured alike, try method 'partial'." + alternative,
        AssumptionWarning,
    )


def warn_if_contradicted(
    sample: Sample, rules: Rules, best_rss: float, fitted: FittedVariances
) -> None:
    """Warn if a fit that ignores the knowledge is significantly better than the best that obeys it.

    `best_rss` is the RSS of the latter. If the knowledge is true, the statistic is at most Λ plus a
    term for leaving out the absent edges, which is a function of an F statistic. Each of the two
    terms is given half of the significance level.
    """
    d = sample.d
    scale = sample.n * d
    statistic = scale * math.log(best_rss / fitted.variances.sum())
    critical = fitted.null_distribution.quantile(STRICT_LEVEL / 2)
    absent_edges = rules.most_absent
    if absent_edges:
        dof = d * sample.dof - d * (d - 1) // 2
        critical += scale * math.log1p(
            absent_edges / dof * fdtri(absent_edges, dof, 1 - STRICT_LEVEL / 2)
        )
    if statistic > critical:
        warn(
            f"The data contradict the knowledge ({rules.description}): a model that ignores it "
            f"fits far better (statistic {statistic:.2f}, p < {STRICT_LEVEL}). The regions assume "
            "it, so they may miss the truth. Check the knowledge, and that the error variances are "
            "equal.",
            AssumptionWarning,
        )
