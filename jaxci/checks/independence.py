"""Test whether each error of an ordering is independent of the variables that come before it.

Each residual is tested for a curved mean and for a changing skewness, against polynomials in the
ranks of the fitted values. Its absolute value is tested for a linear or quadratic trend in those
ranks, and in the ranks of each earlier residual. Every test is a t test with a sandwich variance,
and the p-value has a Bonferroni correction.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxci import text
from jaxci.checks import STRICT_LEVEL
from jaxci.precision import AGREEMENT
from jaxci.sample.sample import Sample

# With more covariates than this times √n, each fitted value contains enough of its own row's error
# for the tests to detect dependence that is not there.
_FEW_COVARIATES = 0.5


class Independence(NamedTuple):
    """The result of the tests in one ordering: the largest statistic, with a corrected p-value."""

    variances: np.ndarray  # of the errors, by variable
    statistic: float = 0.0
    pvalue: float = 1.0
    finding: str = ""  # what the largest statistic indicates, as a clause for a message

    @property
    def is_rejected(self) -> bool:
        """Whether the data reject independent errors at the strict level."""
        return self.pvalue < STRICT_LEVEL

    @property
    def evidence(self) -> str:
        """A sentence for a warning."""
        return f"The errors do not look independent: {self.finding} ({text.pvalue(self.pvalue)})."


def check_independence(
    sample: Sample, order: np.ndarray, untested: np.ndarray | None = None
) -> Independence:
    """Test the regression of each variable on the covariates and on all before it in `order`.

    `order` may be just the beginning of an ordering. The mask `untested` can exempt some variables.
    """
    n_variables, tested = sample.d, sample.columns.in_order(order)
    # A category or a curved variable enters the later regressions with all its columns.
    sample, n = sample.expanded, sample.n
    is_tested = sample.can_be_effect(np.arange(sample.d))
    if untested is not None:
        is_tested[:n_variables] &= ~untested
    order = np.append(tested, np.setdiff1d(np.arange(sample.d), tested))
    n_fixed = len(sample.joint) - sample.d
    basis, upper = np.linalg.qr(sample.joint[:, [*range(n_fixed), *(n_fixed + order)]])
    # The orthonormal residuals, one a row. Each value includes the square root of its weight.
    rows = basis.T @ sample.whitened_rows().T / np.sqrt(n)
    sqrt_weights = np.ones(n) if sample.weights is None else np.sqrt(sample.weights)
    findings = []
    # The linear and the quadratic polynomial in the ranks of each earlier error.
    earlier_polynomials: list[np.ndarray] = []
    for position, variable in enumerate(tested, start=n_fixed):
        before, error = rows[:position], rows[position]
        name = sample.variables[variable]
        if position > sample.center and is_tested[variable]:
            fitted_polynomials = _rank_polynomials(
                upper[:position, position] @ before, sqrt_weights
            )
            # Skewness is measured by a sine, the odd part of the characteristic function. It is
            # bounded, and smooth in the slopes.
            skew = np.sin(2 * np.sqrt(n) * error / sqrt_weights)
            skew = (skew - np.average(skew, weights=sqrt_weights**2)) * sqrt_weights
            # The polynomials are made orthogonal to the regressors, so that the error in the
            # estimated slopes does not affect the tests.
            orthogonal = fitted_polynomials - fitted_polynomials @ before.T @ before
            for degree, polynomial in enumerate(orthogonal, start=1):
                if polynomial @ polynomial > AGREEMENT * n:
                    if degree > 1:
                        clause = f"the mean of {name!r} is curved in its possible causes"
                        findings.append((_t_statistic(sample, polynomial * error), clause))
                    # If a heteroscedastic pair is fitted in the wrong order, a changing skewness
                    # can be the only clear sign of it.
                    clause = f"the skewness of {name!r} follows its possible causes"
                    findings.append((_t_statistic(sample, polynomial * skew), clause))
            absolute_error = np.abs(error) - sqrt_weights * (np.abs(error) @ sqrt_weights / n)
            # With skewed errors, the error in the slopes does affect the absolute residuals.
            slope_correction = np.sign(error) @ sqrt_weights**2 / n * error
            # With one earlier variable and no covariates, that variable's error is proportional to
            # the fitted value, so it is not tested again.
            of_errors = earlier_polynomials if position > sample.center + 1 else []
            for polynomial in [*fitted_polynomials[:2], *of_errors]:
                if polynomial @ polynomial > AGREEMENT * n:
                    clause = f"the spread of {name!r} follows its possible causes"
                    projected = before @ polynomial @ before
                    terms = polynomial * absolute_error - projected * slope_correction
                    findings.append((_t_statistic(sample, terms), clause))
        earlier_polynomials += [one.copy() for one in _rank_polynomials(error, sqrt_weights)[:2]]

    variances = (np.diagonal(upper)[n_fixed:] ** 2)[np.argsort(order)[:n_variables]]
    if not findings:
        return Independence(variances)
    statistic, finding = max(findings)
    if n_fixed > _FEW_COVARIATES * np.sqrt(n):
        finding += ", though estimating so many fixed effects can by itself make it look so"
    pvalue = 2 * len(findings) * stdtr(max(sample.effective_units - 1, 1), -statistic)
    return Independence(variances, statistic, min(float(pvalue), 1.0), finding)


def _rank_polynomials(values: np.ndarray, sqrt_weights: np.ndarray) -> np.ndarray:
    """Return the centred Legendre polynomials of degrees 1 to 3 in the ranks of `values`.

    Both `values` and the result include the square root of each row's weight.
    """
    # The values are rounded, so that floating-point error does not break ties in discrete data.
    values = values / sqrt_weights
    values = np.round(values / (AGREEMENT * np.ptp(values) + np.finfo(float).tiny))
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (2 * counts.cumsum() - counts)[index] / len(values) - 1
    polynomials = np.polynomial.legendre.legvander(ranks, 3).T[1:]
    return np.asarray(
        (polynomials - np.average(polynomials, 1, sqrt_weights**2, keepdims=True)) * sqrt_weights
    )


def _t_statistic(sample: Sample, terms: np.ndarray) -> float:
    """Return the absolute sum of the terms, divided by its sandwich standard error."""
    if sample.clusters is not None:
        terms = np.bincount(sample.clusters[0], terms)
    standard_error = np.linalg.norm(terms - terms.mean()) * (1 - 1 / len(terms)) ** -0.5
    return float(abs(terms.sum()) / max(standard_error, np.finfo(float).tiny))
