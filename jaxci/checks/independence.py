"""Test whether each error of an ordering is independent of all that comes before it.

Each residual is tested for a curved mean, by polynomials in the ranks of the fitted values. Its
absolute value is tested for a trend or a curve in those ranks, and in the ranks of each earlier
residual. The variances are sandwich ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from jaxci import text
from jaxci.checks import FIRM
from jaxci.precision import AGREEMENT
from jaxci.sample.sample import Sample


class Independence(NamedTuple):
    """The strongest sign of dependence in one ordering, with a p-value that allows for the rest."""

    variances: np.ndarray  # of the errors, by variable
    statistic: float = 0.0
    pvalue: float = 1.0
    finding: str = ""  # a clause

    @property
    def is_rejected(self) -> bool:
        """Whether the data firmly reject independent errors."""
        return self.pvalue < FIRM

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
    of_earlier = np.zeros((0, n))  # the trend and the curve in the ranks of each earlier error
    for place, variable in enumerate(tested, start=fixed):
        before, error = rows[:place], rows[place]
        if place > sample.center:
            of_fitted = _shapes(upper[:place, place] @ before, root)
            curves = of_fitted[1:] - of_fitted[1:] @ before.T @ before
            # With one earlier variable and no covariates, its error is the fitted value.
            shapes = np.vstack([of_fitted[:2], *[of_earlier] * (place > sample.center + 1)])
            size = np.abs(error) - root * (np.abs(error) @ root / n)
            # Under skewness, the estimated slopes move the absolute residuals.
            moved = np.sign(error) @ root**2 / n * (shapes @ before.T @ before) * error
            name = sample.variables[variable]
            for used, terms, clause in (
                (curves, curves * error, f"the mean of {name!r} is curved in its possible causes"),
                (
                    shapes,
                    shapes * size - moved,
                    f"the spread of {name!r} follows its possible causes",
                ),
            ):
                varies = np.vecdot(used, used) > AGREEMENT * n
                findings += [(_score(sample, one), clause) for one in terms[varies]]
        of_earlier = np.vstack([of_earlier, _shapes(error, root)[:2]])

    variances = (np.diagonal(upper)[fixed:] ** 2)[np.argsort(order)]
    if not findings:
        return Independence(variances)
    statistic, finding = max(findings)
    pvalue = 2 * len(findings) * stdtr(max(sample.effective_units - 1, 1), -statistic)
    return Independence(variances, statistic, min(float(pvalue), 1.0), finding)


def _shapes(values: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return three centred polynomials in the ranks. Both carry the root of each row's weight."""
    from scipy.stats import rankdata  # slow to import, and needed only here

    # Rounding must not break the ties among discrete values.
    values = values / root
    values = np.round(values / (AGREEMENT * np.ptp(values) + np.finfo(float).tiny))
    ranks = (2 * rankdata(values) - 1) / len(values) - 1
    shapes = np.polynomial.legendre.legvander(ranks, 3).T[1:]
    return np.asarray((shapes - np.average(shapes, 1, root**2, keepdims=True)) * root)


def _score(sample: Sample, terms: np.ndarray) -> float:
    """Return the size of the terms' sum, over its sandwich standard error."""
    if sample.clusters is not None:
        terms = np.bincount(sample.clusters[0], terms)
    spread = np.linalg.norm(terms - terms.mean()) if sample.clusters else np.linalg.norm(terms)
    return float(abs(terms.sum()) / max(spread, np.finfo(float).tiny))
