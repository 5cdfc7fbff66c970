"""The result of `Model.confounding`: the sensitivity of a region to hidden confounders."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxci import text
from jaxci.inference.sensitivity.confounding import ConfoundingBounds, strength_of
from jaxci.names import as_names, listing
from jaxci.plots.assumptions import plot_contours
from jaxci.process import one_blas_thread
from jaxci.results import caveats, wording
from jaxci.results.region import Region, region_of
from jaxci.results.regions import frame_of
from jaxci.results.report import Report, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADER = ("hidden confounder", "share of cause", "share of effect", "sign", "region", "note")
_STRENGTHS_DRAWN = 13  # the plot computes the endpoint at this many strengths, and interpolates
_ALREADY_ZERO = "The robustness value is 0: the region contains zero even without confounding."


class Confounding(Report):
    """The region for a total effect if there are hidden confounders of a stated strength.

    Their strength is measured by two partial R² values. The *cause's share* is the fraction of the
    cause's residual variance that they explain, given the covariates and the true adjustment set.
    The *effect's share* is the same fraction for the effect, given the cause as well. This analysis
    takes the order of the variables from the knowledge alone, and not from the data.
    """

    def __init__(
        self, bounds: ConfoundingBounds, subject: Mapping[str, Any], adjusted: tuple[Hashable, ...]
    ) -> None:
        self._bounds = bounds
        self._subject = subject
        self._adjusted = adjusted  # the variables that are in every adjustment set
        self._unconfounded = region_of(bounds.unconfounded, subject, bounds.is_reversed)
        caveats.warn_if_conservative([self._unconfounded])

    @property
    @one_blas_thread()
    def robustness_value(self) -> float:
        """The smallest share at which the region contains zero, when both shares are equal.

        It is 0 if the region contains zero even without confounding. That is always so if the
        knowledge does not put the cause before the effect.
        """
        return self._bounds.robustness_value

    @property
    @one_blas_thread()
    def benchmarks(self) -> pd.DataFrame:
        """The ``cause_share`` and ``effect_share`` of a confounder as strong as an observed column.

        There is one row for each covariate, and each variable that is in every adjustment set. The
        shares are computed in the regression on just those columns. A covariate has no row if the
        others determine it, as a person's village determines their district.
        """
        shares = self._bounds.benchmarks
        index = pd.Index(list(shares), name="column", tupleize_cols=False)
        values = np.reshape(list(shares.values()), (-1, 2))
        return pd.DataFrame(values, index, ["cause_share", "effect_share"])

    @one_blas_thread()
    def region(self, cause_share: float, effect_share: float | None = None) -> Region:
        """Return the region that allows for hidden confounders up to the given strength.

        Parameters
        ----------
        cause_share
            The largest share of the cause's residual variance that the confounders explain, from 0
            to 1.
        effect_share
            The same for the effect. By default it equals `cause_share`.

        Returns
        -------
        Region
            It has the model's confidence level if the two bounds are true.

        Examples
        --------
        >>> import jaxci
        >>> x_first = jaxci.Knowledge(before=[(0, 1)])
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], 1000, knowledge=x_first)
        >>> print(model.confounding(0, 1).region(0.1))
        0 → 1, 95% robust: [0.3321, 0.6679]
        """
        effect_share = cause_share if effect_share is None else effect_share
        region = self._region(
            _check_share(cause_share, "cause"), _check_share(effect_share, "effect")
        )
        caveats.warn_if_conservative([region])
        return region

    @one_blas_thread()
    def benchmark(self, columns: Hashable | Sequence[Hashable], times: float = 1.0) -> Region:
        """Return the region that allows for a hidden confounder as strong as observed columns.

        Parameters
        ----------
        columns
            One name, or several that count together. Each must be a covariate, or a variable that
            is in every adjustment set. A category or a curved column counts with all its terms.
        times
            The confounder explains this many times as much as the columns do, of both the cause and
            the effect.

        Returns
        -------
        Region
            It is the whole real line if such a confounder would explain all of the cause.

        Examples
        --------
        >>> import jaxci
        >>> data = jaxci.study.simulate(3, 1000, effect=True).data
        >>> model = jaxci.fit(data, knowledge=jaxci.Knowledge(tiers=[[2], [0], [1]]))
        >>> confounding = model.confounding(0, 1)
        >>> confounding.benchmark([2], times=3).width > confounding.benchmark([2]).width
        True
        """
        if (
            isinstance(times, bool)
            or not isinstance(times, numbers.Real)
            or not 0 <= times < math.inf
        ):
            raise ValueError(f"times must be a finite number of at least 0; got {times!r}.")
        if self._bounds.is_reversed:
            return self._unconfounded
        offered = self._bounds.benchmark_names
        names = (
            (columns,) if isinstance(columns, tuple) and columns in offered else as_names(columns)
        )
        unknown = [name for name in names if name not in offered]
        if unknown or not names:
            raise ValueError(
                "A benchmark must be a covariate, or a variable that is known to precede the "
                f"cause; got {listing(unknown) or 'no column'}. Here those are "
                f"{listing(offered, most=50) or 'none'}."
            )
        shares = self._bounds.shares(names, float(times))
        if shares is None:
            raise ValueError(
                f"The other covariates determine {listing(names)}, which therefore explain "
                "nothing more. Name those covariates too."
            )
        return self.region(*shares)

    def to_frame(self) -> pd.DataFrame:
        """Return the regions without confounding, at the robustness value and at each benchmark.

        Returns
        -------
        pandas.DataFrame
            The columns ``confounder``, ``cause_share`` and ``effect_share``, and then those of
            `Regions.to_frame`.

        Examples
        --------
        >>> import jaxci
        >>> x_first = jaxci.Knowledge(before=[(0, 1)])
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], 1000, knowledge=x_first)
        >>> model.confounding(0, 1).to_frame()["confounder"].tolist()
        ['none', 'at the robustness value']
        """
        described = pd.DataFrame(
            [scenario[:3] for scenario in self._scenarios],
            columns=["confounder", "cause_share", "effect_share"],
        )
        return pd.concat([described, frame_of(scenario[3] for scenario in self._scenarios)], axis=1)

    @one_blas_thread()
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw contours of the interval's endpoint nearer to zero, and mark the benchmarks.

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
        >>> x_first = jaxci.Knowledge(before=[(0, 1)])
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], 1000, knowledge=x_first)
        >>> ax = model.confounding(0, 1).plot()
        """
        bounds = self._bounds
        benchmarks = bounds.benchmarks
        value = bounds.robustness_value
        # Very strong benchmarks do not set the axes' limits, since they would squeeze the contour
        # at zero into a corner.
        in_view = [shares for shares in benchmarks.values() if max(shares) <= max(5 * value, 0.5)]
        largest = np.max([(value, value), *in_view], axis=0)
        limits = np.clip(np.maximum(1.25 * largest, 2 * value), 0.05, (0.99, 1))
        cause_shares, effect_shares = np.meshgrid(*np.linspace(0, limits, 121).T)
        # The endpoint depends on the two shares only through this strength, and almost linearly. So
        # it is computed at a few strengths, and interpolated between them.
        strength = np.sqrt(cause_shares * effect_shares / (1 - cause_shares))
        knots = np.linspace(0, 1, _STRENGTHS_DRAWN) ** 2 * strength.max()
        knots = np.unique(np.append(knots, strength_of(value, value)))
        ends = (
            np.zeros(len(knots))
            if bounds.is_reversed
            else list(map(bounds.end_towards_zero, knots))
        )
        title = self._heading()
        if not bounds.is_directed:
            title += f"\n{self._direction_note()}"
        elif not value:
            title += f"\n{_ALREADY_ZERO}"
        side = "upper" if sum(np.ravel(self._unconfounded.intervals)) < 0 else "lower"
        return plot_contours(
            cause_shares,
            effect_shares,
            np.interp(strength, knots, ends),
            side,
            value,
            benchmarks,
            title,
            ax,
        )

    def _region(self, cause_share: float, effect_share: float) -> Region:
        raw = self._bounds.region(strength_of(cause_share, effect_share))
        return region_of(raw, self._subject, self._bounds.is_reversed)

    @cached_property
    @one_blas_thread()
    def _scenarios(self) -> list[tuple[str, float, float, Region]]:
        """The rows of the table: a label, the two shares, and the region that allows for them."""
        scenarios = [("none", 0.0, 0.0, self._unconfounded)]
        value = self._bounds.robustness_value
        if value:
            scenarios.append(("at the robustness value", value, value, self._at_robustness_value()))
        for name, shares in self._bounds.benchmarks.items():
            scenarios.append((f"as strong as {text.name(name)}", *shares, self._region(*shares)))
        return scenarios

    def _at_robustness_value(self) -> Region:
        """Return the region at the robustness value, with the endpoint that is zero set exactly."""
        raw = self._bounds.region(strength_of(*[self._bounds.robustness_value] * 2))
        low, high = raw.intervals[0]
        interval = (0.0, high) if low + high > 0 else (low, 0.0)
        raw = raw._replace(intervals=(interval,), includes_zero=True)
        return region_of(raw, self._subject, self._bounds.is_reversed)

    def _heading(self) -> str:
        region = self._unconfounded
        return f"{wording.subject(region)}, {wording.procedure(region)}, with hidden confounders"

    def _direction_note(self) -> str:
        """Return the sentence for a pair that the knowledge does not put in the causal order."""
        cause, effect = (text.name(self._subject[key]) for key in ("cause", "effect"))
        if self._bounds.is_reversed:
            return (
                f"The knowledge leaves no path from {cause} to {effect}, so the effect is zero by "
                "assumption."
            )
        return f"The knowledge does not put {cause} before {effect}, so zero is always possible."

    def _sentences(self) -> list[str]:
        cause, effect = (text.name(self._subject[key]) for key in ("cause", "effect"))
        if self._bounds.is_reversed:
            return [self._direction_note()]
        if not self._bounds.is_directed:
            verdict = (
                f"The robustness value is 0. {self._direction_note()} With hidden confounders the "
                "error variances say nothing about the order, so give tiers."
            )
        elif not self.robustness_value:
            verdict = _ALREADY_ZERO
        else:
            value = _percent(self.robustness_value)
            verdict = (
                f"The robustness value is {value}. The region excludes zero as long as hidden "
                f"confounders explain less than {value} of the residual variance of both {cause} "
                f"and {effect}."
            )
        if not self._bounds.all_listed:
            verdict += f" {wording.HEURISTIC_SEARCH_NOTE}"
        if not self._bounds.benchmarks:
            return [verdict, "There is no benchmark, since no column is in every adjustment set."]
        columns = ["the covariates"] * (len(self._bounds.benchmarks) > len(self._adjusted))
        columns += [f"{{{text.names(self._adjusted)}}}"] * bool(self._adjusted)
        return [verdict, f"The benchmarks come from adjusting for {' and '.join(columns)}."]

    def _table(self) -> TextTable:
        rows = []
        for label, cause_share, effect_share, region in self._scenarios:
            sign, notation, note = wording.table_cells(region)
            capped = "a share is capped at 100%" * (max(cause_share, effect_share) == 1)
            notes = "; ".join(filter(None, [note, capped]))
            rows.append(
                [label, _percent(cause_share), _percent(effect_share), sign, notation, notes]
            )
        return TextTable(_HEADER, text.abridged(rows), _HEADER[1:3])


def _check_share(value: float, of: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= value <= 1:
        raise ValueError(
            f"{of}_share is a share of the {of}'s residual variance, so it must lie between 0 and "
            f"1; got {value!r}. For 5%, use 0.05."
        )
    return float(value)


def _percent(share: float) -> str:
    """Return a share in per cent, with at least two significant digits unless it is negligible."""
    decimals = 1 - math.floor(math.log10(100 * share)) if share > 1e-6 else 0
    return f"{100 * share:.{max(decimals, 1)}f}%"
