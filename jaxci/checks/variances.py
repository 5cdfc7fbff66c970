"""The tests of equal error variances, and of the knowledge under that assumption."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from jaxci import text
from jaxci.checks import STRICT_LEVEL
from jaxci.checks.null_distribution import EqualVarianceNull
from jaxci.errors import AssumptionWarning, warn
from jaxci.knowledge.rules import Rules
from jaxci.linalg import ordered_factors
from jaxci.orderings.greedy import greedy_order
from jaxci.sample.sample import Sample


class Variances(NamedTuple):
    """The fitted error variances, by variable, and their statistic Λ."""

    order: np.ndarray  # the ordering that they are fitted in
    variances: np.ndarray
    statistic: float
    law: EqualVarianceNull


def fit_variances(sample: Sample, rules: Rules, best_order: np.ndarray) -> Variances:
    """Fit the best admissible ordering to all rows.

    Under the model, any ordering whose RSS is at most a true one's gives a statistic of at most Λ.
    The greedy order competes with the admissible one, so that wrong knowledge is not mistaken for
    unequal variances.
    """
    orders = [best_order]
    if rules.description:
        orders.append(greedy_order(sample.factor, Rules()))
    fitted = np.diagonal(ordered_factors(sample.factor, np.array(orders)), axis1=1, axis2=2) ** 2
    best = fitted.sum(axis=1).argmin()
    statistic = -sample.n * float(np.log(fitted[best] / fitted[best].mean()).sum())
    return Variances(
        order=orders[best],
        variances=fitted[best][np.argsort(orders[best])],
        statistic=max(0.0, statistic),
        law=EqualVarianceNull(sample.n, sample.dof, sample.d),
    )


def warn_if_unequal(sample: Sample, found: Variances, trusted: bool, is_gaussian: bool) -> None:
    """Warn if equal error variances are firmly rejected, by a test that can be `trusted` or not."""
    if found.statistic <= found.law.quantile(STRICT_LEVEL):
        return
    least, greatest = (
        f"{found.variances[k]:.4g} for {sample.variables[k]!r}"
        for k in (found.variances.argmin(), found.variances.argmax())
    )
    proviso = "" if trusted else " by a test that assumes Gaussian errors and unrelated rows"
    other = (
        " The residuals are clearly not Gaussian, so method 'non_gaussian' may find the order in "
        "any units."
    ) * (not is_gaussian)
    warn(
        f"The data reject equal error variances (statistic {found.statistic:.2f}, "
        f"{text.pvalue(found.law.tail(found.statistic))}{proviso}). They range from {least} to "
        f"{greatest}, so the regions may miss the truth. "
        "Make sure that the columns share their units, and pass upstream variables as covariates. "
        "model.sensitivity() shows what can still be said of a pair, by method 'robust'. "
        "If just the cause and the effect are measured alike, try method 'partial'." + other,
        AssumptionWarning,
    )


def warn_if_contradicted(sample: Sample, rules: Rules, best_rss: float, found: Variances) -> None:
    """Warn if a fit that ignores the knowledge is firmly better than `best_rss`, which obeys it.

    If the knowledge is true, the statistic is at most Λ plus the cost of the absent edges, which
    has an F distribution. Each gets half of the level.
    """
    d = sample.d
    scale = sample.n * d
    statistic = scale * math.log(best_rss / found.variances.sum())
    critical = found.law.quantile(STRICT_LEVEL / 2)
    absent = rules.most_absent
    if absent:
        dof = d * sample.dof - d * (d - 1) // 2
        critical += scale * math.log1p(absent / dof * fdtri(absent, dof, 1 - STRICT_LEVEL / 2))
    if statistic > critical:
        warn(
            f"The data contradict the knowledge ({rules.description}): a model that ignores it "
            f"fits far better (statistic {statistic:.2f}, p < {STRICT_LEVEL}). The regions assume it, so "
            "they may miss the truth. Check the knowledge, and that the error variances are equal.",
            AssumptionWarning,
        )
