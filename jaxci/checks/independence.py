"""Test whether each error of an ordering is independent of all that comes before it.

Each residual is tested for a curved mean and for a changing skewness, by polynomials in the ranks
of the fitted values. Its absolute value is tested for a trend or a curve in those ranks, and in the
ranks of each earlier residual. The variances are sandwich ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxci import text
from jaxci.checks import STRICT_LEVEL
from jaxci.precision import AGREEMENT
from jaxci.sample.sample import Sample

# Times √n. With more, each fitted value holds enough of its own row's error for the tests to see.
_FEW_COVARIATES = 0.5


class Independence(NamedTuple):
    """The strongest sign of dependence in one ordering, with a p-value that allows for the rest."""

    variances: np.ndarray  # of the errors, by variable
    statistic: float = 0.0
    pvalue: float = 1.0
    finding: str = ""  # a clause

    @property
    def is_rejected(self) -> bool:
        """Whether the data firmly reject independent errors."""
        return self.pvalue < STRICT_LEVEL

    @property
    def evidence(self) -> str:
        """A sentence for a warning."""
        return f"The errors do not look independent: {self.finding} ({text.pvalue(self.pvalue)})."


def check_independence(sample: Sample, order: np.ndarray) -> Independence:
    """Test the regression of each variable on the covariates and on all before it in `order`.

    That can be just the beginning of an ordering.
    """
    tested = order.tolist()
    order = np.append(order, np.setdiff1d(np.arange(sample.d), order))
    n = sample.n
    fixed = len(sample.joint) - sample.d
    basis, upper = np.linalg.qr(sample.joint[:, [*range(fixed), *(fixed + order)]])
    # Orthonormal columns, which carry the root of each row's weight.
    rows = basis.T @ sample.whitened_rows().T / np.sqrt(n)
    root = np.ones(n) if sample.weights is None else np.sqrt(sample.weights)
    findings = []
    of_earlier: list[np.ndarray] = []  # the trend and the curve in the ranks of each earlier error
    for place, variable in enumerate(tested, start=fixed):
        before, error = rows[:place], rows[place]
        name = sample.variables[variable]
        if place > sample.center:
            of_fitted = _shapes(upper[:place, place] @ before, root)
            # The odd part of the characteristic function is bounded, and smooth in the slopes.
            skew = np.sin(2 * np.sqrt(n) * error / root)
            skew = (skew - np.average(skew, weights=root**2)) * root
            # These are orthogonal to the regressors, so the estimated slopes do not move them.
            for degree, shape in enumerate(of_fitted - of_fitted @ before.T @ before, start=1):
                if shape @ shape > AGREEMENT * n:
                    if degree > 1:
                        clause = f"the mean of {name!r} is curved in its possible causes"
                        findings.append((_score(sample, shape * error), clause))
                    # A heteroscedastic pair, fitted backwards, can show little else.
                    clause = f"the skewness of {name!r} follows its possible causes"
                    findings.append((_score(sample, shape * skew), clause))
            size = np.abs(error) - root * (np.abs(error) @ root / n)
            # Under skewness, the estimated slopes move the absolute residuals.
            moved = np.sign(error) @ root**2 / n * error
            # With one earlier variable and no covariates, its error is the fitted value.
            for shape in [*of_fitted[:2], *of_earlier * (place > sample.center + 1)]:
                if shape @ shape > AGREEMENT * n:
                    clause = f"the spread of {name!r} follows its possible causes"
                    terms = shape * size - before @ shape @ before * moved
                    findings.append((_score(sample, terms), clause))
        of_earlier += [one.copy() for one in _shapes(error, root)[:2]]

    variances = (np.diagonal(upper)[fixed:] ** 2)[np.argsort(order)]
    if not findings:
        return Independence(variances)
    statistic, finding = max(findings)
    if fixed > _FEW_COVARIATES * np.sqrt(n):
        finding += ", though estimating so many fixed effects can by itself make it look so"
    pvalue = 2 * len(findings) * stdtr(max(sample.effective_units - 1, 1), -statistic)
    return Independence(variances, statistic, min(float(pvalue), 1.0), finding)


def _shapes(values: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return three centred polynomials in the ranks. Both carry the root of each row's weight."""
    # Rounding must not break the ties among discrete values.
    values = values / root
    values = np.round(values / (AGREEMENT * np.ptp(values) + np.finfo(float).tiny))
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (2 * counts.cumsum() - counts)[index] / len(values) - 1
    shapes = np.polynomial.legendre.legvander(ranks, 3).T[1:]
    return np.asarray((shapes - np.average(shapes, 1, root**2, keepdims=True)) * root)


def _score(sample: Sample, terms: np.ndarray) -> float:
    """Return the size of the terms' sum, over its sandwich standard error."""
    if sample.clusters is not None:
        terms = np.bincount(sample.clusters[0], terms)
    spread = np.linalg.norm(terms - terms.mean()) * (1 - 1 / len(terms)) ** -0.5
    return float(abs(terms.sum()) / max(spread, np.finfo(float).tiny))
