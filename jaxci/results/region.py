"""The confidence region for one effect or target."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jaxci import text
from jaxci.inference.answers import EstimateBasis, RawRegion
from jaxci.plots import canvas
from jaxci.plots.regions import plot_row
from jaxci.results import markup, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True)
class Region:
    """A confidence region: the effect sizes that the data do not rule out.

    A region is a union of closed intervals, with or without an isolated zero.

    Attributes
    ----------
    cause, effect
        The two variables. Both are None if the target is arithmetic on built-in targets, or a
        function of your own.
    intervals
        Sorted, disjoint ``(low, high)`` pairs. Empty when only zero is plausible.
    includes_zero
        Whether 0 is in the region, alone or inside an interval.
    estimate
        The effect in the best fit. Under `Robust` and `NonGaussian`, the estimate of a total effect
        is NaN unless the causal direction is settled, and that of another target is NaN unless all
        possible orderings agree on it. If the order comes from the knowledge alone, the estimate
        adjusts only for the covariates and the variables known to precede the cause. Other
        adjustment sets can then give very different estimates.
    alpha
        One minus the confidence level.
    method
        The method's name, such as ``"lrt"``.
    exact
        Whether the search finished within its limits. If not, the region is conservative: it
        contains the region that a finished search would give. `exact` is also False if there were
        too many adjustment sets to list, and a heuristic search chose among them. The printed
        region then says that it is not proved. True does not prove that each fit found its global
        optimum; that is only tested against brute force.
    gap
        An upper bound on how much `width` exceeds the exact region's width, as a share of the
        latter. It is 0 if the region is exact, and infinite if no bound is known.
    target
        The quantity that the region is for, in words.
    simultaneous
        Whether the level holds for all the regions of the same call at once.

    Examples
    --------
    >>> import jaxci
    >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
    >>> region = model.region(0, 1)
    >>> 0.5 in region, 0 in region
    (True, False)
    """

    cause: Hashable
    effect: Hashable
    intervals: tuple[tuple[float, float], ...]
    includes_zero: bool
    estimate: float
    alpha: float
    method: str
    exact: bool = True
    gap: float = 0.0
    target: str = wording.TOTAL_EFFECT
    simultaneous: bool = False
    # Whether the knowledge alone makes the effect zero.
    _assumed: bool = field(default=False, compare=False)
    # False if the region rests on a heuristic search of the adjustment sets.
    _proved: bool = field(default=True, compare=False)
    # The estimate's adjustment set, if other sets are just as possible.
    _basis: EstimateBasis | None = field(default=None, compare=False)

    def __contains__(self, value: float) -> bool:
        if value == 0:
            return self.includes_zero
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def width(self) -> float:
        """The total length of the intervals."""
        return float(sum(high - low for low, high in self.intervals))

    def to_dict(self) -> dict[str, Any]:
        """Return the region as plain Python values.

        Returns
        -------
        dict
            The attributes and `width`, ready for JSON. If several adjustment sets are possible and
            the estimate is that of the smallest, ``estimate_adjusted_for`` lists that set, and
            ``estimate_range`` holds the lowest and the highest estimate over all the sets.

        Examples
        --------
        >>> import jaxci
        >>> model = jaxci.fit_covariance([[1.0, 0.5], [0.5, 1.25]], n=1000)
        >>> model.region(0, 1).to_dict()["includes_zero"]
        False
        """
        basis = {}
        if self._basis is not None:
            adjusted_for, *ends = self._basis
            basis = {"estimate_adjusted_for": list(adjusted_for), "estimate_range": ends}
        return {
            "cause": self.cause,
            "effect": self.effect,
            "target": self.target,
            "method": self.method,
            "alpha": self.alpha,
            "estimate": self.estimate,
            "intervals": [list(interval) for interval in self.intervals],
            "includes_zero": self.includes_zero,
            "width": self.width,
            "exact": self.exact,
            "gap": self.gap,
            "simultaneous": self.simultaneous,
            **basis,
        }

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the intervals as bars and an isolated zero as a disc, and return the axes.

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
        >>> ax = model.region(0, 1).plot()
        """
        subject = wording.subject(self, canvas.short_names([self.cause, self.effect]))
        heading = f"{subject}, {wording.procedure(self)}"
        basis = f"the estimate adjusts for {wording.adjusted_for(self)}" * bool(self._basis)
        lines = list(filter(None, [heading, wording.notation(self), wording.caveat(self), basis]))
        return plot_row(wording.forest_row(self), lines, text.name(self.target), ax)

    def __str__(self) -> str:
        return text.printable(f"{self._heading()}: {wording.with_caveat(self)}")

    def __repr__(self) -> str:
        return f"<Region {self}>"

    def _repr_html_(self) -> str:
        facts = [
            ("region", wording.notation(self)),
            ("estimate", wording.estimate(self)),
            *[("estimate adjusted for", wording.adjusted_for(self))] * bool(self._basis),
            *[("all sets' estimates", wording.range_of_estimates(self))] * bool(self._basis),
            ("sign", wording.verdict(self)),
        ]
        if not self.exact:
            facts.append(("note", wording.caveat(self)))
        return markup.card(self._heading(), facts)

    def _heading(self) -> str:
        return f"{wording.subject(self)}, {wording.procedure(self)}"


def region_of(raw: RawRegion, subject: Mapping[str, Any], assumed: bool = False) -> Region:
    """Build a `Region` from a method's numbers. `subject` holds the labels, method and alpha."""
    fields = raw._asdict()
    private = {"_proved": fields.pop("proved"), "_basis": fields.pop("basis"), "_assumed": assumed}
    return Region(**private, **fields, **subject)
