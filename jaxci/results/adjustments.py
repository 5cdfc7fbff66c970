"""The result of `Model.adjustments`: the regressions from which a two-stage region is made."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxci import text
from jaxci.inference.answers import RawRegion
from jaxci.inference.two_stage.adjustments import RawAdjustments
from jaxci.orderings.adjustment_sets import open_variables
from jaxci.plots.assumptions import plot_specifications
from jaxci.results import caveats, wording
from jaxci.results.region import Region
from jaxci.results.report import Report, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMERIC_COLUMNS = ("estimate", "std_error", "dof", "low", "high")
_HEADER = ("adjusted for", "estimate", "std. error", "dof", "low", "high", "note")
_MAX_ROWS_SHOWN = 32
_MAX_NAMED = 12  # members of a set that are listed by name
_MAX_SET_WIDTH = 40  # characters for a set in the table


class _UnorderedVariable(NamedTuple):
    """A variable that may come before or after the cause, and the region in each case."""

    name: Hashable
    if_before: Region
    if_after: Region


class Adjustments(Report):
    """One regression for each adjustment set that the knowledge and the data leave possible.

    In each, the effect is regressed on the cause, the covariates and that set.

    Attributes
    ----------
    region
        The confidence region. It spans the regressions' intervals, and also contains zero if the
        effect could come before the cause.
    complete
        Whether all the sets are listed. If there are too many, only the sets that the search
        examined are listed.
    """

    def __init__(
        self,
        raw: RawAdjustments,
        as_region: Callable[[RawRegion], Region],
        variables: tuple[Hashable, ...],
        covariates: tuple[Hashable, ...],
    ) -> None:
        self.region = as_region(raw.region)
        self.complete = raw.complete
        self._variables = variables
        self._covariates = covariates
        self._in_set = raw.given
        self._numbers = raw.numbers  # shape (sets, 5), with the columns `_NUMERIC_COLUMNS`
        self._alpha = raw.alpha
        self._estimate_row = raw.estimated
        decisive = raw.decisive
        self._decisive = decisive and _UnorderedVariable(
            variables[decisive.variable],
            as_region(decisive.if_before),
            as_region(decisive.if_after),
        )
        caveats.warn_if_conservative([self.region])

    def to_frame(self) -> pd.DataFrame:
        """Return the regressions, in the order of their estimates.

        Returns
        -------
        pandas.DataFrame
            One row for each adjustment set. ``adjusted_for`` is a tuple of variables, without the
            covariates. ``estimate`` is the slope of the cause, and ``low`` and ``high`` are the
            ends of its t interval, which has ``std_error`` and ``dof`` degrees of freedom.

        Examples
        --------
        >>> import math, jaxci
        >>> model = jaxci.fit(jaxci.study.simulate(3, 500).data, jaxci.Robust(math.inf))
        >>> sorted(model.adjustments(0, 1).to_frame()["adjusted_for"])
        [(), (2,)]
        """
        frame = pd.DataFrame(self._numbers, columns=_NUMERIC_COLUMNS, copy=True)
        frame.insert(0, "adjusted_for", pd.Series(map(self._members, self._in_set), dtype=object))
        return frame

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the specification curve: each set's interval, with its members marked below it.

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
        >>> data = jaxci.study.simulate(3, 1000, effect=True).data
        >>> model = jaxci.fit(data, jaxci.Robust(float("inf")))
        >>> ax = model.adjustments(0, 1).plot()
        """
        varying = open_variables(self._in_set)
        title = f"{self._heading()}\n{wording.with_caveat(self.region)}"
        return plot_specifications(
            estimates=self._numbers[:, 0],
            ends=self._numbers[:, 3:],
            members=self._in_set[:, varying],
            names=[self._variables[k] for k in varying],
            estimated=self._estimate_row,
            title=title,
            ax=ax,
        )

    def _to_dict(self) -> dict[str, Any]:
        """Return the information in the printed report as plain Python values."""
        decisive = self._decisive
        return {
            "complete": self.complete,
            "alpha": self._alpha,
            "sets": self.to_frame().to_dict("records"),
            "behind_estimate": None
            if self._estimate_row is None
            else self._members(self._in_set[self._estimate_row]),
            "matters_most": decisive
            and {
                "variable": decisive.name,
                "if_before": decisive.if_before.to_dict(),
                "if_after": decisive.if_after.to_dict(),
            },
        }

    def _heading(self) -> str:
        count = len(self._in_set)
        sets = f"{count:,} {'' if self.complete else 'examined '}adjustment set{'s' * (count != 1)}"
        return f"{wording.subject(self.region)}, {wording.procedure(self.region)}: {sets}"

    def _sentences(self) -> list[str]:
        region = self.region
        cause, effect = text.name(region.cause), text.name(region.effect)
        sentences = [f"The region is {wording.with_caveat(region)}."]
        if not len(self._in_set):
            return [*sentences, f"{cause} cannot affect {effect}, so no regression is needed."]
        if not self.complete:
            sentences.append(
                "There are too many sets to list. These are the ones that the search examined. The "
                "region can be a little wider than their intervals, to allow for the others."
            )
        if wording.has_isolated_zero(region):
            sentences.append(f"It contains zero because {effect} could come before {cause}.")
        lowest, highest = self._rows_of_endpoints()
        if lowest == highest and len(self._in_set) > 1:
            sentences.append(f"Both ends come from adjusting for {self._set_in_words(lowest)}.")
        elif lowest != highest:
            sentences.append(
                f"The lower end comes from adjusting for {self._set_in_words(lowest)}, and the "
                f"upper end from adjusting for {self._set_in_words(highest)}."
            )
        if self._estimate_row is not None:
            smallest, largest = map(text.number, self._numbers[[0, -1], 0])
            others = f" The sets' estimates run from {smallest} to {largest}." * (
                len(self._in_set) > 1
            )
            sentences.append(
                f"The estimate, {wording.estimate(region)}, adjusts for "
                f"{self._set_in_words(self._estimate_row)}.{others}"
            )
        if self._decisive is not None:
            name = text.name(self._decisive.name)
            sentences.append(
                f"The place of {name} in the order matters most. If it comes before {cause}, the "
                f"region is {wording.with_caveat(self._decisive.if_before)}. If it comes after, "
                f"the region is {wording.with_caveat(self._decisive.if_after)}."
            )
        if self._covariates:
            sentences.append(f"Every regression also adjusts for {text.names(self._covariates)}.")
        varying = [self._variables[k] for k in open_variables(self._in_set)]
        if self._is_wide and 0 < len(varying) <= _MAX_SET_WIDTH:
            always = text.names(self._members(self._in_set.min(axis=0)))
            sentences.append(
                f"In the table, an x marks which of these are in a set, in turn: "
                f"{text.names(varying)}." + f" Every set has {always}." * bool(always)
            )
        if self._alpha != region.alpha:
            sentences.append(
                f"Each interval has the level {text.level(self._alpha)}, since the rest of alpha "
                "is spent on the order."
            )
        return sentences

    def _table(self) -> TextTable:
        if not len(self._in_set):
            return TextTable(_HEADER, [])
        lowest, highest = self._rows_of_endpoints()
        marks = {"lower end": lowest, "upper end": highest, "estimate": self._estimate_row}
        count = len(self._in_set)
        shown = set(range(count))
        if count > _MAX_ROWS_SHOWN:
            shown = {*range(5), *range(count - 5, count), lowest, highest, self._estimate_row or 0}
        rows = []
        for row in sorted(shown):
            if row and row - 1 not in shown:
                rows.append(["..."] + [""] * 6)
            estimate, error, dof, low, high = self._numbers[row]
            numbers = [*map(text.number, (estimate, error)), f"{dof:,.1f}"]
            numbers += map(text.number, (low, high))
            note = ", ".join(word for word, marked in marks.items() if marked == row)
            rows.append([self._set_in_table(row), *numbers, note])
        return TextTable(_HEADER, rows, _HEADER[1:-1])

    def _rows_of_endpoints(self) -> tuple[int, int]:
        """Return the rows whose intervals have the lowest and the highest endpoint."""
        return int(self._numbers[:, 3].argmin()), int(self._numbers[:, 4].argmax())

    def _members(self, in_set: np.ndarray) -> tuple[Hashable, ...]:
        return tuple(self._variables[k] for k in np.flatnonzero(in_set))

    @cached_property
    def _is_wide(self) -> bool:
        """Whether the sets' names would make the table too wide to read."""
        return (
            len(self._in_set) > 0
            and len(self._set_in_words(self._in_set.sum(axis=1).argmax())) > _MAX_SET_WIDTH
        )

    def _set_in_table(self, row: int) -> str:
        """Return a set by its members' names or, if those are too wide, as a row of marks."""
        if not self._is_wide:
            return self._set_in_words(row)
        marks = "".join(np.where(self._in_set[row, open_variables(self._in_set)], "x", "."))
        if not 0 < len(marks) <= _MAX_SET_WIDTH:
            return f"{self._in_set[row].sum()} variables"
        return " ".join(textwrap.wrap(marks, 5))

    def _set_in_words(self, row: int) -> str:
        members = self._members(self._in_set[row])
        if not members:
            return "the covariates alone" if self._covariates else "nothing"
        return f"{{{text.names(members, _MAX_NAMED)}}}"
