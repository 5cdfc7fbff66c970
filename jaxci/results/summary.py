"""The summary that is shown when a `Model` is printed."""

import itertools
import textwrap
from collections.abc import Hashable
from dataclasses import dataclass, replace

from jaxci import text
from jaxci.results import markup
from jaxci.results.check import Check
from jaxci.sample.columns import describe
from jaxci.sample.conditions import Experiments
from jaxci.sample.design import effective_number
from jaxci.sample.sample import Sample


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The facts that a model shows in a terminal or a notebook."""

    variables: tuple[Hashable, ...]
    covariates: tuple[Hashable, ...]
    n: int
    dropped: int  # rows left out for missing values
    design: tuple[tuple[str, str], ...] = ()  # from `design_facts` and `condition_facts`
    method: str
    alpha: float
    notes: tuple[str, ...]  # one line each, on the method's settings and on the knowledge
    # This field and the next two are None if the method has no orderings.
    order: tuple[Hashable, ...] | None
    plausible_orders: int | None  # can have hundreds of digits
    check: Check | None

    def __str__(self) -> str:
        facts = self._facts()
        indent = max(len(key) for key, _ in facts) + 2
        lines = [self._heading()]
        for key, value in facts:
            first = key.ljust(indent)
            rest = " " * indent
            lines += textwrap.wrap(
                value, 100, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
            )
        if self.check is not None:
            lines += ["", str(self.check)]
        return text.printable("\n".join(lines))

    def _repr_html_(self) -> str:
        return markup.block(
            markup.paragraph(self._heading(), strong=True),
            markup.facts(self._facts()),
            "" if self.check is None else self.check._repr_html_(),
        )

    def _heading(self) -> str:
        size = f"{len(self.variables)} variables and {self.n:,} rows"
        return f"Model of {size}, {text.procedure(self.method, self.alpha)}"

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("variables", text.names(self.variables))]
        if self.covariates:
            facts.append(("covariates", text.names(self.covariates)))
        facts += self.design
        if self.dropped:
            facts.append(("rows left out", f"{self.dropped:,}, for missing values"))
        if self.order is not None:
            facts.append(("best ordering", text.names(self.order)))
        if self.plausible_orders is not None:
            facts.append(("plausible orderings", text.count(self.plausible_orders)))
        return facts + [("note", text.name(note)) for note in self.notes]


def condition_facts(experiments: Experiments | None) -> list[tuple[str, str]]:
    """Return the summary's rows on the control rows and on each experimental condition."""
    if experiments is None:
        return []
    control = experiments.control
    facts = [("control rows", f"{control.n:,}, by {text.name(control.design.condition_column)}")]
    conditions = zip(experiments.names, experiments.rows, experiments.targets, strict=True)
    for name, rows, is_target in conditions:
        targets = text.names(itertools.compress(control.variables, is_target))
        facts.append(("experiment", f"{text.name(name)}: {len(rows):,} rows; acts on {targets}"))
    return facts


def design_facts(sample: Sample) -> tuple[tuple[str, str], ...]:
    """Return the summary's rows on the columns, lags, imputations, clusters and weights."""
    design = sample.design
    facts = describe(sample.columns)
    if sample.lags is not None:
        rows = f"{sample.n:,} of the {len(sample.lags.series):,} rows remain"
        facts.append(("lags", f"{sample.lags.order} of each variable; {rows}"))
    if len(sample.copies) > 1:
        facts.append(("imputations", f"{len(sample.copies):,}"))
    second_clustering = [replace(sample, design=design.other_ways()[0])] if design.second else []
    for clustered in (sample, *second_clustering):
        if clustered.clusters is not None:
            count = (
                f"{len(clustered.clusters[1]):,} in {text.name(clustered.design.cluster_column)}"
            )
            fact = f"{count}; effective number {clustered.effective_units:,.1f}"
            if clustered.design.cluster_column in sample.covariates:
                fact += "; as a covariate it gives fixed effects, one for each cluster"
            facts.append(("clusters", fact))
    if design.weights is not None:
        effective = sample.n if sample.weights is None else effective_number(sample.weights)
        fact = f"{text.name(design.weight_column)}; effective number of rows {effective:,.0f}"
        zeros = f"; {design.weightless:,} left out for a weight of 0" if design.weightless else ""
        facts.append(("sampling weights", fact + zeros))
    return tuple(facts)
