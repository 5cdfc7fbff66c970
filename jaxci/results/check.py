"""The result of testing for equal error variances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from jaxci import text
from jaxci.checks import FIRM
from jaxci.plots.assumptions import plot_variances
from jaxci.results.report import Report, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOUBTFUL = 0.05
_HEADER = ("variable", "error variance")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Check(Report):
    """The test of equal error variances.

    Attributes
    ----------
    statistic
        The likelihood ratio statistic of the best ordering against any Gaussian model.
    pvalue
        A small value speaks against equal variances. With Gaussian errors and independent rows
        it is valid at every sample size, and conservative. It is 0.0 when too small for a float.
    variances
        Each variable's fitted error variance, by name, in the best ordering.
    doubts
        What the residuals show that makes `pvalue` untrustworthy, such as ``"heavy tails"``, or
        ``"uneven spread"`` for heteroscedastic errors.

    Examples
    --------
    >>> import jaxci
    >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
    >>> model.check().variances.round(2).tolist()
    [1.0, 1.0]
    """

    statistic: float
    pvalue: float
    variances: pd.Series
    doubts: tuple[str, ...] = ()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each error variance beside the common one that the model fits; return the axes.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit(jaxci.study.simulate(3, 1000, effect=True).data)
        >>> ax = model.check().plot()
        """
        return plot_variances(self.variances, self._heading(), ax)

    def _heading(self) -> str:
        if self.pvalue < FIRM:
            outcome = "rejected"
        else:
            outcome = "in doubt" if self.pvalue < _DOUBTFUL else "not rejected"
        test = f"statistic {self.statistic:.2f}, {text.pvalue(self.pvalue)}"
        return f"Equal error variances are {outcome} ({test})."

    def _sentences(self) -> list[str]:
        return self._meaning().splitlines()

    def _meaning(self) -> str:
        if self.doubts:
            doubts = " and ".join(self.doubts).replace("uneven spread", "heteroscedasticity")
            return (
                f"This p-value cannot be trusted: the residuals show {doubts}.\n"
                "That can make it far too small. model.sensitivity() has a test that allows for "
                "heavy tails."
            )
        if self.pvalue < FIRM:
            return "These data fail the equal-variance check, so the regions may miss the truth."
        if self.pvalue < _DOUBTFUL:
            return "The regions rest on this assumption, so read them with care."
        return "The data are compatible with this assumption, which does not prove it."

    def _table(self) -> TextTable:
        rows = [(text.name(label), text.number(value)) for label, value in self.variances.items()]
        return TextTable(_HEADER, rows, _HEADER[1:])
