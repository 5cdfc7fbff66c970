"""The result of `Model.check`: a test of the method's assumption about the errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from jaxci import text
from jaxci.checks import STRICT_LEVEL
from jaxci.plots.assumptions import plot_variances
from jaxci.results.report import Report, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOUBT_LEVEL = 0.05  # a p-value between `STRICT_LEVEL` and this puts the assumption "in doubt"
_HEADER = ("variable", "error variance")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Check(Report):
    """The test of equal error variances, or of independent errors.

    Independence is what is tested under `NonGaussian`, and when the model has a loss.

    Attributes
    ----------
    statistic
        The likelihood ratio statistic of the best ordering against any Gaussian model. In the test
        of independence, it is the largest of several t statistics.
    pvalue
        A small value speaks against the assumption. For Gaussian errors and independent rows
        it is valid at every sample size, and conservative. It is 0.0 when too small for a float.
    variances
        Each variable's fitted error variance, by name, in the best ordering.
    doubts
        Features of the residuals that make `pvalue` untrustworthy, such as ``"heavy tails"``, or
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
    # The strongest evidence of dependence, in words. It is None in the test of equal variances.
    _dependence: str | None = None
    _is_assumed: bool = True  # whether the model's method relies on the tested assumption

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each error variance beside their mean, and return the axes.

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
        if self.pvalue < STRICT_LEVEL:
            outcome = "rejected"
        else:
            outcome = "in doubt" if self.pvalue < _DOUBT_LEVEL else "not rejected"
        test = f"statistic {self.statistic:.2f}, {text.pvalue(self.pvalue)}"
        assumption = "Equal error variances" if self._dependence is None else "Independent errors"
        return f"{assumption} are {outcome} ({test})."

    def _sentences(self) -> list[str]:
        return self._interpretation().splitlines()

    def _interpretation(self) -> str:
        if not self._is_assumed:
            return "The regions of this method do not rest on that assumption."
        if self.doubts:
            doubts = " and ".join(self.doubts).replace("uneven spread", "heteroscedasticity")
            return (
                f"This p-value cannot be trusted: the residuals show {doubts}.\n"
                "That can make it far too small. model.sensitivity() has a test that allows for "
                "heavy tails."
            )
        if self._dependence and self.pvalue < _DOUBT_LEVEL:
            return f"The strongest sign against them is that {self._dependence}."
        if self.pvalue < STRICT_LEVEL:
            return "These data fail the equal-variance check, so the regions may miss the truth."
        if self.pvalue < _DOUBT_LEVEL:
            return "The regions rest on this assumption, so read them with care."
        return "The data are compatible with this assumption, which does not prove it."

    def _table(self) -> TextTable:
        rows = [(text.name(label), text.number(value)) for label, value in self.variances.items()]
        return TextTable(_HEADER, rows, _HEADER[1:])
