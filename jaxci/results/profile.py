"""The results of `Model.profile` and `Model.surface`: the test at each of many effect sizes."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxci import text
from jaxci.inference.answers import RawProfile
from jaxci.plots import canvas
from jaxci.plots.profiles import ProfileCurve, plot_profile, plot_surface
from jaxci.results import markup, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile:
    """The test of each effect size on a grid, under the ordering that fits that size best.

    Attributes
    ----------
    psi
        The effect sizes, in the order given.
    statistic, pvalue
        The test of each size. A size is in the region exactly when its p-value is at least `alpha`.
        The statistic can drop abruptly at zero, which orderings with the effect before the cause
        can explain too.
    exact
        False where the statistic is only a lower bound, and the p-value only an upper bound. That
        happens beyond `ceiling`, and where the search reached `max_work`.
    ceiling
        The largest statistic that the search tried to compute exactly. It can be infinite.
    critical
        The critical value of the statistic for a non-zero effect. It is NaN when the orderings
        have different critical values; then read the p-values.
    target
        The quantity whose values are tested, in words. `cause` and `effect` are as in a `Region`.

    Examples
    --------
    >>> import jaxci
    >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
    >>> model.profile(0, 1, [0.4, 0.5, 0.6]).statistic.round(1)
    array([10.,  0., 10.])
    """

    cause: Hashable
    effect: Hashable
    psi: np.ndarray
    statistic: np.ndarray
    pvalue: np.ndarray
    exact: np.ndarray
    # False if the bounds rest on a heuristic search of adjustment sets
    _proved: bool = True
    ceiling: float
    critical: float
    alpha: float
    method: str
    target: str = wording.TOTAL_EFFECT

    def to_frame(self) -> pd.DataFrame:
        """Return the tests as a table.

        Returns
        -------
        pandas.DataFrame
            The columns ``psi``, ``statistic``, ``pvalue`` and ``exact``, with one row for each
            effect size.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.profile(0, 1, [0.4, 0.5, 0.6]).to_frame().shape
        (3, 4)
        """
        columns = ("psi", "statistic", "pvalue", "exact")
        return pd.DataFrame({column: np.ravel(getattr(self, column)) for column in columns})

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the statistic and its critical value, and return the axes.

        Zero is drawn as a separate point, and a value that is only a bound as a triangle. Where
        there is no single critical value, the plot shows the p-value and `alpha`.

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
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> ax = model.profile(0, 1, [0.4, 0.5, 0.6]).plot()
        """
        curve = ProfileCurve(
            self.psi, self.statistic, self.pvalue, self.exact, self.critical, self.alpha
        )
        if self.cause is None and self.effect is None:
            title = canvas.literal(text.procedure(self.method, self.alpha))
        else:
            title = canvas.title(self.cause, self.effect, self.method, self.alpha)
        return plot_profile(curve, title, text.name(self.target), ax)

    def __repr__(self) -> str:
        return text.facts(self._heading(), self._facts())

    def _repr_html_(self) -> str:
        return markup.card(self._heading(), self._facts())

    def _heading(self) -> str:
        subject = wording.subject(self)
        return f"Profile of {subject}, {text.procedure(self.method, self.alpha)}"

    def _facts(self) -> list[tuple[str, str]]:
        facts = [
            ("effect sizes", _count_and_range(self.psi)),
            ("not rejected", _count_and_range(self.psi[self.pvalue >= self.alpha])),
        ]
        if not np.isnan(self.critical):
            facts.append(("critical value", text.number(self.critical)))
        if not self.exact.all():
            facts.append(("only bounded", _count_and_range(self.psi[~self.exact])))
        return facts


@dataclass(frozen=True, kw_only=True, eq=False)
class Surface:
    """The test of each effect size under each of several orderings.

    Attributes
    ----------
    psi
        The effect sizes.
    orders
        The orderings, best first. Each puts the cause before the effect.
    statistic
        The test statistics, with one row for each ordering and one column for each effect size.
    critical
        The critical value. An effect size is rejected under an ordering if its statistic is larger.

    Examples
    --------
    >>> import jaxci
    >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
    >>> model.surface(0, 1, [0.4, 0.5]).orders
    ((0, 1),)
    """

    cause: Hashable
    effect: Hashable
    psi: np.ndarray
    orders: tuple[tuple[Hashable, ...], ...]
    statistic: np.ndarray
    critical: float
    alpha: float
    method: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the statistic by effect size and ordering, and return the axes.

        The effect sizes that are not rejected under an ordering are outlined in its row.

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
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> ax = model.surface(0, 1, [0.4, 0.5, 0.6]).plot()
        """
        if self.statistic.size == 0:
            raise ValueError(
                "There is nothing to plot: the surface has no effect sizes, or no ordering that "
                f"puts {self.cause!r} before {self.effect!r}."
            )
        orders = [text.names(order) for order in self.orders]
        title = canvas.title(self.cause, self.effect, self.method, self.alpha)
        return plot_surface(self.psi, orders, self.statistic, self.critical, title, ax)

    def __repr__(self) -> str:
        return text.facts(self._heading(), self._facts())

    def _repr_html_(self) -> str:
        return markup.card(self._heading(), self._facts())

    def _heading(self) -> str:
        subject = text.pair(self.cause, self.effect)
        return f"Surface of {subject}, {text.procedure(self.method, self.alpha)}"

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("orderings", text.count(len(self.orders))),
            ("effect sizes", _count_and_range(self.psi)),
            (
                "accepted by some",
                _count_and_range(self.psi[(self.statistic <= self.critical).any(axis=0)]),
            ),
            ("critical value", text.number(self.critical)),
        ]


def _count_and_range(psi: np.ndarray) -> str:
    if psi.size == 0:
        return "none"
    low = text.number(psi.min())
    high = text.number(psi.max())
    return f"1, at {low}" if psi.size == 1 else f"{psi.size:,}, between {low} and {high}"


def profile_of(psi: np.ndarray, tests: RawProfile, subject: dict[str, Any]) -> Profile:
    """Build a `Profile` from a method's tests. `subject` holds the labels, method and alpha."""
    fields = tests._asdict()
    return Profile(psi=psi, _proved=fields.pop("proved"), **fields, **subject)
